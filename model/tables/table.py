"""The table within a grid: its header and its body, without titles, notes and totals."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...numerics.arrays import Floats
from .. import limits
from ..errors import ScenarioError, one_of, shown
from .cells import as_age, as_number, decimal_marks, is_label, is_missing, is_number, is_total, plain_word, spelt
from .grid import SAVE_AGAIN, UNSAVED, Grid, Row

PLACES = re.compile(r"(age|day|time|date|week|month|quarter|year|lag|t|x)s?( ?(group|band|\(.*\)|\[.*\]))?")
_NEARLY_A_NUMBER = r"([-+.<>~$€£(]|(about|approx\.?|ca?\.) )?\d[^ ]*( \S{1,8})?"
_SAMPLE = 200


@dataclass(frozen=True)
class Table:
    name: str
    headers: list[list[Any]]
    """The rows above the body that could name its columns, the nearest last."""
    body: list[list[Any]]
    lines: list[int]
    delimiter: str
    decimal: str | None
    passed_over: list[Row]
    """The rows outside the body that hold a number: totals, headings and notes."""
    doubtful: list[Row]
    """Those of them that could be data."""

    @property
    def width(self) -> int:
        return len(self.body[0])

    def heading(self, column: int) -> Any:
        return self.headers[-1][column] if self.headers else ""

    def cells(self, column: int) -> list[Any]:
        return [row[column] for row in self.body]

    def is_numeric(self, column: int) -> bool:
        kinds = Counter(is_number(row[column]) for row in self.body[:_SAMPLE] if not is_missing(row[column]))
        return kinds[True] > kinds[False]

    def find(self, column: str | int) -> int:
        """Return the index of a column, given its heading in any case or its number from 1."""
        if isinstance(column, str):
            for header in reversed(self.headers):
                found = [i for i, cell in enumerate(header) if plain_word(cell) == plain_word(column)]
                if len(found) > 1:
                    rule = f"{self.name} has {len(found)} columns called {column!r}."
                    raise ScenarioError(f"{rule} Give the number of one.")
                if found:
                    return found[0]
        elif 1 <= column <= self.width:
            return column - 1
        raise ScenarioError(f"{self.name} has no column {column!r}. {one_of(column, self.choices(range(self.width)))}")

    def choices(self, columns: Any) -> list[str]:
        return [spelt(self.heading(column)) or str(column + 1) for column in columns]

    def numbers(self, column: int, low: float = 0.0) -> Floats:
        mark = self._mark(column)
        values = [as_number(cell, mark) for cell in self.cells(column)]
        for row, value in enumerate(values):
            if value is None or not low <= value <= limits.MAGNITUDE:
                raise self._not_a_number(row, column, value)
        return np.array(values, float)

    def doubt(self, column: int, counts: bool) -> str:
        """Say why a column's numbers may have been misread, or return "". `counts` are numbers of people."""
        texts = [cell for cell in self.cells(column) if isinstance(cell, str)]
        bare = [spelt(cell) for cell in self.cells(column) if "%" not in spelt(cell)]
        if len(bare) < len(self.body) and any((as_number(text, self._mark(column)) or 0) > 1 for text in set(bare)):
            return "only some numbers have a % sign, and the others were not read as per cent. Write them all alike."
        pointed = [text for text in texts if "." in text]
        padded = any(text.endswith("0") for text in pointed) and any(text.isdigit() and text != "0" for text in bare)
        settled = self.decimal or self._evidence["."] or self._evidence[","]
        if pointed and not settled and (counts or padded or len(texts) < len(self.body)):
            return 'points that could part thousands were read as decimal marks. Add decimal = "." or decimal = ",".'
        return ""

    def error(self, row: int, column: int, rule: str) -> ScenarioError:
        line = self.lines[row] if len(set(self.lines)) > 1 else f"{self.lines[0]}, entry {row + 1}"
        where = f"{self.name}, line {line}, column {self.choices([column])[0]}"
        if self.body[row][column] == UNSAVED:
            return ScenarioError(f"{where}: this is {SAVE_AGAIN}")
        return ScenarioError(f"{where}: {shown(spelt(self.body[row][column]))} {rule}")

    def transposed(self) -> Table:
        """Return the table with rows as columns. A header of bands, dates or numbers becomes a column."""
        header = self.headers[-1] if self.headers and _are_labels(self.headers[-1][1:]) else None
        columns = [list(cells) for cells in zip(*([header] if header else []), *self.body, strict=True)]
        named = not self.is_numeric(0) and not all(map(is_missing, self.cells(0)))
        body = columns[named:]
        return replace(self, headers=columns[:named], body=body, lines=[self.lines[-1]] * len(body))

    def runs_along_rows(self) -> bool:
        if self.width <= 2 and (self.headers or len(self.body) > 1 or self.width == 1):
            return False
        if self.headers and any(self.headers[-1][1:]) and not re.fullmatch(r"[VXvx]\d+", spelt(self.heading(1))):
            return _are_labels(self.headers[-1][1:]) and len(self.body) < self.width
        return len(self.body) == 1 or (len(self.body) == 2 and _are_labels(self.body[0][1:]))

    def _not_a_number(self, row: int, column: int, value: float | None) -> ScenarioError:
        if value is not None:
            return self.error(row, column, f"is {'negative' if value < 0 else 'too large'}. Correct it.")
        if is_missing(self.body[row][column]):
            return self.error(row, column, "is missing or not finite. Fill it in, with 0 if that is meant.")
        return self.error(row, column, "is not a number as this file writes them. Correct it.")

    @cached_property
    def _evidence(self) -> Counter[str]:
        texts = (cell for row in self.body for cell in row if isinstance(cell, str) and ("." in cell or "," in cell))
        return Counter(map(decimal_marks, texts))

    def _mark(self, column: int) -> str:
        """Return the decimal mark. A number such as 1,234 can be read either way, so the others must settle it."""
        if self.decimal:
            return self.decimal
        if self._evidence["."] or self._evidence[","]:
            return "." if self._evidence["."] >= self._evidence[","] else ","
        texts = [cell if isinstance(cell, str) else "" for cell in self.cells(column)]
        points_in_doubt = self.delimiter == ";" or any(re.fullmatch(r"\d\d+", spelt(c)) for c in self.cells(column))
        for row, text in enumerate(texts):
            if ("," in text or ("." in text and points_in_doubt)) and is_number(text):
                rule = 'could have a decimal mark or a thousands mark. Add decimal = "." or decimal = ",".'
                raise self.error(row, column, rule)
        return "."


