"""An exact simulator in which every random number has a name, so that two scenarios can share them.

The k-th entrant of a state draws its durations, and the points of its Poisson processes, from streams of its own. It
proposes at (its infectivity, fertility or forced hazard) × a bound on the rest of the rate. An infection or a birth
comes when its reaction's cumulative hazard passes an exponential threshold, the n-th from a stream of the reaction's.
These are Sellke's thresholds, spaced by rank.
No draw depends on when it is made, so two epidemics stay close though one lags behind the other.

No stream is used twice in a run, and a threshold has no memory, so each scenario alone has exactly its own law.
"""

from __future__ import annotations

from ...numerics.compiling import inline, kernel, routine
from ..gillespie.layout import AGES, ARRIVE, BOUND, ENLARGE, LEAVES, NOBODY, START
from ..gillespie.loop import draw_branch, finishes, start_run
from ..gillespie.people import leave, pick
from ..runtime.queue import take
from ..runtime.random import exponential, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after, value
from .layout import coupling_at
from .people import (
    channel_of,
    count_in,
    draw_next,
    enter,
    exit_stream,
    join_cell,
    open_stream,
    proposal_of,
    schedule_next,
    stream_of,
)
from .thresholds import NO_REACTION, add_hazard, draw_threshold, find_crossing, note_refusal, scale_of, update_bounds


@kernel
def advance(place: int) -> None:
    """Go on with the COUPLING at an address, until its batch is done, its budget is spent or an array is full."""
    coupling = coupling_at(place)
    run = coupling.run
    while run.budget > 0 and run.number < run.end and not run.tasks & ENLARGE:
        run.budget -= 1
        if run.tasks & START:
            _begin(coupling)
        elif run.tasks & ARRIVE:
            _arrive(coupling)
        elif run.tasks:
            run.tasks = 0
            update_bounds(coupling)
        else:
            _step(coupling)


@routine
def _step(coupling: Ref) -> None:
    run = coupling.run
    if coupling.changed:
        find_crossing(coupling)
    who = take(run.queue, coupling.crossing)
    time = coupling.crossing if who == NOBODY else run.queue.now
    if time > run.mark and finishes(run, time):
        return
    run.now = time
    if who != NOBODY:
        _act(coupling, who)
    elif coupling.crosser != NO_REACTION:
        _cross(coupling, coupling.crosser)
    else:
        run.tasks |= BOUND


@inline
def _act(coupling: Ref, who: int) -> None:
    run = coupling.run
    person = run.people[who]
    cell = run.cells[person.cell]
    if person.what == LEAVES:
        open_stream(run, exit_stream(coupling, cell, who, person.exit) + 1)
        _move(coupling, cell, cell.exits[person.exit].moves, who, person.age)
    elif person.what == AGES:
        leave(run, cell, who)
        join_cell(coupling, cell[1], who, cell.top)
        coupling.changed = True
    else:
        _propose(coupling, cell, who)


@inline
def _propose(coupling: Ref, cell: Ref, who: int) -> None:
    """Make a person's proposal. One who would move decides by their own stream, and so independently of others."""
    run = coupling.run
    person = run.people[who]
    channel, proposal, age = channel_of(cell, person.what), proposal_of(coupling, who, person.what), person.age
    draw_next(run, channel, proposal, proposal.level + proposal.amount / channel.proposal_rate, age)
    schedule_next(coupling, cell, who)
    reaction = channel.reaction
    if reaction.pool.susceptible or not reaction.source.aged:
        number = add_hazard(coupling, channel)
        if number != NO_REACTION:
            _cross(coupling, number)
        return
    chance = scale_of(run, reaction) / channel.proposal_rate
    if uniform(run.generator) < chance:
        _move(coupling, cell, reaction.moves, who, age)
    else:
        note_refusal(coupling, channel, chance)


@routine
def _cross(coupling: Ref, number: int) -> None:
    """Make a birth or an infection. A susceptibility that depends on age is thinned here, against its bound."""
    run, who, age = coupling.run, NOBODY, 0.0
    reaction, threshold, coupling.changed = run.reactions[number], coupling.thresholds[number], True
    threshold.crossed += 1
    draw_threshold(run, threshold)
    if reaction.source.aged:
        who = pick(run, reaction.source)
        age = run.now - run.people[who].birth
    level = uniform(run.generator) * reaction.max_susceptibility
    if not reaction.selective or level < value(reaction.susceptibility, age):
        _move(coupling, reaction.source, reaction.moves, who, age)


@routine
def _move(coupling: Ref, source: Ref, moves: Ref, who: int, age: float) -> None:
    """Move a person along a branch, which is drawn from the stream that is open."""
    run = coupling.run
    move = moves if moves.last else draw_branch(run, moves)
    run.tally[move.column] += 1
    coupling.changed = True
    birth = leave(run, source, who)
    enter(coupling, move.target, who, birth if move.keep_age else run.now, age if move.keep_age else 0.0)


@routine
def _begin(coupling: Ref) -> None:
    """Start a run. The unit cell gets a record too, which proposes the births that have no parent."""
    run = coupling.run
    start_run(run)
    coupling.integrated = 0.0
    for number in range(run.n_cells + 2):
        coupling.entrants[number] = run.cells[number].count = 0
    for number in range(run.n_channels + run.n_age_channels):
        coupling.wasted[number] = 0
    for number in range(run.n_reactions):
        coupling.thresholds[number].crossed = 0
        draw_threshold(run, coupling.thresholds[number])
    enter(coupling, run.cells[run.n_cells + 1], NOBODY, 0.0, 0.0)


@routine
def _arrive(coupling: Ref) -> None:
    """Place the next of those present at the start, or all of a cohort that nothing will ever move."""
    run = coupling.run
    if run.cohort == run.n_cohorts:
        run.tasks = BOUND
        return
    cohort = run.cohorts[run.cohort]
    cell, age = cohort.cell, cohort.age
    if cohort.spread:
        open_stream(run, stream_of(coupling.cell_keys[cell.number], coupling.entrants[cell.number]))
        age = min(age_after(cohort.ages, 0.0, exponential(run.generator)), age)
    if cell.aged:
        enter(coupling, cell, NOBODY, -age, age)
    else:
        count_in(run, cell, cohort.count)
    run.arrived += 1
    if run.arrived == cohort.count or not cell.aged:
        run.cohort, run.arrived = run.cohort + 1, 0
