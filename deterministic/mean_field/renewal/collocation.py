"""One panel after another: the collocation equations, their iteration, and the choice of each panel's length.

A *reading* is a sum over one source's people at each node: its kernels' functions, then its exits at atoms, then
its moves. Links add readings to *tallies*: the exposures, the entries into lanes, and the record.

The equations hold at the nodes, and something may pass between those. So a panel is accepted only if it also keeps
the books, which are exact, of the people in each source and of the infectivity and fertility that they have still to
spend, and if the equations nearly hold at its two ends.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Array, Floats, Ints
from ....numerics.compiling import kernel, vectorised
from ..drive import Curves, Drivers, Record, cell_of, curve_at, drive
from .history import History, Tables, convolve, dot, own_panel, plant, polynomial, position
from .rule import NODES, POINTS, RUNNING_SUM, TAIL, TO_ENDS, TO_POWERS, WEIGHTS
from .sliding import choose_sides, first_event, set_sides

TERM = np.dtype([("reading", np.int64), ("driver", np.int64), ("factor", np.float64), ("delay", np.float64)])
"""An exit at an atom (with a delay), a move or a birth (with a driver)."""
CLOCK = np.dtype([("panels", np.int64), ("work", np.int64), ("step", np.float64), ("doubt", np.float64)])
DONE, STALLED, OUTGROWN = range(3)

_MOST_ITERATIONS = 60
_MOST_DISCOUNT = 6.0


class Equations(NamedTuple):
    tables: Tables
    terms: Array
    births: int
    """The first terms."""
    link_starts: Ints
    """By reading."""
    link_targets: Ints
    link_shares: Floats
    outflow: Array
    """Whether each reading takes people from its source."""
    drifts: Floats
    """(readings, watched counts): the change for each person who moves. For a source's people, whether they count."""
    crowds: Ints
    """The exposure that is each watched count."""
    forcing: Curves
    roles: Ints
    """For each entry of the record: 0 for a running total, 1 for a state, 2 for a state that sets the `floor`."""
    n_counts: int
    n_lanes: int
    precision: float
    """The error allowed in a panel, relative to the people concerned."""
    fitted: float
    """The precision of the kernels."""
    fewest: float
    """A number of people that never matters."""
    dropped: float
    """The share of a cohort that outlives its kernels, and so leaves the books unseen."""
    instant: float
    sliver: float
    """A time and a number of people that are too small to matter, though not to be resolved."""


class Workspace(NamedTuple):
    """The last axis runs over the nodes. In `past` and `own`, two more stand for the panel's end and start."""

    past: Floats
    """(POINTS + 2, readings): from earlier panels, or from a leg."""
    own: Floats
    """(POINTS + 2, readings, POINTS): the weights of this panel's coefficients."""
    readings: Floats
    tallies: Floats
    guess: Floats
    """Exposures, then the entries that are only found after their lane has been done."""
    driven: Floats
    """(POINTS, drivers)."""
    inflow: Floats
    """(sources, POINTS): the rate of entry times exp(Λ)."""
    coefficients: Floats
    """The same, as a polynomial."""
    spent: Floats
    """(sources, POINTS + 1): Λ from the panel's start."""
    totals: Floats
    """The running totals so far, for the scale of errors."""
    vector: Floats
    forcing: Floats
    """(POINTS, curves)."""
    counts: Floats
    """The watched counts at the panel's start."""
    sides: Floats
    """(levels, POINTS), not yet cut to [0, 1]."""
    powers: Floats
    """(2, POINTS): scratch for polynomials."""
    beyond: Floats
    """The drivers at one end of the panel."""
    ahead: Floats
    """The forcing there."""


