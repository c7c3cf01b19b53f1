"""A two-sex population on one grid, and how it takes a step.

A step is split as in `march`. Marriage is by the implicit midpoint rule, which is its own mirror image, so the
error is again c₂h² + c₄h⁴ + ...
"""

from __future__ import annotations

import math

import numpy as np

from ...model.curves import Curve, TableCurve
from ...model.pairs import (
    BIRTHS,
    DEATHS,
    FORMED,
    PAIRS,
    RECRUITS,
    RETIREMENTS,
    SINGLES,
    SPLITS,
    TALLIES,
    AgeWeight,
    PairSystem,
)
from ...numerics.arrays import Floats
from ...numerics.piecewise import through_points
from . import grid
from .couples import age_couples
from .equilibrium import meeting_rate

_BEFORE, _AFTER = 0, 1
_ITERATIONS = 60


class People:
    """A population on one grid."""

    def __init__(self, system: PairSystem, step: float, shape: tuple[int, int, int]) -> None:
        self._system, self._step, (durations, men, women) = system, step, shape
        self._lives = [grid.step_survival(law, step, n) for law, n in zip(system.dies, (men, women), strict=True)]
        self._forms = system.forms * _on_grid(system.forms_by, step, men, women)[:2]
        self._fertility = grid.half_steps(system.births, step, durations)
        self._fertile = _on_grid(system.births_by, step, men, women)[:2]
        splitting = np.ones((1, women)) if system.splits_by.flat else _on_grid(system.splits_by, step, men, women)[2]
        self._together = np.exp(-grid.step_hazard(system.splits, step, durations)[:, None, None] * splitting)
        self.tallies = np.zeros(TALLIES)
        self.singles, self.couples = self._start(shape)
        self._count()

    def advance(self) -> None:
        self._come_and_go(_AFTER)
        self._marry(_AFTER)
        self._grow_older()
        self._marry(_BEFORE)
        self._count()
        self._come_and_go(_BEFORE)

    @property
    def heads(self) -> float:
        return float(self.tallies[SINGLES] + self.tallies[SINGLES + 1] + 2 * self.tallies[PAIRS])

    @property
    def state(self) -> Floats:
        """The single men, the single women and the couples, in one row."""
        return np.concatenate([*self.singles, self.couples.ravel()])

    @state.setter
    def state(self, values: Floats) -> None:
        men, women, couples = np.split(values.copy(), np.cumsum([len(singles) for singles in self.singles]))
        self.singles, self.couples = [men, women], couples.reshape(self.couples.shape)
        self._count()

    def _start(self, shape: tuple[int, int, int]) -> tuple[list[Floats], Floats]:
        """Whoever is past the end of a law leaves at once, and so does a pair."""
        system, step, couples = self._system, self._step, self._system.couples
        ends = [law.end for law in system.dies]
        partners = [grid.shares(couples.ages[sex], step, shape[1 + sex], ends[sex]) for sex in (0, 1)]
        lasting = grid.shares(couples.durations, step, shape[0], system.splits.end)
        past = [grid.past(couples.ages[sex], ends[sex]) for sex in (0, 1)]
        parted = grid.past(couples.durations, system.splits.end)
        self.tallies[SPLITS] = couples.count * parted * (1 - past[0])
        singles = []
        for sex, own in enumerate(system.singles[:2]):
            freed = couples.count * (1 - (1 - parted) * (1 - past[1 - sex])) * partners[sex]
            singles.append(own.count * grid.shares(own.ages, step, shape[1 + sex], ends[sex]) + freed)
            self.tallies[DEATHS] += own.count * grid.past(own.ages, ends[sex]) + couples.count * past[sex]
        return singles, couples.count * lasting[:, None, None] * np.outer(*partners)

    def _count(self) -> None:
        """The heads, and the birth rates either side of the grid point."""
        weights = np.vstack([self._fertility, np.ones(len(self.couples))])
        before, after, pairs = np.tensordot(weights, self.couples, axes=1)
        self._births = np.array([np.vdot(before, self._fertile[_BEFORE]), np.vdot(after, self._fertile[_AFTER])])
        self.tallies[[SINGLES, SINGLES + 1, PAIRS]] = self.singles[0].sum(), self.singles[1].sum(), pairs.sum()

    def _come_and_go(self, half: int) -> None:
        system, time = self._system, self._step / 2
        born = self._births[half] * time * np.array([system.boys, 1 - system.boys])
        recruited = time * np.array(system.recruits)
        for sex, singles in enumerate(self.singles):
            rate, arrivals = system.retires[sex] * time, born[sex] + recruited[sex]
            going = -math.expm1(-rate)
            staying = arrivals * going / rate if rate else arrivals
            self.tallies[RETIREMENTS] += going * singles.sum() + (arrivals - staying)
            singles *= 1 - going
            singles[0] += staying
            self.tallies[SINGLES + sex] = singles.sum()
        self.tallies[BIRTHS] += born.sum()
        self.tallies[RECRUITS] += recruited.sum()

    def _marry(self, half: int) -> None:
        forms, (men, women) = self._forms[half], self.singles
        heads = men.sum() + women.sum() + 2 * self.tallies[PAIRS]
        if not min(men.sum(), women.sum()) > 1e-150:
            return
        his, hers = men, women  # at the middle of the half step
        for _ in range(_ITERATIONS):
            earlier, meeting = his, self._step / 4 * meeting_rate(self._system.marriage, his.sum(), hers.sum(), heads)
            his = men / (1 + meeting * (forms @ hers))
            hers = women / (1 + meeting * (his @ forms))
            if not np.abs(his - earlier).sum() > 1e-11 * his.sum():
                break
        formed = 2 * meeting * his[:, None] * forms * hers
        formed *= _at_most(men, formed.sum(axis=1))[:, None]
        formed *= _at_most(women, formed.sum(axis=0))
        self.singles = [np.maximum(men - formed.sum(axis=1), 0.0), np.maximum(women - formed.sum(axis=0), 0.0)]
        self.couples[0] += formed
        self.tallies[[PAIRS, FORMED]] += formed.sum()

    def _grow_older(self) -> None:
        his, hers = self._lives
        before, unsplit = sums = np.zeros((2, len(his), len(hers)))
        age_couples(self.couples, self._together, his, hers, sums, np.empty(len(hers)))
        split = before - unsplit
        self.tallies[SPLITS] += (his @ split.sum(axis=1) + split.sum(axis=0) @ hers) / 2
        self.tallies[PAIRS] = his @ unsplit @ hers
        views = ((before.sum(axis=1), unsplit @ hers), (before.sum(axis=0), his @ unsplit))
        for sex, (lives, (paired, still_paired)) in enumerate(zip(self._lives, views, strict=True)):
            self.tallies[DEATHS] += (1 - lives) @ (self.singles[sex] + paired)
            left = lives * np.maximum(self.singles[sex] + paired - still_paired, 0.0)
            self.singles[sex] = np.append(0.0, left[:-1])
            self.singles[sex][-1] += left[-1]


