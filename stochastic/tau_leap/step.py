"""One leap, by Strang's splitting: A(h/2) B(h) A(h/2). The weak order is 2, for the mean and the variance alike.

A ages everyone, and draws transitions and births without a parent. Individuals are independent in it, so each
block is thinned by one binomial draw. B holds ages at the middle of the step, and draws infections and births to
parents. It sees the exits that A has drawn, and those whom it infects go on to infect within it. So each draw acts
on the later ones, which a force predicted for the midpoint does not allow, and that is what keeps the variance.

Where a part changes what multiplies its own rates, as by crowding, its second half makes up for what the first
left out. That is the weak trapezoidal rule of Anderson and Mattingly.
"""

from __future__ import annotations

from ...numerics.compiling import compact, inline, routine
from ..runtime.structs import Ref
from .blocks import file_entrants, review
from .crowding import let_through
from .draws import is_empty, newcomers, onward, pour, some_of, total_of, wipe
from .forces import FIRST_HALF, SECOND_HALF, WHOLE, modulate, note_drift, set_force
from .layout import END, EXPLODED, MOST_HEADS, NEVER, POINT, STEP, TIE, YOUNG
from .moves import INFECTIONS, TRANSITIONS, admit, fading, fire, note_surprise, thin
from .rows import ages_of, curve_row, law_row

_MOST_POINTS = 512


@compact
def open_step(world: Ref) -> None:
    """Find the step's end, and take the first half of A."""
    world.then = min((world.now | (STEP - 1)) + 1, world.cuts[world.cut])
    if world.mark < world.then - TIE:
        world.then = world.mark
    world.end_time = world.then * world.unit
    if world.then == world.cuts[world.cut]:
        world.end_time = world.cut_times[world.cut]
        world.cut += 1
    middle = (world.now + world.then) >> 1
    for place in range(world.n_families):
        family = world.families[place]
        family.fresh.start = family.newest.start = world.now
        family.fresh.end = family.newest.end = middle
    if world.n_controls:
        _choose_bin(world)
    world.busy = False
    _age(world, world.now, middle, world.time, 0.5 * (world.time + world.end_time))
    if world.crowded:
        note_drift(world, 0, world.first_infection)


@compact
def interact(world: Ref) -> None:
    """Take B."""
    length = world.end_time - world.time
    if world.feedback:
        _interact(world, 0.5 * length, FIRST_HALF)
        note_drift(world, world.first_infection, world.n_flows)
        _interact(world, 0.5 * length, SECOND_HALF)
    else:
        _interact(world, length, WHOLE)


@compact
def close_step(world: Ref) -> None:
    """Take the second half of A, and put the blocks in order."""
    start = world.now
    _age(world, (start + world.then) >> 1, world.then, 0.5 * (world.time + world.end_time), world.end_time)
    world.now, world.time = world.then, world.end_time
    if world.mark <= world.now + TIE:
        meet_atoms(world)
    for place in range(world.n_families):
        family = world.families[place]
        file_entrants(family, family.newest.counts, start, world.now, 0)
        if family.settled and world.now & (STEP - 1) == 0:
            review(world, family)
        if world.averaged:
            _recount(world, family)
        world.work += (family.live + 2) * (family.width + 1)
    for place in range(world.groups * world.columns):
        if not world.tally[place] < MOST_HEADS:
            world.status = EXPLODED


@compact
def _recount(world: Ref, family: Ref) -> None:
    """A running count of means would lose a deep trough in the rounding errors of the peak before it."""
    for place in range(family.size):
        tally, block = onward(world.tally, family.members[place].state * world.groups), family.newest.next
        wipe(tally, world.groups)
        while block.level != END:
            for group in range(world.groups):
                tally[group] += block.counts[place * world.groups + group]
            block = block.next


@inline
def _choose_bin(world: Ref) -> None:
    while world.control_edges[world.control_bin] < 0.5 * (world.time + world.end_time):
        world.control_bin += 1
    world.control_at = world.run * world.n_controls + world.control_bin * world.channels


@compact
def _age(world: Ref, start: int, end: int, time: float, end_time: float) -> None:
    """Half a step of A."""
    for place in range(world.first_infection):
        flow = world.flows[place]
        if flow.forced or flow.crowded:
            modulate(world, flow, time, end_time)
    for place in range(world.first_arrival, world.first_infection):
        if not _comes_last(world, world.flows[place]):
            _give_birth(world, world.flows[place], world.flows[place].rate, end_time - time)
    for place in range(world.n_families):
        family = world.families[place]
        if start == world.now:
            _first_half(world, family, end - start)
        else:
            _second_half(world, family, start)
    generation, entered = 0, admit(world)
    if world.watching:
        entered |= _fill_caps(world, end_time - time)
    while entered:
        generation += 1
        for place in range(world.n_families):
            family = world.families[place]
            if family.entered:
                family.entered = False
                _age_entrants(world, family, family.arrived, end - start, fading(generation))
        entered = admit(world)


@inline
def _comes_last(world: Ref, flow: Ref) -> bool:
    """Whether only births without a parent seek room under the flow's cap. Any other rival would be left none."""
    if flow.n_rivals == 0:
        return False
    return flow.rivals[0] >= world.first_arrival and flow.rivals[flow.n_rivals - 1] < world.first_infection


@routine
def _fill_caps(world: Ref, length: float) -> bool:
    """The births that come last take the room that others have left. Says whether any did."""
    for place in range(world.first_arrival, world.first_infection):
        if _comes_last(world, world.flows[place]):
            _give_birth(world, world.flows[place], world.flows[place].rate, length)
    return admit(world)


