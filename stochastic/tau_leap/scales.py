"""A model's own time scales, and the moments at which a step must end."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...model.curves import Curve
from ...model.flows import AnyFlow, InfectionFlow, TransitionFlow
from ...model.laws import HazardLaw
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from ..rates import crowding_population, force_of_infection, weighted_counts
from .families import spent
from .layout import NEVER, STEP, TIE

_SHARE = 0.2
"""Of the shortest time scale: the longest step that keeps the variance within about 1%."""
_LEAST_STEPS = 40
_LEAST_PULSE = 0.05
_FLEETING = 20
"""A duration this many times quicker than transmission sets no time scale. Without any, the slowest flow stands in."""


def scales_of(system: FlowSystem) -> tuple[float, float, float]:
    """Return the step that suits a model, its fastest rate that matters, and its greatest age at the start."""
    horizon = system.horizon
    rarest = math.log(system.population + 1) + 14
    starts = {cohort.ages for cohort in system.initial}
    oldest = max((law.end if law.end < math.inf else float(law.age_at(rarest)) for law in starts), default=0.0)
    ages = (min(oldest, 1e6 * horizon) + horizon) * np.geomspace(1e-15, 1, 700)
    coupled = [_infection_rate(system, flow, ages) for flow in system.infections]
    coupled += [_offspring_rate(flow, _factor(system, flow), ages) for flow in system.births]
    fastest = max(coupled, default=0.0)
    slowest = min((rate for flow in system.transitions if (rate := _transition_rate(system, flow, ages))), default=0.0)
    limit = _FLEETING * (fastest or 50 * (1 / horizon if system.births else max(slowest, 1 / horizon)))
    exits = [_exit_rate(system, state, ages, limit) for state in range(len(system.states))]
    swings = [_swing(curve, horizon) for curve in forcings_of(system)]
    rate = max(fastest, *exits, *swings, _SHARE * _LEAST_STEPS / horizon)
    return _SHARE / rate, rate, oldest


def forcings_of(system: FlowSystem) -> list[Curve]:
    return list({curve: None for flow in system.flows for curve in flow.forcing if curve.constant is None})


def _quickest(amounts: Floats, ages: Floats) -> float:
    """Return one over the time in which an amount of the order of 1 builds up."""
    return float((np.minimum(amounts, 1.0) / ages)[amounts >= 0.3].max(initial=0.0))


def _exit_rate(system: FlowSystem, state: int, ages: Floats, limit: float) -> float:
    """Return a state's fastest exit rate. One above the limit counts only if the step must settle a race with it."""
    flows = system.structure.exits(state)
    rates = [_transition_rate(system, flow, ages) for flow in flows]
    fleeting = [flow for flow, rate in zip(flows, rates, strict=True) if rate > limit]
    plain = all(law.rate is not None and not (flow.forced or flow.crowded) for flow in fleeting for law in flow.law)
    return max((rate for rate in rates if rate <= limit or not (plain or len(fleeting) == 1)), default=0.0)


def _transition_rate(system: FlowSystem, flow: TransitionFlow, ages: Floats) -> float:
    factor = _factor(system, flow)
    amounts = (spent(law, ages) - spent(law, np.zeros(1)) for law in set(flow.law) if law.end > 0)
    return max((_quickest(factor * amount, ages) for amount in amounts), default=0.0) if factor else 0.0


def _infection_rate(system: FlowSystem, flow: InfectionFlow, ages: Floats) -> float:
    force = force_of_infection(flow)
    matrix = force.matrix if force.populations else _susceptibles_by_class(system, flow)[:, None] * force.matrix
    contacts = max(np.abs(np.linalg.eigvals(matrix)).max(), matrix.sum(axis=1).mean())
    late = ages[ages > 1e-4 * ages[-1]]
    means = (np.diff(curve.integral(late)) / np.diff(late) for curve in set(flow.susceptibility))
    return _offspring_rate(flow, contacts * max(mean.max() for mean in means) * _factor(system, flow), ages)


def _offspring_rate(flow: AnyFlow, factor: float, ages: Floats) -> float:
    curves = {curve for count in weighted_counts(flow) for curve in count.curves}
    return max((_quickest(factor * curve.integral(ages), ages) for curve in curves), default=0.0)


def _susceptibles_by_class(system: FlowSystem, flow: InfectionFlow) -> Floats:
    """Return how many of each class may be infected at the start."""
    people = np.zeros(len(flow.matrix))
    for cohort in system.initial:
        if cohort.state == flow.source:
            shares = [1.0] if flow.bands is None else np.diff([0.0, *cohort.ages.cdf(flow.bands[1:]), 1.0])
            people[flow.first_class(cohort.group) :][: len(shares)] += cohort.count * np.asarray(shares)
    return people


