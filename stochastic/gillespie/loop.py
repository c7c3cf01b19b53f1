"""The exact simulator's kernel: a Markov process on people and their ages, by thinning.

The next step is the earlier of two things. One is the next proposal of a Poisson process whose rate bounds all
those rates that are the same for every head of a cell. The other is the next thing that some person is due to do:
leave, after a stay drawn on entry, or make a proposal at a rate that depends on age. A proposal is accepted with
the chance (true rate at that instant) / (its bound). No rate is ever held fixed over a step, so the only error is
that of the tables.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, kernel, routine
from ..runtime.queue import clear, take
from ..runtime.random import below_and_uniform, exponential, seed_stream, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after, value
from .bounds import deal, draw_proposal, route_at, share_of_bound, survey
from .layout import AGES, ARRIVE, DEAL, ENLARGE, LEAVES, NARROW, NOBODY, RELAX, START, SURVEY, UNLIMITED, run_at
from .martingales import compensate, note
from .people import enter, grow_older, leave, move_directly, pick, plan, recount, set_paces
from .recording import log_event, record_before


@kernel
def advance(place: int) -> None:
    """Go on with the RUN at an address, until its batch is done, its budget is spent or an array is full."""
    run = run_at(place)
    while run.budget > 0 and run.number < run.end and not run.chores & ENLARGE:
        if run.chores:
            _do_chore(run)
        else:
            _steps(run)


@routine
def _steps(run: Ref) -> None:
    """Make events until something else needs doing."""
    while run.budget > 0 and not run.chores:
        run.budget -= 1
        who = take(run.queue, run.proposal)
        time = run.proposal if who == NOBODY else run.queue.now
        if time > run.mark and finishes(run, time):
            return
        run.now = time
        if who != NOBODY:
            _wake(run, who)
        elif time == run.deadline:
            run.chores |= SURVEY
        else:
            draw_proposal(run)
            _draw_ticket(run)


@inline
def finishes(run: Ref, time: float) -> bool:
    record_before(run, time)
    if run.next_time == run.n_times:
        run.number += 1
        run.chores = START
    return run.next_time == run.n_times


@inline
def _draw_ticket(run: Ref) -> None:
    """The ticket stands for a range of heads, which the channel's cell may not fill."""
    ticket, share = below_and_uniform(run.generator, run.n_tickets)
    channel = run.channels[run.tickets[ticket]]
    head, heads = share * channel.capacity, float(channel.driver.count)
    if head < heads:
        if run.controlled:
            note(run, channel.series, 1.0)
        _propose(run, channel, head, heads, NOBODY, math.nan)
    else:
        run.idle -= 1
        if run.idle < 0:
            run.chores |= DEAL


@inline
def _wake(run: Ref, who: int) -> None:
    person = run.people[who]
    cell = run.cells[person.cell]
    if person.what == LEAVES:
        _move(run, cell, cell.exits[person.exit].moves, who, person.age)
    elif person.what == AGES:
        grow_older(run, cell, who)
    else:
        _emit(run, cell, who)


@inline
def _emit(run: Ref, cell: Ref, who: int) -> None:
    """A person makes a proposal, drawn at a pace that may since have fallen, and draws the next."""
    person = run.people[who]
    emitter, age, pace = cell.emitters[person.what], person.age, person.pace
    plan(run, cell, who, age)
    level = uniform(run.generator) * pace
    if run.controlled:
        note(run, emitter.thinning_series, (level < emitter.ceiling) - emitter.ceiling / pace)
    if level < emitter.ceiling:
        _propose(run, emitter, level, emitter.ceiling, who, age)
    else:
        run.outpaced += 1
        if run.rising and run.outpaced > run.queue.items + run.survey_cost:
            run.outpaced = 0
            run.chores |= SURVEY | RELAX


@inline
def _propose(run: Ref, channel: Ref, level: float, whole: float, who: int, age: float) -> None:
    """Accept or refuse a proposal, by a level that is uniform on [0, whole). `who` made it, if anyone."""
    route, chance = channel.route, 1.0
    if not channel.plain:
        if channel.outlet.n_routes > 1:
            route = route_at(run, channel.outlet, uniform(run.generator))
        chance = share_of_bound(run, channel.outlet, route)
    chance *= route.pool.count * route.per_high
    if run.controlled:
        note(run, channel.thinning_series, (level < whole * chance) - chance)
    if not level < whole * chance:
        run.refusals -= 1
        if run.refusals < 0:
            run.chores |= SURVEY | NARROW
    elif route.source.aged:
        _take_route(run, route, who, age)
    else:
        _move(run, route.source, route.moves, NOBODY, math.nan)


@routine
def _take_route(run: Ref, route: Ref, who: int, age: float) -> None:
    """Out of a cell where people have ages, so that it matters who goes."""
    if not route.own:
        who = pick(run, route.source)
        age = run.now - run.people[who].birth
    if route.selective:
        chance = value(route.susceptibility, age) / route.ceiling
        accepted = uniform(run.generator) < chance
        if run.controlled:
            note(run, route.series, accepted - chance)
        if not accepted:
            return
    _move(run, route.source, route.moves, who, age)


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
        log_event(run, source, move, age)
    birth = leave(run, source, who)
    if not move.keep_age:
        birth, age = run.now, 0.0
    enter(run, move.target, who, birth, age)


@inline
def _do_chore(run: Ref) -> None:
    if run.chores & START:
        start_run(run)
    elif run.chores & ARRIVE:
        _arrive(run)
    else:
        if run.chores & SURVEY:
            if run.controlled:
                compensate(run, run.now)
            survey(run)
            if run.n_emitters:
                set_paces(run)
            if _is_over(run):
                run.deadline = math.inf
        deal(run)
        run.chores = 0


@inline
def _is_over(run: Ref) -> bool:
    """Whether nothing can happen again, whatever the forcing does."""
    for number in range(run.n_channels + run.n_emitters):
        if run.channels[number].driver.count:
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
        cell.count, cell.exposure, cell.limit, cell.high = 0, 0.0, UNLIMITED, UNLIMITED
    run.cells[run.n_cells + 1].count = 1
    for number in range(run.n_censuses):
        census = run.censuses[number]
        census.count, census.low, census.high = 0 if census.varies else census.count, 0, UNLIMITED
    for number in range(run.n_channels + run.n_emitters):
        channel = run.channels[number]
        channel.ceiling = channel.pace = channel.slowest = 0.0
    for number in range(run.n_stocks):
        run.stocks[number].left = run.stocks[number].size = 0
    if run.controlled:
        run.controls.bin = 0
        run.controls.start += run.controls.n_series * run.controls.n_knots
    run.now, run.mark, run.slack, run.free, run.chores = 0.0, -1.0, 1.0, NOBODY, ARRIVE
    run.next_time = run.cohort = run.arrived = run.outpaced = run.margin = 0


@routine
def _arrive(run: Ref) -> None:
    """Place the next of those present at the start: a whole cohort if it is only counted, or else one head."""
    if run.cohort == run.n_cohorts:
        run.chores = SURVEY
        return
    cohort = run.cohorts[run.cohort]
    cell, age = cohort.cell, cohort.age
    if cell.aged or cell.shadowed:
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
