"""The exact simulator, as an ensemble sees it. `loop` describes the method."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...model.system import FlowSystem
from ...numerics.arrays import Array
from ...numerics.cache import source_digest
from ..runtime.engine import Batch, Request
from . import forecast
from .blueprint import Blueprint
from .limits import out_of_memory, require_room
from .workspace import Workspace


class ExactEngine:
    """Every event of every individual, for any model of flows."""

    step = None

    def __init__(self, system: FlowSystem, request: Request) -> None:
        system.require_whole_counts()
        self._system, self._blueprint = system, Blueprint(system, request)
        self._records = forecast.peak_records(self._blueprint)
        self.cost, self.memory = forecast.seconds(self._blueprint), forecast.peak_bytes(self._blueprint, self._records)
        require_room(self.memory)
        with memory_errors():
            self._activity = forecast.activity(system) if request.controls else None
            self._idle = [self._new_workspace()]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    @property
    def fingerprint(self) -> str:
        return f"exact-{source_digest(__name__)}"

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        with memory_errors():
            workspace = self._borrow()
            batch = workspace.run(seed, first, count, stop)
        self._idle.append(workspace)
        return batch

    def events(self, seed: int, run: int) -> dict[str, Array]:
        """A run's events in order, as columns. `age` is the mover's, or NaN in a state where no rate depends on it."""
        system = self._system
        with memory_errors():
            workspace = Workspace(self._blueprint, logged=True)
            workspace.run(seed, run, 1)
        events = workspace.events
        states = np.array([*(system.states[cell.state] for cell in workspace.cells.all), ""], object)
        group, column = np.divmod(events["column"], len(system.columns))
        table = {"time": events["time"].copy(), "flow": np.array(system.columns, object)[column]}
        table |= {"from": states[events["source"]], "to": states[events["target"]]}
        groups = {"group": np.array(system.groups, object)[group]} if system.groups else {}
        return table | groups | {"age": events["age"].copy()}

    def _new_workspace(self) -> Workspace:
        return Workspace(self._blueprint, self._activity, records=self._records)

    def _borrow(self) -> Workspace:
        try:
            return self._idle.pop()
        except IndexError:
            return self._new_workspace()


@contextmanager
def memory_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise out_of_memory("more memory than this process may have") from None
