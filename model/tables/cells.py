"""What the text of one cell can mean: a number, a missing value, a band of ages or a date."""

from __future__ import annotations

import math
import re
import unicodedata
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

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

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*\.?")
_CLOCK = re.compile(r"[ t,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_PART_OF_A_YEAR = re.compile(r"\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?[qw]\d\d?|q[1-4][- ]?\d{4}")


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


def looks_like_date(cell: Any) -> bool:
    if not isinstance(cell, str) or len(cell) > 45:
        return isinstance(cell, datetime)
    text = _bare_date(cell)
    if _MONTH.search(text):
        return re.fullmatch(r"[-/ ,]*\d[-/ ,.\d]*", _MONTH.sub("", text)) is not None
    return bool(_THREE_NUMBERS.fullmatch(text) or _PART_OF_A_YEAR.fullmatch(text))


def as_date(cell: Any, day_first: bool) -> datetime | None:
    """Return the day, or the first day of a month, quarter or ISO week. None if it is no date, or has no year."""
    if isinstance(cell, datetime):
        return datetime(cell.year, cell.month, cell.day)
    text = _bare_date(cell) if isinstance(cell, str) else f"{cell:.0f}"
    try:
        if re.fullmatch(r"[1-7]\d{4}", text):  # a spreadsheet's count of days
            return datetime(1899, 12, 30) + timedelta(days=int(text))
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
            return datetime.fromisocalendar(int(week[1]), int(week[2]), 1)
        year, month, day = _year_month_day(text, day_first)
        return datetime(year if year > 99 else year + (1900 if year > 68 else 2000), month, day)
    except (ValueError, OverflowError):
        return None


def time_of_day(cell: Any) -> str:
    """Return the hour and minute of a date, or "" for midnight and for a date that has none."""
    return "".join(re.findall(r"\d{1,2}:\d\d", str(cell))[:1]).lstrip("0:")


def year_and_part(cell: Any) -> tuple[int, int] | None:
    """Return the numbers of a label such as 2021-08 or 8/2021, whose part of the year could be a week or a month."""
    match = re.fullmatch(r"(\d{4})[-/](\d\d?)|(\d\d?)/(\d{4})", cell) if isinstance(cell, str) else None
    return (int(match[1] or match[4]), int(match[2] or match[3])) if match else None


def _bare_date(text: str) -> str:
    text = _WEEKDAY.sub("", _CLOCK.sub("", " ".join(text.lower().split())))
    return re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)


def _year_month_day(text: str, day_first: bool) -> tuple[int, int, int]:
    words = re.findall(r"\d+", text)
    numbers = [int(word) for word in words]
    years_first = bool(words) and len(words[0]) == 4
    if named := _MONTH.search(text):
        month = _MONTHS.index(named[1]) + 1
        if len(numbers) == 1 and years_first:
            return numbers[0], month, 1
        year, day = numbers if years_first else numbers[::-1]
        return year, month, day
    if re.fullmatch(r"\d{8}", text):
        return int(text[:4]), int(text[4:6]), int(text[6:])
    if _PART_OF_A_YEAR.fullmatch(text):
        year, part = numbers if years_first else numbers[::-1]
        return year, 3 * part - 2 if "q" in text else part, 1
    if not _THREE_NUMBERS.fullmatch(text):
        raise ValueError(text)
    first, second, third = numbers
    if years_first:
        return first, second, third
    return (third, second, first) if day_first else (third, first, second)
