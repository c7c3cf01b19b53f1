"""A scenario as a network of events on finitely many variables: a discontinuous Galerkin method in age.

Every event, whether a flow firing or someone crossing the edge of a cell, has a rate that is linear in one
cell's moments and adds a known vector v to the variables. It adds rate × v to the drift and rate × v vᵀ to
the noise. The noise of a crossing puts back the variance that upwinding takes out, which keeps the method
right for fixed durations. The polynomials are cubics, so smooth scenarios converge at order 4 or more in the width
of the cells. Point masses lower that to 1 around the times at which a jump in the density reaches them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...model.curves import NO_POINTS, ONE, Curve
from ...model.flows import AnyFlow, BirthFlow, Flow, InfectionFlow, band_of
from ...model.laws import PointMasses
from ...model.system import FlowSystem
from ...model.tabulate import fit_cells
from ...numerics.arrays import Floats, Ints
from ...numerics.piecewise import Piecewise
from ..mean_field.drivers import packed
from ..rates import Rates
from .layout import NUMERICAL, UNIT, Jump, Layout, Plan, cause_at, instant, jumps
from .mesh import Members, Place, counted_by
from .van_kampen import Entries, Equations

_OfAge = Callable[[Floats], Floats]
_Index = Ints | int
_Contacts = tuple[tuple[int, int, float], ...]
"""(X, P, contact rate) for each term of a force of infection."""
_Weighted = tuple[Members, Ints, float | None]
"""Members of one state under a curve of age, their time factors, and their birth time if they are a cohort."""
_FASTEST_WHEN_DESERTED = 10.0
STEADY = 0
"""The table, the time factor, the weighted count and the driver that are always 1."""
FIRST_COUNT = 1
"""The weighted counts of `rates` follow that one."""
_CELLS_A_STRETCH = 16


@dataclass(frozen=True, eq=False)
class Network:
    size: int
    n_counts: int
    equations: Equations
    causes: Ints
    """Of each entry of the noise: its flow's place in `system.flows`, or NUMERICAL."""
    jumps: dict[float, list[Jump]]
    stops: Floats
    """The times between which the equations are smooth, from 0 to the horizon."""
    counting: list[list[int]]
    """For each group and column in turn, the variables whose sum it is."""

    @property
    def work(self) -> float:
        """Roughly the nanoseconds that one derivative takes, with its share of a step."""
        parts = self.equations
        rows = len(parts.drift.values) + len(parts.count_weights.values)
        rows += 2 * (len(parts.terms) + len(parts.contacts.values))
        return 35_000 + self.size * (0.5 * rows + 25 * self.size) + 2 * len(parts.noise.values)


def network(system: FlowSystem, groups: list[Layout], largest_population: float) -> Network:
    factors, events = Factors(system, largest_population), _Events()
    for layout in groups:
        _add_ageing(layout, events)
        for cause, flow in enumerate(system.flows):
            _add_flow(layout, flow, cause, factors, events)
    count_weights = [(np.array([[STEADY, UNIT, STEADY]]), np.ones(1))]
    count_weights += [entries for layout in groups for entries in _count_weights(layout, factors)]
    sudden: dict[float, list[Jump]] = {}
    for layout in groups:
        for time, jump in jumps(layout):
            sudden.setdefault(time, []).append(jump)
    terms, drift, noise, causes = events.gathered()
    time_factors, contacts = np.array(list(factors.time_factors)), np.array(factors.contacts)
    equations = Equations(
        curves=packed(factors.tables),
        time_factor_tables=time_factors[:, 0].astype(np.int64),
        time_factor_times=np.ascontiguousarray(time_factors[:, 1:]),
        count_weights=_merged(*map(np.concatenate, zip(*count_weights, strict=True))),
        drivers=np.array(factors.drivers),
        contacts=Entries(np.ascontiguousarray(contacts[:, :2], np.int64), contacts[:, 2].copy()),
        terms=terms,
        drift=drift,
        noise=noise,
    )
    marks = np.unique(np.concatenate([time_factors[:, 2:].ravel(), *factors.stops]))
    stops = [instant(system, mark) for mark in marks[(marks > 0) & (marks < system.horizon)]]
    counting = [variables for layout in groups for variables in layout.counting]
    every = np.unique([0.0, *stops, *sudden, system.horizon])
    return Network(groups[-1].stop, FIRST_COUNT + factors.rates.n_counts, equations, causes, sudden, every, counting)


