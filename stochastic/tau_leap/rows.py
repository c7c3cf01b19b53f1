"""What laws and curves come to for a block of ages, over a span of time.

Those in a block entered evenly over its width. So the share that stays for a span d is ∫ S(a + d) da / ∫ S(a) da
over the block's ages, with S the survival. That is exact for point masses, and is by Gauss's rule for hazards. Where
people enter at any age, S says nothing of who is there, and hazards weigh all ages alike. A curve is averaged over the
block. Ages below 0 stand for those who have yet to enter.

A row holds these for a whole family, and is kept in a memo by its ages and span. In a row of laws each state has:
the share of the span that passes before its point masses, which is 0 if all leave at once; their total chance; the
share of its leavers who go in the first half; each law's hazard; and each law's chance by point masses.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.compiling import compact, inline
from ...numerics.quadrature import gauss_rule
from ..runtime.structs import Ref
from ..runtime.tables import clock_at, value
from .draws import chance_of, count_up_to, onward, total_of, wipe
from .layout import EARLY, HAZARDS, JUMP, STEP, STEP_BITS, TIE, WAIT, YOUNG

_CURVES = -1
_CERTAIN, _TINY = 1e100, 1e-200

(_PLAIN, _PLAIN_WEIGHTS), (_GRADED, _GRADED_WEIGHTS) = gauss_rule(2), gauss_rule(10)
_NODES, _WEIGHTS = np.append(_PLAIN, _GRADED**4), np.append(_PLAIN_WEIGHTS, 4 * _GRADED**3 * _GRADED_WEIGHTS)
"""Gauss's rule of 2 nodes on [0, 1], then one of 10 that crowds towards 0, for an infinite hazard."""


@inline
def ages_of(block: Ref, now: int) -> tuple[int, int]:
    """Return a block's youngest and oldest age, as far as they matter."""
    if now < block.steady_until:
        return block.steady_age, block.steady_age
    return now - block.end, now - block.start


@inline
def law_row(sim: Ref, family: Ref, young: int, old: int, span: int) -> Ref:
    """Return the row of laws for these ages over a span. With a span of 0, it says what happens at this moment."""
    slot = (2 * (young >> (STEP_BITS - 1)) + _scattered(young, old, span)) & family.memo_mask
    row, keys = onward(family.memo, slot * family.row_size), onward(family.memo_keys, 3 * slot)
    if keys[0] != young or keys[1] != old or keys[2] != span + 1:
        keys[0], keys[1], keys[2] = young, old, span + 1
        _fill_row(family, row, young, old, span, sim.unit)
    return row


