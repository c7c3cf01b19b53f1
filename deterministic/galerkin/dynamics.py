"""The discretised model's rate of change, and its linearisation.

A linearisation's unknowns are x, then the readings, then the drives. Keeping the last two keeps it sparse.

The steady population that constant drives hold up:  A(u) x + inflow(u) = 0.

Where nobody leaves a set of states, its heads are set by the start instead. If births feed such a set it
grows for ever, and is left out of x.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array, Floats, Ints, floats
from .coupling import NO_DRIVE
from .grid import OUTSIDE, UNMULTIPLIED, Grid
from .pencil import Pencil, solved_by_group

Pools = dict[tuple[int, int, bool], float]
"""The heads in each closed set, by the group and state of its last unknown and whether that is a tail."""


def drives_at(grid: Grid, x: Floats) -> Floats:
    return grid.coupling.drives(grid.weights @ x)


def movement(grid: Grid, drives: Floats, forcing: Floats) -> tuple[Pencil, Floats]:
    """With the drives held, the model is linear: how people move, and the rate at which they are born."""
    values = grid.values * np.append(grid.coupling.multipliers(drives, forcing), 1.0)[grid.channels]
    born = grid.columns == OUTSIDE
    pencil = Pencil(grid.rows[~born], grid.columns[~born], values[~born], grid.mass)
    return pencil, floats(np.bincount(grid.rows[born], values[born], grid.size))


def rate_of_change(grid: Grid, x: Floats, forcing: Floats) -> Floats:
    multipliers = np.append(grid.coupling.multipliers(drives_at(grid, x), forcing), 1.0)
    return floats(
        np.bincount(grid.rows, grid.values * multipliers[grid.channels] * np.append(x, 1.0)[grid.columns], grid.size)
    )


def pushes(grid: Grid, x: Floats, drives: Floats, forcing: Floats) -> tuple[Ints, Ints, Floats]:
    """The derivative of the rate of change in the drives, as rows, drives and values."""
    coupling, flux, parts = grid.coupling, grid.values * np.append(x, 1.0)[grid.columns], []
    for drive, slope in zip((coupling.drive, coupling.crowd), coupling.multiplier_slopes(drives, forcing), strict=True):
        used = _driven(grid, drive)
        parts.append((grid.rows[used], drive[grid.channels[used]], flux[used] * slope[grid.channels[used]]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def linearised(grid: Grid, x: Floats, forcing: Floats) -> Pencil:
    """The Jacobian at x, with the same pattern for every x."""
    coupling, weights = grid.coupling, grid.weights
    readings = weights @ x
    drives, first_drive = coupling.drives(readings), grid.size + coupling.rates.n_counts
    moves, _ = movement(grid, drives, forcing)
    own = np.arange(grid.size, first_drive + coupling.n_drives)
    driven, read, slopes = coupling.drive_slopes(readings)
    pushed, pushing, sizes = pushes(grid, x, drives, forcing)
    parts = [
        (moves.rows, moves.columns, moves.values),
        (own, own, -np.ones(len(own))),
        (np.repeat(own[: coupling.rates.n_counts], np.diff(weights.indptr)), weights.indices, weights.data),
        (first_drive + driven, grid.size + read, slopes),
        (pushed, first_drive + pushing, sizes),
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return Pencil(rows, columns, values, np.append(grid.mass, np.zeros(len(own))))


def linearised_in_time(grid: Grid, x: Floats, forcing: Floats, kept: Array) -> Floats:
    """The values of `linearised(...).part(kept)`, in a last axis, for each of many forcings.

    x is one state for all, or one for each. Every value is in proportion to the forcing of at most one channel.
    """
    if x.ndim > 1:
        return np.array([linearised_in_time(grid, *pair, kept) for pair in zip(x, forcing, strict=True)])
    if forcing.ndim == 1:
        return linearised(grid, x, forcing).part(kept).values
    coupling, plain = grid.coupling, linearised(grid, x, np.ones(grid.coupling.n_channels))
    moved = grid.channels[grid.columns != OUTSIDE]
    pushed = np.concatenate([grid.channels[_driven(grid, drive)] for drive in (coupling.drive, coupling.crowd)])
    channels = np.concatenate([moved, np.full(len(plain.values) - len(moved) - len(pushed), UNMULTIPLIED), pushed])
    inside = kept[plain.rows] & kept[plain.columns]
    return plain.values[inside] * np.insert(forcing, coupling.n_channels, 1.0, axis=-1)[..., channels[inside]]


def _driven(grid: Grid, drive: Ints) -> Ints:
    """The grid's entries whose channels have such a drive."""
    return np.flatnonzero(np.append(drive, NO_DRIVE)[grid.channels] != NO_DRIVE)


