"""The result of `study.sweep`, and its report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...methods.simulate import arguments
from ...methods.simulate.report import NO_LIMITS, has_no_limits
from ...model.scenario import Scenario
from ...model.stored import stored
from ...reporting.section import Chart, Section, Table
from ...reporting.words import listed, number, with_error
from .common import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = [
    *("r0", "growth_rate", "mean_field", "runs", "mean", "standard_error", "low", "high"),
    *("sd", "sd_standard_error", "2.5%", "median", "97.5%"),
]


@stored("sweep")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """Outcomes over parameter values or scenarios.

    `table` has a row for each point and outcome: the `scenario` if there are several, the parameters, the `outcome`,
    the point's `r0` and `growth_rate`, the outcome in the `mean_field`, and of the `runs` its `mean` with
    `standard_error` and 95% limits `low` and `high`, its `sd` with `sd_standard_error`, and the quantiles `2.5%`,
    `median` and `97.5%`. A parameter with one of these names is called, for instance, `parameter mean`.
    """

    _keys: tuple[str, ...]
    """The columns that tell the points apart."""
    _shown: tuple[str, ...]
    _others: tuple[Scenario, ...] = ()
    """Every point's scenario, where they do not all come from one."""

    def outcome(self, name: str) -> pd.DataFrame:
        """The rows of one outcome, indexed by the points."""
        name = arguments.word("outcome(name)", name, list(self._table["outcome"].unique()), "there is no such outcome.")
        return self._table[self._table["outcome"] == name].drop(columns="outcome").set_index(list(self._keys))

    @property
    def _varied(self) -> list[str]:
        return [key for key in self._keys if self._table[key].nunique() > 1] or list(self._keys[:1])

    def _heading(self) -> str:
        return f"a sweep over {listed(self._varied)}"

    def _sections(self) -> Iterator[Section]:
        points = self._table.groupby(list(self._keys), dropna=False)["runs"].max()
        runs = " to ".join(dict.fromkeys(f"{count:,}" for count in (points.min(), points.max())))
        each = f"{runs} runs at each. Figures are ± their standard errors" if points.max() else "no runs"
        notes = {name: f" {NO_LIMITS}" if has_no_limits(rows) else "" for name, rows in self._rows.items()}
        tables = [Table(f"{name}:{note}", self._readable(name)) for name, note in notes.items()]
        caption = "The mean field as lines, and the runs as points with 95% intervals."
        charts = [Chart("lines", caption if points.max() else "The mean field.", self._lines)]
        if len(self._varied) == 2 and 2 * len(points) > self._table[self._varied].nunique().prod():
            charts.append(Chart("heat-map", "The same outcomes over the grid.", self._heat_maps))
        yield Section(
            "The sweep",
            [f"{len(points):,} points, and {each}. Totals are those by the end of the runs."],
            self._warnings,
            tables,
            charts,
        )

    def _readable(self, name: str) -> pd.DataFrame:
        rows = self.outcome(name).reset_index()
        shown = pd.DataFrame({"R0": [number(value, 4) for value in rows["r0"]], "mean field": rows["mean_field"]})
        if rows["runs"].any():
            shown["mean"] = list(map(with_error, rows["mean"], rows["standard_error"]))
            shown["sd"] = list(map(with_error, rows["sd"], rows["sd_standard_error"]))
        return pd.concat([rows[self._varied], shown], axis=1)

    def _lines(self) -> Figure:
        from .sweep_figures import lines

        return lines(self._rows, self._varied)

    def _heat_maps(self) -> Figure:
        from .sweep_figures import heat_maps

        return heat_maps(self._rows, self._varied)

    @property
    def _rows(self) -> dict[str, pd.DataFrame]:
        return {name: self.outcome(name).reset_index() for name in self._shown}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self._table.set_index([*self._keys, "outcome"])}

    def _summary(self) -> dict[str, Any]:
        outcomes = {name: rows.to_dict("records") for name, rows in self._rows.items()}
        return {"outcomes": outcomes, "warnings": list(self._warnings)}