@inline
def curve_row(sim: Ref, family: Ref, block: Ref) -> Ref:
    """Return the row of curves at mid-step. A block narrower than the step is read over the ages that it passes."""
    span = sim.then - sim.now
    young, old = ages_of(block, sim.now + span // 2)
    margin = max(span - (old - young), 0) // 2 if block.level != YOUNG else 0
    return window_row(sim, family, young - margin, old + margin)


@inline
def window_row(sim: Ref, family: Ref, young: int, old: int) -> Ref:
    slot = (2 * (young >> (STEP_BITS - 1)) + 1 + _scattered(young, old, 0)) & family.memo_mask
    row, keys = onward(family.memo, slot * family.row_size), onward(family.memo_keys, 3 * slot)
    if keys[0] != young or keys[1] != old or keys[2] != _CURVES:
        keys[0], keys[1], keys[2] = young, old, _CURVES
        _fill_curves(family, row, max(young, 0), max(old, young + 1, 1), sim.unit)
    return row


@inline
def _scattered(young: int, old: int, span: int) -> int:
    """Return a hash that a block keeps as it ages by half steps, so that its rows lie side by side."""
    width, offset = old - young, young & (STEP // 2 - 1)
    return (width * 0x2545F4914F6CDD1D + offset * 0x1B03738712FAD5C9 + span * 0x369DEA0F31A53F85) >> 44


@compact
def _fill_curves(family: Ref, row: Ref, young: int, old: int, unit: float) -> None:
    for place in range(family.n_profiles):
        profile = family.profiles[place]
        aged = profile.clock or profile.n_edges
        row[place] = _mean_among_present(profile, young, old, unit) if aged else profile.constant


@inline
def _mean_among_present(profile: Ref, young: int, old: int, unit: float) -> float:
    """Return a profile's mean over those present. Where nobody should be, all ages count alike."""
    total = weight = 0.0
    cut = count_up_to(profile.cuts, profile.n_cuts, young)
    while young < old:
        end, present = min(profile.cuts[cut], old), profile.present[cut] + 1e-100
        total, weight = total + present * _area(profile, young, end, unit), weight + present * (end - young)
        young, cut = end, cut + 1
    return total / weight


@inline
def _area(profile: Ref, young: int, old: int, unit: float) -> float:
    """Return a profile's integral between two ages, in ticks."""
    if profile.clock:
        integral = clock_at(profile.clock).cumulative
        return max(value(integral, old * unit) - value(integral, young * unit), 0.0) / unit
    band = count_up_to(profile.edges, profile.n_edges, young)
    area = band * float(old - young)
    while band < profile.n_edges and profile.edges[band] < old:
        area, band = area + (old - profile.edges[band]), band + 1
    return area


@compact
def _fill_row(family: Ref, row: Ref, young: int, old: int, span: int, unit: float) -> None:
    for halves in range(1 if family.independent else 2, 3):
        _fill_laws(family, row, young, old, span * halves // 2, unit)
        for place in range(family.n_state_laws if family.independent else 0):
            exits = family.state_laws[place]
            part = onward(row, exits.at)
            leaving = part[JUMP] + (1.0 - part[JUMP]) * chance_of(total_of(part, HAZARDS, exits.n_laws))
            part[EARLY], exits.halfway = min(exits.halfway / (leaving + _TINY), 1.0), leaving


@compact
def _fill_laws(family: Ref, row: Ref, young: int, old: int, span: int, unit: float) -> None:
    wipe(row, family.row_size)
    for place in range(family.n_state_laws):
        exits = family.state_laws[place]
        part, last = onward(row, exits.at), min(old, exits.end)
        if _leaves_at_once(exits, part, young, span == 0 and young == old):
            continue
        if span > 0:
            _fill_hazards(exits, part, young * unit, last * unit, span * unit)
        if span > 0 and young < old:
            _cross_point_masses(exits, part, young, last, span)
        elif span == 0 and young == old:
            _meet_point_masses(exits, part, young)


@inline
def _leaves_at_once(exits: Ref, part: Ref, age: int, meeting: bool) -> bool:
    """Say whether an age is past a law's end. One who is `meeting` the last point mass is not yet past it."""
    for place in range(exits.n_laws):
        law = exits.laws[place]
        if age > law.end + (TIE if meeting and law.discrete else -TIE) and age >= 0:
            part[JUMP] = part[HAZARDS + exits.n_laws + place] = 1.0
            return True
    return False


@inline
def _fill_hazards(exits: Ref, part: Ref, young: float, old: float, span: float) -> None:
    """Fill in hazards that add up to −log of the share that stays. A forced or crowded law is only averaged."""
    hazards, rises = onward(part, HAZARDS), onward(part, HAZARDS + exits.n_laws)
    first, last = (2, len(_NODES)) if young <= 0.0 else (0, 1 if exits.memoryless else 2)
    start = gone = kept = 0.0
    for node in range(first, last):
        spent, rise = _fill_rises(exits, rises, young + _NODES[node] * (old - young), span)
        start = spent if node == first else start
        weight = _WEIGHTS[node] * (1.0 if exits.entered_with_age else math.exp(min(start - spent, 0.0)))
        leaving = weight * chance_of(rise)
        gone, kept = gone + leaving, kept + weight * math.exp(-rise)
        for law in range(exits.n_laws):
            hazards[law] += rises[law] * (weight if exits.laws[law].modulated else leaving / (rise + _TINY))
    total = math.log1p(gone / (kept + _TINY))
    for law in range(exits.n_laws):
        hazards[law] *= 1.0 / (gone + kept) if exits.laws[law].modulated else total / (gone + _TINY)
        rises[law] = 0.0


@inline
def _fill_rises(exits: Ref, rises: Ref, age: float, span: float) -> tuple[float, float]:
    """Fill in each law's cumulative hazard over the span. Return the sums up to it and over it, of unscaled laws."""
    spent = rise = 0.0
    for place in range(exits.n_laws):
        law = exits.laws[place]
        before = _cumulative(law, age)
        rises[place] = _CERTAIN if before >= 0.5 * _CERTAIN else max(_cumulative(law, age + span) - before, 0.0)
        if not law.modulated:
            spent, rise = spent + before, rise + rises[place]
    return spent, rise


@compact
def _cumulative(law: Ref, age: float) -> float:
    if age <= 0.0:
        return 0.0
    return value(clock_at(law.clock).cumulative, age) if law.clock else law.rate * age


@inline
def _point_mass_after(exits: Ref, age: int) -> Ref:
    return exits.point_masses[count_up_to(exits.mass_ages, exits.n_mass_ages, age)]


@inline
def _meet_point_masses(exits: Ref, part: Ref, age: int) -> None:
    point, alive = _point_mass_after(exits, age - TIE - 1), 1.0
    while point.age <= age + TIE:
        part[HAZARDS + exits.n_laws + point.law] += alive * point.chance
        alive *= 1.0 - point.chance
        point = point[1]
    part[JUMP] = 1.0 - alive


@inline
def _cross_point_masses(exits: Ref, part: Ref, young: int, old: int, span: int) -> None:
    point, alive = _point_mass_after(exits, max(young, TIE)), 1.0
    present, crossing, waited = float(old - young), 0.0, 0.0
    while point.age <= old + span:
        mass = alive * point.chance
        low, high = max(young, point.age - span), min(old, point.age)
        part[HAZARDS + exits.n_laws + point.law] += mass * (high - low)
        crossing += mass * (high - low)
        waited += mass * (high - low) * (point.age - max(0.5 * (low + high), 0.0))
        present -= mass * max(old - point.age, 0)
        alive -= mass
        point = point[1]
    if crossing > 0.0:
        part[WAIT] = min(waited / crossing / (span if young >= 0 else 0.5 * span), 1.0)
        part[JUMP] = min(crossing / present, 1.0)
        for law in range(exits.n_laws):
            part[HAZARDS + exits.n_laws + law] /= present
