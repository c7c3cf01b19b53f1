"""A series in a file as the table of a curve, a law or initial ages that a scenario could have held itself."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from ....numerics.arrays import Floats, floats
from ..node import Node
from ..points import read_between
from .series import SERIES_KEYS, Series, read_series

_KEYS = (*SERIES_KEYS, "first", "every")
_SPREADS = {"none": 0.0, "after": 0.0, "around": 0.5, "before": 1.0}
_ASK_SPREAD = (
    'Say what the entry for day k is the chance of: "none" (exactly k), "before" (k − 1 to k), '
    '"around" (k − ½ to k + ½) or "after" (k to k + 1).'
)


def curve_table(node: Node, *, hazard: bool = False) -> dict[str, Any]:
    if node.has("kind", "total", "spread"):
        if hazard:
            raise node.error("a table of a law is no hazard.", "Give it as `after`.")
        return _weights(node)
    node.table([*_KEYS, "between", "outside", "factor", "kind", "total"])
    series = read_series(node)
    at, values = _places(node, series), series.values
    between = read_between(node) if series.end is None or node.has("between") else "step"
    banded = series.end is not None and not hazard
    outside = node["outside"].word(["zero", "hold"]) if node.has("outside") else "zero" if banded else None
    if outside == "zero":
        at, values = _zero_outside(at, values, between, _end(at, series))
    if at[0] > 0:
        if outside is None:
            raise node["outside"].error(f"the table starts at {at[0]:g}, not at 0.", 'Write "zero" or "hold".')
        at, values = np.append(0.0, at), np.append(values[0], values)
    factor = {"factor": node["factor"].value} if node.has("factor") else {}
    return {"at": at.tolist(), "values": values.tolist(), "between": between, **factor}


def law_table(node: Node, *, also: tuple[str, ...] = ()) -> dict[str, Any]:
    kind = node["kind"].word(_KINDS) if node.has("kind") or not node.has("spread") else "masses"
    build, keys = _KINDS[kind]
    node.table([*_KEYS, "kind", *keys, *also])
    series = read_series(node)
    kept = {key: node[key].value for key in ("normalize", *also) if node.has(key)}
    return build(node, series, _places(node, series)) | kept


def ages_table(node: Node) -> dict[str, Any]:
    """Return a density of ages from the people in each band, spread evenly within it."""
    if node.has("kind"):
        return law_table(node)
    node.table([*_KEYS, "oldest", "kind"])
    series = read_series(node)
    if series.counted and not node.has("first"):
        rule = f"the first column of {series.table.name} just counts, so it could hold ages or the numbers of bands."
        raise node["at"].error(rule, "Write at = 1 if they are ages, or first = 0, every = 5 for five-year bands.")
    at = _places(node, series)
    end = node["oldest"].number(at[-1], above=True) if node.has("oldest") else _end(at, series)
    if math.isinf(end):
        raise node["oldest"].error(f"the last band, from {at[-1]:g}, is open.", "Give the age at which it ends.")
    edges = np.append(at, end)
    return _steps(edges, series.values / np.diff(edges)) | {"normalize": True}


def _weights(node: Node) -> dict[str, Any]:
    """Return a profile, such as one of infectivity, as a density with a total."""
    if not node.has("kind", "spread"):
        if not node.has("between"):
            raise node["spread"].error("it has no default.", f"{_ASK_SPREAD} Or give `between` for points on a curve.")
        node["kind"].replace("density")
    if not node.has("normalize") and (node["kind"].value or "masses") in ("masses", "density"):
        node["normalize"].replace(True)
    return law_table(node, also=("total",))


def _places(node: Node, series: Series) -> Floats:
    if node.has("first"):
        if series.dates is not None and series.at is not None:
            return node["first"].number() + series.at / _spacing(node)
        at = even_places(node, series)
        require_same_places(node, series, at)
        return at
    if series.at is None:
        rule = f"{series.table.name} does not say which day or age its first entry is."
        raise node["first"].error(rule, "Add first = 0 or first = 1, or name a column of ages or times as `at`.")
    if node.has("every") or series.dates is not None:
        rule = "dates need a place in the model's time." if series.dates else "`every` needs it."
        raise node["first"].error(rule, "Give the time of the first entry, such as first = 0.")
    if series.at[0] < 0:
        raise node.error(f"{series.table.name} starts at {series.at[0]:g}, below 0.", "Drop or shift those rows.")
    return series.at


def even_places(node: Node, series: Series) -> Floats:
    """Return the ages or times that `first` and `every` give to the entries of a series."""
    return _spacing(node) * np.arange(len(series.values)) + node["first"].number()


def _spacing(node: Node) -> float:
    return node["every"].positive() if node.has("every") else 1.0


def require_same_places(node: Node, series: Series, at: Floats) -> None:
    """Refuse `first` and `every` where the file gives other places, and warn where its labels skip."""
    if series.at is not None and not series.counted and not np.allclose(at, series.at):
        rule = f"{series.table.name} gives other ages or times itself."
        raise node["first"].error(rule, "Leave out `first` and `every`.")
    names = series.names or []
    numbers = [re.search(r"\d+", name) for name in names]
    steps = np.diff([float(number[0]) for number in numbers if number]) if all(numbers) else floats([])
    for row in np.flatnonzero((steps != steps[:1]) | (steps < 0))[:1]:
        rule = f"the rows of {series.table.name} were spaced evenly, though {names[row + 1]!r} follows {names[row]!r}."
        node.warn(f"{rule} To place them by their labels, write these as numbers or as bands like 5-9.")


def _end(at: Floats, series: Series) -> float:
    """Return where the last entry's interval ends: it is as wide as the one before, unless its label says."""
    return series.end or float(at[-1] + (at[-1] - at[-2] if len(at) > 1 else 1.0))


