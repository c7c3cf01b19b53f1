"""Any function as a piecewise polynomial of degree 5, to 1e-10 of its local size.

The half-line is cut into blocks [0, 1], [1, 2], [2, 4], ..., each fitted on its own, so that a longer table
begins with a shorter one. A cell is halved until its polynomial matches the function both between its own
nodes and at every one of the block's evenly spaced probes, which is how narrow pulses are found. A pulse
narrower than the probes' spacing can be missed, and must be written as a table.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array, Floats
from ..numerics.piecewise import Piecewise, horner
from . import limits
from .errors import ScenarioError

Function = Callable[[Floats], Floats]

_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_CHECKS = np.clip((1 - np.cos(np.pi * np.arange(7) / 6)) / 2, 1e-10, 1 - 1e-10)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_STRIPS = 8
_SMALLEST = 2.0**-70
_NOWHERE: Floats = np.empty(0)


def tabulate(
    function: Function,
    upper: float,
    place: str,
    *,
    known: Floats = _NOWHERE,
    integral: Function | None = None,
    probes: int = 16384,
) -> Piecewise:
    """Return the table of `function` on [0, upper] at least.

    known: points at which it may jump. integral: its exact integral, used beside a singularity at 0.
    """
    blocks: list[tuple[Floats, Floats]] = []
    cells, start = 0, 0.0
    while start < upper or not blocks:
        block = _Block(function, start, max(2 * start, 1.0), upper, known, probes)
        fitted = next(filter(None, (block.fit(tolerance) for tolerance in (1e-10, 1e-8))), None)
        cells += len(fitted[0]) if fitted else 0
        if fitted is None or cells > limits.CURVE_CELLS:
            raise ScenarioError(
                f"{place}: this curve varies too quickly to follow up to {upper:g}, in {limits.CURVE_CELLS:,} "
                "pieces. Shorten the run, smooth the curve, or write it as a table."
            )
        blocks.append(fitted)
        start, end = block.stop, block.edges[-1]
    edges = np.append(np.concatenate([lefts for lefts, _ in blocks]), end)
    coefficients = np.concatenate([rows for _, rows in blocks])
    if np.isinf(function(np.zeros(1))[0]):
        coefficients[0] = 0.0
        coefficients[0, 0] = _first_mean(function, integral, edges[1])
    breaks = np.union1d(find_breaks(edges, coefficients), known[(known > 0) & (known <= end)])
    return Piecewise(edges, coefficients, max(float(coefficients[-1].sum()), 0.0), breaks)


def power_at_zero(function: Function, x: float = _SMALLEST) -> float:
    """Return the power p for which the function is like x^p near 0."""
    near, far = function(np.array([x / 2, x]))
    return math.log2(far / near) if 0 < near < math.inf and 0 < far < math.inf else -math.inf


def fit_cells(function: Function, edges: Floats) -> Floats:
    """Return the coefficients of the polynomials through the function on given cells."""
    return _interpolate(function(edges[:-1, None] + np.diff(edges)[:, None] * _NODES))


def _interpolate(values: Floats) -> Floats:
    coefficients = (values - values[:, :1]) @ _FIT  # so that a constant is fitted exactly
    coefficients[:, 0] += values[:, 0]
    return coefficients


def _first_mean(function: Function, integral: Function | None, width: float) -> float:
    if integral is not None:
        return float(integral(np.array([width]))[0]) / width
    return float(function(np.array([width]))[0]) / max(1 + power_at_zero(function, width), 1e-3)


@dataclass
class _Block:
    function: Function
    start: float
    stop: float
    upper: float
    known: Floats
    probes: int

    def __post_init__(self) -> None:
        width = self.stop - self.start
        self.x = self.start + width * (np.arange(self.probes) + 0.5) / self.probes
        if self.start == 0:
            self.x = np.union1d(self.x, np.geomspace(1e-12, 1, self.probes // 16, endpoint=False))
        self.y = self._values(self.x)
        self.strips = np.linspace(self.start, self.stop, _STRIPS + 1)
        peaks = np.maximum.reduceat(self.y, np.searchsorted(self.x, self.strips[:-1]))
        if self.start == 0:  # a singularity must not set the scale
            peaks[0] = self.y[(self.x > 1 / 64) & (self.x < 1 / _STRIPS)].max()
        self.scales = np.maximum(peaks, np.minimum(np.median(peaks), 1e3 * peaks))
        edges = self.strips[: max(int(np.searchsorted(self.strips, self.upper)), 1) + 1]
        self.edges = np.union1d(edges, self.known[(self.known > edges[0]) & (self.known < edges[-1])])

    def fit(self, tolerance: float) -> tuple[Floats, Floats] | None:
        """Return the cells' left edges and coefficients, or None if there would be too many."""
        left, right = self.edges[:-1], self.edges[1:]
        lefts: list[Floats] = []
        rows: list[Floats] = []
        while len(left):
            if len(left) + sum(map(len, lefts)) > limits.CURVE_CELLS // 2:
                return None
            coefficients, good = self._try(left, right, tolerance)
            lefts.append(left[good])
            rows.append(coefficients[good])
            middle = (left[~good] + right[~good]) / 2
            left = np.stack([left[~good], middle], axis=1).ravel()
            right = np.stack([middle, right[~good]], axis=1).ravel()
        order = np.argsort(np.concatenate(lefts))
        return np.concatenate(lefts)[order], np.concatenate(rows)[order]

    def _try(self, left: Floats, right: Floats, tolerance: float) -> tuple[Floats, Array]:
        width = right - left
        values = self._values(left[:, None] + width[:, None] * np.append(_NODES, _CHECKS))
        coefficients = _interpolate(values[:, :6])
        error = np.abs(horner(coefficients[:, None, :], _CHECKS) - values[:, 6:]).max(axis=1)
        scale = self.scales[np.searchsorted(self.strips, left, side="right") - 1]
        rounding = 4e-15 * right / width * np.ptp(values, axis=1)  # of the argument itself
        allowed = tolerance * (values.min(axis=1) + 0.01 * scale) + np.minimum(rounding, 1e-7 * scale) + 1e-290
        good = error <= allowed
        good[self._missed(left, right, coefficients, 2 * allowed, good)] = False
        tiny = ~good & (width <= np.maximum(2e-13 * right, _SMALLEST))
        coefficients[tiny] = 0.0
        coefficients[tiny, 0] = values[tiny, 5]
        return coefficients, good | tiny

    def _missed(self, left: Floats, right: Floats, coefficients: Floats, allowed: Floats, good: Array) -> Array:
        """Return the cells, among those that seem good, that miss a probe."""
        cell = np.maximum(np.searchsorted(left, self.x) - 1, 0)
        inside = (self.x > left[cell]) & (self.x < right[cell]) & good[cell]
        cell = cell[inside]
        fitted = horner(coefficients[cell], (self.x[inside] - left[cell]) / (right - left)[cell])
        return cell[np.abs(fitted - self.y[inside]) > allowed[cell]]

    def _values(self, x: Floats) -> Floats:
        return np.minimum(np.fmax(self.function(x), 0.0), 1e150)


