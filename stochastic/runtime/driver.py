"""The Python side of every simulator: the loop that calls a kernel, and the engine that gives each thread its own.

A kernel allocates nothing and raises nothing. It does a fraction of a second's work, or stops early with a status,
and its next call carries on. Between calls Python hears Ctrl-C and `stop`, enlarges arrays, and raises any error.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from ...model.errors import ScenarioError
from ...model.system import System
from ...numerics.arrays import Array
from ...numerics.cache import source_digest
from ...numerics.compiling import IS_DISABLED
from .engine import DONE, EXPLODED, FULL, LOOPING, MOST_COUNTED, Batch, Stopped
from .random import key_of
from .structs import Memory, address


class Driver:
    """One thread's memory for runs of one model. After an error it must not be used again.

    `root` is the kernel's outermost struct, with the fields `key`, `counts`, `ages` and `n_bins`.
    """

    work_per_call = 2_000_000
    memory: Memory
    root: Array
    shape: tuple[int, int, int]
    """Of one run's counts: (times, groups, columns)."""
    n_controls = 0
    work = 0
    """Done on the last batch, in the kernel's own unit."""

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        """Return the runs first, ..., first + count − 1."""
        ages = np.zeros((count, self.shape[0], self.root["n_bins"][0]), np.int64)
        batch = Batch(np.empty((count, *self.shape), np.int64), ages, np.zeros((count, self.n_controls)))
        self.root["counts"], self.root["ages"] = address(batch.counts), address(ages)  # They are the caller's to keep.
        self.memory.fill(self.root, key=key_of(seed))
        self._begin(first, count, batch.controls)
        self._drive(stop)
        return batch

    def _drive(self, stop: threading.Event | None, most_work: float = math.inf) -> None:
        """Call the kernel until its runs are done, or `most_work` is."""
        self.work = 0
        while self.work < most_work:
            status, time, work = self._call()
            self.work += work
            if status == DONE:
                return
            if stop is not None and stop.is_set():
                raise Stopped
            self._check_progress(time, work)
            if status == FULL:
                self._make_room()
            elif status == EXPLODED:
                raise explosion(f"a count has passed {MOST_COUNTED:.0e}", time, "to count exactly")
            elif status == LOOPING:
                raise endless_loop(time)

    def _begin(self, first: int, count: int, controls: Array) -> None:
        """Set the kernel to start a batch, whose control variates go into `controls`."""
        raise NotImplementedError

    def _call(self) -> tuple[int, float, int]:
        """Call the kernel once, and return its status, the time that its run has reached, and the work that it did."""
        raise NotImplementedError

    def _make_room(self) -> None:
        """Enlarge the arrays that are full."""
        raise NotImplementedError

    def _check_progress(self, time: float, work: int) -> None:
        """Raise an error if the present run would never end. `work` is that of the last call."""


class CompiledEngine:
    """The part of an `Engine` that all simulators share. A thread borrows an idle driver, or makes one."""

    step: float | None = None

    def __init__(self, system: System) -> None:
        system.require_whole_counts()
        if IS_DISABLED:
            raise ScenarioError("NUMBA_DISABLE_JIT is set, and the simulators run only as compiled code. Unset it.")
        self._idle: list[Driver] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    @property
    def fingerprint(self) -> str:
        return f"{type(self).__name__}-{source_digest(type(self).__module__)}-{self.step!r}"

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        try:
            driver = self._idle.pop()
        except IndexError:
            driver = self._new_driver()
        batch = driver.run(seed, first, count, stop)
        self._idle.append(driver)
        return batch

    def _new_driver(self) -> Driver:
        raise NotImplementedError


def explosion(growth: str, time: float, limit: str, remedy: str = "") -> ScenarioError:
    """Return the error for a population that has outgrown a simulator."""
    advice = f"Check the birth rates, add crowding or shorten the run. {remedy}".strip()
    return ScenarioError(f"The population explodes: {growth} by time {time:.6g}, which is too many {limit}. {advice}")


def endless_loop(time: float) -> ScenarioError:
    """Return the error for people who move for ever without time passing."""
    return ScenarioError(
        f"Time stands still at {time:.6g}: people go round a loop of durations of length zero. Give some duration in "
        "the loop a length. One that keeps the age, and returns to a law that has ended, has none."
    )
