from dataclasses import replace

import numpy as np
import pytest

import sakino
from sakino import Transition, study
from sakino.comparison.study.orders import fitted
from support.checks import LEVEL, p_of_scores
from support.scenarios import EXPONENTIAL, GAMMA, REFERENCE, build, sir

SIZES = np.array([1e3, 1e4, 1e5, 1e6])


@pytest.fixture(scope="module")
def reference():
    return study.size(sir(), [3e4, 1e3, 5e3], column="I", time=10, runs=[400, 3000, 1500], seed=1, n_jobs=1)


def test_the_orders_are_those_of_theory(reference):
    orders = reference.orders
    assert p_of_scores((orders["order"] - [-1, -0.5]) / orders["standard_error"]) > LEVEL
    assert p_of_scores((orders["order"] - [-0.5, -1]) / orders["standard_error"]) < LEVEL


def test_the_table_has_the_known_bias_and_sd(reference):
    largest, known = reference.table.iloc[-1], {name: values[1] for name, values in REFERENCE["gamma"].items()}
    assert (largest["size"], largest["runs"]) == (3e4, 400)
    assert largest["mean_field"] == pytest.approx(3 * known["I"], rel=1e-6)
    for name, truth in (("bias", known["bias"]), ("sd", np.sqrt(3 * known["variance"]))):
        assert largest[f"predicted_{name}"] == pytest.approx(truth, rel=0.01)
        assert p_of_scores((largest[name] - truth) / largest[f"{name}_standard_error"]) > LEVEL


def test_the_population_needed(reference):
    known = REFERENCE["gamma"]
    truth = 1e4 * np.array([-known["bias"][1] / known["I"][1] / 0.02, known["variance"][1] / known["I"][1] ** 2 / 4e-4])
    needed = reference.population_needed(0.02)
    assert needed["predicted"].to_numpy() == pytest.approx(truth, rel=0.01)
    assert needed["fitted"].to_numpy() == pytest.approx(truth, rel=0.3)


def test_no_order_is_fitted_to_a_bias_of_zero():
    dying = build([Transition("X", after=GAMMA)], {"X": 100}, [0, 2, 5])
    result = study.size(dying, [100, 1000, 3000], runs=300, seed=1, n_jobs=1)
    assert (result.column, result.orders.loc["bias"].isna().all()) == ("X", True)
    assert "cannot be told from zero" in " ".join(repr(result).split())
    assert result.orders.loc["sd", "order"] == pytest.approx(-0.5, abs=0.07)


def test_a_leap_is_measured_from_its_own_limit():
    table = study.size(sir(), [1e7], column="I", time=10, method="leap", step=1, runs=400, seed=1, n_jobs=1).table
    assert abs(table["step_error"][0]) > 100 * table["bias_standard_error"][0]
    assert abs(table["bias"][0]) < 15 + 4 * table["bias_standard_error"][0]


def test_rounded_first_cases_are_warned_of():
    with pytest.warns(sakino.SakinoWarning, match="Rounding"):
        study.size(sir(), [140, 1000], time=5, runs=40, seed=1, n_jobs=1)


@pytest.mark.parametrize("next_term", [0.0, -0.1])
def test_the_interval_of_an_order_covers_it(next_term):
    """The last estimate is lost in its noise, and often has the wrong sign."""
    generator, shares = np.random.default_rng(1), 100 / SIZES
    truth = -40 / SIZES * (1 + 10 * next_term * shares)
    errors = 40 / SIZES * np.array([0.01, 0.03, 0.2, 1.5])
    fits = [fitted(SIZES, truth + errors * generator.standard_normal(4), errors, shares) for _ in range(150)]
    assert np.mean([fit.low <= -1 <= fit.high for fit in fits]) > 0.9
    assert np.mean([fit.low <= -0.8 <= fit.high for fit in fits]) < 0.05


def test_the_size_needed_allows_for_early_extinction_and_contradicts_no_row():
    scenario = sir(EXPONENTIAL, s=9990, i=10)
    result = study.size(scenario, [1e3, 1e4, 1e5], column="S->I", time=150, runs=[300, 50, 10], seed=1, n_jobs=1)
    assert result.table["relative_bias"][0] == pytest.approx(-0.4, abs=0.1)
    assert np.isnan(result.table["predicted_bias"][0])
    assert "within 1% from N = 6,000 (predicted)" in " ".join(repr(result).split())
    blind = replace(result, _scaling=replace(result._scaling, lineages=()))
    assert blind.population_needed().loc["bias"].isna().all()
    assert "above 1% at N = 1,000" in " ".join(repr(blind).split())


def test_no_order_is_given_where_no_power_fits():
    assert np.isnan(fitted(SIZES, np.array([0.1, 0.09, 1e-3, 1e-3]), np.full(4, 1e-5), np.zeros(4)).order)


def test_an_order_bent_by_small_sizes_is_not_carried_beyond_the_largest():
    """At the peak of I, five initial cases give half as much sd again as linear noise."""
    result = study.size(sir(s=1995, i=5), [2000, 8000], column="I", time=15, runs=[600, 300], seed=1, n_jobs=1)
    largest = result.table.iloc[-1]
    assert result.table["predicted_sd"].isna().tolist() == [True, False]
    needed = result.population_needed(0.01).loc["sd", "fitted"]
    assert needed == pytest.approx(8000 * (largest["relative_sd"] / 0.01) ** 2, rel=0.05)


def test_a_study_saved_without_its_scaling_still_predicts(reference):
    old, new = (one.population_needed()["predicted"].tolist() for one in (replace(reference, _scaling=None), reference))
    assert old == pytest.approx(new, rel=1e-3)
