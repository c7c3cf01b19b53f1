"""The merge tree, the choice of workers and checkpoints, with a reducer whose every bit depends on the order."""

import errno
import os
import threading
import time
from contextlib import nullcontext
from dataclasses import dataclass

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sakino
from sakino.model.scenario import resolved
from sakino.stochastic.ensemble.checkpoint import Checkpoint, Subject
from sakino.stochastic.ensemble.progress import Progress
from sakino.stochastic.ensemble.reducers import Paths, Reducer, Tally, largest_node
from sakino.stochastic.ensemble.runner import Runner, block_size
from sakino.stochastic.ensemble.workers import Job, Stop, Workers
from sakino.stochastic.runtime.engine import Stopped
from support.scenarios import sir
from support.tables_of_runs import TableEngine

SYSTEM = resolved(sir())
ENGINE = TableEngine(np.random.default_rng(1).integers(1, 10**6, (700, 6, 1, 5)), cost=0.005)


class Bracketing(Reducer):
    """Neither associative nor commutative."""

    def reduce(self, batch, first):
        return {"hash": batch.counts.sum(axis=0) % 1_000_003}

    def merge(self, earlier, later):
        return {"hash": (31 * earlier["hash"] + 17 * later["hash"] + 1) % 1_000_003}


REDUCERS = {"order": Bracketing(), "paths": Paths(None)}


def reduce_runs(engine, seed, runs, reducers, *, system, n_jobs, checkpoint=None, progress=None, label="runs"):
    job, workers = Job(engine, seed, reducers, block_size(engine, system)), Workers.chosen(n_jobs)
    with checkpoint.held() if checkpoint else nullcontext():
        return Runner(job, Subject(system), workers, checkpoint, Progress(progress, label)).advance(runs)[1]


def hashed(runs, engine=ENGINE, seed=1, **options):
    states = reduce_runs(engine, seed, runs, REDUCERS, **({"system": SYSTEM, "n_jobs": 1} | options))
    np.testing.assert_array_equal(states["paths"]["counts"], ENGINE.counts[:runs])
    return states["order"]["hash"].tolist()


@given(st.lists(st.integers(1, 200), min_size=1, max_size=12))
def test_tasks_of_any_sizes_give_the_same_tree(sizes):
    job, tally = Job(ENGINE, 1, REDUCERS, block=4), Tally.empty(REDUCERS)
    while tally.runs < 200:
        runs = largest_node(tally.runs, min(sizes[tally.runs % len(sizes)], 200 - tally.runs), 4)
        tally = tally.with_node(runs, job.node(tally.runs, runs, Stop()).states, compact=True)
    assert [runs for runs, _ in tally.nodes["order"]] == [128, 64, 8]
    assert tally.states()["order"]["hash"].tolist() == job.node(0, 200, Stop()).states["order"]["hash"].tolist()


@pytest.mark.parametrize("n_jobs", [2, 5])
@pytest.mark.parametrize("runs", [1, 8, 9, 699])
def test_the_number_of_workers_changes_nothing(runs, n_jobs):
    assert hashed(runs, n_jobs=n_jobs) == hashed(runs)


def test_a_backend_without_generators_will_do():
    class Listing(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=Listing(nesting_level=0)):
        assert hashed(699, n_jobs=2) == hashed(699)


def test_a_worker_with_another_simulator_is_refused(monkeypatch):
    job = Job(ENGINE, 1, REDUCERS, block=4)
    monkeypatch.setattr(TableEngine, "fingerprint", "newer")
    with pytest.raises(sakino.ScenarioError, match="another version"):
        job.node(0, 4, Stop())


def test_workers_follow_an_outer_configuration():
    assert Workers.chosen(None).count == joblib.cpu_count()
    assert Workers.chosen(None).backend.uses_threads
    with joblib.parallel_config(n_jobs=3):
        assert (Workers.chosen(None).count, Workers.chosen(5).count) == (3, 5)
        assert Workers.chosen(None).backend.uses_threads
    with joblib.parallel_config(backend="loky", n_jobs=3):
        assert (type(Workers.chosen(None).backend).__name__, Workers.chosen(None).count) == ("LokyBackend", 3)
    with joblib.parallel_config(backend="sequential"):
        assert Workers.chosen(None).count == 1


@dataclass(frozen=True, eq=False)
class Watched(TableEngine):
    """Notes the runs that it is asked for, and is interrupted at one of them."""

    asked: list | None = None
    fails_at: int = 10**9

    def run(self, seed, first, count, stop=None):
        if first >= self.fails_at:
            raise KeyboardInterrupt
        self.asked.append(first)
        return super().run(seed, first, count)


def watched(**keys):
    return Watched(ENGINE.counts, cost=ENGINE.cost, asked=[], **keys)


