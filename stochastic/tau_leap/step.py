"""One tau leap, by Strang's splitting: A(h/2) B(h) A(h/2). The weak order is 2, for the mean and the variance alike.

A ages everyone, and draws transitions and births without a parent. Individuals are independent in it, so each
block is thinned by one binomial draw. B holds ages at the middle of the step, and draws infections and births to
parents. It sees the exits that A has drawn, and those whom it infects go on to infect within it. So each draw acts
on the later ones, which a force predicted for the midpoint does not allow, and that is what keeps the variance.

Where a part changes what multiplies its own rates, as by crowding, its second half makes up for what the first
left out. That is the weak trapezoidal rule of Anderson and Mattingly.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline, routine
from ..runtime.engine import EXPLODED, MOST_COUNTED
from ..runtime.structs import Ref
from .blocks import file_entrants, review
from .draws import is_empty, newcomers, onward, pour, some_of, total_of, wipe
from .forces import FIRST_HALF, SECOND_HALF, WHOLE, let_through, modulate, note_drift, set_force
from .layout import END, NEVER, POINT, STEP, TIE, YOUNG
from .moves import INFECTIONS, TRANSITIONS, admit, fading, fire, note_surprise, thin
from .rows import ages_of, curve_row, law_row

_MOST_POINTS = 512


@compact
def open_step(sim: Ref) -> None:
    """Find the step's end, and take the first half of A."""
    sim.then = min((sim.now | (STEP - 1)) + 1, sim.cuts[sim.cut])
    if sim.mark < sim.then - TIE:
        sim.then = sim.mark
    sim.end_time = sim.then * sim.unit
    if sim.then == sim.cuts[sim.cut]:
        sim.end_time = sim.cut_times[sim.cut]
        sim.cut += 1
    middle = (sim.now + sim.then) >> 1
    for place in range(sim.n_families):
        family = sim.families[place]
        family.fresh.start = family.newest.start = sim.now
        family.fresh.end = family.newest.end = middle
    if sim.n_controls:
        while sim.control_edges[sim.control_bin] < 0.5 * (sim.time + sim.end_time):
            sim.control_bin += 1
        sim.control_at = sim.run * sim.n_controls + sim.control_bin * sim.channels
    sim.busy = False
    _age(sim, sim.now, middle, sim.time, 0.5 * (sim.time + sim.end_time))
    if sim.crowded:
        note_drift(sim, 0, sim.first_infection)


@compact
def interact(sim: Ref) -> None:
    """Take the part B of the step, which this module's docstring defines."""
    length = sim.end_time - sim.time
    if sim.feedback:
        _interact(sim, 0.5 * length, FIRST_HALF)
        note_drift(sim, sim.first_infection, sim.n_flows)
        _interact(sim, 0.5 * length, SECOND_HALF)
    else:
        _interact(sim, length, WHOLE)


@compact
def close_step(sim: Ref) -> None:
    """Take the second half of A, and put the blocks in order."""
    start = sim.now
    _age(sim, (start + sim.then) >> 1, sim.then, 0.5 * (sim.time + sim.end_time), sim.end_time)
    sim.now, sim.time = sim.then, sim.end_time
    if sim.mark <= sim.now + TIE:
        meet_point_masses(sim)
    for place in range(sim.n_families):
        family = sim.families[place]
        file_entrants(family, family.newest.counts, start, sim.now, 0)
        if family.settled and sim.now & (STEP - 1) == 0:
            review(sim, family)
        if sim.averaged:
            _recount(sim, family)
        sim.work += (family.live + 2) * (family.width + 1)
    for place in range(sim.groups * sim.columns):
        if not sim.tally[place] < MOST_COUNTED:
            sim.status = EXPLODED


@compact
def _recount(sim: Ref, family: Ref) -> None:
    """Count the states afresh. A running count of means would lose a deep trough in the rounding errors of a peak."""
    for place in range(family.size):
        tally, block = onward(sim.tally, family.members[place].state * sim.groups), family.newest.next
        wipe(tally, sim.groups)
        while block.level != END:
            for group in range(sim.groups):
                tally[group] += block.counts[place * sim.groups + group]
            block = block.next


