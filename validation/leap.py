"""The leap and the hybrid against independent answers, with more runs than the tests can afford."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import sakino
from sakino.stochastic.hybrid.engine import HybridEngine
from sakino.stochastic.tau_leap.engine import LeapEngine
from support import dsmts, exact
from support.checks import LEVEL, p_alike, p_mean, p_same_law
from support.demanding import DEMANDING
from support.leap import ENGINES, counts, limit, make, order, seasonal_seir, variance_errors
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, REFERENCE, REFERENCE_TIMES, sir

from ._check import Check

_MEAN, _VARIANCE = 0.002, 0.03


def checks() -> Iterator[Check]:
    yield from reference()
    yield from other_stays()
    yield orders()
    yield from suite()
    yield from one_case()
    yield from demanding()


def _judged(what: str, step: float, sample: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Check:
    """Of I, at the times when it is above a fiftieth of its peak."""
    gap = np.abs(sample.mean(axis=0) - mean).max() / mean.max()
    judged = (mean > mean.max() / 50) & (variance > 0)
    spread = np.abs(sample[:, judged].var(axis=0, ddof=1) / variance[judged] - 1).max()
    figure = f"step {step:.3g}: mean off by {gap:.3%} of the peak (0.2%), variance by {spread:.1%} (3%)"
    noise = math.sqrt(2 / len(sample))
    return Check(what, f"{figure}, measured to ±{noise:.1%}", bool(gap < _MEAN and spread < _VARIANCE))


def reference() -> Iterator[Check]:
    for name, law in {"gamma": GAMMA, "markov": EXPONENTIAL}.items():
        engine, known = make(LeapEngine, sir(law, times=REFERENCE_TIMES).scaled(100)), REFERENCE[name]
        sample = engine.run(1, 0, 40_000).counts[:, :, 0, 1]
        yield _judged(f"Leap, {name} period, N = 1e6", engine.step, sample, 100 * known["I"], 100 * known["variance"])


def other_stays() -> Iterator[Check]:
    """Exact runs at 1e6 could not settle a variance to 1% in minutes, so theory stands in, and is checked by them."""
    fixed = sir(FIXED, times=[4, 8, 12, 16, 20]).scaled(100)
    for name, scenario in {"fixed period": fixed, "seasonal SEIR": seasonal_seir(1e6)}.items():
        engine, theory = make(LeapEngine, scenario), sakino.predict(scenario, method="linear-noise")
        sample = engine.run(1, 0, 25_000).counts[:, :, 0, scenario.columns.index("I")]
        mean, variance = theory.mean["I"].to_numpy(), theory.variance["I"].to_numpy()
        yield _judged(f"Leap, {name}, N = 1e6", engine.step, sample, mean, variance)
        small = scenario.scaled(0.01)
        p = p_alike(counts(LeapEngine, small, 4000)["I"], exact.counts(small, 4000, seed=2)["I"])
        yield Check(f"Leap against exact runs, {name}, N = 1e4", f"p = {p:.2g} in 4,000 runs each", p > LEVEL)


def orders() -> Check:
    scenario, steps = sir(times=REFERENCE_TIMES), [0.5, 1 / 3, 0.25]
    means = [np.abs(limit(scenario, step)[:, 1] - REFERENCE["gamma"]["I"]).max() for step in steps]
    variances = variance_errors(steps, 600_000)
    found = order(steps, means), order(steps, variances)
    return Check("Leap's order", f"{found[0]:.2f} for the mean, {found[1]:.2f} for the variance", min(found) > 1.5)


def suite() -> Iterator[Check]:
    """By the suite's own rules: Z within 3 and Y within 5 bar a rare miss, and a leap's mean and sd within 2%."""
    for engine in ENGINES:
        scores, runs = [], 10_000
        for case in dsmts.CASES:
            mean, variance = (moment[1:] for moment in dsmts.moments(case))
            sample = make(engine, dsmts.scenario(case)).run(1, 0, runs).counts[:, 1:, 0, : mean.shape[1]]
            z = np.sqrt(runs / variance) * (sample.mean(axis=0) - mean)
            y = np.sqrt(runs / 2) * (((sample - mean) ** 2).mean(axis=0) / variance - 1)
            scores.append([np.abs(z).max(), np.abs(y).max(), p_mean(sample, mean, variance)])
        z, y, p = *np.max(scores, axis=0)[:2], np.min(scores, axis=0)[2]
        figure = f"largest |Z| {z:.1f}, largest |Y| {y:.1f}, in six cases of 10,000 runs"
        yield Check(f"DSMTS, {engine.__name__.removesuffix('Engine').lower()}", figure, bool(p > LEVEL and y < 5))


def one_case() -> Iterator[Check]:
    scenario, runs = sir(s=99_999, i=1, times=np.arange(0, 120, 0.5)), 10_000
    both = counts(HybridEngine, scenario, runs), exact.counts(scenario, runs, seed=2)
    major = [found["R"][:, -1] > 1000 for found in both]
    peaks = [found["I"][kept].argmax(axis=1) for found, kept in zip(both, major, strict=True)]
    sizes = [found["R"][kept, -1] for found, kept in zip(both, major, strict=True)]
    small = [found["R"][~kept, -1] for found, kept in zip(both, major, strict=True)]
    chances = {"extinction": p_alike(*major), "peak time": p_same_law(*peaks), "major size": p_same_law(*sizes)}
    chances["minor size"] = p_same_law(*small)
    figure = ", ".join(f"{name} p = {p:.2g}" for name, p in chances.items())
    yield Check("Hybrid against exact, one case in 1e5, 10,000 runs", figure, min(chances.values()) > 1e-3)
    died_out = counts(HybridEngine, sir(s=10**9, i=1, times=[28]), runs)["I"] == 0
    figure = f"{died_out.mean():.4f} ± {math.sqrt(0.16 / runs):.4f} against 0.1963"
    yield Check("Hybrid's extinction, one case in 1e9", figure, p_mean(died_out, 0.1963259) > LEVEL)


def demanding() -> Iterator[Check]:
    truths = [exact.engine(model()).run(2, 0, 600).counts for model in DEMANDING]
    for engine in ENGINES:
        samples = (make(engine, model()).run(1, 0, 300).counts for model in DEMANDING)
        least = min(p_alike(sample, truth) for sample, truth in zip(samples, truths, strict=True))
        what = f"{engine.__name__.removesuffix('Engine')} against exact, {len(truths)} models with every kind of flow"
        yield Check(what, f"least p = {least:.2g}", least > LEVEL)
