"""The leap's order, and its error at the default step."""

import numpy as np
import pytest
from scipy import stats

import sakino
from sakino import Birth, Infection, SakinoWarning, Transition
from sakino.stochastic.tau_leap import step_size
from sakino.stochastic.tau_leap.engine import LeapEngine
from support import demanding
from support.checks import LEVEL, p_mean, p_variance
from support.leap import counts, limit, make, order, variance_errors
from support.scenarios import EXPONENTIAL, GAMMA, REFERENCE, REFERENCE_TIMES, build, sir, steps

LAWS = {"gamma": GAMMA, "markov": EXPONENTIAL}


@pytest.mark.parametrize("name", LAWS)
def test_the_default_step_keeps_the_mean_and_the_variance(name):
    scenario, known = sir(LAWS[name], times=REFERENCE_TIMES).scaled(100), REFERENCE[name]
    mean = limit(scenario)[:, 1]
    assert np.abs(mean / 100 - known["I"]).max() < 0.002 * known["I"].max()
    infected = counts(LeapEngine, scenario, 2000)["I"]
    assert p_mean(infected, mean + known["bias"]) > LEVEL
    assert p_variance(infected, 100 * known["variance"]) > LEVEL


def test_a_step_that_would_cost_a_midpoint_force_a_third_of_the_variance_costs_little():
    infected = counts(LeapEngine, sir(EXPONENTIAL, times=REFERENCE_TIMES).scaled(1e8), 20_000, step=1)["I"]
    assert p_variance(infected, 1e8 * REFERENCE["markov"]["variance"]) > LEVEL
    assert p_variance(infected, 0.93e8 * REFERENCE["markov"]["variance"]) < LEVEL


def test_the_mean_is_of_second_order():
    lengths = [0.5, 0.25, 0.125, 0.0625]
    scenario = sir(times=REFERENCE_TIMES)
    errors = [np.abs(limit(scenario, step)[:, 1] - REFERENCE["gamma"]["I"]).max() for step in lengths]
    assert order(lengths, errors) == pytest.approx(2, abs=0.1)


def test_the_variance_is_of_second_order():
    lengths, runs = [1, 2 / 3, 0.5], 200_000
    errors = variance_errors(lengths, runs)
    assert errors[-1] > 8 * np.sqrt(2 / runs)
    assert order(lengths, errors) == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    "model", [demanding.host_age, demanding.seasons_and_crowding, demanding.two_groups, demanding.boosting]
)
def test_any_model_tends_to_the_mean_field_at_second_order(model):
    scenario = model()
    field, lengths = sakino.solve(scenario, tolerance=1e-5).counts.to_numpy(), [0.25, 0.125, 0.0625]
    errors = [(np.abs(limit(scenario, step) - field) / field.max(axis=0)).max() for step in lengths]
    assert errors[-1] < 1e-3
    assert order(lengths, errors) > 1.7


def test_a_fixed_period_that_falls_between_steps():
    scenario = sir({"law": "fixed", "value": 5}, times=[4, 8, 12, 16, 30])
    known = np.array([694.531597, 2754.816914, 4587.686839, 2413.359649, 6.724358])
    assert np.abs(limit(scenario, 0.3)[:, 1] - known).max() < 0.002 * known.max()


@pytest.mark.parametrize("step", [1, 0.5, 0.1])
def test_steps_do_not_lengthen_a_duration(step):
    """A steady inflow of 1 holds as many as the mean duration is long."""
    scenario = build([Birth("I", rate=1), Transition("I", hazard=0.5)], {"I": 0}, [60])
    assert limit(scenario, step)[0, 0] == pytest.approx(2, rel=1e-6)


def test_a_lognormal_duration_has_the_mean_and_sd_asked_for():
    times = np.linspace(0, 60, 1201)
    flow = Transition("X", after={"law": "lognormal", "mean": 5, "sd": 2})
    left = limit(build([flow], {"X": 1}, times))[:, 0]
    mean, square = np.trapezoid(left, times), np.trapezoid(2 * times * left, times)
    assert (mean, np.sqrt(square - mean**2)) == pytest.approx((5, 2), rel=1e-3)


