"""A network's renewal equations, as arrays for the compiled code."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Floats
from ..cohorts import AgeDensity, Cohorts
from ..drivers import packed
from ..network import Family, Network
from ..schedules import Schedule, Window
from .history import SOURCE, Tables
from .kernels import Kernels, kernels_of, past_entries, survival
from .polynomials import POINTS, TO_POWERS
from .renewal_equations import TERM, Equations

_PEOPLE = Window()


class Source(NamedTuple):
    """An inflow or a segment. Its schedule has only the windows that need a kernel."""

    family: Family
    schedule: Schedule
    age: float
    """At entry."""
    length: float
    """The longest duration that matters."""


class Assembly:
    """Fits the kernels of all sources, the inflows and then the segments, and links their integrals to tallies."""

    def __init__(
        self, network: Network, cohorts: Cohorts, reach: float, time_scale: float, precision: float, tolerance: float
    ) -> None:
        self._network, self._reach, self._precision = network, reach, precision
        self.densities = [(density, density.oldest(tolerance)) for density in cohorts.densities]
        entrances = cohorts.inflows()
        self.inflows = [self._inflow(family, age, cohorts.oldest(family, age, tolerance)) for family, age in entrances]
        self._entries = {inflow: network.coupling.n_counts + place for place, inflow in enumerate(entrances)}
        self._unknowns = network.coupling.n_counts + len(entrances)
        self._destinations = partial(network.links, record=self._unknowns, entries=self._entries)
        self.segments = [_source(one.family, one.age, one.last_age) for one in cohorts.segments]
        sources = [*self.inflows, *self.segments]
        self.kernels = self._fitted(sources, time_scale)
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
            populations=network.coupling.populations,
            forcing=packed([curve.table(self._reach) for curve in network.coupling.forcings]),
            roles=roles.ravel(),
            n_counts=network.coupling.n_counts,
            n_inflows=len(self.inflows),
            precision=precision,
            fitted=self._precision,
            fewest=math.exp(-network.depth) * min((cohort.count for cohort in network.system.initial), default=1.0),
            dropped=math.exp(-network.depth),
            instant=max(precision / 100, 1e-10) * self._reach,
            sliver=precision / 100 * network.system.population,
        )

    def past(self) -> tuple[Floats, Floats]:
        """Return the edges of the panels before time 0, and each inflow's entries on them."""
        if not self.densities:
            return np.zeros(1), np.zeros((len(self.inflows), 0, POINTS))
        found = past_entries(self.densities, self._precision)
        entries = np.zeros((len(self.inflows), len(found.values), POINTS))
        for place, (density, _) in enumerate(self.densities):
            entries[self.inflow_of(density)] += found.values[::-1, place, ::-1] @ TO_POWERS.T
        return 0.0 - found.edges[::-1], entries

    def inflow_of(self, density: AgeDensity) -> int:
        return self._entries[density.family, 0.0] - self._network.coupling.n_counts

    def _inflow(self, family: Family, age: float, oldest: float) -> Source:
        return _source(family, age, min(self._network.outlived(family, oldest), oldest + self._reach))

    def _fitted(self, sources: list[Source], time_scale: float) -> dict[tuple[Schedule, float], Kernels]:
        lengths: dict[tuple[Schedule, float], float] = {}
        for _, schedule, age, length in sources:
            lengths[schedule, age] = max(length, lengths.get((schedule, age), 0.0))
        depth = 660.0 if self.densities else self._network.depth
        return {key: kernels_of(*key, length, time_scale, self._precision, depth) for key, length in lengths.items()}

    def _add(self, source: Source, is_inflow: bool) -> tuple[float, ...]:
        (member,), group = source.family.members, source.family.group
        schedule, integral = source.schedule, len(self._links)
        edges, (cell, row) = self.kernels[schedule, source.age].edges, self._places[schedule, source.age]
        column = self._unknowns + self._network.column(group, member.state)
        self._links.append([(column, 1.0), *member.sums.get(_PEOPLE, [])])
        self._links += [member.sums[window] for window in schedule.windows] + [[] for _ in schedule.windows]
        sums, watches = len(self._links) - integral, self._network.coupling.watches
        self._drifts += [[float(member.state in among) for among in watches]] + [[0.0] * len(watches)] * (sums - 1)
        outcomes = [*member.exits, *(move.outcome for move in member.moves)]
        self._drifts += [self._network.drifts(member.state, outcome) for outcome in outcomes]
        functions = sums + len(schedule.hazards)
        self._outflow += [False] * sums
        first_point_mass = len(self._terms)
        oldest = source.age + edges[-1] * (1 + 1e-12)
        point_masses = [one for one in schedule.point_masses if is_inflow and source.age < one[0] <= oldest]
        alive = survival(schedule, source.age, np.array([age for age, _, _ in point_masses])) if point_masses else ()
        for (age, chance, way), share in zip(point_masses, alive, strict=True):
            self._terms.append((sums + way, 0, chance * share, age - source.age))
        taken = {*range(len(schedule.hazards)), *(way for _, _, way in point_masses)}
        for way, outcome in enumerate(member.exits):
            self._links.append(self._destinations(group, outcome, member.entry_age(way)) if way in taken else [])
        first_move = len(self._terms)
        for move in member.moves:
            self._terms.append((len(self._links) - integral, move.driver, move.window.curve.constant or 0.0, 0.0))
            self._links.append(self._destinations(group, move.outcome, 0.0))
        self._outflow += [True] * (len(self._links) - len(self._outflow))
        end_cell = cell + max(int(np.searchsorted(edges, source.length * (1 - 1e-13))), 1)
        places = (cell, end_cell, row, functions, integral, len(self._links) - integral, len(schedule.windows))
        return (*places, first_point_mass, first_move, first_move, len(self._terms), 0.0, 0.0, 0.0)


def too_old(cohorts: Cohorts, tolerance: float) -> AgeDensity | None:
    """Return any initial density so far into a law's tail that the past entries which would leave it overflow."""
    for density in cohorts.densities:
        oldest = density.oldest(tolerance) * (1 - 1e-12)
        if not survival(density.member.schedule, 0.0, np.array([oldest]))[0] > math.exp(-560):
            return density
    return None


def _source(family: Family, age: float, last_age: float) -> Source:
    (member,) = family.members
    windows = tuple(window for window in member.sums if window != _PEOPLE)
    return Source(family, replace(member.schedule, windows=windows), age, last_age - age)
