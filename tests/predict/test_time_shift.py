import numpy as np
import pytest
from scipy import special

import sakino
from sakino import Infection, Transition
from support.checks import LEVEL, p_mean, p_variance
from support.scenarios import EXPONENTIAL, build, fixed, sir


@pytest.fixture(scope="module")
def one_case():
    return sakino.predict(sir(s=10**6 - 1, i=1, times=np.arange(0, 121, 2.0)))


def test_it_is_chosen_for_one_case_and_starts_from_the_start(one_case):
    assert (one_case.method, one_case.warnings) == ("time-shift", ())
    for view in (one_case, one_case.major):
        assert view.mean.iloc[0].tolist() == pytest.approx([10**6 - 1, 1, 0, 0, 0], abs=1e-6)
        assert view.variance.iloc[0].tolist() == pytest.approx([0] * 5, abs=1e-6)
        assert view.mean[["S", "I", "R"]].sum(axis=1).to_numpy() == pytest.approx(10**6)


def test_the_final_size_is_none_or_a_major_outbreak_s(one_case):
    extinction, attack = 0.1963259, 0.8926448
    assert one_case.extinction_probability == pytest.approx(extinction, rel=1e-4)
    assert one_case.major.mean["R"].iloc[-1] == pytest.approx(1e6 * attack, rel=1e-5)
    assert one_case.major.variance["R"].iloc[-1] == pytest.approx(0.209068e6, rel=2e-3)
    assert one_case.mean["R"].iloc[-1] == pytest.approx(1e6 * attack * (1 - extinction), rel=1e-4)
    spread = 1e12 * attack**2 * extinction * (1 - extinction)
    assert one_case.variance["R"].iloc[-1] == pytest.approx(spread, rel=1e-3)
    assert one_case.covariance("S", "R").iloc[-1] == pytest.approx(-spread, rel=1e-3)


def test_the_markov_epidemic_starts_as_a_birth_death_process_with_a_gumbel_delay():
    times = np.array([1.0, 5, 10])
    prediction = sakino.predict(sir(EXPONENTIAL, s=10**6 - 1, i=1, times=[*times, 60]), "time-shift")
    growth = np.exp(0.3 * times)
    assert prediction.variance["I"].to_numpy()[:3] == pytest.approx(0.7 / 0.3 * growth * (growth - 1), rel=1e-2)
    density = prediction.time_shift
    assert np.trapezoid(density, density.index) == pytest.approx(1, rel=1e-4)
    delay = (np.log(0.6) - special.digamma(1)) / 0.3
    assert np.average(density.index, weights=density) == pytest.approx(delay, abs=1e-2)


def test_it_agrees_with_exact_runs_overall_and_given_a_major_outbreak():
    scenario = sir(s=2998, i=2, times=[10, 15, 20, 25, 30, 70])
    prediction = sakino.predict(scenario)
    paths = sakino.simulate(scenario, runs=2000, seed=1, n_jobs=1, keep_paths=True).paths
    infected, final = paths["I"].unstack().to_numpy()[:, :-1], paths["R"].unstack().to_numpy()[:, -1]
    for view, sample in ((prediction, infected), (prediction.major, infected[final > 300])):
        assert p_mean(sample, view.mean["I"].to_numpy()[:-1]) > LEVEL
        assert p_variance(sample, view.variance["I"].to_numpy()[:-1]) > LEVEL
    assert p_mean(infected, prediction.mean_field["I"].to_numpy()[:-1]) < LEVEL
    assert p_mean(infected, prediction.major.mean["I"].to_numpy()[:-1]) < LEVEL


def test_initial_cases_outside_the_group_that_spreads_fastest():
    contacts = {"matrix": [[1, 0.2], [0.5, 1.5]]}
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency", contacts=contacts), Transition("I", "R", hazard=0.5)]
    scenario = build(flows, {"S": [9000, 1000], "I": [3, 0], "R": 0}, [10, 14, 18], groups=["most", "core"])
    prediction = sakino.predict(scenario)
    paths = sakino.simulate(scenario, runs=1000, seed=1, n_jobs=1, keep_paths=True).paths
    assert prediction.method == "time-shift"
    assert p_mean(paths["R"].unstack().to_numpy(), prediction.mean["R"].to_numpy()) > LEVEL


def test_a_fixed_latent_period_is_no_cause_for_a_warning():
    flows = [Infection("S", "E", by={"I": 0.6}, mixing="frequency"), Transition("E", "I", after=fixed(3))]
    flows += [Transition("I", "R", hazard=0.25)]
    prediction = sakino.predict(build(flows, {"S": 9999, "E": 0, "I": 1, "R": 0}, [0, 60]), tolerance=0.1)
    assert (prediction.method, prediction.warnings) == ("time-shift", ())


def test_with_many_initial_cases_it_tends_to_linear_noise():
    scenario = sir(s=999_000, i=1000, times=np.arange(0, 51, 5.0))
    shifted, linear = (sakino.predict(scenario, method) for method in ("time-shift", "linear-noise"))
    assert (shifted.variance - linear.variance)["I"].abs().max() < 0.01 * linear.variance["I"].max()
    assert (shifted.bias - linear.bias)["I"].abs().max() < 0.02 * linear.bias["I"].abs().max()


@pytest.mark.parametrize("keys", [{"by": 0.1}, {"forcing": "1 + sin(t) / 2"}])
def test_it_is_refused_without_steady_growth(keys):
    with pytest.raises(sakino.ScenarioError, match=r"time shift (is not defined|does not apply).*simulate"):
        sakino.predict(sir(i=1, **keys), "time-shift")
