"""The exact simulator, as an ensemble sees it. `loop` describes the method."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...model._arrays import Array
from ...model._compiled import source_digest
from ...model._structure import reachable
from ...model._system import FlowSystem
from .._engine import Batch, Request
from .blueprint import Blueprint
from .controls import Activity
from .limits import BYTES_A_RECORD, out_of_memory, require_room
from .workspace import Workspace

_PILOT_RUNS, _PILOT_EVENTS = 32, 100_000


class ExactEngine:
    """Every event of every individual, for any model of flows."""

    step = None

    def __init__(self, system: FlowSystem, request: Request) -> None:
        system.require_whole_counts()
        self._system, self._blueprint = system, Blueprint(system, request)
        require_room(self._bytes_for(system.initial_counts.sum(axis=0)))
        with _memory_errors():
            self._activity = _pilot(system) if request.controls else None
            self._idle = [Workspace(self._blueprint, self._activity)]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    @property
    def fingerprint(self) -> str:
        return f"exact-{source_digest(__name__)}"

    @property
    def cost(self) -> float:
        system = self._system
        heads = system.population + sum(sum(flow.rate) for flow in system.births) * system.horizon
        turnover = sum(max(law.rate or 0.0 for law in flow.law) for flow in system.transitions) * system.horizon
        events = heads * (2 + (min(turnover / 10, 100) if self._recurs() else 0))
        cells = len(system.times) * system.n_groups * len(system.columns)
        return 3e-7 + events * (3e-8 if self._blueprint.strata.aged else 1e-8) + cells * 1e-9

    @property
    def memory(self) -> float:
        """As if half of all who can come to a state with ages were in one at once. Births are not foreseen."""
        system, strata = self._system, self._blueprint.strata
        kept, counts = strata.aged | strata.shadowed, system.initial_counts.sum(axis=0)
        later = np.zeros(len(counts))
        for state in set(range(len(counts))) - kept:
            reached = reachable([state], self._links()) & kept
            if reached:
                later[min(reached & strata.aged or reached)] += counts[state] / 2
        return 2e5 + 1.25 * self._bytes_for(counts + later)

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        with _memory_errors():
            workspace = self._borrow()
            batch = workspace.run(seed, first, count, stop)
        self._idle.append(workspace)
        return batch

    def events(self, seed: int, run: int) -> dict[str, Array]:
        """A run's events in order, as columns. `age` is the mover's, or NaN in a state where no rate depends on it."""
        system = self._system
        with _memory_errors():
            workspace = Workspace(self._blueprint, logged=True)
            workspace.run(seed, run, 1)
        events = workspace.events
        states = np.array([*(system.states[cell.state] for cell in workspace.cells.all), ""], object)
        group, column = np.divmod(events["column"], len(system.columns))
        table = {"time": events["time"].copy(), "flow": np.array(system.columns, object)[column]}
        table |= {"from": states[events["source"]], "to": states[events["target"]]}
        groups = {"group": np.array(system.groups, object)[group]} if system.groups else {}
        return table | groups | {"age": events["age"].copy()}

    def _borrow(self) -> Workspace:
        try:
            return self._idle.pop()
        except IndexError:
            return Workspace(self._blueprint, self._activity)

    def _bytes_for(self, counts: Array) -> float:
        strata = self._blueprint.strata
        return float(BYTES_A_RECORD * counts[list(strata.aged)].sum() + 8 * counts[list(strata.shadowed)].sum())

    def _links(self) -> list[tuple[int, int]]:
        flows = (*self._system.infections, *self._system.transitions)
        return [(flow.source, branch.target) for flow in flows for branch in flow.branches if branch.target is not None]

    def _recurs(self) -> bool:
        """Whether events can go on for ever."""
        links = self._links()
        return bool(self._system.births) or any(source in reachable([target], links) for source, target in links)


@contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise out_of_memory("more memory than this process may have") from None


def _pilot(system: FlowSystem) -> Activity:
    """When events happen, from a few runs. Their numbers are below 0, so no ensemble shares them."""
    times = Activity.grid(system.horizon)
    workspace = Workspace(Blueprint(replace(system, times=times), Request()))
    events: list[Array] = []
    while len(events) < _PILOT_RUNS and sum(run[-1] for run in events) < _PILOT_EVENTS:
        events.append(workspace.run(0, -1 - len(events), 1).counts[0, :, :, len(system.states) :].sum(axis=(1, 2)))
    return Activity(times, np.mean(events, axis=0))
