"""How heads enter and leave cells, and what each person is due to do next."""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.queue import schedule
from ..runtime.random import below, exponential
from ..runtime.structs import Ref, unbranched
from ..runtime.tables import age_after, age_at, level_at, value
from .bounds import cover
from .layout import AGES, ENLARGE, LEAVES, NOBODY, RELAX, STOCK_SIZE, SURVEY, WIDEN
from .martingales import note_proposal, note_stay

_MARGIN, _WIDEST_MARGIN = 1.5, 1e4


@inline
def count_out(run: Ref, cell: Ref) -> None:
    cell.count -= 1
    cell.exposure += run.now


@inline
def count_in(run: Ref, cell: Ref) -> None:
    cell.count += 1
    cell.exposure -= run.now
    if cell.count > cell.limit:
        cover(run, cell)


@inline
def recount(run: Ref, cell: Ref, change: int) -> None:
    """Change the population sizes that count a cell."""
    for number in range(cell.n_censuses):
        census = run.censuses[cell.censuses[number]]
        census.count += change
        if census.count > census.high or census.count < census.low:
            run.chores |= SURVEY | WIDEN


@inline
def pick(run: Ref, cell: Ref) -> int:
    """One of a listed cell's members, at random."""
    return cell.members[below(run.generator, cell.count)]


@inline
def leave(run: Ref, cell: Ref, who: int) -> float:
    """Take a head from a cell. Gives the time of its birth, or NaN where that is not kept."""
    count_out(run, cell)
    recount(run, cell, -1)
    if cell.aged:
        person = run.people[who]
        if cell.listed:
            last = cell.members[cell.count]
            cell.members[person.slot], run.people[last].slot = last, person.slot
        return person.birth
    if cell.shadowed:
        slot = below(run.side, cell.count + 1)
        birth, cell.births[slot] = cell.births[slot], cell.births[cell.count]
        return birth
    return math.nan


@inline
def move_directly(run: Ref, source: Ref, target: Ref, who: int) -> None:
    """`leave` and `enter` at age 0, in the commonest case.

    No list or census counts either cell, and if the target keeps ages at all, it has one stratum and one stocked exit.
    """
    count_out(run, source)
    if target.aged:
        who = new_record(run) if who == NOBODY else who
        person, way = run.people[who], target.exits
        amount, age = _from_stock(run, way.stock, way.clock)
        person.birth, person.cell, person.exit, person.what = run.now, target.number, 0, LEAVES
        person.age = person.exit_age = age
        if target.n_emitters:
            _plan_from_birth(run, target, who)
        else:
            schedule(run.queue, who, run.now + age)
        if run.controlled:
            note_stay(run.controls, way.series, amount)
    elif who != NOBODY:
        free_record(run, who)
    count_in(run, target)


@routine
def _plan_from_birth(run: Ref, cell: Ref, who: int) -> None:
    plan(run, cell, who, 0.0)


@inline
def enter(run: Ref, cell: Ref, who: int, birth: float, age: float) -> None:
    """Start a stay in a state, given its youngest stratum. `who` is the record from the last stay, or NOBODY."""
    if cell.aged:
        while age >= cell.top:
            cell = cell[1]
        who = new_record(run) if who == NOBODY else who
        run.people[who].birth = birth
        join(run, cell, who)
        _draw_exit(run, cell, run.people[who], age)
        plan(run, cell, who, age)
    else:
        if who != NOBODY:
            free_record(run, who)
        if cell.shadowed:
            cell.births[cell.count] = birth
            _check_room(run, cell.count + 1, cell.room)
    count_in(run, cell)
    recount(run, cell, 1)


@routine
def grow_older(run: Ref, cell: Ref, who: int) -> None:
    """Move a person to the next stratum. The stay goes on."""
    leave(run, cell, who)
    join(run, cell[1], who)
    plan(run, cell[1], who, cell.top)
    count_in(run, cell[1])
    recount(run, cell[1], 1)


@inline
def _check_room(run: Ref, used: int, room: int) -> None:
    if used >= room:
        run.chores |= ENLARGE


@inline
def join(run: Ref, cell: Ref, who: int) -> None:
    run.people[who].cell = cell.number
    if cell.listed:
        cell.members[cell.count], run.people[who].slot = who, cell.count
        _check_room(run, cell.count + 1, cell.room)


