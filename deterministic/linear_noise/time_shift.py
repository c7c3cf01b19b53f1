"""Moments from few initial cases, by mixing the mean field over a random shift in time.

Let y(t) be what infection adds to the mean field, r the growth rate, and W the limit of the early branching
process, scaled to mean 1. A run dies out if W = 0, and otherwise adds about y(t + τ), with τ = log(W) / r.

The linear-noise expansion already holds the first effects of W: Var W (y′/r)² in the variance, and
Var W (y″/r² − y′/r) / 2 in the mean. What is left without them is the noise around a run's own curve, and it
is shifted along with y. Before the epidemic feels its own size, the expansion is exact and the shift has yet
to settle, so the one is faded into the other.

Two lineages, such as two strains, have a W each. Their ratio changes the shape of y, so the mixture is then over
several mean fields, each from its own share of the initial cases.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Floats, Ints
from ..branching.limit import LimitLaw, Lineage
from . import validity
from .expansion import Expansion, expand
from .integrate import Budget, MomentSeries, OutOfReach
from .moments import Moments, with_total

Solver = Callable[[FlowSystem, float], Floats]
"""Gives the mean field to a tolerance, (times, groups, columns)."""

_FINE, _COARSE = 0.03, 0.15  # the grid's spacing times the growth rate: as wanted, and at worst
_MOST_VALUES = 3_000_000
_WORK_A_POINT = 5e5
_FADE = (0.002, 0.02)  # the relative 1/N correction at which the shift begins and has taken over
_SETTLED = (1.5, 3.5)  # the same in time × growth rate: until then a late run is no delayed copy
_URGENT = (0.03, 0.1)  # the correction at which the shift takes over, settled or not
_LARGEST_RATIO = 0.3  # above that of linear noise, as the sd leaves out the timing
_LEAST_GROWTH = 0.4  # of the faster strain's growth rate
_LARGEST_MISFIT = 0.05
_LARGEST_LAW_MISFIT = 0.1
_NUDGE = 0.04  # of the initial cases, for derivatives by W
_LEAST_ERROR = 0.002  # what the fitted law of W and the fading leave
_LAGS = 15
_TAIL = 1e-3


@dataclass(frozen=True, eq=False)
class Shifted:
    overall: Moments
    major: Moments
    limit: LimitLaw
    expansion: Expansion
    next_order: float
    doubts: list[str]


class _Excess(NamedTuple):
    """What infection adds to the moments that there would be without it."""

    mean: Floats
    variance: Floats
    covariance: Floats

    def at(self, rows: Ints) -> _Excess:
        return _Excess(*(part[rows] for part in self))

    def mixed(self, mix: _Mixer) -> _Excess:
        return _Excess(*map(mix, self))


def shift_mean_field(
    system: FlowSystem, lineages: list[Lineage], solve: Solver, tolerance: float, budget: Budget
) -> Shifted:
    growing = [one.cases for one in lineages if one.law]
    laws = [one.law for one in lineages if one.law]
    if len(laws) > 2:
        raise OutOfReach("more than two strains or isolated groups take off, each at a time of its own")
    ways = variants(laws, [sum(case.count for case in cases) for cases in growing])
    limit = shift_law(laws, ways)
    grid = _grid(system, limit, budget)
    longer = replace(system, times=np.union1d(grid, system.times))
    on_grid, now = (np.searchsorted(longer.times, times) for times in (grid, system.times))
    uninfected, spare = replace(longer, infections=()), Budget(budget.left / 2)
    full = expand(longer, solve(longer, 1e-6), tolerance, budget)
    free = expand(uninfected, solve(uninfected, 1e-6), 0.1, spare)
    curve = full.mean_field - free.mean_field
    linear = _Excess(*(ours - base for ours, base in zip(full.at_outputs[1:], free.at_outputs[1:], strict=True)))

    def curve_from(factors: Floats, precision: float = 1e-4) -> Floats:
        """Return what infection adds on the grid, with each lineage's initial cases scaled."""
        if (factors == 1).all():
            return curve[on_grid]
        scaled = with_cases_scaled(longer, growing, factors)
        return with_total(solve(scaled, precision) - solve(replace(scaled, infections=()), precision))[on_grid]

    around = _tapered(_without_timing(laws, grid, curve_from, linear.at(on_grid)), linear.at(on_grid))

    fade = _fade(longer, limit, curve, linear.mean)
    mix, share = _Mixer(system.times, limit, grid), fade[now]
    early = linear._replace(mean=curve + linear.mean).at(now)
    late = _overall(_mixed(system.times, grid, ways, curve_from, around.mixed(mix)), limit.extinction)
    excess = _Excess(*(_between(one, other, share) for one, other in zip(early, late, strict=True)))
    errors = [_between(error[now], mix(error[on_grid]), share) for error in (full.bias_error, full.variance_error)]
    overall, major = (_added(free.moments(), now, part, errors) for part in (excess, _major(excess, limit.extinction)))

    # Before the shift is in use, y″ has harmless spikes where the initial cases end a fixed duration.
    in_use = around._replace(mean=_between(linear.mean[on_grid], around.mean, fade[on_grid]))
    noise = (base[on_grid] + part for base, part in zip(free.at_outputs[1:], in_use, strict=True))
    one_outbreak = MomentSeries(full.mean_field[on_grid], *noise)
    late_by = float(limit.shifts[np.searchsorted(np.cumsum(limit.weights), 0.1)])
    delayed = curve_from(np.exp(late_by * np.array([law.growth_rate for law in laws])))
    misfit = _misfit(system, grid, late_by, delayed, curve[on_grid], full.mean_field[on_grid])
    doubts = validity.doubts(system, grid, one_outbreak, _LARGEST_RATIO)
    if len(laws) < len(lineages):
        doubts.append("some initial cases are of a strain or an isolated group in which the infection does not grow")
    if min(rates := [law.growth_rate for law in laws]) < _LEAST_GROWTH * max(rates):
        doubts.append("one strain or isolated group grows so much more slowly that its timing is not settled in time")
    if misfit > _LARGEST_MISFIT:
        doubts.append(f"a late epidemic is no shifted copy of an early one, but differs by {misfit:.0%} of its peak")
    if limit.misfit > _LARGEST_LAW_MISFIT:
        doubts.append(f"the law fitted to the time shift misses a moment by {limit.misfit:.0%}")
    with_timing = one_outbreak.variance + linear.variance[on_grid] / max(limit.spread, 1.0)
    order = validity.next_order(system, one_outbreak._replace(variance=with_timing)) + 2 * misfit + _LEAST_ERROR
    return Shifted(overall, major, limit, full, order, doubts)


