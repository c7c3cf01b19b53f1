"""What an ensemble keeps of single runs, the tables that describe them, and the small tuples that it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...model.stored import stored
from ...model.system import System
from ...numerics.arrays import Array, Floats, Ints
from ...stochastic.ensemble.intervals import sample_interval

NO_LIMITS = "An outcome that is the same in all runs has no limits: nothing shows how far a rarer run may differ."


class Interval(NamedTuple):
    """Confidence limits, each a table like the mean."""

    low: pd.DataFrame
    high: pd.DataFrame


class Probability(NamedTuple):
    """The share of the runs, and confidence limits for the probability."""

    estimate: float
    low: float
    high: float


class AgeHistogram(NamedTuple):
    """The number in each bin of age. Rows are times, and columns are bins."""

    mean: pd.DataFrame
    variance: pd.DataFrame
    standard_error: pd.DataFrame


@stored("ensemble-ages")
@dataclass(frozen=True, eq=False)
class AgeMoments:
    edges: Floats
    mean: Floats
    """(times, bins)."""
    variance: Floats


@stored("ensemble-outcomes")
@dataclass(frozen=True, eq=False)
class OutcomeRows:
    """Each array is (runs, groups, ...)."""

    last: Ints
    peaks: Ints
    rows: Array
    """The peaks' places among the output times."""

    def columns(self, system: System, group: int) -> dict[str, Array]:
        last, peaks = self.last[:, group].T, self.peaks[:, group].T
        times = np.asarray(system.times)[self.rows[:, group].T]
        values = [*last, *(column for pair in zip(peaks, times, strict=True) for column in pair)]
        named = list(zip(outcome_names(system), values, strict=True))
        return dict(named) | dict(named[: len(last)])  # A state may itself be called "peak I".


def outcome_names(system: System) -> list[str]:
    return [*system.columns, *(f"{what} {state}" for state in system.states for what in ("peak", "peak time"))]


def described(outcomes: pd.DataFrame, level: float) -> pd.DataFrame:
    rows = [_description(outcomes[name].to_numpy(float), level) for name in outcomes]
    columns = ["runs", "mean", "standard_error", "low", "high", "sd", "2.5%", "median", "97.5%"]
    table = pd.DataFrame(rows, pd.Index(outcomes.columns, name="outcome"), columns)
    table.attrs |= {"note": NO_LIMITS} if has_no_limits(table) else {}
    return table


def has_no_limits(table: pd.DataFrame) -> bool:
    """Say whether any outcome of a `described` table has runs but no confidence limits."""
    return bool((table["low"].isna() & (table["runs"] > 1)).any())


def _description(values: Any, level: float) -> list[float]:
    """Return a row of `described`, from the runs in which the outcome is a finite number."""
    values = values[np.isfinite(values)]
    if not len(values):
        return [0, *[np.nan] * 8]
    sd = (values - values[0]).std(ddof=1) if len(values) > 1 else np.nan
    limits = map(float, sample_interval(values, level))
    quantiles = np.quantile(values, [0.025, 0.5, 0.975])
    return [len(values), values.mean(), sd / np.sqrt(len(values)), *limits, sd, *quantiles]


def tidy_by_age(state: str, times: Floats, edges: Floats, figures: Mapping[str, Array]) -> pd.DataFrame:
    """Return one state's arrays of the shape (times, bins of age) as a table with a row for each time and bin."""
    index = pd.MultiIndex.from_product([[state], times, edges[:-1]], names=["state", "time", "age_from"])
    columns = {"age_to": np.tile(edges[1:], len(times))} | {name: values.ravel() for name, values in figures.items()}
    return pd.DataFrame(columns, index)


def tidy_by_group(system: System, figures: Mapping[str, Array]) -> pd.DataFrame:
    """Return arrays of the shape (times, groups, columns) as a table with a row for each cell."""
    index = pd.MultiIndex.from_product([system.times, system.groups, system.columns], names=["time", "group", "column"])
    return pd.DataFrame({name: values.ravel() for name, values in figures.items()}, index).reset_index()
