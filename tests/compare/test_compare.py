"""The numbers of a comparison, against the runs themselves and against known answers."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sakino
from sakino.comparison.compare import compare as module
from support.scenarios import EXPONENTIAL, REFERENCE, REFERENCE_TIMES, build, sir

pytestmark = pytest.mark.filterwarnings("error::sakino.SakinoWarning")


def compare(scenario, **keys):
    return sakino.compare(scenario, **{"seed": 1, "n_jobs": 1} | keys)


def wide(table, figure):
    return table.pivot(index="time", columns="column", values=figure)


def linear(times=range(21)):
    flows = [sakino.Birth("X", rate=3), sakino.Transition("X", "Y", after={"law": "weibull", "mean": 2, "sd": 1})]
    return build([*flows, sakino.Transition("Y", hazard=1)], {"X": 40, "Y": 0}, list(times))


@pytest.fixture(scope="module")
def one_case():
    return compare(sir(EXPONENTIAL, by=0.4, s=9999, i=1, times=np.arange(0, 201, 2)), runs=1000, keep_paths=True)


@pytest.fixture(scope="module")
def twelve():
    return compare(sakino.load("sakino").replace(times=np.arange(0, 16.1, 0.25)), runs=8000)


def test_the_mean_misses_the_ode_because_half_the_runs_die_out(one_case):
    last = one_case.table.query("column == 'S->I'").iloc[-1]
    assert last.mean_field / 1e4 == pytest.approx(0.797, abs=5e-4)
    assert last["mean"] == pytest.approx(0.5 * 7968, abs=3.5 * last.standard_error)
    assert last.significant and one_case.significant
    gap = one_case.gaps.loc["S->I"]
    assert gap.extinction == pytest.approx(gap.bias, rel=0.1)
    minor = (one_case.ensemble.outcomes["S->I"] <= one_case.threshold).mean()
    assert minor == pytest.approx(0.5, abs=3.5 * 0.5 / np.sqrt(1000))
    for words in (f"{minor:.0%} of the runs", "died out early", f"{one_case.threshold:,} infections", "0.797"):
        assert words in one_case.summary


def test_major_outbreaks_are_those_over_the_threshold(one_case):
    paths = one_case.ensemble.paths["I"].unstack()
    major = paths[one_case.ensemble.outcomes["S->I"] > one_case.threshold]
    assert wide(one_case.major, "mean")["I"].to_numpy() == pytest.approx(major.mean().to_numpy())
    assert wide(one_case.major, "sd")["I"].to_numpy() == pytest.approx(major.std().to_numpy())
    assert wide(one_case.major, "median")["I"].to_numpy() == pytest.approx(major.median().to_numpy(), abs=8)


def test_aligning_restores_the_peak_that_timing_flattens(one_case):
    peak = wide(one_case.table, "mean_field")["I"].max()
    assert wide(one_case.major, "mean")["I"].max() < 0.9 * peak
    assert wide(one_case.aligned, "mean")["I"].max() == pytest.approx(peak, rel=0.01)


def test_the_parts_add_up(one_case):
    table, gaps = one_case.table, one_case.gaps
    assert table["mean"].to_numpy() == pytest.approx((table.mean_field + table.step_error + table.bias).to_numpy())
    assert gaps.bias.to_numpy() == pytest.approx((gaps.extinction + gaps.timing + gaps.rest).to_numpy())


def test_the_runs_are_those_of_simulate_whatever_the_workers(one_case, without_extras):
    scenario = one_case.scenario
    alone, shared = compare(scenario, runs=150), compare(scenario, runs=150, n_jobs=2)
    for name in ("table", "major", "aligned"):
        pd.testing.assert_frame_equal(getattr(alone, name), getattr(shared, name), check_exact=True)
    pd.testing.assert_frame_equal(alone.ensemble.mean, sakino.simulate(scenario, runs=150, seed=1, n_jobs=1).mean)


def test_an_extended_checkpoint_gives_the_numbers_of_an_unbroken_run(one_case, tmp_path, without_extras):
    compare(one_case.scenario, runs=300, checkpoint=tmp_path)
    extended = compare(one_case.scenario, runs=1000, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(extended.aligned, one_case.aligned, check_exact=True)


def test_a_poor_first_threshold_is_moved_but_a_given_one_is_kept(one_case, monkeypatch, without_extras):
    given = compare(one_case.scenario, runs=300, threshold=7900)
    assert given.threshold == 7900 and "the clear split" in given.summary
    monkeypatch.setattr("sakino.comparison.compare.sorting.first_threshold", lambda size: 7900)
    moved = compare(one_case.scenario, runs=300)
    sizes = moved.ensemble.outcomes["S->I"]
    assert 20 < moved.threshold < 7000
    assert wide(moved.major, "mean")["S->I"].iloc[-1] == pytest.approx(sizes[sizes > moved.threshold].mean())


def test_a_failure_to_sort_the_runs_again_is_not_hidden(one_case, monkeypatch, without_extras):
    def full(*_):
        raise sakino.ScenarioError("The checkpoint cannot be written.")

    monkeypatch.setattr("sakino.comparison.compare.sorting.first_threshold", lambda size: 7900)
    monkeypatch.setattr("sakino.comparison.compare.sorting.replay", full)
    with pytest.raises(sakino.ScenarioError, match="cannot be written"):
        compare(one_case.scenario, runs=100)


def test_near_the_critical_point_there_is_no_clear_split(without_extras):
    result = compare(sir(EXPONENTIAL, by=0.21, s=199, i=1, times=np.arange(0, 201, 10)), runs=1000)
    assert "no clear split" in result.summary and f"threshold of {result.threshold} infections" in result.summary


def test_sakinos_example_has_its_known_bias_and_theory_agrees(twelve):
    rows = twelve.table.query("column == 'I' and time in (0.25, 0.5, 1, 2)")
    known = np.array([2.504590, 4.075476, 4.800189, 2.421218]) - [2.735839, 5.198429, 6.311331, 2.819212]
    assert np.all((rows.bias_low < known) & (known < rows.bias_high)) and rows.significant.all()
    assert "master prediction of the bias and the sd agrees" in twelve.summary


@pytest.mark.parametrize(("mean", "variance", "what"), [(1.03, 1, "bias"), (1, 1.3, "sd"), (1, 0.75, "sd")])
def test_a_wrong_prediction_is_said_not_to_agree(twelve, mean, variance, what):
    class Wrong:
        def __getattr__(self, name):
            value = getattr(twelve.prediction, name)
            return value * {"mean": mean, "variance": variance}[name] if name in ("mean", "variance") else value

    assert f"does not agree with the runs: it puts the {what} of" in replace(twelve, prediction=Wrong()).summary


def test_sakinos_approximations_stand_beside_the_truth(twelve):
    table = twelve._tables()["sakino"].query("quantity == 'incidence' and time == 1").set_index("method")
    known = {"exact mean": 3.459905, "mean field": 3.536211, "Sakino's equation": 202.226, "Sakino's series": 1.0286}
    assert table.value.to_dict() == pytest.approx(known, rel=1e-4)
    assert table.error["mean field"] == pytest.approx(3.536211 - 3.459905, abs=1e-4)


def test_control_variates_reveal_the_small_bias_of_the_reference_scenario(without_extras):
    result = compare(sir(times=np.arange(31)), runs=600, control_variates=True)
    rows = result.table.query("column == 'I'").set_index("time").loc[REFERENCE_TIMES]
    assert np.all(np.abs(rows.bias - REFERENCE["gamma"]["bias"]) < 4 * rows.standard_error)
    assert rows.significant[10] and rows.standard_error[10] < rows.sd[10] / np.sqrt(600) / 3


def test_an_unbiased_model_is_not_called_biased(without_extras):
    scenario = linear()
    alarms = sum(compare(scenario, runs=200, seed=seed).significant for seed in range(20))
    assert alarms <= 2  # At the risk of 1% each, three in 20 have a chance of 1e-3.


def test_solver_error_is_not_called_bias(without_extras):
    result = compare(linear(), runs=2000)
    field = result.solution._field

    def off_by(heads, stated):
        wrong = replace(field, counts=field.counts + heads, error=field.error + stated)
        return replace(result, solution=replace(result.solution, _field=wrong))

    assert off_by(1.0, stated=0.0).significant and not off_by(1.0, stated=1.0).significant
    assert off_by(1.0, stated=1.0).table.solver_error.min() >= 1


def test_step_error_is_not_called_bias(without_extras):
    result = compare(sir(times=np.arange(0, 41, 2)).scaled(1e6), runs=40, method="leap", step=1)
    table = result.table.query("column == 'I'")
    assert table.step_error.abs().max() > 100 * table.standard_error.max()
    assert not result.significant and "not counted as bias" in result.summary


def test_the_users_curves_are_judged_as_the_mean_field_is(twelve, without_extras):
    exact = twelve.prediction.mean[["I"]].iloc[::2]
    right, wrong = (compare(twelve.scenario, runs=8000, approximation=exact * k) for k in (1, 1.05))
    assert len(right.approximation) == len(exact) and not right.approximation.significant.any()
    assert "no significant gap from your approximation" in right.summary
    assert "your approximation overstates I" in wrong.summary
    same = compare(twelve.scenario, runs=50, approximation=twelve.solution.counts)
    pd.testing.assert_series_equal(same.approximation.bias_low, same.table.bias_low)


def test_groups_add_up_to_the_whole(without_extras):
    result = compare(sakino.load("age-groups-seir").scaled(0.05).replace(times=np.arange(0, 120, 2)), runs=60)
    groups = [result.group(name) for name in result.scenario.groups]
    for name, error in (("table", 1e-8), ("major", 1e-8), ("aligned", 0.5)):
        parts = sum(getattr(group, name).bias for group in groups)
        assert parts.to_numpy() == pytest.approx(getattr(result, name).bias.to_numpy(), abs=error)
    assert result.scenario.groups[0] in repr(groups[0])


def test_a_saved_comparison_opens_as_it_was(twelve, tmp_path, monkeypatch):
    monkeypatch.setattr("sakino.reporting.style.png_bytes", lambda figure: b"drawn, but not rendered")
    twelve.save(tmp_path)
    opened = sakino.open_result(tmp_path)
    monkeypatch.setattr("sakino.methods.settle._settled", None)  # The report must solve for nothing again.
    assert repr(opened) == repr(twelve)
    pd.testing.assert_frame_equal(opened.aligned, twelve.aligned, check_exact=True)
    assert opened.summary == twelve.summary
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["outbreaks"]["threshold"] == twelve.threshold and summary["prediction"]["agrees"]
    assert {"paths.png", "bias.png", "final-size.png", "ages.png", "sakino.png"} <= set(summary["files"])


def test_a_part_that_fails_is_reported_and_the_rest_stands(monkeypatch):
    monkeypatch.setattr(module, "analyze", lambda scenario: 1 / 0)
    with pytest.warns(sakino.SakinoWarning, match="lacks its analysis"):
        result = compare(linear(), runs=50)
    assert result.analysis is None and result.prediction is not None
    assert "ZeroDivisionError" in list(result._sections())[-1].paragraphs[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"runs": 1}, "at least 2"),
        ({"threshold": 0.1}, "not a share"),
        ({"threshold": -1}, "whole number"),
        ({"threshold": float("nan")}, "whole number"),
        ({"tolerance": 0}, "tolerance"),
        ({"approximation": [1, 2]}, "must be a table"),
        ({"approximation": pd.DataFrame({"i": [1.0]}, [5])}, "Did you mean 'I'"),
        ({"approximation": pd.DataFrame({"I": [1.0]}, [4.5])}, "no value at any"),
        ({"approximation": pd.DataFrame({"I": ["many"]}, [5])}, "must be numbers"),
    ],
)
def test_bad_arguments_are_refused(keys, words):
    with pytest.raises(sakino.ScenarioError, match=words):
        compare(sir(), **keys)
