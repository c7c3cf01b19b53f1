"""Running until the standard errors are small enough.

The number of runs grows in stages, each chosen from the errors of the last. So where it stops depends on the seed
alone, and the result is the same as if that number had been asked for.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import pandas as pd

from ...model.errors import refuse
from ...stochastic.ensemble.reducers import State
from ...stochastic.ensemble.runner import Runner
from . import rare
from .ensemble import Ensemble
from .plan import Plan

FIRST_RUNS = 128
_MARGIN = 1.1
_MOST_GROWTH = 4
_HOPELESS = 2
"""A precision is refused once it seems to need this many times the runs that can be made."""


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
    """The result of `most` runs, or of as many as the plan's precision needs.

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
        waiting = ratio <= 1 and isinstance(result, Ensemble) and rare.is_awaited(plan, result)
        if (ratio <= 1 and not waiting) or runs >= most or time.monotonic() >= deadline:
            return result, states
        if plan.runs is None and plan.seconds is None and runs > 1000 and runs * ratio * ratio > _HOPELESS * most:
            rule = f"{name} would need about {runs * ratio * ratio:.1g} runs, and at most {most:.1g} can be made."
            remedy = "Ask for less, set a limit with runs or seconds, or use control_variates=True or outcomes=False."
            raise refuse("standard_error", plan.precision[name], rule, remedy)
        goal = _MOST_GROWTH * runs if waiting else next_stage(runs, ratio)


def missed(result: Measured, wanted: Mapping[str, float]) -> list[str]:
    """A warning, if a precision was not reached."""
    name, ratio = shortfall(result, wanted) if wanted else ("", 0.0)
    if ratio <= 1:
        return []
    reached = f"the standard error of {name} is {ratio * wanted[name]:.3g}, not the {wanted[name]:.3g} asked for"
    return [f"After {result.runs:,} runs {reached}. Allow more runs or time."]


def shortfall(ensemble: Measured, wanted: Mapping[str, float]) -> tuple[str, float]:
    """The column or outcome that is furthest from its precision, and its standard error over the one wanted."""
    errors = ensemble.standard_error.max(skipna=False)
    ratios = {
        name: (errors[name] if name in errors else ensemble.outcomes[name].sem()) / most
        for name, most in wanted.items()
    }
    ratios = {name: math.inf if math.isnan(ratio) else float(ratio) for name, ratio in ratios.items()}
    worst = max(ratios, key=ratios.__getitem__)
    return worst, ratios[worst]


def next_stage(runs: int, ratio: float) -> int:
    """Never a great leap: an early estimate of the error is rough, and control variates improve as they learn."""
    return math.ceil(runs * min(_MARGIN * ratio * ratio, _MOST_GROWTH))
