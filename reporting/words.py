"""Numbers and names as they stand in a sentence or a table."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MOST_ROWS = 100


def number(value: float, digits: int = 3) -> str:
    """Return a number to so many significant digits, but with all those before the point."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else f"{value}"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def percent(share: float, digits: int = 2) -> str:
    return f"{number(100 * share, digits)}%"


def with_error(value: float, error: float) -> str:
    """Return `value ± error`, both to the error's second digit, or to whole numbers if the error is under 1,000."""
    if not 0 < error < math.inf:
        return number(value, 6)
    places = 1 - math.floor(math.log10(error))
    if error >= 1000:
        value, error = round(value, places), round(error, places)
    places = max(places, 0)
    if places > 8:
        return f"{number(value)} ± {number(error, 2)}"
    return f"{round(value, places) + 0.0:,.{places}f} ± {error:,.{places}f}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Return names as a list in words, as in "S, I and R"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def growth(r0: float) -> str:
    """Return what a small number does at this R0, as in "dies out"."""
    return "is at its threshold" if abs(r0 - 1) < 1e-7 else "grows" if r0 > 1 else "dies out"


def doubling_time(rate: float, unit: str) -> str:
    """Return a growth rate other than 0 in words, as in "a halving time of 3.5 day"."""
    return f"a {'doubling' if rate > 0 else 'halving'} time of {number(math.log(2) / abs(rate))} {unit}".rstrip()


def time_label(unit: str, what: str = "time") -> str:
    return f"{what} ({unit})" if unit else what


def printable(text: str) -> str:
    """Return the text with the characters that would steer a terminal spelt out."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def cells(frame: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """Return a table's header, its rows, and whether each column holds numbers and so is set to the right."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    rows = [[_cell(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(index=False, name=None)]
    numeric = [
        all(re.fullmatch(r"[-+−<>]?[\d.].{0,32}|n/a|-?inf|", row[k]) for row in rows) for k in range(len(header))
    ]
    if len(frame) > _MOST_ROWS:
        rows.append(["..."] * len(header))
    return header, rows, numeric


def _cell(value: Any) -> str:
    if value is None or value is pd.NA:
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if isinstance(value, numbers.Real):
        return number(float(value), 6)
    if isinstance(value, complex):
        return f"{value.real:.6g} {'-' if value.imag < 0 else '+'} {abs(value.imag):.6g}i"
    return str(value)
