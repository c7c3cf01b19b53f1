"""What one step does to a cell or a segment, from integrals of survival over intervals of age.

A *transit* is one step's passage: for cells, transit 0 is that of the newborn and transit k + 1 takes cell k to
cell k + 1. Someone in a cell passes an age at the fraction u of it before the end of the step with chance 1 − u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ....model.curves import Curve
from ....numerics.arrays import Floats, Ints, floats
from ....numerics.quadrature import gauss_rule
from ....numerics.refinement import TooCostly
from ..schedules import Schedule, Window

_HUGE = 1e30
_MOST_SLICES = 3_000_000
_NODES, _WEIGHTS = (part[:, None] for part in gauss_rule(4))
_GRADED = 2.0 ** np.arange(-36, 0)
_EIGHTHS = np.arange(1, 8)[:, None] / 8


class Table(NamedTuple):
    """Values for the transits from `first` on. For all others they are 0."""

    first: int
    values: Floats


class Transits(NamedTuple):
    """For each person who starts a transit. The dicts hold the schedule's windows."""

    slices: int
    """How many pieces of age were integrated over, which is what the tables cost."""
    survival: Table
    exits: list[Table]
    person_time: dict[Window, Table]
    before: dict[Window, Table]
    """The cumulative hazard of a move in the first half of the step, for a driver of 1."""
    after: dict[Window, Table]
    present: dict[Window, Table]
    """The share inside a window at the end of the step."""


def cell_transits(schedule: Schedule, edges: Floats) -> Transits:
    """Return the transits of cells. The `edges` hold one cell more, since the last cell is its own successor."""
    slices = _Slices(schedule, edges, with_point_masses=True) if schedule.settles else _ConstantRates(schedule, edges)
    _, whole, _ = slices.moments(Window())
    mean = np.append(whole, np.zeros(len(edges) - 1 - len(whole))) / np.diff(edges)
    per_person = np.divide(1.0, mean, out=np.zeros_like(mean), where=mean > 0)
    leaving, entering = np.append(0.0, per_person[:-1]), np.append(1.0, (slices.passing * per_person)[:-1])

    def passage(first: int, total: Floats, late: Floats) -> Table:
        values = np.append(entering[first : first + len(total)] * (total - late), 0.0)[: len(mean) - first]
        values[1:] += leaving[first + 1 : first + len(values)] * late[: len(values) - 1]
        return Table(first, values)

    survival, exits = _conserved(entering * mean, [passage(0, *moments) for moments in slices.exits()])
    transits = Transits(slices.size, survival, exits, {}, {}, {}, {})
    for window in schedule.windows:
        first, total, late = slices.moments(window)
        scale = per_person[first : first + len(total)]
        transits.person_time[window] = passage(first, total, late)
        transits.before[window] = Table(first + 1, (late * scale)[: len(mean) - first - 1])
        transits.after[window] = Table(first, (total - late) * scale)
        transits.present[window] = Table(first, total * scale / np.diff(edges[first : first + len(total) + 1]))
    return transits


def segment_transits(schedule: Schedule, edges: Floats) -> Transits:
    """Return the transits of people of one age, from each of `edges` to the next. They meet no point mass."""
    slices = _Slices(schedule, edges, with_point_masses=False) if schedule.settles else _ConstantRates(schedule, edges)
    survival, exits = _conserved(slices.passing, [Table(0, total) for total, _ in slices.exits()])
    transits = Transits(slices.size, survival, exits, {}, {}, {}, {})
    for window in schedule.windows:
        first, total, late = slices.moments(window)
        passing = np.maximum(slices.passing[first : first + len(total)], 1 / _HUGE)
        transits.person_time[window] = Table(first, total)
        transits.before[window] = Table(first, total - late)
        transits.after[window] = Table(first, np.minimum(late / passing, _HUGE))
        low, high = np.searchsorted(edges[1:], window[1:])
        transits.present[window] = Table(int(low), np.ones(high - low))
    return transits


def _conserved(survival: Floats, exits: list[Table]) -> tuple[Table, list[Table]]:
    total = survival + sum(table.values for table in exits)
    scale = np.divide(1.0, total, out=np.zeros_like(total), where=total > 0)
    return Table(0, survival * scale), [_trimmed(table.values * scale) for table in exits]


def _trimmed(values: Floats) -> Table:
    held = np.flatnonzero(values)
    return Table(int(held[0]), values[held[0] : held[-1] + 1]) if len(held) else Table(0, values[:0])


class _ConstantRates:
    """What `_Slices` gives, in closed form, when nothing changes with age."""

    def __init__(self, schedule: Schedule, edges: Floats) -> None:
        self._rates, length = [hazard.constant or 0.0 for hazard in schedule.hazards], edges[1:] - edges[:-1]
        spent = np.maximum(sum(self._rates) * length, 1e-100)
        self.passing, self.size = np.exp(-spent), len(length)
        self._total, self._late = length * special.exprel(-spent), length * special.gammainc(2, spent) / spent**2

    def moments(self, window: Window) -> tuple[int, Floats, Floats]:
        level = window.curve.constant or 0.0
        return 0, level * self._total, level * self._late

    def exits(self) -> list[tuple[Floats, Floats]]:
        return [(rate * self._total, rate * self._late) for rate in self._rates]


