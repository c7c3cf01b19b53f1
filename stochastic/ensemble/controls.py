"""Control variates: the mean of y − βᵀx, where an engine's controls x have mean exactly 0.

The runs are dealt into folds by number. Each fold's β is a ridge regression on the other folds alone, so it is
independent of the runs that it corrects, and the estimate is unbiased for any number of runs. The standard
error is that of these out-of-fold residuals, so it includes the error in β. All cells share one penalty,
chosen by generalised cross-validation: what the counts conserve, their estimates conserve too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.stored import stored
from ...numerics.arrays import Array, Floats, Ints, floats
from ...numerics.threads import one_blas_thread
from ..runtime.engine import Batch
from . import kernels
from .counts import buckets_for
from .intervals import Limits, Sample, band_tails
from .reducers import Reducer, State, totals
from .summary import Summary

FOLDS = 8
FEWEST_RUNS = 32
RAW_RUNS = 1024
"""Fewer runs than this are held as they are, which is cheaper than their sums of products."""
_FEWEST_EVENTS = 20
_FEWEST_CARRIERS = 4
_SHARED_RUNS = 6
"""Each fold helps to correct the others, which adds a share of order 1 / runs to the variance. This covers it."""
_TAIL_RUNS = 20
_PENALTIES = np.logspace(-6, 4, 31)
_CONTROL_AXES = {"x": (1,), "x4": (1,), "bucket_x": (1,), "xy": (1,), "xx": (1, 2)}


@dataclass(frozen=True)
class Controls(Reducer):
    """Sums of products by fold. y is measured from an `origin`, the first run's, so that nothing cancels."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        """Return values as `Counts` does, but of every run: among chosen runs the controls' mean is not 0."""
        return totals(batch), first + np.arange(len(batch.counts))

    def reduce(self, batch: Batch, first: int) -> State:
        values, numbers = self.select(batch, first)
        return _held({"x": batch.controls, "y": floats(values).reshape(len(values), -1), "numbers": numbers})

    def merge(self, earlier: State, later: State) -> State:
        earlier, later = _as_wide(earlier, later), _as_wide(later, earlier)
        if "numbers" in earlier and "numbers" in later:
            return _held({name: np.concatenate([earlier[name], later[name]]) for name in earlier})
        earlier = _summed(earlier)
        later = _measured_from(earlier["origin"], _summed(later))
        return {name: earlier[name] if name == "origin" else earlier[name] + later[name] for name in earlier}


def _as_wide(state: State, other: State) -> State:
    """Pad the controls with zeros, if another engine recorded more. Each still has mean 0, so no bias comes of it."""
    if (more := other["x"].shape[1] - state["x"].shape[1]) <= 0:
        return state
    return {
        name: np.pad(array, [(0, more * (axis in _CONTROL_AXES.get(name, ()))) for axis in range(array.ndim)])
        for name, array in state.items()
    }


@dataclass(frozen=True)
class GroupControls(Controls):
    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        return batch.counts, first + np.arange(len(batch.counts))


@stored("ensemble-estimate")
@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A mean with control variates. It answers as a `Summary` does."""

    runs: int
    mean: Floats
    standard_error: Floats
    residuals: Floats
    """(buckets, ...): the sum of the corrected runs, less their mean, in each bucket."""
    strays: Floats
    """How far a plain run might stray. Weights learnt from a few such runs may be off by as much either way."""
    controls: int
    """The most that any fold could use."""

    def of_group(self, group: int) -> Estimate:
        names = ("mean", "standard_error", "residuals", "strays")
        return replace(self, **{name: getattr(self, name)[..., group, :].copy() for name in names})

    def interval(self, level: float) -> Limits:
        return self._sample().limits((1 - level) / 2)

    def band(self, level: float, jointly: bool = False) -> Limits:
        return self._sample().limits(band_tails(self.residuals, level, jointly))

    def _sample(self) -> Sample:
        """Return the corrected runs' moments. Third cumulants add over buckets, whose extremes stand for runs'.

        What the controls leave is quadratic in the noise, with a longer tail than a few runs reveal.
        """
        second = self.standard_error**2 * (self.runs - 1)
        third = (self.residuals**3).sum(axis=0) / self.runs
        extremes = -self.residuals.min(axis=0), self.residuals.max(axis=0)
        below, above = (np.maximum(extreme * (1 + _TAIL_RUNS / self.runs), 1) for extreme in extremes)
        return Sample(self.runs, self.mean, second, third, below, above).widened(self.strays, self.strays)


def controlled(summary: Summary, state: State) -> Estimate | None:
    """Return the estimate from some runs' summary and state of `Controls`, or None if too few to fit any weight."""
    if summary.runs < FEWEST_RUNS:
        return None
    sums = _summed(state)
    with one_blas_thread():
        return _cross_fitted(summary, sums)


