"""The exact simulator against independent answers, with more runs than the tests can afford."""

from __future__ import annotations

import math
from collections.abc import Iterator

import sakino
from sakino.model.scenario import resolved
from support import dsmts
from support.checks import LEVEL, p_alike, p_mean, p_variance
from support.exact import MIXED, engine
from support.plain import simulate_plainly
from support.scenarios import EXPONENTIAL, GAMMA, REFERENCE, REFERENCE_TIMES, build, sir

from ._check import Check

_PLAIN_RUNS = 1000


def checks() -> Iterator[Check]:
    yield from _dsmts()
    yield from _reference()
    yield from _mixed()
    yield _billions()
    yield _controls()


def _agrees(what: str, p: float) -> Check:
    return Check(what, f"p = {p:.3g}, to be above {LEVEL:g}", p > LEVEL)


def _dsmts() -> Iterator[Check]:
    for case in dsmts.CASES:
        mean, variance = dsmts.moments(case)
        sample = engine(dsmts.scenario(case)).run(1, 0, 10_000).counts[:, :, 0, : mean.shape[1]]
        yield _agrees(f"DSMTS {case}, 10,000 runs", min(p_mean(sample, mean, variance), p_variance(sample, variance)))


def _reference() -> Iterator[Check]:
    """Ten times the size, since at 10,000 people the true variance is up to 4% above its linear-noise value."""
    for name, after in (("gamma", GAMMA), ("markov", EXPONENTIAL)):
        known = REFERENCE[name]
        infected = engine(sir(after, times=REFERENCE_TIMES).scaled(10)).run(1, 0, 2000).counts[:, :, 0, 1]
        p = min(p_mean(infected, 10 * known["I"] + known["bias"]), p_variance(infected, 10 * known["variance"]))
        yield _agrees(f"{name} reference scenario at N = 1e5, mean and variance of I, 2,000 runs", p)


def _mixed() -> Iterator[Check]:
    for name, make in MIXED.items():
        plain = simulate_plainly(resolved(make(1)), _PLAIN_RUNS)
        right, wrong = (p_alike(plain, engine(make(strength)).run(1, 0, 50_000).counts) for strength in (1, 0.7))
        figure = f"p = {right:.3g}, and {wrong:.1g} with 30% less infectivity, to be either side of {LEVEL:g}"
        yield Check(f"{name} model against {_PLAIN_RUNS:,} runs of the plain simulator", figure, right > LEVEL > wrong)
        large = make(1).scaled(10_000)
        sample = engine(large).run(1, 0, 100).counts.sum(axis=2)
        mean_field = sakino.solve(large, tolerance=1e-5).counts.to_numpy()
        p = p_mean(sample, mean_field, sample.var(axis=0) + 100)  # which allows the mean field its bias of a head or so
        yield _agrees(f"{name} model of {resolved(large).population:,.0f} people against the mean field", p)


def _billions() -> Check:
    chance = math.exp(-0.1)
    left = engine(build([sakino.Transition("X", hazard=0.1)], {"X": 3 * 10**9}, [1])).run(1, 0, 3).counts[:, 0, 0, 0]
    return _agrees(
        f"3e9 people dying at rate 0.1 leave {left.mean():,.0f}",
        p_mean(left, 3e9 * chance, 3e9 * chance * (1 - chance)),
    )


def _controls() -> Check:
    scenario = sakino.load("gamma-sir").scaled(10)
    result = sakino.simulate(scenario, runs=1000, seed=1, control_variates=True, progress=False)
    gain = result.variance.loc[10, "I"] / result.runs / result.standard_error.loc[10, "I"] ** 2
    return Check(
        "control variates, variance of the mean of I(10) at N = 1e5", f"{gain:.0f} times less, to be 50", gain >= 50
    )
