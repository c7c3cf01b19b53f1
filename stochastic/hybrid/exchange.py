"""Carrying people, with their ages, out of blocks and back into them."""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.random import Generator, uniform
from ..runtime.structs import Ref
from ..tau_leap.blocks import insert, merge, new_block, unfold
from ..tau_leap.draws import copy, total_of
from ..tau_leap.layout import END, POINT, POOL, STEP, TIE, YOUNG
from ..tau_leap.step import note_mark
from .people import draw_duration, new_person, remove_person


@compact
def make_individuals(phase: Ref) -> None:
    """Make individuals of all in the tracked states who are still in blocks. Call it between steps."""
    sim = phase.sim
    for place in range(sim.n_families):
        family = sim.families[place]
        block = family.newest.next
        while block.level != END:
            count = _enlist(phase, family, block)
            if count:
                _give_ages(phase, family, block)
            for turn in range(count):
                _start_clocks(phase, family, block, phase.new_people[turn])
            block = block.next


@inline
def _enlist(phase: Ref, family: Ref, block: Ref) -> int:
    """List a record for each, and point each state and group's cursor at its first."""
    groups, count = phase.sim.groups, 0
    for slot in range(family.width):
        state = family.members[slot // groups].state
        phase.cursors[slot] = count
        for _ in range(int(block.counts[slot]) if phase.states[state].tracked else 0):
            phase.new_people[count] = new_person(phase, state, slot % groups)
            count += 1
    return count


@inline
def _give_ages(phase: Ref, family: Ref, root: Ref) -> None:
    """Draw the ages of the new individuals. The pool's are from the side stream, as its tree depends on the request."""
    sim, block, waiting = phase.sim, root, 1
    generator = sim.side_generator if root.level == POOL else sim.generator
    copy(root.counts, root.shown, family.width)
    while waiting:
        if block.size > 1 and _shows_tracked(phase, family, block):
            block, waiting = unfold(sim, family, block, generator), waiting + 1
            continue
        for slot in range(family.width):
            if phase.states[family.members[slot // sim.groups].state].tracked:
                root.counts[slot] = 0.0
                for _ in range(int(block.shown[slot])):
                    person = phase.people[phase.new_people[phase.cursors[slot]]]
                    person.born = _origin_in(phase, family, block, slot, generator)
                    phase.cursors[slot] += 1
        block, waiting = block.link, waiting - 1


@inline
def _shows_tracked(phase: Ref, family: Ref, block: Ref) -> bool:
    groups, people = phase.sim.groups, 0.0
    for member in range(family.size):
        if phase.states[family.members[member].state].tracked:
            people += total_of(block.shown, member * groups, groups)
    return people > 0.0


@compact
def _origin_in(phase: Ref, family: Ref, leaf: Ref, slot: int, generator: Generator) -> float:
    """Draw when someone's age was 0: uniformly over the leaf, as far as the state's laws let anyone be left."""
    sim = phase.sim
    end = family.members[slot // sim.groups].ends[slot % sim.groups]
    last = min(leaf.end * sim.unit, phase.now)
    first = min(max(leaf.start * sim.unit, phase.now - end * sim.unit), last)
    return first + uniform(generator) * (last - first)


@inline
def _start_clocks(phase: Ref, family: Ref, block: Ref, number: int) -> None:
    """Draw a new individual's next event. Any point mass at this very age has been met."""
    person = phase.people[number]
    person.origin = _pooled_origin(phase, family) if block.level == POOL else person.born
    person.exact_age = block.level == POINT
    draw_duration(phase, number, phase.now - person.origin + (phase.tie if person.exact_age else 0.0))


@inline
def _pooled_origin(phase: Ref, family: Ref) -> float:
    return phase.now - (family.settled + STEP) * phase.sim.unit


@compact
def origin_of_one(phase: Ref, family: Ref, block: Ref, slot: int) -> float:
    """Draw when the age of someone in a block was 0, going down its tree by that state's counts, or else by all."""
    sim = phase.sim
    if block.level == POOL:
        return _pooled_origin(phase, family)
    while block.level != YOUNG and block.size > 1:
        left, right = block.left.counts[slot], block.right.counts[slot]
        if left + right == 0.0:
            left, right = total_of(block.left.counts, 0, family.width), total_of(block.right.counts, 0, family.width)
        block = block.left if uniform(sim.generator) * (left + right) < left else block.right
    return _origin_in(phase, family, block, slot, sim.generator)


@compact
def return_to_blocks(phase: Ref) -> None:
    for number in range(phase.n_outside, phase.used):
        person = phase.people[number]
        if person.state >= 0:
            add_to_block(phase, person.state, person.group, person.origin, person.born, person.exact_age)
            remove_person(phase, number)


@compact
def add_to_block(phase: Ref, state: int, group: int, origin: float, born: float, exact_age: bool) -> None:
    """Add someone to the block of that age."""
    sim, family = phase.sim, phase.states[state].family
    slot, tick = phase.states[state].member * sim.groups + group, round(origin / sim.unit)
    if family.settled == 0 or sim.now - tick > family.settled + TIE:
        block = new_block(family, round(born / sim.unit), round(born / sim.unit), POINT)
        block.counts[slot] = 1.0
        merge(family, family.pool, block, family.recorded)
    else:
        block = _point_at(sim, family, tick) if exact_age else _span_at(sim, family, tick)
        block.counts[slot] += 1.0


@inline
def _point_at(sim: Ref, family: Ref, tick: int) -> Ref:
    block = family.pool.next
    while block.level != END:
        if abs(block.start - tick) <= TIE:
            return block
        block = block.next
    family.live += 1
    block = insert(family.pool, new_block(family, tick, tick, POINT))
    note_mark(sim, family, block)
    return block


@inline
def _span_at(sim: Ref, family: Ref, tick: int) -> Ref:
    """Return the block for a time of entry. A new one fills its step, as far as its neighbours let it."""
    if tick > sim.now:
        return family.fresh
    tick = min(tick, sim.now - 1)
    before, start = family.newest, tick & -STEP
    end = min(start + STEP, sim.now)
    while before.next.level >= 0 and before.next.start > tick:
        before = before.next
        end = min(end, before.start)
    if before.next.level >= 0:
        if tick < before.next.end:
            return before.next
        start = max(start, before.next.end)
    family.live += 1
    return insert(before, new_block(family, start, end, 0))
