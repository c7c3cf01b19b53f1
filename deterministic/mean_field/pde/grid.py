"""The grid of times: a first step that puts as many jumps as it can on grid points, and values between them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from ....numerics.arrays import Floats, Ints

ON_GRID = 1e-7
"""In steps."""
_MOST_TRIED = 100
POINTS = 8
_ENOUGH = 4
_PLACES = np.arange(POINTS)
# [n, j, k]: the coefficient of x^k in Lagrange's polynomial j on the n points (0, 1, ..., n − 1) − (n − 1) / 2.
_BASES = np.zeros((POINTS + 1, POINTS, POINTS))
for _n in range(1, POINTS + 1):
    _BASES[_n, :_n, :_n] = np.linalg.inv(np.vander(np.arange(_n) - (_n - 1) / 2, increasing=True)).T


def aligned_step(wanted: float, shortest: float, lengths: Iterable[Floats]) -> float:
    """Return a step from `shortest` to `wanted` that divides many of the lengths, earlier ones by preference."""
    unit = math.inf
    for group in lengths:
        for length in group[group >= shortest][:_MOST_TRIED].tolist():
            if unit == math.inf:
                unit = length
            elif not on_grid(np.array(length), unit):
                parts = Fraction(length / unit).limit_denominator(max(int(unit / shortest), 1)).denominator
                unit /= parts if on_grid(np.array(length), unit / parts) else 1
    return wanted if unit == math.inf else unit / math.ceil(unit / wanted - ON_GRID)


def on_grid(lengths: Floats, step: float) -> bool:
    """Say whether all are whole numbers of steps, so nearly that they still count as such after many halvings."""
    steps = lengths / step
    return bool((np.abs(steps - np.rint(steps)) <= 1e-11 + 1e-15 * steps).all())


def step_of(time: float, step: float) -> int:
    """Return the step whose end is the first grid point to show an event at this time."""
    return max(math.ceil(time / step - ON_GRID) - 1, 0)


def snapped(edges: Floats, ages: Floats, step: float) -> Floats:
    """Return the edges, with those that rounding has moved off one of the ages put back on it."""
    edges = edges.copy()
    place = np.minimum(np.searchsorted(edges, ages - ON_GRID * step), len(edges) - 1)
    near = (np.abs(edges[place] - ages) <= ON_GRID * step) & (place > 0)
    edges[place[near]] = ages[near]
    return edges


class Sampler:
    """Interpolates at given times, by polynomials through grid points on one side of every known break.

    The grid has the points 0 to `last`. `delayed_breaks` includes `breaks`, and is heeded where there is room.
    """

    def __init__(self, times: Floats, step: float, last: int, breaks: Floats, delayed_breaks: Floats) -> None:
        x = times / step
        nearest = np.rint(x)
        self._exact = np.abs(x - nearest) <= ON_GRID
        x = np.where(self._exact, nearest, x)
        low, high = _stretches(times, breaks, step, last)
        if len(delayed_breaks) > len(breaks):
            near_low, near_high = _stretches(times, delayed_breaks, step, last)
            roomy = near_high - near_low >= POINTS - 2
            low, high = np.where(roomy, near_low, low), np.where(roomy, near_high, high)
        self._cramped = (high - low < _ENOUGH) & ~self._exact
        lonely = high - low < 2
        before = np.minimum(x.astype(np.int64), last - 1)
        low, high = np.where(lonely, before, low), np.where(lonely, before + 2, high)
        count = np.minimum(high - low, POINTS)
        first = np.clip(before - (count - 1) // 2, low, high - count)
        self.points: Ints = first[:, None] + np.minimum(_PLACES, count[:, None] - 1)
        """(times, POINTS): the grid points that each time needs."""
        self._own = np.clip(nearest.astype(np.int64) - first, 0, count - 1)
        powers = (x - first - (count - 1) / 2)[:, None] ** _PLACES
        slopes = np.column_stack([np.zeros(len(x)), powers[:, :-1] * _PLACES[1:]]) / step
        self._weights = np.zeros((len(x), 2, POINTS))
        for size in np.unique(count):
            chosen = count == size
            self._weights[chosen] = np.stack([powers[chosen], slopes[chosen]], axis=1) @ _BASES[size].T
        self._weights[self._exact, 0] = 0.0

    def sample(self, kept: Ints, records: Floats) -> tuple[Floats, Floats, Floats]:
        """Return values, derivatives and known error, from the records at the grid points `kept`."""
        found = np.zeros((3, len(self.points), records.shape[1]))
        batch = max(2**14 // max(records.shape[1], 1), 1)
        for start in range(0, len(self.points), batch):
            part = slice(start, start + batch)
            around = records[np.searchsorted(kept, self.points[part])]
            own = around[np.arange(len(around)), self._own[part]]
            around -= own[:, None]
            found[:2, part] = (self._weights[part] @ around).transpose(1, 0, 2)
            found[0, part] += own
            found[2, part][self._cramped[part]] = np.abs(around[self._cramped[part]]).max(axis=1)
        return found[0], found[1], found[2]


def steps_needed(horizon: float, step: float, breaks: Floats) -> int:
    """Return enough steps to reach the horizon, and to give the last output some points after the last break."""
    latest = float(breaks[breaks <= horizon * (1 + 1e-12)][-1])
    return max(math.ceil(horizon / step - ON_GRID), math.ceil(latest / step - ON_GRID) + POINTS - 1)


def _stretches(times: Floats, breaks: Floats, step: float, last: int) -> tuple[Ints, Ints]:
    """Return the range [low, high) of the grid points that lie between the same two breaks as each time."""
    bounds = np.minimum(np.append(np.ceil(breaks / step - ON_GRID), last + 1), last + 1).astype(np.int64)
    place = np.searchsorted(breaks, times * (1 + 1e-12), side="right") - 1
    return bounds[place], bounds[place + 1]
