"""A scenario as a network of events on finitely many variables: a discontinuous Galerkin method in age.

Every event, whether a flow firing or someone crossing the edge of a cell, has a rate that is linear in one
cell's moments and adds a known vector v to the variables. It adds rate × v to the drift and rate × v vᵀ to
the noise. The noise of a crossing puts back the variance that upwinding takes out, which keeps the method
right for fixed stays. The polynomials are cubics, so smooth scenarios converge at order 4 or more in the width
of the cells. PointMasses lower that to 1 around the times at which a jump in the density reaches them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.flows import BirthFlow, InfectionFlow, TransitionFlow, band_of
from ...model.laws import PointMasses
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from .factors import FIRST_COUNT, STEADY, Factors
from .kernel import Entries, Equations
from .kicks import NUMERICAL, Kick, cause_at, kicks
from .layout import UNIT, Layout, Plan, instant
from .mesh import Members, Place, counted_by

_AnyFlow = InfectionFlow | TransitionFlow | BirthFlow
_OfAge = Callable[[Floats], Floats]
_FASTEST_WHEN_DESERTED = 10.0


@dataclass(frozen=True, eq=False)
class Network:
    size: int
    n_gauges: int
    equations: Equations
    causes: Ints
    """Of each entry of the noise: its flow's place in `system.flows`, or NUMERICAL."""
    kicks: dict[float, list[Kick]]
    stops: Floats
    """The times between which the equations are smooth, from 0 to the horizon."""
    counting: list[list[int]]
    """For each group and column in turn, the variables whose sum it is."""

    @property
    def work(self) -> float:
        """Roughly the nanoseconds that one derivative takes, with its share of a step."""
        parts = self.equations
        rows = (
            len(parts.drift.values) + 2 * (len(parts.terms) + len(parts.contacts.values)) + len(parts.readings.values)
        )
        return 35_000 + self.size * (0.5 * rows + 25 * self.size) + 2 * len(parts.noise.values)


class _Crowd(NamedTuple):
    """Members of one state, with the factor that a curve of age puts on them."""

    members: Members
    clocks: Ints
    born: float | None


def layouts(plans: list[Plan], cells: int) -> list[Layout]:
    made: list[Layout] = []
    for plan in plans:
        made.append(Layout(plan, cells, made[-1].stop if made else UNIT + 1))
    return made


def network(system: FlowSystem, groups: list[Layout], largest_population: float) -> Network:
    factors, events = Factors(system, largest_population), _Events()
    for layout in groups:
        _add_ageing(layout, events)
        for cause, flow in enumerate(system.flows):
            _add_flow(layout, flow, cause, factors, events)
    readings = [(np.array([[STEADY, UNIT, STEADY]]), np.ones(1))]
    readings += [entries for layout in groups for entries in _readings(layout, factors)]
    sudden: dict[float, list[Kick]] = {}
    for layout in groups:
        for time, kick in kicks(layout):
            sudden.setdefault(time, []).append(kick)
    terms, drift, noise, causes = events.gathered()
    clocks, contacts, ends = (
        np.array(list(factors.clocks)),
        np.array(factors.contacts),
        np.cumsum([*map(len, factors.tables)]),
    )
    equations = Equations(
        tables=np.column_stack([np.append(0, ends[:-1]), ends]),
        cells=np.concatenate(factors.tables),
        clock_tables=clocks[:, 0].astype(np.int64),
        clock_times=np.ascontiguousarray(clocks[:, 1:]),
        readings=_merged(*map(np.concatenate, zip(*readings, strict=True))),
        channels=np.array(factors.channels),
        contacts=Entries(np.ascontiguousarray(contacts[:, :2], np.int64), contacts[:, 2].copy()),
        terms=terms,
        drift=drift,
        noise=noise,
    )
    marks = np.unique(np.concatenate([clocks[:, 2:].ravel(), *factors.stops]))
    stops = [instant(system, mark) for mark in marks[(marks > 0) & (marks < system.horizon)]]
    counting = [variables for layout in groups for variables in layout.counting]
    every = np.unique([0.0, *stops, *sudden, system.horizon])
    return Network(groups[-1].stop, factors.n_gauges, equations, causes, sudden, every, counting)


def _add_ageing(layout: Layout, events: _Events) -> None:
    instants = layout.plan.instants
    for state, mesh in enumerate(layout.meshes):
        members = mesh.members()
        events.add(members, Place(members.place.variables, mesh.ageing(members.ages)), 1.0, STEADY, STEADY, None)
        atoms = instants.exit_ages(state)
        for age in np.union1d(mesh.edges[1:], atoms[(atoms > 0) & (atoms < mesh.profile.top)]):
            members = mesh.reaching(age)
            for fate in instants.reaching(state, age):
                change = layout.change(members, fate, True, None, None)
                events.add(members, change, fate.chance, STEADY, STEADY, cause_at(layout.plan, state, age))


