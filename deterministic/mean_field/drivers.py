"""The drivers' values from the weighted counts, compiled. See `coupling` for the terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...numerics.arrays import Array, Floats, Ints
from ...numerics.compiling import vectorised

Record = Any
"""One element of a structured array, whose fields compiled code reads as attributes."""
_FORCING, _CROWDING, _POPULATION, _FIRST, _TERMS, _WEIGHTS = range(6)

LEVEL = np.dtype([("at", np.float64), ("watch", np.int64), ("population", np.int64)])
SHARP = 1e-8
"""A change of crowding within this share of P on either side is a jump."""


class Curves(NamedTuple):
    """Piecewise polynomials, end to end. The last row of each holds for ever."""

    starts: Ints
    edges: Floats
    coefficients: Floats


class Levels(NamedTuple):
    """Where crowding jumps. See `crowding_jumps` for the terms."""

    levels: Array
    rises: Floats
    """(levels, crowding curves)."""
    sides: Floats
    """Of each level, from 0 to 1. The solver sets them before it calls `set_drivers`."""
    narrow: Floats
    """(stretches, 3): a watched count, and two of its values that one step must not pass both of."""


class Drivers(NamedTuple):
    rows: Ints
    """(drivers, 6): its forcing, its crowding or −1, the number of P, its first X, how many, and its first weight."""
    bases: Floats
    weights: Floats
    divisors: Ints
    """For each weighted count, the one that divides it, or −1."""
    crowding: Curves
    jumps: Levels
    ratios: Floats
    """Scratch."""


@vectorised
def set_drivers(drivers: Drivers, weighted_counts: Floats, forcing: Floats, values: Floats) -> float:
    """Fill `values`, and give the largest population that a crowding curve was read at."""
    for j in range(len(drivers.divisors)):
        divisor = 1.0 if drivers.divisors[j] < 0 else weighted_counts[drivers.divisors[j]]
        drivers.ratios[j] = weighted_counts[j] / divisor if divisor > 0 else 0.0
    largest = 0.0
    for i in range(len(drivers.bases)):
        row = drivers.rows[i]
        total = drivers.bases[i]
        weights, ratios = drivers.weights[row[_WEIGHTS] :], drivers.ratios[row[_FIRST] :]
        for j in range(row[_TERMS]):
            total += weights[j] * ratios[j]
        if row[_CROWDING] >= 0:
            population = weighted_counts[row[_POPULATION]]
            largest = max(largest, population)
            total *= _crowding_at(drivers, row[_CROWDING], row[_POPULATION], population)
        values[i] = total * forcing[row[_FORCING]]
    return largest


@vectorised
def _crowding_at(drivers: Drivers, curve: int, weighted_count: int, population: float) -> float:
    """Read a crowding curve with each of its jumps taken as far as the level's side says."""
    jumps, shift = drivers.jumps, 0.0
    for index in range(len(jumps.levels)):
        level = jumps.levels[index]
        if level.population == weighted_count:
            above = population >= level.at * (1 - SHARP)
            population = max(population, level.at * (1 + SHARP)) if above else population
            shift += jumps.rises[index, curve] * (jumps.sides[index] - above)
    return max(curve_at(drivers.crowding, curve, population) + shift, 0.0)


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


@vectorised
def curve_at(curves: Curves, curve: int, x: float) -> float:
    stop = curves.starts[curve + 1]
    cell = cell_of(curves.edges, curves.starts[curve], stop, x)
    left = curves.edges[cell]
    u = (x - left) / (curves.edges[cell + 1] - left) if cell + 1 < stop else 0.0
    value = 0.0
    for power in range(curves.coefficients.shape[1] - 1, -1, -1):
        value = value * u + curves.coefficients[cell, power]
    return max(value, 0.0)


@vectorised
def cell_of(edges: Floats, low: int, high: int, x: float) -> int:
    """The last index in [low, high) whose edge is at most x, or `low`."""
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[middle] <= x:
            low = middle
        else:
            high = middle
    return low
