"""Models in which nothing depends on age, as ordinary differential equations for LSODA.

Its implicit steps are for stiff models, in which the fastest flow is very many times quicker than the run is long.
An answer is checked by integrating the equations' slope along it, at other points than the steps used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse

from ...model.instants import Outcome
from ...numerics.arrays import Array, Floats
from ...numerics.quadrature import cell_integrals, gauss_rule
from ...numerics.refinement import Run, tighten
from . import limits
from .cohorts import Cohorts
from .coupling import UNDRIVEN
from .drivers import SHARP, leaps
from .layout import Layout
from .network import Network
from .result import MeanField
from .time_scales import distinct, forcing_marks

_SMALLEST = 1e-200
_WORK_OF_A_DRIVER = 15_000
_SAMPLES = 64
_Slope = Callable[[float, Floats, Floats], Floats]
"""The derivative of a record, given the time, the record, and the counts to read crowding at."""


class _Step(NamedTuple):
    begin: float
    end: float
    path: Callable[[float | Floats], Floats]
    slope: Callable[[float, Floats], Floats]

    def residual(self) -> Floats:
        """Return the change over the step, less the integral of the equations' slope along its path."""
        times, weights = gauss_rule(4)
        length = self.end - self.begin
        slopes = [self.slope(time, self.path(time)) for time in self.begin + length * times]
        return self.path(self.end) - self.path(self.begin) - length * (weights @ slopes)

    def until(self, happened: Callable[[Floats], Array]) -> _Step:
        """Return the step cut short at its first event, if it has one. That may be over before the step ends."""
        times = np.linspace(self.begin, self.end, _SAMPLES + 1)[1:]
        found = times[happened(self.path(times).T)]
        early, late = (self.begin, found[0]) if len(found) else (self.end, self.end)
        while early < (middle := (early + late) / 2) < late:
            early, late = (early, middle) if happened(self.path(middle)) else (middle, late)
        return self._replace(end=late)


class MarkovSolver:
    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._system, self._tolerance = network, network.system, tolerance
        cohorts = Cohorts(network, self._system.horizon)
        self._layout, self._first = Layout(network, cohorts), cohorts.first_record()
        flows = list(self._flows())
        self._sources, self._drivers = (np.array([flow[part] for flow in flows], dtype=np.int64) for part in (0, 1))
        self._changes = sparse.lil_array((network.width + 1, len(flows)))
        for index, (source, _, rate, group, outcome) in enumerate(flows):
            self._changes[source, index] -= rate
            for column, share in (*outcome.columns, *outcome.restarted):
                self._changes[network.column(group, column), index] += rate * share
        self._sums = sparse.lil_array((network.coupling.n_counts, network.width))
        for (state, group), windows in network.coupling.sums.items():
            for weighted_count, factor in (link for links in windows.values() for link in links):
                self._sums[weighted_count, network.column(group, state)] += factor
        self._changes, self._sums = self._changes.tocsr()[:-1], self._sums.tocsr()
        self._populations, self._work_left = network.coupling.populations, 0.0

    def solve(self, budget: float) -> MeanField:
        self._work_left = budget
        if (refined := tighten(self._runs(), self._tolerance, self._layout.scales)) is None:
            raise limits.TooFast(self._system, "ode", None)
        return self._layout.mean_field(refined, "ode", self._tolerance)

    def _runs(self) -> Iterator[Run]:
        """Yield ever more precise runs. The first is only for comparison, so it has neither rates nor a check."""
        precision = min(self._tolerance / 100, 1e-6)
        yield Run(self._run(max(precision, 1e-12), checked=False)[0], np.empty(0), precision, 0.0)
        while True:
            values, residual = self._run(precision := max(precision / 100, 3e-14), checked=True)
            rows = zip(self._layout.times, values, strict=True)
            rates = [_Regime(self._network, self._slope, row, precision).slope(time, row) for time, row in rows]
            yield Run(values, np.array(rates), precision, residual)
            if precision < 1e-13:
                return

    def _flows(self) -> Iterator[tuple[int, int, float, int, Outcome]]:
        """Yield (source, driver, rate, group, outcome). Births have a source past the record, which holds 1."""
        for group, driver, outcome in self._network.births:
            yield self._network.width, driver, 1.0, group, outcome
        for family in self._network.families:
            (member,), group = family.members, family.group
            source = self._network.column(group, member.state)
            for hazard, outcome in zip(member.schedule.hazards, member.exits, strict=True):
                yield source, UNDRIVEN, hazard.constant or 0.0, group, outcome
            yield from ((source, m.driver, m.window.curve.constant or 0.0, group, m.outcome) for m in member.moves)

    def _slope(self, time: float, record: Floats, counts: Floats) -> Floats:
        weighted_counts = self._sums @ record
        weighted_counts[self._populations] = counts
        driver_values = np.array(self._network.coupling.values_at(time, weighted_counts))
        return self._changes @ (np.append(record, 1.0)[self._sources] * driver_values[self._drivers])

    def _run(self, precision: float, *, checked: bool) -> tuple[Floats, Floats]:
        """Return the records and, if `checked`, the most by which each running total leaves its rate's integral."""
        times, horizon, record = self._layout.times, self._system.horizon, self._first
        breaks = [curve.breaks(horizon) for curve in self._network.coupling.forcings]
        stops = distinct(np.concatenate([[0.0], *breaks, forcing_marks(self._network)]), horizon * (1 - 1e-12))
        values, (residual, worst), ends = np.tile(record, (len(times), 1)), np.zeros((2, len(record))), [0.0]
        for start, stop in pairwise([*stops, horizon]):
            while start < stop:
                for step in self._steps(start, stop, record, precision):
                    rows = slice(*np.searchsorted(times - start, [step.begin, step.end], side="right"))
                    values[rows] = step.path(times[rows] - start).T if rows.start < rows.stop else 0.0
                    if checked and step.end - step.begin > 1e-9 * (stop - start):
                        residual += step.residual()
                        worst = np.maximum(worst, np.abs(residual))
                    record = step.path(step.end)
                    ends.append(start + step.end)
                start = stop if step.end == stop - start else start + step.end
        self._network.by_group(worst)[:, : len(self._system.states)] = 0.0
        return values, worst + self._missed_forcing(np.array(ends)) * np.abs(values).max(axis=0)

    def _missed_forcing(self, edges: Floats) -> float:
        """Return the largest share of a forcing's integral so far that passed unseen between these times."""
        worst = 0.0
        for curve in self._network.coupling.forcings[1:]:
            seen, exact = np.cumsum(cell_integrals(curve, edges, 4)), curve.integral(edges[1:])
            worst = max(worst, float(np.abs(seen - exact).max() / max(exact[-1], 1e-300)))
        return worst

    def _steps(self, start: float, stop: float, record: Floats, precision: float) -> Iterator[_Step]:
        """Yield the steps up to the next level. Time counts from the start, so the first can be very short."""
        inside, regime = start + (stop - start) * (1 - 1e-13), _Regime(self._network, self._slope, record, precision)

        def slope(since: float, values: Floats) -> Floats:
            return regime.slope(min(start + since, inside), values)

        first = 1e-14 * (stop - start) if record.all() and start else 1e-250
        stepper = integrate.LSODA(slope, 0.0, record, stop - start, first, rtol=precision, atol=_SMALLEST)
        arrived = False
        while stepper.status == "running" and not arrived and not regime.has_left(stepper.y):
            before, calls = stepper.y.copy(), stepper.nfev
            stepper.step()
            self._work_left -= (stepper.nfev - calls + 0.1) * _WORK_OF_A_DRIVER * (2 + len(self._drivers))
            if stepper.status == "failed" or self._work_left < 0 or self._is_lost(record, stepper.y):
                raise limits.TooFast(self._system, "ode", start + stepper.t)
            step = _Step(stepper.t_old, stepper.t, stepper.dense_output(), slope)
            if regime.has_levels:
                step = step.until(regime.has_arrived)
                arrived = step.end < stepper.t or bool(regime.has_arrived(stepper.y))
            if regime.leaps(before, step.path(step.end)):
                raise limits.TooFast(self._system, "ode", start + stepper.t)
            yield step

    def _is_lost(self, before: Floats, record: Floats) -> bool:
        """Say whether the counts explode, or fall too low to come back. The other solvers can tell more."""
        infected = [self._network.infected(values) for values in (before, record)]
        faded = self._network.may_resurge and infected[1] < 1e15 * _SMALLEST < infected[0]
        return faded or not np.abs(record).max() < limits.LARGEST


