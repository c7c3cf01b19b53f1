"""All that a system, a request and a step settle before any memory is laid out. It can be pickled."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...model.curves import Curve
from ...model.errors import ScenarioError
from ...model.flows import AnyFlow, TransitionFlow
from ...model.laws import Law, PointMasses, fixed
from ...model.structure import reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Array, Floats, Ints
from ...numerics.piecewise import Piecewise
from ..rates import crowding_population, force_of_infection, infectors_and_parents, source_of
from ..runtime.engine import MOST_COUNTED, Request
from ..runtime.fitting import Tables
from ..runtime.structs import address
from .families import Family, settling
from .forces import CLOSED
from .layout import LEAF, NEVER, POINT, STEP, STEP_BITS, TIE, TOP_LEVEL
from .scales import cuts_of, scales_of, ticks

_MOST_CHANNELS = 36
_MOST_EXACT_AGES = 256
_HEAVIEST = 1 / 1024
"""The share of a cohort above which a leaf is halved, if it is wider than a step."""
_OLDEST = STEP << TOP_LEVEL


class ModelTables(Tables):
    """What does not depend on the step."""

    def __init__(self, system: FlowSystem) -> None:
        super().__init__()
        self.system = system
        self.step, self._fastest_rate, self.oldest = scales_of(system)
        self.families = [Family(system, states) for states in system.structure.age_families]
        self.horizon = system.horizon
        self.reach = min(self.oldest, 1e12 * self.horizon) + self.horizon

    def age_clock(self, rate: Law | Curve) -> int:
        """Return the address of a CLOCK of age. A pool is read a little beyond the age at which its rates settle."""
        settles = settling(rate) if isinstance(rate, Law) else rate.settles
        return address(self.clock(rate, self.reach + 3 * self.horizon * (settles < math.inf)))

    def crowding_reach(self, curve: Curve) -> float:
        """Return the P up to which crowding is tabulated: as far as P can go, or else as a formula stays finite."""
        return self.once(("crowding", curve), lambda: self._finite_reach(curve))

    def crowding_tables(self, flow: AnyFlow) -> list[Piecewise]:
        return [curve.table(self.crowding_reach(curve)) for curve in set(flow.crowding)]

    def is_capped(self, flow: AnyFlow) -> bool:
        """Say whether a flow moves its own P towards a number where its crowding is 0. A law's end passes any cap."""
        way = crowding_population(flow).direction(flow)
        if not (flow.crowded and way) or any(law.end < math.inf for law in _laws(flow)):
            return False
        for table in self.crowding_tables(flow):
            people = np.maximum(np.floor(table.edges)[:, None] + np.arange(-1, 3), 1.0)
            if (table(people) < CLOSED * table(people - way)).any():
                return True
        return False

    def median(self, law: Law) -> float:
        """Return a law's median roughly, and at most the greatest age."""
        ages = self.reach * np.geomspace(1e-9, 1, 200)
        return float(ages[min(int(np.count_nonzero(law.survival(ages) > 0.5)), len(ages) - 1)])

    def resolution(self, family: Family) -> tuple[Floats, Ints]:
        return self.once(family.states, lambda: family.resolution(self.step, self._fastest_rate, self.reach))

    def _finite_reach(self, curve: Curve) -> float:
        upper = MOST_COUNTED if self.system.births else self.system.population + 1
        while True:
            try:
                curve.table(upper)
                return upper
            except ScenarioError:
                if upper < 4 * self.system.population + 4:
                    raise
                upper /= 4


tables_of = lru_cache(maxsize=4)(ModelTables)


@dataclass(frozen=True, eq=False)
class FamilyPlan:
    """A family's ages in ticks, and its start."""

    family: Family
    recorded: bool
    settled: int
    zones: Ints
    levels: Ints
    marks: Ints
    leaves: Array
    cohorts: list[tuple[int, Floats]]
    """(place in the system's list, chances by leaf)."""

    @property
    def narrows(self) -> int:
        """The age from which the level allowed never falls."""
        falls = np.flatnonzero(np.diff(self.levels) < 0)
        return int(self.zones[falls[-1] + 1]) + 1 if len(falls) else 0


