"""Thresholds under periodic forcing, by Floquet's theory.

The linearised model is stepped through one period. The growth rate is log(its leading multiplier) / period, and
R0 is the number by which all new cases must be divided to make that multiplier 1, which is the spectral radius
of the next-generation operator on periodic functions. Steps and cells are halved until the results agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...model.variants import before_initial_cases
from ...numerics.arrays import Array, Floats
from ...numerics.quadrature import gauss_cells
from ...numerics.refinement import confirmed
from ...numerics.roots import secant
from ..galerkin.dynamics import linearised, linearised_in_time, marked
from ..galerkin.grid import Grid, Grids, live_ages
from ..galerkin.mesh import LIGHT
from ..galerkin.pencil import ritz_values
from ..galerkin.stepping import Stages, Uninfected, made_periodic, swept, time_edges
from ..undefined import Undefined
from .background import background, generations
from .generations import NextGeneration

_STAGES = 4
_TOLERANCE = 2e-6
_MOST_WORK = 400_000  # unknowns × steps
_MOST_CELLS = 150
_MOST_STEPS = 5000
_LARGE = 600  # unknowns


class PeriodicThreshold(NamedTuple):
    r0: float
    growth_rate: float
    error: float
    """The last change in R0, or in the growth over a generation, relative to 1."""


def periodic_threshold(grids: Grids, growth_rate: float) -> PeriodicThreshold:
    """Return R0 and the growth rate under periodic forcing, starting from the averaged model's growth rate.

    A large model is stepped on a light grid, and then corrected by that grid's error for the averaged model.
    """
    averaged = generations(grids[0])
    if averaged.moves.size <= _LARGE:
        return _refined_until_agreed(averaged, growth_rate)
    light = generations(grids[LIGHT])
    r0, rate, error = _refined_until_agreed(light, growth_rate)
    shift = growth_rate - light.growth_rate(growth_rate) if growth_rate > 0 else 0.0
    return PeriodicThreshold(r0 * averaged.leading.radius / light.leading.radius, rate + shift, error)


def _refined_until_agreed(averaged: NextGeneration, growth_rate: float) -> PeriodicThreshold:
    def change(before: tuple[float, float], now: tuple[float, float]) -> float:
        scale = max(abs(now[1]), 1 / averaged.generation_moments[0])
        return max(abs(now[0] / before[0] - 1), abs(now[1] - before[1]) / scale)

    found = confirmed(_ever_finer(averaged, growth_rate), change, _TOLERANCE)
    if found is None or not found.change < 1e-3:
        raise Undefined("The periodic operator could not be resolved: the period and the durations differ too much.")
    return PeriodicThreshold(*found.figure, found.change)


def _ever_finer(averaged: NextGeneration, growth_rate: float) -> Iterator[tuple[float, float]]:
    """Yield R0 and the growth rate as steps and cells are halved. Each starts the search for the next."""
    base, generation = averaged.grid, averaged.generation_moments[0]
    curves, period = base.coupling.forcing_curves(base.coupling.varying), float(base.system.period or 0.0)
    samples = [curve(np.linspace(0, period, 512)) for curve in curves]
    swing = min(max(float(np.ptp(values) / (values.mean() or 1)) for values in samples), 2.0)
    steps = math.ceil(max(swing * period * (1 / generation + abs(growth_rate)) / 5, 6))
    reach, found = seasonal_ages(base, averaged), (averaged.leading.radius, growth_rate)
    for attempt in range(12 if steps < _MOST_STEPS else 0):
        grid = base.refined(max(period / 2, reach.max() / _MOST_CELLS) / 2**attempt, reach)
        edges = time_edges(curves, period, steps * 2**attempt, 1e-5, attempt)
        if (grid.size + 30) * len(edges) > _MOST_WORK * (1 if attempt > 1 else 10):
            break
        cycle = _Cycle(grid, edges)
        r0, rate = cycle.r0(found[0], period / generation), cycle.growth_rate(found[1])
        if math.isfinite(r0 + rate):
            yield (found := (r0, rate))


def seasonal_ages(grid: Grid, averaged: NextGeneration) -> Floats:
    """Return the ages over which the seasons leave their mark."""
    x = np.zeros(grid.size)
    x[averaged.members] = averaged.moves.resolvent(0.0).solve(averaged.entering @ averaged.leading.right)
    reach = live_ages(grid, x, averaged.members)
    if grid.system.infections and grid.coupling.varying[grid.coupling.uninfected].any():
        return np.maximum(reach, live_ages(grid, background(grid).x, ~grid.carrying))
    return reach


class _Cycle:
    """The linearised model over one period."""

    def __init__(self, grid: Grid, edges: Floats) -> None:
        self._lengths, self._period = np.diff(edges), float(edges[-1])
        forcing = grid.coupling.forcing(gauss_cells(edges, _STAGES)[0])
        averaged = generations(grid)
        x = background(grid).x if grid.system.infections else np.zeros(grid.size)
        drivers = np.isin(np.arange(grid.coupling.n_drivers), averaged.drivers)
        kept = marked(grid, averaged.members, drivers)
        pencil = linearised(grid, x, forcing[0, 0]).part(kept)
        orbit = periodic_orbit(grid, x, forcing, self._lengths) if grid.system.infections else x
        self._values = linearised_in_time(grid, orbit, forcing, kept)
        self._new = (pencil.columns >= pencil.size - drivers.sum()) & (pencil.rows != pencil.columns)
        self._stages, self._start = Stages(pencil, _STAGES), np.zeros(pencil.size)
        occupancy = averaged.moves.resolvent(0.0).solve(averaged.entering @ np.ones(len(averaged.drivers)))
        self._start[: len(occupancy)] = occupancy * averaged.moves.mass

    def growth_rate(self, guess: float) -> float:
        rate = guess + self._log_multiplier(1.0, guess) / self._period
        far = abs(rate - guess) * self._period > 1
        return rate + self._log_multiplier(1.0, rate) / self._period if far else rate

    def r0(self, guess: float, slope: float) -> float:
        """Return the divisor of infectivity that makes the Floquet multiplier 1, or NaN.

        `slope` is a first guess at the generations in a period.
        """

        def growth(log_divisor: float) -> float:
            return self._log_multiplier(math.exp(log_divisor), 0.0)

        root = secant(growth, math.log(guess), -slope, tolerance=1e-8, longest_step=1.0)
        return math.nan if root is None else math.exp(root)

    def _log_multiplier(self, divisor: float, shift: float) -> float:
        scale = np.where(self._new, 1 / divisor, 1.0)
        steps = [self._stages.step(v * scale, h, shift) for v, h in zip(self._values, self._lengths, strict=True)]
        multiplier, vector = _leading(lambda people: swept(steps, people)[0], self._start)
        if not multiplier > 0:
            return math.nan
        self._start = vector
        return math.log(multiplier)


def _leading(operator: Callable[[Array], Array], start: Floats) -> tuple[float, Floats]:
    for _ in range(5):
        for values, residuals, vector in ritz_values(operator, start, 60, 2):
            start = vector.real
            if residuals[0] < 1e-10:
                return float(values[0].real if abs(values[0].imag) < 1e-6 * abs(values[0]) else math.nan), start
    return math.nan, start


def periodic_orbit(grid: Grid, x: Floats, forcing: Floats, lengths: Floats) -> Floats:
    """Return the infection-free periodic orbit, by Newton's method from the averaged model's steady state x.

    It has the shape (steps, stages, unknowns), or is x itself if the forcing leaves the uninfected alone.
    """
    if not grid.coupling.varying[grid.coupling.uninfected].any():
        return x
    if background(grid).later is not None:
        raise Undefined(f"{background(grid).trend}, so it has no periodic state for the infection to invade.")
    dynamics = Uninfected(grid, _STAGES)
    guesses = [np.repeat(x[:, None], _STAGES, axis=1)] * len(lengths)
    people = dynamics.narrowed(x * grid.mass)
    active = dynamics.narrowed(grid.active * 1.0)
    for _ in range(25):
        steps, sources = zip(*map(dynamics.near, guesses, forcing, lengths), strict=True)
        people = made_periodic(
            steps, people, sources, active, rtol=1e-11, atol=1e-13 * people.sum(), restart=300, maxiter=2
        )
        now, stages = swept(steps, people, sources)
        before, guesses = guesses, list(map(dynamics.widened, stages))
        change = max(grid.mass @ np.abs(new - old).max(axis=1) for new, old in zip(guesses, before, strict=True))
        if not grid.coupling.crowded or change < 1e-6 * people.sum():
            start = sum(cohort.count for cohort in before_initial_cases(grid.system))
            if np.abs(active * (now - people)).sum() < 1e-7 * people.sum() and people.sum() > 1e-6 * start:
                return np.array(guesses).transpose(0, 2, 1)
            break
    raise Undefined("No periodic state of the infection-free population was found for the infection to invade.")