def test_an_interrupted_run_resumes_where_it_was(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        hashed(699, watched(fails_at=520), checkpoint=Checkpoint(tmp_path))
    assert hashed(699, engine := watched(), checkpoint=Checkpoint(tmp_path)) == hashed(699)
    assert min(engine.asked) == 512


def test_a_checkpoint_is_extended_and_never_cut_back(tmp_path):
    for runs, first_made in [(101, 0), (403, 96), (50, 0), (699, 400)]:
        assert hashed(runs, engine := watched(), checkpoint=Checkpoint(tmp_path)) == hashed(runs)
        assert min(engine.asked) == first_made


class Rebuilt(Watched):
    fingerprint = "other streams"


class Stepped(TableEngine):
    step = 0.5


def test_another_engine_goes_on_from_the_saved_runs_in_their_blocks(tmp_path):
    hashed(100, checkpoint=Checkpoint(tmp_path))
    assert hashed(300, engine := Rebuilt(ENGINE.counts, cost=1, asked=[]), checkpoint=Checkpoint(tmp_path)) == hashed(
        300
    )
    assert min(engine.asked) == 96


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_an_optional_reducer_covers_the_runs_that_were_not_saved_without_it(tmp_path, n_jobs):
    class Later(Paths):
        optional = True

    class LaterOrder(Bracketing):
        optional = True

    def states(runs, folder, **reducers):
        options = {"system": SYSTEM, "n_jobs": n_jobs, "checkpoint": Checkpoint(tmp_path / folder)}
        return reduce_runs(ENGINE, 1, runs, REDUCERS | reducers, **options)

    later = {"later": Later(None), "later order": LaterOrder()}
    states(88, "broken"), states(88, "whole")
    assert states(88, "broken", **later).keys() == REDUCERS.keys()
    states(200, "broken", **later)
    broken, whole = states(699, "broken", **later), states(699, "whole", **later)
    np.testing.assert_array_equal(broken["later"]["counts"], ENGINE.counts[88:699])
    np.testing.assert_array_equal(broken["later order"]["hash"], whole["later order"]["hash"])
    with pytest.raises(sakino.ScenarioError, match="other options"):
        states(699, "whole", **later, needed=Paths(None))


def test_a_checkpoint_in_use_is_refused_to_a_second_caller(tmp_path):
    class Intruding(TableEngine):
        def run(self, seed, first, count, stop=None):
            with pytest.raises(sakino.ScenarioError, match="another process is using it"):
                hashed(100, checkpoint=Checkpoint(tmp_path))
            return super().run(seed, first, count)

    assert hashed(20, Intruding(ENGINE.counts, cost=ENGINE.cost), checkpoint=Checkpoint(tmp_path)) == hashed(20)
    assert hashed(100, checkpoint=Checkpoint(tmp_path)) == hashed(100)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"system": resolved(sir(by=0.51))}, "another scenario"),
        ({"seed": 2}, "the seed 1"),
        ({"engine": Stepped(ENGINE.counts, cost=ENGINE.cost)}, "another method or step"),
    ],
)
def test_the_checkpoint_of_another_job_is_refused_and_left_alone(tmp_path, change, words):
    hashed(100, checkpoint=(checkpoint := Checkpoint(tmp_path)))
    before = checkpoint.path.read_bytes()
    with pytest.raises(sakino.ScenarioError, match=words):
        hashed(200, checkpoint=checkpoint, **change)
    assert checkpoint.path.read_bytes() == before


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_damaged_checkpoint_is_refused(tmp_path, share):
    hashed(100, checkpoint=(checkpoint := Checkpoint(tmp_path)))
    content = checkpoint.path.read_bytes()
    checkpoint.path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(sakino.ScenarioError, match="damaged"):
        hashed(100, checkpoint=checkpoint)


def test_a_full_disk_is_reported_and_spares_the_earlier_checkpoint(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    hashed(100, watched(), checkpoint=Checkpoint(tmp_path))
    with monkeypatch.context() as patch, pytest.raises(sakino.ScenarioError, match="No space left"):
        patch.setattr(os, "fsync", full)
        hashed(300, watched(), checkpoint=Checkpoint(tmp_path))
    assert os.listdir(tmp_path) == ["ensemble.npz"]
    assert hashed(300, engine := watched(), checkpoint=Checkpoint(tmp_path)) == hashed(300)
    assert min(engine.asked) == 96


def test_an_error_in_one_thread_stops_the_others():
    waiting, stopped = threading.Event(), threading.Event()

    class Endless(TableEngine):
        def run(self, seed, first, count, stop=None):
            if first == 0:
                waiting.wait(30)
                raise sakino.ScenarioError("it exploded")
            waiting.set()
            if stop.wait(30):
                stopped.set()
            raise Stopped

    with pytest.raises(sakino.ScenarioError, match="it exploded"):
        hashed(100, Endless(ENGINE.counts, cost=1), n_jobs=2)
    assert stopped.wait(10)


def test_progress_shows_only_where_it_is_wanted(capsys, monkeypatch):
    class Slow(TableEngine):
        def run(self, seed, first, count, stop=None):
            time.sleep(0.35)
            return super().run(seed, first, count)

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    hashed(5, Slow(ENGINE.counts))
    assert capsys.readouterr() == ("", "")
    hashed(5, Slow(ENGINE.counts), progress=True)
    assert "runs: 5 of 5" in capsys.readouterr().err
