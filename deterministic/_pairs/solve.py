"""The mean field of a model of pairs, refined to a tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...model._arrays import Floats
from ...model._errors import ScenarioError
from ...model._pairs import PairSystem
from .._mean_field.refine import Level
from .._mean_field.result import AgeRequest, MeanField
from . import grid
from .limit import limit

_BUDGET = 6e9
"""Cells times steps: some ten seconds."""
_FEWEST_STEPS = 8

TOO_MANY_CLOCKS = (
    "An infection has too many clocks for a grid when rates also depend on people's own ages, "
    "or births on a pair's duration."
)


class Scheme(Protocol):
    pace: float

    @property
    def marks(self) -> Floats: ...

    @property
    def corners(self) -> Floats: ...

    def work(self, step: float) -> float: ...

    def tallies(self, step: float, steps: int) -> Floats: ...


def is_ageless(system: PairSystem) -> bool:
    return not system.aged and system.births.constant is not None


def solve_pairs(system: PairSystem, tolerance: float, ages: Sequence[AgeRequest] = ()) -> MeanField:
    if ages:
        raise ScenarioError("The mean field of a model of pairs has no histograms of age. Use simulate(..., ages=...).")
    if any(one.count for one in system.singles[2:]) and not is_ageless(system):
        raise ScenarioError(f"{TOO_MANY_CLOCKS} Use simulate, which takes any model of pairs.")
    scheme = _scheme(system, max(0.02 * tolerance, 1e-14))
    longest = min(1 / max(scheme.pace, 1e-100), system.horizon / _FEWEST_STEPS)
    coarsest, aligned = grid.first_step(longest, [scheme.marks, system.times], scheme.work, _BUDGET)

    def level(parts: int) -> Level:
        step = coarsest / parts
        nodes = scheme.tallies(step, math.ceil(system.horizon / step - 1e-9))
        _require_finite(nodes, step)
        counts, rates = grid.sampled(nodes, step, system.times, scheme.corners)
        return Level(counts @ system.sums, scheme.work(step), (rates @ system.sums,))

    orders = grid.error_orders([system.splits, *system.aids, *system.dies])
    refined = limit(level, tolerance, _BUDGET, orders, aligned)
    return MeanField(
        counts=np.maximum(refined.values, 0.0)[:, None],
        error=refined.error[:, None],
        rates=refined.extras[0][:, None],
        method="pde",
        tolerance=tolerance,
        converged=refined.converged,
    )


def _scheme(system: PairSystem, negligible: float) -> Scheme:
    if is_ageless(system):
        from .epidemic import Epidemic

        return Epidemic(system, negligible)
    from .demography import Demography

    return Demography(system, negligible)


def _require_finite(nodes: Floats, step: float) -> None:
    wild = ~(np.abs(nodes) < 1e150).all(axis=1)
    if wild.any():
        raise ScenarioError(
            f"The population explodes: it is past 1e150 by t = {step * wild.argmax():.4g}. "
            "End the run sooner, or check `births`."
        )
