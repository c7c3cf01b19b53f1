"""Tables of points and of polynomials, as written in a scenario."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats, floats
from ...numerics.piecewise import Piecewise, through_points
from ..limits import MAGNITUDE
from .node import Node
from .objects import is_pandas, plain_array, series_table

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
    """`at` and `values`. With `open_steps` there may be a value for each interval rather than each point."""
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
    """A table that is zero outside its points."""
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
    """The form in which a Python function or a scipy law is saved."""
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
