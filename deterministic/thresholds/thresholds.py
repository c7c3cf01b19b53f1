"""R0 and the growth rate: of the infection, or in a model without one, of the population."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...model.system import FlowSystem
from ...model.variants import with_forcing_held, without_importation
from ...numerics.refinement import confirmed
from ..galerkin.grid import Grids
from ..undefined import Undefined
from .background import Background, at_start, background, generations
from .generations import NOT_EXPONENTIAL, NextGeneration, birth_drivers, of_births, of_infection
from .periodic import PeriodicThreshold, periodic_threshold

SAME_R0 = 5e-3
"""The share by which R0 at the start may differ from that in the long run without a word."""
_AGREEMENT = 2e-7
_LEVELS = 4
_UNBOUNDED_AGES = "It depends on ever greater ages, as when a susceptibility has no limit"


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
        return coupling.periodic and bool(self.system.infections or birth_drivers(self.grids[0]).any())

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
        reason = f"{_UNBOUNDED_AGES} or a duration has no mean."
        return _agreed(lambda level: self.operator(level).leading.radius, 0.0, reason)

    @cached_property
    def averaged_growth_rate(self) -> float:
        first = self.operator(0)
        guess = first.growth_rate()
        slow = not first.endless and abs(guess) <= 1 / first.generation_moments[0]
        scale = 1 / first.generation_moments[0] if slow else 0.0
        reason = NOT_EXPONENTIAL if guess < 0 else f"{_UNBOUNDED_AGES}."
        return _agreed(lambda level: self._resolving(guess, level).growth_rate(guess), scale, reason)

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
        if not (self.system.infections or any(flow.by for flow in self.system.births)):
            raise Undefined("The model has neither infection nor births to parents.")
        if level not in self._operators:
            self._operators[level] = self._infection(level) if self.system.infections else of_births(self.grids[level])
        return self._operators[level]

    def _resolving(self, rate: float, level: int) -> NextGeneration:
        """Return the operator for a growth rate. A decline weights the old most, so finer levels narrow far cells."""
        operator, grid = self.operator(level), self.grids[level]
        if rate >= 0 or level < 2:
            return operator
        used = np.isin(np.arange(len(grid.families)), grid.family[operator.members])
        return generations(grid.refined(-3 / rate, -300 / rate * used))

    def _infection(self, level: int) -> NextGeneration:
        grid, found = self.grids[level], self.background(level)
        operator = of_infection(grid, found.x)
        if found.later is not None:
            z = grid.rate_scale if operator.endless else 0.0
            now = operator.leading_at(z).radius
            later = of_infection(grid, found.later).leading_at(z).radius if np.isfinite(found.later).all() else math.nan
            if not abs(now - later) <= _AGREEMENT * now:
                raise Undefined(f"{found.trend}, and the spread of infection has no limit as it does.{found.advice}")
        return operator


class StartThresholds(Thresholds):
    """For R0 with the population as it starts, the initial cases among the susceptibles, and the forcing of time 0."""

    def __init__(self, system: FlowSystem) -> None:
        # A formula such as cos(pi/2) leaves a trace of 0, which `r0` would scale up.
        super().__init__(with_forcing_held(system, lambda curve: float(curve(0.0) * (curve(0.0) > 1e-15))))

    def background(self, level: int) -> Background:
        return Background(at_start(self.grids[level]))


def _agreed(figure: Callable[[int], float], scale: float, reason: str) -> float:
    """Return the figure on the first grid that confirms the one before, relative to itself or to `scale`."""
    figures = map(figure, range(_LEVELS))
    found = confirmed(figures, lambda before, now: abs(now - before) / max(abs(now), scale, 1e-300), _AGREEMENT)
    if found is None or not found.change <= _AGREEMENT:
        raise Undefined(reason)
    return found.figure
