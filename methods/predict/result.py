"""The result of `predict`, with its report and figures."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...deterministic.linear_noise.moments import Moments
from ...model.errors import ScenarioError, one_of, refuse
from ...model.stored import stored
from ...numerics.arrays import Floats
from ...reporting.content import Chart, Section, Table
from ...reporting.result import Result
from ...reporting.words import number, percent, time_label
from .. import arguments
from ..settle import warn_user
from .equations import Effort, Equations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...deterministic.branching.limit import LimitLaw
    from ...deterministic.linear_noise.scaling import Scaling

_UNASSIGNED = 0.05
_NO_FIGURES = "Outside its range it may be far off, so this summary gives none of its figures."


@stored("prediction")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction(Result):
    """The stochastic model's mean and variance, from theory.

    A mean or variance that the population could not have is NaN, and `warnings` says so.

    Attributes:
        method: "master", "linear-noise" or "time-shift": the one that was used.
        reason: Why, in a sentence or two.
        warnings: What makes it less sure than was asked for. There are none within the method's range.
        next_order: A guess at the approximation's own error, as a share of a column's largest bias or variance.
            It is 0 where the method is exact.
    """

    reason: str
    warnings: tuple[str, ...] = ()
    next_order: float = 0.0
    _moments: Moments
    _mean_field: Floats
    _cells: int = 0
    _major: Moments | None = None
    _limit: LimitLaw | None = None
    _distributions: dict[int, Floats] = field(default_factory=dict)
    _group: int | None = None
    _is_major: bool = False
    _outside: bool = False
    """Whether the approximation is outside its range."""

    @property
    def mean(self) -> pd.DataFrame:
        """The mean number in each state, then of each flow's running total."""
        return self._shown(self._moments.mean)

    @property
    def variance(self) -> pd.DataFrame:
        """The variance between runs."""
        return self._shown(self._moments.variance)

    @property
    def mean_field(self) -> pd.DataFrame:
        """As `solve` gives it."""
        return self._shown(self._mean_field)

    @property
    def bias(self) -> pd.DataFrame:
        """`mean` minus `mean_field`, in people."""
        return self._shown(self._moments.mean - self._mean_field)

    @property
    def error(self) -> pd.DataFrame:
        """The estimated numerical error of `bias`. The approximation's own error is not in it."""
        return self._shown(self._moments.error)

    @property
    def variance_error(self) -> pd.DataFrame:
        """The estimated numerical error of `variance`."""
        return self._shown(self._moments.variance_error)

    @property
    def major(self) -> Prediction | None:
        """The same given a major outbreak. None unless the method is "time-shift"."""
        return None if self._major is None else replace(self, _moments=self._major, _is_major=True)

    @property
    def extinction_probability(self) -> float | None:
        """The chance that there is no major outbreak. None unless the method is "time-shift"."""
        return None if self._limit is None else float(self._limit.extinction)

    @property
    def time_shift(self) -> pd.Series | None:
        """The density of a major outbreak's delay behind the mean field. None unless the method is "time-shift"."""
        if self._limit is None:
            return None
        delays, weights = -self._limit.shifts[::-1], self._limit.weights[::-1]
        return pd.Series(weights / (delays[1] - delays[0]), pd.Index(delays, name="delay"), name="density")

    def group(self, name: str) -> Prediction:
        """Return the same prediction, counting one group only."""
        return replace(self, _group=self._group_index(name))

    def covariance(self, first: str, second: str) -> pd.Series:
        """Return the covariance of two columns at each time, with the groups summed."""
        self._require_whole("covariance()")
        values = self._moments.covariance[:, self._column(first), self._column(second)]
        return pd.Series(values, self.mean.index, name="covariance", copy=True)

    def distribution(self, column: str) -> pd.DataFrame:
        """Return the probability of each value of a column, with a row for each time. It needs the master equation."""
        self._require_method("distribution()", "master")
        self._require_whole("distribution()")
        law = self._distributions.get(self._column(column))
        if law is None:
            known = [self.scenario.columns[index] for index in self._distributions]
            rule = "the numbers in the states do not determine this total, so only its moments are known."
            raise refuse("distribution(column)", column, rule, one_of(column, known))
        return pd.DataFrame(law, self.mean.index, pd.RangeIndex(law.shape[1], name=column), copy=True)

    def variance_shares(self, column: str) -> pd.DataFrame:
        """Return the share of a column's variance that comes of each flow's randomness, with a row for each time.

        Flows are named by their columns, and "start" is the draw of the initial ages. A row sums to 1, or is NaN where
        there is no variance. It needs linear noise, and the first call solves the equations again for each flow.
        """
        self._require_method("variance_shares()", "linear-noise")
        index = self._column(column)
        parts = pd.DataFrame(
            {name: part[:, self._part, index] for name, part in self._by_cause.items()}, self.mean.index
        )
        parts, whole = parts.clip(lower=0), self.variance[column]
        known = parts.sum(axis=1).where(whole.notna())
        if (missing := (whole - known).max()) > _UNASSIGNED * whole.max() + 1e-9:
            message = f"{missing / whole.max():.0%} of the largest variance of {column} could not be assigned to a flow"
            warn_user(f"{message}, so the shares are rough. Lower the tolerance.")
        return parts.div(known.where(known > 1e-12 * known.max()), axis=0).rename_axis(columns="flow")

    def population_needed(self, tolerance: float, column: str | None = None) -> float:
        """Return the initial population from which the mean field is within `tolerance` of the stochastic mean.

        The tolerance is relative to a column's largest value, and holds for `column` or else for all. The initial cases
        grow with the population, as under `scaled`. It rests on the 1/N term and on the chance that the initial cases
        die out, so the tolerance should be small. Where other small counts matter, it is at least the size from which
        linear noise holds, and so errs on the safe side. It is NaN, with a warning, if there is no such size.
        """
        if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < math.inf:
            raise refuse("population_needed(tolerance)", tolerance, "this must be above 0.", "For 1%, write 0.01.")
        chosen = slice(None) if column is None else [self._column(column)]
        size = self._scaling.part(np.s_[:, self._part, chosen]).size_needed("bias", float(tolerance))
        if math.isnan(size):
            warn_user("The population needed is not known, as the 1/N term holds at no size here. Use study.size().")
        return size

    @cached_property
    def _scaling(self) -> Scaling:
        return self._equations.scaling()

    @cached_property
    def _by_cause(self) -> dict[str, Floats]:
        return self._equations.variance_by_flow(self._cells)

    @property
    def _equations(self) -> Equations:
        return Equations(self.scenario, Effort(), self._mean_field[:, -self._system.n_groups :])

    @property
    def _part(self) -> int:
        return 0 if self._group is None or len(self.scenario.groups) == 1 else 1 + self._group

    def _shown(self, values: Floats) -> pd.DataFrame:
        return self._frame(values[:, self._part])

    def _column(self, name: str) -> int:
        columns = self.scenario.columns
        return columns.index(arguments.word("column", name, columns, "the scenario has no such column."))

    def _require_method(self, what: str, method: str) -> None:
        if self.method != method:
            raise ScenarioError(
                f'{what} is not known by the {self.method} method. Use predict(..., method="{method}").'
            )

    def _require_whole(self, what: str) -> None:
        if self._part:
            raise ScenarioError(f"{what} is kept for the whole population only. Call it without group().")

    def _heading(self) -> str:
        group = "" if self._group is None else f" for the group {self.scenario.groups[self._group]}"
        return f"Prediction{group}" + (", given a major outbreak" if self._is_major else "")

    def _sections(self) -> Iterator[Section]:
        captions = {
            "mean": "The predicted mean, one sd to either side, and the mean field.",
            "bias": "The predicted mean minus the mean field.",
            "sd": "The predicted sd between runs.",
        }
        charts = [Chart(f"predicted-{what}", text, partial(_states, self, what)) for what, text in captions.items()]
        if self.time_shift is not None:
            caption = "The density of a major outbreak's delay behind the mean field."
            charts.append(Chart("time-shift", caption, partial(_delay, self)))
        if self._outside:
            charts = [replace(chart, caption=f"{chart.caption} It is not to be relied on.") for chart in charts]
            yield Section("Summary", [self.reason, _NO_FIGURES], self.warnings, [], charts)
            return
        paragraphs = [self.reason, _largest_gap(self), *_timing(self)]
        overview = Table("Each column at the output times.", _overview(self))
        yield Section("Summary", paragraphs, self.warnings, [overview], charts)

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = ("mean", "variance", "bias", "mean_field", "error", "variance_error")
        made = {name: getattr(self, name) for name in names}
        if (major := self.major) is not None and (delay := self.time_shift) is not None:
            made |= {"major_mean": major.mean, "major_variance": major.variance, "time_shift": delay.to_frame()}
        if self.scenario.groups and self._group is None:
            made["groups"] = _by_group(self)
        return made

    def _summary(self) -> dict[str, Any]:
        facts = {name: getattr(self, name) for name in ("reason", "next_order", "extinction_probability")}
        facts |= {"extinction_probability": None} if self._outside else {}
        figures = {name: values.to_dict() for name, values in _overview(self).items()}
        return facts | {"warnings": list(self.warnings)} | figures