class _Regime:
    """The equations from one record on, while each watched count stays at its level or between the same two."""

    def __init__(self, network: Network, slope: _Slope, record: Floats, precision: float) -> None:
        self._network, self._slope, self._slack = network, slope, max(precision, 1e-12)
        counts, drivers = network.watched(record), network.coupling.drivers()
        while drivers.largest < 2 * counts.max(initial=0.0):
            drivers = network.coupling.drivers(drivers)
        jumps, self._largest = drivers.jumps, drivers.largest
        self._low, self._high, self._narrow = np.full(len(counts), -np.inf), np.full(len(counts), np.inf), jumps.narrow
        self.has_levels = bool(len(jumps.levels))
        for at, watch, _ in jumps.levels.tolist():
            if at <= counts[watch] * (1 + self._slack):
                self._low[watch] = at
            if at >= counts[watch] * (1 - self._slack):
                self._high[watch] = min(at, self._high[watch])
        self._held, self._inside = self._low == self._high, (self._low * (1 + SHARP), self._high * (1 - SHARP))

    def slope(self, time: float, record: Floats) -> Floats:
        """Return the derivative. A count at a level takes the side in [0, 1] that comes nearest to stopping it."""
        counts = np.minimum(np.maximum(self._network.watched(record), self._inside[0]), self._inside[1])
        total, (held,) = self._slope(time, record, counts), self._held.nonzero()
        if not len(held):
            return total
        above = np.where(np.eye(len(counts), dtype=bool)[held], self._inside[0], counts)
        rises, sides = [self._slope(time, record, row) - total for row in above], np.zeros(len(held))
        for index in list(range(len(held))) * (1 if len(held) == 1 else 30):
            total = total - sides[index] * rises[index]
            below, rise = (self._network.watched(part)[held[index]] for part in (total, rises[index]))
            clear = rise < -1e-12 * np.abs(rises[index]).max()
            sides[index] = min(max(-below / rise, 0.0), 1.0) if clear else below + rise >= -1e-12 * np.abs(total).max()
            total = total + sides[index] * rises[index]
        return total

    def has_arrived(self, records: Floats) -> Array:
        """Say for each record whether a count that was between two levels has passed one of them."""
        counts = self._network.watched(records)
        return (~self._held & ((counts < self._low) | (counts > self._high))).any(axis=-1)

    def has_left(self, record: Floats) -> bool:
        """Say whether a count has left its level, or the range in which the levels are known."""
        counts = self._network.watched(record)
        away = np.abs(counts - self._low)[self._held] > 2 * self._slack * self._low[self._held]
        return bool(away.any() or (counts > self._largest).any())

    def leaps(self, before: Floats, after: Floats) -> bool:
        """Say whether a count passes the whole of a narrow stretch between two records."""
        pairs = enumerate(zip(self._network.watched(before), self._network.watched(after), strict=True))
        return any(leaps(self._narrow, watch, *pair) for watch, pair in pairs)
