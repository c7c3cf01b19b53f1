"""A population in a file, as a count for each group."""

from __future__ import annotations

import math

import numpy as np

from ...numerics.arrays import Floats, floats
from ..reading.node import Node
from ..scaling import largest_remainder
from .cells import band_edges, plain_word
from .profiles import require_same_places
from .source import SERIES_KEYS, Series, read_series


def population_counts(node: Node) -> float | list[float]:
    """Whole counts stay whole when bands are split or the total is set."""
    node.table([*SERIES_KEYS, "first", "every", "total", "factor"])
    series, groups = read_series(node, counts=not (node.has("total") or node.has("factor"))), node.context.groups
    counts = _by_group(node, series, groups) if groups else series.values.sum(keepdims=True)
    if not groups and series.at is None:
        _doubt_sum(node, series)
    if node.has("total") and node.has("factor"):
        raise node["factor"].error("`total` is given as well.", "Keep one of them.")
    if node.has("total"):
        if not counts.any():
            raise node["total"].error(f"{series.table.name} holds nobody.", "Check the column.")
        counts = counts * (node["total"].number(high=1e15) / counts.sum())
    counts = counts * (node["factor"].number(high=1e15) if node.has("factor") else 1.0)
    if node.has("total") or node.has("factor") or (series.values == np.round(series.values)).all():
        counts = largest_remainder(counts)
    return counts.tolist() if groups else float(counts[0])


def _doubt_sum(node: Node, series: Series) -> None:
    """Warn of a total or a heading among rows that were added up with no labels to check them by."""
    values, table = series.values, series.table
    if np.count_nonzero(values) > 3 and 2 * values.max() == values.sum():
        rule = f"line {table.lines[values.argmax()]} of {table.name} equals the sum of the other rows"
        node.warn(f"{rule}, and was added to them. If it is their total, remove it.")
    if not table.headers and values[0] in range(1950, 2050) and values[0] != 2000:
        node.warn(f"{table.name} starts with {values[0]:g}, which was counted as people. If it is a year, remove it.")


def _by_group(node: Node, series: Series, groups: tuple[str, ...]) -> Floats:
    name, wanted = series.table.name, [plain_word(group) for group in groups]
    if series.names is not None:
        if sorted(series.names) != sorted(wanted):
            odd = sorted(set(series.names) ^ set(wanted))[:5] or "a name that comes twice"
            raise node.error(f"the rows of {name} are not the groups: see {odd}.", "Use the same names in both.")
        return series.values[[series.names.index(group) for group in wanted]]
    bands, at = band_edges(list(groups)), _lower_edges(node, series)
    if bands is not None and at is not None:
        return _regrouped(node, series, at, floats(bands))
    if len(series.values) == len(groups):
        return series.values
    rule = f"{name} has {len(series.values)} rows for {len(groups)} groups."
    if bands is None:
        raise node.error(rule, "To regroup by age, give the groups as bands: [groups] bands = [0, 5, 18, ...].")
    remedy = "Write at = 1 if its first column holds ages, or first = 0, every = 5 for rows of five years."
    raise node.error(rule, remedy)


def _lower_edges(node: Node, series: Series) -> Floats | None:
    if node.has("first"):
        every = node["every"].positive() if node.has("every") else 1.0
        at = node["first"].number() + every * np.arange(len(series.values))
        if series.end is not None or series.names is not None:  # bare numbers may be those of the bands
            require_same_places(node, series, at)
        return at
    return None if series.counted or series.dates else series.at


def _regrouped(node: Node, series: Series, at: Floats, bands: Floats) -> Floats:
    """A band is split in proportion to its years. An open one cannot be."""
    name, end = series.table.name, series.end or math.inf
    if at[0] != bands[0] or (bands[-1] <= at[-1] and series.values[at >= bands[-1]].any()):
        rule = f"{name} covers the ages from {at[0]:g} to {end:g}, and the groups from {bands[0]:g} to {bands[-1]:g}."
        raise node.error(rule, "Make them cover the same ages.")
    if bands[-2] > at[-1] and math.isinf(end):
        rule = f"the last row of {name} holds all ages from {at[-1]:g}, and a group starts at {bands[-2]:g}."
        raise node.error(rule, "Merge the oldest groups, or use a finer table.")
    if at[-1] < bands[-1] < end < math.inf:
        node.warn(f"the ages from {bands[-1]:g} to {end:g} in {name} were put in the last group. Widen that group.")
    edges = np.append(at, end if math.isfinite(end) else at[-1] + 1e-6)
    below = np.interp(np.append(bands[:-1], math.inf), edges, np.append(0.0, np.cumsum(series.values)))
    return np.diff(below)
