"""What a run will cost, and when its events will happen. Trial runs are numbered below 0, so no ensemble has them."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np

from ...model.scaling import scaled
from ...model.structure import leading_to, reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Array
from ..runtime.engine import Request, Stopped
from .blueprint import Blueprint
from .controls import Activity
from .limits import BYTES_A_RECORD
from .workspace import Workspace

_FIXED_BYTES, _BYTES_A_SHADOW = 1e6, 20
_WORTH_A_TRIAL = 5e8
_TRIAL_HEADS, _TRIAL_COHORT = 2e4, 20
_TRIAL_RUNS, _TRIAL_EVENTS = 64, 100_000
_MOST_TRIAL_RECORDS, _MOST_TRIAL_PAUSES = 1_000_000, 30


def seconds(blueprint: Blueprint) -> float:
    """A rough guess, from the system alone."""
    system = blueprint.system
    ways = system.structure.links
    recurs = system.births or any(source in reachable([target], ways) for source, target in set(ways))
    turnover = sum(max(law.rate or 0.0 for law in flow.law) for flow in system.transitions) * system.horizon
    events = _heads(system) * (2 + (min(turnover / 10, 100) if recurs else 0))
    cells = len(system.times) * system.n_groups * len(system.columns)
    return 1e-6 + events * (4e-8 if blueprint.strata.aged else 1.2e-8) + cells * 1e-9


def peak_records(blueprint: Blueprint) -> int:
    """The most in use at once. Where they may take much memory, a trial decides."""
    records = _may_come_to(blueprint.system, blueprint.strata.aged)
    if records * BYTES_A_RECORD > _WORTH_A_TRIAL:
        tried = _records_in_trial(blueprint.system)
        records = records / 2 if tried is None else min(1.1 * tried, records)
    return max(int(records), blueprint.first_records)


def peak_bytes(blueprint: Blueprint, records: int) -> float:
    """Of one workspace."""
    system = blueprint.system
    shadows = min(_may_come_to(system, blueprint.strata.shadowed), max(system.population, _TRIAL_HEADS))
    return _FIXED_BYTES + records * BYTES_A_RECORD + shadows * _BYTES_A_SHADOW


def activity(system: FlowSystem) -> Activity:
    times = Activity.grid(system.horizon)
    workspace = Workspace(Blueprint(replace(system, times=times), Request()))
    return Activity(times, np.mean(_trial_events(workspace, len(system.states)), axis=0))


def _trial_events(workspace: Workspace, n_states: int, stop: threading.Event | None = None) -> list[Array]:
    """For each of a few runs, the events so far at each time. Short runs may be failed outbreaks, so more are made."""
    events: list[Array] = []
    while len(events) < _TRIAL_RUNS and sum(run[-1] for run in events) < _TRIAL_EVENTS:
        events.append(workspace.run(0, -1 - len(events), 1, stop).counts[0, :, :, n_states:].sum(axis=(1, 2)))
    return events


def _records_in_trial(system: FlowSystem) -> float | None:
    """From the smallest like population that keeps its first cases, or None if even that is large."""
    seeds = sum(cohort.count for cohort in system.initial if cohort.state in system.infected)
    factor = min(max(_TRIAL_HEADS / _heads(system), _TRIAL_COHORT / seeds if seeds else 0.0), 1.0)
    blueprint = Blueprint(replace(scaled(system, factor, False), times=system.times[-1:]), Request())
    if blueprint.first_records > _MOST_TRIAL_RECORDS:
        return None
    workspace = Workspace(blueprint)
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


def _may_come_to(system: FlowSystem, states: frozenset[int]) -> float:
    """The heads that start in some states or have a way there. Births to parents are not foreseen."""
    origins = leading_to(states, system.structure.links)
    born = [flow for flow in system.births if any(branch.target in origins for branch in flow.branches)]
    present = sum(cohort.count for cohort in system.initial if cohort.state in origins)
    return present + sum(sum(flow.rate) for flow in born) * system.horizon


def _heads(system: FlowSystem) -> float:
    return system.population + sum(sum(flow.rate) for flow in system.births) * system.horizon
