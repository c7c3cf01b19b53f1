"""Exact draws of counts, at a cost that does not grow with them.

Counts are floats that hold whole numbers, up to 1e15. Small means are drawn by inversion. Large ones are drawn
by transformed rejection (Hörmann 1993) or, for the hypergeometric law, by a ratio of uniforms (Stadlober 1990).
The usual acceptance tests subtract log factorials, which keep no digit after the point at 1e15. Here each
difference is formed from Stirling's series with log1p, so that the terms that cancel are never computed.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.compiling import compact, inline
from .random import Generator, uniform
from .structs import Ref

_INVERTED_BELOW = 10.0
"""The mean from which transformed rejection is valid."""
_NEAR_MODE = 12.0
_FEW_DRAWS = 10.0
_HALF_LOG_TAU = 0.5 * math.log(math.tau)
_STIRLING = np.array([math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_TAU for k in range(32)])
_RECIPROCALS = 1 / np.arange(1.0, 129.0)


@inline
def _stirling(k: float) -> float:
    """Return log k! − [(k + ½) log(k + 1) − (k + 1) + ½ log 2π]."""
    if k < len(_STIRLING):
        return _STIRLING[int(k)]
    inverse = 1.0 / (k + 1.0)
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))


@compact
def _log_rise(k: float, shift: float) -> float:
    """Return log[(k + shift)! / k!] − shift × log(k + 1)."""
    return (k + shift + 0.5) * math.log1p(shift / (k + 1.0)) - shift + _stirling(k + shift) - _stirling(k)


@inline
def binomial(generator: Generator, n: float, p: float) -> float:
    """Draw the successes in n trials. A chance outside [0, 1] counts as the nearer end."""
    rarer = min(p, 1.0 - p)
    if n * rarer >= _INVERTED_BELOW:
        k = _binomial_by_rejection(generator, n, rarer)
    elif rarer > 0.0:
        u = uniform(generator)
        k = 0.0 if u + n * rarer < 1.0 else _binomial_by_inversion(n, rarer, u)
    else:
        k = 0.0
    return n - k if p > 0.5 else k


@inline
def _log_of_rest(p: float) -> float:
    """Return log(1 − p). The plain logarithm is the quicker, and loses nothing that matters unless p is tiny."""
    return math.log(1.0 - p) if p > 1e-4 else -p * (1.0 + p * (0.5 + p * (1 / 3 + 0.25 * p)))


@compact
def _binomial_by_inversion(n: float, p: float, u: float) -> float:
    mass, odds = math.exp(n * _log_of_rest(p)), p / (1.0 - p)
    for k in range(len(_RECIPROCALS)):
        u -= mass
        if u < 0.0:
            return float(k)
        mass *= (n - k) * odds * _RECIPROCALS[k]
    return 0.0  # u lay in the rounding error of the sum


@inline
def _binomial_by_rejection(generator: Generator, n: float, p: float) -> float:
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(generator) - 0.5, uniform(generator)
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + (n * p + 0.5))
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        height = v * (2.83 * b + 5.1) * sd * edge * edge / (b * (a + b * edge * edge))
        if 0.0 <= k <= n and _under_binomial(n, p, k, height):
            return k


@compact
def _under_binomial(n: float, p: float, k: float, height: float) -> bool:
    """Say whether `height` is at most the mass at k over the mass at the mode."""
    mode = np.floor((n + 1.0) * p)
    far = abs(k - mode)
    if far <= _NEAR_MODE:
        low, above, below = min(k, mode), 1.0, 1.0
        for step in range(int(far)):
            above *= (n - low - step) * p
            below *= (low + step + 1.0) * (1.0 - p)
        return height * below <= above if k > mode else height * above <= below
    level, precision = math.log(height), 1.0 / (n * p * (1.0 - p))
    normal = -0.5 * far * far * precision
    doubt = far * precision * (((far * (1 / 3) + 0.625) * far + 1 / 6) * precision + 0.5)
    if abs(level - normal) > doubt and far * precision < 0.4:  # the squeeze of Kachitvichyanukul and Schmeiser
        return level < normal
    tilt = math.log((n - mode + 1.0) * p / ((mode + 1.0) * (1.0 - p)))
    return level <= (k - mode) * tilt - _log_rise(mode, k - mode) - _log_rise(n - mode, mode - k)


@compact
def poisson(generator: Generator, mean: float) -> float:
    """Draw a Poisson count, whose mean must be finite."""
    if mean >= _INVERTED_BELOW:
        return _poisson_by_rejection(generator, mean)
    u, mass = uniform(generator), math.exp(-mean)
    for k in range(len(_RECIPROCALS)):
        u -= mass
        if u < 0.0:
            return float(k)
        mass *= mean * _RECIPROCALS[k]
    return 0.0  # u lay in the rounding error of the sum


@inline
def _poisson_by_rejection(generator: Generator, mean: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(generator) - 0.5, uniform(generator)
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + (mean + 0.43))
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k
        if k >= 0.0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            gap = mean - k - 1.0
            log_mass = k * math.log1p(gap / (k + 1.0)) - gap - _HALF_LOG_TAU - _stirling(k)
            if math.log(height * math.sqrt(k + 1.0)) <= log_mass:
                return k


@compact
def hypergeometric(generator: Generator, good: float, bad: float, draws: float) -> float:
    """Draw the number of good among `draws` taken without replacement."""
    total = good + bad
    fewer, taken = min(good, bad), min(draws, total - draws)
    small, large = min(fewer, taken), max(fewer, taken)
    if small > _FEW_DRAWS:
        k = _hypergeometric_by_ratio(generator, total, large, small)
    else:
        k = 0.0
        for turn in range(int(small)):
            k += uniform(generator) * (total - turn) < large - k
    k = k if good <= bad else taken - k
    return k if taken == draws else good - k


@inline
def _hypergeometric_by_ratio(generator: Generator, total: float, good: float, draws: float) -> float:
    """Draw by a ratio of uniforms, for draws ≤ good ≤ total / 2."""
    mean = draws * good / total
    variance = mean * (1.0 - good / total) * (total - draws) / (total - 1.0)
    spread = 1.7155277699214135 * math.sqrt(variance + 0.5) + 0.8989161620588988
    mode = np.floor((draws + 1.0) * (good + 1.0) / (total + 2.0))
    missed, left, neither = draws - mode, good - mode, total - good - draws + mode
    tilt = math.log((missed + 1.0) * (left + 1.0) / ((mode + 1.0) * (neither + 1.0)))
    while True:
        u = 1.0 - uniform(generator)
        k = np.floor(mean + 0.5 + spread * (uniform(generator) - 0.5) / u)
        if 0.0 <= k <= draws:
            shift = k - mode
            rises = _log_rise(mode, shift) + _log_rise(neither, shift)
            if 2.0 * math.log(u) <= shift * tilt - rises - _log_rise(missed, -shift) - _log_rise(left, -shift):
                return k


@compact
def multinomial(generator: Generator, n: float, weights: Ref, size: int, shares: Ref) -> None:
    """Share n out in proportion to `size` weights, of which one at least is above 0."""
    total = 0.0
    for place in range(size):
        total += weights[place]
        shares[place] = total
    for place in range(size - 1, -1, -1):
        shares[place] = binomial(generator, n, weights[place] / shares[place]) if n > 0.0 else 0.0
        n -= shares[place]
