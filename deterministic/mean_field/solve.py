"""The choice of a solver. Each is imported only when it is used, since it has code to compile or load."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...model.flows import InfectionFlow
from ...model.system import FlowSystem
from ...numerics.refinement import relative_size
from .limits import BUDGET, TooFast
from .network import Network
from .result import MeanField, Request

if TYPE_CHECKING:
    from .renewal.solver import RenewalSolver

_STIFF = 2e4
_FIRST_TRY = BUDGET / 400


def solve_mean_field(system: FlowSystem, request: Request) -> MeanField:
    """Return the first answer of a solver that converges on a settled system, or else the best."""
    fields, failures = [], []
    for attempt in _attempts(Network(system, request.ages), request):
        try:
            fields.append(attempt())
        except TooFast as failure:
            failures.append(failure)
        if fields and fields[-1].converged:
            return fields[-1]
    if not fields:
        raise failures[-1].error from None
    return min(fields, key=lambda field: field.reached)


def _attempts(network: Network, request: Request) -> Iterator[Callable[[], MeanField]]:
    """Yield the solvers to try in turn, each with its budget.

    The PDE is quickest if all breaks fit its grid and one step suits the whole run. Otherwise steps must adapt.
    """
    method, tolerance, budget = request.method, request.tolerance, request.effort * BUDGET
    if method == "renewal":
        renewal = _renewal(network, tolerance)
        if refusal := renewal.refusal():
            raise refusal
        yield partial(renewal.solve, budget)
        return
    from .pde.solver import PdeSolver

    pde = PdeSolver(network, tolerance)
    if network.unfactorised or "renewal" not in request.solvers:
        yield partial(pde.solve, budget)
        return
    if method == "pde":
        yield lambda: _cross_checked(pde.solve(budget), network, budget / 8)
        return
    if pde.smooth:
        yield partial(pde.solve, _FIRST_TRY)
    renewal = _renewal(network, tolerance)
    crowded = bool(network.coupling.crowdings) or any(_may_empty(flow) for flow in network.system.infections)
    adaptive = [] if renewal.refusal() else [renewal]
    stiff = network.system.horizon > _STIFF * pde.step
    # Crowding can make a model stiff at any time, and which solver then copes is only found by trying.
    if crowded and not stiff:
        yield from (partial(solver.solve, budget / 100) for solver in adaptive)
    if (stiff or crowded) and "ode" in request.solvers and not any(family.aged for family in network.families):
        from .markov import MarkovSolver

        yield partial(MarkovSolver(network, tolerance).solve, budget / 4)
    if crowded:
        yield partial(pde.solve, budget / 16)
    yield from (partial(solver.solve, budget / 2) for solver in adaptive)
    yield partial(pde.solve, budget / 2)


def _may_empty(flow: InfectionFlow) -> bool:
    """Say whether a force of infection is divided by a count that can fall to 0 while some are still infectious."""
    return flow.frequency and any(state not in flow.among for state, _ in flow.by)


def _cross_checked(field: MeanField, network: Network, budget: float) -> MeanField:
    """Hold a PDE's answer that failed its check to the renewal solver's: what the grid stepped over may not matter."""
    if not field.refuted or network.ages:
        return field
    renewal = _renewal(network, max(field.tolerance / 10, 1e-12))
    with suppress(TooFast):
        if not renewal.refusal() and (other := renewal.solve(budget)).converged:
            error = np.abs(field.counts - other.counts) + other.error
            passed = relative_size(error, field.counts) <= field.tolerance
            return replace(field, error=error, converged=passed, refuted=not passed)
    return field


def _renewal(network: Network, tolerance: float) -> RenewalSolver:
    from .renewal.solver import RenewalSolver

    return RenewalSolver(network, tolerance)
