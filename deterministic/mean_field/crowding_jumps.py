"""The levels at which crowding curves jump, and the narrow stretches of P that a step must not leap.

At a level L the rates are those of one side or the other, so a curve is read as

    c(P) = its continuous part + Σ over levels of rise × side,

where the side is 1 above L and 0 below it. If the flows on both sides push P towards L, it is held there and the side
is the share in (0, 1) that makes dP/dt = 0 (Filippov's sliding). Each solver finds the sides in its own way, from the
*drift* of each *watched count*: the net rate of change of a population P that some crowding reads.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Floats
from ...numerics.compiling import vectorised
from ...numerics.piecewise import Piecewise

LEVEL = np.dtype([("at", np.float64), ("watch", np.int64), ("population", np.int64)])
SHARP = 1e-8
"""A change of crowding within this share of P on either side is a jump."""


class Levels(NamedTuple):
    """The levels of all watched counts. Each has its value, its watched count, and the number of that P."""

    levels: Array
    rises: Floats
    """(levels, crowding curves)."""
    sides: Floats
    """Of each level, from 0 to 1. The solver sets them before it calls `set_drivers`."""
    narrow: Floats
    """(stretches, 3): a watched count, and two of its values that one step must not pass both of."""


@vectorised
def is_above(count: float, level: float) -> bool:
    """Say whether a count is above a level or, but for rounding, at it."""
    return count >= level * (1 - 1e-11)


@vectorised
def leaps(narrow: Floats, watch: int, before: float, after: float) -> bool:
    """Say whether a watched count passes the whole of a narrow stretch between two values."""
    found = False
    for row in range(len(narrow)):
        found |= narrow[row, 0] == watch and min(before, after) < narrow[row, 1] and max(before, after) > narrow[row, 2]
    return found


def levels_of(tables: Sequence[Piecewise], watches: Sequence[tuple[int, set[int]]]) -> Levels:
    """Find the levels of each watched count, given the number of its P and the crowding tables read at it."""
    levels, rises, narrow = [], [], []
    for watch, (population, curves) in enumerate(watches):
        jumps = np.unique(np.concatenate([_jumps(tables[curve]) for curve in curves]))
        jumps = jumps[np.diff(jumps, prepend=0.0) > 2 * SHARP * jumps]
        levels += [(at, watch, population) for at in jumps]
        rises += [[_rise(table, at, SHARP) for table in tables] for at in jumps]
        stretches = [*pairwise(jumps), *(stretch for curve in curves for stretch in _turns(tables[curve]))]
        narrow += [(watch, low * (1 - 2 * SHARP), high * (1 + 2 * SHARP)) for low, high in stretches]
    return Levels(
        levels=np.array(levels, LEVEL),
        rises=np.array(rises, float).reshape(len(levels), len(tables)),
        sides=np.zeros(len(levels)),
        narrow=np.array(narrow, float).reshape(-1, 3),
    )


def _rise(table: Piecewise, at: Floats, reach: float) -> Floats:
    return table(at * (1 + reach)) - table(at * (1 - reach))


def _jumps(table: Piecewise) -> Floats:
    """Return the breaks that are not mere corners."""
    breaks = table.breaks[table.breaks > 0]
    if not len(breaks):
        return breaks
    near, far = (np.abs(_rise(table, breaks, reach)) for reach in (SHARP, 8 * SHARP))
    return breaks[(near > far / 2) & (near > 1e-9 * table(breaks))]


def _turns(table: Piecewise) -> Iterator[tuple[float, float]]:
    """Yield the stretch around each peak and dip, down to half of its height."""
    at = np.union1d(table.edges, table.edges[:-1] + np.diff(table.edges) / 2)
    values = table(at)
    changes = np.diff(values)
    moving = np.flatnonzero(np.abs(changes) > 1e-8 * np.maximum(values[1:], np.median(values)))
    turns = [0, *moving[1:][np.diff(np.sign(changes[moving])) != 0], len(at) - 1]
    for before, turn, after in zip(turns, turns[1:], turns[2:], strict=False):
        height = np.abs(values[[before, after]] - values[turn]).min()
        if height > 1e-6 * values[before : after + 1].max() + 1e-10 * values.max():
            near = before + np.flatnonzero(np.abs(values[before : after + 1] - values[turn]) < height / 2)
            yield at[near[0] - 1], at[near[-1] + 1]
