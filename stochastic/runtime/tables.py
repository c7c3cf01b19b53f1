"""Curves and laws as tables that kernels read.

A table is a piecewise polynomial of degree 5. A guide, indexed by the leading bits of the argument, finds the
piece in a step or two at any scale. A clock is a pair of tables, a cumulative rate and its inverse, and gives
the age of the next event from any age.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Floats
from ...numerics.compiling import inline, routine
from ...numerics.piecewise import Piecewise
from .structs import FLOAT, INT, SHORTS, Memory, Ref, Struct, float_bits

_POWERS = ("c0", "c1", "c2", "c3", "c4", "c5")
_GUIDE_SIZE = 1 << 15

PIECE = Struct("Piece", start=FLOAT, per_width=FLOAT, **dict.fromkeys(_POWERS, FLOAT))
TABLE = Struct("Table", pieces=PIECE, guide=SHORTS, shift=INT, offset=INT, last=INT)
CLOCK = Struct("Clock", cumulative=TABLE, inverse=TABLE)

table_at, clock_at = TABLE.caster(), CLOCK.caster()


def new_table(memory: Memory, curve: Piecewise) -> Array:
    """Return a TABLE, such as of `curve.table(upper)` or of an `envelope`. The tail may be inf."""
    cells, powers = curve.coefficients.shape
    pieces = np.zeros(cells + 2, PIECE.dtype)
    pieces["start"] = np.append(curve.edges, np.inf)
    pieces["per_width"][:cells] = 1 / np.maximum(np.diff(curve.edges), 1e-308)
    for power in range(powers):
        pieces[_POWERS[power]][:cells] = curve.coefficients[:, power]
    pieces["c0"][cells:] = curve.tail
    return memory.new(TABLE, pieces=pieces, **_guide(curve.edges))


def new_clock(memory: Memory, tables: tuple[Piecewise, Piecewise]) -> Array:
    """Return a CLOCK, from `law_clock` or `curve_clock`."""
    return memory.new(CLOCK, cumulative=new_table(memory, tables[0]), inverse=new_table(memory, tables[1]))


def new_bins(memory: Memory, edges: Floats, before: int) -> Array:
    """Return a TABLE for `count_age`, of a histogram whose bins follow `before` others in a row."""
    starts = np.union1d(0.0, edges[(edges > 0) & np.isfinite(edges)])
    bins = np.searchsorted(edges, starts, side="right")
    numbers = np.where((bins > 0) & (bins < len(edges)), bins + before, 0).astype(float)
    return new_table(memory, Piecewise(starts, numbers[:-1, None], float(numbers[-1]), np.empty(0)))


def _guide(edges: Array) -> dict[str, object]:
    """Return a guide. Slot k holds arguments whose shifted bits are k + offset: in pieces guide[k] to guide[k + 1]."""
    inner = edges[edges > 0].view(np.int64)
    low, high = (int(inner[0]), int(inner[-1])) if len(inner) else (0, 0)
    shift = max(((high - low) // max(min(_GUIDE_SIZE, 64 * len(edges)), 2 * len(edges))).bit_length(), 32)
    slots = np.arange(low >> shift, (high >> shift) + 1)
    starts = (slots[1:] << shift).view(np.float64)
    guide = np.concatenate([[0], np.searchsorted(edges, starts, side="right") - 1, [len(edges) - 1]])
    return {"guide": guide.astype(np.int32), "shift": shift, "offset": slots[0], "last": len(slots) - 1}


@inline
def piece_of(table: Ref, x: float) -> Ref:
    """Return the piece that holds a finite x. `piece[1].start` is its end."""
    slot = min(max((float_bits(x) >> table.shift) - table.offset, 0), table.last)
    low, high = np.int64(table.guide[slot]), np.int64(table.guide[slot + 1])
    while high - low > 1:
        middle = (low + high + 1) >> 1
        if table.pieces[middle].start <= x:
            low = middle
        else:
            high = middle - 1
    return table.pieces[low + np.int64(table.pieces[low + 1].start <= x)]


@inline
def value(table: Ref, x: float) -> float:
    """Return the table at a finite x ≥ 0."""
    piece = piece_of(table, x)
    u = (x - piece.start) * piece.per_width
    square = u * u
    higher = (piece.c2 + piece.c3 * u) + square * (piece.c4 + piece.c5 * u)
    return max(piece.c0 + (piece.c1 * u + square * higher), 0.0)


@inline
def count_age(bins: Ref, age: float, counts: Ref, row_start: int) -> None:
    """Add one to the bin that holds an age. `bins` gives its number from 1, or 0 for an age outside the edges."""
    number = int(piece_of(bins, age).c0)
    if number:
        counts[row_start + number - 1] += 1


@routine
def highest(envelope: Ref, low: float, high: float) -> float:
    """Return the greatest step of an envelope on [low, high]."""
    piece, top = piece_of(envelope, low), 0.0
    while piece.start <= high:
        top = max(top, piece.c0)
        piece = piece[1]
    return top


@inline
def age_after(clock: Ref, age: float, amount: float) -> float:
    """Return the age by which `amount` more has accumulated than at `age`, or inf if beyond the clock's reach.

    With an exponential amount of mean 1, this draws the age at which a law fires for someone who enters at
    `age`. With one of mean 1/m, it draws the next point of a Poisson process of m times the clock's rate.
    """
    return age_at(clock, level_at(clock, age) + amount, age)


@inline
def level_at(clock: Ref, age: float) -> float:
    """Return what has accumulated before an age."""
    return value(clock.cumulative, age) if age > 0.0 else 0.0


@inline
def age_at(clock: Ref, level: float, youngest: float) -> float:
    """Return the first age from `youngest` at which a level is reached."""
    return max(value(clock.inverse, min(level, 1e300)), youngest)
