"""The simulator's main loop. It is exact: there is no step, and no rate is held still between events.

Meetings, retirements and recruitments have rates that depend on counts alone, so Gillespie's direct method
gives the first of them. It happens unless something in the queue is due sooner.

A pair's splitting, births and transmission are Poisson processes given its clocks, so each is drawn afresh
after any of them, by inverting its cumulative rate. A factor that depends on the partners' own ages is met by
thinning: times are drawn at the factor's bound, and kept with the chance factor / bound.
"""

from __future__ import annotations

import math

from ...model.pairs import AIDS, BIRTHS, DEATHS, FORMED, INFECTIONS, MARRIAGES, PAIRS, RECRUITS, RETIREMENTS, SPLITS
from ...numerics.compiling import inline, kernel, routine
from ..runtime.engine import DONE, FULL, PAUSED
from ..runtime.queue import cancel, schedule, take
from ..runtime.random import exponential, uniform
from ..runtime.structs import Ref
from ..runtime.tables import age_after, value
from .layout import AIDS_CASE, BIRTH, DEATH, INFECTION, PAIRING, RECRUITMENT, RETIREMENT, SPLIT, as_int, simulation_at
from .people import (
    add_single,
    count_single,
    depart,
    is_infected,
    is_paired,
    make_infected,
    new_person,
    next_time,
    note,
    release,
    reset,
    seat,
    tidy_ring,
    unseat,
    write_row,
)

NOBODY = -1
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
        _pair_event(sim, item >> 1)
    else:
        _leave(sim, item >> 1)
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
        _try_pairing(sim)
        return
    for sex in range(2):
        side = sim.sexes[sex]
        if level < side.recruits:
            sim.tallies[RECRUITS] += 1
            note(sim, RECRUITMENT, _arrive(sim, sex), NOBODY)
            return
        level -= side.recruits + side.retires * side.singles
        if level < 0.0:
            _retire(sim, sex)
            return


@routine
def _start_one(sim: Ref) -> None:
    """Begin a run, or put the next of its first singles or pairs in place."""
    if sim.started < 0:
        reset(sim)
        return
    cohort, rank = sim.cohorts, sim.started
    while rank >= cohort.count:
        cohort, rank = cohort[1], rank - cohort.count
    sim.started += 1
    number = new_person(sim, cohort.sex & 1, _drawn_age(sim, cohort.ages))
    if cohort.sex == 2:
        woman = new_person(sim, as_int(1), _drawn_age(sim, cohort.partner_ages))
        _join(sim, number, woman, _drawn_age(sim, cohort.since))
        _schedule_pair(sim, number)
        return
    if cohort.infected:
        make_infected(sim, number, _drawn_age(sim, cohort.since))
    add_single(sim, number, cohort.sex, as_int(cohort.infected))


@routine
def _drawn_age(sim: Ref, law: Ref) -> float:
    return min(age_after(law, 0.0, exponential(sim.generator)), 1e100)


@routine
def _kept(sim: Ref, weight: Ref, man: int, woman: int) -> bool:
    his, hers = sim.now - sim.people[man].born, sim.now - sim.people[woman].born
    level = uniform(sim.generator) * weight.bound
    factor = value(weight.male, his) * value(weight.female, hers)
    factor *= weight.matrix[int(value(weight.band, his)) * weight.bands + int(value(weight.band, hers))]
    if level >= factor:
        return False
    return level < factor * math.exp(-0.5 * ((his - hers - weight.gap_mean) * weight.per_gap_sd) ** 2)


@routine
def _try_pairing(sim: Ref) -> None:
    """Let two singles meet, and pair them unless their ages put them off."""
    man, woman = unseat(sim, as_int(0)), unseat(sim, as_int(1))
    if not (sim.forms_by.flat or _kept(sim, sim.forms_by, man, woman)):
        seat(sim, man, 0)
        seat(sim, woman, 1)
        return
    kind = _join(sim, man, woman, 0.0)
    count_single(sim, 0, kind & 1, -1)
    count_single(sim, 1, kind >> 1, -1)
    sim.tallies[FORMED] += 1
    note(sim, PAIRING, man, woman)
    if kind == 1 or kind == 2:
        age = sim.now - sim.people[man if kind == 1 else woman].infected
        if uniform(sim.generator) < value(sim.sexes[kind - 1].chance, age):
            _transmit(sim, man)
    _schedule_pair(sim, man)


