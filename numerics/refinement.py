"""Refinement to a tolerance, for schemes of high order (`confirmed`), adaptive ones (`tighten`) and others (`refine`).

The first two compare each answer with the one before. `refine` halves the step and extrapolates to step 0.
A scheme's error is taken to be c₁ h^p₁ + c₂ h^p₂ + ..., and Richardson's rule removes these terms in turn. Rough
problems have other powers, or errors that wander, so the expansion is never trusted: each stage of the
extrapolation, and each with one more power fitted from the data, is a sequence of answers, and the sequence that
has moved least of late is used. Its error is estimated by that movement, not by the smaller one that theory allows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats

_ROUNDING = 2e-13
_ROUGH_GAIN = 8.0
_NEGLIGIBLE = 1e-10
_KEPT = 7
_PATIENCE = 0.125
"""The share of the budget to spend on an answer whose residual does not shrink."""
_EXTRA_SLACK = 30.0
_Figure = TypeVar("_Figure")


class TooCostly(Exception):
    """A level would need more time or memory than is allowed."""


@dataclass(frozen=True, eq=False)
class Level:
    """The answer at one step."""

    values: Floats
    """Time runs along the first axis. Each column must meet the tolerance relative to its largest value."""
    work: float
    """What it cost, in the budget's unit."""
    extras: tuple[Floats, ...] = ()
    """Extrapolated likewise, but not held to the tolerance."""
    doubt: Floats | float = 0.0
    """Error that the solver knows of, and that a comparison of levels might not show."""
    residuals: Floats | None = None
    """(2, parts of the run, ...): how far the answer misses the equations between grid points, and out of what."""


@dataclass(frozen=True, eq=False)
class Refined:
    values: Floats
    error: Floats
    extras: tuple[Floats, ...]
    converged: bool
    refuted: bool = False
    """Whether a residual of the equations is beyond the tolerance."""


def column_scales(values: Floats, beside: Floats | None = None) -> Floats:
    """Return the largest size along the first axis. A column that is negligible `beside` others has a floor."""
    peaks = np.abs(values).max(axis=0, initial=0.0)
    largest = float(np.abs(peaks if beside is None else beside).max(initial=0.0))
    return np.maximum(peaks, max(_NEGLIGIBLE * largest, 1e-100))


def relative_size(error: Floats, values: Floats) -> float:
    """Return the largest error as a share of its column's largest value."""
    return float((np.abs(error) / column_scales(values)).max(initial=0.0))


class Agreement(NamedTuple, Generic[_Figure]):
    figure: _Figure
    previous: _Figure
    change: float


def confirmed(
    figures: Iterable[_Figure], change: Callable[[_Figure, _Figure], float], *tolerances: float
) -> Agreement[_Figure] | None:
    """Return the first figure whose change(previous, figure) is within tolerance, or else the last one.

    No figure is asked for once one is confirmed, and fewer than two give None. Each comparison takes the next of the
    tolerances, of which the last holds from then on. The caller judges an unconfirmed figure by its `change`.
    """
    found = None
    for k, (previous, figure) in enumerate(pairwise(figures)):
        found = Agreement(figure, previous, change(previous, figure))
        if found.change <= tolerances[min(k, len(tolerances) - 1)]:
            break
    return found


class Run(NamedTuple):
    """The answer of an adaptive method at one precision."""

    values: Floats
    rates: Floats
    precision: float
    doubt: Floats | float
    """What the run's own check could not account for."""


def tighten(runs: Iterable[Run], tolerance: float, scales: Callable[[Floats], Floats]) -> Refined | None:
    """Take ever more precise runs until two in a row agree to the tolerance, they end, or one is `TooCostly`.

    The error is put at their difference, plus the precision, since both take the same steps where breaks set them.
    The result is None if there were not two. `scales` gives the sizes that the tolerance is relative to.
    """
    refined = None
    with suppress(TooCostly):
        for earlier, (values, rates, precision, doubt) in pairwise(runs):
            allowed, peaks = tolerance * scales(values), np.abs(values).max(axis=0)
            missed = np.minimum(doubt, peaks)
            error = _evened(np.abs(values - earlier.values), values) + precision * peaks + missed
            refined = Refined(values, error, (rates,), bool((error <= allowed).all()), bool((missed > allowed).any()))
            if refined.converged:
                break
    return refined


def refine(
    solve: Callable[[int], Level | None],
    tolerance: float,
    budget: float,
    *,
    orders: Sequence[float] = (2, 4, 6, 8),
    smooth: bool = True,
    scales: Callable[[Floats], Floats] = column_scales,
    polish: float = 0.0,
) -> Refined | None:
    """Call solve(0), solve(1), ..., where each halves the step, until the tolerance is met or the budget spent.

    `solve` gives None if its step is too long to give any answer, and then the coarser ones are forgotten too. It may
    raise `TooCostly`. The result is None if no two levels in a row gave an answer. With smooth=False, as when
    jumps fall between grid points, a sudden fall of the error is put down to luck and no power is fitted.
    `scales` gives the sizes that the tolerance is relative to. Up to the work `polish` is spent on bringing the last
    extra near the tolerance too.
    """
    best, spent = None, 0.0
    for levels in _ladders(solve):
        spent += levels[-1].work
        if len(levels) < 2:
            if best is not None and best.converged:
                break
            continue
        found, polished = _best(levels, orders, smooth, scales(levels[-1].values), tolerance)
        best = found if best is None or found.converged or not best.converged else best
        needed = spent + levels[-1].work * max(levels[-1].work / max(levels[-2].work, 1e-300), 2.0)
        allowed = budget * (_PATIENCE if best.refuted else 1.0)
        if len(levels) >= 3 and (needed > allowed or (best.converged and (polished or needed > polish))):
            break
    return best


