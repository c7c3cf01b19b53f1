"""The verb."""

from __future__ import annotations

import numpy as np

from ...model.errors import one_of, refuse
from ...model.scenario import Scenario
from ..settle import scenario_warnings, settled
from ..table import names
from .dispatch import mean_field
from .solution import Solution

_METHODS = ("auto", *names("solve"))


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
    if not isinstance(method, str) or method not in _METHODS:
        raise refuse("method", method, "there is no such solver.", one_of(method, _METHODS))
    if not isinstance(tolerance, int | float | np.floating) or not 0 < tolerance < 1:
        rule = "this must be a number above 0 and below 1."
        raise refuse("tolerance", tolerance, rule, "It is relative to each column's largest value.")
    field = mean_field(settled(scenario), method, float(tolerance))
    return Solution(
        scenario=scenario, method=field.method, _field=field, _scenario_warnings=scenario_warnings(scenario)
    )
