"""The kernels of the Volterra equations, and the past entries that would have left the initial ages."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....model.curves import Curve
from ....numerics.arrays import Floats
from ....numerics.refinement import TooCostly
from ..cohorts import AgeDensity
from ..schedules import Schedule
from .polynomials import NODES, POINTS, RUNNING_SUM, TAIL, TO_POWERS, WEIGHTS

_HUGE = 1e200
_MOST_CUTS = 20_000
_LEVELS = np.array([1e-12, 1e-6, 1e-2, 0.5, 3.0, 8.0, 16.0, 32.0])
_MOST_CELLS = 60_000
_GRADED = 2.0 ** np.arange(-6, 0)
# Beside the nodes, both ends are looked at: a steep edge could hide beyond the outermost node.
_PLACES = np.append(NODES, [-1 + 1e-7, 1 - 1e-7])
_TO_ENDS = np.vander(_PLACES[POINTS:], POINTS, increasing=True) @ TO_POWERS


class Kernels(NamedTuple):
    """Functions of the time since entry.

    They are survival, survival times each window, what is still to come of each of those products (its integral over
    all later times), and survival times each hazard.
    """

    edges: Floats
    coefficients: Floats
    """(cells, functions, POINTS), of the powers of a variable that runs from −1 to 1 over the cell."""
    envelope: Floats
    """(cells, functions): the largest value from each cell on."""


def survival(schedule: Schedule, entry: float, age: Floats) -> Floats:
    """Return the survival from just after the point masses at the age `entry` to just before those at `age`."""
    with np.errstate(invalid="ignore"):
        alive = np.exp(np.fmin(schedule.cumulative_hazard(entry) - schedule.cumulative_hazard(age), 0.0))
    later = [(at, chance) for at, chance, _ in schedule.point_masses if at > entry]
    if later:
        ages, chances = np.array(later).T
        alive = alive * np.append(1.0, np.cumprod(1 - chances))[np.searchsorted(ages, age)]
    return alive


def kernels_of(
    schedule: Schedule, entry: float, length: float, time_scale: float, precision: float, depth: float
) -> Kernels:
    """Fit the kernels for times since entry up to `length`.

    Within the `time_scale` of entry only their integrals need be right, and below exp(−depth) nothing.
    """

    def functions(since: Floats) -> Floats:
        age = entry + since
        curves = [window(age) for window in schedule.windows] + [hazard(age) for hazard in schedule.hazards]
        return np.minimum([np.ones_like(age), *curves], _HUGE) * survival(schedule, entry, age)

    def floor(so_far: Fit) -> Floats:
        later = _largest_from(so_far.values)
        usual = later[min(int(np.searchsorted(so_far.edges, time_scale)), len(later) - 1)]
        early = 0.01 * time_scale / np.diff(so_far.edges) * (so_far.edges[1:] <= time_scale)
        lowest = np.maximum(0.01 * np.minimum(later, usual), math.exp(-depth) * usual)
        lowest[:, 1:] = np.maximum(lowest[:, 1:], early[:, None] * usual[1:])
        return lowest

    found = fit(functions, _first_cuts(schedule, entry, length, time_scale), precision, floor)
    first, hazards = np.split(found.values, [1 + len(schedule.windows)], axis=1)
    values = np.concatenate([first, _still_to_come(found.edges, first[:, 1:]), hazards], axis=1)
    return Kernels(found.edges, values @ TO_POWERS.T, _largest_from(values))


def _still_to_come(edges: Floats, values: Floats) -> Floats:
    """Return the integrals from each node to the last edge."""
    scaled = values * np.diff(edges)[:, None, None] / 2
    whole = scaled @ WEIGHTS
    later = np.cumsum(whole[::-1], axis=0)[::-1]
    return later[:, :, None] - scaled @ RUNNING_SUM.T


def past_entries(densities: Sequence[tuple[AgeDensity, float]], precision: float) -> Fit:
    """Fit the rate of entry, by time before 0, that leaves each initial density up to its oldest age."""

    def functions(age: Floats) -> Floats:
        rates = np.zeros((len(densities), *age.shape))
        for rate, (density, oldest) in zip(rates, densities, strict=True):
            inside = (age >= density.low) & (age < oldest)
            alive = survival(density.member.schedule, 0.0, age[inside])
            rate[inside] = density.count * density.ages.density(age[inside]) / np.maximum(alive, 1e-290)
        return rates

    def floor(so_far: Fit) -> Floats:
        """Return sizes by which a cell's error counts as the people it stands for. Survival is at most 1."""
        return 0.01 * np.array([density.count for density, _ in densities]) / np.diff(so_far.edges)[:, None]

    cuts = [np.zeros(1)]
    for density, oldest in densities:
        landmarks = [density.ages.breaks(oldest), density.ages.age_at(_LEVELS), density.member.schedule.breaks(oldest)]
        cuts.append(np.minimum(np.concatenate([*landmarks, [density.low, oldest]]), oldest))
    return fit(functions, np.unique(np.concatenate(cuts)), precision, floor)


