"""Minor and major outbreaks. A run's size is its number of infections by the last time, without the initial cases.

The runs are sorted as they are made, at a first threshold of Z^(2/3), Z being the mean field's size: that is
the order at which minor and major outbreaks meet. Afterwards the sizes of all the runs show where the valley
between the two really lies, and the threshold is moved there if it missed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ...model.stored import stored
from ...model.variants import major_size
from ...numerics.arrays import Array, Ints
from ...stochastic.ensemble.reducers import Reducer, State
from ...stochastic.runtime.engine import Batch

_KEPT_BITS = 9
_MOST_IN_VALLEY = 0.1
"""A valley spans a factor of 2 in size, and holds at most this share of the fullest such span on either side."""
_FEWEST_UNFORESEEN = 15
"""Runs in those spans, for a valley that the mean field gives no reason to expect."""


def outbreak_sizes(counts: Array, columns: tuple[int, ...]) -> Array:
    """Return the sum of some columns over the groups at the last time, from counts (..., times, groups, columns)."""
    return np.asarray(counts[..., -1, :, :][..., list(columns)].sum(axis=(-2, -1)))


def first_threshold(size: float) -> int:
    """Return the size of a major outbreak among so many people, to two digits."""
    return int(float(f"{major_size(size):.2g}"))


@dataclass(frozen=True)
class Sizes(Reducer):
    """How many runs have each size, and how many of those have nobody infected at the end.

    So that memory is bounded, a size keeps 9 bits of its distance from 0 or from `centre`, whichever is nearer.
    """

    associative: ClassVar[bool] = True
    columns: tuple[int, ...]
    infected: tuple[int, ...]
    centre: int = field(compare=False)
    """From the mean field, whose last digits must not end a checkpoint."""

    def reduce(self, batch: Batch, first: int) -> State:
        sizes = outbreak_sizes(batch.counts, self.columns)
        spare = np.maximum(np.frexp(np.minimum(sizes, np.abs(sizes - self.centre)))[1] - _KEPT_BITS, 0).astype(np.int64)
        rounded = (sizes >> spare << spare) + (1 << spare >> 1)
        return _tallied(rounded, np.ones_like(sizes), outbreak_sizes(batch.counts, self.infected) == 0)

    def merge(self, earlier: State, later: State) -> State:
        return _tallied(*(np.concatenate([earlier[name], later[name]]) for name in ("sizes", "runs", "ended")))


def _tallied(sizes: Ints, runs: Ints, ended: Array) -> State:
    distinct, places = np.unique(sizes, return_inverse=True)
    counts = {"runs": runs, "ended": ended}
    return {"sizes": distinct} | {name: np.bincount(places, each).astype(np.int64) for name, each in counts.items()}


@stored("outbreak-split")
@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    threshold: int
    """A major outbreak has more infections than this."""
    given: bool
    valley: int | None
    """The best threshold by the sizes, which is `threshold` if that is as good as any. None if there is no valley."""
    sizes: Ints
    runs: Ints
    """By size, as is `ended`."""
    ended: Ints

    @property
    def clear(self) -> bool:
        return self.valley == self.threshold


def valley(sizes: Ints, runs: Ints, preferred: int, foreseen: float, large: float = math.inf) -> int | None:
    """Return the threshold nearest to `preferred` of those that split the sizes best, or None if none does clearly.

    `foreseen` is the mean field's size if it has an outbreak, and 0 if not. An outbreak of more than `large`
    infections is not minor, so a valley above many such, as between one wave and two, is not the one sought. Nor is
    one below a few stragglers that are far smaller than both.
    """
    steps = np.arange(4, 4 * np.log2(float(sizes[-1]) + 2) + 1)
    thresholds = np.union1d([int(float(f"{2 ** (step / 4) - 1:.2g}")) for step in steps], [preferred]).astype(np.int64)
    within = _runs_around(sizes, runs, thresholds)
    below = np.maximum(np.maximum.accumulate(within), runs[sizes == 0].sum())
    hill = np.minimum(below, np.maximum.accumulate(within[::-1])[::-1])
    clear = (hill >= np.where(thresholds < foreseen, 1, _FEWEST_UNFORESEEN)) & (within <= _MOST_IN_VALLEY * hill)
    runs_under, sizes_under = (np.append(0, np.cumsum(each)) for each in (runs, runs * sizes.astype(float)))
    places = np.searchsorted(sizes, thresholds, "right")
    under = runs_under[places]
    clear &= under - runs[sizes <= large].sum() <= _MOST_IN_VALLEY * under
    clear &= sizes_under[-1] - sizes_under[places] >= min(large, foreseen / 4) * (runs_under[-1] - under)
    if not clear.any():
        return None
    least = within[clear].min()
    best = thresholds[clear & (within <= least + 3 * np.sqrt(least) + _MOST_IN_VALLEY**2 * hill)]
    return int(best[np.abs(np.log1p(best) - np.log1p(preferred)).argmin()])


def _runs_around(sizes: Ints, runs: Ints, thresholds: Ints) -> Ints:
    """Count the runs within a factor of 2 around each threshold. Sizes count from 1, so that they have a logarithm."""
    before = np.concatenate([[0], np.cumsum(runs)])
    low, high = (before[np.searchsorted(sizes + 1, (thresholds + 1.5) * 2**power)] for power in (-0.5, 0.5))
    return np.asarray(high - low)
