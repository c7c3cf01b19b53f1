"""The steps of the cohort scheme, compiled once for every model.

A *track* is a set of particles that share their tables: the cells of a lane, or one leg. It has a row of masses for
each of its states, and its particles run from the oldest to the youngest. A step runs each track's instructions.
An instruction acts on one row, for the particles in a range of transits, and adds the amount that it finds to some
*tallies*. Tallies and masses lie in one vector: exposures, entries into lanes, the record, and then the rows.
After the network's own columns the record has each watched count, each one's drift, and what `residual` needs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from ....numerics.arrays import Array, Floats, Ints
from ....numerics.compiling import kernel, vectorised
from ..drive import Drivers, Record, leaps
from .phases import Phases, drive_phases, mean_drivers, note_excess
from .sliding import begin_search, try_other_sides

READ, SURVIVE, MOVE, RECEIVE, COUNT = range(5)
INSTRUCTION = np.dtype(
    [(name, np.int64) for name in ("action", "row", "table", "low", "high", "driver", "link", "end_link")]
    + [("share", np.float64)]
)
# Particles `oldest` to `end` − 1 are in use. Their transit stops rising at `hold`, but for the step `last`.
# A leg lives from the share `begin` of the step `first` to the share `finish` of the step `last`.
TRACK = np.dtype(
    [(name, np.int64) for name in ("code", "end_code", "row", "rows", "stride", "slot", "oldest", "end")]
    + [(name, np.int64) for name in ("entry", "hold", "first", "last", "driven")]
    + [("begin", np.float64), ("finish", np.float64)]
)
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
    """(REMEMBERED, unknowns): the exposures and late entries of the last steps, the latest first."""
    guess: Floats
    driven: Floats
    """The drivers' values."""
    counts: Floats
    """The watched counts at the start of the step."""
    crowds: Ints
    """The exposures that are their means."""
    search: Array
    """For the levels' sides."""


@kernel
def advance(
    program: Program, people: Population, drivers: Drivers, first: int, phases: Phases, crowd: float, record: Floats
) -> tuple[int, int, int]:
    """Take a step for each row of `record` (steps, width).

    Gives the status, the steps taken and the work done. `crowd` is the largest population that is tabulated.
    """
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
            largest = drive_phases(phases, row, drivers, people.guess)
            work += _attempt(program, people, phases, row, step, tallies) + len(drivers.weights) // 4
            iteration += 1
            if _settled(program, people) and (iteration > 2 or parts == 1):
                if not (len(counts) and try_other_sides(drivers.jumps, search, counts, drifts, program.precision)):
                    break
                iteration, tries = 0, tries + 1
        for phase in range(parts):
            for exposure in range(program.n_counts):
                phases.excess[phase, exposure] = 0.0
        if largest > crowd:
            return OUTGROWN, row, work
        for watch in range(len(counts)):
            if leaps(drivers.jumps.narrow, watch, counts[watch], counts[watch] + drifts[watch]):
                return UNSETTLED, row, work
            counts[watch] = people.trial[program.watched + watch]
        _write(program, people, record[row])
        _accept(people, step)
    return DONE, len(record), work


@vectorised
def _write(program: Program, people: Population, record: Floats) -> None:
    for column in range(len(record)):
        record[column] = people.trial[len(people.guess) + column]
    for flow in range(len(program.flows)):
        record[flow - len(program.flows)] = people.driven[program.flows[flow].driver]


@vectorised
def _prepare(program: Program, people: Population, step: int, tallies: int) -> int:
    """Guess the unknowns, and do once and for all the cells that no driver acts on."""
    for i in range(len(people.guess)):
        guess, latest = 0.0, people.history[0, i]
        for back in range(REMEMBERED):
            guess += _EXTRAPOLATION[back] * people.history[back, i]
        people.guess[i] = guess if 0.3 * latest <= guess <= 3 * latest else latest
    # From a guess far below P, a rate like 1 / P would empty the state at once, and that would look settled too.
    for watch in range(len(people.counts)):
        if people.guess[people.crowds[watch]] < people.counts[watch] / 2:
            people.guess[people.crowds[watch]] = people.counts[watch]
    for i in range(tallies):
        people.masses[i] = 0.0
    work = 0
    for track in people.tracks:
        if not track.driven:
            work += _run(program, people, people.masses, track, track.oldest, track.end)
    return work


