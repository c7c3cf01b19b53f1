"""A contact matrix in a file, with or without labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.arrays import Floats
from ..errors import ScenarioError
from ..limits import GROUPS
from ..reading.node import Node
from ..reading.objects import order_of_groups
from .cells import SAVE_AGAIN, UNSAVED, as_band, as_number, band_edges, band_names, is_missing, plain_word, spelt
from .dates import looks_like_date
from .source import FILE_KEYS, open_table
from .table import Table

Labels = list[str] | None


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
    """A matrix's labels, or numbers from 0 if it has none."""
    node.table(FILE_KEYS)
    matrix, labels = _read_matrix(node)
    edges = _edges(labels)
    if edges and not any(map(as_band, labels or [])):
        return band_names(edges)
    return labels or [str(number) for number in range(len(matrix))]


def _listed(edges: list[float]) -> str:
    return ", ".join(f"{edge:g}" for edge in edges)


def _edges(labels: Labels) -> list[float] | None:
    """Lower edges, if the labels are bands, or ages from 0 that do more than count the rows."""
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
    columns = [column for column in kept if _holds_values(table, column)]
    labelling = [column for column in kept if column not in columns]
    if len(columns) == len(table.body) + 1 and _rises(table.cells(columns[0])):
        labelling.append(columns.pop(0))
    if len(columns) != len(table.body) or len(columns) > GROUPS:
        shape = f"{len(table.body)} rows of {len(columns)} numbers"
        raise ScenarioError(f"{table.name} has {shape}. A contact matrix is square, with at most {GROUPS} rows.")
    matrix = np.column_stack([table.numbers(column) for column in columns])
    rows = _labels(table.cells(labelling[0]), table) if labelling else None
    heads = _labels([table.heading(column) for column in columns], table)
    if rows and heads and sorted(map(plain_word, rows)) == sorted(map(plain_word, heads)):
        matrix = matrix[:, [list(map(plain_word, heads)).index(plain_word(label)) for label in rows]]
    elif rows and heads and all(map(as_band, rows + heads)):
        down, across = ([(as_band(label) or (0.0,))[0] for label in side] for side in (rows, heads))
        if sorted(down) != sorted(across):
            rule = f"its rows' bands start at {_listed(down)}, and its columns' at {_listed(across)}."
            raise ScenarioError(f"{table.name}: {rule} Use the same bands for both.")
        matrix = matrix[:, [across.index(edge) for edge in down]]
    labels = heads if heads and (not rows or all(map(str.isdigit, rows))) and not (rows and _edges(rows)) else rows
    if labels and all(map(as_band, labels)):
        order = np.argsort([(as_band(label) or (0.0,))[0] for label in labels])
        return matrix[np.ix_(order, order)], [labels[place] for place in order]
    return matrix, labels


def _holds_values(table: Table, column: int) -> bool:
    cells = table.cells(column)
    return table.is_numeric(column) or (all(map(is_missing, cells)) and any(cells))


def _with_header(table: Table) -> Table:
    """A first row of numbers, or of words beside a corner, may be the columns' labels."""
    top, rows = table.body[0], len(table.body)
    numeric = sum(table.is_numeric(column) for column in range(table.width))
    mirrored = rows == table.width > 2 and list(map(spelt, top[1:])) == list(map(spelt, table.cells(0)[1:]))
    if (rows == numeric + 1 and rows > 1 and _rises(top[-numeric:])) or (
        mirrored and _rises(top[1:]) and as_number(top[1], ".") in (0, 1) and not as_number(top[0], ".")
    ):
        return replace(table, headers=[top], body=table.body[1:], lines=table.lines[1:])
    return table


def _rises(cells: list[Any]) -> bool:
    values = [as_number(cell, ".") for cell in cells]
    return all(value is not None and value == round(value) for value in values) and bool(
        (np.diff(np.array(values, float)) > 0).all()
    )


def _labels(cells: list[Any], table: Table) -> Labels:
    for cell in filter(looks_like_date, cells):
        rule = f"the label {spelt(cell)!r} is a date: a spreadsheet has changed a band such as 5-9."
        raise ScenarioError(f"{table.name}: {rule} Write the bands like [5,10), or save the labels as text.")
    labels = [spelt(cell) for cell in cells]
    return labels if all(labels) and len(set(labels)) == len(labels) else None
