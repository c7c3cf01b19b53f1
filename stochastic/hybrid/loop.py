"""Runs of the hybrid.

It takes the leap's steps throughout. While few are in the tracked states, those few are individuals: their durations
are drawn whole, and their contacts and births come at their exact times, by thinning, on either side of the middle
of each step. Everyone else stays in the leap's blocks, where any number of them can age, be born and die. Anyone who
comes to a tracked state from the blocks, such as an imported case, becomes an individual at the end of that step.
But where crowding has a jump or a corner, those who arrive without a parent come one by one too.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline, kernel
from ..runtime.engine import LOOPING
from ..runtime.queue import clear, take
from ..runtime.random import uniform
from ..runtime.structs import Ref
from ..tau_leap.draws import copy, total_of, wipe
from ..tau_leap.forces import count_population
from ..tau_leap.layout import END, POINT, STEP
from ..tau_leap.loop import bin_of, bins_of, is_output, may_go_on, pass_output, record, start_run
from ..tau_leap.rows import curve_row, window_row
from ..tau_leap.step import close_step, interact, land, open_step
from .exchange import add_to_block, make_individuals, origin_of_one, return_to_blocks
from .layout import BIRTH, CAPACITY, CONTACT, EVENTS_A_TURN, FEW, MANY, phase_at
from .people import (
    accepted_share,
    check_bounds,
    class_of,
    draw_duration,
    draw_proposal,
    forget_bounds,
    new_person,
    remove_person,
)

_MOST_AT_ONCE = 1_000_000


@compact
def _assign_arrivals(phase: Ref) -> None:
    """Hand the births that come singly to the individuals or back to the leap, whichever has the turn."""
    sim, outside = phase.sim, phase.states[phase.n_states]
    for place in range(outside.n_channels):
        channel = outside.channels[place]
        copy(channel.rates, channel.bound.flow.rate, sim.groups)
        wipe(channel.bound.flow.rate, sim.groups if phase.exact else 0)
    for group in range(phase.n_outside if phase.exact else 0):
        phase.people[group].state, phase.people[group].group = phase.n_states, group
        draw_duration(phase, group, 0.0)


@inline
def _has_events(phase: Ref) -> bool:
    return phase.count > 0 or (phase.exact and phase.n_outside > 0)


@compact
def _choose_phase(phase: Ref, few: int) -> None:
    sim, people = phase.sim, 0.0
    for state in range(phase.n_states):
        if phase.states[state].tracked:
            people += total_of(sim.tally, state * sim.groups, sim.groups)
    phase.now = max(phase.now, sim.time)
    if phase.exact and people > MANY:
        return_to_blocks(phase)
        phase.exact = False
        _assign_arrivals(phase)
    elif not phase.exact and people <= few:
        clear(phase.queue)
        forget_bounds(phase)
        phase.exact, phase.used, phase.free = True, phase.n_outside, -1
        _assign_arrivals(phase)
    if phase.exact and people > phase.count:
        make_individuals(phase)


@inline
def _start(phase: Ref) -> None:
    sim = phase.sim
    wipe(sim.apart, phase.n_states * sim.groups)
    phase.exact, phase.halves, phase.count, phase.stalled, phase.now = False, 0, 0, 0, 0.0
    _assign_arrivals(phase)
    start_run(sim)
    _choose_phase(phase, MANY)


@inline
def _take_half(phase: Ref) -> None:
    """Take the individuals' half of a step, or a turn of it, and then the blocks' next part."""
    sim = phase.sim
    until = sim.end_time + phase.tie if phase.halves == 1 else 0.5 * (sim.time + sim.end_time)
    if _has_events(phase) and not take_events(phase, until):
        return
    phase.halves -= 1
    if phase.halves == 0:
        close_step(sim)
        _choose_phase(phase, FEW)
        return
    busy, sim.busy, phase.now = sim.busy, False, max(phase.now, until)
    interact(sim)
    if sim.busy and _has_events(phase):
        check_bounds(phase)
    sim.busy |= busy


@inline
def _record_people(phase: Ref) -> None:
    sim = phase.sim
    for place in range(sim.n_histograms if phase.exact else 0):
        histogram = sim.histograms[place]
        state, bins = histogram.family.members[histogram.member].state, bins_of(sim, histogram)
        for number in range(phase.used):
            if phase.people[number].state == state:
                found = bin_of(histogram, sim.now - round(phase.people[number].born / sim.unit))
                if 0 <= found < histogram.bins:
                    bins[found] += 1


@kernel
def hybrid(place: int) -> None:
    """Carry on with the runs of the PHASE at this address."""
    phase = phase_at(place)
    sim = phase.sim
    while may_go_on(sim):
        if not sim.started:
            _start(phase)
        elif phase.halves:
            _take_half(phase)
        elif is_output(sim):
            record(sim)
            _record_people(phase)
            pass_output(sim)
        else:
            open_step(sim)
            phase.halves = 2
            if _has_events(phase):
                check_bounds(phase)


@compact
def take_events(phase: Ref, until: float) -> bool:
    """Make some of the individuals' events up to a time, in order. Say whether those were the last."""
    sim = phase.sim
    for _ in range(EVENTS_A_TURN):
        number = take(phase.queue, until)
        if number < 0:
            return True
        phase.stalled = phase.stalled + 1 if phase.queue.now <= phase.now else 0
        phase.now = max(phase.now, phase.queue.now)
        _act(phase, number)
        phase.patience -= 1
        if phase.leeway < 0 or (phase.patience == 0 and sim.crowded):
            check_bounds(phase)
        if phase.stalled > _MOST_AT_ONCE:
            sim.status = LOOPING
        sim.work += 10
    return False


