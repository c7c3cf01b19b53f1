"""The three ways to predict, and the choice among them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ...deterministic.linear_noise import validity
from ...deterministic.linear_noise.expansion import Expansion, expand
from ...deterministic.linear_noise.integrate import Budget, OutOfReach
from ...deterministic.linear_noise.moments import Moments, possible, variance_with_total, with_total
from ...deterministic.master.master import master_cost, solve_master
from ...deterministic.mean_field.result import Request, shortfall
from ...model.errors import ScenarioError
from ...model.scenario import Scenario
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...reporting.words import listed, number, percent
from ..settle import settled
from ..solve.dispatch import quiet_mean_field
from ..table import applies, names, require
from .prediction import Prediction

if TYPE_CHECKING:
    from ...deterministic.linear_noise.scaling import Scaling

METHODS = ("auto", *names("predict"))
TOLERANCE = 5e-3

_SIMULATE = "Use simulate() or compare()."
_PATIENT_MASTER = 'With method="master" the answer is exact, but may take a few minutes.'
_IMPOSSIBLE = "some of its figures are impossible"
_UNSURE = {
    "linear-noise": "The linear-noise approximation takes the counts to be large.",
    "time-shift": "The time-shift approximation takes chance among the initial cases to change only the timing.",
}
_MASTER_ERROR = 1e-9
_WORTH_SHIFTING = 0.04  # a next order from which the time shift does better


@dataclass(frozen=True)
class Effort:
    tolerance: float = TOLERANCE
    seconds: float = 200.0
    """Roughly the most for one method."""
    auto_seconds: float = 60.0
    """Roughly the most for all that "auto" tries."""
    master_seconds: float = 10.0
    """The most for the master equation while an approximation would do."""


BRIEF = Effort(tolerance=2e-2, seconds=4.0, master_seconds=1.0)


class Predictor:
    def __init__(self, scenario: Scenario, effort: Effort, mean_field: Floats | None = None) -> None:
        system = cast(FlowSystem, settled(scenario, warn=False))  # `by` refuses any other kind.
        self._scenario, self._system, self._effort, self._given = scenario, system, effort, mean_field
        self._short: dict[str, None] = {}
        self._in_all = np.inf
        self._budgets: list[Budget] = []

    def by(self, method: str) -> Prediction:
        ways = {"auto": self._auto, "master": self._master, "linear-noise": self._linear, "time-shift": self._shifted}
        self._in_all = self._effort.auto_seconds if method == "auto" else np.inf
        return ways[method]()

    def _auto(self) -> Prediction:
        seconds = master_cost(self._system) if applies("master", self._system) else np.inf
        if seconds <= self._effort.master_seconds:
            return self._master()
        try:
            best = self._approximation()
        except ScenarioError:
            if seconds > self._seconds:
                raise
            return self._master()
        if not best._outside:
            return best
        if seconds <= self._seconds:
            return self._master()
        reason = f"No method holds here. The {best.method} approximation comes nearest."
        if seconds <= self._effort.seconds:
            return replace(best, reason=reason, warnings=(*best.warnings, _PATIENT_MASTER))
        return replace(best, reason=reason)

    def _approximation(self) -> Prediction:
        """The time shift solves the linear-noise equations too, so it is out of reach whenever they are."""
        found = [self._linear()]
        if found[0]._outside or found[0].next_order > _WORTH_SHIFTING:
            with suppress(ScenarioError):
                found.append(self._shifted())
        return min(found, key=lambda one: (one._outside, one.next_order))

    def _master(self) -> Prediction:
        require("master", self._system)
        solved = solve_master(self._system)
        mean, variance = with_total(solved.mean), variance_with_total(solved.variance, solved.covariance)
        errors = (np.zeros_like(part) + _MASTER_ERROR * part.max(axis=0) for part in (mean, variance))
        reason = f"The population is small enough for the master equation, which is exact, in {solved.size:,} states."
        moments = Moments(mean, variance, *errors, solved.covariance)  # type: ignore[call-arg]
        return self._prediction("master", reason, moments, [], _distributions=solved.distributions)

    @cached_property
    def _expansion(self) -> Expansion:
        require("linear-noise", self._system)
        try:
            return expand(self._system, self._mean_field, self._effort.tolerance, self._budget())
        except OutOfReach as cause:
            raise self._out_of_reach("linear-noise", cause) from None

    def scaling(self) -> Scaling:
        """How the bias and the sd go with the size of the population."""
        from ...deterministic.linear_noise.scaling import scaling

        return scaling(self._system, self._expansion, self._solve)

    def _linear(self) -> Prediction:
        system, expansion = self._system, self._expansion
        doubts = validity.doubts(system, expansion.times, expansion.series)
        order = validity.next_order(system, expansion.series)
        if not validity.interacting(system):
            reason = "No one's rates depend on others, so the linear-noise equations are exact at any size."
        elif doubts:
            reason = _UNSURE["linear-noise"]
        else:
            reason = f"The counts are large enough for linear noise: the next order is about {percent(order, 1)}."
        said = self._cautions("linear-noise", doubts, expansion)
        extras = {"next_order": order, "_cells": expansion.cells, "_outside": bool(doubts)}
        return self._bounded(self._prediction("linear-noise", reason, expansion.moments(), said, **extras))

    def _shifted(self) -> Prediction:
        from ...deterministic.branching.limit import limit_laws
        from ...deterministic.linear_noise.time_shift import shift_mean_field

        require("time-shift", self._system)
        lineages = limit_laws(self._system)
        try:
            shifted = shift_mean_field(self._system, lineages, self._solve, self._effort.tolerance, self._budget())
        except OutOfReach as cause:
            raise self._out_of_reach("time-shift", cause) from None
        reason = (
            "Chance among the first cases decides whether and when the epidemic takes off, so the mean field is mixed "
            f"over a random time shift. It dies out early with probability {number(shifted.limit.extinction)}."
        )
        reason = _UNSURE["time-shift"] if shifted.doubts else reason
        said = self._cautions("time-shift", shifted.doubts, shifted.expansion)
        extras = {"next_order": shifted.next_order, "_major": shifted.major, "_limit": shifted.limit}
        found = self._prediction("time-shift", reason, shifted.overall, said, _outside=bool(shifted.doubts), **extras)
        return self._bounded(found)

    def _bounded(self, found: Prediction) -> Prediction:
        """The prediction without the figures that the population could not have."""
        slack = None if found._outside else found.next_order
        moments, major = (
            part and possible(self._system, part, found._mean_field, slack) for part in (found._moments, found._major)
        )
        assert moments is not None
        parts = [np.isnan(one.mean + one.variance).any(axis=(0, 1)) for one in (moments, major) if one]
        lost = [self._system.columns[place] for place in np.flatnonzero(np.any(parts, axis=0))]
        found = replace(found, _moments=moments, _major=major)
        if not lost:
            return found
        first, *others = found.warnings if found._outside else (_outside(found.method, [_IMPOSSIBLE]), *found.warnings)
        said = f"The means or variances of {listed(lost)} that this population could not have are given as NaN."
        return replace(found, reason=_UNSURE[found.method], warnings=(f"{first} {said}", *others), _outside=True)

    def _cautions(self, method: str, doubts: list[str], expansion: Expansion) -> list[str]:
        said = [_outside(method, doubts)] if doubts else []
        if not expansion.confirmed:
            said.append(
                f"The {method} equations were solved on one coarse mesh, as a finer one would take too long. Their "
                f"numerical error, {expansion.error:.2g} of a column's largest value, is a guess from that of the mean."
            )
        elif expansion.error > self._effort.tolerance:
            said.append(
                f"The {method} equations could not be solved to the tolerance {self._effort.tolerance:g} within the "
                f"limit on work. The estimated numerical error is {expansion.error:.2g} of a column's largest value: "
                "see `error` and `variance_error`."
            )
        return said

    def _prediction(self, method: str, reason: str, moments: Moments, said: list[str], **extras: Any) -> Prediction:
        mean_field = with_total(self._mean_field)
        return Prediction(
            scenario=self._scenario,
            method=method,
            reason=reason,
            warnings=(*said, *self._short),
            _moments=moments,
            _mean_field=mean_field,
            **extras,
        )

    def _out_of_reach(self, method: str, cause: OutOfReach) -> ScenarioError:
        longer = f' Asked for by name, method="{method}" is given a few minutes.'
        remedy = _SIMULATE + (longer if self._seconds < self._effort.seconds else "")
        return ScenarioError(f"The {method} prediction is out of reach for this scenario: {cause}. {remedy}")

    @property
    def _seconds(self) -> float:
        """What the next method may take."""
        return min(self._effort.seconds, self._in_all - sum(budget.spent for budget in self._budgets) / 1e9)

    def _budget(self) -> Budget:
        self._budgets.append(Budget(1e9 * self._seconds))
        return self._budgets[-1]

    @cached_property
    def _mean_field(self) -> Floats:
        return self._solve(self._system, 1e-6) if self._given is None else self._given

    def _solve(self, system: FlowSystem, tolerance: float) -> Floats:
        field = quiet_mean_field(system, Request("auto", tolerance))
        if field.reached > self._effort.tolerance / 10 and not field.converged:
            self._short[shortfall(field)] = None
        return field.counts


def _outside(method: str, doubts: list[str]) -> str:
    return f"The {method} approximation is outside its range: {'; and '.join(doubts)}. {_SIMULATE}"
