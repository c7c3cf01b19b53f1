"""The mean field of a two-sex population without infection: Fredrickson's model, and Staroverov's.

Single men m(a), single women f(b) and couples p(c, a, b) of duration c obey

    (∂t + ∂a) m = −(μ(a) + δ) m − ∫ p(0, a, b) db + ∬ (σ(c, a, b) + μ′(b)) p dc db,     m(0) = boys ∭ β p + recruits,
    (∂t + ∂c + ∂a + ∂b) p = −(σ + μ + μ′) p,      p(0, a, b) = θ(a, b) m(a) f(b) marriage(M, F) / (M F),

and f likewise. An axis ends where its rates settle, and has one point if none of them varies.

A step is split as in `march`. Marriage is by the implicit midpoint rule, which is its own mirror image, so the
error is again c₂h² + c₄h⁴ + ...
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...model.curves import Curve, TableCurve
from ...model.laws import Law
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
from ...numerics.compiling import kernel
from ...numerics.piecewise import through_points
from . import grid
from .equilibrium import meeting_rate
from .histograms import Profile

_GAP_SDS = 7.0
"""Standard deviations beyond which a preference for an age gap is nothing."""
_STEP_WORK = 300_000
_BEFORE, _AFTER = 0, 1
_ITERATIONS = 60


class Demography:
    """One model, ready to be solved at any step."""

    def __init__(self, system: PairSystem, negligible: float, ages: float = 0.0, durations: float = 0.0) -> None:
        """Tell people and pairs apart up to these `ages` and `durations`, even if no rate does so."""
        self.system, self._horizon = system, system.horizon
        self._weights = (system.forms_by, system.splits_by, system.births_by)
        self.age_spans = (self._age_span(0, negligible, ages), self._age_span(1, negligible, ages))
        self.duration_span = self._duration_span(negligible, durations)

    @property
    def rate_scale(self) -> float:
        system, (his, hers) = self.system, (np.linspace(0, span, 64) for span in self.age_spans)
        forms, splits, births = (weight(his[:, None], hers) for weight in self._weights)
        return max(
            system.forms * max(forms.mean(axis=0).max(), forms.mean(axis=1).max()),
            grid.rate_scale(system.splits) * splits.max(),
            grid.typical(system.births, self.duration_span) * births.max(),
            *(2 * grid.rate_scale(law) for law in system.dies),
            *(1 / weight.gap[1] for weight in self._weights if weight.gap),
            *system.retires,
        )

    @property
    def breaks(self) -> Floats:
        """The ages and durations at which a rate jumps."""
        return np.concatenate([self._age_breaks(0), self._age_breaks(1), self._duration_breaks])

    @property
    def marks(self) -> Floats:
        starts = (law.breaks(span) for laws, span, _ in self._axes() for law in laws)
        return np.concatenate([self.breaks, *starts])

    @property
    def corners(self) -> Floats:
        """The times at which the first newborns, or those of one age at the start, meet a jump in some rate."""
        starts = ((np.append(grid.fixed_ages(laws)[:8], 0.0), breaks) for laws, _, breaks in self._axes())
        return np.concatenate([np.subtract.outer(breaks, ages).ravel() for ages, breaks in starts])

    def shape(self, step: float) -> tuple[int, int, int]:
        men, women = (grid.size(span, step) for span in self.age_spans)
        return grid.size(self.duration_span, step), men, women

    def step_work(self, step: float) -> float:
        durations, men, women = self.shape(step)
        return (durations + 12.0) * men * women + _STEP_WORK

    def work(self, step: float) -> float:
        return (self._horizon / step + 100) * self.step_work(step)

    def tallies(self, step: float, steps: int) -> Floats:
        """Return the tallies at each point in time, as (steps + 1, tallies)."""
        people, record = People(self.system, step, self.shape(step)), np.empty((steps + 1, TALLIES))
        record[0] = people.tallies
        with np.errstate(over="ignore", invalid="ignore"):
            for row in record[1:]:
                people.advance()
                row[:] = people.tallies
        return record

    def profiles(self, step: float, nodes: Sequence[int], state: int) -> Iterator[list[Profile]]:
        """Yield, at each of the rising nodes, the pairs by duration or the people of each sex that count in a state."""
        people = People(self.system, step, self.shape(step))
        for gap in np.diff(nodes, prepend=0):
            for _ in range(gap):
                people.advance()
            yield list(self._profiles(people, state))

    def _profiles(self, people: People, state: int) -> Iterator[Profile]:
        system, couples = self.system, self.system.couples
        counted = system.sums[:, state] > 0
        if system.clock(state) == "duration":
            yield Profile(counted[PAIRS] * people.couples.sum(axis=(1, 2)), ((couples.count, couples.durations),))
        for sex, own in enumerate(system.singles[:2]):
            if counted[SINGLES + sex]:
                population = people.singles[sex] + counted[PAIRS] * people.couples.sum(axis=(0, 2 - sex))
                yield Profile(population, ((own.count, own.ages), (couples.count, couples.ages[sex])))

    def _axes(self) -> list[tuple[list[Law], float, Floats]]:
        """Return the starting laws, the span and the breaks of each axis."""
        system = self.system
        ages = [[system.singles[sex].ages, system.couples.ages[sex]] for sex in (0, 1)]
        people = [(ages[sex], self.age_spans[sex], self._age_breaks(sex)) for sex in (0, 1)]
        return [*people, ([system.couples.durations], self.duration_span, self._duration_breaks)]

    def _age_breaks(self, sex: int) -> Floats:
        span, weights = self.age_spans[sex], self._weights
        curves = (weight.ages[sex].breaks(span) for weight in weights)
        return np.concatenate([self.system.dies[sex].breaks(span), *curves, *(weight.bands[1:] for weight in weights)])

    @property
    def _duration_breaks(self) -> Floats:
        return np.append(self.system.splits.breaks(self.duration_span), self.system.births.breaks(self.duration_span))

    def _age_span(self, sex: int, negligible: float, shown: float) -> float:
        system = self.system
        first = grid.oldest([system.singles[sex].ages, system.couples.ages[sex]], negligible)
        reach = grid.outlived(system.dies[sex], first, first + self._horizon, negligible)
        weights = (_settles(weight, sex) for weight in self._weights)
        return min(reach, max(shown, grid.settles(system.dies[sex]), *weights))

    def _duration_span(self, negligible: float, shown: float) -> float:
        system = self.system
        first = grid.oldest([system.couples.durations], negligible)
        widowed = (grid.outlived(law, 0.0, self._horizon, negligible) for law in system.dies)
        reach = first + min(widowed)
        if system.splits_by.flat:
            reach = grid.outlived(system.splits, first, reach, negligible)
        return min(reach, max(shown, grid.settles(system.splits), system.births.settles))


def _settles(weight: AgeWeight, sex: int) -> float:
    """Return the age of one partner from which a weight no longer depends on it."""
    own, other = weight.ages[sex], weight.ages[1 - sex]
    plain = max(own.settles, float(weight.bands[-1]))
    if weight.gap is None or math.isfinite(grid.ends(own)):
        return plain
    return max(plain, grid.ends(other) + abs(weight.gap[0]) + _GAP_SDS * weight.gap[1])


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
        self._births_and_retirements(_AFTER)
        self._marry(_AFTER)
        self._grow_older()
        self._marry(_BEFORE)
        self._count()
        self._births_and_retirements(_BEFORE)

    @property
    def population(self) -> float:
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
        """Return the singles and the couples at time 0. Whoever is past the end of a law leaves at once."""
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
        """Update the numbers of singles and pairs, and the birth rates either side of the grid point."""
        weights = np.vstack([self._fertility, np.ones(len(self.couples))])
        before, after, pairs = np.tensordot(weights, self.couples, axes=1)
        self._births = np.array([np.vdot(before, self._fertile[_BEFORE]), np.vdot(after, self._fertile[_AFTER])])
        self.tallies[[SINGLES, SINGLES + 1, PAIRS]] = self.singles[0].sum(), self.singles[1].sum(), pairs.sum()

    def _births_and_retirements(self, half: int) -> None:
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
        population = men.sum() + women.sum() + 2 * self.tallies[PAIRS]
        if not min(men.sum(), women.sum()) > 1e-150:
            return
        his, hers = men, women  # at the middle of the half step
        for _ in range(_ITERATIONS):
            earlier = his
            meeting = self._step / 4 * meeting_rate(self._system.marriage, his.sum(), hers.sum(), population)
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
    """Return the factors that keep a step that is too long from taking more singles than there are."""
    return np.divide(available, taken, out=np.ones(len(taken)), where=taken > available)


def _on_grid(weight: AgeWeight, step: float, men: int, women: int) -> Floats:
    """Return a weight just before a grid point, just after it and over the next step, as (3, men, women)."""
    bands = np.eye(len(weight.bands))
    factors = []
    for curve, points in zip(weight.ages, (men, women), strict=True):
        members = [TableCurve(through_points(weight.bands, band, "step")) for band in bands]
        parts = np.stack([_three_means(member, step, points) for member in members], axis=2)
        factors.append(parts * _three_means(curve, step, points)[:, :, None])
    matrix = np.ones((1, 1)) if weight.table is None else weight.table.matrix
    preference = AgeWeight(gap=weight.gap)(step * np.arange(men)[:, None], step * np.arange(women))
    return factors[0] @ matrix @ factors[1].transpose(0, 2, 1) * np.where(preference > 1e-30, preference, 0.0)


def _three_means(curve: Curve, step: float, points: int) -> Floats:
    before, after = grid.half_steps(curve, step, points + 1)
    return np.array([before[:-1], after[:-1], (after[:-1] + before[1:]) / 2])


@kernel
def age_couples(couples: Floats, together: Floats, his: Floats, hers: Floats, sums: Floats, moved: Floats) -> None:
    """Move each couple a step along all three axes, whose last points stand for all beyond.

    together: the chance of not splitting, as `couples` or with one row for all men. his, hers: of not dying.
    The two `sums`, by the two ages, gain the couples before and after the splits. `moved` is room for one row.
    """
    durations, men, women = couples.shape
    before, unsplit = sums[0], sums[1]
    for c in range(durations - 1, -1, -1):
        for a in range(men - 1, -1, -1):
            row, lasts, lives = couples[c, a], together[c, min(a, together.shape[1] - 1)], his[a]
            for b in range(women):
                before[a, b] += row[b]
                moved[b] = row[b] * lasts[b]
                row[b] = 0.0
            for b in range(women):
                unsplit[a, b] += moved[b]
                moved[b] *= lives * hers[b]
            target = couples[min(c + 1, durations - 1), min(a + 1, men - 1)]
            for b in range(women - 1):
                target[b + 1] += moved[b]
            target[women - 1] += moved[women - 1]
