"""What the text of one cell can mean: a number, a missing value, or a band of ages."""

from __future__ import annotations

import math
import re
import unicodedata
from itertools import pairwise
from typing import Any

from .dates import looks_like_date

_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sum|all|overall|both sexes)"
    r"( \(?(all )?(ages?|age groups|sexes|persons|cases|population)\)?)?:?"
    r"|totaa?l[et]?|(ins)?gesamt|summe|ensemble|合計|総数"
)
_MISSING = re.compile(r"|na|n/a|nan|null|none|missing|-+|\.+|\?|[-+]?inf(inity)?|#[a-z/0]+[!?]?", re.IGNORECASE)
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"


def _number(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}(?: ?%)?", re.ASCII)


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_AGE = r"(\d+(?:\.\d+)?)"
_UNIT = r"(?: ?(?:years?|yrs?|y)(?: old)?)?"
_BANDS = {
    "interval": re.compile(rf"[\[(] ?{_AGE} ?[,;] ?(?:{_AGE}|\+?inf|\+|∞) ?([\])])"),
    "range": re.compile(rf"(?:ages? ?|aged |y)?{_AGE} ?(?:-|to|_) ?{_AGE}{_UNIT}"),
    "open": re.compile(
        rf"(?:ages? ?|aged )?(?:{_AGE}{_UNIT} ?(?:\+|plus|(?:and|or|&) (?:over|older|above))|(?:>=|≥) ?{_AGE}){_UNIT}"
    ),
    "under": re.compile(rf"(?:< ?|under ){_AGE}{_UNIT}"),
}
_ONE_AGE = re.compile(rf"(?:aged? ?)?{_AGE}{_UNIT}", re.IGNORECASE)
_TYPESET = str.maketrans({"−": "-", "–": "-", "—": "-", "‐": "-", "’": "'", "\ufeff": None, "\u200b": None})


def tidy(text: str) -> str:
    """Return text without padding, typographic forms, or the marks that make a spreadsheet keep it as text."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPESET)
    text = text.strip()
    if text[:2] == '="' and text[-1] == '"':
        text = text[2:-1]
    return text.strip("'").strip() if text[:1] == "'" else text


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_total(cell: Any) -> bool:
    return _TOTAL.fullmatch(plain_word(cell)) is not None


def is_number(cell: Any) -> bool:
    """Say whether a cell is a number, with either decimal mark."""
    return isinstance(cell, float) or (isinstance(cell, str) and bool(decimal_marks(cell)))


def decimal_marks(text: str) -> str:
    """Return the decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text))


def as_number(cell: Any, mark: str) -> float | None:
    if isinstance(cell, str) and _NUMBERS[mark].fullmatch(cell):
        digits = re.sub(r"[ '%,]" if mark == "." else r"[ '%.]", "", cell).replace(",", ".")
        cell = float(digits.lower().replace("d", "e") + ("e-2" if "%" in cell and "e" not in cell.lower() else ""))
    return cell if isinstance(cell, float) and math.isfinite(cell) else None


def as_band(cell: Any) -> tuple[float, float] | None:
    """Return a band's lower and upper edges, or None. "0-4" counts whole years, and so ends at 5."""
    text = " ".join(cell.lower().split()) if isinstance(cell, str) and len(cell) < 40 else ""
    if match := _BANDS["interval"].fullmatch(text):
        both_closed = text[0] + match[3] == "[]"
        band = float(match[1]), float(match[2]) + both_closed if match[2] else math.inf
    elif match := _BANDS["range"].fullmatch(text):
        band = float(match[1]), float(match[2]) + 1
    elif match := _BANDS["open"].fullmatch(text):
        band = float(match[1] or match[2]), math.inf
    elif match := _BANDS["under"].fullmatch(text):
        band = 0.0, float(match[1])
    else:
        return None
    return band if band[0] < band[1] else None


def as_age(cell: Any) -> float | None:
    """Return the single year of age that a cell such as 0 or "Age 0" stands for among bands."""
    named = _ONE_AGE.fullmatch(cell) if isinstance(cell, str) else None
    return float(named[1]) if named else as_number(cell, ".")


def is_label(cell: Any) -> bool:
    """Say whether a cell is a band or a date."""
    return as_band(cell) is not None or looks_like_date(cell)


def band_edges(labels: list[Any]) -> list[float] | None:
    """Return the edges of bands that follow one another, or None. Among bands, a bare number is a single year."""
    bands = [as_band(label) for label in labels]
    if not any(bands):
        return None
    singles = [as_age(label) for label in labels]
    ends = [band or (None if age is None else (age, age + 1)) for band, age in zip(bands, singles, strict=True)]
    if None in ends:
        return None
    lows, highs = (list(side) for side in zip(*ends, strict=True))
    overlaps = {high - low for high, low in zip(highs, lows[1:], strict=False)}
    if overlaps - {0, 1} or sorted(set(lows)) != lows:
        return None
    return [*lows, highs[-1] - (overlaps == {1})]  # "0-5", "5-10" name their upper edges


def band_names(edges: list[float]) -> list[str]:
    """Return labels for the bands from these lower edges. The last is open."""
    whole = all(edge == round(edge) for edge in edges)
    closed = [
        (f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}") if whole else f"[{low:g},{high:g})"
        for low, high in pairwise(edges)
    ]
    return [*closed, f"{edges[-1]:g}+"]


def spelt(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def plain_word(cell: Any) -> str:
    """Return a cell's text in a form that matches names whatever their case and spacing."""
    return re.sub(r"[\s_]+", " ", tidy(spelt(cell))).casefold()
