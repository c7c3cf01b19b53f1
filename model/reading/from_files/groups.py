"""What a file says of the groups: their sizes, their names and their contact matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....numerics.arrays import Floats, floats
from ...errors import ScenarioError
from ...limits import GROUPS
from ...scaling import largest_remainder
from ...tables.cells import as_band, as_number, band_edges, band_names, is_missing, looks_like_date, plain_word, spelt
from ...tables.grid import SAVE_AGAIN, UNSAVED
from ...tables.table import Table
from ..node import Node
from ..points import order_of_groups
from .profiles import even_places, require_same_places
from .series import FILE_KEYS, SERIES_KEYS, Series, open_table, read_series

Labels = list[str] | None


def population_counts(node: Node) -> float | list[float]:
    """Return the people in each group, or in all. Whole counts stay whole when bands are split or scaled."""
    node.table([*SERIES_KEYS, "first", "every", "total", "factor"])
    series, groups = read_series(node, counts=not node.has("total", "factor")), node.context.groups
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
    if node.has("total", "factor") or (series.values == np.round(series.values)).all():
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
        at = even_places(node, series)
        if series.end is not None or series.names is not None:  # bare numbers may be those of the bands
            require_same_places(node, series, at)
        return at
    return None if series.counted or series.dates else series.at


def _regrouped(node: Node, series: Series, at: Floats, bands: Floats) -> Floats:
    """Return the people in other bands. A band is split in proportion to its years, and an open one cannot be."""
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


def contacts_table(node: Node) -> dict[str, Any]:
    node.table([*FILE_KEYS, "bands", "transpose"])
    matrix, labels = _read_matrix(node)
    matrix = matrix.T if node["transpose"].flag() else matrix
    groups, own = node.context.groups, _edges(labels)
    bands = node["bands"].rising(GROUPS).tolist() if node.has("bands") else None if groups else own
    wanted = bands or _edges(list(groups))
    if own and wanted and own != wanted:
        rule = f"the file's bands start at {_listed(own)}, and the scenario's at {_listed(wanted)}."
        raise node.error(rule, "Use the file's bands.")
    if labels and not bands and not (own and wanted):
        order = order_of_groups(node, labels)
        matrix = matrix[np.ix_(order, order)]
    return {"matrix": matrix.tolist(), **({"bands": bands} if bands else {})}


def group_names(node: Node) -> list[str]:
    """Return a matrix's labels, or numbers from 0 if it has none."""
    node.table(FILE_KEYS)
    matrix, labels = _read_matrix(node)
    edges = _edges(labels)
    if edges and not any(map(as_band, labels or [])):
        return band_names(edges)
    return labels or [str(number) for number in range(len(matrix))]


def _listed(edges: list[float]) -> str:
    return ", ".join(f"{edge:g}" for edge in edges)


def _edges(labels: Labels) -> list[float] | None:
    """Return the lower edges if the labels are bands, or are ages from 0 that do more than count the rows."""
    if not labels:
        return None
    if edges := band_edges(labels):
        return edges[:-1]
    ages = [age for label in labels if (age := as_number(label, ".")) is not None]
    rising = len(ages) == len(labels) and ages[0] == 0 and ages == sorted(set(ages))
    return ages if rising and ages != list(range(len(ages))) else None


def _read_matrix(node: Node) -> tuple[Floats, Labels]:
    table = _with_header(open_table(node))
    kept = [c for c in range(table.width) if plain_word(table.heading(c)) not in ("total", "sum", "all")]
    for row, column in [(row, c) for row, cells in enumerate(table.body) for c in kept if cells[c] == UNSAVED][:1]:
        raise table.error(row, column, f"is {SAVE_AGAIN}")
    unfilled = [c for c in kept if any(table.cells(c)) and all(map(is_missing, table.cells(c)))]
    columns = [column for column in kept if table.is_numeric(column) or column in unfilled]
    labelling = [column for column in kept if column not in columns]
    if len(columns) == len(table.body) + 1 and _rises(table.cells(columns[0])):
        labelling.append(columns.pop(0))
    if len(columns) != len(table.body) or len(columns) > GROUPS:
        shape = f"{len(table.body)} rows of {len(columns)} numbers"
        raise ScenarioError(f"{table.name} has {shape}. A contact matrix is square, with at most {GROUPS} rows.")
    matrix = np.column_stack([table.numbers(column) for column in columns])
    rows = _labels(table.cells(labelling[0]), table) if labelling else None
    headings = _labels([table.heading(column) for column in columns], table)
    if rows and headings and sorted(map(plain_word, rows)) == sorted(map(plain_word, headings)):
        matrix = matrix[:, [list(map(plain_word, headings)).index(plain_word(label)) for label in rows]]
    elif rows and headings and all(map(as_band, rows + headings)):
        down, across = ([(as_band(label) or (0.0,))[0] for label in side] for side in (rows, headings))
        if sorted(down) != sorted(across):
            rule = f"its rows' bands start at {_listed(down)}, and its columns' at {_listed(across)}."
            raise ScenarioError(f"{table.name}: {rule} Use the same bands for both.")
        matrix = matrix[:, [across.index(edge) for edge in down]]
    are_rows_unnamed = not rows or (all(map(str.isdigit, rows)) and not _edges(rows))
    labels = headings if headings and are_rows_unnamed else rows
    if labels and all(map(as_band, labels)):
        order = np.argsort([(as_band(label) or (0.0,))[0] for label in labels])
        return matrix[np.ix_(order, order)], [labels[place] for place in order]
    return matrix, labels


def _with_header(table: Table) -> Table:
    """Return the table with its first row as the header, if that row is the columns' labels."""
    top, rows = table.body[0], len(table.body)
    numeric = sum(table.is_numeric(column) for column in range(table.width))
    mirrored = rows == table.width > 2 and list(map(spelt, top[1:])) == list(map(spelt, table.cells(0)[1:]))
    if (rows == numeric + 1 and rows > 1 and _rises(top[-numeric:])) or (
        mirrored and _rises(top[1:]) and as_number(top[1], ".") in (0, 1) and not as_number(top[0], ".")
    ):
        return replace(table, headers=[top], body=table.body[1:], lines=table.lines[1:])
    return table


def _rises(cells: list[Any]) -> bool:
    """Say whether the cells are rising whole numbers."""
    values = np.array([as_number(cell, ".") for cell in cells], float)
    return bool((values == values.round()).all() and (np.diff(values) > 0).all())


def _labels(cells: list[Any], table: Table) -> Labels:
    for cell in filter(looks_like_date, cells):
        rule = f"the label {spelt(cell)!r} is a date: a spreadsheet has changed a band such as 5-9."
        raise ScenarioError(f"{table.name}: {rule} Write the bands like [5,10), or save the labels as text.")
    labels = [spelt(cell) for cell in cells]
    return labels if all(labels) and len(set(labels)) == len(labels) else None
