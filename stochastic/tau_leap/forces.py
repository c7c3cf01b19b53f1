"""What multiplies a flow's rate: forcing, crowding, and the force of infection or the parents' fertility."""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.structs import Ref
from ..runtime.tables import clock_at, value
from .crowding import crowd_of, step_crowding, watch
from .draws import add_multiple, is_empty, onward, total_of, wipe
from .layout import END
from .rows import curve_row

WHOLE, FIRST_HALF, SECOND_HALF = 0, 1, 2
_LARGEST = 1e150


@compact
def modulate(world: Ref, flow: Ref, start: float, end: float) -> None:
    """Set the flow's factor to its mean forcing over a time, times its crowding now plus any drift."""
    heads = crowd_of(world, flow) if flow.crowded else 0.0
    if flow.crowded and world.watching:
        watch(world, flow, heads)
    forcing = 1.0
    for group in range(world.groups):
        if flow.forced and (group == 0 or flow.forcing[group] != flow.forcing[group - 1]):
            integral = clock_at(flow.forcing[group]).cumulative
            forcing = max(value(integral, end) - value(integral, start), 0.0) / (end - start)
        flow.factor[group] = forcing
        if flow.crowded:
            flow.crowd[group] = step_crowding(flow, group, heads)
            flow.factor[group] = min(forcing * max(flow.crowd[group] + flow.drift[group], 0.0), _LARGEST)
            flow.drift[group] = 0.0
    if flow.n_rivals:
        flow.exposure = total_of(flow.factor, 0, world.groups) * (end - start)


@compact
def note_drift(world: Ref, first: int, last: int) -> None:
    """Note how far crowding has moved in a half step that held it fixed. The second half makes up for that.

    It also tries again for as many as a cap turned back, since the hybrid's individuals only make room afterwards.
    """
    for place in range(first, last):
        flow = world.flows[place]
        if flow.crowded:
            heads, again = crowd_of(world, flow), flow.refused / flow.expected if flow.refused > 0.0 else 0.0
            for group in range(world.groups):
                flow.drift[group] = step_crowding(flow, group, heads) - (1.0 - again) * flow.crowd[group]


@compact
def weigh(world: Ref, flow: Ref, gauge: Ref, sums: Ref, afresh: bool) -> None:
    """Add a gauge's sum over the blocks to `sums`, by class."""
    family = gauge.family
    if gauge.flat:
        first = gauge.state * world.groups
        for group in range(world.groups):
            heads = max(world.tally[first + group] - world.apart[first + group], 0.0)
            sums[group * flow.stride] += heads * family.profiles[gauge.at[group]].constant
        return
    if afresh or gauge.restless:
        wipe(gauge.older, flow.classes + 1)
        block = family.newest
        while block.level != END:
            if not is_empty(onward(block.counts, gauge.slot), world.groups):
                _weigh_block(world, flow, gauge, block, gauge.older)
            block = block.next
    for place in range(flow.classes):
        sums[place] += gauge.older[place]
    _weigh_block(world, flow, gauge, family.fresh, sums)


@inline
def _weigh_block(world: Ref, flow: Ref, gauge: Ref, block: Ref, sums: Ref) -> None:
    row, heads = curve_row(world, gauge.family, block), onward(block.counts, gauge.slot)
    if gauge.band_at < 0:
        for group in range(world.groups):
            sums[group * flow.stride] += heads[group] * row[gauge.at[group]]
        return
    total, band = 0.0, int(row[gauge.band_at])
    for group in range(world.groups):
        total += heads[group] * row[gauge.at[group]]
    beyond = row[gauge.band_at] - band
    sums[band] += total * (1.0 - beyond)
    sums[band + 1] += total * beyond


@compact
def take_census(world: Ref, flow: Ref, present: Ref) -> None:
    """P by class, for frequency mixing. Those apart from the blocks are counted unless the classes are bands."""
    wipe(present, flow.classes + 1)
    for place in range(flow.n_among):
        if flow.band_at >= 0:
            weigh(world, flow, flow.counters[place], present, True)
        else:
            for group in range(world.groups):
                present[group * flow.stride] += world.tally[flow.among[place] * world.groups + group]


@compact
def set_force(world: Ref, flow: Ref, length: float, generation: int, part: int) -> bool:
    """Set the force of those who have not yet been counted, over the time that they have. Says whether it is any.

    The second generation has on average half of the time left. It stands for the later ones too, which add a share
    that follows from how fast the drive grew in the step before. Its own growth will not do: that is part of its noise.
    """
    if generation == 1:
        wipe(flow.counted, flow.classes)
    wipe(flow.drive, flow.classes + 1)
    for place in range(flow.n_drivers):
        weigh(world, flow, flow.drivers[place], flow.drive, generation == 1)
    wipe(flow.force, flow.classes)
    growth, before, gained = min(flow.echo * length, 1.0), total_of(flow.counted, 0, flow.classes), 0.0
    time = length if generation == 1 else 0.5 * length * (1.0 + growth * (1 / 3 + growth * (1 / 12)))
    for source in range(flow.classes):
        gain = flow.drive[source] - flow.counted[source]
        if gain > 0.0:
            if flow.frequency and before + gained == 0.0:
                take_census(world, flow, flow.present)
            flow.counted[source], gained = flow.drive[source], gained + gain
            _spread(flow, source, gain * time)
    if generation > 1:
        flow.echo = gained / (before * length) if before > 0.0 else 0.0
    if part != WHOLE:
        _settle_debt(flow, generation, part)
    return total_of(flow.force, 0, flow.classes) > 0.0


@inline
def _spread(flow: Ref, source: int, dose: float) -> None:
    if flow.source < 0:
        flow.force[source] = dose
        return
    if flow.frequency:
        dose = dose / flow.present[source] if flow.present[source] > 0.0 else 0.0
    add_multiple(onward(flow.contacts, source * flow.classes), min(dose, _LARGEST), flow.force, flow.classes)


@inline
def _settle_debt(flow: Ref, generation: int, part: int) -> None:
    """Add to the second half twice what the first fell short of the trapezoid rule: once for each half."""
    for place in range(flow.classes):
        if part == FIRST_HALF:
            flow.owed[place] = -flow.force[place] if generation == 1 else flow.owed[place] - 2.0 * flow.force[place]
        elif generation == 1:
            flow.force[place] = max(2.0 * flow.force[place] + flow.owed[place], 0.0)