def _at_most(available: Floats, taken: Floats) -> Floats:
    """The factors that keep a step that is too long from taking more singles than there are."""
    return np.divide(available, taken, out=np.ones(len(taken)), where=taken > available)


def _on_grid(weight: AgeWeight, step: float, men: int, women: int) -> Floats:
    """(3, men, women): a weight just before a grid point, just after it, and over the step that follows."""
    bands = np.eye(len(weight.bands))
    factors = []
    for curve, points in zip(weight.ages, (men, women), strict=True):
        members = [TableCurve(through_points(weight.bands, band, "step")) for band in bands]
        parts = np.stack([_three_means(member, step, points) for member in members], axis=2)
        factors.append(parts * _three_means(curve, step, points)[:, :, None])
    matrix = np.ones((1, 1)) if weight.table is None else weight.table.matrix
    bell = AgeWeight(gap=weight.gap)(step * np.arange(men)[:, None], step * np.arange(women))
    return factors[0] @ matrix @ factors[1].transpose(0, 2, 1) * np.where(bell > 1e-30, bell, 0.0)


def _three_means(curve: Curve, step: float, points: int) -> Floats:
    before, after = grid.half_steps(curve, step, points + 1)
    return np.array([before[:-1], after[:-1], (after[:-1] + before[1:]) / 2])
