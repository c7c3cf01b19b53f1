"""Laws, however they are written."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...numerics.piecewise import through_points
from ..families import Gamma, Lognormal, Uniform, Weibull, weibull_variation
from ..laws import DensityLaw, Law, PointMasses, fixed
from .distributions import distribution_table, is_distribution
from .from_files.profiles import law_table
from .from_files.series import inline_file
from .node import Node
from .points import POINT_KEYS, POLYNOMIAL_KEYS, plain_series, read_between, read_density, read_points

_EXAMPLE = '{ law = "gamma", mean = 5, sd = 2.5 }'
_ROUNDING = 0.02


def _weibull(mean: float, sd: float) -> Law:
    from scipy.optimize import brentq

    shape = brentq(lambda k: math.log(weibull_variation(k) * mean / sd), 0.02, 1e5, xtol=1e-300, rtol=1e-15)
    return Weibull(shape, mean / math.gamma(1 + 1 / shape))


def _lognormal(mean: float, sd: float) -> Law:
    variance = math.log1p((sd / mean) ** 2)
    return Lognormal(math.log(mean) - variance / 2, math.sqrt(variance))


_FAMILIES: dict[str, dict[tuple[str, ...], Any]] = {
    "exponential": {("mean",): lambda mean: Gamma(1, mean), ("rate",): lambda rate: Gamma(1, 1 / rate)},
    "gamma": {
        ("mean", "sd"): lambda mean, sd: Gamma((mean / sd) ** 2, sd**2 / mean),
        ("mean", "shape"): lambda mean, shape: Gamma(shape, mean / shape),
        ("shape", "scale"): Gamma,
    },
    "weibull": {("shape", "scale"): Weibull, ("mean", "sd"): _weibull},
    "lognormal": {("mean", "sd"): _lognormal, ("meanlog", "sdlog"): Lognormal},
    "uniform": {("low", "high"): Uniform},
    "fixed": {("value",): fixed},
}
_NO_SUCH_SHAPE = {"": "Give the law as a table, or in Python as a scipy distribution.", "uniform": "Give low and high."}
_HINTS: dict[str, dict[str, str]] = {
    "median": {
        "lognormal": 'Write meanlog = "log(VALUE)", with sdlog.',
        "exponential": 'Write rate = "log(2) / (VALUE)".',
        "weibull": 'With shape = k, write scale = "(VALUE) / log(2)^(1/k)".',
        "gamma": 'The median is below the mean. With shape = k of 1 or more, scale is about "(VALUE) / (k - 1/3)".',
        "fixed": "Write value = VALUE.",
    },
    "rate": {"gamma": 'Write scale = "1 / (VALUE)", with shape.'},
    "variance": dict.fromkeys(("gamma", "weibull", "lognormal"), 'Write sd = "sqrt(VALUE)", with mean.'),
    **{key: {"lognormal": "Give meanlog and sdlog for the logarithm, or mean and sd."} for key in ("mu", "sigma")},
    **{key: _NO_SUCH_SHAPE for key in ("shift", "loc", "truncate", "max", "quantiles")},
    **{key: {} for key in ("meanlog", "sdlog")},
}
"""By key and law ("" for any other), how to write a parameter that a paper may give with the keys that there are."""


def read_law(node: Node, also: tuple[str, ...] = ()) -> Law:
    """Read a law. `also` are further keys, which the caller reads."""
    inline_file(node, law_table)
    plain_series(node)
    if is_distribution(node.value):
        node.replace(distribution_table(node, read_law))
    if not isinstance(node.value, dict):
        remedy = f'Write it like {_EXAMPLE}, or {{ law = "fixed", value = 5 }} for a set time.'
        raise node.error("this must be a law.", remedy)
    if node.value.get("law") == "table" or (not node.has("law") and node.has("kind", "at")):
        return _tabulated(node, also)
    return _named(node, also)


def _named(node: Node, also: tuple[str, ...]) -> Law:
    family = node["law"].word(_FAMILIES, "there is no such law.")
    forms = _FAMILIES[family]
    known, give = dict.fromkeys(sum(forms, ())), f"Give {', or '.join(' and '.join(form) for form in forms)}."
    for key in node.table():
        if key in _HINTS and node.has(key) and key not in known:
            hint = _HINTS[key].get(family, _HINTS[key].get("", give)).replace("VALUE", str(node[key].value)[:40])
            raise node[key].error(f"the {family} law does not take this key.", hint)
    keys = set(node.table(["law", *known, *also])) - {"law", *also}
    form = next((form for form in forms if set(form) == keys), None)
    if form is None:
        raise node.error(f"these do not determine a {family} law.", give)
    values = {key: _parameter(node[key], key) for key in form}
    if family == "uniform" and values["high"] <= values["low"]:
        raise node["high"].error("it must be above `low`.", 'Use law = "fixed" for a set time.')
    if "sd" in values:
        if values["sd"] == 0:
            return fixed(values["mean"])
        if not 1e-4 <= values["sd"] / values["mean"] <= 1e3:
            raise node["sd"].error("it must be 0, or from 1e-4 to 1e3 times the mean.", "Check its units.")
    return forms[form](*values.values())


def _parameter(node: Node, key: str) -> float:
    if key in ("shape", "sdlog"):
        return node.number(*{"shape": (0.01, 1e8), "sdlog": (1e-4, 10.0)}[key])
    if key == "meanlog":
        return node.number(-200.0, 200.0)
    return node.number() if key in ("low", "value", "sd") else node.positive()


def _tabulated(node: Node, also: tuple[str, ...]) -> Law:
    kind = node["kind"].word(["density", "masses", "survival"])
    keys = POLYNOMIAL_KEYS if kind == "density" and node.has("polynomials") else POINT_KEYS
    node.table(["law", "kind", "normalize", *(keys[:2] if kind == "masses" else keys), *also])
    if kind == "survival":
        return _survival(node)
    if kind == "masses":
        ages, masses = read_points(node)
        return PointMasses(ages, masses / _total(node, float(masses.sum()), "the masses sum to"))
    pieces = read_density(node)
    _total(node, float(pieces.cumulative[-1]), "the density integrates to")
    return DensityLaw(pieces, node["origin"].text() or "a tabulated density")


def _total(node: Node, total: float, phrase: str) -> float:
    """Return a table's total, which must be 1 but for rounding unless `normalize` is set."""
    if not total > 1e-200:
        raise node.error(f"{phrase} 0.", "Give some values above 0.")
    if not node["normalize"].flag() and abs(total - 1) > _ROUNDING:
        raise node.error(f"{phrase} {total:.6g}, not 1.", "Correct the table, or add normalize = true to scale it.")
    if not node["normalize"].flag() and abs(total - 1) > _ROUNDING / 4:
        node.warn(f"{phrase} {total:.6g}, so the table was scaled to 1. Add any missing rows, or normalize = true.")
    return total


def _survival(node: Node) -> Law:
    """Read a law from its survival. The last value holds for ever: the event never happens to that share."""
    between = read_between(node)
    at, values = read_points(node)
    if at[0] != 0:
        raise node["at"].error("a survival table must start at 0.", "Add the point 0, with the value 1.")
    for i in np.flatnonzero(np.diff(values) > 0)[:1]:
        raise node["values"].entries()[i + 1].error("survival cannot rise.", "Check the table's kind and order.")
    values = values / _total(node, float(values[0]), "survival starts at")
    if values[-1] == 1:
        raise node["values"].error("survival never falls.", "Remove the flow, or correct the table.")
    if between == "step":
        return PointMasses(at[1:], -np.diff(values))
    density = through_points(at, np.append(-np.diff(values) / np.diff(at), 0.0), "step")
    return DensityLaw(density, "a tabulated survival", never=float(values[-1]))
