"""The gap between the mean of some runs and a curve, with each source of error kept apart:

    mean of the runs − curve = step error + bias + Monte Carlo error − the curve's numerical error.

A bias is significant only where a band that is simultaneous over all times and columns, widened by the
numerical error, leaves out 0. Against a mean field that has not passed its checks, none is.

A bias is the sum of its causes. With x̄ a mean of runs, m the mean field, and p the share that has faded out by then,

    early extinction = x̄(all) − x̄(major),   random timing = x̄(major) − x̄(aligned),   fade-out = p (x̄(faded) − m).

The rest is what those leave. Where runs cannot be aligned, it includes the timing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...methods.predict.result import Prediction
from ...model.system import System
from ...numerics.arrays import Array, Floats, floats
from ...stochastic.ensemble.controls import Estimate
from ...stochastic.ensemble.intervals import Limits
from ...stochastic.ensemble.summary import Summary
from .sorting import Faded

BAND_LEVEL = 0.95
RISK = 0.01
"""The chance of finding a bias, at any time in any column, where there is none."""
FEW_RUNS = 30
"""Fewer cannot show rare outcomes."""
_SAFETY = 3.0
"""A numerical error is only an estimate, so this many times it is allowed for."""
_ROUNDING = 1e-12
_QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
EXTINCTION, TIMING, FADE_OUT, REST = "early extinction", "random timing", "fade-out", "the rest"
_MOST_NEXT_ORDER = 0.25
_STEP_ERROR_OF_SD = 0.02
"""Of a column's largest sd: what the leap's default step may cost."""


class Cell(NamedTuple):
    row: int
    column: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Gap:
    """Arrays are (times, columns)."""

    counts: Summary
    estimate: Summary | Estimate
    """Of the mean: `counts` itself, unless control variates sharpen it."""
    curve: Floats
    """NaN where it has no value."""
    curve_error: Floats
    step_error: Floats
    step_doubt: Floats
    """By how much the step error may be other than that."""
    verified: bool
    """Whether the curve's error can be relied on."""
    unseen: float
    """The share of runs that theory says may die out early, beyond what those that were made can show."""

    @cached_property
    def bias(self) -> Floats:
        return self.estimate.mean - self.centre

    @cached_property
    def band(self) -> Limits:
        """For the bias, from Monte Carlo error alone, at all times at once in each column."""
        low, high = self.estimate.band(BAND_LEVEL)
        return low - self.centre, high - self.centre

    @cached_property
    def allowance(self) -> Floats:
        """The bias that numerical error could pass for."""
        return _SAFETY * self.curve_error + self.step_doubt + _ROUNDING * np.abs(self.curve)

    @cached_property
    def significant(self) -> Array:
        return self.rules_out(0.0) & self.verified

    def rules_out(self, bias: Floats | float, slack: Floats | float = 0.0, risk: float = RISK) -> Array:
        """Say where the true bias cannot be within `slack` of this one."""
        low, high = self._joint_band if risk == RISK else self.estimate.band(1 - risk, jointly=True)
        value, room = self.centre + bias, self.allowance + slack
        return np.asarray((value + room < low) | (value - room > high))

    @cached_property
    def peaks(self) -> Floats:
        """What each column's bias is measured against: the curve's largest value, or else the mean's, or 1."""
        peaks, means = np.nan_to_num(np.abs(self.curve)).max(axis=0), self.estimate.mean.max(axis=0)
        return floats(np.where(peaks > 1e-9, peaks, np.where(means > 0, means, 1.0)))

    @cached_property
    def change(self) -> Floats:
        """How far the curve has moved from its first value, and so from a run that dies out at once."""
        return floats(np.nan_to_num(np.abs(self.curve - self.curve[0])))

    def largest(self, column: int) -> Cell:
        """Return the column's largest significant bias, or its largest if none is significant."""
        size, significant = np.nan_to_num(np.abs(self.bias[:, column]), nan=-1.0), self.significant[:, column]
        return Cell(int(np.argmax(np.where(significant, size, -1.0) if significant.any() else size)), column)

    def share(self, cell: Cell) -> float:
        return float(self.bias[cell] / self.peaks[cell.column])

    def bound(self, column: int) -> float:
        """Return the most that a column's bias can be at any time, by its band, numerical error and unseen runs."""
        reach = np.maximum(np.abs(self.band[0]), np.abs(self.band[1])) + self.allowance + self.unseen * self.change
        return float(np.nanmax(reach[:, column]))

    def table(self, system: System, curve: str = "mean_field") -> pd.DataFrame:
        """Return a row for each column and time."""
        figures = {
            curve: self.curve,
            "mean": self.estimate.mean,
            "standard_error": self.estimate.standard_error,
            "bias": self.bias,
            "bias_low": self.band[0],
            "bias_high": self.band[1],
            "solver_error": self.curve_error,
            "step_error": self.step_error,
            "significant": self.significant,
            "sd": np.sqrt(self.counts.variance),
        } | {name: self.counts.quantile(q) for name, q in _QUANTILES.items()}
        keys = {"time": np.tile(system.times, len(system.columns)), "column": np.repeat(system.columns, len(self.bias))}
        return pd.DataFrame(keys | {name: values.T.ravel() for name, values in figures.items()})

    @cached_property
    def centre(self) -> Floats:
        """What the mean would be without any bias."""
        return self.curve + self.step_error

    @cached_property
    def _joint_band(self) -> Limits:
        return self.estimate.band(1 - RISK, jointly=True)


