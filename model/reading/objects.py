"""Python objects as the plain tables that a file could hold: functions and pandas objects."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, floats
from ...numerics.piecewise import Piecewise
from ..errors import ScenarioError
from ..tables.cells import plain_word
from ..tabulate import Function, tabulate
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


def in_order_of_groups(node: Node) -> None:
    """Sort a Series, or a DataFrame's rows and columns, as the groups are if its labels are their names."""
    if not (is_pandas(node.value, "Series") or is_pandas(node.value, "DataFrame")):
        return
    named = [labels for labels in node.value.axes if not is_pandas(labels, "RangeIndex")]
    if named and set(node.value.shape) == {len(node.context.groups)}:
        for axis, labels in enumerate([named[0], named[-1]][: node.value.ndim]):  # one side may speak for both
            node.replace(node.value.take(order_of_groups(node, list(labels)), axis=axis))


def order_of_groups(node: Node, labels: list[Any]) -> list[int]:
    """Where each group is among the labels, or their own order if they are not the groups' names."""
    have, want = [plain_word(label) for label in labels], [plain_word(group) for group in node.context.groups]
    if have != want and sorted(have) == sorted(want) and len(set(have)) == len(have):
        return [have.index(name) for name in want]
    if have != want and any(n in want and want.index(n) != i for i, n in enumerate(have) if not n.isdigit()):
        rule = f"its labels are only partly the groups' names: see {sorted(set(have) ^ set(want))[:5]}."
        raise node.error(rule, "Use the same names in both.")
    return list(range(len(have)))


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
