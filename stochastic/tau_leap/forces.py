"""What multiplies a flow's rate in a step: forcing, crowding, and the force of infection or the parents' fertility.

The force on class i is Σ_j C[i, j] X[j] / P[j], as in `stochastic/rates.py`, times the time for which it acts.

A step reads crowding twice, which is of second order only where it is smooth and slow. Where it falls to 0 it is a
cap, and any who would pass it are turned back. That is only of first order. So a flow also notes a P at which its
crowding outran the step, for a warning.
"""

from __future__ import annotations

import math

from ...numerics.compiling import compact, inline, routine
from ..runtime.structs import Ref
from ..runtime.tables import clock_at, table_at, value
from .draws import add_multiple, is_empty, newcomers, onward, taken_from, total_of, wipe
from .layout import END
from .rows import curve_row

WHOLE, FIRST_HALF, SECOND_HALF = 0, 1, 2
_LARGEST = 1e150
CLOSED = 1e-9
"""Crowding that has fallen to this share of itself is 0, but for rounding."""
_BENT, _FEWEST = 0.05, 0.02
"""Crowding may leave a straight line between two evaluations by this share, or else misplace so many people."""
_STIFF = 0.25
"""The share of a disturbance in P that crowding may undo between two evaluations."""


@compact
def modulate(sim: Ref, flow: Ref, start: float, end: float) -> None:
    """Set the flow's factor to its mean forcing over a time, times its crowding now plus any drift."""
    people = crowding_count(sim, flow) if flow.crowded else 0.0
    if flow.crowded and sim.watching:
        watch(sim, flow, people)
    forcing = 1.0
    for group in range(sim.groups):
        if flow.forced and (group == 0 or flow.forcing[group] != flow.forcing[group - 1]):
            integral = clock_at(flow.forcing[group]).cumulative
            forcing = max(value(integral, end) - value(integral, start), 0.0) / (end - start)
        flow.factor[group] = forcing
        if flow.crowded:
            flow.crowd[group] = step_crowding(flow, group, people)
            flow.factor[group] = min(forcing * max(flow.crowd[group] + flow.drift[group], 0.0), _LARGEST)
            flow.drift[group] = 0.0
    if flow.n_rivals:
        flow.scaled_time = total_of(flow.factor, 0, sim.groups) * (end - start)


@compact
def note_drift(sim: Ref, first: int, last: int) -> None:
    """Note how far crowding has moved in a half step that held it fixed. The second half makes up for that.

    It also tries again for as many as a cap turned back, since the hybrid's individuals only make room afterwards.
    """
    for place in range(first, last):
        flow = sim.flows[place]
        if flow.crowded:
            people, again = crowding_count(sim, flow), flow.refused / flow.expected if flow.refused > 0.0 else 0.0
            for group in range(sim.groups):
                flow.drift[group] = step_crowding(flow, group, people) - (1.0 - again) * flow.crowd[group]


@compact
def add_weighted_count(sim: Ref, flow: Ref, count: Ref, sums: Ref, afresh: bool) -> None:
    """Add a weighted count over the blocks to `sums`, by class."""
    family = count.family
    if count.flat:
        first = count.state * sim.groups
        for group in range(sim.groups):
            people = max(sim.tally[first + group] - sim.apart[first + group], 0.0)
            sums[group * flow.stride] += people * family.profiles[count.at[group]].constant
        return
    if afresh or count.changes_in_b:
        wipe(count.older, flow.classes + 1)
        block = family.newest
        while block.level != END:
            if not is_empty(onward(block.counts, count.slot), sim.groups):
                _add_block(sim, flow, count, block, count.older)
            block = block.next
    for place in range(flow.classes):
        sums[place] += count.older[place]
    _add_block(sim, flow, count, family.fresh, sums)


@inline
def _add_block(sim: Ref, flow: Ref, count: Ref, block: Ref, sums: Ref) -> None:
    row, people = curve_row(sim, count.family, block), onward(block.counts, count.slot)
    if count.band_at < 0:
        for group in range(sim.groups):
            sums[group * flow.stride] += people[group] * row[count.at[group]]
        return
    total, band = 0.0, int(row[count.band_at])
    for group in range(sim.groups):
        total += people[group] * row[count.at[group]]
    beyond = row[count.band_at] - band
    sums[band] += total * (1.0 - beyond)
    sums[band + 1] += total * beyond


@compact
def count_population(sim: Ref, flow: Ref, population: Ref) -> None:
    """Fill P by class, for frequency mixing. Those outside the blocks are counted unless the classes are bands."""
    wipe(population, flow.classes + 1)
    for place in range(flow.n_among):
        if flow.band_at >= 0:
            add_weighted_count(sim, flow, flow.band_counts[place], population, True)
        else:
            for group in range(sim.groups):
                population[group * flow.stride] += sim.tally[flow.among[place] * sim.groups + group]


@compact
def set_force(sim: Ref, flow: Ref, length: float, generation: int, part: int) -> bool:
    """Set the force of infection, or the births due, from those not yet counted. Say whether there is any.

    The second generation has on average half of the time left. It stands for the later ones too, which add a share
    that follows from how fast X grew in the step before. Its own growth will not do: that is part of its noise.
    """
    if generation == 1:
        wipe(flow.counted, flow.classes)
    wipe(flow.infectivity, flow.classes + 1)
    for place in range(flow.n_weighted_counts):
        add_weighted_count(sim, flow, flow.weighted_counts[place], flow.infectivity, generation == 1)
    wipe(flow.force, flow.classes)
    growth, before, gained = min(flow.growth_rate * length, 1.0), total_of(flow.counted, 0, flow.classes), 0.0
    time = length if generation == 1 else 0.5 * length * (1.0 + growth * (1 / 3 + growth * (1 / 12)))
    for source in range(flow.classes):
        gain = flow.infectivity[source] - flow.counted[source]
        if gain > 0.0:
            if flow.frequency and before + gained == 0.0:
                count_population(sim, flow, flow.population)
            flow.counted[source], gained = flow.infectivity[source], gained + gain
            _spread(flow, source, gain * time)
    if generation > 1:
        flow.growth_rate = gained / (before * length) if before > 0.0 else 0.0
    if part != WHOLE:
        _correct_second_half(flow, generation, part)
    return total_of(flow.force, 0, flow.classes) > 0.0


