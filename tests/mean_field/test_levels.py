"""Counts that are held at a jump in crowding or cross it, and rates that empty a state."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.mean_field import solve as choice
from sakino.deterministic.mean_field.markov import MarkovSolver
from sakino.deterministic.mean_field.network import Network
from sakino.model.scenario import resolved
from support.mean_field import SOLVERS, capped_sir, capped_sir_by_events, gap
from support.scenarios import EXPONENTIAL, GAMMA, build, fixed, sir, steps

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ("auto", *SOLVERS)
TIMES = np.linspace(0, 100, 21)
BEDS = steps([0, 600], [1, 0])
STAY = {"law": "gamma", "mean": 2, "sd": 1}


@pytest.mark.parametrize("method", METHODS)
def test_infections_are_held_at_a_level_and_let_go(method):
    truth, events = capped_sir_by_events(TIMES)
    assert events == pytest.approx([11.1914, 62.7391], abs=1e-4)
    counts = sakino.solve(capped_sir(TIMES), method).counts
    assert gap(counts[["S", "I"]], truth) < 1e-6
    assert counts.loc[100, "S->I"] == pytest.approx(7567.04, abs=0.01)


def test_the_times_of_reaching_and_leaving_a_level():
    solution = sakino.solve(capped_sir([11.1913, 11.1915, 62.73, 62.75]), tolerance=1e-9)
    assert solution.counts["I"].iloc[0] < 499.99
    assert solution.counts["I"].iloc[1:3].to_numpy() == pytest.approx(500, abs=1e-4)
    assert solution.rates["S->I"].iloc[1:3].to_numpy() == pytest.approx(100, abs=1e-4)
    # It leaves when S is 4,000, and the rate then falls by 100 / 4,000 of itself a day.
    assert 62.75 - (100 - solution.rates["S->I"].iloc[3]) / 2.5 == pytest.approx(62.7391, abs=2e-4)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_count_that_starts_at_its_level(method):
    flows = [Birth("H", rate=500, crowding=BEDS), Transition("H", hazard=0.5)]
    rates = sakino.solve(build(flows, {"H": 600}, [0, 5]), method).rates
    assert rates.to_numpy() == pytest.approx(300, rel=1e-6)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_closed_population_at_a_level_is_above_it(method):
    counts = sakino.solve(sir(crowding=steps([0, 10_000], [1, 0.6])), method).counts
    assert gap(counts, sakino.solve(sir(by=0.3)).counts) < 1e-6


@pytest.mark.parametrize("factor", [0.2, 0.7])
def test_the_ode_holds_a_count_and_lets_it_cross(factor):
    field = MarkovSolver(Network(resolved(capped_sir(TIMES, factor=factor))), 1e-4).solve(1e10)
    assert field.converged
    assert gap(field.counts[:, 0, :2], capped_sir_by_events(TIMES, factor=factor)[0]) < 1e-6


@pytest.mark.parametrize("method", [*SOLVERS, "ode"])
def test_a_level_that_the_peak_only_just_reaches_is_not_missed(method):
    """Transmission trebles above it. S + I − log(S) γ / β is constant on each side, which gives the final size."""
    level = 1e4 - 4000 * (1 + np.log(9980 / 4000)) - 0.003

    def excess(s, start, i, threshold):
        return start + i - s + threshold * np.log(s / start)

    up = brentq(lambda s: excess(s, 9980, 20, 4000) - level, 4000, 9980)
    down = brentq(excess, 1, 4000 / 3, (up, 0, 4000 / 3))
    scenario = capped_sir([10, 30, 100], level=level, factor=3)
    if method == "ode":
        left = MarkovSolver(Network(resolved(scenario)), 1e-4).solve(1e10).counts[-1, 0, 0]
    else:
        left = sakino.solve(scenario, method).counts.loc[100, "S"]
    assert left == pytest.approx(brentq(excess, 1, down, (down, level, 4000)), abs=0.01)


@settings(max_examples=5)
@given(st.sampled_from([1, 3]), st.integers(100, 1500), st.floats(0, 0.9), st.sampled_from(SOLVERS))
def test_any_level_against_an_ode_with_events(stages, level, factor, method):
    counts = sakino.solve(capped_sir(TIMES, stages, level, factor), method, 1e-5).counts
    assert gap(counts[["S", "I"]], capped_sir_by_events(TIMES, stages, level, factor)[0]) < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_beds_fill_and_stay_full(method):
    solution = sakino.solve(
        build([Birth("H", rate=500, crowding=BEDS), Transition("H", after=STAY)], {"H": 0}, [5, 30]), method
    )
    assert solution.counts["H"].to_numpy() == pytest.approx(600, rel=1e-6)
    assert solution.rates.iloc[-1].to_numpy() == pytest.approx(600 / 2, rel=1e-4)


@pytest.mark.parametrize("method", SOLVERS)
def test_beds_with_a_fixed_duration_admit_in_waves(method):
    """They fill by t = 1.2, and each patient is replaced two days later."""
    flows = [Birth("H", rate=500, crowding=BEDS, among=["H"]), Transition("H", "R", after=fixed(2))]
    counts = sakino.solve(build(flows, {"H": 0, "R": 0}, [1, 1.7, 2.5, 3.5, 6.5]), method, 1e-4).counts
    assert gap(counts[["H", "R"]], np.array([[500, 600, 600, 600, 600], [0, 0, 250, 600, 1450]]).T) < 1e-4


@pytest.mark.parametrize("method", SOLVERS)
def test_a_narrow_gap_in_crowding_is_not_leapt(method):
    flows = [Birth("H", rate=500, crowding=steps([0, 600, 601], [1, 0, 1])), Transition("H", hazard=0.5)]
    assert sakino.solve(build(flows, {"H": 0}, [5]), method).counts.loc[5, "H"] == pytest.approx(600, rel=1e-6)


def test_the_solvers_agree_with_groups_and_two_counts_held_at_once():
    crowding = [steps([0, 500], [1, 0.2]), steps([0, 300, 500], [1, 0.8, 0])]
    flows = [
        Infection(
            "S", "I", by={"I": "5e-5 * age * exp(-age / 4)"}, mixing="mass-action", crowding=crowding, among=["I"]
        ),
        Transition("I", "H", hazard=0.1, crowding=steps([0, 100], [1, 0]), among=["H"]),
        Transition(["I", "H"], "R", after=GAMMA),
    ]
    scenario = build(flows, {"S": [5000, 4980], "I": [20, 0], "H": 0, "R": 0}, TIMES[:9], groups=["x", "y"])
    pde, renewal = (sakino.solve(scenario, method, 1e-4).counts for method in SOLVERS)
    assert renewal.loc[30, ["I", "H"]].to_numpy() == pytest.approx([500, 100], rel=1e-4)
    assert gap(pde, renewal) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("people", "least"), [(1e6, 1), (35_000, 1), (35_000, 1e-6)])
def test_doses_go_at_their_own_pace_until_nobody_is_left(method, people, least):
    doses = Transition("S", "V", hazard=10_000, crowding=f"1 / max(P, {least})", among=["S"])
    solution = sakino.solve(build([doses], {"S": people, "V": 0}, np.arange(6)), method)
    assert gap(solution.counts["V"], np.minimum(10_000 * np.arange(6), people)) < 1e-6


@pytest.mark.parametrize("method", SOLVERS)
def test_a_bounded_population_is_never_said_to_grow_without_bound(method, monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 1e8)
    flows = [Birth("H", rate=5e4, crowding={"at": [0, 600, 600.001], "values": [1, 1, 0], "between": "linear"})]
    with pytest.raises(sakino.ScenarioError, match="cannot follow this model"):
        sakino.solve(build([*flows, Transition("H", after=STAY)], {"H": 0}, [3000]), method)


@pytest.mark.parametrize("method", METHODS)
def test_a_force_divided_by_the_susceptibles_empties_them(method):
    """I grows at the rate 0.5 − 0.2 until nobody is left, and then falls at the rate 0.2."""
    emptied = np.log(1 + 9900 * 0.3 / (0.5 * 100)) / 0.3
    counts = sakino.solve(sir(EXPONENTIAL, times=[10, 20], among=["S"]), method).counts
    assert gap(counts["I"], 100 * np.exp([3, 0.3 * emptied - 0.2 * (20 - emptied)])) < 1e-6


def test_flows_share_a_cap_by_their_rates_though_one_also_counts_an_empty_state():
    flows = [
        Birth("H", rate=400, crowding=BEDS, among=["H"], name="first"),
        Birth("H", rate=100, crowding=BEDS, among=["H", "X"], name="second"),
        Transition("H", after=STAY),
    ]
    last = sakino.solve(build(flows, {"H": 0, "X": 0}, [10])).counts.iloc[-1]
    assert last["first"] == pytest.approx(4 * last["second"], rel=1e-6)
