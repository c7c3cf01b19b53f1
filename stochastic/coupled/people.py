"""Durations and proposals, drawn from streams that belong to a flow and to the k-th entrant of a state."""

from __future__ import annotations

import math

import numpy as np

from ...numerics.compiling import inline, routine
from ..gillespie.layout import AGES, BOUND, LEAVES, NOBODY
from ..gillespie.people import free_record, join, new_record, recount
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
    """Return the first of the consecutive streams that an entrant has under a key."""
    return key + (rank << 32)


@inline
def exit_stream(coupling: Ref, cell: Ref, who: int, number: int) -> int:
    return stream_of(coupling.exit_keys[cell.number * coupling.width + number], coupling.ranks[who])


@inline
def channel_of(cell: Ref, number: int) -> Ref:
    return cell.channels[number] if number < cell.n_channels else cell.age_channels[number - cell.n_channels]


@inline
def proposal_of(coupling: Ref, who: int, number: int) -> Ref:
    return coupling.proposals[who * coupling.width + number]


@routine
def enter(coupling: Ref, cell: Ref, who: int, birth: float, age: float) -> None:
    """Put a person into a state, given its youngest stratum. `who` is their record from the last state, or NOBODY."""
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
    join_cell(coupling, cell, who, age)


@inline
def count_in(run: Ref, cell: Ref, people: int) -> None:
    cell.count += people
    recount(run, cell, people)
    if cell.count > cell.high:
        run.tasks |= BOUND


@inline
def _draw_exit(coupling: Ref, cell: Ref, who: int, age: float) -> None:
    """Draw the first of the competing exits. Of those that tie, it is the first written."""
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
def join_cell(coupling: Ref, cell: Ref, who: int, age: float) -> None:
    run = coupling.run
    join(run, cell, who)
    count_in(run, cell, 1)
    for number in range(cell.n_channels + cell.n_age_channels):
        channel, proposal = channel_of(cell, number), proposal_of(coupling, who, number)
        proposal.stream = stream_of(coupling.channel_keys[channel.number], coupling.ranks[who])
        draw_next(run, channel, proposal, _level(run, channel, age), age)
    schedule_next(coupling, cell, who)


@routine
def draw_next(run: Ref, channel: Ref, proposal: Ref, level: float, age: float) -> None:
    """Draw the next proposal after a level of the clock. The generator is left on this draw's stream."""
    open_stream(run, proposal.stream)
    proposal.stream += 1
    proposal.level, proposal.amount = level, exponential(run.generator)
    _time_proposal(run, channel, proposal, age)


@inline
def _level(run: Ref, channel: Ref, age: float) -> float:
    return age * channel.rate if channel.number < run.n_channels else level_at(channel.clock, age)


@inline
def _time_proposal(run: Ref, channel: Ref, proposal: Ref, age: float) -> None:
    if channel.proposal_rate == 0:
        proposal.age = math.inf
    elif channel.number < run.n_channels:
        proposal.age = max((proposal.level + proposal.amount / channel.proposal_rate) / channel.rate, age)
    else:
        proposal.age = age_at(channel.clock, proposal.level + proposal.amount / channel.proposal_rate, age)


@routine
def schedule_next(coupling: Ref, cell: Ref, who: int) -> None:
    """Schedule whichever comes first: the exit, the stratum's end, or a proposal."""
    run = coupling.run
    person = run.people[who]
    person.age, person.what = (cell.top, AGES) if cell.top < person.exit_age else (person.exit_age, LEAVES)
    for number in range(cell.n_channels + cell.n_age_channels):
        if proposal_of(coupling, who, number).age < person.age:
            person.age, person.what = proposal_of(coupling, who, number).age, number
    schedule(run.queue, who, max(person.birth + person.age, run.now))


@routine
def change_proposal_rate(coupling: Ref, cell: Ref, number: int, proposal_rate: float) -> None:
    """Change a channel's proposal rate. Nothing is redrawn: what is left of each amount is used up at the new rate."""
    run, channel = coupling.run, channel_of(cell, number)
    before, channel.proposal_rate = channel.proposal_rate, proposal_rate
    for slot in range(cell.count):
        who: int = np.int64(cell.members[slot])  # type: ignore[assignment]
        proposal, age = proposal_of(coupling, who, number), run.now - run.people[who].birth
        level = max(_level(run, channel, age), proposal.level)
        proposal.level, proposal.amount = level, max(proposal.amount - (level - proposal.level) * before, 0.0)
        _time_proposal(run, channel, proposal, age)
        schedule_next(coupling, cell, who)
    run.budget -= cell.count
