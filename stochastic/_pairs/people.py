"""People's records, and the singles of each sex.

Singles stand in a ring in uniformly random order: a newcomer takes a random place, whose holder goes to the
back. So the one in front is a fair draw, and those behind can be fetched into the cache before they are needed.
"""

from __future__ import annotations

import math

import numpy as np

from ...model._pairs import SINGLES
from .._kernels.queue import cancel, schedule
from .._kernels.structs import Ref, inline, prefetch, routine
from .._kernels.tables import age_after
from .._random import below, exponential

_AHEAD = 4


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
    person.female, person.by_aids, person.present = sex == 1, False, True
    world.serials += 1
    world.heads += 1
    cancel(world.queue, 2 * number + 1)
    schedule(world.queue, 2 * number, next_time(world, world.sexes[sex].dies, person.born, 1.0))
    return number


@inline
def forget(world: Ref, number: int) -> None:
    """Free the record of someone who is neither among the singles nor in a pair."""
    person = world.people[number]
    cancel(world.queue, 2 * number)
    person.present, person.partner = False, world.unused
    world.unused = number
    world.heads -= 1


@routine
def make_infected(world: Ref, number: int, age: float) -> None:
    person = world.people[number]
    person.infected = world.now - age
    onset = next_time(world, world.sexes[np.int64(person.female)].aids, person.infected, 1.0)
    if onset < person.leaves:
        person.by_aids = True
        schedule(world.queue, 2 * number, onset)


@inline
def is_infected(person: Ref) -> int:
    return np.int64(person.infected < math.inf)  # type: ignore[return-value]


@inline
def add_single(world: Ref, number: int, sex: int, infected: int) -> None:
    side, mask = world.sexes[sex], world.capacity - 1
    back = (side.front + side.singles) & mask
    side.ring[back] = number
    side.singles += 1
    place = (side.front + below(world.generator, side.singles)) & mask
    _seat(world, side, back, side.ring[place])
    _seat(world, side, place, number)
    world.tallies[SINGLES + 2 * infected + sex] += 1


@inline
def single_at(world: Ref, sex: int, rank: int) -> int:
    side = world.sexes[sex]
    return np.int64(side.ring[(side.front + rank) & (world.capacity - 1)])  # type: ignore[return-value]


@inline
def remove_single(world: Ref, number: int, sex: int) -> None:
    side, first = world.sexes[sex], single_at(world, sex, 0)
    if number != first:
        _seat(world, side, world.places[number], first)
    side.front = (side.front + 1) & (world.capacity - 1)
    side.singles -= 1
    world.tallies[SINGLES + 2 * is_infected(world.people[number]) + sex] -= 1
    prefetch(world.people[single_at(world, sex, _AHEAD)])


@inline
def _seat(world: Ref, side: Ref, place: int, number: int) -> None:
    side.ring[place] = number
    world.places[number] = place
