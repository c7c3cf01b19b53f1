"""The cohort scheme, refined to a tolerance."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ....numerics.arrays import Floats
from ....numerics.refinement import Level, TooCostly, refine
from .. import limits
from ..cohorts import Cohorts, lanes
from ..layout import Layout
from ..network import Family, Network
from ..pace import distinct, echoes, sharp_times, time_scale
from ..result import MeanField
from .grid import aligned_step, on_grid
from .march import March
from .program import Builder, Lane
from .sampling import POINTS, Sampler, steps_needed

_MOST_KEPT = 100_000_000
_WORK_OF_A_VALUE = 200
_POLISH = 1e8


class PdeSolver:
    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance = network, tolerance
        self._horizon, wanted = network.system.horizon, time_scale(network)
        self._reach = self._horizon + (POINTS + 2) * wanted
        self._cohorts = Cohorts(network, self._reach)
        self._layout = Layout(network, self._cohorts)
        self._lanes = [self._lane(family, age) for family, age in lanes(network, self._cohorts)]
        self._lanes.sort(key=lambda lane: (lane.family.stays[0].state, lane.age))
        self._breaks = sharp_times(network, self._cohorts, self._reach)
        ends, delays = self._delays()
        self._echoes = echoes(np.union1d(self._breaks, self._fronts()), delays, self._reach, 4, 400)
        sharp = self._breaks[self._breaks <= self._horizon]
        self.step = aligned_step(wanted, min(wanted / 16, self._horizon / 2000), [ends, sharp, delays])
        self.smooth = on_grid(np.append(sharp, delays), self.step / 4) and not network.coupling.jumps
        """Whether all breaks are on the grid, so that extrapolation can be expected to work."""
        if not self.smooth:
            self._cohorts = Cohorts(network, self._reach, at_breaks=True)
        if not len(delays) and len(sharp) == 1:
            self.step = aligned_step(wanted, wanted / 2, [self._layout.times[:3]])
        self._spent = 0.0
        self._stall: Exception | None = None

    def solve(self, budget: float) -> MeanField:
        self._spent, level = 0.0, partial(self.level, budget=budget)
        refined = refine(level, self._tolerance, budget, smooth=self.smooth, scales=self._layout.scales, polish=_POLISH)
        if refined is None:
            raise self._stall or limits.TooFast(self._network.system, "pde", None)
        return self._layout.mean_field(refined, "pde", self._tolerance)

    def level(self, halvings: int, budget: float) -> Level | None:
        """The records at one step, or None if it is too long."""
        step, network = self.step / 2**halvings, self._network
        size = len(self._layout.times) * network.width
        if self._horizon / step > 1e13 or max(halvings + 1, 3) * size > min(_MOST_KEPT, budget / _WORK_OF_A_VALUE):
            raise TooCostly
        steps = steps_needed(self._horizon, step, self._breaks)
        sampler = Sampler(self._layout.times, step, steps, self._breaks, self._echoes)
        points = np.unique(sampler.points)
        if len(points) * network.width > _MOST_KEPT:
            raise TooCostly
        # The inner tolerances tighten too, so that what they cost shows between levels.
        builder = Builder(network, self._cohorts, self._lanes, step, steps, self._tolerance / 1.5**halvings)
        march = March(network, builder, self._cohorts.first_record(), self.step, self._breaks)
        records = march.records(points, 1.3 * budget - self._spent)
        self._spent += march.work
        if records is None:
            self._stall = limits.stalled(network.system, "pde", march.taken * step, march.population)
            return None
        values, rates, doubt = sampler.sample(points, records)
        doubt += march.grazed * np.abs(values)
        extras = (rates, self._layout.flows(rates))
        return Level(values, march.work + _WORK_OF_A_VALUE * size, extras, doubt, march.residuals)

    def _lane(self, family: Family, age: float) -> Lane:
        spreads = [spread for spread in self._cohorts.spreads if spread.family is family and age == 0]
        first = max([age, *(spread.oldest(self._tolerance) for spread in spreads)])
        settles = max(shape.settles for shape in family.shapes)
        oldest = min(settles, first + self._reach, self._network.outlived(family, first) if family.aged else 0.0)
        return Lane(family, age, max(oldest, age))

    def _delays(self) -> tuple[Floats, Floats]:
        """The times from entering a lane to its atoms, and to all its breaks."""
        passages = {(shape, lane.age, lane.oldest) for lane in self._lanes for shape in lane.family.shapes}
        atoms = [shape.atom_ages[shape.atom_ages <= oldest] - age for shape, age, oldest in passages]
        breaks = [shape.breaks(oldest) - age for shape, age, oldest in passages]
        ends, delays = (distinct(np.concatenate([np.empty(0), *parts]), math.inf) for parts in (atoms, breaks))
        return ends[ends > 0], delays[delays > 0]

    def _fronts(self) -> Floats:
        """When a jump in an initial density meets a break in a curve of age."""
        found = [np.empty(0)]
        for spread in self._cohorts.spreads:
            oldest = spread.oldest(self._tolerance)
            jumps = spread.ages.breaks(oldest)[:20]
            ages = spread.family.stays[spread.row].shape.breaks(oldest + self._reach)[:20]
            found.append((ages[:, None] - jumps).ravel())
        return distinct(np.concatenate(found), self._reach)
