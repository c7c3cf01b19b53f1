"""`predict`: the three ways to predict, and the choice among them."""

from __future__ import annotations

import numbers
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...deterministic.linear_noise import validity
from ...deterministic.linear_noise.expansion import Expansion
from ...deterministic.linear_noise.integrate import OutOfReach
from ...deterministic.linear_noise.moments import Moments, possible, variance_with_total, with_total
from ...deterministic.master.master import master_cost, solve_master
from ...model.errors import ScenarioError, refuse
from ...model.scenario import Scenario
from ...numerics.arrays import Floats
from ...reporting.words import listed, number, percent
from .. import arguments
from ..settle import scenario_warnings, warn_user
from ..table import applies, names, require
from .equations import BRIEF, SIMULATE, TOLERANCE, Effort, Equations
from .result import Prediction

_TIGHTEST, _LOOSEST = 1e-6, 0.1
_PATIENT_MASTER = 'With method="master" the answer is exact, but may take a few minutes.'
_IMPOSSIBLE = "some of its figures are impossible"
_UNSURE = {
    "linear-noise": "The linear-noise approximation takes the counts to be large.",
    "time-shift": "The time-shift approximation takes chance among the initial cases to change only the timing.",
}
_MASTER_ERROR = 1e-9
_WORTH_SHIFTING = 0.04  # a next order from which the time shift does better


def predict(scenario: Scenario, method: str = "auto", *, tolerance: float = TOLERANCE) -> Prediction:
    """Predict the mean and variance of the stochastic model, from theory and without simulating.

    Args:
        scenario: From `load` or `Scenario`.
        method: "master" is exact, for small closed populations with exponential or Erlang laws. "linear-noise" gives
            the variance and the 1/N correction to the mean of any scenario, for large counts. "time-shift" is for a
            large population with few initial cases. "auto" picks one that holds, and the result says which and why.
        tolerance: The numerical error wanted in the bias and the variance, relative to each column's largest value.

    Raises:
        ScenarioError: If the method cannot take the scenario, or not within about a minute. A method that is asked
            for by name is given a few minutes.

    Warns:
        SakinoWarning: If the scenario is outside the approximation's range, or the tolerance could not be reached.
    """
    arguments.word("method", method, ("auto", *names("predict")), "there is no such way to predict.")
    if not isinstance(tolerance, numbers.Real) or not _TIGHTEST <= float(tolerance) <= _LOOSEST:
        rule = f"this must be a number from {_TIGHTEST:g} to {_LOOSEST:g}."
        raise refuse("tolerance", tolerance, rule, "It is relative to each column's largest value.")
    prediction = Predictor(scenario, Effort(tolerance=float(tolerance))).by(method)
    prediction = replace(prediction, warnings=(*scenario_warnings(scenario), *prediction.warnings))
    warn_user(*prediction.warnings)
    return prediction


def predict_briefly(scenario: Scenario, mean_field: Floats | None = None, method: str = "auto") -> Prediction | str:
    """Return a prediction within seconds, or why there is none. Its warnings are kept in it and not raised.

    mean_field: (times, groups, columns), if it has been solved already.
    """
    try:
        return Predictor(scenario, BRIEF, mean_field).by(method)
    except ScenarioError as error:
        return str(error)


class Predictor(Equations):
    """Makes a prediction by one method, or by the first that holds."""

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
        """Return the better approximation. The time shift needs linear noise, so it is out of reach when that is."""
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
            "Chance among the initial cases decides whether and when the epidemic takes off, so the mean field is "
            f"mixed over a random time shift. It dies out early with probability {number(shifted.limit.extinction)}."
        )
        reason = _UNSURE["time-shift"] if shifted.doubts else reason
        said = self._cautions("time-shift", shifted.doubts, shifted.expansion)
        extras = {"next_order": shifted.next_order, "_major": shifted.major, "_limit": shifted.limit}
        found = self._prediction("time-shift", reason, shifted.overall, said, _outside=bool(shifted.doubts), **extras)
        return self._bounded(found)

    def _bounded(self, found: Prediction) -> Prediction:
        """Return the prediction without the figures that the population could not have."""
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
        return Prediction(
            scenario=self._scenario,
            method=method,
            reason=reason,
            warnings=(*said, *self._short),
            _moments=moments,
            _mean_field=with_total(self._mean_field),
            **extras,
        )


def _outside(method: str, doubts: list[str]) -> str:
    return f"The {method} approximation is outside its range: {'; and '.join(doubts)}. {SIMULATE}"
