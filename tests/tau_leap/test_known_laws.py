"""Answers in closed form, which the leap and the hybrid must both give."""

import math

import numpy as np
import pytest
from scipy import stats

from sakino import Birth, Infection, Transition
from support import dsmts
from support.checks import LEVEL, p_law, p_mean, p_variance
from support.leap import ENGINES, counts, make
from support.scenarios import EXPONENTIAL, GAMMA, build, fixed, sir, steps, uniform

pytestmark = pytest.mark.parametrize("engine", ENGINES)


def p_binomial(sample, n, chance):
    chance = np.asarray(chance)
    return p_mean(sample, n * chance, n * chance * (1 - chance))


@pytest.mark.parametrize("case", dsmts.CASES)
def test_the_dsmts_cases(engine, case):
    mean, variance = dsmts.moments(case)
    sample = make(engine, dsmts.scenario(case)).run(1, 0, 2000).counts[:, :, 0, : mean.shape[1]]
    assert p_mean(sample, mean, variance) > LEVEL
    assert p_variance(sample, variance) > LEVEL


def test_a_rate_is_not_frozen_within_a_step(engine):
    born = counts(engine, build([Birth("X", rate=1, forcing="t")], {"X": 0}, [2, 10]), 4000)["X"]
    for column, mean in enumerate([2, 50]):
        assert p_law(born[:, column], stats.poisson.pmf(np.arange(200), mean)) > LEVEL


@pytest.mark.parametrize("step", [None, 10])
def test_a_short_pulse_is_not_stepped_over(engine, step):
    scenario = build([Birth("X", rate=50, forcing=steps([0, 5, 5.1], [0, 1, 0]))], {"X": 0}, [10])
    assert p_law(counts(engine, scenario, 4000, step)["X"], stats.poisson.pmf(np.arange(50), 5)) > LEVEL


def test_a_pulse_keeps_its_edges_through_a_fixed_duration(engine):
    flows = [Birth("X", rate=1e10, forcing=steps([0, 5, 5.1], [0, 1, 0])), Transition("X", after=fixed(3))]
    held = counts(engine, build(flows, {"X": 0}, [5, 7.999, 8.025, 8.101]), 20, step=0.7)["X"]
    mean = np.array([0, 1e9, 0.75e9, 0])
    assert p_mean(held, mean, mean) > LEVEL


@pytest.mark.parametrize("times", [np.arange(0, 0.1, 0.002), np.linspace(0, 1, 100) / 3, [0, 0.01, 0.7, 0.75]], ids=len)
def test_rows_are_at_the_times_asked_for(engine, times):
    left = counts(engine, build([Transition("X", hazard=10)], {"X": 10**6}, times), 200)["X"]
    assert p_binomial(left, 10**6, np.exp(-10 * np.array(times))) > LEVEL


@pytest.mark.parametrize("step", [1, 1e6])
def test_no_leap_below_zero(engine, step):
    flows = [Transition("I", "A", hazard=10), Transition("I", "B", hazard=10)]
    runs = counts(engine, build(flows, {"I": 5, "A": 0, "B": 0}, [0, 1, 2]), 100_000, step)
    assert min(column.min() for column in runs.values()) == 0
    assert (runs["I"] + runs["A"] + runs["B"] == 5).all()
    assert p_law(runs["A"][:, -1], stats.binom.pmf(np.arange(6), 5, 0.5)) > LEVEL


def test_three_billion_do_not_overflow(engine):
    left = counts(engine, build([Transition("X", hazard=0.1)], {"X": 3 * 10**9}, [1]), 4000)["X"]
    assert p_mean(left, 2_714_512_254) > LEVEL
    assert p_variance(left, 16_072**2) > LEVEL


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize("after", [EXPONENTIAL, GAMMA])
def test_extinction_ends_a_run_at_once(engine, start, after):
    """Taken in full, these runs would need hours."""
    assert (counts(engine, sir(after, s=0, i=start, times=[0, 1e6]), 1000)["R"] == [0, start]).all()


@pytest.mark.parametrize("start", [{"X": 10**7, "W": 0}, {"X": 0, "W": 10**7}], ids=["one age", "all ages"])
def test_competing_exits_are_not_a_branch(engine, start):
    flows = [Transition("W", "X", hazard=1), Transition("X", "R", after=fixed(5)), Transition("X", hazard=0.1)]
    recovered = counts(engine, build(flows, start | {"R": 0}, [50]), 10)["R"]
    assert p_binomial(recovered, 10**7, math.exp(-0.5)) > LEVEL


