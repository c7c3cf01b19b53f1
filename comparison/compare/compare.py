"""`compare`: solve, simulate, sort the runs, and ask theory what it expected."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...methods.analyze.analyze import analyze
from ...methods.predict.predict import predict_briefly
from ...methods.simulate import arguments
from ...methods.simulate.plan import Plan, prepare
from ...methods.simulate.simulate import run
from ...methods.solve.solve import solve
from ...methods.table import applies, require
from ...model.errors import SakinoWarning, ScenarioError, refuse
from ...model.scenario import Scenario, resolved
from ...model.system import System
from ...numerics.arrays import Floats, floats
from ...stochastic.ensemble.outcomes import Statistic
from .ages import compared_ages
from .approximation import on_grid
from .comparison import Comparison
from .course import Course, initial_cases
from .one_case import one_case
from .sorting import Sorting

if TYPE_CHECKING:
    import pandas as pd

_Part = TypeVar("_Part")

_LARGEST_EXACT_LAW = 300
_OVER = 0.01
"""An epidemic is over once so few are infected on average."""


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
        threshold: A major outbreak has more infections than this by the last time, without the first cases.
            By default it is found from the sizes of the runs.
        approximation: Curves of your own, to be judged as the mean field is: a table with time as its index
            and any of the scenario's columns. They are judged at those of the output times that they have.
        tolerance: The mean field's, as in `solve`.
    """
    curves = None if approximation is None else on_grid(approximation, resolved(scenario))
    threshold = None if threshold is None else _checked_threshold(threshold, resolved(scenario))
    plan = prepare(
        scenario,
        runs=runs,
        seed=seed,
        method=method,
        step=step,
        n_jobs=n_jobs,
        ages=ages,
        keep_paths=keep_paths,
        outcomes=outcomes,
        statistics=statistics,
        control_variates=control_variates,
        standard_error=standard_error,
        seconds=seconds,
        checkpoint=checkpoint,
        progress=progress,
    )
    if plan.runs == 1:
        raise refuse("runs", 1, "one run cannot tell a bias from chance.", "Use at least 2, or simulate() for one.")
    return _compared(plan, tolerance, threshold, curves)


def _checked_threshold(threshold: Any, system: System) -> int:
    if not system.infection_columns:
        raise refuse("threshold", threshold, "the model has no infection, and so no outbreaks.", "Leave it out.")
    if isinstance(threshold, float) and 0 < threshold < 1:
        raise refuse("threshold", threshold, "this is a number of infections, not a share.", "Give a whole number.")
    if isinstance(threshold, float) and 1 <= threshold < 2**62:
        return int(threshold)
    return arguments.whole("threshold", threshold, 0, 2**62)


def _compared(plan: Plan, tolerance: float, threshold: int | None, curves: Floats | None) -> Comparison:
    scenario, system, extras = plan.scenario, plan.system, _Extras()
    solution = solve(scenario, tolerance=tolerance)
    counts = solution._field.counts
    limit = None if plan.method == "exact" else _infinite_limit(plan)
    course = Course(system, solution._field, initial_cases(system))
    sorting = Sorting(plan, course, counts if limit is None else limit, threshold)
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


def _infinite_limit(plan: Plan) -> Floats:
    """What the leap would give at this step in an infinite population."""
    engine: Any = plan.engine
    return np.array(engine.expected())


def _size_law(system: System, mean: Floats) -> Floats | None:
    """The exact chance of each final size from 0, if that is quick and the runs lasted to their end."""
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
        """A part's own warnings are left to its section of the report."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SakinoWarning)
                part = make()
        except ScenarioError as error:
            part = str(error)
        except Exception as error:
            part = f"It failed with {error!r}."
            warnings.warn(f"The comparison lacks its {name}. {part}", SakinoWarning, stacklevel=4)
        if isinstance(part, str):
            self.missing[name] = part
            return None
        return part
