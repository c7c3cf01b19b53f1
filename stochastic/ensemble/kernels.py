"""The compiled loops of the reduction. Python allocates; these only fill.

A cell is one output time of one column. Its histogram is a rising list of keys, value >> shift, with their
counts. The lists of all cells lie end to end, and that of cell c is [starts[c], starts[c + 1]).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Floats, Ints
from ...numerics.compiling import kernel, routine

LIMB = 21
"""A value is split as a + b 2^21 + c 2^42, so that sums of squares are exact in 64 bits."""
_LIMB_MASK = (1 << LIMB) - 1


class Histograms(NamedTuple):
    starts: Ints
    shifts: Ints
    keys: Ints
    counts: Ints


@kernel
def scan(values: Ints, bucket_of: Ints, least: Ints, most: Ints, bucket_sums: Ints) -> None:
    """Widen `least` and `most` (cells,) to hold `values` (runs, cells), and add each run to its bucket."""
    for run in range(values.shape[0]):
        bucket = bucket_of[run]
        for cell in range(values.shape[1]):
            value = values[run, cell]
            least[cell] = min(least[cell], value)
            most[cell] = max(most[cell], value)
            bucket_sums[bucket, cell] += value


@kernel
def count_narrow(values: Ints, bases: Ints, masks: Ints, table: Array) -> None:
    """Count each value at its cell's base + value. A mask of 0 sends all of a wide cell to its base."""
    for run in range(values.shape[0]):
        for cell in range(values.shape[1]):
            table[np.uint64(bases[cell] + (values[run, cell] & masks[cell]))] += 1


@kernel
def pack(
    table: Array,
    offsets: Ints,
    masks: Ints,
    least: Ints,
    wide: Ints,
    bins: int,
    out: Histograms,
    sums: Ints,
    ties: Ints,
) -> None:
    """Fill histograms from the narrow cells' `table` and the wide cells' sorted rows (wide cells, runs).

    `sums` (cells, 8) gets the limbs of Σx and Σx², and `ties` (2, cells) the runs at the least and the most.
    """
    row = 0
    for cell in range(len(least)):
        start = end = out.starts[cell]
        if masks[cell]:
            for slot in range(offsets[cell], offsets[cell + 1]):
                out.keys[end] = least[cell] + slot - offsets[cell]
                out.counts[end] = table[slot]
                end += table[slot] > 0
        else:
            for run in range(wide.shape[1]):
                end = _append(out.keys, out.counts, start, end, wide[row, run], 1)
            row += 1
        _power_sums(out.keys, out.counts, start, end, sums[cell])
        ties[0, cell], ties[1, cell] = out.counts[start], out.counts[end - 1]
        out.shifts[cell], out.starts[cell + 1] = _coarsen(out.keys, out.counts, start, end, bins)


@kernel
def merge_histograms(one: Histograms, other: Histograms, bins: int, out: Histograms) -> None:
    keys, counts = out.keys, out.counts
    for cell in range(len(one.shifts)):
        shift = max(one.shifts[cell], other.shifts[cell])
        i, i_end, i_shift = one.starts[cell], one.starts[cell + 1], shift - one.shifts[cell]
        j, j_end, j_shift = other.starts[cell], other.starts[cell + 1], shift - other.shifts[cell]
        start = end = out.starts[cell]
        while i < i_end or j < j_end:
            if j == j_end or (i < i_end and one.keys[i] >> i_shift <= other.keys[j] >> j_shift):
                key, count = one.keys[i] >> i_shift, one.counts[i]
                i += 1
            else:
                key, count = other.keys[j] >> j_shift, other.counts[j]
                j += 1
            end = _append(keys, counts, start, end, key, count)
        further, out.starts[cell + 1] = _coarsen(keys, counts, start, end, bins)
        out.shifts[cell] = shift + further


@routine
def _append(keys: Ints, counts: Ints, start: int, end: int, key: int, count: int) -> int:
    if end > start and keys[end - 1] == key:
        counts[end - 1] += count
        return end
    keys[end], counts[end] = key, count
    return end + 1


@routine
def _coarsen(keys: Ints, counts: Ints, start: int, end: int, bins: int) -> tuple[int, int]:
    """Apply the least shift that leaves at most `bins` keys. Gives that shift and the new end."""
    shift, distinct = 0, end - start
    if distinct <= bins:
        return shift, end
    while distinct > bins:
        shift, distinct = shift + 1, 1
        for k in range(start + 1, end):
            distinct += (keys[k] ^ keys[k - 1]) >> shift != 0
    kept = start
    for k in range(start, end):
        kept = _append(keys, counts, start, kept, keys[k] >> shift, counts[k])
    return shift, kept


@routine
def _power_sums(keys: Ints, counts: Ints, start: int, end: int, sums: Ints) -> None:
    """Fill three coefficients of Σx and five of Σx², in powers of 2^21. They are exact for up to 2^18 runs."""
    sa = sb = sc = aa = ab = middle = bc = cc = 0
    for k in range(start, end):
        n, a, b, c = counts[k], keys[k] & _LIMB_MASK, (keys[k] >> LIMB) & _LIMB_MASK, keys[k] >> 2 * LIMB
        na, nb, nc = n * a, n * b, n * c
        sa, sb, sc = sa + na, sb + nb, sc + nc
        aa, ab, middle = aa + na * a, ab + 2 * na * b, middle + 2 * na * c + nb * b
        bc, cc = bc + 2 * nb * c, cc + nc * c
    sums[0], sums[1], sums[2] = sa, sb, sc
    sums[3], sums[4], sums[5], sums[6], sums[7] = aa, ab, middle, bc, cc


@kernel
def find_peaks(values: Ints, peaks: Ints, rows: Ints) -> None:
    """Fill each state's largest count in `values` (runs, times, groups, columns), and the first row that has it.

    `peaks` and `rows` are (runs, groups, states).
    """
    for run in range(values.shape[0]):
        for group in range(values.shape[2]):
            for state in range(peaks.shape[2]):
                peak, found = values[run, 0, group, state], 0
                for row in range(1, values.shape[1]):
                    if values[run, row, group, state] > peak:
                        peak, found = values[run, row, group, state], row
                peaks[run, group, state], rows[run, group, state] = peak, found


@kernel
def add_products(left: Floats, right: Floats, out: Floats) -> None:
    """Add leftᵀ right to `out`, summed in the order of the runs. BLAS would give bits that depend on the worker."""
    for i in range(left.shape[1]):
        for run in range(left.shape[0]):
            factor = left[run, i]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[run, j]
