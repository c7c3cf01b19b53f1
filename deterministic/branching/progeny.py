"""The chance that a branching process has at most M infections in all, Z being their number.

For one infective, v = 1 − E s^Z solves the backward equation with 1 − s (1 − v) for each new case's v. That gives
the Laplace transform of Z at s = e^(−θ), which is inverted by Abate and Whitt's Fourier series with Euler's summation.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ...numerics.arrays import Array, Floats
from ..galerkin.grid import Grid
from ..galerkin.stepping import Stages, summed
from ..undefined import Undefined
from .backward import NO_SOLUTION, STAGES, Backward

_TERMS, _AVERAGED = 14, 8
_DAMPING = 8.0
"""The series errs by e^(−this)."""


class Progeny(Backward):
    """The backward equations of all the terms of the series as one system, in which their unknowns alternate."""

    def __init__(self, grid: Grid, size: float) -> None:
        super().__init__(grid)
        terms, self._size = np.arange(_TERMS), math.floor(size) + 0.5
        self._thetas = (_DAMPING / 2 + 1j * np.pi * terms) / self._size
        self._rows, self._columns, self._making = (
            (index[:, None] * _TERMS + terms).ravel() for index in (self._rows, self._columns, self._making)
        )
        self._mass, self._people = np.repeat(self._mass, _TERMS), self._people * _TERMS
        self._infecting = np.flatnonzero((self._rows >= self._people) & (self._columns < self._people))
        self._s = np.exp(-self._thetas)[self._infecting % _TERMS]

    def transforms(self, rates: Floats, left: Floats, lengths: Floats) -> Array:
        """E s^Z at time 0 for each of the grid's unknowns, as (unknowns, terms). The last rates hold for ever.

        rates: (steps, stages, entries). left: (steps, stages), the share of the susceptibles that is left.
        """
        unknowns = self.steady(self._thinned(rates[-1, -1], left[-1, -1]))
        stages = Stages(self._pencil(np.zeros(len(self._rows) + self._people)), STAGES)
        for now, share, length in zip(rates[::-1, ::-1], left[::-1, ::-1], lengths[::-1], strict=True):
            unknowns = self._stepped(stages, unknowns, self._thinned(now, share), length)
        chances = np.zeros((self._grid.size, _TERMS), complex)
        chances[self._grid.carrying] = unknowns[: self._people].reshape(-1, _TERMS)
        return 1 - chances

    def inverted(self, transform: Array) -> float:
        """The chance of at most `size` infections, from the transform of their number."""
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
            # The worth of a case must settle too: after a pulse it starts far too high, and holds v where it was.
            parts = zip(np.split(guess - before, [self._people]), np.split(guess, [self._people]), strict=True)
            if all(np.abs(change).max() <= 3e-3 * np.abs(size).max() + 1e-12 for change, size in parts):
                return guess @ (stages.element.exit * stages.element.weights)
        raise Undefined(NO_SOLUTION)

    def _near(self, unknowns: Array, rates: Floats) -> tuple[Array, Array]:
        values, source = super()._near(unknowns.astype(complex), rates.astype(complex))
        values[self._infecting] *= self._s
        counted = rates[self._infecting] * (1 - self._s)
        return values, source + summed(self._rows[self._infecting], counted, len(source))
