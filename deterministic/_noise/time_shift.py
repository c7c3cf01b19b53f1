"""Moments from few first cases, by mixing the mean field over a random shift in time.

Let y(t) be what infection adds to the mean field, r the growth rate, and W the limit of the early branching
process, scaled to mean 1. A run dies out if W = 0, and otherwise adds about y(t + τ), with τ = log(W) / r.

The linear-noise expansion already holds the first effects of W: Var W (y′/r)² in the variance, and
Var W (y″/r² − y′/r) / 2 in the mean. What is left without them is the noise around a run's own curve, and it
is shifted along with y. Before the epidemic feels its own size, the expansion is exact and the shift has yet
to settle, so the one is faded into the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model._arrays import Floats, Ints
from ...model._system import FlowSystem
from .._branching.limit import LimitLaw
from . import validity
from .expansion import Expansion, expand, without_infection
from .integrate import Budget, Course
from .moments import Moments, with_total

Solver = Callable[[FlowSystem, float], Floats]
"""Gives the mean field to a tolerance, (times, groups, columns)."""

_SPACING = 0.03  # of the grid, times the growth rate
_POINTS = (400, 4_000)
_FADE = (0.002, 0.02)  # the relative 1/N correction at which the shift begins and has taken over
_SHIFT_MISFIT = 0.05


@dataclass(frozen=True, eq=False)
class Shifted:
    overall: Moments
    major: Moments
    expansion: Expansion
    next_order: float
    doubts: list[str]


class _Excess(NamedTuple):
    """What infection adds to the moments that there would be without it."""

    mean: Floats
    variance: Floats
    covariance: Floats


def shift_mean_field(system: FlowSystem, limit: LimitLaw, solve: Solver, tolerance: float, budget: Budget) -> Shifted:
    span = system.horizon + max(float(limit.shifts.max()), 0.0)
    grid = np.linspace(0, span, int(np.clip(span * limit.growth_rate / _SPACING, *_POINTS)))
    longer = replace(system, times=np.union1d(grid, system.times))
    on_grid, now = (np.searchsorted(longer.times, times) for times in (grid, system.times))
    seeds = system.initial_counts[:, list(system.infected)].sum()
    # A major outbreak's own variance, of order N, is what remains of a variance in timing of order N² / seeds.
    full = expand(longer, solve(longer, 1e-6), tolerance, budget, max(0.01 * seeds / system.population, 1e-12))
    free = expand(without_infection(longer), solve(without_infection(longer), 1e-6), 10 * tolerance, budget)
    curve = full.mean_field - free.mean_field
    _, bias, variance, covariance = (ours - base for ours, base in zip(full.at_outputs, free.at_outputs, strict=True))
    around = _around(limit, grid, curve[on_grid], _Excess(bias[on_grid], variance[on_grid], covariance[on_grid]))

    mixing, share = _mixing(system.times, limit, grid), _fade(system, limit, curve, bias)[now]
    late = _overall(_mixed(mixing, curve[on_grid], around), limit.extinction)
    early = _Excess((curve + bias)[now], variance[now], covariance[now])
    excess = _Excess(*(_between(one, other, share) for one, other in zip(early, late, strict=True)))
    errors = [
        _between(error[now], _times(mixing, error[on_grid]), share) for error in (full.bias_error, full.variance_error)
    ]
    base = free.moments()

    def moments(added: _Excess) -> Moments:
        mean, variance = (
            np.maximum(part, 0.0) for part in (base.mean[now] + added.mean, base.variance[now] + added.variance)
        )
        return Moments(mean, variance, errors[0], errors[1], base.covariance[now] + added.covariance)

    own = _own_course(full, free, on_grid, around)
    doubts = validity.doubts(system, grid, own) + _misfit(longer, limit, solve, curve, free.mean_field)
    major = _given_major(excess, limit.extinction)
    return Shifted(moments(excess), moments(major), full, validity.next_order(system, own), doubts)


def _spread(limit: LimitLaw) -> float:
    """Var W, for W of mean 1."""
    sizes = np.exp(limit.growth_rate * limit.shifts)
    return float(limit.weights @ sizes**2 / (limit.weights @ sizes) ** 2 / (1 - limit.extinction) - 1)


def _squares(values: Floats) -> tuple[Floats, Floats]:
    """Shaped as a variance and as a covariance."""
    return values**2, values[:, 0, :, None] * values[:, 0, None, :]


def _around(limit: LimitLaw, grid: Floats, curve: Floats, expansion: _Excess) -> _Excess:
    """The expansion's bias and variance without what comes of timing."""
    slope = np.gradient(curve, grid[1] * limit.growth_rate, axis=0, edge_order=2)
    bend = np.gradient(slope, grid[1] * limit.growth_rate, axis=0, edge_order=2)
    timing = ((bend - slope) / 2, *_squares(slope))
    return _Excess(*(whole - _spread(limit) * part for whole, part in zip(expansion, timing, strict=True)))


