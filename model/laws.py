"""Resolved laws: the distribution of the age at which a transition happens, or of initial ages.

A law is either continuous or all point masses. It may be defective: the event may never happen. Someone who enters a
state at age a meets the point masses at ages ≥ a, and leaves at once if a is past the law's `end`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, floats, frozen
from ..numerics.piecewise import Piecewise
from ..numerics.quadrature import gauss_cells
from .curves import NO_POINTS, Curve, Value, digest
from .tabulate import tabulate

_FAR = 2.0**60


class Law(Value):
    """A distribution of an age or a duration. Its methods take and give arrays of any shape."""

    @abstractmethod
    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        """Return ∫ hazard from 0 to age, without point masses. It is inf from a continuous law's `end` on."""

    @abstractmethod
    def hazard(self, age: ArrayLike) -> Floats:
        """Return the hazard, without point masses. It may be inf at 0, and is from a continuous law's `end` on."""

    @abstractmethod
    def describe(self) -> str:
        """Return the law in a few words, without its mean and sd."""

    def survival(self, age: ArrayLike) -> Floats:
        """Return P(X > age), point masses included."""
        return np.exp(-self.cumulative_hazard(age))

    def cdf(self, age: ArrayLike) -> Floats:
        """Return P(X ≤ age), point masses included."""
        return -np.expm1(-self.cumulative_hazard(age))

    def density(self, age: ArrayLike) -> Floats:
        """Return the density, without point masses."""
        survival = self.survival(age)
        return np.where(survival > 0, self.hazard(age), 0.0) * survival

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        """Return the least age at which survival is down to exp(−cumulative_hazard), or inf if it never is."""
        target = floats(cumulative_hazard)
        top = min(self.end, 1.0)
        while top < min(self.end, _FAR) and self.cumulative_hazard(top) < target.max(initial=0.0):
            top = min(top * (2 if top < 2**12 else 256), self.end)
        # Positive floats are ordered as their bits are, so this bisection is exact at any scale.
        low, high = np.zeros(target.shape, np.int64), np.full(target.shape, top).view(np.int64)
        for _ in range(63):
            middle = np.asarray(low + (high - low) // 2)
            reached = self.cumulative_hazard(middle.view(np.float64)) >= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(self.cumulative_hazard(top) >= target, high.view(np.float64), np.inf)

    def quantile(self, q: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return self.age_at(-np.log1p(-floats(q)))

    def breaks(self, upper: float) -> Floats:
        """Return the ages in (0, upper] at which the hazard jumps or has a corner, or there is a point mass."""
        return NO_POINTS

    @property
    def point_masses(self) -> tuple[Floats, Floats]:
        """Their rising ages, and the chance of the event at each for someone who reaches it."""
        return NO_POINTS, NO_POINTS

    @property
    def end(self) -> float:
        """The age by which the event has happened to everyone, or inf."""
        return math.inf

    @property
    def rate(self) -> float | None:
        """The hazard, if it is constant. It may be 0."""
        return None

    @property
    def stages(self) -> tuple[int, float] | None:
        """(k, rate of each) if the law is that of k exponential stages."""
        return (1, self.rate) if self.rate else None

    @property
    def singular(self) -> bool:
        """Whether the hazard is infinite at age 0."""
        return bool(np.isinf(self.hazard(0.0)))

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def sd(self) -> float:
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and sd, from E X = ∫ survival and E X² = 2 ∫ age × survival, by Gauss's rule."""
        edges = self.age_at(np.concatenate([np.geomspace(1e-12, 1, 80), np.linspace(1, 60, 240)]))
        top = min(edges[-1], _FAR)
        edges = np.concatenate([[0.0], edges, self.breaks(top), 2.0 ** np.arange(-20, 61)])
        edges = np.unique(np.minimum(edges, top))
        ages, weights = gauss_cells(edges, 12)
        parts = weights * self.survival(ages)
        far = ages > top / 8 if top > 1e8 else np.zeros(ages.shape, bool)
        first, second = (
            math.inf if terms[far].sum() > 1e-3 * terms.sum() and self.end > top * 2 else float(terms.sum())
            for terms in (parts, 2 * ages * parts)
        )
        return first, math.sqrt(max(second - first**2, 0.0)) if math.isfinite(second) else math.inf


class PointMasses(Law):
    """Point masses at rising ages. What they lack of 1 is the chance that the event never happens."""

    def __init__(self, ages: ArrayLike, masses: ArrayLike) -> None:
        held = floats(masses) > 0
        self.ages, self.masses = frozen(floats(ages)[held]), frozen(floats(masses)[held])
        never = 1.0 - float(self.masses.sum())
        self._left = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0) + (never if never > 1e-12 else 0.0)
        self._left[0] = 1.0

    @cached_property
    def key(self) -> Hashable:
        return digest(self.ages, self.masses)

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        return np.zeros(np.shape(age))

    def hazard(self, age: ArrayLike) -> Floats:
        return np.zeros(np.shape(age))

    def survival(self, age: ArrayLike) -> Floats:
        return self._left[np.searchsorted(self.ages, floats(age), side="right")]

    def cdf(self, age: ArrayLike) -> Floats:
        return 1.0 - self.survival(age)

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        place = np.searchsorted(-self._left[1:], -np.exp(-floats(cumulative_hazard)))
        return np.append(self.ages, np.inf)[place]

    def breaks(self, upper: float) -> Floats:
        return self.ages[(self.ages > 0) & (self.ages <= upper)]

    def describe(self) -> str:
        return "fixed" if len(self.ages) == 1 else f"masses at {len(self.ages)} ages"

    @property
    def point_masses(self) -> tuple[Floats, Floats]:
        return self.ages, 1.0 - self._left[1:] / self._left[:-1]

    @property
    def end(self) -> float:
        return float(self.ages[-1]) if self._left[-1] == 0 else math.inf

    @cached_property
    def _moments(self) -> tuple[float, float]:
        if math.isinf(self.end):
            return math.inf, math.inf
        mean = float(self.masses @ self.ages)
        return mean, math.sqrt(self.masses @ (self.ages - mean) ** 2)


def fixed(age: float) -> PointMasses:
    return PointMasses([age], [1.0])


class HazardLaw(Law):
    """The law that has a given curve as its hazard."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve

    @property
    def key(self) -> Hashable:
        return self.curve

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        return self.curve.integral(age)

    def hazard(self, age: ArrayLike) -> Floats:
        return self.curve(age)

    def breaks(self, upper: float) -> Floats:
        return self.curve.breaks(upper)

    def describe(self) -> str:
        return f"hazard {self.curve.describe()}"

    @property
    def rate(self) -> float | None:
        return self.curve.constant


class DensityLaw(Law):
    """A tabulated density, zero beyond the table, scaled so that the event never happens to the share `never`."""

    def __init__(self, pieces: Piecewise, words: str = "a table", never: float = 0.0) -> None:
        last = int(np.flatnonzero(pieces.masses > 0)[-1]) + 1
        cut = Piecewise(pieces.edges[: last + 1], pieces.coefficients[:last], 0.0, pieces.breaks)
        self.pieces = cut.scaled((1.0 - never) / float(cut.cumulative[-1]))
        self._words, self._never = words, never

    @cached_property
    def key(self) -> Hashable:
        return digest(self.pieces.edges, self.pieces.coefficients, self._never)

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        fired = self.pieces.integral(age)
        with np.errstate(divide="ignore"):
            late = -np.log(self.pieces.remainder(age) + self._never)
        return np.where(fired < 0.5, -np.log1p(-np.minimum(fired, 0.5)), late)

    def hazard(self, age: ArrayLike) -> Floats:
        survival = self.survival(age)
        return np.divide(self.pieces(age), survival, out=np.full(survival.shape, np.inf), where=survival > 0)

    def density(self, age: ArrayLike) -> Floats:
        return self.pieces(age)

    def breaks(self, upper: float) -> Floats:
        points = np.union1d(self.pieces.breaks, self.pieces.edges[-1:])
        return points[(points > 0) & (points <= min(upper, self.pieces.edges[-1]))]

    def describe(self) -> str:
        return self._words

    @property
    def end(self) -> float:
        return math.inf if self._never else float(self.pieces.edges[-1])


class DensityCurve(Curve):
    """A continuous law's density times a total."""

    def __init__(self, law: Law, total: float) -> None:
        self.law, self.total = law, float(total)
        self._tables: dict[float, Piecewise] = {}

    @property
    def key(self) -> Hashable:
        return (self.law, self.total)

    def __call__(self, x: ArrayLike) -> Floats:
        return self.total * self.law.density(x)

    def integral(self, x: ArrayLike) -> Floats:
        return self.total * self.law.cdf(x)

    def table(self, upper: float) -> Piecewise:
        if isinstance(self.law, DensityLaw):
            return self.law.pieces.scaled(self.total)
        if upper not in self._tables:
            known = self.law.breaks(math.inf)
            self._tables[upper] = tabulate(self, upper, self.describe(), known=known, integral=self.integral)
        return self._tables[upper]

    def breaks(self, upper: float) -> Floats:
        return self.law.breaks(upper)

    def scaled(self, factor: float, stretch: float = 1.0) -> Curve:
        if stretch == 1 and factor > 0:
            return DensityCurve(self.law, self.total * factor)
        return super().scaled(factor, stretch)

    def describe(self) -> str:
        law = self.law
        return f"{self.total:.6g} in all, spread as {law.describe()} with mean {law.mean:.6g}, sd {law.sd:.6g}"

    @property
    def settles(self) -> float:
        return self.law.end
