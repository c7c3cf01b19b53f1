"""Confidence limits for a mean that stay honest where the values are skewed, rare or few.

A limit is a quantile of the Bayesian bootstrap, Σ wᵢxᵢ with Dirichlet weights, after part of one more
observation has been put at the sample's extreme on that side. For rare values of 1 among 0s that is close to the
Jeffreys interval, and for any law it has the skewness correction of second order. The pull of the added
observation is taken back as far as the sample reaches to both sides, so a symmetric one gets Student's interval.
The quantile is that of the shifted gamma law with the same three moments, widened by t over the normal quantile.

A simultaneous band is these limits at a smaller tail probability: the one at which a Gaussian process with the
estimated correlation over time stays within them all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...numerics.arrays import Array, Floats, floats

Limits = tuple[Floats, Floats]

_EXTRA_WEIGHT = 0.5
_STRAY = 2.0
_SHORT_SIDE = 0.8
"""The gamma law ends abruptly on its short side, where a mean does not, so only this much skewness counts there."""
_DRAWS = 4000
_FEWEST_DRAWS_OUTSIDE = 20
_CELLS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Sample:
    """All that the limits need to know of some values. The arrays have one shape."""

    size: int
    mean: Floats
    second: Floats
    """The mean of (x − mean)²."""
    third: Floats
    below: Floats
    """How far below the mean one more value might well lie."""
    above: Floats

    def limits(self, tail: float | Floats) -> Limits:
        """Return confidence limits, each of which misses the true mean with the probability `tail`."""
        if self.size < 2:
            return np.full_like(self.mean, -np.inf), np.full_like(self.mean, np.inf)
        low = self.mean - self._reach(-self.third, self.below, tail)
        return low, self.mean + self._reach(self.third, self.above, tail)

    def strays(self) -> Limits:
        """Return how far below and above the mean an unseen run might stray, for paths with time on the first axis.

        Once a single run makes up most of the variance, as the last outbreak to die does, the runs that were not
        made may go as far and further, even at later times when all of these agree. Elsewhere this is small.
        """
        return self._strays(self.below), self._strays(self.above)

    def widened(self, below: Floats, above: Floats) -> Sample:
        return replace(self, below=np.maximum(self.below, below), above=np.maximum(self.above, above))

    def _strays(self, extreme: Floats) -> Floats:
        share = np.minimum(extreme**2 / np.maximum(self.size * self.second, 1e-200), 1)
        return floats(_STRAY * np.sqrt(share) * np.maximum.accumulate(extreme * share))

    def _reach(self, third: Floats, extreme: Floats, tail: float | Floats) -> Floats:
        n, total = self.size, self.size + _EXTRA_WEIGHT
        shift = _EXTRA_WEIGHT * extreme / total
        second = (n * self.second + _EXTRA_WEIGHT * extreme**2) / total
        third = (n * third + _EXTRA_WEIGHT * extreme**3) / total - 3 * shift * second + 2 * shift**3
        second = np.maximum(second - shift**2, 1e-200)
        skewness = 2 * third / second**1.5 * np.sqrt(total + 1) / (total + 2)
        skewness = np.maximum(skewness, _SHORT_SIDE * skewness)
        student = special.stdtrit(n - 1, tail) / special.ndtri(tail)
        sd = np.sqrt(second / (total - 1))
        balance = _EXTRA_WEIGHT / total * np.minimum(np.minimum(self.below, self.above), 3 * np.sqrt(self.second))
        return floats(shift - balance + sd * student * np.maximum(_gamma_quantile(skewness, tail), 0))


def _gamma_quantile(skewness: Floats, tail: float | Floats) -> Floats:
    """Return the upper quantile of the gamma law, or its mirror image, with mean 0, sd 1 and this skewness."""
    shape = 4 / np.maximum(np.abs(skewness), 1e-3) ** 2
    upper = special.gammainccinv(shape, np.where(skewness >= 0, tail, 1 - tail))
    return floats(np.where(skewness >= 0, upper - shape, shape - upper) / np.sqrt(shape))


def sample_interval(values: ArrayLike, level: float) -> Limits:
    """Return limits for the mean over the first axis: NaN where two or more values all agree, and so show no scale."""
    values = floats(values)
    mean = values.mean(axis=0)
    gaps = values - mean
    moments = (gaps**2).mean(axis=0), (gaps**3).mean(axis=0)
    low, high = Sample(len(values), mean, *moments, -gaps.min(axis=0), gaps.max(axis=0)).limits((1 - level) / 2)
    alike = (np.ptp(values, axis=0) == 0) & (len(values) > 1)
    return np.where(alike, np.nan, low), np.where(alike, np.nan, high)


def proportion_interval(hits: int, runs: int, level: float) -> tuple[float, float]:
    """Return Clopper and Pearson's limits for a probability, which cover at least as often as they say."""
    tail = (1 - level) / 2
    low = special.betaincinv(hits, runs - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(hits + 1, runs - hits, 1 - tail) if hits < runs else 1.0
    return float(low), float(high)


def quantile_ranks(q: float, runs: int, level: float) -> tuple[int, int]:
    """Return the places, from 0, of the two ordered runs that enclose the q-quantile. −1 or `runs` if none does."""
    tail = (1 - level) / 2
    reach = 10 * np.sqrt(runs * q * (1 - q)) + 40
    places = np.arange(max(int(runs * q - reach), 0), min(int(runs * q + reach), runs) + 1)
    at_most = special.betainc(np.maximum(runs - places, 1e-300), places + 1, 1 - q)
    at_most[places == runs] = 1
    low, high = np.searchsorted(at_most, tail, "right") - 1, np.searchsorted(at_most, 1 - tail)
    return int(places[0] + low), int(places[0] + high)


def band_tails(residuals: Floats, level: float, jointly: bool) -> Floats:
    """Return the tail probability at each time that makes a band simultaneous, for each column or for all at once.

    `residuals` (independent sums of centred runs, times, ...) shows the correlation.
    """
    if jointly:
        return floats(_band_tail(residuals.reshape(len(residuals), -1), 1 - level))
    columns = residuals.reshape(*residuals.shape[:2], -1)
    tails = [_band_tail(columns[:, :, column], 1 - level) for column in range(columns.shape[2])]
    return floats(tails).reshape(residuals.shape[2:])


def _band_tail(residuals: Floats, risk: float) -> float:
    sums, cells = residuals.shape
    if_independent = -np.expm1(np.log1p(-risk) / cells) / 2
    if risk * _DRAWS < _FEWEST_DRAWS_OUTSIDE or sums < 3:
        return float(if_independent)
    lengths = np.linalg.norm(residuals, axis=0)
    directions = (residuals[:, lengths > 0] / lengths[lengths > 0]).T.astype(np.float32)
    largest = np.zeros(_DRAWS)
    for start in range(0, len(directions), _CELLS_AT_ONCE):
        largest = np.maximum(largest, np.abs(directions[start : start + _CELLS_AT_ONCE] @ _draws(sums)).max(axis=0))
    estimated = np.clip(special.ndtr(-np.quantile(largest, 1 - risk)), if_independent, risk / 2)
    doubt = 4 / (sums + 2)  # A correlation from few sums makes the times look more alike than they are.
    return float(estimated ** (1 - doubt) * if_independent**doubt)


@lru_cache(maxsize=2)
def _draws(sums: int) -> Array:
    """Return normal draws that are always the same, so that a band depends on the runs alone."""
    return np.random.default_rng(0).standard_normal((sums, _DRAWS), np.float32)
