"""How often a comparison raises a false alarm, and whether its bands hold the truth, over repeated ensembles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

import sakino

from ._check import Check

_REPEATS = 200


def checks() -> Iterator[Check]:
    yield from _unbiased()
    yield from _twelve()


def _rarely(what: str, events: int, rate: float) -> Check:
    most = int(stats.binom.isf(0.005, _REPEATS, rate))
    return Check(what, f"{events} of {_REPEATS} ensembles (nominally {rate:.0%}; at most {most})", events <= most)


def _unbiased() -> Iterator[Check]:
    """Without interactions the mean field is the exact mean, and linear noise the exact variance."""
    flows = [
        sakino.Birth("X", by={"X": 0.3}),
        sakino.Transition("X", "Y", after={"law": "weibull", "mean": 2, "sd": 1}),
        sakino.Transition("Y", hazard=1),
    ]
    scenario = sakino.Scenario(sakino.Model(flows), {"X": 40, "Y": 0}, np.arange(41.0))
    for runs in (50, 1000):
        results = [sakino.compare(scenario, runs=runs, seed=seed) for seed in range(_REPEATS)]
        alarms, misses = sum(each.significant for each in results), sum("not agree" in each.summary for each in results)
        yield _rarely(f"A dying linear population is called biased, {runs:,} runs", alarms, 0.01)
        yield _rarely(f"Its exact prediction is said not to agree, {runs:,} runs", misses, 0.01)


def _twelve() -> Iterator[Check]:
    scenario = sakino.load("sakino").replace(times=np.arange(0, 8.1, 0.2))
    exact = sakino.predict(scenario, method="master").mean["I"].to_numpy()
    outside = misses = 0
    for seed in range(_REPEATS):
        result = sakino.compare(scenario, runs=1000, seed=seed)
        rows = result.table.query("column == 'I'")
        bias = exact - rows.mean_field
        outside += bool(((bias < rows.bias_low) | (bias > rows.bias_high)).any())
        misses += "not agree" in result.summary
    yield _rarely("Sakino's example: the true bias of I leaves its band at some time", outside, 0.05)
    yield _rarely("Sakino's example: the master equation is said not to agree", misses, 0.01)
