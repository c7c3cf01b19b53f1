"""The result of `predict`."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ...deterministic.linear_noise.moments import Moments
from ...model.errors import SakinoWarning, ScenarioError, one_of, refuse
from ...model.stored import stored
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...reporting.result import Result
from ...reporting.section import Section
from ..settle import settled

if TYPE_CHECKING:
    from ...deterministic.branching.limit import LimitLaw
    from ...deterministic.linear_noise.scaling import Scaling

_UNASSIGNED = 0.05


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
        """`mean` minus `mean_field`, in heads."""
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
        """The same prediction, counting one group only."""
        return replace(self, _group=self._group_index(name))

    def covariance(self, first: str, second: str) -> pd.Series:
        """The covariance of two columns at each time, with the groups summed."""
        self._require_whole("covariance()")
        values = self._moments.covariance[:, self._column(first), self._column(second)]
        return pd.Series(values, self.mean.index, name="covariance", copy=True)

    def distribution(self, column: str) -> pd.DataFrame:
        """The probability of each value of a column, with a row for each time. It needs the master equation."""
        self._require_method("distribution()", "master")
        self._require_whole("distribution()")
        law = self._distributions.get(self._column(column))
        if law is None:
            known = [self.scenario.columns[index] for index in self._distributions]
            rule = "the numbers in the states do not determine this total, so only its moments are known."
            raise refuse("distribution(column)", column, rule, one_of(column, known))
        return pd.DataFrame(law, self.mean.index, pd.RangeIndex(law.shape[1], name=column), copy=True)

    def variance_shares(self, column: str) -> pd.DataFrame:
        """The share of a column's variance that comes of each flow's randomness, with a row for each time.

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
            warnings.warn(f"{message}, so the shares are rough. Lower the tolerance.", SakinoWarning, stacklevel=2)
        return parts.div(known.where(known > 1e-12 * known.max()), axis=0).rename_axis(columns="flow")

    def population_needed(self, tolerance: float, column: str | None = None) -> float:
        """The initial population from which the mean field is within `tolerance` of the stochastic mean.

        The tolerance is relative to a column's largest value, and holds for `column` or else for all. The first cases
        grow with the population, as under `scaled`. It rests on the 1/N term and on the chance that the initial cases
        die out, so the tolerance should be small. Where other small counts matter, it is at least the size from which
        linear noise holds, and so errs on the safe side. It is NaN, with a warning, if there is no such size.
        """
        if not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < math.inf:
            raise refuse("population_needed(tolerance)", tolerance, "this must be above 0.", "For 1%, write 0.01.")
        chosen = slice(None) if column is None else [self._column(column)]
        size = self._scaling.part(np.s_[:, self._part, chosen]).size_needed("bias", float(tolerance))
        if math.isnan(size):
            message = "The population needed is not known, as the 1/N term holds at no size here. Use study.size()."
            warnings.warn(message, SakinoWarning, stacklevel=2)
        return size

    @cached_property
    def _scaling(self) -> Scaling:
        from .methods import Effort, Predictor

        return Predictor(self.scenario, Effort(), self._by_group).scaling()

    @cached_property
    def _by_cause(self) -> dict[str, Floats]:
        from .shares import variance_by_flow

        return variance_by_flow(cast(FlowSystem, settled(self.scenario, warn=False)), self._by_group, self._cells)

    @property
    def _by_group(self) -> Floats:
        return self._mean_field[:, -max(len(self.scenario.groups), 1) :]

    @property
    def _part(self) -> int:
        return 0 if self._group is None or len(self.scenario.groups) == 1 else 1 + self._group

    def _shown(self, values: Floats) -> pd.DataFrame:
        return self._frame(values[:, self._part])

    def _column(self, name: str) -> int:
        columns = self.scenario.columns
        if not isinstance(name, str) or name not in columns:
            raise refuse("column", name, "the scenario has no such column.", one_of(name, columns))
        return columns.index(name)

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
        from .report import sections

        return sections(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        from .report import tables

        return tables(self)

    def _summary(self) -> dict[str, Any]:
        from .report import summary

        return summary(self)
