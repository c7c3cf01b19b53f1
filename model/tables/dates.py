"""A column of dates, read in one way throughout, and never by a guess between day and month."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from typing import Any

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*\.?")
_CLOCK = re.compile(r"[ t,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_THREE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_SHAPES = re.compile(r"\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?[qw]\d\d?|q[1-4][- ]?\d{4}")


def looks_like_date(cell: Any) -> bool:
    if not isinstance(cell, str) or len(cell) > 45:
        return isinstance(cell, datetime)
    text = _bare(cell)
    if _MONTH.search(text):
        return re.fullmatch(r"[-/ ,]*\d[-/ ,.\d]*", _MONTH.sub("", text)) is not None
    return bool(_THREE.fullmatch(text) or _SHAPES.fullmatch(text))


def as_date(cell: Any, day_first: bool) -> datetime | None:
    """Return the day, or the first day of a month, quarter or ISO week. None if it is no date, or has no year."""
    if isinstance(cell, datetime):
        return datetime(cell.year, cell.month, cell.day)
    text = _bare(cell) if isinstance(cell, str) else f"{cell:.0f}"
    try:
        if re.fullmatch(r"[1-7]\d{4}", text):  # a spreadsheet's count of days
            return datetime(1899, 12, 30) + timedelta(days=int(text))
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
            return datetime.fromisocalendar(int(week[1]), int(week[2]), 1)
        year, month, day = _parts(text, day_first)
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


def _bare(text: str) -> str:
    text = _WEEKDAY.sub("", _CLOCK.sub("", " ".join(text.lower().split())))
    return re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)


def _parts(text: str, day_first: bool) -> tuple[int, int, int]:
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
    if _SHAPES.fullmatch(text):
        year, part = numbers if years_first else numbers[::-1]
        return year, 3 * part - 2 if "q" in text else part, 1
    if not _THREE.fullmatch(text):
        raise ValueError(text)
    first, second, third = numbers
    if years_first:
        return first, second, third
    return (third, second, first) if day_first else (third, first, second)
