"""From `{ file = ... }` to a table, and to one series of values in it with their places."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from .._arrays import Floats, floats
from .._errors import ScenarioError, one_of
from .._reading.node import Node
from .cells import as_band, as_number, band_edges, is_label, is_missing, is_number, plain_word
from .dates import as_date, looks_like_date
from .grid import read_grid
from .table import Table, table_in

FILE_KEYS = ("file", "sheet", "encoding", "decimal")
SERIES_KEYS = (*FILE_KEYS, "column", "at", "dates")

_PLACES = re.compile(r"(age|day|time|date|week|month|quarter|year|lag|t|x)s?( ?(group|band|\(.*\)|\[.*\]))?")
_ROW_NUMBERS = ("", "rownames", "row", "id", "no", "no.", "nr", "#", "index", "unnamed: 0", "...1")


@dataclass(frozen=True)
class Series:
    table: Table
    values: Floats
    at: Floats | None = None
    """Rising places. Of bands, the lower edges; of dates, the days since the first."""
    end: float | None = None
    """The upper edge of the last band, perhaps inf. None unless the places are bands."""
    dates: list[datetime] | None = None
    names: list[str] | None = None
    """Row labels that are words."""
    counted: bool = False
    """The places are 0, 1, 2, ... or 1, 2, 3, ... and nothing says that they are more than row numbers."""


def open_table(node: Node) -> Table:
    written = node["file"].text()
    path = node.context.folder / os.path.expanduser(written.replace("\0", ""))
    if "\\" in written and not os.path.exists(path):
        path = node.context.folder / written.replace("\\", "/")
    sheet = _name_or_number(node["sheet"]) if node.has("sheet") else None
    decimal = node["decimal"].word([".", ","]) if node.has("decimal") else None
    return table_in(read_grid(path, sheet, node["encoding"].text() or None, decimal), decimal)


def read_series(node: Node, *, summed: bool = False) -> Series:
    """`summed`: rows at one place are added up."""
    table = open_table(node)
    if table.runs_along_rows():
        table = table.transposed()
    chosen = [table.find(_name_or_number(entry)) for entry in node["column"].each()] if node.has("column") else []
    placed = table.find(_name_or_number(node["at"])) if node.has("at") else _place_column(table, chosen)
    chosen = chosen or [_value_column(table, placed)]
    series = Series(table, np.sum([table.numbers(column) for column in chosen], axis=0))
    return series if placed is None else _placed(series, placed, node, summed)


def _name_or_number(node: Node) -> str | int:
    return node.value if isinstance(node.value, str) else node.whole(1, 10**6)


def _is_counting(table: Table, column: int) -> bool:
    values = [as_number(cell, ".") for cell in table.cells(column)]
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _place_column(table: Table, chosen: list[int]) -> int | None:
    """Bands or dates; else a column headed like one of places; else the first, unless it is the only one."""
    free = [column for column in range(table.width) if column not in chosen]
    if len(table.body) > 1 and table.headers:
        numbering = [c for c in free if plain_word(table.heading(c)) in _ROW_NUMBERS and _is_counting(table, c)]
        free = [column for column in free if column not in numbering]
    for column in free:
        if sum(map(is_label, table.cells(column)[:20])) > 1:
            return column
    if len(free) + len(chosen) < 2 or not free:
        return None
    named = [column for column in free if _PLACES.fullmatch(plain_word(table.heading(column)))]
    if len(named) > 1:
        raise ScenarioError(
            f"{table.name} has several columns of places. Add `at`. {one_of(None, table.choices(named))}"
        )
    return named[0] if named else free[0] if not chosen or free[0] < min(chosen) else None


def _value_column(table: Table, placed: int | None) -> int:
    columns = [column for column in range(table.width) if column != placed]
    numeric = [column for column in columns if table.is_numeric(column)] or columns[-1:]
    if len(numeric) > 1 and table.headers:
        numeric = [c for c in numeric if not (plain_word(table.heading(c)) in _ROW_NUMBERS and _is_counting(table, c))]
    if len(numeric) != 1:
        rule = f"{table.name} has {len(numeric)} columns of values. Add `column`, with a list for a sum."
        raise ScenarioError(f"{rule} {one_of(None, table.choices(numeric))}")
    return numeric[0]


def _placed(series: Series, column: int, node: Node, summed: bool) -> Series:
    table, cells = series.table, series.table.cells(column)
    if any(map(as_band, cells)) and not all(map(looks_like_date, cells)):
        return _banded(series, column)
    if any(map(looks_like_date, cells[:20])) or (plain_word(table.heading(column)) == "date" and _are_dates(cells)):
        dates = _dates(table, column, node)
        series = _sorted(series, floats([(day - min(dates)).days for day in dates]), column, summed)
        return replace(series, dates=sorted(set(dates)))
    if not table.is_numeric(column) and not any(map(is_missing, cells)):
        return replace(series, names=[plain_word(cell) for cell in cells])
    at = table.numbers(column, -math.inf)
    said = node.has("at") or bool(_PLACES.fullmatch(plain_word(table.heading(column))))
    if not said and not ((np.diff(at) > 0).all() or (np.diff(at) < 0).all()):
        row = int(np.argmin(np.diff(at) > 0)) + 1
        remedy = 'Sort the rows, or say by `at` and `column` which is which, or add decimal = "," for one column.'
        raise table.error(row, column, f"is out of order among the ages or times. {remedy}")
    return replace(_sorted(series, at, column, summed), counted=not said and _is_counting(table, column))


def _are_dates(cells: list[object]) -> bool:
    return all(is_number(cell) and as_date(cell, True) for cell in cells)


def _sorted(series: Series, at: Floats, column: int, summed: bool) -> Series:
    places, first, where = np.unique(at, return_index=True, return_inverse=True)
    if len(places) < len(at) and not summed:
        row = int(np.setdiff1d(np.arange(len(at)), first)[0])
        raise series.table.error(row, column, 'comes twice. Keep one row, or in a case series add repeats = "sum".')
    return replace(series, at=places, values=np.bincount(where, series.values).astype(float))


def _banded(series: Series, column: int) -> Series:
    table, cells = series.table, series.table.cells(column)
    lows = []
    for row, cell in enumerate(cells):
        low = (as_band(cell) or (as_number(cell, "."),))[0]
        if low is None:
            cause = " A spreadsheet has turned a band into a date." if looks_like_date(cell) else ""
            raise table.error(row, column, f"is not a band of ages.{cause} Write it like 5-9, [5,10) or 70+.")
        lows.append(low)
    order = np.argsort(lows, kind="stable")
    edges = band_edges([cells[row] for row in order])
    if edges is None:
        highs = floats([(as_band(cells[row]) or (0, lows[row] + 1))[1] for row in order])
        row = order[int(np.argmax(highs[:-1] != np.sort(lows)[1:])) + 1]
        raise table.error(row, column, "does not begin where the band before ends. Fill the gap, or drop the overlap.")
    return replace(series, values=series.values[order], at=floats(edges[:-1]), end=edges[-1])


def _dates(table: Table, column: int, node: Node) -> list[datetime]:
    orders = ["day-first", "month-first"]
    orders = [node["dates"].word(orders)] if node.has("dates") else orders
    readings = [[as_date(cell, order == "day-first") for cell in table.cells(column)] for order in orders]
    whole = [[day for day in reading if day] for reading in readings if None not in reading]
    if not whole:
        row = max(reading.index(None) for reading in readings)
        raise table.error(row, column, "is not a whole date, written as the others are. Write it like 2020-03-31.")
    for row in [row for row, (one, other) in enumerate(zip(whole[0], whole[-1], strict=True)) if one != other][:1]:
        raise table.error(
            row, column, 'could have the day or the month first. Add dates = "day-first" or "month-first".'
        )
    return whole[0]