def _factor(system: FlowSystem, flow: AnyFlow) -> float:
    """Return typical forcing, times crowding at the start."""
    crowd = system.initial_counts[:, list(crowding_population(flow).states)].sum()
    crowding = max(float(curve(max(crowd, 1.0))) for curve in set(flow.crowding))
    return crowding * max(_typical(curve, system.horizon) for curve in set(flow.forcing))


def _typical(forcing: Curve, horizon: float) -> float:
    """Return a height that the forcing passes only now and then."""
    if forcing.constant is not None:
        return forcing.constant
    heights = forcing(horizon * (np.arange(1, 1001) * 0.6180339887498949 % 1))
    return max(float(np.quantile(heights, 0.9)), float(forcing.integral(horizon)) / horizon)


def _swing(forcing: Curve, horizon: float) -> float:
    """Return the mean rate at which a forcing changes between its jumps."""
    table, typical = forcing.table(horizon), _typical(forcing, horizon)
    lower, upper = np.minimum(table.bounds, 2 * typical)[:, table.edges[:-1] < horizon]
    return float((upper - lower).sum()) / (typical * horizon) if typical else 0.0


def fitted_step(step: float, times: Floats) -> float:
    """Return the longest step up to `step` that divides the usual gap between outputs."""
    gaps = np.diff(np.union1d(0.0, times))
    usual = float(np.sort(gaps)[len(gaps) // 2])
    if np.isclose(gaps, usual, rtol=1e-6, atol=0).mean() <= 0.5:
        return min(step, float(gaps.mean()))
    usual = float(times[-1] / round(times[-1] / usual)) if np.allclose(gaps, usual, rtol=1e-6, atol=0) else usual
    return usual / math.ceil(usual / step * (1 - 1e-9))


def ticks(times: object, step: float) -> Ints:
    return np.rint(np.minimum(np.asarray(times, float) * (STEP / step), NEVER)).astype(np.int64)


def cuts_of(system: FlowSystem, outputs: Floats, step: float) -> tuple[Ints, Floats, Ints]:
    """Return the ticks after 0 at which a step must end, closed by NEVER; their times; and each output's tick."""
    found = [np.zeros(1), outputs, *_hazard_pulses(system, step)]
    for forcing in forcings_of(system):
        found += [forcing.breaks(system.horizon), _surges(forcing, system.horizon, step)]
    times = np.unique(np.concatenate(found))
    times = times[times <= outputs[-1]]
    at = ticks(times, step)
    whole = (at + STEP // 2) // STEP * STEP
    at = np.where(np.abs(at - whole) <= 2 * TIE, whole, at)
    first = np.append(True, np.diff(at) > 2 * TIE)
    rows = at[first][np.cumsum(first)[np.searchsorted(times, outputs)] - 1]
    return np.append(at[first][1:], NEVER), np.append(times[np.append(first[1:], True)][1:], np.inf), rows


def _hazard_pulses(system: FlowSystem, step: float) -> Iterator[Floats]:
    """Yield the times when those of one initial age enter and leave a pulse of hazard shorter than a step."""
    starts = {(one.state, one.group, one.ages.end) for one in system.initial if len(one.ages.point_masses[0]) == 1}
    for law, age in {(flow.law[group], age) for state, group, age in starts for flow in system.structure.exits(state)}:
        if isinstance(law, HazardLaw):
            ages = np.union1d(age, np.maximum(law.breaks(age + system.horizon), age))
            brief = (np.diff(ages) < step) & (np.diff(law.cumulative_hazard(ages)) > _LEAST_PULSE)
            yield np.append(ages[:-1][brief], ages[1:][brief]) - age


def _surges(forcing: Curve, horizon: float, step: float) -> Floats:
    """Return times that shorten the steps in proportion while a forcing is far above its usual height."""
    table, typical = forcing.table(horizon), _typical(forcing, horizon)
    edges = np.minimum(np.append(table.edges, max(table.edges[-1], horizon)), horizon)
    high = np.flatnonzero(np.append(table.bounds[1], table.tail) > 2 * typical)
    if not len(high) or not typical:
        return np.empty(0)
    starts, ends = edges[high], edges[high + 1]
    parts = np.ceil((forcing.integral(ends) - forcing.integral(starts)) / (typical * step))
    counts = np.clip(parts, 1, 64).astype(np.int64)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(starts, counts) + within * np.repeat((ends - starts) / counts, counts)
