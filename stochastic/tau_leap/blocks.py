"""A family's list of blocks, which merge where age matters little and split again where it matters.

A merged block remembers the two that it was made from, with their counts. While its members share their rates,
those who are left are a random sample of those, so one hypergeometric draw undoes the merge exactly.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.random import Generator
from ..runtime.structs import Ref
from .draws import copy, count_up_to, is_empty, onward, pour, some_of, taken_from, wipe
from .layout import END, NEVER, POINT, STEP, STEP_BITS, TIE, TOP_LEVEL


@compact
def new_block(family: Ref, start: int, end: int, level: int) -> Ref:
    """Return an empty block, in no list."""
    block = family.free
    family.free = block.next
    _forget(family, block)
    family.spare -= block.size
    block.start, block.end, block.level, block.size = start, end, level, 1
    block.steady_until = 0
    wipe(block.counts, family.width)
    return block


@inline
def insert(before: Ref, block: Ref) -> Ref:
    block.next, before.next = before.next, block
    return block


@inline
def _release(family: Ref, block: Ref) -> None:
    """Free a block and its tree, which is taken apart when it is next used."""
    block.next, family.free = family.free, block
    family.spare += block.size


@inline
def _forget(family: Ref, block: Ref) -> None:
    if block.size > 1:
        _release(family, block.left)
        _release(family, block.right)


@compact
def empty_out(family: Ref) -> None:
    before = family.newest
    while before.next.level != END:
        block = before.next
        if block.level >= POINT:
            before.next = block.next
            _release(family, block)
        else:
            before = block
    pool = family.pool
    _forget(family, pool)
    pool.start, pool.end, pool.size = NEVER, -NEVER, 1
    wipe(pool.counts, family.width)


@compact
def merge(family: Ref, block: Ref, other: Ref, remember: bool) -> None:
    """Add `other`, which is in no list, to `block`."""
    if remember:
        twin = new_block(family, block.start, block.end, block.level)
        twin.left, twin.right, twin.size = block.left, block.right, block.size
        copy(block.counts, twin.counts, family.width)
        block.left, block.right, block.size = twin, other, 1 + twin.size + other.size
    else:
        _forget(family, block)
        _release(family, other)
        block.size = 1
    block.start, block.end = min(block.start, other.start), max(block.end, other.end)
    for place in range(family.width):
        block.counts[place] += other.counts[place]


@compact
def file_entrants(family: Ref, counts: Ref, start: int, end: int, level: int) -> None:
    """Pour those of age 0 or just above into a block of their own, or the pool if no age matters."""
    if is_empty(counts, family.width):
        return
    if family.settled == 0 and not family.recorded:
        pour(counts, family.pool.counts, family.width)
        return
    block = new_block(family, start, end, level)
    pour(counts, block.counts, family.width)
    if family.settled == 0:
        merge(family, family.pool, block, True)
    else:
        insert(family.pool if level == POINT else family.newest, block)
        family.live += 1


@inline
def unfold(sim: Ref, family: Ref, block: Ref, generator: Generator) -> Ref:
    """Replace the first of the linked blocks by its two parts, in a walk down a tree, and return the new first."""
    _divide(sim, family, block, generator)
    block.left.link, block.right.link = block.link, block.left
    return block.right


@compact
def _divide(sim: Ref, family: Ref, block: Ref, generator: Generator) -> None:
    """Share what a block shows between the two that it was made from.

    Each state's members are drawn from those who were in that state. Any more are drawn from those who have left one.
    """
    left, right = block.left, block.right
    for group in range(sim.groups):
        on_left = on_right = 0.0
        for place in range(group, family.width, sim.groups):
            known = min(block.shown[place], left.counts[place] + right.counts[place])
            left.shown[place] = taken_from(sim, generator, left.counts[place], right.counts[place], known)
            right.shown[place] = known - left.shown[place]
            on_left += max(left.counts[place] - left.shown[place], 0.0)
            on_right += max(right.counts[place] - right.shown[place], 0.0)
        for place in range(group, family.width, sim.groups):
            more = block.shown[place] - (left.counts[place] + right.counts[place])
            if more > 0.0:
                known = min(more, on_left + on_right)
                some = taken_from(sim, generator, on_left, on_right, known)
                on_left, on_right = max(on_left - some, 0.0), max(on_right - (known - some), 0.0)
                some += some_of(sim, generator, more - known, 0.5)
                left.shown[place] += some
                right.shown[place] += max(more - some, 0.0)


@compact
def review(sim: Ref, family: Ref) -> None:
    """Drop, pool, split and merge blocks, at a whole step. A block of level L is looked at every 2^L steps."""
    before, steps = family.newest, sim.now >> STEP_BITS
    family.live = 0
    while before.next.level != END:
        block = before.next
        if block.level >= POINT and steps & ((1 << max(block.level, 0)) - 1) == 0:
            if _retire(sim, family, before) or _split(sim, family, before):
                continue
            if block.level >= 0:
                _grow(sim, family, block)
            _find_plateau(sim, family, block)
        family.live += 1
        before = block


@inline
def _find_plateau(sim: Ref, family: Ref, block: Ref) -> None:
    plateau, young = family.plateaus, sim.now - block.end
    while plateau[1] <= young and plateau[0] < NEVER:
        plateau = onward(plateau, 2)
    block.steady_age = plateau[0] + STEP
    block.steady_until = block.start + plateau[1] - 2 * STEP if block.steady_age <= young else 0


@inline
def _retire(sim: Ref, family: Ref, before: Ref) -> bool:
    block = before.next
    if is_empty(block.counts, family.width):
        before.next = block.next
        _release(family, block)
    elif family.settled == 0 or sim.now - block.end > family.settled + TIE:
        before.next = block.next
        merge(family, family.pool, block, family.recorded)
    else:
        return False
    return True


@inline
def _split(sim: Ref, family: Ref, before: Ref) -> bool:
    block = before.next
    if block.level <= 0 or _allows(family, _youngest(sim, block, block.level), block.level):
        return False
    if block.size == 1:
        block.level -= 1
        return True
    copy(block.counts, block.shown, family.width)
    _divide(sim, family, block, sim.generator)
    copy(block.left.shown, block.left.counts, family.width)
    copy(block.right.shown, block.right.counts, family.width)
    before.next = block.next
    insert(insert(before, block.left), block.right)
    block.size = 1
    _release(family, block)
    return True


@inline
def _grow(sim: Ref, family: Ref, block: Ref) -> None:
    """Raise a block by as many levels as are due and allowed, taking in the older blocks of the wider span."""
    for level in range(block.level + 1, TOP_LEVEL + 1):
        bits, youngest = STEP_BITS + level, _youngest(sim, block, level)
        if sim.now & ((1 << bits) - 1) or not _allows(family, youngest, level):
            return
        while 0 <= block.next.level <= level and block.next.start >> bits == block.start >> bits:
            other = block.next
            block.next = other.next
            merge(family, block, other, family.remembers or youngest < family.narrows)
            block.level = level
        block.level = level


@inline
def _youngest(sim: Ref, block: Ref, level: int) -> int:
    """Return the least age in the span of that level which holds the block."""
    bits = STEP_BITS + level
    return sim.now - (((block.start >> bits) + 1) << bits)


@inline
def _allows(family: Ref, youngest: int, level: int) -> bool:
    """Say whether a span may stay whole until it is next looked at."""
    zone = max(count_up_to(family.zones, family.n_zones, youngest) - 1, 0)
    oldest = youngest + (2 << (STEP_BITS + level))
    while zone < family.n_zones and family.zones[zone] <= oldest:
        if family.levels[zone] < level:
            return False
        zone += 1
    return True
