"""Every equilibrium of a model, by rising prevalence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...model.curves import Constant, Curve
from ...model.flows import Flow
from ...model.stored import stored
from ...model.system import FlowSystem, System
from ...model.variants import before_initial_cases, recruited_groups, typical_size, with_flows
from ...numerics.arrays import Array, Floats
from ..galerkin.asymptotes import jumps
from ..galerkin.grid import Grids
from ..galerkin.profiles import AgeProfile, profiles, showing_tails
from ..thresholds.background import AMONG, Background
from ..thresholds.generations import birth_drivers
from ..thresholds.thresholds import Thresholds
from ..undefined import Undefined
from .balance import FixedPoint, Search, polished
from .stability import Roots, roots

_NEAR_A_JUMP = "An equilibrium at or near a jump in `crowding` can be missed, and one held there has no roots."
_CONTINUUM = (
    "Another has the same susceptibles. Strains of one R0 can share the infected in any way, so those listed may be "
    "only a few of a continuum, along which a run drifts until one strain is lost."
)


@stored("equilibrium-state")
@dataclass(frozen=True, eq=False)
class EquilibriumState:
    counts: Floats
    """(groups, states). It is inf for a state that fills for ever and plays no part in any rate."""
    profiles: tuple[AgeProfile, ...]
    roots: Array
    stable: bool | None
    period: float | None
    doubt: str = ""


def prevalence(system: System, counts: Floats) -> float:
    """Return the share who are infected, from counts with the states in their last axis."""
    infected = counts[..., list(system.infected)].sum()
    return float(infected / counts[np.isfinite(counts)].sum()) if infected else 0.0


def with_continuum_marked(system: System, states: tuple[EquilibriumState, ...]) -> tuple[EquilibriumState, ...]:
    """Return the equilibria, with a doubt on the first endemic one that has the susceptibles of another."""
    susceptible = sorted(system.structure.susceptible)
    endemic = [one for one in states if susceptible and prevalence(system, one.counts)]
    for one, other in combinations(endemic, 2):
        if np.allclose(one.counts[:, susceptible], other.counts[:, susceptible], rtol=1e-6):
            doubt = f"{_CONTINUUM} {one.doubt}".strip()
            return tuple(replace(state, doubt=doubt) if state is one else state for state in states)
    return states


class Equilibria:
    def __init__(self, system: FlowSystem, thresholds: Thresholds) -> None:
        self._thresholds, self._imported = thresholds, system is not thresholds.system
        self.grids = Grids(system) if self._imported else thresholds.grids
        self._recruited = recruited_groups(system)
        self.missing: list[str] = []
        """Sentences on the equilibria that one might look for in vain."""

    @cached_property
    def fixed_points(self) -> list[FixedPoint]:
        distinct: list[tuple[Floats, FixedPoint]] = []
        for point in self._candidates():
            counts = self.grids[0].counts(point.on(self.grids[0])[0])
            if not any(np.allclose(counts, other, rtol=1e-5, atol=1e-13 * counts.sum()) for other, _ in distinct):
                distinct.append((counts, point))
        if self.grids.system.infections and any(counts.any() for counts, _ in distinct):
            distinct = [(counts, point) for counts, point in distinct if counts.any()]
        distinct.sort(key=lambda one: (prevalence(self.grids.system, one[0]), one[0].sum()))
        return [point for _, point in distinct]

    def population(self, point: FixedPoint) -> tuple[Floats, tuple[AgeProfile, ...]]:
        """Return the counts and their ages."""
        point = polished(point, self.grids[1], self._totals)
        grid = showing_tails(self.grids[1], point.drivers)
        x, growing = point.on(grid)
        counts = np.maximum(grid.counts(x), 0.0)
        counts[grid.group[growing], grid.state[growing]] = math.inf
        return counts, tuple(one for one in profiles(grid, x) if 0 < counts[one.group, one.state] < math.inf)

    def described(self, point: FixedPoint) -> EquilibriumState:
        counts, ages = self.population(point)
        try:
            if self.grids.coupling.periodic:
                found = Roots(np.array([rate := self._thresholds.growth_rate], complex), rate < 0, None, "")
            else:
                found = roots(self.grids, point)
        except Undefined as reason:
            found = Roots(np.empty(0, complex), None, None, f"Its roots were not found. {reason}")
        period = None if found.frequency is None else 2 * math.pi / found.frequency
        return EquilibriumState(counts, ages, found.values, found.stable, period, found.doubt)

    @cached_property
    def _background(self) -> Background | None:
        try:
            return self._thresholds.background(0)
        except Undefined as reason:
            self.missing.append(str(reason))
            return None

    @cached_property
    def _totals(self) -> dict[int, float]:
        """The people in each group that just replaces itself, with nothing but its start to set its size."""
        found, grid = self._background, self._thresholds.grids[0]
        if found is None or found.drivers is None or grid.coupling.crowded:
            return {}
        breeding_groups = grid.coupling.driver_group[birth_drivers(grid) & (found.drivers > 0)]
        people = grid.counts(found.x * grid.active).sum(axis=1)
        return {group: float(people[group]) for group in sorted(set(breeding_groups.tolist()) - self._recruited)}

    @cached_property
    def _limit(self) -> FixedPoint | None:
        """The infection-free population's own limit, if it has one and is not driven by importation."""
        found = self._background
        if found is None or found.drivers is None or found.conserved is None or self._imported:
            return None
        return FixedPoint(found.drivers, found.conserved) if found.x.any() or not self._recruited else None

    def _candidates(self) -> Iterator[FixedPoint]:
        system, coupling, grid, found = self.grids.system, self.grids.coupling, self.grids[0], self._background
        if self._imported:
            self.missing.append("Infection is imported, so there is no disease-free equilibrium.")
        elif found is not None and found.trend and not found.dying:
            self.missing.append(f"{found.trend}.")
        if coupling.periodic:
            self.missing.append("The forcing is periodic, so the numbers that it affects have no equilibrium.")
            if self._limit and system.infections and not coupling.varying[coupling.uninfected].any():
                yield self._limit
            return
        if any(jumps(curve) for flow in system.flows for curve in flow.crowding):
            self.missing.append(_NEAR_A_JUMP)
        size = found.x @ self._thresholds.grids[0].mass if found is not None and not found.trend else 0.0
        search = Search(grid, max(typical_size(system), float(size)), self._totals, imported=self._imported)
        free = [] if self._imported else list(self._infection_free(search))
        yield from free
        if system.infections:
            yield from search.endemic(grid.impulse(system.initial), free)
        if search.unbounded:
            names = ", ".join(system.states[state] for state in sorted(search.unbounded))
            self.missing.append(f"The number in {names} would grow for ever while it counts in a rate. {AMONG}")

    def _infection_free(self, search: Search) -> Iterator[FixedPoint]:
        """Yield the population's own limit, any others that crowding allows, and perhaps the empty population."""
        system, grid, found, limit = self.grids.system, self.grids[0], self._background, self._limit
        if limit:
            yield limit
        if grid.coupling.crowded:
            yield from search.infection_free(limit.conserved if limit else grid.impulse(before_initial_cases(system)))
        elif found and found.trend and not self._recruited and (found.dying or not system.infections):
            yield FixedPoint(np.zeros(grid.coupling.n_drivers), {})


