"""The memory in which one thread makes runs, and the Python side of the kernel's loop."""

from __future__ import annotations

import threading

import numpy as np

from ...model.curves import NO_POINTS
from ...numerics.arrays import Array, Floats
from ...numerics.piecewise import Piecewise
from ..runtime.engine import Batch, Stopped
from ..runtime.queue import QUEUE, fit_queue
from ..runtime.random import key_of, new_generator
from ..runtime.structs import Draft, Memory, address
from ..runtime.tables import new_table
from .blueprint import Blueprint
from .controls import Activity, new_controls
from .layout import CELL, ENLARGE, EVENT, HISTOGRAM, PERSON, RUN, START
from .limits import Watch, require_room
from .loop import advance
from .wiring import Wiring

_STEPS_A_CALL = 2_000_000
_ROUNDING = 1 + 1e-12
"""A row includes events this little after its time, so that stays of 0.1 and 0.2 have ended by 0.3."""
_FIRST_ROOM = 256
_CACHE_LINE = 64


class Workspace:
    """Its arrays grow as runs need them, and are kept for the next. No run depends on their sizes."""

    def __init__(
        self, blueprint: Blueprint, activity: Activity | None = None, *, records: int = 0, logged: bool = False
    ) -> None:
        """activity: where to put the knots of control variates, if any are wanted. records: how many to expect."""
        self._blueprint, self._memory, draft = blueprint, Memory(), Draft()
        wiring = Wiring(blueprint, draft, logged=logged)
        self.cells, self._queue = wiring.cells, self._memory.new(QUEUE)
        self._controls = None if activity is None else new_controls(self._memory, wiring.series, activity)
        controls = {} if self._controls is None else {"controls": self._controls, "controlled": True}
        generators = {"generator": new_generator(), "side": new_generator()}
        recording = {"logged": logged, **self._rows(), **self._histograms(draft), **controls}
        draft.add(RUN, queue=self._queue, **wiring.fields, **generators, **recording)
        arrays = draft.lay_out(self._memory)
        self._run, self._cells = arrays[RUN], arrays[CELL]
        self._expected = max(records, blueprint.first_records)
        self._people, self._events = np.zeros(0, PERSON.dtype), np.zeros(0, EVENT.dtype)
        self._lists = {
            number: np.zeros(0, np.int32 if self._cells["aged"][number] else np.float64)
            for number in np.flatnonzero(self._cells["listed"] | self._cells["shadowed"])
        }
        self.most_records = 0
        """That any batch has had in use, as seen whenever the kernel paused."""
        self._make_room()

    @property
    def events(self) -> Array:
        """Those of the last batch, if they were logged."""
        return self._events[: self._run["n_events"][0]]

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        system, run, watch = self._blueprint.system, self._run[0], Watch(self._blueprint)
        batch = Batch(
            np.empty((count, len(system.times), system.n_groups, len(system.columns)), np.int64),
            np.zeros((count, len(system.times), run["n_bins"]), np.int64),
            self._control_sums(count),
        )
        self._memory.fill(self._run, key=key_of(seed), number=first, end=first + count, chores=START, row=0, n_events=0)
        run["counts"], run["ages"] = address(batch.counts), address(batch.ages)
        while True:
            run["budget"] = _STEPS_A_CALL
            advance(address(self._run))
            self.most_records = max(self.most_records, int(self._queue["items"][0]))
            if run["chores"] & ENLARGE:
                self._make_room()
            if run["number"] == run["end"]:
                return batch
            if stop is not None and stop.is_set():
                raise Stopped
            heads = int(self._cells["count"][: run["n_cells"]].sum())
            watch.check(int(run["number"]), float(run["now"]), _STEPS_A_CALL - int(run["budget"]), heads, self._records)

    @property
    def _records(self) -> int:
        return int(self._cells["count"][self._cells["aged"] | self._cells["shadowed"]].sum())

    def _control_sums(self, count: int) -> Floats:
        if self._controls is None:
            return np.zeros((count, 0))
        controls = self._controls[0]
        sums = np.zeros((count, controls["n_series"] * controls["n_knots"]))
        controls["sums"], controls["start"] = address(sums), -sums.shape[1]
        return sums

    def _rows(self) -> dict[str, object]:
        system = self._blueprint.system
        times, tally = (
            np.append(system.times * _ROUNDING, np.inf),
            np.zeros(system.n_groups * len(system.columns), np.int64),
        )
        return {"times": times, "n_times": len(system.times), "tally": tally, "width": len(tally)}

    def _histograms(self, draft: Draft) -> dict[str, object]:
        n_bins = 0
        for state, edges in self._blueprint.request.ages:
            cells = self.cells.of(state)
            bins = new_table(self._memory, _bin_numbers(edges, n_bins))
            draft.add(HISTOGRAM, cells=cells[0].part, n_cells=len(cells), bins=bins)
            n_bins += len(edges) - 1
        histograms = draft.parts(HISTOGRAM)
        return {"histograms": histograms[0], "n_histograms": len(histograms), "n_bins": n_bins} if histograms else {}

    def _make_room(self) -> None:
        """Enlarge each array that is full, and the lists that nearly are."""
        memory, run = self._memory, self._run[0]
        if self._queue["items"][0] >= len(self._people):
            self._enlarge_people()
        for number, members in self._lists.items():
            if self._cells["count"][number] >= 0.9 * len(members):
                members = self._lists[number] = _enlarged(members)
                memory.fill(self._cells[number:], members=members, births=members, room=len(members))
        if run["n_events"] >= len(self._events):
            self._events = _enlarged(self._events)
            memory.fill(self._run, events=self._events, event_room=len(self._events))
        run["chores"] &= ~ENLARGE

    def _enlarge_people(self) -> None:
        """The queue lets go of its arrays first, so that the copy does not raise the peak."""
        memory, horizon = self._memory, self._blueprint.system.horizon * _ROUNDING
        fit_queue(memory, self._queue, self._people[:0], horizon)
        self._people = _enlarged(self._people, self._expected)
        memory.fill(self._run, people=self._people, people_room=len(self._people))
        fit_queue(memory, self._queue, self._people, horizon)


def _enlarged(array: Array, least: int = 0) -> Array:
    """A new array, and not one resized in place, gets large pages. What is not yet used takes no memory."""
    size = max(least + _FIRST_ROOM, len(array) * 2 if len(array) < 2**17 else len(array) * 3 // 2)
    require_room(size * array.itemsize)
    space = np.zeros(size * array.itemsize + _CACHE_LINE, np.uint8)
    larger = space[-address(space) % _CACHE_LINE :][: size * array.itemsize]
    larger[: array.nbytes] = array.view(np.uint8)
    return larger.view(array.dtype)


def _bin_numbers(edges: Floats, before: int) -> Piecewise:
    """Steps that give each age its bin's number, from before + 1, or 0 outside the edges."""
    starts = np.union1d(0.0, edges[(edges > 0) & np.isfinite(edges)])
    bins = np.searchsorted(edges, starts, side="right")
    numbers = np.where((bins > 0) & (bins < len(edges)), bins + before, 0).astype(float)
    return Piecewise(starts, numbers[:-1, None], float(numbers[-1]), NO_POINTS)
