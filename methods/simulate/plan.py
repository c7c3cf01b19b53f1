"""From the arguments of `simulate` to a checked plan, with its engine, its seed and the workers that fit in memory."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from ...model.errors import ScenarioError, refuse
from ...model.scenario import Scenario, defaults, resolved
from ...model.system import System
from ...numerics.arrays import Floats
from ...stochastic.ensemble import controls, counts
from ...stochastic.ensemble.checkpoint import Checkpoint
from ...stochastic.ensemble.outcomes import Statistic
from ...stochastic.ensemble.resuming import saved_step
from ...stochastic.ensemble.workers import Workers
from ...stochastic.runtime.engine import Engine, Request
from ...stochastic.runtime.free_memory import free_memory
from .. import arguments
from ..arguments import MOST_RUNS, RunOptions
from ..settle import settled
from ..table import applies, names
from .engines import make_engine
from .records import outcome_names

_Value = TypeVar("_Value")

_RUNS = 1000
_USABLE = 0.9
_COPIES = 2.5
"""Rows are held twice while they are merged, and once more as a table."""
_STATES_A_WORKER = 4
_CONTROLS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    scenario: Scenario
    system: System
    engine: Engine
    method: str
    step: float | None
    """As it was asked for. The engine has the one in use."""
    seed: int
    runs: int | None
    """With a precision or a time budget, the most that may be made."""
    precision: dict[str, float]
    seconds: float | None
    n_jobs: int | None
    ages: dict[str, Floats]
    keep_paths: bool
    outcomes: bool
    statistics: dict[str, Statistic]
    control_variates: bool
    checkpoint: Checkpoint | None
    progress: bool | None
    alternative: Scenario | None = None
    """The other side of a contrast."""

    @property
    def age_bins(self) -> int:
        return sum(len(edges) - 1 for edges in self.ages.values())

    @property
    def cells(self) -> int:
        """The counts in one run."""
        return len(self.system.times) * self.system.n_groups * len(self.system.columns)


def prepare(scenario: Scenario, options: RunOptions) -> Plan:
    """Return the plan of a simulation, or refuse an option that is wrong or a model that the method cannot take."""
    system, usual = resolved(scenario), defaults(scenario)
    method, step = _method_and_step(scenario, options.method, options.step)
    runs, error, seconds = options.runs, options.standard_error, options.seconds
    if error is None and seconds is None:
        runs = _first(runs, usual.runs, _RUNS)
    outcomes = arguments.flag("outcomes", options.outcomes)
    controls = arguments.flag("control_variates", options.control_variates)
    own = arguments.statistics(_first(options.statistics, {}), outcome_names(system))
    kept = [*(outcome_names(system) if outcomes else ()), *own]
    bins = arguments.age_bins(_first(options.ages, {}), system)
    saved = None if options.checkpoint is None else Checkpoint(arguments.folder(options.checkpoint))
    request = Request(tuple((system.states.index(state), edges) for state, edges in bins.items()), controls)
    plan = Plan(
        scenario=scenario,
        method=method,
        step=step,
        seed=chosen_seed(_first(options.seed, usual.seed), saved),
        runs=None if runs is None else arguments.whole("runs", runs, 1, arguments.MOST_RUNS),
        precision={} if error is None else arguments.precision(error, system.columns, kept),
        seconds=None if seconds is None else arguments.positive("seconds", seconds),
        n_jobs=None if options.n_jobs is None else arguments.jobs(options.n_jobs),
        ages=bins,
        keep_paths=arguments.flag("keep_paths", options.keep_paths),
        outcomes=outcomes,
        statistics=own,
        control_variates=controls,
        checkpoint=saved,
        progress=None if options.progress is None else arguments.flag("progress", options.progress),
        system=(system := settled(scenario)),
        engine=make_engine(system, method, request, step),
    )
    return at_saved_step(plan, lambda step: make_engine(system, method, request, step))


def at_saved_step(plan: Plan, make: Callable[[float], Engine]) -> Plan:
    """Return the plan at the step of its checkpoint if none was asked for, since the default may have changed."""
    step = saved_step(plan.checkpoint, plan.method) if plan.step is None else None
    return plan if step is None or step == plan.engine.step else replace(plan, step=step, engine=make(step))


def _first(*values: _Value | None) -> _Value | None:
    return next((value for value in values if value is not None), None)


def _method_and_step(scenario: Scenario, method: str | None, step: float | None) -> tuple[str, float | None]:
    usual = defaults(scenario)
    method = arguments.word(
        "method", _first(method, usual.method, "exact"), names("simulate"), "there is no such simulator."
    )
    if step is None:
        return method, None if method == "exact" else usual.step
    if method == "exact":
        raise refuse("step", step, "the exact method takes no step.", 'Leave it out, or use method="leap" or "hybrid".')
    return method, arguments.positive("step", step)


def chosen_seed(given: int | None, checkpoint: Checkpoint | None) -> int:
    """Return the seed given, or that of the runs to be resumed, or a fresh one that any JSON reader keeps whole."""
    if given is not None:
        return arguments.whole("seed", given, 0, 2**128)
    saved = checkpoint.seed() if checkpoint else None
    return secrets.randbits(48) if saved is None else saved


def free_bytes() -> float:
    """Return the share of the free memory that a plan may count on."""
    return _USABLE * free_memory()


def fitted(plan: Plan, block: int) -> tuple[Workers, int]:
    """Return as many of the workers asked for as fit, and the most runs that may be made. Refuse what cannot fit."""
    workers, free = Workers.chosen(plan.n_jobs), free_bytes()
    engine, tables = plan.engine.memory if workers.local else 0.0, _table_bytes(plan, block)
    if engine + tables > free:
        raise _run_too_large(plan, engine, free) if engine > tables else _tables_too_large(plan, tables, free)
    rows = _COPIES * _row_bytes(plan)
    if plan.runs is not None and engine + tables + plan.runs * rows > free:
        raise _rows_too_large(plan, plan.runs * rows, free - engine - tables)
    room = int((free - (plan.runs * rows if plan.runs else free / 2)) // (engine + tables))
    if workers.local and room < workers.count:
        workers = replace(workers, n_jobs=max(room, 1))
    spare = free - (engine + tables) * (workers.count if workers.local else 1)
    return workers, plan.runs or int(min(max(spare / max(rows, 1e-9), 2), MOST_RUNS))


def _table_bytes(plan: Plan, block: int) -> float:
    """Return what one worker holds of batches and statistics."""
    system, runs = plan.system, plan.runs or MOST_RUNS
    summed, ages = len(system.times) * len(system.columns), len(system.times) * plan.age_bins
    states = sum(counts.state_bytes(cells, runs) for cells in (summed, ages, plan.cells if system.groups else 0))
    if plan.control_variates:
        states += 8 * controls.FOLDS * _CONTROLS * summed
    return _STATES_A_WORKER * (states + 8.0 * min(block, runs) * (plan.cells + ages))


def _row_bytes(plan: Plan) -> int:
    """Return what is kept of each run."""
    system = plan.system
    tables = (1 + len(system.groups)) * plan.outcomes
    outcomes = tables * (8 * len(system.columns) + 12 * len(system.states))
    return outcomes + 8 * len(plan.statistics) + 8 * plan.cells * plan.keep_paths


def _needs(what: str, needed: float, free: float) -> str:
    return f"{what} would need about {needed / 1e9:,.3g} GB of memory, and {free / 1e9:,.3g} GB is free."


def _run_too_large(plan: Plan, needed: float, free: float) -> ScenarioError:
    if not applies("hybrid", plan.system):
        remedy = "Use a smaller population, or solve() for the mean field."
    elif plan.method == "exact":
        remedy = 'Use method="hybrid", whose memory does not grow with the population.'
    else:
        remedy = "Use a longer step."
    return refuse("method", plan.method, _needs(f"a run of {plan.system.population:,.0f} people", needed, free), remedy)


def _tables_too_large(plan: Plan, needed: float, free: float) -> ScenarioError:
    remedy = "Use fewer output times or age bins" + (", or no control variates." if plan.control_variates else ".")
    return refuse("the number of output times", len(plan.system.times), _needs("the statistics", needed, free), remedy)


def _rows_too_large(plan: Plan, needed: float, free: float) -> ScenarioError:
    if plan.keep_paths:
        rule = _needs(f"the paths of {plan.runs:,} runs", needed, free)
        return refuse("keep_paths", True, rule, "Leave it out: path(i) replays any run, and statistics= measures each.")
    remedy = "Use outcomes=False and no statistics, and memory does not grow with the runs."
    return refuse("runs", plan.runs, _needs("the table of outcomes", needed, free), remedy)
