"""Polynomials on [−1, 1], held by their values at the Gauss points."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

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
