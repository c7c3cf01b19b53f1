"""The jumps in crowding within a panel, and when they are reached. See `drivers` for the terms.

A count that starts a panel away from a level keeps its side, and the panel is cut where the count arrives. For one
that starts at a level, the side at each node is the one that stops its drift, cut to [0, 1]. That one rule holds a
count, lets it go, and lets it cross.
"""

from __future__ import annotations

from ....numerics.arrays import Array, Floats
from ....numerics.compiling import vectorised
from ..drivers import Drivers, leaps, set_drivers
from .polynomials import POINTS, dot, polynomial, to_powers
from .renewal_equations import Equations, Workspace

_BELOW, _ABOVE = -1.0, 2.0
"""Sides that are well clear of holding."""
_SAMPLES = 128


@vectorised
def choose_sides(equations: Equations, drivers: Drivers, sources: Array, space: Workspace, node: int) -> float:
    """Set each level's side at a node, from the last sweep's integrals, and return the largest change."""
    levels, sides, change = drivers.jumps.levels, drivers.jumps.sides, 0.0
    for index in range(len(levels)):
        level = levels[index]
        if not _is_at(equations, space.counts[level.watch], level.at):
            space.sides[index, node] = _ABOVE if space.counts[level.watch] > level.at else _BELOW
        sides[index] = _share(space.sides[index, node])
    for index in range(len(levels)):
        level, before = levels[index], sides[index]
        if _is_at(equations, space.counts[level.watch], level.at):
            sides[index] = 0.0
            below = _drift(equations, drivers, sources, space, node, level.watch)
            sides[index] = 1.0
            above = _drift(equations, drivers, sources, space, node, level.watch)
            if below > above:
                side = min(max(below / (below - above), _BELOW), _ABOVE)
            else:  # A count that nothing moves is above its level, since curves are continuous from the right.
                side = _ABOVE if above >= 0 else _BELOW
            space.sides[index, node], sides[index] = side, _share(side)
            change = max(change, abs(sides[index] - before))
    return change


@vectorised
def set_sides(drivers: Drivers, space: Workspace, weights: Floats) -> None:
    """Set the sides to those at the place that `weights` interpolate to."""
    for index in range(len(space.sides)):
        drivers.jumps.sides[index] = _share(dot(weights, space.sides[index]))


@vectorised
def first_event(equations: Equations, drivers: Drivers, space: Workspace) -> float:
    """Return the share of the panel after which a side is wrong, or that a narrow stretch allows. It may be 1."""
    share, counts, sides = 1.0, space.powers[0], space.powers[1]
    for watch in range(len(space.counts)):
        values = space.guess[equations.populations[watch]]
        to_powers(values, counts)
        for i in range(POINTS + 1):
            before = values[i - 1] if i else space.counts[watch]
            after = values[i] if i < POINTS else polynomial(counts, 1.0)
            share = 0.5 if leaps(drivers.jumps.narrow, watch, before, after) else share
    for index in range(len(space.sides)):
        level = drivers.jumps.levels[index]
        slack = 2 * _slack(equations, level.at)
        to_powers(space.guess[level.population], counts)
        to_powers(space.sides[index], sides)
        for sample in range(1, _SAMPLES + 1):
            x = 2 * sample / _SAMPLES - 1
            excess, side = polynomial(counts, x) - level.at, polynomial(sides, x)
            if (excess > slack and side < 1) or (excess < -slack and side > 0):
                held = _is_at(equations, space.counts[level.watch], level.at)
                share = min(share, (1 + x) / 4 if held else (1 + _arrival(counts, level.at, x)) / 2)
                break
    return share


@vectorised
def _arrival(counts: Floats, level: float, late: float) -> float:
    """Bisect for the place before `late` at which a polynomial meets a level."""
    early, rising = -1.0, polynomial(counts, late) > level
    for _ in range(55):
        middle = (early + late) / 2
        early, late = (early, middle) if (polynomial(counts, middle) > level) == rising else (middle, late)
    return late


@vectorised
def _drift(equations: Equations, drivers: Drivers, sources: Array, space: Workspace, node: int, watch: int) -> float:
    """Return a watched count's rate of change at a node, under the sides as they are set."""
    values, drifts, total = space.driver_values[node], equations.drifts[:, watch], 0.0
    set_drivers(drivers, space.weighted_counts, space.forcing[node], values)
    for birth in range(equations.births):
        total += drifts[birth] * values[equations.terms[birth].driver]
    for source in sources:
        first = source.integral
        for integral in range(first + 1, first + source.integrals - (source.end_move - source.move)):
            total += drifts[integral] * space.integrals[integral, node]
        for move in equations.terms[source.move : source.end_move]:
            total += drifts[first + move.integral] * move.factor * values[move.driver] * space.integrals[first, node]
    return total


@vectorised
def _is_at(equations: Equations, count: float, level: float) -> bool:
    return abs(count - level) <= _slack(equations, level)


@vectorised
def _slack(equations: Equations, level: float) -> float:
    return max(equations.precision / 4, 1e-12) * level


@vectorised
def _share(side: float) -> float:
    return min(max(side, 0.0), 1.0)