def table_in(grid: Grid, decimal: str | None) -> Table:
    rows = grid.rows
    sample = [cells for _, cells in rows[:: len(rows) // _SAMPLE + 1] if any(map(is_number, cells))]
    counted = Counter(map(len, sample))
    if not counted and any(UNSAVED in cells for _, cells in rows):
        raise ScenarioError(f"{grid.name}: each value is {SAVE_AGAIN}")
    if not counted:
        raise ScenarioError(f"{grid.name} holds no numbers. Check the file, and that its columns are separated.")
    width = max(counted, key=lambda length: (counted[length], length))
    profile = _profile([cells for cells in sample if len(cells) == width])
    first, last = _extent(rows, profile)
    if last - first >= limits.TABLE_ROWS:
        raise ScenarioError(f"{grid.name} has over {limits.TABLE_ROWS:,} rows. Use a coarser table.")
    body = rows[first : last + 1]
    above = [cells for _, cells in rows[:first] if not (is_total(cells[0]) and any(map(is_number, cells)))]
    headers = [
        _aligned(cells, body, width, grid)
        for cells in above[-3:]
        if len(cells) >= min(width, 2) or (width == 2 and grid.delimiter == " " and _are_row_numbers(body))
    ]
    _require_width(body, max([width, *map(len, headers[-1:])]), grid)
    width = max(len(cells) for _, cells in body)
    padded = [[*cells, *[""] * width][:width] for cells in (*headers, *(cells for _, cells in body))]
    shown_rows = padded[max(len(headers) - 1, 0) :]
    used = [i for i in range(width) if any(cells[i] != "" for cells in shown_rows) or len(body) == 1]
    padded = padded if len(used) == width else [[cells[i] for i in used] for cells in padded]
    lines = [number for number, _ in body]
    left_out = _left_out(rows, first, last, profile)
    return Table(grid.name, padded[: len(headers)], padded[len(headers) :], lines, grid.delimiter, decimal, *left_out)


def _left_out(rows: list[Row], first: int, last: int, profile: list[bool]) -> tuple[list[Row], list[Row]]:
    """Return the rows outside the body that hold a number, and those of them that are not plainly something else."""
    header = max((i for i in range(first) if _is_header(rows, i, len(profile))), default=-1)
    outside = [i for i in (*range(first), *range(last + 1, len(rows))) if any(map(_is_figure, rows[i][1]))]
    doubtful = [i for i in outside if i > header and not _is_remark(rows[i][1], len(profile))]
    return [rows[i] for i in outside], [rows[i] for i in doubtful]


def _is_remark(cells: list[Any], width: int) -> bool:
    """Say whether a row is a total, a note, or a title with a year in it."""
    title = len(cells) != width and not any(map(_is_figure, cells[1:2])) and _are_years(list(filter(_is_figure, cells)))
    return title or any(map(is_total, cells[:2])) or bool(re.match(r"(source|note|table)s?\b", plain_word(cells[0])))


def _is_figure(cell: Any) -> bool:
    """Say whether a cell is a number, even with the mark of a footnote, or a formula for one."""
    return is_number(cell) or cell == UNSAVED or bool(re.fullmatch(r"\d[\d.,]* ?([*†]+|[(\[]\w[)\]])", spelt(cell)))


def _are_years(cells: list[Any]) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d", spelt(cell)) for cell in cells)


def _is_header(rows: list[Row], index: int, width: int) -> bool:
    """Say whether a row names the columns: by words or, unless the row above does, by years or rising ages."""
    cells, corner = rows[index][1], plain_word(rows[index][1][0])
    figures = [spelt(cell) for cell in cells if _is_figure(cell)]
    if not figures or len(cells) > width or re.search(r"\d", corner):
        return not figures and len(cells) >= width
    counting = _are_labels(figures) and (figures[0] == "0" or (len(figures) > 2 and (not corner or figures[0] == "1")))
    topmost = index == 0 or len(rows[index - 1][1]) < width
    named = not corner or (topmost and (width > 2 or bool(re.search(r"\bage|group|band", corner))))
    return (named and (counting or _are_years(figures))) or bool(PLACES.fullmatch(corner))


def _profile(rows: list[list[Any]]) -> list[bool]:
    """Say for each column whether it mostly holds values."""
    return [2 * sum(map(_is_value, cells)) > len(cells) for cells in zip(*rows, strict=True)]


def _is_value(cell: Any) -> bool:
    """Say whether a cell is a number, band or date, or a slip for one, which must not pass for a heading."""
    if not isinstance(cell, str) or is_number(cell) or is_label(cell):
        return True
    return cell != "" and (is_missing(cell) or bool(re.fullmatch(_NEARLY_A_NUMBER, cell)))


def _is_data(cells: list[Any], profile: list[bool]) -> bool:
    if is_total(cells[0]):
        return False
    expected = [cell for cell, holds_values in zip(cells, profile, strict=False) if holds_values]
    if not any(map(_is_value, expected)) or len(cells) > len(profile) + 1 + sum(map(_is_value, cells)):
        return False
    if len(cells) > 2 and sum(map(is_label, cells)) >= min(3, len(cells) - (not all(map(_is_value, cells)))):
        return False
    return _is_value(expected[0]) or (not profile[0] and expected[0] == "")


def _extent(rows: list[Row], profile: list[bool]) -> tuple[int, int]:
    """Return the first and last rows of the body. All that lies between is data, whatever it holds."""
    data = (i for i, (_, cells) in enumerate(rows) if _is_data(cells, profile) and not _is_title(rows, i, profile))
    first = next(data, None)
    if first is None:  # every row may be a total, as under "Both sexes"
        unlabelled = [(number, ["", *cells[1:]] if is_total(cells[0]) else cells) for number, cells in rows]
        return (0, len(rows) - 1) if unlabelled == rows else _extent(unlabelled, profile)
    while first and _is_first_row(rows[first - 1][1], profile):
        first -= 1
    upwards = reversed(range(first, len(rows)))
    return first, next(i for i in upwards if _is_data(rows[i][1], profile) or _is_labelled(rows[i][1], profile))


def _is_first_row(cells: list[Any], profile: list[bool]) -> bool:
    """Say whether a row just above the body belongs to it, though its label is unlike theirs, as "Age 0" is."""
    label, *others = [cell for cell, held in zip(cells, profile, strict=False) if held] or [""]
    aged = len(profile) > 1 and not _is_value(label) and as_age(label) is not None and not is_total(cells[0])
    return aged and not any(cell != "" and (not _is_value(cell) or is_label(cell)) for cell in others)


def _is_title(rows: list[Row], index: int, profile: list[bool]) -> bool:
    """Say whether a row with numbers is a title above the header, or a header with an empty corner."""
    cells = rows[index][1]
    below = rows[index + 1][1] if index + 1 < len(rows) else None
    if below is None:
        return False
    dated = PLACES.fullmatch(plain_word(cells[0])) and _are_years(cells[1:])
    corner = not profile[0] and bool(dated or (cells[0] == "" and below[0] != ""))
    return corner or (len(cells) != len(profile) and not _is_data(below, profile) and not any(map(is_number, below)))


def _is_labelled(cells: list[Any], profile: list[bool]) -> bool:
    """Say whether a row is full of numbers under a word such as "unknown", and so data and not a footnote."""
    full = len(cells) == len(profile) > 1 and all(map(is_number, cells[1:]))
    return full and not is_total(cells[0]) and not spelt(cells[0]).endswith(":")


def _are_labels(cells: list[Any]) -> bool:
    if all(map(is_number, cells)):
        values = [as_number(cell, decimal_marks(cell)[0] if isinstance(cell, str) else ".") for cell in cells]
        return bool(cells) and bool((np.diff(np.array(values, float)) > 0).all())
    return all(is_number(cell) or is_label(cell) for cell in cells)


def _are_row_numbers(body: list[Row]) -> bool:
    return all(spelt(cells[0]) == str(number) for number, (_, cells) in enumerate(body, 1))


def _aligned(header: list[Any], body: list[Row], width: int, grid: Grid) -> list[Any]:
    """Return a header with an empty corner put in, which R and text in columns leave out above row labels."""
    all_values = grid.delimiter == " " and all(map(_is_value, header))
    labelled = _are_row_numbers(body) or not is_number(body[0][1][0]) or all_values
    return ["", *header] if len(header) == width - 1 and labelled else header


def _require_width(body: list[Row], width: int, grid: Grid) -> None:
    for number, cells in body:
        if any(map(is_number, cells[width:])) or (grid.delimiter == " " and len(cells) < len(body[0][1])):
            raise ScenarioError(
                f"{grid.name}, line {number}: it has {len(cells)} cells, and other rows have {width}. Give each row "
                "the same cells, and put a number that holds a comma in quotes."
            )
