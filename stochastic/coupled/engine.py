"""One side of an exact contrast, as an ensemble sees it. `loop` describes the method."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from ...model.system import FlowSystem
from ...numerics.cache import source_digest
from ..gillespie import forecast
from ..gillespie.engine import memory_errors
from ..gillespie.layout import ENLARGE, START
from ..gillespie.limits import Watch, require_room
from ..gillespie.workspace import Workspace
from ..runtime.engine import Batch, Stopped
from ..runtime.random import key_of
from ..runtime.structs import address
from .keys import Keys
from .layout import COUPLING, TICK
from .loop import advance
from .matching import Side, matched

_STEPS_A_CALL = 1_000_000
_SLOWER = 4
"""Than the exact simulator, roughly."""


class CoupledEngine:
    """It has the exact simulator's law, and shares its random numbers with the engine of the other side."""

    step = None

    def __init__(self, side: Side) -> None:
        side.system.require_whole_counts()
        self._side, self.cost = side, _SLOWER * forecast.seconds(side)
        records = forecast.peak_records(side)
        self.memory = forecast.peak_bytes(side, records) + records * (8 + Keys(side).width * TICK.dtype.itemsize)
        require_room(self.memory)
        self._idle: list[_CoupledWorkspace] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    @property
    def fingerprint(self) -> str:
        return f"coupled-{source_digest(__name__)}"

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        with memory_errors():
            try:
                workspace = self._idle.pop()
            except IndexError:
                workspace = _CoupledWorkspace(self._side)
            batch = workspace.run(seed, first, count, stop)
        self._idle.append(workspace)
        return batch


class _CoupledWorkspace(Workspace):
    """The exact simulator's memory, with every cell of records listed, and ticks beside the records."""

    def __init__(self, side: Side) -> None:
        super().__init__(side)
        keys = Keys(side)
        self._coupling = self._memory.new(COUPLING, run=self._run, width=keys.width, **keys.arrays())
        self._ranks, self._ticks = np.zeros(0, np.int64), np.zeros((0, keys.width), TICK.dtype)
        self._cells["aged"][self.cells.unit.number] = True
        self._cells["listed"] = self._cells["aged"]
        self._lists = {number: np.zeros(0, np.int32) for number in np.flatnonzero(self._cells["listed"])}
        self._make_all_room()

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        system, run, watch = self._blueprint.system, self._run[0], Watch(self._blueprint)
        counts = np.empty((count, len(system.times), system.n_groups, len(system.columns)), np.int64)
        self._memory.fill(self._run, key=key_of(seed), number=first, end=first + count, chores=START, row=0)
        run["counts"] = address(counts)
        while run["number"] < run["end"]:
            if stop is not None and stop.is_set():
                raise Stopped
            run["budget"] = _STEPS_A_CALL
            advance(address(self._coupling))
            if run["chores"] & ENLARGE:
                self._make_all_room()
            steps, heads = _STEPS_A_CALL - int(run["budget"]), int(self._cells["count"][: run["n_cells"]].sum())
            watch.check(int(run["number"]), float(run["now"]), steps, heads, self._records)
        return Batch(counts, np.zeros((count, len(system.times), 0), np.int64), np.zeros((count, 0)))

    def _make_all_room(self) -> None:
        self._make_room()
        if more := len(self._people) - len(self._ranks):
            require_room(len(self._people) * self._ticks.shape[1] * self._ticks.itemsize)
            self._ranks = np.append(self._ranks, np.zeros(more, np.int64))
            self._ticks = np.concatenate([self._ticks, np.zeros((more, self._ticks.shape[1]), TICK.dtype)])
            self._memory.fill(self._coupling, ranks=self._ranks, ticks=self._ticks)


def coupled_engines(first: FlowSystem, second: FlowSystem) -> list[CoupledEngine]:
    """Return the engines of a contrast's two sides."""
    return [CoupledEngine(side) for side in matched(first, second)]