class Jump(NamedTuple):
    curve: Curve
    among: tuple[int, ...]
    level: float
    before: float
    after: float


def crowding_jumps(system: FlowSystem) -> list[Jump]:
    curves = dict.fromkeys((curve, flow.among) for flow in system.flows for curve in flow.crowding)
    return [Jump(curve, among, *jump) for curve, among in curves for jump in jumps(curve)]


def held_at(system: FlowSystem, jump: Jump) -> Iterator[EquilibriumState]:
    """Yield the equilibria at which P is held at a jump in `crowding`, which takes whatever value keeps P there.

    They continue the first and the last equilibrium of the system with that crowding constant.
    """

    @cache
    def search(value: float) -> Equilibria:
        def held(flow: Flow) -> Flow:
            curves = (Constant(value) if (one, flow.among) == jump[:2] else one for one in flow.crowding)
            return replace(flow, crowding=tuple(curves))

        return Equilibria(constant := with_flows(system, held), Thresholds(constant))

    def excess(value: float, place: int) -> float:
        fixed_points = search(value).fixed_points
        people = search(value).population(fixed_points[place])[0][:, list(jump.among)].sum() if fixed_points else 0.0
        return float(min(people / jump.level - 1, 1.0))

    found: list[Floats] = []
    for place in (0, -1):
        if excess(jump.before, place) * excess(jump.after, place) < 0:
            value = optimize.brentq(excess, jump.before, jump.after, (place,), rtol=1e-8, maxiter=20, disp=False)
            if abs(excess(value, place)) < 1e-6:
                counts, ages = search(value).population(search(value).fixed_points[place])
                if not any(np.allclose(counts, other) for other in found):
                    found.append(counts)
                    yield EquilibriumState(counts, ages, np.empty(0, complex), None, None)
