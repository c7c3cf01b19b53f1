"""The even grid that time, ages and durations share: its axes, its step, and the limit as the step goes to 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from itertools import pairwise

import numpy as np

from ...model.curves import Curve
from ...model.laws import HazardLaw, Law, PointMasses
from ...model.tabulate import power_at_zero
from ...numerics.arrays import Array, Floats
from ...numerics.quadrature import gauss_cells
from ...numerics.refinement import Level, Refined, refine
from ...numerics.threads import one_blas_thread

_POINTS = 6
_DEGREE = 7
_FAR = 2.0**40
_NEEDED, _WANTED = 4, 8  # the coarsest step over the finest
DOUBTFUL = 1e-3
"""An estimated relative error in a threshold that is worth a warning."""

_WINDOW = 5
_BELIEVED_ORDER = 5


def settles(law: Law) -> float:
    """Return the age from which a law's hazard is constant, or inf."""
    return 0.0 if law.rate is not None else law.curve.settles if isinstance(law, HazardLaw) else math.inf


def oldest(laws: Iterable[Law], negligible: float) -> float:
    """Return the age that only a negligible share of the start is above."""
    return max((float(law.age_at(-math.log(negligible))) for law in set(laws)), default=0.0)


def outlived(law: Law, start: float, limit: float, negligible: float, besides: float = 0.0) -> float:
    """Return the age, up to `limit`, that a negligible share reach from `start` under a law and a constant hazard."""
    if start >= min(law.end, limit):
        return min(law.end, limit)

    def left(ages: Floats) -> Array:
        spent = law.cumulative_hazard(ages) - law.cumulative_hazard(start) + besides * (ages - start)
        return spent < -math.log(negligible)

    wait = 1.0
    while start + wait < limit and left(np.array(start + wait)):
        wait *= 2
    ages = start + min(wait, limit - start) * np.geomspace(1e-12, 1, 2000)
    return float(ages[min(int(left(ages).sum()), len(ages) - 1)])


def ends(curve: Curve) -> float:
    """Return the age from which a curve is known to be 0, or inf."""
    return curve.settles if math.isfinite(curve.settles) and curve(curve.settles) == 0 else math.inf


def expected(curve: Curve, law: Law, besides: float) -> float:
    """Return ∫ curve × survival, under a law and a constant hazard that may be negative. It may be inf."""
    top = outlived(law, 0.0, min(ends(curve), law.end, _FAR), 1e-16, besides)
    if top == 0:
        return 0.0
    spread = np.append(np.geomspace(1e-9 * min(top, 1.0), top, 1500), np.linspace(0, top, 500))
    edges = np.unique(np.concatenate([spread, law.breaks(top), curve.breaks(top)]))
    ages, weights = gauss_cells(edges, _POINTS)
    alive = np.exp(np.minimum(-law.cumulative_hazard(ages) - besides * ages, 500.0))
    parts = (weights * curve(ages) * alive).sum(axis=1)
    return math.inf if top == _FAR and parts[-50:].sum() > 1e-6 * parts.sum() else float(parts.sum())


def size(span: float, step: float) -> int:
    """Return the points on an axis whose last one stands for all from `span` on. It is 1 if no rate depends on it."""
    return math.ceil(span / step - 1e-9) + 2 if span else 1


def rate_scale(law: Law) -> float:
    """Return one over the time in which much happens under a law."""
    if law.rate is not None:
        return law.rate
    lower, upper = law.quantile([0.25, 0.75])
    return 1.0 / max(float(upper - lower if math.isfinite(upper) else lower), 1e-100)


def typical(curve: Curve, span: float) -> float:
    """Return nearly a curve's highest value on [0, span], though not that of a narrow spike."""
    return float(np.diff(curve.integral(np.linspace(0, span, 33))).max() * 32 / span) if span else float(curve(0.0))


def fixed_ages(laws: Iterable[Law]) -> Floats:
    return np.concatenate([np.empty(0), *(law.ages for law in laws if isinstance(law, PointMasses))])


