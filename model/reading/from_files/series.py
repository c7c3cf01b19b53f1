"""From `{ file = ... }` to a table, and to one series of values in it with their ages, times or dates.

What is read takes the place of the file's name, so that a scenario, once read, needs no file.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from ....numerics.arrays import Floats, floats
from ...errors import ScenarioError, one_of, shown
from ...tables.cells import (
    as_age,
    as_band,
    as_date,
    as_number,
    band_edges,
    is_label,
    is_missing,
    is_number,
    is_total,
    looks_like_date,
    plain_word,
    spelt,
    time_of_day,
    year_and_part,
)
from ...tables.grid import SAVE_AGAIN, UNSAVED, Row, read_grid
from ...tables.table import PLACES, Table, table_in
from ..node import Node

FILE_KEYS = ("file", "sheet", "encoding", "decimal")
SERIES_KEYS = (*FILE_KEYS, "column", "at", "dates")

_PARTS_OF_A_YEAR = {
    "weeks": ("w", r"week|woche|semaine|semana|settimana|\b(wk|kw|ww)\b"),
    "months": ("-", r"month|monat|maand|\b(mois|mes|mese|mm|ym|(year ?)?mon)\b"),
    "quarters": ("q", r"quart|trimest"),
}
_ROW_NUMBERS = ("", "rownames", "row", "id", "no", "no.", "nr", "#", "index", "unnamed: 0", "...1")


@dataclass(frozen=True)
class Series:
    table: Table
    values: Floats
    at: Floats | None = None
    """The values' places: rising ages or times. Of bands, the lower edges; of dates, the days since the first."""
    end: float | None = None
    """The upper edge of the last band, perhaps inf. None unless the places are bands."""
    dates: list[datetime] | None = None
    names: list[str] | None = None
    """Row labels that are words."""
    counted: bool = False
    """The places are 0, 1, 2, ... or 1, 2, 3, ... and nothing says that they are more than row numbers."""


def inline_file(node: Node, read: Callable[[Node], Any]) -> None:
    """Replace a value that names a file by what `read` makes of the file, and note what was read."""
    if not node.has("file"):
        return
    try:
        with np.errstate(all="ignore"):  # what overflows is refused when the table is read
            content = read(node)
    except ScenarioError as error:
        raise error if str(error).startswith(node.place) else ScenarioError(f"{node.place}: {error}") from None
    name = node["file"].text().replace("\\", "/").rpartition("/")[2]
    remarks = node.context.notes.get(node.place)
    node.context.notes[node.place] = f"{name}: {_what_was_read(content)}" + (f". {remarks}" if remarks else "")
    node.replace(content)


def _what_was_read(content: Any) -> str:
    if isinstance(content, float):
        return f"total {content:,.10g}"
    if isinstance(content, list):
        if isinstance(content[0], str):
            return f"{len(content)} names, from {content[0]} to {content[-1]}"
        return f"{len(content)} groups, total {sum(content):,.10g}, mean {np.mean(content):,.10g}"
    if "matrix" in content:
        matrix = np.array(content["matrix"])
        return f"{len(matrix)} by {len(matrix)}, total {matrix.sum():.6g}, mean {matrix.mean():.6g}"
    at, values = np.array(content["at"]), np.array(content["values"])
    shape = f"{len(at):,} points from {at[0]:g} to {at[-1]:g}"
    with np.errstate(all="ignore"):
        if content.get("kind") == "masses":
            total, moment = values.sum(), values @ at
        else:
            left, right = values[:-1], values[1:] if content["between"] == "linear" else values[:-1]
            total = np.diff(at) @ (left + right) / 2
            moment = np.diff(at) @ (left * (2 * at[:-1] + at[1:]) + right * (at[:-1] + 2 * at[1:])) / 6
        if content.get("kind") == "survival":
            return f"{shape}, falling from {values[0]:g} to {values[-1]:g}, restricted mean {total / values[0]:.6g}"
        return f"{shape}, total {total:.6g}, mean {moment / total:.6g}" if total > 0 else f"{shape}, total 0"


