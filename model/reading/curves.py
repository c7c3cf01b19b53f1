"""Curves, however they are written, and the check that each is a valid rate wherever a run can reach."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, floats
from ...numerics.piecewise import Piecewise, through_points
from .. import limits
from ..curves import Constant, Curve, FormulaCurve, PeriodicCurve, TableCurve
from ..errors import ScenarioError
from ..laws import DensityCurve, DensityLaw, Law, PointMasses
from ..tabulate import Function, power_at_zero, tabulate
from .distributions import is_distribution
from .from_files.profiles import ages_table, curve_table
from .from_files.series import inline_file
from .laws import read_law
from .node import Node
from .points import (
    POINT_KEYS,
    POLYNOMIAL_KEYS,
    pieces_table,
    plain_series,
    read_between,
    read_density,
    read_points,
    read_polynomials,
)

_NEAR_ZERO = 1e-6
_PROBES = 2048
_DOUBLINGS = 24


def read_curve(node: Node, variable: str, reach: float, *, finite: bool = False, hazard: bool = False) -> Curve:
    """Read a curve of `variable`, checked on [0, reach]. Unless `finite`, it may be infinite at 0."""
    inline_file(node, lambda file: curve_table(file, hazard=hazard))
    plain_series(node)
    if is_distribution(node.value):
        raise node.error("a law is not a curve without a total.", 'Write {"law": distribution, "total": 2.0}.')
    if callable(node.value):
        node.replace(function_table(node, variable, reach))
    if isinstance(node.value, str):
        curve = _formula(node, variable, reach)
    elif isinstance(node.value, dict):
        curve = _density(node) if node.has("law", "kind") else _table(node, reach)
    else:
        curve = Constant(node.number())
    if finite and curve.singular:
        raise node.error(f"it is infinite at {variable} = 0, which this curve may not be.", "Cap it with min().")
    return curve


def read_forcing(node: Node, horizon: float, period: float | None) -> Curve:
    """Read a curve of time. Under a `period` a table of one period repeats, and any longer curve must do so."""
    curve = read_curve(node, "t", max(horizon, period or 0.0), finite=True)
    if period is None or curve.constant is not None:
        return curve
    formula = isinstance(curve, FormulaCurve)
    known = max(horizon, 3 * period) if formula else min(curve.settles, max(horizon, period))
    if known > period:
        t = period + (known - period) * (np.arange(4096) + math.sqrt(0.5)) / 4096
        gap = np.abs(curve(t) - curve(t % period))
        if gap.max() > 1e-6 * curve(t % period).max():
            rule = f"period = {period:g} says that all forcing repeats, and at t = {t[gap.argmax()]:.6g} this does not."
            raise node.error(rule, "Correct the period or the curve, or leave `period` out.")
    if formula:
        return curve
    if horizon / period * (len(curve.table(period).edges) + 1) > 5e6:
        raise node.error("it would repeat too many times in this run.", "Shorten the run, or check `period`.")
    return PeriodicCurve(curve, period)


def read_ages(node: Node) -> Law:
    """Read a distribution of ages: a law, or a curve taken as a density whatever its total."""
    inline_file(node, ages_table)
    plain_series(node)
    if is_distribution(node.value) or node.has("law", "kind"):
        law = read_law(node, also=("total",))
    else:
        pieces = _age_density(node)
        if not 1e-200 < pieces.cumulative[-1] < math.inf:
            raise node.error("as a density of ages it holds nobody.", "Give some values above 0.")
        law = DensityLaw(pieces, "a tabulated density")
    if law.survival(1e90) > 1e-12:
        raise node.error("this law leaves some people with no age.", "Make its survival end at 0.")
    return law


def _age_density(node: Node) -> Piecewise:
    if isinstance(node.value, dict):
        node.table(POLYNOMIAL_KEYS if node.has("polynomials") else POINT_KEYS)
        pieces = read_density(node)
        if not node.has("polynomials"):
            return pieces
        curve: Curve = TableCurve(pieces)
    else:
        curve = read_curve(node, "age", 1.0)
    end = _end_of_mass(node, curve)
    if isinstance(node.value, str):
        read_curve(node, "age", end)
    return curve.table(end)


def _end_of_mass(node: Node, curve: Curve) -> float:
    """Return the first power of two beyond which a density has no mass to speak of."""
    try:
        masses = curve.integral(2.0 ** np.arange(24))
    except ScenarioError:
        masses = np.arange(24.0)
    if masses[-1] - masses[-3] > 1e-9 * masses[-1]:
        rule = "as a density of ages it must die away."
        raise node.error(rule, 'Use a law, such as { law = "uniform", low = 0, high = 70 }, or `age` for one age.')
    return 2.0 ** int(np.argmax(masses[-1] - masses <= 1e-14 * masses[-1]))


def _formula(node: Node, variable: str, reach: float) -> Curve:
    formula = node.formula(variable)
    if formula.constant is not None:
        return Constant(node.number())
    at_zero = float(formula(np.zeros(1))[0])
    if math.isnan(at_zero) or (variable == "P" and math.isinf(at_zero)):
        formula = replace(formula, floor=_NEAR_ZERO)
    require_rates(node, formula, variable, reach)
    curve = FormulaCurve(formula, node.place)
    table = curve.table(reach)
    samples = formula(np.geomspace(1e-9, 1e9, 200))
    flat = not table.coefficients[:, 1:].any() and (table.coefficients[:, 0] == samples[0]).all()
    return Constant(samples[0]) if flat and _cancelled(formula.tree) else curve


def _cancelled(tree: object) -> bool:
    """Say whether the variable only appears multiplied by 0, as in 1 + eps*cos(t) with eps = 0."""
    if not isinstance(tree, tuple):
        return tree is not None
    return (tree[0] == "*" and any(map(_is_zero, tree[1:]))) or all(map(_cancelled, tree[1:]))


def _is_zero(tree: object) -> bool:
    return tree == 0.0 or (isinstance(tree, tuple) and tree[0] == "*" and any(map(_is_zero, tree[1:])))


def _table(node: Node, reach: float) -> Curve:
    if node.has("polynomials"):
        node.table(POLYNOMIAL_KEYS)
        pieces, words = read_polynomials(node), node["origin"].text() or "a table"
        if pieces.edges[-1] < reach:
            rule = f"this function was tabulated up to {pieces.edges[-1]:g}, and is needed up to {reach:g}."
            raise node["at"].error(rule, "Build the scenario again from the function itself.")
    else:
        node.table([*POINT_KEYS, "factor", "law", "file"])
        between = read_between(node)
        at, values = read_points(node)
        values = values * (node["factor"].number() if node.has("factor") else 1.0)
        if at[0] != 0:
            raise node["at"].error("a curve's table must start at 0.", "Add the point 0 and its value.")
        pieces = through_points(at, values, between)
        shape = "steps" if between == "step" else "straight lines"
        words = f"{shape} through {len(at):,} points, from {values.min():.6g} to {values.max():.6g}"
    curve = TableCurve(pieces, words)
    return curve if curve.constant is None else Constant(curve.constant)


def _density(node: Node) -> Curve:
    if not node.has("total"):
        raise node["total"].error("a law is a curve only as its density times a total.", "Add total = ...")
    total = node["total"].number()
    if is_distribution(node.value.get("law")):
        node.table(["law", "total"])
        read_law(node["law"])
        node.replace(node.value["law"] | {"total": node.value["total"]})
    law = read_law(node, also=("total",))
    if isinstance(law, PointMasses):
        remedy = 'Spread each mass over an interval, as a table with kind = "density" or a narrow uniform law.'
        raise node.error("a law with point masses has no density, so it cannot be a curve.", remedy)
    return DensityCurve(law, total) if total else Constant(0.0)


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
