"""The Gillespie loop: an exact simulation of a Markov process on people and their ages, by thinning.

The next step is the earlier of two things. One is the next proposal of a Poisson process whose rate bounds all
those rates that are the same for every person in a cell. The other is the next thing that someone is due to do:
leave, after a duration drawn on entry, or make a proposal at a rate that depends on age. A proposal is accepted with
the chance (true rate at that instant) / (its bound). No rate is ever held fixed over a step, so the only error is
that of the tables. `stochastic/rates.py` gives the rates.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, kernel, routine
from ..runtime.queue import clear, take
from ..runtime.random import below_and_uniform, exponential, seed_stream, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after, count_age, value
from .bounds import draw_proposal, fill_rate_table, reaction_at, share_of_bound, update_bounds
from .controls import close_bin, compensate, note
from .layout import AGES, ARRIVE, BOUND, ENLARGE, LEAVES, NARROW, NOBODY, REFILL, RELAX, START, UNLIMITED, run_at
from .people import enter, grow_older, leave, move_directly, pick, recount, schedule_next, set_proposal_rates


@kernel
def advance(place: int) -> None:
    """Go on with the RUN at an address, until its batch is done, its budget is spent or an array is full."""
    run = run_at(place)
    while run.budget > 0 and run.number < run.end and not run.tasks & ENLARGE:
        if run.tasks:
            _do_task(run)
        else:
            _steps(run)


@routine
def _steps(run: Ref) -> None:
    """Make events until something else needs doing."""
    while run.budget > 0 and not run.tasks:
        run.budget -= 1
        who = take(run.queue, run.proposal)
        time = run.proposal if who == NOBODY else run.queue.now
        if time > run.mark and finishes(run, time):
            return
        run.now = time
        if who != NOBODY:
            _act(run, who)
        elif time == run.deadline:
            run.tasks |= BOUND
        else:
            draw_proposal(run)
            _draw_from_table(run)


@inline
def finishes(run: Ref, time: float) -> bool:
    """Record all that is due before a time, and say whether that ends the run."""
    _record_before(run, time)
    if run.next_time == run.n_times:
        run.number += 1
        run.tasks = START
    return run.next_time == run.n_times


@inline
def _draw_from_table(run: Ref) -> None:
    """Draw an entry of the rate table, and propose by its channel unless the entry is spare room for more people."""
    entry, share = below_and_uniform(run.generator, run.n_entries)
    channel = run.channels[run.rate_table[entry]]
    rank, people = share * channel.capacity, float(channel.cell.count)
    if rank < people:
        if run.controlled:
            note(run, channel.series, 1.0)
        _propose(run, channel, rank, people, NOBODY, math.nan)
    else:
        run.idle -= 1
        if run.idle < 0:
            run.tasks |= REFILL


@inline
def _act(run: Ref, who: int) -> None:
    person = run.people[who]
    cell = run.cells[person.cell]
    if person.what == LEAVES:
        _move(run, cell, cell.exits[person.exit].moves, who, person.age)
    elif person.what == AGES:
        grow_older(run, cell, who)
    else:
        _propose_by_age(run, cell, who)


@inline
def _propose_by_age(run: Ref, cell: Ref, who: int) -> None:
    """Make a person's proposal, which was drawn at a rate that may since have fallen, and draw the next."""
    person = run.people[who]
    channel, age, proposal_rate = cell.age_channels[person.what], person.age, person.proposal_rate
    schedule_next(run, cell, who, age)
    level = uniform(run.generator) * proposal_rate
    if run.controlled:
        note(run, channel.thinning_series, (level < channel.bound) - channel.bound / proposal_rate)
    if level < channel.bound:
        _propose(run, channel, level, channel.bound, who, age)
    else:
        run.wasted += 1
        if run.rising and run.wasted > run.queue.items + run.bounding_cost:
            run.wasted = 0
            run.tasks |= BOUND | RELAX


@inline
def _propose(run: Ref, channel: Ref, level: float, whole: float, who: int, age: float) -> None:
    """Accept or refuse a proposal, by a level that is uniform on [0, whole). `who` made it, if anyone."""
    reaction, chance = channel.reaction, 1.0
    if not channel.plain:
        if channel.mixing.n_reactions > 1:
            reaction = reaction_at(run, channel.mixing, uniform(run.generator))
        chance = share_of_bound(run, channel.mixing, reaction)
    chance *= reaction.pool.count * reaction.per_high
    if run.controlled:
        note(run, channel.thinning_series, (level < whole * chance) - chance)
    if not level < whole * chance:
        run.refusals -= 1
        if run.refusals < 0:
            run.tasks |= BOUND | NARROW
    elif reaction.source.aged:
        _react(run, reaction, who, age)
    else:
        _move(run, reaction.source, reaction.moves, NOBODY, math.nan)


@routine
def _react(run: Ref, reaction: Ref, who: int, age: float) -> None:
    """Move someone out of a cell where people have ages, so that it matters who goes."""
    if not reaction.own:
        who = pick(run, reaction.source)
        age = run.now - run.people[who].birth
    if reaction.selective:
        chance = value(reaction.susceptibility, age) / reaction.max_susceptibility
        accepted = uniform(run.generator) < chance
        if run.controlled:
            note(run, reaction.series, accepted - chance)
        if not accepted:
            return
    _move(run, reaction.source, reaction.moves, who, age)


@inline
def _move(run: Ref, source: Ref, moves: Ref, who: int, age: float) -> None:
    move = moves if moves.last else draw_branch(run, moves)
    run.tally[move.column] += 1
    if move.direct:
        move_directly(run, source, move.target, who)
    else:
        _move_fully(run, source, move, who, age)


