"""Orders, error estimates, and what happens when the tolerance cannot be met."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Birth, Transition
from sakino.deterministic.mean_field import solve as choice
from sakino.deterministic.mean_field.renewal.polynomials import POINTS
from sakino.numerics.refinement import Level, refine
from support.mean_field import SOLVERS, gap, infection, pde_order, renewal_order, rough_scenarios, staged_sir
from support.rough_models import rough_model
from support.scenarios import build, fixed, sir, steps

pytestmark = pytest.mark.filterwarnings("error")
ROUGH = rough_scenarios()


def test_the_pde_is_of_order_two():
    assert pde_order() == pytest.approx(2, abs=0.03)


def test_the_renewal_solvers_order_is_its_number_of_points():
    assert renewal_order() == pytest.approx(POINTS, abs=0.6)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7, 1e-10])
def test_the_estimate_covers_the_error(method, tolerance):
    times = np.linspace(0, 40, 81)
    solution = sakino.solve(sir(times=times), method, tolerance)
    error = np.abs(solution.counts[["S", "I"]] - staged_sir(times))
    assert solution.converged
    assert (error <= solution.error[["S", "I"]]).all(axis=None)
    assert (solution.error.max() <= tolerance * solution.counts.max()).all()


def assert_they_agree(scenario, tolerance):
    pde, renewal = (sakino.solve(scenario, method, tolerance) for method in SOLVERS)
    assert gap(pde.counts, renewal.counts) < tolerance
    assert ((pde.counts - renewal.counts).abs() <= 3 * (pde.error + renewal.error)).all(axis=None)


@pytest.mark.parametrize("name", ROUGH)
def test_the_solvers_agree_on_rough_problems(name):
    assert_they_agree(ROUGH[name], 1e-6)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_the_solvers_agree_on_random_models(seed):
    assert_they_agree(rough_model(seed, factorising=True), 1e-4)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_the_pde_conserves_people_in_random_models(seed):
    counts = sakino.solve(rough_model(seed), "pde", 1e-3).counts
    for state in "ABC":
        net = counts.filter(regex=f"->{state}$").sum(axis=1) - counts.filter(regex=f"^{state}->").sum(axis=1)
        assert np.ptp(counts[state] - net) < 1e-5 * 100_000


@pytest.mark.parametrize("method", SOLVERS)
def test_infection_returns_from_below_the_range_of_floats(method):
    """It shrinks at rate 1/2 to exp(−800), then grows at rate 1."""
    flows = [infection(forcing=steps([0, 1600], [1, 4])), Transition("I", "R", hazard=1)]
    counts = sakino.solve(build(flows, {"S": 1e14, "I": 1, "R": 0}, [2401]), method, 1e-3).counts
    assert counts.loc[2401, "I"] == pytest.approx(np.e, rel=1e-3)


def test_auto_takes_a_stiff_markov_model_as_an_ode():
    flows = [Transition("A", "B", hazard=1e4), Transition("B", "A", hazard=1e4), Transition("B", hazard=0.002)]
    solution = sakino.solve(build(flows, {"A": 2, "B": 0}, [1000]))
    assert solution.method == "ode"
    assert solution.counts.loc[1000, "B"] == pytest.approx(np.exp(-1), rel=1e-6)


def test_auto_takes_the_solver_that_suits():
    assert sakino.solve(sir()).method == sakino.solve(sakino.load("pease")).method == "pde"
    assert sakino.solve(ROUGH["five incommensurate jumps"]).method == "renewal"


def test_a_solver_that_falls_short_says_so(monkeypatch):
    scenario = ROUGH["five incommensurate jumps"]
    truth = sakino.solve(scenario, "renewal", 1e-8).counts
    monkeypatch.setattr(choice, "BUDGET", 1e8)
    with pytest.warns(sakino.SakinoWarning, match="could not reach the tolerance 1e-10"):
        solution = sakino.solve(scenario, "pde", 1e-10)
    assert not solution.converged
    assert "could not reach" in repr(solution)
    assert ((solution.counts - truth).abs().max() <= 3 * solution.error.max()).all()


@pytest.mark.parametrize("method", SOLVERS)
def test_a_run_far_too_long_is_refused(method, monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 1e8)
    flows = [Birth("X", rate=1, by={"X": 0.9}), Transition("X", after=fixed(1))]
    with pytest.raises(sakino.ScenarioError, match="cannot follow this model for so long"):
        sakino.solve(build(flows, {"X": 0}, [1e9]), method)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize(("crowding", "horizon", "when"), [("P", 2, "(1|0.99)"), (1, 2000, "4")])
def test_an_explosion_is_refused(method, crowding, horizon, when):
    with pytest.raises(sakino.ScenarioError, match=f"without bound near t = {when}"):
        sakino.solve(build([Birth("X", by={"X": 1}, crowding=crowding)], {"X": 1}, [horizon]), method)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_loop_of_length_zero_is_refused(method):
    flows = [Transition("A", "B", after=fixed(1), keep_age=True), Transition("B", "A", after=fixed(1), keep_age=True)]
    with pytest.raises(sakino.ScenarioError, match="length zero"):
        sakino.solve(build(flows, {"A": 1, "B": 0}, [2]), method)


@pytest.mark.parametrize("power", [0.6, 1, 1.5, 2, 3.3])
def test_refinement_is_honest_whatever_the_order(power):
    def solve(halvings):
        step = 0.5**halvings
        return Level(np.array([[1 + step**power + 0.3 * step**2], [2 - step**power]]), 1.0)

    refined = refine(solve, 1e-5, 100.0)
    assert refined.converged
    assert (np.abs(refined.values - [[1], [2]]) <= 2 * refined.error).all()
