"""How far the simulators are from the mean field, on any model of flows."""

import numpy as np
from scipy import stats

import sakino

STEP_ERROR = 0.01
"""Of each column's peak: what the default step may leave on models that are full of jumps."""
BIAS = 3
"""Heads: the finite-size bias, which does not grow with the population, and counts too rare to have been seen."""


def disagreements(scenario, runs):
    """For each simulator, its largest gap over the most that it should be. It asserts that heads are conserved."""
    solution = sakino.solve(scenario, tolerance=1e-4)
    start = sum(np.sum(entry["count"]) for entry in scenario.to_dict()["initial"].values())
    assert np.allclose(_heads_at_start(solution.counts, scenario), start, rtol=1e-4)
    ratios = {}
    for method in ("exact", "leap", "hybrid"):
        ensemble = sakino.simulate(scenario, runs=runs, seed=1, method=method, n_jobs=1)
        path = ensemble.path(0)
        assert (path >= 0).all().all() and (_heads_at_start(path, scenario) == start).all()
        allowed = stats.t.isf(1e-4 / path.size, runs - 1) * ensemble.standard_error + 3 * solution.error + BIAS
        allowed += 0 if method == "exact" else STEP_ERROR * solution.counts.max()
        ratios[method] = float(((ensemble.mean - solution.counts).abs() / allowed).max().max())
    return ratios


def _heads_at_start(counts, scenario):
    present = counts[list(scenario.states)].sum(axis=1)
    return present + counts.filter(regex="->$").sum(axis=1) - counts.filter(regex="^->").sum(axis=1)
