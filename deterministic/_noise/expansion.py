"""The linear-noise variance and the 1/N term of the mean, on meshes refined until they agree.

The error of a result is taken to be its distance from the one before, which has 5/8 as many cells. Each mesh
also yields a mean field. That is held against the solvers' own, which catches detail that all the meshes miss.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from ...model._arrays import Floats, Ints
from ...model._system import FlowSystem
from .integrate import Budget, Course, OutOfReach, course
from .layout import Plan
from .mesh import ORDER
from .moments import Moments, with_total
from .network import Network, layouts, network

_CELLS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89)
_FIRST_CELLS = 3
_FEW_VARIABLES = 60
_MOST_VARIABLES = 2_500
_MOST_OUTPUT = 60_000_000
_FOR_REFINING = 2e10
_WATCHED = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-7, 0.1, 150))
_SET_UP = 3e6  # the work of laying out one flow for one group


@dataclass(frozen=True, eq=False)
class Expansion:
    times: Floats
    """The output times and many more, so that no wave or trough between them goes unseen."""
    outputs: Ints
    """Where the output times are among them."""
    course: Course
    mean_field: Floats
    """The solvers', at the output times: (times, parts, columns), as are the errors."""
    bias_error: Floats
    variance_error: Floats
    error: float
    """The largest of them, relative to its column's largest value."""
    cells: int

    @property
    def at_outputs(self) -> Course:
        return Course(*(part[self.outputs] for part in self.course))

    def moments(self) -> Moments:
        _, bias, variance, covariance = self.at_outputs
        return Moments(
            self.mean_field + bias, np.maximum(variance, 0.0), self.bias_error, self.variance_error, covariance
        )


def expand(
    system: FlowSystem, mean_field: Floats, tolerance: float, budget: Budget, step_tolerance: float = 1.0
) -> Expansion:
    """mean_field: (times, groups, columns). Raises OutOfReach unless two meshes can be afforded."""
    times = np.union1d(system.times, system.horizon * _WATCHED)
    outputs, truth = np.searchsorted(times, system.times), with_total(mean_field)
    meshes = _Meshes(system, mean_field, budget)
    best: Expansion | None = None
    coarse: Course | None = None
    calls, size = 0.0, 0
    for cells in meshes.ladder():
        try:
            built = meshes.network(cells)
            if meshes.aged and built.size <= size:  # Its edges are all at breaks, as before.
                continue
            budget.require(calls * built.work, "a second, finer mesh to tell its error would take too long")
            before, per_step = budget.left, min(tolerance / 50, step_tolerance) * min(_FIRST_CELLS / cells, 1)
            fine = course(system, built, times, max(per_step, 1e-13), budget)
        except OutOfReach:
            if best is None:
                raise
            break
        calls, size = (before - budget.left) / built.work, built.size
        if coarse is not None:
            best = Expansion(times, outputs, fine, truth, *_errors(coarse, fine, outputs, truth, meshes.few), cells)
            budget.left = min(budget.left, _FOR_REFINING)
            if best.error <= tolerance:
                break
        coarse = fine
    assert best is not None
    return best


def variance_by_cause(
    system: FlowSystem, mean_field: Floats, cells: int, causes: list[int], budget: Budget
) -> list[Floats]:
    """For each cause, the variance (times, parts, columns) that comes of its noise alone."""
    built = _Meshes(system, mean_field, budget).network(cells)
    return [course(system, built, np.array(system.times), 1e-5, budget, cause).variance for cause in causes]


class _Meshes:
    def __init__(self, system: FlowSystem, mean_field: Floats, budget: Budget) -> None:
        self._system, self._budget = system, budget
        self._set_up = _SET_UP * system.n_groups * (len(system.flows) + len(system.states))
        _require_room(system, system.n_groups * len(system.columns))
        budget.spend(self._set_up, "its groups and flows are too many")
        totals = mean_field.sum(axis=1)
        self._plans = [Plan(system, group, totals) for group in range(system.n_groups)]
        self._largest = 4 * max(system.population, totals[:, : len(system.states)].sum(axis=1).max())
        self.aged = sum(profile.top > 0 for plan in self._plans for profile in plan.profiles)
        self.few = 1e-2 * min([1.0, *(cohort.count for cohort in system.initial)])

    def ladder(self) -> tuple[int, ...]:
        """Large models start coarser, as their cost goes with the square of the cells."""
        affordable = takewhile(lambda cells: ORDER * cells * self.aged <= _FEW_VARIABLES, range(1, _FIRST_CELLS + 1))
        return _CELLS[_CELLS.index(max(affordable, default=1)) :]

    def network(self, cells: int) -> Network:
        self._budget.spend(self._set_up, "its groups and flows are too many")
        groups = layouts(self._plans, cells)
        size = groups[-1].stop
        _require_room(self._system, size)
        self._budget.require(300 * 25 * size**2, f"the covariance of its {size:,} variables would take too long")
        return network(self._system, groups, self._largest)


def _require_room(system: FlowSystem, variables: int) -> None:
    if variables > _MOST_VARIABLES:
        raise OutOfReach(f"it needs the covariance of {variables:,} variables, and the most is {_MOST_VARIABLES:,}")
    if len(system.times) * len(system.columns) * (len(system.columns) + 3 * system.n_groups) > _MOST_OUTPUT:
        raise OutOfReach("its covariances at so many output times would not fit in memory")


def _errors(coarse: Course, fine: Course, outputs: Ints, truth: Floats, few: float) -> tuple[Floats, Floats, float]:
    """Of the bias and of the variance, and the largest relative one."""
    astray = np.abs(fine.mean[outputs] - truth) / _scale(truth, few)
    errors, largest = [], 0.0
    for rough, values in ((coarse.bias, fine.bias), (coarse.variance, fine.variance)):
        rough, values = rough[outputs], values[outputs]
        scale = _scale(values, few)
        errors.append(np.maximum(np.abs(values - rough), astray * np.abs(values).max(axis=0)))
        largest = max(largest, float((errors[-1] / scale).max()))
    return errors[0], errors[1], largest


def _scale(values: Floats, few: float) -> Floats:
    """Each column's largest value. One that is next to nothing is not chased."""
    largest = np.abs(values).max(axis=0)
    return np.maximum(largest, few + 1e-3 * largest.max(axis=1, keepdims=True))
