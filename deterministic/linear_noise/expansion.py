"""The linear-noise variance and the 1/N term of the mean, on meshes refined until they agree.

The error of a result is taken to be its distance from the one before, which has 5/8 as many cells. Each mesh
also yields a mean field. That is held against the solvers' own, which catches detail that all the meshes miss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from .integrate import Budget, MomentSeries, OutOfReach, integrate_moments
from .layout import UNIT, Layout, Plan
from .mesh import ORDER
from .moments import Moments, with_total
from .network import Network, network

_CELLS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89)
_FIRST_CELLS = 3
_FEW_VARIABLES = 60
_MOST_VARIABLES = 2_500
_MOST_OUTPUT = 20_000_000
_FOR_REFINING = 6e8  # over the root of the tolerance
_WATCHED = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-7, 0.1, 150))
_WORSE_THAN_THE_MEAN = 10.0
_LEAST_AN_ENTRY = 8e3  # the work that even a short run spends on each covariance
_SET_UP = 3e6  # the work of laying out one flow for one group


@dataclass(frozen=True, eq=False)
class Expansion:
    times: Floats
    """The output times and many more, so that no wave or trough between them goes unseen."""
    outputs: Ints
    """Where the output times are among them."""
    series: MomentSeries
    mean_field: Floats
    """The solvers', at the output times: (times, parts, columns), as are the errors."""
    bias_error: Floats
    variance_error: Floats
    error: float
    """The largest of them, relative to its column's largest value."""
    cells: int
    confirmed: bool
    """Whether there were two meshes to compare. If not, the errors are guessed from that of the mean."""

    @property
    def at_outputs(self) -> MomentSeries:
        return MomentSeries(*(part[self.outputs] for part in self.series))

    def moments(self) -> Moments:
        _, bias, variance, covariance = self.at_outputs
        mean, variance = self.mean_field + bias, np.maximum(variance, 0.0)
        return Moments(mean, variance, self.bias_error, self.variance_error, covariance)


def expand(system: FlowSystem, mean_field: Floats, tolerance: float, budget: Budget) -> Expansion:
    """Expand around a mean field (times, groups, columns). Raise OutOfReach unless one mesh can be afforded."""
    times = np.union1d(system.times, system.horizon * _WATCHED)
    outputs, truth = np.searchsorted(times, system.times), with_total(mean_field)
    meshes = _Meshes(system, mean_field, budget)
    solutions = meshes.solutions(times, tolerance)

    def judged(cells: int, fine: MomentSeries, coarse: MomentSeries | None) -> Expansion:
        errors = _errors(coarse, fine, outputs, truth, meshes)
        return Expansion(times, outputs, fine, truth, *errors, cells, coarse is not None)

    best = judged(*next(solutions), None)
    with suppress(OutOfReach):
        for cells, fine in solutions:
            best = judged(cells, fine, best.series)
            if best.error <= tolerance:
                break
            budget.left = min(budget.left, _FOR_REFINING / tolerance**0.5)
    return best


def variance_by_cause(
    system: FlowSystem, mean_field: Floats, cells: int, causes: list[int], budget: Budget
) -> list[Floats]:
    """Return the variance (times, parts, columns) that comes of each cause's noise alone."""
    built = _Meshes(system, mean_field, budget).network(cells)
    times, per_step = np.array(system.times), _step_tolerance(system, 1e-3)
    return [integrate_moments(system, built, times, per_step, budget, cause).variance for cause in causes]


