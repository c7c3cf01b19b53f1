"""How people enter and leave cells, and what each person is due to do next."""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.queue import schedule
from ..runtime.random import below, exponential
from ..runtime.structs import Ref, unbranched
from ..runtime.tables import age_after, age_at, level_at, value
from .bounds import cover
from .controls import note_duration, note_proposal
from .layout import AGES, BOUND, BUFFER_SIZE, ENLARGE, LEAVES, NOBODY, RELAX, WIDEN

_MARGIN, _WIDEST_MARGIN = 1.5, 1e4


@inline
def count_out(run: Ref, cell: Ref) -> None:
    cell.count -= 1
    cell.person_time += run.now


@inline
def count_in(run: Ref, cell: Ref) -> None:
    cell.count += 1
    cell.person_time -= run.now
    if cell.count > cell.limit:
        cover(run, cell)


@inline
def recount(run: Ref, cell: Ref, change: int) -> None:
    """Change the population sizes that count a cell."""
    for number in range(cell.n_populations):
        population = run.populations[cell.populations[number]]
        population.count += change
        if population.count > population.high or population.count < population.low:
            run.tasks |= BOUND | WIDEN


@inline
def pick(run: Ref, cell: Ref) -> int:
    """Return one of a listed cell's members, at random."""
    return cell.members[below(run.generator, cell.count)]


@inline
def leave(run: Ref, cell: Ref, who: int) -> float:
    """Take a person from a cell. Return the time at which their age was 0, or NaN where that is not kept."""
    count_out(run, cell)
    recount(run, cell, -1)
    if cell.aged:
        person = run.people[who]
        if cell.listed:
            last = cell.members[cell.count]
            cell.members[person.slot], run.people[last].slot = last, person.slot
        return person.birth
    if cell.recorded:
        slot = below(run.side, cell.count + 1)
        birth, cell.births[slot] = cell.births[slot], cell.births[cell.count]
        return birth
    return math.nan


@inline
def move_directly(run: Ref, source: Ref, target: Ref, who: int) -> None:
    """Do what `leave` and `enter` at age 0 do, in the commonest case.

    No list or population counts either cell. If the target keeps ages, it has one stratum and one buffered exit.
    """
    count_out(run, source)
    if target.aged:
        who = new_record(run) if who == NOBODY else who
        person, way = run.people[who], target.exits
        amount, age = _from_buffer(run, way.buffer, way.clock)
        person.birth, person.cell, person.exit, person.what = run.now, target.number, 0, LEAVES
        person.age = person.exit_age = age
        if target.n_age_channels:
            _schedule_from_birth(run, target, who)
        else:
            schedule(run.queue, who, run.now + age)
        if run.controlled:
            note_duration(run.controls, way.series, amount)
    elif who != NOBODY:
        free_record(run, who)
    count_in(run, target)


@routine
def _schedule_from_birth(run: Ref, cell: Ref, who: int) -> None:
    schedule_next(run, cell, who, 0.0)


@inline
def enter(run: Ref, cell: Ref, who: int, birth: float, age: float) -> None:
    """Put a person into a state, given its youngest stratum. `who` is their record from the last state, or NOBODY."""
    if cell.aged:
        while age >= cell.top:
            cell = cell[1]
        who = new_record(run) if who == NOBODY else who
        run.people[who].birth = birth
        join(run, cell, who)
        _draw_exit(run, cell, run.people[who], age)
        schedule_next(run, cell, who, age)
    else:
        if who != NOBODY:
            free_record(run, who)
        if cell.recorded:
            cell.births[cell.count] = birth
            _check_room(run, cell.count + 1, cell.room)
    count_in(run, cell)
    recount(run, cell, 1)


@routine
def grow_older(run: Ref, cell: Ref, who: int) -> None:
    """Move a person to the next stratum. Their exit stays as it was drawn."""
    leave(run, cell, who)
    join(run, cell[1], who)
    schedule_next(run, cell[1], who, cell.top)
    count_in(run, cell[1])
    recount(run, cell[1], 1)


@inline
def _check_room(run: Ref, used: int, room: int) -> None:
    if used >= room:
        run.tasks |= ENLARGE


@inline
def join(run: Ref, cell: Ref, who: int) -> None:
    run.people[who].cell = cell.number
    if cell.listed:
        cell.members[cell.count], run.people[who].slot = who, cell.count
        _check_room(run, cell.count + 1, cell.room)


