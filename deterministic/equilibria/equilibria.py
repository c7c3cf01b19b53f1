"""Every equilibrium of a model, by rising prevalence.

Equilibria at which P is held at a jump in `crowding`, whose value is then whatever between its two keeps P there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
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
from ..thresholds.background import Background
from ..thresholds.generations import breeding
from ..thresholds.thresholds import AMONG, Thresholds
from ..undefined import Undefined
from .balance import Rest, Search, polished
from .stability import Roots, roots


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
    """From counts with the states in their last axis."""
    infected = counts[..., list(system.infected)].sum()
    return float(infected / counts[np.isfinite(counts)].sum()) if infected else 0.0


class Equilibria:
    def __init__(self, system: FlowSystem, thresholds: Thresholds) -> None:
        self._thresholds, self._imported = thresholds, system is not thresholds.system
        self.grids = Grids(system) if self._imported else thresholds.grids
        self._recruited = recruited_groups(system)
        self.missing: list[str] = []
        """Sentences on the equilibria that one might look for in vain."""

    @cached_property
    def rests(self) -> list[Rest]:
        distinct: list[tuple[Floats, Rest]] = []
        for rest in self._candidates():
            counts = self.grids[0].counts(rest.on(self.grids[0])[0])
            if not any(np.allclose(counts, other, rtol=1e-5, atol=1e-13 * counts.sum()) for other, _ in distinct):
                distinct.append((counts, rest))
        if self.grids.system.infections and any(counts.any() for counts, _ in distinct):
            distinct = [(counts, rest) for counts, rest in distinct if counts.any()]
        return [
            rest
            for counts, rest in sorted(distinct, key=lambda one: (prevalence(self.grids.system, one[0]), one[0].sum()))
        ]

    def population(self, rest: Rest) -> tuple[Floats, tuple[AgeProfile, ...]]:
        """The counts and their ages."""
        rest = polished(rest, self.grids[1], self._totals)
        grid = showing_tails(self.grids[1], rest.drives)
        x, growing = rest.on(grid)
        counts = np.maximum(grid.counts(x), 0.0)
        counts[grid.group[growing], grid.state[growing]] = math.inf
        return counts, tuple(one for one in profiles(grid, x) if 0 < counts[one.group, one.state] < math.inf)

    def described(self, rest: Rest) -> EquilibriumState:
        counts, ages = self.population(rest)
        try:
            found = self._seasonal_roots() if self.grids.coupling.periodic else roots(self.grids, rest)
        except Undefined as reason:
            found = Roots(np.empty(0, complex), None, None, f"Its roots were not found. {reason}")
        period = None if found.frequency is None else 2 * math.pi / found.frequency
        return EquilibriumState(counts, ages, found.values, found.stable, period, found.doubt)

    def _seasonal_roots(self) -> Roots:
        rate = self._thresholds.growth_rate
        return Roots(np.array([rate], complex), rate < 0, None, "")

    @cached_property
    def _background(self) -> Background | None:
        try:
            return self._thresholds.background(0)
        except Undefined as reason:
            self.missing.append(str(reason))
            return None

    @cached_property
    def _totals(self) -> dict[int, float]:
        """The heads in each group that just replaces itself, with nothing but its start to set its size."""
        found, grid = self._background, self._thresholds.grids[0]
        if found is None or found.drives is None or grid.coupling.crowded:
            return {}
        breeding_groups = grid.coupling.drive_group[breeding(grid) & (found.drives > 0)]
        heads = grid.counts(found.x * grid.active).sum(axis=1)
        return {group: float(heads[group]) for group in sorted(set(breeding_groups.tolist()) - self._recruited)}

    @cached_property
    def _resting(self) -> Rest | None:
        """The infection-free population's own limit, if it has one and is not driven by importation."""
        found = self._background
        if found is None or found.drives is None or found.pools is None or self._imported:
            return None
        return Rest(found.drives, found.pools) if found.x.any() or not self._recruited else None

    def _candidates(self) -> Iterator[Rest]:
        system, coupling, grid, found = self.grids.system, self.grids.coupling, self.grids[0], self._background
        if self._imported:
            self.missing.append("Infection is imported, so there is no disease-free equilibrium.")
        elif found is not None and found.fate and not found.dying:
            self.missing.append(f"{found.fate}.")
        if coupling.periodic:
            self.missing.append("Whatever the periodic forcing acts on cycles, and so has no equilibrium.")
            if self._resting and system.infections and not coupling.varying[coupling.uninfected].any():
                yield self._resting
            return
        if any(jumps(curve) for flow in system.flows for curve in flow.crowding):
            self.missing.append("One at or near a jump in `crowding` can be missed, and one held there has no roots.")
        size = found.x @ self._thresholds.grids[0].mass if found is not None and not found.fate else 0.0
        search = Search(grid, max(typical_size(system), float(size)), self._totals, imported=self._imported)
        free = [] if self._imported else list(self._infection_free(search))
        yield from free
        if system.infections:
            yield from search.endemic(grid.impulse(system.initial), free)
        if search.unbounded:
            names = ", ".join(system.states[state] for state in sorted(search.unbounded))
            self.missing.append(f"The number in {names} would grow for ever while it counts in a rate. {AMONG}")

    def _infection_free(self, search: Search) -> Iterator[Rest]:
        """Beside the population's own limit, crowding may allow others, and there may be nobody at all."""
        system, grid, found, resting = self.grids.system, self.grids[0], self._background, self._resting
        if resting:
            yield resting
        if grid.coupling.crowded:
            yield from search.infection_free(resting.pools if resting else grid.impulse(before_initial_cases(system)))
        elif found and found.fate and not self._recruited and (found.dying or not system.infections):
            yield Rest(np.zeros(grid.coupling.n_drives), {})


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
    """Those that continue the first and the last equilibrium of the system with that crowding held constant."""

    @cache
    def search(value: float) -> Equilibria:
        def held(flow: Flow) -> Flow:
            curves = (Constant(value) if (one, flow.among) == jump[:2] else one for one in flow.crowding)
            return replace(flow, crowding=tuple(curves))

        return Equilibria(constant := with_flows(system, held), Thresholds(constant))

    def excess(value: float, place: int) -> float:
        rests = search(value).rests
        people = search(value).population(rests[place])[0][:, list(jump.among)].sum() if rests else 0.0
        return float(min(people / jump.level - 1, 1.0))

    found: list[Floats] = []
    for place in (0, -1):
        if excess(jump.before, place) * excess(jump.after, place) < 0:
            value = optimize.brentq(excess, jump.before, jump.after, (place,), rtol=1e-8, maxiter=20, disp=False)
            if abs(excess(value, place)) < 1e-6:
                counts, ages = search(value).population(search(value).rests[place])
                if not any(np.allclose(counts, other) for other in found):
                    found.append(counts)
                    yield EquilibriumState(counts, ages, np.empty(0, complex), None, None)
