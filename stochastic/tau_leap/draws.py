"""The leap's draws, or their means, and small loops over numbers."""

from __future__ import annotations

import math
from typing import Any

from ...numerics.compiling import compact, inline, instruction, routine
from ..runtime.engine import MOST_COUNTED
from ..runtime.random import Generator
from ..runtime.samplers import binomial, hypergeometric, multinomial, poisson
from ..runtime.structs import INT, Ref

_NEGLIGIBLE = 1e-120
"""A mean count that is let go, so that an epidemic of means comes to an end too."""


@inline
def some_of(sim: Ref, generator: Generator, n: float, chance: float) -> float:
    """Draw those of n to whom something happens."""
    if sim.averaged:
        return n * min(chance, 1.0) if n > _NEGLIGIBLE else n
    return binomial(generator, n, chance)


@inline
def newcomers(sim: Ref, mean: float) -> float:
    mean = mean if mean < 2.0 * MOST_COUNTED else 2.0 * MOST_COUNTED
    return mean if sim.averaged else poisson(sim.generator, mean)


@inline
def taken_from(sim: Ref, generator: Generator, left: float, right: float, n: float) -> float:
    """Draw those on the left, among n taken from both sides."""
    if n <= 0.0:
        return 0.0
    return n * (left / (left + right)) if sim.averaged else hypergeometric(generator, left, right, n)


@compact
def share_out(sim: Ref, n: float, weights: Ref, size: int, shares: Ref) -> None:
    if not sim.averaged:
        multinomial(sim.generator, n, weights, size, shares)
        return
    total = total_of(weights, 0, size)
    for place in range(size):
        shares[place] = n * (weights[place] / total)


@inline
def chance_of(hazard: float) -> float:
    """Return 1 − exp(−hazard), by its series where that is right to the last digit."""
    if hazard > 0.125:
        return 1.0 - math.exp(-hazard)
    x, square = hazard, hazard * hazard
    far = (1 / 5040 - x * (1 / 40320)) + square * (1 / 362880 - x * (1 / 3628800))
    tail = (1 / 120 - x * (1 / 720)) + square * far
    return x * ((1.0 - 0.5 * x) + square * ((1 / 6 - x * (1 / 24)) + square * tail))


@instruction
def onward(context: Any, values: Any, places: Any) -> Any:
    """Return the numbers from so many places on."""
    return values(values, INT), lambda context, builder, signature, given: builder.gep(given[0], given[1:])


@inline
def total_of(values: Ref, first: int, size: int) -> float:
    total = 0.0
    for place in range(first, first + size):
        total += values[place]
    return total


@compact
def count_up_to(rising: Ref, size: int, limit: int) -> int:
    """Return how many of some rising numbers are at most the limit."""
    low, high = 0, size
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] <= limit else (low, middle)
    return low


@inline
def is_empty(values: Ref, size: int) -> bool:
    place = 0
    while place < size and values[place] == 0.0:
        place += 1
    return place == size


@inline
def wipe(values: Ref, size: int) -> None:
    for place in range(size):
        values[place] = 0.0


@routine
def add_multiple(source: Ref, factor: float, target: Ref, size: int) -> None:
    for place in range(size):
        target[place] += factor * source[place]


@compact
def copy(source: Ref, target: Ref, size: int) -> None:
    for place in range(size):
        target[place] = source[place]


@inline
def pour(source: Ref, target: Ref, size: int) -> None:
    """Add `source` to `target`, and empty it."""
    for place in range(size):
        target[place] += source[place]
        source[place] = 0.0
