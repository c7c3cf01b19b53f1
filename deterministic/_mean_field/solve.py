"""The choice of a solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model._system import FlowSystem
from .network import Network
from .result import AgeRequest, MeanField, warn_if_short

_MOMENT = 1e-6


def solve_mean_field(
    system: FlowSystem, method: str = "auto", tolerance: float = 1e-6, ages: Sequence[AgeRequest] = ()
) -> MeanField:
    """The mean field of a settled system. It warns if the tolerance could not be reached."""
    from .pde.solver import PdeSolver

    if system.horizon == 0:
        field = solve_mean_field(replace(system, times=np.array([0.0, _MOMENT])), method, tolerance, ages)
        return replace(field, counts=field.counts[:1], error=field.error[:1], rates=field.rates[:1])
    field = PdeSolver(Network(system, ages), tolerance).solve()
    warn_if_short(field)
    return field
