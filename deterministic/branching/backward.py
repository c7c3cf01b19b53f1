"""The chance v that one infective starts a chain that never ends, by state, group, age and time.

With A the moves of one infective and (B v) the rate at which they make new cases, each weighted by its own v,

    −∂v/∂t = Aᵀ v + (1 − v) (B v).

This is the transposed linearisation of the model, with one product added, so it lives on the same Galerkin
grid in age and takes the same steps in time. Newton's method from v = 1 falls to the largest solution.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import linalg

from ...numerics.arrays import Floats
from ..galerkin.dynamics import linearised, linearised_in_time, marked
from ..galerkin.grid import Grid
from ..galerkin.pencil import Pencil
from ..galerkin.stepping import Stages, Step, summed
from ..thresholds.generations import infecting
from ..undefined import Undefined

STAGES = 4
NO_SOLUTION = "The equation for the chance of extinction could not be solved."


class Backward:
    """Unknowns are v for each of the grid's infected unknowns, then the readings' and drives' worth."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._kept = marked(grid, grid.carrying, infecting(grid))
        self._people = int(grid.carrying.sum())
        forward = linearised(grid, np.zeros(grid.size), np.ones(grid.coupling.n_channels)).part(self._kept)
        self._rows, self._columns, self._mass = forward.columns, forward.rows, forward.mass
        self._making = np.flatnonzero((self._rows < self._people) & (self._columns >= self._people))

    def rates(self, background: Floats, forcing: Floats) -> Floats:
        return linearised_in_time(self._grid, background, forcing, self._kept)

    def on_grid(self, unknowns: Floats) -> Floats:
        """v for each of the grid's unknowns, in a first axis."""
        chances = np.zeros((self._grid.size, *unknowns.shape[1:]))
        chances[self._grid.carrying] = unknowns[: self._people]
        return chances

    def from_grid(self, chances: Floats, rates: Floats) -> Floats:
        return self._with_worth(chances[self._grid.carrying], rates)

    def steady(self, rates: Floats) -> Floats:
        unknowns = self._with_worth(1.0, rates)
        for _ in range(80):
            values, source = self._near(unknowns, rates)
            # The tiny discount settles v for those who stay for ever.
            before, unknowns = unknowns, self._pencil(values).resolvent(1e-15 * self._grid.pace).solve(source)
            if np.abs(unknowns - before)[: self._people].max() < 1e-10:
                return unknowns
        raise Undefined(NO_SOLUTION)

    def path(self, rates: Floats, lengths: Floats, end: Floats | None) -> tuple[Floats, Floats]:
        """The unknowns at time 0, and at each step's stages. Without their values at the `end` they are periodic.

        rates: (steps, stages, entries), in the order of time. The stages come as (steps, unknowns, stages).
        """
        rates, lengths = rates[::-1, ::-1], lengths[::-1]
        stages = Stages(self._pencil(self._near(np.zeros(len(self._mass)), rates[0, 0])[0]), STAGES)
        chances = 1.0 if end is None else end[: self._people]
        guesses = np.array([[self._with_worth(chances, now) for now in step] for step in rates]).transpose(0, 2, 1)
        heads = self._mass * (1.0 if end is None else end)
        for _ in range(40):
            steps = [self._step(stages, *step) for step in zip(guesses, rates, lengths, strict=True)]
            heads = _closed(steps, heads) if end is None else heads
            before, guesses = guesses, _swept(steps, heads)
            if np.abs(guesses - before)[:, : self._people].max() < 1e-5:
                return guesses[-1] @ (stages.element.exit * stages.element.weights), guesses[::-1, :, ::-1]
        raise Undefined(NO_SOLUTION)

    def _step(self, stages: Stages, guess: Floats, rates: Floats, length: float) -> tuple[Step, Floats]:
        values, sources = zip(*map(self._near, guess.T, rates), strict=True)
        return stages.step(np.array(values), length), np.stack(sources, axis=1)

    def _with_worth(self, chances: Floats | float, rates: Floats) -> Floats:
        """v, with the drives' and then the readings' worth that follow from it."""
        unknowns = np.zeros(len(self._mass))
        unknowns[: self._people] = chances
        feeds = (self._rows >= self._people) & (self._rows != self._columns)
        for _ in range(2):
            worth = np.bincount(self._rows[feeds], rates[feeds] * unknowns[self._columns[feeds]], len(unknowns))
            unknowns[self._people :] = worth[self._people :]
        return unknowns

    def _near(self, unknowns: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """The values of the pencil and the source of the equation, linearised about a guess."""
        rows, columns = self._rows[self._making], self._columns[self._making]
        lasting = summed(rows, rates[self._making] * unknowns[columns], len(unknowns))
        values = rates.copy()
        values[self._making] *= 1 - unknowns[rows]
        return np.append(values, -lasting[: self._people]), unknowns * lasting

    def _pencil(self, values: Floats) -> Pencil:
        own = np.arange(self._people)
        return Pencil(np.append(self._rows, own), np.append(self._columns, own), values, self._mass)


def _swept(steps: list[tuple[Step, Floats]], heads: Floats) -> Floats:
    found = []
    for step, source in steps:
        found.append(step.stages(heads, source))
        heads = step.heads(found[-1])
    return np.array(found)


def _closed(steps: list[tuple[Step, Floats]], guess: Floats) -> Floats:
    """The heads that one period brings back to themselves."""

    def after(heads: Floats, share: float) -> Floats:
        for step, source in steps:
            heads = step.heads(step.stages(heads, share * source))
        return heads

    size = len(guess)
    operator = linalg.LinearOperator((size, size), lambda heads: heads - after(heads, 0.0), dtype=float)
    return guess + linalg.gmres(operator, after(guess, 1.0) - guess, rtol=1e-8, atol=1e-11, restart=min(size, 200))[0]