@inline
def new_record(run: Ref) -> int:
    who = run.free
    if who == NOBODY:
        _check_room(run, run.queue.items + 1, run.people_room)
        return run.queue.items
    run.free = run.people[who].slot
    return who


@inline
def free_record(run: Ref, who: int) -> None:
    person = run.people[who]
    person.due, person.cell, person.slot, run.free = math.inf, NOBODY, run.free, who


@inline
def _draw_exit(run: Ref, cell: Ref, person: Ref, age: float) -> None:
    """Draw the first of the competing exits. Of those that tie, it is the first written."""
    first, chosen = math.inf, 0
    for number in range(cell.n_exits):
        way = cell.exits[number]
        if age == 0 and not way.mean:
            amount, at = _from_buffer(run, way.buffer, way.clock)
        else:
            amount = exponential(run.generator)
            at = age + amount * way.mean if way.mean else age_after(way.clock, age, amount)
        first, chosen = min(at, first), unbranched(at < first, number, chosen)
        if run.controlled:
            note_duration(run.controls, way.series, amount)
    person.exit_age, person.exit, person.what = first, chosen, LEAVES


@inline
def _from_buffer(run: Ref, buffer: Ref, clock: Ref) -> tuple[float, float]:
    if buffer.left == 0:
        _refill(run, buffer, clock)
    buffer.left -= 1
    return buffer.amounts[buffer.left], buffer.ages[buffer.left]


@routine
def _refill(run: Ref, buffer: Ref, clock: Ref) -> None:
    """Draw durations ahead: more each time, so that a short run wastes few."""
    size = buffer.left = buffer.size = min(buffer.size + 4, BUFFER_SIZE)
    amounts, ages, inverse = buffer.amounts, buffer.ages, clock.inverse
    for place in range(size):
        amounts[place] = exponential(run.generator)
    for place in range(size):
        ages[place] = value(inverse, amounts[place])


@inline
def schedule_next(run: Ref, cell: Ref, who: int, age: float) -> None:
    """Schedule whichever comes first: the exit, the stratum's end, or a proposal by one of the age channels.

    If the person has just made a proposal, `what` and `level` say where that channel's clock stands.
    """
    person, proposal_rate, level = run.people[who], 0.0, 0.0
    first, what = (cell.top, AGES) if cell.top < person.exit_age else (person.exit_age, LEAVES)
    for number in range(cell.n_age_channels):
        channel = cell.age_channels[number]
        if channel.proposal_rate > 0:
            start = person.level if number == person.what else level_at(channel.clock, age)
            end = start + exponential(run.generator) / channel.proposal_rate
            at = age_at(channel.clock, end, age)
            if run.controlled:
                note_proposal(run, channel, person.birth, start, end, at, first)
            if number == 0 or at < first:
                proposal_rate, level = channel.proposal_rate, end
            first, what = min(at, first), unbranched(at < first, number, what)
    person.age, person.what, person.proposal_rate, person.level = first, what, proposal_rate, level
    schedule(run.queue, who, max(person.birth + first, run.now))


@routine
def set_proposal_rates(run: Ref) -> None:
    """Keep every proposal rate in use at or above its channel's bound.

    Lowering one is free, since each person remembers the rate of their own draw. Raising one means drawing again for
    everyone, which a Poisson process allows at any time. So where bounds may rise, the rates keep a margin that grows
    with each raise, and fall only once the proposals wasted on them have paid for another.
    """
    age_channels, outrun = run.channels[run.n_channels], False
    relaxed = run.tasks & RELAX or not run.rising
    if relaxed or run.margin == 0:
        run.margin = _MARGIN if run.rising else 1.0
    for number in range(run.n_age_channels):
        channel = age_channels[number]
        outrun |= channel.bound > channel.slowest
        if relaxed:
            channel.proposal_rate = min(channel.proposal_rate, run.margin * channel.bound)
            channel.slowest = min(channel.slowest, channel.proposal_rate)
    if outrun:
        for number in range(run.n_age_channels):
            channel = age_channels[number]
            channel.slowest = channel.proposal_rate = max(channel.proposal_rate, run.margin * channel.bound)
        run.margin = min(run.margin * run.margin, _WIDEST_MARGIN)
        _draw_again(run)


@inline
def _draw_again(run: Ref) -> None:
    for who in range(run.queue.items):
        person = run.people[who]
        if person.cell != NOBODY and run.cells[person.cell].n_age_channels and person.due > run.now:
            person.what = LEAVES
            schedule_next(run, run.cells[person.cell], who, run.now - person.birth)
    run.budget -= run.queue.items
