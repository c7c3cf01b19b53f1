"""A comparison's data, which its sentences, tables and figures read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...deterministic.master.sakino_equation import SakinoApproximation
from ...methods.analyze.result import Analysis
from ...methods.predict.result import Prediction
from ...methods.simulate.result import Ensemble
from ...methods.solve import Solution
from ...model.features import features
from ...model.stored import stored
from ...numerics.arrays import Floats
from ...reporting.result import Result
from ...stochastic.ensemble.summary import Summary
from .ages import Ages
from .alignment import interpolation_error
from .breakdown import Breakdown
from .epidemic import MeanFieldEpidemic
from .gap import BAND_LEVEL, Agreement, Cell, Gap, Part, agreement, causes, fade_out, headline
from .sorting import Outbreaks

_MOST_SHOWN = 9
_PAIR_HEADLINES = 3


@stored("compared-one-case")
@dataclass(frozen=True, eq=False)
class OneCase:
    """An epidemic of Sakino's kind, from one case: his two approximations, and the exact mean."""

    approximation: SakinoApproximation
    exact: Floats | None
    """The master equation's mean (times, columns), if it is small enough to solve."""
    exact_rates: Floats | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparisonData(Result):
    """The fields of a `Comparison`, and the gaps and tables that are computed from them."""

    seed: int
    ensemble: Ensemble
    solution: Solution
    analysis: Analysis | None
    prediction: Prediction | None
    _limit: Floats | None
    """The leap's mean in an infinite population (times, groups, columns). None for exact runs."""
    _outbreaks: Outbreaks | None
    """None without infection."""
    _emptied: int = 0
    """Without infection, the runs that ended with nobody left."""
    _ages: tuple[Ages, ...] = ()
    _one_case: OneCase | None = None
    _size_law: Floats | None = None
    _curves: Floats | None = None
    """The user's approximation."""
    _missing: dict[str, str] = field(default_factory=dict)
    """Why each part that could not be had is missing."""
    _group: int | None = None

    @property
    def significant(self) -> bool:
        """Whether any column is biased at any time. An unbiased model is called biased about once in 100.

        It is False if the mean field has not converged, since the gap may then be the solver's.
        """
        return bool(self._all.significant.any())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `time` and `column`, where mean = mean_field + step_error + bias.

        `standard_error` is that of `mean`. `bias_low` and `bias_high` hold the true bias at all times at once
        with 95% confidence, by Monte Carlo error alone, and `solver_error` is the mean field's own. `significant`
        allows for both, and for all the columns. `sd` and the quantiles `q025` to `q975` are of single runs.
        """
        return self._all.table(self._system)

    @property
    def major(self) -> pd.DataFrame | None:
        """As `table`, of the major outbreaks alone. None if there were none."""
        return None if self._major is None else self._major.table(self._system)

    @property
    def aligned(self) -> pd.DataFrame | None:
        """As `major`, with each run moved in time to meet the mean field. None if that cannot be done."""
        return None if self._aligned is None else self._aligned.table(self._system)

    @property
    def approximation(self) -> pd.DataFrame | None:
        """As `table`, with the curves given to `compare(approximation=...)` in place of the mean field."""
        if self._own is None:
            return None
        table = self._own.table(self._system, "approximation").drop(columns="solver_error")
        return table.dropna(subset="approximation", ignore_index=True)

    @property
    def threshold(self) -> int | None:
        """A major outbreak has more infections than this, without the initial cases. None without infection."""
        return None if self._outbreaks is None else self._outbreaks.split.threshold

    @property
    def runs(self) -> int:
        """The number of runs."""
        return self.ensemble.runs

    @property
    def step(self) -> float | None:
        """The step that the leap or the hybrid used, or None."""
        return self.ensemble.step

    def group(self, name: str) -> Self:
        """Return the same comparison, counting one group only. An outbreak is still major by the size of the whole."""
        return replace(
            self,
            _group=self._group_index(name),
            ensemble=self.ensemble.group(name),
            solution=self.solution.group(name),
            prediction=self.prediction and self.prediction.group(name),
            _ages=(),
            _curves=None,
        )

    @cached_property
    def _all(self) -> Gap:
        curve = self.solution.counts.to_numpy()
        step_error = np.zeros_like(curve)
        if self._limit is not None:
            step_error = (self._limit.sum(axis=1) if self._group is None else self._limit[:, self._group]) - curve
        died_out = self._emptied if self._outbreaks is None else self._outbreaks.minor_runs
        return Gap(
            counts=self.ensemble._counts,
            estimate=self.ensemble._estimate,
            curve=curve,
            curve_error=self.solution.error.to_numpy(),
            step_error=step_error,
            step_doubt=np.abs(step_error) * (self.method == "hybrid"),  # It leaps for only part of the time.
            verified=self.solution._field.converged,
            unseen=0.0 if died_out else min(self._extinction or 0.0, -np.log(1 - BAND_LEVEL) / self.runs),
        )

    @property
    def _extinction(self) -> float | None:
        """Theory's chance that a run dies out early."""
        return None if self.analysis is None else self.analysis.extinction_probability

    @cached_property
    def _breakdown(self) -> Breakdown | None:
        if (outbreaks := self._outbreaks) is None:
            return None
        cases = self._system.initial_cases if outbreaks.initial_cases is None else outbreaks.initial_cases
        r0 = None if self.analysis is None else self.analysis.r0
        return Breakdown(outbreaks, MeanFieldEpidemic(self._system, self.solution._field, cases), r0)

    @cached_property
    def _major(self) -> Gap | None:
        if self._outbreaks is not None and not self._outbreaks.minor_runs:
            return self._all
        counts = self._subset("major")
        return None if counts is None else replace(self._all, counts=counts, estimate=counts)

    @cached_property
    def _aligned(self) -> Gap | None:
        counts = self._subset("aligned")
        if counts is None:
            return None
        error = self._all.curve_error + interpolation_error(self._system.times, self._all.curve)
        return replace(self._all, counts=counts, estimate=counts, curve_error=error)

    @cached_property
    def _own(self) -> Gap | None:
        """The solver's error is in the leap's step error, and in nothing else here."""
        if self._curves is None:
            return None
        error, verified = self._all.curve_error * (self._limit is not None), self._all.verified or self._limit is None
        return replace(self._all, curve=self._curves, curve_error=error, verified=verified)

    @cached_property
    def _causes(self) -> dict[str, Part]:
        if (found := self._breakdown) is None:
            return {}
        if found.established:
            return causes(self._all, self._all, None, fade_out(found.histories.faded, self._all, self._group))
        if found.outbreaks.minor_runs and not found.divided:
            return {}
        return causes(self._all, self._major, self._aligned, fade_out(found.histories.faded, self._major, self._group))

    @cached_property
    def _agreement(self) -> Agreement | None:
        if self.prediction is None:
            return None
        return agreement(self._all, self.prediction, self._limit is not None, self._extinction or 0.0)

    @cached_property
    def _shown(self) -> list[int]:
        """The columns that a figure has room for: the infections, some infected states, and the others."""
        system = self._system
        states = range(len(system.states) if "pairs" not in features(system) else _PAIR_HEADLINES)
        others = [state for state in states if state not in system.infected]
        wanted = [self._headline.column, *system.infection_columns[:1], *system.infected[:4], *others, *states]
        return sorted(list(dict.fromkeys(wanted))[:_MOST_SHOWN])

    @cached_property
    def _headline(self) -> Cell:
        return headline(self._all, self._system)

    def _subset(self, name: str) -> Summary | None:
        summaries = {} if self._outbreaks is None else self._outbreaks.summaries
        if self._group is None:
            return summaries.get(name)
        by_group = summaries.get(f"{name} by group")
        return by_group and by_group.of_group(self._group)
