"""The choice of the first step: one that puts as many jumps as it can on grid points."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from ....numerics.arrays import Floats

ON_GRID = 1e-7
"""In steps."""
_MOST_TRIED = 100


def aligned_step(wanted: float, shortest: float, lengths: Iterable[Floats]) -> float:
    """A step between `shortest` and `wanted` that divides many of the lengths, the earlier ones by preference."""
    unit = math.inf
    for group in lengths:
        for length in group[group >= shortest][:_MOST_TRIED].tolist():
            if unit == math.inf:
                unit = length
            elif not on_grid(np.array(length), unit):
                parts = Fraction(length / unit).limit_denominator(max(int(unit / shortest), 1)).denominator
                unit /= parts if on_grid(np.array(length), unit / parts) else 1
    return wanted if unit == math.inf else unit / math.ceil(unit / wanted - ON_GRID)


def on_grid(lengths: Floats, step: float) -> bool:
    """Whether all are whole numbers of steps, so nearly that they still count as such after many halvings."""
    steps = lengths / step
    return bool((np.abs(steps - np.rint(steps)) <= 1e-11 + 1e-15 * steps).all())


def step_of(time: float, step: float) -> int:
    """The step whose end is the first grid point to show an event at this time."""
    return max(math.ceil(time / step - ON_GRID) - 1, 0)


def snapped(edges: Floats, ages: Floats, step: float) -> Floats:
    """The edges, with those that rounding has moved off one of the ages put back on it."""
    edges = edges.copy()
    place = np.minimum(np.searchsorted(edges, ages - ON_GRID * step), len(edges) - 1)
    near = (np.abs(edges[place] - ages) <= ON_GRID * step) & (place > 0)
    edges[place[near]] = ages[near]
    return edges
