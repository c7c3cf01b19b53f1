"""The dataclasses that a saved result may hold.

Their stored names and field names are the saved format. A new field needs a default, so that older files
still open; any other change needs a migration.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

STORED: dict[str, type] = {}


def stored(name: str) -> Callable[[_Class], _Class]:
    """Let a dataclass be saved under `name`.

    Its fields may hold None, bool, int, float, complex, str, numeric arrays, DataFrames, Series, a
    Scenario, other stored dataclasses, and tuples, lists and dicts of these.
    """

    def register(kind: _Class) -> _Class:
        STORED[name] = kind
        kind._stored_as = name  # type: ignore[attr-defined]
        return kind

    return register
