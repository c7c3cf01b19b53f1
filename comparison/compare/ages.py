"""The ages of the runs beside those of the mean field, at a few times.

Unless histograms were asked of all the runs, some more are made that record them at those times alone.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...deterministic.mean_field.result import AgeRequest
from ...methods.mean_field import mean_field
from ...methods.simulate.engines import make_engine
from ...methods.simulate.plan import Plan
from ...methods.simulate.records import AgeMoments
from ...methods.simulate.result import Ensemble
from ...methods.simulate.simulate import age_moments, replay
from ...model.features import features
from ...model.stored import stored
from ...model.system import FlowSystem, System
from ...numerics.arrays import Floats, Ints, floats, frozen
from ...stochastic.ensemble.counts import AgeCounts
from ...stochastic.runtime.engine import Request

_BINS = 20
_MOST_STATES = 2
_SHARES_OF_TIME = (0.1, 0.5, 0.9)
_TOLERANCE = 1e-3
_SECONDS = 0.2
"""Of runs, as their engine guesses."""


@stored("compared-ages")
@dataclass(frozen=True, eq=False, kw_only=True)
class Ages:
    """Of one state. Tables are (rows, bins), with the groups summed."""

    state: int
    rows: Ints
    """Places among the output times."""
    edges: Floats
    runs: int
    mean: Floats
    variance: Floats
    mean_field: Floats


def compared_ages(plan: Plan, ensemble: Ensemble, curve: Floats) -> tuple[Ages, ...]:
    """Return the ages of the runs and of the mean field, for a few states and times.

    `curve` is the mean field (times, columns).
    """
    system = plan.system
    bins = {system.states.index(name): edges for name, edges in plan.ages.items()}
    states = list(bins) or _ageing(system, curve)
    rows = _rows(system.times, curve[:, states].sum(axis=1))
    bins = bins or {state: _edges(system, state, float(system.times[rows[-1]])) for state in states}
    brief = replace(system, times=frozen(system.times[rows]))
    requests = tuple(AgeRequest(state, edges, brief.times) for state, edges in bins.items())
    solved = mean_field(brief, "auto", _TOLERANCE, requests).ages
    if plan.ages:
        runs, moments, kept = ensemble.runs, ensemble._ages, rows
    else:
        (runs, moments), kept = _simulated(plan, brief, bins, ensemble.runs), np.arange(len(rows))
    return tuple(
        Ages(
            state=state,
            rows=rows,
            edges=found.edges,
            runs=runs,
            mean=found.mean[kept],
            variance=found.variance[kept],
            mean_field=field.sum(axis=1),
        )
        for state, found, field in zip(bins, moments.values(), solved, strict=True)
    )


def _simulated(plan: Plan, brief: System, bins: Mapping[int, Floats], made: int) -> tuple[int, dict[str, AgeMoments]]:
    """Return a number of runs that is quick to make, and their histograms at the few times of `brief`."""
    engine = make_engine(brief, plan.method, Request(tuple(bins.items())), plan.engine.step)
    runs = min(made, max(int(_SECONDS / max(engine.cost, 1e-5)), min(made // 10, 30), 2))
    named = {brief.states[state]: edges for state, edges in bins.items()}
    plan = replace(plan, system=brief, engine=engine, ages=named, checkpoint=None, control_variates=False)
    return runs, age_moments(plan, replay(plan, runs, {"ages": AgeCounts(())}, "ages"))


def _ageing(system: System, curve: Floats) -> list[int]:
    """Return the states whose ages are shown: the largest of the infected states, or else the largest state."""
    by_size = sorted(system.infected or range(len(system.states)), key=lambda state: -curve[:, state].max())
    return sorted(by_size[: _MOST_STATES if system.infected else 1])


def _rows(times: Floats, people: Floats) -> Ints:
    """Return the rows that lie early, half way and late in the time that these people spend in their states."""
    spent = np.cumsum(people * np.diff(times, prepend=0.0))
    if not spent[-1] > 0:
        return np.array([len(times) - 1])
    return np.unique(np.searchsorted(spent, floats(_SHARES_OF_TIME) * spent[-1])).astype(np.int64)


def _edges(system: System, state: int, time: float) -> Floats:
    """Return the edges of bins of a round width, up to an age that few pass."""
    oldest = time if "pairs" in features(system) else _oldest(cast(FlowSystem, system), state, time)
    power = 10.0 ** math.floor(math.log10(oldest / _BINS))
    width = power * next(factor for factor in (1, 2, 2.5, 5, 10) if factor * power * _BINS >= 0.8 * oldest)
    return floats([float(f"{k * width:.12g}") for k in range(math.ceil(oldest / width * (1 - 1e-9)) + 1)])


def _oldest(system: FlowSystem, state: int, time: float) -> float:
    carried = any(target == state for _, target in system.structure.kept_links)
    starts = [float(cohort.ages.quantile(0.99)) for cohort in system.initial if carried or cohort.state == state]
    exits = [flow.law for flow in system.structure.exits(state) if not (flow.forced or flow.crowded)]
    # Where people arrive with an age, a constant hazard says nothing of how old they are.
    ends = [
        max(float(law.quantile(0.99)) for law in laws) for laws in exits if not (carried and laws[0].rate is not None)
    ]
    return min([time + max(starts, default=0.0), *(end for end in ends if end > 0)])
