"""The `rates` of a model, laid out for the mean field's compiled code.

A *driver* is the factor, the same for all ages in a band, that multiplies a flow's rate:

    driver = forcing(t) × crowding(P) × (base + Σ_j weight_j × weighted count_j / its divisor).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.curves import ONE, Curve
from ...model.flows import Band, BirthFlow, Flow, InfectionFlow, age_bands
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints, floats
from ..rates import Rates
from .drivers import Drivers, levels_of, packed
from .schedules import Window

UNDRIVEN = 0
"""The driver that is always 1."""


class Coupling:
    """Numbers the driver of each flow, and lists the weighted counts that the drivers need."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        self._rates = Rates(system)
        self.forcings: list[Curve] = [ONE]
        self.crowdings: list[Curve] = []
        self.watches: dict[frozenset[int], tuple[int, set[int]]] = {}
        """For the states of each count P that crowding reads: its number, and the curves that are read at it."""
        entered = {target for flow in system.flows for target in flow.targets}
        self._occupied = entered | {cohort.state for cohort in system.initial}
        """Lists that differ only by a state that nobody can be in are one count, which is held at a level as one."""
        self._tabulated: dict[float, Drivers] = {}
        self._rows: list[tuple[int, ...]] = [(0, -1, 0, 0, 0, 0)]
        self._bases, self._weights = [1.0], [0.0]
        self._reads = [(0, 0.0)]
        """For each driver, where `values_at` finds its force of infection or fertility, and a factor on that."""

    @property
    def n_counts(self) -> int:
        return self._rates.n_counts

    @cached_property
    def sums(self) -> dict[tuple[int, int], dict[Window, list[tuple[int, float]]]]:
        """For a (state, group): each window, and the weighted counts that its sum adds to, with a factor.

        All drivers must have been handed out before it is read.
        """
        sums: dict[tuple[int, int], Any] = defaultdict(lambda: defaultdict(list))
        for first, group, state, weight, bands in self._rates.terms:
            for count, band in enumerate(age_bands(bands) if weight.constant != 0 else (), first):
                window = Window(weight if weight.constant is None else ONE, *band)
                sums[state, group][window].append((count, weight.constant or 1.0))
        return sums

    @property
    def populations(self) -> Ints:
        """The number of the weighted count P that each watched count is."""
        return np.array([population for population, _ in self.watches.values()], np.int64)

    def transition(self, flow: Flow, group: int) -> int:
        return self._driver(flow, group, 1.0, 0, []) if flow.is_scaled(group) else UNDRIVEN

    def birth(self, flow: BirthFlow, group: int) -> int:
        return self._driver(flow, group, flow.rate[group], self._rates.fertility(flow, group), [1.0])

    def infection(self, flow: InfectionFlow, group: int) -> Iterator[tuple[Band, int]]:
        """Yield a driver for each band of the susceptible's age."""
        force = self._rates.force_of_infection(flow)
        for row, band in enumerate(age_bands(flow.bands), flow.first_class(group)):
            yield band, self._driver(flow, group, 0.0, int(force.infectivity[0]), force.matrix[row], row)

    def drivers(self, outgrown: Drivers | None = None) -> Drivers:
        """Return the drivers for compiled code, with crowding tabulated past the start or past some `outgrown` ones."""
        largest = 16 * outgrown.largest if outgrown else 2 * max(self._system.population, 1.0)
        if largest not in self._tabulated:
            tables, divisors = [curve.table(largest) for curve in self.crowdings], np.full(self.n_counts, -1, np.int64)
            for force in self._rates.forces.values():
                divisors[force.infectivity] = -1 if force.divisors is None else force.divisors
            self._tabulated[largest] = Drivers(
                rows=np.array(self._rows, dtype=np.int64),
                bases=np.array(self._bases),
                weights=np.array(self._weights),
                divisors=divisors,
                crowding=packed(tables),
                jumps=levels_of(tables, list(self.watches.values())),
                largest=largest if tables else np.inf,
                shares=np.zeros(self.n_counts),
            )
        return self._tabulated[largest]

    def values_at(self, time: float, weighted_counts: Floats) -> list[float]:
        """Return the drivers at one instant, from the curves themselves. A weighted count may be inf."""
        felt, forcing, values = weighted_counts.copy(), [float(curve(time)) for curve in self.forcings], []
        for force_of_infection in self._rates.forces.values():
            felt[force_of_infection.infectivity] = force_of_infection(weighted_counts)  # λ_i takes the place of X_i.
        for base, (place, factor), row in zip(self._bases, self._reads, self._rows, strict=True):
            forced, crowded, population = row[:3]
            crowding = 1.0 if crowded < 0 else float(self.crowdings[crowded](weighted_counts[population]))
            values.append((base + (factor * float(felt[place]) if factor else 0.0)) * crowding * forcing[forced])
        return values

    def _driver(self, flow: Flow, group: int, base: float, first: int, weights: ArrayLike, row: int = 0) -> int:
        """Add a driver. Its `weights`, of the weighted counts from `first` on, are a `row` of the contact matrix."""
        crowding, crowded = flow.crowding[group], (-1, 0)
        if crowding.constant is None:
            if (among := frozenset(flow.among) & self._occupied) not in self.watches:
                self.watches[among] = (self._rates.population(flow.among), set())
            crowded = (_place(self.crowdings, crowding), self.watches[among][0])
            self.watches[among][1].add(crowded[0])
        factor = 1.0 if crowding.constant is None else crowding.constant
        forced, scaled = _place(self.forcings, flow.forcing[group]), (factor * floats(weights)).tolist()
        self._rows.append((forced, *crowded, first, len(scaled), len(self._weights)))
        self._reads.append((first + row, factor if scaled else 0.0))
        self._bases.append(factor * base)
        self._weights += scaled
        return len(self._rows) - 1


def _place(curves: list[Curve], curve: Curve) -> int:
    if curve not in curves:
        curves.append(curve)
    return curves.index(curve)