def _grid(system: FlowSystem, limit: LimitLaw, budget: Budget) -> Floats:
    """Return evenly spaced times, past the horizon by as much as a run can be early."""
    span = system.horizon + max(float(limit.shifts.max()), 0.1 / limit.growth_rate)
    most = _MOST_VALUES // (len(system.columns) * (len(system.columns) + 3 * system.n_groups))
    most = min(most, int(budget.left / _WORK_A_POINT))
    if span * limit.growth_rate > _COARSE * most:
        raise OutOfReach("its horizon is too many doubling times away")
    return np.linspace(0, span, min(max(int(span * limit.growth_rate / _FINE), 400), most))


def _squares(values: Floats) -> tuple[Floats, Floats]:
    """Return the squares of the values as a variance, and their products as a covariance."""
    return values**2, values[:, 0, :, None] * values[:, 0, None, :]


def _without_timing(laws: list[LimitLaw], grid: Floats, curve_from: Callable[..., Floats], linear: _Excess) -> _Excess:
    """Return the linear noise less the first effects of each W, which come of the curve's derivatives by W."""
    curve = curve_from(np.ones(len(laws)))
    for law, nudge in zip(laws, _NUDGE * np.eye(len(laws)), strict=True):
        if len(laws) == 1:
            slope = np.gradient(curve, grid[1] * law.growth_rate, axis=0, edge_order=2)
            bend = np.gradient(slope, grid[1] * law.growth_rate, axis=0, edge_order=2) - slope
        else:
            more, fewer = curve_from(1 + nudge, 1e-6), curve_from(1 - nudge, 1e-6)
            slope, bend = (more - fewer) / (2 * _NUDGE), (more - 2 * curve + fewer) / _NUDGE**2
        timing = (bend / 2, *_squares(slope))
        linear = _Excess(*(whole - law.spread * part for whole, part in zip(linear, timing, strict=True)))
    return linear


