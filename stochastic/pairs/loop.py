"""The simulator's main loop. It is exact: there is no step, and no rate is held still between events.

Meetings, retirements and recruitments have rates that depend on counts alone, so Gillespie's direct method
gives the first of them. It happens unless something in the queue is due sooner.
"""

from __future__ import annotations

import math

from ...model.pairs import MARRIAGES, TALLIES
from ...numerics.compiling import inline, kernel, routine
from ..runtime.queue import clear, take
from ..runtime.random import exponential, seed_stream, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after
from .events import join, leave, pair_event, plan, recruit, retire, try_pairing
from .layout import CROWDED, DONE, LOGGED, PAUSED, as_int, world_at
from .people import add_single, make_infected, new_person
from .record import write_row

_HARMONIC, _MINIMUM, _GEOMETRIC = (MARRIAGES.index(name) for name in ("harmonic", "minimum", "geometric"))


@kernel
def advance(place: int, work: int) -> int:
    """Carry on with the runs of the WORLD at an address, for about `work` events. Says why it stopped."""
    world = world_at(place)
    while work > 0:
        if world.held + 2 > world.capacity:
            return CROWDED
        if world.log_room and world.log_size + 2 > world.log_room:
            return LOGGED
        if world.started == world.starters:
            work -= _next_event(world)
        elif world.run > world.last_run:
            return DONE
        else:
            _start_one(world)
            work -= 1
    return PAUSED


@inline
def _next_event(world: Ref) -> int:
    """Move on by one event, or to the end of the run, and say how much work that was."""
    men, women, meetings = world.sexes[0], world.sexes[1], _meeting_rate(world)
    total = meetings + men.retires * men.singles + women.retires * women.singles + men.recruits + women.recruits
    time = world.now + exponential(world.generator) / total if total > 0.0 else math.inf
    item, work = take(world.queue, time), 1
    world.now = time if item < 0 else world.queue.now
    while world.times[world.row] < world.now:
        work += write_row(world)
    if world.now > world.horizon:
        world.run, world.started = world.run + 1, -1
    elif item < 0:
        _direct_event(world, uniform(world.generator) * total - meetings)
    elif item & 1:
        pair_event(world, item >> 1)
    else:
        leave(world, item >> 1)
    return work


@inline
def _meeting_rate(world: Ref) -> float:
    men, women = float(world.sexes[0].singles), float(world.sexes[1].singles)
    if world.marriage == _MINIMUM:
        return world.forms * min(men, women)
    if world.marriage == _GEOMETRIC:
        return world.forms * math.sqrt(men * women)
    crowd = 0.5 * (men + women) if world.marriage == _HARMONIC else float(world.heads)
    return world.forms * men * women / max(crowd, 1.0)


@inline
def _direct_event(world: Ref, level: float) -> None:
    """`level` is below 0 for a meeting, and runs through the other events' rates from there."""
    if level < 0.0:
        try_pairing(world)
        return
    for sex in range(2):
        side = world.sexes[sex]
        if level < side.recruits:
            recruit(world, sex)
            return
        level -= side.recruits + side.retires * side.singles
        if level < 0.0:
            retire(world, sex)
            return


@routine
def _start_one(world: Ref) -> None:
    """Begin a run, or put the next of its first singles or pairs in place."""
    if world.started < 0:
        _reset(world)
        return
    block, rank = world.blocks, world.started
    while rank >= block.count:
        block, rank = block[1], rank - block.count
    world.started += 1
    number = new_person(world, block.sex & 1, _drawn_age(world, block.ages))
    if block.sex == 2:
        woman = new_person(world, as_int(1), _drawn_age(world, block.partner_ages))
        join(world, number, woman, _drawn_age(world, block.since))
        plan(world, number)
        return
    if block.infected:
        make_infected(world, number, _drawn_age(world, block.since))
    add_single(world, number, block.sex, as_int(block.infected))


@routine
def _drawn_age(world: Ref, law: Ref) -> float:
    return min(age_after(law, 0.0, exponential(world.generator)), 1e100)


@inline
def _reset(world: Ref) -> None:
    seed_stream(world.generator, world.key, world.run, 0)
    clear(world.queue)
    world.now, world.unused = 0.0, -1
    world.started = world.row = world.used = world.held = world.heads = world.serials = 0
    for tally in range(TALLIES):
        world.tallies[tally] = 0
    for sex in range(2):
        side = world.sexes[sex]
        side.front = side.seats = side.singles = 0
        side.lot = 0.0
