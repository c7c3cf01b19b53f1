"""Spreads the runs of an ensemble over workers, and merges what they send back."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import joblib

from ...model.errors import ScenarioError
from ...model.system import System
from ..runtime.engine import Engine
from .checkpoint import Checkpoint, Subject
from .progress import Progress
from .reducers import State, Tally, largest_node
from .resuming import Origin, identity, resumed
from .workers import Finished, Job, Stop, Workers

_BLOCK_SECONDS = 0.04
_BLOCK_SECONDS_A_CELL = 1e-5
"""A block's statistics cost time for each cell however few its runs, so large tables get longer blocks."""
_BLOCK_BYTES = 2**23
_WIDE_BLOCK_BYTES, _WIDE_BLOCK_RUNS = 2**25, 32
_BLOCK_RUNS = 2**13
_TASK_SECONDS = 0.4
LONGEST_TASK_SECONDS = 60.0
_BACKLOG = 6
"""Tasks for each worker that may be out at once. It bounds the states that wait to be merged."""
_NETWORK_BYTES_A_SECOND = 4e8
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.05


def block_size(engine: Engine, system: System, age_bins: int = 0) -> int:
    """Return the runs in a block, a power of two. It decides the merge tree, so no machine or goal may change it."""
    cells = len(system.times) * (system.n_groups * len(system.columns) + age_bins)
    by_memory = max(_BLOCK_BYTES / (8 * cells), min(_WIDE_BLOCK_BYTES / (8 * cells), _WIDE_BLOCK_RUNS))
    by_time = max(_BLOCK_SECONDS, _BLOCK_SECONDS_A_CELL * cells) / max(engine.cost, 1e-9)
    return largest_node(0, int(min(by_time, by_memory, _BLOCK_RUNS)), 1)