def test_rates_a_million_times_apart(engine):
    flows = [Transition("A", "B", hazard=1), Transition("B", "C", hazard=1e6), Transition("B", "D", hazard=3e6)]
    scenario = build(flows, {"A": 10**5, "B": 0, "C": 0, "D": 0}, [1])
    assert make(engine, scenario).step > 0.01
    assert p_binomial(counts(engine, scenario, 100)["C"], 10**5, 0.25 * (1 - math.exp(-1))) > LEVEL


@pytest.mark.parametrize("size", [1, 1000])
def test_rows_of_a_contact_matrix_are_those_who_may_be_infected(engine, size):
    flow = Infection("S", "E", by={"I": 0.1}, mixing="frequency", contacts={"matrix": [[1, 1], [9, 2]]})
    scenario = build([flow], {"S": [900, 90], "E": 0, "I": [0, 10]}, [2], groups=["many", "few"]).scaled(size)
    infected = make(engine, scenario).run(1, 0, 1000).counts[:, 0, :, 1]
    assert p_binomial(infected, size * np.array([900, 90]), -np.expm1(-2 * np.array([9 / 900, 0.02]))) > LEVEL


@pytest.mark.parametrize("people", [500, 10**9])
def test_point_masses_that_tie_fire_in_the_order_written_and_rows_come_just_after(engine, people):
    flows = [
        Transition("A", "B", after=fixed(0.1)),
        Transition("B", "C", after=fixed(0.2), keep_age=True),
        Transition("B", "Z", after=fixed(0.2)),
        Transition("C", "D", after=fixed(0.2)),
        Transition("D", "E", after=fixed(0)),
    ]
    runs = counts(engine, build(flows, {"A": people, **dict.fromkeys("BCDEZ", 0)}, [0, 0.1, 0.299, 0.3]), 1, step=0.07)
    assert [(runs[state][0] / people).tolist() for state in "ABEZ"] == [
        [1, 0, 0, 0],
        [0, 1, 1, 0],
        [0, 0, 0, 1],
        [0] * 4,
    ]


@pytest.mark.parametrize("after", [fixed(4), uniform(1, 4)])
def test_those_past_the_end_of_a_law_have_left_by_the_first_row(engine, after):
    start = {"A": {"count": 10**6, "ages": uniform(0, 10)}}
    gone = counts(engine, build([Transition("A", after=after)], start, [0, 4]), 100)["A->"]
    assert p_binomial(gone, 10**6, [0.6, 1]) > LEVEL


def test_merged_blocks_split_again_without_changing_the_law(engine):
    """Each of 3,000 of one age starts a long fixed duration at a random time, so that those who end it are binomial."""
    flows = [Transition("A", "B", hazard=2), Transition("B", "C", after=fixed(40)), Transition("B", hazard=0.01)]
    times = np.array([40.2, 40.5, 41, 42])
    done = counts(engine, build(flows, {"A": 3000, "B": 0, "C": 0}, times), 500)["C"]
    chance = math.exp(-0.4) * -np.expm1(-2 * (times - 40))
    assert p_binomial(done, 3000, chance) > LEVEL
    assert p_variance(done, 3000 * chance * (1 - chance)) > LEVEL


@pytest.mark.parametrize("after", [EXPONENTIAL, GAMMA])
@pytest.mark.parametrize("rate", [20, 2000])
def test_age_bins_of_a_steady_inflow_are_poisson(engine, after, rate):
    edges = np.array([0.5, 2, 7, 12, np.inf])
    scenario = build([Birth("X", rate=rate), Transition("X", after=after)], {"X": 0}, [20])
    ages = make(engine, scenario, ages=((0, edges),)).run(1, 0, 500).ages[:, 0]
    law = stats.gamma(4, scale=1.25) if after is GAMMA else stats.expon(scale=5)
    mean = rate * np.diff([law.expect(lambda x, age=age: min(x, age)) for age in np.minimum(edges, 20)])
    assert p_mean(ages, mean, mean) > LEVEL
    assert p_variance(ages, mean) > LEVEL


def test_ages_that_no_rate_reads_are_still_kept_across_flows(engine):
    flows = [Transition("A", "B", hazard=1, keep_age=True), Transition("B", hazard=0.5)]
    scenario = build(flows, {"A": {"count": 5000, "ages": uniform(0, 4)}, "B": 0}, [1])
    ages = make(engine, scenario, ages=((1, np.array([0.5, 1, 2, 4.5])),)).run(1, 0, 200).ages[:, 0]
    assert p_mean(ages, 10_000 * (np.exp(-0.5) - np.exp(-1)) * np.array([0, 1, 2.5]) / 4) > LEVEL
