"""The mean fields that a major outbreak may follow, each with its chance and the law of its shift in time.

With two lineages that are shifted by τ₁ and τ₂, a run follows the mean field from initial cases that are multiplied
by e^(rₖ (τₖ − s)), shifted by s. Any s will do, and for a given lag τ₁ − τ₂ the factors are the same. The sum over
lags is by the midpoint rule. Either lineage may also last alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats
from ..branching.limit import LimitLaw

_LAGS = 15
_TAIL = 1e-3


class Variant(NamedTuple):
    chance: float
    """Given a major outbreak."""
    factors: Floats
    """Of each lineage's initial cases."""
    shifts: Floats
    weights: Floats


def variants(laws: list[LimitLaw], cases: list[float]) -> list[Variant]:
    """The variants of one lineage or of two. The shift s is that of the mean W, weighted by the initial cases."""
    if len(laws) == 1:
        return [Variant(1.0, np.ones(1), laws[0].shifts, laws[0].weights)]
    first, second = laws
    rates, lasts = np.array([[law.growth_rate, 1 - law.extinction] for law in laws]).T
    rate, major = rates.mean(), 1 - first.extinction * second.extinction

    def variant(chance: float, sizes: Floats, shifts: Floats, weights: Floats) -> Variant:
        """sizes: e^(r (τₖ − shifts)) for each lineage."""
        mean = np.average(sizes, weights=cases)
        return Variant(chance / major, (sizes / mean) ** (rates / rate), shifts + np.log(mean) / rate, weights)

    found = [
        variant(lasts[own] * (1 - lasts[1 - own]), np.eye(2)[own], law.shifts, law.weights)
        for own, law in enumerate(laws)
    ]
    (low, high), (least, most) = (np.interp([_TAIL, 1 - _TAIL], np.cumsum(law.weights), law.shifts) for law in laws)
    lags = np.linspace(low - most, high - least, _LAGS)
    joint = [first.weights * np.interp(first.shifts - lag, second.shifts, second.weights, 0, 0) for lag in lags]
    for lag, weights in zip(lags, np.array(joint) / np.sum(joint), strict=True):
        found.append(variant(lasts.prod() * weights.sum(), np.exp([0.0, -rate * lag]), first.shifts, weights))
    return [one._replace(weights=one.weights / one.weights.sum()) for one in found if one.chance > 1e-12]


def shift_law(laws: list[LimitLaw], ways: list[Variant]) -> LimitLaw:
    """The law of the shift over all the variants."""
    if len(laws) == 1:
        return laws[0]
    ends = np.array([np.interp([1e-7, 1 - 1e-7], np.cumsum(way.weights), way.shifts) for way in ways])
    shifts = np.linspace(ends.min(), ends.max(), len(laws[0].shifts))
    each = np.array([np.interp(shifts, way.shifts, way.weights, 0, 0) for way in ways])
    weights = np.array([way.chance for way in ways]) / each.sum(axis=1) @ each
    extinction, rate = laws[0].extinction * laws[1].extinction, (laws[0].growth_rate + laws[1].growth_rate) / 2
    return LimitLaw(extinction, rate, shifts, weights, max(law.misfit for law in laws))