def test_days_are_not_rounded_up():
    generation = {"law": "gamma", "mean": 5, "shape": 4, "total": 2}
    flow = Infection("S", "I", by={"I": generation}, mixing="frequency")
    cases = limit(build([flow], {"S": 10**14, "I": 1}, [60, 70, 80]))[:, 1]
    assert np.log(np.diff(cases)[1] / np.diff(cases)[0]) / 10 == pytest.approx(0.15137, rel=2e-3)


def test_a_short_burst_of_transmission_gets_short_steps():
    scenario = sir(forcing=steps([0, 3, 3.1], [1, 80, 1]))
    field = sakino.solve(scenario, tolerance=1e-5).counts.to_numpy()
    assert (np.abs(limit(scenario) - field) / field.max(axis=0)).max() < 0.003


def test_a_deep_trough_is_not_lost_in_rounding():
    times = np.array([50, 100.0])
    scenario = build([Transition("X", after=GAMMA)], {"X": 10**12}, times)
    assert limit(scenario)[:, 0] == pytest.approx(1e12 * stats.gamma.sf(times, 4, scale=1.25), rel=1e-6, abs=0)


def late_epidemic():
    """Nobody can be infected at the start, so the time scales of the start say nothing."""
    flows = [
        Transition("W", "S", hazard=0.1),
        Infection("S", "I", by={"I": 2e-3}, mixing="mass-action"),
        Transition("I", after=GAMMA),
    ]
    return build(flows, {"W": 10_000, "S": 0, "I": 1}, np.arange(0, 21, 2))


def test_a_rate_that_only_comes_later_shortens_the_default_step():
    scenario = late_epidemic()
    field = sakino.solve(scenario).counts.to_numpy()
    assert (np.abs(limit(scenario) - field) / field.max(axis=0)).max() < 0.003


def test_a_jump_in_crowding_shortens_the_default_step():
    scenario = build([Birth("X", rate=5000, crowding=steps([0, 2000], [1, 0]))], {"X": 0}, [0.3, 1, 10])
    assert limit(scenario)[:, 0] == pytest.approx([1500, 2000, 2000], rel=0.01)


def test_a_pulse_of_hazard_keeps_its_edges_for_those_of_one_age():
    """Nobody can be in C before time 53, and by 53.02 all have had both chances."""
    flows = [
        Transition("A", "B", hazard=steps([0, 50, 50.01], [0, 100, 0])),
        Transition("B", "C", hazard=steps([0, 3, 3.01], [0, 100, 0])),
    ]
    scenario = build(flows, {"A": 1000, "B": 0, "C": 0}, [53, 53.02, 100])
    assert limit(scenario)[:, 2] == pytest.approx(1000 * np.expm1(-1) ** 2 * np.array([0, 1, 1]), abs=10)


def test_rows_too_early_for_the_step_to_resolve_say_so():
    flows = [Transition("A", "B", hazard=1e6), Transition("B", hazard=1e-3)]
    with pytest.warns(SakinoWarning, match="too near the start"):
        make(LeapEngine, build(flows, {"A": 2000, "B": 0}, [1e-6, 1, 1000]), 10)


def test_a_default_step_that_cannot_afford_to_be_right_says_so(monkeypatch):
    monkeypatch.setattr(step_size, "_AIMS", ((0.0012, 1),))
    with pytest.warns(SakinoWarning, match="off by about"):
        make(LeapEngine, late_epidemic())


def test_the_step_divides_the_outputs_and_ignores_the_size():
    scenario = sir(times=np.arange(0, 30, 0.7))
    assert make(LeapEngine, scenario, 0.3).step == pytest.approx(0.7 / 3)
    assert make(LeapEngine, scenario).step == make(LeapEngine, scenario.scaled(1e8)).step
