"""Models that only the PDE takes, against reductions to ODEs, quadrature and known equilibria."""

import math

import numpy as np
import pytest
from scipy import integrate

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.mean_field.pde import program
from support.mean_field import gap, infection, ode
from support.scenarios import build, fixed, steps

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("name", "why"), [("pease", "susceptibility by age"), ("host-age-sis", "all ages")])
def test_the_renewal_solver_refuses_by_name(name, why):
    with pytest.raises(sakino.ScenarioError, match=f'infection.*{why}.*method="pde"'):
        sakino.solve(sakino.load(name), "renewal")


def test_a_forced_hazard_of_age():
    flows = [Birth("X", rate=1), Transition("X", hazard="age", forcing="1 + sin(t)")]
    counts = sakino.solve(build(flows, {"X": {"count": 2, "age": 0.5}}, [2.2])).counts

    def survival(born):
        return math.exp(-integrate.quad(lambda t: (t - born) * (1 + math.sin(t)), max(born, 0), 2.2)[0])

    assert counts.iloc[0, 0] == pytest.approx(2 * survival(-0.5) + integrate.quad(survival, 0, 2.2)[0], rel=1e-6)


def test_those_who_enter_past_the_end_leave_at_once():
    flows = [Transition("A", "B", hazard=1, keep_age=True), Transition("B", "C", after=fixed(math.e))]
    counts = sakino.solve(build(flows, {"A": 1, "B": 0, "C": 0}, [2.7, math.e, 4])).counts
    moved = -np.expm1(-counts.index.to_numpy())
    assert gap(counts[["B", "C"]], moved[:, None] * [[1, 0], [0, 1], [0, 1]]) < 1e-6


def test_bands_of_host_age_are_like_groups_while_nobody_changes_band():
    matrix, times = [[3, 1], [0.5, 2]], np.linspace(0, 4, 9)
    ages = {"at": [0, 5, 20, 30], "values": [4, 0, 3, 0], "between": "step"}
    flows = [
        infection(1, keep_age=True, contacts={"matrix": matrix, "bands": [0, 15]}),
        Transition("I", "R", hazard=1, keep_age=True),
    ]
    banded = build(flows, {"S": {"count": 1000, "ages": ages}, "I": {"count": 10, "age": 1}, "R": 0}, times)

    def slope(_, y):
        cases = y[:2] * (matrix @ (y[2:] / [410, 600]))
        return [*-cases, *(cases - y[2:])]

    truth = ode(slope, [400, 600, 10, 0], times).reshape(-1, 2, 2).sum(axis=2)
    assert gap(sakino.solve(banded).counts[["S", "I"]], truth) < 1e-6


def test_waning_immunity_against_its_moment_equations():
    """With susceptibility 1 − exp(−age), the sums U_k of exp(−k age) over the immune form a chain of ODEs."""
    times, k = np.linspace(0, 30, 31), np.arange(40)
    flows = [infection(3, susceptibility="1 - exp(-age)"), Transition("I", "S", hazard=1)]
    counts = sakino.solve(build(flows, {"S": {"count": 99, "age": 2}, "I": 1}, times)).counts

    def slope(_, y):
        infected, sums = y[0], y[1:]
        cases = 0.03 * infected * (sums - np.append(sums[1:], sums[-1]))
        return [cases[0] - infected, *(infected - k * sums - cases)]

    assert gap(counts[["I", "S"]], ode(slope, [1, *(99 * np.exp(-2 * k))], times)[:, :2]) < 1e-6


def test_peases_model_settles_on_its_prevalence():
    assert sakino.solve(sakino.load("pease").replace(times=[60])).counts.loc[60, "I"] == pytest.approx(5000 * 2 / 9)


def test_an_age_band_that_opens_off_the_grid():
    flows = [
        Infection("S", "I", by={"I": 1}, mixing="frequency", susceptibility=steps([0, math.e], [0, 1])),
        Transition("S", "R", after=fixed(math.pi)),
    ]
    counts = sakino.solve(build(flows, {"S": 9, "I": 1, "R": 0}, [1, 5])).counts
    assert counts.loc[5, "I"] == pytest.approx(10 / (1 + 9 * math.exp(math.e - math.pi)), rel=1e-6)


def test_blocks_of_cells_change_nothing(monkeypatch):
    scenario = sakino.load("host-age-sir", parameters={"recovery": 13}).replace(times=[0.5, 1])
    with_blocks = sakino.solve(scenario, tolerance=1e-4).counts
    monkeypatch.setattr(program, "smooth_blocks", lambda *_: [])
    assert gap(with_blocks, sakino.solve(scenario, tolerance=1e-4).counts) < 1e-8


def test_initial_ages_far_into_a_gompertz_tail():
    initial = {"X": {"count": 1, "ages": {"law": "exponential", "mean": 30}}}
    solution = sakino.solve(build([Transition("X", hazard="1e-4 * exp(0.09 * age)")], initial, [50]))
    left = integrate.quad(lambda a: math.exp(-a / 30 - math.exp(0.09 * a) * math.expm1(4.5) / 900) / 30, 0, 200)[0]
    assert solution.counts.loc[50].to_numpy() == pytest.approx([left, 1 - left], abs=1e-6)
