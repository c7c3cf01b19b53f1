"""The master equation p′ = A(t) p of a closed model with exponential or Erlang laws.

A running total N that the state does not determine (as in SIS) has no bound, so only its moments are kept:
with B the part of A's inflow that adds to N, m(x) = E[N; state x] solves m′ = A m + B p, and
E[N_c N_d]′ = Σ_x (B_c m_d + B_d m_c + δ_cd B_c p). All is integrated by an eighth-order Runge-Kutta
method, to a relative 1e-10 a step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...model.curves import Curve
from ...model.errors import ScenarioError
from ...model.flows import InfectionFlow
from ...model.stored import stored
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .chain import CellMove, Chain, StateSpace, stages_obstacle

MOST_STATES = 2_000_000
_MOST_SECONDS = 900.0
_INSTEAD = 'Use method="linear-noise" or "time-shift" for a large population, or simulate().'


@stored("master-solution")
@dataclass(frozen=True, eq=False)
class MasterSolution:
    mean: Floats
    """(times, groups, columns), as are `variance` and `rates`, the mean's derivative."""
    variance: Floats
    rates: Floats
    covariance: Floats
    """(times, columns, columns), with the groups summed."""
    distributions: dict[int, Floats]
    """By column, (times, largest value + 1), for each column that the chain's state determines."""
    size: int


def master_obstacle(system: FlowSystem) -> str | None:
    """Say why the master equation cannot be solved for this system, or return None. It is quick."""
    if reason := stages_obstacle(system):
        return reason
    size = StateSpace(system).size()
    if size > MOST_STATES:
        count = f"{size:.3g}" if size < 10**100 else "over 1e100"
        return f"its state space is too large: up to {count} states, and the most is {MOST_STATES:,}"
    return None


def master_cost(system: FlowSystem) -> float:
    """Return a guess at the seconds. The steps are as many as the fastest state's events, unless all ends sooner."""
    space = StateSpace(system)
    fastest = system.population * max((_top_rate(move, system) for move in space.moves), default=0.0)
    steps = 100 + 0.5 * fastest * system.horizon + 0.3 * len(system.times)
    return 12 * steps * (2e-5 + 2e-9 * (4 + len(space.moves)) * min(space.size(), 10**30))


def solve_master(system: FlowSystem) -> MasterSolution:
    if reason := master_obstacle(system):
        raise ScenarioError(f"The master equation does not apply: {reason}. {_INSTEAD}")
    equation = _Equation(Chain(StateSpace(system)))
    rows = [equation.moments(time, state) for time, state in zip(system.times, equation.march(), strict=True)]
    *moments, laws = zip(*rows, strict=True)
    distributions = {column: np.array([law[column] for law in laws]) for column in laws[0]}
    mean, variance, rates, covariance = map(np.array, moments)
    return MasterSolution(mean, variance, rates, covariance, distributions, equation.size)


def _top_rate(move: CellMove, system: FlowSystem) -> float:
    if not isinstance(move.flow, InfectionFlow):
        return move.rate
    flow = move.flow
    strongest = max(curve.constant or 0.0 for _, curves in flow.by for curve in curves)
    contacts = float(flow.matrix.sum(axis=1).max())
    return move.rate * strongest * contacts * (1 if flow.frequency else system.population) / 4


