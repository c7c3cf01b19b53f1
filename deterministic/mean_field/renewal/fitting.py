"""Several functions at once as piecewise polynomials on common cells, which are halved until all fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Floats
from ....numerics.refinement import TooCostly
from .rule import NODES, POINTS, TAIL

_MOST_CELLS = 60_000
_GRADED = 2.0 ** np.arange(-6, 0)
# Beside the nodes, both ends are looked at: a steep edge could hide beyond the outermost node.
_PLACES = np.append(NODES, [-1 + 1e-7, 1 - 1e-7])
_TO_ENDS = np.vander(_PLACES[POINTS:], POINTS, increasing=True) @ np.linalg.inv(np.vander(NODES, increasing=True))


class Fit(NamedTuple):
    edges: Floats
    values: Floats
    """(cells, functions, POINTS), at each cell's nodes."""


def fit(functions: Callable[[Floats], Floats], cuts: Floats, precision: float, floor: Callable[[Fit], Floats]) -> Fit:
    """`functions` maps x to (functions, *x.shape). They may jump at the `cuts`, and be singular at the first.

    The error allowed is `precision` times the larger of a function's size on the cell and `floor`, which gives
    (cells, functions) from the fit so far.
    """
    edges, values, errors = cuts, *_sampled(functions, cuts[:-1], cuts[1:])
    before = np.full(errors.shape, np.inf)
    while True:
        size, width = np.abs(values).max(axis=2), np.diff(edges)
        noise = (errors > 0.7 * before) & (errors < 1e-7 * size)
        rough = ((errors > precision * np.maximum(size, floor(Fit(edges, values))) + 1e-290) & ~noise).any(axis=1)
        rough &= width > np.maximum(1e-12 * edges[1:], 1e-120 * edges[-1])
        if not rough.any():
            return Fit(edges, values)
        if len(width) > _MOST_CELLS:
            raise TooCostly
        graded = edges[0] + width[0] * _GRADED if rough[0] and edges[0] == 0 else edges[:0]
        finer = np.unique(np.concatenate([edges, (edges[:-1] + width / 2)[rough], graded]))
        parent = np.searchsorted(edges, finer[:-1], side="right") - 1
        fresh = rough[parent]
        edges, values, errors, before = finer, values[parent], errors[parent], before[parent]
        before[fresh] = errors[fresh]
        values[fresh], errors[fresh] = _sampled(functions, edges[:-1][fresh], edges[1:][fresh])


def _sampled(functions: Callable[[Floats], Floats], left: Floats, right: Floats) -> tuple[Floats, Floats]:
    samples = functions(left[:, None] + (right - left)[:, None] * (1 + _PLACES) / 2).transpose(1, 0, 2)
    values = samples[:, :, :POINTS]
    at_ends = np.abs(values @ _TO_ENDS.T - samples[:, :, POINTS:]).max(axis=2)
    # An end that is on the far side of a jump by rounding, or at a pole, says nothing.
    at_ends[(right - left < 1e-7 * right) | (left == 0)] = 0.0
    return values.copy(), np.maximum(np.abs(values @ TAIL.T).sum(axis=2) / 10, at_ends / 2)