@dataclass(frozen=True, eq=False)
class Plan:
    tables: ModelTables
    times: Floats
    step: float
    request: Request = field(default_factory=Request)
    control_edges: Floats = field(default_factory=lambda: np.empty(0))
    """The times between the bins of the control variates."""

    @property
    def system(self) -> FlowSystem:
        return self.tables.system

    @cached_property
    def cuts(self) -> tuple[Ints, Floats, Ints]:
        return cuts_of(self.system, self.times, self.step)

    @cached_property
    def families(self) -> list[FamilyPlan]:
        return [self._family_plan(family) for family in self.tables.families]

    def ticks(self, ages: object) -> Ints:
        return ticks(ages, self.step)

    def _family_plan(self, family: Family) -> FamilyPlan:
        recorded = any(state in family.states for state, _ in self.request.ages)
        ages, levels = self.tables.resolution(family)
        zones, marks = self.ticks(ages), self.ticks(family.marks)
        ageless = family.settles is None and not recorded
        laws = {
            place: fixed(0.0) if ageless else cohort.ages
            for place, cohort in enumerate(self.system.initial)
            if cohort.state in family.states
        }
        run = math.ceil(self.tables.horizon / self.step) * STEP
        leaves = leaves_for(set(laws.values()), self.step, (zones, levels), marks, self.tables.oldest, run)
        chances = {law: chances_in(leaves, law, self.step) for law in set(laws.values())}
        cohorts = [(place, chances[law]) for place, law in laws.items()]
        return FamilyPlan(
            family, recorded, self._settled(family), zones, levels, np.append(marks, NEVER), leaves, cohorts
        )

    def _settled(self, family: Family) -> int:
        if family.settles is None:
            return 0
        return int(self.ticks(family.settles)) + TIE if family.settles < self.tables.reach else NEVER


def generations(system: FlowSystem) -> int:
    """Return how many generations a step draws: one, unless those who enter go on to infect or give birth."""
    return 2 if {target for _, target in _moves_in_b(system)} & infectors_and_parents(system) else 1


def has_feedback(system: FlowSystem) -> bool:
    """Say whether infections and births to parents lower their own force, or change a P that they read."""
    populations = [crowding_population(flow) for flow in system.flows if flow.by and flow.crowded]
    populations += [population for flow in system.infections for population in force_of_infection(flow).populations]
    moves, counted = _moves_in_b(system), {population.states for population in populations}
    crossing = any((source in states) != (target in states) for states in counted for source, target in moves)
    return crossing or bool({source for source, _ in moves} & infectors_and_parents(system))


def _moves_in_b(system: FlowSystem) -> set[tuple[int | None, int | None]]:
    """Return (from, to) for infections and births to parents, through any durations of zero. None is outside."""
    instant = [flow for flow in system.transitions if any(0.0 in law.point_masses[0][:1] for law in flow.law)]
    links: list[Any] = [(flow.source, branch.target) for flow in instant for branch in flow.branches]
    targets: dict[AnyFlow, list[Any]] = {flow: [to.target for to in flow.branches] for flow in system.flows if flow.by}
    return {(source_of(flow), state) for flow, states in targets.items() for state in reachable(states, links)}


def control_channels(system: FlowSystem) -> tuple[dict[tuple[int, int], int], int]:
    """Return, by (place among the system's flows, branch), the place of its control variates in a bin; and how many.

    Branch 0 stands for the flow's own firing, which has two if its law has a memory. Too many flows share places.
    """
    places: dict[tuple[int, int], int] = {}
    count = 0
    for place, flow in enumerate(system.flows):
        for branch in range(len(flow.branches)):
            places[place, branch] = count % (_MOST_CHANNELS - 1)
            count += 2 if branch == 0 and has_memory(flow) else 1
    return places, min(max(count, 1), _MOST_CHANNELS)


def has_memory(flow: AnyFlow) -> bool:
    return any(law.rate is None for law in _laws(flow))


def _laws(flow: AnyFlow) -> tuple[Law, ...]:
    return flow.law if isinstance(flow, TransitionFlow) else ()


