"""Piecewise polynomials: the form in which any curve can reach compiled code."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, Floats, floats


@dataclass(frozen=True, eq=False)
class Piecewise:
    """On cell i, f(x) = max(0, Σ_k coefficients[i, k] u^k), where u = (x − edges[i]) / (the cell's width).

    edges: (cells + 1,), rising from 0. coefficients: (cells, degree + 1). From the last edge on, f = tail.
    There may be no cells. breaks: the edges at which f jumps or has a corner.
    """

    edges: Floats
    coefficients: Floats
    tail: float
    breaks: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        cell, u = self._locate(floats(x))
        return np.maximum(horner(self._padded[cell], u), 0.0)

    def integral(self, x: ArrayLike) -> Floats:
        """∫ f from 0 to x."""
        x = floats(x)
        cell, u = self._locate(x)
        mean = horner(self._antiderivative[cell], u)
        passed = np.where(mean == 0, 0.0, np.maximum(x - self.edges[cell], 0.0))
        return self.cumulative[cell] + passed * mean

    def remainder(self, x: ArrayLike) -> Floats:
        """∫ f from x to the last edge, summed from the right so that small tails keep their digits."""
        x = np.clip(floats(x), 0.0, self.edges[-1])
        cell, u = self._locate(x)
        later = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)
        return np.maximum(later[cell] - (x - self.edges[cell]) * horner(self._antiderivative[cell], u), 0.0)

    @cached_property
    def masses(self) -> Floats:
        """The integral over each cell."""
        return np.maximum(np.diff(self.edges) * self._antiderivative[:-1].sum(axis=1), 0.0)

    @cached_property
    def cumulative(self) -> Floats:
        """The integral up to each edge."""
        return np.append(0.0, np.cumsum(self.masses))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """True lower and upper bounds on each cell, from the polynomial's Bernstein form."""
        size = self.coefficients.shape[1]
        change = [[comb(j, k) / comb(size - 1, k) for j in range(size)] for k in range(size)]
        bernstein = self.coefficients @ np.array(change)
        return np.maximum(bernstein.min(axis=1), 0.0), np.maximum(bernstein.max(axis=1), 0.0)

    def scaled(self, factor: float, stretch: float = 1.0) -> Piecewise:
        """x ↦ factor × f(x / stretch)."""
        return Piecewise(self.edges * stretch, self.coefficients * factor, self.tail * factor, self.breaks * stretch)

    @cached_property
    def _padded(self) -> Floats:
        last = np.zeros((1, self.coefficients.shape[1]))
        last[0, 0] = self.tail
        return np.concatenate([self.coefficients, last])

    @cached_property
    def _antiderivative(self) -> Floats:
        return self._padded / np.arange(1, self.coefficients.shape[1] + 1)

    @cached_property
    def _widths(self) -> Floats:
        return np.append(np.diff(self.edges), np.inf)

    def _locate(self, x: Floats) -> tuple[Array, Floats]:
        cell = np.maximum(np.searchsorted(self.edges, x, side="right") - 1, 0)
        return cell, (np.clip(x, 0.0, self.edges[-1]) - self.edges[cell]) / self._widths[cell]


def horner(coefficients: Floats, u: Floats) -> Floats:
    """Σ_k coefficients[..., k] u^k."""
    value = coefficients[..., -1] + np.zeros_like(u)
    for k in range(coefficients.shape[-1] - 2, -1, -1):
        value = value * u + coefficients[..., k]
    return value


def through_points(at: ArrayLike, values: ArrayLike, between: str, tail: float | None = None) -> Piecewise:
    """Steps or straight lines through points from 0 on. The last value holds unless `tail` is given."""
    at, values = floats(at), floats(values)
    tail = float(values[-1]) if tail is None else tail
    rise = np.diff(values) if between == "linear" else np.zeros(len(at) - 1)
    slope = np.append(rise / np.diff(at), 0.0)
    jumps = ~np.isclose(values[:-1] + rise, np.append(values[1:-1], tail), rtol=1e-14, atol=0)
    corners = ~np.isclose(slope[:-1], slope[1:], rtol=1e-12, atol=0)
    columns = [values[:-1], rise] if between == "linear" else [values[:-1]]
    return Piecewise(at, np.stack(columns, axis=1), tail, at[1:][jumps | corners])
