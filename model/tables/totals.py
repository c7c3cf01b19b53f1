"""Rows that are totals of other rows, in a table whose rows of one time are to be added up."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats
from ..reading.node import Node
from .cells import as_band, is_total, plain_word, spelt
from .table import Table


def without_totals(node: Node, table: Table, values: Floats, placed: int, chosen: list[int]) -> Floats:
    """The values, with 0 in each row that another column labels as the total of the rows of its time."""
    times = np.unique([spelt(cell) for cell in table.cells(placed)], return_inverse=True)[1]
    for column in sorted(set(range(table.width)) - {placed, *chosen}):
        labels, label_of = np.unique([spelt(cell) for cell in table.cells(column)], return_inverse=True)
        if (
            plain_word(table.heading(column)) == "year"
            and len(set(zip(times, label_of, strict=True))) > times.max() + 1
        ):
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
    """The labels that are a word for a total, or a band of ages that holds all the others, as 0+ does.

    With them, a band that holds only some others, if there is one. It may be a subtotal, or another region's band.
    """
    bands = [as_band(label) for label in labels]
    known = set(filter(None, bands))
    held = {band: sum(band[0] <= part[0] and part[1] <= band[1] for part in known) for band in known}
    sizes = [held[band] if band else 0 for band in bands]
    totals = [i for i, label in enumerate(labels) if is_total(label) or 1 < sizes[i] == len(known)]
    return totals, next((label for label, size in zip(labels, sizes, strict=True) if 1 < size < len(known)), "")
