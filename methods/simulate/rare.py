"""Outcomes that are too rare to have shown in a standard error, such as a major outbreak from an unlikely start.

The mean field does not die out by chance, so it shows how far the runs could go. While hardly any has come half as
far, the runs' own standard error is not trusted.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...model.errors import ScenarioError
from ...model.system import System
from ...numerics.arrays import Floats
from ...reporting.words import number
from .ensemble import Ensemble
from .plan import Plan

_ENOUGH = 10
"""So many runs of a kind give its share of the standard error to within about a sixth."""
_MOST_RUNS, _MOST_EVENTS = 30_000, 3e7
_TOLERANCE, _EFFORT = 0.01, 0.02


def is_awaited(plan: Plan, ensemble: Ensemble) -> bool:
    """Whether more runs should be made, to see an outcome that the mean field says there may be."""
    return not _waited_long(plan, ensemble) and bool(_beyond(plan, _reach(ensemble)).any())


def missed(plan: Plan, ensemble: Ensemble) -> Iterator[str]:
    """A warning, if the wait was cut short, or if the runs never come near the mean field at any time."""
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
    return bool(ensemble.runs >= _MOST_RUNS or ensemble.runs * events >= _MOST_EVENTS)


def _reach(ensemble: Ensemble) -> Floats:
    """What enough of the runs have reached, as (times, columns)."""
    return ensemble._counts.quantile(max(1 - _ENOUGH / ensemble.runs, 0.5))


def _beyond(plan: Plan, reach: Floats) -> Floats:
    """The mean field where it is far beyond this reach, and otherwise 0. An outcome may depend on any column."""
    columns = plan.system.columns
    asked = np.isin(columns, list(plan.precision)) | (not set(plan.precision) <= set(columns))
    least = np.array([min(plan.precision.get(column, 1.0), 1.0) for column in columns])
    field = _mean_field(plan.system)
    return np.where(asked & (field > 2 * reach + least), field, 0.0)


@lru_cache(maxsize=2)
def _mean_field(system: System) -> Floats:
    """Roughly, as (times, columns), or 0 if it cannot be found quickly."""
    from ...deterministic.mean_field.result import Request
    from ..solve.dispatch import quiet_mean_field

    try:
        return quiet_mean_field(system, Request("auto", _TOLERANCE, effort=_EFFORT)).counts.sum(axis=1)
    except ScenarioError:
        return np.zeros((len(system.times), len(system.columns)))
