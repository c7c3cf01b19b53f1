"""Runs of the hybrid.

It takes the leap's steps throughout. While few are in the tracked states, those few are individuals: their stays
are drawn whole, and their contacts and births come at their exact times, by thinning, on either side of the middle
of each step. Everyone else stays in the leap's blocks, where any number of them can age, be born and die. Anyone who
comes to a tracked state from the blocks, such as an imported case, becomes an individual at the end of that step.
But where crowding has a jump or a corner, those who arrive without a parent come one by one too.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline, kernel
from ..runtime.queue import clear
from ..runtime.structs import Ref
from ..tau_leap.draws import copy, total_of, wipe
from ..tau_leap.kernel import is_output, may_go_on, pass_output, start_run
from ..tau_leap.record import bin_of, bins_of, record
from ..tau_leap.step import close_step, interact, open_step
from .bounds import check_bounds, forget_bounds
from .events import take_events
from .exchange import lift_all, put_down_all
from .layout import FEW, MANY, phase_at
from .people import draw_stay


@compact
def _set_doors(phase: Ref) -> None:
    """Hand the doors' arrivals to the individuals or back to the leap, whichever has the turn."""
    world, outside = phase.world, phase.states[phase.n_states]
    for place in range(outside.n_channels):
        channel = outside.channels[place]
        copy(channel.rates, channel.bound.flow.rate, world.groups)
        wipe(channel.bound.flow.rate, world.groups if phase.exact else 0)
    for group in range(phase.doors if phase.exact else 0):
        phase.people[group].state, phase.people[group].group = phase.n_states, group
        draw_stay(phase, group, 0.0)


@inline
def _has_events(phase: Ref) -> bool:
    return phase.count > 0 or (phase.exact and phase.doors > 0)


@compact
def _choose_phase(phase: Ref, few: int) -> None:
    world, heads = phase.world, 0.0
    for state in range(phase.n_states):
        if phase.states[state].tracked:
            heads += total_of(world.tally, state * world.groups, world.groups)
    phase.now = max(phase.now, world.time)
    if phase.exact and heads > MANY:
        put_down_all(phase)
        phase.exact = False
        _set_doors(phase)
    elif not phase.exact and heads <= few:
        clear(phase.queue)
        forget_bounds(phase)
        phase.exact, phase.used, phase.free = True, phase.doors, -1
        _set_doors(phase)
    if phase.exact and heads > phase.count:
        lift_all(phase)


@inline
def _start(phase: Ref) -> None:
    world = phase.world
    wipe(world.apart, phase.n_states * world.groups)
    phase.exact, phase.halves, phase.count, phase.stalled, phase.now = False, 0, 0, 0, 0.0
    _set_doors(phase)
    start_run(world)
    _choose_phase(phase, MANY)


@inline
def _take_half(phase: Ref) -> None:
    """The individuals' half of a step, or a turn of it, and then the blocks' next part."""
    world = phase.world
    until = world.end_time + phase.tie if phase.halves == 1 else 0.5 * (world.time + world.end_time)
    if _has_events(phase) and not take_events(phase, until):
        return
    phase.halves -= 1
    if phase.halves == 0:
        close_step(world)
        _choose_phase(phase, FEW)
        return
    busy, world.busy, phase.now = world.busy, False, max(phase.now, until)
    interact(world)
    if world.busy and _has_events(phase):
        check_bounds(phase)
    world.busy |= busy


@inline
def _record_people(phase: Ref) -> None:
    world = phase.world
    for place in range(world.n_histograms if phase.exact else 0):
        histogram = world.histograms[place]
        state, bins = histogram.family.members[histogram.member].state, bins_of(world, histogram)
        for number in range(phase.used):
            if phase.people[number].state == state:
                found = bin_of(histogram, world.now - round(phase.people[number].born / world.unit))
                if 0 <= found < histogram.bins:
                    bins[found] += 1


@kernel
def hybrid(place: int) -> None:
    """Carry on with the runs of the PHASE at this address."""
    phase = phase_at(place)
    world = phase.world
    while may_go_on(world):
        if not world.started:
            _start(phase)
        elif phase.halves:
            _take_half(phase)
        elif is_output(world):
            record(world)
            _record_people(phase)
            pass_output(world)
        else:
            open_step(world)
            phase.halves = 2
            if _has_events(phase):
                check_bounds(phase)