class Part(NamedTuple):
    size: Floats
    error: Floats
    """A standard error. It leaves out that two means share runs, and so errs on the large side."""


def causes(everything: Gap, major: Gap | None, aligned: Gap | None, fade_out: Part | None) -> dict[str, Part]:
    if major is None:
        return {}
    parts, last = {EXTINCTION: _between(everything, major)}, aligned or major
    if aligned is not None:
        parts[TIMING] = _between(major, aligned)
    if fade_out is None:
        return parts | {REST: Part(last.bias, last.estimate.standard_error)}
    rest = Part(last.bias - fade_out.size, np.hypot(last.estimate.standard_error, fade_out.error))
    return parts | {FADE_OUT: fade_out, REST: rest}


def fade_out(faded: Faded | None, major: Gap | None, group: int | None) -> Part | None:
    """Return what the runs that have faded out add to the bias of the major outbreaks."""
    if faded is None or major is None or (group is not None and faded.sums.shape[1] <= max(group, 1)):
        return None
    runs, curve, some = major.counts.runs, major.centre, faded.runs[:, None]
    if group is not None:
        return Part((faded.sums[:, group] - some * curve) / runs, major.counts.standard_error)
    sums = faded.sums.sum(axis=1)
    size, square = (sums - some * curve) / runs, (faded.squares - 2 * curve * sums + some * curve**2) / runs
    return Part(size, np.sqrt(np.maximum(square - size**2, 0) / runs))


def _between(one: Gap, other: Gap) -> Part:
    error = np.hypot(one.estimate.standard_error, other.estimate.standard_error)
    return Part(one.bias - other.bias, np.zeros_like(error) if one is other else error)


def headline(gap: Gap, system: System) -> Cell:
    """Return the bias to report: a significant one first, then the largest infected state's, then any state's."""
    main = max(system.infected or range(len(system.states)), key=lambda state: gap.peaks[state])
    cells = [gap.largest(column) for column in columns_of(gap)]

    def rank(cell: Cell) -> tuple[bool, bool, bool, float]:
        return bool(gap.significant[cell]), cell.column == main, cell.column < len(system.states), abs(gap.share(cell))

    return max(cells, key=rank)


def columns_of(gap: Gap) -> list[int]:
    return np.flatnonzero(~np.isnan(gap.curve).all(axis=0)).tolist()


@dataclass(frozen=True, eq=False)
class Agreement:
    """Whether the predicted bias and sd agree with the measured ones.

    They disagree where the prediction lies outside a simultaneous band for the measurement, by more than its own
    numerical error and the first term that it neglects. The two checks share one risk of a false alarm. A prediction
    that is outside its range is not judged, since the terms that it neglects would then excuse any miss.
    """

    bias: Floats
    """As predicted, like `sd`."""
    sd: Floats
    judged: bool
    """Whether the prediction is within its range, and the runs and the mean field are good enough to test it."""
    bias_miss: Cell | None
    """Where the prediction is furthest out, if it is out anywhere."""
    sd_miss: Cell | None

    @property
    def agrees(self) -> bool:
        return self.judged and self.bias_miss is None and self.sd_miss is None


def agreement(gap: Gap, prediction: Prediction, stepped: bool, extinction: float) -> Agreement:
    """Return the prediction's bias and sd, and where they disagree with the runs.

    `stepped`: the runs were made by the leap or the hybrid. `extinction`: theory's chance of dying out early.
    """
    bias, sd = prediction.mean.to_numpy() - gap.curve, np.sqrt(np.maximum(prediction.variance.to_numpy(), 0))
    if prediction.warnings or prediction.next_order > _MOST_NEXT_ORDER or not gap.verified:
        return Agreement(bias, sd, False, None, None)
    # Runs that die out may be too rare to have been seen, and then no band allows for them.
    unseen, reach = min(extinction, -np.log(RISK / 2) / gap.counts.runs), gap.change
    slack = prediction.error.to_numpy() + prediction.next_order * np.abs(bias).max(axis=0) + unseen * reach
    bias_out = gap.rules_out(bias, slack, RISK / 2)

    low, high = _variance_limits(gap.counts)
    error = prediction.variance_error.to_numpy() + unseen * reach**2
    slack = (prediction.next_order + stepped * _STEP_ERROR_OF_SD) * sd.max(axis=0)
    sd_out = (sd + slack < np.sqrt(np.maximum(low - error, 0))) | (sd - slack > np.sqrt(high + error))
    misses = _worst(bias_out, bias - gap.bias), _worst(sd_out, sd - np.sqrt(gap.counts.variance))
    return Agreement(bias, sd, gap.counts.runs >= FEW_RUNS, *misses)


def _variance_limits(counts: Summary) -> Limits:
    """Return confidence limits for the variance that hold in all cells at once.

    Runs that happen to vary little also understate the error of their variance. So that error is taken as a share
    of the true variance, and where the share reaches 1 there is no upper limit.
    """
    low, high = counts.variance_interval(1 - RISK / 2 / counts.variance.size)
    left = 2 * counts.variance - high
    return low, np.divide(counts.variance**2, left, out=np.full_like(left, np.inf), where=left > 0)


def _worst(out: Array, difference: Floats) -> Cell | None:
    if not out.any():
        return None
    return Cell(*map(int, np.unravel_index(np.argmax(np.where(out, np.abs(difference), -1)), out.shape)))
