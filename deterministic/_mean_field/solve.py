"""The choice of a solver. Each is imported only when it is used, since it has code to compile or load."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from ...model._system import FlowSystem
from .limits import BUDGET, TooFast
from .network import Network
from .result import AgeRequest, MeanField, warn_if_short

if TYPE_CHECKING:
    from .renewal.solver import RenewalSolver

_STIFF = 2e4
_FIRST_TRY = BUDGET / 400


def solve_mean_field(
    system: FlowSystem,
    method: str = "auto",
    tolerance: float = 1e-6,
    ages: Sequence[AgeRequest] = (),
    effort: float = 1.0,
) -> MeanField:
    """The mean field of a settled system. It warns if the tolerance could not be reached.

    `effort`: the share of the usual work that it may do.
    """
    fields, failures = [], []
    for attempt in _attempts(Network(system, ages), method, tolerance, effort * BUDGET):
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


def _attempts(network: Network, method: str, tolerance: float, budget: float) -> Iterator[Callable[[], MeanField]]:
    """The PDE is quickest if all breaks fit its grid and one step suits the whole run. Otherwise steps must adapt."""
    if method == "renewal":
        renewal = _renewal(network, tolerance)
        if refusal := renewal.refusal():
            raise refusal
        yield partial(renewal.solve, budget)
        return
    from .pde.solver import PdeSolver

    pde = PdeSolver(network, tolerance)
    if method == "pde" or network.unfactorised:
        yield partial(pde.solve, budget)
        return
    if pde.smooth:
        yield partial(pde.solve, _FIRST_TRY)
    if network.system.horizon > _STIFF * pde.step and not any(family.aged for family in network.families):
        from .markov import MarkovSolver

        yield partial(MarkovSolver(network, tolerance).solve, budget / 4)
    if not (renewal := _renewal(network, tolerance)).refusal():
        yield partial(renewal.solve, budget / 2)
    yield partial(pde.solve, budget / 2)


def _renewal(network: Network, tolerance: float) -> RenewalSolver:
    from .renewal.solver import RenewalSolver

    return RenewalSolver(network, tolerance)