@compact
def _age(sim: Ref, start: int, end: int, time: float, end_time: float) -> None:
    """Take half a step of A."""
    for place in range(sim.first_infection):
        flow = sim.flows[place]
        if flow.forced or flow.crowded:
            modulate(sim, flow, time, end_time)
    for place in range(sim.first_arrival, sim.first_infection):
        if not _comes_last(sim, sim.flows[place]):
            _give_birth(sim, sim.flows[place], sim.flows[place].rate, end_time - time)
    for place in range(sim.n_families):
        family = sim.families[place]
        if start == sim.now:
            _first_half(sim, family, end - start)
        else:
            _second_half(sim, family, start)
    generation, entered = 0, admit(sim)
    if sim.watching:
        entered |= _fill_caps(sim, end_time - time)
    while entered:
        generation += 1
        for place in range(sim.n_families):
            family = sim.families[place]
            if family.entered:
                family.entered = False
                _age_entrants(sim, family, family.arrived, end - start, fading(generation))
        entered = admit(sim)


@inline
def _comes_last(sim: Ref, flow: Ref) -> bool:
    """Say whether only births without a parent seek room under the flow's cap. Any other rival would be left none."""
    if flow.n_rivals == 0:
        return False
    return flow.rivals[0] >= sim.first_arrival and flow.rivals[flow.n_rivals - 1] < sim.first_infection


@routine
def _fill_caps(sim: Ref, length: float) -> bool:
    """Let the births that come last take the room that others have left. Say whether any did."""
    for place in range(sim.first_arrival, sim.first_infection):
        if _comes_last(sim, sim.flows[place]):
            _give_birth(sim, sim.flows[place], sim.flows[place].rate, length)
    return admit(sim)


@inline
def _first_half(sim: Ref, family: Ref, span: int) -> None:
    """Age a family by half a step. Blocks that B ignores take a whole step, and a draw says who left in which half."""
    if family.leaves_by_age and not family.independent:
        _age_blocks(sim, family, family.newest.next, END, sim.now, span)
    elif family.leaves_by_age:
        wipe(sim.early, sim.groups)
        _age_blocks(sim, family, family.newest.next, END, sim.now, sim.then - sim.now)
        for group in range(sim.groups):
            _defer(sim, family.members.transitions, family.members.n_transitions, group)


@inline
def _defer(sim: Ref, flows: Ref, size: int, group: int) -> None:
    gone = 0.0
    for way in range(size):
        gone += flows[way].fired[group]
    for way in range(size if gone > 0.0 else 0):
        late = some_of(sim, sim.generator, flows[way].fired[group], max(1.0 - sim.early[group] / gone, 0.0))
        flows[way].deferred[group] = late
        flows[way].fired[group] -= late


@inline
def _second_half(sim: Ref, family: Ref, middle: int) -> None:
    if family.leaves_by_age:
        last = YOUNG if family.independent else END
        _age_blocks(sim, family, family.newest, last, middle, sim.then - middle)
    for way in range(family.members.n_transitions if family.independent else 0):
        flow = family.members.transitions[way]
        pour(flow.deferred, flow.fired, sim.groups)
        flow.pending = sim.pending = True
    _age_entrants(sim, family, family.fresh.counts, sim.then - sim.now, 1.0)


@compact
def _age_blocks(sim: Ref, family: Ref, block: Ref, last: int, now: int, span: int) -> None:
    """Thin a block and those that follow it, up to the END or only while they are YOUNG."""
    while block.level != END and (last == END or block.level == YOUNG):
        young, old = ages_of(block, now)
        sim.age = 0.5 * (young + old)
        thin(sim, family, block.counts, law_row(sim, family, young, old, span), 1.0, TRANSITIONS)
        block = block.next


