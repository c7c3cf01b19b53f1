"""The result of `study.step`, and its report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...model.stored import stored
from ...reporting.section import Chart, Section, Table
from ...reporting.words import number, percent, with_error
from .common import Study, Z

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = [
    "step",
    "runs",
    "cost",
    "mean_error",
    "mean_gap",
    "mean_gap_standard_error",
    "variance_error",
    "variance_error_standard_error",
    "acceptable",
]
_CLEARLY = 1.25  # a ratio of two timings that is more than their noise


@stored("step-study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepStudy(Study):
    """The leap's error and cost against its step.

    `table` has a row for each step, longest first: `step`, `runs`, `cost` (the steps in a run), `mean_error` (the
    worst of any column and time in an infinite population, as a share of the column's peak), `mean_gap` (the chosen
    count's simulated mean less the reference's, as such a share), `variance_error` (relative to the reference's),
    these two with a `..._standard_error`, and whether the step is `acceptable`.

    Attributes:
        column: The count.
        time: When it was read.
        tolerance: Allowed in the mean.
        variance_tolerance: Allowed in the variance.
    """

    column: str
    time: float
    tolerance: float
    variance_tolerance: float
    _exact_runs: int
    """0 if the prediction was the reference."""
    _seconds: dict[float, float]
    _solvers: pd.DataFrame

    @property
    def recommended(self) -> float | None:
        """The longest step that is acceptable, as are all the shorter ones. None if there is none."""
        passed = self._table["step"][self._table["acceptable"][::-1].cummin()[::-1].astype(bool)]
        return float(passed.max()) if len(passed) else None

    @property
    def seconds(self) -> pd.Series:
        """The time that a run took on one core, by step. The exact method stands at step 0."""
        return pd.Series(self._seconds, name="seconds", dtype=float).rename_axis("step")

    @property
    def solvers(self) -> pd.DataFrame:
        """Each `solver`'s `error`, measured like `mean_error`, and its `seconds`, at a `step` or a `tolerance`."""
        return self._solvers.copy()

    def _heading(self) -> str:
        return "error and cost against the step"

    def _sections(self) -> Iterator[Section]:
        if len(self._table):
            caption = "The errors of the mean and of the variance (with 95% intervals), and the cost."
            table = Table("Errors in per cent, ± their standard errors.", self._shown())
            chart = Chart("step", caption, self._figure)
            yield Section("The step", [self._advice(), self._basis()], self._warnings, [table], [chart])
        paragraphs = [
            *([] if len(self._table) else ["This model has no leap, so only its solver is studied."]),
            "The solvers choose their own steps to meet a tolerance. Rows with a step show the cohort scheme without "
            "that refinement. Errors are the worst of any column and time, as a share of the column's peak.",
        ]
        shown = self._solvers.map(lambda value: value if isinstance(value, str) else _figure_or_blank(value))
        charts = [Chart("solvers", "The solvers' error against their time.", self._solver_figure)] * bool(len(shown))
        yield Section("The solvers", paragraphs, () if len(self._table) else self._warnings, [Table("", shown)], charts)

    def _advice(self) -> str:
        aims = f"{percent(self.tolerance)} in the mean and {percent(self.variance_tolerance)} in the variance"
        if self.recommended is None:
            return f"No step is recommended: the shortest misses the tolerances of {aims}."
        row = self._table.set_index("step").loc[self.recommended]
        advice = f"Use step {self.recommended:.6g}: neither it nor a shorter one here is seen to miss {aims}."
        advice += f" In an infinite population its mean is off by up to {percent(row['mean_error'])} of a peak."
        for what, name, allowed in (
            ("mean", "mean_gap", self.tolerance),
            ("variance", "variance_error", self.variance_tolerance),
        ):
            bound = abs(row[name]) + Z * row[f"{name}_standard_error"]
            if math.isnan(bound):
                advice += f" The {what} of {self.column} was not checked, as the reference has none at that time."
            else:
                doubt = ", which does not vouch for the tolerance: that takes more runs" if bound > allowed else ""
                advice += f" The runs put the {what} of {self.column} within {percent(bound)}{doubt}."
        if _CLEARLY * self._seconds.get(0.0, math.inf) < self._seconds[self.recommended]:
            advice += " At this size the exact method was quicker, and it has no such error."
        return advice

    def _basis(self) -> str:
        reference = f"{self._exact_runs:,} exact runs" if self._exact_runs else "the linear-noise prediction"
        cost = f" An exact run took {number(1000 * self._seconds[0.0])} ms." if self._exact_runs else ""
        return f"The gap and the variance are those of {self.column} at time {self.time:g}, against {reference}.{cost}"

    def _shown(self) -> pd.DataFrame:
        table = self._table
        shown = table[["step", "runs"]].assign(**{"mean error": [number(100 * error) for error in table["mean_error"]]})
        for name in ("mean_gap", "variance_error"):
            values = map(with_error, 100 * table[name], 100 * table[f"{name}_standard_error"])
            shown[name.replace("_", " ")] = list(values)
        shown["ms a run"] = [number(1000 * self._seconds[step]) for step in table["step"]]
        return shown.assign(acceptable=table["acceptable"])

    def _figure(self) -> Figure:
        from ...reporting import style

        table, steps = self._table, self._table["step"]
        figure, (mean, variance, cost) = style.panels(["mean error (%)", "variance error (%)", "ms a run"], "step")
        mean.plot(steps, 100 * table["mean_error"].clip(lower=1e-12), "o-", label=self.method)
        variance.errorbar(
            steps, 100 * table["variance_error"], 100 * Z * table["variance_error_standard_error"], fmt="o"
        )
        cost.plot(steps, [1000 * self._seconds[step] for step in steps], "o-")
        if self._exact_runs:
            cost.axhline(1000 * self._seconds[0.0], color=style.BLACK, linestyle="--", label="exact")
        for axes, level in (
            (mean, self.tolerance),
            (variance, self.variance_tolerance),
            (variance, -self.variance_tolerance),
        ):
            axes.axhline(100 * level, color=style.GREY, linestyle=":", label="tolerance")
        for axes in (mean, variance, cost):
            axes.set_xscale("log")
            axes.set_xticks(steps, [number(step) for step in steps])
            axes.set_xticks([], minor=True)
            if self.recommended:
                axes.axvline(self.recommended, color=style.GREEN, alpha=0.3, linewidth=6, label="recommended")
        mean.set_yscale("log")
        cost.set_ylim(bottom=0)
        style.legend(figure)
        return figure

    def _solver_figure(self) -> Figure:
        from ...reporting import style

        figure, axes = style.single("seconds", "error")
        for (solver, fixed), rows in self._solvers.groupby(["solver", self._solvers["step"].notna()]):
            label = f"{solver} at fixed steps" if fixed else f"{solver} to a tolerance"
            axes.loglog(rows["seconds"].clip(lower=1e-6), rows["error"].clip(lower=1e-16), "o-", label=label)
        style.legend(figure)
        return figure

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, "seconds": self.seconds.to_frame(), "solvers": self.solvers}

    def _summary(self) -> dict[str, Any]:
        focus = {"column": self.column, "time": self.time, "recommended": self.recommended}
        return focus | {"steps": self._table.to_dict("records"), "warnings": list(self._warnings)}


def _figure_or_blank(value: float) -> str:
    return "" if math.isnan(value) else number(value)
