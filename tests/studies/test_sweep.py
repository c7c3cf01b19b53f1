import numpy as np
import pandas as pd
import pytest

import sakino
from sakino import study
from support.checks import LEVEL, p_of_scores

SCENARIO = sakino.load("gamma-sir").scaled(0.1).replace(times=np.arange(0, 61, 5))
QUICK = {"seed": 1, "n_jobs": 1}


def test_the_final_size_varies_more_with_the_period_but_its_limit_stays():
    scenario = sakino.load("gamma-sir").scaled(0.3).replace(times=[300])
    rows = study.sweep(scenario, {"cv": [0, 1, 2]}, runs=500, **QUICK).outcome("final size")
    assert rows["r0"].to_numpy() == pytest.approx(2.5)
    assert rows["mean_field"].to_numpy() == pytest.approx(0.3 * 8841.0581, rel=1e-4)
    z, cv = 8841.0581 / 9900, rows.index.to_numpy()
    escape, infected = 0.99 * (1 - z), 0.99 * z + 0.01
    sd = np.sqrt(3000 * (escape * z + (cv * escape * 2.5) ** 2 * infected)) / (1 - 2.5 * escape)
    assert p_of_scores((rows["sd"] - sd) / rows["sd_standard_error"]) > LEVEL
    assert p_of_scores((rows["sd"] - sd[1]) / rows["sd_standard_error"]) < LEVEL


def test_a_point_is_what_simulate_and_solve_give():
    options = {"runs": 64, "control_variates": True, "statistics": {"I at 10": lambda path: path["I"][10]}, **QUICK}
    result = study.sweep(SCENARIO, {"beta": [0.3, 0.4], "mean": [4, 6]}, **options)
    point = SCENARIO.replace(parameters={"beta": 0.4, "mean": 4})
    ensemble, counts = sakino.simulate(point, **options), sakino.solve(point).counts
    rows = result.table.set_index(["beta", "parameter mean", "outcome"]).sort_index().loc[0.4, 4]
    assert rows.loc["final size", "mean"] == ensemble.mean["S->I"].iloc[-1]
    assert rows.loc["peak I", "sd"] == pytest.approx(ensemble.outcomes["peak I"].std())
    assert rows.loc["peak time I", "mean_field"] == counts["I"].idxmax()
    assert rows.loc["I at 10", "mean_field"] == pytest.approx(counts["I"][10])
    assert len(result.plot("heat-map").axes) == 12


def test_points_may_be_listed_and_need_no_runs():
    settings = [{"beta": 0.2}, {"beta": 0.4, "mean": 10}]
    result = study.sweep(SCENARIO, settings, runs=0, time=7)
    rows = result.outcome("I")
    assert rows["r0"].to_numpy() == pytest.approx([1, 4])
    assert rows["mean"].isna().all()
    assert result.table.equals(study.sweep(SCENARIO, pd.DataFrame(settings).fillna(5), runs=0, time=7).table)


def test_scenarios_of_any_kind_stand_side_by_side():
    scenarios = {"flows": SCENARIO, "$no infection$": sakino.load("allee").replace(times=[1, 2])}
    result = study.sweep(scenarios, runs=4, **QUICK)
    assert result.outcome("final size").index.tolist() == ["flows"]
    assert set(result.table["scenario"]) == set(scenarios)
    assert result.plot().axes


def test_points_that_outnumber_their_runs_are_warned_to_share_their_chance():
    scenario, draws = sakino.load("sakino"), [{"mu": mu} for mu in (0.9, 1.0, 1.1)]
    with pytest.warns(sakino.SakinoWarning, match=r"only 1 run\..*simulate\(\) with a seed of its own"):
        assert sakino.study.sweep(scenario, draws, runs=1, seed=1, n_jobs=1)._summary()["warnings"]
    assert "one seed" not in repr(sakino.study.sweep(scenario, draws, runs=20, seed=1, n_jobs=1))


def test_a_sweep_keeps_the_warning_of_a_bare_r0():
    description = sakino.load("markov-sir").to_dict() | {"r0": 2}
    description["infection"][0]["forcing"] = {"at": [0, 9], "values": [1, 0.5], "between": "step"}
    with pytest.warns(sakino.SakinoWarning):
        swept = sakino.study.sweep([sakino.load(description)], runs=0)
    assert "R0 at the start is 4." in swept._summary()["warnings"][0] and "Warning:" in repr(swept)


def test_the_caption_says_why_an_outcome_has_no_limits():
    swept = study.sweep([SCENARIO], column="level", statistics={"level": lambda run: 1.0}, time=1, runs=3, **QUICK)
    assert "has no limits" in " ".join(repr(swept).split())


def test_a_feature_that_no_method_lists_gets_neither_thresholds_nor_a_mean_field(monkeypatch):
    monkeypatch.setattr("sakino.methods.table.features", lambda system: {"something new": ""})
    with pytest.warns(sakino.SakinoWarning, match="something new"):
        table = sakino.study.sweep(sakino.load("gamma-sir"), {"cv": [0.5]}, runs=0).table
    assert table[["r0", "growth_rate", "mean_field"]].isna().all(axis=None)
