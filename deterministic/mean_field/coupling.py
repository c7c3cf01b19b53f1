"""How the population acts on its own members.

An *exposure* is a sum over people: of infectivity, of fertility or of heads. A *driver* is the factor, the same
for all ages in a band, that multiplies a flow's rate:

    driver = forcing(t) × crowding(P) × (base + Σ_j weight_j × exposure_j / its divisor).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import pairwise

import numpy as np

from ...model.curves import ONE, Curve
from ...model.system import BirthFlow, Flow, FlowSystem, InfectionFlow
from ...numerics.arrays import Floats
from .drive import Curves, Drivers, Levels
from .levels import levels_of
from .shapes import Window

Band = tuple[float, float]
ALL_AGES: Band = (0.0, math.inf)
UNDRIVEN = 0
"""The driver that is always 1."""


class Coupling:
    """Hands out drivers, and notes what must be summed for them."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        self.sums: dict[tuple[int, int], dict[Window, list[tuple[int, float]]]] = defaultdict(lambda: defaultdict(list))
        """For a (state, group): each window, and the exposures that its sum adds to, with a factor."""
        self.forcings: list[Curve] = [ONE]
        self.crowdings: list[Curve] = []
        self.watches: dict[frozenset[int], tuple[int, set[int]]] = {}
        """For the states of each count P that crowding reads: its exposure, and the curves that are read at it."""
        self._occupied = {cohort.state for cohort in system.initial}
        """Lists that differ only by a state that nobody can be in are one count, which is held at a level as one."""
        self._occupied |= {to.target for flow in system.flows for to in flow.branches if to.target is not None}
        self._levels: dict[float, Levels] = {}
        self._divisors: list[int] = []
        self._blocks: dict[Hashable, int] = {}
        self._rows: list[tuple[int, ...]] = [(0, -1, 0, 0, 0, 0)]
        self._bases, self._weights = [1.0], [0.0]

    @property
    def n_exposures(self) -> int:
        return len(self._divisors)

    @property
    def jumps(self) -> bool:
        """Whether a crowding curve jumps, as far as it is first tabulated."""
        return bool(self._first_levels())

    def is_at_a_level(self, exposures: Floats) -> bool:
        """Say whether a count at the start is at a jump in crowding."""
        return any(math.isclose(exposures[exposure], at) for at, _, exposure in self._first_levels())

    def _first_levels(self) -> list[tuple[float, int, int]]:
        return self.drivers(2 * max(self._system.population, 1.0)).jumps.levels.tolist() if self.crowdings else []

    def transition(self, flow: Flow, group: int) -> int:
        plain = flow.forcing[group].constant == 1 and flow.crowding[group].constant == 1
        return UNDRIVEN if plain else self._driver(flow, group, 1.0)

    def birth(self, flow: BirthFlow, group: int) -> int:
        fertility = self._summed([(state, group, curves[group], ALL_AGES) for state, curves in flow.by])
        return self._driver(flow, group, flow.rate[group], fertility, [1.0])

    def infection(self, flow: InfectionFlow, group: int) -> list[tuple[Band, int]]:
        """A driver for each band of the susceptible's age."""
        contacts, first = flow.contacts, self._infectivity(flow)
        if contacts is None or contacts.bands is None:
            weights = [1.0] if contacts is None else contacts.matrix[group]
            return [(ALL_AGES, self._driver(flow, group, 0.0, first, weights))]
        rows = zip(_bands(contacts.bands), contacts.matrix, strict=True)
        return [(band, self._driver(flow, group, 0.0, first, row)) for band, row in rows]

    def drivers(self, largest_population: float) -> Drivers:
        """For compiled code. Crowding is tabulated up to the given size."""
        if largest_population not in self._levels:
            tables = [curve.table(largest_population) for curve in self.crowdings]
            self._levels[largest_population] = levels_of(tables, list(self.watches.values()))
        return Drivers(
            rows=np.array(self._rows, dtype=np.int64),
            bases=np.array(self._bases),
            weights=np.array(self._weights),
            divisors=np.array(self._divisors, dtype=np.int64),
            crowding=packed(self.crowdings, largest_population),
            jumps=self._levels[largest_population],
            ratios=np.zeros(self.n_exposures),
        )

    def values_at(self, time: float, exposures: Floats) -> list[float]:
        """The drivers at one instant, from the curves themselves. Exposures may be inf."""
        divisors = np.append(exposures, 1.0)[self._divisors]
        ratios = np.divide(exposures, divisors, out=np.zeros_like(exposures), where=divisors > 0)
        forcing, values = [float(curve(time)) for curve in self.forcings], []
        for base, (forced, crowded, population, first, terms, start) in zip(self._bases, self._rows, strict=True):
            weights = np.array(self._weights[start : start + terms])
            total = base + float(weights[weights > 0] @ ratios[first : first + terms][weights > 0])
            crowding = 1.0 if crowded < 0 else float(self.crowdings[crowded](exposures[population]))
            values.append(total * crowding * forcing[forced])
        return values

    def _driver(self, flow: Flow, group: int, base: float, first: int = 0, weights: Iterable[float] = ()) -> int:
        crowding, crowd = flow.crowding[group], (-1, 0)
        if crowding.constant is None:
            everyone = [(state, g, ONE, ALL_AGES) for state in flow.among for g in range(self._system.n_groups)]
            if (among := frozenset(flow.among) & self._occupied) not in self.watches:
                self.watches[among] = (self._summed(everyone), set())
            crowd = (_place(self.crowdings, crowding), self.watches[among][0])
            self.watches[among][1].add(crowd[0])
        factor = 1.0 if crowding.constant is None else crowding.constant
        scaled = [factor * weight for weight in weights]
        self._rows.append((_place(self.forcings, flow.forcing[group]), *crowd, first, len(scaled), len(self._weights)))
        self._bases.append(factor * base)
        self._weights += scaled
        return len(self._rows) - 1

    def _infectivity(self, flow: InfectionFlow) -> int:
        """The first of the exposures that hold each class's infectivity."""
        key = (id(flow.by), id(flow.contacts), flow.among, flow.frequency)
        if key not in self._blocks:
            classes = self._classes(flow)
            heads = [
                self._summed([(state, g, ONE, band) for state in flow.among for g in groups]) if flow.frequency else -1
                for groups, band in classes
            ]
            self._blocks[key] = self.n_exposures
            for (groups, band), divisor in zip(classes, heads, strict=True):
                self._summed([(state, g, curves[g], band) for state, curves in flow.by for g in groups], divisor)
        return self._blocks[key]

    def _classes(self, flow: InfectionFlow) -> list[tuple[Iterable[int], Band]]:
        groups = range(self._system.n_groups)
        if flow.contacts is None:
            return [(groups, ALL_AGES)]
        if flow.contacts.bands is None:
            return [([group], ALL_AGES) for group in groups]
        return [(groups, band) for band in _bands(flow.contacts.bands)]

    def _summed(self, terms: Iterable[tuple[int, int, Curve, Band]], divisor: int = -1) -> int:
        for state, group, curve, band in terms:
            if curve.constant != 0:
                window = Window(curve if curve.constant is None else ONE, *band)
                self.sums[state, group][window].append((self.n_exposures, curve.constant or 1.0))
        self._divisors.append(divisor)
        return self.n_exposures - 1


def packed(curves: list[Curve], upper: float) -> Curves:
    tables = [curve.table(upper) for curve in curves]
    starts = np.cumsum([0, *(len(table.edges) for table in tables)])
    coefficients = np.zeros((starts[-1], max((table.coefficients.shape[1] for table in tables), default=1)))
    for stop, table in zip(starts[1:], tables, strict=True):
        coefficients[stop - len(table.edges) : stop - 1, : table.coefficients.shape[1]] = table.coefficients
        coefficients[stop - 1, 0] = table.tail
    edges = np.concatenate([np.empty(0), *(table.edges for table in tables)])
    return Curves(starts.astype(np.int64), edges, coefficients)


def _bands(edges: Floats) -> list[Band]:
    return list(pairwise([*edges.tolist(), math.inf]))


def _place(curves: list[Curve], curve: Curve) -> int:
    if curve not in curves:
        curves.append(curve)
    return curves.index(curve)
