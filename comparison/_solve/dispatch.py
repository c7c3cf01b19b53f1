"""The mean field of either kind of model."""

from __future__ import annotations

from collections.abc import Sequence

from ...deterministic._mean_field.result import AgeRequest, MeanField, warn_if_short
from ...model._errors import refuse
from ...model._system import FlowSystem, System


def mean_field(system: System, method: str, tolerance: float, ages: Sequence[AgeRequest] = ()) -> MeanField:
    if isinstance(system, FlowSystem):
        from ...deterministic._mean_field.solve import solve_mean_field

        return solve_mean_field(system, method, tolerance, ages)
    if method == "renewal":
        raise refuse("method", method, "survival in a pair does not factorise.", 'Use method="pde".')
    from ...deterministic._pairs.solve import solve_pairs

    field = solve_pairs(system, tolerance, ages=ages) if ages else solve_pairs(system, tolerance)
    warn_if_short(field)
    return field