def find_breaks(edges: Floats, coefficients: Floats) -> Floats:
    """Return the jumps and corners of a table: where the fit closed in on a point, or two cells meet unevenly."""
    width = np.diff(edges)
    tiny = (width < 1e-7 * edges[1:]) & (edges[:-1] > 0)
    runs = np.split(np.flatnonzero(tiny), np.flatnonzero(np.diff(edges[:-1][tiny]) > 1e-6 * edges[1:][tiny][1:]) + 1)
    found = [_shortest(edges[cell], width[cell]) for run in runs if len(run) for cell in [run[width[run].argmin()]]]
    size = np.abs(coefficients).sum(axis=1)
    size = np.maximum(size[:-1], size[1:]) + 1e-4 * np.quantile(size, 0.9)
    jump = np.abs(coefficients[:-1].sum(axis=1) - coefficients[1:, 0]) > 1e-5 * size
    before, after = (coefficients @ np.arange(6) / width)[:-1], (coefficients[:, 1] / width)[1:]
    turn = np.abs(before - after)
    corner = (turn > 1e-2 * (np.abs(before) + np.abs(after))) & (turn * np.minimum(width[:-1], width[1:]) > 1e-5 * size)
    meeting = edges[1:-1][(jump | corner) & ~tiny[:-1] & ~tiny[1:] & (edges[1:-1] > 1e-11)]
    return np.union1d(found, meeting)


def _shortest(left: float, width: float) -> float:
    """Return the decimal with the fewest digits in or beside a cell: the user's own number, most likely."""
    middle = left + width / 2
    decimals = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(x for x in decimals if abs(x - middle) <= 2 * width)
