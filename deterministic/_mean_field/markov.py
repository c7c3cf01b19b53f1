"""Models in which nothing depends on age, as ordinary differential equations for LSODA.

Its implicit steps are for stiff models, in which the fastest flow is very many times quicker than the run is long.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import integrate, sparse

from ...model._arrays import Floats
from . import limits
from .cohorts import Cohorts
from .coupling import UNDRIVEN
from .layout import Layout
from .network import Network
from .outcomes import Outcome
from .pace import distinct, forcing_marks
from .refine import agreed
from .result import MeanField

_SMALLEST = 1e-200
_WORK_OF_A_DRIVER = 15_000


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
        self._sums = sparse.lil_array((network.coupling.n_exposures, network.width))
        for (state, group), windows in network.coupling.sums.items():
            for exposure, factor in (link for links in windows.values() for link in links):
                self._sums[exposure, network.column(group, state)] += factor
        self._changes, self._sums = self._changes.tocsr()[:-1], self._sums.tocsr()
        self._work_left = 0.0

    def solve(self, budget: float) -> MeanField:
        self._work_left, precision = budget, min(self._tolerance / 100, 1e-6)
        earlier = self._run(max(precision, 1e-12))
        while True:
            precision = max(precision / 100, 3e-14)
            later = self._run(precision)
            rates = np.array([self._slope(time, row) for time, row in zip(self._layout.times, later, strict=True)])
            refined = agreed(earlier, later, rates, precision, self._tolerance * self._layout.scales(later))
            if refined.converged or precision < 1e-13:
                return self._layout.mean_field(refined, "ode", self._tolerance)
            earlier = later

    def _flows(self) -> Iterator[tuple[int, int, float, int, Outcome]]:
        """(source, driver, rate, group, outcome). Births come from a source beyond the record, which holds 1."""
        for group, driver, outcome in self._network.births:
            yield self._network.width, driver, 1.0, group, outcome
        for family in self._network.families:
            (stay,), group = family.stays, family.group
            source = self._network.column(group, stay.state)
            for hazard, outcome in zip(stay.shape.hazards, stay.exits, strict=True):
                yield source, UNDRIVEN, hazard.constant or 0.0, group, outcome
            yield from ((source, m.driver, m.window.curve.constant or 0.0, group, m.outcome) for m in stay.moves)

    def _slope(self, time: float, record: Floats) -> Floats:
        driven = np.array(self._network.coupling.values_at(time, self._sums @ record))
        return self._changes @ (np.append(record, 1.0)[self._sources] * driven[self._drivers])

    def _run(self, precision: float) -> Floats:
        times, horizon, record = self._layout.times, self._system.horizon, self._first
        breaks = [curve.breaks(horizon) for curve in self._network.coupling.forcings]
        stops = distinct(np.concatenate([[0.0], *breaks, forcing_marks(self._network)]), horizon * (1 - 1e-12))
        values = np.tile(record, (len(times), 1))
        for start, stop in pairwise([*stops, horizon]):
            for stepper in self._steps(start, stop, record, precision):
                rows = slice(*np.searchsorted(times - start, [stepper.t_old, stepper.t], side="right"))
                if rows.start < rows.stop:
                    values[rows] = stepper.dense_output()(times[rows] - start).T
                record = stepper.y
        return values

    def _steps(self, start: float, stop: float, record: Floats, precision: float) -> Iterator[integrate.LSODA]:
        """Time is counted from the start, so that the first steps can be as short as they need."""
        inside = start + (stop - start) * (1 - 1e-13)

        def slope(since: float, values: Floats) -> Floats:
            self._work_left -= _WORK_OF_A_DRIVER * (2 + len(self._drivers))
            return self._slope(min(start + since, inside), values)

        stepper = integrate.LSODA(slope, 0.0, record, stop - start, 1e-250, rtol=precision, atol=_SMALLEST)
        while stepper.status == "running":
            stepper.step()
            if stepper.status == "failed" or self._work_left < 0 or self._is_lost(record, stepper.y):
                raise limits.TooFast(self._system, "ode", start + stepper.t)
            yield stepper

    def _is_lost(self, before: Floats, record: Floats) -> bool:
        """In an explosion, or a trough too deep to come back from. The other solvers can tell more."""
        infected = [self._network.infected(values) for values in (before, record)]
        faded = self._network.may_rekindle and infected[1] < 1e15 * _SMALLEST < infected[0]
        return faded or not np.abs(record).max() < limits.LARGEST
