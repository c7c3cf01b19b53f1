"""The factors of which rates are made, numbered as `van_kampen` wants them: tables, time factors and drivers."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from itertools import pairwise

import numpy as np

from ...model.curves import NO_POINTS, ONE, Curve
from ...model.flows import Flow, InfectionFlow
from ...model.system import FlowSystem
from ...model.tabulate import fit_cells
from ...numerics.arrays import Floats, Ints
from ...numerics.piecewise import Piecewise
from ..rates import Rates

STEADY = 0
"""The table, the time factor, the weighted count and the driver that are always 1."""
FIRST_COUNT = 1
"""The weighted counts of `rates` follow that one."""

_CELLS_A_STRETCH = 16


class Factors:
    """Hands out numbers, and keeps what they stand for."""

    def __init__(self, system: FlowSystem, largest_population: float) -> None:
        self._system, self._largest = system, largest_population
        self._tables: dict[Hashable, int] = {}
        self._drivers: dict[Hashable, int] = {}
        self.tables: list[Floats] = []
        self.time_factors: dict[tuple[int, float, float, float], int] = {}
        self.rates = Rates(system)
        self.drivers: list[tuple[int, int, int, int, int]] = []
        self.contacts: list[tuple[int, int, float]] = []
        self.stops: list[Floats] = []
        """Times that no step may cross."""
        self._driver(ONE, ONE, STEADY, ((STEADY, STEADY, 1.0),))

    @property
    def n_counts(self) -> int:
        return FIRST_COUNT + self.rates.n_counts

    def drivers_of(self, flow: Flow, group: int, ages: Floats) -> Ints:
        population = FIRST_COUNT + self.rates.population(flow.among) if flow.crowded else STEADY
        factors = (flow.forcing[group], flow.crowding[group], population)
        if not isinstance(flow, InfectionFlow):
            return np.full(len(ages), self._driver(*factors, ((STEADY, STEADY, 1.0),)))
        rows, inverse = np.unique(flow.class_of(group, ages), return_inverse=True)
        return np.array([self._driver(*factors, self._force(flow, row)) for row in rows])[inverse]

    def cohort_time_factors(
        self, curve: Callable[[Floats], Floats], panels: Floats, born: float, windows: Floats
    ) -> Ints:
        """A curve of a cohort's age, as one time factor for each window between the given ages."""
        key = (curve, len(panels), panels[-1])
        table = self._table(key, lambda: Piecewise(panels, fit_cells(_finite(curve), panels), 0.0, NO_POINTS))
        return np.array([self._time_factor(table, born, *window) for window in pairwise(born + windows)])

    def openings(self, bands: Floats | None) -> Ints:
        """Return a time factor for each band, which runs while anyone can be in it.

        A mesh leaves a trace of people at ages that no one has, and in an empty band they would set all of X / P.
        """
        if bands is None:
            return np.full(1, STEADY)
        system = self._system
        oldest = max((cohort.ages.end for cohort in system.initial), default=0.0)
        renewed = any(flow.targets and not flow.keep_age for flow in system.flows)
        stops = np.append(bands[1:], math.inf) + (math.inf if renewed else 0.0)
        return np.array([self._time_factor(STEADY, 0.0, *span) for span in zip(bands - oldest, stops, strict=True)])

    def _force(self, flow: InfectionFlow, row: int) -> tuple[tuple[int, int, float], ...]:
        matrix, infectivity, divisors = self.rates.force_of_infection(flow)
        return tuple(
            (FIRST_COUNT + infectivity[j], STEADY if divisors is None else FIRST_COUNT + divisors[j], matrix[row, j])
            for j in np.flatnonzero(matrix[row])
        )

    def _driver(
        self, forcing: Curve, crowding: Curve, population: int, force: tuple[tuple[int, int, float], ...]
    ) -> int:
        key = (forcing, crowding, population, force)
        if key not in self._drivers:
            time_factor = self._time_factor(
                self._table((forcing, "t"), lambda: self._of_time(forcing)), 0.0, -math.inf, math.inf
            )
            table = self._table((crowding, "P"), lambda: crowding.table(self._largest))
            self._drivers[key] = len(self.drivers)
            self.drivers.append((time_factor, table, population, len(self.contacts), len(self.contacts) + len(force)))
            self.contacts += force
        return self._drivers[key]

    def _of_time(self, forcing: Curve) -> Piecewise:
        table = forcing.table(self._system.horizon)
        self.stops += [table.breaks, table.edges[::_CELLS_A_STRETCH]]  # so that no step leaps over a smooth pulse
        return table

    def _time_factor(self, table: int, zero: float, start: float, stop: float) -> int:
        return self.time_factors.setdefault((table, zero, start, stop), len(self.time_factors))

    def _table(self, key: Hashable, make: Callable[[], Piecewise]) -> int:
        if key not in self._tables:
            pieces = make()
            cells = np.zeros((len(pieces.edges), 8))
            cells[:, 0], cells[:, 1], cells[-1, 2] = pieces.edges, np.append(np.diff(pieces.edges), 1.0), pieces.tail
            cells[:-1, 2 : 2 + pieces.coefficients.shape[1]] = pieces.coefficients
            self._tables[key] = len(self.tables)
            self.tables.append(cells)
        return self._tables[key]


def _finite(curve: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda ages: np.nan_to_num(curve(ages), posinf=0.0)
