"""Whether a plan fits in memory, judged before any run is made."""

from __future__ import annotations

from dataclasses import replace

from ...model.errors import ScenarioError, refuse
from ...stochastic.ensemble import controls, counts
from ...stochastic.ensemble.workers import Workers
from ...stochastic.runtime.free_memory import free_memory
from ..arguments import MOST_RUNS
from ..table import applies
from .plan import Plan

_USABLE = 0.9
_COPIES = 2.5
"""Rows are held twice while they are merged, and once more as a table."""
_STATES_A_WORKER = 4
_CONTROLS = 200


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
