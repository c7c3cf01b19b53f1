"""Bias and spread against the size of the population."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...deterministic.linear_noise.scaling import ORDERS, Scaling
from ...methods.predict.methods import BRIEF, Predictor
from ...methods.settle import settled
from ...methods.simulate import arguments
from ...methods.simulate.ensemble import Ensemble
from ...methods.simulate.plan import Plan, prepare
from ...methods.simulate.simulate import run
from ...methods.solve.dispatch import mean_field
from ...model.errors import ScenarioError, refuse
from ...model.scenario import Scenario, resolved
from ...model.system import FlowSystem, System
from .common import (
    Campaign,
    Doubts,
    Folder,
    affordable_runs,
    chosen_column,
    chosen_time,
    limit_of,
    listed_values,
    ratio,
    variance_error,
)
from .orders import fitted
from .size_result import SizeStudy, extinction_matters

_SIZES = (1e3, 1e4, 1e5, 1e6)
_SECONDS_A_SIZE, _FEWEST_RUNS, _MOST_RUNS = 60.0, 200, 20_000
_SOLVER_SHARE = 0.01
"""Of a head: the error that the mean field may have, as far as the solvers readily go."""


def size(
    scenario: Scenario,
    sizes: Iterable[float] | None = None,
    *,
    column: str | None = None,
    time: float | None = None,
    tolerance: float = 0.01,
    runs: int | Iterable[int] | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    control_variates: bool | None = None,
    standard_error: float | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> SizeStudy:
    """How the bias and the sd of one count fall as the population grows, and how large it must be.

    Each size is `scenario.scaled`, so the first cases grow with it. Arguments not listed here are `simulate`'s.

    Args:
        scenario: What to scale.
        sizes: Initial populations. By default 1e3, 1e4, 1e5 and 1e6, but from the least that has a first case.
        column: The count. By default the last infected state, or without infection the first state.
        time: When it is read, which need be no output time. By default where the predicted bias is greatest.
        tolerance: The relative bias and sd for which the report gives the population needed.
        runs: One number for all sizes, or one for each. By default the larger sizes get fewer.
        control_variates: By default they are used wherever the simulator has them.
        standard_error: At each size, run until the bias is known to so many heads.
        seconds: The time for all runs, shared evenly among the sizes.
    """
    column, doubts = chosen_column(resolved(scenario), column), Doubts()
    tolerance = arguments.positive("tolerance", tolerance)
    precision = None if standard_error is None else {column: arguments.positive("standard_error", standard_error)}
    with doubts.at(""):
        system = settled(scenario)
        wanted, time = _sizes(system, sizes, runs), chosen_time(scenario, column, time, "bias")
    brief, campaign = scenario.replace(times=[time]), Campaign.begin(scenario, seed, checkpoint, seconds)
    controls = isinstance(system, FlowSystem) if control_variates is None else control_variates
    usual: dict[str, Any] = {"method": method, "step": step, "n_jobs": n_jobs, "progress": progress}
    usual["control_variates"] = controls
    plans, rows = [], []
    for heads, count in wanted.items():
        with doubts.at(f"size {heads:,}"):
            own = campaign.options(f"size-{heads}", len(wanted), independent=True)
            scaled = brief.scaled(heads / system.population)
            plan = prepare(scaled, runs=count, outcomes=False, standard_error=precision, **usual, **own)
        if count is None and precision is None and seconds is None:
            plan = replace(plan, runs=affordable_runs(plan.engine.cost, _SECONDS_A_SIZE, _FEWEST_RUNS, _MOST_RUNS))
        plans.append(plan)
    for heads, plan in zip(wanted, plans, strict=True):
        with doubts.at(f"size {heads:,}"):
            if control_variates is None:  # Nobody asked for them, so their absence is no news.
                warnings.filterwarnings("ignore", "Control variates need")
            rows.append({"size": heads} | _row(plan, run(plan)[0], system.columns.index(column)))
    scaling = _scaling(plans[-1].scenario, system.columns.index(column))
    table = _with_predictions(pd.DataFrame(rows), scaling)
    return SizeStudy(
        scenario=scenario,
        method=plans[0].method,
        seed=campaign.seed,
        column=column,
        time=time,
        tolerance=tolerance,
        _table=table,
        _fits=_fits(table, [plan.system for plan in plans], scaling, doubts),
        _scaling=scaling,
        _warnings=doubts.given(),
    )


def _sizes(system: System, sizes: Any, runs: Any) -> dict[int, int | None]:
    """Rising, each with its runs."""
    if not system.population:
        rule = "a size is the population at the start, and there is nobody."
        raise refuse("initial", 0, rule, "Start with some people, or sweep over scenario.scaled(k).")
    if sizes is None:
        share = _first_cases(system) / system.population
        sizes = [heads * 10 ** max(math.ceil(-math.log10(share * _SIZES[0]) - 1e-9), 0) for heads in _SIZES]
        sizes = [heads for place, heads in enumerate(sizes) if place < 2 or heads <= _SIZES[-1]]
    given = listed_values("sizes", sizes, "[1e3, 1e4, 1e5]")
    heads = [max(round(arguments.positive("sizes", value)), 1) for value in given]
    if len(set(heads)) < len(heads):
        raise refuse("sizes", given, "a size is given twice.", "Give each once.")
    counts = listed_values("runs", runs, "[1000, 100]") if isinstance(runs, Iterable) else [runs] * len(heads)
    if len(counts) != len(heads):
        raise refuse("runs", runs, f"there are {len(heads)} sizes.", "Give one number, or one for each size.")
    counts = [None if count is None else arguments.whole("runs", count, 2, arguments.MOST_RUNS) for count in counts]
    return dict(sorted(zip(heads, counts, strict=True)))


def _first_cases(system: System) -> float:
    """Or everyone, where nobody is infected."""
    if isinstance(system, FlowSystem):
        return float(system.initial_counts[:, list(system.infected)].sum()) or system.population
    start = mean_field(replace(system, times=np.array([0.0, 1e-3 * system.horizon])), "auto", 1e-2).counts[0, 0]
    return float(start[list(system.infected)].sum()) or system.population


def _row(plan: Plan, ensemble: Ensemble, place: int) -> dict[str, float]:
    """A leap is compared with its own limit, so that its step's error is not taken for the bias."""
    field = limit_of(plan.system, max(_SOLVER_SHARE / max(plan.system.population, 1.0), 1e-8))
    limit, doubt = (float(values[-1, place]) for values in field)
    expected = getattr(plan.engine, "expected", None)
    step_error = float(expected()[-1, :, place].sum()) - limit if expected else 0.0
    doubt += abs(step_error) if plan.method == "hybrid" else 0.0  # Its exact phases have no such error.
    mean, error = float(ensemble.mean.iloc[-1, place]), float(ensemble._estimate.standard_error[-1, place])
    bias, sd = mean - limit - step_error, math.sqrt(ensemble._counts.variance[-1, place])
    sd_error = float(variance_error(ensemble._counts)[-1, place]) / (2 * sd) if sd else 0.0
    absolute = {"bias": bias, "bias_standard_error": math.hypot(error, doubt), "sd": sd, "sd_standard_error": sd_error}
    row = {"runs": ensemble.runs, "mean_field": limit, "mean": mean, "standard_error": error}
    row |= {"step_error": step_error} if expected else {}
    return row | absolute | {f"relative_{name}": ratio(value, limit) for name, value in absolute.items()}


