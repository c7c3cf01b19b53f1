"""Python functions as tables, and the check that a function or formula is a valid rate wherever a run can reach."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, floats
from .. import limits
from ..errors import ScenarioError
from ..tabulate import Function, power_at_zero, tabulate
from .node import Node
from .points import pieces_table

_PROBES = 2048
_DOUBLINGS = 24


def function_table(node: Node, variable: str, reach: float) -> dict[str, Any]:
    """Tabulate a function on [0, reach], and for thresholds as far beyond as it stays valid and simple."""
    function = _vectorised(node, variable, reach)
    require_rates(node, function, variable, reach, _PROBES)
    pieces = tabulate(function, reach, node.place, probes=_PROBES)
    for doublings in (1, 3, 6, 8, 10, 12, _DOUBLINGS):
        further = max(reach, 1.0) * 2.0**doublings
        last = function(np.linspace(pieces.edges[-1], further, 257))
        turns = np.count_nonzero(np.diff(np.sign(np.diff(np.nan_to_num(last, posinf=0, neginf=0).round(12)))))
        if turns > 8 or np.isnan(last).any() or last.max() > 1e100:
            break
        try:
            pieces = tabulate(function, further, node.place, probes=_PROBES)
        except ScenarioError:
            break
    return pieces_table(pieces, "a Python function")


def _vectorised(node: Node, variable: str, reach: float) -> Function:
    """Return the user's function over arrays. Where it fails beyond the scenario's reach, it is NaN."""
    function: Callable[[Any], Any] = node.value

    def single(x: float) -> float:
        try:
            return float(function(x))
        except Exception as error:
            if x == 0 and isinstance(error, ArithmeticError | ValueError):
                return math.inf if single(1e-30) > 2 * single(1e-15) else single(1e-30)
            if x > reach:
                return math.nan
            rule = f"the function fails at {variable} = {x:g}, with {error!r}."
            raise node.error(rule, f"It must take {variable} and give one number.") from error

    def each(x: Floats) -> Floats:
        return floats([single(value) for value in x.ravel().tolist()]).reshape(x.shape)

    def together(x: Floats) -> Floats:
        return floats(function(x.ravel().copy())).reshape(x.shape)

    def quietly(method: Function) -> Function:
        def call(x: Floats) -> Floats:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    return method(x)
                except Exception:
                    return each(x)

        return call

    trial = reach * np.array([0.013, 0.21, 0.47, 0.66, 0.93])
    agrees = np.allclose(quietly(together)(trial), quietly(each)(trial), rtol=1e-12, atol=0, equal_nan=True)
    return quietly(together if agrees else each)


def require_rates(node: Node, function: Function, variable: str, reach: float, probes: int = 16384) -> None:
    """Refuse a curve that is negative, NaN or infinite somewhere in (0, reach], or not integrable at 0."""
    x = np.union1d(np.linspace(0, reach, 4 * probes + 1)[1:], reach * np.geomspace(1e-9, 1, probes))
    y = function(x)
    finite = y[np.isfinite(y)]
    _require_values(node, variable, x, y, float(np.quantile(finite, 0.9)) if len(finite) else 0.0)
    for sign in (-1, 1):
        x_near, y_near = _closing_in(function, x, sign * y, sign)
        _require_values(node, variable, x_near, y_near, float(np.median(y)))
        if sign == 1 and y_near[-1] > 1e3 * y_near[len(y_near) // 2] > 0:
            raise node.error(f"it is infinite near {variable} = {x_near[-1]:.6g}.", "Cap it with min().")
    if np.isinf(function(np.zeros(1))[0]) and power_at_zero(function) <= -0.999:
        rule = f"it is infinite at {variable} = 0, and so is its integral."
        raise node.error(rule, "Shift it, as in 1/(age + 0.1), or cap it with min().")


def _require_values(node: Node, variable: str, x: Floats, y: Floats, size: float) -> None:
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
    """Return ever closer samples of the largest inner peak of sign × function, to find a pole or a dip."""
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
