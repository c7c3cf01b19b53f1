"""Simulations against answers that were worked out without simulation."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from sakino import Birth, Infection, Transition
from support import dsmts
from support.checks import LEVEL, p_law, p_mean, p_variance
from support.exact import SAKINO, counts, engine
from support.scenarios import (
    DATA,
    EXPONENTIAL,
    GAMMA,
    REFERENCE,
    REFERENCE_TIMES,
    build,
    fixed,
    needs_data,
    sir,
    steps,
    uniform,
)

SAKINO_SIZES = [0.153846, 0.023504, 0.008123, 0.003994, 0.002533, 0.002018]
SAKINO_SIZES += [0.002026, 0.002626, 0.004616, 0.012071, 0.056473, 0.728169]
GAMMA_SIZES = [
    0.143412,
    0.040869,
    0.022367,
    0.017318,
    0.0173,
    0.021349,
    0.031625,
    0.054658,
    0.105681,
    0.209895,
    0.335525,
]


def p_binomial(sample, n, chance):
    return p_mean(sample, n * np.asarray(chance), n * np.asarray(chance) * (1 - np.asarray(chance)))


def p_poisson(values, mean):
    return p_law(values, stats.poisson.pmf(np.arange(10 * mean + 30), mean))


@pytest.mark.parametrize("error", [0, 0.03])
def test_sakinos_example_has_its_exact_moments_and_final_sizes(error):
    runs = counts(SAKINO.replace(parameters={"lambda": 0.5 * (1 + error)}), 100_000)
    s, i = runs["S"][:, :4], runs["I"][:, :4]
    p_values = [
        p_mean(s, [9.070567, 6.666513, 3.587653, 2.324027]),
        p_mean(i, [2.504590, 4.075476, 4.800189, 2.421218]),
        p_mean(0.5 * s * i, [9.450012, 9.042686, 3.459905, 0.293029]),
        p_variance(i, [3.969913, 8.802444, 9.115174, 3.642915]),
        p_law(runs["S->I"][:, -1], SAKINO_SIZES),
    ]
    assert [p > LEVEL for p in p_values] == [not error] * 5


def test_sakinos_age_bin():
    batch = engine(SAKINO, ages=((1, np.array([0, 0.5, np.inf])),)).run(1, 0, 100_000)
    assert p_mean(batch.ages[:, 2, 0], 2.328288) > LEVEL
    assert (batch.ages.sum(axis=2) == batch.counts[:, :, 0, 1]).all()


@pytest.mark.parametrize("error", [0, 0.03])
def test_the_final_size_under_a_gamma_period(error):
    runs = counts(sir(by=0.05 * (1 + error), s=10, i=1, times=[500], mixing="mass-action"), 60_000)
    assert (p_law(runs["S->I"], GAMMA_SIZES) > LEVEL) == (not error)


@pytest.mark.parametrize(("name", "after"), [("gamma", GAMMA), ("markov", EXPONENTIAL)])
def test_the_reference_scenario_has_its_predicted_mean_and_variance(name, after):
    infected, known = counts(sir(after, times=REFERENCE_TIMES), 500)["I"], REFERENCE[name]
    assert p_mean(infected, known["I"] + known["bias"]) > LEVEL
    assert p_variance(infected, known["variance"]) > LEVEL


@pytest.mark.parametrize("case", dsmts.CASES)
def test_the_dsmts_cases(case):
    mean, variance = dsmts.moments(case)
    sample = engine(dsmts.scenario(case)).run(1, 0, 300 if case == "002-04" else 5000).counts[:, :, 0, : mean.shape[1]]
    assert p_mean(sample, mean, variance) > LEVEL
    assert p_variance(sample, variance) > LEVEL


@needs_data
@pytest.mark.parametrize("case", dsmts.CASES)
def test_the_dsmts_moments_are_the_published_ones(case):
    mean, variance = dsmts.moments(case)
    for name, ours in (("mean", mean), ("sd", np.sqrt(variance))):
        published = np.loadtxt(DATA / "dsmts" / f"dsmts-{case}-{name}.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(ours, published[:, 1:], rtol=1e-5, atol=1e-5)


def test_a_rate_is_not_frozen_between_events():
    born = counts(build([Birth("X", rate=1, forcing="t")], {"X": 0}, [2, 10]), 10_000)["X"]
    assert min(p_poisson(born[:, 0], 2), p_poisson(born[:, 1], 50)) > LEVEL


def test_a_short_pulse_is_not_stepped_over():
    scenario = build([Birth("X", rate=1, forcing=steps([0, 5, 5.1], [0, 50, 0]))], {"X": 0}, [10])
    assert p_poisson(counts(scenario, 20_000)["X"], 5) > LEVEL


def test_rows_are_on_the_right_side_of_a_jump():
    times = np.arange(51) * 0.002
    assert (
        p_binomial(counts(build([Transition("X", hazard=10)], {"X": 1}, times), 20_000)["X"], 1, np.exp(-10 * times))
        > LEVEL
    )


def test_billions_with_constant_hazards_need_only_counts():
    left = counts(build([Transition("X", hazard=0.1)], {"X": 3_000_000_000}, [1e-4]), 200)["X"]
    assert p_binomial(left, 3e9, math.exp(-1e-5)) > LEVEL


def test_competing_exits_are_not_a_branch():
    flows = [Transition("I", "R", after=fixed(5)), Transition("I", "D", hazard=0.1)]
    assert p_binomial(counts(build(flows, {"I": 1000, "R": 0, "D": 0}, [9]), 200)["R"], 1000, math.exp(-0.5)) > LEVEL


def test_a_lognormal_duration_has_the_mean_and_sd_asked_for():
    scenario = build([Transition("I", after={"law": "lognormal", "mean": 5, "sd": 2})], {"I": 100_000}, [500])
    stays = engine(scenario).events(1, 0)["age"]
    assert min(p_mean(stays, 5), p_variance(stays, 4)) > LEVEL


def test_rows_of_a_contact_matrix_are_those_who_may_be_infected():
    flow = Infection("S", "E", by={"I": 0.1}, mixing="frequency", contacts={"matrix": [[1, 1], [9, 2]]})
    scenario = build([flow], {"S": [900, 90], "E": 0, "I": [0, 10]}, [2], groups=["many", "few"])
    infected = engine(scenario).run(1, 0, 5000).counts[:, 0, :, 1]
    assert p_binomial(infected, np.array([900, 90]), -np.expm1(-2 * np.array([9 / 900, 0.02]))) > LEVEL


@pytest.mark.parametrize("shape", [0.02, 0.5])
@pytest.mark.parametrize("start", [0, 7])
def test_infectivity_and_hazard_that_are_both_infinite_at_age_zero(shape, start):
    """With the stay's own density as infectivity, the total is uniform, even where ages are lost in the time."""
    law = {"law": "gamma", "shape": shape, "scale": 1}
    flows = [
        Transition("W", "I", after=fixed(start)),
        Infection("S", "E", by={"I": law | {"total": 0.5}}, mixing="mass-action"),
        Transition("I", after=law),
    ]
    infected = counts(build(flows, {"W": 1, "S": 6, "I": 0, "E": 0}, [60]), 30_000)["E"]
    chances = stats.binom.pmf(np.arange(7)[:, None], 6, -np.expm1(-0.5 * (np.arange(2000) + 0.5) / 2000)).mean(axis=1)
    assert p_law(infected, chances) > LEVEL


