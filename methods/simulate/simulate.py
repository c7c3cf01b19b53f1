"""`simulate` with its warnings, and the passes over the runs that comparisons and studies add their own reducers to."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.errors import ScenarioError
from ...model.scenario import Scenario
from ...reporting.words import number
from ...stochastic.ensemble.checkpoint import Checkpoint, Subject
from ...stochastic.ensemble.controls import FEWEST_RUNS, Controls, GroupControls, controlled
from ...stochastic.ensemble.counts import AgeCounts, Counts, GroupCounts
from ...stochastic.ensemble.outcomes import Outcomes, Statistic, Statistics
from ...stochastic.ensemble.progress import Progress
from ...stochastic.ensemble.reducers import Paths, Reducer, State
from ...stochastic.ensemble.resuming import first_replayable
from ...stochastic.ensemble.runner import Runner, block_size
from ...stochastic.ensemble.summary import Summary
from ...stochastic.ensemble.workers import Job
from ..arguments import RunOptions
from ..settle import settled, warn_user
from . import precision
from .engines import fingerprint
from .plan import Plan, fitted, prepare
from .records import AgeMoments, OutcomeRows
from .result import Ensemble

_SAMPLE_RUNS, _SAMPLE_CELLS = 30, 10**6
_CONTROLLED_GROUP_CELLS = 10_000
_EXTRA = "extra "
_UNSEEN = 3
"""No mean is surer than so many people in all the runs together."""
_MARGIN = 1.5
"""A step's error counts if it passes a column's greatest standard error, or so many of its own time's."""


class NotReplayable(ScenarioError):
    """Some of the runs came from a checkpoint of another version of the simulator, and cannot be made again."""


