"""`simulate` and `Ensemble` as a user meets them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sakino
from sakino.methods.arguments import RunOptions
from sakino.methods.simulate import plan as planning
from sakino.methods.simulate.plan import prepare
from sakino.methods.simulate.simulate import replay, run
from sakino.stochastic.ensemble.reducers import Sums
from support.scenarios import GAMMA, REFERENCE, build, sir

SMALL = sir(s=95, i=5, times=np.arange(0, 41, 2.0))
AGES = {"I": [0, 2, 5, math.inf]}


def simulate(scenario=SMALL, **options):
    return sakino.simulate(scenario, **({"runs": 300, "seed": 1, "n_jobs": 1} | options))


@pytest.fixture(scope="module")
def kept():
    return simulate(keep_paths=True, ages=AGES, statistics={"days": lambda path: 2 * (path["I"] > 10).sum()})


def test_every_table_is_that_of_the_kept_paths(kept):
    by_time = kept.paths.groupby("time")
    assert_frame_equal(kept.mean, by_time.mean())
    assert_frame_equal(kept.variance, by_time.var())
    assert_frame_equal(kept.sd, by_time.std())
    assert_frame_equal(kept.standard_error, by_time.sem())
    assert_frame_equal(kept.quantile(0.1), by_time.quantile(0.1))
    assert list(kept.mean.columns) == ["S", "I", "R", "S->I", "I->R"]


def test_outcomes_are_those_of_the_kept_paths(kept):
    infected, outcomes = kept.paths["I"].unstack(), kept.outcomes
    assert_frame_equal(outcomes[list(SMALL.columns)], kept.paths.xs(40.0, level="time"))
    np.testing.assert_array_equal(outcomes["peak I"], infected.max(axis=1))
    np.testing.assert_array_equal(outcomes["peak time I"], infected.idxmax(axis=1))
    np.testing.assert_array_equal(outcomes["days"], 2 * (infected > 10).sum(axis=1))
    assert kept.describe().loc["days", "standard_error"] == pytest.approx(outcomes["days"].sem())


def test_age_bins_add_up_to_the_state(kept):
    ages = kept.ages("I")
    np.testing.assert_allclose(ages.mean.sum(axis=1), kept.mean["I"])
    assert ages.mean.columns[1] == pd.Interval(2, 5, "left")
    assert_frame_equal(
        simulate(ages={"R": [0, 1], "I": [0, math.inf]}).ages("I").variance.set_axis(["I"], axis=1),
        kept.variance[["I"]],
    )


def test_what_is_recorded_changes_no_run_and_any_run_replays(kept):
    bare = simulate(outcomes=False, n_jobs=3)
    assert_frame_equal(bare.variance, kept.variance, check_exact=True)
    assert_frame_equal(bare.path(217), kept.path(217))
    assert_frame_equal(simulate(runs=40).outcomes, kept.outcomes.drop(columns="days").head(40))
    assert not simulate(seed=2).mean.equals(kept.mean)


def test_events_add_up_to_the_path(kept):
    events = kept.events(123)
    assert events["time"].is_monotonic_increasing
    assert ((events["flow"] == "S->I") & (events["time"] <= 10)).sum() == kept.path(123).loc[10, "S->I"]


def test_a_drawn_seed_is_recorded():
    first = simulate(seed=None, runs=20)
    assert first.seed != simulate(seed=None, runs=1).seed
    assert_frame_equal(simulate(seed=first.seed, runs=20).outcomes, first.outcomes)


def test_the_scenario_gives_defaults():
    scenario = sakino.load(
        SMALL.to_dict() | {"run": {"until": 5, "runs": 7, "seed": 3, "method": "leap", "step": 0.025}}
    )
    ensemble = sakino.simulate(scenario, n_jobs=1, method="exact")
    assert (ensemble.runs, ensemble.seed, ensemble.step) == (7, 3, None)


def test_changing_a_table_leaves_the_ensemble_alone(kept):
    for get in (lambda: kept.mean, lambda: kept.outcomes, lambda: kept.paths, lambda: kept.ages("I").mean):
        before, table = get().copy(), get()
        table.iloc[:] = -1
        assert_frame_equal(get(), before)


def test_intervals_enclose_their_estimates(kept):
    for of, estimate in [("mean", kept.mean), ("variance", kept.variance), ("sd", kept.sd), (0.3, kept.quantile(0.3))]:
        low, high = kept.interval(of)
        assert ((low >= 0) & (low <= estimate) & (estimate <= high)).all(axis=None)
    assert (kept.band().high >= kept.interval().high).all(axis=None)
    chance = kept.probability(kept.outcomes["R"] > 90)
    assert chance.low < chance.estimate == (kept.outcomes["R"] > 90).mean() < chance.high


def test_groups_add_up_and_each_has_its_own_runs():
    flows = [sakino.Infection("S", "I", by={"I": 0.5}, mixing="frequency"), sakino.Transition("I", "R", after=GAMMA)]
    scenario = build(flows, {"S": [300, 100], "I": [0, 20], "R": 0}, [0, 5, 10, 20], groups=["young", "old"])
    whole = simulate(scenario, runs=100, keep_paths=True)
    young, old = whole.group("young"), whole.group("old")
    assert_frame_equal(young.paths + old.paths, whole.paths)
    assert_frame_equal(old.quantile(0.9), old.paths.groupby("time").quantile(0.9))
    np.testing.assert_array_equal(old.outcomes["peak I"], old.paths["I"].unstack().max(axis=1))
    corrected = simulate(scenario, runs=100, control_variates=True).group("old")
    assert_frame_equal(corrected.path(77), old.path(77))
    assert corrected.standard_error.loc[10, "I"] < old.standard_error.loc[10, "I"]
    assert set(old.events(3)["group"]) == {"old"}


def test_a_saved_ensemble_reopens_and_replays(tmp_path):
    ensemble = simulate(sir(s=950, i=50), ages=AGES, control_variates=True, statistics={"none": lambda path: None})
    opened = sakino.open_result(ensemble.save(tmp_path))
    for get in (lambda e: e.band().low, lambda e: e.quantile(0.4), lambda e: e.outcomes, lambda e: e.path(200)):
        assert_frame_equal(get(opened), get(ensemble), check_exact=True)
    assert repr(opened) == repr(ensemble)
    assert {"mean.csv", "quantiles.csv", "ages.csv", "paths.png"} <= {path.name for path in tmp_path.iterdir()}
    with pytest.raises(sakino.ScenarioError, match="another version of the simulator"):
        replace(opened, _fingerprint="older").path(200)


def test_one_run_has_no_variance_and_still_prints():
    ensemble = simulate(runs=1)
    assert ensemble.variance.isna().all(axis=None)
    assert_frame_equal(ensemble.mean, ensemble.path(0), check_dtype=False)
    assert "1 exact run" in repr(ensemble)


@pytest.mark.parametrize("wanted", [0.6, {"I": 0.4}, {"peak time I": 0.2}])
def test_a_precision_is_met_without_many_spare_runs(wanted):
    ensemble = simulate(runs=None, standard_error=wanted)
    errors = ensemble.describe()["standard_error"].to_dict() | ensemble.standard_error.max().to_dict()
    limits = wanted if isinstance(wanted, dict) else dict.fromkeys(SMALL.columns, wanted)
    assert 0.75 < max(errors[name] / limit for name, limit in limits.items()) <= 1
    assert simulate(runs=None, standard_error=wanted, n_jobs=3).runs == ensemble.runs
    assert_frame_equal(simulate(runs=ensemble.runs).mean, ensemble.mean, check_exact=True)


def test_a_precision_that_is_not_reached_is_reported():
    with pytest.warns(sakino.SakinoWarning, match="not the 0.01 asked for"):
        assert "not the 0.01" in " ".join(repr(simulate(standard_error=0.01)).split())
    with pytest.raises(sakino.ScenarioError, match="would need about"):
        simulate(runs=None, standard_error=1e-9)


def test_a_time_budget_gives_the_first_runs():
    ensemble = simulate(runs=None, seconds=0.05, n_jobs=2)
    assert_frame_equal(simulate(runs=ensemble.runs).variance, ensemble.variance, check_exact=True)
    assert simulate(runs=50, seconds=1000).runs == 50


def test_control_variates_reveal_the_bias_and_leave_the_variance():
    known, ensemble, plain = (
        REFERENCE["gamma"],
        simulate(sir(), control_variates=True, runs=500),
        simulate(sir(), runs=500),
    )
    mean, error = ensemble.mean["I"].to_numpy()[1:], ensemble.standard_error["I"].to_numpy()[1:]
    assert (np.abs(mean - known["I"] - known["bias"]) < 4 * error).all()
    assert np.abs(mean - known["I"])[1] > 4 * error[1]
    assert_frame_equal(ensemble.variance, plain.variance, check_exact=True)


def test_control_variates_give_way_when_runs_are_few():
    with pytest.warns(sakino.SakinoWarning, match="the plain one"):
        assert_frame_equal(simulate(runs=10, control_variates=True).mean, simulate(runs=10).mean)


class LastSum(Sums):
    def reduce(self, batch, first):
        return {"sum": batch.counts[:, -1, 0].sum(axis=0)}


def test_other_reducers_see_the_same_runs_in_the_pass_or_in_a_replay():
    ensemble, states = run(plan := prepare(SMALL, RunOptions(runs=100, n_jobs=1)), {"counts": LastSum()})
    np.testing.assert_allclose(states["counts"]["sum"] / 100, ensemble.mean.iloc[-1])
    np.testing.assert_array_equal(replay(plan, 100, {"a": LastSum()}, "again")["a"]["sum"], states["counts"]["sum"])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("runs", [0, -1, 2.5, "9", True, math.nan, math.inf, 10**400]),
        ("seed", [-1, 0.5, "1", 2**200, np.random.default_rng(1)]),
        ("method", ["Exact", "tau", 3, ["leap"]]),
        ("step", [0.1]),
        ("n_jobs", [0, 1.5, "all", 10**9]),
        ("ages", [[0, 1], {"X": [0, 1]}, {"I": 5}, {"I": [1, 1]}, {"I": [-1, 2]}, {"I": [0, math.nan]}, {"I": "ab"}]),
        ("keep_paths", ["no", 3]),
        ("outcomes", [None]),
        ("control_variates", ["yes"]),
        ("statistics", [len, {"I": len}, {"x": 3}, {"x": lambda path: path["I"]}, {"x": lambda path: path["Z"]}]),
        ("standard_error", [0, -1, math.nan, {}, {"X": 1}, {"I": 0}]),
        ("seconds", [0, math.inf, "1"]),
        ("checkpoint", [3, "", __file__, f"{__file__}/below"]),
        ("progress", ["yes"]),
    ],
)
def test_bad_arguments_are_refused_by_name(name, values):
    for value in values:
        with pytest.raises(sakino.ScenarioError, match=f"^{name}"):
            simulate(**{name: value})


@pytest.mark.parametrize(
    "ask",
    [
        lambda e: e.quantile(95),
        lambda e: e.quantile([0.1, 0.9]),
        lambda e: e.path(40),
        lambda e: e.path(-1),
        lambda e: e.band(level=95),
        lambda e: e.interval("median"),
        lambda e: e.probability([True]),
        lambda e: e.group("old"),
        lambda e: e.ages("I"),
        lambda e: e.paths,
        lambda e: e.outcomes,
    ],
)
def test_what_an_ensemble_does_not_have_is_refused(ask):
    with pytest.raises(sakino.ScenarioError):
        ask(simulate(runs=40, outcomes=False))


def test_what_cannot_fit_is_refused_with_its_remedy(monkeypatch):
    monkeypatch.setattr(planning, "free_bytes", lambda: 1e9)
    for scenario, options, remedy in [
        (sir().scaled(1e5), {}, "hybrid"),
        (SMALL, {"runs": 10**6, "keep_paths": True}, r"path\(i\) replays"),
        (SMALL, {"runs": 10**8}, "outcomes=False"),
        (sir(times=np.linspace(0, 9, 400_000)), {}, "fewer output times"),
    ]:
        with pytest.raises(sakino.ScenarioError, match=remedy):
            simulate(scenario, **options)


def test_fewer_workers_are_used_when_not_all_fit(monkeypatch):
    plan = prepare(sir().scaled(1000), RunOptions(runs=8, n_jobs=8))
    monkeypatch.setattr(planning, "free_bytes", lambda: 2.5 * plan.engine.memory)
    assert planning.fitted(plan, 1)[0].count == 2


@pytest.mark.parametrize("method", ["leap", "hybrid"])
def test_the_stepping_methods_report_their_step_and_replay(method):
    ensemble = simulate(sir(), method=method, runs=40, n_jobs=2)
    assert ensemble.step > 0
    assert ensemble.path(35).iloc[-1].equals(ensemble.outcomes.loc[35, list(SMALL.columns)].astype(int))
    with pytest.raises(sakino.ScenarioError, match="exact"):
        ensemble.events(0)
    with pytest.raises(sakino.ScenarioError, match='method="exact"'):
        simulate(sakino.load("hiv-pairs"), method=method)


def test_a_precision_met_only_because_nothing_happened_is_doubted():
    rare = sakino.Scenario(sakino.Model([sakino.Birth("X", rate=1e-12)]), {"X": 0}, [0, 1])
    with pytest.warns(sakino.SakinoWarning, match="rare event"):
        sakino.simulate(rare, seed=1, n_jobs=1, standard_error=0.1)


def _rare_outbreak(start, **initial):
    flows = [sakino.Infection("S", "I", by={"I": 1}, mixing="frequency"), sakino.Transition("I", hazard=0.4), start]
    return build(flows, {"S": 2000, "I": 0} | initial, [50, 100])


RARE = {  # Each has a chance near 1.2%.
    "a case who is seldom infectious": (
        _rare_outbreak(sakino.Transition("E", {"I": 0.02, "X": 0.98}, hazard=1), E=1, X=0),
        "S->I",
        None,
    ),
    "an import": (_rare_outbreak(sakino.Birth("I", rate=2e-4)), "S->I", None),
    "a line that survives": (
        build([sakino.Birth("X", by={"X": 1.012}), sakino.Transition("X", hazard=1)], {"X": 1}, [200]),
        "X",
        np.exp(2.4),
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_a_precision_waits_for_a_rare_outcome(name):
    scenario, column, truth = RARE[name]
    truth = truth or sakino.simulate(scenario, runs=20_000, seed=99, n_jobs=1).mean[column].iloc[-1]
    for seed in range(8):
        ensemble = sakino.simulate(scenario, standard_error={column: 30}, seed=seed, n_jobs=1)
        assert (ensemble.outcomes[column] > 5).sum() >= 10
        assert ensemble.interval(level=0.999).high[column].iloc[-1] > truth


def test_a_wait_for_a_rare_outcome_that_is_cut_short_is_said():
    with pytest.warns(sakino.SakinoWarning, match="came halfway to the mean field's"):
        sakino.simulate(RARE["a line that survives"][0], standard_error=1000, runs=200, seed=1, n_jobs=1)


def test_outbreaks_that_can_only_be_small_are_not_waited_for():
    assert sakino.simulate(sir(by=0.1, i=1), standard_error=5, seed=1, n_jobs=1).runs == 128