class _Slices:
    """Intervals of age, cut into slices on which everything is smooth, each with a Gauss rule.

    Survival is counted from the start of each interval, so that it never underflows. u runs from 0 to 1 over each.
    """

    def __init__(self, schedule: Schedule, edges: Floats, *, with_point_masses: bool) -> None:
        self._schedule, self._edges, self._count = schedule, edges, len(edges) - 1
        top = max(min(edges[-1], schedule.end), edges[0])
        graded = edges[edges > 0][0] * _GRADED if edges[0] == 0 < top else edges[:0]
        cuts = np.concatenate([edges, schedule.breaks(top), graded])
        self._cuts = np.unique(np.clip(cuts, edges[0], top))
        for refined in range(13):
            self._measure(with_point_masses)
            steep = (self._spent > 1) & (self._start > 1e-9)
            if refined == 12 or not steep.any():
                break
            self._cuts = np.union1d(self._cuts, self._cuts[:-1][steep] + self._width[steep] * _EIGHTHS)
            if len(self._cuts) > _MOST_SLICES:
                raise TooCostly
        self._ages = self._cuts[:-1] + self._width * _NODES
        with np.errstate(invalid="ignore"):
            since = np.fmax(schedule.cumulative_hazard(self._ages) - self._cumulative.sum(axis=0)[:-1], 0.0)
        # Even under a hazard too steep to resolve, some must be seen in the interval, to be seen to leave it.
        self._survival = self._start * np.exp(-np.minimum(since, 300.0))
        self._length = np.diff(edges)[self._interval]
        self._u = (self._ages - edges[self._interval]) / self._length
        self.passing = np.exp(-self._summed(self._lost)) * (edges[:-1] < schedule.end)
        """The chance of living through each interval."""
        self.size = len(self._width)

    def moments(self, window: Window) -> tuple[int, Floats, Floats]:
        """Return the first interval in the window, and from it on ∫ curve × survival, then the same with u."""
        low, high = np.searchsorted(self._cuts[:-1], window[1:])
        if low == high:
            return 0, np.zeros(0), np.zeros(0)
        part, intervals = slice(low, high), self._interval[low:high]
        masses = self._masses(window.curve, part) * self._survival[:, part]
        first = int(intervals[0])
        total, late = (np.bincount(intervals - first, each.sum(axis=0)) for each in (masses, masses * self._u[:, part]))
        return first, floats(total), floats(late)

    def exits(self) -> list[tuple[Floats, Floats]]:
        """Return the chance of taking each exit in each interval, and the same weighted by u."""
        whole = slice(0, len(self._width))
        rates = [
            self._masses(hazard, whole, cumulative) * np.maximum(self._survival, 1e-200)
            for hazard, cumulative in zip(self._schedule.hazards, self._cumulative, strict=True)
        ]
        total = sum((rate.sum(axis=0) for rate in rates), np.zeros(len(self._width)))
        scale = np.divide(self._start * -np.expm1(-self._spent), total, out=np.zeros_like(total), where=total > 0)
        found = [(self._summed(r.sum(axis=0) * scale), self._summed((r * self._u).sum(axis=0) * scale)) for r in rates]
        leaving = self._start * np.exp(-self._spent) * self._chance
        u = (self._cuts[1:] - self._edges[self._interval]) / self._length
        for way in range(len(rates), self._schedule.n_exits):
            taken = leaving * (self._way == way)
            found.append((self._summed(taken), self._summed(taken * u)))
        return found

    def _measure(self, with_point_masses: bool) -> None:
        cuts, schedule = self._cuts, self._schedule
        self._width = np.diff(cuts)
        self._interval: Ints = np.searchsorted(self._edges, cuts[:-1], side="right") - 1
        self._cumulative = np.array([hazard.integral(cuts) for hazard in schedule.hazards]).reshape(-1, len(cuts))
        with np.errstate(invalid="ignore"):
            self._spent = np.maximum(np.fmin(np.diff(self._cumulative.sum(axis=0)), 800.0), 0.0)
        self._chance, self._way = np.zeros(len(cuts) - 1), np.zeros(len(cuts) - 1, np.int64)
        self._lost = self._spent
        if with_point_masses and schedule.point_masses:
            ages, chances, ways = np.array(schedule.point_masses).T
            met = (ages > cuts[0]) & (ages <= cuts[-1])
            place = np.searchsorted(cuts, ages[met]) - 1
            self._chance[place], self._way[place] = chances[met], ways[met]
            with np.errstate(divide="ignore"):
                self._lost = np.minimum(self._spent - np.log1p(-self._chance), 800.0)
        before = np.append(0.0, np.cumsum(self._lost))[:-1]
        self._start = np.exp(before[np.searchsorted(self._interval, self._interval)] - before)

    def _masses(self, curve: Curve, part: slice, cumulative: Floats | None = None) -> Floats:
        """Return the curve's exact integral over each slice, shared among the nodes."""
        masses = _WEIGHTS * self._width[part]
        if curve.constant is not None:
            return curve.constant * masses
        masses = masses * np.clip(curve(self._ages[:, part]), 1e-200, _HUGE)
        with np.errstate(invalid="ignore"):
            cuts = self._cuts[part.start : part.stop + 1]
            exact = np.diff(curve.integral(cuts) if cumulative is None else cumulative)
        rule = masses.sum(axis=0)
        # Where the rule is good it is kept, since a difference of integrals has the more rounding error.
        trusted = ~np.isfinite(exact) | (np.abs(exact - rule) <= 1e-9 * rule + 1e-14) | (rule == 0)
        return masses * np.where(trusted, 1.0, np.maximum(exact, 0.0) / np.where(trusted, 1.0, rule))

    def _summed(self, values: Floats) -> Floats:
        return floats(np.bincount(self._interval, values, self._count))
