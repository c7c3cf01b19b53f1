"""Checkpoints outlive the engine that made them, and never serve the values of something else."""

import json
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sakino
from fixtures import make_checkpoints as made
from fixtures.make_checkpoints import RUNS, figures, sir
from sakino.methods import settle as _settle
from sakino.methods.arguments import RunOptions
from sakino.methods.simulate.plan import prepare
from sakino.methods.simulate.simulate import replay
from sakino.model.scaling import with_infectivity
from sakino.model.scenario import resolved, same_writing, written
from sakino.reporting.content import Chart
from sakino.stochastic.ensemble import format_1, resuming
from sakino.stochastic.ensemble.controls import Controls, controlled
from sakino.stochastic.ensemble.reducers import Paths
from sakino.stochastic.ensemble.resuming import CORRECTIONS
from sakino.stochastic.gillespie.engine import ExactEngine
from sakino.stochastic.tau_leap import engine as leap
from support.scenarios import steps
from support.tables_of_runs import TableEngine, reduced, summary_of

ARCHIVE = Path(made.__file__).with_name("checkpoints-1.zip")
KNOWN = json.loads(zipfile.Path(ARCHIVE, "known.json").read_text())
FAULTS = {"crowding": "overshoot", "histogram": "rv_histogram", "first row": "dropped the first row"}
HISTOGRAM = stats.rv_histogram(([10, 40, 25, 0, 0, 0, 0, 0, 0, 25], np.arange(11.0)), density=False)
KEPT = "The first 256 runs come from a checkpoint"

pytestmark = pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")


@pytest.fixture
def old(tmp_path):
    """Makes one of the calls again, on the checkpoint that e6faa8f left of it."""

    def call(name, runs=RUNS, scenario=None, **options):
        if name == "exact" and sys.implementation.cache_tag != KNOWN["python"]:
            pytest.skip("format 1 knows a statistic by its bytecode")
        if not (tmp_path / name).exists():
            with zipfile.ZipFile(ARCHIVE) as archive:
                archive.extractall(tmp_path, [file for file in archive.namelist() if file.startswith(f"{name}/")])
        verb = made.calls(tmp_path)[name]()
        given = verb.args if scenario is None else [scenario]
        return verb.func(*given, **verb.keywords | options, runs=runs, n_jobs=1, checkpoint=tmp_path / name)

    return call


@pytest.fixture
def other_rounding(monkeypatch):
    """Settles `r0` with another last few digits, as another BLAS does."""

    def rounded(system):
        system, doubts = settle(system)
        return replace(
            system, infections=tuple(with_infectivity(flow, 1 + 2e-14) for flow in system.infections)
        ), doubts

    settle = _settle._settled
    return lambda: monkeypatch.setattr(_settle, "_settled", rounded)


@pytest.mark.parametrize("name", [name for name in KNOWN["figures"] if name not in FAULTS])
def test_a_released_checkpoint_keeps_its_runs_and_is_extended(old, name):
    np.testing.assert_allclose(figures(old(name)), KNOWN["figures"][name], rtol=1e-12)
    with pytest.warns(sakino.SakinoWarning, match=f"{KEPT}.* the other 4"):
        extended = old(name, RUNS + 4)
    assert KEPT in " ".join(repr(extended).split())


def test_only_the_old_runs_cannot_be_replayed(old, tmp_path, monkeypatch):
    monkeypatch.setattr("sakino.reporting.style.png_bytes", lambda figure: b"")
    monkeypatch.setattr(Chart, "figure", lambda chart: None)
    old("r0", 2 * RUNS)
    extended = sakino.open_result(old("r0", 2 * RUNS + 1).save(tmp_path / "saved"))
    summary = (tmp_path / "saved" / "summary.json").read_text()
    assert KEPT in summary and KEPT in (tmp_path / "saved" / "report.html").read_text(encoding="utf-8")
    for again in (extended.path, extended.events):
        with pytest.raises(sakino.ScenarioError, match="cannot be replayed"):
            again(RUNS - 1)
    for run in (0, RUNS, 2 * RUNS):
        assert extended.path(run).iloc[-1].equals(extended.outcomes.loc[run, list(extended.mean)].astype(int))
    assert old("r0", 10)._first_replayable == 0


@pytest.mark.parametrize("name", FAULTS)
def test_runs_of_a_corrected_law_open_but_are_not_extended(old, tmp_path, name):
    with pytest.warns(sakino.SakinoWarning, match=FAULTS[name]):
        np.testing.assert_allclose(figures(old(name, RUNS + 4)), KNOWN["figures"][name], rtol=1e-12)
    for more in ({}, {"standard_error": 1e-3}):
        with pytest.raises(sakino.ScenarioError, match=f"{FAULTS[name]}.*cannot be extended"):
            old(name, 4 * RUNS, **more)
    assert (tmp_path / name / "ensemble.npz").read_bytes() == zipfile.Path(ARCHIVE, f"{name}/ensemble.npz").read_bytes()