def test_fertility_infinite_at_age_zero_under_rising_forcing():
    scenario = build([Birth("C", by={"P": "age^(-0.5)"}, forcing="t")], {"P": 3, "C": 0}, [4])
    assert p_poisson(counts(scenario, 10_000)["C"], 3 * 2 / 3 * 4**1.5) > LEVEL


def test_a_forced_hazard_of_age_with_an_end():
    flow = Transition("X", after=uniform(0, 4), forcing="0.1 * (1 + cos(2*t))")
    left = counts(build([flow], {"X": {"count": 50, "age": 1}}, [1, 2.9, 3]), 4000)["X"]
    hazards = [integrate.quad(lambda t: 0.1 * (1 + math.cos(2 * t)) / (3 - t), 0, end)[0] for end in (1, 2.9)]
    assert p_binomial(left, 50, [*np.exp(-np.array(hazards)), 0]) > LEVEL


def test_a_crowded_hazard_of_age():
    """Measured in cumulative hazard, three people die at rates 9, 4 and 1."""
    flow = Transition("X", after={"law": "weibull", "shape": 0.5, "scale": 4}, crowding="P")
    chances = linalg.expm(0.5 * (np.diag([0, -1, -4, -9]) + np.diag([1, 4, 9], -1)))[3]
    assert p_law(counts(build([flow], {"X": 3}, [1]), 40_000)["X"], chances) > LEVEL


