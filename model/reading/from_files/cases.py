"""A series of case counts, from a file or from Python, checked to be evenly spaced."""

from __future__ import annotations

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ....numerics.arrays import Floats, floats
from ..node import Context, Node, loosened
from ..points import is_pandas
from .series import SERIES_KEYS, read_series

_MOST_PERIODS = 5_000


@dataclass(frozen=True)
class Cases:
    counts: Floats
    labels: list[datetime] | Floats
    interval: float
    """The length of a period: in days if the labels are dates, and otherwise in their own unit."""


def read_cases(cases: Any) -> Cases:
    """Read a path, a dict with `file` and its options, a pandas Series, or a sequence of counts."""
    cases = {"file": cases} if isinstance(cases, str | os.PathLike) else cases
    node = Node([loosened(cases, "cases")], 0, "cases", Context(Path()))
    counts, labels = _from_file(node) if isinstance(node.value, dict) else _from_python(node)
    if not 4 <= len(counts) <= _MOST_PERIODS:
        rule = f"it has {len(counts):,} periods, and must have 4 to {_MOST_PERIODS:,}."
        raise node.error(rule, "Use a longer series, or sum it over longer periods.")
    if not counts.any() or counts.max() > 1e12:
        raise node.error("there must be some cases, and at most 1e12 in a period.", "Check the column.")
    return Cases(counts, labels, _interval(node, labels))


def _from_file(node: Node) -> tuple[Floats, Any]:
    node.table([*SERIES_KEYS, "repeats", "periods"])
    series = read_series(node, counts=True, summed=node.has("repeats") and bool(node["repeats"].word(["sum"])))
    if series.names is not None or series.end is not None:
        raise node.error(f"the rows of {series.table.name} are labelled by neither dates nor times.", "Check `at`.")
    labels = series.dates or (np.arange(1.0, len(series.values) + 1) if series.at is None else series.at)
    kept = node["periods"].whole(1, len(series.values)) if node.has("periods") else None
    return series.values[:kept], labels[:kept]


def _from_python(node: Node) -> tuple[Floats, Any]:
    series = node.value
    if is_pandas(series, "DataFrame"):
        if series.shape[1] != 1:
            raise node.error("it has several columns.", 'Give one, as frame.set_index("date")["cases"].')
        series = series.iloc[:, 0]
    if not is_pandas(series, "Series"):
        counts = node.numbers()
        return counts, np.arange(1.0, len(counts) + 1)
    node.replace(series.to_numpy().tolist())
    index = series.index.to_timestamp() if is_pandas(series.index, "PeriodIndex") else series.index
    if is_pandas(index, "DatetimeIndex"):
        return node.numbers(), list(index.tz_localize(None).to_pydatetime())
    if getattr(index.dtype, "kind", "O") not in "iuf":
        raise node.error("the index must hold numbers or dates.", "Convert it, as with pandas.to_datetime().")
    return node.numbers(), floats(index)


def _interval(node: Node, labels: Any) -> float:
    """Return the length of a period, or refuse uneven ones. Calendar months all count as equally long."""
    dated = isinstance(labels, list)
    steps = np.diff([(day - labels[0]).total_seconds() / 86400 for day in labels] if dated else labels)
    if dated and steps.min() >= 28 and (len({day.day for day in labels}) == 1 or min(day.day for day in labels) >= 28):
        steps = np.diff([12 * day.year + day.month for day in labels]) * 365.25 / 12
    usual = float(np.median(steps))
    for gap in np.flatnonzero(~(np.abs(steps - usual) <= 1e-3 * usual) | (steps <= 0))[:1]:
        before, after = (f"{labels[i]:%Y-%m-%d}" if dated else f"{labels[i]:g}" for i in (gap, gap + 1))
        rule = f"the periods must follow evenly, and {after} comes after {before}."
        raise node.error(rule, "Sort the rows, and give each missing period its count, 0 if there were none.")
    return usual