def _ladders(solve: Callable[[int], Level | None]) -> Iterator[list[Level]]:
    """Yield, after each level that gives an answer, the last few in a row that did."""
    levels: list[Level] = []
    with suppress(TooCostly):
        for halvings in range(40):
            if (level := solve(halvings)) is None and halvings >= 12:
                return
            levels = [] if level is None else [*levels[1 - _KEPT :], level]
            if levels:
                yield levels


def _best(
    levels: list[Level], orders: Sequence[float], smooth: bool, scales: Floats, tolerance: float
) -> tuple[Refined, bool]:
    """Return the best extrapolation of the levels, and whether its last extra is near the tolerance too."""
    answer, error = _extrapolated([level.values for level in levels], orders, smooth, scales)
    error = _evened(error, answer) + levels[-1].doubt
    lasting = lasting_residual(levels[-3:][0].residuals, levels[-1].residuals)
    error = np.maximum(error, min(lasting, 1.0) * scales) if lasting > tolerance else error
    converged = len(levels) >= 3 and bool((error <= tolerance * scales).all())
    parts = zip(*(level.extras for level in levels), strict=True)
    extras = [_extrapolated(extra, orders, smooth, column_scales(extra[-1])) for extra in parts]
    polished = all(relative_size(doubt, extra) <= _EXTRA_SLACK * tolerance for extra, doubt in extras[-1:])
    return Refined(answer, error, tuple(extra for extra, _ in extras), converged, lasting > tolerance), polished


def lasting_residual(coarse: Floats | None, fine: Floats | None) -> float:
    """Return the largest relative residual that quartering the step has not shrunk. A jump leaves half at most."""
    if coarse is None or fine is None:
        return 0.0
    nearby = coarse[0].copy()
    np.maximum(nearby[1:], coarse[0, :-1], out=nearby[1:])
    np.maximum(nearby[:-1], coarse[0, 1:], out=nearby[:-1])
    missed, sizes = fine[:, fine[0] > 0.6 * nearby]
    return float((missed / np.maximum(sizes, 1e-100)).max(initial=0.0))


def _extrapolated(
    parts: Sequence[Floats], orders: Sequence[float], smooth: bool, scales: Floats
) -> tuple[Floats, Floats]:
    values = np.stack(parts)
    sequences = _sequences(values, scales, orders, smooth)
    judged = ((_error(np.tensordot(weights[-3:], values, 1), gain, scales), weights[-1]) for weights, gain in sequences)
    error, chosen = min(judged, key=lambda pair: float((pair[0] / scales).max(initial=0.0)))
    return _combined(chosen, parts), error


def _evened(error: Floats, values: Floats) -> Floats:
    """Return an estimate with a floor, as it passes through 0 at other times than the error does, plus rounding."""
    return np.maximum(error, 0.3 * error.max(axis=0, initial=0.0)) + _ROUNDING * np.abs(values).max(axis=0)


def _combined(weights: Floats, parts: Sequence[Floats]) -> Floats:
    """Return Σ weight × part for weights that sum to 1, keeping every digit that all the parts agree on."""
    return parts[-1] + sum(weight * (part - parts[-1]) for weight, part in zip(weights, parts, strict=True))


def _sequences(values: Floats, scales: Floats, orders: Sequence[float], smooth: bool) -> Iterator[tuple[Floats, float]]:
    """Yield sequences of answers, as rows of weights on the levels, with the most that a halving can gain in each."""
    weights = np.eye(len(values))
    for stage, order in enumerate(orders):
        if len(weights) < (3 if stage else 2):
            break
        gain = 2.0**order if smooth else min(2.0**order, _ROUGH_GAIN)
        yield weights, gain
        if smooth and len(weights) >= 5:
            yield _fitted(weights[-5:], values, scales), _ROUGH_GAIN
        following = weights[1:] + np.diff(weights, axis=0) / (2.0**order - 1)
        if smooth and len(weights) == 3 and _falls_by(weights, values, scales, 2.0**order):
            yield following, gain
        weights = following


def _moves(weights: Floats, values: Floats, scales: Floats) -> list[Floats]:
    return [(move / scales).ravel() for move in np.tensordot(np.diff(weights, axis=0), values, 1)]


def _falls_by(weights: Floats, values: Floats, scales: Floats, gain: float) -> bool:
    """Say whether three answers close in as the theory says, so that removing one more power can be trusted."""
    earlier, later = _moves(weights, values, scales)
    return bool(np.abs(earlier - gain * later).max(initial=0.0) <= 0.25 * np.abs(earlier).max(initial=0.0))


def _fitted(weights: Floats, values: Floats, scales: Floats) -> Floats:
    """Return the weights of Aitken's rule, with one ratio for all the values."""
    moves = [np.clip(move, -1e100, 1e100) for move in _moves(weights, values, scales)]
    ratios = np.maximum([earlier @ later / (later @ later + 1e-60) for earlier, later in pairwise(moves)], 1.5)
    return weights[2:] + np.diff(weights[1:], axis=0) / (ratios[:, None] - 1)


def _error(answers: Floats, gain: float, scales: Floats) -> Floats:
    moves = np.abs(np.diff(answers, axis=0))
    if len(moves) == 1:
        return moves[0]
    earlier, later = (float((move / scales).max(initial=0.0)) for move in moves)
    ratio = earlier / later if later else math.inf
    still_to_come = 1 / min(max(ratio - 1, 0.2), 1.0)
    return np.maximum(still_to_come * moves[1], moves[0] / gain)
