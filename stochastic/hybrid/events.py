"""The events of individuals, in order of time."""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.queue import take
from ..runtime.random import uniform
from ..runtime.structs import Ref
from ..tau_leap.forces import take_census
from ..tau_leap.layout import END, LOOPING, POINT, STEP
from ..tau_leap.rows import curve_row, window_row
from ..tau_leap.step import land
from .bounds import accepted_share, check_bounds
from .exchange import origin_of_one, put_down
from .layout import BIRTH, CAPACITY, CONTACT, EVENTS_A_TURN
from .people import class_of, draw_stay, draw_try, new_person, remove_person

_MOST_AT_ONCE = 1_000_000


@compact
def take_events(phase: Ref, until: float) -> bool:
    """Some of the events up to a time. Says whether those were the last."""
    world = phase.world
    for _ in range(EVENTS_A_TURN):
        number = take(phase.queue, until)
        if number < 0:
            return True
        phase.stalled = phase.stalled + 1 if phase.queue.now <= phase.now else 0
        phase.now = max(phase.now, phase.queue.now)
        _act(phase, number)
        phase.patience -= 1
        if phase.leeway < 0 or (phase.patience == 0 and world.crowded):
            check_bounds(phase)
        if phase.stalled > _MOST_AT_ONCE:
            world.status = LOOPING
        world.work += 10
    return False


@inline
def _act(phase: Ref, number: int) -> None:
    person = phase.people[number]
    channels = phase.states[person.state].channels
    if person.leaves <= phase.now:
        channel = channels[person.leaving]
        _move(phase, number, channel.bound.flow, person.sharp and channel.atomic[person.group] != 0)
        return
    if person.trying < 0:
        phase.leeway -= 1
    else:
        channel = channels[person.trying]
        if channel.kind == CONTACT:
            own = class_of(phase, channel.bound, person)
            draw_try(phase, number)
            _meet(phase, channel.bound, own)
            return
        ended = phase.now - person.origin >= channel.ends[person.group] - phase.tie
        if ended or uniform(phase.world.generator) < accepted_share(phase, channel.bound, person.group):
            if channel.kind != BIRTH:
                _move(phase, number, channel.bound.flow, False)
                return
            _fire(phase, channel.bound.flow, person.group, phase.now, phase.now, False)
    draw_try(phase, number)


@compact
def _move(phase: Ref, number: int, flow: Ref, on_time: bool) -> None:
    """on_time: the others of the person's exact age move at this moment too."""
    person = phase.people[number]
    remove_person(phase, number)
    _fire(phase, flow, person.group, person.origin, person.born, person.sharp if flow.keep_age else on_time)


@compact
def _fire(phase: Ref, flow: Ref, group: int, origin: float, born: float, sharp: bool) -> None:
    """Count the event, and place someone who is now in no block and has no record."""
    world = phase.world
    way, left = 0, uniform(world.generator) if flow.n_branches > 1 else 0.0
    while way < flow.n_branches - 1 and left >= flow.odds[way]:
        way, left = way + 1, left - flow.odds[way]
    branch = flow.branches[way]
    world.busy = True
    phase.leeway -= 1
    world.tally[branch.column * world.groups + group] += 1.0
    if flow.source >= 0:
        world.tally[flow.source * world.groups + group] -= 1.0
    if branch.target < 0:
        return
    world.tally[branch.target * world.groups + group] += 1.0
    if not flow.keep_age:
        origin = born = phase.now
    if phase.states[branch.target].tracked and phase.count < CAPACITY:
        number = new_person(phase, branch.target, group)
        person = phase.people[number]
        person.origin, person.born, person.sharp = origin, born, sharp
        draw_stay(phase, number, phase.now - origin - (phase.tie if flow.keep_age else 0.0))
    elif flow.keep_age or (sharp and not branch.family.instant):
        put_down(phase, branch.target, group, origin, born, sharp)
    else:
        branch.into[group] += 1.0
        branch.family.awaited = world.pending = True
        land(world, 0.0)


@inline
def _meet(phase: Ref, bound: Ref, own: int) -> None:
    """A try by someone of a class: pick a class to meet, and a place within the bound on its heads."""
    world, flow = phase.world, bound.flow
    chance = 1.0
    if flow.frequency:
        if flow.band_at < 0:
            take_census(world, flow, bound.present)
        chance = bound.floor[own] / max(bound.present[own], 1.0) if bound.present[own] > 0.0 else 0.0
    met = uniform(world.generator) * bound.reach[own] * bound.floor[own] / (bound.susceptibility * bound.ceiling)
    target = 0
    while target < flow.classes - 1 and met >= flow.contacts[own * flow.classes + target] * bound.room[target]:
        met -= flow.contacts[own * flow.classes + target] * bound.room[target]
        target += 1
    place = _seek_in_blocks(phase, bound, target, uniform(world.generator) * bound.room[target], chance)
    if place >= 0.0 and phase.states[flow.source].tracked:
        _seek_among_people(phase, bound, target, place, chance)


@inline
def _seek_in_blocks(phase: Ref, bound: Ref, target: int, place: float, chance: float) -> float:
    """Try to infect the one at this place in a class. Gives the place less the heads passed: below 0 if found."""
    world, flow, family = phase.world, bound.flow, bound.source.family
    first, last = (target, target + 1) if flow.stride else (0, world.groups)
    block = family.fresh
    while block.level != END:
        share = 1.0
        if flow.band_at >= 0:
            share = max(1.0 - abs(curve_row(world, family, block)[flow.band_at] - target), 0.0)
        for group in range(first, last):
            slot = bound.source.slot + group
            place -= share * block.counts[slot]
            if place < 0.0:
                if _succumbs(phase, bound, curve_row(world, family, block), group, chance):
                    origin = origin_of_one(phase, family, block, slot) if flow.keep_age else phase.now
                    block.counts[slot] -= 1.0
                    _fire(phase, flow, group, origin, origin, flow.keep_age and block.level == POINT)
                return place
        block = block.next
    return place


@inline
def _seek_among_people(phase: Ref, bound: Ref, target: int, place: float, chance: float) -> None:
    world, flow = phase.world, bound.flow
    for number in range(phase.used):
        person = phase.people[number]
        if person.state == flow.source and class_of(phase, bound, person) == target:
            place -= 1.0
            if place < 0.0:
                age = max(round((phase.now - person.origin) / world.unit), 0)
                row = window_row(world, bound.source.family, age, age + STEP // 1024)
                if _succumbs(phase, bound, row, person.group, chance):
                    _move(phase, number, flow, False)
                return


@compact
def _succumbs(phase: Ref, bound: Ref, row: Ref, group: int, chance: float) -> bool:
    chance *= row[bound.flow.at[group]] / bound.susceptibility * accepted_share(phase, bound, group)
    return uniform(phase.world.generator) < chance
