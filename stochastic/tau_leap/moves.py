"""Thinning a block by its flows, and sending those who leave it on their way.

Those who move within a pass may move again in it. They have on average half of it left, which is all that second
order asks. Later generations are given less and less, so that a cycle ends however long the step is.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.structs import Ref
from .crowding import let_through
from .draws import chance_of, onward, pour, share_out, some_of, total_of, wipe
from .layout import EARLY, HAZARDS, JUMP, LOOPING, RUNNING, WAIT
from .rows import law_row

TRANSITIONS, INFECTIONS = 0, 1
_FULL_GENERATIONS, _LAST_GENERATION, _MOST_AT_ONCE = 3, 12, 20_000


@inline
def fading(generation: int) -> float:
    """The exposure of a generation of movers, against that of the first."""
    if generation <= _FULL_GENERATIONS:
        return 1.0
    return 1.0 / (1 << (generation - _FULL_GENERATIONS)) if generation <= _LAST_GENERATION else 0.0


@inline
def thin(world: Ref, family: Ref, counts: Ref, row: Ref, exposure: float, kind: int) -> None:
    """Let the flows of one kind act on `counts`. Those who restart their age wait in their flow."""
    if kind == TRANSITIONS:
        _by_transitions(world, family, counts, row, exposure)
    else:
        _by_infections(world, family, counts, row, exposure)
    if family.stirred:
        _follow_movers(world, family, counts, row, exposure, kind)


@compact
def _follow_movers(world: Ref, family: Ref, counts: Ref, row: Ref, exposure: float, kind: int) -> None:
    """Those who keep their age stay in the block."""
    generation = 0
    while family.stirred and world.status == RUNNING:
        family.stirred = False
        generation += 1
        pour(family.moving, family.passing, family.width)
        if kind == TRANSITIONS:
            _by_transitions(world, family, family.passing, row, 0.5 * exposure * fading(generation))
        else:
            _by_infections(world, family, family.passing, row, 0.5 * exposure * fading(generation))
        pour(family.passing, counts, family.width)
        if generation > _MOST_AT_ONCE:
            world.status = LOOPING


@inline
def _by_transitions(world: Ref, family: Ref, counts: Ref, row: Ref, exposure: float) -> None:
    groups = world.groups
    for place in range(family.size):
        member, heads = family.members[place], onward(counts, place * groups)
        for group in range(groups if member.n_transitions else 0):
            if heads[group] > 0.0:
                part = onward(row, member.stay_at[group])
                chance = _chance_of_leaving(member, part, group, exposure, world.weights)
                gone = _leavers(world, member.transitions, member.n_transitions, group, heads[group], chance)
                heads[group] -= gone
                world.early[group] += gone * part[EARLY]


@inline
def _chance_of_leaving(member: Ref, part: Ref, group: int, exposure: float, weights: Ref) -> float:
    """Also sets each transition's weight."""
    if member.n_transitions == 1 and part[JUMP] == 0.0:
        weights[0] = 1.0
        return chance_of(part[HAZARDS] * member.transitions.factor[group] * exposure)
    hazard = 0.0
    for way in range(member.n_transitions):
        weights[way] = part[HAZARDS + way] * member.transitions[way].factor[group] * exposure
        hazard += weights[way]
    if part[JUMP] > 0.0:
        return _with_atoms(part, weights, member.n_transitions, exposure)
    return chance_of(hazard) if hazard > 0.0 else 0.0


@compact
def _with_atoms(part: Ref, weights: Ref, size: int, exposure: float) -> float:
    """The chance of leaving, where hazards compete until an atom is met. Turns the weights into chances."""
    reached = exposure if part[WAIT] > 0.0 else 1.0
    jump, hazard = part[JUMP] * reached, total_of(weights, 0, size)
    forestalled = chance_of(part[WAIT] * hazard)
    steady = (1.0 - jump) * chance_of(hazard) + jump * forestalled
    for way in range(size):
        weights[way] = steady * (weights[way] / hazard) if hazard > 0.0 else 0.0
        weights[way] += part[HAZARDS + size + way] * reached * (1.0 - forestalled)
    return 1.0 if jump >= 1.0 else steady + jump * (1.0 - forestalled)