def _overview(prediction: Prediction) -> pd.DataFrame:
    bias = prediction.bias
    figures = {
        "last mean": prediction.mean.iloc[-1],
        "last sd": np.sqrt(prediction.variance.iloc[-1]),
        "largest sd": np.sqrt(prediction.variance.max()),
        "largest bias": bias.max().where(bias.max() >= -bias.min(), bias.min()),
    }
    return pd.DataFrame(figures).rename_axis("column") * (np.nan if prediction._outside else 1.0)


def _by_group(prediction: Prediction) -> pd.DataFrame:
    views = {name: prediction.group(name) for name in prediction.scenario.groups}
    parts = {
        what: pd.concat({name: getattr(view, what) for name, view in views.items()}, names=["group"])
        for what in ("mean", "variance")
    }
    return pd.concat(parts, names=["statistic"]).reorder_levels(["time", "group", "statistic"])


def _largest_gap(prediction: Prediction) -> str:
    states = list(prediction.scenario.states)
    peaks = prediction.mean_field[states].max()
    shares = (prediction.bias[states].abs() / peaks.where(peaks > 0)).fillna(0.0)
    state = shares.max().idxmax()
    time = shares[state].idxmax()
    bias = prediction.bias.at[time, state]
    if shares.at[time, state] < 1e-9:
        return "The mean is the mean field."
    return (
        f"The mean is furthest from the mean field in {state} at time {time:g}: {number(abs(bias))} people "
        f"{'above' if bias > 0 else 'below'} it, or {percent(shares.at[time, state])} of its peak, under an sd of "
        f"{number(np.sqrt(prediction.variance.at[time, state]))}."
    )


