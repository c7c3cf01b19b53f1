"""Bounds on what multiplies each flow's rate. They have some slack, so that they seldom change."""

from __future__ import annotations

import math

from ...numerics.compiling import compact, inline
from ..runtime.structs import Ref
from ..runtime.tables import highest, table_at, value
from ..tau_leap.crowding import crowd_of, crowding_at
from ..tau_leap.draws import wipe
from ..tau_leap.forces import take_census, weigh
from .people import class_of, draw_try

_SLACK, _LOOSE = 1.08, 1.5
_SPARE_HEADS = 2.0


@compact
def check_bounds(phase: Ref) -> None:
    """Move any bound that is broken or loose, and then draw everyone's tries afresh."""
    phase.leeway, moved = 1 << 40, False
    for place in range(phase.world.n_flows):
        bound = phase.bounds[place]
        if bound.used:
            changed = _check_ceiling(phase, bound)
            if phase.world.first_infection <= place < phase.world.first_birth:
                changed = _check_classes(phase, bound, changed)
            moved |= changed
    if moved:
        phase.patience = phase.count
    for number in range(phase.used if moved else 0):
        if phase.people[number].state >= 0:
            draw_try(phase, number)


@compact
def forget_bounds(phase: Ref) -> None:
    phase.patience = 0
    for place in range(phase.world.n_flows):
        phase.bounds[place].ceiling = 0.0
        wipe(phase.bounds[place].reach, phase.bounds[place].flow.classes)


@compact
def accepted_share(phase: Ref, bound: Ref, group: int) -> float:
    """Forcing × crowding now, over their bound."""
    flow, factor = bound.flow, 1.0
    if flow.forced:
        factor = value(table_at(bound.forcing[group]), phase.now)
    if flow.crowded:
        factor *= crowding_at(flow, group, crowd_of(phase.world, flow))
    return factor / bound.ceiling


@inline
def _check_ceiling(phase: Ref, bound: Ref) -> bool:
    """A jump in forcing at the very end of a step belongs to the next step."""
    world, flow = phase.world, bound.flow
    last = max(world.end_time * (1.0 - 1e-15), phase.now)
    varies = flow.forced or flow.crowded
    needed, heads = 0.0 if varies else 1.0, crowd_of(world, flow) if flow.crowded else 0.0
    for group in range(world.groups if varies else 0):
        factor = highest(table_at(bound.envelopes[group]), phase.now, last) if flow.forced else 1.0
        needed = max(needed, factor * crowding_at(flow, group, heads) if flow.crowded else factor)
    if flow.crowded:
        phase.leeway = 0
    if needed <= bound.ceiling and (bound.ceiling <= _LOOSE * needed or (flow.crowded and phase.patience > 0)):
        return False
    bound.ceiling = _SLACK * needed if varies else needed
    return True


@inline
def _check_classes(phase: Ref, bound: Ref, changed: bool) -> bool:
    """An event changes any count by one at most, which gives the leeway. P by band is only counted here."""
    flow = bound.flow
    _count_classes(phase, bound)
    for place in range(flow.classes):
        heads, present = bound.heads[place], max(bound.present[place], 1.0)
        changed |= not heads <= bound.room[place] <= _LOOSE * (heads + _SPARE_HEADS)
        changed |= not present / _LOOSE <= bound.floor[place] <= present
    if changed:
        _set_reach(bound)
    for place in range(flow.classes):
        watched = bound.floor[place] > 1.0 or (flow.frequency and flow.band_at >= 0)
        falls = max(bound.present[place] - bound.floor[place], 0.0) if watched else math.inf
        phase.leeway = min(phase.leeway, int(min(bound.room[place] - bound.heads[place], falls)))
    return changed


@inline
def _set_reach(bound: Ref) -> None:
    flow = bound.flow
    for place in range(flow.classes):
        bound.room[place] = _SLACK * bound.heads[place] + _SPARE_HEADS
        bound.floor[place] = max(bound.present[place] / _SLACK, 1.0)
    for source in range(flow.classes):
        met = 0.0
        for target in range(flow.classes):
            met += flow.contacts[source * flow.classes + target] * bound.room[target]
        bound.reach[source] = met * bound.susceptibility * bound.ceiling / bound.floor[source]


@inline
def _count_classes(phase: Ref, bound: Ref) -> None:
    """Those who may be infected, and P, which stays 0 under mass action."""
    world, flow = phase.world, bound.flow
    wipe(bound.heads, flow.classes + 1)
    if flow.frequency:
        take_census(world, flow, bound.present)
    if flow.band_at < 0:
        for group in range(world.groups):
            bound.heads[group * flow.stride] += world.tally[flow.source * world.groups + group]
        return
    weigh(world, flow, bound.source, bound.heads, True)
    for number in range(phase.used if flow.frequency or phase.states[flow.source].tracked else 0):
        person = phase.people[number]
        band = class_of(phase, bound, person)
        bound.heads[band] += person.state == flow.source
        for place in range(flow.n_among if flow.frequency else 0):
            bound.present[band] += person.state == flow.among[place]
