"""Predicted means and variances, of the whole population and of each group, and the bounds that they must keep.

A count X from 0 to c has 0 ≤ E X ≤ c and Var X ≤ E X (c − E X), which is Bhatia and Davis's inequality.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.stored import stored
from ...model.structure import reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Floats

_ROUNDING = 1e-5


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
    """Turn (times, groups, columns) into parts: the whole population, then each group if there are several."""
    if by_group.shape[1] == 1:
        return by_group.copy()
    return np.concatenate([by_group.sum(axis=1, keepdims=True), by_group], axis=1)


def variance_with_total(by_group: Floats, covariance: Floats) -> Floats:
    parts = with_total(by_group)
    parts[:, 0] = np.diagonal(covariance, axis1=1, axis2=2)
    return parts


def possible(system: FlowSystem, moments: Moments, mean_field: Floats, slack: float | None) -> Moments:
    """Return the moments, with NaN for each that the population could not have.

    One that is past its bound by no more than its errors is set to the bound. `slack` is the approximation's own
    error as a share of a column's largest bias or variance, or None if the errors are not to be trusted.
    """
    people, births = _sources(system)
    born = np.maximum(moments.mean + moments.error, mean_field) @ births
    cap = np.where(births.any(axis=0), np.inf, people)
    margins = [_ROUNDING * (1 + np.abs(part).max(axis=0)) for part in (mean_field, moments.variance)]
    if slack is not None:
        margins[0] = margins[0] + moments.error + slack * np.abs(moments.mean - mean_field).max(axis=0)
        margins[1] = margins[1] + moments.variance_error + slack * moments.variance.max(axis=0)
    mean = _within(moments.mean, people + born, margins[0])
    # The variance is held to the widest law that the mean's margin allows.
    centre = np.where(np.isnan(mean), cap / 2, np.clip(cap / 2, mean - margins[0], mean + margins[0]))
    with np.errstate(invalid="ignore"):
        variance = _within(moments.variance, np.where(np.isinf(cap), np.inf, centre * (cap - centre)), margins[1])
    unknown = np.isnan(variance[:, 0])
    covariance = np.where(unknown[:, :, None] | unknown[:, None, :], np.nan, moments.covariance)
    errors = np.where(np.isnan(mean), np.nan, moments.error), moments.variance_error + 0 * variance
    return Moments(mean, variance, *errors, covariance)


def _within(values: Floats, most: Floats, margin: Floats) -> Floats:
    return np.where((values < -margin) | (values > most + margin), np.nan, np.clip(values, 0, most))


def _sources(system: FlowSystem) -> tuple[Floats, Floats]:
    """Return whom a column can count: the initial people (parts, columns), and the births (birth column, column).

    A total that can count the same person again and again has infinitely many.
    """
    ways, size = system.structure.links, len(system.columns)
    onward = [reachable([state], ways) for state in range(len(system.states))]
    counted = np.zeros((len(onward), size))
    for state, states in enumerate(onward):
        counted[state, list(states)] = 1
    moves = [(flow.source, branch) for flow in system.structure.moves for branch in flow.branches]
    for column in range(len(onward), size):
        counted[:, column] = counted[:, [source for source, to in moves if to.column == column]].any(axis=1)
    endless, births = np.zeros(size), np.zeros((size, size))
    for flow in system.flows:
        for branch in flow.branches:
            ahead = np.zeros(size) if branch.target is None else counted[branch.target]
            endless[branch.column] += np.inf if ahead[branch.column] else 0.0
            if flow in system.births:
                births[branch.column] = np.maximum(births[branch.column], ahead)
                births[branch.column, branch.column] = 1
    return with_total((np.ceil(system.initial_counts) @ counted + endless)[None])[0], births
