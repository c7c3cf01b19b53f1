"""Fits the piecewise polynomials behind clocks and envelopes, and keeps a model's `Tables`.

A clock holds a cumulative rate H(age) and its inverse, both of degree 5 on shared cells. A cell is halved until,
at points between its nodes, both H and H(inverse(h)) are within 1e-10 of H itself, give or take the rounding of
the age. So survival is right to a relative 1e-10 × H at every age, however far into a tail. The cells start from
a fixed grid, so a clock of longer reach begins with one of shorter reach.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from math import comb
from typing import Any, TypeVar

import numpy as np

from ...model.curves import NO_POINTS, Curve
from ...model.laws import DensityLaw, Law, PointMasses
from ...numerics.arrays import Array, Floats
from ...numerics.piecewise import Piecewise, horner
from .structs import Memory
from .tables import new_clock, new_table

_T = TypeVar("_T")
Clock = tuple[Piecewise, Piecewise]
Function = Callable[[Floats], Floats]

TOLERANCE = 1e-10
_LEAST_CHANCE, _LEAST_TOTAL = 1e-15, 1e-25
"""Below these, a law's and a curve's H need not be followed. A curve may yet be multiplied by a population."""
_LARGEST = 1e100
_NODES = (1 - np.cos(np.pi * np.arange(6) / 5)) / 2
_CHECKS = (_NODES[:-1] + _NODES[1:]) / 2
_CROWD = 50_000
_STEPS_AN_OCTAVE = 16
_SPLIT = 8


class Tables:
    """A model's tables and clocks, each made when it is first asked for. Threads share them. Only fits are pickled."""

    def __init__(self) -> None:
        self._fitted: dict[Hashable, Any] = {}
        self._made: dict[Hashable, Array] = {}
        self._memory = Memory()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_made": {}, "_memory": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _memory=Memory())

    def clock(self, rate: Law | Curve, reach: float) -> Array:
        """Return the CLOCK of a law's hazard or of a curve, up to `reach`."""
        fit: Any = law_clock if isinstance(rate, Law) else curve_clock
        fitted = self.once((rate, reach), lambda: fit(rate, reach))
        return _once(self._made, (rate, reach), lambda: new_clock(self._memory, fitted))

    def table(self, curve: Curve, reach: float) -> Array:
        return _once(self._made, (curve, reach, "table"), lambda: new_table(self._memory, curve.table(reach)))

    def envelope(self, curve: Curve, reach: float) -> Array:
        return _once(self._made, (curve, reach, "steps"), lambda: new_table(self._memory, self.steps(curve, reach)))

    def steps(self, curve: Curve, reach: float) -> Piecewise:
        """Return the envelope, for Python to read."""
        return self.once((curve, reach, "steps"), lambda: envelope(curve.table(reach)))

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Return what `make` gave when this key was first asked for."""
        return _once(self._fitted, key, make)


def _once(known: dict[Hashable, Any], key: Hashable, make: Callable[[], _T]) -> _T:
    """Return what is known under a key, or else make it. If two threads both make it, both get the first."""
    return known[key] if key in known else known.setdefault(key, make())


@lru_cache(maxsize=32)
def law_clock(law: Law, reach: float) -> Clock:
    """Return the cumulative hazard just before each age, and its inverse, up to the law's end or else `reach`."""
    if isinstance(law, PointMasses):
        return _point_mass_clock(law)
    top = law.end if math.isfinite(law.end) else float(_grid(reach)[-1])
    return _clock(law.cumulative_hazard, top, law.breaks(top), lambda ages: _least_hazard(law, ages), law.end)


def curve_clock(curve: Curve, reach: float) -> Clock:
    """Return a curve's integral and its inverse, up to `reach` at least."""
    top = float(_grid(reach)[-1])
    return _clock(curve.integral, top, curve.breaks(top), lambda ages: np.full(ages.shape, _LEAST_TOTAL), math.inf)


def envelope(curve: Piecewise) -> Piecewise:
    """Return steps that are nowhere below a curve, 0 where it is, and mostly within a tenth of it."""
    lower, upper = curve.bounds
    parts = np.where(upper > 1.05 * lower, _SPLIT, 1)
    cell = np.repeat(np.arange(len(parts)), parts)
    width = 1.0 / parts[cell]
    start = (np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]) * width
    edges = np.append(curve.edges[cell] + start * np.diff(curve.edges)[cell], curve.edges[-1])
    split = Piecewise(edges, _restricted(curve.coefficients[cell], start, width), curve.tail, NO_POINTS)
    steps = _rounded_up(np.append(split.bounds[1], curve.tail))
    changes = np.append(True, steps[1:] != steps[:-1])
    return Piecewise(edges[changes], steps[changes][:-1, None], float(steps[-1]), NO_POINTS)


def _rounded_up(values: Floats) -> Floats:
    """Round up to a few leading bits, so that like neighbours merge. Fitting error alone does not raise a step."""
    mantissa, exponent = np.frexp(values)
    grain = 2 * _STEPS_AN_OCTAVE
    return np.ldexp(np.ceil(mantissa * grain * (1 - 2e-9)) / grain * (1 + 4e-9), exponent)


def _restricted(coefficients: Floats, start: Floats, width: Floats) -> Floats:
    """Return the coefficients of p(start + width × u)."""
    size = coefficients.shape[1]
    columns = [
        width**k * sum(comb(j, k) * coefficients[:, j] * start ** (j - k) for j in range(k, size)) for k in range(size)
    ]
    return np.stack(columns, axis=1)


