"""An exact simulator in which every random number has a name, so that two scenarios can share them.

The k-th entrant of a state draws its stays, and the points of its Poisson processes, from streams of its own. It
proposes at (its infectivity, fertility or forced hazard) × a pace that bounds the rest of the rate. An infection or a
birth comes when the pressure on its route passes an exponential threshold, the n-th from a stream of the route's.
These are Sellke's thresholds, spaced by rank.
No draw depends on when it is made, so two epidemics stay close though one lags behind the other.

No stream is used twice in a run, and a threshold has no memory, so each scenario alone has exactly its own law.
"""

from __future__ import annotations

from ...numerics.compiling import inline, kernel, routine
from ..gillespie.layout import AGES, ARRIVE, ENLARGE, LEAVES, NOBODY, START, SURVEY
from ..gillespie.loop import draw_branch, finishes, start_run
from ..gillespie.people import leave, pick
from ..runtime.queue import take
from ..runtime.random import exponential, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after, value
from .layout import coupling_at
from .paces import note_refusal, survey
from .people import (
    channel_of,
    count_in,
    draw_tick,
    enter,
    exit_stream,
    grow_older,
    open_stream,
    plan,
    stream_of,
    tick_of,
)
from .pressure import NO_ROUTE, draw_threshold, foresee, press, scale_of


@kernel
def advance(place: int) -> None:
    """Go on with the COUPLING at an address, until its batch is done, its budget is spent or an array is full."""
    coupling = coupling_at(place)
    run = coupling.run
    while run.budget > 0 and run.number < run.end and not run.chores & ENLARGE:
        run.budget -= 1
        if run.chores & START:
            _begin(coupling)
        elif run.chores & ARRIVE:
            _arrive(coupling)
        elif run.chores:
            run.chores = 0
            survey(coupling)
        else:
            _step(coupling)


@routine
def _step(coupling: Ref) -> None:
    run = coupling.run
    if coupling.changed:
        foresee(coupling)
    who = take(run.queue, coupling.crossing)
    time = coupling.crossing if who == NOBODY else run.queue.now
    if time > run.mark and finishes(run, time):
        return
    run.now = time
    if who != NOBODY:
        _wake(coupling, who)
    elif coupling.crosser != NO_ROUTE:
        _cross(coupling, coupling.crosser)
    else:
        run.chores |= SURVEY


@inline
def _wake(coupling: Ref, who: int) -> None:
    run = coupling.run
    person = run.people[who]
    cell = run.cells[person.cell]
    if person.what == LEAVES:
        open_stream(run, exit_stream(coupling, cell, who, person.exit) + 1)
        _move(coupling, cell, cell.exits[person.exit].moves, who, person.age)
    elif person.what == AGES:
        grow_older(coupling, cell, who)
        coupling.changed = True
    else:
        _propose(coupling, cell, who)


@inline
def _propose(coupling: Ref, cell: Ref, who: int) -> None:
    """One who would move itself decides by its own stream, so that its stay does not depend on others'."""
    run = coupling.run
    person = run.people[who]
    channel, tick, age = channel_of(cell, person.what), tick_of(coupling, who, person.what), person.age
    draw_tick(run, channel, tick, tick.level + tick.amount / channel.pace, age)
    plan(coupling, cell, who)
    route = channel.route
    if route.pool.susceptible or not route.source.aged:
        number = press(coupling, channel)
        if number != NO_ROUTE:
            _cross(coupling, number)
        return
    chance = scale_of(run, route) / channel.pace
    if uniform(run.generator) < chance:
        _move(coupling, cell, route.moves, who, age)
    else:
        note_refusal(coupling, channel, chance)


@routine
def _cross(coupling: Ref, number: int) -> None:
    """A birth or an infection. A susceptibility that depends on age is thinned here, against its ceiling."""
    run, who, age = coupling.run, NOBODY, 0.0
    route, threshold, coupling.changed = run.routes[number], coupling.thresholds[number], True
    threshold.crossed += 1
    draw_threshold(run, threshold)
    if route.source.aged:
        who = pick(run, route.source)
        age = run.now - run.people[who].birth
    level = uniform(run.generator) * route.ceiling
    if not route.selective or level < value(route.susceptibility, age):
        _move(coupling, route.source, route.moves, who, age)


@routine
def _move(coupling: Ref, source: Ref, moves: Ref, who: int, age: float) -> None:
    """The branch is drawn from the stream that is open."""
    run = coupling.run
    move = moves if moves.last else draw_branch(run, moves)
    run.tally[move.column] += 1
    coupling.changed = True
    birth = leave(run, source, who)
    enter(coupling, move.target, who, birth if move.keep_age else run.now, age if move.keep_age else 0.0)


@routine
def _begin(coupling: Ref) -> None:
    """The cell of one head gets a record too, which proposes the births that have no parent."""
    run = coupling.run
    start_run(run)
    coupling.foreseen = 0.0
    for number in range(run.n_cells + 2):
        coupling.entrants[number] = run.cells[number].count = 0
    for number in range(run.n_channels + run.n_emitters):
        coupling.wasted[number] = 0
    for number in range(run.n_routes):
        coupling.thresholds[number].crossed = 0
        draw_threshold(run, coupling.thresholds[number])
    enter(coupling, run.cells[run.n_cells + 1], NOBODY, 0.0, 0.0)


@routine
def _arrive(coupling: Ref) -> None:
    """Place the next of those present at the start, or all of a cohort that nothing will ever move."""
    run = coupling.run
    if run.cohort == run.n_cohorts:
        run.chores = SURVEY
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
