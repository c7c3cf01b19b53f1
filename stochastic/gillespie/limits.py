"""What the exact simulator will not attempt: runs that cannot fit in memory, and runs that would never end."""

from __future__ import annotations

import math

from ...model.errors import ScenarioError
from ..runtime.free_memory import free_memory, has_room
from ..runtime.queue import BYTES_AN_ITEM, MOST_ITEMS
from .blueprint import Blueprint
from .layout import PERSON

BYTES_A_RECORD = PERSON.dtype.itemsize + BYTES_AN_ITEM + 20
"""With its place in a list of members, and a share of the copy that is made when the records grow."""
HYBRID = 'Use method="hybrid", whose cost does not grow with the population.'

_PATIENCE = 10_000_000
"""Steps, besides some for each head, before a run can be judged endless."""
_MOST_STEPS = 2e11
"""Of one run: about an hour."""


def require_room(size: float) -> None:
    """Refuse to ask for more bytes than there are."""
    if size > MOST_ITEMS * PERSON.dtype.itemsize or not has_room(size):
        raise out_of_memory(f"about {size / 1e9:,.1f} GB, and {free_memory() / 1e9:,.1f} GB are free")


def out_of_memory(need: str) -> ScenarioError:
    return ScenarioError(
        f'method = "exact": a run keeps a record for everyone whose age matters. It needs {need}. {HYBRID}'
    )


class Watch:
    """Looks at a run whenever the kernel pauses in it."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._follow(None)

    def _follow(self, number: int | None) -> None:
        self._number, self._steps = number, 0
        self._now, self._stalled = -1.0, 0
        self._checked = (0, 0.0, math.inf)
        self._next_check = _PATIENCE + min(5 * self._blueprint.system.population, 1e10)

    def check(self, number: int, now: float, steps: int, heads: int, records: int) -> None:
        """steps: since the last call. records: the heads whose ages are kept."""
        if number != self._number:
            self._follow(number)
        self._steps += steps
        self._stalled, self._now = self._stalled + steps if now == self._now else 0, now
        if heads > self._blueprint.most_heads or records > self._blueprint.most_records:
            raise ScenarioError(
                f"The population explodes: it has grown to {heads:,} by time {now:.6g}, which is too many to follow "
                f"one by one. Check the birth rates, add crowding or shorten the run. If the size is meant: {HYBRID}"
            )
        if self._stalled > _PATIENCE + 50 * records:
            raise ScenarioError(
                f"Time stands still at {now:.6g}: people go round a loop of stays of length zero. Give some stay in "
                "the loop a length. One that keeps the age, and returns to a law that has ended, has none."
            )
        if self._steps > self._next_check:
            self._check_progress(now)

    def _check_progress(self, now: float) -> None:
        """A run is judged only once it has made many events a head, and only if they are not slowing."""
        steps, then, earlier_rate = self._checked
        rate = (self._steps - steps) / max(now - then, 1e-200)
        left = rate * (self._blueprint.system.horizon - now)
        if rate > 0.95 * earlier_rate and left > _MOST_STEPS:
            raise ScenarioError(
                f"A run has taken {self._steps:,} steps to reach time {now:.6g}, and at this rate needs {left:.0e} "
                "more. Look for a loop of very short stays, a rate in the wrong units or a population that explodes, "
                f"or shorten the run. If so many events are meant: {HYBRID}"
            )
        self._checked, self._next_check = (self._steps, now, rate), 1.5 * self._steps
