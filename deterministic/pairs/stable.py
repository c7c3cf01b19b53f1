"""The exponential solution of a two-sex population whose rates depend on age, or its steady state.

The scheme of `demography` is run until the structure stops changing. Every so often the last few states are
extrapolated to their limit (reduced-rank extrapolation), which removes the slow echoes of past generations.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from ...model.curves import ZERO
from ...model.errors import ScenarioError
from ...model.laws import fixed
from ...model.pairs import PAIRS, SINGLES, PairSystem
from ...numerics.arrays import Array, Floats, floats
from ...numerics.refinement import Level
from . import grid
from .demography import Demography, People
from .equilibrium import LongRun

_TOLERANCE = 1e-6
_BUDGETS = (1e9, 5e9)
"""About a second, and what is spent if that leaves the answer in doubt."""
_NEGLIGIBLE = 1e-8
_SNAPSHOTS = 10
_OVERRUN = 2.0
_USELESS = 0.1
_USUAL_CYCLES = 4
_STILL = 1e-7
_MOST_BINS = 50
_DIES_OUT = "The population dies out, with too few births to keep a fixed structure."


@dataclass(frozen=True)
class StableStructure:
    long_run: LongRun
    edges: Floats
    """The lower edges of the bins of age. The last is open."""
    shares: Floats
    """(bins, 4): single men, paired men, single women and paired women, per person."""
    error: float
    """Estimated, relative."""


def stable_structure(system: PairSystem) -> StableStructure:
    """Return the structure in the long run. Recruits matter only to a population that would otherwise die out."""
    unaided = replace(system, recruits=(0.0, 0.0))
    if any(system.recruits) and (system.births == ZERO or _shrinks(unaided)):
        return _structure(system)
    if system.births == ZERO:
        raise ScenarioError(_DIES_OUT)
    found = _structure(unaided)
    if any(system.recruits) and found.long_run.growth_rate < 0:
        return _structure(system)
    return found


def _shrinks(system: PairSystem) -> bool:
    """Say whether a rough look shows the population shrinking, in which case it need have no structure of its own."""
    search = _Search(system, _BUDGETS[0])
    people = search.people(search.coarsest / 2)
    return all(search.run(people, search.coarsest / 2)[1] * search.cycle < -1 for _ in range(2))


def _is_remnant(system: PairSystem, growth: float) -> bool:
    """Say whether it shrinks so fast that those beyond the end of an axis, where the hazard is held still, are many."""
    spans = Demography(_for_ever(system), _NEGLIGIBLE).age_spans
    cut = [span for span, law in zip(spans, system.dies, strict=True) if grid.settles(law) > span]
    return any(-growth * span > math.log(grid.DOUBTFUL / _NEGLIGIBLE) for span in cut)


def _structure(system: PairSystem) -> StableStructure:
    found = _Search(system, _BUDGETS[0]).structure()
    if _is_remnant(system, found.long_run.growth_rate):
        raise ScenarioError(_DIES_OUT)
    if found.error > grid.DOUBTFUL:
        with contextlib.suppress(ScenarioError):
            found = _Search(system, _BUDGETS[1]).structure()
    if found.error > _USELESS:
        raise ScenarioError("The ages and durations span too many of the shortest time scale for a grid. Use simulate.")
    return found


class _Search:
    """A search for the limit, within a budget. A cycle is as long as the longest axis."""

    def __init__(self, system: PairSystem, budget: float) -> None:
        self._model, self._budget, self._spent = Demography(_for_ever(system), _NEGLIGIBLE), budget, 0.0
        self._steady, model = any(system.recruits), self._model
        self.cycle = max(*model.age_spans, model.duration_span)
        longest = 1 / max(model.rate_scale, 8 / self.cycle)
        self.coarsest, self._aligned = grid.first_step(longest, [model.breaks], self._work, budget)
        bins = int(min(model.age_spans) / self.coarsest + 1e-9)
        self._edges = np.arange(0, bins + 1, math.ceil((bins + 1) / _MOST_BINS))

    def structure(self) -> StableStructure:
        orders = grid.error_orders([self._model.system.splits, *self._model.system.dies])
        refined = grid.step_limit(self._level, _TOLERANCE, self._budget, orders, self._aligned)
        men, women, pairs, growth, population = refined.values[0].tolist()
        error = float(grid.relative_errors(refined).max())
        trend = (0.0, population) if self._steady else (growth, None)
        long_run = LongRun((max(men, 0.0), max(women, 0.0)), max(pairs, 0.0), *trend)
        return StableStructure(long_run, floats(self.coarsest * self._edges), np.maximum(refined.extras[0], 0.0), error)

    def people(self, step: float) -> People:
        """Return a population of size 1, half of each sex, spread evenly over the singles' ages."""
        people = People(self._model.system, step, self._model.shape(step))
        singles = np.concatenate([np.full(len(ages), 0.5 / len(ages)) for ages in people.singles])
        people.state = np.append(singles, np.zeros(len(people.state) - len(singles)))
        return people

    def run(self, people: People, step: float) -> tuple[Floats, float]:
        """Go through a cycle, and give the states on the way and the last growth rate."""
        self._spent += self._work(step) / _USUAL_CYCLES
        if self._spent > _OVERRUN * self._budget:
            raise ScenarioError("The population does not settle into a fixed structure within the time allowed.")
        stride, states = max(round(self.cycle / step / _SNAPSHOTS), 1), np.tile(people.state, (_SNAPSHOTS + 1, 1))
        for state in states[1:]:
            before = people.population
            for _ in range(stride):
                people.advance()
            if not 0 < people.population < math.inf:
                return states, math.copysign(math.inf, people.population - 1)
            growth = math.log(people.population / before) / (stride * step)
            state[:] = people.state = people.state / (1.0 if self._steady else people.population)
        return states, growth

    def _work(self, step: float) -> float:
        return _USUAL_CYCLES * max(self.cycle / step, _SNAPSHOTS) * self._model.step_work(step)

    def _level(self, parts: int) -> Level:
        step, earlier = self.coarsest / parts, self._spent
        people = self.people(step)
        while True:
            states, growth = self.run(people, step)
            if math.isinf(growth):
                raise ScenarioError(f"The population {'dies out' if growth < 0 else 'explodes'}.")
            if np.abs(states[-1] - states[-3:]).sum() < _STILL * people.population:
                break
            people.state = _extrapolated(states, sum(map(len, people.singles)))
        found = [*people.tallies[[SINGLES, SINGLES + 1, PAIRS]] / people.population, growth, people.population]
        floors = [0.01, 0.01, 0.01, 1 / self.cycle, 0.0]  # what each is judged against where it is near 0
        shares = _binned(people, self._edges * parts) / people.population
        return Level(np.array([found, floors]), self._spent - earlier, (shares,))


