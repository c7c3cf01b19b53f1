"""Other processes, real signals and a real cluster on loopback all give the numbers of one local worker."""

import os
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import sakino
from sakino.methods.simulate import precision
from sakino.stochastic.ensemble.checkpoint import Checkpoint

SCENARIO = sakino.load("gamma-sir").scaled(0.1).replace(times=np.arange(0, 41, 4))
OPTIONS = {"seed": 5, "control_variates": True, "ages": {"I": [0, 2, 9]}}


def assert_identical(one, other):
    assert one.runs == other.runs
    for get in ("mean", "standard_error", "variance", "outcomes"):
        assert_frame_equal(getattr(one, get), getattr(other, get), check_exact=True)
    assert_frame_equal(one.quantile(0.3), other.quantile(0.3), check_exact=True)
    assert_frame_equal(one.band().high, other.band().high, check_exact=True)
    assert_frame_equal(one.ages("I").variance, other.ages("I").variance, check_exact=True)


@pytest.fixture(scope="module")
def unbroken():
    return sakino.simulate(SCENARIO, runs=10_000, n_jobs=1, **OPTIONS)


def test_a_thousand_runs_extend_to_ten_thousand(tmp_path, unbroken):
    sakino.simulate(SCENARIO, runs=1000, n_jobs=1, checkpoint=tmp_path, **OPTIONS)
    without_seed = OPTIONS | {"seed": None}
    assert_identical(sakino.simulate(SCENARIO, runs=10_000, n_jobs=2, checkpoint=tmp_path, **without_seed), unbroken)
    with pytest.raises(sakino.ScenarioError, match="other options"):
        sakino.simulate(SCENARIO, checkpoint=tmp_path, **OPTIONS | {"ages": {"I": [0, 3, 9]}})


def test_a_checkpoint_knows_its_statistics(tmp_path):
    def simulate(limit):
        statistics = {"over": lambda path: (path["I"] > limit).sum()}
        return sakino.simulate(SCENARIO, runs=5, seed=1, n_jobs=1, checkpoint=tmp_path, statistics=statistics)

    with pytest.raises(sakino.ScenarioError, match="failed on run 0"):
        simulate("ten")
    assert_frame_equal(simulate(10).outcomes, simulate(10).outcomes)
    with pytest.raises(sakino.ScenarioError, match="other options"):
        simulate(11)


def test_a_resumed_run_to_a_precision_stops_at_the_same_run(tmp_path, monkeypatch):
    def interrupted(runs, ratio):
        if runs > 1000:
            raise KeyboardInterrupt
        return next_stage(runs, ratio)

    next_stage, options = precision.next_stage, OPTIONS | {"standard_error": {"peak I": 0.4}, "n_jobs": 1}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(precision, "next_stage", interrupted)
        sakino.simulate(SCENARIO, checkpoint=tmp_path, **options)
    assert_identical(sakino.simulate(SCENARIO, checkpoint=tmp_path, **options), sakino.simulate(SCENARIO, **options))


def saved_runs(folder):
    if not Checkpoint(folder).path.exists():
        return 0
    with Checkpoint(folder)._opened() as (header, _):
        return header["runs"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_killed_process_is_resumed_to_the_numbers_of_an_unbroken_run(tmp_path, name):
    script = (
        "import sakino, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"sakino.simulate(sakino.load({SCENARIO.to_dict()}), runs=10**6, n_jobs=2, checkpoint='.', **{OPTIONS})"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not saved_runs(tmp_path) and process.poll() is None:
                time.sleep(0.02)
            with pytest.raises(sakino.ScenarioError, match="another process is using it"):
                sakino.simulate(SCENARIO, runs=10**6, checkpoint=tmp_path, **OPTIONS)
            process.send_signal(getattr(signal, name))
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == -getattr(signal, name), errors
    assert "Warning" not in errors
    runs = saved_runs(tmp_path) + 1001
    resumed = sakino.simulate(SCENARIO, runs=runs, n_jobs=1, checkpoint=tmp_path, **OPTIONS)
    assert_identical(resumed, sakino.simulate(SCENARIO, runs=runs, n_jobs=2, **OPTIONS))
    assert os.listdir(tmp_path) == ["ensemble.npz"]


def test_processes_change_nothing(unbroken):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_identical(sakino.simulate(SCENARIO, runs=10_000, **OPTIONS), unbroken)


def test_dask_changes_nothing_even_when_a_worker_is_killed(tmp_path, unbroken):
    distributed = pytest.importorskip("distributed")
    fatal, note, driver = unbroken.path(6000), tmp_path / "killed", os.getpid()

    def dies_once(path):
        if os.getpid() != driver and not note.exists() and path.equals(fatal):
            note.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return os.getpid()

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "local_directory": str(tmp_path)}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}, "silence_logs": 60}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback, **quiet) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = sakino.simulate(SCENARIO, runs=10_000, statistics={"process": dies_once}, **OPTIONS)
    processes = set(remote._statistics.pop("process"))
    assert note.exists()
    assert len(processes) >= 2
    assert driver not in processes
    assert_identical(remote, unbroken)
