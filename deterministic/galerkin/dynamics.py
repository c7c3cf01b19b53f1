"""The discretised model's rate of change, and its linearisation.

A linearisation's unknowns are x, then the readings, then the drives. Keeping the last two keeps it sparse.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Floats, Ints, floats
from .coupling import NO_DRIVE
from .grid import OUTSIDE, UNMULTIPLIED, Grid
from .pencil import Pencil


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