def _least_hazard(law: Law, ages: Floats) -> Floats:
    """Return the error too small to chase. A tabulated density's survival loses digits towards a piece's end."""
    if not isinstance(law, DensityLaw):
        return np.full(ages.shape, _LEAST_CHANCE)
    starts = law.pieces.edges[np.searchsorted(law.pieces.edges, ages, side="right") - 1]
    return _LEAST_CHANCE * law.survival(starts) / np.maximum(law.survival(ages), 1e-300)


def _grid(reach: float) -> Floats:
    """Return ages from 1/8 to the first at or past `reach`, eight to an octave."""
    octaves = 2.0 ** np.arange(max(math.frexp(reach)[1], 0))
    ages = np.append(np.arange(1, 8) / 8, np.append(octaves[:, None] * (1 + np.arange(8) / 8), 2.0 ** len(octaves)))
    return ages[: np.searchsorted(ages, reach) + 1]


def _point_mass_clock(law: PointMasses) -> Clock:
    """Return a clock of steps. Someone of exactly a point mass's age has yet to meet it."""
    survival = law.survival(law.ages)
    levels = np.append(0.0, -np.log(survival[survival > 0]))
    ages = law.ages[: len(levels) - 1]
    cumulative = Piecewise(np.append(0.0, np.nextafter(ages, np.inf)), levels[:-1, None], levels[-1], NO_POINTS)
    return cumulative, Piecewise(levels, ages[:, None], law.end, NO_POINTS)


def _clock(function: Function, top: float, breaks: Floats, least: Function, beyond: float) -> Clock:
    """Fit H and its inverse. least: by age, the error too small to chase. beyond: the inverse above H(top)."""

    def capped(ages: Floats) -> Floats:
        return np.clip(function(ages), 0.0, _LARGEST)

    octaves = np.ldexp(1.0, np.arange(-1000, -3))
    flat = np.count_nonzero(capped(octaves) < least(np.zeros(1)))
    edges = np.unique(np.concatenate([[0.0, top], octaves[max(flat - 1, 0) :], _grid(top), breaks]))
    starts, levels, forward, inverse = _cells(capped, edges[edges <= top], least)
    total = float(capped(np.array([top]))[0])
    levels = np.maximum.accumulate(np.append(levels, total))
    rising = np.diff(levels) > 0
    beyond = float(starts[levels[1:] >= _LARGEST][0]) if total >= _LARGEST else beyond
    return (
        Piecewise(np.append(starts, top), forward, float(levels[-1]), NO_POINTS),
        Piecewise(np.append(levels[:-1][rising], levels[-1]), inverse[rising], beyond, NO_POINTS),
    )


def _cells(function: Function, edges: Floats, least: Function) -> tuple[Floats, ...]:
    """Return each cell's first age, its first level, and the coefficients of H and of its inverse."""
    left, right = edges[:-1], edges[1:]
    done, slack = [], 1.0
    while len(left):
        if len(left) > _CROWD + 8 * len(edges):  # the function's own rounding is being chased
            slack *= 4
        with np.errstate(all="ignore"):
            forward, inverse, good = _fit(function, left, right, slack**3 * least(left)[:, None], slack * TOLERANCE)
        done.append((left[good], forward[good, 0], forward[good], inverse[good]))
        middle = (left[~good] + right[~good]) / 2
        left, right = np.append(left[~good], middle), np.append(middle, right[~good])
    columns = [np.concatenate(column) for column in zip(*done, strict=True)]
    order = np.argsort(columns[0])
    return tuple(column[order] for column in columns)


def _fit(function: Function, left: Floats, right: Floats, least: Floats, tolerance: float) -> tuple[Array, ...]:
    """Return both polynomials on each cell, and whether they will do. A negligible cell gets straight lines."""
    width = (right - left)[:, None]
    ages = left[:, None] + width * _NODES
    ages[:, -1] = right
    levels = function(ages)
    rise = levels[:, -1:] - levels[:, :1]
    shares = (levels - levels[:, :1]) / rise
    forward, inverse = _through(np.broadcast_to(_NODES, ages.shape), levels), _through(shares, ages)
    between = (shares[:, :-1] + shares[:, 1:]) / 2
    drawn = np.fmin(np.fmax(horner(inverse[:, None], between), left[:, None]), right[:, None])
    errors = np.hstack(
        [
            function(left[:, None] + width * _CHECKS) - horner(forward[:, None], _CHECKS),
            function(drawn) - (levels[:, :1] + rise * between),
        ]
    )
    allowed = least + tolerance * levels[:, :1]
    rounding = 2e-15 * right[:, None] / width * np.diff(levels).min(axis=1, keepdims=True) * 10
    good = (np.abs(errors) <= allowed + rounding).all(axis=1) & np.isfinite(inverse).all(axis=1)
    small = ~good & ((rise <= allowed) | (width <= np.maximum(1e-14 * right[:, None], 1e-300)))[:, 0]
    forward[small, 2:] = inverse[small, 2:] = 0.0
    forward[small, 1], inverse[small, 1], inverse[small, 0] = (
        np.maximum(rise[small, 0], 0),
        width[small, 0],
        left[small],
    )
    return forward, inverse, good | small


def _through(x: Floats, y: Floats) -> Floats:
    """Return, row by row, the coefficients of the polynomial through the points, by divided differences."""
    size = x.shape[1]
    coefficients = y.copy()
    for k in range(1, size):
        coefficients[:, k:] = np.diff(coefficients[:, k - 1 :]) / (x[:, k:] - x[:, :-k])
    for k in range(size - 2, 0, -1):  # from Newton's form to powers; the first node is 0
        coefficients[:, k:-1] -= x[:, k : k + 1] * coefficients[:, k + 1 :]
    return coefficients
