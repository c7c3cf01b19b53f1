"""The order p of a law y = c Nᵖ, fitted to estimates that have standard errors.

The estimates are fitted as they are, not as logarithms, so one that is lost in its noise or has the wrong sign
counts for what it is worth. The next term of the expansion in 1/N, of unknown size, is an error that all sizes
share. The interval holds the orders whose χ² is near the least, and is widened if even the best fits badly.
If it fits far too badly there is no order.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...numerics.arrays import Floats
from .common import Z

_ORDERS = np.linspace(-4, 2, 24_001)
_REJECTED = 1e-6  # the chance of so bad a fit, if the law were true
_SEEN = 3.0
"""Standard errors from zero, which two of the estimates must be."""


class Fit(NamedTuple):
    order: float
    standard_error: float
    low: float
    high: float
    size: float
    """A size among those that decide the fit."""
    value: float
    """Of the law at that size."""

    def at(self, size: Any) -> Any:
        return self.value * (size / self.size) ** self.order

    def continued(self, size: float, largest: float, order: float) -> float:
        """Return the law up to the largest size that was measured, and another order beyond it."""
        return float(self.at(min(size, largest)) * max(size / largest, 1.0) ** order)

    def size_at(self, value: float) -> float:
        """Return the size from which the law's absolute value is below `value`, or NaN unless it surely falls."""
        return self.size * (value / abs(self.value)) ** (1 / self.order) if self.high < 0 else math.nan


NO_FIT = Fit(*[math.nan] * 6)


def fitted(sizes: Floats, values: Floats, errors: Floats, next_order: Floats) -> Fit:
    """Return the power law that fits. `next_order` is, by size, the rough share that the leading term leaves out."""
    known = np.isfinite(values) & (errors > 0) & np.isfinite(errors)
    sizes, values, errors, next_order = sizes[known], values[known], errors[known], next_order[known]
    if max((sign * values > _SEEN * errors).sum() for sign in (1, -1)) < 2:
        return NO_FIT
    centre = float(np.exp(np.average(np.log(sizes), weights=(values / errors) ** 2)))
    shared = next_order * values / errors
    weights = np.eye(len(sizes)) - np.outer(shared, shared) / (1 + shared @ shared)
    laws, scores = (sizes / centre) ** _ORDERS[:, None] / errors, values / errors
    factors = laws @ weights @ scores / ((laws @ weights) * laws).sum(axis=1)
    gaps = scores - factors[:, None] * laws
    squares = ((gaps @ weights) * gaps).sum(axis=1)
    best = int(squares.argmin())
    misfit = max(squares[best] / (len(sizes) - 2), 1.0) if len(sizes) > 2 else 1.0
    near = np.flatnonzero(squares <= squares[best] + Z * Z * misfit)
    rejected = len(sizes) > 2 and special.chdtrc(len(sizes) - 2, squares[best]) < _REJECTED
    if rejected or near[0] == 0 or near[-1] == len(_ORDERS) - 1:
        return NO_FIT
    low, high = float(_ORDERS[near[0] - 1]), float(_ORDERS[near[-1] + 1])
    return Fit(float(_ORDERS[best]), (high - low) / (2 * Z), low, high, centre, float(factors[best]))
