"""Upper bounds on rates, and the tickets through which channels propose.

A survey bounds what multiplies each channel's rate a head: susceptibles, 1/P, forcing and crowding. A deal then
gives each channel tickets of one common rate, enough to cover its heads, so that the next proposal is a uniform
draw of a ticket however many channels there are. Bounds are mended as soon as they would fail. They are tightened
only once the proposals wasted on them have cost as much as doing so, which needs no tuning to the model.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import highest, piece_of, value
from .layout import DEAL, NARROW, SURVEY, UNLIMITED, WIDEN

TICKETS_A_CHANNEL = 16
SPARE_TICKETS = 256
_NEVER = 1e300
_SCANNED = 100
"""Up to this many sums are compared all at once, which is quicker than bisection."""


@routine
def survey(run: Ref) -> None:
    if run.chores & WIDEN:
        run.slack = max(2.0 * run.slack, 0.25)
    elif run.chores & NARROW:
        run.slack *= 0.5
    for number in range(run.n_censuses):
        census = run.censuses[number]
        slack = _slack(run, census.count) if census.varies else 0
        census.low, census.high = max(census.count - slack, 0), census.count + slack
    run.deadline = math.inf
    for number in range(run.n_routes):
        run.weights[number] = _route_bound(run, run.routes[number])
    for number in range(run.n_outlets):
        bound_outlet(run, run.outlets[number])
    for number in range(run.n_channels + run.n_emitters):
        channel = run.channels[number]
        channel.ceiling = channel.rate * channel.outlet.bound
    run.refusals = run.survey_cost
    run.budget -= run.survey_cost


@inline
def _slack(run: Ref, count: int) -> int:
    return int(min(run.slack * math.sqrt(count + 1.0), 1e15))


@inline
def _route_bound(run: Ref, route: Ref) -> float:
    pool, factor = route.pool, 1.0
    high = pool.count + _slack(run, pool.count) if pool.refilled else pool.count
    if pool.susceptible:
        pool.high = high
    if route.forced:
        step = piece_of(route.forcing_envelope, run.now)
        factor, run.deadline = step.c0, min(run.deadline, step[1].start)
    if route.crowded:
        low, top = float(route.census.low), float(route.census.high)
        factor *= value(route.crowding, low) if low == top else highest(route.crowding_envelope, low, top)
    route.factor, route.per_high = factor, 1.0 / max(high, 1)
    return high * factor * route.ceiling


@inline
def bound_outlet(run: Ref, outlet: Ref) -> None:
    contacts, cumulative, weights, first, total = outlet.contacts, outlet.cumulative, run.weights, outlet.first, 0.0
    for number in range(outlet.n_routes):
        total += contacts[number] * weights[first + number]
        cumulative[number] = total
    outlet.bound = total / max(outlet.census.low, 1) if outlet.census.high else 0.0


@inline
def route_at(run: Ref, outlet: Ref, share: float) -> Ref:
    """The route in whose part of the outlet's bound a share from [0, 1) falls."""
    cumulative, low, size = outlet.cumulative, 0, outlet.n_routes
    level = share * cumulative[size - 1]
    while size > _SCANNED:
        half = size >> 1
        low += half * (cumulative[low + half - 1] <= level)
        size -= half
    passed = 0
    for place in range(size - 1):
        passed += cumulative[low + place] <= level
    return run.routes[outlet.first + low + passed]


@inline
def share_of_bound(run: Ref, outlet: Ref, route: Ref) -> float:
    """1/P, forcing and crowding as they are now, over their bound."""
    census, share = outlet.census, 1.0
    if census.varies:
        share = max(census.low, 1) / census.count if census.count else 0.0
    if route.forced:
        share *= value(route.forcing, run.now)
    if route.crowded:
        share *= value(route.crowding, float(route.census.count))
    return share / route.factor


@routine
def deal(run: Ref) -> None:
    total, heads, active = 0.0, 0, 0
    for number in range(run.n_channels):
        channel = run.channels[number]
        rate = channel.ceiling * channel.driver.count
        total, heads, active = total + rate, heads + channel.driver.count * (rate > 0), active + (rate > 0)
        channel.tickets, channel.capacity = 0, 0.0
    run.n_tickets, run.mean_wait = 0, _NEVER
    run.quantum = total / (TICKETS_A_CHANNEL * active + min(heads >> 3, SPARE_TICKETS)) if active else 0.0
    for number in range(run.n_cells + 2):
        _cover(run, run.cells[number])
    draw_proposal(run)
    run.idle = 4 + run.n_channels + (run.n_tickets >> 5)
    run.budget -= run.idle


@inline
def draw_proposal(run: Ref) -> None:
    """The wait has no memory, so it is drawn afresh whenever the tickets change."""
    run.proposal = min(run.now + exponential(run.generator) * run.mean_wait, run.deadline)


@routine
def cover(run: Ref, cell: Ref) -> None:
    """See that a cell's count is within its bounds, by giving out tickets or by asking for a chore."""
    _cover(run, cell)
    draw_proposal(run)


@inline
def _cover(run: Ref, cell: Ref) -> None:
    count, limit = cell.count, float(UNLIMITED)
    if count > cell.high:
        run.chores |= SURVEY | WIDEN
    for number in range(cell.n_channels):
        channel = cell.channels[number]
        if channel.ceiling > 0:
            if count > channel.capacity:
                _give_tickets(run, channel, count + 0.5 * math.sqrt(count - 1.0))
            limit = min(limit, channel.capacity)
    cell.limit = min(int(limit), cell.high)


@inline
def _give_tickets(run: Ref, channel: Ref, heads: float) -> None:
    a_head = channel.ceiling / run.quantum
    more = heads * a_head + 1.0 - channel.tickets
    if not run.n_tickets + more < run.ticket_room:
        run.chores |= DEAL
        return
    tickets, first, number = run.tickets, run.n_tickets, channel.number
    for place in range(int(more)):
        tickets[first + place] = number
    run.n_tickets += int(more)
    channel.tickets += int(more)
    channel.capacity = min(channel.tickets / a_head, _NEVER)
    run.mean_wait = 1.0 / (run.n_tickets * run.quantum)
