"""The verb and its result."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sakino
from sakino import Birth, Transition
from support.mean_field import SOLVERS, gap, infection, staged_sir
from support.scenarios import GAMMA, build, fixed, sir


@pytest.fixture(scope="module")
def grouped():
    flows = [infection(contacts={"matrix": [[1, 0.2], [0.5, 1]]}), Transition("I", "R", after=GAMMA)]
    return sakino.solve(build(flows, {"S": [900, 400], "I": [0, 5], "R": 0}, np.arange(31), groups=["a", "$b_"]))


def test_the_tables_are_labelled(grouped):
    assert list(grouped.counts) == list(grouped.error) == ["S", "I", "R", "S->I", "I->R"]
    assert list(grouped.rates) == ["S->I", "I->R"]
    assert grouped.counts.index.name == "time"
    assert (grouped.tolerance, grouped.converged, grouped.seed) == (1e-6, True, None)


def test_groups_sum_to_the_whole(grouped):
    parts = [grouped.group(name) for name in ("a", "$b_")]
    pd.testing.assert_frame_equal(parts[0].counts + parts[1].counts, grouped.counts)
    assert parts[1].ages("I", [0, math.inf]).iloc[:, 0].to_numpy() == pytest.approx(parts[1].counts["I"], rel=1e-5)
    with pytest.raises(sakino.ScenarioError, match="no such group"):
        grouped.group("c")


def test_a_saved_solution_reopens(grouped, tmp_path):
    again = sakino.open_result(grouped.save(tmp_path / "out"))
    assert {"counts.csv", "groups.csv", "counts.png", "rates.png"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }
    assert repr(again) == repr(grouped)
    pd.testing.assert_frame_equal(again.group("a").rates, grouped.group("a").rates)
    pd.testing.assert_frame_equal(again.ages("I", [0, 2, 4]), grouped.ages("I", [0, 2, 4]))


@pytest.mark.parametrize("method", SOLVERS)
def test_rates_integrate_to_the_running_totals(method):
    solution = sakino.solve(sir(times=np.linspace(0, 30, 601)), method)
    totals = integrate.cumulative_simpson(solution.rates, x=solution.counts.index, axis=0, initial=0)
    assert gap(totals, solution.counts[["S->I", "I->R"]]) < 1e-6


@pytest.mark.parametrize("method", SOLVERS)
def test_a_rate_is_infinite_where_a_hazard_is(method):
    solution = sakino.solve(sir({"law": "weibull", "shape": 0.7, "scale": 4}, times=[0, 1]), method, 1e-3)
    assert solution.rates.loc[0].tolist() == [pytest.approx(49.5), math.inf]
    assert solution.plot("rates").axes


@pytest.mark.parametrize("method", SOLVERS)
def test_ages_of_steady_entrants_and_a_cohort(method):
    edges, stay = np.array([0, 1, math.e, 4, math.inf]), stats.gamma(4, scale=1.25)
    scenario = build([Birth("X", rate=2), Transition("X", after=GAMMA)], {"X": {"count": 3, "age": 1}}, [0, 1.5, 3, 6])
    ages = sakino.solve(scenario, method).ages("X", edges)
    assert list(ages.columns) == list(pd.IntervalIndex.from_breaks(edges, closed="left"))
    for time, row in ages.iterrows():
        truth = np.diff([2 * integrate.quad(stay.sf, 0, min(edge, time))[0] for edge in edges])
        truth[np.searchsorted(edges, 1 + time, side="right") - 1] += 3 * stay.sf(1 + time) / stay.sf(1)
        assert row.to_numpy() == pytest.approx(truth, abs=3e-5 * 10)


@pytest.mark.parametrize("method", SOLVERS)
def test_ages_where_no_rate_depends_on_them(method):
    flows = [Transition("A", "B", after=fixed(2), keep_age=True), Birth("A", rate=1)]
    initial = {"A": {"count": 4, "ages": {"law": "uniform", "low": 0, "high": 4}}, "B": 0}
    ages = sakino.solve(build(flows, initial, [0, 3]), method).ages("B", [0, 2.5, 6, 9])
    assert ages.to_numpy() == pytest.approx(np.array([[0.5, 1.5, 0], [0.5, 3.5, 1]]), abs=1e-6)


@pytest.mark.parametrize("method", SOLVERS)
def test_ages_that_are_carried_along(method):
    scenario = build([Transition("A", "B", hazard=1, keep_age=True)], {"A": {"count": 1, "age": 2}, "B": 0}, [1])
    assert sakino.solve(scenario, method).ages("B", [0, 3, 4]).iloc[0].tolist() == pytest.approx([0, 1 - 1 / math.e])


@pytest.mark.parametrize("method", SOLVERS)
def test_a_tolerance_below_rounding_is_reported_as_missed(method):
    with pytest.warns(sakino.SakinoWarning, match="could not reach"):
        solution = sakino.solve(sir(), method, 1e-16)
    assert (solution.converged, solution.tolerance) == (False, 1e-16)
    assert gap(solution.counts[["S", "I"]], staged_sir(solution.counts.index.to_numpy())) < 1e-11


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"method": "PDE"}, "Did you mean 'pde'"), ({"method": None}, "no such solver")]
    + [({"tolerance": bad}, "above 0 and below 1") for bad in (0, -1, 1, math.nan, "1e-3", True, 10**400)],
)
def test_bad_arguments(keys, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        sakino.solve(sir(), **keys)


@pytest.mark.parametrize(("state", "bins"), [("J", [0, 1]), (["I"], [0, 1]), ("I", [1]), ("I", [2, 1]), ("I", 5)])
def test_bad_ages(grouped, state, bins):
    with pytest.raises(sakino.ScenarioError, match="ages"):
        grouped.ages(state, bins)
