"""Steps in time by the same Galerkin scheme as in age: of order 2p − 1 for p stages, and L-stable.

Over a step of length h the stages X_i of  mass × dx/dt = J(t) x + s(t)  solve

    Σ_j D_ij mass X_j / h − J_i X_i = s_i + entry_i × people / (weight_i h),

where people is mass × x before the step, with any impulse.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ...model.curves import Curve
from ...numerics.arrays import Array, Floats, Ints
from ...numerics.quadrature import gauss_cells
from .dynamics import linearised, marked, rate_of_change
from .grid import Grid
from .mesh import element, misfit, split_until
from .pencil import Pencil, factorised


class Stages:
    """Makes steps for pencils that have the pattern of this one. Stage values have the shape (unknowns, stages)."""

    def __init__(self, pencil: Pencil, count: int) -> None:
        self.element, self.mass, self.count = element(count), pencil.mass, count
        self.derivative = -self.element.transport * self.element.weights / self.element.weights[:, None]
        self._held = held = np.flatnonzero(pencil.mass)
        stage, self._size = np.arange(count), pencil.size * count
        square = np.zeros((len(held), count, count), int)
        rows = np.append(pencil.rows * count + stage[:, None], square + held[:, None, None] * count + stage[:, None])
        columns = np.append(pencil.columns * count + stage[:, None], square + held[:, None, None] * count + stage)
        places, self._slot = np.unique(columns * self._size + rows, return_inverse=True)
        self._rows = (places % self._size).astype(np.int32)
        self._starts = np.searchsorted(places, self._size * np.arange(self._size + 1)).astype(np.int32)

    def step(self, values: Floats, length: float, shift: float = 0.0) -> Step:
        """Return one step, given the pencil's `values` as (stages, entries). `shift` discounts x at that rate."""
        ageing = np.tile((self.derivative / length + shift * np.eye(self.count)).ravel(), len(self._held))
        data = summed(self._slot, np.append(-values, ageing), len(self._rows))
        return Step(self, sparse.csc_array((data, self._rows, self._starts), shape=(self._size,) * 2), length)


class Step:
    """One step in time, factorised."""

    def __init__(self, stages: Stages, matrix: sparse.csc_array, length: float) -> None:
        self._factors, cell = factorised(matrix), stages.element
        self._mass, self._entry, self._end = stages.mass, cell.entry / cell.weights / length, cell.exit * cell.weights

    def stages(self, people: Floats, source: Floats | float = 0.0) -> Floats:
        return self._factors.solve((people[:, None] * self._entry + source).ravel()).reshape(len(people), -1)

    def at_end(self, stages: Floats) -> Floats:
        return self._mass * (stages @ self._end)


class Uninfected:
    """The infection-free dynamics, with the unknowns of a linearisation that they involve."""

    def __init__(self, grid: Grid, count: int) -> None:
        self.grid, coupling = grid, grid.coupling
        used = coupling.both_drivers[:, coupling.uninfected]
        self.kept = marked(grid, ~grid.carrying, np.isin(np.arange(coupling.n_drivers), used))
        self.stages = Stages(self.pencil(np.zeros(grid.size), np.ones(coupling.n_channels)), count)

    def pencil(self, x: Floats, forcing: Floats) -> Pencil:
        return linearised(self.grid, x, forcing).part(self.kept)

    def narrowed(self, x: Floats) -> Floats:
        """Return these unknowns from the grid's, in a first axis."""
        return np.concatenate([x, np.zeros((len(self.kept) - len(x), *x.shape[1:]))])[self.kept]

    def widened(self, x: Floats) -> Floats:
        wide = np.zeros((len(self.kept), *x.shape[1:]))
        wide[self.kept] = x
        return wide[: self.grid.size]

    def near(self, guess: Floats, forcing: Floats, length: float) -> tuple[Step, Floats]:
        """Return the step and the source of the dynamics linearised about a guess at the stages."""
        pencils = [self.pencil(x, now) for x, now in zip(guess.T, forcing, strict=True)]
        rates = np.stack([rate_of_change(self.grid, x, now) for x, now in zip(guess.T, forcing, strict=True)], axis=1)
        pairs = zip(pencils, self.narrowed(guess).T, strict=True)
        moved = [np.bincount(one.rows, one.values * x[one.columns], one.size) for one, x in pairs]
        step = self.stages.step(np.array([pencil.values for pencil in pencils]), length)
        return step, self.narrowed(rates) - np.stack(moved, axis=1)

    def advance(self, people: Floats, forcing: Floats, length: float) -> tuple[Floats, Floats]:
        """Return mass × x after one step, and its stages, by Newton's method if the dynamics are crowded."""
        guess = np.repeat(people[:, None], self.stages.count, axis=1)
        for _ in range(3 if self.grid.coupling.crowded else 1):
            step, source = self.near(guess, forcing, length)
            stages = step.stages(self.narrowed(people), source)
            guess = self.widened(stages)
        return self.widened(step.at_end(stages)), guess

    def through(self, people: Floats, edges: Floats) -> tuple[Floats, Floats]:
        """Return mass × x after the steps between these times, and x on the way, as (steps, stages, unknowns)."""
        forcing, found = self.grid.coupling.forcing(gauss_cells(edges, self.stages.count)[0]), []
        for now, length in zip(forcing, np.diff(edges), strict=True):
            people, stages = self.advance(people, now, length)
            found.append(stages.T)
        return people, np.array(found)