@inline
def new_record(run: Ref) -> int:
    who = run.free
    if who == NOBODY:
        _check_room(run, run.queue.items + 1, run.people_room)
        return run.queue.items
    run.free = run.people[who].slot
    return who


@inline
def free_record(run: Ref, who: int) -> None:
    person = run.people[who]
    person.due, person.cell, person.slot, run.free = math.inf, NOBODY, run.free, who


@inline
def _draw_exit(run: Ref, cell: Ref, person: Ref, age: float) -> None:
    """The first of the competing exits. Of those that tie, the first written."""
    first, chosen = math.inf, 0
    for number in range(cell.n_exits):
        way = cell.exits[number]
        if age == 0 and not way.mean:
            amount, at = _from_stock(run, way.stock, way.clock)
        else:
            amount = exponential(run.generator)
            at = age + amount * way.mean if way.mean else age_after(way.clock, age, amount)
        first, chosen = min(at, first), unbranched(at < first, number, chosen)
        if run.controlled:
            note_stay(run.controls, way.series, amount)
    person.exit_age, person.exit, person.what = first, chosen, LEAVES


@inline
def _from_stock(run: Ref, stock: Ref, clock: Ref) -> tuple[float, float]:
    if stock.left == 0:
        _restock(run, stock, clock)
    stock.left -= 1
    return stock.amounts[stock.left], stock.ages[stock.left]


@routine
def _restock(run: Ref, stock: Ref, clock: Ref) -> None:
    """More each time, so that a short run wastes few."""
    size = stock.left = stock.size = min(stock.size + 4, STOCK_SIZE)
    amounts, ages, inverse = stock.amounts, stock.ages, clock.inverse
    for place in range(size):
        amounts[place] = exponential(run.generator)
    for place in range(size):
        ages[place] = value(inverse, amounts[place])


@inline
def plan(run: Ref, cell: Ref, who: int, age: float) -> None:
    """Schedule whichever comes first: the exit, the stratum's end, or a proposal of one of the emitters.

    If the person has just made a proposal, `what` and `level` say where that emitter's clock stands.
    """
    person, pace, level = run.people[who], 0.0, 0.0
    first, what = (cell.top, AGES) if cell.top < person.exit_age else (person.exit_age, LEAVES)
    for number in range(cell.n_emitters):
        emitter = cell.emitters[number]
        if emitter.pace > 0:
            start = person.level if number == person.what else level_at(emitter.clock, age)
            end = start + exponential(run.generator) / emitter.pace
            at = age_at(emitter.clock, end, age)
            if run.controlled:
                note_proposal(run, emitter, person.birth, start, end, at, first)
            if number == 0 or at < first:
                pace, level = emitter.pace, end
            first, what = min(at, first), unbranched(at < first, number, what)
    person.age, person.what, person.pace, person.level = first, what, pace, level
    schedule(run.queue, who, max(person.birth + first, run.now))


@routine
def set_paces(run: Ref) -> None:
    """Keep every pace in use at or above its ceiling.

    Lowering one is free, since each person remembers the pace of its own draw. Raising one means drawing again for
    everyone, which a Poisson process allows at any time. So where ceilings may rise, paces keep a margin that grows
    with each raise, and fall only once the proposals wasted on them have paid for another.
    """
    emitters, outrun = run.channels[run.n_channels], False
    relaxed = run.chores & RELAX or not run.rising
    if relaxed or run.margin == 0:
        run.margin = _MARGIN if run.rising else 1.0
    for number in range(run.n_emitters):
        emitter = emitters[number]
        outrun |= emitter.ceiling > emitter.slowest
        if relaxed:
            emitter.pace = min(emitter.pace, run.margin * emitter.ceiling)
            emitter.slowest = min(emitter.slowest, emitter.pace)
    if outrun:
        for number in range(run.n_emitters):
            emitter = emitters[number]
            emitter.slowest = emitter.pace = max(emitter.pace, run.margin * emitter.ceiling)
        run.margin = min(run.margin * run.margin, _WIDEST_MARGIN)
        _draw_again(run)


@inline
def _draw_again(run: Ref) -> None:
    for who in range(run.queue.items):
        person = run.people[who]
        if person.cell != NOBODY and run.cells[person.cell].n_emitters and person.due > run.now:
            person.what = LEAVES
            plan(run, run.cells[person.cell], who, run.now - person.birth)
    run.budget -= run.queue.items
