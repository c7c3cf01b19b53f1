"""The mean field of either kind of model, by the table of methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..deterministic.mean_field.result import AgeRequest, MeanField, Request, warn_if_short
from ..model.system import System
from .table import require, supporting

_TIGHTEST = 1e-12
"""Rounding errors are not far below this."""


def mean_field(system: System, method: str, tolerance: float, ages: Sequence[AgeRequest] = ()) -> MeanField:
    """Return the mean field of a settled system, with a warning if it has not converged."""
    field = quiet_mean_field(system, Request(method, tolerance, ages))
    warn_if_short(field)
    return field


def quiet_mean_field(system: System, request: Request) -> MeanField:
    """Return the mean field of a settled system. The caller must say so if it has not converged."""
    solve, wanted = require("pde" if request.method == "auto" else request.method, system).load(), request.tolerance
    field: MeanField = solve(system, replace(request, tolerance=max(wanted, _TIGHTEST), solvers=supporting(system)))
    if wanted < _TIGHTEST:
        return replace(field, tolerance=wanted, converged=field.converged and field.reached <= wanted)
    return field
