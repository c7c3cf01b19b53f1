"""The blocks that hold those present at the start."""

from __future__ import annotations

import numpy as np

from ...model.laws import Law, PointMasses
from ...numerics.arrays import Array, Floats, Ints
from .layout import LEAF, POINT, STEP, STEP_BITS, TOP_LEVEL
from .scales import ticks

_MOST_EXACT_AGES = 256
_HEAVIEST = 1 / 1024
"""The share of a cohort above which a leaf is halved, if it is wider than a step."""
_OLDEST = STEP << TOP_LEVEL


def is_exact(ages: Law) -> bool:
    """Whether those of each age are followed as a point."""
    return isinstance(ages, PointMasses) and len(ages.ages) <= _MOST_EXACT_AGES


def leaves_for(laws: set[Law], step: float, zones: tuple[Ints, Ints], marks: Ints, oldest: float, run: int) -> Array:
    """LEAFs that cover the laws: spans by rising age, then points.

    A span is as fine as any zone that it will reach in a `run` of that many ticks, and straddles none of the marks.
    """
    spread = [law for law in laws if not is_exact(law)]
    young, old, levels = _spans(spread, step, zones, marks, oldest, run) if spread else np.empty((3, 0), np.int64)
    exact = [ticks(law.point_masses[0], step) for law in laws if is_exact(law)]
    points = np.unique(np.minimum(np.concatenate([np.empty(0, np.int64), *exact]), _OLDEST))
    leaves = np.zeros(len(young) + len(points), LEAF.dtype)
    leaves["start"], leaves["end"] = -np.append(old, points), -np.append(young, points)
    leaves["level"] = np.append(levels, np.full(len(points), POINT))
    return leaves


def chances_in(leaves: Array, ages: Law, step: float) -> Floats:
    """For each leaf, the chance of being in it for someone who is in no earlier one."""
    spans, masses = np.count_nonzero(leaves["level"] != POINT), np.zeros(len(leaves))
    if isinstance(ages, PointMasses) and is_exact(ages):
        at = np.searchsorted(-leaves["start"][spans:], np.minimum(ticks(ages.ages, step), _OLDEST))
        np.add.at(masses, spans + at, ages.masses)
    else:
        masses[:spans] = np.maximum(np.diff([0.0, *ages.cdf(-leaves["start"][: spans - 1] * (step / STEP)), 1.0]), 0)
    later = np.cumsum(masses[::-1])[::-1]
    return np.divide(masses, later, out=np.zeros(len(masses)), where=later > 0)


def _spans(laws: list[Law], step: float, zones: tuple[Ints, Ints], marks: Ints, oldest: float, run: int) -> Ints:
    """(youngest age, oldest age, level) by rising age."""
    first = min(int(ticks(min(float(law.age_at(1e-16)) for law in laws), step)), _OLDEST - 1)
    last = int(np.clip(ticks(min(max(law.end for law in laws), oldest), step), first + 1, _OLDEST))
    young, found = np.zeros(1, np.int64), []
    for level in range((last >> STEP_BITS).bit_length(), -1, -1):
        width = STEP << level
        young = young[(young < last) & (young + width > first)]
        bounds = np.array([np.where(young > 0, young, -1), young + width]) * (step / STEP)
        mass = np.max([np.diff(law.cdf(np.maximum(bounds, 0)) * (bounds >= 0), axis=0)[0] for law in laws], axis=0)
        halved = (level > 0) & ((mass > _HEAVIEST) | _meets_finer(zones, young, young + 3 * width + run, level))
        whole = young[(mass > 0) & ~halved]
        found.append([whole, whole + width, np.full(len(whole), level)])
        young = young[(mass > 0) & halved]
        young = np.concatenate([young, young + width // 2])
    spans = np.concatenate(found, axis=1)
    return _cut(spans[:, np.argsort(spans[0])], marks, first, last)


def _meets_finer(zones: tuple[Ints, Ints], young: Ints, old: Ints, level: int) -> Array:
    ages, levels = zones
    finer = np.append(0, np.cumsum(levels < level))
    return finer[np.searchsorted(ages, old, side="right")] > finer[np.searchsorted(ages, young, side="right") - 1]


def _cut(spans: Ints, marks: Ints, first: int, last: int) -> Ints:
    """The spans within [first, last], each cut at the marks inside it."""
    starts = np.union1d(spans[0], marks[marks > spans[0, 0]])
    _, old, levels = spans[:, np.searchsorted(spans[0], starts, side="right") - 1]
    young, old = np.maximum(starts, first), np.minimum(np.minimum(old, np.append(starts[1:], last)), last)
    return np.array([young, old, levels])[:, young < old]
