"""From the text of the options to the library's arguments."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.errors import ScenarioError, refuse

if TYPE_CHECKING:
    import pandas as pd

    from ..model.scenario import Scenario

_SECONDS_TO_CONNECT = 10


def read_scenario(source: str, settings: list[str] | None, scale: float | None, fixed_seeds: bool) -> Scenario:
    from ..model.load import load

    values = assignments("--set", settings, "beta=0.4")
    scenario = load(source, {name: number_or_formula(text) for name, text in values.items()} or None)
    if scale is not None:
        return scenario.scaled(scale, seeds="fixed" if fixed_seeds else "scaled")
    if fixed_seeds:
        raise ScenarioError("--fixed-seeds says how to scale the population. Give --scale too.")
    return scenario


def assignments(option: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """Return each NAME=VALUE of a repeated option. A name may hold an equals sign itself."""
    values: dict[str, str] = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise refuse(option, text, "this must be a name, = and a value.", f"Write {option} {example}.")
        if name in values:
            raise refuse(option, text, f"{name} is given twice.", "Give it once.")
        values[name] = value
    return values


def number_or_formula(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise refuse(option, text, "these must be numbers.", "Write them as in 0,2.5,10.") from None


def run_options(given: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """Return, from a command's `locals()`, the keyword arguments of `simulate` that it has, and the `others` named."""
    from ..methods.arguments import RunOptions

    found = {name: given[name] for name in (*others, *(option.name for option in fields(RunOptions))) if name in given}
    if texts := found.get("ages"):
        edges = assignments("--ages", texts, "I=0,2,5,inf")
        found["ages"] = {state: numbers("--ages", text) for state, text in edges.items()}
    if isinstance(texts := found.get("standard_error"), list):
        found["standard_error"] = _precision(texts)
    return found


def _precision(texts: list[str]) -> float | dict[str, float] | None:
    """Return one standard error for all columns, or one for each that is named."""
    if len(texts) == 1 and "=" not in texts[0]:
        return _people(texts[0])
    return {column: _people(text) for column, text in assignments("--standard-error", texts, "I=0.5").items()} or None


def _people(text: str) -> float:
    value = number_or_formula(text)
    if isinstance(value, str):
        raise refuse("--standard-error", text, "this must be a number of people.", "Write 0.5, or I=0.5 for a column.")
    return value


def read_curves(path: Path) -> pd.DataFrame:
    """Read a CSV table whose first column is time."""
    import io

    import pandas as pd

    from ..model.text import decoded, read_bytes

    text = decoded(read_bytes(path), str(path))
    try:
        return pd.read_csv(io.StringIO(text), index_col=0, skipinitialspace=True, float_precision="round_trip")
    except ValueError as error:
        remedy = "Save it as CSV, with time in the first column and the columns' names in the first row."
        raise refuse("--approximation", str(path), f"it cannot be read ({str(error).strip()}).", remedy) from None


@contextlib.contextmanager
def workers(scheduler: str | None) -> Iterator[None]:
    """Send joblib's tasks to a Dask scheduler, if one is given."""
    if scheduler is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise ScenarioError('--scheduler needs Dask. Install the extra: pip install ".[dask]".') from None
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError):
        remedy = "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
        raise refuse("--scheduler", scheduler, "no Dask scheduler answers there.", remedy) from None
    with client, joblib.parallel_config(backend="dask"):
        yield