@inline
def _join(sim: Ref, man: int, woman: int, duration: float) -> int:
    """Make a pair, and return its kind. Its next event has yet to be scheduled."""
    husband = sim.people[man]
    kind = is_infected(husband) + 2 * is_infected(sim.people[woman])
    husband.partner, husband.formed, husband.kind = woman, sim.now - duration, kind
    husband.husband, sim.people[woman].partner = True, man
    sim.tallies[PAIRS + kind] += 1
    return kind


@routine
def _schedule_pair(sim: Ref, man: int) -> None:
    husband = sim.people[man]
    time, event = next_time(sim, sim.splits, husband.formed, sim.splits_by.bound), SPLIT
    birth = next_time(sim, sim.births, husband.formed, sim.births_by.bound)
    if birth < time:
        time, event = birth, BIRTH
    if husband.kind == 1 or husband.kind == 2:
        source = husband if husband.kind == 1 else sim.people[husband.partner]
        infection = next_time(sim, sim.sexes[husband.kind - 1].transmits, source.infected, sim.acts)
        if infection < time:
            time, event = infection, INFECTION
    husband.event = event
    schedule(sim.queue, 2 * man + 1, time)


@routine
def _pair_event(sim: Ref, man: int) -> None:
    husband = sim.people[man]
    woman = as_int(husband.partner)
    if husband.event == SPLIT:
        if sim.splits_by.flat or _kept(sim, sim.splits_by, man, woman):
            _split(sim, man, woman)
            return
    elif husband.event == INFECTION:
        _transmit(sim, man)
    elif sim.births_by.flat or _kept(sim, sim.births_by, man, woman):
        sim.tallies[BIRTHS] += 1
        note(sim, BIRTH, _arrive(sim, as_int(uniform(sim.generator) >= sim.boys)), woman)
    _schedule_pair(sim, man)


@inline
def _split(sim: Ref, man: int, woman: int) -> None:
    kind = _part(sim, man)
    sim.tallies[SPLITS] += 1
    add_single(sim, man, as_int(0), kind & 1)
    add_single(sim, woman, as_int(1), kind >> 1)
    note(sim, SPLIT, man, woman)


@inline
def _part(sim: Ref, man: int) -> int:
    """End a pair, and return its kind."""
    person = sim.people[man]
    cancel(sim.queue, 2 * man + 1)
    person.husband = False
    sim.tallies[PAIRS + person.kind] -= 1
    return as_int(person.kind)


@routine
def _transmit(sim: Ref, man: int) -> None:
    husband = sim.people[man]
    source, target = (man, as_int(husband.partner)) if husband.kind == 1 else (as_int(husband.partner), man)
    sim.tallies[INFECTIONS + 2 - husband.kind] += 1
    sim.tallies[PAIRS + husband.kind] -= 1
    sim.tallies[PAIRS + 3] += 1
    husband.kind = 3
    make_infected(sim, target, 0.0)
    note(sim, INFECTION, target, source)


@routine
def _arrive(sim: Ref, sex: int) -> int:
    number = new_person(sim, sex, 0.0)
    add_single(sim, number, sex, as_int(0))
    return number


@inline
def _retire(sim: Ref, sex: int) -> None:
    number = unseat(sim, sex)
    count_single(sim, sex, is_infected(sim.people[number]), -1)
    sim.tallies[RETIREMENTS] += 1
    note(sim, RETIREMENT, number, NOBODY)
    depart(sim, number)
    release(sim, number)


@routine
def _leave(sim: Ref, number: int) -> None:
    """Remove someone by death or AIDS, which leaves any partner single."""
    person = sim.people[number]
    sex, partner = as_int(person.female), as_int(person.partner if is_paired(sim, number) else NOBODY)
    sim.tallies[AIDS if person.by_aids else DEATHS] += 1
    note(sim, AIDS_CASE if person.by_aids else DEATH, number, partner)
    depart(sim, number)
    if partner == NOBODY:
        count_single(sim, sex, is_infected(person), -1)
        tidy_ring(sim, sex)
    else:
        _part(sim, partner if person.female else number)
        add_single(sim, partner, 1 - sex, is_infected(sim.people[partner]))
        release(sim, number)
