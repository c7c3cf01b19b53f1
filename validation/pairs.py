"""Models of pairs: the simulator, the mean field and the thresholds against each other, and against staged ODEs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import sakino
from support.checks import LEVEL, p_mean, p_of_scores
from support.pairs import MARRIAGES, Staged, by_sex, hiv, offspring, runs_of
from support.scenarios import steps

from ._check import Check


def checks() -> Iterator[Check]:
    unequal = by_sex(steps([0, 10], [0.02, 0]), steps([0, 10], [0.01, 0]))
    start = {"susceptible": 50_000, "infected": 30}
    yield counted("constant splitting", hiv(start, [0, 15], transmission=unequal), 100, 5, 1)
    yield counted("splitting and AIDS by age", _aged(start, [0, 12]), 60, 7, 2)
    yield early_growth()
    yield against_mean_field("hiv-pairs", 30, 25)
    yield against_mean_field("two-sex", 30, 25)
    yield from map(against_ode, MARRIAGES)


def _aged(initial: dict, times: list[float]) -> sakino.Scenario:
    transmission = by_sex(steps([0, 0.5, 5], [0.05, 0.02, 0]), steps([0, 0.5, 5], [0.03, 0.01, 0]))
    aids = {"law": "weibull", "shape": 2, "scale": 5}
    return hiv(initial, times, forms=2, splits=steps([0, 1], [2, 0.7]), transmission=transmission, aids=aids)


def counted(name: str, scenario: sakino.Scenario, runs: int, infected_by: float, generation: int) -> Check:
    found, made = sakino.analyze(scenario).pairs, offspring(scenario, runs, infected_by, generation)
    both = list(zip(("R_male", "R_female"), made, (found.r_male, found.r_female), strict=True))
    figures = [f"{r} {x.mean():.3f} ± {x.std() / len(x) ** 0.5:.3f} against {value:.3f}" for r, x, value in both]
    passed = all(p_mean(sample, value) > LEVEL for _, sample, value in both)
    return Check(f"the number infected by one new case, {name}", ", ".join(figures), passed)


def early_growth() -> Check:
    """The slope of the logarithm of the mean incidence, once the first cases have gone."""
    scenario = hiv({"susceptible": 250_000, "infected": 10}, [12, 15, 18, 21], aids=0.1, forms=2, splits=2)
    cases = np.diff(runs_of(scenario, 24)[:, :, scenario.columns.index("infections")], axis=1)[:, [0, 2]]
    relative = cases / cases.mean(axis=0)
    slope = float(np.diff(np.log(cases.mean(axis=0)))[0]) / 6
    error = float(np.diff(relative, axis=1).std(ddof=1)) / len(cases) ** 0.5 / 6
    rate = sakino.analyze(scenario).growth_rate
    figure = f"{slope:.4f} ± {error:.4f} against {rate:.4f}"
    return Check("early growth among 500,000 people", figure, p_of_scores((slope - rate) / error) > LEVEL)


def against_mean_field(name: str, factor: float, runs: int) -> Check:
    scenario = sakino.load(name).scaled(factor)
    sample, field = runs_of(scenario, runs), sakino.solve(scenario).counts.to_numpy()
    return _agreement(f"{name} at {factor} times its size, runs against the PDE", sample[:, 5::10], field[5::10])


def against_ode(marriage: str) -> Check:
    model, times = Staged(marriage=marriage), [1, 3, 10, 20]
    scenario, exact = model.scenario(times), model.solve(times)
    gap = np.abs(sakino.solve(scenario).counts.to_numpy() - exact).max(axis=0) / exact.max(axis=0)
    runs = _agreement("", runs_of(scenario.scaled(100), 25) / 100, exact)
    figure = f"PDE within {gap.max():.1e} of a peak; runs at N = 2e5 {runs.figure}"
    return Check(f"constant rates against the ODE, {marriage}", figure, runs.passed and gap.max() < 1e-6)


def _agreement(what: str, sample: np.ndarray, mean: np.ndarray) -> Check:
    """With so few runs the scores follow Student's law."""
    from scipy import stats

    gap, varied = sample.mean(axis=0) - mean, sample.std(axis=0) > 0
    scores = gap[varied] / stats.sem(sample)[varied]
    p = min(2 * float(stats.t.sf(np.abs(scores).max(), len(sample) - 1)) * scores.size, 1.0)
    worst = (np.abs(gap).max(axis=0) / np.maximum(mean.max(axis=0), 1)).max()
    return Check(what, f"within {worst:.2%} of a peak, p = {p:.2f}", p > LEVEL and not gap[~varied].any())
