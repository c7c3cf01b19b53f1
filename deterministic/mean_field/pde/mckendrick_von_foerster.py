"""The step of the McKendrick-von Foerster equations for the density of age n_s in each state s:

    (∂t + ∂a) n_s = −(hazards out of s) n_s + (flows into s that keep the age),    n_s(t, 0) = flows that restart it.

Time and age share one step h, and a cell holds those born within one step. In a step a cell suffers half of its
moves, then its exits, then the other half of its moves in reverse order. Exits, and all sums over age, use exact
integrals over the cell, so that jumps, point masses and singularities may lie anywhere. The drivers are those of the
step's mean weighted counts, found by iteration. The scheme is of order 2, conserves people, and is symmetric in time,
so its error holds only even powers of h while the curves are smooth between grid points.

The step is compiled once for every model. A *track* is a set of particles that share their tables: the cells of an
inflow, or one segment. It has a row of masses for each of its states, from the oldest particle to the youngest. Each
of its instructions acts on one row, for a range of transits, and adds the amount that it finds to some *tallies*.
Tallies and masses lie in one vector: weighted counts, entries into inflows, the record, and then the rows. After the
network's own columns the record has each watched count, each one's drift, and what `residual` needs.

If a cohort moves between two grid points, both a driver and the people whom it acts on may jump there, and the
product of their means is wrong to first order. So such a step is cut into *phases* at the jumps. Each phase has its
own drivers, and a segment feels those of the phases that it lives in. Most steps have one phase.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import uint64

from ....numerics.arrays import Array, Floats, Ints, record_type
from ....numerics.compiling import inline, kernel, vectorised
from ..drivers import Drivers, Record, leaps, set_drivers
from .level_search import begin_search, try_other_sides

READ, SURVIVE, MOVE, RECEIVE, COUNT = range(5)
INSTRUCTION = record_type("action row table low high driver link end_link", "share")
# Particles `oldest` to `end` − 1 are in use. Their transit stops rising at `hold`, but for the step `last`.
# A segment lives from the share `begin` of the step `first` to the share `finish` of the step `last`.
TRACK = record_type("code end_code row rows stride slot oldest end entry hold first last driven", "begin finish")
DONE, UNSETTLED, OUTGROWN = range(3)

_EXTRAPOLATION = (6.0, -15.0, 20.0, -15.0, 6.0, -1.0)
REMEMBERED = len(_EXTRAPOLATION)
_MOST_ITERATIONS = 50
_MOST_TRIES = 300


class Program(NamedTuple):
    code: Array
    tables: Floats
    link_targets: Ints
    link_shares: Floats
    step: float
    precision: float
    """Of the iteration."""
    n_counts: int
    watched: int
    """The tally of the first watched count."""
    flows: Array
    """The driven flows, whose amounts and drivers end the record."""


class Population(NamedTuple):
    tracks: Array
    transit: Array
    """Of each particle."""
    masses: Floats
    """Tallies and rows, at the start of the step."""
    trial: Floats
    """The same at its end."""
    moved: Floats
    history: Floats
    """(REMEMBERED, unknowns): the weighted counts and late entries of the last steps, the latest first."""
    guess: Floats
    driver_values: Floats
    counts: Floats
    """The watched counts at the start of the step."""
    populations: Ints
    """The weighted counts that are their means."""
    search: Array
    """For the levels' sides."""


class Phases(NamedTuple):
    starts: Ints
    """Each step's first phase."""
    spans: Floats
    """(phases, 2): where each begins and ends, as shares of its step."""
    forcing: Floats
    """(phases, curves): the means."""
    excess: Floats
    """(a step's phases, weighted counts): by how much the segments make each exceed its mean over the step."""
    driver_values: Floats
    """(a step's phases, drivers)."""
    scratch: Floats
    """(weighted counts,)."""


@kernel
def advance(
    program: Program, people: Population, drivers: Drivers, first: int, phases: Phases, record: Floats
) -> tuple[int, int, int]:
    """Take a step for each row of `record` (steps, width). Return the status, the steps taken and the work done."""
    tallies, work = len(people.guess) + record.shape[1], 0
    counts, search, drifts = people.counts, people.search[0], people.trial[program.watched + len(people.counts) :]
    for row in range(len(record)):
        step = first + row
        work += _prepare(program, people, step, tallies)
        begin_search(drivers.jumps, search, counts)
        iteration, tries, parts = 0, 0, phases.starts[row + 1] - phases.starts[row]
        while True:
            if iteration == _MOST_ITERATIONS or tries == _MOST_TRIES:
                return UNSETTLED, row, work
            outgrown = _set_phase_drivers(phases, row, drivers, people.guess)
            work += _attempt(program, people, phases, row, step, tallies) + len(drivers.weights) // 4
            iteration += 1
            if _settled(program, people) and (iteration > 2 or parts == 1):
                if not (len(counts) and try_other_sides(drivers.jumps, search, counts, drifts, program.precision)):
                    break
                iteration, tries = 0, tries + 1
        phases.excess[:parts] = 0.0
        if outgrown:
            return OUTGROWN, row, work
        for watch in range(len(counts)):
            if leaps(drivers.jumps.narrow, watch, counts[watch], counts[watch] + drifts[watch]):
                return UNSETTLED, row, work
            counts[watch] = people.trial[program.watched + watch]
        _write(program, people, record[row])
        _accept(people, step)
    return DONE, len(record), work