def _add_flow(layout: Layout, flow: _AnyFlow, cause: int, factors: Factors, events: _Events) -> None:
    instants = layout.plan.instants
    for members, clocks, born in _driving(layout, flow, factors):
        channels = factors.channels_of(flow, layout.plan.group, members.ages)
        stretch = np.searchsorted(instants.ends, members.ages, side="right")
        for chosen in (stretch == index for index in np.unique(stretch)):
            some = members.only(chosen)
            for fate in instants.firing(flow, float(some.ages[len(some.ages) // 2])):
                change = layout.change(some, fate, not isinstance(flow, BirthFlow), born, None)
                events.add(some, change, fate.chance, clocks[chosen], channels[chosen], cause)


def _driving(layout: Layout, flow: _AnyFlow, factors: Factors) -> Iterator[_Crowd]:
    """Those who set a flow's rate, weighted by their hazard, susceptibility or fertility."""
    group = layout.plan.group
    if isinstance(flow, InfectionFlow):
        yield from _weighted(layout, flow.source, flow.susceptibility[group], factors)
    elif isinstance(flow, BirthFlow):
        unit = counted_by(UNIT, np.zeros(1))
        yield _Crowd(unit._replace(heads=unit.heads * flow.rate[group]), np.array([STEADY]), None)
        for parent, fertility in flow.by:
            yield from _weighted(layout, parent, fertility[group], factors)
    elif not isinstance(law := flow.law[group], PointMasses):
        profile = layout.plan.profiles[flow.source]
        # A hazard may be huge where no one is left, and would only shorten the steps.
        cap = _FASTEST_WHEN_DESERTED / profile.top if profile.deserted and profile.top and law.rate is None else np.inf
        yield from _weighted(layout, flow.source, law.hazard, factors, cap)


def _weighted(layout: Layout, state: int, curve: _OfAge, factors: Factors, cap: float = np.inf) -> Iterator[_Crowd]:
    mesh = layout.meshes[state]
    members = mesh.members()
    weights = curve(members.ages)
    weights[-1] = min(weights[-1], cap)
    heads = members.heads * np.nan_to_num(weights, posinf=0.0)[:, None]
    yield _Crowd(members._replace(heads=heads), np.full(len(heads), STEADY), None)
    for born in layout.plan.cohorts[state]:
        windows = _windows(layout.plan, state, born)
        if len(windows) > 1:
            cohort = counted_by(layout.cohorts[state, born], (windows[:-1] + windows[1:]) / 2)
            factors.stops.append(born + mesh.profile.breaks)
            yield _Crowd(cohort, factors.cohort_clocks(curve, mesh.profile.grid, born, windows), born)


def _windows(plan: Plan, state: int, born: float) -> Floats:
    """The ages between which a cohort stays in one band, and each flow takes its members to one place."""
    bands = [flow.bands for flow in plan.system.infections if flow.bands is not None]
    marks = np.concatenate([plan.instants.ends, [profile.top for profile in plan.profiles], *bands])
    first, last = max(-born, 0.0), min(plan.profiles[state].top, plan.system.horizon - born)
    return np.unique(np.clip(np.append(marks, [first, last]), first, last))


def _readings(layout: Layout, factors: Factors) -> Iterator[tuple[Ints, Floats]]:
    for first, group, state, weight, bands in factors.rates.terms:
        for members, clocks, born in _weighted(layout, state, weight, factors) if group == layout.plan.group else ():
            band = band_of(bands, members.ages)
            gauge, clocks = FIRST_COUNT + first + band, factors.openings(bands)[band] if born is None else clocks
            starts = _runs(gauge, members.place.variables[:, 0], clocks)
            at = _stacked(gauge[starts, None], members.place.variables[starts], clocks[starts, None])
            yield at, np.add.reduceat(members.heads, starts).ravel()


class _Events:
    """Sums events over neighbouring ages, as entries of the drift and of the noise."""

    def __init__(self) -> None:
        self._drift: list[tuple[Ints, Floats]] = []
        self._noise: list[tuple[Ints, Floats]] = []

    def add(
        self, members: Members, change: Place, chance: float, clock: Ints | int, channel: Ints | int, cause: int | None
    ) -> None:
        """An event without a cause is not random."""
        clocks, channels = (np.broadcast_to(index, members.ages.shape) for index in (clock, channel))
        starts = _runs(members.place.variables[:, 0], clocks, channels, *change.variables.T)
        term = (members.place.variables[starts, :, None], clocks[starts, None, None], channels[starts, None, None])
        changed = change.variables[starts, None, :]
        flux = chance * members.heads[:, :, None] * change.values[:, None, :]
        self._drift.append((_stacked(*term, changed), np.add.reduceat(flux, starts).ravel()))
        if cause is not None:
            rows, columns = np.triu_indices(changed.shape[2])
            squares = np.add.reduceat(flux[:, :, rows] * change.values[:, None, columns], starts)
            at = _stacked(*term, changed[:, :, rows], changed[:, :, columns], np.array(cause))
            self._noise.append((at, (squares * np.where(rows == columns, 0.5, 1.0)).ravel()))

    def gathered(self) -> tuple[Ints, Entries, Entries, Ints]:
        """The kernel's terms, drift and noise, and the cause of each entry of the noise."""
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
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.append(True, np.diff(keys, axis=1).any(axis=0)))


def _stacked(*indices: Ints) -> Ints:
    return np.stack(np.broadcast_arrays(*indices), axis=-1).reshape(-1, len(indices))


def _merged(at: Ints, values: Floats) -> Entries:
    """In order, with repeated entries summed and zeros left out."""
    at, values = at[values != 0], values[values != 0]
    if not len(values):
        return Entries(at, values)
    order = np.lexsort(at.T[::-1])
    starts = _runs(*at[order].T)
    return Entries(np.ascontiguousarray(at[order[starts]]), np.add.reduceat(values[order], starts))
