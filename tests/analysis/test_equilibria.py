"""That every equilibrium is found, with the right roots, and that the mean field behaves as they say."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.equilibria import stability
from sakino.methods.settle import settled
from support.analysed import analysed, fitted_root, started
from support.characteristic import is_rightmost, pease
from support.scenarios import build, steps

START = {"S": 990, "I": 10, "R": 0}
DEATH = Transition(list(START), hazard=0.01)
SIR = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), Transition("I", "R", hazard=0.2)]


def equilibria(*flows, initial=START, **keys):
    return sakino.analyze(build(flows, initial, [0, 100], **keys)).equilibria


@settings(max_examples=5)
@given(st.floats(1.05, 15), st.floats(-1, 2.7))
def test_no_root_of_peases_equation_lies_right_of_the_first(r0, log_delay):
    g, d = r0, 10**log_delay
    endemic = analysed("pease", g=g, v=1, d=d).equilibria[-1]
    assert is_rightmost(endemic.roots[0], *pease(g, 1, d), d)
    assert endemic.stable == (endemic.roots[0].real < 0)


def test_the_argument_principle_notices_a_root_that_is_not_the_rightmost():
    assert not is_rightmost(analysed("pease", g=146, v=73, d=1).equilibria[-1].roots[2], *pease(146, 73, 1), 1)


def test_the_sparse_search_finds_the_roots_that_the_dense_one_does(monkeypatch):
    dense = analysed("pease", g=146, v=73, d=1).equilibria[-1].roots
    monkeypatch.setattr(stability, "DENSE", 0)
    found = sakino.analyze(sakino.load("pease", parameters={"g": 146, "v": 73, "d": 1}))
    assert found.equilibria[-1].roots[:6] == approx(dense[:6], abs=1e-6)


@pytest.mark.parametrize("beta", [8e-4, 5.2e-4, 4.4e-4, 4.2e-4])
def test_a_backward_bifurcation_has_two_endemic_states_below_the_threshold(beta):
    """With the recovered three times as susceptible, the force solves a quadratic."""
    flows = [
        Infection("S", "I", by={"I": beta}, mixing="mass-action"),
        Infection("R", "I", by={"I": beta}, mixing="mass-action", susceptibility=3),
        Transition("I", "R", hazard=1),
    ]
    found = equilibria(*flows, DEATH, Birth("S", rate=10))
    forces = np.roots([3, 1.04 - 3000 * beta, 0.0101 - 10 * beta])
    forces = np.sort(forces[np.isreal(forces) & (forces.real > 0)].real)
    assert [one.counts.I for one in found] == approx([0, *forces / beta], rel=1e-7)
    assert [one.stable for one in found] == [True, False, True][: len(found)]


@pytest.mark.parametrize("excess", [1e-2, 1e-5, -1e-5])
def test_two_equilibria_about_to_merge_are_told_apart(excess):
    fertility = (1 + excess) * 0.4 / (math.exp(-0.4) - math.exp(-1.6))
    gap = math.sqrt(max((1 + excess) ** 2 - 1, 0))
    expected = [0, 300 * (1 + excess - gap), 300 * (1 + excess + gap)] if excess > 0 else [0]
    assert [one.counts.animals for one in analysed("allee", fertility=fertility).equilibria] == approx(
        expected, rel=1e-6
    )


def test_an_endemic_state_is_found_just_over_the_threshold():
    assert approx(0.1e-5 / 4.1e-4, rel=1e-4) == analysed("sir-births", beta=4.1e-4 * 1.00001).equilibria[1].counts.I


def test_two_strains_alone_and_together():
    flows = [
        Infection("S", "I", by={"I": 1}, mixing="frequency"),
        Infection(["S", "I"], "J", by={"J": 0.4}, mixing="frequency"),
        Transition(["I", "J"], "S", hazard=0.3),
    ]
    found = equilibria(*flows, initial={"S": 990, "I": 5, "J": 5})
    expected = [[1000, 0, 0], [750, 0, 250], [400, 350, 250], [300, 700, 0]]
    assert np.array([one.counts for one in found]) == approx(np.array(expected), abs=1e-6)
    assert [one.stable for one in found] == [False, False, True, False]


def test_births_that_match_deaths_keep_the_size_of_the_start_unless_the_disease_kills():
    births = Birth("S", by=dict.fromkeys(START, 0.01))
    free, endemic = equilibria(*SIR, DEATH, births)
    assert (free.counts.S, endemic.counts.S, endemic.counts.sum(), len(endemic.roots)) == approx((1000, 420, 1000, 2))
    assert len(equilibria(*SIR, DEATH, births, Transition("I", hazard=0.01))) == 1


def test_a_disease_holds_a_growing_population_in_check():
    flows = [Infection("S", "I", by={"I": 5e-4}, mixing="mass-action"), Transition("I", hazard=0.1), DEATH]
    (only,) = equilibria(*flows, Birth("S", by={"S": 0.02, "I": 0.02}))
    assert only.counts.tolist() == approx([220, 220 / 9, 0], rel=1e-8)


def test_the_dead_who_still_count_in_p_rule_out_an_endemic_state():
    flows = [*SIR, DEATH, Birth("S", rate=10), Transition("I", "D", hazard=0.01)]
    found = sakino.analyze(build(flows, START | {"D": 0}, [0, 100]))
    assert len(found.equilibria) == 1
    assert "in D would grow for ever" in found.reasons["equilibria"]


def test_a_closed_epidemic_has_only_its_disease_free_state_with_the_growth_rate_as_its_root():
    (free,) = analysed("age-groups-seir").equilibria
    assert free.roots[0] == approx(analysed("age-groups-seir").growth_rate)
    assert free.group("adults").counts.tolist() == approx([12000, 0, 0, 0])
    assert analysed("gamma-sir", beta=0.1).equilibria[0].stable


@pytest.mark.parametrize(
    ("name", "parameters", "place", "state", "window"),
    [
        ("pease", {"g": 3, "v": 1, "d": 2}, 1, "I", (8, 14)),
        ("pease", {"g": 3, "v": 1, "d": 10}, 1, "I", (50, 70)),
        ("hiv-stages", {}, 1, "I", (30, 70)),
        ("allee", {}, 1, "animals", (12, 18)),
    ],
)
def test_the_mean_field_leaves_or_nears_an_equilibrium_at_its_first_root(name, parameters, place, state, window):
    found = analysed(name, **parameters)
    equilibrium, times = found.equilibria[place], np.linspace(*window, 13)
    runs = [started(found.scenario, place, perturb, times, scale=1e8) for perturb in (1e-3, -1e-3)]
    above, below = (sakino.solve(run, "pde", tolerance=1e-9).counts[state].to_numpy() for run in runs)
    assert (above + below) / 2e8 == approx(equilibrium.counts[state], rel=1e-2 if not equilibrium.stable else 1e-6)
    assert fitted_root(times, above - below) == approx(equilibrium.roots[0], rel=5e-3)


def test_sis_by_host_age_is_drawn_in_from_afar_at_its_first_root():
    found, times = analysed("host-age-sis", recovery=1), np.linspace(22, 26, 5)
    counts = sakino.solve(found.scenario.replace(times=times), "pde", tolerance=1e-9).counts.I.to_numpy()
    assert fitted_root(times, counts - found.equilibria[1].counts.I) == approx(found.equilibria[1].roots[0], rel=5e-3)


@pytest.mark.parametrize("name", ["host-age-sis", "variable-susceptibility", "pease-vaccination"])
def test_a_start_from_an_equilibrium_stays_there(name):
    counts = sakino.solve(started(sakino.load(name), "endemic", times=[0, 0.2, 0.5]), tolerance=1e-6).counts
    expected = 1e6 * analysed(name).equilibria[-1].counts
    assert counts[expected.index].to_numpy() == approx(np.tile(expected, (3, 1)), rel=2e-6)


def test_a_perturbed_start_is_in_whole_people_and_keeps_the_population():
    scenario = started(sakino.load("pease"), "endemic", 0.1, times=[0, 1], scale=1)
    assert settled(scenario).initial_counts.tolist() == [[3778, 1222]]
    assert sakino.simulate(scenario, runs=2, seed=1, n_jobs=1).mean.iloc[0, :2].tolist() == [3778, 1222]


def test_a_disease_free_start_keeps_the_first_cases():
    system = settled(started(sakino.load("pease-vaccination"), "disease-free", scale=1))
    assert system.initial_counts.tolist() == [[4950, 50]]
    assert system.initial[0].ages.mean == approx(5, rel=1e-6)


def test_an_intervention_starts_from_the_equilibrium_before_it():
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency", forcing=steps([0, 10], [1, 0.1])), SIR[1]]
    scenario = build([*flows, DEATH, Birth("S", rate=10)], START, [0, 50], start={"equilibrium": "endemic"})
    assert settled(scenario).initial_counts.tolist() == [[420, 28, 552]]


@pytest.mark.parametrize(
    ("name", "equilibrium", "perturb", "scale", "message"),
    [
        ("gamma-sir", "endemic", 0, 1, "no endemic equilibrium"),
        ("allee", 3, 0, 1, "has 3 equilibria"),
        ("pease", "endemic", 10, 1, "too few susceptibles"),
        ("sir-births", "endemic", 0, 1e-3, "nobody is infected"),
    ],
)
def test_a_start_that_cannot_be_made_is_refused(name, equilibrium, perturb, scale, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        sakino.solve(started(sakino.load(name), equilibrium, perturb, scale=scale))
