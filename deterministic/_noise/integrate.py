"""Carry a network's mean, 1/N term and covariance through time, by Dormand and Prince's pair of order 5."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse

from ...model._arrays import Floats
from ...model._system import FlowSystem
from .kernel import Entries, derivative, scratch_for
from .kicks import apply
from .layout import UNIT
from .moments import variance_with_total, with_total
from .network import Network

_INSIDE = 1e-13
_OUTPUT_AT_ONCE = 4_000_000


class OutOfReach(Exception):
    """The work allowed does not suffice. The message ends a sentence that says why."""


@dataclass
class Budget:
    """Work in rough nanoseconds. It is counted and not timed, so that results do not depend on the machine."""

    left: float

    def spend(self, work: float, reason: str) -> None:
        self.require(work, reason)
        self.left -= work

    def require(self, work: float, reason: str) -> None:
        if work > self.left:
            raise OutOfReach(reason)


class Course(NamedTuple):
    """The first three are (times, parts, columns): see `with_total`."""

    mean: Floats
    bias: Floats
    variance: Floats
    covariance: Floats
    """(times, columns, columns), of the sums over groups."""


def course(
    system: FlowSystem, network: Network, times: Floats, tolerance: float, budget: Budget, cause: int | None = None
) -> Course:
    """With a cause, only its noise is let in."""
    run = _Run(system, network, times, tolerance, budget, cause)
    budget.require(7 * len(network.stops) * network.work, "its curves and cohorts have too many jumps")
    run.kick(0.0)
    with np.errstate(all="ignore"):
        for start, stop in pairwise(network.stops):
            run.advance(start, stop)
            run.kick(stop)
    shape = (len(times), system.n_groups, len(system.columns))
    *by_group, covariance = np.split(run.seen, shape[1] * shape[2] * np.arange(1, 4), axis=1)
    mean, bias, variance = (part.reshape(shape) for part in by_group)
    covariance = covariance.reshape(len(times), shape[2], shape[2])
    return Course(with_total(mean), with_total(bias), variance_with_total(variance, covariance), covariance)


class _Run:
    def __init__(
        self, system: FlowSystem, network: Network, times: Floats, tolerance: float, budget: Budget, cause: int | None
    ) -> None:
        self._network, self._times, self._tolerance, self._budget, self._cause = (
            network,
            times,
            tolerance,
            budget,
            cause,
        )
        noise = network.equations.noise
        let_in = noise.values if cause is None else noise.values * (network.causes == cause)
        self._equations = network.equations._replace(noise=Entries(noise.at, let_in))
        self._scratch = scratch_for(network.equations, network.size, network.n_gauges)
        self._observer = _observer(network, len(system.columns))
        self._blocks = np.array([UNIT, *(variables[0] for variables in network.counting)])
        self._block_of = np.searchsorted(self._blocks, np.arange(network.size), side="right") - 1
        self._few = 1e-2 * min([1.0, *(cohort.count for cohort in system.initial)])
        self._allowed, self._step = budget.left, 1e-4 * system.horizon
        self._rows = np.zeros((network.size, network.size + 2))
        self._rows[UNIT, -1] = 1.0
        self.seen = np.zeros((len(times), self._observer.shape[0]))

    def kick(self, time: float) -> None:
        if time in self._network.kicks:
            apply(self._rows, self._network.kicks[time], self._cause)
        self.seen[self._times == time] = self._observer @ self._rows.ravel()

    def advance(self, start: float, stop: float) -> None:
        shape, middle = self._rows.shape, (start + stop) / 2
        low, high = start + _INSIDE * min(stop, 1e3 * start + 1e-9 * stop), stop * (1 - _INSIDE)

        def slope(time: float, flat: Floats) -> Floats:
            out = np.zeros(shape)
            derivative(
                float(min(max(time, low), high)), middle, flat.reshape(shape), self._equations, self._scratch, out
            )
            return out.ravel()

        first = min(self._step, stop - start)
        solver = integrate.RK45(slope, start, self._rows.ravel(), stop, first_step=first, rtol=self._tolerance)
        while solver.status == "running":
            calls = solver.nfev
            solver.atol = self._absolute_tolerance(solver.y.reshape(shape))
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                raise OutOfReach(f"its variance grows without bound near time {solver.t:.3g}")
            self._pay(solver.nfev - calls, solver.t)
            self._record(solver)
        self._rows, self._step = solver.y.reshape(shape), solver.h_abs

    def _pay(self, calls: int, time: float) -> None:
        """Give up early if the pace so far shows that the horizon is out of reach."""
        reason = "its fastest rates need too many steps to reach the horizon"
        self._budget.spend(calls * self._network.work, reason)
        spent = self._allowed - self._budget.left
        if spent > 0.15 * self._allowed:
            self._budget.require(spent * (self._times[-1] / time - 1) / 2, reason)

    def _absolute_tolerance(self, rows: Floats) -> Floats:
        """Relative to the present size of each state, so that the few infected are followed as well as the many."""
        sizes = np.abs(np.array([rows.diagonal(), rows[:, -2], rows[:, -1]]))
        variance, bias, mean = np.maximum.reduceat(sizes, self._blocks, axis=1)[:, self._block_of] + self._few
        sd = np.sqrt(variance)
        return self._tolerance * np.column_stack([np.outer(sd, sd), bias, mean]).ravel()

    def _record(self, solver: integrate.OdeSolver) -> None:
        first, last = np.searchsorted(self._times, [solver.t_old, solver.t], side="right")
        if first < last:
            between, at_once = solver.dense_output(), max(_OUTPUT_AT_ONCE // solver.n, 1)
            self._budget.spend(3.0 * (last - first) * solver.n, "it has too many output times")
            for index in range(first, last, at_once):
                chosen = slice(index, min(index + at_once, last))
                self.seen[chosen] = (self._observer @ between(self._times[chosen])).T


def _observer(network: Network, n_columns: int) -> sparse.csr_array:
    """From the kernel's rows, flattened, to the four parts of a `Course`, flattened and joined."""
    width, cells = network.size + 2, len(network.counting)
    variable = np.concatenate(network.counting)
    cell = np.repeat(np.arange(cells), [len(variables) for variables in network.counting])
    pair, column = variable[:, None] * width + variable, cell % n_columns
    own = cell[:, None] == cell
    outputs = [cell, cells + cell, 2 * cells + cell[own.nonzero()[0]], 3 * cells + column[:, None] * n_columns + column]
    inputs = [variable * width + width - 1, variable * width + width - 2, pair[own], pair]
    rows, columns = (np.concatenate([part.ravel() for part in parts]) for parts in (outputs, inputs))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (3 * cells + n_columns**2, network.size * width))
