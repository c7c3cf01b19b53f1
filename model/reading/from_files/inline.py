"""The contents of `{ file = ... }` put in its place, so that a scenario, once read, needs no file."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from ...errors import ScenarioError
from ..node import Node
from . import groups, profiles

Role = Literal["curve", "hazard", "law", "ages", "population", "matrix", "names"]

_READERS: dict[Role, Callable[[Node], Any]] = {
    "curve": profiles.curve_table,
    "hazard": partial(profiles.curve_table, hazard=True),
    "law": profiles.law_table,
    "ages": profiles.ages_table,
    "population": groups.population_counts,
    "matrix": groups.contacts_table,
    "names": groups.group_names,
}


def inline_file(node: Node, role: Role) -> None:
    """Replace a value that names a file by the file's contents, and note what was read."""
    if not node.has("file"):
        return
    try:
        with np.errstate(all="ignore"):  # what overflows is refused when the table is read
            content = _READERS[role](node)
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
