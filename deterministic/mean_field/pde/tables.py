"""What one step does to a cell or a leg, from integrals of survival over intervals of age.

A *transit* is one step's passage: for cells, transit 0 is that of the newborn and transit k + 1 takes cell k to
cell k + 1. Someone in a cell passes an age at the fraction u of it before the end of the step with chance 1 − u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Floats
from ..shapes import Shape, Window
from .integrals import HUGE, integrals


class Table(NamedTuple):
    """Values for the transits from `first` on. For all others they are 0."""

    first: int
    values: Floats


class Transits(NamedTuple):
    """For each person who starts a transit. The dicts hold the shape's windows."""

    slices: int
    """How many pieces of age were integrated over, which is what the tables cost."""
    survival: Table
    exits: list[Table]
    exposure: dict[Window, Table]
    before: dict[Window, Table]
    """The cumulative hazard of a move in the first half of the step, for a driver of 1."""
    after: dict[Window, Table]
    present: dict[Window, Table]
    """The share inside a window at the end of the step."""


def cell_transits(shape: Shape, edges: Floats) -> Transits:
    """`edges` are those of one cell more than there are, since the last cell is its own successor."""
    slices = integrals(shape, edges, with_atoms=True)
    _, whole, _ = slices.moments(Window())
    mean = np.append(whole, np.zeros(len(edges) - 1 - len(whole))) / np.diff(edges)
    per_head = np.divide(1.0, mean, out=np.zeros_like(mean), where=mean > 0)
    leaving, entering = np.append(0.0, per_head[:-1]), np.append(1.0, (slices.passing * per_head)[:-1])

    def passage(first: int, total: Floats, late: Floats) -> Table:
        values = np.append(entering[first : first + len(total)] * (total - late), 0.0)[: len(mean) - first]
        values[1:] += leaving[first + 1 : first + len(values)] * late[: len(values) - 1]
        return Table(first, values)

    survival, exits = _conserved(entering * mean, [passage(0, *moments) for moments in slices.exits()])
    transits = Transits(slices.size, survival, exits, {}, {}, {}, {})
    for window in shape.windows:
        first, total, late = slices.moments(window)
        scale = per_head[first : first + len(total)]
        transits.exposure[window] = passage(first, total, late)
        transits.before[window] = Table(first + 1, (late * scale)[: len(mean) - first - 1])
        transits.after[window] = Table(first, (total - late) * scale)
        transits.present[window] = Table(first, total * scale / np.diff(edges[first : first + len(total) + 1]))
    return transits


def leg_transits(shape: Shape, edges: Floats) -> Transits:
    """For people of one age, which passes from each of `edges` to the next in turn. They meet no atom."""
    slices = integrals(shape, edges, with_atoms=False)
    survival, exits = _conserved(slices.passing, [Table(0, total) for total, _ in slices.exits()])
    transits = Transits(slices.size, survival, exits, {}, {}, {}, {})
    for window in shape.windows:
        first, total, late = slices.moments(window)
        passing = np.maximum(slices.passing[first : first + len(total)], 1 / HUGE)
        transits.exposure[window] = Table(first, total)
        transits.before[window] = Table(first, total - late)
        transits.after[window] = Table(first, np.minimum(late / passing, HUGE))
        low, high = np.searchsorted(edges[1:], window[1:])
        transits.present[window] = Table(int(low), np.ones(high - low))
    return transits


def _conserved(survival: Floats, exits: list[Table]) -> tuple[Table, list[Table]]:
    total = survival + sum(table.values for table in exits)
    scale = np.divide(1.0, total, out=np.zeros_like(total), where=total > 0)
    return Table(0, survival * scale), [_trimmed(table.values * scale) for table in exits]


def _trimmed(values: Floats) -> Table:
    held = np.flatnonzero(values)
    return Table(int(held[0]), values[held[0] : held[-1] + 1]) if len(held) else Table(0, values[:0])
