"""What every grid steps over alike: each answer is right, or says that it has not converged."""

import math
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import sakino
from sakino import Transition
from sakino.deterministic.mean_field import solve as choice
from sakino.deterministic.mean_field.markov import MarkovSolver
from sakino.deterministic.mean_field.network import Network
from sakino.model.scenario import resolved
from support.mean_field import infection
from support.pairs import two_sex
from support.scenarios import build, fixed, sir, steps

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("method", ["auto", "renewal"])
@pytest.mark.parametrize("by", [steps([0, 5.3, 5.305], [0, 400, 0]), "500 / sqrt(pi) * exp(-((age - 5.3) * 250)**2)"])
def test_a_narrow_pulse_of_infectivity_gives_the_final_size(method, by):
    final = brentq(lambda cases: cases - 99_980 * -math.expm1(-2 * (cases + 20) / 1e5), 1e3, 1e5)
    counts = sakino.solve(sir(fixed(10), by, 99_980, 20, [150]), method).counts
    assert round(final) == 79_668
    assert counts.loc[150, "S->I"] == pytest.approx(final, rel=1e-6)


def test_a_solution_keeps_its_scenarios_warning_and_ages_do_not_repeat_it():
    campaign = Transition("S", "V", hazard=0.03, forcing=steps([0, 20, 50], [0, 1, 0]))
    flows = [infection(1.0), Transition("I", "R", hazard=0.2), campaign]
    with pytest.warns(sakino.SakinoWarning, match="at the start"):
        solution = sakino.solve(build(flows, {"S": 9990, "I": 10, "R": 0, "V": 0}, [1], r0=2.5))
    solution.ages("I", [0, 1])
    assert "6.149" in str(solution)


def burst(**keys):
    """Logistic growth by e, all within 1e-7 of t = 10."""
    return build([infection(1.0, forcing=steps([0, 10, 10 + 1e-7], [0, 1e7, 0]), **keys)], {"S": 9990, "I": 10}, [20])


def race(**keys):
    """Two flows that take 1 and 2 parts of the leavers, within 1e-7 of t = 1."""
    pulse = steps([0, 1, 1 + 1e-7], [0, 1e7, 0])
    flows = [Transition("S", to, hazard=hazard, forcing=pulse, **keys) for to, hazard in (("I", 1), ("R", 2))]
    return build(flows, {"S": 3000, "I": 0, "R": 0}, [20])


BRIEF = [(burst, 1e4 / (1 + 999 * math.exp(-1))), (race, -1000 * math.expm1(-3))]


@pytest.mark.parametrize(("model", "right"), BRIEF)
def test_what_happens_within_an_instant_is_solved(model, right):
    assert sakino.solve(model()).counts.loc[20, "I"] == pytest.approx(right, rel=1e-6)


def test_the_ode_finds_a_forcing_that_passed_between_its_steps():
    flow = Transition("S", "V", hazard=1, forcing="0.01 + 50 * exp(-((t - 7.2) * 100)**2)")
    solver = MarkovSolver(Network(resolved(build([flow], {"S": 1, "V": 0}, [20]))), 1e-6)
    pulse = math.sqrt(math.pi) / 2
    assert solver._missed_forcing(np.arange(21.0)) == pytest.approx(pulse / (pulse + 0.2), rel=1e-3)
    assert solver._missed_forcing(np.linspace(0, 20, 20_001)) < 1e-9


@pytest.mark.parametrize(("model", "right"), BRIEF)
def test_a_pde_that_steps_over_it_says_so_with_an_honest_error(model, right, monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 2e8)
    with pytest.warns(sakino.SakinoWarning, match="failed its check"):
        solution = sakino.solve(model(), "pde")
    assert not solution.converged
    assert abs(solution.counts.loc[20, "I"] - right) <= solution.error.loc[20, "I"] * (1 + 1e-6)


def test_the_same_holds_where_no_other_solver_can_tell(monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 2e8)
    with pytest.warns(sakino.SakinoWarning, match="failed its check"):
        solution = sakino.solve(burst(susceptibility=steps([0, 15], [1, 0.5])))
    assert abs(solution.counts.loc[20, "I"] - BRIEF[0][1]) <= solution.error.loc[20, "I"]


def test_a_pulse_that_the_pde_integrates_exactly_passes(monkeypatch):
    monkeypatch.setattr(choice, "BUDGET", 2e8)
    flow = Transition("S", "V", hazard=1, forcing=steps([0, 1, 1 + 1e-7], [0, 1e7, 0]))
    solution = sakino.solve(build([flow], {"S": 1, "V": 0}, [20]), "pde")
    assert solution.counts.loc[20, "S"] == pytest.approx(math.exp(-1), rel=1e-6)


def test_pairs_that_form_within_an_instant_are_not_taken_on_trust(monkeypatch):
    """Everyone is born at time 0, and marries at the rate 3e6 for the first 1e-6 of life."""
    monkeypatch.setattr("sakino.deterministic.pairs.solve._BUDGET", 3e8)
    forms = {"rate": 3e6, "male_age": steps([0, 1e-6], [1, 0])}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = sakino.solve(two_sex(times=[1], forms=forms, splits=0, dies=0, births=0))
    assert abs(solution.counts.loc[1, "formed"] + 1000 * np.expm1(-3)) <= solution.error.loc[1, "formed"]
    assert not solution.converged
    assert "failed its check" in str(caught[0].message)