def marked(grid: Grid, unknowns: Array | bool, drives: Array | bool, readings: bool = True) -> Array:
    """A mask over a linearisation's unknowns."""
    sizes = (grid.size, grid.coupling.rates.n_counts, grid.coupling.n_drives)
    return np.concatenate([np.broadcast_to(*part) for part in zip((unknowns, readings, drives), sizes, strict=True)])


class Steady:
    """Serves all drives that are 0 just where the given ones are."""

    def __init__(self, grid: Grid, drives: Floats, start: Floats | Pools) -> None:
        self.grid = grid
        moves, births = movement(grid, drives, grid.coupling.lasting_forcing)
        self._labels = moves.traps()
        trapped = self._labels >= 0
        self.growing = trapped & moves.reached(births > 0) if trapped.any() else trapped
        self._pooled = np.flatnonzero(trapped & ~self.growing)
        last = np.zeros(self._labels.max(initial=0) + 1, int)
        np.maximum.at(last, self._labels[self._pooled], self._pooled)
        self._row = last[self._labels[self._pooled]]  # whose equation gives way to the count of heads
        keys = {row: (int(grid.group[row]), int(grid.state[row]), bool(grid.tails[row])) for row in set(self._row)}
        if not isinstance(start, dict):
            heads = self._absorbed(moves, start) if keys else start
            start = {key: float(heads[row]) for row, key in keys.items()}
        self.pools: Pools = start
        self._heads = np.zeros(grid.size)
        self._heads[list(keys)] = [start.get(key, 0.0) for key in keys.values()]
        self.held = self._heads > 0
        self._replaced = self.growing.copy()
        self._replaced[self._row] = True

    def solve(self, drives: Floats) -> tuple[Floats, Any]:
        """x, and the factors that `respond` takes."""
        moves, births = movement(self.grid, drives, self.grid.coupling.lasting_forcing)
        kept, growing = ~self._replaced[moves.rows], np.flatnonzero(self.growing)
        closed = Pencil(
            np.concatenate([moves.rows[kept], self._row, growing]),
            np.concatenate([moves.columns[kept], self._pooled, growing]),
            np.concatenate([moves.values[kept], -moves.mass[self._pooled], -np.ones(len(growing))]),
            moves.mass,
        )
        factors = closed.resolvent(0.0)
        return factors.solve(np.where(self._replaced, self._heads, births)), factors

    def respond(self, factors: Any, rows: Ints, columns: Ints, pushes: Floats) -> sparse.csr_array:
        """The change in x for each drive, from the entries of the changes in the rates."""
        shape, kept = (self.grid.size, self.grid.coupling.n_drives), ~self._replaced[rows]
        return solved_by_group(
            factors, sparse.csr_array((pushes[kept], (rows[kept], columns[kept])), shape), self.grid.group
        )

    def gains(self, drives: Floats, x: Floats) -> Floats:
        """The rate at which each unknown of a growing set gains heads from outside it."""
        moves, births = movement(self.grid, drives, self.grid.coupling.lasting_forcing)
        return np.where(self.growing, moves.matrix @ x + births, 0.0)

    @cached_property
    def unbounded(self) -> Array:
        """The states that grow for ever although they take part in some rate, as a mask over the unknowns."""
        grid = self.grid
        exposed = [flow.source for flow in grid.system.infections]
        return self.growing & (grid.read | np.isin(grid.state, exposed))

    def _absorbed(self, moves: Pencil, start: Floats) -> Floats:
        """How many of the start end in each closed set, at that set's row."""
        passing, stays = self._labels < 0, np.zeros(moves.size)
        stays[passing] = moves.part(passing).resolvent(0.0).solve(start[passing])
        return floats(np.bincount(self._row, (start + moves.matrix @ stays)[self._pooled], moves.size))
