"""Integrals of survival, and of curves times survival, over each of a row of intervals of age.

Survival is counted from the start of each interval, so that it never underflows. u runs from 0 to 1 over an interval.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ....model.curves import Curve
from ....numerics.arrays import Floats, Ints, floats
from ....numerics.quadrature import gauss_rule
from ....numerics.refinement import TooCostly
from ..shapes import Shape, Window

HUGE = 1e30
_MOST_SLICES = 3_000_000
_NODES, _WEIGHTS = (part[:, None] for part in gauss_rule(4))
_GRADED = 2.0 ** np.arange(-36, 0)
_EIGHTHS = np.arange(1, 8)[:, None] / 8


def integrals(shape: Shape, edges: Floats, *, with_atoms: bool) -> Slices | Steady:
    return Slices(shape, edges, with_atoms=with_atoms) if shape.settles else Steady(shape, edges)


class Steady:
    """What `Slices` gives, in closed form, when nothing changes with age."""

    def __init__(self, shape: Shape, edges: Floats) -> None:
        self._rates, length = [hazard.constant or 0.0 for hazard in shape.hazards], edges[1:] - edges[:-1]
        spent = np.maximum(sum(self._rates) * length, 1e-100)
        self.passing, self.size = np.exp(-spent), len(length)
        self._total, self._late = length * special.exprel(-spent), length * special.gammainc(2, spent) / spent**2

    def moments(self, window: Window) -> tuple[int, Floats, Floats]:
        level = window.curve.constant or 0.0
        return 0, level * self._total, level * self._late

    def exits(self) -> list[tuple[Floats, Floats]]:
        return [(rate * self._total, rate * self._late) for rate in self._rates]


class Slices:
    """Intervals of age, cut into slices on which everything is smooth, each with a Gauss rule."""

    def __init__(self, shape: Shape, edges: Floats, *, with_atoms: bool) -> None:
        self._shape, self._edges, self._count = shape, edges, len(edges) - 1
        top = max(min(edges[-1], shape.end), edges[0])
        graded = edges[edges > 0][0] * _GRADED if edges[0] == 0 < top else edges[:0]
        cuts = np.concatenate([edges, shape.breaks(top), graded])
        self._cuts = np.unique(np.clip(cuts, edges[0], top))
        self._chance, self._way = np.zeros(0), np.zeros(0, np.int64)
        for _ in range(12):
            self._measure(with_atoms)
            steep = (self._spent > 1) & (self._start > 1e-9)
            if not steep.any():
                break
            self._cuts = np.union1d(self._cuts, self._cuts[:-1][steep] + self._width[steep] * _EIGHTHS)
            if len(self._cuts) > _MOST_SLICES:
                raise TooCostly
        else:
            self._measure(with_atoms)
        self._ages = self._cuts[:-1] + self._width * _NODES
        with np.errstate(invalid="ignore"):
            since = np.fmax(shape.cumulative_hazard(self._ages) - self._cumulative.sum(axis=0)[:-1], 0.0)
        # Even under a hazard too steep to resolve, some must be seen in the interval, to be seen to leave it.
        self._survival = self._start * np.exp(-np.minimum(since, 300.0))
        self._length = np.diff(edges)[self._interval]
        self._u = (self._ages - edges[self._interval]) / self._length
        self.passing = np.exp(-self._summed(self._lost)) * (edges[:-1] < shape.end)
        """The chance of living through each interval."""
        self.size = len(self._width)

    def moments(self, window: Window) -> tuple[int, Floats, Floats]:
        """The first interval that meets the window, and from it on ∫ curve × survival, then the same with u."""
        low, high = np.searchsorted(self._cuts[:-1], window[1:])
        if low == high:
            return 0, np.zeros(0), np.zeros(0)
        part, intervals = slice(low, high), self._interval[low:high]
        masses = self._masses(window.curve, part) * self._survival[:, part]
        first = int(intervals[0])
        total, late = (np.bincount(intervals - first, each.sum(axis=0)) for each in (masses, masses * self._u[:, part]))
        return first, floats(total), floats(late)

    def exits(self) -> list[tuple[Floats, Floats]]:
        """For each exit, the chance of taking it in each interval, and the same weighted by u."""
        whole = slice(0, len(self._width))
        rates = [
            self._masses(hazard, whole, cumulative) * np.maximum(self._survival, 1e-200)
            for hazard, cumulative in zip(self._shape.hazards, self._cumulative, strict=True)
        ]
        total = sum((rate.sum(axis=0) for rate in rates), np.zeros(len(self._width)))
        scale = np.divide(self._start * -np.expm1(-self._spent), total, out=np.zeros_like(total), where=total > 0)
        found = [(self._summed(r.sum(axis=0) * scale), self._summed((r * self._u).sum(axis=0) * scale)) for r in rates]
        leaving = self._start * np.exp(-self._spent) * self._chance
        u = (self._cuts[1:] - self._edges[self._interval]) / self._length
        for way in range(len(rates), self._shape.n_exits):
            taken = leaving * (self._way == way)
            found.append((self._summed(taken), self._summed(taken * u)))
        return found

    def _measure(self, with_atoms: bool) -> None:
        cuts, shape = self._cuts, self._shape
        self._width = np.diff(cuts)
        self._interval: Ints = np.searchsorted(self._edges, cuts[:-1], side="right") - 1
        self._cumulative = np.array([hazard.integral(cuts) for hazard in shape.hazards]).reshape(-1, len(cuts))
        with np.errstate(invalid="ignore"):
            self._spent = np.maximum(np.fmin(np.diff(self._cumulative.sum(axis=0)), 800.0), 0.0)
        self._chance, self._way = np.zeros(len(cuts) - 1), np.zeros(len(cuts) - 1, np.int64)
        self._lost = self._spent
        if with_atoms and shape.point_masses:
            ages, chances, ways = np.array(shape.point_masses).T
            met = (ages > cuts[0]) & (ages <= cuts[-1])
            place = np.searchsorted(cuts, ages[met]) - 1
            self._chance[place], self._way[place] = chances[met], ways[met]
            with np.errstate(divide="ignore"):
                self._lost = np.minimum(self._spent - np.log1p(-self._chance), 800.0)
        before = np.append(0.0, np.cumsum(self._lost))[:-1]
        self._start = np.exp(before[np.searchsorted(self._interval, self._interval)] - before)

    def _masses(self, curve: Curve, part: slice, cumulative: Floats | None = None) -> Floats:
        """The curve's exact integral over each slice, shared among the nodes."""
        masses = _WEIGHTS * self._width[part]
        if curve.constant is not None:
            return curve.constant * masses
        masses = masses * np.clip(curve(self._ages[:, part]), 1e-200, HUGE)
        with np.errstate(invalid="ignore"):
            exact = np.diff(
                curve.integral(self._cuts[part.start : part.stop + 1]) if cumulative is None else cumulative
            )
        rule = masses.sum(axis=0)
        # Where the rule is good it is kept, since a difference of integrals has the more rounding error.
        trusted = ~np.isfinite(exact) | (np.abs(exact - rule) <= 1e-9 * rule + 1e-14) | (rule == 0)
        return masses * np.where(trusted, 1.0, np.maximum(exact, 0.0) / np.where(trusted, 1.0, rule))

    def _summed(self, values: Floats) -> Floats:
        return floats(np.bincount(self._interval, values, self._count))
