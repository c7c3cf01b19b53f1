"""Both solvers against published figures and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import sakino
from sakino import Birth, Infection, Transition
from support.mean_field import SOLVERS, gap, infection, pulse, staged_sir
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, REFERENCE, REFERENCE_TIMES, build, fixed, sir, steps

pytestmark = [pytest.mark.parametrize("method", SOLVERS), pytest.mark.filterwarnings("error")]


def test_the_reference_scenario(method):
    counts = sakino.solve(sir(times=[*REFERENCE_TIMES, 150]), method).counts
    assert counts["S"].iloc[:-1].to_numpy() == pytest.approx(REFERENCE["gamma"]["S"], abs=1e-6 * 9900)
    assert counts["I"].iloc[:-1].to_numpy() == pytest.approx(REFERENCE["gamma"]["I"], abs=1e-6 * 3264)
    assert counts["S->I"].iloc[-1] == pytest.approx(8841.0581, abs=1e-3)


def test_an_exponential_period(method):
    infected = sakino.solve(sir(EXPONENTIAL, times=REFERENCE_TIMES), method).counts["I"]
    assert gap(infected, REFERENCE["markov"]["I"]) < 1e-6


def test_a_fixed_period(method):
    infected = sakino.solve(sir(FIXED, times=[4, 8, 12, 16, 30]), method).counts["I"]
    assert gap(infected, [694.531597, 2754.816914, 4587.686839, 2413.359649, 6.724358]) < 1e-6


def test_sakinos_example(method):
    solution = sakino.solve(sakino.load("sakino").replace(times=[0.25, 0.5, 1, 2]), method)
    assert gap(solution.counts["I"], [2.735839, 5.198429, 6.311331, 2.819212]) < 1e-6
    assert gap(solution.rates["S->I"], [12.069322, 13.947161, 3.536211, 0.166966]) < 1e-6


def test_gleissners_model(method):
    flows = [infection(among=["S", "I"]), Transition("I", "R", hazard=0.2)]
    susceptible = sakino.solve(build(flows, {"S": 990, "I": 10, "R": 0}, [10, 20, 200]), method).counts["S"]
    assert gap(susceptible, [739.951911, 67.170358, 0]) < 1e-6


def test_hiv_settles_on_its_endemic_state(method):
    counts = sakino.solve(sakino.load("hiv-stages").replace(times=[400]), method).counts
    assert counts.loc[400, ["S", "I"]].to_numpy() == pytest.approx([1839.2717, 2019.1931], abs=2e-3)


def test_lotkas_births_from_one_newborn(method):
    flows = [Birth("X", by={"X": steps([0, 20, 35], [0, 0.1, 0])}), Transition("X", hazard=0.01)]
    births = sakino.solve(build(flows, {"X": 1}, [900, 1000]), method).rates["->X"]
    assert (births * np.exp(-0.00481902 * births.index)).to_numpy() == pytest.approx(0.03673449, rel=1e-5)


def test_a_crowded_population_settles(method):
    counts = sakino.solve(sakino.load("gurtin-maccamy").replace(times=[6000]), method).counts
    assert counts.iloc[0, 0] == pytest.approx(1404.2663, abs=2e-3)


def test_seasonal_growth(method):
    scenario = sakino.load("seasonal-seis", parameters={"L": 0.1, "eps": 1}).to_dict()
    scenario["initial"] = {"S": 1e14, "E": 0, "I": 1}
    infected = sakino.solve(sakino.load(scenario).replace(times=[7, 8]), method).counts["I"]
    assert math.log(infected[8] / infected[7]) == pytest.approx(-0.3068587, abs=2e-6)


def test_days_are_not_rounded(method):
    flows = [infection({"law": "gamma", "mean": 5, "shape": 4, "total": 2})]
    cases = sakino.solve(build(flows, {"S": 1e14, "I": 1}, [50, 60]), method).rates["S->I"]
    assert math.log(cases[60] / cases[50]) / 10 == pytest.approx(0.15137, abs=1e-5)


def test_a_rate_is_not_frozen(method):
    counts = sakino.solve(build([Birth("X", rate=1, forcing="t")], {"X": 0}, [2, 10]), method).counts
    assert counts["X"].to_numpy() == pytest.approx([2, 50], rel=1e-9)


def test_a_pulse_is_not_stepped_over(method):
    assert sakino.solve(pulse([10]), method).counts.loc[10, "X"] == pytest.approx(5, rel=1e-9)


def test_a_smooth_pulse_is_not_stepped_over(method):
    scenario = build([Birth("X", rate=1, forcing="exp(-((t - 5.3) / 0.01)**2)")], {"X": 0}, [5.3, 10])
    assert sakino.solve(scenario, method).counts["X"].to_numpy() / math.pi**0.5 == pytest.approx([0.005, 0.01])


def test_a_pulse_is_followed_through_a_delay(method):
    counts = sakino.solve(pulse([5.05, 5.02 + math.pi, 10], Transition("X", "Y", after=fixed(math.pi))), method).counts
    assert gap(counts[["X", "Y"]], [[2.5, 0], [4, 1], [0, 5]]) < 1e-6


def test_fast_seasons_are_not_averaged_away(method):
    times = np.array([100.3, 128])
    scenario = build([Birth("X", rate=1, forcing="1 + cos(2 * pi * t)")], {"X": 0}, times)
    assert gap(sakino.solve(scenario, method).counts["X"], times + np.sin(2 * np.pi * times) / (2 * np.pi)) < 1e-6


def test_the_first_row_is_the_start(method):
    times = np.arange(501) * 0.002
    counts = sakino.solve(build([Transition("X", hazard=10)], {"X": 1}, times), method).counts["X"]
    assert counts.iloc[0] == 1
    assert gap(counts, np.exp(-10 * times)) < 1e-6


@pytest.mark.parametrize("times", [np.linspace(0, 1, 100), [0, 0.1, 7, 7.5], np.geomspace(1e-4, 40, 30)])
def test_any_output_times(method, times):
    counts = sakino.solve(sir(times=times), method).counts
    assert list(counts.index) == list(times)
    assert gap(counts[["S", "I"]], staged_sir(np.array(times))) < 1e-6


@pytest.mark.parametrize(("count", "law"), [(5, {"law": "exponential", "rate": 1}), (5, GAMMA), (0, GAMMA)])
def test_a_vast_horizon_after_extinction(method, count, law):
    counts = sakino.solve(build([Transition("X", after=law)], {"X": count}, [0, 5e5, 1e6]), method).counts
    assert counts.to_numpy() == pytest.approx(np.array([[count, 0], [0, count], [0, count]]), abs=1e-9)


def test_billions(method):
    counts = sakino.solve(build([Transition("X", hazard=0.1)], {"X": 3e9}, [1]), method).counts
    assert counts.loc[1, "X"] == pytest.approx(2_714_512_254, abs=1)


def test_a_lognormal_has_the_mean_and_sd_asked_for(method):
    times, law = np.linspace(0, 80, 1601), {"law": "lognormal", "mean": 5, "sd": 2}
    left = sakino.solve(build([Transition("X", after=law)], {"X": 1}, times), method).counts["X"]
    assert integrate.simpson([left, 2 * times * left], x=times) == pytest.approx([5, 29], rel=1e-6)


def test_the_matrix_is_not_transposed(method):
    flows = [infection(0.1, contacts={"matrix": [[1, 1], [9, 2]]})]
    solution = sakino.solve(build(flows, {"S": [900, 90], "I": [0, 10]}, [0, 1], groups=["many", "few"]), method)
    assert solution.group("many").rates.loc[0, "S->I"] == pytest.approx(9, rel=1e-12)
    assert solution.group("few").rates.loc[0, "S->I"] == pytest.approx(1.8, rel=1e-12)


def test_exits_compete(method):
    flows = [Transition("I", "R", after=FIXED), Transition("I", hazard=0.1)]
    counts = sakino.solve(build(flows, {"I": 1, "R": 0}, [4.999, 5, 9]), method).counts
    assert counts["R"].to_numpy() == pytest.approx([0, math.exp(-0.5), math.exp(-0.5)], abs=1e-7)


def test_a_row_is_just_after_a_chain_of_jumps(method):
    flows = [Transition("A", "B", after=fixed(2**0.5)), Transition("B", "C", after=fixed(math.pi))]
    both = 2**0.5 + math.pi
    counts = sakino.solve(build(flows, {"A": 3, "B": 0, "C": 0}, [1.414, 2**0.5, both - 1e-4, both]), method).counts
    assert counts[["A", "B", "C"]].to_numpy() == pytest.approx(3 * np.eye(3)[[0, 1, 1, 2]], abs=1e-9)


def test_ties_fire_in_order_and_the_overdue_leave_at_once(method):
    half = {"kind": "masses", "at": [2, 4], "values": [0.5, 0.5]}
    flows = [Transition("A", "B", after=half), Transition("A", "C", after=fixed(2))]
    on_time = sakino.solve(build(flows, {"A": 8, "B": 0, "C": 0}, [0, 2]), method).counts
    overdue = sakino.solve(build(flows, {"A": {"count": 8, "age": 3}, "B": 0, "C": 0}, [0, 2]), method).counts
    assert on_time.loc[2, ["A", "B", "C"]].to_numpy() == pytest.approx([0, 4, 4])
    assert overdue.loc[0, ["A", "B", "C", "A->C"]].to_numpy() == pytest.approx([0, 0, 8, 8])


def test_a_loop_of_length_zero_with_a_way_out_is_summed(method):
    flows = [Birth("A", rate=1), Transition("A", {"A": 0.75, "B": 0.25}, after=fixed(0))]
    counts = sakino.solve(build(flows, {"A": 2, "B": 0}, [0, 1]), method).counts
    assert counts[["A", "B", "A->A"]].to_numpy() == pytest.approx(np.array([[0, 2, 6], [0, 3, 9]]))


def test_spread_ages_leave_as_their_law_says(method):
    initial = {"X": {"count": 1, "ages": {"law": "exponential", "mean": 3}}}
    counts = sakino.solve(build([Transition("X", after=GAMMA)], initial, [2.5]), method).counts
    stay = stats.gamma(4, scale=1.25)
    left = integrate.quad(lambda a: math.exp(-a / 3) / 3 * stay.sf(a + 2.5) / stay.sf(a), 0, 120)[0]
    assert counts.iloc[0, 0] == pytest.approx(left, rel=1e-6)


def test_a_newborn_takes_its_parents_group(method):
    flows = [Birth("X", rate=[1, 0], by={"X": [0, 0.5]}), Infection("X", "Y", by={"Y": 1}, mixing="frequency")]
    solution = sakino.solve(build(flows, {"X": [4, 1], "Y": 0}, [2], groups=["a", "b"]), method)
    assert [solution.group(name).counts.loc[2, "X"] for name in "ab"] == pytest.approx([6, math.e])


def test_cases_imported_after_a_deep_trough_count_in_full(method):
    arrival = Birth("I", rate=10, forcing=steps([0, 600, 601], [0, 1, 0]))
    flows = [infection(0.2), Transition("I", "R", hazard=1), arrival]
    counts = sakino.solve(build(flows, {"S": 1e12, "I": 100, "R": 0}, [601, 605]), method).counts
    peak = 10 * -math.expm1(-0.8) / 0.8
    assert counts["I"].to_numpy() == pytest.approx([peak, peak * math.exp(-3.2)], rel=2e-6)


def test_a_long_wait_after_a_small_outbreak(method):
    flows = [infection(0.2), Transition("I", "R", hazard=1), Transition("X", "I", after=fixed(600))]
    counts = sakino.solve(build(flows, {"S": 1e12, "I": 100, "R": 0, "X": 5}, [600, 601]), method).counts
    assert counts["I"].to_numpy() == pytest.approx([5, 5 * math.exp(-0.8)], rel=2e-6)


@pytest.mark.parametrize("sd", [0.1, 0.004])
def test_a_gamma_period_that_is_nearly_fixed(method, sd):
    times = np.array([4, 5 - sd, 5, 5 + 2 * sd])
    flows = [Transition("X", after={"law": "gamma", "mean": 5, "sd": sd})]
    counts = sakino.solve(build(flows, {"X": 1}, times), method).counts
    assert gap(counts["X"], stats.gamma((5 / sd) ** 2, scale=sd**2 / 5).sf(times)) < 1e-6
