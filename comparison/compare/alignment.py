"""Runs aligned in time.

The mean field's running total of infections M(t) serves as a clock. If a run has C infections at the first
output time s at which it has passed a mark, it is late by s − M⁻¹(C), and is moved earlier by that much. The mark
is M when the first wave is half way up, or half the run's own size if that is less.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...model.features import features
from ...model.system import System
from ...numerics.arrays import Array, Floats, Ints, floats
from ...stochastic.ensemble.counts import Counts
from ...stochastic.ensemble.reducers import totals
from ...stochastic.runtime.engine import Batch
from .outbreaks import outbreak_sizes
from .shifting import shift

_LEAST_RISE = 2.0
_FALL_AFTER_PEAK = 0.8
_FEWEST_TIMES = 8
_MOST_INTERPOLATION_ERROR = 0.02
_FINE_TIMES = 2**14 + 1


def half_way_up(system: System, curve: Floats) -> int | None:
    """Return the row at which the first wave of `curve` is half way up, or None if the infected never double."""
    infected = curve[:, list(system.infected)].sum(axis=1)
    start = infected[0] if "pairs" in features(system) else system.initial_cases
    highest = np.maximum.accumulate(infected)
    risen = (highest >= _LEAST_RISE * start) & (highest > 0)
    if not risen.any():
        return None
    over = np.flatnonzero(risen & (infected < _FALL_AFTER_PEAK * highest))
    return int(np.argmax(infected >= (start + highest[over[0] if len(over) else -1]) / 2))


def interpolation_error(times: Floats, curve: Floats) -> Floats:
    """Return the error of cubic interpolation near each time, from how well its four neighbours give its value.

    Between output times a smooth curve errs by a seventh of that, and one with a corner by more.
    """
    inner = np.arange(1, len(times) - 1)
    five = np.clip(inner - 2, 0, len(times) - 5)[:, None] + np.arange(5)
    neighbours = five[five != inner[:, None]].reshape(-1, 4)
    missed = np.pad(np.abs(_cubic(times, curve, neighbours, times[inner]) - curve[inner]) / 3, ((2, 2), (0, 0)))
    return floats(np.maximum.reduce([missed[:-2], missed[1:-1], missed[2:]]))


def _cubic(times: Floats, curve: Floats, rows: Ints, at: Floats) -> Floats:
    """Return `curve` (times, columns) at some times, each interpolated from its four `rows`."""
    nodes, other = times[rows], ~np.eye(4, dtype=bool)
    factors = (at[:, None, None] - nodes[:, None, :]) / np.where(other, nodes[:, :, None] - nodes[:, None, :], 1)
    return floats(np.einsum("tk,tkc->tc", factors.prod(axis=2, where=other), curve[rows]))


@dataclass(frozen=True, eq=False)
class Clock:
    times: Floats
    curve: Floats
    """(times, groups, columns)."""
    mark: float
    infections: Floats
    """M at the `fine_times`."""
    fine_times: Floats

    def delays(self, infections: Ints) -> Floats:
        """Return how late each run is, from the running totals of infections (runs, times)."""
        marks = np.minimum(self.mark, infections[:, -1] / 2)
        rows = (infections >= marks[:, None]).argmax(axis=1)
        reached = infections[np.arange(len(rows)), rows]
        return floats(self.times[rows] - np.interp(reached, self.infections, self.fine_times))


def clock(system: System, curve: Floats) -> Clock | str:
    """Return the clock of a mean field (times, groups, columns), or else the reason why runs cannot be aligned."""
    times, whole = np.array(system.times), curve.sum(axis=1)
    infections, row = whole[:, list(system.infection_columns)].sum(axis=1), half_way_up(system, whole)
    if any(flow.forced for flow in system.flows):
        return "rates change with time, so a late run is no copy of an early one"
    if len(times) < _FEWEST_TIMES:
        return f"that needs at least {_FEWEST_TIMES} output times"
    if row is None:
        return "the mean field has no wave of infection to align them on"
    error = interpolation_error(times, infections[:, None])[row, 0]
    if row < 2 or error > _MOST_INTERPOLATION_ERROR * infections[row]:
        return "the output times are too far apart to follow the first wave"
    places = np.linspace(0, min(2 * row + _FEWEST_TIMES, len(times) - 1), _FINE_TIMES)
    fine = np.interp(places, np.arange(len(times)), times)
    around = np.clip(places.astype(np.int64) - 1, 0, len(times) - 4)[:, None] + np.arange(4)
    rising = np.maximum.accumulate(_cubic(times, infections[:, None], around, fine)[:, 0])
    return Clock(times, curve, float(infections[row - 1] + infections[row]) / 2, rising, fine)


@dataclass(frozen=True)
class Major(Counts):
    """The major outbreaks, with the groups summed or not."""

    columns: tuple[int, ...]
    threshold: int
    by_group: bool

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        major = self._major(batch)
        return (batch.counts if self.by_group else totals(batch))[major], first + major

    def _major(self, batch: Batch) -> Ints:
        return np.flatnonzero(outbreak_sizes(batch.counts, self.columns) > self.threshold)


@dataclass(frozen=True)
class Aligned(Major):
    clock: Clock = field(compare=False)
    """From the mean field, whose last digits must not end a checkpoint."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        major, whole = self._major(batch), totals(batch)
        delays = self.clock.delays(whole[:, :, list(self.columns)].sum(axis=2)[major])
        if self.by_group:
            return shifted(batch.counts, major, delays, self.clock.times, self.clock.curve), first + major
        return shifted(whole, major, delays, self.clock.times, self.clock.curve.sum(axis=1)), first + major


def shifted(counts: Ints, runs: Ints, delays: Floats, times: Floats, curve: Floats) -> Ints:
    """Return those `runs` of `counts` (all runs, times, ...), each moved earlier by its delay."""
    flat = np.require(counts, np.int64, ["C", "W"]).reshape(len(counts), len(times), -1)
    out = np.empty((len(runs), *flat.shape[1:]), np.int64)
    shift(flat, runs.astype(np.int64), delays, np.array(times), np.array(curve).reshape(1, len(times), -1), out)
    return out.reshape(len(runs), *counts.shape[1:])
