"""The Gillespie engine's driver: one thread's memory, and the refusal of runs that would not fit or never end."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ...model.errors import ScenarioError
from ...numerics.arrays import Array
from ..runtime.driver import Driver, endless_loop, explosion
from ..runtime.engine import DONE, FULL, PAUSED, Activity
from ..runtime.free_memory import free_memory, has_room
from ..runtime.queue import BYTES_AN_ITEM, MOST_ITEMS, QUEUE, fit_queue
from ..runtime.random import new_generator
from ..runtime.structs import Draft, Fields, Memory, address, enlarged
from ..runtime.tables import new_bins
from .builder import Builder
from .controls import new_controls
from .layout import CELL, ENLARGE, EVENT, HISTOGRAM, PERSON, RUN, START
from .loop import advance
from .plan import Plan

_ROUNDING = 1 + 1e-12
"""A row includes events this little after its time, so that durations of 0.1 and 0.2 have ended by 0.3."""
_FIRST_ROOM = 256
BYTES_A_RECORD = PERSON.dtype.itemsize + BYTES_AN_ITEM + 20
"""With its place in a list of members, and a share of the copy that is made when the records grow."""
HYBRID = 'Use method="hybrid", whose cost does not grow with the population.'
_NO_ROOM = 'method = "exact": a run keeps a record for everyone whose age matters. It needs {}. ' + HYBRID

_PATIENCE = 10_000_000
"""Steps, besides some for each person, before a run can be judged endless."""
_MOST_STEPS = 2e11
"""Of one run: about an hour."""


def require_room(size: float) -> None:
    """Refuse to ask for more bytes than there are."""
    if size > MOST_ITEMS * PERSON.dtype.itemsize or not has_room(size):
        raise ScenarioError(_NO_ROOM.format(f"about {size / 1e9:,.1f} GB, and {free_memory() / 1e9:,.1f} GB are free"))


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn a MemoryError into a message that names a remedy."""
    try:
        yield
    except MemoryError:
        raise ScenarioError(_NO_ROOM.format("more memory than this process may have")) from None


