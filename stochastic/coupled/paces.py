"""Paces: powers of two that bound all that multiplies a channel's rate a head.

A bound reads counts rounded to their leading bits, and so is a function of the present state alone. Two scenarios
that have agreed so far therefore have the same paces, whatever else each has had to look at.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..gillespie.bounds import bound_outlet
from ..gillespie.layout import SURVEY
from ..runtime.structs import Ref
from ..runtime.tables import highest, piece_of
from .people import change_pace, channel_of

_NEVER = 1e300
_GRAINS = 16
_HOPELESS = 1 / 64
_SPARE = 4.0
"""A lowered pace stays this far above its bound. Small chances keep the coupling tight."""
_DUE = -1


@routine
def survey(coupling: Ref) -> None:
    run = coupling.run
    for number in range(run.n_censuses):
        census = run.censuses[number]
        census.low, census.high = _bracket(census.count)
    run.deadline = _NEVER
    for number in range(run.n_routes):
        run.weights[number] = _weight(run, run.routes[number], coupling.thresholds[number].steady)
    for number in range(run.n_outlets):
        bound_outlet(run, run.outlets[number])
    for place in range(run.n_cells + 2):
        cell = run.cells[place]
        for number in range(cell.n_channels + cell.n_emitters):
            _set_pace(coupling, cell, number)
    run.budget -= run.survey_cost
    coupling.changed = True


@inline
def note_refusal(coupling: Ref, channel: Ref, chance: float) -> None:
    """Ask for a lower pace once hopeless proposals have cost as much as changing it would."""
    if chance < _HOPELESS:
        coupling.wasted[channel.number] += 1
        if coupling.wasted[channel.number] > channel.driver.count + _GRAINS:
            coupling.wasted[channel.number] = _DUE
            coupling.run.chores |= SURVEY


@routine
def _bracket(count: int) -> tuple[int, int]:
    grain = 1
    while count >= _GRAINS * grain:
        grain *= 2
    low = count - count % grain
    return low, low + grain - 1


@inline
def _weight(run: Ref, route: Ref, steady: bool) -> float:
    """A bound on pool × susceptibility × forcing × crowding. A steady route needs none, and so has no pace."""
    if steady:
        if route.forced:
            run.deadline = min(run.deadline, piece_of(route.forcing, run.now)[1].start)
        return 0.0
    route.pool.high = _bracket(route.pool.count)[1]
    weight = route.pool.high * route.ceiling
    if route.forced:
        step = piece_of(route.forcing_envelope, run.now)
        weight, run.deadline = weight * step.c0, min(run.deadline, step[1].start)
    if route.crowded:
        weight *= highest(route.crowding_envelope, float(route.census.low), float(route.census.high))
    return weight


@inline
def _set_pace(coupling: Ref, cell: Ref, number: int) -> None:
    channel = channel_of(cell, number)
    bound, pace = channel.outlet.bound, channel.pace
    least = 2.0 ** float(math.ceil(math.log2(bound))) if bound > 0 else 0.0
    if coupling.wasted[channel.number] == _DUE:
        coupling.wasted[channel.number], pace = 0, min(pace, _SPARE * least)
    if max(pace, least) != channel.pace:
        change_pace(coupling, cell, number, max(pace, least))
