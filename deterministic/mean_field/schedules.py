"""The age schedule of a state: its survival, and the curves of age that are summed over its survivors."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...model.curves import NO_POINTS, ONE, Constant, Curve
from ...model.laws import HazardLaw, Law
from ...model.tabulate import tabulate
from ...numerics.arrays import Floats
from ...numerics.piecewise import Piecewise

_PROBES = 2.0 ** np.arange(-40, 0.01, 0.125)


class Window(NamedTuple):
    """A curve of age on [low, high), and 0 elsewhere."""

    curve: Curve = ONE
    low: float = 0.0
    high: float = math.inf

    @property
    def settles(self) -> float:
        return max(self.curve.settles, self.low) if self.high == math.inf else self.high

    def __call__(self, age: Floats | float) -> Floats:
        return np.where((age >= self.low) & (age < self.high), self.curve(age), 0.0)


class Hazard(Curve):
    """A continuous law's hazard, as a curve."""

    def __init__(self, law: Law) -> None:
        self._law = law

    @property
    def key(self) -> Hashable:
        return self._law

    def __call__(self, x: ArrayLike) -> Floats:
        return self._law.hazard(x)

    def integral(self, x: ArrayLike) -> Floats:
        return self._law.cumulative_hazard(x)

    def table(self, upper: float) -> Piecewise:
        return tabulate(self, upper, self.describe(), known=self.breaks(upper), integral=self.integral)

    def breaks(self, upper: float) -> Floats:
        return self._law.breaks(upper)

    def describe(self) -> str:
        return f"the hazard of {self._law.describe()}"

    @property
    def settles(self) -> float:
        return self._law.end


def hazard_of(law: Law) -> Curve:
    if law.rate is not None:
        return Constant(law.rate)
    return law.curve if isinstance(law, HazardLaw) else Hazard(law)


@dataclass(frozen=True)
class Schedule:
    """All that depends on age alone in a state. States and groups with equal schedules share their tables.

    Survival W(age) is under `hazards` and the point masses. The `windows` are what is summed over the survivors:
    infectivity, fertility, people, and the rates of the flows that W leaves out.
    """

    hazards: tuple[Curve, ...]
    point_masses: tuple[tuple[float, float, int], ...]
    """(age above 0, the chance of leaving at it, which of the state's exits is taken), by age."""
    windows: tuple[Window, ...]

    @property
    def n_exits(self) -> int:
        """The number of exits, of which the hazards come first."""
        return max([len(self.hazards), *(way + 1 for _, _, way in self.point_masses)])

    @cached_property
    def end(self) -> float:
        return min((age for age, chance, _ in self.point_masses if chance >= 1), default=math.inf)

    @cached_property
    def point_mass_ages(self) -> Floats:
        return np.array([age for age, _, _ in self.point_masses])

    @cached_property
    def settles(self) -> float:
        """The age from which nothing changes with age."""
        ages = [*(curve.settles for curve in self.hazards), *(window.settles for window in self.windows)]
        return min(max([0.0, *ages, *self.point_mass_ages[-1:]]), self.end)

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        """Return the integral of the hazards, without the point masses."""
        return sum((hazard.integral(age) for hazard in self.hazards), np.zeros(np.shape(age)))

    def breaks(self, upper: float) -> Floats:
        """Return the ages in (0, upper] of all point masses, jumps and corners."""
        if not self.settles:
            return NO_POINTS
        upper = min(upper, self.end)
        curves = {*self.hazards, *(window.curve for window in self.windows)}
        limits = [edge for window in self.windows for edge in window[1:]]
        found = [curve.breaks(upper) for curve in curves if curve.constant is None]
        ages = np.unique(np.concatenate([self.point_mass_ages, limits, *found]))
        return ages[(ages > 0) & (ages <= upper)]

    def outlived(self, age: float, within: float, depth: float) -> float:
        """Return the age by which exp(−depth) are left of those at `age`, or inf if not `within` that time."""
        if age >= self.end or not self.hazards:
            return max(age, self.end)
        ages = np.minimum(age + within * _PROBES, self.end)
        with np.errstate(invalid="ignore"):
            gone = np.flatnonzero(self.cumulative_hazard(ages) - self.cumulative_hazard(age) >= depth)
        if not len(gone) or self._soars(ages[: gone[0] + 1]):
            return self.end
        return float(ages[gone[0]])

    def _soars(self, ages: Floats) -> bool:
        """Say whether a window rises so steeply that the last few survivors still matter."""
        curves = {window.curve for window in self.windows if window.curve.constant is None}
        return any(values[-1] > 1e3 * values[:-16].max(initial=0.0) for values in (curve(ages) for curve in curves))
