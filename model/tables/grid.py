"""A file as rows of cells, each with its line number, without blank rows and comments."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from .. import limits
from ..errors import ScenarioError, one_of
from ..text import decoded, read_bytes
from .cells import is_label, is_missing, is_number, plain_word, tidy

Row = tuple[int, list[Any]]

UNSAVED = "#FORMULA!"
"""Stands for a workbook's formula that has no stored value. It counts as a missing value."""
SAVE_AGAIN = "a formula with no stored value. Open the workbook in a spreadsheet program, and save it from there."

_INTERVAL = re.compile(r"([\[(] ?[\d.]+ ?)[,;]( ?(?:[\d.]+|\+?[Ii]nf|\+) ?[\])])")
_WORD = re.compile(r'"[^"]*"|[\[(][^\])]{1,20}[\])]|\d+ [-–] \d+(?=\s)|(?:about|under) \d\S*|\S+')
_SAMPLE = 300


@dataclass(frozen=True)
class Grid:
    name: str
    """The file, and its sheet, for messages."""
    rows: list[Row]
    """Cells are tidy text; from a workbook also floats and datetimes. No row ends in an empty cell."""
    delimiter: str = ""


def read_grid(path: Path, sheet: str | int | None, encoding: str | None, decimal: str | None) -> Grid:
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        remedy = "Save it as .xlsx or .csv, with no password."
        raise ScenarioError(f"{path.name} is an old or encrypted Excel file. {remedy}")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path.name, sheet)
    text = decoded(content, path.name, encoding)
    lines = text.count("\n")
    filled = lines - text.count("\n\n") - _SAMPLE  # about, since blank rows and notes do not count
    if lines > 3 * limits.TABLE_ROWS or filled > limits.TABLE_ROWS or sum(map(text.count, ",;\t")) > limits.TABLE_CELLS:
        raise _too_large(path.name)
    try:
        return _delimited(text, path.name, decimal)
    except csv.Error as error:
        raise ScenarioError(f"{path.name} cannot be read as a table: {error}. Check its quotes.") from None


def _delimited(text: str, name: str, decimal: str | None) -> Grid:
    # A line of just "" is how an empty cell is saved in a table of one column.
    lines = ["" if _is_comment(line) else "NA" if line == '""' else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _delimiter([line for line in lines if line.strip()], decimal)
    rows = _kept(_split(lines, delimiter))
    if '"' in text:
        _require_closed_quotes(rows, name, delimiter, text.count('"') % 2 == 1)
    if sum(len(cells) for _, cells in rows) > limits.TABLE_CELLS:
        raise _too_large(name)
    return Grid(name, rows, delimiter)


def _require_closed_quotes(rows: list[Row], name: str, delimiter: str, unpaired: bool) -> None:
    """Refuse a cell that has swallowed rows of numbers, as one with a stray quote does."""
    for number, cells in rows:
        for line in (line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]):
            parts = list(map(tidy, line.split(delimiter)))
            if (unpaired or len(parts) >= len(cells)) and sum(is_number(part) or is_label(part) for part in parts) > 1:
                rule = f"the row {line[:60]!r} lies inside the quotes of an earlier cell."
                raise ScenarioError(f"{name}, by line {number}: {rule} Close or remove the stray quote.")


def _is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    return line.startswith(("#", "%", "//")) and not re.match(r"#(N/A|[A-Z]+[!?]|DIV/0!)|[#%]\"?[,;\t]", line)


