"""All that a system, a request and a step settle before any memory is laid out. It can be pickled."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from ...model.curves import Curve
from ...model.errors import ScenarioError
from ...model.flows import Flow
from ...model.laws import Law, fixed
from ...model.system import FlowSystem
from ...numerics.arrays import Array, Floats, Ints
from ...numerics.piecewise import Piecewise
from ..runtime.engine import Request
from ..runtime.fitting import Clock, curve_clock, law_clock
from .couplings import direction
from .crowding import SHUT
from .families import Family, families_of, settling
from .layout import MOST_HEADS, NEVER, STEP, TIE
from .scales import Scales, cuts_of, scales_of, ticks
from .start import chances_in, leaves_for

_T = TypeVar("_T")


class Tables:
    """What does not depend on the step. Each table is fitted when it is first asked for."""

    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.scales: Scales = scales_of(system)
        self.families = families_of(system)
        self.horizon = system.horizon
        self.reach = min(self.scales.oldest, 1e12 * self.horizon) + self.horizon
        self._fitted: dict[Hashable, Any] = {}

    def of_age(self, rate: Law | Curve) -> Clock:
        """A pool is read a little beyond the age at which its rates settle."""
        fit: Any = law_clock if isinstance(rate, Law) else curve_clock
        settles = settling(rate) if isinstance(rate, Law) else rate.settles
        return self.once(("age", rate), lambda: fit(rate, self.reach + 3 * self.horizon * (settles < math.inf)))

    def of_time(self, curve: Curve) -> Clock:
        return self.once(("time", curve), lambda: curve_clock(curve, self.horizon))

    def of_heads(self, curve: Curve) -> Piecewise:
        return self.once(("heads", curve), lambda: self._crowding(curve))

    def is_capped(self, flow: Flow) -> bool:
        """Whether the flow moves its own P towards a number at which its crowding is 0. A law's end passes any cap."""
        way = direction(flow, flow.among)
        if not (flow.crowded and way) or any(law.end < math.inf for law in getattr(flow, "law", ())):
            return False
        for table in map(self.of_heads, set(flow.crowding)):
            people = np.maximum(np.floor(table.edges)[:, None] + np.arange(-1, 3), 1.0)
            if (table(people) < SHUT * table(people - way)).any():
                return True
        return False

    def median(self, law: Law) -> float:
        """Roughly, and at most the greatest age."""
        ages = self.reach * np.geomspace(1e-9, 1, 200)
        return float(ages[min(int(np.count_nonzero(law.survival(ages) > 0.5)), len(ages) - 1)])

    def resolution(self, family: Family) -> tuple[Floats, Ints]:
        scales = self.scales
        return self.once(family.states, lambda: family.resolution(scales.step, scales.pace, self.reach))

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._fitted:
            self._fitted[key] = make()
        return self._fitted[key]

    def _crowding(self, curve: Curve) -> Piecewise:
        """As far as the population can go, or else as far as a formula stays finite."""
        upper = MOST_HEADS if self.system.births else self.system.population + 1
        while True:
            try:
                return curve.table(upper)
            except ScenarioError:
                if upper < 4 * self.system.population + 4:
                    raise
                upper /= 4


tables_of = lru_cache(maxsize=4)(Tables)


@dataclass(frozen=True, eq=False)
class Layout:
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
    tables: Tables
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
    def layouts(self) -> list[Layout]:
        return [self._layout(family) for family in self.tables.families]

    def ticks(self, ages: object) -> Ints:
        return ticks(ages, self.step)

    def _layout(self, family: Family) -> Layout:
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
        leaves = leaves_for(set(laws.values()), self.step, (zones, levels), marks, self.tables.scales.oldest, run)
        chances = {law: chances_in(leaves, law, self.step) for law in set(laws.values())}
        cohorts = [(place, chances[law]) for place, law in laws.items()]
        return Layout(family, recorded, self._settled(family), zones, levels, np.append(marks, NEVER), leaves, cohorts)

    def _settled(self, family: Family) -> int:
        if family.settles is None:
            return 0
        return int(self.ticks(family.settles)) + TIE if family.settles < self.tables.reach else NEVER