def simulate(
    scenario: Scenario,
    *,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    n_jobs: int | None = None,
    ages: Mapping[str, ArrayLike] | None = None,
    keep_paths: bool = False,
    outcomes: bool = True,
    statistics: Mapping[str, Statistic] | None = None,
    control_variates: bool = False,
    standard_error: float | Mapping[str, float] | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Ensemble:
    """Simulate a scenario many times. The numbers depend on the seed, and never on the workers.

    `runs`, `seed`, `method` and `step` default to what the scenario's [run] table says.

    Args:
        scenario: What to simulate.
        runs: How many runs; 1,000 if nothing says. With `standard_error` or `seconds`, the most to make.
        seed: A whole number from 0. Without one, a seed is drawn and recorded in the result.
        method: "exact" (the default), "leap" or "hybrid".
        step: The step of the leap or the hybrid, which otherwise choose their own.
        n_jobs: The number of workers. By default what an outer `joblib.parallel_config` says, or all cores.
        ages: Edges of age bins by state, as in {"I": [0, 1, 2, math.inf]}, for `Ensemble.ages`.
        keep_paths: Keep every run's counts, for `Ensemble.paths`.
        outcomes: Keep the table with a row for each run. Without it memory does not grow with the runs.
        statistics: Functions by name. Each turns a run's path into a number, which is added to the outcomes.
        control_variates: Make the mean more precise, with no bias, by regression on each run's own noise.
        standard_error: Run until every column's is at most this many people at all times. A dict, as in
            {"I": 0.5, "peak time I": 0.01}, holds only the named columns and outcomes to theirs.
        seconds: Start no more runs after this much time.
        checkpoint: A folder in which progress is kept. The same call resumes from it, and more runs extend it.
        progress: Whether to show a progress bar. By default only on a terminal.
    """
    return run(prepare(scenario, RunOptions.among(locals())), judge_step=True)[0]


def run(
    plan: Plan, extra: Mapping[str, Reducer] | None = None, *, judge_step: bool = False
) -> tuple[Ensemble, dict[str, State]]:
    """Make the runs, and return the ensemble and the states of the `extra` reducers.

    An optional reducer that saved runs lack covers only the later ones, and has no state if there are none.
    """
    deadline = time.monotonic() + (plan.seconds or math.inf)
    reducers = reducers_for(plan) | {_EXTRA + name: reducer for name, reducer in (extra or {}).items()}
    with runner_for(plan, reducers, plan.checkpoint, "runs") as (runner, most):
        ensemble, states = precision.pursue(plan, runner, most, deadline, partial(assembled, plan))
    ensemble = replace(ensemble, _first_replayable=runner.first_replayable)
    ensemble = replace(ensemble, _warnings=(*runner.doubts(ensemble.runs), *doubts(plan, ensemble, most, judge_step)))
    warn_user(*ensemble._warnings)
    return ensemble, {name: states[_EXTRA + name] for name in extra or () if _EXTRA + name in states}


def replay(plan: Plan, runs: int, reducers: Mapping[str, Reducer], name: str) -> dict[str, State]:
    """Make the same runs again, and return the states of other reducers. `name` labels the checkpoint and progress.

    Refuses if another engine made some of the runs, unless it also left a checkpoint of this replay.
    """
    checkpoint = plan.checkpoint and replace(plan.checkpoint, name=f"{name}-{runs}")
    old, own = (_old_runs(plan, saved, runs) for saved in (plan.checkpoint, checkpoint))
    if old and old != own:
        raise NotReplayable(f"The first {old:,} runs cannot be made again: another version of the simulator made them.")
    if checkpoint and own != old:
        checkpoint.discard()
    bare = replace(plan, runs=runs, keep_paths=False, outcomes=False, statistics={})
    with runner_for(bare, reducers, checkpoint, name) as (runner, _):
        return runner.advance(runs)[1]


def _old_runs(plan: Plan, saved: Checkpoint | None, runs: int) -> int:
    """Count those of so many runs that the checkpoint supplies from another engine: none if it holds more."""
    header = saved and saved.header()
    if not header or header["runs"] > runs:
        return 0
    return first_replayable(header, plan.engine.fingerprint, plan.system.fingerprint)


@contextmanager
def runner_for(
    plan: Plan, reducers: Mapping[str, Reducer], saved: Checkpoint | None, label: str
) -> Iterator[tuple[Runner, int]]:
    """Yield a runner that has the checkpoint to itself, and the most runs that it may make."""
    job = Job(plan.engine, plan.seed, reducers, block_size(plan.engine, plan.system, plan.age_bins))
    workers, most = fitted(plan, job.block)
    scenarios = tuple(filter(None, [plan.scenario, plan.alternative]))
    subject = Subject(plan.system, plan.method, scenarios, partial(settled, warn=False))
    with saved.held() if saved else nullcontext():
        yield Runner(job, subject, workers, saved, Progress(plan.progress, label)), most


def reducers_for(plan: Plan) -> dict[str, Reducer]:
    system, grouped = plan.system, bool(plan.system.groups)
    group_controls = grouped and plan.control_variates and plan.cells <= _CONTROLLED_GROUP_CELLS
    offered: dict[str, tuple[Reducer, bool]] = {
        "counts": (Counts(), True),
        "paths": (Paths(None if plan.keep_paths else sample_runs(plan)), True),
        "ages": (AgeCounts(tuple((name, *edges.tolist()) for name, edges in plan.ages.items())), bool(plan.ages)),
        "outcomes": (Outcomes(len(system.states)), plan.outcomes),
        "statistics": (Statistics(plan.statistics, system.times, system.columns), bool(plan.statistics)),
        "controls": (Controls(), plan.control_variates),
        "group counts": (GroupCounts(), grouped),
        "group outcomes": (Outcomes(len(system.states), by_group=True), grouped and plan.outcomes),
        "group controls": (GroupControls(), group_controls),
    }
    return {name: reducer for name, (reducer, wanted) in offered.items() if wanted}


def sample_runs(plan: Plan) -> int:
    """Return the number of first runs whose paths are kept in any case."""
    return min(max(_SAMPLE_CELLS // plan.cells, 1), _SAMPLE_RUNS)


def assembled(plan: Plan, states: Mapping[str, State]) -> Ensemble:
    counts, groups = Summary.of(states["counts"]), Summary.of(states.get("group counts", {}))
    assert counts is not None
    group_controls = states.get("group controls")
    values = states["statistics"]["values"].T if plan.statistics else ()
    return Ensemble(
        scenario=plan.scenario,
        method=plan.method,
        seed=plan.seed,
        runs=counts.runs,
        step=plan.engine.step,
        _asked_step=plan.step,
        _fingerprint=fingerprint(plan.engine, plan.system),
        _counts=counts,
        _controlled=controlled(counts, states["controls"]) if plan.control_variates else None,
        _paths=states["paths"]["counts"],
        _outcomes=OutcomeRows(**states["outcomes"]) if plan.outcomes else None,
        _statistics=dict(zip(plan.statistics, values, strict=True)),
        _ages=age_moments(plan, states),
        _group_counts=groups,
        _group_controlled=controlled(groups, group_controls) if groups and group_controls else None,
        _group_outcomes=OutcomeRows(**states["group outcomes"]) if "group outcomes" in states else None,
    )


def age_moments(plan: Plan, states: Mapping[str, State]) -> dict[str, AgeMoments]:
    """Return the mean and variance of each state's histogram of ages, if any were recorded."""
    if (summary := Summary.of(states.get("ages", {}))) is None:
        return {}
    ends = np.cumsum([len(edges) - 1 for edges in plan.ages.values()])[:-1]
    parts = zip(plan.ages.items(), np.hsplit(summary.mean, ends), np.hsplit(summary.variance, ends), strict=True)
    return {state: AgeMoments(edges, mean, variance) for (state, edges), mean, variance in parts}


def doubts(plan: Plan, ensemble: Ensemble, most: int, judge_step: bool = False) -> tuple[str, ...]:
    """Return the warnings that go with an ensemble. `most` is the number of runs that memory holds.

    `judge_step` is for callers that do not measure the step's error themselves, as comparisons and studies do.
    """
    found = []
    if plan.control_variates and ensemble._controlled is None:
        need = f"at least {FEWEST_RUNS} runs, and events in most of them"
        found.append(f"Control variates need {need}. The mean of these {ensemble.runs:,} runs is the plain one.")
    found += precision.missed(ensemble, plan.precision)
    if (ratio := precision.shortfall(ensemble, plan.precision)[1] if plan.precision else math.inf) == 0:
        alike = f"All {ensemble.runs:,} runs agree in what was asked, so a standard error of 0 is no sign of precision"
        found.append(f"{alike}: they may have missed a rare event. Ask for more runs, without standard_error.")
    elif ratio <= 1:
        found += precision.missed_rare_outcome(plan, ensemble)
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
    """Yield a warning that names the worst place at which the step's error passes the standard error."""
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
