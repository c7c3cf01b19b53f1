"""One value of a scenario's description, with its place, and the checks that every reader needs."""

from __future__ import annotations

import math
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...numerics.arrays import Floats, floats
from .. import limits
from ..errors import SakinoWarning, ScenarioError, one_of, refuse
from ..formula import Formula, parse
from ..tables.cells import as_date, looks_like_date

_T = TypeVar("_T")

REOPENING = ContextVar("reopening", default=False)
"""Whether the scenario is that of a saved result, which must open as it was read then, and in silence."""

_DATE = re.compile(r"(?<![\w.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})(?![\d.])")
_ARITHMETIC = re.compile(r"[1-9]\d*([-/][1-9]\d*)+")
_TIME_KEY = re.compile(r"\b(until|times|at|first)(\[\d+\])?$")
_AS_A_TIME = "Times are numbers from the model's start, at 0: write 15 for 16 March in days from 1 March."


@dataclass
class Context:
    """What is known of the whole scenario while a part of it is read."""

    folder: Path
    parameters: dict[str, float] = field(default_factory=dict)
    groups: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    notes: dict[str, str] = field(default_factory=dict)
    """What was read from each file, by place."""

    @property
    def n_groups(self) -> int:
        return max(len(self.groups), 1)


class Node:
    """The value `owner[key]`, with its place. A reader replaces a file or Python object by a plain table."""

    def __init__(self, owner: Any, key: str | int, place: str, context: Context) -> None:
        self._owner, self._key, self.place, self.context = owner, key, place, context

    @property
    def value(self) -> Any:
        return self._owner.get(self._key) if isinstance(self._owner, dict) else self._owner[self._key]

    @property
    def given(self) -> bool:
        return self.value is not None

    def replace(self, plain: Any) -> None:
        self._owner[self._key] = plain

    def error(self, rule: str, remedy: str = "") -> ScenarioError:
        if not self.given:
            return ScenarioError(f"{self.place} is missing: {rule} {remedy}".rstrip())
        return refuse(self.place or "the scenario", self.value, rule, remedy)

    def warn(self, doubt: str) -> None:
        """Raise a SakinoWarning about this value. One about a file is also kept in the note on what was read."""
        if not REOPENING.get():
            warnings.warn(f"{self.place}: {doubt}", SakinoWarning, stacklevel=2)
        if self.has("file"):
            self.note(doubt)

    def note(self, sentence: str) -> None:
        """Add to what `check` says was read from this file."""
        self.context.notes[self.place] = f"{self.context.notes.get(self.place, '')} {sentence}".lstrip()

    def __getitem__(self, key: str) -> Node:
        return Node(self.value, key, f"{self.place}.{key}" if self.place else key, self.context)

    def has(self, *keys: str) -> bool:
        """Say whether this is a table that gives any of these keys."""
        return isinstance(self.value, dict) and any(self.value.get(key) is not None for key in keys)

    def table(self, allowed: Iterable[str] | None = None, example: str = "{ key = value }") -> list[str]:
        """Require a table with no other keys than those allowed, and give its keys."""
        if not isinstance(self.value, dict):
            raise self.error("this must be a table.", f"Write it like {example}.")
        known = None if allowed is None else list(allowed)
        keys = [key for key, value in self.value.items() if value is not None or known is None]
        for key in keys:
            if known is not None and key not in known:
                raise self[key].error("this key is not known here.", one_of(key, known))
        return keys

    def entries(self, most: int = limits.TABLE_ROWS) -> list[Node]:
        """Require a list, and return its entries. Places count from 1."""
        self._require_list(most)
        return [Node(self.value, i, f"{self.place}[{i + 1}]", self.context) for i in range(len(self.value))]

    def each(self) -> list[Node]:
        """Return the entries of a list, or this one node if it is no list."""
        return self.entries() if isinstance(self.value, list) else [self]

    def by_group(self) -> list[Node]:
        """Return the entry of each group, or this one node if it serves them all."""
        groups = self.context.groups
        if not isinstance(self.value, list):
            return [self]
        if not groups:
            remedy = "Name the groups under [groups], or write a table as { at = [...], values = [...], ... }."
            raise self.error("a list has an entry for each group, and there are no groups.", remedy)
        if len(self.value) != len(groups):
            rule = f"it has {len(self.value)} entries for {len(groups)} groups."
            raise self.error(rule, "Give one for each group, in the order of groups.names.")
        return self.entries()

    def per_group(self, read: Callable[[Node], _T]) -> tuple[_T, ...]:
        """Return what `read` makes of each group's entry. One that serves them all is read once."""
        values = tuple(map(read, self.by_group()))
        return values * (self.context.n_groups // len(values))

    def number(self, low: float = 0.0, high: float = limits.MAGNITUDE, *, above: bool = False) -> float:
        """Return a number, or the value of a formula in the parameters, from `low` (or above it) to `high`."""
        value: Any = self.value
        if isinstance(value, str):
            value = self.formula().constant
        if isinstance(value, date | timedelta):
            raise self.error(f"this is a {'date' if isinstance(value, date) else 'period'}, not a number.", _AS_A_TIME)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.error("this must be a number.", "Write one, or a formula in the parameters.")
        comes_to = f" It comes to {value:g}." if isinstance(self.value, str) else ""
        if value != value:
            raise self.error("this is not a number (NaN).", "Check how it was worked out.")
        if value < low or (above and value == low):
            rule = f"it must be {'above' if above else 'at least'} {low:g}.{comes_to}"
            raise self.error(rule, "Correct the value." if value >= 0 else "Check its sign.")
        if value > high:
            raise self.error(f"it must be finite and at most {high:g}.{comes_to}", "Use a smaller value.")
        return float(value)

    def formula(self, variable: str | None = None) -> Formula:
        """Return the text as a formula. A date is refused, since 2020-03-16 would be worked out as 2001."""
        within = None if self.place.startswith("initial.") else _DATE.search(self.value)
        timed = _TIME_KEY.search(self.place)
        text = within[0] if within else self.value.strip() if timed else ""
        day = looks_like_date(text) and (as_date(text, True) or as_date(text, False))
        if day and 1900 <= day.year < 2100 and not REOPENING.get():
            remedy = f"{_AS_A_TIME} In a formula, put spaces around - and /."
            if not _ARITHMETIC.fullmatch(text) or (within and day.year % 50):  # 2000/10/12 may well be a rate
                raise self.error("this holds a date, not a number.", remedy)
            if "-" in text or (timed and text.count("/") == 2):
                self.warn(f"{text} could be a date, and was worked out as arithmetic. {remedy}")
        return parse(self.value, self.place, self.context.parameters, variable, self.context.states)

    def positive(self) -> float:
        value = self.number(above=True)
        if value < 1 / limits.MAGNITUDE:
            raise self.error(f"it must be at least {1 / limits.MAGNITUDE:g}.", "Use a larger value.")
        return value

    def whole(self, low: int = 0, high: int = limits.COUNT) -> int:
        value = self.number(low, high)
        if value != math.floor(value):
            raise self.error("this must be a whole number.", "Round it.")
        return self.value if isinstance(self.value, int) else int(value)

    def numbers(self, most: int = limits.TABLE_ROWS) -> Floats:
        """Return the values of a list of numbers or formulas, all at least 0. It must not be empty."""
        self._require_list(most)
        if not self.value:
            raise self.error("this list is empty.", "Give at least one number.")
        if all(type(value) is float or (type(value) is int and abs(value) < 2**63) for value in self.value):
            values = floats(self.value)
            if ((values >= 0) & (values <= limits.MAGNITUDE)).all():
                return values
        return floats([entry.number() for entry in self.entries(most)])

    def rising(self, most: int = limits.TABLE_ROWS) -> Floats:
        values = self.numbers(most=most)
        for i in np.flatnonzero(np.diff(values) <= 0)[:1]:
            rule = f"it must be above the one before, {values[i]:g}."
            raise self.entries(most)[i + 1].error(rule, "Sort the list and drop repeats.")
        return values

    def word(self, choices: Iterable[str], rule: str = "this is not one of the choices.") -> str:
        known = list(choices)
        if not isinstance(self.value, str) or self.value not in known:
            raise self.error(rule if self.given else "it has no default.", one_of(self.value, known))
        return self.value

    def flag(self) -> bool:
        if self.given and not isinstance(self.value, bool):
            raise self.error("this must be true or false.", "Write it without quotes.")
        return bool(self.value)

    def text(self) -> str:
        if self.given and not isinstance(self.value, str):
            raise self.error("this must be text.", "Put it in quotes.")
        return self.value or ""

    def name(self) -> str:
        """Return a name, or refuse one that cannot label a column or a group."""
        name = self.text()
        if not name.strip() or len(name) > limits.NAME_LENGTH:
            raise refuse(self.place, name, f"a name has 1 to {limits.NAME_LENGTH} characters.", "Choose another.")
        if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise refuse(self.place, name, "a name cannot hold control characters.", "Choose another.")
        return name

    def _require_list(self, most: int) -> None:
        if not isinstance(self.value, list):
            raise self.error("this must be a list.", "Write it in square brackets.")
        if len(self.value) > most:
            raise self.error(f"it has {len(self.value):,} entries, and the most is {most:,}.", "Use fewer.")


def loosened(value: Any, place: str = "", depth: int = 0) -> Any:
    """Return a private copy in which containers are dicts and lists, and numpy's numbers are Python's."""
    if depth > limits.NESTING:
        raise ScenarioError(f"{place}: tables and lists may be nested {limits.NESTING} deep. Flatten them.")
    if isinstance(value, Mapping):
        for key in (key for key in value if not isinstance(key, str)):
            raise refuse(f"{place or 'the scenario'}: a key", key, "keys must be text.", "Put it in quotes.")
        return {str(key): loosened(item, f"{place}.{key}" if place else key, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":  # tolist() may give nanoseconds
        value = value.astype(f"{value.dtype.kind}8[us]")
    if isinstance(value, np.ndarray | np.generic) or type(value).__name__.endswith("Index"):
        value = value.tolist()
    if isinstance(value, Fraction | Decimal):
        return float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        if len(value) > limits.OUTPUT_TIMES:
            rule = f"it has {len(value):,} entries, and the most is {limits.OUTPUT_TIMES:,}."
            raise ScenarioError(f"{place}: {rule} Use fewer.")
        return [item if type(item) is float else loosened(item, place, depth + 1) for item in value]
    return value