def open_table(node: Node) -> Table:
    written = node["file"].text()
    path = node.context.folder / os.path.expanduser(written.replace("\0", ""))
    if "\\" in written and not os.path.exists(path):
        path = node.context.folder / written.replace("\\", "/")
    sheet = _name_or_number(node["sheet"]) if node.has("sheet") else None
    decimal = node["decimal"].word([".", ","]) if node.has("decimal") else None
    table = table_in(read_grid(path, sheet, node["encoding"].text() or None, decimal), decimal)
    asked = [plain_word(entry.value) for entry in node["column"].each() if isinstance(entry.value, str)]
    doubtful = [row for row in table.doubtful if not any(plain_word(cell) in asked for cell in row[1])]
    if doubtful:
        remedy = "If that is data, label it as the other rows are. If not, remove it or start it with #."
        node.warn(f"{table.name} was read without {_quoted(doubtful)}. {remedy}")
    warned = dict(doubtful)
    if others := [row for row in table.passed_over if row[0] not in warned]:
        node.note(f"Taken for a heading or a total: {_quoted(others)}.")
    return table


def _quoted(rows: list[Row]) -> str:
    lines = [f"line {number} ({shown(', '.join(map(spelt, cells)))})" for number, cells in rows[:3]]
    return ", ".join(lines) + (f" and {len(rows) - 3:,} more" if len(rows) > 3 else "")


def read_series(node: Node, *, summed: bool = False, counts: bool = False) -> Series:
    """Read one series from a file. With `summed`, rows of one time are added up. `counts` are of people."""
    table = open_table(node)
    if table.runs_along_rows():
        table = table.transposed()
    chosen = [table.find(_name_or_number(entry)) for entry in node["column"].each()] if node.has("column") else []
    placed = table.find(_name_or_number(node["at"])) if node.has("at") else _place_column(table, chosen)
    chosen = chosen or [_value_column(table, placed)]
    series = Series(table, np.sum([table.numbers(column) for column in chosen], axis=0))
    for doubt in filter(None, {table.doubt(column, counts) for column in chosen}):
        node.warn(f"in {table.name}, {doubt}")
    if not node.has("column") and any(UNSAVED in table.cells(c) for c in range(table.width) if c != placed):
        node.warn(f"only column {table.choices(chosen)[0]} of {table.name} was read, since another has {SAVE_AGAIN}")
    if placed is None:
        _doubt_blank_cells(node, table)
        return series
    if summed:
        series = replace(series, values=_without_totals(node, table, series.values, placed, chosen))
    return _placed(series, placed, node, summed)


def _doubt_blank_cells(node: Node, table: Table) -> None:
    """Warn of a blank line within a lone column, since an empty cell there moves all later entries."""
    steps = np.diff(table.lines)
    if table.width == 1 and len(set(steps)) > 1:
        rule = f"line {table.lines[steps.argmax()] + 1} of {table.name} has no value, so later entries moved up."
        node.warn(f"{rule} Fill it in, with 0 if that is meant, or remove it.")


def _name_or_number(node: Node) -> str | int:
    return node.value if isinstance(node.value, str) else node.whole(1, 10**6)


def _is_counting(table: Table, column: int) -> bool:
    values = [as_number(cell, ".") for cell in table.cells(column)]
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _numbers_the_rows(table: Table, column: int) -> bool:
    return plain_word(table.heading(column)) in _ROW_NUMBERS and _is_counting(table, column)


def _place_column(table: Table, chosen: list[int]) -> int | None:
    """Find the column of ages or times: bands or dates, else one so headed, else the first of several."""
    free = [column for column in range(table.width) if column not in chosen]
    if len(table.body) > 1 and table.headers:
        free = [column for column in free if not _numbers_the_rows(table, column)]
    for column in free:
        if sum(map(is_label, table.cells(column)[:20])) > 1:
            return column
    if len(free) + len(chosen) < 2 or not free:
        return None
    named = [column for column in free if PLACES.fullmatch(plain_word(table.heading(column)))]
    if len(named) > 1:
        rule = f"{table.name} has several columns of ages or times."
        raise ScenarioError(f"{rule} Add `at`. {one_of(None, table.choices(named))}")
    return named[0] if named else free[0] if not chosen or free[0] < min(chosen) else None


