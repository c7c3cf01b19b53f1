"""Two engines run on one seed, as one engine whose two groups are the two scenarios."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.system import System
from ..runtime.engine import Batch, Engine


@dataclass(frozen=True, eq=False, kw_only=True)
class Both(System):
    """Two systems of the same times as the groups of one. A column that one of them lacks is 0 there."""

    sides: tuple[System, System]

    @classmethod
    def of(cls, first: System, second: System) -> Both:
        states = tuple(dict.fromkeys([*first.states, *second.states]))
        columns = tuple(dict.fromkeys([*states, *first.columns, *second.columns]))
        return cls(times=first.times, states=states, columns=columns, groups=("first", "second"), sides=(first, second))

    @property
    def population(self) -> float:
        return max(side.population for side in self.sides)


class PairedEngine:
    def __init__(self, both: Both, engines: Sequence[Engine], *, coupled: bool) -> None:
        self._both, self._engines = both, engines
        self.coupled = coupled
        """Whether the random numbers stay in step after the paths part. If not, only the seed is shared."""
        self.step = self._engines[0].step
        self.cost = sum(engine.cost for engine in self._engines)
        self.memory = sum(engine.memory for engine in self._engines)

    @property
    def fingerprint(self) -> str:
        return " ".join(engine.fingerprint for engine in self._engines)

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        both = self._both
        counts = np.zeros((count, len(both.times), 2, len(both.columns)), np.int64)
        for side, engine in enumerate(self._engines):
            batch = engine.run(seed, first, count, stop)
            places = [both.columns.index(name) for name in both.sides[side].columns]
            counts[:, :, side, places] = batch.counts.sum(axis=2)
        return Batch(counts, batch.ages, batch.controls)
