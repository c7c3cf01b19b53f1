"""Individuals, the next thing that each will do, and the bounds against which their proposals are thinned.

A bound is on what multiplies a flow's rate. It has some slack, so that it seldom changes.
"""

from __future__ import annotations

import math

from ...numerics.compiling import compact, inline
from ..runtime.queue import cancel, schedule
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import age_after, clock_at, highest, table_at, value
from ..tau_leap.draws import wipe
from ..tau_leap.forces import add_weighted_count, count_population, crowding_at, crowding_count
from .layout import CONTACT, DURATION

_SLACK, _LOOSE = 1.08, 1.5
_SPARE_PEOPLE = 2.0


@compact
def new_person(phase: Ref, state: int, group: int) -> int:
    """Return a record for someone who is already in the tally."""
    number = phase.free
    if number >= 0:
        phase.free = phase.people[number].next_free
    else:
        number, phase.used = phase.used, phase.used + 1
    phase.people[number].state, phase.people[number].group = state, group
    phase.count += 1
    phase.sim.apart[state * phase.sim.groups + group] += 1.0
    return number


@compact
def remove_person(phase: Ref, number: int) -> None:
    person = phase.people[number]
    cancel(phase.queue, number)
    phase.sim.apart[person.state * phase.sim.groups + person.group] -= 1.0
    phase.count -= 1
    person.state, person.next_free, phase.free = -1, phase.free, number


@compact
def draw_duration(phase: Ref, number: int, age: float) -> None:
    """Draw the first to fire of the laws that nothing multiplies, from this age on."""
    person = phase.people[number]
    state = phase.states[person.state]
    person.leaves = math.inf
    for place in range(state.n_channels):
        if state.channels[place].kind == DURATION:
            time = _next_time(phase, state.channels[place], person, age, 1.0)
            if time < person.leaves:
                person.leaves, person.leaving = time, place
    draw_proposal(phase, number)


@compact
def draw_proposal(phase: Ref, number: int) -> None:
    """Draw a person's next proposal. Proposals have no memory, so they may be redrawn whenever a bound changes."""
    person = phase.people[number]
    state, age, soonest = phase.states[person.state], phase.now - person.origin, math.inf
    for place in range(state.n_channels):
        channel = state.channels[place]
        if channel.kind == DURATION:
            continue
        bound, factor = channel.bound, channel.bound.factor
        if channel.kind == CONTACT:
            own = class_of(phase, bound, person)
            factor = bound.proposal_rates[own]
            if bound.flow.band_at >= 0 and person.origin + bound.bands[own] < soonest:
                soonest, person.proposing = person.origin + bound.bands[own], -1
        time = _next_time(phase, channel, person, age, factor)
        if time < soonest:
            soonest, person.proposing = time, place
    schedule(phase.queue, number, min(soonest, person.leaves))


@compact
def _next_time(phase: Ref, channel: Ref, person: Ref, age: float, factor: float) -> float:
    amount, clock = exponential(phase.sim.generator) + 1e-300, channel.clocks[person.group]
    if clock == 0:
        return phase.now + amount / (factor * channel.rates[person.group])
    return max(person.origin + age_after(clock_at(clock), max(age, 0.0), amount / factor), phase.now)


@inline
def class_of(phase: Ref, bound: Ref, person: Ref) -> int:
    if bound.flow.band_at < 0:
        return person.group * bound.flow.stride
    band = 0
    while bound.bands[band] <= phase.now - person.origin + phase.tie:
        band += 1
    return band


@compact
def check_bounds(phase: Ref) -> None:
    """Move any bound that is broken or loose, and then draw everyone's proposals afresh."""
    phase.leeway, moved = 1 << 40, False
    for place in range(phase.sim.n_flows):
        bound = phase.bounds[place]
        if bound.used:
            changed = _check_factor(phase, bound)
            if phase.sim.first_infection <= place < phase.sim.first_birth:
                changed = _check_classes(phase, bound, changed)
            moved |= changed
    if moved:
        phase.patience = phase.count
    for number in range(phase.used if moved else 0):
        if phase.people[number].state >= 0:
            draw_proposal(phase, number)


