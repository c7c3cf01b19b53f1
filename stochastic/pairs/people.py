"""People's records, the singles of each sex, and the rows and events that are written down about them.

Singles sit in a ring in uniformly random order: a newcomer takes a random seat, whose holder goes to the back.
So the one in front is a fair draw, and those behind can be fetched into the cache before they are needed. Nobody
knows their own seat. A single who dies keeps it, and is skipped on reaching the front.
"""

from __future__ import annotations

import math

from ...model.pairs import SINGLES, TALLIES
from ...numerics.compiling import inline, routine
from ..runtime.queue import cancel, clear, schedule
from ..runtime.random import exponential, seed_stream, uniform
from ..runtime.structs import Ref, prefetch
from ..runtime.tables import age_after, count_age
from .layout import DURATION, OWN_AGE, as_int

_AHEAD = 4
_SPARE_SEATS = 16


@inline
def reset(sim: Ref) -> None:
    """Start a run with nobody in it."""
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


@inline
def next_time(sim: Ref, rate: Ref, since: float, multiple: float) -> float:
    """Return when `multiple` times a rate next fires, if its clock started at `since`. It may be inf."""
    if rate.constant == 0.0 or multiple == 0.0:
        return math.inf
    amount = exponential(sim.generator) / multiple
    if rate.constant > 0.0:
        return sim.now + amount / rate.constant
    return max(since + age_after(rate.clock, sim.now - since, amount), sim.now)


@routine
def new_person(sim: Ref, sex: int, age: float) -> int:
    """Return a record for a susceptible, not yet among the singles or in a pair. There must be room."""
    number = sim.unused
    if number >= 0:
        sim.unused = sim.people[number].partner
    else:
        number = sim.used
        sim.used += 1
    person = sim.people[number]
    person.born, person.infected, person.serial = sim.now - age, math.inf, sim.serials
    person.female, person.present, person.partner = sex == 1, True, number
    person.by_aids = person.husband = False
    sim.serials += 1
    sim.population += 1
    sim.held += 1
    cancel(sim.queue, 2 * number + 1)
    schedule(sim.queue, 2 * number, next_time(sim, sim.sexes[sex].dies, person.born, 1.0))
    return number


@inline
def depart(sim: Ref, number: int) -> None:
    cancel(sim.queue, 2 * number)
    sim.people[number].present = False
    sim.population -= 1


@inline
def release(sim: Ref, number: int) -> None:
    """Free the record of someone who has left, and has no seat."""
    sim.people[number].partner = sim.unused
    sim.unused = number
    sim.held -= 1


@routine
def make_infected(sim: Ref, number: int, age: float) -> None:
    person = sim.people[number]
    person.infected = sim.now - age
    onset = next_time(sim, sim.sexes[as_int(person.female)].aids, person.infected, 1.0)
    if onset < person.leaves:
        person.by_aids = True
        schedule(sim.queue, 2 * number, onset)


@inline
def is_infected(person: Ref) -> int:
    return as_int(person.infected < math.inf)


@inline
def is_paired(sim: Ref, number: int) -> bool:
    """Say whether someone who is present is in a pair."""
    person = sim.people[number]
    partner = sim.people[person.partner]
    return person.husband or (partner.husband and partner.partner == number)


@inline
def count_single(sim: Ref, sex: int, infected: int, change: int) -> None:
    sim.sexes[sex].singles += change
    sim.tallies[SINGLES + 2 * infected + sex] += change


@routine
def add_single(sim: Ref, number: int, sex: int, infected: int) -> None:
    seat(sim, number, sex)
    count_single(sim, sex, infected, 1)


@inline
def seat(sim: Ref, number: int, sex: int) -> None:
    side = sim.sexes[sex]
    chosen = _seat_at(sim, side, int(side.lot * (side.seats + 1)))
    _seat_at(sim, side, side.seats).person = chosen.person
    chosen.person = number
    side.seats += 1
    side.lot = uniform(sim.generator)
    prefetch(_seat_at(sim, side, int(side.lot * side.seats)))


@routine
def unseat(sim: Ref, sex: int) -> int:
    """Take a random single out of the ring, who still counts as single. There must be one."""
    side = sim.sexes[sex]
    while True:
        number = as_int(side.ring[side.front].person)
        side.front = (side.front + 1) & (sim.capacity - 1)
        side.seats -= 1
        prefetch(sim.people[_seat_at(sim, side, _AHEAD).person])
        if sim.people[number].present:
            return number
        release(sim, number)


@inline
def tidy_ring(sim: Ref, sex: int) -> None:
    """Clear away those who have left, once they hold over a quarter of the seats."""
    side, kept = sim.sexes[sex], 0
    if 3 * side.seats > 4 * side.singles + _SPARE_SEATS:
        for rank in range(side.seats):
            number = _seat_at(sim, side, rank).person
            if sim.people[number].present:
                _seat_at(sim, side, kept).person = number
                kept += 1
            else:
                release(sim, as_int(number))
        side.seats = kept


@inline
def _seat_at(sim: Ref, side: Ref, rank: int) -> Ref:
    return side.ring[(side.front + rank) & (sim.capacity - 1)]


@inline
def note(sim: Ref, event: int, number: int, partner: int) -> None:
    """Log an event, if a log is kept. `partner` is below 0 for nobody."""
    if sim.log_room:
        entry, person = sim.log[sim.log_size], sim.people[number]
        entry.time, entry.event, entry.person, entry.female = sim.now, event, person.serial, person.female
        entry.partner = sim.people[partner].serial if partner >= 0 else -1
        sim.log_size += 1


@routine
def write_row(sim: Ref) -> int:
    """Record the present state at the next output time, and say how much work that was."""
    for column in range(sim.columns):
        total = 0
        for tally in range(TALLIES):
            total += sim.sums[column * TALLIES + tally] * sim.tallies[tally]
        sim.counts[sim.rows_written * sim.columns + column] = total
    for index in range(sim.n_histograms):
        _count_ages(sim, sim.histograms[index], sim.times[sim.row])
    sim.row += 1
    sim.rows_written += 1
    return 1 + sim.n_histograms * sim.used // 8


@inline
def _count_ages(sim: Ref, histogram: Ref, time: float) -> None:
    for number in range(sim.used):
        person = sim.people[number]
        if not person.present:
            continue
        member, since = 8 + as_int(person.kind), person.formed
        if histogram.clock != DURATION or not person.husband:
            member = 4 * is_paired(sim, number) + 2 * is_infected(person) + as_int(person.female)
            since = person.born if histogram.clock == OWN_AGE else person.infected
        if (histogram.members >> member) & 1:
            count_age(histogram.bins, time - since, sim.ages, sim.rows_written * sim.n_bins)
