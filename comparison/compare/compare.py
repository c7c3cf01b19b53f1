"""`compare`: solve, simulate, sort the runs, and ask theory what it expected."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...deterministic.master.master import master_cost
from ...methods import arguments
from ...methods.analyze.analyze import analyze
from ...methods.arguments import RunOptions
from ...methods.predict.predict import predict_briefly
from ...methods.settle import warn_user
from ...methods.simulate.plan import prepare
from ...methods.simulate.simulate import run
from ...methods.solve import solve
from ...methods.table import applies, require
from ...model.errors import SakinoWarning, ScenarioError, one_of, refuse
from ...model.scenario import Scenario, resolved
from ...model.system import FlowSystem, System
from ...numerics.arrays import Floats, floats
from ...stochastic.ensemble.outcomes import Statistic
from .ages import compared_ages
from .data import OneCase
from .epidemic import MeanFieldEpidemic
from .result import Comparison
from .sorting import Sorting

_Part = TypeVar("_Part")
_LARGEST_EXACT_LAW = 300
_MASTER_SECONDS = 2.0
_OVER = 0.01
"""An epidemic is over once so few are infected on average."""
_FORM = "Give a table like solve(scenario).counts, with time as its index and any of the scenario's columns."
_SAME_TIME = 1e-9


def compare(
    scenario: Scenario,
    *,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    n_jobs: int | None = None,
    threshold: int | None = None,
    approximation: pd.DataFrame | None = None,
    tolerance: float = 1e-6,
    ages: Mapping[str, ArrayLike] | None = None,
    keep_paths: bool = False,
    outcomes: bool = True,
    statistics: Mapping[str, Statistic] | None = None,
    control_variates: bool = False,
    standard_error: float | Mapping[str, float] | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Measure how far the mean field is from the stochastic model, and why.

    The arguments that are not listed here are those of `simulate`, and give the same runs.

    Args:
        scenario: What to compare.
        threshold: A major outbreak has more infections than this by the last time, without the initial cases.
            By default it is found from the sizes of the runs.
        approximation: Curves of your own, to be judged as the mean field is: a table with time as its index
            and any of the scenario's columns. They are judged at those of the output times that they have.
        tolerance: The mean field's, as in `solve`.
    """
    options = RunOptions.among(locals())
    curves = None if approximation is None else on_grid(approximation, resolved(scenario))
    threshold = None if threshold is None else _checked_threshold(threshold, resolved(scenario))
    plan = prepare(scenario, options)
    if plan.runs == 1:
        raise refuse("runs", 1, "one run cannot tell a bias from chance.", "Use at least 2, or simulate() for one.")
    system, extras = plan.system, _Extras()
    solution = solve(scenario, tolerance=tolerance)
    counts = solution._field.counts
    limit = None if plan.method == "exact" else np.array(cast(Any, plan.engine).expected())  # at an infinite size
    epidemic = MeanFieldEpidemic(system, solution._field, system.initial_cases)
    sorting = Sorting(plan, epidemic, counts if limit is None else limit, threshold)
    ensemble, states = run(plan, sorting.reducers())
    analysis = extras.attempt("analysis", lambda: analyze(scenario))
    outbreaks = sorting.finished(ensemble, states, None if analysis is None else analysis.r0)
    return Comparison(
        scenario=scenario,
        method=plan.method,
        seed=plan.seed,
        ensemble=ensemble,
        solution=solution,
        analysis=analysis,
        prediction=extras.attempt("prediction", lambda: predict_briefly(scenario, counts)),
        _ages=extras.attempt("ages", lambda: compared_ages(plan, ensemble, counts.sum(axis=1))) or (),
        _one_case=extras.attempt("one case", lambda: one_case(system)),
        _size_law=extras.attempt("final size", lambda: _size_law(system, ensemble._counts.mean)),
        _limit=limit,
        _outbreaks=outbreaks,
        _emptied=0 if outbreaks else int(states["sizes"]["ended"].sum()),
        _curves=curves,
        _missing=extras.missing,
    )