@compact
def forget_bounds(phase: Ref) -> None:
    phase.patience = 0
    for place in range(phase.sim.n_flows):
        phase.bounds[place].factor = 0.0
        wipe(phase.bounds[place].proposal_rates, phase.bounds[place].flow.classes)


@compact
def accepted_share(phase: Ref, bound: Ref, group: int) -> float:
    """Return forcing × crowding now, over their bound."""
    flow, factor = bound.flow, 1.0
    if flow.forced:
        factor = value(table_at(bound.forcing[group]), phase.now)
    if flow.crowded:
        factor *= crowding_at(flow, group, crowding_count(phase.sim, flow))
    return factor / bound.factor


@inline
def _check_factor(phase: Ref, bound: Ref) -> bool:
    """Move the bound on forcing × crowding if need be, and say so. A jump at a step's very end belongs to the next."""
    sim, flow = phase.sim, bound.flow
    last = max(sim.end_time * (1.0 - 1e-15), phase.now)
    varies = flow.forced or flow.crowded
    needed, people = 0.0 if varies else 1.0, crowding_count(sim, flow) if flow.crowded else 0.0
    for group in range(sim.groups if varies else 0):
        factor = highest(table_at(bound.envelopes[group]), phase.now, last) if flow.forced else 1.0
        needed = max(needed, factor * crowding_at(flow, group, people) if flow.crowded else factor)
    if flow.crowded:
        phase.leeway = 0
    if needed <= bound.factor and (bound.factor <= _LOOSE * needed or (flow.crowded and phase.patience > 0)):
        return False
    bound.factor = _SLACK * needed if varies else needed
    return True


@inline
def _check_classes(phase: Ref, bound: Ref, changed: bool) -> bool:
    """Move the bounds on counts if need be, and say so. An event changes a count by one at most, hence the leeway."""
    flow = bound.flow
    _count_classes(phase, bound)
    for place in range(flow.classes):
        people, present = bound.susceptibles[place], max(bound.population[place], 1.0)
        changed |= not people <= bound.high[place] <= _LOOSE * (people + _SPARE_PEOPLE)
        changed |= not present / _LOOSE <= bound.low[place] <= present
    if changed:
        _set_proposal_rates(bound)
    for place in range(flow.classes):
        watched = bound.low[place] > 1.0 or (flow.frequency and flow.band_at >= 0)
        falls = max(bound.population[place] - bound.low[place], 0.0) if watched else math.inf
        phase.leeway = min(phase.leeway, int(min(bound.high[place] - bound.susceptibles[place], falls)))
    return changed


@inline
def _set_proposal_rates(bound: Ref) -> None:
    flow = bound.flow
    for place in range(flow.classes):
        bound.high[place] = _SLACK * bound.susceptibles[place] + _SPARE_PEOPLE
        bound.low[place] = max(bound.population[place] / _SLACK, 1.0)
    for source in range(flow.classes):
        met = 0.0
        for target in range(flow.classes):
            met += flow.contacts[source * flow.classes + target] * bound.high[target]
        bound.proposal_rates[source] = met * bound.susceptibility * bound.factor / bound.low[source]


@inline
def _count_classes(phase: Ref, bound: Ref) -> None:
    """Count those who may be infected, and P, which stays 0 under mass action. P by band is only counted here."""
    sim, flow = phase.sim, bound.flow
    wipe(bound.susceptibles, flow.classes + 1)
    if flow.frequency:
        count_population(sim, flow, bound.population)
    if flow.band_at < 0:
        for group in range(sim.groups):
            bound.susceptibles[group * flow.stride] += sim.tally[flow.source * sim.groups + group]
        return
    add_weighted_count(sim, flow, bound.source, bound.susceptibles, True)
    for number in range(phase.used if flow.frequency or phase.states[flow.source].tracked else 0):
        person = phase.people[number]
        band = class_of(phase, bound, person)
        bound.susceptibles[band] += person.state == flow.source
        for place in range(flow.n_among if flow.frequency else 0):
            bound.population[band] += person.state == flow.among[place]
