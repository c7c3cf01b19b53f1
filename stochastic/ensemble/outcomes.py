"""A row for each run: where it ended, how high it peaked, and the user's own statistics."""

from __future__ import annotations

import functools
import hashlib
import numbers
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model.errors import ScenarioError, refuse
from ...numerics.arrays import Array, Floats, Ints
from ..runtime.engine import Batch
from . import kernels
from .reducers import Rows, State, plain, totals

Statistic = Callable[[pd.DataFrame], float]
_Reads = Callable[[types.FunctionType], list[Any]]

_MOST_RETESTED = 2000
_DATA = (numbers.Number, str, bytes, tuple, list, set, frozenset, np.ndarray, pd.Series, pd.DataFrame)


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
        return f"{list(self.functions)} {sys.implementation.cache_tag} {function_digest(self.functions, _reads)}"

    def same_keys(self, saved: str, own: str) -> bool:
        """Say whether the keys match. Between versions of Python only the names are compared, and `changed` decides."""
        (names, python, _), (own_names, own_python, _) = saved.rsplit(" ", 2), own.rsplit(" ", 2)
        return saved == own or (names == own_names and python != own_python)

    def changed(self, paths: Ints, state: State) -> str | None:
        """Return the name of any statistic that is not random and does not give the saved values for these runs."""
        batch = Batch(paths[:_MOST_RETESTED], np.empty(0, np.int64), np.empty(0))
        once, saved = self.reduce(batch, 0)["values"], state["values"][: len(batch.counts)]
        changed = _differ(once, saved)
        if changed.any():
            changed &= ~_differ(once, self.reduce(batch, 0)["values"])
        return list(self.functions)[changed.argmax()] if changed.any() else None

    def reduce(self, batch: Batch, first: int) -> State:
        index, columns = pd.Index(self.times, name="time"), pd.Index(self.columns)
        values = np.empty((len(batch.counts), len(self.functions)))
        for run, counts in enumerate(totals(batch)):
            for place, name in enumerate(self.functions):
                values[run, place] = self._value(name, counts, index, columns, first + run)
        return {"values": values}

    def _value(self, name: str, counts: Ints, index: pd.Index, columns: pd.Index, run: int) -> float:
        """Return one statistic of one run. Each function gets a table of its own, which it may change."""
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


def _differ(one: Floats, other: Floats) -> Array:
    """Say for each statistic whether any values differ by more than rounding."""
    sizes = np.abs(np.nan_to_num(other, posinf=0, neginf=0)).reshape(-1, other.shape[-1]).max(axis=0)
    close = np.isclose(one, other, rtol=1e-9, atol=1e-12 * sizes, equal_nan=True)
    return np.asarray(~close.reshape(-1, len(sizes)).all(axis=0))


def function_digest(functions: Mapping[str, Statistic], reads: _Reads) -> str:
    """Return a digest of what functions compute, as far as can be told. Checkpoints of every format hold it."""
    parts = [part for name, function in functions.items() for part in (name, *_spelt(function, 4, reads))]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _reads(function: types.FunctionType) -> list[Any]:
    """Return a function's code with that of its generators and lambdas, and the globals and attributes it names."""
    codes = [function.__code__]
    for code in codes:
        codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
    names = list(dict.fromkeys(name for code in codes for name in code.co_names))
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    used = [*named, *(cell.cell_contents for cell in function.__closure__ or ())]
    owners = [vars(value if isinstance(value, types.ModuleType | type) else type(value)) for value in used]
    attributes = [owner[name] for owner in owners for name in names if isinstance(owner.get(name), _DATA)]
    values = [*used, *attributes, *(part for code in codes for part in code.co_consts)]
    sets = [sorted(map(repr, value)) for value in values if isinstance(value, set | frozenset)]
    return [*codes, *named, *attributes, *sets]


def _spelt(value: Any, depth: int, reads: _Reads) -> Iterator[object]:
    if value is None or isinstance(value, numbers.Number | str | bytes):
        yield repr(value)
    elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and np.asarray(value).dtype != object:
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    else:
        yield type(value).__name__
        for part in _parts(value, reads) if depth else ():
            yield from _spelt(part, depth - 1, reads)


def _parts(value: Any, reads: _Reads) -> list[Any]:
    if isinstance(value, types.FunctionType):
        held, (code, *named) = [cell.cell_contents for cell in value.__closure__ or ()], reads(value)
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