def first_step(
    longest: float, marks: Sequence[Floats], work: Callable[[float], float], budget: float
) -> tuple[float, bool]:
    """Return the coarsest step, and whether the first set of marks is on its grid.

    It is at most `longest` and divides as many of the sets as it can, so long as enough levels fit the budget.
    """
    for count in range(len(marks), 0, -1):
        unit = _common_unit(np.concatenate(marks[:count]))
        if unit is None or math.isinf(unit) or (count > 1 and unit < longest / 4):
            continue
        parts = max(math.ceil(unit / longest - 1e-9), 1)
        while parts > 1 and work(unit / parts / _WANTED) > budget:
            parts = parts * 3 // 4
        if work(unit / parts / _NEEDED) <= budget:
            return unit / parts, True
    step = longest
    while work(step / _WANTED) > budget and step < 1e200:
        step *= 1.25
    first = marks[0][marks[0] >= step].min(initial=math.inf)  # one jump at least can be on the grid
    step = first / math.ceil(first / step) if first < math.inf else step
    return step, not marks[0].any()


def _common_unit(marks: Floats) -> float | None:
    """Return the greatest number that divides them all: inf if all are 0, and None if there is none to speak of."""
    marks = np.unique(marks[marks > 0])
    if not len(marks):
        return math.inf
    parts = 1
    while len(off := marks[_off_grid(marks * parts / marks[0])]):
        parts *= max(Fraction(off[0] * parts / marks[0]).limit_denominator(100_000).denominator, 2)
        if parts > 100_000:
            return None
    return float(marks[0]) / parts


def _off_grid(steps: Floats) -> Array:
    return np.abs(steps - np.round(steps)) > 1e-12 * steps


def error_orders(laws: Iterable[Law]) -> list[float]:
    """Return the powers of the step in the error. A cumulative hazard like age^p adds some, for small fractional p."""
    powers = {round(power_at_zero(law.cumulative_hazard, 1e-12), 3) for law in laws if law.rate is None}
    broken = [power for power in powers if 0 < power < 2 and power != 1]
    extra = {round(1 + k * power, 3) for power in broken for k in (1, 2, 3) if k * power < 2}
    return sorted({2, 4, 6, 8} | extra | {2 + power for power in broken if power < 1})


def _mean_rises(function: Callable[[Floats], Floats], edges: Floats, breaks: Floats) -> Floats:
    """Return the mean over each cell of how far a function has risen since the cell began."""
    near_zero = edges[1] * 2.0 ** -np.arange(1, 30)
    points = np.union1d(edges, np.append(near_zero, breaks[breaks < edges[-1]]))
    cell = np.searchsorted(edges, points[:-1], side="right") - 1
    nodes, weights = gauss_cells(points, _POINTS)
    rises = function(nodes) - function(edges)[cell, None]
    return np.bincount(cell, (weights * rises).sum(axis=1), len(edges) - 1) / np.diff(edges)


def half_steps(curve: Curve, step: float, points: int) -> Floats:
    """Return a curve's mean before and after each point, weighted by nearness to it, as (2, points).

    These keep the curve's integral and first moment on each cell, wherever it jumps.
    """
    if curve.constant is not None or points == 1:
        return np.full((2, points), float(curve(0.0)))
    edges = step * np.arange(points + 1, dtype=np.float64)
    after = 2 / step * _mean_rises(curve.integral, edges, curve.breaks(edges[-1]))
    before = 2 / step * np.diff(curve.integral(edges))[:-1] - after[:-1]
    mirrored = np.clip(2 * curve(0.0) - after[0], 0.0, 2 * after[0])
    return np.maximum([np.append(mirrored, before), after], 0.0)


def step_survival(law: Law, step: float, points: int) -> Floats:
    """Return the chance of lasting from each point to the next."""
    if law.rate is not None:
        return np.full(points, math.exp(-law.rate * step))
    return np.exp(-step_hazard(law, step, points))


def step_hazard(law: Law, step: float, points: int) -> Floats:
    spent = np.minimum(law.cumulative_hazard(step * np.arange(points + 1)), 1e300)
    return np.where(spent[:-1] < 1e300, np.maximum(np.diff(spent), 0.0), 1e300)


def past(ages: Law, end: float) -> float:
    """Return the share of a law of ages that is at or above `end`."""
    return float(ages.survival(np.nextafter(end, 0))) if math.isfinite(end) else 0.0


