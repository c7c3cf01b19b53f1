"""The pressure on each route of infection or birth, and the thresholds at which someone goes by it.

A steady route's rate stays the same between events, so its pressure is that rate's integral. Any other route is
pressed by proposals: one that would move someone with the chance p adds −log(1 − p).
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import value
from .paces import note_refusal
from .people import open_stream

NO_ROUTE = -1


@inline
def scale_of(run: Ref, route: Ref) -> float:
    """Forcing × crowding, as they are now."""
    scale = value(route.forcing, run.now) if route.forced else 1.0
    return scale * value(route.crowding, float(route.census.count)) if route.crowded else scale


@inline
def _exposure(run: Ref, route: Ref) -> float:
    return route.pool.count * route.ceiling * scale_of(run, route)


@inline
def draw_threshold(run: Ref, threshold: Ref) -> None:
    """The generator is left on this threshold's stream."""
    open_stream(run, threshold.key + threshold.crossed)
    threshold.left, threshold.rate = exponential(run.generator), 0.0


@inline
def press(coupling: Ref, channel: Ref) -> int:
    """The route whose threshold a proposal crosses. Each is offered it with its chance given the earlier refusals."""
    run, outlet, refused = coupling.run, channel.outlet, 0.0
    share = 1.0 / (outlet.census.count * channel.pace) if outlet.census.count else 0.0
    run.budget -= outlet.n_routes >> 2
    for number in range(outlet.first, outlet.first + outlet.n_routes):
        chance = share * outlet.contacts[number - outlet.first] * _exposure(run, run.routes[number])
        if chance > 0:
            threshold = coupling.thresholds[number]
            threshold.left += math.log1p(-chance / max(1.0 - refused, chance))
            if threshold.left < 0:
                return number
            refused += chance
    note_refusal(coupling, channel, refused)
    return NO_ROUTE


@routine
def foresee(coupling: Ref) -> None:
    """Bring the steady routes up to now, and find the first crossing if nothing else should happen before it."""
    run, thresholds = coupling.run, coupling.thresholds
    for place in range(coupling.n_steady_routes):
        threshold = thresholds[coupling.steady_routes[place]]
        threshold.left, threshold.rate = max(threshold.left - threshold.rate * (run.now - coupling.foreseen), 0.0), 0.0
    for place in range(coupling.n_steady_channels):
        _add_force(thresholds, run.channels[coupling.steady_channels[place]])
    coupling.foreseen, coupling.crossing, coupling.crosser, coupling.changed = run.now, run.deadline, NO_ROUTE, False
    for place in range(coupling.n_steady_routes):
        number = coupling.steady_routes[place]
        threshold = thresholds[number]
        threshold.rate *= _exposure(run, run.routes[number])
        if threshold.rate > 0 and run.now + threshold.left / threshold.rate < coupling.crossing:
            coupling.crossing, coupling.crosser = run.now + threshold.left / threshold.rate, number
    run.budget -= coupling.n_steady_routes >> 2


@inline
def _add_force(thresholds: Ref, channel: Ref) -> None:
    outlet = channel.outlet
    if channel.driver.count and outlet.census.count:
        force = channel.rate * channel.driver.count / outlet.census.count
        for number in range(outlet.n_routes):
            thresholds[outlet.first + number].rate += force * outlet.contacts[number]
