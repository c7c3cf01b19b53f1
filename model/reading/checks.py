"""That a formula or function gives rates, over all that the scenario can reach."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats
from .. import limits
from ..tabulate import Function, power_at_zero
from .node import Node


def require_rates(node: Node, function: Function, variable: str, reach: float, probes: int = 16384) -> None:
    """Refuse a curve that is negative, NaN or infinite somewhere in (0, reach], or not integrable at 0."""
    x = np.union1d(np.linspace(0, reach, 4 * probes + 1)[1:], reach * np.geomspace(1e-9, 1, probes))
    y = function(x)
    _require_values(node, variable, x, y)
    for sign in (-1, 1):
        x_near, y_near = _closing_in(function, x, sign * y, sign)
        _require_values(node, variable, x_near, y_near, float(np.median(y)))
        if sign == 1 and y_near[-1] > 1e3 * y_near[len(y_near) // 2] > 0:
            raise node.error(f"it is infinite near {variable} = {x_near[-1]:.6g}.", "Cap it with min().")
    if np.isinf(function(np.zeros(1))[0]) and power_at_zero(function) <= -0.999:
        rule = f"it is infinite at {variable} = 0, and so is its integral."
        raise node.error(rule, "Shift it, as in 1/(age + 0.1), or cap it with min().")


def _require_values(node: Node, variable: str, x: Floats, y: Floats, size: float | None = None) -> None:
    if size is None:
        size = float(np.quantile(y[np.isfinite(y)], 0.9)) if np.isfinite(y).any() else 0.0
    faults = {
        "not a number (NaN)": (np.isnan(y), "Keep the arguments of log, sqrt and powers in range."),
        "negative": (y < -1e-12 * abs(size), "A rate cannot be: write max(0, ...) if it should stop at 0."),
        "infinite or too large": (y > limits.MAGNITUDE, "Cap it with min()."),
    }
    for fault, (wrong, remedy) in faults.items():
        if wrong.any():
            first = int(wrong.argmax())
            raise node.error(f"it is {fault} at {variable} = {x[first]:.6g}, where it is {y[first]:.3g}.", remedy)


def _closing_in(function: Function, x: Floats, signed: Floats, sign: int) -> tuple[Floats, Floats]:
    """Ever closer looks at the largest inner peak of sign × function: a pole or a dip between two probes."""
    inner = np.flatnonzero((signed[1:-1] >= signed[:-2]) & (signed[1:-1] > signed[2:])) + 1
    best = int(inner[signed[inner].argmax()]) if len(inner) else len(x) - 1
    low, high = x[best - 1], x[min(best + 1, len(x) - 1)]
    places, values = [], []
    for _ in range(8):
        near = np.linspace(low, high, 33)
        seen = function(near)
        best = int(np.argmax(sign * seen))
        places.append(near[best])
        values.append(seen[best])
        low, high = near[max(best - 1, 0)], near[min(best + 1, 32)]
    return np.array(places), np.array(values)
