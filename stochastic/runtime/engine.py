"""What an ensemble asks of a simulator, and what a kernel tells its driver."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...numerics.arrays import Floats, Ints

RUNNING, DONE, PAUSED, FULL, EXPLODED, LOOPING = range(6)
"""A kernel's status. It is PAUSED when its share of work is spent, and FULL when an array must be enlarged."""
MOST_COUNTED = 2.0**53
"""A count that is held as a float has EXPLODED at this size."""
MOST_CONTROLS = 144


@dataclass(frozen=True, eq=False)
class Request:
    """What to record besides the counts. Recording never changes a run."""

    ages: tuple[tuple[int, Floats], ...] = ()
    """(state, rising edges). Bin k is [edges[k], edges[k+1]), the last edge may be inf, groups are summed."""
    controls: bool = False
    """Whether to record control variates."""


@dataclass(frozen=True, eq=False)
class Batch:
    counts: Ints
    """(runs, times, groups, columns)."""
    ages: Ints
    """(runs, times, bins), the bins of each requested state in turn."""
    controls: Floats
    """(runs, controls). Each has mean exactly 0 under the engine's own law. There are none unless requested."""


@dataclass(frozen=True, eq=False)
class Activity:
    """The events of a typical run up to each of some times."""

    times: Floats
    events: Floats

    @staticmethod
    def grid(horizon: float) -> Floats:
        return horizon * np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-6, 1, 65))

    def knots(self, count: int) -> Floats:
        """Return times that are closer where events are dense, by just the fourth root: a quiet start matters too."""
        widths = np.diff(self.times)
        mass = np.cumsum(np.diff(self.events) ** 0.25 * widths**0.75)
        share = np.append(0.0, mass / (mass[-1] or 1.0)) + 0.1 * self.times / self.times[-1]
        return np.interp(np.linspace(0, share[-1], count), share, self.times)


class Stopped(Exception):
    """An engine gave up its batch because it was told to."""


class Engine(Protocol):
    """A simulator made ready for one system and one request, by `Engine(system, request, ...)`.

    Making one refuses what it cannot do. It can be pickled, and several threads may run it at once.
    """

    @property
    def step(self) -> float | None:
        """The step in use, if the method has one."""

    @property
    def fingerprint(self) -> str:
        """Changes whenever the same seed could give another run: the sources' digest, and the step."""

    @property
    def cost(self) -> float:
        """A rough guess at the seconds that a run takes, from the system alone."""

    @property
    def memory(self) -> float:
        """A guess at the bytes that one thread needs, without the batch itself."""

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        """Return runs first, ..., first + count − 1, each a function of the seed and its own number alone.

        Compiled code releases the GIL, and returns to Python several times a second, however long a run
        is, so that Ctrl-C is heard and `stop` is looked at.
        """
