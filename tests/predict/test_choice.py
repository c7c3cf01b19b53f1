"""What `auto` picks, and when a method warns or refuses."""

import warnings

import numpy as np
import pytest

import sakino
from sakino import Birth, Infection, Transition
from sakino.methods.predict.equations import Effort
from sakino.methods.predict.predict import Predictor, predict_briefly
from support.scenarios import EXPONENTIAL, GAMMA, build, fixed, sir, steps


def test_a_small_population_is_solved_exactly():
    prediction = sakino.predict(sakino.load("sakino").replace(times=[0.5, 1]))
    assert (prediction.method, prediction.next_order) == ("master", 0)
    assert prediction.variance["I"].tolist() == pytest.approx([8.802444, 9.115174], abs=1e-6)
    assert prediction.bias["I"].tolist() == pytest.approx([4.075476 - 5.198429, 4.800189 - 6.311331], abs=2e-5)
    law = prediction.distribution("I")
    assert (law @ law.columns).to_numpy() == pytest.approx(prediction.mean["I"].to_numpy())


def test_large_counts_get_linear_noise_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prediction = sakino.predict(sir())
    assert prediction.method == "linear-noise"
    assert "large enough" in prediction.reason


def trough():
    flows = [Infection("S", "I", by={"I": 20}, mixing="frequency"), Transition("I", "R", hazard=10)]
    flows += [Birth("S", rate=2000), Transition(["S", "I", "R"], None, hazard=0.02)]
    return build(flows, {"S": 60000, "I": 500, "R": 39500}, [0, 40])


def unstable():
    flows = [Infection("S", "I", by={"I": 3}, mixing="frequency", susceptibility=steps([0, 10], [0, 1]))]
    flows += [Transition("I", "S", hazard=1)]
    start = {"equilibrium": "endemic"}
    return build(flows, {"S": {"count": 19990, "age": 10}, "I": 10}, [0, 150], start=start)


def threshold():
    flows = [Birth("X", by={"X": 1}, crowding=steps([0, 1500], [1, 0.1])), Transition("X", None, hazard=0.05)]
    return build(flows, {"X": 1000}, [0, 1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sir(EXPONENTIAL, by=0.2, i=10, times=[0, 400]), "R0 near 1"),
        (trough, "trough of"),
        (unstable, "unstable equilibrium"),
        (lambda: sir(s=99999, i=1, forcing=steps([0, 20], [1, 0.8]), times=[0, 60]), "few initial cases"),
        (threshold, "jump or a corner"),
    ],
)
def test_it_warns_where_no_method_holds(make, cause):
    with pytest.warns(sakino.SakinoWarning, match=cause):
        prediction = sakino.predict(make(), tolerance=0.1)
    assert prediction.reason.startswith("No method holds")
    assert prediction.warnings


def test_a_method_asked_for_outside_its_range_warns_even_if_no_output_time_shows_it():
    with pytest.warns(sakino.SakinoWarning, match="linear-noise approximation is outside"):
        sakino.predict(sir(EXPONENTIAL, s=99999, i=1, times=[0, 1e5]), "linear-noise")
    with pytest.warns(sakino.SakinoWarning, match="time-shift approximation is outside"):
        sakino.predict(sakino.load("sakino"), "time-shift")


def test_a_small_group_with_one_initial_case_is_not_hidden_by_a_large_one():
    contacts = {"matrix": [[1, 0], [1e-4, 1.5]]}
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency", contacts=contacts), Transition("I", "R", hazard=0.5)]
    scenario = build(flows, {"S": [100_000, 100], "I": [3000, 1], "R": 0}, [0, 40], groups=["town", "ward"])
    with pytest.warns(sakino.SakinoWarning, match="of the group ward is not small"):
        sakino.predict(scenario)


def test_auto_gives_up_sooner_than_a_method_asked_for_by_name():
    effort = Effort(auto_seconds=0.02)
    with pytest.raises(sakino.ScenarioError, match=r'out of reach.*method="linear-noise" is given a few minutes'):
        Predictor(sir(), effort).by("auto")
    assert not Predictor(sir(), effort).by("linear-noise").warnings


def test_a_tolerance_that_is_not_met_is_reported_with_an_error_that_covers_the_truth():
    flows = [Birth("X", rate=50, forcing=steps([0, 5, 5.1], [0, 1, 0])), Transition("X", None, after=fixed(3))]
    prediction = predict_briefly(build(flows, {"X": 0}, [6, 7.98, 8.12]))
    assert "could not be solved to the tolerance" in prediction.warnings[0]
    assert ((prediction.variance["X"] - [5, 5, 0]).abs() <= prediction.variance_error["X"]).all()


def test_too_large_a_model_is_refused_before_it_is_run():
    groups = 300
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), Transition("I", "R", after=GAMMA)]
    initial = {"S": [1000] * groups, "I": [10] * groups, "R": 0}
    scenario = build(flows, initial, [0, 1], groups=[f"g{index}" for index in range(groups)])
    assert "out of reach" in predict_briefly(scenario, np.zeros((2, groups, 5)))


def test_pairs_are_refused_by_name():
    with pytest.raises(sakino.ScenarioError, match=r"linear-noise.*pairs.*simulate"):
        sakino.predict(sakino.load("hiv-pairs"), "linear-noise")
    assert "pairs" in predict_briefly(sakino.load("hiv-pairs"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "linear noise"}, "Did you mean 'linear-noise'"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"method": "master"}, "too large"),
    ],
)
def test_bad_requests_are_refused(keys, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        sakino.predict(sir(), **keys)