def _add_ageing(layout: Layout, events: _Events) -> None:
    instants = layout.plan.instants
    for state, mesh in enumerate(layout.meshes):
        members = mesh.members()
        events.add(members, Place(members.place.variables, mesh.ageing(members.ages)), 1.0, STEADY, STEADY, None)
        point_masses = instants.exit_ages(state)
        for age in np.union1d(mesh.edges[1:], point_masses[(point_masses > 0) & (point_masses < mesh.profile.top)]):
            members = mesh.reaching(age)
            for path in instants.reaching(state, age):
                change = layout.change(members, path, True, None, None)
                events.add(members, change, path.chance, STEADY, STEADY, cause_at(layout.plan, state, age))


def _add_flow(layout: Layout, flow: AnyFlow, cause: int, factors: Factors, events: _Events) -> None:
    instants = layout.plan.instants
    for members, time_factors, born in _driving(layout, flow, factors):
        drivers = factors.drivers_of(flow, layout.plan.group, members.ages)
        stretch = np.searchsorted(instants.ends, members.ages, side="right")
        for chosen in (stretch == index for index in np.unique(stretch)):
            some = members.only(chosen)
            for path in instants.firing(flow, float(some.ages[len(some.ages) // 2])):
                change = layout.change(some, path, not isinstance(flow, BirthFlow), born, None)
                events.add(some, change, path.chance, time_factors[chosen], drivers[chosen], cause)


def _driving(layout: Layout, flow: AnyFlow, factors: Factors) -> Iterator[_Weighted]:
    """Yield those who set a flow's rate, weighted by their hazard, susceptibility or fertility."""
    group = layout.plan.group
    if isinstance(flow, InfectionFlow):
        yield from _weighted(layout, flow.source, flow.susceptibility[group], factors)
    elif isinstance(flow, BirthFlow):
        unit = counted_by(UNIT, np.zeros(1))
        yield unit._replace(people=unit.people * flow.rate[group]), np.array([STEADY]), None
        for parent, fertility in flow.by:
            yield from _weighted(layout, parent, fertility[group], factors)
    elif not isinstance(law := flow.law[group], PointMasses):
        profile = layout.plan.profiles[flow.source]
        # A hazard may be huge where no one is left, and would only shorten the steps.
        cap = _FASTEST_WHEN_DESERTED / profile.top if profile.deserted and profile.top and law.rate is None else np.inf
        yield from _weighted(layout, flow.source, law.hazard, factors, cap)


def _weighted(layout: Layout, state: int, curve: _OfAge, factors: Factors, cap: float = np.inf) -> Iterator[_Weighted]:
    mesh = layout.meshes[state]
    members = mesh.members()
    weights = curve(members.ages)
    weights[-1] = min(weights[-1], cap)
    people = members.people * np.nan_to_num(weights, posinf=0.0)[:, None]
    yield members._replace(people=people), np.full(len(people), STEADY), None
    for born in layout.plan.cohorts[state]:
        windows = _windows(layout.plan, state, born)
        if len(windows) > 1:
            cohort = counted_by(layout.cohorts[state, born], (windows[:-1] + windows[1:]) / 2)
            factors.stops.append(born + mesh.profile.breaks)
            yield cohort, factors.cohort_time_factors(curve, mesh.profile.grid, born, windows), born


def _windows(plan: Plan, state: int, born: float) -> Floats:
    """Return the ages between which a cohort stays in one band, and each flow takes its members to one place."""
    bands = [flow.bands for flow in plan.system.infections if flow.bands is not None]
    marks = np.concatenate([plan.instants.ends, [profile.top for profile in plan.profiles], *bands])
    first, last = max(-born, 0.0), min(plan.profiles[state].top, plan.system.horizon - born)
    return np.unique(np.clip(np.append(marks, [first, last]), first, last))


def _count_weights(layout: Layout, factors: Factors) -> Iterator[tuple[Ints, Floats]]:
    for first, group, state, weight, bands in factors.rates.terms:
        for members, own, born in _weighted(layout, state, weight, factors) if group == layout.plan.group else ():
            band = band_of(bands, members.ages)
            weighted_count = FIRST_COUNT + first + band
            time_factors = factors.openings(bands)[band] if born is None else own
            starts = _runs(weighted_count, members.place.variables[:, 0], time_factors)
            at = _stacked(weighted_count[starts, None], members.place.variables[starts], time_factors[starts, None])
            yield at, np.add.reduceat(members.people, starts).ravel()


class _Events:
    """Sums events over neighbouring ages, as entries of the drift and of the noise."""

    def __init__(self) -> None:
        self._drift: list[tuple[Ints, Floats]] = []
        self._noise: list[tuple[Ints, Floats]] = []

    def add(
        self, members: Members, change: Place, chance: float, time_factor: _Index, driver: _Index, cause: int | None
    ) -> None:
        """Add an event that happens to the members. One without a cause is not random."""
        time_factors, drivers = (np.broadcast_to(index, members.ages.shape) for index in (time_factor, driver))
        starts = _runs(members.place.variables[:, 0], time_factors, drivers, *change.variables.T)
        term = (members.place.variables[starts, :, None], time_factors[starts, None, None], drivers[starts, None, None])
        changed = change.variables[starts, None, :]
        flux = chance * members.people[:, :, None] * change.values[:, None, :]
        self._drift.append((_stacked(*term, changed), np.add.reduceat(flux, starts).ravel()))
        if cause is not None:
            rows, columns = np.triu_indices(changed.shape[2])
            squares = np.add.reduceat(flux[:, :, rows] * change.values[:, None, columns], starts)
            at = _stacked(*term, changed[:, :, rows], changed[:, :, columns], np.array(cause))
            self._noise.append((at, (squares * np.where(rows == columns, 0.5, 1.0)).ravel()))

    def gathered(self) -> tuple[Ints, Entries, Entries, Ints]:
        """Return the equations' terms, drift and noise, and the cause of each entry of the noise."""
        nothing = (np.array([[UNIT, STEADY, STEADY, UNIT, UNIT, NUMERICAL]]), np.zeros(1))
        drift = _merged(*map(np.concatenate, zip(*self._drift, strict=True)))
        noise = _merged(*map(np.concatenate, zip(nothing, *self._noise, strict=True)))
        terms, term_of = np.unique(np.vstack([drift.at[:, :3], noise.at[:, :3]]), axis=0, return_inverse=True)
        of_drift, of_noise = np.split(term_of.ravel(), [len(drift.values)])
        ranges = np.searchsorted(of_drift, np.arange(len(terms) + 1))
        return (
            np.ascontiguousarray(np.column_stack([terms, ranges[:-1], ranges[1:]])),
            Entries(np.ascontiguousarray(drift.at[:, 3:]), drift.values),
            Entries(np.ascontiguousarray(np.column_stack([of_noise, noise.at[:, 3:5]])), noise.values),
            noise.at[:, 5],
        )


def _runs(*keys: Ints) -> Ints:
    """Return where each run of equal keys starts."""
    return np.flatnonzero(np.append(True, np.diff(keys, axis=1).any(axis=0)))


def _stacked(*indices: Ints) -> Ints:
    return np.stack(np.broadcast_arrays(*indices), axis=-1).reshape(-1, len(indices))


def _merged(at: Ints, values: Floats) -> Entries:
    """Return the entries in order, with repeated ones summed and zeros left out."""
    at, values = at[values != 0], values[values != 0]
    if not len(values):
        return Entries(at, values)
    order = np.lexsort(at.T[::-1])
    starts = _runs(*at[order].T)
    return Entries(np.ascontiguousarray(at[order[starts]]), np.add.reduceat(values[order], starts))


class Factors:
    """Numbers the factors of which rates are made: tables, time factors, weighted counts and drivers."""

    def __init__(self, system: FlowSystem, largest_population: float) -> None:
        self._system, self._largest = system, largest_population
        self._tables: dict[Hashable, int] = {}
        self._drivers: dict[Hashable, int] = {}
        self.tables: list[Piecewise] = []
        self.time_factors: dict[tuple[int, float, float, float], int] = {}
        self.rates = Rates(system)
        self.drivers: list[tuple[int, int, int, int, int]] = []
        self.contacts: list[tuple[int, int, float]] = []
        self.stops: list[Floats] = []
        """Times that no step may cross."""
        self._driver(ONE, ONE, STEADY, ((STEADY, STEADY, 1.0),))

    def drivers_of(self, flow: Flow, group: int, ages: Floats) -> Ints:
        population = FIRST_COUNT + self.rates.population(flow.among) if flow.crowded else STEADY
        factors = (flow.forcing[group], flow.crowding[group], population)
        if not isinstance(flow, InfectionFlow):
            return np.full(len(ages), self._driver(*factors, ((STEADY, STEADY, 1.0),)))
        rows, inverse = np.unique(flow.class_of(group, ages), return_inverse=True)
        return np.array([self._driver(*factors, self._force_of_infection(flow, row)) for row in rows])[inverse]

    def cohort_time_factors(self, curve: _OfAge, panels: Floats, born: float, windows: Floats) -> Ints:
        """Return a curve of a cohort's age as a time factor for each window between the given ages."""
        key = (curve, len(panels), panels[-1])
        table = self._table(key, lambda: Piecewise(panels, fit_cells(_finite(curve), panels), 0.0, NO_POINTS))
        return np.array([self._time_factor(table, born, *window) for window in pairwise(born + windows)])

    def openings(self, bands: Floats | None) -> Ints:
        """Return a time factor for each band, which is 1 while anyone can be in it.

        A mesh leaves a trace of people at ages that no one has, and in an empty band they would set all of X / P.
        """
        if bands is None:
            return np.full(1, STEADY)
        system = self._system
        oldest = max((cohort.ages.end for cohort in system.initial), default=0.0)
        renewed = any(flow.targets and not flow.keep_age for flow in system.flows)
        stops = np.append(bands[1:], math.inf) + (math.inf if renewed else 0.0)
        return np.array([self._time_factor(STEADY, 0.0, *span) for span in zip(bands - oldest, stops, strict=True)])

    def _force_of_infection(self, flow: InfectionFlow, row: int) -> _Contacts:
        matrix, infectivity, divisors = self.rates.force_of_infection(flow)
        return tuple(
            (FIRST_COUNT + infectivity[j], STEADY if divisors is None else FIRST_COUNT + divisors[j], matrix[row, j])
            for j in np.flatnonzero(matrix[row])
        )

    def _driver(self, forcing: Curve, crowding: Curve, population: int, force: _Contacts) -> int:
        key = (forcing, crowding, population, force)
        if key not in self._drivers:
            of_time = self._table((forcing, "t"), lambda: self._of_time(forcing))
            time_factor = self._time_factor(of_time, 0.0, -math.inf, math.inf)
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
            self._tables[key] = len(self.tables)
            self.tables.append(make())
        return self._tables[key]


def _finite(curve: _OfAge) -> _OfAge:
    return lambda ages: np.nan_to_num(curve(ages), posinf=0.0)