def _largest_from(values: Floats) -> Floats:
    return np.maximum.accumulate(np.abs(values).max(axis=2)[::-1])[::-1]


def _first_cuts(schedule: Schedule, entry: float, length: float, time_scale: float) -> Floats:
    """Return the breaks, doubling lengths, and cuts around any narrow hump that the nodes could miss."""
    doublings = max(math.log2(length / time_scale), 0) if schedule.settles or schedule.hazards else 0
    doubling = time_scale * 2.0 ** np.arange(doublings)
    cuts = np.unique(np.clip([0.0, length, *doubling, *(schedule.breaks(entry + length) - entry)], 0.0, length))
    for curve in {*schedule.hazards, *(window.curve for window in schedule.windows)}:
        if curve.constant is None:
            cuts = around_humps(curve, entry, cuts)
    return cuts


def around_humps(curve: Curve, entry: float, cuts: Floats) -> Floats:
    """Return the cuts, with more until Gauss's rule finds nearly all of the curve's known integral."""
    for _ in range(12):
        left, width = cuts[:-1, None], np.diff(cuts)[:, None]
        found = (np.minimum(curve(entry + left + width * (1 + NODES) / 2), _HUGE) * width / 2) @ WEIGHTS
        integral = curve.integral(entry + cuts)
        negligible = 1e-15 * min(1.0, integral[-1])  # Far out in a narrow hump's tail, no digit is right.
        with np.errstate(invalid="ignore"):
            missed = np.abs(np.diff(integral) - found) > 1e-6 * found + 1e-11 * integral[1:] + negligible
        missed[0] &= not (entry == 0 and found[0] > 0.5 * integral[1])
        if not missed.any() or len(cuts) > _MOST_CUTS:
            break
        cuts = np.union1d(cuts, (left + width * np.arange(1, 4) / 4)[missed])
    return cuts


class Fit(NamedTuple):
    edges: Floats
    values: Floats
    """(cells, functions, POINTS), at each cell's nodes."""


def fit(functions: Callable[[Floats], Floats], cuts: Floats, precision: float, floor: Callable[[Fit], Floats]) -> Fit:
    """Fit piecewise polynomials on common cells, which are halved until all the functions fit.

    `functions` maps x to (functions, *x.shape). They may jump at the `cuts`, and be singular at the first. The error
    allowed is `precision` times the larger of a function's size on the cell and the `floor` of the fit so far.
    """
    edges, values, errors = cuts, *_sampled(functions, cuts[:-1], cuts[1:])
    before = np.full(errors.shape, np.inf)
    while True:
        size, width = np.abs(values).max(axis=2), np.diff(edges)
        noise = (errors > 0.7 * before) & (errors < 1e-7 * size)
        rough = ((errors > precision * np.maximum(size, floor(Fit(edges, values))) + 1e-290) & ~noise).any(axis=1)
        rough &= width > np.maximum(1e-12 * edges[1:], 1e-120 * edges[-1])
        if not rough.any():
            return Fit(edges, values)
        if len(width) > _MOST_CELLS:
            raise TooCostly
        graded = edges[0] + width[0] * _GRADED if rough[0] and edges[0] == 0 else edges[:0]
        finer = np.unique(np.concatenate([edges, (edges[:-1] + width / 2)[rough], graded]))
        parent = np.searchsorted(edges, finer[:-1], side="right") - 1
        fresh = rough[parent]
        edges, values, errors, before = finer, values[parent], errors[parent], before[parent]
        before[fresh] = errors[fresh]
        values[fresh], errors[fresh] = _sampled(functions, edges[:-1][fresh], edges[1:][fresh])


def _sampled(functions: Callable[[Floats], Floats], left: Floats, right: Floats) -> tuple[Floats, Floats]:
    samples = functions(left[:, None] + (right - left)[:, None] * (1 + _PLACES) / 2).transpose(1, 0, 2)
    values = samples[:, :, :POINTS]
    at_ends = np.abs(values @ _TO_ENDS.T - samples[:, :, POINTS:]).max(axis=2)
    # An end that is on the far side of a jump by rounding, or at a pole, says nothing.
    at_ends[(right - left < 1e-7 * right) | (left == 0)] = 0.0
    return values.copy(), np.maximum(np.abs(values @ TAIL.T).sum(axis=2) / 10, at_ends / 2)