def _zero_outside(at: Floats, values: Floats, between: str, end: float) -> tuple[Floats, Floats]:
    """Extend a table by 0 on both sides. Straight lines have no jumps, so their drop takes 1e-9 of the table."""
    gap = 1e-9 * (at[-1] or 1.0)
    end = end if between == "step" else at[-1] + gap
    if math.isfinite(end):
        at, values = np.append(at, end), np.append(values, 0.0)
    before = [0.0] if between == "step" or at[0] <= gap else [0.0, at[0] - gap]
    return (np.append(before, at), np.append(np.zeros(len(before)), values)) if at[0] > 0 else (at, values)


def _steps(edges: Floats, heights: Floats) -> dict[str, Any]:
    return {"kind": "density", "at": edges.tolist(), "values": [*heights.tolist(), 0.0], "between": "step"}


def _masses(node: Node, series: Series, at: Floats) -> dict[str, Any]:
    if not node.has("spread") and series.end is None:
        raise node["spread"].error("it has no default.", _ASK_SPREAD)
    spread = node["spread"].word(_SPREADS) if node.has("spread") else "after"
    if spread == "none":
        return {"kind": "masses", "at": at.tolist(), "values": series.values.tolist()}
    after, steps = np.append(at, _end(at, series)), np.diff(at)
    if series.end is None and len(at) > 2 and np.median(steps) < 1.01 * steps.min() < steps.max() / 1.5:
        rule = f"{series.table.name} skips from {at[steps.argmax()]:g} to {at[steps.argmax() + 1]:g}"
        node.warn(f"{rule}, and an entry was spread over that gap. If nothing falls in it, add its rows with 0.")
    if math.isinf(after[-1]):
        raise node.error(f"the last band of {series.table.name} is open.", "Give it an end.")
    before = np.append(2 * after[0] - after[1], at)
    edges = np.maximum(after + _SPREADS[spread] * (before - after), 0.0)
    empty = int(edges[1] == 0)
    if empty and (series.values[0] > 0 or len(at) == 1):
        raise node["spread"].error("the entry at 0 would lie before age 0.", 'Check `first`, or use "around".')
    return _steps(edges[empty:], series.values[empty:] / np.diff(edges[empty:]))


def _density(node: Node, series: Series, at: Floats) -> dict[str, Any]:
    between = read_between(node)
    if between == "step" and math.isfinite(_end(at, series)):
        return _steps(np.append(at, _end(at, series)), series.values)
    return {"kind": "density", "at": at.tolist(), "values": series.values.tolist(), "between": between}


def _survival(node: Node, series: Series, at: Floats) -> dict[str, Any]:
    """Return a survival table from survivors out of any number. `tail` says what becomes of the last of them."""
    between, alive = read_between(node), series.values
    if alive[-1] > 0:
        if not node.has("tail"):
            remedy = 'Write "end" if they go within one more interval, "hazard" to keep the last hazard, or "never".'
            raise node["tail"].error(f"{alive[-1]:g} of {alive[0]:g} are still there at {at[-1]:g}.", remedy)
        tail, width = node["tail"].word(["end", "hazard", "never"]), _end(at, Series(series.table, alive)) - at[-1]
        ratio = alive[-1] / alive[-2] if len(alive) > 1 and alive[-2] > 0 else 1.0
        if tail == "hazard" and not ratio < 0.999:
            raise node["tail"].error("survival hardly falls in the last interval.", 'Use "end" or "never".')
        steps = np.arange(1, math.ceil(-35 / math.log(ratio))) if tail == "hazard" else floats([])
        later = [*(alive[-1] * ratio**steps), 0.0] if tail != "never" else []
        at, alive = np.append(at, at[-1] + width * np.arange(1, len(later) + 1)), np.append(alive, later)
    return {"kind": "survival", "at": at.tolist(), "values": alive.tolist(), "between": between, "normalize": True}


def _person_years(node: Node, series: Series, at: Floats) -> dict[str, Any]:
    """Return a law from person-years by band: survival is level within each, and deaths fall on the edges."""
    radix = node["radix"].positive() if node.has("radix") else 1.0
    years = series.values / radix
    levels = years / np.diff(np.append(at, _end(at, series)))
    if levels[:-1].max(initial=0.0) > 1 + 1e-9 or len(at) < 2:
        rule = "there are more person-years than one birth can live."
        raise node["radix"].error(rule, "Give the table's births, as radix = 100000.")
    if not 0 < levels[-1] <= levels[-2]:  # an open last band lasts as long as its years allow
        levels[-1] = levels[-2] if years[-1] else 0.0
    for band in np.flatnonzero(np.diff(levels) > 0)[:1]:
        raise node.error(f"person-years a year rise at age {at[band + 1]:g}.", "Check the column and the ages.")
    edges = np.append(at, at[-1] + (years[-1] / levels[-1] if levels[-1] else 1.0))
    masses = np.maximum(-np.diff(np.concatenate([[1.0], levels, [0.0]])), 0.0)
    return {"kind": "masses", "at": edges.tolist(), "values": masses.tolist()}


_KINDS = {
    "masses": (_masses, ("spread", "normalize")),
    "density": (_density, ("between", "normalize")),
    "survival": (_survival, ("between", "tail")),
    "person-years": (_person_years, ("radix",)),
}
