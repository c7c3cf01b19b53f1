"""R0 and the growth rate: of the infection, or in a model without one, of the population."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...model.system import FlowSystem
from ...model.variants import with_forcing_held, without_importation
from ..galerkin.grid import Grids
from ..undefined import Undefined
from .background import Background, at_start, background, generations
from .generations import NOT_EXPONENTIAL, NextGeneration, breeding, of_births, of_infection
from .periodic import PeriodicThreshold, periodic_threshold

AMONG = "Those who no longer mix can be left out with `among`."
SAME_R0 = 5e-3
"""The share by which R0 at the start may differ from that in the long run without a word."""
_AGREEMENT = 2e-7
_LEVELS = 4


class Thresholds:
    """Each figure raises Undefined if it has no value. The `averaged_` ones take the forcing's lasting level."""

    def __init__(self, system: FlowSystem) -> None:
        self.system = without_importation(system)
        self.grids = Grids(self.system)
        self._operators: dict[int, NextGeneration] = {}

    @cached_property
    def seasonal(self) -> bool:
        """Whether periodic forcing acts on the generations."""
        coupling = self.grids.coupling
        return coupling.periodic and bool(self.system.infections or breeding(self.grids[0]).any())

    @property
    def r0(self) -> float:
        return self.periodic.r0 if self.seasonal and self.averaged_r0 else self.averaged_r0

    @property
    def growth_rate(self) -> float:
        return self.periodic.growth_rate if self.seasonal else self.averaged_growth_rate

    @cached_property
    def periodic(self) -> PeriodicThreshold:
        try:
            guess = self.averaged_growth_rate
        except Undefined:
            guess = math.log(self.averaged_r0 or 1.0) / self.operator(0).generation_moments[0]
        return periodic_threshold(self.grids, guess)

    @cached_property
    def averaged_r0(self) -> float:
        reason = "It depends on ever greater ages, as when a susceptibility has no limit or a stay has no mean."
        return self._agreed(lambda level: self.operator(level).leading.radius, 0.0, reason)

    @cached_property
    def averaged_growth_rate(self) -> float:
        first = self.operator(0)
        guess = first.growth_rate()
        scale = (
            0.0 if first.endless or abs(guess) > 1 / first.generation_moments[0] else 1 / first.generation_moments[0]
        )
        reason = (
            NOT_EXPONENTIAL if guess < 0 else "It depends on ever greater ages, as when a susceptibility has no limit."
        )
        return self._agreed(lambda level: self._resolving(guess, level).growth_rate(guess), scale, reason)

    @cached_property
    def generation_moments(self) -> tuple[float, float]:
        """The mean and sd of the generation time. A tail that makes one of them diverge gives inf."""
        if self.seasonal:
            raise Undefined("Under periodic forcing it depends on the season.")
        coarse, fine = self.operator(0).generation_moments, self.operator(1).generation_moments
        mean, sd = (b if abs(a - b) < 1e-3 * fine[0] else math.inf for a, b in zip(coarse, fine, strict=True))
        return mean, sd

    def background(self, level: int) -> Background:
        return background(self.grids[level])

    def operator(self, level: int) -> NextGeneration:
        if level not in self._operators:
            self._operators[level] = self._infection(level) if self.system.infections else self._births(level)
        return self._operators[level]

    def _resolving(self, rate: float, level: int) -> NextGeneration:
        """In a decline the discount grows with age, so once two grids have disagreed, far cells are narrowed too."""
        operator, grid = self.operator(level), self.grids[level]
        if rate >= 0 or level < 2:
            return operator
        used = np.isin(np.arange(len(grid.blocks)), grid.block[operator.members])
        return generations(grid.refined(-3 / rate, -300 / rate * used))

    def _births(self, level: int) -> NextGeneration:
        if not any(flow.by for flow in self.system.births):
            raise Undefined("The model has neither infection nor births to parents.")
        return of_births(self.grids[level])

    def _infection(self, level: int) -> NextGeneration:
        grid, found = self.grids[level], self.background(level)
        operator = of_infection(grid, found.x)
        if found.later is not None:
            z = grid.pace if operator.endless else 0.0
            radii = [
                _radius(of_infection(grid, x), z) if np.isfinite(x).all() else math.nan for x in (found.x, found.later)
            ]
            if not abs(radii[0] - radii[1]) <= _AGREEMENT * radii[0]:
                advice = f" {AMONG}" if "number in" in found.fate else ""
                raise Undefined(f"{found.fate}, and the spread of infection has no limit as it does.{advice}")
        return operator

    def _agreed(self, figure: Callable[[int], float], scale: float, reason: str) -> float:
        """The figure on the first grid that confirms the one before."""
        before = figure(0)
        for level in range(1, _LEVELS):
            now = figure(level)
            if abs(now - before) <= _AGREEMENT * max(abs(now), scale):
                return now
            before = now
        raise Undefined(reason)


class StartThresholds(Thresholds):
    """With the population held as it starts, the initial cases among the susceptibles, and the forcing as at time 0."""

    def __init__(self, system: FlowSystem) -> None:
        # A formula such as cos(pi/2) leaves a trace of 0, which `r0` would scale up.
        super().__init__(with_forcing_held(system, lambda curve: float(curve(0.0) * (curve(0.0) > 1e-15))))

    def background(self, level: int) -> Background:
        return Background(at_start(self.grids[level]))

    def _resolving(self, rate: float, level: int) -> NextGeneration:
        return self.operator(level)


def _radius(operator: NextGeneration, z: float) -> float:
    return float(np.abs(np.linalg.eigvals(operator.kernel(z))).max(initial=0.0))
