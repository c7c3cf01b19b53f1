"""The user's own table of curves, put on the scenario's times and columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...model.errors import one_of, refuse
from ...model.system import System
from ...numerics.arrays import Floats

_FORM = "Give a table like solve(scenario).counts, with time as its index and any of the scenario's columns."
_SAME_TIME = 1e-9


def on_grid(given: Any, system: System) -> Floats:
    """(times, columns), and NaN where the table has no value.

    Nothing is interpolated, since the error of that would be charged to the approximation.
    """
    table = _as_table(given, system)
    for name in table.columns:
        if name not in system.columns:
            raise refuse("approximation", name, "the scenario has no such column.", one_of(name, system.columns))
    if table.columns.has_duplicates or table.index.has_duplicates:
        raise refuse("approximation", list(table.columns), "a column or a time is given twice.", "Give each once.")
    table = table.sort_index()
    rows = table.index.get_indexer(pd.Index(system.times), method="nearest", tolerance=_SAME_TIME * system.horizon)
    curves = table.reindex(columns=list(system.columns)).to_numpy(float)[rows]
    curves[rows < 0] = np.nan
    if np.isnan(curves[system.times > 0]).all():
        rule = "the table has no value at any of the scenario's output times after 0."
        raise refuse("approximation.index", list(table.index), rule, "Evaluate it at scenario.times.")
    return curves


def _as_table(given: Any, system: System) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame | pd.Series | Mapping):
        raise refuse("approximation", given, "this must be a table.", _FORM)
    try:
        table = pd.DataFrame(given)
        if "time" in table.columns and "time" not in system.columns:
            table = table.set_index("time")
        elif isinstance(table.index, pd.RangeIndex) and table.index.name is None and len(table) == len(system.times):
            table = table.set_axis(system.times)
        table = table.astype(float).set_axis(table.index.astype(float))
    except (TypeError, ValueError) as error:
        raise refuse("approximation", str(error), "its times and values must be numbers.", _FORM) from None
    if table.empty or np.isinf(table.to_numpy()).any() or not np.isfinite(table.index).all():
        raise refuse("approximation", list(table.columns), "it must hold finite times and values.", _FORM)
    return table
