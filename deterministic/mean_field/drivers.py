"""The drivers' values from the weighted counts, compiled: the force of infection, forcing and crowding.

Where a crowding curve jumps, at a *level* L, the rates are those of one side or the other, so the curve is read as

    c(P) = its continuous part + Σ over levels of rise × side,

where the side is 1 above L and 0 below it. If the flows on both sides push P towards L, it is held there and the side
is the share in (0, 1) that makes dP/dt = 0 (Filippov's sliding). Each solver finds the sides in its own way, from the
*drift* of each *watched count*: the net rate of change of a population P that some crowding reads.
A step must not leap a *narrow stretch* of P: one between two levels, or around a peak or a dip of crowding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...numerics.arrays import Array, Floats, Ints
from ...numerics.compiling import inline, vectorised
from ...numerics.piecewise import Piecewise

Record = Any
"""One element of a structured array, whose fields compiled code reads as attributes."""
_FORCING, _CROWDING, _POPULATION, _FIRST, _TERMS, _WEIGHTS = range(6)
LEVEL = np.dtype((np.record, [("at", np.float64), ("watch", np.int64), ("population", np.int64)]))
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


class Curves(NamedTuple):
    """Piecewise polynomials, end to end. The last row of each holds for ever."""

    starts: Ints
    edges: Floats
    coefficients: Floats


class Drivers(NamedTuple):
    """The arrays of a `Coupling`."""

    rows: Ints
    """(drivers, 6): its forcing, its crowding or −1, the number of P, its first X, how many, and its first weight."""
    bases: Floats
    weights: Floats
    divisors: Ints
    """For each weighted count, the one that divides it, or −1."""
    crowding: Curves
    jumps: Levels
    largest: float
    """The population up to which crowding is tabulated. Without crowding it is inf."""
    shares: Floats
    """Scratch for X / P."""


def packed(tables: Sequence[Piecewise]) -> Curves:
    """Return some tables end to end, for compiled code."""
    starts = np.cumsum([0, *(len(table.edges) for table in tables)], dtype=np.int64)
    coefficients = np.zeros((starts[-1], max((table.coefficients.shape[1] for table in tables), default=1)))
    for stop, table in zip(starts[1:], tables, strict=True):
        coefficients[stop - len(table.edges) : stop - 1, : table.coefficients.shape[1]] = table.coefficients
        coefficients[stop - 1, 0] = table.tail
    return Curves(starts, np.concatenate([np.empty(0), *(table.edges for table in tables)]), coefficients)


@inline
def set_drivers(drivers: Drivers, weighted_counts: Floats, forcing: Floats, values: Floats) -> bool:
    """Fill `values` with the drivers, and say whether a population has outgrown the tables of crowding."""
    for j in range(len(drivers.divisors)):
        divisor = 1.0 if drivers.divisors[j] < 0 else weighted_counts[drivers.divisors[j]]
        drivers.shares[j] = weighted_counts[j] / divisor if divisor > 0 else 0.0
    outgrown = False
    for i in range(len(drivers.bases)):
        row = drivers.rows[i]
        total = drivers.bases[i] + _force_of_infection(drivers, row)
        if row[_CROWDING] >= 0:
            population = weighted_counts[row[_POPULATION]]
            outgrown |= population > drivers.largest
            total *= _crowding_at(drivers, row[_CROWDING], row[_POPULATION], population)
        values[i] = total * forcing[row[_FORCING]]
    return outgrown


@vectorised
def _force_of_infection(drivers: Drivers, row: Ints) -> float:
    """Return Σ_j C_j X_j / P_j for one driver. For a birth the same sum is the fertility, and for a transition 0."""
    contacts, shares, force = drivers.weights[row[_WEIGHTS] :], drivers.shares[row[_FIRST] :], 0.0
    for j in range(row[_TERMS]):
        force += contacts[j] * shares[j]
    return force


@inline
def _crowding_at(drivers: Drivers, curve: int, counted_in: int, population: float) -> float:
    """Return a crowding curve's value, with each of its jumps taken as far as the level's side says."""
    jumps, shift = drivers.jumps, 0.0
    for index in range(len(jumps.levels)):
        level = jumps.levels[index]
        if level.population == counted_in:
            above = population >= level.at * (1 - SHARP)
            population = max(population, level.at * (1 + SHARP)) if above else population
            shift += jumps.rises[index, curve] * (jumps.sides[index] - above)
    return max(curve_at(drivers.crowding, curve, population) + shift, 0.0)


@inline
def curve_at(curves: Curves, curve: int, x: float) -> float:
    """Return a curve's value at x."""
    return max(curve_and_slopes(curves, curve, x)[0], 0.0)


@inline
def curve_and_slopes(curves: Curves, curve: int, x: float) -> tuple[float, float, float]:
    """Return a curve's value at x and its first two derivatives."""
    stop = curves.starts[curve + 1]
    cell = cell_of(curves.edges, curves.starts[curve], stop, x)
    width = curves.edges[cell + 1] - curves.edges[cell] if cell + 1 < stop else 1.0
    within = (x - curves.edges[cell]) / width if cell + 1 < stop else 0.0
    value = slope = bend = 0.0
    for power in range(curves.coefficients.shape[1] - 1, -1, -1):
        bend = bend * within + 2 * slope
        slope = slope * within + value
        value = value * within + curves.coefficients[cell, power]
    return value, slope / width, bend / width / width


@vectorised
def cell_of(edges: Floats, low: int, high: int, x: float) -> int:
    """Return the last index in [low, high) whose edge is at most x, or `low`."""
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[middle] <= x:
            low = middle
        else:
            high = middle
    return low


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
