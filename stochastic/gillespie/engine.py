"""The Gillespie engine as an ensemble sees it, and what a run will cost. `loop` describes the method."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import cast

import numpy as np

from ...model.scaling import scaled
from ...model.structure import leading_to, reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Array
from ..runtime.driver import CompiledEngine
from ..runtime.engine import Activity, Request, Stopped
from .plan import Plan
from .workspace import BYTES_A_RECORD, Workspace, memory_errors, require_room

_FIXED_BYTES, _BYTES_A_RECORDED_AGE = 1e6, 20
_WORTH_A_TRIAL = 5e8
_TRIAL_PEOPLE, _TRIAL_COHORT = 2e4, 20
_TRIAL_RUNS, _TRIAL_EVENTS = 64, 100_000
_MOST_TRIAL_RECORDS, _MOST_TRIAL_PAUSES = 1_000_000, 30


class ExactEngine(CompiledEngine):
    """Every event of every individual, for any model of flows."""

    @memory_errors()
    def __init__(self, system: FlowSystem, request: Request) -> None:
        super().__init__(system)
        self._plan = Plan(system, request)
        self._records = peak_records(self._plan)
        self.cost, self.memory = seconds(self._plan), peak_bytes(self._plan, self._records)
        require_room(self.memory)
        self._activity = activity(system) if request.controls else None
        self._idle.append(self._new_driver())

    @memory_errors()
    def events(self, seed: int, run: int) -> dict[str, Array]:
        """Return a run's events in order, as columns. `age` is the mover's, or NaN where no rate depends on it."""
        system, workspace = self._plan.system, Workspace(self._plan, logged=True)
        events = workspace.log(seed, run)
        states = np.array([*(system.states[cell.state] for cell in workspace.cells.all), ""], object)
        group, column = np.divmod(events["column"], len(system.columns))
        table = {"time": events["time"].copy(), "flow": np.array(system.columns, object)[column]}
        table |= {"from": states[events["source"]], "to": states[events["target"]]}
        groups = {"group": np.array(system.groups, object)[group]} if system.groups else {}
        return table | groups | {"age": events["age"].copy()}

    @memory_errors()
    def _new_driver(self) -> Workspace:
        return Workspace(self._plan, self._activity, records=self._records)


def seconds(plan: Plan) -> float:
    """Return a rough guess at the time that a run takes, from the system alone."""
    system = plan.system
    ways = system.structure.links
    recurs = system.births or any(source in reachable([target], ways) for source, target in set(ways))
    turnover = sum(max(law.rate or 0.0 for law in flow.law) for flow in system.transitions) * system.horizon
    events = _people(system) * (2 + (min(turnover / 10, 100) if recurs else 0))
    cells = len(system.times) * system.n_groups * len(system.columns)
    return 1e-6 + events * (4e-8 if plan.aged else 1.2e-8) + cells * 1e-9


def peak_records(plan: Plan) -> int:
    """Return the most records in use at once. Where they may take much memory, a trial run decides."""
    records = _may_come_to(plan.system, plan.aged)
    if records * BYTES_A_RECORD > _WORTH_A_TRIAL:
        tried = _records_in_trial(plan.system)
        records = records / 2 if tried is None else min(1.1 * tried, records)
    return max(int(records), plan.first_records)


def peak_bytes(plan: Plan, records: int) -> float:
    """Return the most memory that one workspace takes."""
    system = plan.system
    recorded = min(_may_come_to(system, plan.recorded), max(system.population, _TRIAL_PEOPLE))
    return _FIXED_BYTES + records * BYTES_A_RECORD + recorded * _BYTES_A_RECORDED_AGE


def activity(system: FlowSystem) -> Activity:
    times = Activity.grid(system.horizon)
    workspace = Workspace(Plan(replace(system, times=times), Request()))
    return Activity(times, np.mean(_trial_events(workspace, len(system.states)), axis=0))


def _trial_events(workspace: Workspace, n_states: int, stop: threading.Event | None = None) -> list[Array]:
    """Return the events so far at each time, for a few runs. Short runs may be failed outbreaks, so more are made.

    Trial runs are numbered below 0, so no ensemble has them.
    """
    events: list[Array] = []
    while len(events) < _TRIAL_RUNS and sum(run[-1] for run in events) < _TRIAL_EVENTS:
        events.append(workspace.run(0, -1 - len(events), 1, stop).counts[0, :, :, n_states:].sum(axis=(1, 2)))
    return events


def _records_in_trial(system: FlowSystem) -> float | None:
    """Estimate the peak from the smallest like population that keeps its initial cases. None if that is large."""
    cases = sum(cohort.count for cohort in system.initial if cohort.state in system.infected)
    factor = min(max(_TRIAL_PEOPLE / _people(system), _TRIAL_COHORT / cases if cases else 0.0), 1.0)
    plan = Plan(replace(cast(FlowSystem, scaled(system, factor, False)), times=system.times[-1:]), Request())
    if plan.first_records > _MOST_TRIAL_RECORDS:
        return None
    workspace = Workspace(plan)
    try:
        _trial_events(workspace, len(system.states), _TrialLimit(workspace))
    except Stopped:
        return None
    return workspace.most_records / factor


class _TrialLimit(threading.Event):
    """Stops a trial that has grown large or long."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._pauses = workspace, 0

    def is_set(self) -> bool:
        self._pauses += 1
        return self._pauses > _MOST_TRIAL_PAUSES or self._workspace.most_records > _MOST_TRIAL_RECORDS


def _may_come_to(system: FlowSystem, states: set[int]) -> float:
    """Return the number who start in some states or have a way there. Births to parents are not foreseen."""
    origins = leading_to(states, system.structure.links)
    born = [flow for flow in system.births if origins.intersection(flow.targets)]
    present = sum(cohort.count for cohort in system.initial if cohort.state in origins)
    return present + sum(sum(flow.rate) for flow in born) * system.horizon


def _people(system: FlowSystem) -> float:
    return system.population + sum(sum(flow.rate) for flow in system.births) * system.horizon
