"""A network's renewal equations, as arrays for the compiled code."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....model.instants import Outcome
from ....numerics.arrays import Floats
from ..cohorts import Cohorts, Leg, Spread, lanes
from ..coupling import packed
from ..network import Family, Network, Stay
from ..shapes import Shape, Window
from .collocation import TERM, Equations
from .history import SOURCE, Tables
from .kernels import Kernels, kernels_of, past_entries, survival
from .rule import POINTS, TO_POWERS

_HEADS = Window()


class Source(NamedTuple):
    family: Family
    shape: Shape
    """With only the windows that need a kernel."""
    age: float
    """At entry."""
    length: float
    """The longest stay that matters."""


class Assembly:
    """The sources are the lanes and then the legs."""

    def __init__(
        self, network: Network, cohorts: Cohorts, reach: float, pace: float, precision: float, tolerance: float
    ) -> None:
        self._network, self._reach, self._precision = network, reach, precision
        self.spreads = [(spread, spread.oldest(tolerance)) for spread in cohorts.spreads]
        entrances = sorted(lanes(network, cohorts), key=lambda lane: (lane[0].stays[0].state, lane[1]))
        self.lanes = [self._lane(family, age) for family, age in entrances]
        self._entries = {lane: network.coupling.n_counts + place for place, lane in enumerate(entrances)}
        self._unknowns = network.coupling.n_counts + len(entrances)
        self.legs = [_of_leg(leg) for leg in cohorts.legs]
        sources = [*self.lanes, *self.legs]
        self.kernels = self._fitted(sources, pace)
        self._terms: list[tuple[int, int, float, float]] = [(0, driver, 1.0, 0.0) for _, driver, _ in network.births]
        self._links = [self._destinations(group, outcome, 0.0) for group, _, outcome in network.births]
        self._outflow = [False] * len(self._links)
        self._drifts = [network.drifts(None, outcome) for _, _, outcome in network.births]
        cells = np.cumsum([0, *(len(kernels.edges) for kernels in self.kernels.values())])
        rows = np.cumsum([0, *(kernels.envelope.size for kernels in self.kernels.values())])
        self._places = dict(zip(self.kernels, zip(cells.tolist(), rows.tolist(), strict=True), strict=False))
        self.sources = np.array([self._add(s, place < len(entrances)) for place, s in enumerate(sources)], SOURCE)

    def equations(self, precision: float) -> Equations:
        network, kernels = self._network, self.kernels.values()
        targets, shares = np.array([link for links in self._links for link in links]).reshape(-1, 2).T
        tables = Tables(
            edges=np.concatenate([np.empty(0), *(each.edges for each in kernels)]),
            coefficients=np.concatenate(
                [np.empty((0, POINTS)), *(k.coefficients.reshape(-1, POINTS) for k in kernels)]
            ),
            envelope=np.concatenate([np.empty(0), *(each.envelope.ravel() for each in kernels)]),
            negligible=1e-4 * precision,
        )
        roles = np.zeros((network.system.n_groups, len(network.system.columns)), np.int64)
        roles[:, : len(network.system.states)] = 1
        roles[:, list(network.system.infected)] = 2
        return Equations(
            tables=tables,
            terms=np.array(self._terms, TERM),
            births=len(network.births),
            link_starts=np.cumsum([0, *map(len, self._links)], dtype=np.int64),
            link_targets=targets.astype(np.int64),
            link_shares=shares.copy(),
            outflow=np.array(self._outflow, bool),
            drifts=np.array(self._drifts, float).reshape(len(self._links), len(network.coupling.watches)),
            crowds=np.array([exposure for exposure, _ in network.coupling.watches.values()], np.int64),
            forcing=packed(network.coupling.forcings, self._reach),
            roles=roles.ravel(),
            n_counts=network.coupling.n_counts,
            n_lanes=len(self.lanes),
            precision=precision,
            fitted=self._precision,
            fewest=math.exp(-network.depth) * min((cohort.count for cohort in network.system.initial), default=1.0),
            dropped=math.exp(-network.depth),
            instant=max(precision / 100, 1e-10) * self._reach,
            sliver=precision / 100 * network.system.population,
        )

    def past(self) -> tuple[Floats, Floats]:
        """The edges of the panels before time 0, and each lane's entries on them."""
        if not self.spreads:
            return np.zeros(1), np.zeros((len(self.lanes), 0, POINTS))
        found = past_entries(self.spreads, self._precision)
        entries = np.zeros((len(self.lanes), len(found.values), POINTS))
        for place, (spread, _) in enumerate(self.spreads):
            entries[self.lane_of(spread)] += found.values[::-1, place, ::-1] @ TO_POWERS.T
        return 0.0 - found.edges[::-1], entries

    def lane_of(self, spread: Spread) -> int:
        return self._entries[spread.family, 0.0] - self._network.coupling.n_counts

    def _oldest(self, family: Family, age: float) -> float:
        return max([age, *(oldest for spread, oldest in self.spreads if spread.family is family and age == 0)])

    def _lane(self, family: Family, age: float) -> Source:
        oldest = self._oldest(family, age)
        length = min(self._network.outlived(family, oldest), oldest + self._reach) - age
        return Source(family, _needed(family.stays[0]), age, length)

    def _fitted(self, sources: list[Source], pace: float) -> dict[tuple[Shape, float], Kernels]:
        lengths: dict[tuple[Shape, float], float] = {}
        for _, shape, age, length in sources:
            lengths[shape, age] = max(length, lengths.get((shape, age), 0.0))
        depth = 660.0 if self.spreads else self._network.depth
        return {key: kernels_of(*key, length, pace, self._precision, depth) for key, length in lengths.items()}

    def _add(self, source: Source, is_lane: bool) -> tuple[float, ...]:
        stay, shape, group, reading = source.family.stays[0], source.shape, source.family.group, len(self._links)
        edges, (cell, row) = self.kernels[shape, source.age].edges, self._places[shape, source.age]
        self._links.append(
            [(self._unknowns + self._network.column(group, stay.state), 1.0), *stay.sums.get(_HEADS, [])]
        )
        self._links += [stay.sums[window] for window in shape.windows] + [[] for _ in shape.windows]
        sums, watches = len(self._links) - reading, self._network.coupling.watches
        self._drifts += [[float(stay.state in among) for among in watches]] + [[0.0] * len(watches)] * (sums - 1)
        outcomes = [*stay.exits, *(move.outcome for move in stay.moves)]
        self._drifts += [self._network.drifts(stay.state, outcome) for outcome in outcomes]
        functions = sums + len(shape.hazards)
        self._outflow += [False] * sums
        first_atom = len(self._terms)
        atoms = [
            atom
            for atom in shape.point_masses
            if is_lane and source.age < atom[0] <= source.age + edges[-1] * (1 + 1e-12)
        ]
        alive = survival(shape, source.age, np.array([age for age, _, _ in atoms])) if atoms else ()
        for (age, chance, way), share in zip(atoms, alive, strict=True):
            self._terms.append((sums + way, 0, chance * share, age - source.age))
        taken = {*range(len(shape.hazards)), *(way for _, _, way in atoms)}
        for way, outcome in enumerate(stay.exits):
            age = stay.atoms_of(way)[0] if outcome.kept else 0.0
            self._links.append(self._destinations(group, outcome, age) if way in taken else [])
        first_move = len(self._terms)
        for move in stay.moves:
            self._terms.append((len(self._links) - reading, move.driver, move.window.curve.constant or 0.0, 0.0))
            self._links.append(self._destinations(group, move.outcome, 0.0))
        self._outflow += [True] * (len(self._links) - len(self._outflow))
        end_cell = cell + max(int(np.searchsorted(edges, source.length * (1 - 1e-13))), 1)
        places = (cell, end_cell, row, functions, reading, len(self._links) - reading, len(shape.windows))
        return (*places, first_atom, first_move, first_move, len(self._terms), 0.0, 0.0, 0.0)

    def _destinations(self, group: int, outcome: Outcome, age: float) -> list[tuple[int, float]]:
        return self._network.links(group, outcome, age, self._unknowns, self._entries)


def too_old(cohorts: Cohorts, tolerance: float) -> Spread | None:
    """People so far into a law's tail that the past entries which would leave them overflow."""
    for spread in cohorts.spreads:
        oldest = spread.oldest(tolerance) * (1 - 1e-12)
        if not survival(spread.family.stays[0].shape, 0.0, np.array([oldest]))[0] > math.exp(-560):
            return spread
    return None


def _needed(stay: Stay) -> Shape:
    return replace(stay.shape, windows=tuple(window for window in stay.sums if window != _HEADS))


def _of_leg(leg: Leg) -> Source:
    return Source(leg.family, _needed(leg.family.stays[0]), leg.age, leg.last_age - leg.age)
