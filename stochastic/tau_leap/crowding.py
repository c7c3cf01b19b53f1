"""Crowding that changes faster than a step can follow.

A step reads crowding twice, which is of second order only where it is smooth and slow. Where it falls to 0 it is a
cap, and any who would pass it are turned back. That is only of first order. So a flow also notes a P at which its
crowding outran the step, for a warning.
"""

from __future__ import annotations

import math

from ...numerics.compiling import compact, inline, routine
from ..runtime.structs import Ref
from ..runtime.tables import table_at, value
from .draws import newcomers, taken_from, total_of

SHUT = 1e-9
"""Crowding that has fallen to this share of itself is 0, but for rounding."""
_BENT, _FEWEST = 0.05, 0.02
"""Crowding may leave a straight line between two readings by this share, or else misplace so many people."""
_STIFF = 0.25
"""The share of a disturbance in P that crowding may undo between two readings."""


@compact
def crowd_of(world: Ref, flow: Ref) -> float:
    """P, over all groups. A sum of means is raised past its rounding errors, lest it flicker about a jump."""
    heads = 0.0
    for place in range(flow.n_among):
        heads += total_of(world.tally, flow.among[place] * world.groups, world.groups)
    return max(heads, 0.0) * (1.0 + 1e-11 if world.averaged else 1.0)


@inline
def crowding_at(flow: Ref, group: int, people: float) -> float:
    return value(table_at(flow.crowding[group]), max(people, 0.0))


@inline
def step_crowding(flow: Ref, group: int, people: float) -> float:
    """Crowding as a step takes it. Just at a cap the flow stays open, since room may be made within the step."""
    crowding = crowding_at(flow, group, people)
    return crowding_at(flow, group, people - flow.direction) if crowding == 0.0 and flow.n_rivals else crowding


@compact
def _height(flow: Ref, group: int, people: float) -> float:
    """What a change in crowding near this P is measured against."""
    return max(crowding_at(flow, group, 0.5 * people), crowding_at(flow, group, 2.0 * people))


@compact
def watch(world: Ref, flow: Ref, people: float) -> None:
    """Note whether crowding has outrun the step since it was last read, and how many the flow has meant to move."""
    moved, bend, change = abs(people - flow.last_crowd), 0.0, 0.0
    for group in range(world.groups if flow.last_crowd >= 0.0 else 0):
        old, new = flow.crowd[group], step_crowding(flow, group, people)
        middle = step_crowding(flow, group, 0.5 * (people + flow.last_crowd))
        top = max(max(old, new), 1e-300)
        bend = max(bend, abs(old + new - 2.0 * middle) / max(top, _height(flow, group, people)))
        change = max(change, abs(new - old) / top)
    worst = max(bend, flow.bend)
    stiff = flow.direction != 0 and change * flow.expected > _STIFF * max(moved, 1.0)
    if stiff or (worst > _BENT and worst * flow.expected > _FEWEST):
        flow.outrun_at = flow.last_crowd
    if flow.expected > 0.0 and flow.exposure > 0.0:
        flow.demand = flow.expected / flow.exposure
    flow.last_crowd, flow.bend, flow.expected, flow.refused = people, bend, 0.0, 0.0


@inline
def let_through(world: Ref, flow: Ref, group: int, drawn: float, mean: float) -> float:
    """Those of a draw whom no cap turns back."""
    flow.expected += mean
    return _share_of_room(world, flow, group, drawn) if flow.n_rivals and drawn > 0.0 else drawn


@routine
def _share_of_room(world: Ref, flow: Ref, group: int, drawn: float) -> float:
    """They draw lots with those whom other groups, ages and flows are likely to send later in this part of the step."""
    people, later = crowd_of(world, flow), 0.0
    for place in range(flow.n_rivals):
        rival = world.flows[flow.rivals[place]]
        people += flow.direction * total_of(rival.fired, 0, world.groups)
        later += max(rival.demand * rival.exposure - rival.expected, 0.0)
    later = newcomers(world, later)
    room = _room(flow, group, people, drawn + later, 0.0 if world.averaged else 1.0)
    if room == drawn + later:
        return drawn
    cap = people + flow.direction * room
    if flow.crowd[group] > _BENT * _height(flow, group, cap):
        flow.outrun_at = cap
    taken = taken_from(world, world.generator, drawn, later, room)
    flow.refused += drawn - taken
    return taken


@inline
def _room(flow: Ref, group: int, people: float, wanted: float, grain: float) -> float:
    """How many of those wanted can move, a grain at a time, before the flow's crowding is 0."""
    low, high, shut = 0.0, wanted - grain, SHUT * flow.crowd[group]
    if crowding_at(flow, group, people) <= shut:
        return 0.0
    if crowding_at(flow, group, people + flow.direction * high) > shut:
        return wanted
    while high - low > max(grain, 1e-9 * wanted):
        middle = float(math.floor(0.5 * (low + high))) if grain else 0.5 * (low + high)
        is_open = crowding_at(flow, group, people + flow.direction * middle) > shut
        low, high = (middle, high) if is_open else (low, middle)
    return low + grain