@inline
def _write(program: Program, people: Population, record: Floats) -> None:
    for column in range(len(record)):
        record[column] = people.trial[len(people.guess) + column]
    for flow in range(len(program.flows)):
        record[flow - len(program.flows)] = people.driver_values[program.flows[flow].driver]


@inline
def _prepare(program: Program, people: Population, step: int, tallies: int) -> int:
    """Guess the unknowns, step once and for all the cells that no driver acts on, and return the work."""
    for i in range(len(people.guess)):
        guess, latest = 0.0, people.history[0, i]
        for back in range(REMEMBERED):
            guess += _EXTRAPOLATION[back] * people.history[back, i]
        people.guess[i] = guess if 0.3 * latest <= guess <= 3 * latest else latest
    # From a guess far below P, a rate like 1 / P would empty the state at once, and that would look settled too.
    for watch in range(len(people.counts)):
        if people.guess[people.populations[watch]] < people.counts[watch] / 2:
            people.guess[people.populations[watch]] = people.counts[watch]
    people.masses[:tallies] = 0.0
    work = 0
    for track in people.tracks:
        if not track.driven:
            work += _run(program, people, people.masses, track, track.oldest, track.end)
    return work


@inline
def _attempt(program: Program, people: Population, phases: Phases, row: int, step: int, tallies: int) -> int:
    """Take the step with the guessed unknowns, and return the work.

    Entries that are only found after an inflow's newest cell has been stepped are among the unknowns.
    """
    trial, work = people.trial, 0
    for i in range(tallies):
        trial[i] = people.masses[i]
    for track in people.tracks:
        if track.driven and track.first <= step <= track.last:
            _copy(people.masses, trial, track, track.oldest, track.end)
    _mean_drivers(phases, row, 0.0, 1.0, people.driver_values)
    for track in people.tracks:
        if track.driven and track.first <= step <= track.last:
            if track.entry < 0 and phases.starts[row + 1] > phases.starts[row] + 1:
                work += _run_in_phases(program, people, phases, row, step, track)
            else:
                work += _run(program, people, trial, track, track.oldest, track.end)
    for track in people.tracks:
        if track.entry >= 0:
            for state in range(track.rows):
                entry = track.entry + state
                trial[track.row + state * track.stride + track.end] = trial[entry] + people.guess[entry]
                trial[entry] = 0.0
            people.transit[track.slot + track.end] = 0
            work += _run(program, people, trial, track, track.end, track.end + 1)
    return work + tallies + len(people.tracks)


@inline
def _run_in_phases(program: Program, people: Population, phases: Phases, row: int, step: int, segment: Record) -> int:
    """Step a segment under the drivers of its own phases. The births, which come last, restore the means."""
    begin, end = segment.begin if step == segment.first else 0.0, segment.finish if step == segment.last else 1.0
    _mean_drivers(phases, row, begin, end, people.driver_values)
    for j in range(program.n_counts):
        phases.scratch[j] = people.trial[j]
    work = _run(program, people, people.trial, segment, 0, 1)
    _note_excess(phases, row, begin, end, program.step, people.trial)
    return work + 2 * (program.n_counts + len(people.driver_values))


@inline
def _settled(program: Program, people: Population) -> bool:
    """Make the unknowns that were found the next guess, and say whether they are as they were guessed."""
    settled = True
    for i in range(len(people.guess)):
        found = max(people.trial[i], 0.0) / (program.step if i < program.n_counts else 1.0)
        if not abs(found - people.guess[i]) <= program.precision * found + 1e-290:
            settled = False
        people.guess[i] = found
    return settled


@inline
def _accept(people: Population, step: int) -> None:
    for i in range(len(people.guess)):
        for back in range(REMEMBERED - 1, 0, -1):
            people.history[back, i] = people.history[back - 1, i]
        people.history[0, i] = people.guess[i]
    for track in people.tracks:
        if track.first <= step <= track.last:
            changed = track.oldest if track.driven else track.end
            if track.entry >= 0:
                track.end += 1
            _copy(people.trial, people.masses, track, changed, track.end)
            _grow_older(people, track, step)


@inline
def _grow_older(people: Population, track: Record, step: int) -> None:
    limit = track.hold + (step + 1 == track.last)
    for slot in range(track.slot + track.oldest, track.slot + track.end):
        people.transit[uint64(slot)] = min(people.transit[uint64(slot)] + 1, limit)
    if track.end - track.oldest > 1 and people.transit[track.slot + track.oldest + 1] == track.hold:
        for row in range(track.rows):
            place = track.row + row * track.stride + track.oldest
            people.masses[place + 1] += people.masses[place]
        track.oldest += 1