@vectorised
def _attempt(program: Program, people: Population, phases: Phases, row: int, step: int, tallies: int) -> int:
    """The step, for the guessed unknowns. Entries that come after a lane's newborn have been done are `late`."""
    trial, work = people.trial, 0
    for i in range(tallies):
        trial[i] = people.masses[i]
    for track in people.tracks:
        if track.driven and track.first <= step <= track.last:
            _copy(people.masses, trial, track, track.oldest, track.end)
    mean_drivers(phases, row, 0.0, 1.0, people.driven)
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


@vectorised
def _run_in_phases(program: Program, people: Population, phases: Phases, row: int, step: int, leg: Record) -> int:
    """The births come last and last the whole step, which leaves the drivers at their means."""
    begin, end = leg.begin if step == leg.first else 0.0, leg.finish if step == leg.last else 1.0
    mean_drivers(phases, row, begin, end, people.driven)
    for exposure in range(program.n_counts):
        phases.scratch[exposure] = people.trial[exposure]
    work = _run(program, people, people.trial, leg, 0, 1)
    note_excess(phases, row, begin, end, program.step, people.trial)
    return work + 2 * (program.n_counts + len(people.driven))


@vectorised
def _settled(program: Program, people: Population) -> bool:
    settled = True
    for i in range(len(people.guess)):
        found = max(people.trial[i], 0.0) / (program.step if i < program.n_counts else 1.0)
        if not abs(found - people.guess[i]) <= program.precision * found + 1e-290:
            settled = False
        people.guess[i] = found
    return settled


@vectorised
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


@vectorised
def _grow_older(people: Population, track: Record, step: int) -> None:
    limit = track.hold + (step + 1 == track.last)
    for slot in range(track.slot + track.oldest, track.slot + track.end):
        people.transit[uint64(slot)] = min(people.transit[uint64(slot)] + 1, limit)
    if track.end - track.oldest > 1 and people.transit[track.slot + track.oldest + 1] == track.hold:
        for row in range(track.rows):
            place = track.row + row * track.stride + track.oldest
            people.masses[place + 1] += people.masses[place]
        track.oldest += 1


@vectorised
def _copy(source: Floats, target: Floats, track: Record, low: int, high: int) -> None:
    for row in range(track.rows):
        start = track.row + row * track.stride
        for place in range(start + low, start + high):
            target[uint64(place)] = source[uint64(place)]


@vectorised
def _run(program: Program, people: Population, masses: Floats, track: Record, low: int, high: int) -> int:
    """A track's instructions, on its particles from `low` to `high` − 1. Gives the work."""
    if low == high:
        return 0
    transit, work = people.transit[track.slot :], 0
    for index in range(track.code, track.end_code):
        instruction = program.code[index]
        start, stop = _younger(transit, low, high, instruction.high), _younger(transit, low, high, instruction.low)
        work += 5
        if start < stop:
            amount = _act(program, people, instruction, masses[instruction.row + start :], transit[start:stop])
            for link in range(instruction.link, instruction.end_link):
                masses[program.link_targets[link]] += program.link_shares[link] * amount
            work += 15 + stop - start
    return work


@vectorised
def _younger(transit: Array, low: int, high: int, limit: int) -> int:
    """The first particle whose transit is below the limit."""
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
def _act(program: Program, people: Population, instruction: Record, row: Floats, transit: Array) -> float:
    tables, table = program.tables, instruction.table
    driver = people.driven[instruction.driver] if instruction.driver else 1.0
    amount, moved = 0.0, people.moved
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
    """To order 8, which is beyond any extrapolation. Unlike the library's it runs in vector registers."""
    high = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320))
    return x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * high))))
