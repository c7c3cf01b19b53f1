"""Runs of the leap. A call returns when its budget is spent or a family needs room, and the next carries on."""

from __future__ import annotations

from ...numerics.compiling import compact, inline, kernel
from ..runtime.random import seed_stream
from ..runtime.structs import Ref
from .blocks import empty_out, insert, new_block, review
from .draws import some_of, wipe
from .layout import CRAMPED, DONE, PAUSED, POINT, RUNNING, world_at
from .record import record
from .step import close_step, interact, is_over, meet_atoms, open_step

_MAIN, _SIDE, _FIRST_COHORT = 0, 1, 2


@compact
def start_run(world: Ref) -> None:
    run = world.first_run + world.run
    wipe(world.tally, world.groups * world.columns)
    world.now = world.cut = world.output = world.points = world.control_bin = 0
    world.time, world.busy, world.started = 0.0, False, True
    world.control_at = world.run * world.n_controls
    for place in range(world.n_flows):
        flow = world.flows[place]
        flow.echo = flow.bend = flow.expected = flow.demand = 0.0
        flow.last_crowd = -1.0
    for place in range(world.n_families):
        family = world.families[place]
        _lay_out(family)
        for cohort in range(family.n_cohorts):
            seed_stream(world.generator, world.key, run, _FIRST_COHORT + family.cohorts[cohort].stream)
            _place(world, family, family.cohorts[cohort])
        world.work += family.n_leaves * family.width
    seed_stream(world.generator, world.key, run, _MAIN)
    seed_stream(world.side_generator, world.key, run, _SIDE)
    meet_atoms(world)
    for place in range(world.n_families):
        review(world, world.families[place])


@inline
def _lay_out(family: Ref) -> None:
    """Empty blocks for those present at the start: the leaves by age, then the points."""
    empty_out(family)
    for place in range(family.n_leaves - 1, -1, -1):
        leaf = family.leaves[place]
        insert(
            family.pool if leaf.level == POINT else family.newest, new_block(family, leaf.start, leaf.end, leaf.level)
        )


@inline
def _place(world: Ref, family: Ref, cohort: Ref) -> None:
    """Share a cohort among the leaves. Each chance is for those who are in no earlier leaf."""
    world.tally[cohort.state * world.groups + cohort.group] += cohort.count
    heads, block = cohort.count, family.newest
    for leaf in range(family.n_leaves):
        block = block.next if block.next.level >= POINT else block.next.next
        if heads > 0.0 and cohort.chances[leaf] > 0.0:
            some = some_of(world, world.generator, heads, cohort.chances[leaf])
            block.counts[cohort.slot + cohort.group] += some
            heads -= some


@compact
def may_go_on(world: Ref) -> bool:
    """Whether there is work to do, and the budget and the room for a step of it. If not, the status says why."""
    if world.status != RUNNING:
        return False
    if world.run == world.runs:
        world.status = DONE
    elif world.work > world.budget:
        world.status = PAUSED
    for place in range(world.n_families if world.status == RUNNING else 0):
        family = world.families[place]
        if family.spare < 2 * (family.live if world.started else family.n_leaves) + world.margin:
            world.status = CRAMPED
    return world.status == RUNNING


@inline
def is_output(world: Ref) -> bool:
    """Whether a row is due now. Once nothing more can happen, time skips to it."""
    if not world.busy and is_over(world):
        world.now = world.outputs[world.output]
    return world.outputs[world.output] <= world.now


@inline
def pass_output(world: Ref) -> None:
    world.output += 1
    if world.output == world.n_outputs:
        world.run, world.started = world.run + 1, False


@kernel
def leap(place: int) -> None:
    """Carry on with the runs of the WORLD at this address."""
    world = world_at(place)
    while may_go_on(world):
        if not world.started:
            start_run(world)
        elif is_output(world):
            record(world)
            pass_output(world)
        else:
            open_step(world)
            interact(world)
            close_step(world)
