"""Runs of the tau leap and their output rows. A call returns when its budget is spent or a family needs room."""

from __future__ import annotations

from ...numerics.compiling import compact, inline, kernel
from ..runtime.engine import DONE, FULL, PAUSED, RUNNING
from ..runtime.random import seed_stream
from ..runtime.structs import Ref
from .blocks import empty_out, insert, new_block, review, unfold
from .draws import copy, count_up_to, onward, some_of, total_of, wipe
from .layout import END, POINT, TIE, simulation_at
from .step import close_step, interact, is_over, meet_point_masses, open_step

_MAIN, _SIDE, _FIRST_COHORT = 0, 1, 2


@compact
def start_run(sim: Ref) -> None:
    run = sim.first_run + sim.run
    wipe(sim.tally, sim.groups * sim.columns)
    sim.now = sim.cut = sim.output = sim.points = sim.control_bin = 0
    sim.time, sim.busy, sim.started = 0.0, False, True
    sim.control_at = sim.run * sim.n_controls
    for place in range(sim.n_flows):
        flow = sim.flows[place]
        flow.growth_rate = flow.bend = flow.expected = flow.demand = 0.0
        flow.last_crowd = -1.0
    for place in range(sim.n_families):
        family = sim.families[place]
        _lay_out(family)
        for cohort in range(family.n_cohorts):
            seed_stream(sim.generator, sim.key, run, _FIRST_COHORT + family.cohorts[cohort].stream)
            _place(sim, family, family.cohorts[cohort])
        sim.work += family.n_leaves * family.width
    seed_stream(sim.generator, sim.key, run, _MAIN)
    seed_stream(sim.side_generator, sim.key, run, _SIDE)
    meet_point_masses(sim)
    for place in range(sim.n_families):
        review(sim, sim.families[place])


@inline
def _lay_out(family: Ref) -> None:
    """Make empty blocks for those present at the start: the leaves by age, then the points."""
    empty_out(family)
    for place in range(family.n_leaves - 1, -1, -1):
        leaf = family.leaves[place]
        block = new_block(family, leaf.start, leaf.end, leaf.level)
        insert(family.pool if leaf.level == POINT else family.newest, block)


@inline
def _place(sim: Ref, family: Ref, cohort: Ref) -> None:
    """Share a cohort among the leaves. Each chance is for those who are in no earlier leaf."""
    sim.tally[cohort.state * sim.groups + cohort.group] += cohort.count
    people, block = cohort.count, family.newest
    for leaf in range(family.n_leaves):
        block = block.next if block.next.level >= POINT else block.next.next
        if people > 0.0 and cohort.chances[leaf] > 0.0:
            some = some_of(sim, sim.generator, people, cohort.chances[leaf])
            block.counts[cohort.slot + cohort.group] += some
            people -= some


@compact
def may_go_on(sim: Ref) -> bool:
    """Say whether there is work to do, and the budget and the room for a step of it. If not, set the status."""
    if sim.status != RUNNING:
        return False
    if sim.run == sim.runs:
        sim.status = DONE
    elif sim.work > sim.budget:
        sim.status = PAUSED
    for place in range(sim.n_families if sim.status == RUNNING else 0):
        family = sim.families[place]
        if family.spare < 2 * (family.live if sim.started else family.n_leaves) + sim.margin:
            sim.status = FULL
    return sim.status == RUNNING


@inline
def is_output(sim: Ref) -> bool:
    """Say whether a row is due now. Once nothing more can happen, time skips to it."""
    if not sim.busy and is_over(sim):
        sim.now = sim.outputs[sim.output]
    return sim.outputs[sim.output] <= sim.now


@inline
def pass_output(sim: Ref) -> None:
    sim.output += 1
    if sim.output == sim.n_outputs:
        sim.run, sim.started = sim.run + 1, False


@kernel
def leap(place: int) -> None:
    """Carry on with the runs of the SIMULATION at this address."""
    sim = simulation_at(place)
    while may_go_on(sim):
        if not sim.started:
            start_run(sim)
        elif is_output(sim):
            record(sim)
            pass_output(sim)
        else:
            open_step(sim)
            interact(sim)
            close_step(sim)


@compact
def record(sim: Ref) -> None:
    """Write the next output row. Ages within a merged block are drawn from the side stream, and change nothing."""
    row = sim.run * sim.n_outputs + sim.output
    first = row * sim.groups * sim.columns
    for group in range(sim.groups):
        for column in range(sim.columns):
            people = sim.tally[column * sim.groups + group]
            if sim.averaged:
                sim.means[first + group * sim.columns + column] = max(people, 0.0)
            else:
                sim.counts[first + group * sim.columns + column] = int(people)
    for place in range(sim.n_histograms):
        histogram = sim.histograms[place]
        block = histogram.family.newest.next
        while block.level != END:
            _count_tree(sim, histogram, block, bins_of(sim, histogram))
            block = block.next
    sim.work += sim.groups * sim.columns


@inline
def bins_of(sim: Ref, histogram: Ref) -> Ref:
    return onward(sim.ages, (sim.run * sim.n_outputs + sim.output) * sim.n_bins + histogram.offset)


@inline
def bin_of(histogram: Ref, age: int) -> int:
    """Return an age's bin: from −1, below the first edge, to the number of bins, from the last."""
    return count_up_to(histogram.edges, histogram.bins + 1, age + TIE) - 1


@inline
def _count_tree(sim: Ref, histogram: Ref, block: Ref, bins: Ref) -> None:
    family, waiting = histogram.family, 1
    copy(block.counts, block.shown, family.width)
    while waiting:
        people = total_of(block.shown, histogram.member * sim.groups, sim.groups)
        first, last = bin_of(histogram, sim.now - block.end), bin_of(histogram, sim.now - block.start)
        if people > 0.0 and first < last and block.size > 1:
            block, waiting = unfold(sim, family, block, sim.side_generator), waiting + 1
            sim.work += 4 * family.width
            continue
        if people > 0.0 and first < last:
            for group in range(sim.groups):
                _count_evenly(sim, histogram, block, group, bins)
        elif people > 0.0 and 0 <= first < histogram.bins:
            bins[first] += int(people)
        block, waiting = block.link, waiting - 1


@inline
def _count_evenly(sim: Ref, histogram: Ref, block: Ref, group: int, bins: Ref) -> None:
    people, young = block.shown[histogram.member * sim.groups + group], sim.now - block.end
    old = min(sim.now - block.start, histogram.family.members[histogram.member].ends[group])
    place = bin_of(histogram, young)
    while people > 0.0 and place < histogram.bins:
        edge = histogram.edges[place + 1]
        share = 1.0 if edge >= old - TIE else (edge - young) / (old - young)
        some = some_of(sim, sim.side_generator, people, share)
        if place >= 0:
            bins[place] += int(some)
        people, young, place = people - some, edge, place + 1
