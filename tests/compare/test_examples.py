"""Every example under every simulator. `python -m validation examples` does so at length, with the whole report."""

import numpy as np
import pytest

import sakino
from sakino.model.load import example_paths
from sakino.model.scenario import resolved
from sakino.model.system import FlowSystem

EXACT_EVENTS = 2e5
LEAP_SCALE = 1e6


def methods(name):
    return ["exact", "leap", "hybrid"] if isinstance(resolved(sakino.load(name)), FlowSystem) else ["exact"]


@pytest.mark.filterwarnings("error::sakino.SakinoWarning")
@pytest.mark.parametrize("name", example_paths())
def test_the_runs_follow_the_mean_field_in_a_large_population(name, without_extras):
    scenario = sakino.load(name)
    events = sakino.solve(scenario, tolerance=1e-2).counts.iloc[-1, len(scenario.states) :].sum()
    for method in methods(name):
        scale, runs = (np.ceil(EXACT_EVENTS / events), 6) if method == "exact" else (LEAP_SCALE, 2)
        result = sakino.compare(scenario.scaled(scale), method=method, runs=runs, seed=1, n_jobs=1, tolerance=1e-3)
        gap = result._all
        # From so few runs, only a column's largest standard error is well estimated.
        room = 5 * gap.estimate.standard_error.max(axis=0) + 0.01 * gap.peaks
        assert np.all(np.abs(gap.estimate.mean - gap.curve) <= room), method
        assert "significant" in repr(result)
