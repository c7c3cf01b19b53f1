"""The drivers' values from the weighted counts, compiled: the force of infection, forcing and crowding."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import vectorised
from ...numerics.piecewise import Piecewise
from .crowding_jumps import SHARP, Levels

Record = Any
"""One element of a structured array, whose fields compiled code reads as attributes."""
_FORCING, _CROWDING, _POPULATION, _FIRST, _TERMS, _WEIGHTS = range(6)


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


@vectorised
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


@vectorised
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


@vectorised
def curve_at(curves: Curves, curve: int, x: float) -> float:
    """Return a curve's value at x."""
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
    """Return the last index in [low, high) whose edge is at most x, or `low`."""
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[middle] <= x:
            low = middle
        else:
            high = middle
    return low