class Workspace(Driver):
    """One thread's structs. Its arrays grow as runs need them, and no run depends on their sizes."""

    run = memory_errors()(Driver.run)

    def __init__(self, plan: Plan, activity: Activity | None = None, *, records: int = 0, logged: bool = False) -> None:
        """Lay out a plan. activity: where to put the knots of any control variates. records: how many to expect."""
        self._plan, self.memory, draft = plan, Memory(), Draft()
        builder = Builder(plan, draft, logged=logged)
        self.cells, self._queue = builder.cells, self.memory.new(QUEUE)
        self._controls = None if activity is None else new_controls(self.memory, builder.series, activity)
        controls: Fields = {}
        if self._controls is not None:
            controls = {"controls": self._controls, "controlled": True}
            self.n_controls = int(self._controls["n_series"][0] * self._controls["n_knots"][0])
        system = plan.system
        self.shape = len(system.times), system.n_groups, len(system.columns)
        times, tally = np.append(system.times * _ROUNDING, np.inf), np.zeros(math.prod(self.shape[1:]), np.int64)
        rows = {"times": times, "n_times": len(system.times), "tally": tally, "width": len(tally)}
        generators = {"generator": new_generator(), "side": new_generator()}
        recording = {"logged": logged, **rows, **self._histograms(draft), **controls}
        draft.add(RUN, queue=self._queue, **builder.fields, **generators, **recording)
        arrays = draft.lay_out(self.memory)
        self.root, self._cells = arrays[RUN], arrays[CELL]
        self._advance = partial(advance, address(self.root))
        self._expected = max(records, plan.first_records)
        self._people, self._events = np.zeros(0, PERSON.dtype), np.zeros(0, EVENT.dtype)
        self._lists = {
            number: np.zeros(0, np.int32 if self._cells["aged"][number] else np.float64)
            for number in np.flatnonzero(self._cells["listed"] | self._cells["recorded"])
        }
        self.most_records = 0
        """The most that any batch has had in use, as seen whenever the kernel paused."""

    def log(self, seed: int, run: int) -> Array:
        """Return the events of one run, as EVENT records. The workspace must be `logged`."""
        self.run(seed, run, 1)
        return self._events[: self.root["n_events"][0]]

    def _begin(self, first: int, count: int, controls: Array) -> None:
        self._progress = _Progress(self._plan, first)
        if not len(self._people):
            self._make_room()
        self.memory.fill(self.root, number=first, end=first + count, tasks=START, row=0, n_events=0)
        if self._controls is not None:
            self.memory.fill(self._controls, sums=address(controls), start=-self.n_controls)

    def _call(self) -> tuple[int, float, int]:
        run = self.root[0]
        run["budget"] = self.work_per_call
        self._advance()
        self.most_records = max(self.most_records, int(self._queue["items"][0]))
        status = FULL if run["tasks"] & ENLARGE else DONE if run["number"] == run["end"] else PAUSED
        return status, float(run["now"]), self.work_per_call - int(run["budget"])

    def _check_progress(self, time: float, work: int) -> None:
        run, cells, plan = self.root[0], self._cells, self._plan
        people = cells["count"][: run["n_cells"]].sum()
        records = cells["count"][cells["aged"] | cells["recorded"]].sum()
        if people > plan.most_people or records > plan.most_records:
            remedy = f"If the size is meant: {HYBRID}"
            raise explosion(f"it has grown to {people:,}", time, "to follow one by one", remedy)
        if run["number"] != self._progress.number:
            self._progress = _Progress(plan, run["number"])
        self._progress.check(time, work, records)

    def _histograms(self, draft: Draft) -> Fields:
        n_bins = 0
        for state, edges in self._plan.request.ages:
            cells = self.cells.of(state)
            bins = new_bins(self.memory, edges, n_bins)
            draft.add(HISTOGRAM, cells=cells[0].part, n_cells=len(cells), bins=bins)
            n_bins += len(edges) - 1
        return {"histograms": draft.parts(HISTOGRAM), "n_bins": n_bins}

    def _make_room(self) -> None:
        """Enlarge each array that is full, and the lists that nearly are."""
        memory, run = self.memory, self.root[0]
        if self._queue["items"][0] >= len(self._people):
            self._enlarge_people()
        for number, members in self._lists.items():
            if self._cells["count"][number] >= 0.9 * len(members):
                members = self._lists[number] = _enlarged(members)
                memory.fill(self._cells[number:], members=members, births=members, room=len(members))
        if run["n_events"] >= len(self._events):
            self._events = _enlarged(self._events)
            memory.fill(self.root, events=self._events, event_room=len(self._events))
        run["tasks"] &= ~ENLARGE

    def _enlarge_people(self) -> None:
        """Enlarge the records. The queue lets go of its arrays first, so that the copy does not raise the peak."""
        memory, horizon = self.memory, self._plan.system.horizon * _ROUNDING
        fit_queue(memory, self._queue, self._people[:0], horizon)
        self._people = _enlarged(self._people, self._expected)
        memory.fill(self.root, people=self._people, people_room=len(self._people))
        fit_queue(memory, self._queue, self._people, horizon)


def _enlarged(array: Array, least: int = 0) -> Array:
    """Return a longer copy of an array, or refuse if there is no room for one."""
    size = max(least + _FIRST_ROOM, len(array) * 2 if len(array) < 2**17 else len(array) * 3 // 2)
    require_room(size * array.itemsize)
    return enlarged(array, size)


class _Progress:
    """The steps that one run has taken, as seen whenever the kernel pauses in it."""

    def __init__(self, plan: Plan, number: int) -> None:
        self._horizon, self.number = plan.system.horizon, number
        self._steps, self._now, self._stalled = 0, -1.0, 0
        self._checked = (0, 0.0, math.inf)
        self._next_check = _PATIENCE + min(5 * plan.system.population, 1e10)

    def check(self, now: float, steps: int, records: int) -> None:
        """Count more steps, and refuse a run that stands still, or whose many events per person are not slowing."""
        self._steps += steps
        self._stalled, self._now = self._stalled + steps if now == self._now else 0, now
        if self._stalled > _PATIENCE + 50 * records:
            raise endless_loop(now)
        if self._steps <= self._next_check:
            return
        steps, then, earlier_rate = self._checked
        rate = (self._steps - steps) / max(now - then, 1e-200)
        left = rate * (self._horizon - now)
        if rate > 0.95 * earlier_rate and left > _MOST_STEPS:
            raise ScenarioError(
                f"A run has taken {self._steps:,} steps to reach time {now:.6g}, and at this rate needs {left:.0e} "
                "more. Look for a loop of very short durations, a rate in the wrong units or a population that "
                f"explodes, or shorten the run. If so many events are meant: {HYBRID}"
            )
        self._checked, self._next_check = (self._steps, now, rate), 1.5 * self._steps
