"""What an ensemble shows and saves."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...reporting.section import Chart, Section, Table
from ...reporting.words import number, with_error
from ...stochastic.ensemble.intervals import sample_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .ensemble import Ensemble

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_ROWS_SAVED = 1_000_000
"""A longer table of runs is in the archive, but is not written out as text."""
NO_LIMITS = "An outcome that is the same in all runs has no limits: nothing shows how far a rarer run may differ."


def heading(ensemble: Ensemble) -> str:
    group = "" if ensemble._group is None else f", group {ensemble.scenario.groups[ensemble._group]}"
    return f"{ensemble.runs:,} {ensemble.method} run{'s' * (ensemble.runs != 1)}{group}"


def described(outcomes: pd.DataFrame, level: float) -> pd.DataFrame:
    rows = [_description(outcomes[name].to_numpy(float), level) for name in outcomes]
    columns = ["runs", "mean", "standard_error", "low", "high", "sd", "2.5%", "median", "97.5%"]
    table = pd.DataFrame(rows, pd.Index(outcomes.columns, name="outcome"), columns)
    table.attrs |= {"note": NO_LIMITS} if has_no_limits(table) else {}
    return table


def has_no_limits(table: pd.DataFrame) -> bool:
    """Whether any outcome of a `described` table has runs but no confidence limits."""
    return bool((table["low"].isna() & (table["runs"] > 1)).any())


def _description(values: Any, level: float) -> list[float]:
    """Of the runs in which the outcome is a finite number."""
    values = values[np.isfinite(values)]
    if not len(values):
        return [0, *[np.nan] * 8]
    sd = (values - values[0]).std(ddof=1) if len(values) > 1 else np.nan
    limits = map(float, sample_interval(values, level))
    quantiles = np.quantile(values, [0.025, 0.5, 0.975])
    return [len(values), values.mean(), sd / np.sqrt(len(values)), *limits, sd, *quantiles]


def sections(ensemble: Ensemble) -> Iterator[Section]:
    caption = "The first runs, the ranges that hold the middle 50% and 95% of all runs at each time, and the mean."
    yield Section(
        "The runs",
        paragraphs=list(_paragraphs(ensemble)),
        warnings=ensemble._warnings,
        tables=[Table("Each column at the last time, and the highest point of each state's mean.", _ends(ensemble))],
        charts=[Chart("paths", caption, partial(_figure, "paths", ensemble))],
    )
    if _has_outcomes(ensemble):
        caption = "A run's last values and peaks. Low and high are 95% confidence limits for the plain mean."
        figures = ensemble.describe().drop(columns="standard_error")
        table = Table(f"{caption} {NO_LIMITS}" if has_no_limits(figures) else caption, figures)
        chart = Chart("outcomes", "How the outcomes vary between runs.", partial(_figure, "outcomes", ensemble))
        yield Section("Outcomes", tables=[table], charts=[chart])
    if ensemble._ages:
        caption = "The mean number in each bin of age, at several times, with one sd between runs either side."
        yield Section("Ages", charts=[Chart("ages", caption, partial(_figure, "ages", ensemble))])


def _figure(name: str, ensemble: Ensemble) -> Figure:
    from . import figures

    return {"paths": figures.paths, "outcomes": figures.outcomes, "ages": figures.ages}[name](ensemble)


def _has_outcomes(ensemble: Ensemble) -> bool:
    return ensemble._outcomes is not None or bool(ensemble._statistics)


def _paragraphs(ensemble: Ensemble) -> Iterator[str]:
    step = "" if ensemble.step is None else f" The step was {number(ensemble.step)}."
    first = ensemble._first_replayable
    again = f"gives the runs from number {first:,} on again" if first else "gives these runs again"
    again = "was used" if first == ensemble.runs else again
    yield f"The seed {ensemble.seed} {again}.{step} A ± is the standard error of the mean."
    if (gain := _gain(ensemble)) is not None:
        yield f"Control variates made the mean as precise as {number(gain, 2)} times the runs would, over all times."


def _gain(ensemble: Ensemble) -> float | None:
    if ensemble._controlled is None or not (left := np.square(ensemble._controlled.standard_error).sum()):
        return None
    return float(np.square(ensemble._counts.standard_error).sum() / left)


def _ends(ensemble: Ensemble) -> pd.DataFrame:
    scenario, estimate, counts = ensemble.scenario, ensemble._estimate, ensemble._counts
    mean, error, low, high = estimate.mean, estimate.standard_error, counts.quantile(0.025), counts.quantile(0.975)
    rows = []
    for column in range(len(scenario.columns)):
        top = int(mean[:, column].argmax())
        peak = [with_error(mean[top, column], error[top, column]), number(scenario.times[top], 4)]
        spread = [number(np.sqrt(counts.variance[-1, column])), f"{low[-1, column]:,.0f} to {high[-1, column]:,.0f}"]
        last = with_error(mean[-1, column], error[-1, column])
        rows.append([last, *spread, *(peak if column < len(scenario.states) else ["", ""])])
    columns = ["last mean", "sd", "95% of runs", "highest mean", "at time"]
    return pd.DataFrame(rows, pd.Index(scenario.columns, name="column"), columns)


def tables(ensemble: Ensemble) -> dict[str, pd.DataFrame]:
    band = ensemble.band()
    made = {"mean": ensemble.mean, "variance": ensemble.variance, "standard-error": ensemble.standard_error}
    made |= {"band-low": band.low, "band-high": band.high}
    made["quantiles"] = _quantile_table(ensemble)
    if _has_outcomes(ensemble) and ensemble.runs <= _MOST_ROWS_SAVED:
        made["outcomes"] = ensemble.outcomes
    if len(ensemble._paths) == ensemble.runs and ensemble.runs * len(ensemble.scenario.times) <= _MOST_ROWS_SAVED:
        made["paths"] = ensemble.paths.reset_index(allow_duplicates=True)
    if ensemble._ages:
        made["ages"] = pd.concat([_age_table(ensemble, state) for state in ensemble._ages])
    if ensemble._group_counts is not None and ensemble._group is None:
        made["groups"] = _group_table(ensemble)
    return made


def _quantile_table(ensemble: Ensemble) -> pd.DataFrame:
    keys = [_QUANTILES, ensemble.scenario.times, ensemble.scenario.columns]
    index = pd.MultiIndex.from_product(keys, names=["quantile", "time", "column"])
    return pd.DataFrame({"count": np.ravel([ensemble._counts.quantile(q) for q in _QUANTILES])}, index).reset_index()


def _age_table(ensemble: Ensemble, state: str) -> pd.DataFrame:
    ages = ensemble._ages[state]
    keys = [[state], ensemble.scenario.times, ages.edges[:-1]]
    columns = {"age_to": np.tile(ages.edges[1:], len(ages.mean)), "mean": ages.mean.ravel()}
    index = pd.MultiIndex.from_product(keys, names=["state", "time", "age_from"])
    return pd.DataFrame(columns | {"variance": ages.variance.ravel()}, index)


def _group_table(ensemble: Ensemble) -> pd.DataFrame:
    scenario, counts = ensemble.scenario, ensemble._group_counts
    assert counts is not None
    estimate = ensemble._group_controlled or counts
    figures = {"mean": estimate.mean, "standard_error": estimate.standard_error, "variance": counts.variance}
    keys = [scenario.times, scenario.groups, scenario.columns]
    index = pd.MultiIndex.from_product(keys, names=["time", "group", "column"])
    return pd.DataFrame({name: values.ravel() for name, values in figures.items()}, index).reset_index()


def summary(ensemble: Ensemble) -> dict[str, Any]:
    last = {name: getattr(ensemble, name).iloc[-1].to_dict() for name in ("mean", "standard_error", "sd")}
    table = ensemble.describe() if _has_outcomes(ensemble) else pd.DataFrame()
    outcomes = table.to_dict("index") or None
    figures: dict[str, Any] = {"runs": ensemble.runs, "step": ensemble.step, "control_variate_gain": _gain(ensemble)}
    figures |= {"last": last, "outcomes": outcomes, "warnings": list(ensemble._warnings)}
    return figures | {"first_replayable_run": ensemble._first_replayable, "outcomes_note": table.attrs.get("note")}