@inline
def _copy(source: Floats, target: Floats, track: Record, low: int, high: int) -> None:
    for row in range(track.rows):
        start = track.row + row * track.stride
        for place in range(start + low, start + high):
            target[uint64(place)] = source[uint64(place)]


@inline
def _run(program: Program, people: Population, masses: Floats, track: Record, low: int, high: int) -> int:
    """Run a track's instructions on its particles from `low` to `high` − 1, and return the work."""
    if low == high:
        return 0
    transit, work = people.transit[track.slot :], 0
    for index in range(track.code, track.end_code):
        instruction = program.code[index]
        start, stop = _younger(transit, low, high, instruction.high), _younger(transit, low, high, instruction.low)
        work += 5
        if start < stop:
            driver = people.driver_values[instruction.driver] if instruction.driver else 1.0
            row = masses[instruction.row + start :]
            amount = _act(instruction, driver, program.tables, row, transit[start:stop], people.moved)
            for link in range(instruction.link, instruction.end_link):
                masses[program.link_targets[link]] += program.link_shares[link] * amount
            work += 15 + stop - start
    return work


@inline
def _younger(transit: Array, low: int, high: int, limit: int) -> int:
    """Return the first particle whose transit is below the limit."""
    if transit[low] < limit:
        return low
    if transit[high - 1] >= limit:
        return high
    while high - low > 1:
        middle = (low + high) >> 1
        if transit[middle] >= limit:
            low = middle
        else:
            high = middle
    return high


@vectorised
def _act(instruction: Record, driver: float, tables: Floats, row: Floats, transit: Array, moved: Floats) -> float:
    """Carry out an instruction on a row's particles, and return the amount that it finds."""
    table, amount = instruction.table, 0.0
    if instruction.action == READ:
        for p in range(len(transit)):
            amount += row[p] * tables[uint64(table + transit[p])]
        return amount * driver
    if instruction.action == SURVIVE:
        for p in range(len(transit)):
            row[p] *= tables[uint64(table + transit[p])]
    elif instruction.action == MOVE:
        for p in range(len(transit)):
            moved[p] = tables[uint64(table + transit[p])]
        for p in range(len(transit)):
            odds = _expm1(min(driver * moved[p], 1e20))
            row[p] /= 1 + odds
            moved[p] = row[p] * odds
            amount += moved[p]
    elif instruction.action == RECEIVE:
        share = instruction.share
        for p in range(len(transit)):
            row[p] += share * moved[p]
    else:
        for p in range(len(transit)):
            amount += row[p]
    return amount


@vectorised
def _expm1(x: float) -> float:
    """Return exp(x) − 1 to order 8, which is beyond any extrapolation. Unlike the library's, it vectorises."""
    high = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320))
    return x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * high))))


@inline
def _set_phase_drivers(phases: Phases, row: int, drivers: Drivers, means: Floats) -> bool:
    """Set each phase's drivers and use up the `excess`. Say whether a population has outgrown the crowding's tables."""
    outgrown, first, weighted_counts = False, phases.starts[row], phases.scratch
    for phase in range(phases.starts[row + 1] - first):
        for j in range(len(weighted_counts)):
            weighted_counts[j] = max(means[j] + phases.excess[phase, j], 0.0)
            phases.excess[phase, j] = 0.0
        outgrown |= set_drivers(drivers, weighted_counts, phases.forcing[first + phase], phases.driver_values[phase])
    return outgrown


@inline
def _mean_drivers(phases: Phases, row: int, begin: float, end: float, driver_values: Floats) -> None:
    """Fill in the mean of each driver over a part of the step."""
    first = phases.starts[row]
    driver_values[:] = 0.0
    for phase in range(phases.starts[row + 1] - first):
        share = _share(phases.spans[first + phase], begin, end)
        for driver in range(len(driver_values)):
            driver_values[driver] += share * phases.driver_values[phase, driver]


@inline
def _note_excess(phases: Phases, row: int, begin: float, end: float, step: float, weighted_counts: Floats) -> None:
    """Add to the `excess` for a segment that lives in part of the step, and has raised the sums from `scratch`."""
    first = phases.starts[row]
    for phase in range(phases.starts[row + 1] - first):
        span = phases.spans[first + phase]
        factor = (_share(span, begin, end) / (span[1] - span[0]) - 1) / step
        for j in range(len(phases.scratch)):
            phases.excess[phase, j] += factor * (weighted_counts[j] - phases.scratch[j])


@inline
def _share(span: Floats, begin: float, end: float) -> float:
    """Return the share of the part from `begin` to `end` that lies in the span."""
    return max(min(span[1], end) - max(span[0], begin), 0.0) / max(end - begin, 1e-100)