def _value_column(table: Table, placed: int | None) -> int:
    columns = [column for column in range(table.width) if column != placed]
    numeric = [column for column in columns if table.is_numeric(column)] or columns[-1:]
    if len(numeric) > 1 and table.headers:
        numeric = [column for column in numeric if not _numbers_the_rows(table, column)]
    if len(numeric) != 1:
        rule = f"{table.name} has {len(numeric)} columns of values. Add `column`, with a list for a sum."
        raise ScenarioError(f"{rule} {one_of(None, table.choices(numeric))}")
    return numeric[0]


def _placed(series: Series, column: int, node: Node, summed: bool) -> Series:
    table, cells = series.table, series.table.cells(column)
    if any(map(as_band, cells)) and not all(map(looks_like_date, cells)):
        return _banded(series, column)
    numbered_days = (is_number(cell) and as_date(cell, True) for cell in cells)
    if any(map(looks_like_date, cells[:20])) or (plain_word(table.heading(column)) == "date" and all(numbered_days)):
        dates = _dates(table, column, node)
        if node.has("first") and len(set(map(time_of_day, cells))) > 1:
            node.warn(f"the times of day in {table.name} were dropped. To keep them, write the times as numbers.")
        series = _sorted(series, floats([(day - min(dates)).days for day in dates]), column, summed)
        return replace(series, dates=sorted(set(dates)))
    if not table.is_numeric(column) and not any(map(is_missing, cells)):
        for row in [row for row, cell in enumerate(cells) if is_total(cell) and len(cells) > 1][:1]:
            raise table.error(row, column, "is a total among the rows that it adds up. Remove it, or put it last.")
        return replace(series, names=[plain_word(cell) for cell in cells])
    at = table.numbers(column, -math.inf)
    said = node.has("at") or bool(PLACES.fullmatch(plain_word(table.heading(column))))
    if not said and not ((np.diff(at) > 0).all() or (np.diff(at) < 0).all()):
        row = int(np.argmin(np.diff(at) > 0)) + 1
        remedy = 'Sort the rows, or say by `at` and `column` which is which, or add decimal = "," for one column.'
        raise table.error(row, column, f"is out of order among the ages or times. {remedy}")
    return replace(_sorted(series, at, column, summed), counted=not said and _is_counting(table, column))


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
        low = (as_band(cell) or (as_age(cell),))[0]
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
    orders, cells = ["day-first", "month-first"], table.cells(column)
    said = node["dates"].word([*orders, *_PARTS_OF_A_YEAR]) if node.has("dates") else ""
    if parts := [part for part in map(year_and_part, cells) if part]:
        sign = _PARTS_OF_A_YEAR[said if said in _PARTS_OF_A_YEAR else _part_of_a_year(table, column, parts, node)][0]
        cells = [f"{part[0]}{sign}{part[1]}" if (part := year_and_part(cell)) else cell for cell in cells]
    readings = [
        [as_date(cell, order == "day-first") for cell in cells] for order in ([said] if said in orders else orders)
    ]
    whole = [[day for day in reading if day] for reading in readings if None not in reading]
    if not whole:
        row = max(reading.index(None) for reading in readings)
        raise table.error(row, column, "is not a whole date, written as the others are. Write it like 2020-03-31.")
    for row in [row for row, (one, other) in enumerate(zip(whole[0], whole[-1], strict=True)) if one != other][:1]:
        remedy = 'Add dates = "day-first" or "month-first".'
        raise table.error(row, column, f"could have the day or the month first. {remedy}")
    yearly = len({(day.day, day.month) for day in whole[0]}) < len({day.year for day in whole[0]})
    if yearly and not said and re.fullmatch(r"(?!01|3)\d\d[-/.]\d\d[-/.]\d\d", spelt(cells[0])):
        node.warn(f"{cells[0]} in {table.name} was read with the year last. Write the years in full, like 2020-03-31.")
    return whole[0]