def _mixing(times: Floats, limit: LimitLaw, grid: Floats) -> sparse.csr_array:
    """(times, grid): the mean over τ of a curve at t + τ. Cubic weights add no spread of their own."""
    place = np.clip((times[:, None] + limit.shifts) / grid[1], 0, len(grid) - 1)
    first = np.clip(place.astype(int) - 1, 0, len(grid) - 4)
    rows, total = (
        np.broadcast_to(np.arange(len(times))[:, None], place.shape),
        sparse.csr_array((len(times), len(grid))),
    )
    for node in range(4):
        lagrange = np.prod([(place - first - other) / (node - other) for other in range(4) if other != node], axis=0)
        weights = lagrange * limit.weights / limit.weights.sum()
        total = total + sparse.csr_array((weights.ravel(), (rows.ravel(), (first + node).ravel())), total.shape)
    return total


def _times(mixing: sparse.csr_array, values: Floats) -> Floats:
    return (mixing @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _mixed(mixing: sparse.csr_array, curve: Floats, around: _Excess) -> _Excess:
    """Given a major outbreak."""
    mean = _times(mixing, curve)
    parts = zip(_squares(curve), around[1:], _squares(mean), strict=True)
    variance, covariance = (_times(mixing, square + own) - centre for square, own, centre in parts)
    return _Excess(mean + _times(mixing, around.mean), variance, covariance)


def _overall(major: _Excess, extinction: float) -> _Excess:
    """A run that dies out adds next to nothing."""
    parts = zip(major[1:], _squares(major.mean), strict=True)
    return _Excess(
        (1 - extinction) * major.mean, *((1 - extinction) * (own + extinction * square) for own, square in parts)
    )


def _given_major(overall: _Excess, extinction: float) -> _Excess:
    mean = overall.mean / (1 - extinction)
    parts = zip(overall[1:], _squares(mean), strict=True)
    return _Excess(mean, *(whole / (1 - extinction) - extinction * square for whole, square in parts))


def _fade(system: FlowSystem, limit: LimitLaw, curve: Floats, bias: Floats) -> Floats:
    """The weight of the shift at each time, rising from 0 to 1."""
    infections, correction = (part[:, 0, list(system.infection_columns)].sum(axis=1) for part in (curve, bias))
    felt = np.maximum.accumulate(np.abs(correction) / np.maximum(infections, 1.0)) / np.clip(_spread(limit), 1e-12, 1.0)
    return np.interp(np.log(np.maximum(felt, 1e-300)), np.log(_FADE), [0.0, 1.0])


def _between(early: Floats, late: Floats, share: Floats) -> Floats:
    return (1 - share[:, None, None]) * early + share[:, None, None] * late


def _own_course(full: Expansion, free: Expansion, on_grid: Ints, around: _Excess) -> Course:
    """One major outbreak's mean and noise, apart from its timing."""
    base = Course(*(part[on_grid] for part in free.at_outputs))
    return Course(full.mean_field[on_grid], *(one + other for one, other in zip(base[1:], around, strict=True)))


def _misfit(system: FlowSystem, limit: LimitLaw, solve: Solver, curve: Floats, free: Floats) -> list[str]:
    """Fewer first cases must give the same epidemic later. They do not if the rest changes meanwhile."""
    late = float(limit.shifts[np.searchsorted(np.cumsum(limit.weights), 0.1)])
    infected, factor = list(system.infected), np.exp(limit.growth_rate * late)
    fewer = [
        replace(cohort, count=cohort.count * factor) if cohort.state in infected else cohort
        for cohort in system.initial
    ]
    solved, shifted, first = (
        part[:, 0, infected].sum(axis=1)
        for part in (with_total(solve(replace(system, initial=tuple(fewer)), 1e-3)), curve, free)
    )
    gap = np.abs(solved - factor * first - np.interp(system.times + late, system.times, shifted)) - first[0]
    if gap.max() <= _SHIFT_MISFIT * solved.max():
        return []
    return [
        f"a late epidemic is not a shifted copy of an early one, but differs by {gap.max() / solved.max():.0%} of its peak"
    ]
