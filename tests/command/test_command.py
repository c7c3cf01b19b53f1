import errno
import json
import os
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import sakino
from sakino._cli import main
from sakino.reporting.result import Result

QUICK = ["--runs", "40", "--seed", "3", "--jobs", "1"]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def saved(monkeypatch):
    """The results that --out was asked to save, without the time that their figures take."""
    results = []
    monkeypatch.setattr(Result, "save", lambda result, folder: results.append(result))
    return results


def python(*arguments, **environment):
    return subprocess.run([sys.executable, *arguments], capture_output=True, env=os.environ | environment, timeout=120)


def test_compare_gives_what_the_library_gives(command, saved, tmp_path):
    scenario = sakino.load("gamma-sir", {"beta": 0.4, "cv": "1 / 4"}).scaled(0.1, seeds="fixed")
    curves = sakino.solve(scenario).counts[["I"]]
    curves.to_csv(tmp_path / "mine.csv")
    scaled = ["--set", "beta=0.4", "--set", "cv=1 / 4", "--scale", 0.1, "--fixed-seeds"]
    extras = ["--threshold", 50, "--approximation", "mine.csv", "--ages", "I=0,2,inf"]
    status, out, _ = command("compare", "gamma-sir", *scaled, *extras, *QUICK, "--out", "here")
    expected = sakino.compare(scenario, runs=40, seed=3, threshold=50, approximation=curves, ages={"I": [0, 2, 1e999]})
    assert status == 0 and out.strip() == repr(expected)
    pd.testing.assert_frame_equal(saved[0].approximation, expected.approximation)
    pd.testing.assert_frame_equal(saved[0].ensemble.ages("I").mean, expected.ensemble.ages("I").mean)


def test_simulate_takes_a_method_a_precision_and_a_checkpoint(command, saved, tmp_path):
    options = ["--method", "leap", "--step", 0.5, "--standard-error", "I=12", "--checkpoint", "kept", "--no-outcomes"]
    assert command("simulate", "gamma-sir", *options, "--seed", 1, "--jobs", 1, "--out", "here")[0] == 0
    assert (saved[0].method, saved[0].step) == ("leap", 0.5) and 8 < saved[0].standard_error["I"].max() <= 12
    assert any((tmp_path / "kept").iterdir())


def test_out_holds_a_result_that_opens(command, tmp_path):
    status, _, err = command("solve", "markov-sir", "--out", "deep/er")
    assert status == 0 and "report.html" in err
    assert json.loads((tmp_path / "deep/er/summary.json").read_text())["kind"] == "Solution"
    assert sakino.open_result(tmp_path / "deep/er").counts.loc[10, "I"] == pytest.approx(1321.689377, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["analyze", "gamma-sir"], "0.401837"),
        (["predict", "sakino", "--method", "master"], "master"),
        (["final-size", "sakino"], "0.728169"),
        (["check", "gamma-sir", "--set", "mean=7"], "3.5"),
        (["examples"], "gamma-sir"),
        (["--version"], sakino.__version__),
        (["study", "--help"], "contrast"),
        (["back-calculate", "--help"], "--incubation"),
    ],
)
def test_each_verb_answers(command, arguments, words):
    status, out, _ = command(*arguments)
    assert status == 0 and words in out


def test_the_final_size_is_saved_whole(command, tmp_path):
    command("final-size", "sakino", "--out", "here")
    assert [path.name for path in (tmp_path / "here").iterdir()] == ["final-size.csv"]
    assert pd.read_csv(tmp_path / "here/final-size.csv").probability[0] == pytest.approx(0.153846, abs=1e-6)


