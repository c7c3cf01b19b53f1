"""R0, growth, generation time and final size of awkward models, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, optimize, special, stats

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.thresholds.thresholds import Thresholds
from sakino.methods.settle import settled
from support.analysed import analysed
from support.scenarios import GAMMA, build, sir, steps

START = {"S": 990, "I": 10, "R": 0}
RECOVERY, DEATH = Transition("I", "R", hazard=0.2), Transition(list(START), hazard=0.01)


def infection(by=0.5, mixing="frequency", **keys):
    return Infection("S", "I", by={"I": by}, mixing=mixing, **keys)


def analysis(*flows, initial=START, **keys):
    return sakino.analyze(build(flows, initial, [0, 100], **keys))


def thresholds(*flows, initial=START, **keys):
    with np.errstate(all="ignore"):
        found = Thresholds(settled(build(flows, initial, [0, 100], **keys)))
        return found.r0, found.growth_rate


@settings(max_examples=15)
@given(st.floats(0.15, 60), st.floats(-4, 4), st.floats(0.3, 20))
def test_a_gamma_generation_time_of_any_shape_in_any_unit(shape, log_mean, r0):
    assume(r0 ** (1 / shape) > 0.25)  # or the decline is all but that of the profile's own tail
    mean = 10**log_mean
    by = {"law": "gamma", "shape": shape, "mean": mean, "total": r0}
    found = thresholds(infection(by), initial={"S": 990, "I": 10})
    assert found == approx((r0, (r0 ** (1 / shape) - 1) * shape / mean), rel=1e-6, abs=1e-8 / mean)


@pytest.mark.parametrize(
    "law",
    [
        {"law": "weibull", "shape": 0.3, "scale": 5 / math.gamma(1 + 1 / 0.3)},
        {"law": "lognormal", "mean": 5, "sd": 8},
        {"law": "uniform", "low": 2, "high": 8},
        {"kind": "masses", "at": [0, 4, 12], "values": [0.25, 0.5, 0.25]},
    ],
)
def test_r0_and_the_final_size_depend_only_on_the_mean_stay(law):
    found = sakino.analyze(sir(law))
    assert (found.r0, found.final_size) == approx((2.5, 8841.0580566), rel=1e-8)


def test_competing_exits_and_a_clock_that_runs_from_infection():
    flows = [
        Infection("S", "E", by={"I": 0.5}, mixing="frequency"),
        Transition("E", "I", hazard=1 / 3, keep_age=True),
        Transition(["I", "E"], "R", after={"law": "fixed", "value": 8}),
    ]
    assert thresholds(*flows, initial=START | {"E": 0})[0] == approx(0.5 * (8 + 3 * math.expm1(-8 / 3)), rel=1e-8)


def test_relapse_counts_though_the_recovered_can_also_be_reinfected():
    flows = [Infection(["S", "R"], "I", by={"I": 0.05}, mixing="frequency"), Transition("R", "I", hazard=0.03)]
    r0, _ = thresholds(*flows, RECOVERY, DEATH, Birth("S", rate=10))
    assert r0 == approx(0.05 / 0.21 / (1 - 0.2 / 0.21 * 0.75), rel=1e-9)


def test_first_cases_go_back_to_their_own_species():
    flows = [
        Infection("S", "I", by={"W": 1e-3}, mixing="mass-action"),
        Infection("V", "W", by={"I": 1e-4}, mixing="mass-action"),
        Transition(["I", "W"], hazard=0.1),
    ]
    assert thresholds(*flows, initial={"S": 990, "I": 10, "V": 5000, "W": 0})[0] == approx(math.sqrt(50), rel=1e-9)


@pytest.mark.parametrize("fertility", [0.0, 0.005, 0.01, 0.02])
def test_frequency_mixing_has_a_threshold_whatever_becomes_of_the_population(fertility):
    births = [Birth("S", by=dict.fromkeys(START, fertility))] if fertility else []
    assert thresholds(infection(), RECOVERY, DEATH, *births) == approx((0.5 / 0.21, 0.29), rel=1e-8)


def test_r0_is_taken_where_a_crowded_population_comes_to_rest():
    births = Birth("S", by=dict.fromkeys(START, 0.03), crowding="max(0, 1 - P / 3000)")
    assert thresholds(infection(5e-4, "mass-action"), RECOVERY, DEATH, births)[0] == approx(1 / 0.21, rel=1e-8)


def test_a_passing_campaign_leaves_its_mark():
    campaign = Transition("S", "R", hazard=0.1, forcing=steps([0, 5, 15], [0, 1, 0]))
    assert thresholds(infection(), RECOVERY, campaign)[0] == approx(2.5 / math.e, rel=1e-8)


def test_a_python_function_that_settles_has_a_threshold():
    for forcing in (lambda t: 1.0 if t < 90 else 0.3, lambda t: 0.3 + np.exp(-t / 80)):
        assert thresholds(infection(forcing=forcing), RECOVERY)[0] == approx(0.75)


def test_the_reader_is_told_which_forcing_r0_is_for():
    found = analysis(infection(forcing=steps([0, 10], [1, 0.3])), RECOVERY)
    assert found.r0 == approx(0.75)
    assert "at time 0, R0 would be 2.5" in " ".join(repr(found).split())
    assert found.final_size == approx(sakino.solve(found.scenario.replace(times=[600])).counts["S->I"].item(), rel=3e-6)


@pytest.mark.parametrize(
    ("flows", "name", "reason"),
    [
        ([infection(forcing="1 + 0.5 * cos(t)"), Transition("I", "S", hazard=0.2)], "r0", "no period is declared"),
        ([infection(forcing=lambda t: 1 + 0.5 * np.cos(t)), RECOVERY], "r0", "no period is declared"),
        ([infection(0.22, forcing=lambda t: 1 + 0.5 * np.cos(t)), RECOVERY], "final_size", "followed to its end"),
        ([infection(), Transition("R", hazard=1)], "r0", "infinite"),
        ([infection(5e-4, "mass-action"), RECOVERY, DEATH], "r0", "dies out"),
        ([infection(5e-4, "mass-action"), RECOVERY, Birth("S", by={"S": 0.1})], "r0", "grows for ever"),
        ([infection(susceptibility="age"), Transition("I", "S", hazard=0.2)], "r0", "has no limit"),
        ([infection(among=["I", "R"]), RECOVERY], "r0", "not small"),
        ([infection(0.1), Transition("I", "R", after={"law": "lognormal", "mean": 5, "sd": 8})], "growth_rate", "tail"),
        ([infection(), Transition("I", "S", hazard=0.2)], "final_size", "never end"),
        ([infection(0.26, forcing=steps([0, 20, 300], [1, 0.2, 1])), RECOVERY], "final_size", "another wave"),
        ([Birth("S", rate=1), DEATH], "r0", "neither infection nor births"),
    ],
)
def test_what_is_not_defined_is_none_with_its_reason(flows, name, reason):
    found = analysis(*flows)
    assert getattr(found, name) is None
    assert reason in found.reasons[name]
    assert reason in " ".join(repr(found).split())


def test_importation_is_left_out_of_r0_and_rules_out_a_disease_free_state():
    found = analysis(infection(0.1), RECOVERY, DEATH, Birth({"S": 0.99, "I": 0.01}, rate=10))
    (only,) = found.equilibria
    infected = optimize.brentq(lambda i: 0.1 + 1e-4 * i * 9.9 / (0.01 + 1e-4 * i) - 0.21 * i, 0, 1000)
    assert (found.r0, only.counts.I, found.final_size) == (approx(0.1 / 0.21), approx(infected, rel=1e-8), None)


def test_the_generation_time_has_the_law_of_the_infectivity():
    density, law = analysed("covid").generation_time, stats.weibull_min(2.826, scale=5.665)
    half = density.index[0]
    assert (density.attrs["mean"], density.attrs["sd"]) == approx((law.mean(), law.std()), rel=1e-8)
    assert 2 * half * density.cumsum().to_numpy() == approx(law.cdf(density.index + half), abs=1e-5)


def test_the_generation_time_after_a_fixed_latent_period():
    density = analysed("seasonal-seis", L=0.5, eps=0).generation_time
    half, law = density.index[0], stats.expon(0.5, 1 / (12 * math.log(2)))
    assert 2 * half * density.cumsum().to_numpy() == approx(law.cdf(density.index + half), abs=0.02)  # the jump rings


def test_following_an_epidemic_to_its_end_agrees_with_the_final_size_equation():
    """A second flow to another state leaves the equation without an answer, but changes nothing."""
    twin = [Infection("S", state, by={"I": 0.25, "J": 0.25}, mixing="frequency") for state in "IJ"]
    found = analysis(*twin, Transition(["I", "J"], "R", after=GAMMA), initial={"S": 9900, "I": 100, "J": 0, "R": 0})
    assert (found.final_size, found.attack_rate) == approx((8841.0581, 0.8926448), rel=1e-6)


def test_an_epidemic_that_leaves_nobody_has_ended():
    found = analysis(infection(), Transition("I", hazard=0.2), initial={"S": 990, "I": 10})
    assert (found.final_size, found.attack_rate) == approx((990, 1), rel=1e-6)


def test_a_group_that_no_case_can_reach_is_spared():
    flows = [infection(contacts={"matrix": [[1, 0], [0, 2]]}), RECOVERY]
    found = analysis(*flows, initial={"S": [9900, 500], "I": [100, 0], "R": 0}, groups=["seeded", "apart"])
    assert found.r0 == approx(5)
    assert found.by_group.final_size.tolist() == approx([8841.0581, 0], abs=1e-4)
    assert found.by_group.attack_rate.tolist() == approx([0.8926448, 0], abs=1e-7)


def test_markov_thresholds_under_any_forcing_are_ratios_of_means():
    terms, mean = steps([0, 100, 250], [1.5, 0.2, 1]), (150 + 30 + 115) / 365
    recovery = Transition("I", "R", hazard=0.2, forcing="1 + 0.5 * sin(2 * pi * t / 365)")
    assert thresholds(infection(forcing=terms), recovery, period=365) == approx(
        (2.5 * mean, 0.5 * mean - 0.2), rel=1e-6
    )


def test_a_brief_pulse_in_a_long_repeating_table_is_resolved():
    values = 1 + 0.1 * (np.arange(26) % 2)
    values[5] = 15
    forced = infection(0.1, forcing=steps(list(range(0, 52, 2)), values.tolist()))
    assert thresholds(forced, Transition("I", "R", hazard=0.2), period=52)[0] == approx(0.5 * values.mean(), rel=1e-6)


def test_a_brief_smooth_pulse_is_resolved():
    forced = infection(0.05, forcing="1 + 1000 * exp(10000 * (cos(2 * pi * (t - 27) / 100) - 1))")
    assert thresholds(forced, RECOVERY, period=100)[0] == approx(0.25 * (1 + 1000 * special.i0e(10000)), rel=1e-6)


def test_r0_can_be_set_just_above_that_of_the_parents_alone():
    flows = [Infection("S", "I", by={"I": 0.002, "J": 0.001}, mixing="frequency"), Birth("J", by={"J": 0.0099})]
    flows += [Birth("S", rate=10), Transition("I", hazard=0.21), Transition(["S", "J"], hazard=0.01)]
    assert Thresholds(settled(build(flows, {"S": 990, "I": 5, "J": 5}, [1], r0=1.05))).r0 == approx(1.05)


def test_a_closed_epidemic_under_a_repeating_table_is_followed_to_its_end():
    found = analysis(infection(forcing=steps([0, 20], [1.2, 0.6])), RECOVERY, period=30)
    assert found.final_size == approx(sakino.solve(found.scenario.replace(times=[400])).counts["S->I"].item(), rel=3e-6)


def test_seasonal_births_against_floquets_equations():
    flows = [
        Infection("S", "E", by={"I": 0.02}, mixing="mass-action"),
        Transition("E", "I", hazard=4),
        Transition("I", hazard=5),
        Transition("S", hazard=2),
        Birth("S", rate=1000, forcing="1 + cos(2 * pi * t)"),
    ]

    def log_multiplier(divisor):
        def slope(t, y):
            s = 1000 * (1 / 2 + (np.exp(2j * math.pi * t) / (2 + 2j * math.pi)).real)
            return (np.array([[-4, 0.02 * s / divisor], [4, -5]]) @ y.reshape(2, 2)).ravel()

        end = integrate.solve_ivp(slope, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return math.log(np.linalg.eigvals(end.reshape(2, 2)).real.max())

    found = thresholds(*flows, initial={"S": 100, "E": 0, "I": 1}, period=1)
    assert found == approx((optimize.brentq(log_multiplier, 1, 3), log_multiplier(1)), rel=1e-7)


@pytest.mark.parametrize(
    ("flows", "keys"),
    [
        ([infection(7), Transition("I", "R", after=GAMMA)], {}),
        ([infection(forcing="1 + cos(t)"), Transition("I", "R", after=GAMMA)], {"period": 2 * math.pi}),
        ([infection(), RECOVERY, DEATH, Birth("S", rate=10), Birth("I", by={"I": 0.1})], {}),
    ],
)
def test_r0_can_be_set(flows, keys):
    assert thresholds(*flows, r0=1.7, **keys)[0] == approx(1.7, rel=1e-7)


def test_an_r0_that_cannot_be_set_is_refused_and_one_that_may_mislead_is_warned_of():
    with pytest.raises(sakino.ScenarioError, match=r"r0 = 2.*infinite"):
        analysis(infection(), r0=2)
    with pytest.warns(sakino.SakinoWarning, match="R0 at the start is 6.667"):
        thresholds(infection(forcing=steps([0, 10], [1, 0.3])), RECOVERY, r0=2)
