"""Running until the standard errors are small enough.

The number of runs grows in stages, each chosen from the errors of the last. So where it stops depends on the seed
alone, and the result is the same as if that number had been asked for.

An outcome may be too rare to have shown in a standard error, as is a major outbreak from an unlikely start. The mean
field does not die out by chance, so it shows how far the runs could go. While hardly any has come half as far, the
runs' own standard error is not trusted.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from ...model.errors import ScenarioError, refuse
from ...model.system import System
from ...numerics.arrays import Floats
from ...reporting.words import number
from ...stochastic.ensemble.reducers import State
from ...stochastic.ensemble.runner import Runner
from .plan import Plan
from .result import Ensemble

FIRST_RUNS = 128
_MARGIN = 1.1
_MOST_GROWTH = 4
_HOPELESS = 2
"""A precision is refused once it seems to need this many times the runs that can be made."""
_ENOUGH = 10
"""So many runs of a kind give its share of the standard error to within about a sixth."""
_LONGEST_WAIT_RUNS, _LONGEST_WAIT_EVENTS = 30_000, 3e7
_TOLERANCE, _EFFORT = 0.01, 0.02


class Measured(Protocol):
    """An ensemble or a contrast."""

    @property
    def runs(self) -> int: ...

    @property
    def standard_error(self) -> pd.DataFrame: ...

    @property
    def outcomes(self) -> pd.DataFrame: ...


_Measured = TypeVar("_Measured", bound=Measured)


def pursue(
    plan: Plan, runner: Runner, most: int, deadline: float, assemble: Callable[[dict[str, State]], _Measured]
) -> tuple[_Measured, dict[str, State]]:
    """Return the result of `most` runs, or of as many as the plan's precision needs.

    The stage under way is noted in the checkpoint, so that a resumed run stops where an unbroken one does.
    """
    if not plan.precision:
        states = runner.advance(most, deadline)[1]
        return assemble(states), states
    resumed = runner.notes.get("precision") == plan.precision
    goal = max(runner.notes["goal"] if resumed else FIRST_RUNS, runner.held)
    while True:
        runner.notes = {"precision": plan.precision, "goal": goal}
        runs, states = runner.advance(min(goal, most), deadline)
        result = assemble(states)
        name, ratio = shortfall(result, plan.precision)
        waiting = ratio <= 1 and isinstance(result, Ensemble) and is_awaited(plan, result)
        if (ratio <= 1 and not waiting) or runs >= most or time.monotonic() >= deadline:
            return result, states
        if plan.runs is None and plan.seconds is None and runs > 1000 and runs * ratio * ratio > _HOPELESS * most:
            rule = f"{name} would need about {runs * ratio * ratio:.1g} runs, and at most {most:.1g} can be made."
            remedy = "Ask for less, set a limit with runs or seconds, or use control_variates=True or outcomes=False."
            raise refuse("standard_error", plan.precision[name], rule, remedy)
        goal = _MOST_GROWTH * runs if waiting else next_stage(runs, ratio)


def missed(result: Measured, wanted: Mapping[str, float]) -> list[str]:
    """Return a warning, if a precision was not reached."""
    name, ratio = shortfall(result, wanted) if wanted else ("", 0.0)
    if ratio <= 1:
        return []
    reached = f"the standard error of {name} is {ratio * wanted[name]:.3g}, not the {wanted[name]:.3g} asked for"
    return [f"After {result.runs:,} runs {reached}. Allow more runs or time."]


def shortfall(ensemble: Measured, wanted: Mapping[str, float]) -> tuple[str, float]:
    """Return the column or outcome that is furthest from its precision, and its standard error over the one wanted."""
    errors = ensemble.standard_error.max(skipna=False)
    ratios = {
        name: (errors[name] if name in errors else ensemble.outcomes[name].sem()) / most
        for name, most in wanted.items()
    }
    ratios = {name: math.inf if math.isnan(ratio) else float(ratio) for name, ratio in ratios.items()}
    worst = max(ratios, key=ratios.__getitem__)
    return worst, ratios[worst]


def next_stage(runs: int, ratio: float) -> int:
    """Return the next number of runs, never far more: early errors are rough, and control variates improve."""
    return math.ceil(runs * min(_MARGIN * ratio * ratio, _MOST_GROWTH))


def is_awaited(plan: Plan, ensemble: Ensemble) -> bool:
    """Say whether more runs should be made, to see an outcome that the mean field says there may be."""
    return not _waited_long(plan, ensemble) and bool(_beyond(plan, _reach(ensemble)).any())


def missed_rare_outcome(plan: Plan, ensemble: Ensemble) -> Iterator[str]:
    """Yield a warning, if the wait was cut short, or if the runs never come near the mean field at any time."""
    reach = _reach(ensemble)
    beyond = _beyond(plan, reach.max(axis=0) if _waited_long(plan, ensemble) else reach)
    if beyond.any():
        row, column = np.unravel_index(beyond.argmax(), beyond.shape)
        yield (
            f"Under {_ENOUGH} of the {ensemble.runs:,} runs came halfway to the mean field's {number(beyond.max(), 3)} "
            f"for {plan.system.columns[column]} at time {plan.system.times[row]:.6g}. If that is a rare outcome, the "
            "standard errors and confidence limits are too small. Ask for more runs, without standard_error."
        )


def _waited_long(plan: Plan, ensemble: Ensemble) -> bool:
    events = ensemble._counts.mean[-1, len(plan.system.states) :].sum()
    return bool(ensemble.runs >= _LONGEST_WAIT_RUNS or ensemble.runs * events >= _LONGEST_WAIT_EVENTS)


def _reach(ensemble: Ensemble) -> Floats:
    """Return what enough of the runs have reached, as (times, columns)."""
    return ensemble._counts.quantile(max(1 - _ENOUGH / ensemble.runs, 0.5))


def _beyond(plan: Plan, reach: Floats) -> Floats:
    """Return the mean field where it is far beyond this reach, and otherwise 0. An outcome may depend on any column."""
    columns = plan.system.columns
    asked = np.isin(columns, list(plan.precision)) | (not set(plan.precision) <= set(columns))
    least = np.array([min(plan.precision.get(column, 1.0), 1.0) for column in columns])
    field = _mean_field(plan.system)
    return np.where(asked & (field > 2 * reach + least), field, 0.0)


@lru_cache(maxsize=2)
def _mean_field(system: System) -> Floats:
    """Return the mean field roughly, as (times, columns), or 0 if it cannot be found quickly."""
    from ...deterministic.mean_field.result import Request
    from ..mean_field import quiet_mean_field

    try:
        return quiet_mean_field(system, Request("auto", _TOLERANCE, effort=_EFFORT)).counts.sum(axis=1)
    except ScenarioError:
        return np.zeros((len(system.times), len(system.columns)))
