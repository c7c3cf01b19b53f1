"""The default step: a share of the model's shortest time scale, shortened if the scheme's own mean asks for it.

The mean at steps h and 2h differs by three times the error at h. Both are found without drawing anything. They
are compared on a grid of their own, so a second look is taken at the output times, where something brief may be asked
about. That one is with a step that is no multiple of h, since h and 2h can overshoot a jump in crowding alike.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from ...model.errors import SakinoWarning, ScenarioError
from ...numerics.arrays import Floats, floats
from .plan import ModelTables, Plan
from .scales import fitted_step
from .workspace import Workspace

_AIMS = ((0.0012, 4e6), (0.005, 2e7), (0.02, 1e8))
"""An error in the mean, as a share of each column's peak, and the work that a run may take to get below it."""
_DOUBTFUL = 0.03
_MOST_ROWS, _MOST_CELLS = 1000, 1_000_000
_TRIALS, _CHEAP, _MOST_TRIAL_WORK = 5, 5e5, 1.2e7
_ASKEW, _FINER = math.sqrt(5), math.sqrt(3)


def default_step(tables: ModelTables) -> float:
    step, error = tables.once("default step", lambda: _search(tables))
    if error > _DOUBTFUL:
        warnings.warn(
            f"At the default step of {step:.3g} the leap's mean is off by about {error:.0%} of a column's peak in a "
            "large population. A step that would mend this makes runs slow: give one as step=, or shorten the run.",
            SakinoWarning,
            stacklevel=2,
        )
    return step


def step_errors(tables: ModelTables, step: float, runs: int) -> tuple[Floats, Floats]:
    """Return the mean in a large population and the step's error in it, as (times, columns), for so many runs.

    The error is found from a shorter step that is no fraction of this one. A long run is judged by its first rows.
    """
    most = _MOST_TRIAL_WORK * min(1 + runs // 100, 10)
    times, gaps = tables.system.times, np.diff(tables.system.times, prepend=0.0)
    between = (times - gaps / _FINER)[gaps < step / _FINER]  # Outputs this close would end both steps alike.

    def means(length: float, rows: Floats) -> Floats:
        try:
            found = Workspace(Plan(tables, rows, length)).expect(most).sum(axis=1)
            return found[np.isin(rows[: len(found)], times)]
        except ScenarioError:
            return np.empty((0, len(tables.system.columns)))

    both = (step, times), (step / _FINER, np.union1d(times, between))
    own, fine = tables.once(("step errors", step, most), lambda: [means(*trial) for trial in both])
    return own[: len(fine)], (own[: len(fine)] - fine[: len(own)]) / (1 - _FINER**-2)


def _search(tables: ModelTables) -> tuple[float, float]:
    """Return the step and its error. A small error that is cut a little is not found again if that would be slow."""
    times, error = tables.system.times, 0.0
    step = fitted_step(tables.step, times)
    for _ in range(_TRIALS):
        error, work = _step_error(tables, step)
        shorter = fitted_step(step / _shortening(error, work), times)
        settled = shorter >= step or (step < 2.5 * shorter and error < _DOUBTFUL and work > _CHEAP)
        step, error = shorter, error * (shorter / step) ** 2
        if settled:
            break
    return step, error


def _step_error(tables: ModelTables, step: float) -> tuple[float, float]:
    """Return the worst error of a column's mean over its peak, and a run's work. A long run is judged by its start."""
    system = tables.system
    rows = max(min(_MOST_ROWS, _MOST_CELLS // (system.n_groups * len(system.columns))), 10)
    gap = 2 * step * math.ceil(system.horizon / (2 * step * rows))
    times = floats(gap * np.arange(int(system.horizon / gap * (1 + 1e-9)) + 1))
    workspace = Workspace(Plan(tables, times, step))
    try:
        fine = workspace.expect(_MOST_TRIAL_WORK).sum(axis=1)
        coarse = Workspace(Plan(tables, times[: max(len(fine), 1)], 2 * step)).expect().sum(axis=1)
        outputs = system.times[system.times <= (system.horizon if len(fine) == len(times) else gap * (len(fine) - 1))]
        asked, askew = (_means_at(tables, outputs, rows, length) for length in (step, _ASKEW * step))
    except ScenarioError:  # A run need not explode because its mean does, and one that does will say so.
        return 0.0, math.inf
    errors = np.vstack([(fine - coarse[: len(fine)]) / 3, (asked - askew) / (_ASKEW**2 - 1)])
    peaks = _peaks(np.vstack([fine, asked]), len(system.states))
    return float((np.abs(errors) / peaks).max(initial=0.0)), workspace.work * len(times) / max(len(fine), 1)


def _means_at(tables: ModelTables, outputs: Floats, most: int, step: float) -> Floats:
    """Return the scheme's means at `most` of the outputs or fewer, as (times, columns)."""
    if not outputs.any():
        return np.empty((0, len(tables.system.columns)))
    return Workspace(Plan(tables, floats(outputs[:: math.ceil(len(outputs) / most)]), step)).expect().sum(axis=1)


def _peaks(means: Floats, states: int) -> Floats:
    """Return each column's peak. A state that people only pass through is judged against the flows."""
    peaks = means.max(axis=0, initial=1e-300)
    peaks[:states] = np.maximum(peaks[:states], 1e-3 * peaks[states:].max(initial=0.0))
    return peaks


def _shortening(error: float, work: float) -> float:
    """Return what to divide the step by. The error goes as its square, and the work at worst as one over that."""
    factor = max(min(1.05 * math.sqrt(error / aim), math.sqrt(most / (work + 1))) for aim, most in _AIMS)
    return min(factor, 8.0) if factor > 1.05 else 1.0
