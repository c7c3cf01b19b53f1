"""`sakino back-calculate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..model.errors import refuse
from . import options
from .outputs import deliver, reserve

_LAW = "The incubation time, as in law=weibull,shape=2.4,scale=11 or file=delays.csv,first=0,spread=around."


def back_calculate_command(
    cases: Annotated[Path, Argument(metavar="CASES", help="A table of case counts in equal periods.")],
    incubation: Annotated[str, Option("--incubation", metavar="KEY=VALUE,...", help=_LAW)],
    interval: Annotated[float | None, Option(metavar="T", help="A period's length, in the law's unit.")] = None,
    column: Annotated[str | None, Option(metavar="NAME", help="The column of counts, by name or number.")] = None,
    at: Annotated[str | None, Option(metavar="NAME", help="The column of dates or times.")] = None,
    periods: Annotated[int | None, Option(metavar="N", help="Use only the first N periods.")] = None,
    repeats: Annotated[str | None, Option(metavar="sum", help="Add up rows of the same time.")] = None,
    dates: Annotated[str | None, Option(metavar="FORM", help="day-first, month-first, weeks or months.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, if it is in doubt.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The file's code page, as in cp1250.")] = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' level.")] = 0.95,
    seed: Annotated[int, Option(metavar="N", help="For the draws behind the intervals.")] = 0,
    out: options.Out = None,
) -> None:
    """Estimate the infections behind a series of cases."""
    from ..methods.back_calculate.back_calculate import back_calculate

    reserve(out)
    table: dict[str, Any] = {"file": cases, "periods": periods, "repeats": repeats, "dates": dates}
    table |= {"decimal": decimal, "encoding": encoding, "sheet": sheet, "column": _value(column), "at": _value(at)}
    result = back_calculate(table, _keys(incubation), interval=interval, level=level, seed=seed)
    deliver(result, out)


def _keys(text: str) -> dict[str, Any]:
    """Also takes the law as a scenario has it, in braces and with quotes."""
    pairs = [part.partition("=") for part in text.strip().strip("{}").split(",")]
    if not all(sign for _, sign, _ in pairs):
        raise refuse("--incubation", text, "this must be a list of KEY=VALUE.", "Write it like law=gamma,mean=5,sd=2.")
    keys = {key.strip(): _value(value.strip().strip("\"'")) for key, _, value in pairs}
    if len(keys) < len(pairs):
        raise refuse("--incubation", text, "a key is given twice.", "Give each once.")
    return keys


def _value(text: str | None) -> Any:
    if text is not None and text.isascii() and text.isdigit():
        return int(text[:30])
    return {"true": True, "false": False}.get(text or "", text)