def _part_of_a_year(table: Table, column: int, parts: list[tuple[int, int]], node: Node) -> str:
    """Say whether labels such as 2021-08 are weeks, months or quarters, by the heading or the turn of a year."""
    heading = plain_word(table.heading(column))
    named = [name for name, (_, words) in _PARTS_OF_A_YEAR.items() if re.search(words, heading)]
    years, numbers = zip(*parts, strict=True)
    if len(named) == 1 and not (named == ["quarters"] and max(numbers) > 4):  # these go by one of their months
        return named[0]
    signs = [bool(re.search(r"dat[eu]|fecha", heading)) or node.has("dates"), len(set(numbers)) == 12]
    if max(numbers) <= 12 and (len(set(years)) > 1 or named == ["quarters"] or all(signs)):
        return "months"
    remedy = 'Add dates = "weeks" or dates = "months".'
    if max(numbers) > 12 or not any(signs):
        raise table.error(0, column, f"could be a week or a month, and the heading does not say. {remedy}")
    node.warn(f"the dates of {table.name}, such as {table.body[0][column]}, were read as months, not weeks. {remedy}")
    return "months"


def _without_totals(node: Node, table: Table, values: Floats, placed: int, chosen: list[int]) -> Floats:
    """Return the values, with 0 in each row that another column labels as the total of the rows of its time."""
    times = np.unique([spelt(cell) for cell in table.cells(placed)], return_inverse=True)[1]
    for column in sorted(set(range(table.width)) - {placed, *chosen}):
        labels, label_of = np.unique([spelt(cell) for cell in table.cells(column)], return_inverse=True)
        is_year = plain_word(table.heading(column)) == "year"
        if is_year and len(set(zip(times, label_of, strict=True))) > times.max() + 1:
            node.warn(f"rows of different years in {table.name} were added up. Write the times like 2021-W08.")
        named, overlap = _totals_among(labels.tolist())
        if overlap:
            node.warn(f"the band {overlap!r} of {table.name} holds other bands, and was added to them all the same.")
        rows = np.isin(label_of, named or np.bincount(label_of, values).argmax())
        totals, parts = np.bincount(times, values * rows), np.bincount(times, values * ~rows)
        both = (np.bincount(times, rows) > 0) & (np.bincount(times, ~rows) > 0)
        wrong, first = both & ~np.isclose(totals, parts, rtol=1e-9), int(rows.argmax())
        if named and wrong.any():
            row = int((rows & wrong[times]).argmax())
            sums = f"such rows hold {totals[times[row]]:,.10g} at this time, and the others {parts[times[row]]:,.10g}"
            raise table.error(row, column, f"is a total, but {sums}. Keep either the totals or their parts.")
        which = f"the rows of {table.name} labelled {spelt(table.body[first][column])!r}"
        if named and both.any():
            node.warn(f"{which} are totals of the others, so they were not added to them.")
            values = np.where(rows & both[times], 0.0, values)
        elif len(labels) > 2 and np.count_nonzero(totals[both]) > 2 and not wrong.any():
            node.warn(f"{which} equal the sum of the others, and were added to them. If they are totals, remove them.")
    return values


def _totals_among(labels: list[str]) -> tuple[list[int], str]:
    """Return the labels that are a word for a total, or a band of ages that holds all the others, as 0+ does.

    With them, a band that holds only some others, if there is one. It may be a subtotal, or another region's band.
    """
    bands = [as_band(label) for label in labels]
    known = set(filter(None, bands))
    held = {band: sum(band[0] <= part[0] and part[1] <= band[1] for part in known) for band in known}
    sizes = [held[band] if band else 0 for band in bands]
    totals = [i for i, label in enumerate(labels) if is_total(label) or 1 < sizes[i] == len(known)]
    return totals, next((label for label, size in zip(labels, sizes, strict=True) if 1 < size < len(known)), "")
