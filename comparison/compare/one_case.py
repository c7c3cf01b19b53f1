"""An epidemic of Sakino's kind: his two approximations beside the truth, the mean field and the runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from ...deterministic.master.sakino_equation import SakinoApproximation, sakino_approximation
from ...methods.table import applies
from ...model.stored import stored
from ...model.system import FlowSystem, System
from ...numerics.arrays import Floats
from ...reporting.words import number

if TYPE_CHECKING:
    from .comparison import Comparison

EXACT, SIMULATION, MEAN_FIELD = "exact mean", "simulation", "mean field"
EQUATION, SERIES = "Sakino's equation", "Sakino's series"
_MASTER_SECONDS = 2.0


@stored("compared-one-case")
@dataclass(frozen=True, eq=False)
class OneCase:
    approximation: SakinoApproximation
    exact: Floats | None
    """The master equation's mean (times, columns), if it is small enough to solve."""
    exact_rates: Floats | None


def one_case(system: System) -> OneCase | None:
    if not applies("sakino", system):
        return None
    from ...deterministic.master.master import master_cost, solve_master

    system = cast(FlowSystem, system)
    if not applies("master", system) or master_cost(system) > _MASTER_SECONDS:
        return OneCase(sakino_approximation(system), None, None)
    master = solve_master(system)
    return OneCase(sakino_approximation(system), master.mean[:, 0], master.rates[:, 0])


def curves(comparison: Comparison, case: OneCase) -> dict[str, dict[str, Floats]]:
    """The incidence and the number of infectives by each method. The runs have no incidence at an instant."""
    system, field, his = comparison._system, comparison.solution._field, case.approximation
    flow, state = system.infection_columns[0], system.infected[0]
    incidence = {
        EXACT: None if case.exact_rates is None else case.exact_rates[:, flow],
        MEAN_FIELD: field.rates[:, 0, flow],
        EQUATION: his.incidence,
        SERIES: his.series_incidence,
    }
    infectives = {
        EXACT: None if case.exact is None else case.exact[:, state],
        SIMULATION: comparison._all.estimate.mean[:, state],
        MEAN_FIELD: field.counts[:, 0, state],
        EQUATION: his.prevalence,
        SERIES: his.series_prevalence,
    }
    return {
        quantity: {method: values for method, values in methods.items() if values is not None}
        for quantity, methods in (("incidence", incidence), ("infectives", infectives))
    }


def table(comparison: Comparison, case: OneCase) -> pd.DataFrame:
    """A row for each quantity, method and time. The error is from the exact mean, or else from the runs' mean."""
    times, parts = comparison._system.times, []
    for quantity, methods in curves(comparison, case).items():
        truth = methods.get(EXACT, methods.get(SIMULATION, np.nan))
        parts += [
            pd.DataFrame(
                {"time": times, "quantity": quantity, "method": method, "value": values, "error": values - truth}
            )
            for method, values in methods.items()
        ]
    return pd.concat(parts, ignore_index=True)


def largest_errors(comparison: Comparison, case: OneCase) -> pd.DataFrame:
    """In words, with a row for each method."""
    truth = SIMULATION if case.exact is None else EXACT
    judged = table(comparison, case).dropna(subset="error")
    rows: dict[str, dict[str, str]] = {method: {} for method in (SIMULATION, MEAN_FIELD, EQUATION, SERIES)}
    for (quantity, method), part in judged[judged["method"] != truth].groupby(["quantity", "method"]):
        worst = part.loc[part["error"].abs().idxmax()]
        size = number(worst["error"]) if len(part) == len(comparison._system.times) else "over 1e100"
        rows[method][f"error in {quantity}"] = f"{size} at time {number(worst['time'], 4)}"
    methods = pd.Index([method for method, row in rows.items() if row], name="method")
    return pd.DataFrame([rows[method] for method in methods], methods).fillna("")
