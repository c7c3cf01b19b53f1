"""Predicted means and variances, of the whole population and of each group."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.stored import stored
from ...numerics.arrays import Floats


@stored("predicted-moments")
@dataclass(frozen=True, eq=False)
class Moments:
    """The first four are (times, parts, columns): see `with_total`. The errors are numerical ones."""

    mean: Floats
    variance: Floats
    error: Floats
    variance_error: Floats
    covariance: Floats
    """(times, columns, columns), of the whole population."""


def with_total(by_group: Floats) -> Floats:
    """From (times, groups, columns) to parts: the whole population, and then each group if there are several."""
    if by_group.shape[1] == 1:
        return by_group.copy()
    return np.concatenate([by_group.sum(axis=1, keepdims=True), by_group], axis=1)


def variance_with_total(by_group: Floats, covariance: Floats) -> Floats:
    parts = with_total(by_group)
    parts[:, 0] = np.diagonal(covariance, axis1=1, axis2=2)
    return parts
