"""How a statistic is gathered: each batch of runs is reduced where it was made, and the results are merged."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, ClassVar

import joblib
import numpy as np

from ...numerics.arrays import Array, Ints
from ..runtime.engine import Batch

State = dict[str, Array]
"""Plain numeric arrays, so that they can be checkpointed."""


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
        """Whether a state saved under that key can be merged with those of this reducer, whose key is `own`."""
        return saved == own

    def reduce(self, batch: Batch, first: int) -> State:
        """The state of a batch whose first run has the number `first`."""
        raise NotImplementedError

    def merge(self, earlier: State, later: State) -> State:
        """The state of two adjoining stretches of runs. Neither argument may be changed."""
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
    """Shape (runs, times, columns): the counts with the groups summed."""
    return batch.counts[:, :, 0] if batch.counts.shape[2] == 1 else batch.counts.sum(axis=2)


def plain(values: Array) -> Ints:
    """Of the one kind that the kernels are compiled for. What comes from another process may be read-only."""
    return np.require(values, np.int64, ["C", "W"])
