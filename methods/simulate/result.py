"""The result of `simulate`: its report, its saved tables and its JSON summary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model.stored import stored
from ...reporting.content import Chart, Section, Table
from ...reporting.words import number, with_error
from .data import EnsembleData
from .records import NO_LIMITS, has_no_limits, tidy_by_age, tidy_by_group

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_ROWS_SAVED = 1_000_000
"""A longer table of runs is in the archive, but is not written out as text."""


@stored("ensemble")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ensemble(EnsembleData):
    """Many simulated runs of a scenario.

    Tables have a row for each output time, and a column for each state and each flow's running total.

    Attributes:
        runs: The number of runs.
        step: The step that the leap or the hybrid used, or None.
        seed: The seed, given or drawn.
    """

    def _heading(self) -> str:
        group = "" if self._group is None else f", group {self.scenario.groups[self._group]}"
        return f"{self.runs:,} {self.method} run{'s' * (self.runs != 1)}{group}"

    def _sections(self) -> Iterator[Section]:
        caption = "The first runs, the ranges that hold the middle 50% and 95% of all runs at each time, and the mean."
        yield Section(
            "The runs",
            paragraphs=list(_paragraphs(self)),
            warnings=self._warnings,
            tables=[Table("Each column at the last time, and the highest point of each state's mean.", _ends(self))],
            charts=[Chart.of(__name__, "paths", caption, self)],
        )
        if _has_outcomes(self):
            caption = "A run's last values and peaks. Low and high are 95% confidence limits for the plain mean."
            figures = self.describe().drop(columns="standard_error")
            table = Table(f"{caption} {NO_LIMITS}" if has_no_limits(figures) else caption, figures)
            chart = Chart.of(__name__, "outcomes", "How the outcomes vary between runs.", self)
            yield Section("Outcomes", tables=[table], charts=[chart])
        if self._ages:
            caption = "The mean number in each bin of age, at several times, with one sd between runs either side."
            yield Section("Ages", charts=[Chart.of(__name__, "ages", caption, self)])

    def _tables(self) -> dict[str, pd.DataFrame]:
        band = self.band()
        made = {"mean": self.mean, "variance": self.variance, "standard-error": self.standard_error}
        made |= {"band-low": band.low, "band-high": band.high}
        made["quantiles"] = _quantile_table(self)
        if _has_outcomes(self) and self.runs <= _MOST_ROWS_SAVED:
            made["outcomes"] = self.outcomes
        if len(self._paths) == self.runs and self.runs * len(self.scenario.times) <= _MOST_ROWS_SAVED:
            made["paths"] = self.paths.reset_index(allow_duplicates=True)
        if self._ages:
            made["ages"] = pd.concat([_age_table(self, state) for state in self._ages])
        if self._group_counts is not None and self._group is None:
            made["groups"] = _group_table(self)
        return made

    def _summary(self) -> dict[str, Any]:
        last = {name: getattr(self, name).iloc[-1].to_dict() for name in ("mean", "standard_error", "sd")}
        table = self.describe() if _has_outcomes(self) else pd.DataFrame()
        outcomes = table.to_dict("index") or None
        figures: dict[str, Any] = {"runs": self.runs, "step": self.step, "control_variate_gain": _gain(self)}
        figures |= {"last": last, "outcomes": outcomes, "warnings": list(self._warnings)}
        return figures | {"first_replayable_run": self._first_replayable, "outcomes_note": table.attrs.get("note")}


def _has_outcomes(ensemble: EnsembleData) -> bool:
    return ensemble._outcomes is not None or bool(ensemble._statistics)


def _paragraphs(ensemble: EnsembleData) -> Iterator[str]:
    step = "" if ensemble.step is None else f" The step was {number(ensemble.step)}."
    first = ensemble._first_replayable
    again = f"gives the runs from number {first:,} on again" if first else "gives these runs again"
    again = "was used" if first == ensemble.runs else again
    yield f"The seed {ensemble.seed} {again}.{step} A ± is the standard error of the mean."
    if (gain := _gain(ensemble)) is not None:
        yield f"Control variates made the mean as precise as {number(gain, 2)} times the runs would, over all times."


def _gain(ensemble: EnsembleData) -> float | None:
    if ensemble._controlled is None or not (left := np.square(ensemble._controlled.standard_error).sum()):
        return None
    return float(np.square(ensemble._counts.standard_error).sum() / left)


def _ends(ensemble: EnsembleData) -> pd.DataFrame:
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


def _quantile_table(ensemble: EnsembleData) -> pd.DataFrame:
    keys = [_QUANTILES, ensemble.scenario.times, ensemble.scenario.columns]
    index = pd.MultiIndex.from_product(keys, names=["quantile", "time", "column"])
    return pd.DataFrame({"count": np.ravel([ensemble._counts.quantile(q) for q in _QUANTILES])}, index).reset_index()


def _age_table(ensemble: EnsembleData, state: str) -> pd.DataFrame:
    ages = ensemble._ages[state]
    return tidy_by_age(state, ensemble.scenario.times, ages.edges, {"mean": ages.mean, "variance": ages.variance})


def _group_table(ensemble: EnsembleData) -> pd.DataFrame:
    counts = ensemble._group_counts
    assert counts is not None
    estimate = ensemble._group_controlled or counts
    figures = {"mean": estimate.mean, "standard_error": estimate.standard_error, "variance": counts.variance}
    return tidy_by_group(ensemble._system, figures)
