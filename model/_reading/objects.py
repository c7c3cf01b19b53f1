"""Python objects as the plain tables that a file could hold: functions, pandas objects, scipy laws."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats, floats
from .._errors import ScenarioError
from .._piecewise import Piecewise
from .._tabulate import Function, fit_cells, tabulate
from .checks import require_rates
from .node import Node

_PROBES = 2048
_DOUBLINGS = 24


def is_pandas(value: Any, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def is_distribution(value: Any) -> bool:
    return hasattr(value, "cdf") and hasattr(value, "support")


def plain_array(node: Node) -> None:
    """A Series or DataFrame that stands for a list or a matrix."""
    if is_pandas(node.value, "Series") or is_pandas(node.value, "DataFrame"):
        node.replace(node.value.to_numpy().tolist())


def series_table(node: Node, series: Any, between: str | None) -> dict[str, Any]:
    """Straight lines through a Series' points, or steps if its index is of intervals."""
    index, values = series.index, series.to_numpy().tolist()
    if not is_pandas(index, "IntervalIndex"):
        return {"at": index.tolist(), "values": values, "between": between or "linear"}
    if not (index.left[1:] == index.right[:-1]).all():
        raise node.error("the intervals must follow one another without gaps.", "Fill the gaps with 0.")
    at = index.left.tolist()
    if len(index) and math.isfinite(index.right[-1]):
        at, values = [*at, float(index.right[-1])], [*values, 0.0]
    return {"at": at, "values": values, "between": "step"}


def pieces_table(pieces: Piecewise, origin: str) -> dict[str, Any]:
    """A piecewise polynomial, with runs of one constant joined."""
    rows = pieces.coefficients
    repeats = np.append(False, (rows[1:] == rows[:-1]).all(axis=1) & ~rows[1:, 1:].any(axis=1))
    return {
        "at": np.append(pieces.edges[:-1][~repeats], pieces.edges[-1]).tolist(),
        "polynomials": rows[~repeats].tolist(),
        "breaks": pieces.breaks.tolist(),
        "origin": origin,
    }


def function_table(node: Node, variable: str, reach: float) -> dict[str, Any]:
    """A function on [0, reach], and as far beyond as it stays valid and simple, for thresholds."""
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
    """The user's function over arrays. Where it fails beyond the scenario's reach, it is NaN."""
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


def distribution_table(node: Node) -> dict[str, Any]:
    """A scipy distribution, old style or new, as a named law where it is one and otherwise as a table."""
    law = node.value
    try:
        low, high = (float(end) for end in law.support())
    except (TypeError, ValueError):
        rule = "this must be one distribution, with its parameters."
        raise node.error(rule, "Write it like scipy.stats.gamma(4, scale=1.25).") from None
    if math.isnan(low) or math.isnan(high):
        raise node.error("the distribution's parameters are not valid.", "Check them against scipy's docs.")
    if low < 0:
        raise node.error("the law has mass below 0, and an age cannot be negative.", "Truncate or shift it.")
    old = hasattr(law, "sf")
    survival, late, early = (law.sf, law.isf, law.ppf) if old else (law.ccdf, law.iccdf, law.icdf)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if hasattr(law, "pmf") and float(law.pmf(early(0.5))) > 0:
            return _masses(node, law, low, float(late(1e-15)))
        return _named(law, low, high) or _density(law, survival, _edges(law, survival, early, late, low, high))


def _named(law: Any, low: float, high: float) -> dict[str, Any] | None:
    family = getattr(getattr(law, "dist", None), "name", None)
    if family == "uniform":
        return {"law": "uniform", "low": low, "high": high}
    names = {
        "expon": "exponential",
        "gamma": "gamma",
        "erlang": "gamma",
        "lognorm": "lognormal",
        "weibull_min": "weibull",
    }
    if family not in names or low != 0:
        return None
    spread = {} if family == "expon" else {"sd": float(law.std())}
    return {"law": names[family], "mean": float(law.mean()), **spread}


def _masses(node: Node, law: Any, low: float, top: float) -> dict[str, Any]:
    listed = getattr(getattr(law, "dist", law), "xk", None)
    if listed is None and not top - low < 1e6:
        raise node.error("this law has over a million atoms.", "Use a continuous law, or truncate it.")
    ages = np.arange(low, top + 1) if listed is None else floats(listed) + (low - np.min(listed))
    return {"kind": "masses", "at": ages.tolist(), "values": floats(law.pmf(ages)).tolist()}


def _edges(law: Any, survival: Function, early: Function, late: Function, low: float, high: float) -> Floats:
    """Cells between quantiles, halved until each one's polynomial holds its mass. The last 1e-15 is cut."""
    tails = np.geomspace(1e-15, 0.05, 150)
    edges = np.concatenate([[0.0, low, high], early(tails), early(np.linspace(0.05, 0.95, 91)), late(tails)])
    edges = np.unique(edges[np.isfinite(edges) & (edges >= 0) & (edges < 1e100)])
    for _ in range(40):
        middles = (edges[:-1] + edges[1:]) / 2
        half = fit_cells(law.pdf, edges) @ (0.5 ** np.arange(1, 7) / np.arange(1, 7)) * np.diff(edges)
        left = survival(edges[:-1])
        wrong = ~(np.abs(half - (left - survival(middles))) <= 1e-11 * left + 1e-15)
        wrong &= np.diff(edges) > 1e-12 * edges[1:]
        if not wrong.any() or len(edges) > 5000:
            break
        edges = np.union1d(edges, middles[wrong])
    return edges


def _density(law: Any, survival: Function, edges: Floats) -> dict[str, Any]:
    below = law.cdf(edges)
    masses = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(survival(edges))), 0.0)
    coefficients = fit_cells(law.pdf, edges)
    fitted = coefficients @ (1 / np.arange(1, 7)) * np.diff(edges)
    poor = ~(np.abs(fitted - masses) <= 1e-6 * masses + 1e-15)  # beside a pole of the density
    coefficients[poor] = 0.0
    coefficients[poor, 0] = (masses / np.diff(edges))[poor]
    low = float(law.support()[0])
    pieces = Piecewise(edges, coefficients, 0.0, floats([low] if low > 0 else []))
    return {"kind": "density", **pieces_table(pieces, "a scipy distribution")}
