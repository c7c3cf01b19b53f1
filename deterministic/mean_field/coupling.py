"""The `rates` of a model, laid out for the mean field's compiled code.

A *driver* is the factor, the same for all ages in a band, that multiplies a flow's rate:

    driver = forcing(t) × crowding(P) × (base + Σ_j weight_j × weighted count_j / its divisor).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ...model.curves import ONE, Curve
from ...model.flows import Band, BirthFlow, Flow, InfectionFlow, age_bands
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from ..rates import Rates
from .crowding_jumps import levels_of
from .drivers import Curves, Drivers, Levels
from .schedules import Window

UNDRIVEN = 0
"""The driver that is always 1."""


class Coupling:
    """Hands out drivers, and notes what must be summed for them."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        self._rates = Rates(system)
        self.forcings: list[Curve] = [ONE]
        self.crowdings: list[Curve] = []
        self.watches: dict[frozenset[int], tuple[int, set[int]]] = {}
        """For the states of each count P that crowding reads: its number, and the curves that are read at it."""
        self._occupied = {cohort.state for cohort in system.initial}
        """Lists that differ only by a state that nobody can be in are one count, which is held at a level as one."""
        self._occupied |= {to.target for flow in system.flows for to in flow.branches if to.target is not None}
        self._levels: dict[float, Levels] = {}
        self._rows: list[tuple[int, ...]] = [(0, -1, 0, 0, 0, 0)]
        self._bases, self._weights = [1.0], [0.0]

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

    @cached_property
    def _divisors(self) -> Ints:
        """For each weighted count, the one that divides it, or −1."""
        divisors = np.full(self.n_counts, -1, np.int64)
        for force in self._rates.forces.values():
            divisors[force.infectivity] = -1 if force.divisors is None else force.divisors
        return divisors

    @property
    def jumps(self) -> bool:
        """Whether a crowding curve jumps, as far as it is first tabulated."""
        return bool(self._first_levels())

    def is_at_a_level(self, weighted_counts: Floats) -> bool:
        """Say whether a count at the start is at a jump in crowding."""
        return any(math.isclose(weighted_counts[weighted_count], at) for at, _, weighted_count in self._first_levels())

    def _first_levels(self) -> list[tuple[float, int, int]]:
        return self.drivers(2 * max(self._system.population, 1.0)).jumps.levels.tolist() if self.crowdings else []

    def transition(self, flow: Flow, group: int) -> int:
        return self._driver(flow, group, 1.0) if flow.is_scaled(group) else UNDRIVEN

    def birth(self, flow: BirthFlow, group: int) -> int:
        return self._driver(flow, group, flow.rate[group], self._rates.fertility(flow, group), [1.0])

    def infection(self, flow: InfectionFlow, group: int) -> list[tuple[Band, int]]:
        """A driver for each band of the susceptible's age."""
        force = self._rates.force_of_infection(flow)
        rows = zip(age_bands(flow.bands), force.matrix[flow.first_class(group) :], strict=False)
        return [(band, self._driver(flow, group, 0.0, int(force.infectivity[0]), row)) for band, row in rows]

    def drivers(self, largest_population: float) -> Drivers:
        """For compiled code. Crowding is tabulated up to the given size."""
        if largest_population not in self._levels:
            tables = [curve.table(largest_population) for curve in self.crowdings]
            self._levels[largest_population] = levels_of(tables, list(self.watches.values()))
        return Drivers(
            rows=np.array(self._rows, dtype=np.int64),
            bases=np.array(self._bases),
            weights=np.array(self._weights),
            divisors=self._divisors,
            crowding=packed(self.crowdings, largest_population),
            jumps=self._levels[largest_population],
            ratios=np.zeros(self.n_counts),
        )

    def values_at(self, time: float, weighted_counts: Floats) -> list[float]:
        """The drivers at one instant, from the curves themselves. Weighted counts may be inf."""
        divisors = np.append(weighted_counts, 1.0)[self._divisors]
        ratios = np.divide(weighted_counts, divisors, out=np.zeros_like(weighted_counts), where=divisors > 0)
        forcing, values = [float(curve(time)) for curve in self.forcings], []
        for base, (forced, crowded, population, first, terms, start) in zip(self._bases, self._rows, strict=True):
            weights = np.array(self._weights[start : start + terms])
            total = base + float(weights[weights > 0] @ ratios[first : first + terms][weights > 0])
            crowding = 1.0 if crowded < 0 else float(self.crowdings[crowded](weighted_counts[population]))
            values.append(total * crowding * forcing[forced])
        return values

    def _driver(self, flow: Flow, group: int, base: float, first: int = 0, weights: Iterable[float] = ()) -> int:
        crowding, tabulated = flow.crowding[group], (-1, 0)
        if crowding.constant is None:
            if (among := frozenset(flow.among) & self._occupied) not in self.watches:
                self.watches[among] = (self._rates.population(flow.among), set())
            tabulated = (_place(self.crowdings, crowding), self.watches[among][0])
            self.watches[among][1].add(tabulated[0])
        factor = 1.0 if crowding.constant is None else crowding.constant
        scaled = [factor * weight for weight in weights]
        self._rows.append(
            (_place(self.forcings, flow.forcing[group]), *tabulated, first, len(scaled), len(self._weights))
        )
        self._bases.append(factor * base)
        self._weights += scaled
        return len(self._rows) - 1


def packed(curves: list[Curve], upper: float) -> Curves:
    tables = [curve.table(upper) for curve in curves]
    starts = np.cumsum([0, *(len(table.edges) for table in tables)])
    coefficients = np.zeros((starts[-1], max((table.coefficients.shape[1] for table in tables), default=1)))
    for stop, table in zip(starts[1:], tables, strict=True):
        coefficients[stop - len(table.edges) : stop - 1, : table.coefficients.shape[1]] = table.coefficients
        coefficients[stop - 1, 0] = table.tail
    edges = np.concatenate([np.empty(0), *(table.edges for table in tables)])
    return Curves(starts.astype(np.int64), edges, coefficients)


def _place(curves: list[Curve], curve: Curve) -> int:
    if curve not in curves:
        curves.append(curve)
    return curves.index(curve)
