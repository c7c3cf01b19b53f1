"""Individuals, and the next thing that each will do."""

from __future__ import annotations

import math

from ...numerics.compiling import compact, inline
from ..runtime.queue import cancel, schedule
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import age_after, clock_at
from .layout import CONTACT, STAY


@compact
def new_person(phase: Ref, state: int, group: int) -> int:
    """One who is already in the tally."""
    number = phase.free
    if number >= 0:
        phase.free = phase.people[number].next_free
    else:
        number, phase.used = phase.used, phase.used + 1
    phase.people[number].state, phase.people[number].group = state, group
    phase.count += 1
    phase.world.apart[state * phase.world.groups + group] += 1.0
    return number


@compact
def remove_person(phase: Ref, number: int) -> None:
    person = phase.people[number]
    cancel(phase.queue, number)
    phase.world.apart[person.state * phase.world.groups + person.group] -= 1.0
    phase.count -= 1
    person.state, person.next_free, phase.free = -1, phase.free, number


@compact
def draw_stay(phase: Ref, number: int, age: float) -> None:
    """The first to fire of the laws that nothing multiplies, from this age on."""
    person = phase.people[number]
    state = phase.states[person.state]
    person.leaves = math.inf
    for place in range(state.n_channels):
        if state.channels[place].kind == STAY:
            time = _next_time(phase, state.channels[place], person, age, 1.0)
            if time < person.leaves:
                person.leaves, person.leaving = time, place
    draw_try(phase, number)


@compact
def draw_try(phase: Ref, number: int) -> None:
    """Tries have no memory, so they may be drawn afresh whenever a bound changes."""
    person = phase.people[number]
    state, age, soonest = phase.states[person.state], phase.now - person.origin, math.inf
    for place in range(state.n_channels):
        channel = state.channels[place]
        if channel.kind == STAY:
            continue
        bound, factor = channel.bound, channel.bound.ceiling
        if channel.kind == CONTACT:
            own = class_of(phase, bound, person)
            factor = bound.reach[own]
            if bound.flow.band_at >= 0 and person.origin + bound.bands[own] < soonest:
                soonest, person.trying = person.origin + bound.bands[own], -1
        time = _next_time(phase, channel, person, age, factor)
        if time < soonest:
            soonest, person.trying = time, place
    _schedule(phase, number, min(soonest, person.leaves))


@compact
def _schedule(phase: Ref, number: int, time: float) -> None:
    schedule(phase.queue, number, time)


@compact
def _next_time(phase: Ref, channel: Ref, person: Ref, age: float, factor: float) -> float:
    amount, clock = exponential(phase.world.generator) + 1e-300, channel.clocks[person.group]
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
