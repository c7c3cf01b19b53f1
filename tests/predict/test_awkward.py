"""Predictions beside the plain epidemic: several strains, troughs, heavy tails, and too few people."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.linear_noise.moments import Moments, possible
from sakino.model.scenario import resolved
from support.scenarios import EXPONENTIAL, build, sir, steps

ATTACK = 0.8926448
LOCKDOWN = sir(EXPONENTIAL, s=9990, i=10, times=np.arange(0, 401, 10.0), forcing=steps([0, 10, 80], [1, 0.2, 1]))


def strains(rates, cases):
    flows = [
        Infection("S", name, by={name: rate}, mixing="frequency") for name, rate in zip("ABC", rates, strict=False)
    ]
    names = list("ABC"[: len(rates)])
    initial = {"S": 10_000 - sum(cases), "R": 0} | dict(zip(names, cases, strict=True))
    return build([*flows, Transition(names, "R", hazard=0.2)], initial, [0, 150])


def test_two_like_strains_share_the_epidemic_uniformly_if_both_last():
    prediction = sakino.predict(strains([0.5, 0.5], [1, 1]))
    alone, both = 0.6 * 0.4, 0.6**2
    sd = 10_000 * ATTACK * np.sqrt(alone + both / 3 - (alone + both / 2) ** 2)
    assert sd == pytest.approx(3825, abs=0.5)
    assert np.sqrt(prediction.variance["S->A"].iloc[-1]) == pytest.approx(sd, rel=2e-3)
    assert prediction.extinction_probability == pytest.approx(0.16)
    assert not prediction.warnings


def test_a_faster_strain_without_cases_changes_nothing():
    prediction = sakino.predict(strains([0.5, 0.9], [1, 0]))
    assert prediction.mean["S->A"].iloc[-1] == pytest.approx(0.6 * 10_000 * ATTACK, rel=1e-3)
    assert not prediction.warnings


@pytest.mark.parametrize("rates", [[0.5, 0.5, 0.5], [0.5, 0.1]])
def test_three_strains_or_one_that_does_not_grow_are_warned_of(rates):
    with pytest.warns(sakino.SakinoWarning, match="outside its range"):
        sakino.predict(strains(rates, [1] * len(rates)), tolerance=0.05)


def test_a_heavy_tail_puts_no_spike_in_the_early_mean():
    """While the infected are few, their mean is the mean field's."""
    scenario = sir({"law": "lognormal", "mean": 5, "sd": 15}, by=0.33, s=10**5, i=8, times=[30, 60, 300])
    prediction = sakino.predict(scenario, "time-shift", tolerance=0.05)
    assert prediction.mean["I"].iloc[:2].tolist() == pytest.approx(prediction.mean_field["I"].iloc[:2], rel=0.05)


def test_past_a_deep_trough_nothing_impossible_is_given_and_the_summary_has_no_figure():
    with pytest.warns(sakino.SakinoWarning, match="trough.*S->I.*NaN"):
        prediction = sakino.predict(LOCKDOWN)
    mean, variance = prediction.mean, prediction.variance
    assert mean["S->I"].isna().any() and prediction.bias.isna().equals(mean.isna())
    assert not ((mean < 0) | (mean > 10_000) | (variance > 5000**2)).any(axis=None)
    assert not (variance > 1.001 * mean * (10_000 - mean) + 1000).any(axis=None)
    assert prediction.covariance("R", "I").isna().equals((variance["R"] + variance["I"]).isna())
    assert "furthest" not in repr(prediction) and "last mean" not in repr(prediction)
    assert np.isnan(list(prediction._summary()["largest bias"].values())).all()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-50, 200), st.floats(0, 5000))
def test_only_a_count_that_is_bounded_is_held_to_a_bound(mean, variance):
    flows = [Transition("A", "B", hazard=1), Transition("B", "A", hazard=1), Birth("X", rate=1)]
    system = resolved(build(flows, {"A": 60, "B": 40, "X": 0}, [1]))
    ones = np.ones((1, 1, len(system.columns)))
    found = possible(system, Moments(mean * ones, variance * ones, 0 * ones, 0 * ones, ones.T * ones), 0 * ones, None)
    means, variances = (dict(zip(system.columns, part[0, 0], strict=True)) for part in (found.mean, found.variance))
    assert np.isnan(means["A"]) == (not -1e-5 <= mean <= 100 + 1e-5)
    assert np.isnan(means["A->B"]) == np.isnan(means["X"]) == (mean < -1e-5)
    assert variances["A->B"] == variances["X"] == variance
    assert not variances["A"] > (means["A"] * (100 - means["A"]) + 0.01 if 0 <= mean <= 100 else 2500)


def test_the_population_needed_allows_for_the_initial_cases_dying_out():
    """Six cases die out with chance 0.4^6 = 0.4%, and five with 1.02%. Early on that biases nothing."""
    late, early = (sakino.predict(sir(EXPONENTIAL, s=9990, i=10, times=[time])) for time in (150, 3))
    assert late.population_needed(0.01, "S->I") == 6000
    assert early.population_needed(0.01, "S->I") < 1000


def test_the_population_needed_keeps_runs_from_dying_out_in_a_trough():
    """The mean field's trough has 0.126 infected in 10,000, and each starts a lasting chain with chance about 0.6."""
    with pytest.warns(sakino.SakinoWarning):
        needed = sakino.predict(LOCKDOWN.replace(times=[400])).population_needed(0.01, "S->I")
    assert np.exp(-0.6 * 0.126 * needed / 10_000) < 0.01


