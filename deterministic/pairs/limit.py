"""The limit of a scheme as its step goes to 0.

Halving the step of a scheme with two or three axes costs 8 or 16 times as much. So where all jumps are on the grid,
and the error has its expansion in powers of the step, the step is cut in 1, 2, 3, 4, 6, 8, 12, ... parts (Bulirsch's
sequence), and the last few answers are extrapolated. `refine` judges these extrapolations by how far they still move.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.refinement import Level, Refined, refine
from ...numerics.threads import one_blas_thread

DOUBTFUL = 1e-3
"""An estimated relative error in a threshold that is worth a warning."""

_WINDOW = 5
_BELIEVED_ORDER = 5


def limit(
    solve: Callable[[int], Level], tolerance: float, budget: float, orders: Sequence[float], aligned: bool
) -> Refined:
    """solve(m) runs with the coarsest step cut in m parts."""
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
    """Of the first row of values. A second row may give the least sizes that they are judged against."""
    return refined.error[0] / np.maximum(np.abs(refined.values).max(axis=0), 1e-300)


def _at_step_zero(levels: list[Level], parts: list[int], orders: Sequence[float]) -> Level:
    powers = np.array([0, *orders[: len(parts) - 1]], float)
    weights = np.linalg.solve((parts[-1] / np.array(parts)) ** powers[:, None], np.eye(len(parts))[0])
    values, *extras = (
        arrays[-1] + sum(weight * (array - arrays[-1]) for weight, array in zip(weights, arrays, strict=True))
        for arrays in zip(*((level.values, *level.extras) for level in levels), strict=True)
    )
    return Level(values, levels[-1].work, tuple(extras))
