"""Tables of points and of polynomials, as a scenario holds them, and pandas objects turned into such tables."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, floats
from ...numerics.piecewise import Piecewise, through_points
from ..limits import MAGNITUDE
from ..tables.cells import plain_word
from .node import Node

POINT_KEYS = ("at", "values", "between")
POLYNOMIAL_KEYS = ("at", "polynomials", "breaks", "origin")


def plain_series(node: Node) -> None:
    """Turn a Series, or a table whose `values` is one and which has no `at`, into points."""
    if is_pandas(node.value, "Series"):
        node.replace(series_table(node, node.value, None))
    elif node.has("values") and not node.has("at") and is_pandas(node.value["values"], "Series"):
        table = series_table(node, node.value["values"], node.value.get("between"))
        if node.value.get("kind") == "masses":
            del table["between"]
        node.replace(node.value | table)


def read_points(node: Node, *, open_steps: bool = False) -> tuple[Floats, Floats]:
    """Read `at` and `values`. With `open_steps` there may be a value for each interval and not each point."""
    plain_array(node["at"])
    plain_array(node["values"])
    at, values = node["at"].rising(), node["values"].numbers()
    if open_steps and len(values) == len(at) - 1:
        values = np.append(values, 0.0)
    if len(values) != len(at):
        raise node["values"].error(f"it has {len(values)} entries, and `at` has {len(at)}.", "Give one for each.")
    if len(at) > 1 and np.diff(at).min() < 1 / MAGNITUDE:
        raise node["at"].error("two of the points are too close to tell apart.", "Drop one.")
    return at, values


def read_between(node: Node) -> str:
    return node["between"].word(["step", "linear"])


def read_density(node: Node) -> Piecewise:
    """Read a table that is zero outside its points."""
    if node.has("polynomials"):
        pieces = read_polynomials(node)
        return Piecewise(pieces.edges, pieces.coefficients, 0.0, pieces.breaks)
    between = read_between(node)
    at, values = read_points(node, open_steps=between == "step")
    if len(at) < 2:
        raise node["at"].error("a density needs two points or more.", "Add the point at which it ends.")
    if between == "step" and values[-1] not in (0, values[-2]):
        rule = f"a density ends at its last point, so the last value, {values[-1]:g}, was not used."
        node.warn(f"{rule} Add the point at which the step from {at[-1]:g} ends, with the value 0.")
    pieces = through_points(at, values, between, tail=0.0)
    if at[0] == 0:
        return pieces
    rows = np.vstack([np.zeros_like(pieces.coefficients[:1]), pieces.coefficients])
    return Piecewise(np.append(0.0, at), rows, 0.0, np.append(at[0], pieces.breaks))


def read_polynomials(node: Node) -> Piecewise:
    """Read a table of polynomials, the form in which a Python function or a scipy law is saved."""
    edges, rows = node["at"].rising(), node["polynomials"].value
    try:
        coefficients = floats(rows)
    except (TypeError, ValueError, OverflowError):
        coefficients = np.empty(0)
    shaped = coefficients.ndim == 2 and len(coefficients) == len(edges) - 1 and 1 <= coefficients.shape[1] <= 6
    if not (shaped and edges[0] == 0 and (np.abs(coefficients) < 1e160).all()):
        rule = "it needs a row of 1 to 6 finite numbers for each interval of `at`, which starts at 0."
        raise node["polynomials"].error(rule, "Use `values` and `between` for a table of your own.")
    breaks = node["breaks"].rising() if node["breaks"].value else np.empty(0)
    return Piecewise(edges, coefficients, max(float(coefficients[-1].sum()), 0.0), breaks)


def pieces_table(pieces: Piecewise, origin: str) -> dict[str, Any]:
    """Return a piecewise polynomial as plain data, with runs of one constant joined."""
    rows = pieces.coefficients
    repeats = np.append(False, (rows[1:] == rows[:-1]).all(axis=1) & ~rows[1:, 1:].any(axis=1))
    return {
        "at": np.append(pieces.edges[:-1][~repeats], pieces.edges[-1]).tolist(),
        "polynomials": rows[~repeats].tolist(),
        "breaks": pieces.breaks.tolist(),
        "origin": origin,
    }


def is_pandas(value: Any, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def plain_array(node: Node) -> None:
    """Replace a Series or DataFrame by a list or a matrix."""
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
    """Return where each group is among the labels, or the labels' own order if they are not the groups' names."""
    have, want = [plain_word(label) for label in labels], [plain_word(group) for group in node.context.groups]
    if have != want and sorted(have) == sorted(want) and len(set(have)) == len(have):
        return [have.index(name) for name in want]
    if have != want and any(n in want and want.index(n) != i for i, n in enumerate(have) if not n.isdigit()):
        rule = f"its labels are only partly the groups' names: see {sorted(set(have) ^ set(want))[:5]}."
        raise node.error(rule, "Use the same names in both.")
    return list(range(len(have)))


def series_table(node: Node, series: Any, between: str | None) -> dict[str, Any]:
    """Return a table of straight lines through a Series' points, or of steps if its index is of intervals."""
    index, values = series.index, series.to_numpy().tolist()
    if not is_pandas(index, "IntervalIndex"):
        return {"at": index.tolist(), "values": values, "between": between or "linear"}
    if not (index.left[1:] == index.right[:-1]).all():
        raise node.error("the intervals must follow one another without gaps.", "Fill the gaps with 0.")
    at = index.left.tolist()
    if len(index) and math.isfinite(index.right[-1]):
        at, values = [*at, float(index.right[-1])], [*values, 0.0]
    return {"at": at, "values": values, "between": "step"}
