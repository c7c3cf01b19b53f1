"""The verb."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import replace

from ...model.errors import SakinoWarning, ScenarioError, one_of, refuse
from ...model.scenario import Scenario
from ...numerics.arrays import Floats
from ..settle import scenario_warnings
from .methods import BRIEF, METHODS, TOLERANCE, Effort, Predictor
from .prediction import Prediction

_TIGHTEST, _LOOSEST = 1e-6, 0.1


def predict(scenario: Scenario, method: str = "auto", *, tolerance: float = TOLERANCE) -> Prediction:
    """The mean and variance of the stochastic model, from theory and without simulating.

    Args:
        scenario: From `load` or `Scenario`.
        method: "master" is exact, for small closed populations with exponential or Erlang laws. "linear-noise" gives
            the variance and the 1/N correction to the mean of any scenario, for large counts. "time-shift" is for a
            large population with few first cases. "auto" picks one that holds, and the result says which and why.
        tolerance: The numerical error wanted in the bias and the variance, relative to each column's largest value.

    Raises:
        ScenarioError: If the method cannot take the scenario, or not within about a minute. A method that is asked
            for by name is given a few minutes.

    Warns:
        SakinoWarning: If the scenario is outside the approximation's range, or the tolerance could not be reached.
    """
    if not isinstance(method, str) or method not in METHODS:
        raise refuse("method", method, "there is no such way to predict.", one_of(method, METHODS))
    if not isinstance(tolerance, numbers.Real) or not _TIGHTEST <= float(tolerance) <= _LOOSEST:
        rule = f"this must be a number from {_TIGHTEST:g} to {_LOOSEST:g}."
        raise refuse("tolerance", tolerance, rule, "It is relative to each column's largest value.")
    prediction = Predictor(scenario, Effort(tolerance=float(tolerance))).by(method)
    prediction = replace(prediction, warnings=(*scenario_warnings(scenario), *prediction.warnings))
    for sentence in prediction.warnings:
        warnings.warn(sentence, SakinoWarning, stacklevel=2)
    return prediction


def predict_briefly(scenario: Scenario, mean_field: Floats | None = None, method: str = "auto") -> Prediction | str:
    """A prediction within seconds, or why there is none. Its warnings are kept in it and not raised.

    mean_field: (times, groups, columns), if it has been solved already.
    """
    try:
        return Predictor(scenario, BRIEF, mean_field).by(method)
    except ScenarioError as error:
        return str(error)
