"""Polynomials on [−1, 1], held by their values at the Gauss points."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ....numerics.arrays import Floats
from ....numerics.compiling import vectorised
from ....numerics.quadrature import gauss_rule

POINTS = 10
NODES, WEIGHTS = gauss_rule(POINTS, -1.0, 1.0)

TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, POINTS - 1))
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
TO_INTEGRAL = legendre.legint(TO_LEGENDRE, lbnd=-1)
"""Gives the Legendre coefficients of the integral from −1."""
TO_SLOPE = legendre.legder(TO_LEGENDRE)
RUNNING_SUM = legendre.legvander(NODES, POINTS) @ TO_INTEGRAL
"""Gives the integral from −1 to each node."""
TO_ENDS = legendre.legvander([-1.0, 1.0], POINTS - 1) @ TO_LEGENDRE
"""Gives the values at −1 and 1."""
TAIL = np.ascontiguousarray(TO_LEGENDRE[-2:])
"""Gives the last two Legendre coefficients, which are about the size of the error."""


@vectorised
def polynomial(coefficients: Floats, x: float) -> float:
    value = coefficients[POINTS - 1]
    for power in range(POINTS - 2, -1, -1):
        value = value * x + coefficients[power]
    return value


@vectorised
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(POINTS):
        total += first[i] * second[i]
    return total


@vectorised
def position(edges: Floats, cell: Any, x: Any) -> Any:
    """Return the place of x in a cell, from −1 to 1. Python may pass arrays."""
    return 2 * (x - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1


@vectorised
def to_powers(values: Floats, coefficients: Floats) -> None:
    """Fill in the coefficients of the polynomial with these values at the nodes."""
    for power in range(POINTS):
        coefficients[power] = dot(TO_POWERS[power], values)
