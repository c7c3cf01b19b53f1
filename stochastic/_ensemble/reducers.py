"""How a statistic is gathered: each batch of runs is reduced where it was made, and the results are merged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import joblib
import numpy as np

from ...model._arrays import Array, Ints
from .._engine import Batch

State = dict[str, Array]
"""Plain numeric arrays, so that they can be checkpointed."""


class Reducer:
    """Subclasses can be pickled, and several threads may use one at once."""

    associative: ClassVar[bool] = False
    """Whether every bracketing of the merges gives the same bits. If not, the runner keeps to one."""

    @property
    def key(self) -> str:
        """Tells this reducer's checkpoint from that of one with other settings."""
        return str(joblib.hash(self))

    def reduce(self, batch: Batch, first: int) -> State:
        """The state of a batch whose first run has the number `first`."""
        raise NotImplementedError

    def merge(self, earlier: State, later: State) -> State:
        """The state of two adjoining stretches of runs. Neither argument may be changed."""
        raise NotImplementedError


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
    """Shape (runs, times, columns): the counts with the groups summed."""
    return batch.counts[:, :, 0] if batch.counts.shape[2] == 1 else batch.counts.sum(axis=2)


def plain(values: Array) -> Ints:
    """Of the one kind that the kernels are compiled for. What comes from another process may be read-only."""
    return np.require(values, np.int64, ["C", "W"])
