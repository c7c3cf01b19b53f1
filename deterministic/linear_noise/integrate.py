"""Carry a network's mean, 1/N term and covariance through time.

Steps are by Dormand and Prince's pair of order 5. Where stability alone keeps them short, and the network is
small enough to factorise, backward differences take over.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse

from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .layout import UNIT, apply_jumps
from .moments import variance_with_total, with_total
from .network import Network
from .van_kampen import Entries, Equations, Scratch, derivative, scratch_for

_INSIDE = 1e-13
_OUTPUT_AT_ONCE = 4_000_000
_STABILITY_LIMIT = 2.5  # of step × fastest rate
_PATIENCE = 30
_MOST_IMPLICIT = 2_500


class OutOfReach(Exception):
    """The work allowed does not suffice. The message ends a sentence that says why."""


@dataclass
class Budget:
    """Work in rough nanoseconds. It is counted and not timed, so that results do not depend on the machine."""

    left: float
    spent: float = 0.0

    def spend(self, work: float, reason: str) -> None:
        self.require(work, reason)
        self.left -= work
        self.spent += work

    def require(self, work: float, reason: str) -> None:
        if work > self.left:
            raise OutOfReach(reason)


class MomentSeries(NamedTuple):
    """The moments over time. The first three are (times, parts, columns): see `with_total`."""

    mean: Floats
    bias: Floats
    variance: Floats
    covariance: Floats
    """(times, columns, columns), of the sums over groups."""


def integrate_moments(
    system: FlowSystem, network: Network, times: Floats, tolerance: float, budget: Budget, cause: int | None = None
) -> MomentSeries:
    """Return the moments at these times. With a cause, only its noise is let in."""
    run = _Run(system, network, times, tolerance, budget, cause)
    budget.require(7 * len(network.stops) * network.work, "its curves and cohorts have too many jumps")
    run.jump(0.0)
    with np.errstate(all="ignore"):
        for start, stop in pairwise(network.stops):
            run.advance(start, stop)
            run.jump(stop)
    shape = (len(times), system.n_groups, len(system.columns))
    *by_group, covariance = np.split(run.seen, shape[1] * shape[2] * np.arange(1, 4), axis=1)
    mean, bias, variance = (part.reshape(shape) for part in by_group)
    covariance = covariance.reshape(len(times), shape[2], shape[2])
    return MomentSeries(with_total(mean), with_total(bias), variance_with_total(variance, covariance), covariance)


class _Slope:
    """The derivative between two stops, at which it may jump or be infinite."""

    def __init__(self, equations: Equations, scratch: Scratch, start: float, stop: float) -> None:
        self._equations, self._scratch, self._middle = equations, scratch, (start + stop) / 2
        self._first, self._last = start + _INSIDE * max(start, 1e-9 * stop), stop * (1 - _INSIDE)
        self._shape = (len(scratch.row) - 2, len(scratch.row))
        self._latest: deque[tuple[Floats, Floats]] = deque(maxlen=2)
        self.calls = 0

    def __call__(self, time: float, flat: Floats) -> Floats:
        rows, out = np.ascontiguousarray(flat).reshape(self._shape), np.zeros(self._shape)
        time = float(min(max(time, self._first), self._last))
        derivative(time, float(self._middle), rows, self._equations, self._scratch, out)
        self._latest.append((rows, out))
        self.calls += 1
        return out.ravel()

    def fastest_rate(self) -> float:
        """Estimate the fastest rate from a step's last two stages, which are at one time (Hairer's test)."""
        (rows, out), (other_rows, other_out) = self._latest
        return float(np.linalg.norm(out - other_out) / np.linalg.norm(rows - other_rows))


def _implicit_step(unknowns: int, factorings: float) -> float:
    return 2e5 + 3 * unknowns**2 + factorings * (10 * unknowns**2 + 0.04 * unknowns**3)


class _Run:
    def __init__(
        self, system: FlowSystem, network: Network, times: Floats, tolerance: float, budget: Budget, cause: int | None
    ) -> None:
        self._network, self._times, self._tolerance = network, times, tolerance
        self._budget, self._cause = budget, cause
        noise = network.equations.noise
        let_in = noise.values if cause is None else noise.values * (network.causes == cause)
        self._equations = network.equations._replace(noise=Entries(noise.at, let_in))
        self._scratch = scratch_for(network.equations, network.size, network.n_counts)
        self._observer = _observer(network, len(system.columns))
        self._blocks = np.array([UNIT, *(variables[0] for variables in network.counting)])
        self._block_of = np.searchsorted(self._blocks, np.arange(network.size), side="right") - 1
        self._few = 1e-2 * min([1.0, *(cohort.count for cohort in system.initial)])
        self._allowed, self._step = budget.left, 1e-4 * system.horizon
        self._rows = np.zeros((network.size, network.size + 2))
        self._rows[UNIT, -1] = 1.0
        self.seen = np.zeros((len(times), self._observer.shape[0]))

    def jump(self, time: float) -> None:
        if time in self._network.jumps:
            apply_jumps(self._rows, self._network.jumps[time], self._cause)
        self.seen[self._times == time] = self._observer @ self._rows.ravel()

    def advance(self, start: float, stop: float) -> None:
        slope, y = _Slope(self._equations, self._scratch, start, stop), self._rows.ravel()
        solver = integrate.RK45(slope, start, y, stop, first_step=min(self._step, stop - start), rtol=self._tolerance)
        held_back = 0
        while solver.status == "running":
            self._take_step(solver, slope)
            if isinstance(solver, integrate.RK45):
                self._step = solver.h_abs
                if self._implicit_is_cheaper(solver):
                    held_back += solver.step_size * slope.fastest_rate() > _STABILITY_LIMIT
                if held_back > _PATIENCE and solver.status == "running":
                    solver = integrate.BDF(slope, solver.t, solver.y, stop, rtol=max(self._tolerance / 20, 1e-13))
        self._rows = solver.y.reshape(self._rows.shape).copy()

    def _take_step(self, solver: integrate.OdeSolver, slope: _Slope) -> None:
        calls, factorings = slope.calls, solver.nlu
        solver.atol = solver.rtol * self._sizes(solver.y.reshape(self._rows.shape))
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise OutOfReach(f"its variance grows without bound near time {solver.t:.3g}")
        algebra = 0.0 if solver.nlu == 0 else _implicit_step(solver.n, solver.nlu - factorings)
        self._pay((slope.calls - calls) * self._network.work + algebra, solver.t)
        self._record(solver)

    def _implicit_is_cheaper(self, solver: integrate.OdeSolver) -> bool:
        explicit = 6 * self._network.work * (solver.t_bound - solver.t) / solver.step_size
        implicit = 1000 * _implicit_step(solver.n, 0.2) + (3000 + 10 * solver.n) * self._network.work
        return bool(solver.n <= _MOST_IMPLICIT and implicit < explicit)

    def _pay(self, work: float, time: float) -> None:
        """Spend the work of a step, and give up early if the progress so far puts the horizon out of reach."""
        reason = "its fastest rates need too many steps to reach the horizon"
        self._budget.spend(work, reason)
        spent = self._allowed - self._budget.left
        if spent > 0.15 * self._allowed:
            self._budget.require(spent * (self._times[-1] / time - 1) / 2, reason)

    def _sizes(self, rows: Floats) -> Floats:
        """Return the scales of errors: each state's present size, so that the few are followed as well as the many."""
        sizes = np.abs(np.array([rows.diagonal(), rows[:, -2], rows[:, -1]]))
        variance, bias, mean = np.maximum.reduceat(sizes, self._blocks, axis=1)[:, self._block_of] + self._few
        sd = np.sqrt(variance)
        return np.column_stack([np.outer(sd, sd), bias, mean]).ravel()

    def _record(self, solver: integrate.OdeSolver) -> None:
        first, last = np.searchsorted(self._times, [solver.t_old, solver.t], side="right")
        if first < last:
            between, at_once = solver.dense_output(), max(_OUTPUT_AT_ONCE // solver.n, 1)
            self._budget.spend(3.0 * (last - first) * solver.n, "it has too many output times")
            for index in range(first, last, at_once):
                chosen = slice(index, min(index + at_once, last))
                self.seen[chosen] = (self._observer @ between(self._times[chosen])).T


def _observer(network: Network, n_columns: int) -> sparse.csr_array:
    """Return the matrix from the flattened rows to the four parts of a `MomentSeries`, flattened and joined."""
    width, cells = network.size + 2, len(network.counting)
    variable = np.concatenate(network.counting)
    cell = np.repeat(np.arange(cells), [len(variables) for variables in network.counting])
    pair, column = variable[:, None] * width + variable, cell % n_columns
    own = cell[:, None] == cell
    outputs = [cell, cells + cell, 2 * cells + cell[own.nonzero()[0]], 3 * cells + column[:, None] * n_columns + column]
    inputs = [variable * width + width - 1, variable * width + width - 2, pair[own], pair]
    rows, columns = (np.concatenate([part.ravel() for part in parts]) for parts in (outputs, inputs))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (3 * cells + n_columns**2, network.size * width))
