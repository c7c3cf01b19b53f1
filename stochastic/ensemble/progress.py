"""A progress bar on standard error."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .workers import inside_worker

_QUIET_SECONDS = 0.3


class Progress:
    """Shown if `wanted`, or by default on a terminal, once the work has lasted long enough to need it."""

    def __init__(self, wanted: bool | None, label: str = "runs") -> None:
        self._wanted = _has_the_terminal() if wanted is None else wanted
        self._label = label
        self._bar: Any = None
        self._exits = ExitStack()
        self._done, self._goal, self._started, self._deadline = 0, 0, 0.0, math.inf

    @contextmanager
    def showing(self, done: int, goal: int, deadline: float) -> Iterator[None]:
        self._done, self._goal, self._started, self._deadline = done, goal, time.monotonic(), deadline
        self._bar = None
        with self._exits:
            yield

    def advance(self, runs: int) -> None:
        self._done += runs
        elapsed = time.monotonic() - self._started
        if not self._wanted or elapsed < _QUIET_SECONDS:
            return
        if self._bar is None:
            self._bar = self._exits.enter_context(_bar())
            self._bar.add_task("", total=1)
        share = max(self._done / self._goal, elapsed / max(self._deadline - self._started, elapsed))
        of_goal = f" of {self._goal:,}" if math.isinf(self._deadline) else ""
        self._bar.update(self._bar.task_ids[0], completed=share, description=f"{self._label}: {self._done:,}{of_goal}")


def _has_the_terminal() -> bool:
    """Say whether there is a terminal, and no other thread or worker may be drawing a bar on it."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return on_terminal and threading.current_thread() is threading.main_thread() and not inside_worker()


def _bar() -> Any:
    from rich import console, progress

    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    return progress.Progress(
        *columns,
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
