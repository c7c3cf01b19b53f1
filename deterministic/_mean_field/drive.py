"""The drivers' values from the exposures, compiled. See `coupling` for the terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ...model._arrays import Floats, Ints
from ...model._compiled import helper, kernel

_Function = TypeVar("_Function", bound=Callable[..., Any])
# These kernels allocate nothing, so they can do without reference counts. Sums may be taken in any order.
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"reassoc", "contract"}}

_FORCING, _CROWDING, _POPULATION, _FIRST, _TERMS, _WEIGHTS = range(6)


def lean_helper(function: _Function) -> _Function:
    return helper(function, no_cpython_wrapper=True, **_LEAN)


def lean_inlined(function: _Function) -> _Function:
    return helper(function, no_cpython_wrapper=True, forceinline=True, **_LEAN)


def lean_kernel(function: _Function) -> _Function:
    return kernel(function, **_LEAN)


class Drivers(NamedTuple):
    rows: Ints
    """(drivers, 6): its forcing, its crowding or −1, the exposure that is P, its first term, how many, their weights."""
    bases: Floats
    weights: Floats
    divisors: Ints
    """For each exposure, the one that divides it, or −1."""
    starts: Ints
    """Where each crowding curve starts in `edges` and `coefficients`. Its last row holds for ever."""
    edges: Floats
    coefficients: Floats
    ratios: Floats
    """Scratch."""


@lean_helper
def drive(drivers: Drivers, exposures: Floats, forcing: Floats, values: Floats) -> float:
    """Fill `values`, and give the largest population that a crowding curve was read at."""
    for j in range(len(drivers.divisors)):
        divisor = 1.0 if drivers.divisors[j] < 0 else exposures[drivers.divisors[j]]
        drivers.ratios[j] = exposures[j] / divisor if divisor > 0 else 0.0
    largest = 0.0
    for i in range(len(drivers.bases)):
        row = drivers.rows[i]
        total = drivers.bases[i]
        weights, ratios = drivers.weights[row[_WEIGHTS] :], drivers.ratios[row[_FIRST] :]
        for j in range(row[_TERMS]):
            total += weights[j] * ratios[j]
        if row[_CROWDING] >= 0:
            population = exposures[row[_POPULATION]]
            largest = max(largest, population)
            total *= _crowding(drivers, row[_CROWDING], population)
        values[i] = total * forcing[row[_FORCING]]
    return largest


@lean_inlined
def _crowding(drivers: Drivers, curve: int, population: float) -> float:
    stop = drivers.starts[curve + 1]
    cell = cell_of(drivers.edges, drivers.starts[curve], stop, population)
    left = drivers.edges[cell]
    u = (population - left) / (drivers.edges[cell + 1] - left) if cell + 1 < stop else 0.0
    value = 0.0
    for power in range(drivers.coefficients.shape[1] - 1, -1, -1):
        value = value * u + drivers.coefficients[cell, power]
    return max(value, 0.0)


@lean_inlined
def cell_of(edges: Floats, low: int, high: int, x: float) -> int:
    """The last index in [low, high) whose edge is at most x, or `low`."""
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[middle] <= x:
            low = middle
        else:
            high = middle
    return low
