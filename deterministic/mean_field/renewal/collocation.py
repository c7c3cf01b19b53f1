"""The renewal equations solved one panel after another, by iteration at the nodes.

Panels end at the known breaks and otherwise adapt their length, which grades them towards singularities. Something
may pass between the nodes. So a panel is accepted only if it also keeps the exact balances of the people in each source
and of the infectivity and fertility that they have still to spend, and if the equations nearly hold at its two ends.
"""

from __future__ import annotations

import math

import numpy as np

from ....numerics.arrays import Array, Floats, Ints, record_type
from ....numerics.compiling import kernel, vectorised
from ..drivers import Drivers, Record, set_drivers
from .history import History, update_tree
from .level_events import choose_sides, first_event, set_sides
from .polynomials import NODES, POINTS, TAIL, TO_ENDS, WEIGHTS, dot, polynomial
from .renewal_equations import Equations, Workspace, bounded_exp, gather_known, sweep

PROGRESS = record_type("panels work", "step doubt")
DONE, STALLED, OUTGROWN = range(3)

_MOST_ITERATIONS = 60
_MOST_DISCOUNT = 6.0


@kernel
def advance(
    equations: Equations,
    drivers: Drivers,
    sources: Array,
    history: History,
    space: Workspace,
    progresses: Array,
    stops: Floats,
    record: Floats,
) -> int:
    """Add panels until the last of the `stops`, or until `record` (panels, width, POINTS) is full.

    The record takes the states' counts and the flows' rates.
    """
    progress, stop, row, event = progresses[0], 0, 0, np.inf
    while stop < len(stops) and row < len(record):
        start = history.edges[progress.panels]
        shortest = max(2e-13 * start, 1e-120 * stops[-1])
        room = stops[stop] - start
        parts = math.ceil(room / max(progress.step, shortest) - 0.1) if room < 3 * progress.step else 0
        end = stops[stop] if 0 < room < 1.1 * progress.step else start + (room / parts if parts else progress.step)
        cut, event = event < end, min(event, end)
        end, step, event = event, event - start, np.inf
        progress.work += gather_known(equations, sources, history, space, progress.panels, step)
        iterations, outgrown = _iterate(equations, drivers, sources, space, step)
        progress.work += iterations * (len(equations.link_targets) // 2 + 4 * len(sources) + len(drivers.weights) // 10)
        solved = iterations < _MOST_ITERATIONS
        excess, people = _misfit(equations, sources, space, step) if solved else (np.inf, 0.0)
        if excess <= 1 and len(space.counts) and step > 1.2 * shortest:
            share = first_event(equations, drivers, space)
            if share < 1:
                event = start + max(share * step, shortest)
                continue
            excess = max(excess, _misfit_at_ends(equations, drivers, sources, space, step))
        if not excess <= 1 and step > 1.2 * shortest:
            progress.step = max(step * (0.4 if not solved else max(0.8 * excess ** (-1 / 6), 0.05)), shortest)
            continue
        if not solved:
            return STALLED
        if outgrown:
            return OUTGROWN
        progress.doubt += people if excess > 1 else 0.0
        _accept(equations, sources, history, space, progress.panels, end, record[row])
        growth = min(0.85 * max(excess, 1e-9) ** (-1 / POINTS), 1.0 if iterations > 40 else 4.0)
        was_cut = cut or end == stops[stop]
        progress.step = max(step * growth, shortest, progress.step if was_cut and growth > 1 else 0.0)
        progress.panels, row, stop = progress.panels + 1, row + 1, stop + (end == stops[stop])
    return DONE


@vectorised
def _iterate(equations: Equations, drivers: Drivers, sources: Array, space: Workspace, step: float) -> tuple[int, bool]:
    """Solve a panel's equations. Return the iterations, and whether a population outgrew the crowding's tables."""
    guess, tallies, outgrown = space.guess, space.tallies, False
    guess[:] = 0.0
    for iteration in range(1, _MOST_ITERATIONS):
        outgrown, unsteady = False, 0.0
        for i in range(POINTS):
            for j in range(equations.n_counts):
                space.weighted_counts[j] = max(guess[j, i], 0.0)
            _floor_divisors(equations, drivers, space.weighted_counts)
            if len(space.sides) and iteration > 1:
                unsteady = max(unsteady, choose_sides(equations, drivers, sources, space, i))
            outgrown |= set_drivers(drivers, space.weighted_counts, space.forcing[i], space.driver_values[i])
            # Crowding is not read before P is known: at 0, a rate like 1 / P would empty its state.
            if iteration == 1 and len(space.counts):
                space.driver_values[i, 1:] = 0.0
        sweep(equations, sources, space, step)
        settled = iteration > 1 + (len(space.counts) > 0) and unsteady <= max(0.01 * equations.precision, 1e-12)
        for unknown in range(len(guess)):
            change = size = 0.0
            for i in range(POINTS):
                change += abs(tallies[unknown, i] - guess[unknown, i])
                size += abs(tallies[unknown, i])
                guess[unknown, i] = tallies[unknown, i]
            if not size < 1e290:
                return _MOST_ITERATIONS, outgrown
            settled &= change <= max(0.003 * equations.precision, 1e-13) * size + 1e-280
        if settled:
            return iteration, outgrown
    return _MOST_ITERATIONS, outgrown


@vectorised
def _floor_divisors(equations: Equations, drivers: Drivers, weighted_counts: Floats) -> None:
    """Keep a hazard X / P finite as it empties P. The last sliver of people then leaves within an `instant`."""
    for j in range(len(drivers.divisors)):
        divisor = drivers.divisors[j]
        if divisor >= 0:
            least = min(weighted_counts[j] * equations.instant, equations.sliver)
            weighted_counts[divisor] = max(weighted_counts[divisor], least)


@vectorised
def _misfit(equations: Equations, sources: Array, space: Workspace, step: float) -> tuple[float, float]:
    """Return the panel's estimated error over the error allowed, and the same error in people."""
    record = space.tallies[len(space.guess) :]
    floor, worst, people = _floor(equations.roles, record) + equations.fewest, 0.0, 0.0
    unseen = 0.0
    for column in range(len(record)):
        size, error = abs(dot(WEIGHTS, record[column])) / 2, _tail(record[column])
        if equations.roles[column] == 0:
            size, error = space.totals[column] + step * size, step * error / POINTS
            unseen += 2 * equations.dropped * space.totals[column]
        worst, people = max(worst, error / (size + floor)), max(people, error)
    for index in range(len(sources)):
        source, spent = sources[index], space.spent[index]
        entered = left = 0.0
        for i in range(POINTS):
            entered += step / 2 * WEIGHTS[i] * space.entering[index, i] * bounded_exp(-spent[i])
        for integral in range(source.integral, source.integral + source.integrals):
            left += step / 2 * dot(WEIGHTS, space.integrals[integral]) * equations.outflow[integral]
        # A pulse of leavers could pass between the nodes, but would still show in this balance.
        lost = abs(source.count + entered - left - _count_at_end(space, source, index))
        size = abs(source.count) + abs(entered) + floor
        error = max(step * _tail(space.entering[index]) / POINTS, lost - unseen - 10 * equations.fitted * size)
        for window in range(source.windows):
            error = max(error, _unspent(equations, source, space, index, window, step, size) - unseen)
        worst, people = max(worst, error / size), max(people, error)
        if spent[POINTS] > _MOST_DISCOUNT and size > 2 * floor:
            worst = max(worst, equations.precision * (spent[POINTS] / _MOST_DISCOUNT) ** 6)
    return worst / equations.precision, people


@vectorised
def _unspent(
    equations: Equations, source: Record, space: Workspace, index: int, window: int, step: float, people: float
) -> float:
    """Return what the nodes miss of a window's integral over the panel, as a share of the source's `people`."""
    summed = source.integral + 1 + window
    to_come, spent = summed + source.windows, space.spent[index]
    each = polynomial(equations.tables.coefficients[source.row + to_come - source.integral], -1.0)
    before, used = space.past[POINTS + 1, to_come], 0.0
    after = space.past[POINTS, to_come] + dot(space.own[POINTS, to_come], space.coefficients[index])
    for i in range(POINTS):
        net = space.integrals[summed, i] * bounded_exp(spent[i]) - each * space.entering[index, i]
        used += step / 2 * WEIGHTS[i] * net
    size = abs(before) + abs(each) * people + 1e-290
    return people * (abs(before - used - after) * bounded_exp(-spent[POINTS]) / size - 10 * equations.fitted)


@vectorised
def _misfit_at_ends(equations: Equations, drivers: Drivers, sources: Array, space: Workspace, step: float) -> float:
    """Return the error, over that allowed, from a corner of crowding between an end and the node next to it."""
    smallest, worst = np.inf, 0.0
    for count in space.counts:
        smallest = min(smallest, abs(count))
    floor = _floor(equations.roles, space.tallies[len(space.guess) :]) + equations.fewest + smallest
    for end in range(2):
        node, gap = end * (POINTS - 1), step * (1 + NODES[0]) / 4
        for j in range(equations.n_counts):
            space.weighted_counts[j] = max(dot(TO_ENDS[end], space.guess[j]), 0.0)
        _floor_divisors(equations, drivers, space.weighted_counts)
        set_sides(drivers, space, TO_ENDS[end])
        for curve in range(space.forcing.shape[1]):
            space.end_forcing[curve] = dot(TO_ENDS[end], space.forcing[:, curve])
        set_drivers(drivers, space.weighted_counts, space.end_forcing, space.end_drivers)
        for driver in range(len(space.end_drivers)):
            extrapolated = dot(TO_ENDS[end], space.driver_values[:, driver])
            space.end_drivers[driver] = gap * abs(space.end_drivers[driver] - extrapolated)
        for birth in range(equations.births):
            size = step * dot(WEIGHTS, space.integrals[birth]) + floor
            worst = max(worst, space.end_drivers[equations.terms[birth].driver] / size)
        for source in sources:
            people = abs(space.integrals[source.integral, node])
            for move in equations.terms[source.move : source.end_move]:
                size = step * abs(space.integrals[source.integral + move.integral, node]) + floor
                worst = max(worst, move.factor * people * space.end_drivers[move.driver] / size)
    return worst / equations.precision


@vectorised
def _floor(roles: Ints, record: Floats) -> float:
    """Return a number of people too small to matter beside the infected or, if there are none, beside everyone."""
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
        source.mass *= bounded_exp(-spent)
        if index < equations.n_inflows:
            history.discounts[index, panel + 1] = history.discounts[index, panel] + spent
            for power in range(POINTS):
                history.entries[index, panel, power] = bounded_exp(-spent) * space.coefficients[index, power]
    update_tree(history, panel, panel + 1)
    for column in range(len(record)):
        values = space.tallies[len(space.guess) + column]
        space.totals[column] += (end - history.edges[panel]) / 2 * dot(WEIGHTS, values)
        for i in range(POINTS):
            record[column, i] = values[i]


@vectorised
def _count_at_end(space: Workspace, source: Record, index: int) -> float:
    own = dot(space.own[POINTS, source.integral], space.coefficients[index])
    return bounded_exp(-space.spent[index, POINTS]) * (space.past[POINTS, source.integral] + own)


@vectorised
def _tail(values: Floats) -> float:
    return abs(dot(TAIL[0], values)) + abs(dot(TAIL[1], values))
