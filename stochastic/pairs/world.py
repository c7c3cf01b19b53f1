"""One thread's memory for runs of a model of pairs, and the loop that calls the kernel."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from ...model.errors import ScenarioError
from ...model.pairs import TALLIES
from ...numerics.arrays import Array, Ints
from ..runtime.engine import Stopped
from ..runtime.free_memory import has_room
from ..runtime.queue import BYTES_AN_ITEM, MOST_ITEMS, QUEUE, fit_queue
from ..runtime.random import key_of, new_generator
from ..runtime.structs import Memory, address
from .blueprint import build
from .layout import CROWDED, DONE, LOG_ENTRY, LOGGED, PERSON, WORLD
from .loop import advance

BYTES_A_HEAD = PERSON.dtype.itemsize + 2 * BYTES_AN_ITEM + 8

_WORK = 500_000
_LOG_ROOM = 1 << 16
_CACHE_LINE = 64


def capacity_for(heads: float) -> int:
    return 1 << int(1.05 * heads + 8).bit_length()


def fits(heads: float) -> bool:
    return 2 * heads < MOST_ITEMS / 2 and has_room(heads * BYTES_A_HEAD)


class World:
    """The structs of one model, ready for any number of runs in turn."""

    def __init__(self, fields: dict[str, Any], heads: float) -> None:
        memory = self._memory = Memory()
        parts = {key: build(memory, value) for key, value in fields.items()}
        self._sexes, self._queue, self._horizon = parts["sexes"], memory.new(QUEUE), fields["horizon"]
        scratch = {"tallies": np.zeros(TALLIES, np.int64), "generator": new_generator(), "queue": self._queue}
        self._world = memory.new(WORLD, **parts, **scratch)
        self._people = np.zeros(0, PERSON.dtype)
        self._rings = [np.zeros(0, np.int32)] * 2
        self._grow(capacity_for(heads))

    def run(self, seed: int, first: int, counts: Ints, ages: Ints, stop: threading.Event | None) -> None:
        """Fill `counts` and add to `ages`, which have a row for each run."""
        self._begin(seed, first, counts, ages)
        while self._advance() != DONE:
            if stop is not None and stop.is_set():
                raise Stopped

    def log(self, seed: int, run: int, counts: Ints, ages: Ints) -> Array:
        """The events of one run, as LOG_ENTRY records."""
        self._begin(seed, run, counts, ages)
        pages, page = [], np.zeros(_LOG_ROOM, LOG_ENTRY.dtype)
        self._memory.fill(self._world, log=page, log_room=len(page))
        while (status := self._advance()) != DONE:
            if status == LOGGED:
                pages.append(page[: self._world["log_size"][0]].copy())
                self._world["log_size"] = 0
                if not fits(len(pages) * _LOG_ROOM):
                    raise ScenarioError("This run has too many events to list. Use fewer people or a shorter run.")
        return np.concatenate([*pages, page[: self._world["log_size"][0]]])

    def _begin(self, seed: int, first: int, counts: Ints, ages: Ints) -> None:
        position = {"run": first, "last_run": first + len(counts) - 1, "started": -1, "rows_written": 0}
        self._memory.fill(self._world, key=key_of(seed), counts=counts, ages=ages, **position)

    def _advance(self) -> int:
        status = advance(address(self._world), _WORK)
        if status == CROWDED:
            room, heads = 2 * len(self._people), self._world["heads"][0]
            if not fits(room):
                raise ScenarioError(
                    f"The population has grown to {heads:,} by t = {self._world['now'][0]:.6g}, and more will not "
                    "fit in memory. Start with fewer people, end the run sooner, or use solve."
                )
            self._grow(room)
        return status

    def _grow(self, capacity: int) -> None:
        """Make room for `capacity` people. The singles keep their order, so room never changes a run."""
        people = _aligned(capacity)
        people[: len(self._people)], self._people = self._people, people
        for sex, ring in enumerate(self._rings):
            self._rings[sex] = np.zeros(capacity, np.int32)
            self._rings[sex][: len(ring)] = np.roll(ring, -self._sexes["front"][sex])
            self._memory.fill(self._sexes[sex:], ring=self._rings[sex], front=0)
        self._memory.fill(self._world, people=people, capacity=capacity)
        fit_queue(self._memory, self._queue, people.view(f"V{PERSON.dtype.itemsize // 2}"), self._horizon)


def _aligned(count: int) -> Array:
    """People, each within one line of the cache."""
    size = count * PERSON.dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -address(raw) % _CACHE_LINE
    return raw[skip : skip + size].view(PERSON.dtype)