class _Equation:
    """The unknowns are p, then an m for each free total, then the free totals' products."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._system, self.size = chain, chain.system, len(chain.start)
        self._shape = (self._system.n_groups, len(self._system.columns))
        self._values = np.zeros((self.size, *self._shape))
        self._values[:, :, : len(self._system.states)] = chain.people
        self._free: list[tuple[int, int]] = []
        for total in sorted({jump.total for jump in chain.jumps if jump.total}):
            values = chain.total_by_state(total)
            if values is None:
                self._free.append(total)
            else:
                self._values[:, total[0], total[1]] = values
        self._live = (chain.outflow(chain.jumps) > 0).astype(float)
        self._parts = [self._part(curve) for curve in dict.fromkeys(jump.forcing for jump in chain.jumps)]
        determined = set(range(self._shape[1])) - {column for _, column in self._free}
        self._summed = {column: self._values[:, :, column].sum(axis=1).astype(int) for column in sorted(determined)}

    def march(self) -> Iterator[Floats]:
        """Yield the unknowns at each output time."""
        from scipy.integrate import DOP853  # slow to import, and most callers only ask for the obstacle

        times, free = self._system.times, len(self._free)
        state = np.concatenate([self._chain.start, np.zeros(free * (self.size + free))])
        yield from [state] * int(times[0] == 0)
        budget = _MOST_SECONDS / (12 * (2e-5 + 2e-9 * (4 + len(self._chain.jumps)) * len(state)))
        for start, stop in pairwise(self._edges()):
            derivative = partial(self._derivative, last=np.nextafter(stop, start))  # before a jump at the end
            solver = DOP853(derivative, start, state, stop, rtol=1e-10, atol=1e-14)
            while solver.status == "running" and not self._is_over(solver.y):
                solver.step()
                budget -= 1
                if solver.status == "failed" or budget < 0:
                    raise ScenarioError(f"The master equation needs too many steps past t = {solver.t:g}. {_INSTEAD}")
                due = times[np.searchsorted(times, solver.t_old, "right") : np.searchsorted(times, solver.t, "right")]
                yield from map(solver.dense_output(), due) if len(due) else ()
            state = solver.y
            yield from [state] * np.count_nonzero((times > solver.t) & (times <= stop))

    def moments(self, time: float, state: Floats) -> tuple[Floats, Floats, Floats, Floats, dict[int, Floats]]:
        p, m, products = self._split(state)
        values = self._values.reshape(self.size, -1)
        free = [group * self._shape[1] + column for group, column in self._free]
        mean, change = p @ values, self._split(self._derivative(time, state))
        centred = values - mean
        covariance = (centred.T * p) @ centred
        cross = m @ centred
        covariance[free] += cross
        covariance[:, free] += cross.T
        mean[free] = m.sum(axis=1)
        covariance[np.ix_(free, free)] = products - np.outer(mean[free], mean[free])
        rates = change[0] @ values
        rates[free] = change[1].sum(axis=1)
        variance = np.maximum(np.diag(covariance), 0.0)
        summed = covariance.reshape(*self._shape, *self._shape).sum(axis=(0, 2))
        np.fill_diagonal(summed, np.maximum(np.diag(summed), 0.0))
        laws = {column: np.maximum(np.bincount(counts, p), 0.0) for column, counts in self._summed.items()}
        by_group = (array.reshape(self._shape) for array in (np.maximum(mean, 0.0), variance, rates))
        return (*by_group, summed, laws)  # type: ignore[return-value]

    def _part(self, forcing: Curve) -> tuple[Curve, sparse.csr_array, list[sparse.csr_array], Floats]:
        """Return what one forcing multiplies: its share of A, of each B, and of each free total's rate by state."""
        chain = self._chain
        jumps = [jump for jump in chain.jumps if jump.forcing == forcing]
        adding = [[jump for jump in jumps if jump.total == total] for total in self._free]
        rates = np.array([chain.outflow(some) for some in adding]).reshape(-1, self.size)
        generator = (chain.inflow(jumps) - sparse.diags_array(chain.outflow(jumps))).tocsr()
        return forcing, generator, [chain.inflow(some) for some in adding], rates

    def _derivative(self, time: float, state: Floats, last: float = np.inf) -> Floats:
        p, m, _ = self._split(state)
        change = np.zeros_like(state)
        dp, dm, dproducts = self._split(change)
        for forcing, generator, inflows, rates in self._parts:
            factor = float(forcing(min(time, last))) if forcing.constant is None else forcing.constant
            dp += factor * (generator @ p)
            for row, inflow in enumerate(inflows):
                dm[row] += factor * (generator @ m[row] + inflow @ p)
            if inflows:
                cross = rates @ m.T
                dproducts += factor * (cross + cross.T + np.diag(rates @ p))
        return change

    def _split(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        size, free = self.size, len(self._free)
        end = size * (1 + free)
        return state[:size], state[size:end].reshape(free, size), state[end:].reshape(free, free)

    def _edges(self) -> Floats:
        """Return the edges of the forcings' tables, where the integration restarts so as to miss no pulse."""
        horizon = self._system.horizon
        edges = np.concatenate([[0.0, horizon], *(part[0].table(horizon).edges for part in self._parts)])
        return np.unique(np.minimum(edges, horizon))

    def _is_over(self, state: Floats) -> bool:
        """Say whether all the probability is in states that nothing leaves."""
        return float(np.abs(state[: self.size]) @ self._live) < 1e-12
