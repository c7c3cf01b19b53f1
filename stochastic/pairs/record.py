"""Writing down a run: rows of counts, histograms of ages, and the log of events. None of it draws a number."""

from __future__ import annotations

from ...model.pairs import TALLIES
from ...numerics.compiling import inline, routine
from ..runtime.structs import Ref
from ..runtime.tables import value
from .layout import DURATION, OWN_AGE, as_int
from .people import is_infected, is_paired


@inline
def note(world: Ref, event: int, number: int, partner: int) -> None:
    """Log an event, if a log is kept. `partner` is below 0 for nobody."""
    if world.log_room:
        entry, person = world.log[world.log_size], world.people[number]
        entry.time, entry.event, entry.person, entry.female = world.now, event, person.serial, person.female
        entry.partner = world.people[partner].serial if partner >= 0 else -1
        world.log_size += 1


@routine
def write_row(world: Ref) -> int:
    """Record the present state at the next output time, and say how much work that was."""
    for column in range(world.columns):
        total = 0
        for tally in range(TALLIES):
            total += world.sums[column * TALLIES + tally] * world.tallies[tally]
        world.counts[world.rows_written * world.columns + column] = total
    for index in range(world.n_histograms):
        _count_ages(world, world.histograms[index], world.times[world.row])
    world.row += 1
    world.rows_written += 1
    return 1 + world.n_histograms * world.used // 8


@inline
def _count_ages(world: Ref, histogram: Ref, time: float) -> None:
    for number in range(world.used):
        person = world.people[number]
        if not person.present:
            continue
        member, since = 8 + as_int(person.kind), person.formed
        if histogram.clock != DURATION or not person.husband:
            member = 4 * is_paired(world, number) + 2 * is_infected(person) + as_int(person.female)
            since = person.born if histogram.clock == OWN_AGE else person.infected
        if (histogram.members >> member) & 1:
            place = int(value(histogram.bin, time - since)) - 1
            if 0 <= place < histogram.bins:
                world.ages[world.rows_written * world.bins + histogram.offset + place] += 1