class _Meshes:
    def __init__(self, system: FlowSystem, mean_field: Floats, budget: Budget) -> None:
        self._system, self._budget = system, budget
        self._set_up = _SET_UP * system.n_groups * (len(system.flows) + len(system.states))
        timed = {(one.source, g) for one in system.transitions for g, law in enumerate(one.law) if law.rate is None}
        self._require_room(system.n_groups * len(system.columns) + ORDER * len(timed))
        budget.spend(self._set_up, "its groups and flows are too many")
        totals = mean_field.sum(axis=1)
        self._plans = [Plan(system, group, totals) for group in range(system.n_groups)]
        self._largest = 4 * max(system.population, totals[:, : len(system.states)].sum(axis=1).max())
        self._aged = sum(profile.top > 0 for plan in self._plans for profile in plan.profiles)
        self.caution = 2.0 if any(any(plan.instants.exits) for plan in self._plans) else 1.0
        """At the first order that point masses may bring, what is left is nearly twice the last change."""
        self.few = 1e-2 * min([1.0, *(cohort.count for cohort in system.initial)])

    def solutions(self, times: Floats, tolerance: float) -> Iterator[tuple[int, MomentSeries]]:
        """Yield (cells, solution) on ever finer meshes, with ever shorter steps."""
        budget, first_step = self._budget, _step_tolerance(self._system, tolerance)
        calls, size = 0.0, -math.inf
        # Large models start coarser, as their cost goes with the square of the cells.
        first = min(max(_FEW_VARIABLES // max(ORDER * self._aged, 1), 1), _FIRST_CELLS)
        for level, cells in enumerate(_CELLS[_CELLS.index(first) :]):
            built = self.network(cells)
            if built.size >= size + ORDER * self._aged:  # If not, its edges are at much the same breaks as before.
                budget.require(calls * built.work, "a finer mesh would take too long")
                before, tighter = budget.left, 1 + 4 * level if self._aged else 5**level
                solution = integrate_moments(self._system, built, times, max(first_step / tighter, 1e-13), budget)
                calls, size = (before - budget.left) / built.work, built.size
                yield cells, solution

    def network(self, cells: int) -> Network:
        self._budget.spend(self._set_up, "its groups and flows are too many")
        groups: list[Layout] = []
        for plan in self._plans:
            groups.append(Layout(plan, cells, groups[-1].stop if groups else UNIT + 1))
        self._require_room(groups[-1].stop)
        return network(self._system, groups, self._largest)

    def _require_room(self, variables: int) -> None:
        system, columns = self._system, len(self._system.columns)
        if variables > _MOST_VARIABLES:
            raise OutOfReach(f"it needs the covariance of {variables:,} variables, and the most is {_MOST_VARIABLES:,}")
        if len(system.times) * columns * (columns + 3 * system.n_groups) > _MOST_OUTPUT:
            raise OutOfReach("its covariances at so many output times would not fit in memory")
        reason = f"the covariance of {variables:,} variables would take too long"
        self._budget.require(_LEAST_AN_ENTRY * variables**2, reason)


def _step_tolerance(system: FlowSystem, tolerance: float) -> float:
    """Return the tolerance of a step in time.

    The final size's variance, of order N, is what remains of a variance in timing of order N² / initial cases.
    """
    return min(tolerance / 100, 0.1 * system.initial_cases / system.population if system.initial_cases else 1.0)


def _errors(
    coarse: MomentSeries | None, fine: MomentSeries, outputs: Ints, truth: Floats, meshes: _Meshes
) -> tuple[Floats, Floats, float]:
    """Return the errors of the bias and of the variance, and the largest relative one."""
    astray = np.abs(fine.mean[outputs] - truth) / _scale(truth, meshes.few)
    if coarse is None:
        coarse, astray = fine, np.full_like(astray, _WORSE_THAN_THE_MEAN * astray.max())
    errors, largest = [], 0.0
    for rough, values in ((coarse.bias, fine.bias), (coarse.variance, fine.variance)):
        change, values = meshes.caution * np.abs(values - rough)[outputs], values[outputs]
        change = np.maximum(change, change.max(axis=0) / 4)  # Two meshes may agree at one time by chance.
        errors.append(np.maximum(change, astray * np.abs(values).max(axis=0)))
        largest = max(largest, float((errors[-1] / _scale(values, meshes.few)).max()))
    return errors[0], errors[1], largest


def _scale(values: Floats, few: float) -> Floats:
    """Return each column's largest value, with a floor so that a column of next to nothing is not refined for."""
    largest = np.abs(values).max(axis=0)
    return np.maximum(largest, few + 1e-3 * largest.max(axis=1, keepdims=True))