def test_crowding_that_shuts_off_a_fast_flow():
    """Erlang's loss system, whose stationary law is the same for any duration."""
    flows = [
        Birth("X", rate=8, crowding=steps([0, 5], [1, 0])),
        Transition("X", after={"law": "gamma", "mean": 1, "sd": 0.3}),
    ]
    chances = 8.0 ** np.arange(6) / special.factorial(np.arange(6))
    assert p_law(counts(build(flows, {"X": 0}, [12]), 5000)["X"], chances / chances.sum()) > LEVEL


def test_heavy_tails_from_a_spread_of_initial_ages():
    scenario = build([Transition("X", after=stats.lomax(0.5))], {"X": {"count": 500, "ages": uniform(0, 9)}}, [10, 1e6])
    chances = [integrate.quad(lambda a, t=t: ((1 + a) / (1 + a + t)) ** 0.5 / 9, 0, 9)[0] for t in (10, 1e6)]
    assert p_binomial(counts(scenario, 400)["X"], 500, chances) > LEVEL


def test_initial_ages_with_a_tail_too_heavy_to_follow_to_its_end():
    start = {"X": {"count": 100, "ages": stats.pareto(0.5)}}
    scenario = build([Transition("X", hazard="1 / (1 + age)")], start, [1, 10])
    chances = [integrate.quad(lambda u, t=t: (u * u + 1) / (u * u * (1 + t) + 1), 0, 1)[0] for t in (1, 10)]
    assert p_binomial(counts(scenario, 400)["X"], 100, chances) > LEVEL


def test_a_flow_back_into_its_own_state_restarts_the_age():
    """Those whose age reaches 1 leave, and by time 2 at most one restart can have come before the last stay."""
    flows = [Transition("X", "X", hazard=1.5), Transition("X", "Y", after=fixed(1))]
    gone = counts(build(flows, {"X": 200, "Y": 0}, [0.99, 1, 2]), 500)["Y"]
    assert p_binomial(gone, 200, np.array([0, 1, 2.5]) * math.exp(-1.5)) > LEVEL


@pytest.mark.parametrize("curve", ["age^3", steps([0, 1, 3], [0, 5, 0.1])], ids=str)
def test_susceptibility_that_spans_many_scales(curve):
    flow = Infection("S", "E", by={"I": 0.02}, susceptibility=curve, mixing="mass-action")
    exposure = np.array([4, 64]) if curve == "age^3" else np.array([5, 10.1])
    infected = counts(build([flow], {"S": 100, "E": 0, "I": 1}, [2, 4]), 2000)["E"]
    assert p_binomial(infected, 100, -np.expm1(-0.02 * exposure)) > LEVEL


def test_rates_a_million_times_apart():
    flows = [Transition("A", "B", hazard=1), Transition("B", "C", hazard=1e6), Transition("B", "D", hazard=3e6)]
    done = counts(build(flows, {"A": 100, "B": 0, "C": 0, "D": 0}, [1]), 2000)["C"]
    assert p_binomial(done, 100, 0.25 * (1 - math.exp(-1))) > LEVEL