def _tapered(around: _Excess, linear: _Excess) -> _Excess:
    """Return the noise around a run's curve, scaled down wherever it is over twice the whole linear noise so far.

    That happens before growth has settled, as with a heavy tail or a fixed duration, when y″ says nothing about W.
    """

    def share(part: Floats, whole: Floats) -> Floats:
        most = 2 * np.maximum.accumulate(np.abs(whole).max(axis=(1, 2))) + 1e-300
        return (most / np.maximum(np.abs(part).max(axis=(1, 2)), most))[:, None, None]

    first, second = share(around.mean, linear.mean), share(around.variance, linear.variance)
    return _Excess(first * around.mean, second * around.variance, second * around.covariance)


class _Mixer:
    """Takes a curve on the grid to its mean over τ at t + τ. Cubic weights add no variance of their own."""

    def __init__(self, times: Floats, limit: LimitLaw | Variant, grid: Floats) -> None:
        reach = math.ceil(np.abs(limit.shifts).max() / grid[1]) + 2
        nodes, weights = _cubic(reach + limit.shifts / grid[1], 2 * reach + 1)
        kernel = np.bincount(nodes.ravel(), (weights * limit.weights[:, None]).ravel(), 2 * reach + 1)
        self._kernel = kernel / kernel.sum()
        self._nodes, self._weights = _cubic(times / grid[1], len(grid))

    def __call__(self, values: Floats) -> Floats:
        width, needed = len(self._kernel), np.unique(self._nodes)
        padded = np.pad(values.reshape(len(values), -1), ((width // 2,), (0,)), mode="edge")
        mixed = np.array([self._kernel @ padded[node : node + width] for node in needed])
        between = np.einsum("tk,tkv->tv", self._weights, mixed[np.searchsorted(needed, self._nodes)])
        return between.reshape(-1, *values.shape[1:])


def _cubic(places: Floats, points: int) -> tuple[Ints, Floats]:
    """Return the four nodes and weights that interpolate at each place among 0, 1, ..., points − 1."""
    first = np.clip(places.astype(int) - 1, 0, points - 4)
    weights = np.vander(places - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    weights[:, 0] += 1 - weights.sum(axis=1)
    return first[:, None] + np.arange(4), weights


def _mixed(
    times: Floats, grid: Floats, ways: list[Variant], curve_from: Callable[..., Floats], around: _Excess
) -> _Excess:
    """Return the moments given a major outbreak."""
    sums = [np.zeros_like(part) for part in around]
    for way in ways:
        curve = curve_from(way.factors)
        for total, part in zip(sums, _Excess(curve, *_squares(curve)).mixed(_Mixer(times, way, grid)), strict=True):
            total += way.chance * part
    parts = zip(sums[1:], around[1:], _squares(sums[0]), strict=True)
    return _Excess(sums[0] + around.mean, *(square + own - centre for square, own, centre in parts))


def _overall(major: _Excess, extinction: float) -> _Excess:
    """Return the moments over all runs, of which those that die out add next to nothing."""
    parts = zip(major[1:], _squares(major.mean), strict=True)
    seconds = ((1 - extinction) * (own + extinction * square) for own, square in parts)
    return _Excess((1 - extinction) * major.mean, *seconds)


def _major(overall: _Excess, extinction: float) -> _Excess:
    mean = overall.mean / (1 - extinction)
    parts = zip(overall[1:], _squares(mean), strict=True)
    return _Excess(mean, *(whole / (1 - extinction) - extinction * square for whole, square in parts))


def _added(base: Moments, rows: Ints, excess: _Excess, errors: list[Floats]) -> Moments:
    mean, variance = base.mean[rows] + excess.mean, base.variance[rows] + excess.variance
    return Moments(mean, variance, errors[0], errors[1], base.covariance[rows] + excess.covariance)


def _fade(system: FlowSystem, limit: LimitLaw, curve: Floats, bias: Floats) -> Floats:
    """Return the weight of the shift at each time, which rises from 0 to 1."""
    infections, correction = (part[:, 0, list(system.infection_columns)].sum(axis=1) for part in (curve, bias))
    felt = np.maximum.accumulate(np.abs(correction) / np.maximum(infections, 1.0))
    settled = np.interp(limit.growth_rate * system.times, _SETTLED, [0.0, 1.0])
    return np.maximum(_ramp(felt, _URGENT), settled * _ramp(felt / np.clip(limit.spread, 1e-12, 1), _FADE))


def _ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return np.interp(np.log(np.maximum(values, 1e-300)), np.log(ends), [0.0, 1.0])


def _between(early: Floats, late: Floats, share: Floats) -> Floats:
    return (1 - share[:, None, None]) * early + share[:, None, None] * late


def with_cases_scaled(system: FlowSystem, lineages: list[tuple[Cohort, ...]], factors: Iterable[float]) -> FlowSystem:
    factor = {case: float(factor) for cases, factor in zip(lineages, factors, strict=True) for case in cases}
    cohorts = (replace(one, count=one.count * factor.get(one, 1.0)) for one in system.initial)
    return replace(system, initial=tuple(one for one in cohorts if one.count))


def _misfit(system: FlowSystem, grid: Floats, shift: float, delayed: Floats, curve: Floats, whole: Floats) -> float:
    """Return how far the infected from fewer initial cases are from a delayed copy, as a share of their peak."""
    later, added, infected = (part[:, 0, list(system.infected)].sum(axis=1) for part in (delayed, curve, whole))
    return float(np.abs(later - np.interp(grid + shift, grid, added)).max() / max(later.max(), infected.max()))


class Variant(NamedTuple):
    """A mean field that a major outbreak may follow, with its chance and the law of its shift in time."""

    chance: float
    """Given a major outbreak."""
    factors: Floats
    """Of each lineage's initial cases."""
    shifts: Floats
    weights: Floats


def variants(laws: list[LimitLaw], cases: list[float]) -> list[Variant]:
    """Return the variants of one lineage or of two.

    With two lineages that are shifted by τ₁ and τ₂, a run follows the mean field from initial cases that are multiplied
    by e^(rₖ (τₖ − s)), shifted by s. Any s will do, and that of the mean W, weighted by the initial cases, is taken.
    The factors depend only on the lag τ₁ − τ₂, which is summed over by the midpoint rule. Either may also last alone.
    """
    if len(laws) == 1:
        return [Variant(1.0, np.ones(1), laws[0].shifts, laws[0].weights)]
    first, second = laws
    rates, lasts = np.array([[law.growth_rate, 1 - law.extinction] for law in laws]).T
    rate, major = rates.mean(), 1 - first.extinction * second.extinction

    def variant(chance: float, sizes: Floats, shifts: Floats, weights: Floats) -> Variant:
        """Return the variant in which e^(r (τₖ − shifts)) of each lineage is given by `sizes`."""
        mean = np.average(sizes, weights=cases)
        return Variant(chance / major, (sizes / mean) ** (rates / rate), shifts + np.log(mean) / rate, weights)

    found = [
        variant(lasts[own] * (1 - lasts[1 - own]), np.eye(2)[own], law.shifts, law.weights)
        for own, law in enumerate(laws)
    ]
    (low, high), (least, most) = (np.interp([_TAIL, 1 - _TAIL], np.cumsum(law.weights), law.shifts) for law in laws)
    lags = np.linspace(low - most, high - least, _LAGS)
    joint = [first.weights * np.interp(first.shifts - lag, second.shifts, second.weights, 0, 0) for lag in lags]
    for lag, weights in zip(lags, np.array(joint) / np.sum(joint), strict=True):
        found.append(variant(lasts.prod() * weights.sum(), np.exp([0.0, -rate * lag]), first.shifts, weights))
    return [one._replace(weights=one.weights / one.weights.sum()) for one in found if one.chance > 1e-12]


def shift_law(laws: list[LimitLaw], ways: list[Variant]) -> LimitLaw:
    """Return the law of the shift over all the variants."""
    if len(laws) == 1:
        return laws[0]
    ends = np.array([np.interp([1e-7, 1 - 1e-7], np.cumsum(way.weights), way.shifts) for way in ways])
    shifts = np.linspace(ends.min(), ends.max(), len(laws[0].shifts))
    each = np.array([np.interp(shifts, way.shifts, way.weights, 0, 0) for way in ways])
    weights = np.array([way.chance for way in ways]) / each.sum(axis=1) @ each
    extinction, rate = laws[0].extinction * laws[1].extinction, (laws[0].growth_rate + laws[1].growth_rate) / 2
    return LimitLaw(extinction, rate, shifts, weights, max(law.misfit for law in laws))
