"""`solve` and its result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..deterministic.mean_field.result import AgeRequest, MeanField, shortfall
from ..model.errors import ScenarioError, refuse
from ..model.scenario import Scenario
from ..model.stored import stored
from ..numerics.arrays import Floats
from ..numerics.refinement import relative_size
from ..reporting.content import Chart, Section, Table
from ..reporting.result import Result
from ..reporting.words import number, time_label
from . import arguments
from .mean_field import mean_field
from .settle import scenario_warnings, settled
from .table import names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVERS = {
    "pde": "as a PDE along its characteristics",
    "renewal": "as renewal equations for the rates of entry",
    "ode": "as ordinary differential equations",
}


def solve(scenario: Scenario, method: str = "auto", tolerance: float = 1e-6) -> Solution:
    """Solve a scenario's mean field: what the epidemic tends to as the population grows.

    Args:
        scenario: From `load` or `Scenario`. Its counts need not be whole.
        method: "pde" follows cohorts along characteristics and takes every model. "renewal" solves the Volterra
            equations for the rates of entry into each state, and refuses a model whose survival does not factorise.
            "auto" takes the one that suits the model, and the result says which.
        tolerance: The largest error wanted, relative to each column's largest value. If it cannot be reached in about
            a minute, or the answer fails its check against the model's equations, there is a `SakinoWarning`, and the
            result's `converged` is False.

    Raises:
        ScenarioError: If the method cannot take the model, or the solution grows without bound.
    """
    arguments.word("method", method, ("auto", *names("solve")), "there is no such solver.")
    if not isinstance(tolerance, int | float | np.floating) or not 0 < tolerance < 1:
        rule = "this must be a number above 0 and below 1."
        raise refuse("tolerance", tolerance, rule, "It is relative to each column's largest value.")
    field = mean_field(settled(scenario), method, float(tolerance))
    return Solution(
        scenario=scenario, method=field.method, _field=field, _scenario_warnings=scenario_warnings(scenario)
    )


@stored("solution")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """The mean field of a scenario, at its output times. `method` names the solver that was used."""

    _field: MeanField
    _group: int | None = None
    _scenario_warnings: tuple[str, ...] = ()

    @property
    def counts(self) -> pd.DataFrame:
        """The number in each state, then each flow's running total, just after the events at each time."""
        return self._frame(self._shown(self._field.counts))

    @property
    def error(self) -> pd.DataFrame:
        """The estimated size of the solver's error in each of `counts`."""
        return self._frame(self._shown(self._field.error))

    @property
    def rates(self) -> pd.DataFrame:
        """Each flow in people per unit of time, just after each time.

        It is inf where a curve is, as at age 0. The jump when a cohort moves as one is not in it.
        """
        return self._frame(self._shown(self._field.rates)).iloc[:, len(self.scenario.states) :]

    @property
    def tolerance(self) -> float:
        """The error that was asked for, relative to each column's largest value."""
        return self._field.tolerance

    @property
    def converged(self) -> bool:
        """Whether `error` is within the tolerance, and the answer passed a check against the model's equations."""
        return self._field.converged

    def ages(self, state: str, bins: ArrayLike) -> pd.DataFrame:
        """Return the number in a state by age, with a row for each time and a column for each bin.

        `bins` are the rising edges, as in [0, 1, 2, math.inf]. A bin holds its lower edge.
        The scenario is solved again for this.
        """
        system = settled(self.scenario, warn=False)
        edges = arguments.state_bins(state, bins, system)
        request = AgeRequest(system.states.index(state), edges, system.times)
        try:
            field = mean_field(system, self.method if self.method != "ode" else "auto", self.tolerance, [request])
        except ScenarioError:  # Ages that no rate needed may be carried in a way that only the PDE follows.
            if self.method != "renewal":
                raise
            field = mean_field(system, "pde", self.tolerance, [request])
        columns = pd.IntervalIndex.from_breaks(edges, closed="left", name="age")
        return pd.DataFrame(self._shown(field.ages[0]), self._times, columns)

    def group(self, name: str) -> Solution:
        """Return the same solution, counting one group only."""
        return replace(self, _group=self._group_index(name))

    def _shown(self, values: Floats) -> Floats:
        return values.sum(axis=1) if self._group is None else values[:, self._group]

    def _heading(self) -> str:
        return "Mean field" + ("" if self._group is None else f" of the group {self.scenario.groups[self._group]}")

    def _sections(self) -> Iterator[Section]:
        told = (
            f"Solved {_SOLVERS[self.method]}. The estimated error is at most {number(self._reached(), 2)} of a "
            f"column's largest value, for a tolerance of {self.tolerance:g}."
        )
        charts = [Chart("counts", "The number in each state.", lambda: self._figure(flows=False))]
        if len(self.scenario.columns) > len(self.scenario.states):
            charts.append(Chart("rates", "The rate of each flow.", lambda: self._figure(flows=True)))
        yield Section(
            "Summary",
            paragraphs=[told],
            warnings=[*self._scenario_warnings, *([] if self.converged else [shortfall(self._field)])],
            tables=[Table("Each column at the output times.", self._overview())],
            charts=charts,
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"counts": self.counts, "error": self.error, "rates": self.rates}
        if self.scenario.groups and self._group is None:
            tables["groups"] = self._by_group()
        return tables

    def _summary(self) -> dict[str, Any]:
        figures = {name: values.to_dict() for name, values in self._overview().items()}
        return {"tolerance": self.tolerance, "converged": self.converged, "error": self._reached()} | figures

    def _reached(self) -> float:
        return relative_size(self._shown(self._field.error), self._shown(self._field.counts))

    def _overview(self) -> pd.DataFrame:
        counts = self.counts
        states = counts.iloc[:, : len(self.scenario.states)]
        figures = {"first": counts.iloc[0], "last": counts.iloc[-1], "peak": states.max(), "peak time": states.idxmax()}
        return pd.DataFrame(figures, index=pd.Index(counts.columns, name="column"))

    def _by_group(self) -> pd.DataFrame:
        scenario = self.scenario
        index = pd.MultiIndex.from_product([scenario.times, scenario.groups], names=["time", "group"])
        return pd.DataFrame(self._field.counts.reshape(len(index), -1), index, list(scenario.columns), copy=True)

    def _figure(self, *, flows: bool) -> Figure:
        from ..reporting import style

        system = self._system
        table = self.rates if flows else self.counts.iloc[:, : len(system.states)]
        quantity = f"people per {system.time_unit or 'unit of time'}" if flows else "people"
        figure, panels = style.panels(list(table.columns), time_label(system.time_unit), quantity)
        for name, axes in zip(table.columns, panels, strict=False):
            axes.plot(table.index, table[name], color=style.MEAN_FIELD, marker="o" if len(table) < 20 else "")
            axes.set_ylim(0, 1.05 * np.nan_to_num(table[name].to_numpy(), posinf=0.0).max() or 1)
        return figure
