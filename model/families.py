"""The gamma, Weibull, lognormal and uniform laws, in closed form."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..numerics.arrays import Floats, floats
from .laws import Law


class _Family(Law):
    """A law with two parameters. An overflow to infinity is a right answer in its formulas."""

    def __init__(self, first: float, second: float) -> None:
        self._key = (float(first), float(second))

    @property
    def key(self) -> Hashable:
        return self._key


def _quiet() -> np.errstate:
    return np.errstate(all="ignore")


class Gamma(_Family):
    """Gamma(shape, scale). The exponential law is the one of shape 1."""

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        shape, scale = self._key
        with _quiet():
            x = floats(age) / scale
            if shape == 1:
                return x
            below, above = special.gammainc(shape, x), special.gammaincc(shape, x)
            result = np.where(below < 0.5, -np.log1p(-below), -np.log(above))
            far = (above < 1e-280) & np.isfinite(x)
            if far.any():
                result[far] = np.log(_far_hazard(shape, x[far])) - self._log_density(x[far])
            return result

    def hazard(self, age: ArrayLike) -> Floats:
        shape, scale = self._key
        if shape == 1:
            return np.full(np.shape(age), 1 / scale)
        with _quiet():
            x = floats(age) / scale
            above = special.gammaincc(shape, x)
            result = np.array(np.exp(self._log_density(x)) / above)
            result[above < 1e-280] = _far_hazard(shape, x[above < 1e-280])
            return result / scale

    def density(self, age: ArrayLike) -> Floats:
        with _quiet():
            return np.exp(self._log_density(floats(age) / self._key[1])) / self._key[1]

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        shape, scale = self._key
        target = floats(cumulative_hazard)
        if shape == 1:
            return scale * target
        early = special.gammaincinv(shape, -np.expm1(-target))
        result = np.array(scale * np.where(target < 0.7, early, special.gammainccinv(shape, np.exp(-target))))
        far = (target > 600) & np.isfinite(target)
        if far.any():
            result[far] = super().age_at(target[far])
        return result

    def describe(self) -> str:
        shape, scale = self._key
        return f"exponential (rate {1 / scale:.6g})" if shape == 1 else f"gamma (shape {shape:.6g}, scale {scale:.6g})"

    @property
    def rate(self) -> float | None:
        return 1 / self._key[1] if self._key[0] == 1 else None

    @property
    def stages(self) -> tuple[int, float] | None:
        shape, scale = self._key
        return (round(shape), 1 / scale) if abs(shape - round(shape)) < 1e-12 * shape else None

    @cached_property
    def _moments(self) -> tuple[float, float]:
        shape, scale = self._key
        return shape * scale, math.sqrt(shape) * scale

    def _log_density(self, x: Floats) -> Floats:
        return special.xlogy(self._key[0] - 1, x) - x - special.gammaln(self._key[0])


def _far_hazard(shape: float, x: Floats) -> Floats:
    """Return the gamma hazard where survival underflows, by Legendre's continued fraction."""
    if not x.size:
        return x
    x = np.minimum(x, 1e300)
    fraction = np.zeros_like(x)
    for n in range(40, 0, -1):
        fraction = n * (n - shape) / (x + 2 * n + 1 - shape - fraction)
    return (x + 1 - shape - fraction) / x


class Weibull(_Family):
    """Weibull(shape, scale)."""

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        with _quiet():
            return (floats(age) / self._key[1]) ** self._key[0]

    def hazard(self, age: ArrayLike) -> Floats:
        shape, scale = self._key
        with _quiet():
            return shape / scale * (floats(age) / scale) ** (shape - 1)

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        with _quiet():
            return self._key[1] * floats(cumulative_hazard) ** (1 / self._key[0])

    def describe(self) -> str:
        return "Weibull (shape {:.6g}, scale {:.6g})".format(*self._key)

    @property
    def rate(self) -> float | None:
        return 1 / self._key[1] if self._key[0] == 1 else None

    @cached_property
    def _moments(self) -> tuple[float, float]:
        shape, scale = self._key
        mean = scale * float(special.gamma(1 + 1 / shape))
        return mean, mean * weibull_variation(shape)


def weibull_variation(shape: float) -> float:
    """Return the coefficient of variation, sd / mean, of a Weibull law."""
    with _quiet():
        return float(np.sqrt(np.expm1(special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape))))


class Lognormal(_Family):
    """Lognormal(meanlog, sdlog)."""

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        return -special.log_ndtr(-self._score(age))

    def hazard(self, age: ArrayLike) -> Floats:
        age = floats(age)
        with _quiet():
            mills = math.sqrt(2 / math.pi) / special.erfcx(self._score(age) / math.sqrt(2))
            return np.where(age > 0, mills / (self._key[1] * age), 0.0)

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        with _quiet():
            return np.exp(self._key[0] - self._key[1] * special.ndtri_exp(-floats(cumulative_hazard)))

    def describe(self) -> str:
        return "lognormal (meanlog {:.6g}, sdlog {:.6g})".format(*self._key)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        meanlog, sdlog = self._key
        with _quiet():
            mean = np.exp(meanlog + sdlog**2 / 2)
            return float(mean), float(mean * np.sqrt(np.expm1(sdlog**2)))

    def _score(self, age: ArrayLike) -> Floats:
        with _quiet():
            return (np.log(floats(age)) - self._key[0]) / self._key[1]


class Uniform(_Family):
    """Uniform(low, high)."""

    def cumulative_hazard(self, age: ArrayLike) -> Floats:
        low, high = self._key
        with _quiet():
            return -np.log1p(-np.clip((floats(age) - low) / (high - low), 0.0, 1.0))

    def hazard(self, age: ArrayLike) -> Floats:
        low, high = self._key
        with _quiet():
            return np.where(floats(age) < low, 0.0, 1 / np.maximum(high - floats(age), 0.0))

    def age_at(self, cumulative_hazard: ArrayLike) -> Floats:
        low, high = self._key
        return low - (high - low) * np.expm1(-floats(cumulative_hazard))

    def breaks(self, upper: float) -> Floats:
        return floats([point for point in self._key if 0 < point <= upper])

    def describe(self) -> str:
        return "uniform (from {:.6g} to {:.6g})".format(*self._key)

    @property
    def end(self) -> float:
        return self._key[1]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        low, high = self._key
        return (low + high) / 2, (high - low) / math.sqrt(12)
