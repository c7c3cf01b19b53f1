"""The one order in which states are merged.

Runs are reduced in blocks of a fixed size, and the blocks are the leaves of a binary tree. The state of a node
is always the merge of its two children, whoever computes it and whenever. The first n blocks are held as the
few nodes that the binary digits of n name, so memory grows only with the logarithm of the runs.
"""

from __future__ import annotations

from collections.abc import Mapping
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
                size, state = earlier_size + size, reducer.merge(earlier, state)
            nodes[name] = (*stack, (size, state))
        return Tally(self.reducers, nodes, self.runs + runs)

    def states(self) -> dict[str, State]:
        return {name: _merged(reducer, self.nodes[name]) for name, reducer in self.reducers.items()}


def _merged(reducer: Reducer, nodes: tuple[Node, ...]) -> State:
    """From the right, so that the largest is copied once."""
    state = nodes[-1][1]
    for _, earlier in reversed(nodes[:-1]):
        state = reducer.merge(earlier, state)
    return state


def largest_node(first: int, most: int, block: int) -> int:
    """The runs in the largest node that starts at run `first` and has at most `most` runs, but a block at least."""
    size = block
    while 2 * size <= most and first % (2 * size) == 0:
        size *= 2
    return size
