"""Two engines run on one seed, as one engine whose two groups are the two scenarios."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np

from ...model.system import FlowSystem, System
from ..ensemble.engines import make_engine
from ..runtime.engine import Batch, Engine, Request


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
    def __init__(self, both: Both, method: str, step: float | None) -> None:
        self._both, (first, second) = both, both.sides
        self.coupled = method == "exact" and isinstance(first, FlowSystem) and isinstance(second, FlowSystem)
        """Whether the random numbers stay in step after the paths part. If not, only the seed is shared."""
        self._engines = _coupled(first, second) if self.coupled else _seeded(first, second, method, step)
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


def _coupled(first: System, second: System) -> list[Engine]:
    from .engine import CoupledEngine
    from .matching import matched

    assert isinstance(first, FlowSystem) and isinstance(second, FlowSystem)
    return [CoupledEngine(side) for side in matched(first, second)]


def _seeded(first: System, second: System, method: str, step: float | None) -> list[Engine]:
    """Both take the shorter of their steps, so that the steps' errors cancel as far as they can."""
    engines = [make_engine(system, method, Request(), step) for system in (first, second)]
    steps = {engine.step for engine in engines if engine.step}
    return engines if len(steps) < 2 else [make_engine(one, method, Request(), min(steps)) for one in (first, second)]
