"""How a statistic is gathered: each batch of runs is reduced where it was made, and the states are merged in one order.

Runs are reduced in blocks of a fixed size, and the blocks are the leaves of a binary tree. The state of a node
is always the merge of its two children, whoever computes it and whenever. The first n blocks are held as the
few nodes that the binary digits of n name, so memory grows only with the logarithm of the runs.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, ClassVar

import joblib
import numpy as np

from ...numerics.arrays import Array, Ints
from ..runtime.engine import Batch

State = dict[str, Array]
"""Plain numeric arrays, so that they can be checkpointed."""
Node = tuple[int, State]
"""(runs, their state)."""


class Reducer:
    """Subclasses can be pickled, and several threads may use one at once."""

    associative: ClassVar[bool] = False
    """Whether every bracketing of the merges gives the same bits. If not, the runner keeps to one."""
    optional: ClassVar[bool] = False
    """Whether saved runs may lack it, or have it with other settings. Its state then covers only the later runs."""

    @property
    def key(self) -> str:
        """A digest of the settings, for checkpoints. No name counts, nor a field with compare=False."""
        return hashlib.sha256(json.dumps(self, default=_settings).encode()).hexdigest()

    def same_keys(self, saved: str, own: str) -> bool:
        """Say whether a state saved under that key can be merged with those of this reducer, whose key is `own`."""
        return saved == own

    def reduce(self, batch: Batch, first: int) -> State:
        """Return the state of a batch whose first run has the number `first`."""
        raise NotImplementedError

    def merge(self, earlier: State, later: State) -> State:
        """Return the state of two adjoining stretches of runs. Neither argument may be changed."""
        raise NotImplementedError


def _settings(value: Any) -> Any:
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value) if field.compare]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(vars(value).values()) if isinstance(value, Reducer) else joblib.hash(value)


class Rows(Reducer):
    """For states whose arrays have a row for each run."""

    def merge(self, earlier: State, later: State) -> State:
        return {name: np.concatenate([earlier[name], later[name]]) for name in earlier}


class Sums(Reducer):
    """For states whose arrays are sums over the runs."""

    def merge(self, earlier: State, later: State) -> State:
        return {name: earlier[name] + later[name] for name in earlier}


@dataclass(frozen=True)
class Paths(Rows):
    """The whole counts of the runs numbered below `kept`, or of all."""

    kept: int | None

    def reduce(self, batch: Batch, first: int) -> State:
        return {"counts": batch.counts if self.kept is None else batch.counts[: max(self.kept - first, 0)].copy()}


def totals(batch: Batch) -> Ints:
    """Return the counts with the groups summed, of the shape (runs, times, columns)."""
    return batch.counts[:, :, 0] if batch.counts.shape[2] == 1 else batch.counts.sum(axis=2)


def plain(values: Array) -> Ints:
    """Return an array of the one kind that the kernels are compiled for. One from another process may be read-only."""
    return np.require(values, np.int64, ["C", "W"])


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
        """Return the tally with the tree's next node. `compact` keeps one state wherever the bracketing is free."""
        nodes = {}
        for name, reducer in self.reducers.items():
            stack, size, state = list(self.nodes[name]), runs, states[name]
            while stack and (stack[-1][0] == size or (compact and reducer.associative)):
                earlier_size, earlier = stack.pop()
                size, state = earlier_size + size, _merge(reducer, earlier, state)
            nodes[name] = (*stack, (size, state))
        return Tally(self.reducers, nodes, self.runs + runs)

    def lacking(self, names: Collection[str]) -> Tally:
        """Return the tally with empty states for these optional reducers, so that later nodes have the usual places."""
        empty: tuple[Node, ...] = tuple((1 << bit, {}) for bit in range(63, -1, -1) if self.runs >> bit & 1)
        return Tally(
            self.reducers, {name: empty if name in names else self.nodes[name] for name in self.reducers}, self.runs
        )

    def states(self) -> dict[str, State]:
        """Return the merged states, without those of optional reducers that have seen no run."""
        states = {name: self.state(name) for name in self.reducers}
        return {name: state for name, state in states.items() if state or not self.reducers[name].optional}

    def state(self, name: str) -> State:
        """Return one reducer's state, merged from the right so that the largest node is copied once."""
        *nodes, (_, state) = self.nodes[name]
        for _, earlier in reversed(nodes):
            state = _merge(self.reducers[name], earlier, state)
        return state


def _merge(reducer: Reducer, earlier: State, later: State) -> State:
    return earlier or later if reducer.optional and not (earlier and later) else reducer.merge(earlier, later)


def largest_node(first: int, most: int, block: int) -> int:
    """Count the runs in the largest node that starts at run `first` and has at most `most`, but a block at least."""
    size = block
    while 2 * size <= most and first % (2 * size) == 0:
        size *= 2
    return size
