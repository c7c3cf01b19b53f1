"""The tau leap, as an ensemble sees it. `step` describes the scheme."""

from __future__ import annotations

import warnings

import numpy as np

from ...model.errors import SakinoWarning, ScenarioError, refuse
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ..runtime.driver import CompiledEngine
from ..runtime.engine import MOST_CONTROLS, Activity, Request
from .families import spent
from .plan import ModelTables, Plan, control_channels, tables_of
from .scales import fitted_step, ticks
from .step_size import default_step, step_errors
from .workspace import Workspace

_MOST_STEPS = 1e11
_FEWEST_TICKS = 256
_SECONDS_A_COUNT, _SECONDS_A_STEP = 3e-8, 3e-7


class LeapEngine(CompiledEngine):
    """Cohorts thinned by binomial draws, at a cost that does not depend on their size, for any model of flows."""

    _workspace = Workspace
    step: float
    """The longest step. It divides a regular gap between outputs, so it may be shorter than was asked."""

    def __init__(self, system: FlowSystem, request: Request, step: float | None = None) -> None:
        super().__init__(system)
        tables = tables_of(system)
        _require_an_end(system, step or tables.step, step is None)
        step = default_step(tables) if step is None else fitted_step(step, system.times)
        _warn_of_early_rows(system, step)
        edges = _control_edges(tables, step) if request.controls else np.empty(0)
        self._plan, self.step = Plan(tables, system.times, step, request, edges), step
        self._steps = system.horizon / step + len(self._plan.cuts[0])
        self._idle.append(self._new_driver())

    def _new_driver(self) -> Workspace:
        return self._workspace(self._plan)

    @property
    def cost(self) -> float:
        system = self._plan.system
        counts = sum(len(own.family.states) * (60 if own.settled else 3) for own in self._plan.families)
        return self._steps * (_SECONDS_A_STEP + _SECONDS_A_COUNT * counts * system.n_groups)

    @property
    def memory(self) -> float:
        """As if each family that has to remember its entrants kept them for the whole run."""
        families, groups = self._plan.families, self._plan.system.n_groups
        kept = [own for own in families if own.recorded or own.narrows]
        blocks = [(min(self._steps, 1e5) + len(own.leaves), len(own.family.states)) for own in kept]
        return 4e6 * len(families) + sum(2 * count * (72 + 16 * states * groups) for count, states in blocks)

    def expected(self) -> Floats:
        """Return the scheme's limit in an infinite population, as (times, groups, columns).

        Its gap from the mean field is the step's error, and a simulated mean's gap from it is the finite-size bias.
        """
        plan = self._plan
        return Workspace(Plan(plan.tables, plan.times, plan.step)).expect()

    def step_error(self, means: Floats, runs: int) -> Floats:
        """Return how far the step has moved these means of so many runs, as (times, columns), or 0 where unknown.

        Where the runs fall short of a large population's mean, as by dying out, their error is less in proportion.
        A state is changed only by flows, so it is no further off than all of those together.
        """
        own, errors = step_errors(self._plan.tables, self.step, runs)
        found = np.zeros(means.shape)
        found[: len(own)] = errors * np.clip(means[: len(own)] / (own + 1e-300) + (own < 1), 0, 1)
        most = np.abs(found[:, len(self._plan.system.states) :]).sum(axis=1, keepdims=True)
        return np.clip(found, -most, most)

    def outrun_crowding(self, seed: int, runs: int) -> dict[str, float]:
        """Return, by the place of each flow whose crowding changes too fast for the step, a P at which it does.

        The first few of so many runs are made again to find out.
        """
        plan = self._plan
        if not any(flow.crowded for flow in plan.system.flows):
            return {}
        return self._workspace(Plan(plan.tables, plan.times, plan.step)).outrun(seed, min(2 + runs // 25, runs, 100))


def _require_an_end(system: FlowSystem, step: float, chosen: bool) -> None:
    if system.horizon / step > _MOST_STEPS:
        origin = "the model's fastest rate asks for this step, and " if chosen else ""
        remedy = 'Check the units of the rates, give a longer step, shorten the run, or use method="exact".'
        raise refuse("step", step, f"{origin}a run would take over {_MOST_STEPS:.0e} such steps.", remedy)


def _warn_of_early_rows(system: FlowSystem, step: float) -> None:
    """Warn where rounding times to ticks matters: at outputs within a few of the start, if a duration is as short."""
    last = system.times[ticks(system.times, step) < _FEWEST_TICKS].max(initial=0.0)
    laws = {law for flow in system.transitions for law in flow.law if law.end > 0} if last else ()
    if any(np.diff(spent(law, np.array([0.0, last]))) > 1e-3 for law in laws):
        warnings.warn(
            f"The rows up to time {last:.3g} are too near the start to be right at a step of {step:.3g}. "
            'Take them from a shorter run, give a shorter step, or use method="exact".',
            SakinoWarning,
            stacklevel=2,
        )


def _control_edges(tables: ModelTables, step: float) -> Floats:
    """Return the times between bins of control variates: closest where most happens, and at a few output times."""
    system = tables.system
    times, bins = Activity.grid(system.horizon), MOST_CONTROLS // control_channels(system)[1]
    try:
        events = Workspace(Plan(tables, times, step)).expect()[:, :, len(system.states) :].sum(axis=(1, 2))
    except ScenarioError:  # Where the mean explodes, any bins will do.
        events = times
    inner = system.times[(system.times > 0) & (system.times < system.horizon)]
    kept = inner if len(inner) <= bins // 3 else np.empty(0)
    count = min(bins - len(kept), round(system.horizon / step) or 1)
    return np.union1d(Activity(times, events).knots(count + 1)[1:-1], kept)
