"""Thinning a block by its flows, and sending those who leave it on their way.

Those who move within a pass may move again in it. They have on average half of it left, which is all that second
order asks. Later generations are given less and less, so that a cycle ends however long the step is.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline
from ..runtime.engine import LOOPING, RUNNING
from ..runtime.structs import Ref
from .draws import chance_of, onward, pour, share_out, some_of, total_of, wipe
from .forces import let_through
from .layout import EARLY, HAZARDS, JUMP, WAIT
from .rows import law_row

TRANSITIONS, INFECTIONS = 0, 1
_FULL_GENERATIONS, _LAST_GENERATION, _MOST_AT_ONCE = 3, 12, 20_000


@inline
def fading(generation: int) -> float:
    """Return the share of the time that a generation of movers is given, against that of the first."""
    if generation <= _FULL_GENERATIONS:
        return 1.0
    return 1.0 / (1 << (generation - _FULL_GENERATIONS)) if generation <= _LAST_GENERATION else 0.0


@inline
def thin(sim: Ref, family: Ref, counts: Ref, row: Ref, fraction: float, kind: int) -> None:
    """Let the flows of one kind act on `counts`. Those who restart their age wait in their flow."""
    if kind == TRANSITIONS:
        _by_transitions(sim, family, counts, row, fraction)
    else:
        _by_infections(sim, family, counts, row, fraction)
    if family.has_movers:
        _follow_movers(sim, family, counts, row, fraction, kind)


@compact
def _follow_movers(sim: Ref, family: Ref, counts: Ref, row: Ref, fraction: float, kind: int) -> None:
    """Let the flows act again on those who have moved and kept their age, and so stay in the block."""
    generation = 0
    while family.has_movers and sim.status == RUNNING:
        family.has_movers = False
        generation += 1
        pour(family.moving, family.passing, family.width)
        if kind == TRANSITIONS:
            _by_transitions(sim, family, family.passing, row, 0.5 * fraction * fading(generation))
        else:
            _by_infections(sim, family, family.passing, row, 0.5 * fraction * fading(generation))
        pour(family.passing, counts, family.width)
        if generation > _MOST_AT_ONCE:
            sim.status = LOOPING


@inline
def _by_transitions(sim: Ref, family: Ref, counts: Ref, row: Ref, fraction: float) -> None:
    groups = sim.groups
    for place in range(family.size):
        member, people = family.members[place], onward(counts, place * groups)
        for group in range(groups if member.n_transitions else 0):
            if people[group] > 0.0:
                part = onward(row, member.laws_at[group])
                chance = _chance_of_leaving(member, part, group, fraction, sim.weights)
                gone = _leavers(sim, member.transitions, member.n_transitions, group, people[group], chance)
                people[group] -= gone
                sim.early[group] += gone * part[EARLY]


@inline
def _chance_of_leaving(member: Ref, part: Ref, group: int, fraction: float, weights: Ref) -> float:
    """Return the chance of leaving a state, and set each transition's weight."""
    if member.n_transitions == 1 and part[JUMP] == 0.0:
        weights[0] = 1.0
        return chance_of(part[HAZARDS] * member.transitions.factor[group] * fraction)
    hazard = 0.0
    for way in range(member.n_transitions):
        weights[way] = part[HAZARDS + way] * member.transitions[way].factor[group] * fraction
        hazard += weights[way]
    if part[JUMP] > 0.0:
        return _with_point_masses(part, weights, member.n_transitions, fraction)
    return chance_of(hazard) if hazard > 0.0 else 0.0


@compact
def _with_point_masses(part: Ref, weights: Ref, size: int, fraction: float) -> float:
    """Return the chance of leaving, where hazards compete until a point mass. Turn the weights into chances."""
    reached = fraction if part[WAIT] > 0.0 else 1.0
    jump, hazard = part[JUMP] * reached, total_of(weights, 0, size)
    forestalled = chance_of(part[WAIT] * hazard)
    steady = (1.0 - jump) * chance_of(hazard) + jump * forestalled
    for way in range(size):
        weights[way] = steady * (weights[way] / hazard) if hazard > 0.0 else 0.0
        weights[way] += part[HAZARDS + size + way] * reached * (1.0 - forestalled)
    return 1.0 if jump >= 1.0 else steady + jump * (1.0 - forestalled)


