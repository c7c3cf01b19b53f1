"""The exponential solution of a two-sex population whose rates depend on age, or its steady state.

The scheme of `demography` is run until the structure stops changing. Every so often the last few states are
extrapolated to their limit (reduced-rank extrapolation), which removes the slow echoes of past generations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...model._arrays import Floats
from ...model._curves import ZERO
from ...model._errors import ScenarioError
from ...model._laws import fixed
from ...model._pairs import PAIRS, SINGLES, PairSystem
from .._mean_field.refine import Level
from . import grid
from .demography import Demography
from .equilibrium import LongRun
from .limit import DOUBTFUL, limit
from .people import People

_TOLERANCE = 1e-6
_BUDGETS = (1e9, 1e10)
"""About a second, and what is spent if that leaves the answer in doubt."""
_SNAPSHOTS = 10
_CYCLES = 60
_USUAL_CYCLES = 4
_STILL = 1e-7
_MOST_BINS = 50


@dataclass(frozen=True)
class Structure:
    long_run: LongRun
    edges: Floats
    """The lower edges of the bins of age. The last is open."""
    shares: Floats
    """(bins, 4): single men, paired men, single women and paired women, per head."""
    error: float
    """Estimated, relative."""


def stable_structure(system: PairSystem) -> Structure:
    """Recruits matter only to a population that would otherwise die out."""
    recruited = any(system.recruits)
    if system.births != ZERO:
        unaided = _structure(replace(system, recruits=(0.0, 0.0)))
        if not recruited or unaided.long_run.growth_rate >= 0:
            return unaided
    if not recruited:
        raise ScenarioError("With no births and no recruits the population dies out.")
    return _structure(system)


def _structure(system: PairSystem) -> Structure:
    quick = _within(system, _BUDGETS[0])
    return quick if quick.error <= DOUBTFUL else _within(system, _BUDGETS[1])


def _within(system: PairSystem, budget: float) -> Structure:
    model = Demography(_for_ever(system), 1e-9)
    cycle = max(*model.age_spans, model.duration_span)

    def work(step: float) -> float:
        return _USUAL_CYCLES * max(cycle / step, _SNAPSHOTS) * model.step_work(step)

    coarsest, aligned = grid.first_step(min(1 / model.pace, cycle / 8), [model.breaks], work, budget)
    bins = int(min(model.age_spans) / coarsest + 1e-9)
    edges = np.arange(0, bins + 1, math.ceil((bins + 1) / _MOST_BINS))

    def level(parts: int) -> Level:
        step = coarsest / parts
        people = People(model.system, step, model.shape(step))
        growth = _settle(people, step, max(round(cycle / step / _SNAPSHOTS), 1), steady=any(system.recruits))
        found = [*people.tallies[[SINGLES, SINGLES + 1, PAIRS]] / people.heads, growth, math.log(people.heads)]
        floors = [0.0, 0.0, 0.01, 1 / cycle, 1.0]  # what each is judged against where it is near 0
        return Level(np.array([found, floors]), work(step), (_binned(people, edges * parts) / people.heads,))

    refined = limit(level, _TOLERANCE, budget, grid.error_orders([system.splits, *system.dies]), aligned)
    men, women, pairs, growth, log_heads = refined.values[0].tolist()
    heads = math.exp(log_heads) if any(system.recruits) else None
    error = float((refined.error[0] / np.maximum(np.abs(refined.values).max(axis=0), 1e-300)).max())
    long_run = LongRun((men, women), pairs, 0.0 if heads else growth, heads)
    return Structure(long_run, coarsest * edges, np.maximum(refined.extras[0], 0.0), error)


def _for_ever(system: PairSystem) -> PairSystem:
    """The axes must hold whole lives. The limit does not depend on the start, so they need not reach its oldest."""
    singles = tuple(replace(one, ages=fixed(0.0)) for one in system.singles)
    couples = replace(system.couples, count=0.0, durations=fixed(0.0), ages=(fixed(0.0), fixed(0.0)))
    return replace(system, singles=singles, couples=couples, times=1e6 * system.times)


def _settle(people: People, step: float, stride: int, *, steady: bool) -> float:
    """Bring people to their limit, as one head in all unless `steady`, and give their growth rate."""
    singles = sum(map(len, people.singles))
    people.state = (np.arange(len(people.state)) < singles) / singles
    for _ in range(_CYCLES):
        states = [people.state]
        for _ in range(_SNAPSHOTS):
            before = people.heads
            for _ in range(stride):
                people.advance()
            if not 0 < people.heads < math.inf:
                raise ScenarioError("The population dies out.")
            growth = math.log(people.heads / before) / (stride * step)
            people.state = people.state / (1.0 if steady else people.heads)
            states.append(people.state)
        if np.abs(states[-1] - states[-3]).sum() + np.abs(states[-1] - states[-2]).sum() < _STILL * people.heads:
            return growth
        people.state = _extrapolated(np.array(states), singles)
    raise ScenarioError("The population does not settle into a fixed structure.")


def _extrapolated(states: Floats, singles: int) -> Floats:
    """The mean of the states, with weights that sum to 1, that moves least. The last state if that is not possible."""
    moves = np.diff(np.column_stack([states[:, :singles], states[:, singles:].sum(axis=1)]), axis=0)
    weights = np.linalg.lstsq((moves[-1] - moves[:-1]).T, moves[-1], rcond=1e-10)[0]
    guess = states[-1] + weights @ (states[1:-1] - states[-1])
    return np.maximum(guess, 0.0) if -guess[guess < 0].sum() < 1e-4 * guess.sum() else states[-1]


def _binned(people: People, edges: Floats) -> Floats:
    """A point of the grid that is on an edge is shared between its two bins."""
    paired = people.couples.sum(axis=0)
    columns = []
    for heads in (people.singles[0], paired.sum(axis=1), people.singles[1], paired.sum(axis=0)):
        below = np.append(0.0, (np.cumsum(heads) - heads / 2)[1:])
        columns.append(np.diff(np.append(below[edges], heads.sum())))
    return np.stack(columns, axis=1)
