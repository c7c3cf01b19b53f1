"""Convolutions of the kernels with all past entries, in a time that grows only as the logarithm of the past.

Panels are the leaves of a binary tree. Each node stands for its panels by masses at its own Gauss points, chosen to
integrate polynomials as the panels do. Where a node lies within one cell of the kernels, these masses give the
convolution exactly. A node too small or too old to matter is skipped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....numerics.arrays import Floats, record_type
from ....numerics.compiling import kernel, vectorised
from ..drivers import Record
from .polynomials import NODES, POINTS, TO_POWERS, WEIGHTS, polynomial, position

SOURCE = record_type(
    "cell end_cell row functions integral integrals windows point_mass end_point_mass move end_move", "start mass count"
)
"""An inflow or a segment, with its places in the tables. A segment is `mass` people who entered at `start`."""


class Tables(NamedTuple):
    """The kernels of all sources, end to end. A source's function f in its cell c is at row + c × functions + f."""

    edges: Floats
    coefficients: Floats
    envelope: Floats
    negligible: float
    """The share of a sum that may be left out."""


class History(NamedTuple):
    """The past entries of each inflow, discounted by exp(−Λ) to the end of their own panel or node."""

    edges: Floats
    discounts: Floats
    """(inflows, edges): Λ."""
    entries: Floats
    """(inflows, panels, POINTS): the coefficients of the rate of entry."""
    masses: Floats
    """(inflows, nodes, POINTS + 1). The last bounds the sum of their sizes."""


@vectorised
def _node(end: int, span: int) -> int:
    """Return the node of the `span` panels before panel `end`. Nodes are stored in the order of their middles."""
    return 2 * end - span - 1


@vectorised
def convolve(
    tables: Tables, history: History, source: Record, inflow: int, panels: int, time: float, sums: Floats
) -> int:
    """Add to `sums` each function's convolution with the first `panels` panels, discounted to their end."""
    edges, end, cell, work = history.edges, panels, source.cell, 0
    while end > 0:
        young = time - edges[end]
        while cell < source.end_cell and tables.edges[cell + 1] <= young:
            cell += 1
        if cell == source.end_cell:
            break
        discount = math.exp(history.discounts[inflow, end] - history.discounts[inflow, panels])
        row, span = source.row + (cell - source.cell) * source.functions, end & -end
        while not _is_negligible(tables, row, discount * history.masses[inflow, _node(end, span), POINTS], sums):
            old = time - edges[end - span]
            if old <= tables.edges[cell + 1]:
                _add_node(tables, row, cell, history.masses[inflow, _node(end, span)], discount, young, old, sums)
                break
            if span == 1:
                work += _add_panel(tables, source, cell, history.entries[inflow, end - 1], discount, young, old, sums)
                break
            span >>= 1
        end, work = end - span, work + 1
    return work * (len(sums) + 2)


@vectorised
def _is_negligible(tables: Tables, row: int, mass: float, sums: Floats) -> bool:
    negligible = True
    for function in range(len(sums)):
        negligible &= mass * tables.envelope[row + function] <= tables.negligible * sums[function]
    return negligible


@vectorised
def _add_node(
    tables: Tables, row: int, cell: int, masses: Floats, discount: float, young: float, old: float, sums: Floats
) -> None:
    first, last = position(tables.edges, cell, old), position(tables.edges, cell, young)
    for function in range(len(sums)):
        total = 0.0
        for i in range(POINTS):
            total += masses[i] * polynomial(tables.coefficients[row + function], _between(first, last, i))
        sums[function] += discount * total


@vectorised
def _add_panel(
    tables: Tables, source: Record, cell: int, entries: Floats, discount: float, young: float, old: float, sums: Floats
) -> int:
    """Add a panel's convolution piece by piece, from the cell of its young end, and return how many pieces."""
    pieces = 0
    while cell < source.end_cell and tables.edges[cell] < old:
        low, high = max(young, tables.edges[cell]), min(old, tables.edges[cell + 1])
        first, last = position(tables.edges, cell, low), position(tables.edges, cell, high)
        late, early = 1 - 2 * (low - young) / (old - young), 1 - 2 * (high - young) / (old - young)
        row = source.row + (cell - source.cell) * source.functions
        for i in range(POINTS):
            mass = discount * (high - low) / 2 * WEIGHTS[i] * polynomial(entries, _between(late, early, i))
            for function in range(len(sums)):
                sums[function] += mass * polynomial(tables.coefficients[row + function], _between(first, last, i))
        cell, pieces = cell + 1, pieces + 1
    return pieces


@vectorised
def own_panel(tables: Tables, source: Record, since: float, step: float, moments: Floats) -> int:
    """Set moments[f, k] to function f's convolution with the k-th power over a panel that began `since` ago."""
    cell = source.cell
    while cell < source.end_cell and tables.edges[cell] < since:
        low, high = tables.edges[cell], min(since, tables.edges[cell + 1])
        last = position(tables.edges, cell, high)
        row = source.row + (cell - source.cell) * source.functions
        for i in range(POINTS):
            x = 2 * (since - _between(low, high, i)) / step - 1
            for function in range(source.functions):
                term = polynomial(tables.coefficients[row + function], _between(-1.0, last, i))
                term *= (high - low) / 2 * WEIGHTS[i]
                for power in range(POINTS):
                    moments[function, power] += term
                    term *= x
        cell += 1
    return 3 * (cell - source.cell) * source.functions


@vectorised
def _between(first: float, last: float, node: int) -> float:
    return first + (last - first) * (1 + NODES[node]) / 2


@kernel
def update_tree(history: History, first: int, panels: int) -> None:
    """Bring the tree up to date with the `entries` of the panels from `first` on."""
    for end in range(first + 1, panels + 1):
        half = (history.edges[end] - history.edges[end - 1]) / 2
        for inflow in range(len(history.masses)):
            leaf = history.masses[inflow, _node(end, 1)]
            leaf[POINTS] = 0.0
            for i in range(POINTS):
                leaf[i] = half * WEIGHTS[i] * polynomial(history.entries[inflow, end - 1], NODES[i])
                leaf[POINTS] += abs(leaf[i])
        span = 2
        while end % span == 0:
            _join(history, end, span)
            span *= 2


@vectorised
def _join(history: History, end: int, span: int) -> None:
    """Fill a new node, whose masses are still 0, from its two halves."""
    edges, parent = history.edges, _node(end, span)
    middle = 2 * (edges[end - span // 2] - edges[end - span]) / (edges[end] - edges[end - span]) - 1
    for side in range(2):
        child_end = end - span // 2 * (1 - side)
        child, first, last = _node(child_end, span // 2), middle if side else -1.0, 1.0 if side else middle
        for inflow in range(len(history.masses)):
            masses = history.masses[inflow]
            discount = math.exp(history.discounts[inflow, child_end] - history.discounts[inflow, end])
            masses[parent, POINTS] += discount * masses[child, POINTS]
            for power in range(POINTS):
                moment = 0.0
                for j in range(POINTS):
                    moment += masses[child, j] * _between(first, last, j) ** power
                for i in range(POINTS):
                    masses[parent, i] += discount * moment * TO_POWERS[power, i]
