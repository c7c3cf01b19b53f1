"""Confidence limits against known means, and what control variates gain."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import sakino
from sakino.deterministic.master.master import solve_master
from sakino.model.scenario import resolved
from support.scenarios import EXPONENTIAL, GAMMA, REFERENCE, REFERENCE_TIMES, sir

from ._check import Check

REPEATS = 200


def checks() -> Iterator[Check]:
    yield from gain("exact")
    yield from gain("leap")
    yield from bias("gamma", GAMMA)
    yield from bias("markov", EXPONENTIAL)
    yield from reference_coverage()
    yield from small_coverage()


def gain(method: str) -> Iterator[Check]:
    scenario = sakino.load("gamma-sir").scaled(10)
    plain, corrected = (
        sakino.simulate(scenario, runs=1000, method=method, seed=1, control_variates=controls).standard_error["I"][10]
        for controls in (False, True)
    )
    ratio = (plain / corrected) ** 2
    what = f"control variates, {method}, N = 1e5, 1,000 runs"
    yield Check(f"{what}: variance of mean I(10)", f"{ratio:.0f} times less (at least 50)", ratio >= 50)


def bias(name: str, period: dict) -> Iterator[Check]:
    """At N = 1e5 the terms beyond 1/N are far below the standard error."""
    scenario = sir(period, times=REFERENCE_TIMES).scaled(10)
    ensemble = sakino.simulate(scenario, runs=2000, seed=2, control_variates=True)
    found, error = ensemble.mean["I"].to_numpy() - 10 * REFERENCE[name]["I"], ensemble.standard_error["I"].to_numpy()
    worst = np.abs((found - REFERENCE[name]["bias"]) / error).max()
    figure = f"{found[1]:.2f} ± {error[1]:.2f} at t = 10 against {REFERENCE[name]['bias'][1]:.2f}; "
    figure += f"at five times within {worst:.1f} standard errors (at most 3.5)"
    yield Check(f"bias of I, {name} period, N = 1e5, 2,000 runs", figure, worst <= 3.5 and abs(found[1]) > 4 * error[1])


def reference_coverage() -> Iterator[Check]:
    mean = REFERENCE["gamma"]["I"] + REFERENCE["gamma"]["bias"]
    yield from coverage("reference scenario", sir(times=REFERENCE_TIMES), 200, mean, REFERENCE["gamma"]["variance"])


def small_coverage() -> Iterator[Check]:
    """Against the master equation. Late on, most runs of each are 0."""
    times = np.arange(1.0, 101)
    for name, scenario, runs in [
        ("Sakino's example", sakino.load("sakino"), 1000),
        ("Markov, 10 cases in 200", sir(EXPONENTIAL, s=190, i=10, times=times), 50),
        ("Markov, 1 case in 200", sir(EXPONENTIAL, s=199, i=1, times=times), 500),
        ("Markov, 1 case in 200, R0 = 0.8", sir(EXPONENTIAL, by=0.16, s=199, i=1, times=times), 500),
    ]:
        exact = solve_master(resolved(scenario))
        yield from coverage(name, scenario, runs, exact.mean[:, 0, 1], exact.variance[:, 0, 1])


def coverage(
    name: str, scenario: sakino.Scenario, runs: int, mean: np.ndarray, variance: np.ndarray
) -> Iterator[Check]:
    """Of I: the band at all times, and the intervals where the variance is largest."""
    row, hits = int(variance.argmax()), []

    def holds(limits: tuple, truth: np.ndarray) -> np.ndarray:
        return (limits[0][:, 1] <= truth) & (truth <= limits[1][:, 1])

    for seed in range(REPEATS):
        ensemble = sakino.simulate(scenario, runs=runs, seed=seed, control_variates=True, outcomes=False)
        found = {"variance": holds(ensemble._counts.variance_interval(0.95), variance)[row]}
        for kind, estimate in (("plain", ensemble._counts), ("controlled", ensemble._estimate)):
            found[f"{kind} mean"] = holds(estimate.interval(0.95), mean)[row]
            found[f"{kind} band"] = holds(estimate.band(0.95), mean).all()
        hits.append(found)
    shares = {kind: np.mean([found[kind] for found in hits]) for kind in hits[0]}
    figure = ", ".join(f"{kind} {share:.1%}" for kind, share in shares.items())
    passed = all(0.91 <= share <= 0.99 for share in shares.values())
    yield Check(f"95% limits over {REPEATS} repeats of {runs:,} runs, {name}", f"{figure} (91-99%)", passed)
