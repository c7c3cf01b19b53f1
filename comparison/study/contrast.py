"""Two scenarios under common random numbers."""

from __future__ import annotations

import math
import time as clock
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...methods.settle import scenario_warnings, settled
from ...methods.simulate import arguments, precision
from ...methods.simulate.engines import paired_engine
from ...methods.simulate.gathering import sample_runs
from ...methods.simulate.plan import Plan, at_saved_step, prepare
from ...methods.simulate.records import OutcomeRows, outcome_names
from ...methods.simulate.report import described
from ...methods.simulate.simulate import runner_for
from ...model.errors import refuse
from ...model.scenario import Scenario, resolved
from ...numerics.arrays import Array, Ints
from ...stochastic.coupled.paired import Both, PairedEngine
from ...stochastic.ensemble.counts import Counts
from ...stochastic.ensemble.outcomes import Outcomes, Statistic, Statistics
from ...stochastic.ensemble.reducers import Paths, Reducer, State
from ...stochastic.ensemble.summary import Summary
from ...stochastic.runtime.engine import Batch
from .common import FINAL_SIZE, LEVEL, Doubts, Folder, until, with_final_size
from .contrast_result import Contrast


def contrast(
    baseline: Scenario,
    alternative: Scenario | None = None,
    *,
    parameters: Mapping[str, float | str] | None = None,
    column: str | None = None,
    time: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    standard_error: float | Mapping[str, float] | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> Contrast:
    """The difference that a change makes, alternative − baseline, from pairs of runs that share their randomness.

    With the exact method and models of flows, the two runs of a pair stay close after their paths part, and agree
    exactly until the scenarios differ. The leap, the hybrid and models of pairs share only a seed, which gains
    less. The intervals hold either way. Arguments not listed here are `simulate`'s.

    Args:
        baseline: What is compared against. Its [run] table gives the defaults.
        alternative: With the same output times. States, groups and flows are matched by name, and may differ.
        parameters: Values that change the alternative, or without one make it from the baseline.
        column: The outcome with which the report opens. By default "final size", or else the first state.
        time: End the runs here, and not at the last output time.
        runs: The number of pairs.
        standard_error: Run until the differences are known this well.
    """
    baseline, alternative = _scenarios(baseline, alternative, parameters, time)
    doubts, both = Doubts(), Both.of(settled(baseline, warn=False), settled(alternative, warn=False))
    names = [*([FINAL_SIZE] if any(side.infection_columns for side in both.sides) else []), *outcome_names(both)]
    names += arguments.statistics({} if statistics is None else statistics, names)
    column = arguments.word("column", names[0] if column is None else column, names, "there is no such outcome.")
    wanted = {} if standard_error is None else arguments.precision(standard_error, both.columns, names)
    usual: dict[str, Any] = {"seed": seed, "method": method, "step": step, "seconds": seconds, "n_jobs": n_jobs}
    usual |= {"statistics": statistics, "checkpoint": checkpoint, "progress": progress}
    with doubts.at(""):
        runs = None if runs is None else arguments.whole("runs", runs, 2, arguments.MOST_RUNS)
        plan = prepare(baseline, runs=runs, standard_error=max(wanted.values(), default=None), **usual)
        plan = replace(plan, system=both, engine=paired_engine(both, plan.method, plan.step), precision=wanted)
        plan = at_saved_step(replace(plan, alternative=alternative), partial(paired_engine, both, plan.method))
        deadline = clock.monotonic() + (plan.seconds or math.inf)
        with runner_for(plan, _reducers(plan), plan.checkpoint, "pairs") as (runner, most):
            result, _ = precision.pursue(plan, runner, most, deadline, partial(_assembled, plan, alternative, column))
    for sentence in scenario_warnings(alternative):
        doubts.add(sentence, "the alternative")
    for sentence in (*runner.doubts(result.runs), *precision.missed(result, wanted)):
        doubts.add(sentence)
    return replace(result, _warnings=doubts.given())


def _scenarios(baseline: Scenario, alternative: Any, parameters: Any, time: float | None) -> tuple[Scenario, Scenario]:
    times = resolved(baseline).times
    if alternative is None and parameters is not None:
        alternative = baseline
    if not isinstance(alternative, Scenario):
        remedy = 'Give a second one, or changes to the first as in parameters={"beta": 0.4}.'
        raise refuse("alternative", alternative, "a contrast needs two scenarios.", remedy)
    if len(alternative.times) != len(times) or not np.allclose(alternative.times, times, rtol=1e-12, atol=0):
        rule = "both scenarios must have the same output times."
        raise refuse("alternative.times", alternative.times.tolist(), rule, "Use .replace(times=baseline.times).")
    if parameters is not None:
        alternative = alternative.replace(parameters=parameters)
    return until(baseline, time), until(alternative, time)


@dataclass(frozen=True)
class _Curves(Counts):
    """Three groups: the baseline, the alternative and their difference."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        counts = np.concatenate([batch.counts, np.diff(batch.counts, axis=2)], axis=2)
        return counts, first + np.arange(len(counts))


@dataclass(frozen=True, eq=False)
class _PairedStatistics(Statistics):
    """`values` (runs, 2, statistics)."""

    def reduce(self, batch: Batch, first: int) -> State:
        sides = (replace(batch, counts=batch.counts[:, :, side, None]) for side in range(2))
        return {"values": np.stack([Statistics.reduce(self, side, first)["values"] for side in sides], axis=1)}


class _FirstPaths(Paths):
    """Kept only to test the statistics on when a checkpoint is resumed."""

    optional: ClassVar[bool] = True


def _reducers(plan: Plan) -> dict[str, Reducer]:
    both = plan.system
    own: dict[str, Reducer] = {}
    if plan.statistics:
        own["statistics"] = _PairedStatistics(plan.statistics, both.times, both.columns)
        own["paths"] = _FirstPaths(sample_runs(plan))
    return {"curves": _Curves(), "outcomes": Outcomes(len(both.states), by_group=True), **own}


def _assembled(plan: Plan, alternative: Scenario, column: str, states: dict[str, State]) -> Contrast:
    curves, engine = Summary.of(states["curves"]), plan.engine
    assert curves is not None and isinstance(engine, PairedEngine)
    before, after = _outcomes(plan, states, 0), _outcomes(plan, states, 1)
    names = list(max(before, after, key=lambda outcomes: outcomes.shape[1]))
    before, after = before.reindex(columns=names, fill_value=0), after.reindex(columns=names, fill_value=0)
    return Contrast(
        scenario=plan.scenario,
        alternative=alternative,
        method=plan.method,
        seed=plan.seed,
        runs=curves.runs,
        step=engine.step,
        coupled=engine.coupled,
        column=column,
        _columns=plan.system.columns,
        _table=_table(before, after),
        _outcomes=after - before,
        _means=curves.mean[:, :2].copy(),
        _difference=curves.of_group(2),
    )


def _outcomes(plan: Plan, states: dict[str, State], side: int) -> pd.DataFrame:
    assert isinstance(plan.system, Both)
    columns = OutcomeRows(**states["outcomes"]).columns(plan.system, side)
    if plan.statistics:
        columns |= dict(zip(plan.statistics, states["statistics"]["values"][:, side].T, strict=True))
    return with_final_size(pd.DataFrame(columns).rename_axis("run"), plan.system.sides[side])


def _table(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """An outcome counts in the pairs in which both runs have it."""
    known = np.isfinite(after - before)
    before, after = before.where(known), after.where(known)
    paired = described(after - before, LEVEL)
    independent = before.var() + after.var()
    columns = {
        "runs": paired["runs"],
        "baseline": before.mean(),
        "alternative": after.mean(),
        "difference": paired["mean"],
        **{name: paired[name] for name in ("standard_error", "low", "high")},
        "independent_standard_error": np.sqrt(independent / paired["runs"]),
        "gain": independent / paired["sd"] ** 2,
    }
    return pd.DataFrame(columns).rename_axis("outcome").reset_index()
