"""The chance v that one infective starts a chain that never ends, by state, group, age and time.

With A the moves of one infective and (B v) the rate at which they make new cases, each weighted by its own v,

    −∂v/∂t = Aᵀ v + (1 − v) (B v).

This is the transposed linearisation of the model, with one product added, so it lives on the same Galerkin
grid in age and takes the same steps in time. Newton's method from v = 1 falls to the largest solution.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import special

from ...numerics.arrays import Array, Floats
from ..galerkin.dynamics import linearised, linearised_in_time, marked
from ..galerkin.grid import Grid
from ..galerkin.pencil import Pencil
from ..galerkin.stepping import Stages, Step, made_periodic, summed, swept
from ..thresholds.generations import infection_drivers
from ..undefined import Undefined

STAGES = 4
NO_SOLUTION = "The equation for the chance of extinction could not be solved."
_TERMS, _AVERAGED = 14, 8
_DAMPING = 8.0
"""The series errs by e^(−this)."""


class Backward:
    """The equation on one grid. Its unknowns are v for the infected, then adjoints of weighted counts and drivers."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._kept = marked(grid, grid.carrying, infection_drivers(grid))
        self._n_chances = int(grid.carrying.sum())
        forward = linearised(grid, np.zeros(grid.size), np.ones(grid.coupling.n_channels)).part(self._kept)
        self._rows, self._columns, self._mass = forward.columns, forward.rows, forward.mass
        self._making = np.flatnonzero((self._rows < self._n_chances) & (self._columns >= self._n_chances))

    def rates(self, background: Floats, forcing: Floats) -> Floats:
        return linearised_in_time(self._grid, background, forcing, self._kept)

    def on_grid(self, unknowns: Floats) -> Floats:
        """Return v for each of the grid's unknowns, in a first axis."""
        chances = np.zeros((self._grid.size, *unknowns.shape[1:]), unknowns.dtype)
        chances[self._grid.carrying] = unknowns[: self._grid.carrying.sum()]
        return chances

    def steady(self, rates: Floats) -> Floats:
        unknowns = self.with_adjoints(1.0, rates)
        for _ in range(80):
            values, source = self._linearised(unknowns, rates)
            # The tiny discount settles v for those who stay for ever.
            before, unknowns = unknowns, self._pencil(values).resolvent(1e-15 * self._grid.rate_scale).solve(source)
            if np.abs(unknowns - before)[: self._n_chances].max() < 1e-10:
                return unknowns
        raise Undefined(NO_SOLUTION)

    def path(self, rates: Floats, lengths: Floats, end: Floats | None) -> tuple[Floats, Floats]:
        """Return the unknowns at time 0 and at each step's stages. They are periodic if no `end` is given.

        rates: (steps, stages, entries), in the order of time. The stages come as (steps, unknowns, stages).
        """
        rates, lengths = rates[::-1, ::-1], lengths[::-1]
        stages = Stages(self._pencil(self._linearised(np.zeros(len(self._mass)), rates[0, 0])[0]), STAGES)
        chances = 1.0 if end is None else end[: self._n_chances]
        guesses = np.array([[self.with_adjoints(chances, now) for now in step] for step in rates]).transpose(0, 2, 1)
        start = self._mass * (1.0 if end is None else end)
        for _ in range(40):
            steps, sources = zip(*map(partial(self._step, stages), guesses, rates, lengths), strict=True)
            if end is None:
                start = made_periodic(steps, start, sources, rtol=1e-8, atol=1e-11, restart=200)
            before, guesses = guesses, np.array(swept(steps, start, sources)[1])
            if np.abs(guesses - before)[:, : self._n_chances].max() < 1e-5:
                return guesses[-1] @ (stages.element.exit * stages.element.weights), guesses[::-1, :, ::-1]
        raise Undefined(NO_SOLUTION)

    def _step(self, stages: Stages, guess: Floats, rates: Floats, length: float) -> tuple[Step, Floats]:
        values, sources = zip(*map(self._linearised, guess.T, rates), strict=True)
        return stages.step(np.array(values), length), np.stack(sources, axis=1)

    def with_adjoints(self, chances: Floats | float, rates: Floats) -> Floats:
        """Return v, with the adjoints that follow from it: the lasting chains that a unit of each gives rise to."""
        unknowns = np.zeros(len(self._mass))
        unknowns[: self._n_chances] = chances
        feeds = (self._rows >= self._n_chances) & (self._rows != self._columns)
        for _ in range(2):
            adjoints = np.bincount(self._rows[feeds], rates[feeds] * unknowns[self._columns[feeds]], len(unknowns))
            unknowns[self._n_chances :] = adjoints[self._n_chances :]
        return unknowns

    def _linearised(self, unknowns: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Return the values of the pencil and the source of the equation, linearised about a guess."""
        rows, columns = self._rows[self._making], self._columns[self._making]
        lasting = summed(rows, rates[self._making] * unknowns[columns], len(unknowns))
        values = rates.copy()
        values[self._making] *= 1 - unknowns[rows]
        return np.append(values, -lasting[: self._n_chances]), unknowns * lasting

    def _pencil(self, values: Floats) -> Pencil:
        own = np.arange(self._n_chances)
        return Pencil(np.append(self._rows, own), np.append(self._columns, own), values, self._mass)


def steady_chances(grid: Grid, background: Floats) -> Floats:
    """Return v for each of the grid's unknowns, in a constant background and under the forcing of the long run."""
    backward = Backward(grid)
    return backward.on_grid(backward.steady(backward.rates(background, grid.coupling.lasting_forcing)))


class Progeny(Backward):
    """The chance that a branching process has at most `size` infections in all, Z being their number.

    For one infective, v = 1 − E s^Z solves the backward equation with 1 − s (1 − v) for each new case's v. That gives
    the Laplace transform of Z at s = e^(−θ), which is inverted by Abate and Whitt's Fourier series with Euler's
    summation. The equations of all its terms are one system, in which their unknowns alternate.
    """

    def __init__(self, grid: Grid, size: float) -> None:
        super().__init__(grid)
        terms, self._size = np.arange(_TERMS), math.floor(size) + 0.5
        self._thetas = (_DAMPING / 2 + 1j * np.pi * terms) / self._size
        self._rows, self._columns, self._making = (
            (index[:, None] * _TERMS + terms).ravel() for index in (self._rows, self._columns, self._making)
        )
        self._mass, self._n_chances = np.repeat(self._mass, _TERMS), self._n_chances * _TERMS
        self._infecting = np.flatnonzero((self._rows >= self._n_chances) & (self._columns < self._n_chances))
        self._s = np.exp(-self._thetas)[self._infecting % _TERMS]

    def transforms(self, rates: Floats, left: Floats, lengths: Floats) -> Array:
        """Return E s^Z at time 0, as (the grid's unknowns, terms). The last rates hold for ever.

        rates: (steps, stages, entries). left: (steps, stages), the share of the susceptibles that is left.
        """
        unknowns = self.steady(self._thinned(rates[-1, -1], left[-1, -1]))
        stages = Stages(self._pencil(np.zeros(len(self._rows) + self._n_chances)), STAGES)
        for now, share, length in zip(rates[::-1, ::-1], left[::-1, ::-1], lengths[::-1], strict=True):
            unknowns = self._stepped(stages, unknowns, self._thinned(now, share), length)
        return 1 - self.on_grid(unknowns.reshape(-1, _TERMS))

    def inverted(self, transform: Array) -> float:
        """Return the chance of at most `size` infections, from the transform of their number."""
        terms = (-1.0) ** np.arange(_TERMS) * (transform / self._thetas).real
        sums = (np.cumsum(terms) - terms[0] / 2) * math.exp(_DAMPING / 2) / self._size
        weights = special.binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        return float(np.clip(weights @ sums[-len(weights) :], 0, 1))

    def _thinned(self, rates: Floats, left: Floats) -> Floats:
        rates = np.repeat(rates, _TERMS, axis=-1)
        rates[..., self._infecting] *= left[..., None]
        return rates

    def _stepped(self, stages: Stages, later: Array, rates: Floats, length: float) -> Array:
        guess = np.repeat(later[:, None], STAGES, axis=1)
        for _ in range(12):
            step, source = self._step(stages, guess, rates, length)
            before, guess = guess, step.stages(self._mass * later, source)
            # The adjoints must settle too: after a pulse they start far too high, and hold v where it was.
            parts = zip(np.split(guess - before, [self._n_chances]), np.split(guess, [self._n_chances]), strict=True)
            if all(np.abs(change).max() <= 3e-3 * np.abs(size).max() + 1e-12 for change, size in parts):
                return guess @ (stages.element.exit * stages.element.weights)
        raise Undefined(NO_SOLUTION)

    def _linearised(self, unknowns: Array, rates: Floats) -> tuple[Array, Array]:
        values, source = super()._linearised(unknowns.astype(complex), rates.astype(complex))
        values[self._infecting] *= self._s
        counted = rates[self._infecting] * (1 - self._s)
        return values, source + summed(self._rows[self._infecting], counted, len(source))