@pytest.mark.parametrize(
    ("crowding", "reached"),
    [
        (steps([0, 600], [1, 0]), True),
        ("max(1 - P / 6, 0)", True),
        (steps([0, 2000], [1, 0]), False),
        (steps([0, 600], [1, 0.2]), False),
        ("max(1 - P / 600, 0)", False),
    ],
)
def test_only_a_cap_that_is_reached_under_a_step_counts_as_corrected(crowding, reached):
    description = made.beds().to_dict()
    description["birth"][0]["crowding"] = crowding
    system, bears_on = resolved(sakino.load(description).replace(times=[0, 3])), CORRECTIONS["crowding"].bears_on
    assert [bears_on(system, method, 0.1) for method in ("exact", "leap", "hybrid")] == [False, reached, reached]


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("leap", {"scenario": sir(parameters={"beta": 0.51})}, "another scenario"),
        (
            "r0",
            {"scenario": sakino.load("age-groups-seir", {"R0": 1.81}).scaled(0.1).replace(times=[0, 30])},
            "another",
        ),
        ("histogram", {"scenario": sir(HISTOGRAM, parameters={"beta": 0.6})}, "another scenario.*same-scenario"),
        ("histogram", {"scenario": sir(HISTOGRAM, run={"times": [0, 5]})}, "another scenario"),
        ("leap", {"step": 0.2}, "another method or step"),
        ("leap", {"method": "hybrid"}, "another method or step"),
        ("leap", {"keep_paths": True}, "other options"),
        ("exact", {"ages": {"I": [0, 3, 9]}}, "other options"),
        ("exact", {"statistics": {"over": lambda path: 1}}, "other options"),
        ("compare", {"threshold": 7}, "other options.*Write threshold=140"),
    ],
)
def test_a_released_checkpoint_of_something_else_is_refused(old, monkeypatch, name, change, words):
    monkeypatch.setattr(format_1, "_ROUNDINGS", 16)
    with pytest.raises(sakino.ScenarioError, match=words):
        old(name, **change)


def test_the_examples_have_their_released_fingerprints():
    found = {name: format_1.fingerprint(resolved(sakino.load(name))) for name in KNOWN["fingerprints"]}
    assert found == KNOWN["fingerprints"]


def test_a_released_checkpoint_is_recognised_under_other_rounding(old, tmp_path, other_rounding, monkeypatch):
    other_rounding()
    assert len(old("r0")._warnings) == 1
    monkeypatch.setattr(format_1, "is_of", lambda *_: False)
    monkeypatch.setattr(ExactEngine, "run", lambda self, seed, *rest, run=ExactEngine.run: run(self, seed + 1, *rest))
    with pytest.raises(sakino.ScenarioError, match="same-scenario"):
        old("r0")
    (tmp_path / "r0" / "same-scenario").touch()
    assert "on your word" in " ".join(old("r0", RUNS + 4)._warnings)


def test_a_checkpoint_goes_on_at_its_own_step(old, monkeypatch):
    step = old("leap").step
    monkeypatch.setattr(leap, "default_step", lambda tables: step / 3)
    extended = old("leap", RUNS + 4)
    assert extended.step == step
    assert extended.path(RUNS)["R"].iloc[-1] == extended.outcomes["R"][RUNS]


def test_a_study_of_steps_goes_on_at_the_steps_that_it_began_with(tmp_path, monkeypatch):
    def steps_taken():
        study = sakino.study.step(sir(run={"times": [0, 4]}), time=4, runs=4, seed=1, n_jobs=1, checkpoint=tmp_path)
        return study.table["step"].tolist()

    first = steps_taken()
    monkeypatch.setattr(leap, "default_step", lambda tables: 4 / 53)
    assert steps_taken() == first


def test_a_scenario_is_known_by_what_was_written(tmp_path, other_rounding):
    options = {"seed": 1, "n_jobs": 1, "checkpoint": tmp_path}
    first = sakino.simulate(sir(r0=2), runs=RUNS, **options)
    other_rounding()
    again = sakino.simulate(sir(r0=2.0, title="Renamed", description="Anew."), runs=RUNS + 4, **options)
    assert again._first_replayable == RUNS and again.outcomes[:RUNS].equals(first.outcomes)
    with pytest.raises(sakino.ScenarioError, match="another scenario"):
        sakino.simulate(sir(r0=2.000001), runs=RUNS, **options)


def test_what_was_written_has_a_lasting_digest_with_the_contents_of_files(tmp_path):
    assert written(sir())["digest"][:16] == "e6159586a352b685"
    before = made.first_row(tmp_path)
    (tmp_path / "ages.csv").write_text("Age 0,500\nAged 1-4,400\nAged 5-9,101\n")
    after = sir(initial={"S": 1980, "I": {"count": 20, "ages": {"file": str(tmp_path / "ages.csv")}}, "R": 0})
    assert not same_writing(written(before), written(after))