@compact
def _age_entrants(sim: Ref, family: Ref, counts: Ref, span: int, fraction: float) -> None:
    """Thin those who enter evenly over a span, up to its end."""
    if family.leaves_by_age and not is_empty(counts, family.width):
        sim.age = 0.0
        thin(sim, family, counts, law_row(sim, family, -span, 0, span), fraction, TRANSITIONS)
    pour(counts, family.newest.counts, family.width)


@compact
def _give_birth(sim: Ref, flow: Ref, rates: Ref, length: float) -> None:
    for group in range(sim.groups):
        mean = rates[group] * flow.factor[group] * length
        if mean > 0.0:
            born = newcomers(sim, mean)
            note_surprise(sim, flow, born - mean)
            born = let_through(sim, flow, group, born, mean)
            if born > 0.0:
                fire(sim, flow, group, born)


@compact
def _interact(sim: Ref, length: float, part: int) -> None:
    """Take B, or half of it."""
    for place in range(sim.first_infection, sim.n_flows):
        flow = sim.flows[place]
        if flow.forced or flow.crowded:
            modulate(sim, flow, sim.time, sim.end_time)
    for generation in range(1, sim.generations + 1):
        acting = False
        for place in range(sim.first_infection, sim.n_flows):
            acting |= set_force(sim, sim.flows[place], length, generation, part)
        if not acting:
            return
        for place in range(sim.first_birth, sim.n_flows):
            _give_birth(sim, sim.flows[place], sim.flows[place].force, 1.0)
        for place in range(sim.n_families):
            if sim.families[place].susceptible:
                _infect(sim, sim.families[place])
        land(sim, 0.5)


@inline
def _infect(sim: Ref, family: Ref) -> None:
    block = family.fresh
    while block.level != END:
        thin(sim, family, block.counts, curve_row(sim, family, block), 1.0, INFECTIONS)
        block = block.next
    sim.work += family.live * family.width


@compact
def land(sim: Ref, fraction: float) -> None:
    """Put those who have fired in the middle of a step into the fresh blocks, after a share of the present force."""
    generation = 0
    while admit(sim):
        generation += 1
        for place in range(sim.n_families):
            family = sim.families[place]
            if family.entered:
                family.entered = False
                if family.susceptible and fraction > 0.0:
                    row = curve_row(sim, family, family.fresh)
                    thin(sim, family, family.arrived, row, fraction * fading(generation), INFECTIONS)
                pour(family.arrived, family.fresh.counts, family.width)


@compact
def meet_point_masses(sim: Ref) -> None:
    """Make the exits that fall due, at the end of a step, for those of one exact age. They keep one exact age."""
    for place in range(sim.n_families):
        if sim.families[place].leaves_by_age:
            _age_blocks(sim, sim.families[place], sim.families[place].newest.next, END, sim.now, 0)
    admit(sim)
    too_many, sim.mark, sim.points = sim.points > _MOST_POINTS, NEVER, 0
    for place in range(sim.n_families):
        family = sim.families[place]
        family.entered = False
        if too_many:
            pour(family.arrived, family.newest.counts, family.width)
        file_entrants(family, family.arrived, sim.now, sim.now, POINT)
        point = family.pool.next
        while family.settled and point.level != END:
            note_mark(sim, family, point)
            point = point.next


@compact
def note_mark(sim: Ref, family: Ref, point: Ref) -> None:
    """Have a step end when this point next reaches a point mass or a band."""
    marks = family.marks
    while marks[0] <= sim.now - point.start + TIE:
        marks = onward(marks, 1)
    sim.mark = min(sim.mark, point.start + marks[0])
    sim.points += 1


@compact
def is_over(sim: Ref) -> bool:
    """Say whether nothing can ever happen again."""
    for place in range(sim.n_flows):
        flow = sim.flows[place]
        able = flow.source < 0 or total_of(sim.tally, flow.source * sim.groups, sim.groups) > 0.0
        driven = place < sim.first_infection
        for term in range(flow.n_weighted_counts):
            driven |= total_of(sim.tally, flow.weighted_counts[term].state * sim.groups, sim.groups) > 0.0
        if able and driven:
            return False
    return True
