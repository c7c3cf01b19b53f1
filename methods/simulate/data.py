"""An ensemble's data, which its report and its figures read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...model.errors import ScenarioError, one_of, refuse
from ...numerics.arrays import Floats, Ints
from ...reporting.result import Result
from ...stochastic.ensemble.controls import Estimate
from ...stochastic.ensemble.intervals import Limits, proportion_interval
from ...stochastic.ensemble.summary import Summary
from ...stochastic.runtime.engine import Engine
from .. import arguments
from ..settle import settled
from .engines import same_engine
from .records import AgeHistogram, AgeMoments, Interval, OutcomeRows, Probability, described


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleData(Result):
    """The fields of an `Ensemble`, and the tables that are computed from them."""

    seed: int
    runs: int
    step: float | None
    _asked_step: float | None
    _fingerprint: str
    _counts: Summary
    _controlled: Estimate | None
    _paths: Ints
    """(the first runs or all, times, groups, columns)."""
    _outcomes: OutcomeRows | None
    _statistics: dict[str, Floats] = field(default_factory=dict)
    _ages: dict[str, AgeMoments] = field(default_factory=dict)
    _group_counts: Summary | None = None
    _group_controlled: Estimate | None = None
    _group_outcomes: OutcomeRows | None = None
    _group: int | None = None
    """The group that this ensemble shows, if not their sum."""
    _warnings: tuple[str, ...] = ()
    _first_replayable: int = 0
    """The runs before this one came from a checkpoint of another engine."""

    @property
    def mean(self) -> pd.DataFrame:
        """The mean of the runs, corrected by control variates if they were asked for."""
        return self._frame(self._estimate.mean)

    @property
    def standard_error(self) -> pd.DataFrame:
        """The Monte Carlo error of `mean`."""
        return self._frame(self._estimate.standard_error)

    @property
    def variance(self) -> pd.DataFrame:
        """The variance between runs, with the divisor runs − 1. Control variates do not change it."""
        return self._frame(self._counts.variance)

    @property
    def sd(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self._frame(np.sqrt(self._counts.variance))

    def quantile(self, q: float) -> pd.DataFrame:
        """Return the q-quantile of the runs at each time.

        It is `numpy.quantile`'s wherever the runs take at most 512 different values, and elsewhere differs by
        less than 1/255 of their range. Beyond 16,384 times × columns, fewer values are told apart.
        """
        return self._frame(self._counts.quantile(arguments.share("quantile(q)", q)))

    def interval(self, of: str | float = "mean", *, level: float = 0.95) -> Interval:
        """Return confidence limits at each time by itself: of "mean", "variance", "sd", or the quantile at a number."""
        level = arguments.confidence(level)
        if not isinstance(of, str):
            return self._interval(self._counts.quantile_interval(arguments.share("interval(of)", of), level))
        if arguments.word("interval(of)", of, ("mean", "variance", "sd"), "this has no interval.") == "mean":
            return self._interval(self._estimate.interval(level))
        low, high = self._counts.variance_interval(level)
        return self._interval((low, high) if of == "variance" else (np.sqrt(low), np.sqrt(high)))

    def band(self, *, level: float = 0.95) -> Interval:
        """Return confidence limits that hold a column's true mean at all times at once."""
        return self._interval(self._estimate.band(arguments.confidence(level)))

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each run: each column's last value, each state's peak and its time, and your statistics."""
        if self._outcomes is None and not self._statistics:
            raise ScenarioError("This ensemble has no outcomes: it was made with outcomes=False. Leave that out.")
        columns = self._outcomes.columns(self._system, 0) if self._outcomes else {}
        return pd.DataFrame(columns | self._statistics, index=pd.RangeIndex(self.runs, name="run"))

    def describe(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each outcome's mean with standard error and confidence limits, its sd, and three quantiles.

        An outcome that is the same in all runs has NaN for its limits, since nothing shows how far another may differ.
        """
        return described(self.outcomes, arguments.confidence(level))

    def probability(self, happened: ArrayLike, *, level: float = 0.95) -> Probability:
        """Return the chance of an event, from True or False for each run, as in `ensemble.outcomes["R"] > 100`."""
        truths = np.asarray(happened)
        if truths.dtype != bool or truths.shape != (self.runs,):
            rule = f"this must be True or False for each of the {self.runs:,} runs."
            raise refuse("probability(happened)", happened, rule, 'Write as in ensemble.outcomes["R"] > 100.')
        hits = int(truths.sum())
        return Probability(hits / self.runs, *proportion_interval(hits, self.runs, arguments.confidence(level)))

    def path(self, i: int) -> pd.DataFrame:
        """Return the counts of run i, from 0. A run that was not kept is replayed from the seed."""
        i = arguments.whole("path(i)", i, 0, self.runs - 1)
        counts = self._paths[i] if i < len(self._paths) else self._engine(i).run(self.seed, i, 1).counts[0]
        return self._frame(self._shown(counts))

    @property
    def paths(self) -> pd.DataFrame:
        """The counts of every run, indexed by run and time. Needs `keep_paths=True`."""
        if len(self._paths) < self.runs:
            raise ScenarioError("This ensemble did not keep its paths. Use keep_paths=True, or path(i) for one run.")
        system = self._system
        index = pd.MultiIndex.from_product([range(self.runs), system.times], names=["run", "time"])
        return pd.DataFrame(self._sample.reshape(len(index), -1), index, list(system.columns), copy=True)

    def events(self, i: int) -> pd.DataFrame:
        """Return every event of run i in order of time, replayed from the seed. Only the exact method has events."""
        i = arguments.whole("events(i)", i, 0, self.runs - 1)
        if self.method != "exact":
            raise refuse("method", self.method, "this method has no single events.", 'Use method="exact".')
        engine: Any = self._engine(i)
        events = pd.DataFrame(engine.events(self.seed, i))
        if self._group is None:
            return events
        return events[events["group"] == self.scenario.groups[self._group]].reset_index(drop=True)

    def ages(self, state: str) -> AgeHistogram:
        """Return the number in each age bin of a state over time, as asked for by `simulate(ages=...)`."""
        if self._group is not None:
            raise refuse("ages(state)", state, "age histograms are summed over groups.", "Ask the whole ensemble.")
        if not isinstance(state, str) or state not in self._ages:
            remedy = one_of(state, self._ages) if self._ages else "Ask for it with simulate(ages={state: edges})."
            raise refuse("ages(state)", state, "no histogram of this state was recorded.", remedy)
        ages = self._ages[state]
        bins = pd.IntervalIndex.from_breaks(ages.edges, closed="left", name="age")
        tables = ages.mean, ages.variance, np.sqrt(ages.variance / self.runs)
        return AgeHistogram(*(pd.DataFrame(table, self._times, bins, copy=True) for table in tables))

    def group(self, name: str) -> Self:
        """Return the same runs, counting one group only. Age histograms and your own statistics are left out."""
        index, rows = self._group_index(name), self._group_outcomes
        assert self._group_counts is not None
        return replace(
            self,
            _group=index,
            _counts=self._group_counts.of_group(index),
            _controlled=self._group_controlled and self._group_controlled.of_group(index),
            _outcomes=rows and OutcomeRows(*(part[:, index, None] for part in (rows.last, rows.peaks, rows.rows))),
            _statistics={},
            _ages={},
        )

    @property
    def _estimate(self) -> Summary | Estimate:
        return self._controlled or self._counts

    @cached_property
    def _sample(self) -> Ints:
        """(kept runs, times, columns)."""
        return self._shown(self._paths)

    def _shown(self, counts: Ints) -> Ints:
        if self._group is None and counts.shape[-2] > 1:
            return counts.sum(axis=-2)
        return counts[..., self._group or 0, :]

    def _engine(self, run: int) -> Engine:
        """Return the engine that makes this run again."""
        if run < (first := self._first_replayable):
            rule = "this run cannot be replayed: another version of the simulator, or another kind of machine, made it."
            raise refuse("run", run, rule, f"Runs from {first} on can be." if first < self.runs else "Simulate again.")
        return same_engine(settled(self.scenario, warn=False), self.method, self._asked_step, self._fingerprint)

    def _interval(self, limits: Limits) -> Interval:
        """Return limits as tables, cut off at 0 since nothing that is counted can be negative."""
        return Interval(*(self._frame(np.maximum(limit, 0)) for limit in limits))
