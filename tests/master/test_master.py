import math

import numpy as np
import pytest
from scipy import stats

import sakino
from sakino import Infection, Transition
from sakino.deterministic.master.master import solve_master
from sakino.model.scenario import resolved
from support.scenarios import GAMMA, build, sir


def solved(scenario):
    return solve_master(resolved(scenario))


def test_sakinos_example_has_its_exact_moments():
    master = solved(sakino.load("sakino").replace(times=[0.25, 0.5, 1, 2]))
    assert master.rates[:, 0, 3] == pytest.approx([9.450012, 9.042686, 3.459905, 0.293029], abs=6e-7)
    assert master.mean[:, 0, 0] == pytest.approx([9.070567, 6.666513, 3.587653, 2.324027], abs=6e-7)
    assert master.mean[:, 0, 1] == pytest.approx([2.504590, 4.075476, 4.800189, 2.421218], abs=6e-7)
    assert master.variance[:, 0, 1] == pytest.approx([3.969913, 8.802444, 9.115174, 3.642915], abs=6e-7)


def test_an_erlang_period_ends_in_the_final_size_law_and_a_long_horizon_costs_nothing():
    scenario = sir(GAMMA, by=0.05, s=10, i=1, mixing="mass-action", times=[0, 1e6])
    law = sakino.final_size_distribution(scenario)
    assert solved(scenario).distributions[3][-1] == pytest.approx(law.to_numpy(), abs=1e-9)


def test_survivors_of_an_erlang_law_from_a_later_age_are_binomial():
    scenario = build([Transition("A", after=GAMMA)], {"A": {"count": 6, "age": 3}}, [0, 2])
    stay = stats.gamma(4, scale=1.25)
    expected = stats.binom.pmf(range(7), 6, stay.sf(5) / stay.sf(3))
    assert solved(scenario).distributions[0][-1] == pytest.approx(expected, abs=1e-9)


def test_a_total_that_the_state_does_not_determine_gets_its_moments():
    pulse = {"at": [0, 5, 5.1], "values": [0, 50, 0], "between": "step"}
    flows = [Transition("A", "A", hazard=1, forcing=pulse), Transition("A", "B", hazard=0.0)]
    master = solved(build(flows, {"A": 3, "B": 0}, [10]))
    assert (master.mean[0, 0, 2], master.variance[0, 0, 2]) == pytest.approx((15, 15), rel=1e-8)
    assert 2 not in master.distributions


def test_covariances_of_free_totals_conserve_heads():
    flows = [Infection("S", "I", by={"I": 2}, mixing="frequency"), Transition("I", "S", hazard=1)]
    master = solved(build(flows, {"S": 8, "I": 2}, [3]))
    balance = np.array([0, 1, -1, 1])  # I - infections + recoveries never changes
    assert master.mean[0, 0] @ balance == pytest.approx(2)
    assert master.covariance[0] @ balance == pytest.approx(0, abs=1e-7)
    assert master.variance[0, 0, 2] > 5


def test_rows_of_a_contact_matrix_are_those_infected():
    flows = [Infection("S", "I", by={"I": 0.1}, mixing="frequency", contacts={"matrix": [[1, 1], [9, 2]]})]
    master = solved(build(flows, {"S": [9, 3], "I": [0, 1]}, [0, 1], groups=["a", "b"]))
    assert master.rates[0, :, 2] == pytest.approx([9 * 0.1 / 4, 3 * 0.2 / 4])
    assert math.fsum(master.mean[1, 0, :2]) == pytest.approx(9)


def test_it_says_beforehand_that_a_population_is_too_large():
    with pytest.raises(sakino.ScenarioError, match=r"too large.*simulate"):
        sakino.predict(sir(), "master")
