"""Sakino's (1967) approximation to the mean incidence Â of an epidemic from one case among n susceptibles.

With infectivity λ(x), survival ℓ(x), k = λℓ and K = ∫k, his closure is the linear Volterra equation

    Â(t) = k(t) (n − ∫₀ᵗ Â) + ∫₀ᵗ Â(t − y) [(n − 1) k − k∗k − k K](y) dy.

It is solved for Â's integral over each cell, to second order, and extrapolated. The density of infectives
of age x is then Â(t − x) ℓ(x), besides the initial case.

For constant rates he also gives a series, e^(−μt) Σ aᵢ e^(−(γ + i) μt), for each root γ of a cubic. His
answer is the difference of two of them, each scaled to λn at t = 0. It does not solve the equation.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...model.errors import ScenarioError
from ...model.laws import Law
from ...model.stored import stored
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...numerics.quadrature import gauss_cells, gauss_rule
from ...numerics.refinement import confirmed

_AGE_BINS = 20
_HUGE = 1e100


@stored("sakino-approximation")
@dataclass(frozen=True, eq=False)
class SakinoApproximation:
    """Arrays over the output times. The equation's are NaN from where they pass 1e100."""

    incidence: Floats
    error: Floats
    infections: Floats
    prevalence: Floats
    age_edges: Floats
    ages: Floats
    """(times, bins): the mean number of infectives in each bin of age."""
    series_incidence: Floats | None = None
    series_prevalence: Floats | None = None
    series_ages: Floats | None = None
    roots: Floats | None = None
    series_obstacle: str | None = None


def sakino_obstacle(system: FlowSystem) -> str | None:
    """Say how the system differs from Sakino's, or return None."""
    if len(system.infections) != 1:
        return "his model has one infection"
    flow = system.infections[0]
    case = flow.branches[0].target
    if len(flow.branches) > 1 or [state for state, _ in flow.by] != [case] or case == flow.source:
        return "in his model the infected are infectious in one state"
    if flow.keep_age:
        return "in his model age is the time since infection"
    if any(other.forced or other.crowded for other in system.flows):
        return "his model has no forcing or crowding"
    ends = {branch.target for exit in system.transitions for branch in exit.branches}
    if {exit.source for exit in system.transitions} != {case} or ends & {case, flow.source}:
        return "in his model the infected recover for good, and nobody else moves"
    if flow.frequency and (None in ends or len(flow.among) < len(system.states)):
        return "in his model the rate of meeting is fixed"
    if [(cohort.count, cohort.ages.end) for cohort in system.initial if cohort.state == case] != [(1, 0)]:
        return "his epidemic starts from one case of age 0"
    return None


def sakino_approximation(system: FlowSystem) -> SakinoApproximation:
    if reason := sakino_obstacle(system):
        raise ScenarioError(f"Sakino's approximation does not apply: {reason}. Use predict().")
    model = _Model(system)
    with np.errstate(over="ignore", invalid="ignore"):
        values, error = model.extrapolated()
        return SakinoApproximation(
            values[:, 0], error, values[:, 1], values[:, 2], model.age_edges, values[:, 3:], **model.series()
        )


