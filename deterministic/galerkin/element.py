"""One cell of the discontinuous Galerkin scheme, on [0, 1].

The unknowns are the people N_i = weight_i × width × density at Gauss's nodes. Ageing in a cell of width h is

    dN/dt = transport N / h + entry × inflow,      outflow = exit · N / h,

which conserves people exactly. With p nodes it has order 2p − 1 at the edges and for integrals, and it is L-stable.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...numerics.arrays import Floats, floats
from ...numerics.quadrature import gauss_rule


class Element(NamedTuple):
    nodes: Floats
    weights: Floats
    entry: Floats
    exit: Floats
    transport: Floats
    series: Floats
    """Column i is the Legendre series of the polynomial that is 1 at node i and 0 at the others."""

    def basis(self, u: Floats) -> Floats:
        """Return each node's polynomial at u, in a last axis."""
        return legendre.legvander(2 * u - 1, len(self.nodes) - 1) @ self.series

    def weights_until(self, u: float) -> Floats:
        """Return the quadrature weights for [0, u]."""
        return legendre.legval(2 * u - 1, legendre.legint(self.series, lbnd=-1)) / 2


@cache
def element(size: int) -> Element:
    points, weights = gauss_rule(size, -1.0, 1.0)
    series = floats(np.linalg.inv(legendre.legvander(points, size - 1)))
    slopes = 2 * legendre.legval(points, legendre.legder(series))
    left, right = legendre.legval(-1.0, series), legendre.legval(1.0, series)
    leaving = 2 * right / weights
    transport = floats(slopes - np.outer(right, leaving))
    return Element((points + 1) / 2, weights / 2, floats(left), leaving, transport, series)
