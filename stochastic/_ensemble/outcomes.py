"""A row for each run: where it ended, how high it peaked, and the user's own statistics."""

from __future__ import annotations

import functools
import hashlib
import numbers
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model._arrays import Floats, Ints
from ...model._errors import ScenarioError, refuse
from .._engine import Batch
from . import kernels
from .reducers import Rows, State, plain, totals

Statistic = Callable[[pd.DataFrame], float]


@dataclass(frozen=True)
class Outcomes(Rows):
    """`last` (runs, groups, columns), and `peaks` with their `rows` on the output grid (runs, groups, states)."""

    states: int
    by_group: bool = False
    """If not, the groups are summed into one."""

    def reduce(self, batch: Batch, first: int) -> State:
        counts = plain(batch.counts if self.by_group else totals(batch)[:, :, None])
        peaks, rows = (np.empty((len(counts), counts.shape[2], self.states), np.int64) for _ in range(2))
        kernels.find_peaks(counts, peaks, rows)
        return {"last": counts[:, -1].copy(), "peaks": peaks, "rows": rows.astype(np.int32)}


@dataclass(frozen=True, eq=False)
class Statistics(Rows):
    """`values` (runs, statistics), from functions of a run's path."""

    functions: Mapping[str, Statistic]
    times: Floats
    columns: tuple[str, ...]

    @property
    def key(self) -> str:
        parts = [part for name, function in self.functions.items() for part in (name, *_spelt(function, 4))]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def reduce(self, batch: Batch, first: int) -> State:
        index, columns = pd.Index(self.times, name="time"), pd.Index(self.columns)
        values = np.empty((len(batch.counts), len(self.functions)))
        for run, counts in enumerate(totals(batch)):
            for place, name in enumerate(self.functions):
                values[run, place] = self._value(name, counts, index, columns, first + run)
        return {"values": values}

    def _value(self, name: str, counts: Ints, index: pd.Index, columns: pd.Index, run: int) -> float:
        """Each function gets a table of its own, which it may change."""
        place, function = f"statistics[{name!r}]", self.functions[name]
        try:
            value = function(pd.DataFrame(counts.copy(), index.view(), columns.view(), copy=False))
        except Exception as error:
            message = f"{place} failed on run {run}: {type(error).__name__}: {error}."
            raise ScenarioError(f"{message} It gets a table like path({run}), and must cope with any run.") from error
        if value is None:
            return np.nan
        if not isinstance(value, numbers.Real | np.bool_):
            raise refuse(f"{place}(path({run}))", value, "a statistic is one number.", "Use a function for each.")
        return float(value)


def _spelt(value: Any, depth: int) -> Iterator[object]:
    """What a function computes, as far as can be told: its code, and the plain values and functions that it uses."""
    if value is None or isinstance(value, numbers.Number | str | bytes):
        yield repr(value)
    elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and np.asarray(value).dtype != object:
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    else:
        yield type(value).__name__
        for part in _parts(value) if depth else ():
            yield from _spelt(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        code = value.__code__
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__[name] for name in code.co_names if name in value.__globals__]
        return [code, value.__defaults__, value.__kwdefaults__, *held, *named]
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, tuple | list):
        return list(value)
    return [] if isinstance(value, types.ModuleType | type) else list(getattr(value, "__dict__", {}).values())
