"""The mean field of an infection that passes within pairs, when no rate depends on people's own ages.

With τ the infection age and c the duration, infected men who are single, i(τ), and paired with a susceptible
woman, d(τ, c), obey

    (∂t + ∂τ) i = −(ρ + γ(τ) + μ + δ) i + those whose pair has just ended,
    (∂t + ∂τ + ∂c) d = −(n β(τ) + σ(c) + γ(τ) + μ + μ′) d,      d(τ, 0) = (1 − β(τ)) ρ i(τ) S′ / F,

where ρ is the marriage function over the single men, and S′ of the F single women are susceptible. The other
kinds of single and pair are alike. `march` says how the ages and durations are held, and how a step is made: order 2.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.pairs import AIDS, MARRIAGES, PAIRS, SINGLES, SPLITS, TALLIES, PairSystem
from ...numerics.arrays import Floats, Ints
from . import grid
from .histograms import Profile
from .march import Infected, Pairing, Population, SexRates, march

_STEP_WORK = 4000
_CALL_WORK = 5e7


class Epidemic:
    """One model, ready to be solved at any step."""

    def __init__(self, system: PairSystem, negligible: float, shown: float = 0.0) -> None:
        """Tell people apart up to the infection age `shown`, even if no rate does so."""
        self._system, self._negligible, horizon = system, negligible, system.horizon
        self._cases = [one for one in system.singles if one.infection_ages and one.count]
        self._case_ages = [one.infection_ages for one in self._cases if one.infection_ages]
        first = self._first = grid.oldest(self._case_ages, negligible)
        self._duration = grid.oldest([system.couples.durations], negligible)
        lasts = zip(system.aids, death_rates(system), strict=True)
        reach = max(grid.outlived(aids, first, first + horizon, negligible, dies) for aids, dies in lasts)
        spans = spans_of(system, reach if self._cases else 0.0, horizon, self._duration, negligible)
        self._spans = replace(spans, infection=max(spans.infection, min(shown, reach)))
        self.rate_scale = max(system.forms, system.births.constant or 0.0, fastest(system, self._spans.infection))

    @property
    def marks(self) -> Floats:
        """Ages that are best put on the grid."""
        system, spans = self._system, self._spans
        edges = [law.breaks(spans.infection) for law in self._case_ages]
        edges.append(system.couples.durations.breaks(self._duration if spans.ahead else 0.0))
        return np.concatenate([*edges, infection_breaks(system, spans.infection), self._split_breaks])

    @property
    def corners(self) -> Floats:
        """The times at which those of one age at the start meet a jump in some rate."""
        system = self._system
        infection = infection_breaks(system, self._spans.infection)
        cases = np.subtract.outer(infection, grid.fixed_ages(self._case_ages)[:8])
        return np.append(cases, np.subtract.outer(self._split_breaks, grid.fixed_ages([system.couples.durations])[:8]))

    def work(self, step: float) -> float:
        rows, width = self._spans.shape(step)
        return (self._system.horizon / step + 100) * (rows * (width + 32) + _STEP_WORK)

    def tallies(self, step: float, steps: int) -> Floats:
        """Return the tallies at each point in time, as (steps + 1, tallies)."""
        record = np.empty((steps + 1, TALLIES))
        for _ in self._walk(step, [steps], record):
            if self._system.splits.rate == 0:
                record[:, SPLITS] = 0.0  # and not the rounding of sums that cancel
        return record

    def profiles(self, step: float, nodes: Sequence[int], state: int) -> Iterator[list[Profile]]:
        """Yield, at each of the rising nodes, the infected of each sex that counts in a state."""
        system = self._system
        cases = [one for one in system.singles[2:] if system.sums[SINGLES + 2 + one.sex, state]]
        for people in self._walk(step, nodes, np.empty((nodes[-1] + 1, TALLIES))):
            counts = [own.single + own.discordant[:, 0] + own.concordant[:, 0] for own in people.infected]
            yield [Profile(counts[one.sex], ((one.count, one.infection_ages or one.ages),)) for one in cases]

    def _walk(self, step: float, nodes: Sequence[int], record: Floats) -> Iterator[Population]:
        """Fill the record, and pause at each of the nodes."""
        system, steps = self._system, nodes[-1]
        both, together = on_grid(system, self._spans, step)
        pairing = Pairing(MARRIAGES.index(system.marriage), system.forms * step / 2, together)
        people, done = self._start(step, both, together), 0
        record[0] = people.tallies
        stride = math.ceil(_CALL_WORK * steps / self.work(step))
        for node in nodes:
            while done < node:
                rows, stop = grid.size(self._first, step) + done, min(done + stride, node)
                march(people, both, pairing, rows, steps - done, record[done + 1 : stop + 1])
                done = stop
            yield people

    @property
    def _split_breaks(self) -> Floats:
        return self._system.splits.breaks(self._spans.ahead + self._duration)

    def _start(self, step: float, both: tuple[SexRates, SexRates], together: Floats) -> Population:
        """Return the population at time 0. Whoever is past the end of a law leaves at once."""
        system, (rows, width) = self._system, self._spans.shape(step)
        infected, tallies = (nobody(rows, width), nobody(rows, width)), np.zeros(TALLIES)
        for cases, ages in zip(self._cases, self._case_ages, strict=True):
            end = system.aids[cases.sex].end
            held = min(grid.size(self._first, step), rows)
            infected[cases.sex].single[:held] = cases.count * grid.shares(ages, step, held, end)
            tallies[AIDS] += cases.count * grid.past(ages, end)
            tallies[SINGLES + 2 + cases.sex] = infected[cases.sex].single.sum()
        lasting = self._lasting(step, width)
        healthy = system.couples.count * lasting
        tallies[PAIRS] = healthy[0]
        tallies[SPLITS] = system.couples.count * grid.past(system.couples.durations, system.splits.end)
        tallies[SINGLES : SINGLES + 2] = [one.count + tallies[SPLITS] for one in system.singles[:2]]
        widths = self._widths(step, both, np.maximum(together, lasting))
        return Population(infected, healthy, tallies, widths, np.zeros((2, 3, width)))

    def _widths(self, step: float, both: tuple[SexRates, SexRates], together: Floats) -> Ints:
        """Return how far each row looks ahead: until next to none of its cohort would still be there and paired."""
        first, widths = grid.size(self._first, step), np.zeros(len(both[0].surviving), np.int64)
        for rates in both:
            present = np.append(np.ones(first), np.cumprod(rates.surviving[first - 1 :]))[: len(widths), None]
            widths = np.maximum(widths, np.count_nonzero(present * rates.spared * together > self._negligible, axis=1))
        return np.minimum(np.maximum.accumulate(widths[::-1])[::-1] + 2, len(together))

    def _lasting(self, step: float, width: int) -> Floats:
        """Return the share of the first pairs that will not have split, at each of the steps ahead."""
        splits = self._system.splits
        points = grid.size(min(self._duration, grid.settles(splits)), step)
        shares = grid.shares(self._system.couples.durations, step, points, splits.end)
        survival, lasting = grid.step_survival(splits, step, points + width), np.empty(width)
        for ahead in range(width):
            lasting[ahead] = shares.sum()
            shares = shares * survival[ahead : ahead + points]
        return lasting


@dataclass(frozen=True)
class Spans:
    """How far the two axes reach. Beyond that the rates are constant, or next to nobody is left."""

    infection: float
    ahead: float

    def shape(self, step: float) -> tuple[int, int]:
        return grid.size(self.infection, step), max(grid.size(self.ahead, step), 2)


def death_rates(system: PairSystem) -> Floats:
    return np.array([law.rate for law in system.dies], float)


def spans_of(system: PairSystem, infection: float, limit: float, duration: float, negligible: float) -> Spans:
    """Return the spans, given the oldest `infection` age, the `limit` of looking ahead and the longest `duration`."""
    aids = max(map(grid.settles, system.aids))
    infection = min(infection, max(aids, *(curve.settles for curve in system.transmission)))
    deaths = float(death_rates(system).sum())
    lasting = max(grid.outlived(system.splits, at, at + limit, negligible, deaths) - at for at in (0.0, duration))
    return Spans(infection, min(lasting, max(grid.settles(system.splits), min(aids, infection))))


def infection_breaks(system: PairSystem, upper: float) -> Floats:
    return np.concatenate([rate.breaks(upper) for rate in (*system.transmission, *system.aids)])


def fastest(system: PairSystem, span: float) -> float:
    """Return the rate of the quickest move, but for pairing."""
    infecting = system.acts * max(grid.typical(curve, span) for curve in system.transmission)
    return max(infecting, *map(grid.rate_scale, (system.splits, *system.aids, *system.dies)), *system.retires)


def on_grid(system: PairSystem, spans: Spans, step: float) -> tuple[tuple[SexRates, SexRates], Floats]:
    """Return both sexes' rates, and a new pair's chance of not splitting over the steps ahead."""
    rows, width = spans.shape(step)
    staying = grid.step_survival(system.splits, step, width)
    free = [grid.step_survival(law, step, rows) for law in system.aids]
    tails = [staying[-1] * np.array([1.0, partner[min(width, rows) - 1]]) for partner in reversed(free)]
    male, female = (_sex_rates(system, sex, step, looking_ahead(free[sex], width), tails[sex]) for sex in (0, 1))
    return (male, female), np.append(1.0, np.cumprod(staying[:-1]))


def looking_ahead(survival: Floats, width: int) -> Floats:
    """Return the chance of lasting x steps from each point, as (points, width). The last step's `survival` holds on."""
    extended = np.append(survival, np.full(width, survival[-1]))
    ahead = np.ones((len(survival), width))
    steps = np.lib.stride_tricks.sliding_window_view(extended, width - 1)[: len(survival)]
    np.cumprod(steps, axis=1, out=ahead[:, 1:])
    ahead[ahead < 1e-100] = 0.0  # subnormal numbers are slow
    return ahead


def nobody(rows: int, width: int) -> Infected:
    return Infected(np.zeros(rows), np.zeros((rows, width)), np.zeros((rows, width)), np.zeros(width))


def _sex_rates(system: PairSystem, sex: int, step: float, spared: Floats, tails: Floats) -> SexRates:
    chance = grid.half_steps(system.transmission[sex], step, len(spared))
    lives = float(np.exp(-death_rates(system)[sex] * step))
    return SexRates(
        chance=np.minimum(chance, 1.0),
        caught=-np.expm1(-system.acts * chance * step / 2),
        spared=spared,
        surviving=lives * spared[:, 1],
        tails=tails,
        lives=lives,
        retires=system.retires[sex] * step / 2,
        recruits=system.recruits[sex] * step / 2,
        newborns=(system.births.constant or 0.0) * (1 - system.boys if sex else system.boys) * step / 2,
    )