def _checked_threshold(threshold: Any, system: System) -> int:
    if not system.infection_columns:
        raise refuse("threshold", threshold, "the model has no infection, and so no outbreaks.", "Leave it out.")
    if isinstance(threshold, float) and 0 < threshold < 1:
        raise refuse("threshold", threshold, "this is a number of infections, not a share.", "Give a whole number.")
    if isinstance(threshold, float) and 1 <= threshold < 2**62:
        return int(threshold)
    return arguments.whole("threshold", threshold, 0, 2**62)


def one_case(system: System) -> OneCase | None:
    """Return Sakino's approximations if the model is of his kind, with the exact mean if that is quick."""
    if not applies("sakino", system):
        return None
    approximation = require("sakino", system).load()(system)
    if not applies("master", system) or master_cost(cast(FlowSystem, system)) > _MASTER_SECONDS:
        return OneCase(approximation, None, None)
    master = require("master", system).load()(system)
    return OneCase(approximation, master.mean[:, 0], master.rates[:, 0])


def _size_law(system: System, mean: Floats) -> Floats | None:
    """Return the exact chance of each final size from 0, if that is quick and the runs lasted to their end."""
    if system.population > _LARGEST_EXACT_LAW or mean[-1, list(system.infected)].sum() > _OVER:
        return None
    if not applies("final_size_distribution", system):
        return None
    law = require("final_size_distribution", system).load()(system)
    return None if law.warning else floats(np.bincount(law.sizes, law.probabilities))


@dataclass
class _Extras:
    """The parts that a comparison can do without. One that fails must not cost the runs that were made."""

    missing: dict[str, str] = field(default_factory=dict)

    def attempt(self, name: str, make: Callable[[], _Part | str]) -> _Part | None:
        """Return a part, or note why it is missing. Its own warnings are left to its section of the report."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SakinoWarning)
                part = make()
        except ScenarioError as error:
            part = str(error)
        except Exception as error:
            part = f"It failed with {error!r}."
            warn_user(f"The comparison lacks its {name}. {part}")
        if isinstance(part, str):
            self.missing[name] = part
            return None
        return part


def on_grid(given: Any, system: System) -> Floats:
    """Return the user's own curves as (times, columns), with NaN where the table has no value.

    Nothing is interpolated, since the error of that would be charged to the approximation.
    """
    table = _as_table(given, system)
    for name in table.columns:
        if name not in system.columns:
            raise refuse("approximation", name, "the scenario has no such column.", one_of(name, system.columns))
    if table.columns.has_duplicates or table.index.has_duplicates:
        raise refuse("approximation", list(table.columns), "a column or a time is given twice.", "Give each once.")
    table = table.sort_index()
    rows = table.index.get_indexer(pd.Index(system.times), method="nearest", tolerance=_SAME_TIME * system.horizon)
    curves = table.reindex(columns=list(system.columns)).to_numpy(float)[rows]
    curves[rows < 0] = np.nan
    if np.isnan(curves[system.times > 0]).all():
        rule = "the table has no value at any of the scenario's output times after 0."
        raise refuse("approximation.index", list(table.index), rule, "Evaluate it at scenario.times.")
    return curves


def _as_table(given: Any, system: System) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame | pd.Series | Mapping):
        raise refuse("approximation", given, "this must be a table.", _FORM)
    try:
        table = pd.DataFrame(given)
        if "time" in table.columns and "time" not in system.columns:
            table = table.set_index("time")
        elif isinstance(table.index, pd.RangeIndex) and table.index.name is None and len(table) == len(system.times):
            table = table.set_axis(system.times)
        table = table.astype(float).set_axis(table.index.astype(float))
    except (TypeError, ValueError) as error:
        raise refuse("approximation", str(error), "its times and values must be numbers.", _FORM) from None
    if table.empty or np.isinf(table.to_numpy()).any() or not np.isfinite(table.index).all():
        raise refuse("approximation", list(table.columns), "it must hold finite times and values.", _FORM)
    return table
