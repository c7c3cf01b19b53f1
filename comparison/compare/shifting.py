"""The compiled loop that moves runs in time, by cubic interpolation between output times (fourth order)."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import inline, kernel


@kernel
def shift(counts: Ints, runs: Ints, delays: Floats, times: Floats, curve: Floats, out: Ints) -> None:
    """Fill out[k, i] with counts[runs[k]] at times[i] + delays[k], rounded to whole people.

    `counts` is (all runs, times, cells) and `curve` (1, times, cells). Before the first time a run keeps its first
    value, and after the last it goes on as the curve does.
    """
    last = len(times) - 1
    for k in range(len(runs)):
        run, near, leaves = runs[k], 0, times[last] - delays[k]
        for i in range(last + 1):
            if times[i] <= leaves:
                time = max(times[i] + delays[k], times[0])
                near = _stencil(times, time, near)
                weights = _weights(times, near, time)
                for cell in range(out.shape[2]):
                    out[k, i, cell] = _whole(_mixed(counts, run, near, cell, weights))
            else:
                near = _stencil(times, leaves, 0 if times[i - 1] <= leaves or i == 0 else near)
                weights = _weights(times, near, max(leaves, times[0]))
                for cell in range(out.shape[2]):
                    growth = curve[0, i, cell] - _mixed(curve, 0, near, cell, weights)
                    out[k, i, cell] = _whole(counts[run, last, cell] + growth)


@inline
def _stencil(times: Floats, time: float, first: int) -> int:
    """Return the first of the four output times around `time`, from `first` on."""
    while first + 4 < len(times) and times[first + 2] < time:
        first += 1
    return first


@inline
def _weights(times: Floats, first: int, time: float) -> tuple[float, float, float, float]:
    """Return the weights of Lagrange's cubic through four output times."""
    a, b, c, d = times[first] - time, times[first + 1] - time, times[first + 2] - time, times[first + 3] - time
    return (
        b * c * d / ((b - a) * (c - a) * (d - a)),
        a * c * d / ((a - b) * (c - b) * (d - b)),
        a * b * d / ((a - c) * (b - c) * (d - c)),
        a * b * c / ((a - d) * (b - d) * (c - d)),
    )


@inline
def _mixed(values: Ints | Floats, run: int, first: int, cell: int, weights: tuple[float, ...]) -> float:
    early = weights[0] * values[run, first, cell] + weights[1] * values[run, first + 1, cell]
    return float(early + weights[2] * values[run, first + 2, cell] + weights[3] * values[run, first + 3, cell])


@inline
def _whole(value: float) -> int:
    return int(np.floor(max(value, 0.0) + 0.5))
