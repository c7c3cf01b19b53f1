"""What makes an ensemble less sure than it looks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...reporting.words import number
from ...stochastic.ensemble.controls import FEWEST_RUNS
from . import precision, rare
from .ensemble import Ensemble
from .plan import Plan

_UNSEEN = 3
"""No mean is surer than so many people in all the runs together."""
_MARGIN = 1.5
"""A step's error counts if it passes a column's greatest standard error, or so many of its own time's."""


def doubts(plan: Plan, ensemble: Ensemble, most: int, judge_step: bool = False) -> tuple[str, ...]:
    """The warnings that go with an ensemble. `most` is the number of runs that memory holds.

    `judge_step` is for callers that do not measure the step's error themselves, as comparisons and studies do.
    """
    found = []
    if plan.control_variates and ensemble._controlled is None:
        need = f"at least {FEWEST_RUNS} runs, and events in most of them"
        found.append(f"Control variates need {need}. The mean of these {ensemble.runs:,} runs is the plain one.")
    found += precision.missed(ensemble, plan.precision)
    if plan.precision and precision.shortfall(ensemble, plan.precision)[1] == 0:
        alike = f"All {ensemble.runs:,} runs agree in what was asked, so a standard error of 0 is no sign of precision"
        found.append(f"{alike}: they may have missed a rare event. Ask for more runs, without standard_error.")
    elif plan.precision and precision.shortfall(ensemble, plan.precision)[1] <= 1:
        found += rare.missed(plan, ensemble)
    if plan.runs is None and ensemble.runs >= most:
        found.append(f"Memory holds no more than {most:,} runs. Use outcomes=False, without keep_paths, to go on.")
    if ensemble.step is not None:
        found += list(_of_crowding(plan, ensemble)) or (_of_the_step(plan, ensemble) if judge_step else ())
    return tuple(found)


def _of_crowding(plan: Plan, ensemble: Ensemble) -> Iterator[str]:
    engine: Any = plan.engine
    for place, people in engine.outrun_crowding(plan.seed, ensemble.runs).items():
        yield (
            f"The crowding of {place} changes too sharply near P = {people:,.0f} for a step of {engine.step:.3g}, "
            f'so the {plan.method}\'s mean and spread may be off there and later. Use method="exact".'
        )


def _of_the_step(plan: Plan, ensemble: Ensemble) -> Iterator[str]:
    """Where the step's error passes the standard error. The worst place is named."""
    if ensemble.runs == 1:
        return
    engine: Any = plan.engine
    errors = np.abs(engine.step_error(ensemble._counts.mean, ensemble.runs))
    noise = ensemble._estimate.standard_error
    ratios = errors / np.maximum(np.minimum(_MARGIN * noise, noise.max(axis=0)), _UNSEEN / ensemble.runs)
    if ratios.max() > 1:
        row, column = np.unravel_index(((ratios > 1) * errors / (noise.max(axis=0) + 1e-9)).argmax(), errors.shape)
        yield (
            f"The step of {engine.step:.3g} may move the mean of {plan.system.columns[column]} at time "
            f"{plan.system.times[row]:.6g} by about {number(errors[row, column], 2)}, or more after a brief burst. "
            f"The standard error of {number(noise.item(row, column), 2)} leaves that out, as do the confidence limits. "
            f'If it matters, give a step under {engine.step / np.sqrt(2 * ratios.max()):.2g} or use method="exact".'
        )
