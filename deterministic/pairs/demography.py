"""The mean field of a two-sex population without infection: Fredrickson's model, and Staroverov's.

Single men m(a), single women f(b) and couples p(c, a, b) of duration c obey

    (∂t + ∂a) m = −(μ(a) + δ) m − ∫ p(0, a, b) db + ∬ (σ(c, a, b) + μ′(b)) p dc db,     m(0) = boys ∭ β p + recruits,
    (∂t + ∂c + ∂a + ∂b) p = −(σ + μ + μ′) p,      p(0, a, b) = θ(a, b) m(a) f(b) marriage(M, F) / (M F),

and f likewise. `people` makes a step, of order 2. An axis ends where its rates settle, and has one point if none
of them varies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...model.laws import Law
from ...model.pairs import PAIRS, SINGLES, TALLIES, AgeWeight, PairSystem
from ...numerics.arrays import Floats
from . import grid
from .people import People
from .profiles import Profile

_BELL = 7.0
"""Standard deviations beyond which a preference for an age gap is nothing."""
_STEP_WORK = 300_000


class Demography:
    """One model, ready to be solved at any step."""

    def __init__(self, system: PairSystem, negligible: float, ages: float = 0.0, durations: float = 0.0) -> None:
        """ages, durations: up to which people and pairs are told apart, even if no rate does so."""
        self.system, self._horizon = system, system.horizon
        self._weights = (system.forms_by, system.splits_by, system.births_by)
        self.age_spans = (self._age_span(0, negligible, ages), self._age_span(1, negligible, ages))
        self.duration_span = self._duration_span(negligible, durations)

    @property
    def pace(self) -> float:
        system, (his, hers) = self.system, (np.linspace(0, span, 64) for span in self.age_spans)
        forms, splits, births = (weight(his[:, None], hers) for weight in self._weights)
        return max(
            system.forms * max(forms.mean(axis=0).max(), forms.mean(axis=1).max()),
            grid.pace(system.splits) * splits.max(),
            grid.typical(system.births, self.duration_span) * births.max(),
            *(2 * grid.pace(law) for law in system.dies),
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
        """(steps + 1, tallies)."""
        people, record = People(self.system, step, self.shape(step)), np.empty((steps + 1, TALLIES))
        record[0] = people.tallies
        with np.errstate(over="ignore", invalid="ignore"):
            for row in record[1:]:
                people.advance()
                row[:] = people.tallies
        return record

    def profiles(self, step: float, nodes: Sequence[int], state: int) -> Iterator[list[Profile]]:
        """At each of the rising nodes, the pairs by duration or the people of each sex that count in a state."""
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
                heads = people.singles[sex] + counted[PAIRS] * people.couples.sum(axis=(0, 2 - sex))
                yield Profile(heads, ((own.count, own.ages), (couples.count, couples.ages[sex])))

    def _axes(self) -> list[tuple[list[Law], float, Floats]]:
        """The starting laws, the span and the breaks of each clock."""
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
    """The age of one partner from which a weight no longer depends on it."""
    own, other = weight.ages[sex], weight.ages[1 - sex]
    plain = max(own.settles, float(weight.bands[-1]))
    if weight.gap is None or math.isfinite(grid.ends(own)):
        return plain
    return max(plain, grid.ends(other) + abs(weight.gap[0]) + _BELL * weight.gap[1])