def _scaling(largest: Scenario, place: int) -> Scaling | None:
    try:
        return Predictor(largest, BRIEF).scaling().part(np.s_[-1:, 0, place])
    except ScenarioError:
        return None


def _with_predictions(table: pd.DataFrame, scaling: Scaling | None) -> pd.DataFrame:
    """The linear-noise bias and sd, or NaN at a size at which they do not hold."""
    sizes = table["size"].to_numpy(float)
    terms = {name: scaling.leading(name, sizes) if scaling else np.nan * sizes for name in ORDERS}
    # Near a peak the runs' timing adds about twice the bias squared to the variance, which linear noise leaves out.
    terms["sd"] = np.where(3 * np.abs(terms["bias"]) > terms["sd"], np.nan, terms["sd"])
    for name, term in terms.items():
        unsure = extinction_matters(scaling, name, sizes) | (sizes < (scaling.least if scaling else 0))
        table[f"predicted_{name}"] = (term * table["mean_field"]).mask(unsure)
    return table


def _fits(
    table: pd.DataFrame, systems: list[System], scaling: Scaling | None, doubts: Doubts
) -> dict[str, tuple[float, ...]]:
    """The expansion goes in powers of one over the smallest count that matters."""
    sizes, first = table["size"].to_numpy(float), np.array([_first_cases(system) for system in systems])
    if (first / sizes).max() > 1.1 * (first / sizes).min():
        doubts.add("Rounding has changed the share of first cases between sizes, and so the orders. Use larger sizes.")
    next_order = 1 / np.maximum(np.minimum(first, table["mean_field"].to_numpy()), 1.0)
    fits = {}
    for name in ("bias", "sd"):
        values, errors = table[[f"relative_{name}", f"relative_{name}_standard_error"]].to_numpy().T
        early = extinction_matters(scaling, name, sizes)
        fits[name] = tuple(fitted(sizes, np.where(early, np.nan, values), errors, next_order))
    return fits