@routine
def draw_branch(run: Ref, move: Ref) -> Ref:
    level, other = uniform(run.generator), move
    while not move.last and level >= move.chance:
        level, move = level - move.chance, move[1]
    if run.controlled:
        if not move.last:
            note(run, move.series, 1.0)
        while not other.last:
            note(run, other.series, -other.chance)
            other = other[1]
    return move


@routine
def _move_fully(run: Ref, source: Ref, move: Ref, who: int, age: float) -> None:
    if run.logged:
        _log_event(run, source, move, age)
    birth = leave(run, source, who)
    if not move.keep_age:
        birth, age = run.now, 0.0
    enter(run, move.target, who, birth, age)


@inline
def _do_task(run: Ref) -> None:
    if run.tasks & START:
        start_run(run)
    elif run.tasks & ARRIVE:
        _arrive(run)
    else:
        if run.tasks & BOUND:
            if run.controlled:
                compensate(run, run.now)
            update_bounds(run)
            if run.n_age_channels:
                set_proposal_rates(run)
            if _is_over(run):
                run.deadline = math.inf
        fill_rate_table(run)
        run.tasks = 0


@inline
def _is_over(run: Ref) -> bool:
    """Say whether nothing can happen again, whatever the forcing does."""
    for number in range(run.n_channels + run.n_age_channels):
        if run.channels[number].cell.count:
            return False
    return run.queue.size == 0


@routine
def start_run(run: Ref) -> None:
    """Empty everything, so that a run depends on its own number alone."""
    for stream in range(2):
        seed_stream(run.side if stream else run.generator, run.key, run.number, stream)
    clear(run.queue)
    for column in range(run.width):
        run.tally[column] = 0
    for number in range(run.n_cells + 2):
        cell = run.cells[number]
        cell.count, cell.person_time, cell.limit, cell.high = 0, 0.0, UNLIMITED, UNLIMITED
    run.cells[run.n_cells + 1].count = 1
    for number in range(run.n_populations):
        population = run.populations[number]
        population.count, population.low, population.high = 0 if population.varies else population.count, 0, UNLIMITED
    for number in range(run.n_channels + run.n_age_channels):
        channel = run.channels[number]
        channel.bound = channel.proposal_rate = channel.slowest = 0.0
    for number in range(run.n_buffers):
        run.buffers[number].left = run.buffers[number].size = 0
    if run.controlled:
        run.controls.bin = 0
        run.controls.start += run.controls.n_series * run.controls.n_knots
    run.now, run.mark, run.slack, run.free, run.tasks = 0.0, -1.0, 1.0, NOBODY, ARRIVE
    run.next_time = run.cohort = run.arrived = run.wasted = run.margin = 0


@routine
def _arrive(run: Ref) -> None:
    """Place the next of those present at the start: a whole cohort if it is only counted, or else one person."""
    if run.cohort == run.n_cohorts:
        run.tasks = BOUND
        return
    cohort = run.cohorts[run.cohort]
    cell, age = cohort.cell, cohort.age
    if cell.aged or cell.recorded:
        if cohort.spread:
            amount = exponential(run.generator if cell.aged else run.side)
            age = min(age_after(cohort.ages, 0.0, amount), age)
        enter(run, cell, NOBODY, -age, age)
        run.arrived += 1
    else:
        cell.count += cohort.count
        recount(run, cell, cohort.count)
        run.arrived = cohort.count
    if run.arrived == cohort.count:
        run.cohort, run.arrived = run.cohort + 1, 0
    run.budget -= 1


@routine
def _record_before(run: Ref, time: float) -> None:
    """Write the rows, and close the bins of the control variates, that come before `time`. It draws nothing."""
    if run.times[run.next_time] < time:
        _tally_states(run)
        _write_rows(run, time)
    run.mark = run.times[run.next_time]
    if run.controlled:
        while run.controls.edges[run.controls.bin] < time:
            close_bin(run)
        run.mark = min(run.mark, run.controls.edges[run.controls.bin])


@inline
def _tally_states(run: Ref) -> None:
    total = 0
    for number in range(run.n_cells):
        cell = run.cells[number]
        total += cell.count
        run.tally[cell.column] = total
        total *= cell.top < math.inf


@inline
def _write_rows(run: Ref, time: float) -> None:
    times, tally, counts, width = run.times, run.tally, run.counts, run.width
    first = last = run.next_time
    while times[last] < time:
        last += 1
    start = run.row * width
    for row in range(last - first):
        for column in range(width):
            counts[start + row * width + column] = tally[column]
    for later in range(last - first if run.n_histograms else 0):
        _count_ages(run, times[first + later], (run.row + later) * run.n_bins)
    run.next_time = last
    run.row += last - first
    run.budget -= (last - first) * width >> 3


@inline
def _count_ages(run: Ref, time: float, start: int) -> None:
    for number in range(run.n_histograms):
        histogram = run.histograms[number]
        for place in range(histogram.n_cells):
            cell = histogram.cells[place]
            for slot in range(cell.count):
                birth = run.people[cell.members[slot]].birth if cell.aged else cell.births[slot]
                count_age(histogram.bins, time - birth, run.ages, start)
            run.budget -= cell.count >> 1


@inline
def _log_event(run: Ref, source: Ref, move: Ref, age: float) -> None:
    event = run.events[run.n_events]
    event.time, event.age, event.column = run.now, age if source.aged else math.nan, move.column
    event.source, event.target = source.number, move.target.number
    run.n_events += 1
    if run.n_events == run.event_room:
        run.tasks |= ENLARGE
