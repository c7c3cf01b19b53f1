import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sakino
from sakino import Birth, Infection, Transition
from sakino.methods.settle import scenario_warnings, settled
from support.scenarios import build, steps

AT_START = {"value": 2.5, "at": "start"}
RECOVERY = Transition("I", "R", hazard=0.2)
CAMPAIGN = Transition("S", "V", hazard=0.03, forcing=steps([0, 20, 50], [0, 1, 0]))
START = {"S": 9990, "I": 10, "R": 0, "V": 0}
DEMOGRAPHY = [Birth("S", rate=100), Transition(list(START), hazard=0.01)]


def sir(r0, *flows, initial=START, forcing=1, times=(0, 150), **keys):
    infection = Infection("S", "I", by={"I": 1}, mixing="frequency", forcing=forcing)
    return build([infection, RECOVERY, *flows], initial, times, r0=r0, **keys)


def infectivity(scenario):
    return settled(scenario).infections[0].by[0][1][0].constant


def test_a_campaign_does_good_with_r0_at_the_start_and_a_bare_r0_is_warned_of():
    assert sakino.solve(sir(AT_START, CAMPAIGN)).counts["S->I"].iloc[-1] == approx(7767, abs=0.5)
    with pytest.warns(sakino.SakinoWarning, match=r'at the start is 6\.149.*at = "start"') as caught:
        assert sakino.solve(sir(2.5, CAMPAIGN)).counts["S->I"].iloc[-1] == approx(9967, abs=0.5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "verb",
    [
        sakino.solve,
        sakino.analyze,
        lambda scenario: sakino.simulate(scenario, runs=2, seed=1, n_jobs=1),
        lambda scenario: sakino.compare(scenario, runs=2, seed=1, n_jobs=1),
        lambda scenario: sakino.predict(scenario, "linear-noise"),
        lambda scenario: sakino.study.sweep([scenario], runs=0),
    ],
)
def test_every_call_warns_though_the_settling_is_cached(verb):
    scenario = sir(2.5, CAMPAIGN, times=[0, 1])
    (sentence,) = scenario_warnings(scenario)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verb(scenario)
    assert any(sentence in str(warning.message) for warning in caught)


@settings(max_examples=10)
@given(st.floats(0.2, 9), st.integers(0, 9000), st.floats(0.1, 3))
def test_r0_at_the_start_has_its_closed_form(r0, immune, first):
    initial, forcing = {"S": 9990 - immune, "I": 10, "R": immune, "V": 0}, f"{first} + t"
    scenario = sir({"value": "R0", "at": "start"}, *DEMOGRAPHY, initial=initial, forcing=forcing, parameters={"R0": r0})
    assert infectivity(scenario) * first * (1 - immune / 10_000) / 0.21 == approx(r0)


def test_susceptibility_is_read_at_the_ages_of_the_start():
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency", susceptibility="exp(-age/10)"), RECOVERY]
    for ages, mean in [
        ({"age": 0}, 1),
        ({"age": 7}, np.exp(-0.7)),
        ({"ages": {"law": "exponential", "mean": 10}}, 0.5),
    ]:
        scenario = build(flows, {"S": {"count": 999} | ages, "I": 1, "R": 0}, [1], r0=AT_START)
        assert infectivity(scenario) * mean * 5 == approx(2.5, rel=1e-6)


def test_it_survives_copying_scaling_and_saving(tmp_path):
    scenario = sir({"value": "R0", "at": "start"}, CAMPAIGN, parameters={"R0": 2.5})
    opened = sakino.open_result(sakino.solve(scenario).save(tmp_path)).scenario
    copies = [opened, sakino.load(scenario.to_dict()), scenario.scaled(10), scenario.replace(parameters={"R0": 5})]
    assert list(map(infectivity, copies)) == approx([0.5, 0.5, 0.5, 1])
    assert scenario != sir(2.5, CAMPAIGN)


def test_a_start_from_an_equilibrium_takes_the_disease_free_one():
    keys = {"initial": START | {"S": 5000, "R": 4990}, "start": {"equilibrium": "endemic"}}
    assert infectivity(sir(AT_START, *DEMOGRAPHY, forcing=steps([0, 9], [1, 0.5]), **keys)) == approx(2.5 * 0.21)
    assert not scenario_warnings(sir(2.5, *DEMOGRAPHY, **keys))


def test_no_warning_where_only_the_season_differs_or_nothing_does():
    assert not scenario_warnings(sir(2.5, *DEMOGRAPHY))
    assert not scenario_warnings(sir(2.5, forcing="1 + 0.3*cos(2*pi*t/40)", period=40))


def test_no_advice_to_set_at_the_start_an_r0_that_is_zero_there():
    assert scenario_warnings(sir(2.5, forcing="1 - exp(-t)"))[0].endswith("R0 at the start is 0.")


@pytest.mark.parametrize(
    ("r0", "keys", "message"),
    [
        ({"value": 2}, {}, "r0.at is missing"),
        ({"value": 2, "at": 0}, {}, 'must be "start"'),
        ({"at": "start"}, {}, "r0.value is missing"),
        ({"value": -1, "at": "start"}, {}, "at least 0"),
        (AT_START | {"when": 1}, {}, "not known"),
        (AT_START, {"forcing": steps([0, 1], [0, 1])}, "at the start cannot be set"),
        (AT_START, {"forcing": "cos(t + pi/2)^2"}, "at the start cannot be set"),
        (2.5, {"forcing": steps([0, 1], [1, 0])}, 'at = "start"'),
    ],
)
def test_bad_input_is_refused(r0, keys, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        settled(sir(r0, **keys))
