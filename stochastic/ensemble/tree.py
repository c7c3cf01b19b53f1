"""The one order in which states are merged.

Runs are reduced in blocks of a fixed size, and the blocks are the leaves of a binary tree. The state of a node
is always the merge of its two children, whoever computes it and whenever. The first n blocks are held as the
few nodes that the binary digits of n name, so memory grows only with the logarithm of the runs.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from .reducers import Reducer, State

Node = tuple[int, State]
"""(runs, their state)."""


@dataclass(frozen=True, eq=False)
class Tally:
    """The states of adjoining runs. Adding gives a new tally, so an interrupt never leaves half of one."""

    reducers: Mapping[str, Reducer]
    nodes: Mapping[str, tuple[Node, ...]]
    runs: int = 0

    @classmethod
    def empty(cls, reducers: Mapping[str, Reducer]) -> Tally:
        return cls(reducers, dict.fromkeys(reducers, ()))

    def with_node(self, runs: int, states: Mapping[str, State], *, compact: bool = False) -> Tally:
        """With the next node of the tree. `compact` keeps a single state wherever the bracketing is free."""
        nodes = {}
        for name, reducer in self.reducers.items():
            stack, size, state = list(self.nodes[name]), runs, states[name]
            while stack and (stack[-1][0] == size or (compact and reducer.associative)):
                earlier_size, earlier = stack.pop()
                size, state = earlier_size + size, _merge(reducer, earlier, state)
            nodes[name] = (*stack, (size, state))
        return Tally(self.reducers, nodes, self.runs + runs)

    def lacking(self, names: Collection[str]) -> Tally:
        """With empty states for these optional reducers, so that their later nodes have the usual places."""
        empty: tuple[Node, ...] = tuple((1 << bit, {}) for bit in range(63, -1, -1) if self.runs >> bit & 1)
        return Tally(
            self.reducers, {name: empty if name in names else self.nodes[name] for name in self.reducers}, self.runs
        )

    def states(self) -> dict[str, State]:
        """Without those of optional reducers that have seen no run."""
        states = {name: self.state(name) for name in self.reducers}
        return {name: state for name, state in states.items() if state or not self.reducers[name].optional}

    def state(self, name: str) -> State:
        """One reducer's, merged from the right, so that the largest node is copied once."""
        *nodes, (_, state) = self.nodes[name]
        for _, earlier in reversed(nodes):
            state = _merge(self.reducers[name], earlier, state)
        return state


def _merge(reducer: Reducer, earlier: State, later: State) -> State:
    return earlier or later if reducer.optional and not (earlier and later) else reducer.merge(earlier, later)


def largest_node(first: int, most: int, block: int) -> int:
    """The runs in the largest node that starts at run `first` and has at most `most` runs, but a block at least."""
    size = block
    while 2 * size <= most and first % (2 * size) == 0:
        size *= 2
    return size