def _timing(prediction: Prediction) -> list[str]:
    density = prediction.time_shift
    if density is None:
        return []
    delays = density.index.to_numpy()
    mean = np.average(delays, weights=density)
    sd = np.sqrt(np.average((delays - mean) ** 2, weights=density))
    side = "behind" if mean > 0 else "ahead of"
    return [
        f"In time, a major outbreak runs {number(abs(mean))} {side} the mean field on average, with sd {number(sd)}."
    ]


def _states(prediction: Prediction, what: str) -> Figure:
    from ...reporting import style

    system = prediction._system
    mean, sd, field = prediction.mean, np.sqrt(prediction.variance), prediction.mean_field
    drawn = {"mean": mean, "bias": prediction.bias, "sd": sd}[what]
    figure, panels = style.panels(system.states, time_label(system.time_unit), "people")
    marker = "o" if len(drawn) < 20 else ""
    for state, axes in zip(system.states, panels, strict=False):
        axes.plot(drawn[state], color=style.PREDICTED, marker=marker, label="predicted")
        if prediction.major is not None and not prediction._is_major and what != "bias":
            major = prediction.major.mean if what == "mean" else np.sqrt(prediction.major.variance)
            axes.plot(major[state], ":", color=style.BLACK, label="given a major outbreak")
        if what == "mean":
            low, high = (mean[state] - sd[state]).clip(lower=0), mean[state] + sd[state]
            axes.fill_between(mean.index, low, high, color=style.PREDICTED, alpha=0.2, linewidth=0, label="± 1 sd")
            axes.plot(field[state], "--", color=style.MEAN_FIELD, marker=marker, label="mean field")
        elif what == "bias":
            axes.axhline(0, color=style.GREY, linewidth=0.8)
    style.legend(figure)
    return figure


def _delay(prediction: Prediction) -> Figure:
    from ...reporting import style

    density = prediction.time_shift
    assert density is not None
    visible = density.index[density > 1e-3 * density.max()]
    figure, axes = style.single(time_label(prediction._system.time_unit, "delay"), "density")
    axes.plot(density.loc[visible[0] : visible[-1]], color=style.PREDICTED)
    axes.axvline(0, color=style.MEAN_FIELD, linestyle="--", label="mean field")
    axes.set_ylim(bottom=0)
    style.legend(figure)
    return figure