@settings(max_examples=4)
@given(st.sampled_from([0, 1e-15, 1e-13, 1e-6, 0.01]), st.integers(1, 3))
def test_a_python_function_is_the_same_just_within_rounding(change, scale):
    def forced(factor):
        flow = {"from": "I", "to": "R", "hazard": 1, "forcing": lambda t: factor * (1 + np.exp(-t / scale))}
        return written(sir(transition=[flow]))

    assert same_writing(forced(1.0), forced(1 + change)) == (change < 1e-9)


def test_a_replay_needs_the_engine_that_made_the_runs_or_its_own_checkpoint(tmp_path, monkeypatch):
    options, paths = {"seed": 1, "n_jobs": 1, "checkpoint": tmp_path}, {"paths": Paths(None)}
    sakino.simulate(sir(), runs=RUNS, **options)
    plan = prepare(sir(), RunOptions(**options))
    saved = replay(plan, RUNS, paths, "first")["paths"]["counts"]
    monkeypatch.setattr(ExactEngine, "fingerprint", "newer")
    monkeypatch.setattr(ExactEngine, "run", None)
    np.testing.assert_array_equal(replay(plan, RUNS, paths, "first")["paths"]["counts"], saved)
    with pytest.raises(sakino.ScenarioError, match="cannot be made again"):
        replay(plan, RUNS, paths, "second")


@pytest.mark.parametrize("name", ["exact", "new"])
def test_a_global_inside_a_generator_expression_is_noticed(old, tmp_path, monkeypatch, name):
    def call():
        options = {"seed": 1, "n_jobs": 1, "checkpoint": tmp_path, "statistics": {"over": made.over_the_limit}}
        return old(name) if name == "exact" else sakino.simulate(sir(), runs=RUNS, **options)

    call()
    monkeypatch.setattr(made, "LIMIT", 150)
    with pytest.raises(sakino.ScenarioError, match=r"'over' no longer gives|other options"):
        call()


@pytest.mark.parametrize("verb", [sakino.simulate, lambda *a, **k: sakino.study.contrast(*a, sir(r0=2), **k)])
def test_a_statistic_is_tested_again_on_stored_runs_unless_it_is_random(tmp_path, monkeypatch, verb):
    monkeypatch.setattr(resuming, "_MOST_MADE_AGAIN", 1)
    (file := tmp_path / "limit").write_text("50")
    statistics = {"over": lambda path: (path.values > int(file.read_text())).sum(), "noise": lambda _: np.random.rand()}
    for _ in range(2):
        verb(sir(), runs=RUNS // 2, seed=1, n_jobs=1, checkpoint=tmp_path, statistics=statistics)
    file.write_text("150")
    with pytest.raises(sakino.ScenarioError, match="'over' no longer gives"):
        verb(sir(), runs=RUNS // 2, seed=1, n_jobs=1, checkpoint=tmp_path, statistics=statistics)


def test_a_change_that_shows_only_beyond_the_stored_paths_is_noticed(tmp_path):
    file, options = tmp_path / "limit", {"runs": RUNS, "seed": 1, "n_jobs": 1, "checkpoint": tmp_path}
    peaks = sakino.simulate(sir(), runs=RUNS, seed=1, n_jobs=1).outcomes["peak I"]
    assert peaks.max() > peaks[:30].max()
    statistics = {"rare": lambda path: path["I"].max() > int(file.read_text())}
    file.write_text(str(peaks[:30].max()))
    sakino.simulate(sir(), statistics=statistics, **options)
    file.write_text(str(peaks.max()))
    with pytest.raises(sakino.ScenarioError, match="'rare' no longer gives"):
        sakino.simulate(sir(), statistics=statistics, **options)


@pytest.mark.parametrize("runs", [100, 1100])
def test_control_variates_stay_unbiased_when_their_number_and_meaning_change(runs):
    def score(generator):
        noise = generator.poisson(9, (2 * runs, 3))
        counts, controls = (noise[:, :1] ** 2 + noise[:, 1:2])[:, :, None, None], (noise - 9) / 3
        engines = TableEngine(counts, controls[:, :2]), TableEngine(counts, controls[:, ::-1])
        earlier = reduced(reducer := Controls(), TableEngine(counts[:runs], engines[0].controls[:runs]), 2048)
        state = reducer.merge(earlier, reducer.reduce(engines[1].run(0, runs, runs), runs))
        estimate = controlled(summary_of(counts[:, :, 0]), state)
        return ((estimate.mean - 99) / estimate.standard_error).item()

    generator = np.random.default_rng(1)
    scores = np.array([score(generator) for _ in range(40)])
    assert abs(scores.mean()) < 4 / np.sqrt(40) and abs(scores.std() - 1) < 4 / np.sqrt(80)
