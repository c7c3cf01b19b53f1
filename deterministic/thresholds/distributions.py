"""Distributions that go with a threshold: the generation time, the stable ages and the reproductive value."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.stored import stored
from ...numerics.arrays import Floats
from ..galerkin.dynamics import movement
from ..galerkin.profiles import profiles, showing_tails, values_at
from ..galerkin.stepping import Stages
from ..undefined import Undefined
from .background import generations
from .generations import of_births
from .thresholds import Thresholds


@stored("generation-time")
@dataclass(frozen=True, eq=False)
class GenerationTime:
    mean: float
    sd: float
    edges: Floats
    density: Floats
    """The mean over each bin."""


@stored("stable-population")
@dataclass(frozen=True, eq=False)
class StablePopulation:
    """Arrays have the shape (ages, groups, states)."""

    ages: Floats
    density: Floats
    """Its integral over all ages, groups and states is 1."""
    reproductive_value: Floats
    """1 for the average newborn."""


def generation_time(thresholds: Thresholds) -> GenerationTime:
    """Return the law of the generation time, by following a typical generation that is all new at time 0."""
    (mean, sd), base = thresholds.generation_moments, thresholds.grids[0]
    span = mean + 5 * min(sd, 3 * mean)
    if math.isinf(span):
        raise Undefined("Its tail is so heavy that it has no mean.")
    used = np.unique(base.family[thresholds.operator(0).members & ~base.tails & (base.mass > 0)])
    cells = np.clip(1000 / max(len(used), 1), 6, 50)
    grid = base.refined(span / cells, span * np.isin(np.arange(len(base.families)), used))
    operator = generations(grid)
    (radius, right, left), stages, width = operator.leading, Stages(operator.moves, 3), _round_step(span / 80)
    step = stages.step(np.tile(operator.moves.values, (3, 1)), width)
    people, making, density = operator.entering @ right, operator.making.T @ left / radius, []
    for _ in range(math.ceil(span / width)):
        values = step.stages(people)
        density.append(making @ values @ stages.element.weights)
        people = step.at_end(values)
    # Beside a jump the polynomials overshoot. A distribution function that never falls keeps the total.
    below = np.maximum.accumulate(np.clip(np.cumsum([0.0, *density]) * width, 0.0, 1.0))
    return GenerationTime(mean, sd, width * np.arange(len(below), dtype=float), np.diff(below) / width)


def stable_population(thresholds: Thresholds) -> StablePopulation:
    if thresholds.seasonal:
        raise Undefined("Under periodic forcing it changes with the season.")
    rate, drivers = thresholds.growth_rate, np.zeros(thresholds.grids.coupling.n_drivers)
    grid = showing_tails(thresholds.grids[1], drivers, rate)
    births = of_births(grid)
    _, drivers[births.drivers], left = births.leading_at(rate)
    (moves, born), (_, newcomers) = movement(grid, drivers), movement(grid)
    lived = moves.reached(born > newcomers)
    tails = moves.part(lived & grid.tails)
    if tails.size and np.linalg.eigvals(tails.matrix.toarray()).real.max() >= rate - 1e-9 * grid.rate_scale:
        raise Undefined("The old die more slowly than the births decline, so the ages never settle.")
    x, value = np.zeros((2, grid.size))
    x[lived] = moves.part(lived).resolvent(rate).solve((born - newcomers)[lived])
    value[births.members] = births.moves.resolvent(rate).solve(births.making.T @ left, trans="T")
    value *= (born - newcomers).sum() / (value @ (born - newcomers))
    found = profiles(grid, x / (grid.mass @ x))
    ages = round_ages(max(one.oldest for one in found if one.density.cumulative[-1] > 1e-9))
    density, by_age = np.zeros((2, len(ages), *grid.entries.shape))
    for one in found:
        density[:, one.group, one.state] = one.density(ages)
        by_age[:, one.group, one.state] = np.maximum(values_at(grid, value, one.group, one.state, ages), 0.0)
    return StablePopulation(ages, density, by_age)


def round_ages(oldest: float) -> Floats:
    """Return one or two hundred round ages from 0."""
    step = _round_step(oldest / 100)
    return np.round(step * np.arange(math.ceil(oldest / step) + 1), 12 - math.floor(math.log10(step)))


def _round_step(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(factor for factor in (1, 2, 5) if factor * power <= most * (1 + 1e-9))
