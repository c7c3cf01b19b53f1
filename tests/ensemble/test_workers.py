"""The workers that are chosen under joblib's settings, and inside other libraries' workers."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import joblib
import pytest
from distributed import Client

from sakino.stochastic.ensemble import progress
from sakino.stochastic.ensemble.workers import Workers


def jobs():
    """By default, and when asked for three."""
    return Workers.chosen(None).n_jobs, Workers.chosen(3).n_jobs


@pytest.mark.parametrize(
    ("settings", "backend", "n_jobs"),
    [
        ({}, "ThreadingBackend", -1),
        ({"prefer": "processes"}, "LokyBackend", -1),
        ({"prefer": "processes", "n_jobs": 3}, "LokyBackend", 3),
        ({"prefer": "threads"}, "ThreadingBackend", -1),
        ({"prefer": "threads", "n_jobs": 3}, "ThreadingBackend", 3),
        ({"prefer": "processes", "backend": "threading"}, "ThreadingBackend", -1),
        ({"require": "sharedmem", "n_jobs": 3}, "ThreadingBackend", 3),
    ],
)
def test_hints_choose_the_backend_and_keep_the_number_of_jobs(settings, backend, n_jobs):
    with joblib.parallel_config(**settings):
        for workers in (Workers.chosen(None), Workers.chosen(None)):
            assert (type(workers.backend).__name__, workers.n_jobs) == (backend, n_jobs)


def test_a_joblib_worker_takes_one_core():
    assert joblib.Parallel(2, "threading")([joblib.delayed(jobs)()] * 2) == [(1, 3)] * 2
    assert joblib.Parallel(1)([joblib.delayed(jobs)()]) == [(-1, 3)]


def test_a_worker_of_a_pool_takes_one_core():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert [pool.apply(Workers.chosen, [n_jobs]).n_jobs for n_jobs in (None, 3)] == [1, 3]


def test_a_dask_task_takes_one_core_and_its_caller_all():
    assert dask.delayed(jobs)().compute(scheduler="threads") == (1, 3)
    with Client(processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client:
        assert client.submit(Workers.chosen, None).result().n_jobs == 1
        assert jobs() == (-1, 3)


def test_other_threads_and_workers_draw_no_bar_unasked(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with ThreadPoolExecutor(1) as pool:
        assert not pool.submit(progress._has_the_terminal).result()
    assert not dask.delayed(progress._has_the_terminal)().compute(scheduler="sync")
