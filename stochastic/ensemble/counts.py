"""The reducer behind means, variances, quantiles and bands.

Its state is made of whole numbers and depends only on which runs it holds, never on how they were batched:

- Σx and Σx², exactly, in limbs.
- For each cell a histogram whose bins are 2^s wide, s being the least that leaves at most `bins` of them
  occupied. Empty bins cost nothing, so the gap between minor and major outbreaks does not widen them.
- The least and the largest value, and how many runs have each.
- The sum of the runs in each of some buckets, by run number. They show how times move together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...numerics.arrays import Array, Ints
from ..runtime.engine import Batch
from . import kernels
from .kernels import Histograms
from .reducers import Reducer, State, plain, totals

_MOST_BINS, _FEWEST_BINS, _ALL_BINS = 512, 32, 2**23
_MOST_BUCKETS = 64


def bins_for(cells: int) -> int:
    """Return the occupied bins that each of so many cells may have."""
    return min(max(_ALL_BINS // max(cells, 1), _FEWEST_BINS), _MOST_BINS)


def buckets_for(cells: int) -> int:
    return _MOST_BUCKETS if bins_for(cells) >= _MOST_BUCKETS else _MOST_BUCKETS // 2


def state_bytes(cells: int, runs: int) -> int:
    """Return the most bytes that the state of so many runs takes."""
    return cells * (16 * min(runs, bins_for(cells)) + 8 * min(runs, buckets_for(cells)) + 176)


@dataclass(frozen=True)
class Counts(Reducer):
    """Of the counts with the groups summed, or of whatever a subclass selects. `Summary.of` reads the state."""

    associative: ClassVar[bool] = True
    parts: ClassVar[int] = 1
    """Selected values are rounded to 1 / parts. A power of two above 1 lets them be fractions."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        """Return values of the shape (some runs, times, ...), and the numbers of those runs."""
        return totals(batch), first + np.arange(len(batch.counts))

    def reduce(self, batch: Batch, first: int) -> State:
        values, numbers = self.select(batch, first)
        if not len(values):
            return {}
        if self.parts != 1 or values.dtype.kind == "f":
            values = np.rint(values * self.parts)
        state = _counted(plain(values).reshape(len(values), -1), numbers)
        return state | {"shape": np.array(values.shape[1:]), "parts": np.array(self.parts)}

    def merge(self, earlier: State, later: State) -> State:
        if not earlier or not later:
            return earlier or later
        sums = {name: earlier[name] + later[name] for name in ("sums", "bucket_runs")}
        return earlier | sums | _ends(earlier, later) | _bucket_sums(earlier, later) | _histograms(earlier, later)


@dataclass(frozen=True)
class GroupCounts(Counts):
    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        return batch.counts, first + np.arange(len(batch.counts))


@dataclass(frozen=True)
class AgeCounts(Counts):
    bins: tuple[object, ...]
    """What the engine was asked to record, so that a checkpoint of other bins is refused."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        return batch.ages, first + np.arange(len(batch.ages))


def _counted(values: Ints, numbers: Ints) -> State:
    cells = values.shape[1]
    buckets = numbers % buckets_for(cells)
    bucket_runs = np.bincount(buckets, minlength=buckets_for(cells))
    rows = np.cumsum(bucket_runs > 0) - 1  # Only the buckets in use have a row.
    least, most, bucket_sums = values[0].copy(), values[0].copy(), np.zeros((rows[-1] + 1, cells), np.int64)
    kernels.scan(values, plain(rows[buckets]), least, most, bucket_sums)
    state = {"least": least, "most": most, "bucket_runs": bucket_runs, "bucket_sums": bucket_sums}
    return state | _packed(values, least, most)


def _packed(values: Ints, least: Ints, most: Ints) -> State:
    """Return the histograms and sums. Cells of narrow range are counted into a table, and the others are sorted."""
    runs, cells = values.shape
    narrow = most - least < 2 * runs + 8
    masks = -narrow.astype(np.int64)
    offsets = np.concatenate([[0], np.cumsum(np.where(narrow, most - least + 1, 1))])
    table = np.zeros(offsets[-1], np.int32)
    kernels.count_narrow(values, offsets[:-1] - (least & masks), masks, table)
    wide = plain(values.T[~narrow])
    wide.sort(axis=1)
    bins = bins_for(cells)
    out = _room(cells, int(np.minimum(most - least + 1, min(runs, bins)).sum()) + runs + 1)
    sums, ties = np.empty((cells, 8), np.int64), np.empty((2, cells), np.int64)
    kernels.pack(table, offsets, masks, least, wide, bins, out, sums, ties)
    halves = np.stack([sums & 0xFFFFFFFF, sums >> 32])  # Room for 2^31 merges without a carry.
    return _trimmed(out) | {"sums": halves, "ties": ties}


def _room(cells: int, entries: int) -> Histograms:
    sizes = (cells, entries, entries)
    return Histograms(np.zeros(cells + 1, np.int64), *(np.empty(size, np.int64) for size in sizes))


def _trimmed(out: Histograms) -> State:
    return out._asdict() | {"keys": out.keys[: out.starts[-1]], "counts": out.counts[: out.starts[-1]]}


def _histograms(earlier: State, later: State) -> State:
    one, other = (Histograms(*(plain(state[name]) for name in Histograms._fields)) for state in (earlier, later))
    cells = len(one.shifts)
    bins = bins_for(cells)
    out = _room(cells, min(len(one.keys) + len(other.keys), (cells + 1) * bins))
    kernels.merge_histograms(one, other, bins, out)
    return _trimmed(out)


def _ends(earlier: State, later: State) -> State:
    least, most = np.minimum(earlier["least"], later["least"]), np.maximum(earlier["most"], later["most"])
    ties = [state["ties"] * np.stack([state["least"] == least, state["most"] == most]) for state in (earlier, later)]
    return {"least": least, "most": most, "ties": ties[0] + ties[1]}


def _bucket_sums(earlier: State, later: State) -> State:
    """Add the sums by bucket. They may wrap round at 2^63, which does no harm once the least value is taken off."""
    if earlier["bucket_runs"].all() and later["bucket_runs"].all():
        return {"bucket_sums": earlier["bucket_sums"] + later["bucket_sums"]}
    used = np.flatnonzero(earlier["bucket_runs"] + later["bucket_runs"])
    sums = np.zeros((len(used), len(earlier["least"])), np.int64)
    for state in (earlier, later):
        sums[np.searchsorted(used, np.flatnonzero(state["bucket_runs"]))] += state["bucket_sums"]
    return {"bucket_sums": sums}