def _cross_fitted(summary: Summary, sums: State) -> Estimate | None:
    runs, buckets = summary.runs, len(summary.residuals)
    whole = {name: sums[name].sum(axis=0) for name in ("n", "x", "y", "xx", "xy", "yy", "x4")}
    corrections, squares, used = np.zeros((buckets, summary.mean.size)), whole["yy"].copy(), 0
    for fold in range(FOLDS):
        usable, weights = _fit({name: total - sums[name][fold] for name, total in whole.items()})
        corrections[fold::FOLDS] = sums["bucket_x"][fold:buckets:FOLDS, usable] @ weights
        fitted = sums["xx"][fold][np.ix_(usable, usable)] @ weights
        squares += (weights * (fitted - 2 * sums["xy"][fold, usable])).sum(axis=0)
        used = max(used, len(usable))
    if not used:
        return None
    correction, shape = corrections.sum(axis=0), summary.mean.shape
    variance = np.maximum(squares - (whole["y"] - correction) ** 2 / runs, 0) / (runs - 1)
    variance *= 1 + _SHARED_RUNS / runs
    sizes = (runs - np.arange(buckets) - 1) // buckets + 1
    return Estimate(
        runs=runs,
        mean=summary.mean - correction.reshape(shape) / runs,
        standard_error=np.sqrt(variance / runs).reshape(shape),
        residuals=summary.residuals - (corrections - np.outer(sizes, correction / runs)).reshape(-1, *shape),
        strays=np.maximum(*summary.strays),
        controls=used,
    )


def _fit(sums: State) -> tuple[Ints, Floats]:
    """Return the controls that these runs can vouch for, and their weights (controls, cells)."""
    n, usable = int(sums["n"]), _usable(sums)
    mean = sums["x"][usable] / n
    xx = sums["xx"][np.ix_(usable, usable)] - n * np.outer(mean, mean)
    xy = sums["xy"][usable] - np.outer(mean, sums["y"])
    scale = np.sqrt(np.diag(sums["xx"])[usable])
    strengths, directions = np.linalg.eigh(xx / np.outer(scale, scale))
    strengths = np.maximum(strengths, 0)
    projected = directions.T @ (xy / scale[:, None])
    penalty = _penalty(strengths, projected, sums["yy"] - sums["y"] ** 2 / n, n)
    return usable, directions @ (projected / (strengths + penalty)[:, None]) / scale[:, None]


def _usable(sums: State) -> Ints:
    """Return the controls that have shown enough events.

    A control has mean 0 only thanks to its events, so one that has shown few would mislead.

    Its sum of squares counts the events. (Σx²)² / Σx⁴ counts the runs that carry them.
    """
    squares = np.diag(sums["xx"])
    return np.flatnonzero((squares >= _FEWEST_EVENTS) & (squares**2 >= _FEWEST_CARRIERS * sums["x4"]))


def _penalty(strengths: Floats, projected: Floats, yy: Floats, n: int) -> float:
    """Return the ridge penalty with the least predicted error in all, which the cells that vary most decide."""
    penalties = _PENALTIES[:, None]
    explained = (strengths + 2 * penalties) / (strengths + penalties) ** 2 @ (projected**2).sum(axis=1)
    freedom = n - 1 - (strengths / (strengths + penalties)).sum(axis=1)
    errors = np.maximum(yy.sum() - explained, 0) / np.maximum(freedom, 1e-9) ** 2
    return float(_PENALTIES[np.argmin(np.where(freedom >= n / 10, errors, np.inf))])


def _held(raw: State) -> State:
    return raw if len(raw["numbers"]) < RAW_RUNS else _summed(raw)


def _summed(state: State) -> State:
    if "numbers" not in state:
        return state
    x, numbers, origin = state["x"], state["numbers"], state["y"][0].copy()
    folds = [numbers % FOLDS == fold for fold in range(FOLDS)]
    by_fold = [_products(x[rows], state["y"][rows] - origin) for rows in folds]
    bucket_x = np.zeros((buckets_for(len(origin)), x.shape[1]))
    np.add.at(bucket_x, numbers % len(bucket_x), x)
    sums = {name: np.stack([fold[name] for fold in by_fold]) for name in by_fold[0]}
    return sums | {"origin": origin, "bucket_x": bucket_x}


def _products(x: Floats, y: Floats) -> State:
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    xx, xy = np.zeros((x.shape[1], x.shape[1])), np.zeros((x.shape[1], y.shape[1]))
    kernels.add_products(x, x, xx)
    kernels.add_products(x, y, xy)
    sums = {"n": np.array(len(x)), "x": x.sum(axis=0), "y": y.sum(axis=0), "xx": xx, "xy": xy}
    return sums | {"yy": np.square(y).sum(axis=0), "x4": np.square(x * x).sum(axis=0)}


def _measured_from(origin: Floats, sums: State) -> State:
    gap, n = sums["origin"] - origin, sums["n"][:, None]
    return sums | {
        "origin": origin,
        "y": sums["y"] + n * gap,
        "xy": sums["xy"] + sums["x"][:, :, None] * gap,
        "yy": sums["yy"] + gap * (2 * sums["y"] + n * gap),
    }