@compact
def _by_infections(world: Ref, family: Ref, counts: Ref, row: Ref, exposure: float) -> None:
    groups, weights = world.groups, world.weights
    for place in range(family.size):
        member, heads = family.members[place], onward(counts, place * groups)
        flows, size = member.infections, member.n_infections
        for group in range(groups if size else 0):
            if heads[group] > 0.0:
                hazard = 0.0
                for way in range(size):
                    flow = flows[way]
                    weights[way] = row[flow.at[group]] * flow.factor[group] * _force_on(flow, row, group) * exposure
                    hazard += weights[way]
                heads[group] -= _leavers(world, flows, size, group, heads[group], chance_of(hazard))


@inline
def _force_on(flow: Ref, row: Ref, group: int) -> float:
    if flow.band_at < 0:
        return flow.force[group * flow.stride]
    band = int(row[flow.band_at])
    beyond = row[flow.band_at] - band
    return (1.0 - beyond) * flow.force[band] + beyond * flow.force[band + 1]


@inline
def _leavers(world: Ref, flows: Ref, size: int, group: int, heads: float, chance: float) -> float:
    """Draw those who leave, and share them among the flows by the world's weights."""
    if chance <= 0.0:
        return 0.0
    gone = some_of(world, world.generator, heads, chance)
    if size == 1 and not (world.n_controls or world.watching):
        if gone > 0.0:
            fire(world, flows, group, gone)
    elif gone > 0.0 or world.n_controls or world.watching:
        gone -= _share_among(world, flows, size, group, gone, heads * chance)
    return gone


@compact
def _share_among(world: Ref, flows: Ref, size: int, group: int, gone: float, expected: float) -> float:
    """Gives the number whom a cap turns back."""
    share_out(world, gone, world.weights, size, world.shares)
    total, refused = total_of(world.weights, 0, size), 0.0
    for way in range(size):
        drawn, mean = world.shares[way], expected * (world.weights[way] / total)
        note_surprise(world, flows[way], drawn - mean)
        moving = let_through(world, flows[way], group, drawn, mean)
        refused += drawn - moving
        if moving > 0.0:
            fire(world, flows[way], group, moving)
    return refused


@inline
def note_surprise(world: Ref, flow: Ref, surprise: float) -> None:
    """Add a draw less its mean to the control variates, and again weighted towards the young."""
    if world.n_controls:
        controls = onward(world.controls, world.control_at + flow.channel)
        controls[0] += surprise
        if flow.youth > 0.0:
            controls[1] += surprise * flow.youth / (flow.youth + world.age)


@inline
def fire(world: Ref, flow: Ref, group: int, n: float) -> None:
    if flow.keep_age:
        _send(world, flow, group, n)
    else:
        flow.fired[group] += n
        flow.pending = world.pending = True


@compact
def _send(world: Ref, flow: Ref, group: int, n: float) -> None:
    """Count those who have fired, and put each at the door of its branch's target."""
    world.busy = True
    world.parts[0] = n
    if flow.n_branches > 1:
        share_out(world, n, flow.odds, flow.n_branches, world.parts)
    if flow.source >= 0:
        world.tally[flow.source * world.groups + group] -= n
    for place in range(flow.n_branches):
        branch, part = flow.branches[place], world.parts[place]
        world.tally[branch.column * world.groups + group] += part
        if place and world.n_controls:
            world.controls[world.control_at + branch.channel] += part - n * flow.odds[place]
        if branch.target >= 0 and part > 0.0:
            world.tally[branch.target * world.groups + group] += part
            branch.into[group] += part
            branch.family.stirred |= flow.keep_age
            branch.family.awaited |= not flow.keep_age


@compact
def admit(world: Ref) -> bool:
    """Take all who have fired past any atoms at age 0, into their family's `arrived`. Says whether there were any."""
    turns = 0
    while world.pending and world.status == RUNNING:
        world.pending = False
        turns += 1
        for place in range(world.n_flows):
            if world.flows[place].pending:
                _send_all(world, world.flows[place])
        for place in range(world.n_families):
            family = world.families[place]
            if family.awaited:
                family.awaited, family.entered = False, True
                if family.instant:
                    thin(world, family, family.arriving, law_row(world, family, 0, 0, 0), 1.0, TRANSITIONS)
                pour(family.arriving, family.arrived, family.width)
        if turns > _MOST_AT_ONCE:
            world.status = LOOPING
    return turns > 0


@inline
def _send_all(world: Ref, flow: Ref) -> None:
    flow.pending = False
    for group in range(world.groups):
        if flow.fired[group] > 0.0:
            _send(world, flow, group, flow.fired[group])
    wipe(flow.fired, world.groups)