@inline
def _spread(flow: Ref, source: int, dose: float) -> None:
    if flow.source < 0:
        flow.force[source] = dose
        return
    if flow.frequency:
        dose = dose / flow.population[source] if flow.population[source] > 0.0 else 0.0
    add_multiple(onward(flow.contacts, source * flow.classes), min(dose, _LARGEST), flow.force, flow.classes)


@inline
def _correct_second_half(flow: Ref, generation: int, part: int) -> None:
    """Add to the second half twice what the first fell short of the trapezoid rule: once for each half."""
    for place in range(flow.classes):
        if part == FIRST_HALF:
            force = flow.force[place]
            flow.shortfall[place] = -force if generation == 1 else flow.shortfall[place] - 2.0 * force
        elif generation == 1:
            flow.force[place] = max(2.0 * flow.force[place] + flow.shortfall[place], 0.0)


@compact
def crowding_count(sim: Ref, flow: Ref) -> float:
    """Return crowding's P. A sum of means is raised past its rounding errors, lest it flicker about a jump."""
    people = 0.0
    for place in range(flow.n_among):
        people += total_of(sim.tally, flow.among[place] * sim.groups, sim.groups)
    return max(people, 0.0) * (1.0 + 1e-11 if sim.averaged else 1.0)


@inline
def crowding_at(flow: Ref, group: int, people: float) -> float:
    return value(table_at(flow.crowding[group]), max(people, 0.0))


@inline
def step_crowding(flow: Ref, group: int, people: float) -> float:
    """Return crowding as a step takes it. Just at a cap the flow stays open, as room may be made within the step."""
    crowding = crowding_at(flow, group, people)
    return crowding_at(flow, group, people - flow.direction) if crowding == 0.0 and flow.n_rivals else crowding


@compact
def _height(flow: Ref, group: int, people: float) -> float:
    """Return what a change in crowding near this P is measured against."""
    return max(crowding_at(flow, group, 0.5 * people), crowding_at(flow, group, 2.0 * people))


@compact
def watch(sim: Ref, flow: Ref, people: float) -> None:
    """Note whether crowding has outrun the step since it was last read, and how many the flow has meant to move."""
    moved, bend, change = abs(people - flow.last_crowd), 0.0, 0.0
    for group in range(sim.groups if flow.last_crowd >= 0.0 else 0):
        old, new = flow.crowd[group], step_crowding(flow, group, people)
        middle = step_crowding(flow, group, 0.5 * (people + flow.last_crowd))
        top = max(max(old, new), 1e-300)
        bend = max(bend, abs(old + new - 2.0 * middle) / max(top, _height(flow, group, people)))
        change = max(change, abs(new - old) / top)
    worst = max(bend, flow.bend)
    stiff = flow.direction != 0 and change * flow.expected > _STIFF * max(moved, 1.0)
    if stiff or (worst > _BENT and worst * flow.expected > _FEWEST):
        flow.outrun_at = flow.last_crowd
    if flow.expected > 0.0 and flow.scaled_time > 0.0:
        flow.demand = flow.expected / flow.scaled_time
    flow.last_crowd, flow.bend, flow.expected, flow.refused = people, bend, 0.0, 0.0


@inline
def let_through(sim: Ref, flow: Ref, group: int, drawn: float, mean: float) -> float:
    """Return those of a draw whom no cap turns back."""
    flow.expected += mean
    return _share_of_room(sim, flow, group, drawn) if flow.n_rivals and drawn > 0.0 else drawn


@routine
def _share_of_room(sim: Ref, flow: Ref, group: int, drawn: float) -> float:
    """Draw those who get under a cap, by lot with those whom other groups, ages and flows are likely to send."""
    people, later = crowding_count(sim, flow), 0.0
    for place in range(flow.n_rivals):
        rival = sim.flows[flow.rivals[place]]
        people += flow.direction * total_of(rival.fired, 0, sim.groups)
        later += max(rival.demand * rival.scaled_time - rival.expected, 0.0)
    later = newcomers(sim, later)
    room = _room(flow, group, people, drawn + later, 0.0 if sim.averaged else 1.0)
    if room == drawn + later:
        return drawn
    cap = people + flow.direction * room
    if flow.crowd[group] > _BENT * _height(flow, group, cap):
        flow.outrun_at = cap
    taken = taken_from(sim, sim.generator, drawn, later, room)
    flow.refused += drawn - taken
    return taken


@inline
def _room(flow: Ref, group: int, people: float, wanted: float, grain: float) -> float:
    """Return how many of those wanted can move, a grain at a time, before the flow's crowding is 0."""
    low, high, closed = 0.0, wanted - grain, CLOSED * flow.crowd[group]
    if crowding_at(flow, group, people) <= closed:
        return 0.0
    if crowding_at(flow, group, people + flow.direction * high) > closed:
        return wanted
    while high - low > max(grain, 1e-9 * wanted):
        middle = float(math.floor(0.5 * (low + high))) if grain else 0.5 * (low + high)
        is_open = crowding_at(flow, group, people + flow.direction * middle) > closed
        low, high = (middle, high) if is_open else (low, middle)
    return low + grain
