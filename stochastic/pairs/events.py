"""What can happen to singles and pairs, and when a pair's next event is due.

A pair's splitting, births and transmission are Poisson processes given its clocks, so each is drawn afresh
after any of them, by inverting its cumulative rate. A factor that depends on the partners' own ages is met by
thinning: times are drawn at the factor's bound, and kept with the chance factor / bound.
"""

from __future__ import annotations

import math

from ...model.pairs import AIDS, BIRTHS, DEATHS, FORMED, INFECTIONS, PAIRS, RECRUITS, RETIREMENTS, SPLITS
from ...numerics.compiling import inline, routine
from ..runtime.queue import cancel, schedule
from ..runtime.random import uniform
from ..runtime.structs import Ref
from ..runtime.tables import value
from .layout import AIDS_CASE, BIRTH, DEATH, INFECTION, PAIRING, RECRUITMENT, RETIREMENT, SPLIT, as_int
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
    seat,
    tidy_ring,
    unseat,
)

NOBODY = -1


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
def try_pairing(sim: Ref) -> None:
    """Let two singles meet, and pair them unless their ages put them off."""
    man, woman = unseat(sim, as_int(0)), unseat(sim, as_int(1))
    if not (sim.forms_by.flat or _kept(sim, sim.forms_by, man, woman)):
        seat(sim, man, 0)
        seat(sim, woman, 1)
        return
    kind = join(sim, man, woman, 0.0)
    count_single(sim, 0, kind & 1, -1)
    count_single(sim, 1, kind >> 1, -1)
    sim.tallies[FORMED] += 1
    note(sim, PAIRING, man, woman)
    if kind == 1 or kind == 2:
        age = sim.now - sim.people[man if kind == 1 else woman].infected
        if uniform(sim.generator) < value(sim.sexes[kind - 1].chance, age):
            _transmit(sim, man)
    schedule_pair(sim, man)


@inline
def join(sim: Ref, man: int, woman: int, duration: float) -> int:
    """Make a pair, and give its kind. Its next event has yet to be planned."""
    husband = sim.people[man]
    kind = is_infected(husband) + 2 * is_infected(sim.people[woman])
    husband.partner, husband.formed, husband.kind = woman, sim.now - duration, kind
    husband.husband, sim.people[woman].partner = True, man
    sim.tallies[PAIRS + kind] += 1
    return kind


@routine
def schedule_pair(sim: Ref, man: int) -> None:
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
def pair_event(sim: Ref, man: int) -> None:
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
    schedule_pair(sim, man)


@inline
def _split(sim: Ref, man: int, woman: int) -> None:
    kind = _part(sim, man)
    sim.tallies[SPLITS] += 1
    add_single(sim, man, as_int(0), kind & 1)
    add_single(sim, woman, as_int(1), kind >> 1)
    note(sim, SPLIT, man, woman)


@inline
def _part(sim: Ref, man: int) -> int:
    """End a pair, and give its kind."""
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
def recruit(sim: Ref, sex: int) -> None:
    sim.tallies[RECRUITS] += 1
    note(sim, RECRUITMENT, _arrive(sim, sex), NOBODY)


@inline
def retire(sim: Ref, sex: int) -> None:
    number = unseat(sim, sex)
    count_single(sim, sex, is_infected(sim.people[number]), -1)
    sim.tallies[RETIREMENTS] += 1
    note(sim, RETIREMENT, number, NOBODY)
    depart(sim, number)
    release(sim, number)


@routine
def leave(sim: Ref, number: int) -> None:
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