def test_a_steep_wall_in_the_crowding_is_warned_of_only_within_reach():
    def beds(demand):
        flows = [Birth("X", rate=demand, crowding="1/(1+exp(min(P-400, 50)))"), Transition("X", None, hazard=1)]
        return sakino.predict(build(flows, {"X": 0}, [0, 10]), tolerance=0.05)

    with pytest.warns(sakino.SakinoWarning, match="crowding"):
        beds(370)
    assert not beds(300).warnings


def test_the_early_variance_of_a_slow_epidemic_is_the_master_equation_s():
    flows = [Infection("S", "I", by={"I": 0.3}, mixing="frequency"), Transition("I", "S", hazard=0.2)]
    scenario = build(flows, {"S": 998, "I": 2}, [8, 16, 40])
    shifted, exact = (sakino.predict(scenario, method).variance["I->S"] ** 0.5 for method in ("time-shift", "master"))
    assert shifted.tolist() == pytest.approx(exact.tolist(), rel=0.1)


def test_the_normal_limit_of_the_final_size_is_doubted_under_a_heavy_tail():
    with pytest.warns(sakino.SakinoWarning, match="a few people cause"):
        sakino.final_size_distribution(sir({"law": "lognormal", "mean": 5, "sd": 60}, by=0.3, s=30_000, i=3000))


def test_the_population_needed_sees_a_trough_behind_the_noise_of_one_initial_case():
    """Five cases in 5,000 seldom die out at the start, but the trough then takes 10% off the mean."""
    flows = [Infection("S", "I", by={"I": 0.6}, mixing="frequency"), Transition("I", "R", hazard=0.2)]
    scenario = build([*flows, Transition("R", "S", hazard=0.008)], {"S": 999, "I": 1, "R": 0}, [400])
    with pytest.warns(sakino.SakinoWarning):
        needed = sakino.predict(scenario, "linear-noise", tolerance=0.05).population_needed(0.02, "R->S")
    trough = sakino.solve(scenario.replace(times=range(50, 200))).counts["I"].min()
    assert 30 < trough * needed / 1000 < 300


@pytest.mark.parametrize("level", [100, 130])
def test_crowding_that_only_the_early_runs_reach_is_warned_of(level):
    """The mean stays near 40, where the crowding is flat, but runs that take off early are stopped at the level."""
    keys = {"mixing": "mass-action", "crowding": f"1 / (1 + (P/{level})^12)", "among": ["I"]}
    scenario = sir(EXPONENTIAL, by=4e-5, s=9998, i=2, times=[0, 15], **keys)
    with pytest.warns(sakino.SakinoWarning, match="single runs reach"):
        predicted = sakino.predict(scenario, "linear-noise").variance.loc[15, "I"]
    assert predicted > sakino.simulate(scenario, runs=1000, seed=1, n_jobs=1).interval("variance").high.loc[15, "I"]


def test_crowding_that_only_the_tail_of_a_dying_infection_reaches_is_warned_of():
    keys = {"mixing": "mass-action", "crowding": "1 / (1 + (P/22)^12)", "among": ["I"]}
    scenario = sir(EXPONENTIAL, by=1.85e-6, s=99_995, i=5, times=[0, 150], **keys)
    with pytest.warns(sakino.SakinoWarning, match="single runs reach"):
        predicted = sakino.predict(scenario, "linear-noise").variance.loc[150, "R"]
    assert predicted > sakino.simulate(scenario, runs=4000, seed=1, n_jobs=1).interval("variance").high.loc[150, "R"]


def test_a_group_that_few_cases_reach_is_warned_of():
    contacts = {"matrix": [[0.9999, 0.0001], [0.0001, 0.9999]]}
    keys = {"mixing": "frequency", "contacts": contacts, "forcing": steps([0, 15], [1, 0.23])}
    flows = [Infection("S", "I", by={"I": 0.5}, **keys), Transition("I", "R", hazard=0.2)]
    scenario = build(flows, {"S": [3000, 5000], "I": [2000, 0], "R": 0}, [0, 100], groups=["near", "far"])
    with pytest.warns(sakino.SakinoWarning, match="few cases reach the group far"):
        predicted = sakino.predict(scenario, "linear-noise").variance.loc[100, "S"]
    assert predicted > 1.2 * sakino.simulate(scenario, runs=2000, seed=1, n_jobs=1).variance.loc[100, "S"]


def test_a_strain_that_grows_far_more_slowly_is_warned_of():
    with pytest.warns(sakino.SakinoWarning, match="grows so much more slowly"):
        sakino.predict(strains([0.5, 0.25], [10, 10]), "time-shift")


def test_a_loop_with_a_way_out_is_not_called_endless():
    at_once = {"law": "fixed", "value": 0}
    flows = [Transition("A", {"B": 0.3, "C": 0.3, "D": 0.4}, after=at_once), Transition(["B", "C"], "A", after=at_once)]
    scenario = build(flows, {"A": 100, "B": 0, "C": 0, "D": 0}, [0, 1])
    with pytest.raises(sakino.ScenarioError, match="in more ways than this method can follow"):
        sakino.predict(scenario, "linear-noise")
