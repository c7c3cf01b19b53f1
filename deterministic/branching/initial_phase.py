"""The uninfected population that a scenario's own initial cases meet, and how it changes with time."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...model.system import Cohort
from ...model.variants import before_initial_cases, initial_cases
from ...numerics.arrays import Floats, floats
from ..galerkin.asymptotes import settling_point
from ..galerkin.dynamics import driver_jacobian
from ..galerkin.grid import Grid
from ..galerkin.stepping import Uninfected, time_edges
from ..thresholds.background import at_start
from ..thresholds.generations import EmptyDivisor, NextGeneration, infection_drivers, of_infection
from ..undefined import Undefined
from .backward import STAGES


class InitialPhase:
    """The initial cases are counted back among the susceptible, as they are for R0."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.cases: list[tuple[Cohort, Floats]] = [
            (cohort, grid.impulse([cohort]) / cohort.count) for cohort in initial_cases(grid.system)
        ]
        """Each cohort, with one member's share in each unknown."""
        if not self.cases:
            raise Undefined("Nobody is infected at the start.")
        self._people = grid.impulse(before_initial_cases(grid.system))

    @cached_property
    def background(self) -> Floats:
        return at_start(self.grid)

    @cached_property
    def operator(self) -> NextGeneration:
        return of_infection(self.grid, self.background, sum(share for _, share in self.cases))  # type: ignore[arg-type]

    @property
    def has_empty_divisor(self) -> bool:
        """Whether nobody but the cases counts in a P that frequency mixing divides by."""
        try:
            return self.operator is None
        except Undefined as reason:
            return isinstance(reason, EmptyDivisor)

    @cached_property
    def span(self) -> float:
        """The time until a chain is either gone or past dying out."""
        coupling, horizon = self.grid.coupling, self.grid.system.horizon
        try:
            generation = 1 / self.grid.rate_scale if self.operator.endless else self.operator.generation_moments[0]
            span = 6 * generation + min(12 / max(abs(self.operator.growth_rate()), 1e-300), 200 * generation)
        except Undefined:
            span = horizon
        if coupling.varying.any() and not coupling.periodic:  # a lull can end a chain that seemed safe
            return span + min(max(map(settling_point, coupling.forcing_curves(coupling.varying))), horizon)
        return span

    @cached_property
    def static(self) -> bool:
        """Whether the susceptibles stay as they are."""
        return bool(self.drift(self.span) < 1e-9)

    @property
    def steady(self) -> bool:
        """Whether no rate changes with time."""
        return not self.grid.coupling.varying.any() and self.static

    @property
    def infective_share(self) -> float:
        """The share of the first infections that lead to an infected state."""
        grid, coupling = self.grid, self.grid.coupling
        rows, drivers, sizes = driver_jacobian(
            grid, self.background, np.zeros(coupling.n_drivers), np.ones(coupling.n_channels)
        )
        new = np.maximum(sizes, 0.0) * infection_drivers(grid)[drivers]
        return float(new @ grid.carrying[rows] / new.sum()) if new.any() else 1.0

    def backgrounds(self, edges: Floats) -> Floats:
        """Return the background at each stage of each step: (steps, stages, unknowns)."""
        return Uninfected(self.grid, STAGES).through(self._people, edges)[1]

    def drift(self, span: float) -> float:
        """Return the greatest relative change, over a span, in the rates at which cases arise, forcing apart."""
        if not self.grid.coupling.uninfected.any() and not self.grid.ages[~self.grid.carrying].any():
            return 0.0
        first = self._new_case_rates(self.background)
        coupling, edges = self.grid.coupling, span * np.array([0, 0.1, 0.4, 1])
        if curves := coupling.forcing_curves(coupling.uninfected):  # or a brief campaign would fall between the stages
            edges = np.union1d(edges, time_edges(curves, min(span, self.grid.system.period or span), 1, 1e-2))
        later = self.backgrounds(edges)[:, [1, -1]].reshape(-1, self.grid.size)
        change = max(float(np.abs(self._new_case_rates(x) - first).max()) for x in later)
        return change / first.max() if first.any() else math.inf * change if change else 0.0

    def _new_case_rates(self, x: Floats) -> Floats:
        """Return the rate of new cases through each driver, for a unit of infectivity."""
        grid, coupling = self.grid, self.grid.coupling
        weighted = grid.weights @ x
        rows, drivers, sizes = driver_jacobian(grid, x, coupling.drivers(weighted), np.ones(coupling.n_channels))
        driven, _, slopes = coupling.driver_slopes(weighted)
        new = grid.carrying[rows] & infection_drivers(grid)[drivers]
        reach = np.bincount(driven, slopes, coupling.n_drivers)
        return floats(np.bincount(drivers[new], sizes[new], coupling.n_drivers) * reach)
