"""Closed forms for B(t) = (1 + ε cos ωt) ∫ φ(x) B(t − x) dx, with φ_n(s) = ∫ φ exp(−sx − inωx) dx.

R0 solves  R0/φ_0 − 1 = 2 Re (ε²/4)/z_1,  z_n = R0/φ_n − 1 − (ε²/4)/z_(n+1),  at s = 0, and the growth rate is the s
at which R0 is 1. To second order in ε,  R0 = φ_0 + ε² (φ_0/2) Re φ_1/(φ_0 − φ_1).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...numerics.roots import secant
from .background import generations
from .periodic import seasonal_ages
from .thresholds import Thresholds

_MOST_TERMS = 120
_MOST_WORK = 200_000  # unknowns × terms


class CosineForms(NamedTuple):
    small_forcing_r0: float
    r0: float | None
    growth_rate: float | None
    """None if the fraction is too long to sum."""


def cosine_forms(thresholds: Thresholds) -> CosineForms | None:
    """Return the closed forms, or None unless one cosine forces just the new cases, and these are of one kind."""
    wave = _common_cosine(thresholds)
    if wave is None:
        return None
    (depth, frequency), base = wave, thresholds.grids[0]
    reach = seasonal_ages(base, thresholds.operator(0))
    grid = base.refined(max(0.5 / frequency, reach.sum() / 200), reach)
    operator = generations(grid)
    radius, right, left = operator.leading

    @cache
    def transform(n: int, s: float) -> complex:
        occupancy = operator.moves.resolvent(complex(s, n * frequency)).solve(operator.entering @ right + 0j)
        return complex(left @ (operator.making @ occupancy))

    if not np.allclose(operator.kernel(1j * frequency) @ right, transform(1, 0.0) * right, atol=1e-8 * radius):
        return None
    small = radius + depth**2 * radius / 2 * (transform(1, 0.0) / (radius - transform(1, 0.0))).real
    most = min(_MOST_TERMS, _MOST_WORK // operator.moves.size)
    r0 = _root(lambda r0: _excess(lambda n: r0 / transform(n, 0.0) - 1, depth, most), thresholds.r0, thresholds.r0)
    scale = 1 / operator.generation_moments[0]
    rate = _root(lambda s: _excess(lambda n: 1 / transform(n, s) - 1, depth, most), thresholds.growth_rate, scale)
    return CosineForms(small, r0, rate)


def _common_cosine(thresholds: Thresholds) -> tuple[float, float] | None:
    """Return ε and ω, if one cosine forces all new cases and nothing else."""
    coupling, period = thresholds.grids.coupling, float(thresholds.system.period or 0.0)
    making = np.isin(coupling.driver, thresholds.operator(0).drivers)
    if (coupling.varying != making).any():
        return None
    times = period * np.arange(1024) / 1024
    shapes = np.array([curve(times) / curve(times).mean() for curve in coupling.forcing_curves(making)])
    amplitudes = 2 * np.abs(np.fft.rfft(shapes[0]))[1:] / len(times)
    harmonic = int(amplitudes.argmax())
    if not (np.delete(amplitudes, harmonic).sum() < 1e-8 and np.ptp(shapes, axis=0).max() < 1e-8):
        return None
    return float(amplitudes[harmonic]), 2 * math.pi * (harmonic + 1) / period


def _excess(diagonal: Callable[[int], complex], depth: float, most: int) -> float:
    coupling, weight, terms = depth**2 / 4, 1.0, 1
    while weight > 1e-13:
        if terms >= most:
            return math.nan
        weight, terms = weight * min(coupling / abs(diagonal(terms) * diagonal(terms + 1)), 1.0), terms + 1
    fraction = 0j
    for n in range(terms, 0, -1):
        fraction = coupling / (diagonal(n) - fraction)
    return (diagonal(0) - 2 * fraction).real


def _root(excess: Callable[[float], float], near: float, scale: float) -> float | None:
    """Return the root next to the periodic operator's figure, which tells the largest root from the others."""
    slope = (excess(near + 1e-7 * scale) - excess(near)) / (1e-7 * scale)
    root = secant(excess, near, slope, tolerance=1e-9 * scale, longest_step=1e-3 * scale) if slope else None
    return root if root is not None and abs(root - near) <= 1e-3 * scale else None
