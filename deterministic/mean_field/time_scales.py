"""The shortest time in which a model can change much, and the instants at which it may not be smooth."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...model.curves import Curve
from ...model.flows import Flow
from ...model.laws import DensityCurve
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .cohorts import Cohorts
from .network import Network
from .schedules import Hazard, Schedule

_PROBES = 2.0 ** np.arange(-40, 0.01, 0.25)


def time_scale(network: Network) -> float:
    """Return a step that is short enough to see every feature of a model, though not to get it right."""
    system = network.system
    schedules = {schedule for family in network.families for schedule in family.schedules}
    ages = system.horizon * _PROBES
    durations = min((_duration_scale(schedule, ages) for schedule in schedules), default=math.inf)
    # A duration much shorter than the step is still handled well, as long as no output falls within the first of them.
    durations = max(durations, min(system.horizon / 1e5, float(system.times[system.times > 0][0])))
    curves = {*network.coupling.forcings, *(window.curve for schedule in schedules for window in schedule.windows)}
    curves |= {hazard for schedule in schedules for hazard in schedule.hazards}
    gains: dict[Curve, float] = {}
    for curve, gain in _multiplied_curves(system):
        gains[curve] = max(gains.get(curve, 0.0), gain)
    rates = [_time_to_reach(curve.integral(ages), 0.5 / gain, ages) for curve, gain in gains.items() if gain > 0]
    return min(system.horizon / 8, durations, *rates, *(_half_cycle(curve, system.horizon) for curve in curves))


def _duration_scale(schedule: Schedule, ages: Floats) -> float:
    spent = schedule.cumulative_hazard(ages)
    early, late = (_time_to_reach(spent, level, ages) for level in (0.25, 1.5))
    width = max((late - early) / 3, late / 20) if late < math.inf else math.inf
    return min(width, schedule.end / 2)


def _time_to_reach(rising: Floats, level: float, ages: Floats) -> float:
    return float(ages[np.argmax(rising >= level)]) if rising[-1] >= level else math.inf


def _multiplied_curves(system: FlowSystem) -> Iterator[tuple[Curve, float]]:
    """Yield each curve of age that sets a rate, with about the most that it is multiplied by."""
    for infection in system.infections:
        involved = system.initial_counts[:, list({infection.source, *system.infected})].sum()
        share = max(involved / system.population, 0.1) if involved else 1.0
        if infection.frequency:
            people = float(infection.matrix.sum(axis=1).max())
        elif infection.contacts and infection.bands is None:
            people = float((infection.matrix @ system.initial_counts.sum(axis=1)).max())
        else:
            people = float(infection.matrix.mean() * system.population)
        ages = system.horizon * _PROBES[-40:]
        susceptibility = max(float(curve(ages).max()) for curve in set(infection.susceptibility))
        gain = share * people * susceptibility * _modulation(system, infection)
        yield from ((curve, gain) for _, curves in infection.by for curve in set(curves))
    for birth in system.births:
        yield from ((curve, _modulation(system, birth)) for _, curves in birth.by for curve in set(curves))
    for flow in system.transitions:
        if flow.keep_age or flow.forced or flow.crowded:
            yield from ((Hazard(law), _modulation(system, flow)) for law in set(flow.law))


def _modulation(system: FlowSystem, flow: Flow) -> float:
    population = float(system.initial_counts[:, list(flow.among)].sum())
    crowding = max(float(curve(population)) for curve in set(flow.crowding))
    return crowding * max(_peak(curve, system.horizon) for curve in set(flow.forcing))


def _peak(forcing: Curve, horizon: float) -> float:
    """Return a forcing's largest mean over a ten-thousandth of the run."""
    if forcing.constant is not None:
        return forcing.constant
    return float(np.diff(forcing.integral(np.linspace(0, horizon, 10_001))).max()) * 1e4 / horizon


def _half_cycle(curve: Curve, horizon: float) -> float:
    """Return half the mean time between a curve's turns. A longer step could miss a cycle on every grid."""
    if curve.constant is not None or isinstance(curve, Hazard | DensityCurve):
        return math.inf
    table = curve.table(horizon)
    values = table(table.edges[table.edges <= horizon])
    changes = np.diff(values)
    signs = np.sign(changes[np.abs(changes) > 1e-7 * np.abs(values[1:])])
    turns = np.count_nonzero(np.diff(signs))
    return min(horizon, curve.settles) / (2 * turns) if turns > 2 else math.inf


def break_times(network: Network, cohorts: Cohorts, reach: float) -> Floats:
    """Return the times in [0, reach] at which forcing breaks, or a cohort meets a break in a curve of age."""
    found = [np.zeros(1), *(curve.breaks(reach) for curve in network.coupling.forcings[1:])]
    found.append(np.array([segment.start for segment in cohorts.segments]))
    passages = {(own, one.age, one.last_age, one.start) for one in cohorts.segments for own in one.family.schedules}
    for schedule, age, last_age, start in passages:
        ages = schedule.breaks(last_age)
        found.append(start + (ages[ages > age] - age))
    return distinct(np.concatenate(found), reach)


def forcing_marks(network: Network) -> Floats:
    """Return times that an adaptive step must end at, lest it miss a narrow pulse of forcing."""
    return np.concatenate([curve.table(network.system.horizon).edges[::24] for curve in network.coupling.forcings])


def delayed_breaks(times: Floats, delays: Floats, reach: float, generations: int, most: int) -> Floats:
    """Return the times, and those that follow them after one or more delays, as long as these are few."""
    for _ in range(generations):
        if len(times) * len(delays) > 100 * most:
            break
        more = distinct(np.append(times, times[:, None] + delays), reach)
        if len(more) > most or np.array_equal(more, times):
            break
        times = more
    return distinct(times, reach)


def distinct(times: Floats, reach: float) -> Floats:
    """Return the times in [0, reach], in order, without any that differ only by rounding."""
    times = np.unique(times[(times >= 0) & (times <= reach)])
    return times[np.append(True, np.diff(times) > 1e-12 * times[1:])[: len(times)]]
