"""The Laplace transform of W, which holds what its moments miss: the small values, and so the late epidemics.

For one infective, 1 − E e^(−θW) obeys the backward equation as θ grows like e^(rt). A law fitted to moments may be
far from it, as when the first case is outside the group that spreads fastest. The law is then replaced by the
nearest one, in relative entropy, that has this transform and the same mean and variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from ...numerics.arrays import Floats
from ..undefined import Undefined
from .backward import STAGES, Backward
from .outset import Outset

_SMALL = 0.02  # θW at which three terms of the series are enough
_LARGEST = 1e3  # θ, with W scaled to mean 1
_CLOSE, _FAR = 2e-3, 1e-2  # gaps in the transform: one that needs no mending, and one that is too wide after it
_SLACK = 1e-4


def transform(outset: Outset, backward: Backward, rates: Floats, moments: Floats, rate: float) -> tuple[Floats, Floats]:
    """Values of θ and E e^(−θW) for all the first cases together, with W scaled to mean 1."""
    members, counts = outset.operator.members, np.array([cohort.count for cohort, _ in outset.cases])
    shares = np.array([share for _, share in outset.cases])
    mean = counts @ shares[:, members] @ moments[0]
    first = _SMALL / max(mean, np.abs(moments[1]).max() / np.abs(moments[0]).max())
    thetas = first * mean * np.exp(np.arange(1, math.log(_LARGEST / (first * mean))))
    start = np.zeros(len(members))
    start[members] = np.array([first, -(first**2) / 2, first**3 / 6]) @ moments[:3]

    def values() -> Iterator[float]:
        unknowns, steady = backward.from_grid(start, rates), np.tile(rates, (1, STAGES, 1))
        for _ in thetas:
            unknowns = backward.path(steady, np.array([1 / rate]), unknowns)[0]
            yield math.exp(counts @ np.log1p(-np.minimum(shares @ backward.on_grid(unknowns), 1 - 1e-16)))

    return thetas, np.fromiter(values(), float)


def mended(logs: Floats, weights: Floats, thetas: Floats, wanted: Floats) -> Floats:
    """The chances of each log W, given W > 0, tilted so that E e^(−θW) is as wanted."""
    sizes = np.exp(logs)
    gaps = np.exp(-np.outer(thetas, sizes)) - wanted[:, None]
    if np.abs(gaps @ weights).max() <= _CLOSE:
        return weights
    gaps = np.vstack([gaps, *(sizes**k / (weights @ sizes**k) - 1 for k in (1, 2))])
    prior = np.log(np.maximum(weights, 1e-300))

    def tilted(tilt: Floats) -> Floats:
        return special.softmax(prior + tilt @ gaps)

    def dual(tilt: Floats) -> tuple[float, Floats]:
        penalty = _SLACK**2 * tilt
        return special.logsumexp(prior + tilt @ gaps) + penalty @ tilt / 2, gaps @ tilted(tilt) + penalty

    def curvature(tilt: Floats) -> Floats:
        return np.cov(gaps, aweights=tilted(tilt), bias=True) + _SLACK**2 * np.eye(len(gaps))

    found = optimize.minimize(dual, np.zeros(len(gaps)), jac=True, hess=curvature, method="trust-exact", tol=1e-7)
    if not np.abs(gaps @ tilted(found.x)).max() <= _FAR:
        raise Undefined("No law of the shift could be fitted to the early branching process.")
    return tilted(found.x)
