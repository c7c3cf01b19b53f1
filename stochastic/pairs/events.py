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
    release,
    seat,
    tidy_ring,
    unseat,
)
from .record import note

NOBODY = -1


@routine
def _kept(world: Ref, weight: Ref, man: int, woman: int) -> bool:
    his, hers = world.now - world.people[man].born, world.now - world.people[woman].born
    level = uniform(world.generator) * weight.bound
    factor = value(weight.male, his) * value(weight.female, hers)
    factor *= weight.matrix[int(value(weight.band, his)) * weight.bands + int(value(weight.band, hers))]
    if level >= factor:
        return False
    return level < factor * math.exp(-0.5 * ((his - hers - weight.gap_mean) * weight.per_gap_sd) ** 2)


@routine
def try_pairing(world: Ref) -> None:
    """Two singles meet, and pair unless their ages put them off."""
    man, woman = unseat(world, as_int(0)), unseat(world, as_int(1))
    if not (world.forms_by.flat or _kept(world, world.forms_by, man, woman)):
        seat(world, man, 0)
        seat(world, woman, 1)
        return
    kind = join(world, man, woman, 0.0)
    count_single(world, 0, kind & 1, -1)
    count_single(world, 1, kind >> 1, -1)
    world.tallies[FORMED] += 1
    note(world, PAIRING, man, woman)
    if kind == 1 or kind == 2:
        age = world.now - world.people[man if kind == 1 else woman].infected
        if uniform(world.generator) < value(world.sexes[kind - 1].chance, age):
            _transmit(world, man)
    plan(world, man)


@inline
def join(world: Ref, man: int, woman: int, duration: float) -> int:
    """Make a pair, and give its kind. Its next event has yet to be planned."""
    husband = world.people[man]
    kind = is_infected(husband) + 2 * is_infected(world.people[woman])
    husband.partner, husband.formed, husband.kind = woman, world.now - duration, kind
    husband.husband, world.people[woman].partner = True, man
    world.tallies[PAIRS + kind] += 1
    return kind


@routine
def plan(world: Ref, man: int) -> None:
    husband = world.people[man]
    time, event = next_time(world, world.splits, husband.formed, world.splits_by.bound), SPLIT
    birth = next_time(world, world.births, husband.formed, world.births_by.bound)
    if birth < time:
        time, event = birth, BIRTH
    if husband.kind == 1 or husband.kind == 2:
        source = husband if husband.kind == 1 else world.people[husband.partner]
        infection = next_time(world, world.sexes[husband.kind - 1].transmits, source.infected, world.acts)
        if infection < time:
            time, event = infection, INFECTION
    husband.event = event
    schedule(world.queue, 2 * man + 1, time)


@routine
def pair_event(world: Ref, man: int) -> None:
    husband = world.people[man]
    woman = as_int(husband.partner)
    if husband.event == SPLIT:
        if world.splits_by.flat or _kept(world, world.splits_by, man, woman):
            _split(world, man, woman)
            return
    elif husband.event == INFECTION:
        _transmit(world, man)
    elif world.births_by.flat or _kept(world, world.births_by, man, woman):
        world.tallies[BIRTHS] += 1
        note(world, BIRTH, _arrive(world, as_int(uniform(world.generator) >= world.boys)), woman)
    plan(world, man)


@inline
def _split(world: Ref, man: int, woman: int) -> None:
    kind = _part(world, man)
    world.tallies[SPLITS] += 1
    add_single(world, man, as_int(0), kind & 1)
    add_single(world, woman, as_int(1), kind >> 1)
    note(world, SPLIT, man, woman)


@inline
def _part(world: Ref, man: int) -> int:
    """End a pair, and give its kind."""
    person = world.people[man]
    cancel(world.queue, 2 * man + 1)
    person.husband = False
    world.tallies[PAIRS + person.kind] -= 1
    return as_int(person.kind)


@routine
def _transmit(world: Ref, man: int) -> None:
    husband = world.people[man]
    source, target = (man, as_int(husband.partner)) if husband.kind == 1 else (as_int(husband.partner), man)
    world.tallies[INFECTIONS + 2 - husband.kind] += 1
    world.tallies[PAIRS + husband.kind] -= 1
    world.tallies[PAIRS + 3] += 1
    husband.kind = 3
    make_infected(world, target, 0.0)
    note(world, INFECTION, target, source)


@routine
def _arrive(world: Ref, sex: int) -> int:
    number = new_person(world, sex, 0.0)
    add_single(world, number, sex, as_int(0))
    return number


@inline
def recruit(world: Ref, sex: int) -> None:
    world.tallies[RECRUITS] += 1
    note(world, RECRUITMENT, _arrive(world, sex), NOBODY)


@inline
def retire(world: Ref, sex: int) -> None:
    number = unseat(world, sex)
    count_single(world, sex, is_infected(world.people[number]), -1)
    world.tallies[RETIREMENTS] += 1
    note(world, RETIREMENT, number, NOBODY)
    depart(world, number)
    release(world, number)


@routine
def leave(world: Ref, number: int) -> None:
    """Death or AIDS, which leaves any partner single."""
    person = world.people[number]
    sex, partner = as_int(person.female), as_int(person.partner if is_paired(world, number) else NOBODY)
    world.tallies[AIDS if person.by_aids else DEATHS] += 1
    note(world, AIDS_CASE if person.by_aids else DEATH, number, partner)
    depart(world, number)
    if partner == NOBODY:
        count_single(world, sex, is_infected(person), -1)
        tidy_ring(world, sex)
    else:
        _part(world, partner if person.female else number)
        add_single(world, partner, 1 - sex, is_infected(world.people[partner]))
        release(world, number)
