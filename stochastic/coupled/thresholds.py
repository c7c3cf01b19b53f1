"""The cumulative hazard of each reaction of infection or birth, its thresholds, and the rates of proposals.

A steady reaction's rate is constant between events, and is integrated. Any other gains hazard from proposals: one
that would move someone with the chance p adds −log(1 − p).

A proposal rate is a power of two that bounds all that multiplies a channel's rate per person. It reads counts rounded
to their leading bits, and so is a function of the present state alone. Two scenarios that have agreed so far
therefore have the same proposal rates, whatever else each has had to look at.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..gillespie.bounds import bound_mixing
from ..gillespie.layout import BOUND
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import highest, piece_of, value
from .people import change_proposal_rate, channel_of, open_stream

_NEVER = 1e300
_GRAINS = 16
_HOPELESS = 1 / 64
_SPARE = 4.0
"""A lowered proposal rate stays this far above its bound. Small chances keep the coupling tight."""
_DUE = -1
NO_REACTION = -1


@routine
def update_bounds(coupling: Ref) -> None:
    run = coupling.run
    for number in range(run.n_populations):
        population = run.populations[number]
        population.low, population.high = _bracket(population.count)
    run.deadline = _NEVER
    for number in range(run.n_reactions):
        run.weights[number] = _weight(run, run.reactions[number], coupling.thresholds[number].steady)
    for number in range(run.n_mixings):
        bound_mixing(run, run.mixings[number])
    for place in range(run.n_cells + 2):
        cell = run.cells[place]
        for number in range(cell.n_channels + cell.n_age_channels):
            _set_proposal_rate(coupling, cell, number)
    run.budget -= run.bounding_cost
    coupling.changed = True


@inline
def note_refusal(coupling: Ref, channel: Ref, chance: float) -> None:
    """Ask for a lower proposal rate once hopeless proposals have cost as much as changing it would."""
    if chance < _HOPELESS:
        coupling.wasted[channel.number] += 1
        if coupling.wasted[channel.number] > channel.cell.count + _GRAINS:
            coupling.wasted[channel.number] = _DUE
            coupling.run.tasks |= BOUND


@routine
def _bracket(count: int) -> tuple[int, int]:
    grain = 1
    while count >= _GRAINS * grain:
        grain *= 2
    low = count - count % grain
    return low, low + grain - 1


@inline
def _weight(run: Ref, reaction: Ref, steady: bool) -> float:
    """Return a bound on pool × susceptibility × forcing × crowding, or 0 for a steady reaction, which needs none."""
    if steady:
        if reaction.forced:
            run.deadline = min(run.deadline, piece_of(reaction.forcing, run.now)[1].start)
        return 0.0
    reaction.pool.high = _bracket(reaction.pool.count)[1]
    weight = reaction.pool.high * reaction.max_susceptibility
    if reaction.forced:
        step = piece_of(reaction.forcing_envelope, run.now)
        weight, run.deadline = weight * step.c0, min(run.deadline, step[1].start)
    if reaction.crowded:
        weight *= highest(reaction.crowding_envelope, float(reaction.population.low), float(reaction.population.high))
    return weight


@inline
def _set_proposal_rate(coupling: Ref, cell: Ref, number: int) -> None:
    channel = channel_of(cell, number)
    bound, proposal_rate = channel.mixing.bound, channel.proposal_rate
    least = 2.0 ** float(math.ceil(math.log2(bound))) if bound > 0 else 0.0
    if coupling.wasted[channel.number] == _DUE:
        coupling.wasted[channel.number], proposal_rate = 0, min(proposal_rate, _SPARE * least)
    if max(proposal_rate, least) != channel.proposal_rate:
        change_proposal_rate(coupling, cell, number, max(proposal_rate, least))


@inline
def scale_of(run: Ref, reaction: Ref) -> float:
    """Return forcing × crowding, as they are now."""
    scale = value(reaction.forcing, run.now) if reaction.forced else 1.0
    return scale * value(reaction.crowding, float(reaction.population.count)) if reaction.crowded else scale


@inline
def _multiplier(run: Ref, reaction: Ref) -> float:
    return reaction.pool.count * reaction.max_susceptibility * scale_of(run, reaction)


@inline
def draw_threshold(run: Ref, threshold: Ref) -> None:
    """Draw a reaction's next threshold. The generator is left on that threshold's stream."""
    open_stream(run, threshold.key + threshold.crossed)
    threshold.left, threshold.rate = exponential(run.generator), 0.0


@inline
def add_hazard(coupling: Ref, channel: Ref) -> int:
    """Offer a proposal to each reaction, at its chance given earlier refusals. Return the one that crosses, if any."""
    run, mixing, refused = coupling.run, channel.mixing, 0.0
    share = 1.0 / (mixing.population.count * channel.proposal_rate) if mixing.population.count else 0.0
    run.budget -= mixing.n_reactions >> 2
    for number in range(mixing.first, mixing.first + mixing.n_reactions):
        chance = share * mixing.contacts[number - mixing.first] * _multiplier(run, run.reactions[number])
        if chance > 0:
            threshold = coupling.thresholds[number]
            threshold.left += math.log1p(-chance / max(1.0 - refused, chance))
            if threshold.left < 0:
                return number
            refused += chance
    note_refusal(coupling, channel, refused)
    return NO_REACTION


@routine
def find_crossing(coupling: Ref) -> None:
    """Bring the steady reactions up to now, and find the first crossing if nothing else should happen before it."""
    run, thresholds = coupling.run, coupling.thresholds
    for place in range(coupling.n_steady_reactions):
        threshold = thresholds[coupling.steady_reactions[place]]
        threshold.left = max(threshold.left - threshold.rate * (run.now - coupling.integrated), 0.0)
        threshold.rate = 0.0
    for place in range(coupling.n_steady_channels):
        _add_force(thresholds, run.channels[coupling.steady_channels[place]])
    coupling.integrated, coupling.changed = run.now, False
    coupling.crossing, coupling.crosser = run.deadline, NO_REACTION
    for place in range(coupling.n_steady_reactions):
        number = coupling.steady_reactions[place]
        threshold = thresholds[number]
        threshold.rate *= _multiplier(run, run.reactions[number])
        if threshold.rate > 0 and run.now + threshold.left / threshold.rate < coupling.crossing:
            coupling.crossing, coupling.crosser = run.now + threshold.left / threshold.rate, number
    run.budget -= coupling.n_steady_reactions >> 2


@inline
def _add_force(thresholds: Ref, channel: Ref) -> None:
    mixing = channel.mixing
    if channel.cell.count and mixing.population.count:
        force = channel.rate * channel.cell.count / mixing.population.count
        for number in range(mixing.n_reactions):
            thresholds[mixing.first + number].rate += force * mixing.contacts[number]
