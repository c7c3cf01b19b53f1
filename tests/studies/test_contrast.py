import numpy as np
import pytest

import sakino
from sakino import Infection, Transition, study
from support.checks import LEVEL, p_of_scores
from support.exact import MIXED
from support.scenarios import GAMMA, build, sir, steps

SMALL = sakino.load("gamma-sir").scaled(0.05).replace(times=[0, 5, 10, 20, 80])
QUICK = {"seed": 1, "n_jobs": 1}


def row(result, outcome):
    return result.table.set_index("outcome").loc[outcome]


def test_the_difference_is_that_of_the_exact_laws():
    first, second = (sir(by=beta, s=60, i=3, times=[300]) for beta in (0.5, 0.4))
    truth = np.diff([sakino.final_size_distribution(one).attrs["mean"] for one in (first, second)])[0]
    found = row(study.contrast(first, second, runs=4000, **QUICK), "final size")
    assert p_of_scores((found["difference"] - truth) / found["standard_error"]) > LEVEL
    assert p_of_scores((found["difference"] - 1.25 * truth) / found["standard_error"]) < LEVEL
    assert found["low"] < found["difference"] < found["high"] < 0
    assert found["difference"] == pytest.approx(found["alternative"] - found["baseline"])


def test_coupling_gains_more_than_a_shared_seed():
    scenario = sakino.load("gamma-sir").scaled(0.2).replace(times=[80])
    coupled, seeded = (
        study.contrast(scenario, parameters={"beta": 0.475}, runs=300, method=method, **QUICK)
        for method in ("exact", "leap")
    )
    assert row(coupled, "final size")["gain"] > 7 > row(seeded, "final size")["gain"]
    assert coupled.coupled and not seeded.coupled
    assert "share only a seed" in " ".join(repr(seeded).split())


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_the_null_contrast_is_exactly_zero(method):
    baseline, forced = sir(s=950, i=50), sir(s=950, i=50, forcing=steps([0, 10], [1.0, 1.0]))
    result = study.contrast(baseline, forced, runs=20, method=method, **QUICK)
    assert not result.outcomes.to_numpy().any()
    assert not result.difference.to_numpy().any() and not result.standard_error.to_numpy().any()
    assert "exactly zero" in repr(result)


def test_columns_are_matched_by_name_and_statistics_are_paired():
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), Transition("I", "R", after=GAMMA)]
    vaccinated = build([Transition("S", "V", hazard=0.02), *flows], {"V": 0, "R": 0, "I": 5, "S": 495}, SMALL.times)
    statistics = {"last V": lambda path: path["V"].iloc[-1], "never": lambda path: None}
    result = study.contrast(SMALL, vaccinated, runs=40, statistics=statistics, **QUICK)
    assert row(result, "V")["baseline"] == 0 < row(result, "V")["difference"]
    assert (result.outcomes["last V"] == result.outcomes["V"]).all()
    assert row(result, "never")["runs"] == 0
    assert np.allclose(result.difference[["S", "I", "R", "V"]].sum(axis=1), 0)
    assert (result.band().low <= result.difference).all(axis=None)


def test_it_runs_to_a_precision():
    result = study.contrast(SMALL, parameters={"beta": 0.45}, standard_error={"final size": 1.5}, **QUICK)
    assert row(result, "final size")["standard_error"] <= 1.5
    with pytest.warns(sakino.SakinoWarning, match="Allow more runs"):
        study.contrast(SMALL, parameters={"beta": 0.45}, standard_error=1e-3, runs=10, **QUICK)


def test_groups_are_summed():
    result = study.contrast(MIXED["groups"](1.0), MIXED["groups"](0.0), runs=200, **QUICK)
    assert row(result, "final size")["difference"] == pytest.approx(result.difference.iloc[-1][["S->E", "S->I"]].sum())


def test_a_checkpoint_of_another_alternative_is_refused(tmp_path):
    study.contrast(SMALL, parameters={"beta": 0.4}, runs=4, checkpoint=tmp_path, **QUICK)
    with pytest.raises(sakino.ScenarioError, match="another scenario"):
        study.contrast(SMALL, parameters={"beta": 0.3}, runs=4, checkpoint=tmp_path, **QUICK)


def test_an_unfinished_epidemic_and_pairs_that_do_not_count_are_said():
    def text(**keys):
        return " ".join(repr(study.contrast(SMALL, parameters={"beta": 0.4}, runs=20, **QUICK, **keys)).split())

    assert "still infected" in text(time=10) and "still infected" not in text()
    assert "is not known" in text(column="x", statistics={"x": lambda path: None})
    assert "pairs that have it" in text(column="x", statistics={"x": lambda path: path["S"].iloc[1] % 3 or None})
