"""The kernels of the Volterra equations, and the past entries that would have left the initial ages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....model.curves import Curve
from ....numerics.arrays import Floats
from ..cohorts import Spread
from ..shapes import Shape
from .fitting import Fit, fit
from .rule import NODES, RUNNING_SUM, TO_POWERS, WEIGHTS

_HUGE = 1e200
_MOST_CUTS = 20_000
_LEVELS = np.array([1e-12, 1e-6, 1e-2, 0.5, 3.0, 8.0, 16.0, 32.0])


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


def survival(shape: Shape, entry: float, age: Floats) -> Floats:
    """From just after the atoms at the age `entry` to just before those at `age`."""
    with np.errstate(invalid="ignore"):
        alive = np.exp(np.fmin(shape.cumulative_hazard(entry) - shape.cumulative_hazard(age), 0.0))
    later = [(at, chance) for at, chance, _ in shape.point_masses if at > entry]
    if later:
        ages, chances = np.array(later).T
        alive = alive * np.append(1.0, np.cumprod(1 - chances))[np.searchsorted(ages, age)]
    return alive


def kernels_of(shape: Shape, entry: float, length: float, pace: float, precision: float, depth: float) -> Kernels:
    """Up to `length`. Within `pace` of entry only integrals need be right, and below exp(−depth) nothing."""

    def functions(since: Floats) -> Floats:
        age = entry + since
        curves = [window(age) for window in shape.windows] + [hazard(age) for hazard in shape.hazards]
        return np.minimum([np.ones_like(age), *curves], _HUGE) * survival(shape, entry, age)

    def floor(so_far: Fit) -> Floats:
        later = _largest_from(so_far.values)
        usual = later[min(int(np.searchsorted(so_far.edges, pace)), len(later) - 1)]
        early = 0.01 * pace / np.diff(so_far.edges) * (so_far.edges[1:] <= pace)
        lowest = np.maximum(0.01 * np.minimum(later, usual), math.exp(-depth) * usual)
        lowest[:, 1:] = np.maximum(lowest[:, 1:], early[:, None] * usual[1:])
        return lowest

    found = fit(functions, _first_cuts(shape, entry, length, pace), precision, floor)
    first, hazards = np.split(found.values, [1 + len(shape.windows)], axis=1)
    values = np.concatenate([first, _still_to_come(found.edges, first[:, 1:]), hazards], axis=1)
    return Kernels(found.edges, values @ TO_POWERS.T, _largest_from(values))


def _still_to_come(edges: Floats, values: Floats) -> Floats:
    """Return the integrals from each node to the last edge."""
    scaled = values * np.diff(edges)[:, None, None] / 2
    whole = scaled @ WEIGHTS
    later = np.cumsum(whole[::-1], axis=0)[::-1]
    return later[:, :, None] - scaled @ RUNNING_SUM.T


def past_entries(spreads: Sequence[tuple[Spread, float]], precision: float) -> Fit:
    """For each spread and its oldest age: the rate of entry, by the time before 0, that leaves just these people."""

    def functions(age: Floats) -> Floats:
        rates = np.zeros((len(spreads), *age.shape))
        for rate, (spread, oldest) in zip(rates, spreads, strict=True):
            inside = (age >= spread.low) & (age < oldest)
            alive = survival(spread.family.stays[0].shape, 0.0, age[inside])
            rate[inside] = spread.count * spread.ages.density(age[inside]) / np.maximum(alive, 1e-290)
        return rates

    def floor(so_far: Fit) -> Floats:
        """A cell's error counts by the people it stands for. Survival is at most 1."""
        return 0.01 * np.array([spread.count for spread, _ in spreads]) / np.diff(so_far.edges)[:, None]

    cuts = [np.zeros(1)]
    for spread, oldest in spreads:
        landmarks = [
            spread.ages.breaks(oldest),
            spread.ages.age_at(_LEVELS),
            spread.family.stays[0].shape.breaks(oldest),
        ]
        cuts.append(np.minimum(np.concatenate([*landmarks, [spread.low, oldest]]), oldest))
    return fit(functions, np.unique(np.concatenate(cuts)), precision, floor)


def _largest_from(values: Floats) -> Floats:
    return np.maximum.accumulate(np.abs(values).max(axis=2)[::-1])[::-1]


def _first_cuts(shape: Shape, entry: float, length: float, pace: float) -> Floats:
    """The breaks, doubling lengths, and cuts around any narrow hump, which could lie between all the nodes."""
    doubling = pace * 2.0 ** np.arange(max(math.log2(length / pace), 0) if shape.settles or shape.hazards else 0)
    cuts = np.unique(np.clip([0.0, length, *doubling, *(shape.breaks(entry + length) - entry)], 0.0, length))
    for curve in {*shape.hazards, *(window.curve for window in shape.windows)}:
        if curve.constant is None:
            cuts = around_humps(curve, entry, cuts)
    return cuts


def around_humps(curve: Curve, entry: float, cuts: Floats) -> Floats:
    """Cells are cut until Gauss's rule finds nearly all of the curve's known integral."""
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