def _split(lines: list[str], delimiter: str) -> list[Row]:
    lines = [re.sub(r"\s+#\s.*", "", line) if "#" in line and '"' not in line else line for line in lines]
    if delimiter == " ":
        return [(n, [tidy(word.strip('"')) for word in _WORD.findall(line)]) for n, line in enumerate(lines, 1)]
    guarded = (_INTERVAL.sub("\\1\x1f\\2", line) + "\n" for line in lines)  # the comma of [0,5) parts no cells
    reader = csv.reader(guarded, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [tidy(cell.replace("\x1f", ",")) for cell in cells]) for cells in reader]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that leaves most of the cells that hold digits readable."""
    ends = lines if len(lines) <= _SAMPLE else lines[: _SAMPLE // 2] + lines[-_SAMPLE // 2 :]
    sample = [line[:20_000] for line in ends]
    numeric = [line for line in sample if re.search(r"\d", line)]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in _INTERVAL.sub("", line).strip(" \t") for line in numeric) > len(numeric):
            return delimiter
    if _is_one_column(sample):
        return ";"
    candidates = ", " if decimal != "," or any('"' in line for line in numeric) else " "
    if "," in candidates and _has_numbered_labels(sample):
        return ","
    return max(candidates, key=lambda delimiter: _readable(_split(numeric, delimiter)))


def _has_numbered_labels(lines: list[str]) -> bool:
    """Say whether lines such as "Day 1,25" are a label and a value, not a word and a number with a decimal comma."""
    words = [match[1] for line in lines if (match := re.fullmatch(r"\s*([^\d,]+) \d+(,[^\s,]*)+\s*", line))]
    headed = any(re.fullmatch(r"\D*\w,\w\D*", line) for line in lines[:5] if not re.search(r"\d", line))
    return len(set(words)) == 1 < len(words) or (bool(words) and headed)


def _readable(rows: list[Row]) -> float:
    with_digits = ([cell for cell in cells if re.search(r"\d", cell)] for _, cells in rows)
    shares = ([is_number(cell) or is_label(cell) for cell in cells] for cells in with_digits)
    return sum(sum(read) / max(len(read), 1) for read in shares)


def _is_one_column(lines: list[str]) -> bool:
    """Say whether lines such as 0,25 are numbers with a decimal comma, and not two columns."""
    body = [line.strip() for line in lines if re.match(r"\s*[-\d]", line)]
    if len(body) < 2 or not all(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in body):
        return False
    if any("," in line and not re.match(r"\s*[-\d]", line) for line in lines[:5]):
        return False
    wholes = [line.split(",")[0] for line in body]
    return any("," not in line or re.search(r",0\d", line) for line in body) or len(set(wholes)) < len(wholes)


def _kept(rows: list[Row]) -> list[Row]:
    kept = []
    for number, cells in rows:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            kept.append((number, cells))
    indent = min((next(i for i, cell in enumerate(cells) if cell != "") for _, cells in kept), default=0)
    return [(number, cells[indent:]) for number, cells in kept] if indent else kept


def _workbook(content: bytes, name: str, sheet: str | int | None) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if sum(member.file_size for member in archive.infolist()) > 4 * limits.FILE_BYTES:
                raise _too_large(name)
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
            has_formulas = any(re.search(rb"[<:]f[ >]", xml) for xml in sheets)
            written = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if has_formulas else None
            # A program that cannot work formulas out may store 0 for each, and ask for that to be done on opening.
            zeros = "xl/workbook.xml" in archive.namelist() and b'CalcOnLoad="1"' in archive.read("xl/workbook.xml")
            titles = [page.title for page in book.worksheets]
            wanted = titles if sheet is None else [_title(titles, sheet, name)]
            pages = {title: _sheet_rows(_values(book[title], written, zeros), name) for title in wanted}
    except ScenarioError:
        raise
    except Exception as error:  # openpyxl has no one error for a damaged file
        remedy = "Save it again as .xlsx or .csv."
        raise ScenarioError(f"{name} cannot be read as a workbook ({error!r}). {remedy}") from None
    filled = [title for title, rows in pages.items() if _holds_a_table(rows)] or list(pages)[:1]
    if len(filled) != 1:
        raise ScenarioError(f'{name} has tables on {len(filled)} sheets. Add sheet = "...". {one_of(None, filled)}')
    return Grid(f"{name}, sheet {filled[0]!r}", pages[filled[0]])


def _values(page: Any, written: Any, zeros: bool) -> Iterator[Sequence[Any]]:
    """Yield a sheet's rows of values. `written` is the workbook with its formulas, if it has any."""
    page.reset_dimensions()  # some programs write them wrongly
    if written is None:
        yield from page.iter_rows(values_only=True)
        return
    formulas = written[page.title]
    formulas.reset_dimensions()
    unsaved = (None, 0) if zeros else (None,)
    for cells, sources in zip(page.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            UNSAVED if source.data_type == "f" and cell.data_type == "n" and cell.value in unsaved else cell.value
            for cell, source in zip(cells, sources, strict=True)
        ]


def _title(titles: list[str], sheet: str | int, name: str) -> str:
    if isinstance(sheet, int) and sheet <= len(titles):
        return titles[sheet - 1]
    for title in titles:
        if plain_word(title) == plain_word(sheet):
            return title
    raise ScenarioError(f"{name} has no sheet {sheet!r}. {one_of(sheet, titles)}")


def _holds_a_table(rows: list[Row]) -> bool:
    return sum(is_number(cell) or cell == UNSAVED for _, cells in rows[:_SAMPLE] for cell in cells) > 1


def _sheet_rows(page: Iterable[Sequence[Any]], name: str) -> list[Row]:
    rows, cells = [], 0
    for number, values in enumerate(page, 1):
        cells += len(values) + 1
        if cells > limits.TABLE_CELLS:
            raise _too_large(name)
        row = [_sheet_cell(value) for value in values]
        first = next((cell for cell in row if cell != ""), "")
        if not (isinstance(first, str) and _is_comment(first) and not is_missing(first)):
            rows.append((number, row))
    return _kept(rows)


def _sheet_cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
    return "" if value is None else tidy(str(value))


def _too_large(name: str) -> ScenarioError:
    most = f"{limits.TABLE_ROWS:,} rows and {limits.TABLE_CELLS:,} cells"
    return ScenarioError(f"{name} is too large: a table may have {most}. Use a coarser one.")