@inline
def _first_half(world: Ref, family: Ref, span: int) -> None:
    """Blocks that B does not look at take the whole step in one draw. One more says who leaves in which half."""
    if family.leaves_by_age and not family.aloof:
        _age_blocks(world, family, family.newest.next, END, world.now, span)
    elif family.leaves_by_age:
        wipe(world.early, world.groups)
        _age_blocks(world, family, family.newest.next, END, world.now, world.then - world.now)
        for group in range(world.groups):
            _defer(world, family.members.transitions, family.members.n_transitions, group)


@inline
def _defer(world: Ref, flows: Ref, size: int, group: int) -> None:
    gone = 0.0
    for way in range(size):
        gone += flows[way].fired[group]
    for way in range(size if gone > 0.0 else 0):
        late = some_of(world, world.generator, flows[way].fired[group], max(1.0 - world.early[group] / gone, 0.0))
        flows[way].deferred[group] = late
        flows[way].fired[group] -= late


@inline
def _second_half(world: Ref, family: Ref, middle: int) -> None:
    if family.leaves_by_age:
        last = YOUNG if family.aloof else END
        _age_blocks(world, family, family.newest, last, middle, world.then - middle)
    for way in range(family.members.n_transitions if family.aloof else 0):
        flow = family.members.transitions[way]
        pour(flow.deferred, flow.fired, world.groups)
        flow.pending = world.pending = True
    _age_entrants(world, family, family.fresh.counts, world.then - world.now, 1.0)


@compact
def _age_blocks(world: Ref, family: Ref, block: Ref, last: int, now: int, span: int) -> None:
    """Thin a block and those that follow it, up to the END or only while they are YOUNG."""
    while block.level != END and (last == END or block.level == YOUNG):
        young, old = ages_of(block, now)
        world.age = 0.5 * (young + old)
        thin(world, family, block.counts, law_row(world, family, young, old, span), 1.0, TRANSITIONS)
        block = block.next


@compact
def _age_entrants(world: Ref, family: Ref, counts: Ref, span: int, exposure: float) -> None:
    """Thin those who enter evenly over a span, up to its end."""
    if family.leaves_by_age and not is_empty(counts, family.width):
        world.age = 0.0
        thin(world, family, counts, law_row(world, family, -span, 0, span), exposure, TRANSITIONS)
    pour(counts, family.newest.counts, family.width)


@compact
def _give_birth(world: Ref, flow: Ref, rates: Ref, length: float) -> None:
    for group in range(world.groups):
        mean = rates[group] * flow.factor[group] * length
        if mean > 0.0:
            born = newcomers(world, mean)
            note_surprise(world, flow, born - mean)
            born = let_through(world, flow, group, born, mean)
            if born > 0.0:
                fire(world, flow, group, born)


@compact
def _interact(world: Ref, length: float, part: int) -> None:
    """B, or half of it."""
    for place in range(world.first_infection, world.n_flows):
        flow = world.flows[place]
        if flow.forced or flow.crowded:
            modulate(world, flow, world.time, world.end_time)
    for generation in range(1, world.generations + 1):
        acting = False
        for place in range(world.first_infection, world.n_flows):
            acting |= set_force(world, world.flows[place], length, generation, part)
        if not acting:
            return
        for place in range(world.first_birth, world.n_flows):
            _give_birth(world, world.flows[place], world.flows[place].force, 1.0)
        for place in range(world.n_families):
            if world.families[place].susceptible:
                _infect(world, world.families[place])
        land(world, 0.5)


@inline
def _infect(world: Ref, family: Ref) -> None:
    block = family.fresh
    while block.level != END:
        thin(world, family, block.counts, curve_row(world, family, block), 1.0, INFECTIONS)
        block = block.next
    world.work += family.live * family.width


@compact
def land(world: Ref, exposure: float) -> None:
    """Put those who have fired in the middle of a step into the fresh blocks, after a share of the present force."""
    generation = 0
    while admit(world):
        generation += 1
        for place in range(world.n_families):
            family = world.families[place]
            if family.entered:
                family.entered = False
                if family.susceptible and exposure > 0.0:
                    row = curve_row(world, family, family.fresh)
                    thin(world, family, family.arrived, row, exposure * fading(generation), INFECTIONS)
                pour(family.arrived, family.fresh.counts, family.width)


@compact
def meet_atoms(world: Ref) -> None:
    """Those of one exact age meet their atoms at the end of a step, and stay of one exact age."""
    for place in range(world.n_families):
        if world.families[place].leaves_by_age:
            _age_blocks(world, world.families[place], world.families[place].newest.next, END, world.now, 0)
    admit(world)
    crowded, world.mark, world.points = world.points > _MOST_POINTS, NEVER, 0
    for place in range(world.n_families):
        family = world.families[place]
        family.entered = False
        if crowded:
            pour(family.arrived, family.newest.counts, family.width)
        file_entrants(family, family.arrived, world.now, world.now, POINT)
        point = family.pool.next
        while family.settled and point.level != END:
            note_mark(world, family, point)
            point = point.next


@compact
def note_mark(world: Ref, family: Ref, point: Ref) -> None:
    """Have a step end when this point next reaches an atom or a band."""
    marks = family.marks
    while marks[0] <= world.now - point.start + TIE:
        marks = onward(marks, 1)
    world.mark = min(world.mark, point.start + marks[0])
    world.points += 1


@compact
def is_over(world: Ref) -> bool:
    """Whether nothing can ever happen again."""
    for place in range(world.n_flows):
        flow = world.flows[place]
        able = flow.source < 0 or total_of(world.tally, flow.source * world.groups, world.groups) > 0.0
        driven = place < world.first_infection
        for driver in range(flow.n_drivers):
            driven |= total_of(world.tally, flow.drivers[driver].state * world.groups, world.groups) > 0.0
        if able and driven:
            return False
    return True
