"""An infection that is still rare, among singles who pair at given rates.

Someone newly infected starts in a pair with their infector, and moves between that state, being single, and being
paired with a susceptible. If splitting or AIDS depends on age, it matters how long the first pair will last, which
depends on how the infector came to be in it. So each sex's offspring are followed in turn until that law repeats:
this is the power method on the next-generation operator, and R0² = R_male R_female is its spectral radius. With
infections at age τ discounted by e^(−rτ), the growth rate is the r that makes the product 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...model.errors import ScenarioError
from ...model.pairs import PairSystem
from ...numerics.arrays import Floats
from ...numerics.refinement import Level
from . import grid
from .epidemic import Spans, death_rates, fastest, infection_breaks, nobody, on_grid, spans_of
from .march import follow

_TOLERANCE = 1e-8
_NEGLIGIBLE = 1e-12
_BUDGET = 2e8
_GENERATIONS = 100
_NO_RATE = 0.05
"""A growth rate that still moves by this share as the span is doubled is the sign of a heavy tail."""
_AGES = 201


@dataclass(frozen=True)
class Invasion:
    numbers: tuple[float, float]
    """R_male and R_female, which may be inf."""
    growth_rate: float | None
    """None if one sex infects nobody, or the decline is not exponential."""
    ages: Floats
    states: Floats
    """(sexes, ages, 3): the chance of being paired with someone infected, single, and paired with a susceptible."""
    error: float
    """Estimated, relative."""


@dataclass(frozen=True)
class _Infections:
    """The infections that one person makes at each point of the grid. Beyond it they fall geometrically."""

    logs: Floats
    step: float
    decay: float
    """The rate at which they fall there: inf if there are no more."""

    def tail(self, rate: float) -> float:
        """Return the discounted infections from the last point on, over those at it."""
        fall = (self.decay + rate) * self.step
        return -1 / math.expm1(-fall) if fall > 1e-13 else math.inf

    def log_total(self, rate: float) -> float:
        terms = self.logs - rate * self.step * np.arange(len(self.logs))
        if math.isinf(self.tail(rate)):
            return math.inf
        if math.isinf(top := float(terms.max())):
            return -math.inf
        parts = np.exp(terms - top)
        return top + math.log(parts[:-1].sum() + parts[-1] * self.tail(rate))


class _Generations:
    """Both sexes' cohorts on one grid, up to the infection age `span`."""

    def __init__(self, system: PairSystem, rates: tuple[float, float], span: float, step: float) -> None:
        self._step, self._shares = step, [-math.expm1(-rate * step / 2) for rate in rates]
        self._rates, together = on_grid(system, _spans(system, span), step)
        self._ages = step * np.arange(math.ceil(span / step - 1e-9) + 1)
        self._ended = [_last_infection(system, sex) <= span for sex in (0, 1)]
        lasts = zip(system.aids, death_rates(system), strict=True)
        self._log_survival = [-aids.cumulative_hazard(self._ages) - dies * self._ages for aids, dies in lasts]
        infected = [together * one.spared[0] for one in reversed(self._rates)]
        self._met = [np.array([together, partner, 0 * together]) for partner in infected]
        self._first_pairs = infected
        self.states = np.zeros((2, len(self._ages), 3))

    def answers(self, *, with_growth: bool = True) -> Floats:
        """Return R_male, R_female and the growth rate or NaN. The states are left as they are without discounting."""
        growth = self._settle(discounted=True)[1] if with_growth else math.nan
        return np.array([*(math.exp(one.log_total(0.0)) for one in self._settle(discounted=False)[0]), growth])

    def _settle(self, *, discounted: bool) -> tuple[list[_Infections], float]:
        by_sex: list[_Infections | None] = [None, None]
        rate = 0.0
        for _ in range(_GENERATIONS):
            before = np.array(self._first_pairs)
            found = [self._follow(sex, rate, by_sex[sex]) for sex in (0, 1)]
            earlier, rate = rate, _lotka_root(found) if discounted else 0.0
            moved = np.abs(np.array(self._first_pairs) - before).max()
            if math.isnan(rate) or (by_sex[0] and moved < 1e-11 and abs(rate - earlier) * self._step < 1e-11):
                return found, rate
            by_sex = [*found]
        if discounted:
            return found, math.nan
        raise ScenarioError("The generations of infection do not settle into a steady pattern.")

    def _follow(self, sex: int, rate: float, earlier: _Infections | None) -> _Infections:
        """Follow one sex's cohort, and note how its offspring's first pairs will last."""
        met, width = self._met[sex], len(self._first_pairs[sex])
        cohort, record, offspring = nobody(1, width), np.zeros((len(self._ages), 5)), np.zeros(width)
        cohort.concordant[0] = self._first_pairs[sex]
        logs = self._log_survival[sex] - rate * self._ages
        weights = np.exp(logs - logs.max())
        weights[-1] *= min(earlier.tail(rate), 1e13) if earlier else 1.0
        own, other = self._rates[sex], self._rates[1 - sex]
        follow(cohort, own, other, self._shares[sex], met, weights, record, offspring, np.full(1, width), np.ones(1))
        if offspring[0] > 0:
            self._first_pairs[1 - sex] = offspring / offspring[0]
        self.states[sex] = record[:, :3] * np.exp(self._log_survival[sex])[:, None]
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(record[:, 3] + record[:, 4], 0.0)) + self._log_survival[sex]
        ended = self._ended[sex] or np.isinf(logs[-2:]).any()
        return _Infections(logs, self._step, math.inf if ended else float(logs[-2] - logs[-1]) / self._step)