class _Model:
    def __init__(self, system: FlowSystem) -> None:
        flow = system.infections[0]
        factor = (flow.susceptibility[0].constant or 0.0) / (system.population if flow.frequency else 1.0)
        self._n = float(system.initial_counts[0, flow.source])
        self._infectivity = flow.by[0][1][0].scaled(factor)
        self._laws: list[Law] = [exit.law[0] for exit in system.transitions]
        self._times, self._horizon = system.times, system.horizon
        oldest = min(self._horizon, *(float(law.quantile(0.99)) for law in self._laws))
        self.age_edges = np.linspace(0, oldest or self._horizon, _AGE_BINS + 1)

    def extrapolated(self) -> tuple[Floats, Floats]:
        """Return the incidence followed by the columns of `_summaries`, and the incidence's error."""

        def change(before: Floats, now: Floats) -> float:
            peaks = np.maximum(np.fmax.accumulate(np.abs(now[:, 0])), 1e-300)
            return float(np.nan_to_num(np.abs(now - before)[:, 0] / peaks).max())

        levels = (self._solved(512 * 2**halvings) for halvings in range(6))
        found = confirmed(((4 * fine - coarse) / 3 for coarse, fine in pairwise(levels)), change, 1e-5)
        assert found is not None
        return found.figure, np.abs(found.figure - found.previous)[:, 0]

    def series(self) -> dict[str, Any]:
        rates = [law.rate for law in self._laws]
        infectivity = self._infectivity.constant
        if not infectivity or None in rates or not any(rates):
            return {"series_obstacle": "the series is for constant rates"}
        recovery = sum(rate or 0.0 for rate in rates)
        ratio = infectivity / recovery
        g = np.polynomial.Polynomial([0, 1])
        cubic = g * (g - 1) * (g - 2) + (2 + (self._n - 1) * ratio) * g * (g - 1) + ratio**2 * (2 * g - 1)
        roots = cubic.roots()
        if np.iscomplexobj(roots) or roots[1] <= -1 or ratio > 20:
            return {"series_obstacle": "for these rates the cubic lacks two real roots that give decaying series"}
        powers = np.add.outer(roots[1:], np.arange(1, 100))
        terms = np.cumprod(np.insert(ratio * powers * (powers - 1) / cubic(powers), 0, 1.0, axis=1), axis=1)
        first, second = terms / terms.sum(axis=1, keepdims=True)  # the aᵢ of each series, scaled to sum to 1
        decay = recovery * np.concatenate([1 + root + np.arange(len(first)) for root in roots[1:]])
        weights = infectivity * self._n * np.concatenate([first, -second])
        grid = np.linspace(0, self._horizon, 8193)
        summaries = self._summaries(grid, -np.expm1(-np.outer(grid, decay)) @ (weights / decay))
        return {
            "series_incidence": np.exp(-np.outer(self._times, decay)) @ weights,
            "series_prevalence": summaries[:, 1],
            "series_ages": summaries[:, 2:],
            "roots": roots[[1, 2, 0]],
        }

    def _solved(self, cells: int) -> Floats:
        grid = np.linspace(0, self._horizon, cells + 1)
        k = self._kernel_masses(grid)
        twice = np.convolve(k, k)[:cells]
        g = (self._n - 1) * k - _shared(twice) - np.diff(np.append(0.0, np.cumsum(k)) ** 2) / 2
        weights = _shared(g)[::-1].copy()
        masses, convolved, total = np.zeros(cells), np.zeros(cells), 0.0
        for i in range(cells):
            past = masses[:i] @ weights[cells - 1 - i : cells - 1]
            masses[i] = (k[i] * (self._n - total) + past) / (1 + k[i] / 2 - weights[-1])
            convolved[i] = past + weights[-1] * masses[i]
            total += masses[i]
        good = int(np.argmin(np.append(np.abs(np.cumsum(masses)) < _HUGE, False)))
        if good < 4:
            return np.full((len(self._times), 3 + _AGE_BINS), np.nan)
        grid = grid[: good + 1]
        summaries = self._summaries(grid, np.append(0.0, np.cumsum(masses[:good])))
        indirect = _spline(grid, np.append(0.0, np.cumsum(convolved[:good])))(self._times, 1)
        direct = self._infectivity(self._times) * self._survival(self._times) * (self._n - summaries[:, 0])
        return np.column_stack([direct + indirect, summaries])

    def _summaries(self, grid: Floats, cumulative: Floats) -> Floats:
        """Return the infections so far, the prevalence and the number in each bin of age, at the output times."""
        infections = _spline(grid, cumulative)
        middles = (grid[:-1] + grid[1:]) / 2
        living = np.append(0.0, np.convolve(np.diff(cumulative), self._survival(middles))[: len(middles)])
        first = self._survival(self._times)
        prevalence = _spline(grid, living)(self._times) + first
        fine = np.linspace(0, self.age_edges[-1], 16 * _AGE_BINS + 1)
        entered = -np.diff(infections(np.maximum(self._times[:, None] - fine, 0.0)), axis=1)
        ages = (entered * self._survival((fine[:-1] + fine[1:]) / 2)).reshape(-1, _AGE_BINS, 16).sum(axis=2)
        ages += first[:, None] * np.diff((self._times[:, None] < self.age_edges).astype(float), axis=1)
        return np.column_stack([infections(self._times), prevalence, ages])

    def _kernel_masses(self, grid: Floats) -> Floats:
        """Return ∫ λℓ over each cell. The infectivity's own integral carries any singularity at 0."""
        breaks = [self._infectivity.breaks(self._horizon), *(law.breaks(self._horizon) for law in self._laws)]
        edges = np.unique(np.concatenate([grid, *breaks]))
        nodes = gauss_cells(edges, 4)[0]
        shape = self._infectivity(nodes) * gauss_rule(4)[1] + 1e-300
        surviving = (shape * self._survival(nodes)).sum(axis=1)
        masses = np.diff(self._infectivity.integral(edges)) * surviving / shape.sum(axis=1)
        return np.add.reduceat(masses, np.searchsorted(edges, grid[:-1]))

    def _survival(self, ages: Floats) -> Floats:
        return np.prod([law.survival(ages) for law in self._laws], axis=0)


def _shared(masses: Floats) -> Floats:
    """Return each mass spread over its own cell and the next, as a cell convolved with a cell is."""
    return (masses + np.append(0.0, masses[:-1])) / 2


def _spline(grid: Floats, values: Floats) -> Any:
    """Return a cubic spline that is NaN beyond the grid."""
    from scipy.interpolate import CubicSpline  # slow to import, and most callers only ask for the obstacle

    return CubicSpline(grid, values, extrapolate=False)
