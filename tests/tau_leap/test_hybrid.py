"""What only the hybrid promises: the laws of few, whatever the step and however many stand by."""

import numpy as np
import pytest

from sakino import Birth, Infection, Transition
from sakino.stochastic.hybrid.engine import HybridEngine
from support import exact
from support.checks import LEVEL, p_alike, p_law, p_mean, p_same_law
from support.exact import SAKINO
from support.leap import counts, make
from support.scenarios import FIXED, GAMMA, build, fixed, sir, steps, uniform


def p_share(outcomes, chance):
    return p_mean(outcomes, chance, chance * (1 - chance))


def test_sakinos_example_is_exact_at_any_step():
    sizes = [0.153846, 0.023504, 0.008123, 0.003994, 0.002533, 0.002018, 0.002026, 0.002626, 0.004616, 0.012071]
    runs = counts(HybridEngine, SAKINO, 40_000, step=10)
    assert p_mean(runs["I"][:, :4], [2.504590, 4.075476, 4.800189, 2.421218]) > LEVEL
    assert p_law(runs["S->I"][:, -1], [*sizes, 0.056473, 0.728169]) > LEVEL


@pytest.mark.parametrize(("by", "agrees"), [(0.5, True), (0.45, False)])
def test_extinction_from_one_case_in_a_billion(by, agrees):
    died_out = counts(HybridEngine, sir(by=by, s=10**9, i=1, times=[12]), 6000, step=2)["I"] == 0
    truth = exact.counts(sir(s=10**6, i=1, times=[12]), 12_000)["I"] == 0
    assert (p_alike(died_out, truth) > LEVEL) == agrees


def test_an_epidemic_through_both_switches_is_like_an_exact_one():
    scenario = sir(s=10_000, i=1, times=np.arange(0, 70, 2))
    ours, truth = counts(HybridEngine, scenario, 600), exact.counts(scenario, 800, seed=2)
    assert ours["I"].max() > 3000
    assert p_same_law(ours["I"].argmax(axis=1), truth["I"].argmax(axis=1)) > LEVEL
    assert p_same_law(ours["R"][:, -1], truth["R"][:, -1]) > LEVEL
    assert p_alike(ours["I"], truth["I"]) > LEVEL


def test_ages_are_carried_into_the_leap_and_out_of_it():
    """Under a fixed duration of 5, the recovered are those who had been infected 5 earlier."""
    runs = counts(HybridEngine, sir(FIXED, s=50_000, i=900, times=np.arange(41)), 10)
    assert runs["I"][:, 10].min() > 1000 > runs["I"][:, 25].max()
    assert (runs["R"][:, 5:] == 900 + runs["S->I"][:, :-5]).all()
    assert not runs["R"][:, :5].any()


def test_one_case_among_a_billion_who_are_born_age_and_die():
    """Only the older half are susceptible, so each case infects Poisson(2) others."""
    flows = [
        Birth("S", rate=10**9 / 80),
        Transition("S", after=fixed(80)),
        Infection("S", "I", by={"I": 4}, susceptibility=steps([0, 40], [0, 1]), mixing="frequency"),
        Transition("I", after=fixed(1)),
    ]
    scenario = build(flows, {"S": {"count": 10**9, "ages": uniform(0, 80)}, "I": 1}, [4.5])
    assert p_share(counts(HybridEngine, scenario, 1000, step=0.5)["I"] == 0, 0.203188) > LEVEL


def test_a_trough_is_exact_again():
    """Transmission stops, and thousands of cases die out one by one."""
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency", forcing=0), Transition("I", "R", after=GAMMA)]
    scenario = build(flows, {"S": 10**9, "I": {"count": 5000, "ages": uniform(0, 2)}, "R": 0}, [12, 18, 22])
    truth = exact.counts(scenario, 800)["I"]
    assert p_alike(counts(HybridEngine, scenario, 800)["I"], truth) > LEVEL


def test_imported_cases_become_individuals():
    flows = [
        Birth("I", rate=0.5),
        Infection("S", "I", by={"I": 0.1}, mixing="frequency"),
        Transition("I", "R", after=GAMMA),
    ]
    scenario = build(flows, {"S": 10**6, "I": 0, "R": 0}, [3, 10, 30])
    truth = exact.engine(scenario).run(2, 0, 10_000).counts
    assert p_alike(make(HybridEngine, scenario).run(1, 0, 3000).counts, truth) > LEVEL
