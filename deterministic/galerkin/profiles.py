"""Densities over age, read off a grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from ...model.curves import NO_POINTS
from ...model.stored import stored
from ...numerics.arrays import Floats
from ...numerics.piecewise import Piecewise
from .dynamics import movement
from .grid import Grid

_NEGLIGIBLE = 1e-11


@stored("age-profile")
@dataclass(frozen=True, eq=False)
class AgeProfile:
    """The ages of one group's members of one state, as a density with a polynomial for each cell."""

    group: int
    state: int
    edges: Floats
    coefficients: Floats
    ancient: float
    """The people who have been in the state for ever."""

    @property
    def density(self) -> Piecewise:
        return Piecewise(self.edges, self.coefficients, 0.0, NO_POINTS)

    @property
    def oldest(self) -> float:
        """The age that all but a thousandth of the density is under."""
        ages = np.unique(np.linspace(self.edges[:-1], self.edges[1:], 17)) if len(self.coefficients) else self.edges
        below = self.density.integral(ages)
        return float(ages[np.argmax(below >= 0.999 * below[-1])])


def showing_tails(grid: Grid, drivers: Floats, growth_rate: float = 0.0) -> Grid:
    """Return the grid with cells for all the ages that hold anyone."""
    moves, _ = movement(grid, drivers)
    rates = -moves.values[grid.tails[moves.columns] & (moves.values < 0)] + min(growth_rate, 0.0)
    slowest = np.append(rates[rates > 0], growth_rate if growth_rate > 0 else grid.rate_scale).min()
    return grid.extended(min(100 / slowest, 1e12 / grid.rate_scale))


def profiles(grid: Grid, x: Floats) -> tuple[AgeProfile, ...]:
    found, counts = [], grid.counts(x)
    for group, state in zip(*np.nonzero(counts > 0), strict=True):
        axis, own = grid.axis[group, state], x[grid.index[group, state]]
        held = own[axis.nodes].sum(axis=1) > _NEGLIGIBLE * counts[group, state]
        cells = int(np.flatnonzero(held)[-1]) + 1 if held.any() else 0
        densities = (held[:, None] * own[axis.nodes] / (axis.widths[:, None] * axis.element.weights))[:cells]
        ancient = float(own[-1]) if own[-1] > 1e-9 * counts[group, state] else 0.0
        coefficients = densities @ axis.element.series.T @ _powers(grid.nodes)
        found.append(AgeProfile(int(group), int(state), axis.edges[: cells + 1], coefficients, ancient))
    return tuple(found)


def values_at(grid: Grid, values: Floats, group: int, state: int, ages: Floats) -> Floats:
    """Return a function of age that is known at the nodes and the tail."""
    axis, own = grid.axis[group, state], values[grid.index[group, state]]
    result, inside = np.full(len(ages), own[-1]), ages < axis.end
    cell = np.searchsorted(axis.edges, ages[inside], side="right") - 1
    basis = axis.element.basis((ages[inside] - axis.edges[cell]) / axis.widths[cell])
    result[inside] = (basis * own[axis.nodes[cell]]).sum(axis=1)
    return result


@cache
def _powers(size: int) -> Floats:
    """Return a matrix whose row k holds the coefficients of Legendre's polynomial k on [0, 1]."""
    rows = (Legendre.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef for k in range(size))
    return np.array([np.pad(row, (0, size - len(row))) for row in rows])