def swept(steps: Sequence[Step], people: Floats, sources: Sequence[Floats] = ()) -> tuple[Floats, list[Floats]]:
    """Take the steps in turn, each with its source if any. Return mass × x at the end, and each step's stages."""
    stages = []
    for k, step in enumerate(steps):
        stages.append(step.stages(people, sources[k] if sources else 0.0))
        people = step.at_end(stages[-1])
    return people, stages


def made_periodic(
    steps: Sequence[Step], guess: Floats, sources: Sequence[Floats], kept: Floats | float = 1.0, **gmres: float
) -> Floats:
    """Return the mass × x near a guess that the steps bring back to itself, in the unknowns where `kept` is 1.

    Whatever the dynamics conserve is as in the guess.
    """
    operator = linalg.LinearOperator((len(guess),) * 2, lambda x: kept * (x - swept(steps, x)[0]), dtype=float)
    return guess + linalg.gmres(operator, kept * (swept(steps, guess, sources)[0] - guess), **gmres)[0]


def summed(places: Ints, values: Array, size: int) -> Array:
    """Return the sum of the values at each place, as `np.bincount` gives it, but also of complex ones."""
    real = np.bincount(places, values.real, size)
    return real + 1j * np.bincount(places, values.imag, size) if np.iscomplexobj(values) else real


def time_edges(curves: Sequence[Curve], span: float, steps: int, tolerance: float, attempt: int = 0) -> Floats:
    """Return the edges of at least `steps` steps, which fall on the curves' jumps and follow their shapes.

    Each further `attempt` also cuts up the steps that the jumps and shapes alone ask for, however short they are.
    Otherwise two attempts would take a brief pulse in the same steps, and agree on the same error.
    """
    breaks = np.unique(np.concatenate([[], *(curve.breaks(span) for curve in curves)]))
    breaks = breaks[breaks < span * (1 - 1e-9)]
    cuts = np.concatenate([[0.0], breaks if len(breaks) <= 400 else [], [span]])
    pieces = np.ceil(np.maximum(np.diff(cuts) / span, 1 / 8 if len(cuts) < 20 else 0) * steps - 1e-9).astype(int)
    edges = np.unique(np.concatenate([np.linspace(cuts[i], cuts[i + 1], max(n, 1) + 1) for i, n in enumerate(pieces)]))
    coarsest = time_edges(curves, span, 1, tolerance) if attempt else np.array([0.0, span])
    tolerance /= 30 ** min(attempt, 3)

    def too_wide(left: Floats, right: Floats) -> Array:
        wide = (right - left) * 0.74 * 2**attempt > np.diff(coarsest)[np.searchsorted(coarsest, (left + right) / 2) - 1]
        for curve in curves:
            wide |= misfit(curve, curve.integral, left, right, 4)[0] > tolerance * curve.integral(span)
        return wide

    return split_until(edges, too_wide, breaks)
