"""The studies at full size: orders of convergence, the gain of a contrast, its law, and the same numbers on Dask."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator

import joblib
import numpy as np

import sakino
from sakino import study
from sakino.methods.settle import settled
from sakino.methods.simulate.engines import paired_engine
from sakino.stochastic.coupled.paired import Both
from sakino.stochastic.gillespie.engine import ExactEngine
from sakino.stochastic.runtime.engine import Request
from support import demanding
from support.checks import LEVEL, p_alike

from ._check import Check

_DEMANDING = ("humped", "fixed_period", "two_groups", "host_age", "singular", "atoms")


def checks() -> Iterator[Check]:
    yield from _orders()
    yield _gain()
    yield from _laws()
    yield _on_dask()


def _orders() -> Iterator[Check]:
    started, used = time.perf_counter(), time.process_time()
    orders = study.size(sakino.load("gamma-sir"), column="I", time=10, seed=1).orders
    seconds, used = time.perf_counter() - started, time.process_time() - used
    for name, theory, allowed in (("bias", -1, 0.15), ("sd", -0.5, 0.02)):
        order, _, low, high = orders.loc[name]
        figure = f"{order:.3f} ({low:.3f} to {high:.3f}), within {allowed} of {theory}"
        yield Check(f"order of the relative {name} of I(10)", figure, abs(order - theory) <= allowed)
    yield Check("time of the size study", f"{seconds:.0f} s ({used:.0f} s of processor time), under 180", seconds < 180)


def _gain() -> Check:
    scenario = sakino.load("gamma-sir").replace(times=[100])
    result = study.contrast(scenario, parameters={"beta": 0.475}, runs=4000, seed=1)
    gain = result.table.set_index("outcome").loc["final size", "gain"]
    return Check("gain of a contrast of the final size", f"{gain:.1f}, at least 10", gain >= 10)


def _laws() -> Iterator[Check]:
    for name in _DEMANDING:
        system = settled(getattr(demanding, name)())
        coupled = paired_engine(Both.of(system, system), "exact", None).run(1, 0, 1000).counts[:, :, 0]
        p = p_alike(coupled, ExactEngine(system, Request()).run(2, 0, 4000).counts.sum(axis=2))
        yield Check(f"the coupled engine against the exact one, {name}", f"p = {p:.2g}, above {LEVEL}", p > LEVEL)


def _on_dask() -> Check:
    from distributed import Client, LocalCluster

    here = _small_studies()
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "silence_logs": 60}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=folder, scheduler_kwargs=quiet, **loopback
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        same = sum(one.table.equals(other.table) for one, other in zip(here, _small_studies(), strict=True))
    return Check("the studies on two Dask workers", f"{same} of 4 tables identical", same == 4)


def _small_studies() -> list:
    scenario, options = sakino.load("gamma-sir").scaled(0.1).replace(times=np.arange(21)), {"runs": 300, "seed": 1}
    return [
        study.size(scenario, [1e3, 3e3], time=10, **options),
        study.step(scenario, [0.5, 0.25], **options),
        study.sweep(scenario, {"cv": [0, 1]}, **options),
        study.contrast(scenario, parameters={"beta": 0.4}, statistics={"I(9)": lambda path: path["I"][9]}, **options),
    ]
