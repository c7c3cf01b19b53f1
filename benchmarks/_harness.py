"""What a benchmark reports, and how it is timed. A topic is a module whose `rows()` yields `Row`s."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    peer: str
    """The peer's name and figure, or what else ours is held against."""
    ratio: str
    target: str
    met: bool
    note: str = ""


def best_times(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each one's least wall time in seconds. They take turns, after one untimed call each."""
    for work in works:
        work()
    best = [float("inf")] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def require_same_work(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """Stop unless two results agree to a relative tolerance: a ratio between unlike works means nothing."""
    if not abs(ours - theirs) <= tolerance * abs(theirs):
        raise SystemExit(f"Not the same work: {what} is {ours:.6g} here and {theirs:.6g} for the peer.")
