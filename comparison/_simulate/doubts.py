"""What makes an ensemble less sure than it looks."""

from __future__ import annotations

from ...stochastic._ensemble.controls import FEWEST_RUNS
from . import precision
from .ensemble import Ensemble
from .plan import Plan


def doubts(plan: Plan, ensemble: Ensemble, most: int) -> tuple[str, ...]:
    """The warnings that go with an ensemble. `most` is the number of runs that memory holds."""
    found = []
    if plan.control_variates and ensemble._controlled is None:
        need = f"at least {FEWEST_RUNS} runs, and events in most of them"
        found.append(f"Control variates need {need}. The mean of these {ensemble.runs:,} runs is the plain one.")
    found += precision.missed(ensemble, plan.precision)
    if plan.precision and precision.shortfall(ensemble, plan.precision)[1] == 0:
        alike = f"All {ensemble.runs:,} runs agree, so the standard error of 0 is no sign of precision"
        found.append(f"{alike}: they may have missed a rare event. Ask for more runs, without standard_error.")
    if plan.runs is None and ensemble.runs >= most:
        found.append(f"Memory holds no more than {most:,} runs. Use outcomes=False, without keep_paths, to go on.")
    return tuple(found)
