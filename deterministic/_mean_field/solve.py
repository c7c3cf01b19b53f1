"""The choice of a solver. Each is imported only when it is used, since it has code to compile or load."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...model._system import FlowSystem
from .limits import BUDGET, TooFast
from .network import Network
from .result import AgeRequest, MeanField, warn_if_short

_MOMENT = 1e-6
_FIRST_TRY = BUDGET / 200


def solve_mean_field(
    system: FlowSystem, method: str = "auto", tolerance: float = 1e-6, ages: Sequence[AgeRequest] = ()
) -> MeanField:
    """The mean field of a settled system. It warns if the tolerance could not be reached."""
    if system.horizon == 0:
        field = solve_mean_field(replace(system, times=np.array([0.0, _MOMENT])), method, tolerance, ages)
        return replace(field, counts=field.counts[:1], error=field.error[:1], rates=field.rates[:1])
    fields, failures = [], []
    for attempt in _attempts(Network(system, ages), method, tolerance):
        try:
            fields.append(attempt())
        except TooFast as failure:
            failures.append(failure)
        if fields and fields[-1].converged:
            return fields[-1]
    if not fields:
        raise failures[-1].error from None
    best = min(fields, key=lambda field: field.reached)
    warn_if_short(best)
    return best


def _attempts(network: Network, method: str, tolerance: float) -> Iterator[Callable[[], MeanField]]:
    """The PDE is quickest if all breaks fit its grid and one step suits the whole run. Otherwise panels adapt."""
    pde = None
    if method != "renewal":
        from .pde.solver import PdeSolver

        pde = PdeSolver(network, tolerance)
        if method == "auto" and pde.smooth and not network.unfactorised:
            yield partial(pde.solve, _FIRST_TRY)
    budget = BUDGET
    if method == "renewal" or (method == "auto" and not network.unfactorised):
        from .renewal.solver import RenewalSolver

        renewal = RenewalSolver(network, tolerance)
        if (refusal := renewal.refusal()) is None:
            budget /= 2 if pde else 1
            yield partial(renewal.solve, budget)
        elif pde is None:
            raise refusal
    if pde:
        yield partial(pde.solve, budget)
