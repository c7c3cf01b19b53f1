import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.branching.doubts import mixing
from sakino.deterministic.branching.extinction import minor_chance
from sakino.deterministic.thresholds.thresholds import Thresholds
from sakino.model.scenario import resolved
from support.scenarios import EXPONENTIAL, FIXED, build, sir, steps

RECOVERY = Transition("I", "R", hazard=0.2)


def markov(s=9990, i=10, **keys):
    return sir(EXPONENTIAL, s=s, i=i, times=[0, 400], **keys)


def groups(count, size, cases, within, between, *transitions):
    contacts = {"matrix": within * np.eye(count) + between}
    flows = [Infection("S", "I", by={"I": 1}, mixing="mass-action", contacts=contacts), *(transitions or [RECOVERY])]
    initial = {"S": [size - cases] + [size] * (count - 1), "I": [cases] + [0] * (count - 1), "R": 0}
    return build(flows, initial, [0, 100], groups=[f"g{k}" for k in range(count)])


@pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")
@pytest.mark.parametrize(("day", "level", "share"), [(11.5, 0.38, 0.008), (11.5, 0.2, 0.21), (12, 0.2, 0.15)])
def test_a_lockdown_stops_some_runs_in_time_and_others_too_late(day, level, share):
    """The shares are known as from 10,000 exact runs."""
    found = sakino.analyze(markov(forcing=steps([0, day], [1, level]))).extinction_probability
    assert found == approx(share, abs=3 * np.sqrt(share * (1 - share) / 10_000))


@pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")
def test_a_brief_campaign_stops_outbreaks_as_a_lockdown_does():
    """Of 8,000 exact runs, 0.2235 ± 0.0047 stay minor."""
    campaign = Transition("S", "R", hazard=100 * np.log(5), forcing=steps([0, 11.495, 11.505], [0, 1, 0]))
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), RECOVERY, campaign]
    found = sakino.analyze(build(flows, {"S": 9990, "I": 10, "R": 0}, [400])).extinction_probability
    assert found == approx(0.2235, abs=0.012)


@settings(max_examples=5)
@given(st.floats(0.6, 1.5), st.integers(1, 30))
def test_the_number_of_infections_follows_borel_and_tanners_law(r0, cases):
    thresholds = Thresholds(resolved(sir(FIXED, by=r0 / 5, s=1100 - cases, i=cases)))
    n = cases + np.arange(107)
    law = cases / n * np.exp((n - cases) * np.log(r0 * n) - r0 * n - special.gammaln(n - cases + 1))
    with np.errstate(all="ignore"):
        assert minor_chance(thresholds, np.inf) == approx(law.sum(), abs=3e-3)


def test_where_the_cases_alone_divide_the_force_every_run_infects_everyone():
    with pytest.warns(sakino.SakinoWarning):
        found = sakino.analyze(markov(9980, 20, crowding=steps([0, 500], [1, 0.7]), among=["I"]))
    assert (found.extinction_probability, found.final_size) == (0, approx(9980))


def test_a_population_is_held_at_a_jump_in_crowding():
    flows = [Birth("H", rate=500, crowding=steps([0, 600], [1, 0])), Transition("H", hazard=0.5)]
    found = sakino.analyze(build(flows, {"H": 0}, [9]))
    assert [one.counts["H"] for one in found.equilibria] == approx([600])
    assert "is held at a jump" in found.reasons["equilibria"]


def test_crowding_that_slopes_down_to_zero_has_no_jump():
    flows = [Birth("H", rate=500, crowding={"at": [0, 1000], "values": [1, 0], "between": "linear"})]
    assert "equilibria" not in sakino.analyze(build([*flows, Transition("H", hazard=0.5)], {"H": 0}, [9])).reasons


def test_r0_is_found_where_a_population_grows_for_long_and_comes_to_rest_beside_a_jump():
    flows = [
        Birth("S", by={"S": 0.2}, crowding="1 - P/2e9"),
        Transition(["S", "I"], hazard=0.1, crowding=steps([0, 1.005e9], [1, 2])),
        Infection("S", "I", by={"I": 0.5}, mixing="frequency"),
    ]
    with np.errstate(all="ignore"):
        assert Thresholds(resolved(build(flows, {"S": 10, "I": 1}, [9]))).r0 == approx(5)


def test_crowding_that_can_stop_arrivals_makes_no_second_equilibrium():
    flows = [Birth("H", rate=500, crowding="1 - P/1000", among=["H"]), Transition(["H", "G"], hazard=0.5)]
    for other in [], [Birth("G", rate=50, crowding="1/(1 + P/1000)", among=["G"])]:
        found = sakino.analyze(build([*flows, *other], {"H": 0, "G": 0}, [9]))
        assert [one.counts["H"] for one in found.equilibria] == approx([500])


def strains(to="R", second=0.5):
    flows = [Infection("S", name, by={name: by}, mixing="frequency") for name, by in (("A", 0.5), ("B", second))]
    return build([*flows, Transition(["A", "B"], to, hazard=0.2)], {"S": 9998, "A": 1, "B": 1, "R": 0}, [150])


