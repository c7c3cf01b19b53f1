import re

import numpy as np
import pytest

import sakino
from sakino import study
from sakino.comparison.study.step import _judged
from support.scenarios import sir

SCENARIO = sir(s=1980, i=20, times=np.arange(0, 41, 4))
QUICK = {"seed": 1, "n_jobs": 1}


@pytest.fixture(scope="module")
def result():
    return study.step(SCENARIO, [0.5, 2, 1, 0.25], runs=600, time=8, **QUICK)


def test_the_mean_error_is_of_second_order(result):
    table = result.table
    assert table["step"].tolist() == [2, 1, 0.5, 0.25]
    assert table["cost"].tolist() == [20, 40, 80, 160]
    assert np.log2(table["mean_error"][2] / table["mean_error"][3]) == pytest.approx(2, abs=0.3)


def test_the_longest_step_within_the_tolerance_is_recommended(result):
    table = result.table
    assert result.recommended == table["step"][table["mean_error"] <= 0.005].max() < 2
    assert abs(table["variance_error"][3]) < 4 * table["variance_error_standard_error"][3] < 0.4


def test_the_solvers_converge_and_meet_their_tolerances(result):
    solvers = result.solvers
    fixed, refined = solvers[solvers["step"].notna()], solvers[solvers["tolerance"].notna()]
    assert np.polyfit(np.log(fixed["step"]), np.log(fixed["error"]), 1)[0] == pytest.approx(2, abs=0.2)
    assert set(refined["solver"]) == {"pde", "renewal"}
    assert (refined["error"] <= refined["tolerance"]).all()


def test_no_step_is_recommended_if_none_will_do():
    with pytest.warns(sakino.SakinoWarning) as caught:
        result = study.step(SCENARIO.scaled(1e4), [3, 8], runs=50, tolerance=1e-6, **QUICK)
    said = " ".join(str(warning.message) for warning in caught)
    assert "3 became 2" in said and "misses the tolerances" in said
    assert result.recommended is None
    assert "linear-noise" in repr(result)


def test_the_advice_does_not_vouch_for_what_the_runs_cannot_show(result):
    row = result.table.set_index("step").loc[result.recommended]
    assert 2 * row["variance_error_standard_error"] > result.variance_tolerance
    assert re.search(r"variance of I within [\d.]+%, which does not vouch", " ".join(repr(result).split()))


def test_an_error_that_is_not_a_number_is_not_acceptable(result):
    table = result.table.assign(mean_error=[np.nan, 0, 0, 0], variance_error=[0, np.inf, 0, np.nan], mean_gap=0.0)
    judged = _judged(table.assign(variance_error_standard_error=np.nan), 0.005, 0.05)
    assert judged["acceptable"].tolist() == [False, False, True, True]
