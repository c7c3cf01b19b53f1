"""Which joblib backend does the work, and what one of its tasks is."""

from __future__ import annotations

import multiprocessing
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import joblib
from joblib.parallel import get_active_backend

from ...model.errors import ScenarioError
from ..runtime.engine import Engine, Stopped
from .reducers import Reducer, State, Tally

_TASK_RUNNERS = ("dask.local", "distributed.worker", "multiprocessing.pool")
"""The modules that run tasks on threads, which can be known only by who called."""


def inside_worker() -> bool:
    """Say whether this is a task of joblib, multiprocessing or Dask, whose other tasks have the other cores."""
    if get_active_backend()[0].nesting_level or multiprocessing.parent_process() is not None:
        return True
    return any(frame.f_globals.get("__name__") in _TASK_RUNNERS for frame, _ in traceback.walk_stack(None))


@dataclass(frozen=True)
class Workers:
    """Threads on all cores, or one inside a worker, unless `n_jobs` or a `joblib.parallel_config` says otherwise."""

    backend: Any
    n_jobs: int

    @classmethod
    def chosen(cls, n_jobs: int | None) -> Workers:
        # The settings are read as they were given, since choosing threads makes joblib forget an outer n_jobs.
        with joblib.parallel_config() as outer:
            backend, _ = get_active_backend(prefer="processes" if outer["prefer"] == "processes" else "threads")
        if n_jobs is None:
            n_jobs = int(outer["n_jobs"]) if isinstance(outer["n_jobs"], Integral) else 1 if inside_worker() else -1
        return cls(backend, n_jobs)

    @property
    def count(self) -> int:
        return max(int(self.backend.effective_n_jobs(self.n_jobs)), 1)

    @property
    def local(self) -> bool:
        """Whether the workers use this machine's memory."""
        return type(self.backend).__module__ == "joblib._parallel_backends"

    def for_tasks(self, tasks: int) -> Workers:
        """Return the workers for so many tasks. A lone task is not worth a pool of threads."""
        return Workers(self.backend, 1) if tasks <= 1 and getattr(self.backend, "supports_sharedmem", False) else self

    def parallel(self) -> joblib.Parallel:
        """Return a pool that keeps results in order. It memory-maps no array: numba compiles read-only ones apart."""
        return_as = "generator" if self.backend.supports_return_generator else "list"
        return joblib.Parallel(self.n_jobs, self.backend, return_as=return_as, batch_size=1, max_nbytes=None)


class Stop(threading.Event):
    """Tells threads to give up. Another process gets one that is never set: joblib cancels its work."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Stop, ()


@dataclass(frozen=True, eq=False)
class Finished:
    runs: int
    states: dict[str, State]
    seconds: float

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(array.nbytes for state in self.states.values() for array in state.values())


@dataclass(frozen=True, eq=False)
class Job:
    engine: Engine
    seed: int
    reducers: Mapping[str, Reducer]
    block: int
    """The runs in a leaf of the merge tree."""
    fingerprint: str = field(init=False)
    """The engine's where the job was made. A worker on another machine works out its own."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "fingerprint", self.engine.fingerprint)

    def node(self, first: int, runs: int, stop: Stop) -> Finished:
        """Make one node of the tree, or the part of a block with which an ensemble ends."""
        if self.engine.fingerprint != self.fingerprint:
            raise ScenarioError("A worker has another version of sakino's simulator. Install the same one on all.")
        started = time.perf_counter()
        tally = Tally.empty(self.reducers)
        for start in range(first, first + runs, self.block):
            if stop.is_set():
                raise Stopped
            count = min(self.block, first + runs - start)
            tally = tally.with_node(count, self._leaf(start, count, stop))
        return Finished(runs, tally.states(), time.perf_counter() - started)

    def _leaf(self, first: int, count: int, stop: Stop) -> dict[str, State]:
        batch = self.engine.run(self.seed, first, count, stop)
        return {name: reducer.reduce(batch, first) for name, reducer in self.reducers.items()}
