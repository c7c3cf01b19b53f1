"""The default step: a share of the model's shortest time scale, shortened if the scheme's own mean asks for it.

The mean at steps h and 2h differs by three times the error at h. Both are found without drawing anything.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from ...model._arrays import Floats, floats
from ...model._errors import SakinoWarning, ScenarioError
from .plan import Plan, Tables
from .scales import fitted_step
from .workspace import Workspace

_AIMS = ((0.0012, 4e6), (0.005, 2e7), (0.02, 1e8))
"""An error in the mean, as a share of each column's peak, and the work that a run may take to get below it."""
_DOUBTFUL = 0.03
_MOST_ROWS, _MOST_CELLS = 1000, 1_000_000
_TRIALS, _CHEAP, _MOST_TRIAL_WORK = 5, 5e5, 1.2e7


def default_step(tables: Tables) -> float:
    step, error = tables.once("default step", lambda: _search(tables))
    if error > _DOUBTFUL:
        warnings.warn(
            f"At the default step of {step:.3g} the leap's mean is off by about {error:.0%} of a column's peak in a "
            "large population. A step that would mend this makes runs slow: give one as step=, or shorten the run.",
            SakinoWarning,
            stacklevel=2,
        )
    return step


def _search(tables: Tables) -> tuple[float, float]:
    """The step and its error. A small error that is cut a little is not found again if that would be slow."""
    times, error = tables.system.times, 0.0
    step = fitted_step(tables.scales.step, times)
    for _ in range(_TRIALS):
        error, work = _step_error(tables, step)
        shorter = fitted_step(step / _shortening(error, work), times)
        settled = shorter >= step or (step < 2.5 * shorter and error < _DOUBTFUL and work > _CHEAP)
        step, error = shorter, error * (shorter / step) ** 2
        if settled:
            break
    return step, error


def _step_error(tables: Tables, step: float) -> tuple[float, float]:
    """The greatest error of a column's mean over its peak, and the work of a run. A long run is judged by its start."""
    system = tables.system
    rows = max(min(_MOST_ROWS, _MOST_CELLS // (system.n_groups * len(system.columns))), 10)
    gap = 2 * step * math.ceil(system.horizon / (2 * step * rows))
    times = floats(gap * np.arange(int(system.horizon / gap * (1 + 1e-9)) + 1))
    workspace = Workspace(Plan(tables, times, step))
    try:
        fine = workspace.expect(_MOST_TRIAL_WORK).sum(axis=1)
        coarse = Workspace(Plan(tables, times[: max(len(fine), 1)], 2 * step)).expect().sum(axis=1)
    except ScenarioError:  # A run need not explode because its mean does, and one that does will say so.
        return 0.0, math.inf
    return _gap(fine, coarse[: len(fine)], len(system.states)) / 3, workspace.work * len(times) / max(len(fine), 1)


def _gap(fine: Floats, coarse: Floats, states: int) -> float:
    """A state that people only flit through is judged against the flows."""
    peaks = fine.max(axis=0, initial=1e-300)
    peaks[:states] = np.maximum(peaks[:states], 1e-3 * peaks[states:].max(initial=0.0))
    return float((np.abs(fine - coarse) / peaks).max(initial=0.0))


def _shortening(error: float, work: float) -> float:
    """The error goes as the square of the step, and the work at worst as one over that."""
    factor = max(min(1.05 * math.sqrt(error / aim), math.sqrt(most / (work + 1))) for aim, most in _AIMS)
    return min(factor, 8.0) if factor > 1.05 else 1.0