def _for_ever(system: PairSystem) -> PairSystem:
    """Return the system with a horizon of whole lives, and all of age 0, since the limit forgets the start."""
    singles = tuple(replace(one, ages=fixed(0.0)) for one in system.singles)
    couples = replace(system.couples, count=0.0, durations=fixed(0.0), ages=(fixed(0.0), fixed(0.0)))
    return replace(system, singles=singles, couples=couples, times=1e6 * system.times)


def _extrapolated(states: Floats, singles: int) -> Floats:
    """Return the weighted mean of the states that moves least, or the last state if that mean cannot be the limit.

    A population of one sex does not move either, but it is no limit while the share in pairs is rising.
    """
    moves = np.diff(np.column_stack([states[:, :singles], states[:, singles:].sum(axis=1)]), axis=0)
    weights = np.linalg.lstsq((moves[-1] - moves[:-1]).T, moves[-1], rcond=1e-10)[0]
    guess = np.append(weights, 1 - weights.sum()) @ states[1:]
    if guess[singles:].sum() < states[-2, singles:].sum() / 2 < states[-1, singles:].sum() / 2:
        return states[-1]
    return np.maximum(guess, 0.0) if -guess[guess < 0].sum() < 1e-4 * guess.sum() else states[-1]


def _binned(people: People, edges: Array) -> Floats:
    """Return the single and paired of each sex by bin of age. A point on an edge is shared between its two bins."""
    paired = people.couples.sum(axis=0)
    columns = []
    for population in (people.singles[0], paired.sum(axis=1), people.singles[1], paired.sum(axis=0)):
        below = np.append(0.0, (np.cumsum(population) - population / 2)[1:])
        columns.append(np.diff(np.append(below[edges], population.sum())))
    return np.stack(columns, axis=1)
