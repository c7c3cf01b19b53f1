"""What the runs of an ensemble say of each cell: moments, quantiles, and how sure these are."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.stored import stored
from ...numerics.arrays import Array, Floats, Ints, floats
from .intervals import Limits, Sample, band_tails, quantile_ranks
from .kernels import LIMB
from .reducers import State


@stored("ensemble-summary")
@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Tables have the shape of one run's values, with time first."""

    runs: int
    mean: Floats
    """Correctly rounded, like the variance."""
    variance: Floats
    """With the divisor runs − 1, and NaN for one run."""
    least: Floats
    most: Floats
    ties: Ints
    """(2, ...): the runs at the least and at the most."""
    residuals: Floats
    """(buckets, ...): the sum of value − mean over the runs of each bucket in use."""
    unit: float
    """All values are multiples of this."""
    bins_used: Ints
    shifts: Ints
    """A cell's bin with the key k holds k 2^shift to (k + 1) 2^shift − 1 units."""
    keys: Ints
    """The occupied bins of each cell in turn."""
    counts: Ints

    @classmethod
    def of(cls, state: State) -> Summary | None:
        """Return the summary from the state of `Counts`. None if it selected no run."""
        if not state:
            return None
        shape, unit = tuple(state["shape"]), 1 / int(state["parts"])
        sizes = state["bucket_runs"][state["bucket_runs"] > 0, None]
        runs = int(sizes.sum())
        mean, variance = _exact_moments(state["sums"], runs)
        excess = floats(state["bucket_sums"] - sizes * state["least"])
        return cls(
            runs=runs,
            mean=mean.reshape(shape) * unit,
            variance=variance.reshape(shape) * unit**2,
            least=floats(state["least"]).reshape(shape) * unit,
            most=floats(state["most"]).reshape(shape) * unit,
            ties=state["ties"].reshape(2, *shape),
            residuals=(excess - sizes * excess.sum(axis=0) / runs).reshape(-1, *shape) * unit,
            unit=unit,
            bins_used=np.diff(state["starts"]).reshape(shape),
            shifts=state["shifts"].reshape(shape),
            keys=state["keys"].copy(),
            counts=state["counts"].copy(),
        )

    def of_group(self, group: int) -> Summary:
        """Return one group's summary, from tables of the shape (times, groups, columns)."""
        chosen = np.zeros(self.mean.shape, bool)
        chosen[:, group] = True
        entries = np.repeat(chosen.ravel(), self.bins_used.ravel())
        names = ("mean", "variance", "least", "most", "ties", "residuals", "bins_used", "shifts")
        tables = {name: getattr(self, name)[..., group, :].copy() for name in names}
        return replace(self, **tables, keys=self.keys[entries], counts=self.counts[entries])

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.variance / self.runs)

    @property
    def strays(self) -> Limits:
        return self._sample.strays()

    def quantile(self, q: float) -> Floats:
        """Return the q-quantile, between the two nearest runs, as `numpy.quantile` has it."""
        place = q * (self.runs - 1)
        low, high = self._ordered(math.floor(place)), self._ordered(math.ceil(place))
        return low + (high - low) * (place - math.floor(place))

    def interval(self, level: float) -> Limits:
        """Return confidence limits for the mean, at each time by itself."""
        return self._sample.widened(*self.strays).limits((1 - level) / 2)

    def band(self, level: float, jointly: bool = False) -> Limits:
        """Return confidence limits for the mean at all times at once: in each column by itself, or `jointly` in all."""
        return self._sample.widened(*self.strays).limits(band_tails(self.residuals, level, jointly))

    def variance_interval(self, level: float) -> Limits:
        """Return limits for the variance as the mean of the squared deviations, so that no law is assumed."""
        squares = self._gaps**2
        gaps = squares - self._by_entry(self._average(squares))
        largest = np.maximum(self._sample.below, self._sample.above) ** 2
        second = self._sample.second
        moments = self._average(gaps**2), self._average(gaps**3)
        low, high = Sample(self.runs, second, *moments, second, largest).limits((1 - level) / 2)
        correction = self.runs / max(self.runs - 1, 1)
        return np.maximum(low, 0) * correction, high * correction

    def quantile_interval(self, q: float, level: float) -> Limits:
        """Return limits for a quantile, from the binomial law of the runs below it. Too few runs give infinite ones."""
        low, high = quantile_ranks(q, self.runs, level)
        return self._ordered(low, within=0.0), self._ordered(high, within=1.0)

    @cached_property
    def _sample(self) -> Sample:
        """Where all runs agree, the next might differ by one person."""
        second = np.nan_to_num(self.variance) * (self.runs - 1) / self.runs
        below, above = (
            np.where(self.least < self.most, gap, 1.0) for gap in (self.mean - self.least, self.most - self.mean)
        )
        return Sample(self.runs, self.mean, second, self._average(self._gaps**3), below, above)

    @cached_property
    def _edges(self) -> Limits:
        """The least and the largest value that each entry's bin may hold."""
        width = self._by_entry(2.0**self.shifts * self.unit)
        low = self.keys * width
        least, most = self._by_entry(self.least), self._by_entry(self.most)
        return np.maximum(low, least), np.minimum(low + width - self.unit, most)

    @cached_property
    def _gaps(self) -> Floats:
        """From the mean to the middle of each entry's bin."""
        return floats((self._edges[0] + self._edges[1]) / 2 - self._by_entry(self.mean))

    def _by_entry(self, table: Array) -> Array:
        return np.repeat(table.ravel(), self.bins_used.ravel())

    def _average(self, by_entry: Floats) -> Floats:
        starts = np.cumsum(self.bins_used) - self.bins_used.ravel()
        return floats(np.add.reduceat(by_entry * self.counts, starts).reshape(self.mean.shape) / self.runs)

    def _ordered(self, place: int, within: float | None = None) -> Floats:
        """Return the value at this place, from 0, among the ordered runs.

        A bin's runs are taken to be evenly spread, or else to stand at the share `within` of its width.
        """
        if not 0 <= place < self.runs:
            return np.full(self.mean.shape, math.copysign(math.inf, place))
        ends, before = np.cumsum(self.counts), np.arange(self.mean.size).reshape(self.mean.shape) * self.runs
        entry = np.searchsorted(ends, before + place, "right")
        first = np.maximum(ends[entry] - self.counts[entry] - before, self.ties[0])
        last = np.minimum(ends[entry] - before, self.runs - self.ties[1])
        share = (place - first + 0.5) / np.maximum(last - first, 1) if within is None else within
        low, high = self._edges[0][entry], self._edges[1][entry]
        inner = low + share * (high - low)
        return np.where(place < self.ties[0], self.least, np.where(place >= self.runs - self.ties[1], self.most, inner))


def _exact_moments(sums: Ints, runs: int) -> tuple[Floats, Floats]:
    """Return the mean and variance, found in unbounded integers so that nothing cancels before the one division."""
    total, squares = _joined(sums[:, :, :3]), _joined(sums[:, :, 3:])
    if runs == 1:
        return floats(total), np.full(len(total), np.nan)
    return floats(total / runs), floats((runs * squares - total * total) / (runs * (runs - 1)))


def _joined(limbs: Ints) -> Array:
    total = np.zeros(limbs.shape[1], dtype=object)
    for half, power in np.argwhere(limbs.any(axis=1)).tolist():
        total += limbs[half, :, power].astype(object) << (32 * half + LIMB * power)
    return total
