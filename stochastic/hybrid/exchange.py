"""Carrying people, with their ages, out of blocks and back into them."""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.random import Generator, uniform
from ..runtime.structs import Ref
from ..tau_leap.blocks import insert, merge, new_block, unfold
from ..tau_leap.draws import copy, total_of
from ..tau_leap.layout import END, POINT, POOL, STEP, TIE, YOUNG
from ..tau_leap.step import note_mark
from .people import draw_stay, new_person, remove_person


@compact
def lift_all(phase: Ref) -> None:
    """Make individuals of all in the tracked states who are still in blocks. Call it between steps."""
    world = phase.world
    for place in range(world.n_families):
        family = world.families[place]
        block = family.newest.next
        while block.level != END:
            count = _enlist(phase, family, block)
            if count:
                _give_ages(phase, family, block)
            for turn in range(count):
                _start_clocks(phase, family, block, phase.lifted[turn])
            block = block.next


@inline
def _enlist(phase: Ref, family: Ref, block: Ref) -> int:
    """List a record for each, and point each state and group's cursor at its first."""
    groups, count = phase.world.groups, 0
    for slot in range(family.width):
        state = family.members[slot // groups].state
        phase.cursors[slot] = count
        for _ in range(int(block.counts[slot]) if phase.states[state].tracked else 0):
            phase.lifted[count] = new_person(phase, state, slot % groups)
            count += 1
    return count


@inline
def _give_ages(phase: Ref, family: Ref, root: Ref) -> None:
    """Whether the pool has a tree depends on what is recorded, so its ages are drawn from the side stream."""
    world, block, waiting = phase.world, root, 1
    generator = world.side_generator if root.level == POOL else world.generator
    copy(root.counts, root.shown, family.width)
    while waiting:
        if block.size > 1 and _shows_tracked(phase, family, block):
            block, waiting = unfold(world, family, block, generator), waiting + 1
            continue
        for slot in range(family.width):
            if phase.states[family.members[slot // world.groups].state].tracked:
                root.counts[slot] = 0.0
                for _ in range(int(block.shown[slot])):
                    person = phase.people[phase.lifted[phase.cursors[slot]]]
                    person.born = _origin_in(phase, family, block, slot, generator)
                    phase.cursors[slot] += 1
        block, waiting = block.link, waiting - 1


@inline
def _shows_tracked(phase: Ref, family: Ref, block: Ref) -> bool:
    groups, heads = phase.world.groups, 0.0
    for member in range(family.size):
        if phase.states[family.members[member].state].tracked:
            heads += total_of(block.shown, member * groups, groups)
    return heads > 0.0


@compact
def _origin_in(phase: Ref, family: Ref, leaf: Ref, slot: int, generator: Generator) -> float:
    """Uniform over the leaf, as far as the state's laws let anyone be left."""
    world = phase.world
    end = family.members[slot // world.groups].ends[slot % world.groups]
    last = min(leaf.end * world.unit, phase.now)
    first = min(max(leaf.start * world.unit, phase.now - end * world.unit), last)
    return first + uniform(generator) * (last - first)


@inline
def _start_clocks(phase: Ref, family: Ref, block: Ref, number: int) -> None:
    """Any atom at this very age has been met."""
    person = phase.people[number]
    person.origin = _pooled_origin(phase, family) if block.level == POOL else person.born
    person.sharp = block.level == POINT
    draw_stay(phase, number, phase.now - person.origin + (phase.tie if person.sharp else 0.0))


@inline
def _pooled_origin(phase: Ref, family: Ref) -> float:
    return phase.now - (family.settled + STEP) * phase.world.unit


@compact
def origin_of_one(phase: Ref, family: Ref, block: Ref, slot: int) -> float:
    """For someone picked from a block: follow the tree by where that state's members were, or else anyone was."""
    world = phase.world
    if block.level == POOL:
        return _pooled_origin(phase, family)
    while block.level != YOUNG and block.size > 1:
        left, right = block.left.counts[slot], block.right.counts[slot]
        if left + right == 0.0:
            left, right = total_of(block.left.counts, 0, family.width), total_of(block.right.counts, 0, family.width)
        block = block.left if uniform(world.generator) * (left + right) < left else block.right
    return _origin_in(phase, family, block, slot, world.generator)


@compact
def put_down_all(phase: Ref) -> None:
    for number in range(phase.doors, phase.used):
        person = phase.people[number]
        if person.state >= 0:
            put_down(phase, person.state, person.group, person.origin, person.born, person.sharp)
            remove_person(phase, number)


@compact
def put_down(phase: Ref, state: int, group: int, origin: float, born: float, sharp: bool) -> None:
    """Add someone to the block of that age."""
    world, family = phase.world, phase.states[state].family
    slot, tick = phase.states[state].member * world.groups + group, round(origin / world.unit)
    if family.settled == 0 or world.now - tick > family.settled + TIE:
        block = new_block(family, round(born / world.unit), round(born / world.unit), POINT)
        block.counts[slot] = 1.0
        merge(family, family.pool, block, family.recorded)
    else:
        block = _point_at(world, family, tick) if sharp else _span_at(world, family, tick)
        block.counts[slot] += 1.0


@inline
def _point_at(world: Ref, family: Ref, tick: int) -> Ref:
    block = family.pool.next
    while block.level != END:
        if abs(block.start - tick) <= TIE:
            return block
        block = block.next
    family.live += 1
    block = insert(family.pool, new_block(family, tick, tick, POINT))
    note_mark(world, family, block)
    return block


@inline
def _span_at(world: Ref, family: Ref, tick: int) -> Ref:
    """A new block fills its step, as far as its neighbours let it."""
    if tick > world.now:
        return family.fresh
    tick = min(tick, world.now - 1)
    before, start = family.newest, tick & -STEP
    end = min(start + STEP, world.now)
    while before.next.level >= 0 and before.next.start > tick:
        before = before.next
        end = min(end, before.start)
    if before.next.level >= 0:
        if tick < before.next.end:
            return before.next
        start = max(start, before.next.end)
    family.live += 1
    return insert(before, new_block(family, start, end, 0))