def test_a_printed_example_is_the_example(command, tmp_path):
    (tmp_path / "mine.toml").write_text(command("examples", "covid")[1], encoding="utf-8")
    assert sakino.load(tmp_path / "mine.toml") == sakino.load("covid")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["compare", "covd"], "Did you mean 'covid'"),
        (["compare", "no/such.toml"], "cannot be read"),
        (["compare", "covid", "--set", "R0"], "--set beta=0.4"),
        (["compare", "covid", "--set", "r0=3"], "Did you mean 'R0'"),
        (["compare", "covid", "--set", "R0=2", "--set", "R0=3"], "given twice"),
        (["compare", "covid", "--set", "R0=nan"], "R0"),
        (["compare", "covid", "--runs", "many"], "--runs"),
        (["compare", "covid", "--runs", "0"], "whole number"),
        (["compare", "covid", "--method", "lep"], "Did you mean 'leap'"),
        (["compare", "covid", "--step", "1"], "takes no step"),
        (["compare", "covid", "--scale", "-1"], "-1"),
        (["compare", "covid", "--fixed-seeds"], "--scale"),
        (["compare", "covid", "--ages", "I=a,b"], "must be numbers"),
        (["compare", "covid", "--standard-error", "small"], "number of people"),
        (["compare", "covid", "--approximation", "none.csv"], "cannot be read"),
        (["simulate", "hiv-pairs", "--method", "leap"], "exact"),
        (["final-size", "sir-births"], "birth"),
        (["examples", "[bold]"], "[bold]"),
        (["frobnicate"], "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(command, arguments, words):
    status, out, err = command(*arguments)
    assert (status, out) == (2, "") and words in err


@pytest.mark.parametrize("folder", ["file/results", "new/" + "x" * 300])
def test_an_unusable_folder_is_refused_before_the_run(command, tmp_path, folder):
    (tmp_path / "file").touch()
    status, _, err = command("compare", "covid", "--runs", 10**9, "--out", folder)
    assert status == 2 and "cannot hold results" in err and os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize(
    ("fault", "expected", "words"),
    [(OSError(errno.ENOSPC, "No space left on device"), 1, "No space left"), (KeyboardInterrupt(), 130, "stopped")],
)
def test_a_full_disk_and_ctrl_c_end_in_one_line(command, monkeypatch, fault, expected, words):
    def fail(*_):
        raise fault

    monkeypatch.setattr("sakino.reporting.folder.write_csv", fail)
    status, _, err = command("solve", "markov-sir", "--out", "here")
    assert status == expected and words in err and len(err.strip().splitlines()) == 1


def test_a_warning_is_one_plain_line(command, monkeypatch):
    def warn(_):
        warnings.warn("Mind [bold]this\x1b[2J.", sakino.SakinoWarning, stacklevel=1)
        return "Done."

    monkeypatch.setattr(sakino.Scenario, "__str__", warn)
    assert command("check", "covid") == (0, "Done.\n", "sakino: warning: Mind [bold]this\\x1b[2J.\n")


def test_an_ascii_terminal_is_no_obstacle(command, tmp_path):
    text = command("examples", "sakino")[1].replace("Sakino's epidemic of twelve", "Épidémie ± [bold]")
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    done = python("-m", "sakino", "check", "mine.toml", PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and rb"\xc9pid\xe9mie +/- [bold]" in done.stdout


def test_help_loads_no_numerical_library():
    script = "import sys, sakino._cli as c; c.main(['--help']); sys.exit(bool({'numpy', 'pandas'} & set(sys.modules)))"
    done = python("-c", script)
    assert done.returncode == 0 and b"compare" in done.stdout


def test_a_dask_scheduler_gives_the_same_runs(command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        address = cluster.scheduler_address
        status, out, _ = command("compare", "sakino", "--runs", 600, "--seed", 3, "--scheduler", address)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0
    assert (status, out) == command("compare", "sakino", "--runs", 600, "--seed", 3, "--jobs", 1)[:2]

    monkeypatch.setattr("sakino._cli.inputs._SECONDS_TO_CONNECT", 0.2)
    status, _, err = command("simulate", "sakino", "--scheduler", address)
    assert status == 2 and "no Dask scheduler answers" in err