@inline
def _act(phase: Ref, number: int) -> None:
    person = phase.people[number]
    channels = phase.states[person.state].channels
    if person.leaves <= phase.now:
        channel = channels[person.leaving]
        _move(phase, number, channel.bound.flow, person.exact_age and channel.discrete[person.group] != 0)
        return
    if person.proposing < 0:
        phase.leeway -= 1
    else:
        channel = channels[person.proposing]
        if channel.kind == CONTACT:
            own = class_of(phase, channel.bound, person)
            draw_proposal(phase, number)
            _meet(phase, channel.bound, own)
            return
        ended = phase.now - person.origin >= channel.ends[person.group] - phase.tie
        if ended or uniform(phase.sim.generator) < accepted_share(phase, channel.bound, person.group):
            if channel.kind != BIRTH:
                _move(phase, number, channel.bound.flow, False)
                return
            _fire(phase, channel.bound.flow, person.group, phase.now, phase.now, False)
    draw_proposal(phase, number)


@compact
def _move(phase: Ref, number: int, flow: Ref, on_time: bool) -> None:
    """Move an individual. on_time: the others of the person's exact age move at this moment too."""
    person = phase.people[number]
    remove_person(phase, number)
    _fire(phase, flow, person.group, person.origin, person.born, person.exact_age if flow.keep_age else on_time)


@compact
def _fire(phase: Ref, flow: Ref, group: int, origin: float, born: float, exact_age: bool) -> None:
    """Count the event, and place someone who is now in no block and has no record."""
    sim = phase.sim
    way, left = 0, uniform(sim.generator) if flow.n_branches > 1 else 0.0
    while way < flow.n_branches - 1 and left >= flow.odds[way]:
        way, left = way + 1, left - flow.odds[way]
    branch = flow.branches[way]
    sim.busy = True
    phase.leeway -= 1
    sim.tally[branch.column * sim.groups + group] += 1.0
    if flow.source >= 0:
        sim.tally[flow.source * sim.groups + group] -= 1.0
    if branch.target < 0:
        return
    group = branch.groups[group]
    sim.tally[branch.target * sim.groups + group] += 1.0
    if not flow.keep_age:
        origin = born = phase.now
    if phase.states[branch.target].tracked and phase.count < CAPACITY:
        number = new_person(phase, branch.target, group)
        person = phase.people[number]
        person.origin, person.born, person.exact_age = origin, born, exact_age
        draw_duration(phase, number, phase.now - origin - (phase.tie if flow.keep_age else 0.0))
    elif flow.keep_age or (exact_age and not branch.family.instant):
        add_to_block(phase, branch.target, group, origin, born, exact_age)
    else:
        branch.into[group] += 1.0
        branch.family.has_arrivals = sim.pending = True
        land(sim, 0.0)


@inline
def _meet(phase: Ref, bound: Ref, own: int) -> None:
    """Propose a contact from a class: pick a class to meet, and a place within the bound on its susceptibles."""
    sim, flow = phase.sim, bound.flow
    chance = 1.0
    if flow.frequency:
        if flow.band_at < 0:
            count_population(sim, flow, bound.population)
        chance = bound.low[own] / max(bound.population[own], 1.0) if bound.population[own] > 0.0 else 0.0
    met = uniform(sim.generator) * bound.proposal_rates[own] * bound.low[own] / (bound.susceptibility * bound.factor)
    target = 0
    while target < flow.classes - 1 and met >= flow.contacts[own * flow.classes + target] * bound.high[target]:
        met -= flow.contacts[own * flow.classes + target] * bound.high[target]
        target += 1
    place = _seek_in_blocks(phase, bound, target, uniform(sim.generator) * bound.high[target], chance)
    if place >= 0.0 and phase.states[flow.source].tracked:
        _seek_among_people(phase, bound, target, place, chance)


@inline
def _seek_in_blocks(phase: Ref, bound: Ref, target: int, place: float, chance: float) -> float:
    """Try to infect the one at this place in a class. Return the place less the people passed: below 0 if found."""
    sim, flow, family = phase.sim, bound.flow, bound.source.family
    first, last = (target, target + 1) if flow.stride else (0, sim.groups)
    block = family.fresh
    while block.level != END:
        share = 1.0
        if flow.band_at >= 0:
            share = max(1.0 - abs(curve_row(sim, family, block)[flow.band_at] - target), 0.0)
        for group in range(first, last):
            slot = bound.source.slot + group
            place -= share * block.counts[slot]
            if place < 0.0:
                if _is_infected(phase, bound, curve_row(sim, family, block), group, chance):
                    origin = origin_of_one(phase, family, block, slot) if flow.keep_age else phase.now
                    block.counts[slot] -= 1.0
                    _fire(phase, flow, group, origin, origin, flow.keep_age and block.level == POINT)
                return place
        block = block.next
    return place


@inline
def _seek_among_people(phase: Ref, bound: Ref, target: int, place: float, chance: float) -> None:
    sim, flow = phase.sim, bound.flow
    for number in range(phase.used):
        person = phase.people[number]
        if person.state == flow.source and class_of(phase, bound, person) == target:
            place -= 1.0
            if place < 0.0:
                age = max(round((phase.now - person.origin) / sim.unit), 0)
                row = window_row(sim, bound.source.family, age, age + STEP // 1024)
                if _is_infected(phase, bound, row, person.group, chance):
                    _move(phase, number, flow, False)
                return


@compact
def _is_infected(phase: Ref, bound: Ref, row: Ref, group: int, chance: float) -> bool:
    chance *= row[bound.flow.at[group]] / bound.susceptibility * accepted_share(phase, bound, group)
    return uniform(phase.sim.generator) < chance
