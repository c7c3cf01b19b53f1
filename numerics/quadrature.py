"""Gauss-Legendre quadrature. A rule of n points is exact for polynomials of degree 2n − 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from .arrays import Floats, frozen


@cache
def gauss_rule(points: int, low: float = 0.0, high: float = 1.0) -> tuple[Floats, Floats]:
    """Return the nodes and the weights on one interval."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = (high - low) / 2
    return frozen(low + half + half * nodes), frozen(half * weights)


def gauss_cells(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights between edges that rise along the last axis, each as (..., cells, points)."""
    nodes, weights = gauss_rule(points)
    widths = np.diff(edges)[..., None]
    return edges[..., :-1, None] + widths * nodes, widths * weights


def cell_integrals(function: Callable[[Floats], Floats], edges: Floats, points: int) -> Floats:
    """Return a function's integral over each cell between the edges."""
    nodes, weights = gauss_cells(edges, points)
    return (weights * function(nodes)).sum(axis=-1)