@compact
def _by_infections(sim: Ref, family: Ref, counts: Ref, row: Ref, fraction: float) -> None:
    groups, weights = sim.groups, sim.weights
    for place in range(family.size):
        member, people = family.members[place], onward(counts, place * groups)
        flows, size = member.infections, member.n_infections
        for group in range(groups if size else 0):
            if people[group] > 0.0:
                hazard = 0.0
                for way in range(size):
                    flow = flows[way]
                    weights[way] = row[flow.at[group]] * flow.factor[group] * _force_on(flow, row, group) * fraction
                    hazard += weights[way]
                people[group] -= _leavers(sim, flows, size, group, people[group], chance_of(hazard))


@inline
def _force_on(flow: Ref, row: Ref, group: int) -> float:
    if flow.band_at < 0:
        return flow.force[group * flow.stride]
    band = int(row[flow.band_at])
    beyond = row[flow.band_at] - band
    return (1.0 - beyond) * flow.force[band] + beyond * flow.force[band + 1]


@inline
def _leavers(sim: Ref, flows: Ref, size: int, group: int, people: float, chance: float) -> float:
    """Draw those who leave, and share them among the flows by the simulation's weights."""
    if chance <= 0.0:
        return 0.0
    gone = some_of(sim, sim.generator, people, chance)
    if size == 1 and not (sim.n_controls or sim.watching):
        if gone > 0.0:
            fire(sim, flows, group, gone)
    elif gone > 0.0 or sim.n_controls or sim.watching:
        gone -= _share_among(sim, flows, size, group, gone, people * chance)
    return gone


@compact
def _share_among(sim: Ref, flows: Ref, size: int, group: int, gone: float, expected: float) -> float:
    """Share those who leave among the flows, and return the number whom a cap turns back."""
    share_out(sim, gone, sim.weights, size, sim.shares)
    total, refused = total_of(sim.weights, 0, size), 0.0
    for way in range(size):
        drawn, mean = sim.shares[way], expected * (sim.weights[way] / total)
        note_surprise(sim, flows[way], drawn - mean)
        moving = let_through(sim, flows[way], group, drawn, mean)
        refused += drawn - moving
        if moving > 0.0:
            fire(sim, flows[way], group, moving)
    return refused


@inline
def note_surprise(sim: Ref, flow: Ref, surprise: float) -> None:
    """Add a draw less its mean to the control variates, and again weighted towards the young."""
    if sim.n_controls:
        controls = onward(sim.controls, sim.control_at + flow.channel)
        controls[0] += surprise
        if flow.age_scale > 0.0:
            controls[1] += surprise * flow.age_scale / (flow.age_scale + sim.age)


@inline
def fire(sim: Ref, flow: Ref, group: int, n: float) -> None:
    if flow.keep_age:
        _send(sim, flow, group, n)
    else:
        flow.fired[group] += n
        flow.pending = sim.pending = True


@compact
def _send(sim: Ref, flow: Ref, group: int, n: float) -> None:
    """Count those who have fired, and add each to the inflow of its branch's target."""
    sim.busy = True
    sim.parts[0] = n
    if flow.n_branches > 1:
        share_out(sim, n, flow.odds, flow.n_branches, sim.parts)
    if flow.source >= 0:
        sim.tally[flow.source * sim.groups + group] -= n
    for place in range(flow.n_branches):
        branch, part = flow.branches[place], sim.parts[place]
        sim.tally[branch.column * sim.groups + group] += part
        if place and sim.n_controls:
            sim.controls[sim.control_at + branch.channel] += part - n * flow.odds[place]
        if branch.target >= 0 and part > 0.0:
            sim.tally[branch.target * sim.groups + branch.groups[group]] += part
            branch.into[branch.groups[group]] += part
            branch.family.has_movers |= flow.keep_age
            branch.family.has_arrivals |= not flow.keep_age


@compact
def admit(sim: Ref) -> bool:
    """Take all who have fired past any point masses at age 0, into `arrived`. Say whether there were any."""
    turns = 0
    while sim.pending and sim.status == RUNNING:
        sim.pending = False
        turns += 1
        for place in range(sim.n_flows):
            if sim.flows[place].pending:
                _send_all(sim, sim.flows[place])
        for place in range(sim.n_families):
            family = sim.families[place]
            if family.has_arrivals:
                family.has_arrivals, family.entered = False, True
                if family.instant:
                    thin(sim, family, family.arriving, law_row(sim, family, 0, 0, 0), 1.0, TRANSITIONS)
                pour(family.arriving, family.arrived, family.width)
        if turns > _MOST_AT_ONCE:
            sim.status = LOOPING
    return turns > 0


@inline
def _send_all(sim: Ref, flow: Ref) -> None:
    flow.pending = False
    for group in range(sim.groups):
        if flow.fired[group] > 0.0:
            _send(sim, flow, group, flow.fired[group])
    wipe(flow.fired, sim.groups)
