"""Tables in files."""

from __future__ import annotations

from .node import Node


def inline_file(node: Node, role: str) -> None:
    if node.has("file"):
        raise node.error("tables in files are not read.", "Write the table in the scenario.")