def is_exact(ages: Law) -> bool:
    """Say whether those of each age are followed as a point."""
    return isinstance(ages, PointMasses) and len(ages.ages) <= _MOST_EXACT_AGES


def leaves_for(laws: set[Law], step: float, zones: tuple[Ints, Ints], marks: Ints, oldest: float, run: int) -> Array:
    """Return LEAFs that cover the laws: spans by rising age, then points.

    A span is as fine as any zone that it will reach in a `run` of that many ticks, and straddles none of the marks.
    """
    spread = [law for law in laws if not is_exact(law)]
    young, old, levels = _spans(spread, step, zones, marks, oldest, run) if spread else np.empty((3, 0), np.int64)
    exact = [ticks(law.point_masses[0], step) for law in laws if is_exact(law)]
    points = np.unique(np.minimum(np.concatenate([np.empty(0, np.int64), *exact]), _OLDEST))
    leaves = np.zeros(len(young) + len(points), LEAF.dtype)
    leaves["start"], leaves["end"] = -np.append(old, points), -np.append(young, points)
    leaves["level"] = np.append(levels, np.full(len(points), POINT))
    return leaves


def chances_in(leaves: Array, ages: Law, step: float) -> Floats:
    """Return, for each leaf, the chance of being in it for someone who is in no earlier one."""
    spans, masses = np.count_nonzero(leaves["level"] != POINT), np.zeros(len(leaves))
    if isinstance(ages, PointMasses) and is_exact(ages):
        at = np.searchsorted(-leaves["start"][spans:], np.minimum(ticks(ages.ages, step), _OLDEST))
        np.add.at(masses, spans + at, ages.masses)
    else:
        masses[:spans] = np.maximum(np.diff([0.0, *ages.cdf(-leaves["start"][: spans - 1] * (step / STEP)), 1.0]), 0)
    later = np.cumsum(masses[::-1])[::-1]
    return np.divide(masses, later, out=np.zeros(len(masses)), where=later > 0)


def _spans(laws: list[Law], step: float, zones: tuple[Ints, Ints], marks: Ints, oldest: float, run: int) -> Ints:
    """Return (youngest age, oldest age, level) by rising age."""
    first = min(int(ticks(min(float(law.age_at(1e-16)) for law in laws), step)), _OLDEST - 1)
    last = int(np.clip(ticks(min(max(law.end for law in laws), oldest), step), first + 1, _OLDEST))
    young, found = np.zeros(1, np.int64), []
    for level in range((last >> STEP_BITS).bit_length(), -1, -1):
        width = STEP << level
        young = young[(young < last) & (young + width > first)]
        bounds = np.array([np.where(young > 0, young, -1), young + width]) * (step / STEP)
        mass = np.max([np.diff(law.cdf(np.maximum(bounds, 0)) * (bounds >= 0), axis=0)[0] for law in laws], axis=0)
        halved = (level > 0) & ((mass > _HEAVIEST) | _meets_finer(zones, young, young + 3 * width + run, level))
        whole = young[(mass > 0) & ~halved]
        found.append([whole, whole + width, np.full(len(whole), level)])
        young = young[(mass > 0) & halved]
        young = np.concatenate([young, young + width // 2])
    spans = np.concatenate(found, axis=1)
    return _cut(spans[:, np.argsort(spans[0])], marks, first, last)


def _meets_finer(zones: tuple[Ints, Ints], young: Ints, old: Ints, level: int) -> Array:
    ages, levels = zones
    finer = np.append(0, np.cumsum(levels < level))
    return finer[np.searchsorted(ages, old, side="right")] > finer[np.searchsorted(ages, young, side="right") - 1]


def _cut(spans: Ints, marks: Ints, first: int, last: int) -> Ints:
    """Return the spans within [first, last], each cut at the marks inside it."""
    starts = np.union1d(spans[0], marks[marks > spans[0, 0]])
    _, old, levels = spans[:, np.searchsorted(spans[0], starts, side="right") - 1]
    young, old = np.maximum(starts, first), np.minimum(np.minimum(old, np.append(starts[1:], last)), last)
    return np.array([young, old, levels])[:, young < old]
