"""Predicted means and variances against known values and against exact simulation."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import sakino
from sakino.model.scenario import resolved
from support import demanding
from support.checks import LEVEL
from support.predicted import p_bias, p_spread
from support.scenarios import EXPONENTIAL, GAMMA, REFERENCE, build, sir

from ._check import Check

# The scale and the runs for the variance at a large size, and then for the bias at a moderate one.
SIZES = {
    demanding.humped: ((5, 4000), (0.5, 20_000)),
    demanding.fixed_period: ((5, 4000), (0.5, 20_000)),
    demanding.variable_susceptibility: ((2, 2000), (0.5, 8000)),
    demanding.two_groups: ((5, 4000), (0.5, 20_000)),
}


def checks() -> Iterator[Check]:
    yield from reference()
    for make in demanding.DEMANDING:
        name = make.__name__.replace("_", " ")
        large, moderate = SIZES.get(make, ((0.5, 10_000),) * 2)
        pair = predicted_and_simulated(make(), *large)
        yield spread(name, *pair)
        yield bias(name, *(pair if large == moderate else predicted_and_simulated(make(), *moderate)))
    yield from one_case()
    yield from two_strains()


def reference() -> Iterator[Check]:
    for name, law in (("gamma", GAMMA), ("markov", EXPONENTIAL)):
        prediction = sakino.predict(sir(law), "linear-noise")
        for what in ("variance", "bias"):
            miss = gap(getattr(prediction, what)["I"].iloc[1:], REFERENCE[name][what])
            yield Check(f"{what} of I, {name} period", f"{miss:.1e} of its largest value; at most 0.5%", miss <= 0.005)


def predicted_and_simulated(
    scenario: sakino.Scenario, scale: float, runs: int
) -> tuple[sakino.Prediction, sakino.Ensemble]:
    scenario = scenario.scaled(scale)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sakino.SakinoWarning)  # The checks allow for the errors that it states.
        prediction = sakino.predict(scenario, "linear-noise")
    return prediction, sakino.simulate(scenario, runs=runs, seed=1, progress=False)


def spread(name: str, prediction: sakino.Prediction, ensemble: sakino.Ensemble) -> Check:
    miss, p = gap(prediction.variance["I"], ensemble.variance["I"]), p_spread(prediction, ensemble)
    figure = f"I is {miss:.1%} ± {(2 / ensemble.runs) ** 0.5:.1%} off; p = {p:.2g} over all columns"
    return Check(f"variance, {name}, {size(ensemble)}", figure, p > LEVEL)


def bias(name: str, prediction: sakino.Prediction, ensemble: sakino.Ensemble) -> Check:
    time = prediction.bias["I"].abs().idxmax()
    measured = (ensemble.mean - prediction.mean_field).at[time, "I"]
    p, without = p_bias(prediction, ensemble), p_bias(prediction, ensemble, times=0)
    figure = (
        f"I({time:g}) {prediction.bias.at[time, 'I']:.2f} against {measured:.2f} ± "
        f"{ensemble.standard_error.at[time, 'I']:.2f}; p = {p:.2g} over all columns, and {without:.1g} for no bias"
    )
    return Check(f"bias, {name}, {size(ensemble)}", figure, p > LEVEL > without)


def one_case() -> Iterator[Check]:
    scenario = sir(s=99_999, i=1, times=np.arange(0, 81.0))
    prediction = sakino.predict(scenario)
    paths = sakino.simulate(scenario, runs=20_000, seed=1, keep_paths=True, progress=False).paths
    infected, final = paths["I"].unstack(), paths["R"].unstack().iloc[:, -1]
    views = {"all runs": (prediction, infected), "major outbreaks": (prediction.major, infected[final > 1000])}
    for name, (view, runs) in views.items():
        mean, sd = gap(view.mean["I"], runs.mean()), gap(np.sqrt(view.variance["I"]), runs.std())
        figure = (
            f"mean {mean:.2%} and sd {sd:.2%} of their peaks; at most 3% and 5%. "
            f"The mean field is {gap(view.mean_field['I'], runs.mean()):.0%} off"
        )
        yield Check(f"I from one case in 100,000, {name}", figure, mean <= 0.03 and sd <= 0.05)


def two_strains() -> Iterator[Check]:
    for name, rate in (("like", 0.5), ("unlike", 0.65)):
        rates = {"A": 0.5, "B": rate}
        flows = [sakino.Infection("S", to, by={to: by}, mixing="frequency") for to, by in rates.items()]
        flows.append(sakino.Transition(["A", "B"], "R", hazard=0.2))
        scenario = build(flows, {"S": 9998, "A": 1, "B": 1, "R": 0}, np.arange(0, 151, 5.0))
        prediction, runs = sakino.predict(scenario), sakino.simulate(scenario, runs=10_000, seed=1, progress=False)
        mean = gap(prediction.mean["S->A"], runs.mean["S->A"])
        sd = gap(np.sqrt(prediction.variance["S->A"]), np.sqrt(runs.variance["S->A"]))
        figure = f"mean {mean:.2%} and sd {sd:.2%} of their peaks; at most 5% and 3%"
        yield Check(f"S->A from one case each of two {name} strains", figure, mean <= 0.05 and sd <= 0.03)


def gap(values: pd.Series, truth: pd.Series | np.ndarray) -> float:
    """The largest difference, as a share of the largest true value."""
    return float(np.abs(values - truth).max() / np.abs(truth).max())


def size(ensemble: sakino.Ensemble) -> str:
    return f"N = {resolved(ensemble.scenario).population:,.0f}, {ensemble.runs:,} runs"
