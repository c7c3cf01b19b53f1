"""Where a curve stops changing, and what it then is."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...model.curves import Curve, PeriodicCurve, TableCurve
from ...model.laws import DensityCurve, DensityLaw, HazardLaw, Law
from ...numerics.arrays import Floats

_PROBES = 2.0 ** np.arange(-40, 60, 1 / 32)
_UNSEEN = 1e-12


@lru_cache(maxsize=1024)
def settling_point(curve: Curve) -> float:
    """Return the point beyond which a curve is constant to twelve digits, or has no more area. May be inf."""
    if math.isfinite(curve.settles) or isinstance(curve, PeriodicCurve):
        return curve.settles
    if isinstance(curve, DensityCurve):
        return float(curve.law.age_at(60.0))
    values = curve(_PROBES)
    if not np.isfinite(values[-1]):
        return math.inf
    if fades(curve):
        areas = np.nan_to_num(values * _PROBES)
        changing = areas > _UNSEEN**2 * areas.max()
    else:
        changing = ~(np.abs(values - values[-1]) <= _UNSEEN * values[-1])
    last = int(np.flatnonzero(changing)[-1]) + 1 if changing.any() else 0
    return float(_PROBES[last]) if last < len(_PROBES) - 256 else math.inf


def known_until(curve: Curve) -> float:
    """Return where the table of a Python function stops while the function is still changing, or inf."""
    if not isinstance(curve, TableCurve) or (table := curve.table(0.0)).coefficients.shape[1] <= 2:
        return math.inf
    lows, highs = table.bounds
    late = table.edges[1:] > table.edges[-1] / 2
    return float(table.edges[-1]) if highs[late].max() - lows[late].min() > 1e-6 * highs.max() else math.inf


def jumps(curve: Curve) -> list[tuple[float, float, float]]:
    """Return each point at which a table jumps, with its values before and after."""
    if not 0 < curve.settles < math.inf:
        return []
    points = curve.breaks(curve.settles * (1 + 1e-9))
    below, before, after, above = (curve(points * (1 + shift)) for shift in (-1e-9, -1e-12, 1e-12, 1e-9))
    jumping = np.abs(after - before) > 1e-6 * (after + before) + np.abs(above - below) / 2  # not a slope that meets 0
    return list(zip(points[jumping].tolist(), before[jumping].tolist(), after[jumping].tolist(), strict=True))


def law_settling_point(law: Law) -> float:
    """Return the age beyond which a law's hazard is constant, be it infinite."""
    if law.rate is not None:
        return 0.0
    if isinstance(law, HazardLaw):
        return settling_point(law.curve)
    if isinstance(law, DensityLaw):
        return float(law.pieces.edges[-1])
    ages, _ = law.point_masses
    return float(ages[-1]) if len(ages) else law.end


@lru_cache(maxsize=1024)
def landmarks(law: Law) -> Floats:
    """Return rising ages between which a law is smooth and its survival falls little. Few outlive the last."""
    if isinstance(law, DensityLaw):
        return law.pieces.edges
    return law.point_masses[0] if len(law.point_masses[0]) else law.age_at(np.geomspace(1e-10, 28, 80))


@lru_cache(maxsize=1024)
def fades(curve: Curve) -> bool:
    """Say whether the curve tends to 0 with a finite area."""
    areas = np.nan_to_num(curve(_PROBES) * _PROBES)
    return isinstance(curve, DensityCurve) or bool(areas[-1] <= 1e-9 * areas.max())


def lasting_value(curve: Curve, beyond: float) -> float:
    """Return the constant that stands for a varying curve from `beyond` on."""
    return 0.0 if fades(curve) else float(curve(beyond))