def invasion(system: PairSystem, rates: tuple[float, float]) -> Invasion:
    span, coarsest, aligned, settled = _plan(system, rates)
    ages = np.linspace(0, min(span, system.horizon), _AGES)
    corners = infection_breaks(system, span)
    finite = np.array([True, True, settled[2] < _NO_RATE])

    def level(parts: int) -> Level:
        step = coarsest / parts
        generations = _Generations(system, rates, span, step)
        answers = generations.answers(with_growth=finite[2])
        finite[:] &= np.isfinite(answers)
        states = [grid.sampled(nodes, step, ages, corners)[0] for nodes in generations.states]
        floors = [0.0, 0.0, 1 / span]  # the growth rate is judged against this where it is near 0
        return Level(np.array([np.where(finite, answers, 0.0), floors]), _work(system, span, step), (np.array(states),))

    refined = grid.step_limit(level, _TOLERANCE, _BUDGET, grid.error_orders([system.splits, *system.aids]), aligned)
    male, female, growth = np.where(finite, refined.values[0], math.inf).tolist()
    error = np.append(np.maximum(grid.relative_errors(refined), settled)[finite], settled[:2]).max()
    states = np.clip(refined.extras[0], 0.0, 1.0)
    return Invasion((male, female), growth if finite[2] else None, ages, states, float(error))


def _plan(system: PairSystem, rates: tuple[float, float]) -> tuple[float, float, bool, Floats]:
    """Return the span of infection ages, the coarsest step, whether jumps are on its grid, and the span's errors.

    The span is doubled until that changes nothing, or until a long tail is seen to keep the growth rate moving.
    """
    last = max(_last_infection(system, sex) for sex in (0, 1))
    span, endless = _first_span(system, last), [_never_stops(system, sex) for sex in (0, 1)]
    earlier = None
    while True:
        step, aligned = _first_step(system, rates, span)
        if span >= last:
            return span, step, aligned, np.zeros(3)
        longer = min(2 * span, last)
        near, far = (_Generations(system, rates, reach, step).answers() for reach in (span, longer))
        moved = _movement(near, far, endless, span)
        if moved.max() < _TOLERANCE / 10 or _work(system, longer, step) > _BUDGET / 4:
            return span, step, aligned, moved
        wanders = moved[:2].max() < 1e-6 and moved[2] > _NO_RATE and _has_long_tail(system, longer)
        if wanders and earlier:
            return earlier
        span, earlier = longer, (span, step, aligned, moved) if wanders else None


def _movement(near: Floats, far: Floats, endless: list[bool], span: float) -> Floats:
    with np.errstate(invalid="ignore"):
        change = np.abs(far - near) / np.maximum(np.abs(far), [1e-300, 1e-300, 1 / span])
    same = np.append(endless & np.isinf(near[:2]) & np.isinf(far[:2]), np.isnan([near[2], far[2]]).all())
    return np.nan_to_num(np.where(same, 0.0, change), nan=1.0, posinf=1.0)


def _has_long_tail(system: PairSystem, age: float) -> bool:
    """Say whether a hazard is still falling at this age."""
    return any(law.hazard(age) < 0.99 * law.hazard(age / 2) for law in (system.splits, *system.aids))


def _first_span(system: PairSystem, last: float) -> float:
    settled = max(curve.settles for curve in system.transmission)
    lasts = zip(system.aids, death_rates(system), strict=True)
    limit = 1.25 * settled if math.isfinite(settled) else system.horizon
    span = max(grid.outlived(aids, 0.0, limit, 1e-30, dies) for aids, dies in lasts)
    return min(max(span, 8 / max(system.forms, fastest(system, span), 1e-100)), last) or system.horizon


def _first_step(system: PairSystem, rates: tuple[float, float], span: float) -> tuple[float, bool]:
    spans = _spans(system, span)
    rate_scale = max(*rates, fastest(system, spans.infection), 8 / span)
    marks = np.append(infection_breaks(system, span), system.splits.breaks(spans.ahead))
    return grid.first_step(1 / rate_scale, [marks], lambda step: _work(system, span, step), _BUDGET)


def _spans(system: PairSystem, span: float) -> Spans:
    return spans_of(system, span, span, 0.0, _NEGLIGIBLE)


def _work(system: PairSystem, span: float, step: float) -> float:
    return span / step * (12 * _spans(system, span).shape(step)[1] + 400)


def _last_infection(system: PairSystem, sex: int) -> float:
    return min(grid.ends(system.transmission[sex]), system.aids[sex].end)


def _never_stops(system: PairSystem, sex: int) -> bool:
    """Say whether some of those infected are never removed."""
    return not (system.dies[sex].rate or system.retires[sex]) and bool(system.aids[sex].survival(1e12) > 0)


def _lotka_root(by_sex: list[_Infections]) -> float:
    def balance(rate: float) -> float:
        return min(sum(one.log_total(rate) for one in by_sex), 1e3)

    if any(np.isinf(one.logs).all() for one in by_sex):
        return math.nan
    low = high = 1 / (by_sex[0].step * len(by_sex[0].logs))
    while balance(high) > 0:
        high *= 2
    while balance(-low) < 0:
        low *= 2
    return brentq(balance, -low, high, xtol=1e-15 * low, rtol=1e-14, maxiter=500)