def shares(ages: Law, step: float, points: int, end: float = math.inf) -> Floats:
    """Return a law of ages, each shared between the two nearest points. Those from `end` on are left out."""
    within = 1.0 - past(ages, end)
    if points == 1:
        return np.array([within])

    def below(age: Floats) -> Floats:
        return np.minimum(ages.cdf(age), within)

    edges = step * np.arange(points, dtype=np.float64)
    means = below(edges[:-1]) + _mean_rises(below, edges, np.append(ages.breaks(edges[-1]), end))
    parts = np.diff(np.concatenate([[0.0], means, [within]]))
    return np.where(parts > 1e-14, parts, 0.0)


def places(times: Floats, step: float) -> Floats:
    """Return times in steps: whole numbers for those that only rounding keeps off the grid."""
    return np.where(_off_grid(times / step), times / step, np.round(times / step))


def sampled(nodes: Floats, step: float, times: Floats, corners: Floats) -> tuple[Floats, Floats]:
    """Return values and slopes at any times, from splines through the values on the grid that do not cross a corner."""
    from scipy.interpolate import make_interp_spline

    last = len(nodes) - 1
    cuts = np.unique(np.clip(np.round(np.append(corners / step, [0, last])), 0, last)).astype(int)
    at = places(times, step)
    firsts = np.append(np.searchsorted(at, cuts[:-1]), len(at))
    values, slopes = np.empty((2, len(times), nodes.shape[1]))
    for (low, high), (first, stop) in zip(pairwise(cuts), pairwise(firsts), strict=True):
        if first < stop:
            rises = nodes[low : high + 1] - nodes[low]
            spline = make_interp_spline(np.arange(low, high + 1), rises, min(_DEGREE, high - low), check_finite=False)
            values[first:stop] = nodes[low] + spline(at[first:stop])
            slopes[first:stop] = spline(at[first:stop], 1)
    on_grid = at % 1 == 0
    values[on_grid] = nodes[at[on_grid].astype(int)]
    return values, slopes / step


def step_limit(
    solve: Callable[[int], Level], tolerance: float, budget: float, orders: Sequence[float], aligned: bool
) -> Refined:
    """Return a scheme's limit as its step goes to 0. solve(m) runs with the coarsest step cut in m parts.

    Halving the step of a scheme with two or three axes costs 8 or 16 times as much. So where all jumps are on the grid,
    and the error has its expansion in powers of the step, the step is cut in 1, 2, 3, 4, 6, 8, 12, ... parts
    (Bulirsch's sequence), and the last few answers are extrapolated. `refine` judges these by how far they still move.
    """
    parts: list[int] = []
    levels: list[Level] = []

    def extrapolated(index: int) -> Level:
        parts.append(index + 1 if index < 3 else 2 * parts[-2])
        levels.append(solve(parts[-1]))
        del levels[:-_WINDOW]
        return _at_step_zero(levels, parts[-_WINDOW:], orders)

    with one_blas_thread():  # the matrices are small, and on a busy machine threads make them 20 times slower
        if aligned:
            refined = refine(extrapolated, tolerance, budget, orders=(_BELIEVED_ORDER,))
        else:
            refined = refine(lambda halvings: solve(2**halvings), tolerance, budget, orders=orders, smooth=False)
    assert refined is not None
    return refined


def relative_errors(refined: Refined) -> Floats:
    """Return the relative errors of the first row of values. A second row may give floors for their sizes."""
    return refined.error[0] / np.maximum(np.abs(refined.values).max(axis=0), 1e-300)


def _at_step_zero(levels: list[Level], parts: list[int], orders: Sequence[float]) -> Level:
    powers = np.array([0, *orders[: len(parts) - 1]], float)
    weights = np.linalg.solve((parts[-1] / np.array(parts)) ** powers[:, None], np.eye(len(parts))[0])
    values, *extras = (
        arrays[-1] + sum(weight * (array - arrays[-1]) for weight, array in zip(weights, arrays, strict=True))
        for arrays in zip(*((level.values, *level.extras) for level in levels), strict=True)
    )
    return Level(values, levels[-1].work, tuple(extras))