class Runner:
    """Holds the states of the first runs of a job, and adds to them. The caller holds the checkpoint."""

    notes: dict[str, Any]
    """Plain data of the caller's, kept in the checkpoint."""

    def __init__(
        self, job: Job, subject: Subject, workers: Workers, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self._workers, self._checkpoint, self._progress = workers, checkpoint, progress
        self._identity = identity(job, subject) if checkpoint else {}
        saved = resumed(checkpoint, job, subject, self._identity) if checkpoint else None
        self._tally, self._origin = saved or (Tally.empty(job.reducers), Origin(job.block))
        self._job, self.notes, self._opened = replace(job, block=self._origin.block), self._origin.notes, False
        self._saved_runs = self._tally.runs if saved else -1
        self._next_save = 0.0
        self._save()  # At once, so that a folder that cannot be written costs no runs.
        self._dispatched = self._sent = self._taken = 0
        self._last_part: Finished | None = None
        self._runs_a_second = self._seconds_an_answer = 0.0

    @property
    def held(self) -> int:
        """The runs in the whole blocks that are done."""
        return self._tally.runs

    @property
    def first_replayable(self) -> int:
        """The first run that this engine made, or would make again."""
        return self._origin.first_replayable

    def doubts(self, runs: int) -> tuple[str, ...]:
        """Return what a result of so many runs must say about those that came from the checkpoint."""
        origin, old = self._origin, self.first_replayable
        if origin.fault:
            return (f"These {runs:,} saved runs {origin.fault}. They may be wrong: simulate again.", *origin.doubts)
        rest = f", and this one made the other {runs - old:,}" if runs > old else ""
        kept = f"The first {old:,} runs come from a checkpoint made by another version of the simulator or on another "
        kept += f"kind of machine{rest}. They count as usual, but cannot be replayed."
        return (kept, *origin.doubts) if old else origin.doubts

    def advance(self, goal: int, deadline: float = math.inf) -> tuple[int, dict[str, State]]:
        """Return the number and states of the first `goal` runs, or of those begun by `time.monotonic() = deadline`."""
        if goal < self._tally.runs:  # A merge cannot be undone. The checkpoint keeps its greater number.
            self._tally, self._origin = Tally.empty(self._job.reducers), Origin(self._job.block)
        if self._origin.fault:
            return self._saved_only(goal)
        self._dispatched, self._sent, self._taken, self._last_part = self._tally.runs, 0, 0, None
        try:
            with self._progress.showing(self._tally.runs, goal, deadline):
                self._work(goal, deadline)
        except BaseException as error:
            with suppress(ScenarioError):
                self._save()
            if self._checkpoint and not self._saved_runs and isinstance(error, Exception):
                self._checkpoint.discard()  # It holds no run, and would only refuse the corrected call.
            raise
        self._save()
        tally, part = self._tally, self._last_part
        if part is not None:
            tally = tally.with_node(part.runs, part.states)
        return tally.runs, tally.states()

    def _saved_only(self, goal: int) -> tuple[int, dict[str, State]]:
        """Return runs that may not be extended, if the goal is that of the call that saved all its whole blocks."""
        assert self._checkpoint
        if goal >= self.held + self._job.block or self._opened:
            remedy = f"Ask for runs={self.held} to open them, or give another folder to start again."
            raise self._checkpoint.refusal(f"its runs {self._origin.fault}. They cannot be extended.", remedy)
        self._opened = True
        return self.held, self._tally.states()

    def _work(self, goal: int, deadline: float) -> None:
        stop = Stop()
        workers = self._workers.for_tasks(math.ceil((goal - self._dispatched) / self._job.block))
        try:
            with workers.parallel() as parallel:
                while self._wants_more(goal, deadline):
                    with _closing(parallel(self._tasks(goal, deadline, workers.count, stop))) as results:
                        for finished in results:
                            self._take(finished)
        finally:
            stop.set()

    def _wants_more(self, goal: int, deadline: float) -> bool:
        return self._dispatched < goal and (self._dispatched < 2 or time.monotonic() < deadline)

    def _tasks(self, goal: int, deadline: float, workers: int, stop: Stop) -> Iterator[Any]:
        """Yield tasks as joblib's workers come free, so that each is sized by the latest timings."""
        while self._wants_more(goal, deadline) and self._sent - self._taken < _BACKLOG * workers:
            first, runs = self._dispatched, self._task_runs(goal - self._dispatched, deadline, workers)
            self._dispatched += runs
            self._sent += 1
            yield joblib.delayed(self._job.node)(first, runs, stop)

    def _task_runs(self, left: int, deadline: float, workers: int) -> int:
        """Return the runs in the next task: enough that merging keeps up, and fewer near the end so that none waits."""
        a_round = workers * self._seconds_an_answer
        near_the_end = max(left // (3 * workers - 2), int(a_round * self._runs_a_second))
        seconds = min(max(_TASK_SECONDS, 4 * a_round), LONGEST_TASK_SECONDS, (deadline - time.monotonic()) / 4)
        most = min(int(seconds * self._runs_a_second), near_the_end, left)
        return min(largest_node(self._dispatched, most, self._job.block), left)

    def _take(self, finished: Finished) -> None:
        started = time.thread_time()
        if finished.runs < self._job.block:
            self._last_part = finished
        else:
            self._tally = self._tally.with_node(finished.runs, finished.states, compact=True)
            self._runs_a_second = finished.runs / max(finished.seconds, 1e-6)
        transfer = 0.0 if self._workers.local else finished.size / _NETWORK_BYTES_A_SECOND
        self._seconds_an_answer += (time.thread_time() - started + transfer - self._seconds_an_answer) / 4
        self._taken += 1
        self._progress.advance(finished.runs)
        if time.monotonic() >= self._next_save:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is None or self._tally.runs <= self._saved_runs:
            return
        started = time.monotonic()
        own = {"block": self._job.block, "first_replayable": self.first_replayable}
        self._checkpoint.save(self._identity | own, self._tally, self.notes)
        self._saved_runs = self._tally.runs
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, (time.monotonic() - started) / _SAVE_SHARE)


@contextmanager
def _closing(results: Any) -> Iterator[Iterator[Finished]]:
    """Cancel the tasks that are left after an error, without joblib's advice on unused results."""
    try:
        yield results
    except BaseException:
        if isinstance(results, Generator):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results.close()
        raise
