"""People's records, and the singles of each sex.

Singles sit in a ring in uniformly random order: a newcomer takes a random seat, whose holder goes to the back.
So the one in front is a fair draw, and those behind can be fetched into the cache before they are needed. Nobody
knows their own seat. A single who dies keeps it, and is skipped on reaching the front.
"""

from __future__ import annotations

import math

from ...model.pairs import SINGLES
from ...numerics.compiling import inline, routine
from ..runtime.queue import cancel, schedule
from ..runtime.random import exponential, uniform
from ..runtime.structs import Ref, prefetch
from ..runtime.tables import age_after
from .layout import as_int

_AHEAD = 4
_SPARE_SEATS = 16


@inline
def next_time(world: Ref, rate: Ref, since: float, multiple: float) -> float:
    """When `multiple` times a rate next fires, if its clock started at `since`. It may be inf."""
    if rate.constant == 0.0 or multiple == 0.0:
        return math.inf
    amount = exponential(world.generator) / multiple
    if rate.constant > 0.0:
        return world.now + amount / rate.constant
    return max(since + age_after(rate.clock, world.now - since, amount), world.now)


@routine
def new_person(world: Ref, sex: int, age: float) -> int:
    """A susceptible, not yet among the singles or in a pair. There must be room."""
    number = world.unused
    if number >= 0:
        world.unused = world.people[number].partner
    else:
        number = world.used
        world.used += 1
    person = world.people[number]
    person.born, person.infected, person.serial = world.now - age, math.inf, world.serials
    person.female, person.present, person.partner = sex == 1, True, number
    person.by_aids = person.husband = False
    world.serials += 1
    world.heads += 1
    world.held += 1
    cancel(world.queue, 2 * number + 1)
    schedule(world.queue, 2 * number, next_time(world, world.sexes[sex].dies, person.born, 1.0))
    return number


@inline
def depart(world: Ref, number: int) -> None:
    cancel(world.queue, 2 * number)
    world.people[number].present = False
    world.heads -= 1


@inline
def release(world: Ref, number: int) -> None:
    """Free the record of someone who has left, and has no seat."""
    world.people[number].partner = world.unused
    world.unused = number
    world.held -= 1


@routine
def make_infected(world: Ref, number: int, age: float) -> None:
    person = world.people[number]
    person.infected = world.now - age
    onset = next_time(world, world.sexes[as_int(person.female)].aids, person.infected, 1.0)
    if onset < person.leaves:
        person.by_aids = True
        schedule(world.queue, 2 * number, onset)


@inline
def is_infected(person: Ref) -> int:
    return as_int(person.infected < math.inf)


@inline
def is_paired(world: Ref, number: int) -> bool:
    """For someone present."""
    person = world.people[number]
    partner = world.people[person.partner]
    return person.husband or (partner.husband and partner.partner == number)


@inline
def count_single(world: Ref, sex: int, infected: int, change: int) -> None:
    world.sexes[sex].singles += change
    world.tallies[SINGLES + 2 * infected + sex] += change


@routine
def add_single(world: Ref, number: int, sex: int, infected: int) -> None:
    seat(world, number, sex)
    count_single(world, sex, infected, 1)


@inline
def seat(world: Ref, number: int, sex: int) -> None:
    side = world.sexes[sex]
    chosen = _seat_at(world, side, int(side.lot * (side.seats + 1)))
    _seat_at(world, side, side.seats).person = chosen.person
    chosen.person = number
    side.seats += 1
    side.lot = uniform(world.generator)
    prefetch(_seat_at(world, side, int(side.lot * side.seats)))


@routine
def unseat(world: Ref, sex: int) -> int:
    """Take a random single out of the ring, who still counts as single. There must be one."""
    side = world.sexes[sex]
    while True:
        number = as_int(side.ring[side.front].person)
        side.front = (side.front + 1) & (world.capacity - 1)
        side.seats -= 1
        prefetch(world.people[_seat_at(world, side, _AHEAD).person])
        if world.people[number].present:
            return number
        release(world, number)


@inline
def tidy_ring(world: Ref, sex: int) -> None:
    """Clear away those who have left, once they hold over a quarter of the seats."""
    side, kept = world.sexes[sex], 0
    if 3 * side.seats > 4 * side.singles + _SPARE_SEATS:
        for rank in range(side.seats):
            number = _seat_at(world, side, rank).person
            if world.people[number].present:
                _seat_at(world, side, kept).person = number
                kept += 1
            else:
                release(world, as_int(number))
        side.seats = kept


@inline
def _seat_at(world: Ref, side: Ref, rank: int) -> Ref:
    return side.ring[(side.front + rank) & (world.capacity - 1)]
