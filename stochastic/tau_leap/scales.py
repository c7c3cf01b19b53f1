"""A model's own time scales, and the moments at which a step must end."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...model.curves import Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from ...model.laws import HazardLaw, Law
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from .families import spent
from .layout import NEVER, STEP, TIE

_SHARE = 0.2
"""Of the shortest time scale: the longest step that keeps the variance within about 1%."""
_LEAST_STEPS = 40
_LEAST_RUSH = 0.05
_FLEETING = 20
"""A stay this many times quicker than transmission sets no time scale. Without any, the slowest flow stands in."""


@dataclass(frozen=True)
class Scales:
    pace: float
    """The fastest rate that matters."""
    oldest: float
    """At the start."""

    @property
    def step(self) -> float:
        return _SHARE / self.pace


def scales_of(system: FlowSystem) -> Scales:
    horizon = system.horizon
    rarest = math.log(system.population + 1) + 14
    starts = {cohort.ages for cohort in system.initial}
    oldest = max((law.end if law.end < math.inf else float(law.age_at(rarest)) for law in starts), default=0.0)
    ages = (min(oldest, 1e6 * horizon) + horizon) * np.geomspace(1e-15, 1, 700)
    coupled = [_infection_rate(system, flow, ages) for flow in system.infections]
    coupled += [_birth_rate(system, flow, ages) for flow in system.births]
    fastest = max(coupled, default=0.0)
    slowest = min((rate for flow in system.transitions if (rate := _transition_rate(system, flow, ages))), default=0.0)
    ceiling = _FLEETING * (fastest or 50 * (1 / horizon if system.births else max(slowest, 1 / horizon)))
    stays = [_stay_rate(system, state, ages, ceiling) for state in range(len(system.states))]
    swings = [_swing(curve, horizon) for curve in forcings_of(system)]
    return Scales(max(fastest, *stays, *swings, _SHARE * _LEAST_STEPS / horizon), oldest)


def forcings_of(system: FlowSystem) -> list[Curve]:
    return list({curve: None for flow in system.flows for curve in flow.forcing if curve.constant is None})


def _quickest(amounts: Floats, ages: Floats) -> float:
    """One over the time in which an amount of the order of 1 builds up."""
    return float((np.minimum(amounts, 1.0) / ages)[amounts >= 0.3].max(initial=0.0))


def _stay_rate(system: FlowSystem, state: int, ages: Floats, ceiling: float) -> float:
    """Above the ceiling a stay is only passed through, unless the step has to settle a race within it."""
    flows = [flow for flow in system.transitions if flow.source == state]
    rates = [_transition_rate(system, flow, ages) for flow in flows]
    fleeting = [flow for flow, rate in zip(flows, rates, strict=True) if rate > ceiling]
    plain = all(law.rate is not None and not (flow.forced or flow.crowded) for flow in fleeting for law in flow.law)
    return max((rate for rate in rates if rate <= ceiling or not (plain or len(fleeting) == 1)), default=0.0)


def _transition_rate(system: FlowSystem, flow: TransitionFlow, ages: Floats) -> float:
    factor = _factor(system, flow)
    amounts = (spent(law, ages) - spent(law, np.zeros(1)) for law in set(flow.law) if law.end > 0)
    return max((_quickest(factor * amount, ages) for amount in amounts), default=0.0) if factor else 0.0


def _birth_rate(system: FlowSystem, flow: BirthFlow, ages: Floats) -> float:
    return _offspring_rate(flow.by, _factor(system, flow), ages)


def _infection_rate(system: FlowSystem, flow: InfectionFlow, ages: Floats) -> float:
    matrix = np.ones((1, 1)) if flow.contacts is None else flow.contacts.matrix
    if not flow.frequency:
        matrix = _heads_by_class(system, flow)[:, None] * matrix
    contacts = max(np.abs(np.linalg.eigvals(matrix)).max(), matrix.sum(axis=1).mean())
    late = ages[ages > 1e-4 * ages[-1]]
    means = (np.diff(curve.integral(late)) / np.diff(late) for curve in set(flow.susceptibility))
    return _offspring_rate(flow.by, contacts * max(mean.max() for mean in means) * _factor(system, flow), ages)


def _offspring_rate(by: Iterable[tuple[int, tuple[Curve, ...]]], factor: float, ages: Floats) -> float:
    curves = {curve for _, by_group in by for curve in by_group}
    return max((_quickest(factor * curve.integral(ages), ages) for curve in curves), default=0.0)


def _heads_by_class(system: FlowSystem, flow: InfectionFlow) -> Floats:
    """Of those who may be infected at the start."""
    by_group = system.initial_counts[:, flow.source]
    if flow.contacts is None:
        return by_group.sum(keepdims=True)
    if flow.contacts.bands is None:
        return by_group
    heads = np.zeros(len(flow.contacts.bands))
    for cohort in system.initial:
        if cohort.state == flow.source:
            heads += cohort.count * np.diff([0.0, *cohort.ages.cdf(flow.contacts.bands[1:]), 1.0])
    return heads


def _factor(system: FlowSystem, flow: Flow) -> float:
    """Typical forcing, times crowding at the start."""
    crowd = system.initial_counts[:, list(flow.among)].sum()
    crowding = max(float(curve(max(crowd, 1.0))) for curve in set(flow.crowding))
    return crowding * max(_typical(curve, system.horizon) for curve in set(flow.forcing))


def _typical(forcing: Curve, horizon: float) -> float:
    """A height that the forcing passes only now and then."""
    if forcing.constant is not None:
        return forcing.constant
    heights = forcing(horizon * (np.arange(1, 1001) * 0.6180339887498949 % 1))
    return max(float(np.quantile(heights, 0.9)), float(forcing.integral(horizon)) / horizon)


def _swing(forcing: Curve, horizon: float) -> float:
    """The mean rate at which a forcing changes between its jumps."""
    table, typical = forcing.table(horizon), _typical(forcing, horizon)
    lower, upper = np.minimum(table.bounds, 2 * typical)[:, table.edges[:-1] < horizon]
    return float((upper - lower).sum()) / (typical * horizon) if typical else 0.0


def fitted_step(step: float, times: Floats) -> float:
    """The longest step up to `step` that divides the usual gap between outputs."""
    gaps = np.diff(np.union1d(0.0, times))
    usual = float(np.sort(gaps)[len(gaps) // 2])
    if np.isclose(gaps, usual, rtol=1e-6, atol=0).mean() <= 0.5:
        return min(step, float(gaps.mean()))
    usual = float(times[-1] / round(times[-1] / usual)) if np.allclose(gaps, usual, rtol=1e-6, atol=0) else usual
    return usual / math.ceil(usual / step * (1 - 1e-9))


def ticks(times: object, step: float) -> Ints:
    return np.rint(np.minimum(np.asarray(times, float) * (STEP / step), NEVER)).astype(np.int64)


def cuts_of(system: FlowSystem, outputs: Floats, step: float) -> tuple[Ints, Floats, Ints]:
    """The ticks after 0 at which a step must end, closed by NEVER; their times; and the tick of each output."""
    found = [np.zeros(1), outputs, *_rushes(system, step)]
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


def _rushes(system: FlowSystem, step: float) -> Iterator[Floats]:
    """When those of one age at the start enter and leave a pulse of hazard that is shorter than a step."""
    starts = {(cohort.state, cohort.group, cohort.ages.end) for cohort in system.initial if _is_point(cohort.ages)}
    met = {
        (flow.law[group], age) for state, group, age in starts for flow in system.transitions if flow.source == state
    }
    for law, age in met:
        if isinstance(law, HazardLaw):
            ages = np.union1d(age, np.maximum(law.breaks(age + system.horizon), age))
            brief = (np.diff(ages) < step) & (np.diff(law.cumulative_hazard(ages)) > _LEAST_RUSH)
            yield np.append(ages[:-1][brief], ages[1:][brief]) - age


def _is_point(ages: Law) -> bool:
    return len(ages.point_masses[0]) == 1


def _surges(forcing: Curve, horizon: float, step: float) -> Floats:
    """Times that shorten the steps in proportion while a forcing is far above its usual height."""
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
