"""Stays and proposals, drawn from streams that belong to a flow and to the k-th entrant of a state."""

from __future__ import annotations

import math

import numpy as np

from ...numerics.compiling import inline, routine
from ..gillespie.layout import AGES, LEAVES, NOBODY, SURVEY
from ..gillespie.people import free_record, join, leave, new_record, recount
from ..runtime.queue import schedule
from ..runtime.random import exponential, seed_stream
from ..runtime.structs import Ref
from ..runtime.tables import age_after, age_at, level_at


@routine
def open_stream(run: Ref, stream: int) -> None:
    """Make the run's generator give the numbers of one stream."""
    seed_stream(run.generator, run.key, run.number, stream)


@inline
def stream_of(key: int, rank: int) -> int:
    """The first of the consecutive streams that an entrant has under a key."""
    return key + (rank << 32)


@inline
def exit_stream(coupling: Ref, cell: Ref, who: int, number: int) -> int:
    return stream_of(coupling.exit_keys[cell.number * coupling.width + number], coupling.ranks[who])


@inline
def channel_of(cell: Ref, number: int) -> Ref:
    return cell.channels[number] if number < cell.n_channels else cell.emitters[number - cell.n_channels]


@inline
def tick_of(coupling: Ref, who: int, number: int) -> Ref:
    return coupling.ticks[who * coupling.width + number]


@routine
def enter(coupling: Ref, cell: Ref, who: int, birth: float, age: float) -> None:
    """Start a stay in a state, given its youngest stratum. `who` is the record from the last stay, or NOBODY."""
    run, rank = coupling.run, coupling.entrants[cell.number]
    coupling.entrants[cell.number] += 1
    if not cell.aged:
        if who != NOBODY:
            free_record(run, who)
        count_in(run, cell, 1)
        return
    while age >= cell.top:
        cell = cell[1]
    who = new_record(run) if who == NOBODY else who
    run.people[who].birth, coupling.ranks[who] = birth, rank
    _draw_exit(coupling, cell, who, age)
    _settle_in(coupling, cell, who, age)


@inline
def grow_older(coupling: Ref, cell: Ref, who: int) -> None:
    leave(coupling.run, cell, who)
    _settle_in(coupling, cell[1], who, cell.top)


@inline
def count_in(run: Ref, cell: Ref, heads: int) -> None:
    cell.count += heads
    recount(run, cell, heads)
    if cell.count > cell.high:
        run.chores |= SURVEY


@inline
def _draw_exit(coupling: Ref, cell: Ref, who: int, age: float) -> None:
    """The first of the competing exits. Of those that tie, the first written."""
    run = coupling.run
    person = run.people[who]
    person.exit_age, person.exit = math.inf, 0
    for number in range(cell.n_exits):
        way = cell.exits[number]
        open_stream(run, exit_stream(coupling, cell, who, number))
        amount = exponential(run.generator)
        at = age + amount * way.mean if way.mean else age_after(way.clock, age, amount)
        if at < person.exit_age:
            person.exit_age, person.exit = at, number


@routine
def _settle_in(coupling: Ref, cell: Ref, who: int, age: float) -> None:
    run = coupling.run
    join(run, cell, who)
    count_in(run, cell, 1)
    for number in range(cell.n_channels + cell.n_emitters):
        channel, tick = channel_of(cell, number), tick_of(coupling, who, number)
        tick.stream = stream_of(coupling.channel_keys[channel.number], coupling.ranks[who])
        draw_tick(run, channel, tick, _level(run, channel, age), age)
    plan(coupling, cell, who)


@routine
def draw_tick(run: Ref, channel: Ref, tick: Ref, level: float, age: float) -> None:
    """The next proposal after a level of the clock. The generator is left on this draw's stream."""
    open_stream(run, tick.stream)
    tick.stream += 1
    tick.level, tick.amount = level, exponential(run.generator)
    _time_tick(run, channel, tick, age)


@inline
def _level(run: Ref, channel: Ref, age: float) -> float:
    return age * channel.rate if channel.number < run.n_channels else level_at(channel.clock, age)


@inline
def _time_tick(run: Ref, channel: Ref, tick: Ref, age: float) -> None:
    if channel.pace == 0:
        tick.age = math.inf
    elif channel.number < run.n_channels:
        tick.age = max((tick.level + tick.amount / channel.pace) / channel.rate, age)
    else:
        tick.age = age_at(channel.clock, tick.level + tick.amount / channel.pace, age)


@routine
def plan(coupling: Ref, cell: Ref, who: int) -> None:
    """Schedule whichever comes first: the exit, the stratum's end, or a proposal."""
    run = coupling.run
    person = run.people[who]
    person.age, person.what = (cell.top, AGES) if cell.top < person.exit_age else (person.exit_age, LEAVES)
    for number in range(cell.n_channels + cell.n_emitters):
        if tick_of(coupling, who, number).age < person.age:
            person.age, person.what = tick_of(coupling, who, number).age, number
    schedule(run.queue, who, max(person.birth + person.age, run.now))


@routine
def change_pace(coupling: Ref, cell: Ref, number: int, pace: float) -> None:
    """Nothing is drawn again: what is left of each amount is used up at the new pace."""
    run, channel = coupling.run, channel_of(cell, number)
    before, channel.pace = channel.pace, pace
    for slot in range(cell.count):
        who: int = np.int64(cell.members[slot])  # type: ignore[assignment]
        tick, age = tick_of(coupling, who, number), run.now - run.people[who].birth
        level = max(_level(run, channel, age), tick.level)
        tick.level, tick.amount = level, max(tick.amount - (level - tick.level) * before, 0.0)
        _time_tick(run, channel, tick, age)
        plan(coupling, cell, who)
    run.budget -= cell.count
