"""The discretised model's rate of change, its linearisation, and its steady state for fixed drivers.

A linearisation's unknowns are x, then the weighted counts, then the drivers. Keeping the last two keeps it sparse.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array, Floats, Ints, floats
from .coupling import NO_DRIVER
from .grid import OUTSIDE, UNMULTIPLIED, Grid
from .pencil import Pencil, solved_by_group

ClosedTotals = dict[tuple[int, int, bool], float]
"""The people in each closed set, by the group and state of its last unknown and whether that is a tail."""


def drivers_at(grid: Grid, x: Floats) -> Floats:
    return grid.coupling.drivers(grid.weights @ x)


def movement(grid: Grid, drivers: Floats | None = None, forcing: Floats | None = None) -> tuple[Pencil, Floats]:
    """Return how people move and the rate at which they are born, for fixed drivers, which make the model linear.

    Unless they are given, the drivers are 0 and the forcing is that of the long run.
    """
    drivers = np.zeros(grid.coupling.n_drivers) if drivers is None else drivers
    forcing = grid.coupling.lasting_forcing if forcing is None else forcing
    values = grid.values * np.append(grid.coupling.multipliers(drivers, forcing), 1.0)[grid.channels]
    born = grid.columns == OUTSIDE
    pencil = Pencil(grid.rows[~born], grid.columns[~born], values[~born], grid.mass)
    return pencil, floats(np.bincount(grid.rows[born], values[born], grid.size))


def rate_of_change(grid: Grid, x: Floats, forcing: Floats) -> Floats:
    multipliers = np.append(grid.coupling.multipliers(drivers_at(grid, x), forcing), 1.0)
    fluxes = grid.values * multipliers[grid.channels] * np.append(x, 1.0)[grid.columns]
    return floats(np.bincount(grid.rows, fluxes, grid.size))


def driver_jacobian(grid: Grid, x: Floats, drivers: Floats, forcing: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the derivative of the rate of change in the drivers, as rows, drivers and values."""
    coupling, flux, parts = grid.coupling, grid.values * np.append(x, 1.0)[grid.columns], []
    for driver, slope in zip(coupling.both_drivers, coupling.multiplier_slopes(drivers, forcing), strict=True):
        used = _driven(grid, driver)
        parts.append((grid.rows[used], driver[grid.channels[used]], flux[used] * slope[grid.channels[used]]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def linearised(grid: Grid, x: Floats, forcing: Floats) -> Pencil:
    """Return the Jacobian at x, with the same pattern for every x."""
    coupling, weights = grid.coupling, grid.weights
    weighted = weights @ x
    drivers, first_driver = coupling.drivers(weighted), grid.size + coupling.rates.n_counts
    moves, _ = movement(grid, drivers, forcing)
    own = np.arange(grid.size, first_driver + coupling.n_drivers)
    driven, by_count, slopes = coupling.driver_slopes(weighted)
    driven_rows, by_driver, sizes = driver_jacobian(grid, x, drivers, forcing)
    parts = [
        (moves.rows, moves.columns, moves.values),
        (own, own, -np.ones(len(own))),
        (np.repeat(own[: coupling.rates.n_counts], np.diff(weights.indptr)), weights.indices, weights.data),
        (first_driver + driven, grid.size + by_count, slopes),
        (driven_rows, first_driver + by_driver, sizes),
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return Pencil(rows, columns, values, np.append(grid.mass, np.zeros(len(own))))


def linearised_in_time(grid: Grid, x: Floats, forcing: Floats, kept: Array) -> Floats:
    """Return the values of `linearised(...).part(kept)`, in a last axis, for each of many forcings.

    x is one state for all, or one for each. Every value is in proportion to the forcing of at most one channel.
    """
    if x.ndim > 1:
        return np.array([linearised_in_time(grid, *pair, kept) for pair in zip(x, forcing, strict=True)])
    if forcing.ndim == 1:
        return linearised(grid, x, forcing).part(kept).values
    coupling, plain = grid.coupling, linearised(grid, x, np.ones(grid.coupling.n_channels))
    moved = grid.channels[grid.columns != OUTSIDE]
    driven = np.concatenate([grid.channels[_driven(grid, driver)] for driver in coupling.both_drivers])
    channels = np.concatenate([moved, np.full(len(plain.values) - len(moved) - len(driven), UNMULTIPLIED), driven])
    inside = kept[plain.rows] & kept[plain.columns]
    return plain.values[inside] * np.insert(forcing, coupling.n_channels, 1.0, axis=-1)[..., channels[inside]]


def _driven(grid: Grid, driver: Ints) -> Ints:
    """Return the grid's entries whose channels have such a driver."""
    return np.flatnonzero(np.append(driver, NO_DRIVER)[grid.channels] != NO_DRIVER)


def marked(grid: Grid, unknowns: Array | bool, drivers: Array | bool, weighted: bool = True) -> Array:
    """Return a mask over a linearisation's unknowns."""
    sizes = (grid.size, grid.coupling.rates.n_counts, grid.coupling.n_drivers)
    return np.concatenate([np.broadcast_to(*part) for part in zip((unknowns, weighted, drivers), sizes, strict=True)])


class SteadySolver:
    """Solves  A(u) x + inflow(u) = 0  for any drivers u that are 0 just where the given ones are.

    Where nobody leaves a set of states, the start sets its number of people instead. If births feed such a closed set
    it grows for ever, and is left out of x.
    """

    def __init__(self, grid: Grid, drivers: Floats, start: Floats | ClosedTotals) -> None:
        self.grid = grid
        moves, births = movement(grid, drivers)
        self._labels = moves.traps()
        trapped = self._labels >= 0
        self.growing = trapped & moves.reached(births > 0) if trapped.any() else trapped
        self._closed = np.flatnonzero(trapped & ~self.growing)
        last = np.zeros(self._labels.max(initial=0) + 1, int)
        np.maximum.at(last, self._labels[self._closed], self._closed)
        self._row = last[self._labels[self._closed]]  # whose equation gives way to the count of people
        keys = {row: (int(grid.group[row]), int(grid.state[row]), bool(grid.tails[row])) for row in set(self._row)}
        if not isinstance(start, dict):
            people = self._absorbed(moves, start) if keys else start
            start = {key: float(people[row]) for row, key in keys.items()}
        self.conserved: ClosedTotals = start
        self._people = np.zeros(grid.size)
        self._people[list(keys)] = [start.get(key, 0.0) for key in keys.values()]
        self.held = self._people > 0
        self._replaced = self.growing.copy()
        self._replaced[self._row] = True

    def solve(self, drivers: Floats) -> tuple[Floats, Any]:
        """Return x, and the factors that `respond` takes."""
        moves, births = movement(self.grid, drivers)
        kept, growing = ~self._replaced[moves.rows], np.flatnonzero(self.growing)
        closed = Pencil(
            np.concatenate([moves.rows[kept], self._row, growing]),
            np.concatenate([moves.columns[kept], self._closed, growing]),
            np.concatenate([moves.values[kept], -moves.mass[self._closed], -np.ones(len(growing))]),
            moves.mass,
        )
        factors = closed.resolvent(0.0)
        return factors.solve(np.where(self._replaced, self._people, births)), factors

    def respond(self, factors: Any, rows: Ints, columns: Ints, values: Floats) -> sparse.csr_array:
        """Return the change in x for each driver, from the entries of the changes in the rates."""
        shape, kept = (self.grid.size, self.grid.coupling.n_drivers), ~self._replaced[rows]
        sources = sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)
        return solved_by_group(factors, sources, self.grid.group)

    @cached_property
    def unbounded(self) -> Array:
        """The states that grow for ever although they take part in some rate, as a mask over the unknowns."""
        exposed = np.isin(self.grid.state, [flow.source for flow in self.grid.system.infections])
        return self.growing & (self.grid.counted | exposed)

    def _absorbed(self, moves: Pencil, start: Floats) -> Floats:
        """Return how many of the start end in each closed set, at that set's row."""
        passing, sojourns = self._labels < 0, np.zeros(moves.size)
        sojourns[passing] = moves.part(passing).resolvent(0.0).solve(start[passing])
        return floats(np.bincount(self._row, (start + moves.matrix @ sojourns)[self._closed], moves.size))
