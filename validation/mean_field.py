"""The mean-field solvers against known values, each other and the exact simulator, on hard and on random models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import sakino
from support.mean_field import (
    SOLVERS,
    capped_sir,
    capped_sir_by_events,
    gap,
    pde_order,
    renewal_order,
    rough_scenarios,
    staged_sir,
)
from support.rough_models import rough_model
from support.scenarios import FIXED, sir

from ._check import Check

# Example, horizon, and the endemic counts that the run must end at.
_SETTLING = [
    ("hiv-stages", 500, {"S": 1839.2717, "I": 2019.1931}),
    ("host-age-sir", 200, {"I": 383.08896}),
    ("variable-susceptibility", 100, {"I": 78.427547}),
    ("pease", 100, {"I": 5000 * 2 / 9}),
    ("gurtin-maccamy", 6000, {"people": 1404.2663}),
]


def checks() -> Iterator[Check]:
    yield from _known_values()
    yield from _rough_problems()
    yield from _levels()
    yield from _long_runs()
    yield from _random_models()
    yield from _against_simulation()


def _known_values() -> Iterator[Check]:
    times, fixed = np.linspace(0, 100, 201), [694.531597, 2754.816914, 4587.686839, 2413.359649, 6.724358]
    for method in SOLVERS:
        error = gap(sakino.solve(sir(times=times), method).counts[["S", "I"]], staged_sir(times))
        yield Check(f"{method}, gamma period against the staged ODE", f"{error:.1e} (under 1e-6)", error < 1e-6)
        error = gap(sakino.solve(sir(FIXED, times=[4, 8, 12, 16, 30]), method).counts["I"], fixed)
        yield Check(f"{method}, fixed period against the delay equation", f"{error:.1e} (under 1e-6)", error < 1e-6)
    for method, order, known in (("pde", pde_order(), 2), ("renewal", renewal_order(), 10)):
        yield Check(f"{method}, fitted order", f"{order:.2f} ({known} ± 5%)", abs(order / known - 1) < 0.05)


def _coverage(solution: sakino.Solution, truth: sakino.Solution) -> float:
    """The largest error over its estimate."""
    return float(np.nan_to_num((solution.counts - truth.counts).abs() / (solution.error + truth.error)).max())


def _rough_problems() -> Iterator[Check]:
    for name, scenario in rough_scenarios().items():
        pde, renewal = (sakino.solve(scenario, method) for method in SOLVERS)
        apart, ratio = gap(pde.counts, renewal.counts), _coverage(pde, renewal)
        figure = f"{apart:.1e} apart (under 1e-6), {ratio:.2f} of the estimate (under 3)"
        yield Check(f"both solvers, {name}", figure, apart < 1e-6 and ratio < 3)


def _levels() -> Iterator[Check]:
    rng, times = np.random.default_rng(0), np.linspace(0, 100, 41)
    cases = [(int(rng.integers(1, 5)), rng.uniform(50, 2000), rng.uniform(0, 0.9)) for _ in range(20)]
    for method in SOLVERS:
        found = [(sakino.solve(capped_sir(times, *case), method), capped_sir_by_events(times, *case)) for case in cases]
        error = max(gap(solution.counts[["S", "I"]], truth) for solution, (truth, _) in found)
        yield Check(
            f"{method}, 20 jumps in crowding against ODEs with events", f"{error:.1e} (under 1e-6)", error < 1e-6
        )


def _long_runs() -> Iterator[Check]:
    for name, horizon, known in _SETTLING:
        solution = sakino.solve(sakino.load(name).replace(times=np.linspace(0, horizon, 101)))
        error = float((solution.counts.iloc[-1] / pd.Series(known) - 1).abs().max())
        figure = f"{error:.1e} from its equilibrium (under 1e-5)"
        yield Check(f"{name} until {horizon}", figure, solution.converged and error < 1e-5)
    cycling = sakino.load("pease", parameters={"g": 146, "v": 73, "d": 1}).to_dict()
    cycling["initial"] = {"S": {"count": 4966, "ages": {"law": "uniform", "low": 0, "high": 2}}, "I": 34}
    scenario = sakino.load(cycling).replace(times=np.linspace(0, 30, 601))
    ratio = _coverage(sakino.solve(scenario), sakino.solve(scenario, tolerance=1e-8))
    yield Check("Pease's cycles until 30, against a tighter run", f"{ratio:.2f} of the estimate (under 3)", ratio < 3)


def _random_models() -> Iterator[Check]:
    models = [rough_model(seed, factorising=True) for seed in range(100)]
    ratio = max(_coverage(sakino.solve(model, "pde"), sakino.solve(model, "renewal", 1e-8)) for model in models)
    yield Check("100 random models, the PDE's error over its estimate", f"{ratio:.2f} at most (under 3)", ratio < 3)


def _against_simulation() -> Iterator[Check]:
    scores = []
    for seed in range(12):
        model = rough_model(seed)
        counts = sakino.solve(model, "pde", 1e-4).counts
        runs = sakino.simulate(model, runs=30, seed=seed, n_jobs=1, progress=False)
        # The finite-size bias is a few heads.
        scores.append(((runs.mean - counts).abs() / (runs.standard_error + 2)).to_numpy().max())
    figure = f"{max(scores):.1f} standard errors at most (under 5)"
    yield Check("12 random models of any kind, the PDE against exact runs", figure, max(scores) < 5)
