"""The [groups] table, and an infection's contacts."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import frozen
from .. import limits
from ..flows import Contacts
from ..tables.cells import band_names
from .files import inline_file
from .node import Node
from .objects import in_order_of_groups, plain_array


def read_groups(node: Node) -> tuple[str, ...]:
    if not node.given:
        return ()
    node.table(["names", "bands"], '[groups], then names = ["young", "old"]')
    if node.has("bands"):
        if node.has("names"):
            raise node["bands"].error("`names` are given as well.", "Keep one: bands name themselves, as 0-4.")
        node.replace({"names": band_names(node["bands"].rising(limits.GROUPS).tolist())})
    names = node["names"]
    inline_file(names, "names")
    for entry in names.entries(limits.GROUPS):
        if type(entry.value) is int:
            entry.replace(str(entry.whole()))
    groups = tuple(entry.name() for entry in names.entries())
    if not groups or len(set(groups)) < len(groups):
        raise names.error("there must be one name or more, all different.", "Correct the list.")
    return groups


def read_contacts(node: Node) -> Contacts | None:
    if not node.given:
        return None
    inline_file(node, "matrix")
    node.table(["matrix", "bands"], "{ matrix = [[2, 1], [1, 3]] }")
    if not node.has("bands"):
        in_order_of_groups(node["matrix"])
    plain_array(node["matrix"])
    bands = frozen(node["bands"].rising(limits.GROUPS)) if node.has("bands") else None
    if bands is not None and bands[0] != 0:
        raise node["bands"].error("these are lower edges, so the first must be 0.", "Add the band from 0.")
    size, classes = (len(node.context.groups), "groups") if bands is None else (len(bands), "bands")
    if not size:
        remedy = "Add bands = [0, ...] for bands of age, or name the groups under [groups]."
        raise node.error("nothing says what the matrix's rows and columns are.", remedy)
    rows = [row.numbers(most=limits.GROUPS) for row in node["matrix"].entries(limits.GROUPS)]
    if len(rows) != size or any(len(row) != size for row in rows):
        lengths = " or ".join(map(str, sorted({len(row) for row in rows}))) or "0"
        rule = f"it has {len(rows)} rows of {lengths} entries, and there are {size} {classes}."
        raise node["matrix"].error(rule, f"Give a {size} by {size} matrix.")
    return Contacts(frozen(np.array(rows)), bands)
