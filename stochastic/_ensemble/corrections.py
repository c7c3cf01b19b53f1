"""Corrected faults that changed the law of some scenarios' runs.

A checkpoint lists the corrections that its runs were made with. If it lacks one that bears on it, its runs can be
opened but not extended. Add a row whenever a mend changes a law, and never rename one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model._curves import Curve
from ...model._limits import COUNT
from ...model._system import FlowSystem, System

_STEEP_WITHIN, _STEEP_SHARE, _JUMP_SHARE = 0.05, 0.25, 0.02


@dataclass(frozen=True)
class Correction:
    cause: str
    """What the earlier version did, to follow the word "which"."""
    bears_on: Callable[[System, str], bool] | None = None
    """Of a settled system and a method. None for a misreading, which shows in the scenario's fingerprint."""


def _stepped_over_crowding(system: System, method: str) -> bool:
    if method == "exact" or not isinstance(system, FlowSystem):
        return False
    return any(map(_abrupt, {curve for flow in system.flows for curve in flow.crowding if curve.constant is None}))


def _abrupt(crowding: Curve) -> bool:
    """Whether the curve jumps, or falls by a quarter of its height while P grows by 5% or by one."""
    people = np.unique(np.geomspace(1, COUNT, 20_000).round()) - 1
    with np.errstate(all="ignore"):
        values, further = crowding(people), crowding(people + np.maximum(_STEEP_WITHIN * people, 1))
        heights, changes = np.maximum.accumulate(values), np.abs(np.diff(values))
        jumps = changes[1:-1] > np.maximum(_JUMP_SHARE * heights[2:-1], 5 * (changes[:-2] + changes[2:]))
        steep = values - further > np.where(people < 2, 0.5, _STEEP_SHARE) * heights  # 1 / P has no level to pass.
        return bool(jumps.any() or steep.any())


CORRECTIONS = {
    "first row": Correction("dropped the first row of a table, taking it for a title"),
    "table": Correction("misread some files: their dates, decimal marks, formulas or totals"),
    "fitted law": Correction("fitted a scipy distribution with jumps, such as an rv_histogram, wrongly"),
    "crowding": Correction(
        "let the leap and the hybrid overshoot a jump or steep fall in crowding", _stepped_over_crowding
    ),
}