@kernel
def advance(
    equations: Equations,
    drivers: Drivers,
    sources: Array,
    history: History,
    space: Workspace,
    clocks: Array,
    stops: Floats,
    crowd: float,
    record: Floats,
) -> int:
    """Add panels until the last of the `stops`, or until `record` (panels, width, POINTS) is full.

    The record takes the states' counts and the flows' rates. `crowd` is the largest population that is tabulated.
    """
    clock, stop, row, event = clocks[0], 0, 0, np.inf
    while stop < len(stops) and row < len(record):
        start = history.edges[clock.panels]
        shortest = max(2e-13 * start, 1e-120 * stops[-1])
        room = stops[stop] - start
        parts = math.ceil(room / max(clock.step, shortest) - 0.1) if room < 3 * clock.step else 0
        end = stops[stop] if 0 < room < 1.1 * clock.step else start + (room / parts if parts else clock.step)
        cut, event = event < end, min(event, end)
        end, step, event = event, event - start, np.inf
        clock.work += _gather(equations, sources, history, space, clock.panels, step)
        iterations, largest = _iterate(equations, drivers, sources, space, step)
        clock.work += iterations * (len(equations.link_targets) // 2 + 4 * len(sources) + len(drivers.weights) // 10)
        solved = iterations < _MOST_ITERATIONS
        excess, heads = _misfit(equations, sources, space, step) if solved else (np.inf, 0.0)
        if excess <= 1 and len(space.counts) and step > 1.2 * shortest:
            share = first_event(equations, drivers, space)
            if share < 1:
                event = start + max(share * step, shortest)
                continue
            excess = max(excess, _misfit_at_ends(equations, drivers, sources, space, step))
        if not excess <= 1 and step > 1.2 * shortest:
            clock.step = max(step * (0.4 if not solved else max(0.8 * excess ** (-1 / 6), 0.05)), shortest)
            continue
        if not solved:
            return STALLED
        if largest > crowd:
            return OUTGROWN
        clock.doubt += heads if excess > 1 else 0.0
        _accept(equations, sources, history, space, clock.panels, end, record[row])
        growth = min(0.85 * max(excess, 1e-9) ** (-1 / POINTS), 1.0 if iterations > 40 else 4.0)
        clock.step = max(step * growth, shortest, clock.step if (cut or end == stops[stop]) and growth > 1 else 0.0)
        clock.panels, row, stop = clock.panels + 1, row + 1, stop + (end == stops[stop])
    return DONE


@vectorised
def _gather(equations: Equations, sources: Array, history: History, space: Workspace, panels: int, step: float) -> int:
    """All that does not depend on the unknowns."""
    tables, start, work = equations.tables, history.edges[panels], 0
    for watch in range(len(space.counts)):
        space.counts[watch] = 0.0
        for source in sources:
            space.counts[watch] += equations.drifts[source.reading, watch] * source.count
    for i in range(POINTS + 2):
        since = step * (1 + NODES[i]) / 2 if i < POINTS else step if i == POINTS else 0.0
        for curve in range(space.forcing.shape[1] if i < POINTS else 0):
            space.forcing[i, curve] = curve_at(equations.forcing, curve, start + since)
        for index in range(len(sources)):
            source = sources[index]
            if i > POINTS and not source.windows:
                continue
            past, own = space.past[i, source.reading :], space.own[i, source.reading :]
            for reading in range(source.readings):
                past[reading] = 0.0
                for power in range(POINTS):
                    own[reading, power] = 0.0
            if index < equations.n_lanes:
                work += convolve(tables, history, source, index, panels, start + since, past[: source.functions])
                work += own_panel(tables, source, since, step, own)
                for term in range(source.atom, source.end_atom):
                    _delayed(history, equations.terms[term], index, panels, since, step, past, own)
            else:
                _of_leg(tables, source, (start - source.start) + since, past)
    return work + len(sources)


@vectorised
def _delayed(
    history: History, atom: Record, lane: int, panels: int, since: float, step: float, past: Floats, own: Floats
) -> None:
    if since > atom.delay:
        term, x = atom.factor, 2 * (since - atom.delay) / step - 1
        for power in range(POINTS):
            own[atom.reading, power] += term
            term *= x
        return
    entered = history.edges[panels] + (since - atom.delay)
    if panels and entered >= history.edges[0]:
        panel = cell_of(history.edges, 0, panels, entered)
        discount = math.exp(history.discounts[lane, panel + 1] - history.discounts[lane, panels])
        rate = polynomial(history.entries[lane, panel], position(history.edges, panel, entered))
        past[atom.reading] += atom.factor * discount * rate


@vectorised
def _of_leg(tables: Tables, source: Record, since: float, sums: Floats) -> None:
    cell = cell_of(tables.edges, source.cell, source.end_cell, since)
    row, x = source.row + (cell - source.cell) * source.functions, min(position(tables.edges, cell, since), 1.0)
    for function in range(source.functions):
        sums[function] = source.mass * polynomial(tables.coefficients[row + function], max(x, -1.0))


@vectorised
def _iterate(
    equations: Equations, drivers: Drivers, sources: Array, space: Workspace, step: float
) -> tuple[int, float]:
    """Gives the iterations, and the largest population that crowding was read at."""
    guess, tallies, largest = space.guess, space.tallies, 0.0
    for unknown in range(len(guess)):
        for i in range(POINTS):
            guess[unknown, i] = 0.0
    for iteration in range(1, _MOST_ITERATIONS):
        largest = unsteady = 0.0
        for i in range(POINTS):
            for exposure in range(equations.n_counts):
                space.vector[exposure] = max(guess[exposure, i], 0.0)
            _floor_divisors(equations, drivers, space.vector)
            if len(space.sides) and iteration > 1:
                unsteady = max(unsteady, choose_sides(equations, drivers, sources, space, i))
            largest = max(largest, drive(drivers, space.vector, space.forcing[i], space.driven[i]))
            # Crowding is not read before P is known: at 0, a rate like 1 / P would empty its state.
            for driver in range(1, space.driven.shape[1] if iteration == 1 and len(space.counts) else 0):
                space.driven[i, driver] = 0.0
        _sweep(equations, sources, space, step)
        settled = iteration > 1 + (len(space.counts) > 0) and unsteady <= max(0.01 * equations.precision, 1e-12)
        for unknown in range(len(guess)):
            change = size = 0.0
            for i in range(POINTS):
                change += abs(tallies[unknown, i] - guess[unknown, i])
                size += abs(tallies[unknown, i])
                guess[unknown, i] = tallies[unknown, i]
            if not size < 1e290:
                return _MOST_ITERATIONS, largest
            settled &= change <= max(0.003 * equations.precision, 1e-13) * size + 1e-280
        if settled:
            return iteration, largest
    return _MOST_ITERATIONS, largest


@vectorised
def _floor_divisors(equations: Equations, drivers: Drivers, exposures: Floats) -> None:
    """Keep a hazard X / P finite as it empties P. The last sliver of people then leaves within an `instant`."""
    for exposure in range(len(drivers.divisors)):
        divisor = drivers.divisors[exposure]
        if divisor >= 0:
            exposures[divisor] = max(exposures[divisor], min(exposures[exposure] * equations.instant, equations.sliver))


@vectorised
def _sweep(equations: Equations, sources: Array, space: Workspace, step: float) -> None:
    """Births, legs and then lanes, so that most entries are known before they are needed."""
    for tally in range(len(space.tallies)):
        for i in range(POINTS):
            space.tallies[tally, i] = 0.0
    for birth in range(equations.births):
        for i in range(POINTS):
            space.readings[birth, i] = space.driven[i, equations.terms[birth].driver]
    _tally(equations, space, 0, equations.births)
    for turn in range(len(sources)):
        index = (turn + equations.n_lanes) % len(sources)
        source = sources[index]
        _discount(equations, source, space, space.spent[index], step)
        if index < equations.n_lanes:
            _enter(space, index, equations.n_counts + index)
        _read(equations, source, space, index)
        _tally(equations, space, source.reading, source.reading + source.readings)


@vectorised
def _discount(equations: Equations, source: Record, space: Workspace, spent: Floats, step: float) -> None:
    for i in range(POINTS + 1):
        spent[i] = 0.0
    for term in range(source.move, source.end_move):
        move = equations.terms[term]
        for j in range(POINTS):
            rate = step / 2 * move.factor * space.driven[j, move.driver]
            spent[POINTS] += WEIGHTS[j] * rate
            for i in range(POINTS):
                spent[i] += RUNNING_SUM[i, j] * rate


@vectorised
def _enter(space: Workspace, lane: int, entry: int) -> None:
    for i in range(POINTS):
        space.inflow[lane, i] = (space.tallies[entry, i] + space.guess[entry, i]) * _exp(space.spent[lane, i])
        space.tallies[entry, i] = 0.0
    for power in range(POINTS):
        space.coefficients[lane, power] = dot(TO_POWERS[power], space.inflow[lane])


@vectorised
def _read(equations: Equations, source: Record, space: Workspace, index: int) -> None:
    first, moves = source.reading, source.end_move - source.move
    for i in range(POINTS):
        discount = _exp(-space.spent[index, i])
        for reading in range(first, first + source.readings - moves):
            own = dot(space.own[i, reading], space.coefficients[index]) if index < equations.n_lanes else 0.0
            space.readings[reading, i] = discount * (space.past[i, reading] + own)
        for term in range(source.move, source.end_move):
            move = equations.terms[term]
            space.readings[first + move.reading, i] = (
                move.factor * space.driven[i, move.driver] * space.readings[first, i]
            )


@vectorised
def _tally(equations: Equations, space: Workspace, first: int, end: int) -> None:
    for reading in range(first, end):
        for link in range(equations.link_starts[reading], equations.link_starts[reading + 1]):
            target, share = space.tallies[equations.link_targets[link]], equations.link_shares[link]
            for i in range(POINTS):
                target[i] += share * space.readings[reading, i]


@vectorised
def _misfit(equations: Equations, sources: Array, space: Workspace, step: float) -> tuple[float, float]:
    """The panel's estimated error over the error allowed, and the same error in heads."""
    record = space.tallies[len(space.guess) :]
    floor, worst, heads = _floor(equations.roles, record) + equations.fewest, 0.0, 0.0
    unseen = 0.0
    for column in range(len(record)):
        size, error = abs(dot(WEIGHTS, record[column])) / 2, _tail(record[column])
        if equations.roles[column] == 0:
            size, error = space.totals[column] + step * size, step * error / POINTS
            unseen += 2 * equations.dropped * space.totals[column]
        worst, heads = max(worst, error / (size + floor)), max(heads, error)
    for index in range(len(sources)):
        source, spent = sources[index], space.spent[index]
        entered = left = 0.0
        for i in range(POINTS):
            entered += step / 2 * WEIGHTS[i] * space.inflow[index, i] * _exp(-spent[i])
        for reading in range(source.reading, source.reading + source.readings):
            left += step / 2 * dot(WEIGHTS, space.readings[reading]) * equations.outflow[reading]
        # A pulse of leavers could pass between the nodes, but not out of the books.
        lost = abs(source.count + entered - left - _count_at_end(space, source, index))
        size = abs(source.count) + abs(entered) + floor
        error = max(step * _tail(space.inflow[index]) / POINTS, lost - unseen - 10 * equations.fitted * size)
        for window in range(source.windows):
            error = max(error, _unspent(equations, source, space, index, window, step, size) - unseen)
        worst, heads = max(worst, error / size), max(heads, error)
        if spent[POINTS] > _MOST_DISCOUNT and size > 2 * floor:
            worst = max(worst, equations.precision * (spent[POINTS] / _MOST_DISCOUNT) ** 6)
    return worst / equations.precision, heads


@vectorised
def _unspent(
    equations: Equations, source: Record, space: Workspace, index: int, window: int, step: float, people: float
) -> float:
    """Return what the nodes miss of a window's integral over the panel, as a share of the source's `people`."""
    summed = source.reading + 1 + window
    to_come, spent = summed + source.windows, space.spent[index]
    each = polynomial(equations.tables.coefficients[source.row + to_come - source.reading], -1.0)
    before, used = space.past[POINTS + 1, to_come], 0.0
    after = space.past[POINTS, to_come] + dot(space.own[POINTS, to_come], space.coefficients[index])
    for i in range(POINTS):
        used += step / 2 * WEIGHTS[i] * (space.readings[summed, i] * _exp(spent[i]) - each * space.inflow[index, i])
    size = abs(before) + abs(each) * people + 1e-290
    return people * (abs(before - used - after) * _exp(-spent[POINTS]) / size - 10 * equations.fitted)


@vectorised
def _misfit_at_ends(equations: Equations, drivers: Drivers, sources: Array, space: Workspace, step: float) -> float:
    """Return the error, over that allowed, from a corner of crowding between an end and the node next to it."""
    floor, worst = _floor(equations.roles, space.tallies[len(space.guess) :]) + equations.fewest, 0.0
    for end in range(2):
        node, gap = end * (POINTS - 1), step * (1 + NODES[0]) / 4
        for exposure in range(equations.n_counts):
            space.vector[exposure] = max(dot(TO_ENDS[end], space.guess[exposure]), 0.0)
        _floor_divisors(equations, drivers, space.vector)
        set_sides(drivers, space, TO_ENDS[end])
        for curve in range(space.forcing.shape[1]):
            space.ahead[curve] = dot(TO_ENDS[end], space.forcing[:, curve])
        drive(drivers, space.vector, space.ahead, space.beyond)
        for driver in range(len(space.beyond)):
            space.beyond[driver] = gap * abs(space.beyond[driver] - dot(TO_ENDS[end], space.driven[:, driver]))
        for birth in range(equations.births):
            size = step * dot(WEIGHTS, space.readings[birth]) + _smallest(space.counts) + floor
            worst = max(worst, space.beyond[equations.terms[birth].driver] / size)
        for source in sources:
            people = abs(space.readings[source.reading, node])
            for move in equations.terms[source.move : source.end_move]:
                size = step * abs(space.readings[source.reading + move.reading, node]) + _smallest(space.counts) + floor
                worst = max(worst, move.factor * people * space.beyond[move.driver] / size)
    return worst / equations.precision


@vectorised
def _smallest(values: Floats) -> float:
    least = np.inf
    for value in values:
        least = min(least, abs(value))
    return least


@vectorised
def _floor(roles: Ints, record: Floats) -> float:
    """A number of people so small, beside the infected or else beside everyone, that its own digits do not matter."""
    infected = everyone = 0.0
    for column in range(len(record)):
        count = abs(dot(WEIGHTS, record[column])) / 2
        infected, everyone = infected + count * (roles[column] == 2), everyone + count * (roles[column] > 0)
    return 1e-3 * (infected if infected > 0 else 1e-3 * everyone)


@vectorised
def _accept(
    equations: Equations, sources: Array, history: History, space: Workspace, panel: int, end: float, record: Floats
) -> None:
    history.edges[panel + 1] = end
    for index in range(len(sources)):
        source, spent = sources[index], space.spent[index, POINTS]
        source.count = _count_at_end(space, source, index)
        source.mass *= _exp(-spent)
        if index < equations.n_lanes:
            history.discounts[index, panel + 1] = history.discounts[index, panel] + spent
            for power in range(POINTS):
                history.entries[index, panel, power] = _exp(-spent) * space.coefficients[index, power]
    plant(history, panel, panel + 1)
    for column in range(len(record)):
        values = space.tallies[len(space.guess) + column]
        space.totals[column] += (end - history.edges[panel]) / 2 * dot(WEIGHTS, values)
        for i in range(POINTS):
            record[column, i] = values[i]


@vectorised
def _count_at_end(space: Workspace, source: Record, index: int) -> float:
    own = dot(space.own[POINTS, source.reading], space.coefficients[index])
    return _exp(-space.spent[index, POINTS]) * (space.past[POINTS, source.reading] + own)


@vectorised
def _tail(values: Floats) -> float:
    return abs(dot(TAIL[0], values)) + abs(dot(TAIL[1], values))


@vectorised
def _exp(x: float) -> float:
    """Finite whatever the iteration tries, and free where no driver acts."""
    return math.exp(min(max(x, -300.0), 300.0)) if x else 1.0
