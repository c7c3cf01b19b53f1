"""The simulator's main loop. It is exact: there is no step, and no rate is held still between events.

Meetings, retirements and recruitments have rates that depend on counts alone, so Gillespie's direct method
gives the first of them. It happens unless something in the queue is due sooner.
"""

from __future__ import annotations

import math

from ...model.pairs import MARRIAGES, TALLIES
from ...numerics.compiling import inline, kernel, routine
from ..runtime.engine import DONE, FULL, PAUSED
from ..runtime.queue import clear, take
from ..runtime.random import exponential, seed_stream, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after
from .events import join, leave, pair_event, recruit, retire, schedule_pair, try_pairing
from .layout import as_int, simulation_at
from .people import add_single, make_infected, new_person, write_row

_HARMONIC, _MINIMUM, _GEOMETRIC = (MARRIAGES.index(name) for name in ("harmonic", "minimum", "geometric"))


@kernel
def advance(place: int, work: int) -> int:
    """Carry on with the runs of the SIMULATION at an address, for about `work` events. Say why it stopped."""
    sim = simulation_at(place)
    while work > 0:
        if sim.held + 2 > sim.capacity or (sim.log_room and sim.log_size + 2 > sim.log_room):
            return FULL
        if sim.started == sim.starters:
            work -= _next_event(sim)
        elif sim.run > sim.last_run:
            return DONE
        else:
            _start_one(sim)
            work -= 1
    return PAUSED


@inline
def _next_event(sim: Ref) -> int:
    """Move on by one event, or to the end of the run, and say how much work that was."""
    men, women, meetings = sim.sexes[0], sim.sexes[1], _meeting_rate(sim)
    total = meetings + men.retires * men.singles + women.retires * women.singles + men.recruits + women.recruits
    time = sim.now + exponential(sim.generator) / total if total > 0.0 else math.inf
    item, work = take(sim.queue, time), 1
    sim.now = time if item < 0 else sim.queue.now
    while sim.times[sim.row] < sim.now:
        work += write_row(sim)
    if sim.now > sim.horizon:
        sim.run, sim.started = sim.run + 1, -1
    elif item < 0:
        _direct_event(sim, uniform(sim.generator) * total - meetings)
    elif item & 1:
        pair_event(sim, item >> 1)
    else:
        leave(sim, item >> 1)
    return work


@inline
def _meeting_rate(sim: Ref) -> float:
    men, women = float(sim.sexes[0].singles), float(sim.sexes[1].singles)
    if sim.marriage == _MINIMUM:
        return sim.forms * min(men, women)
    if sim.marriage == _GEOMETRIC:
        return sim.forms * math.sqrt(men * women)
    crowd = 0.5 * (men + women) if sim.marriage == _HARMONIC else float(sim.population)
    return sim.forms * men * women / max(crowd, 1.0)


@inline
def _direct_event(sim: Ref, level: float) -> None:
    """Make the event that a level falls on: below 0 a meeting, and from there through the other events' rates."""
    if level < 0.0:
        try_pairing(sim)
        return
    for sex in range(2):
        side = sim.sexes[sex]
        if level < side.recruits:
            recruit(sim, sex)
            return
        level -= side.recruits + side.retires * side.singles
        if level < 0.0:
            retire(sim, sex)
            return


@routine
def _start_one(sim: Ref) -> None:
    """Begin a run, or put the next of its first singles or pairs in place."""
    if sim.started < 0:
        _reset(sim)
        return
    cohort, rank = sim.cohorts, sim.started
    while rank >= cohort.count:
        cohort, rank = cohort[1], rank - cohort.count
    sim.started += 1
    number = new_person(sim, cohort.sex & 1, _drawn_age(sim, cohort.ages))
    if cohort.sex == 2:
        woman = new_person(sim, as_int(1), _drawn_age(sim, cohort.partner_ages))
        join(sim, number, woman, _drawn_age(sim, cohort.since))
        schedule_pair(sim, number)
        return
    if cohort.infected:
        make_infected(sim, number, _drawn_age(sim, cohort.since))
    add_single(sim, number, cohort.sex, as_int(cohort.infected))


@routine
def _drawn_age(sim: Ref, law: Ref) -> float:
    return min(age_after(law, 0.0, exponential(sim.generator)), 1e100)


@inline
def _reset(sim: Ref) -> None:
    seed_stream(sim.generator, sim.key, sim.run, 0)
    clear(sim.queue)
    sim.now, sim.unused = 0.0, -1
    sim.started = sim.row = sim.used = sim.held = sim.population = sim.serials = 0
    for tally in range(TALLIES):
        sim.tallies[tally] = 0
    for sex in range(2):
        side = sim.sexes[sex]
        side.front = side.seats = side.singles = 0
        side.lot = 0.0