def with_flow(*flows, **initial):
    return build([Infection("S", "I", by={"I": 0.3}, mixing="frequency"), *flows], initial, [100])


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (lambda: groups(20, 4, 1, 0.4, 0.01, Transition("I", "R", hazard=1)), "outside the mean field"),
        (lambda: groups(2, 1000, 20, 5e-4, 2e-7), "miss a group"),
        (strains, "or a strain"),
        (lambda: strains("S"), "continuum"),
        (lambda: groups(10, 200, 10, 1.5e-3, 1.7e-6, RECOVERY, Transition("R", "S", hazard=0.025)), "first wave stays"),
        (lambda: markov(980, 20, by=0.18), "not well apart.* about 0.60"),  # 0.606 ± 0.008 of exact runs
        (lambda: markov(999, 1, by=0.21), "too small to stand apart"),
        (lambda: markov(999, 1, by=5e-4, mixing="mass-action", crowding="1/(1 + P/5)", among=["I"]), "`crowding`"),
        (lambda: markov(9999, 1, forcing=steps([0, 22], [1, 0.2])), "early or late by chance"),
        (lambda: with_flow(RECOVERY, Transition("S", "I", hazard=1e-5), S=999, I=1, R=0), "Imported"),
        (lambda: with_flow(Transition("I", "S", hazard=0.2), S=33, I=17), "fades out"),
    ],
)
def test_a_figure_that_runs_contradict_is_warned_of(scenario, words):
    with pytest.warns(sakino.SakinoWarning) as caught:
        found = sakino.analyze(scenario())
    assert [str(one.message) for one in caught] == list(found.warnings) == found._summary()["warnings"]
    assert re.search(words, " ".join(found.warnings)) and "Warning:" in repr(found)


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: markov(299, 1),
        lambda: markov(9999, 1, by=0.3),
        lambda: markov(9900, 100, by=0.1),
        lambda: groups(3, 1000, 1, 4e-4, 2e-5),
        lambda: groups(20, 40, 5, 0, 7e-4),
        lambda: strains(to="S", second=0.45),
        lambda: sakino.load("sakino"),
    ],
)
def test_ordinary_scenarios_have_no_warning(scenario):
    assert sakino.analyze(scenario()).warnings == ()


def test_the_summary_does_not_say_that_an_infection_dies_out_which_grows_at_first():
    text = " ".join(repr(sakino.analyze(markov(9900, 100, forcing=steps([0, 60], [1, 0.2])))).split())
    assert "R0 is 2.5 at the start. In the long run it is 0.5, and then a rare infection dies out" in text


def test_the_final_size_after_the_infected_were_held_at_a_jump():
    """The hold ends at S = 4,000 and I = 500, from where Kermack and McKendrick's equation gives the rest."""
    scenario = markov(9980, 20, by=5e-5, mixing="mass-action", crowding=steps([0, 500], [1, 0.2]), among=["I"])
    left = -4000 * special.lambertw(-np.exp(-4500 / 4000)).real
    assert sakino.analyze(scenario).final_size == approx(9980 - left, rel=1e-5)


def test_the_chance_of_extinction_is_called_rough_if_a_campaign_leaves_few():
    campaign = Transition("S", "R", hazard=1.3, forcing=steps([0, 2, 3], [0, 1, 0]))
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), RECOVERY, campaign]
    with pytest.warns(sakino.SakinoWarning) as caught:
        sakino.analyze(build(flows, {"S": 380, "I": 20, "R": 0}, [100]))
    assert any("is rough" in str(each.message) for each in caught)


@np.errstate(all="ignore")
def test_two_strains_use_up_the_same_susceptibles():
    split, whole = (mixing(Thresholds(resolved(one))).n_effective(400) for one in (strains(), markov(9998, 2)))
    assert (split, whole) == approx((10_000, 10_000), rel=1e-3)


@pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")
@pytest.mark.parametrize(("weaker", "rate"), [(0.5, approx(0.8926448, abs=1e-5)), (0.47, None)])
def test_an_attack_rate_of_two_strains_is_given_only_if_it_is_the_limit(weaker, rate):
    flows = [Infection("S", name, by={name: by}, mixing="frequency") for name, by in (("A", 0.5), ("B", weaker))]
    flows.append(Transition(["A", "B"], "R", hazard=0.2))
    assert sakino.analyze(build(flows, {"S": 9960, "A": 20, "B": 20, "R": 0}, [100])).attack_rate == rate


def test_the_chance_of_extinction_across_a_brief_pulse_is_that_of_birth_and_death():
    """Backwards from the long run: through the pulse, in which nobody recovers, and then through the time before it."""
    beta, gamma, day, height = 0.3, 0.2, 6.0, 6000
    spared = np.exp(-beta * height * 0.001)
    at_pulse = gamma / beta * spared / (1 - gamma / beta * (1 - spared))
    decay = (beta * at_pulse - gamma) * np.exp((gamma - beta) * day)
    expected = (gamma * (at_pulse - 1) - decay) / (beta * (at_pulse - 1) - decay)
    scenario = sir(EXPONENTIAL, by=beta, s=99_999, i=1, forcing=steps([0, day, day + 0.001], [1, height, 1]))
    assert sakino.analyze(scenario).extinction_probability == approx(expected, abs=1e-3)
