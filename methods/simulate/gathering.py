"""Which reducers a plan needs, and how their states become an `Ensemble`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...stochastic.ensemble.controls import Controls, GroupControls, controlled
from ...stochastic.ensemble.counts import AgeCounts, Counts, GroupCounts
from ...stochastic.ensemble.outcomes import Outcomes, Statistics
from ...stochastic.ensemble.reducers import Paths, Reducer, State
from ...stochastic.ensemble.summary import Summary
from .engines import fingerprint
from .plan import Plan
from .records import AgeMoments, OutcomeRows
from .result import Ensemble

_SAMPLE_RUNS, _SAMPLE_CELLS = 30, 10**6
_CONTROLLED_GROUP_CELLS = 10_000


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
