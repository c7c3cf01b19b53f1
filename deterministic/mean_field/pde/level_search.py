"""The search for the side of each jump in crowding during one step. See `drivers` for the terms.

A step is first taken with every watched count on the side that it starts on. If one then ends beyond a level, the step
is taken with the other side too. A count that goes on there takes each side for its share of the step. One that is
pushed back takes the side that leaves it at the level, found by the Illinois rule. Both err by the square of the step.
Levels are set in turn, until none changes.
"""

from __future__ import annotations

import numpy as np

from ....numerics.arrays import Floats, record_type
from ....numerics.compiling import inline, vectorised
from ..drivers import SHARP, Levels, Record, is_above

SEARCH = record_type("level changed tries crossing", "before last_side last_miss other_side other_miss")
"""The level in hand, the last whose side changed, and the sides tried with how far they left the count from it."""


def grazes(excess: Floats) -> bool:
    """Say whether a count turns so near a level that it may reach it between grid points, unseen by every grid.

    `excess` is (steps, levels): how far each count is above its level, as a share of it.
    """
    gap, side = np.abs(excess[2:-2]), np.sign(excess[2:-2])
    nearest = np.minimum(side * excess[1:-3], side * excess[3:-1])
    further = np.minimum(side * excess[:-4], side * excess[4:])
    return bool(((gap > 10 * SHARP) & (gap <= nearest) & (2 * gap < further)).any())


@inline
def begin_search(jumps: Levels, search: Record, counts: Floats) -> None:
    """Put each count on the side that it starts on."""
    search.level = search.changed = search.tries = 0
    for index in range(len(jumps.levels)):
        jumps.sides[index] = is_above(counts[jumps.levels[index].watch], jumps.levels[index].at)


@vectorised
def try_other_sides(jumps: Levels, search: Record, counts: Floats, drifts: Floats, precision: float) -> bool:
    """Set the sides for another try, given what the last did to the counts, and say whether one is needed."""
    while len(jumps.levels):
        index = search.level
        level, side = jumps.levels[index], jumps.sides[index]
        start, end = counts[level.watch], counts[level.watch] + drifts[level.watch]
        near = 1.0 if is_above(start, level.at) else 0.0
        if not search.tries:
            search.before, search.crossing, search.last_miss = side, 0, 0.0
        arrived = abs(end - level.at) <= precision * level.at
        if not (search.crossing or arrived or (side == near and is_above(end, level.at) == near)):
            jumps.sides[index] = _next_side(search, side, near, start - level.at, end - level.at)
            return True
        search.changed = index if abs(side - search.before) > 1e-6 else search.changed
        search.level, search.tries = (index + 1) % len(jumps.levels), 0
        if search.level == search.changed:
            break
    return False


@vectorised
def _next_side(search: Record, side: float, near: float, offset: float, miss: float) -> float:
    """Return the side to try next. The count starts `offset` above the level, and under `side` ends `miss` above it."""
    search.tries += 1
    if not search.last_miss and side != near:
        return near
    last_side, last_miss = search.last_side, search.last_miss
    search.last_side, search.last_miss = side, miss
    if not last_miss:
        search.tries = 1
        return 1 - near
    if search.tries == 2 and max((miss - offset) * last_miss, miss * last_miss) >= 0:
        search.crossing, share = 1, min(max(offset / (offset - last_miss), 0.0), 1.0)
        return share * near + (1 - share) * side
    if miss * last_miss < 0:
        search.other_side, search.other_miss = last_side, last_miss
    else:
        search.other_miss /= 2
    return (side * search.other_miss - search.other_side * miss) / (search.other_miss - miss)
