"""Upper bounds on rates, and the rate table from which the next proposal is drawn.

What multiplies each channel's rate per person is bounded: susceptibles, 1/P, forcing and crowding. The table then
gives each channel entries of one common rate, enough to cover its people, so that the next proposal is a uniform
draw of an entry however many channels there are. Bounds are mended as soon as they would fail. They are tightened
only once the proposals wasted on them have cost as much as doing so, which needs no tuning to the model.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.random import exponential
from ..runtime.structs import Ref
from ..runtime.tables import highest, piece_of, value
from .layout import BOUND, NARROW, REFILL, UNLIMITED, WIDEN

ENTRIES_PER_CHANNEL = 16
SPARE_ENTRIES = 256
_NEVER = 1e300
_SCANNED = 100
"""Up to this many sums are compared all at once, which is quicker than bisection."""


@routine
def update_bounds(run: Ref) -> None:
    """Bound all that multiplies each channel's rate per person, with some slack around the present counts."""
    if run.tasks & WIDEN:
        run.slack = max(2.0 * run.slack, 0.25)
    elif run.tasks & NARROW:
        run.slack *= 0.5
    for number in range(run.n_populations):
        population = run.populations[number]
        slack = _slack(run, population.count) if population.varies else 0
        population.low, population.high = max(population.count - slack, 0), population.count + slack
    run.deadline = math.inf
    for number in range(run.n_reactions):
        run.weights[number] = _reaction_bound(run, run.reactions[number])
    for number in range(run.n_mixings):
        bound_mixing(run, run.mixings[number])
    for number in range(run.n_channels + run.n_age_channels):
        channel = run.channels[number]
        channel.bound = channel.rate * channel.mixing.bound
    run.refusals = run.bounding_cost
    run.budget -= run.bounding_cost


@inline
def _slack(run: Ref, count: int) -> int:
    return int(min(run.slack * math.sqrt(count + 1.0), 1e15))


@inline
def _reaction_bound(run: Ref, reaction: Ref) -> float:
    pool, factor = reaction.pool, 1.0
    high = pool.count + _slack(run, pool.count) if pool.refilled else pool.count
    if pool.susceptible:
        pool.high = high
    if reaction.forced:
        step = piece_of(reaction.forcing_envelope, run.now)
        factor, run.deadline = step.c0, min(run.deadline, step[1].start)
    if reaction.crowded:
        low, top = float(reaction.population.low), float(reaction.population.high)
        factor *= value(reaction.crowding, low) if low == top else highest(reaction.crowding_envelope, low, top)
    reaction.factor, reaction.per_high = factor, 1.0 / max(high, 1)
    return high * factor * reaction.max_susceptibility


@inline
def bound_mixing(run: Ref, mixing: Ref) -> None:
    contacts, cumulative, weights, first, total = mixing.contacts, mixing.cumulative, run.weights, mixing.first, 0.0
    for number in range(mixing.n_reactions):
        total += contacts[number] * weights[first + number]
        cumulative[number] = total
    mixing.bound = total / max(mixing.population.low, 1) if mixing.population.high else 0.0


@inline
def reaction_at(run: Ref, mixing: Ref, share: float) -> Ref:
    """Return the reaction in whose part of the mixing's bound a share from [0, 1) falls."""
    cumulative, low, size = mixing.cumulative, 0, mixing.n_reactions
    level = share * cumulative[size - 1]
    while size > _SCANNED:
        half = size >> 1
        low += half * (cumulative[low + half - 1] <= level)
        size -= half
    passed = 0
    for place in range(size - 1):
        passed += cumulative[low + place] <= level
    return run.reactions[mixing.first + low + passed]


@inline
def share_of_bound(run: Ref, mixing: Ref, reaction: Ref) -> float:
    """Return 1/P, forcing and crowding as they are now, over their bound."""
    population, share = mixing.population, 1.0
    if population.varies:
        share = max(population.low, 1) / population.count if population.count else 0.0
    if reaction.forced:
        share *= value(reaction.forcing, run.now)
    if reaction.crowded:
        share *= value(reaction.crowding, float(reaction.population.count))
    return share / reaction.factor


@routine
def fill_rate_table(run: Ref) -> None:
    """Give each channel entries in proportion to the bound on its rate."""
    total, people, active = 0.0, 0, 0
    for number in range(run.n_channels):
        channel = run.channels[number]
        rate = channel.bound * channel.cell.count
        total, people, active = total + rate, people + channel.cell.count * (rate > 0), active + (rate > 0)
        channel.n_entries, channel.capacity = 0, 0.0
    run.n_entries, run.mean_wait = 0, _NEVER
    run.entry_rate = total / (ENTRIES_PER_CHANNEL * active + min(people >> 3, SPARE_ENTRIES)) if active else 0.0
    for number in range(run.n_cells + 2):
        _cover(run, run.cells[number])
    draw_proposal(run)
    run.idle = 4 + run.n_channels + (run.n_entries >> 5)
    run.budget -= run.idle


@inline
def draw_proposal(run: Ref) -> None:
    """Draw the time of the table's next proposal. The wait has no memory, so any change to the table redraws it."""
    run.proposal = min(run.now + exponential(run.generator) * run.mean_wait, run.deadline)


@routine
def cover(run: Ref, cell: Ref) -> None:
    """Bring a cell's count within its bounds, by adding entries to the rate table or by asking for new bounds."""
    _cover(run, cell)
    draw_proposal(run)


@inline
def _cover(run: Ref, cell: Ref) -> None:
    count, limit = cell.count, float(UNLIMITED)
    if count > cell.high:
        run.tasks |= BOUND | WIDEN
    for number in range(cell.n_channels):
        channel = cell.channels[number]
        if channel.bound > 0:
            if count > channel.capacity:
                _add_entries(run, channel, count + 0.5 * math.sqrt(count - 1.0))
            limit = min(limit, channel.capacity)
    cell.limit = min(int(limit), cell.high)


@inline
def _add_entries(run: Ref, channel: Ref, people: float) -> None:
    per_person = channel.bound / run.entry_rate
    more = people * per_person + 1.0 - channel.n_entries
    if not run.n_entries + more < run.entry_room:
        run.tasks |= REFILL
        return
    rate_table, first, number = run.rate_table, run.n_entries, channel.number
    for place in range(int(more)):
        rate_table[first + place] = number
    run.n_entries += int(more)
    channel.n_entries += int(more)
    channel.capacity = min(channel.n_entries / per_person, _NEVER)
    run.mean_wait = 1.0 / (run.n_entries * run.entry_rate)
