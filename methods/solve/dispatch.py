"""The mean field of either kind of model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...deterministic.mean_field.result import AgeRequest, MeanField, warn_if_short
from ...model.errors import refuse
from ...model.pairs import PairSystem
from ...model.system import FlowSystem, System

_TIGHTEST = 1e-12
"""Rounding errors are not far below this."""


def mean_field(system: System, method: str, tolerance: float, ages: Sequence[AgeRequest] = ()) -> MeanField:
    """It warns if the tolerance could not be reached."""
    field = _solved(system, method, max(tolerance, _TIGHTEST), ages)
    if tolerance < _TIGHTEST:
        warned, field = not field.converged, replace(field, tolerance=tolerance, converged=field.reached <= tolerance)
        if not warned:
            warn_if_short(field)
    return field


def _solved(system: System, method: str, tolerance: float, ages: Sequence[AgeRequest]) -> MeanField:
    if isinstance(system, FlowSystem):
        from ...deterministic.mean_field.solve import solve_mean_field

        return solve_mean_field(system, method, tolerance, ages)
    if method == "renewal":
        raise refuse("method", method, "survival in a pair does not factorise.", 'Use method="pde".')
    from ...deterministic.pairs.solve import solve_pairs

    assert isinstance(system, PairSystem)
    field = solve_pairs(system, tolerance, ages)
    warn_if_short(field)
    return field
