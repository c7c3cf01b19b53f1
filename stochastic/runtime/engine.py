"""What an ensemble asks of a simulator."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Protocol

from ...numerics.arrays import Floats, Ints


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
    """(runs, controls). Each has mean exactly 0 under the engine's own law. None unless requested."""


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
        """Runs first, ..., first + count − 1, each a function of the seed and its own number alone.

        Compiled code releases the GIL, and returns to Python several times a second, however long a run
        is, so that Ctrl-C is heard and `stop` is looked at.
        """
