"""A flow model discretised in age:  mass × dx/dt = Σ_channels multiplier × (A x + inflow),  weighted counts = W x.

For each state and group, x holds the people at each cell's nodes (see `element`), the people beyond the last edge (the
*tail*), and the *flux* at each edge: the rate at which people reach that age, before its point masses act. Fluxes have
no mass. A state whose rates do not depend on age is one flux and a tail, and so is exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...model.curves import Curve
from ...model.flows import AnyFlow, BirthFlow, InfectionFlow, Move, TransitionFlow, band_of
from ...model.laws import HazardLaw, Law
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Array, Floats, Ints, floats
from ..undefined import Undefined
from .asymptotes import fades, landmarks, lasting_value
from .coupling import Coupling
from .mesh import Family, Mesh, element, families, mesh

UNMULTIPLIED = OUTSIDE = -1
AT_ONCE = 1e12
"""The hazard, over the model's rate scale, of someone who is past a law's end."""
_MOST_UNKNOWNS = 1_000_000


class AgeAxis:
    """One mesh's unknowns in the order of age: flux, nodes, flux, ..., flux, tail."""

    def __init__(self, cells: Mesh, nodes: int) -> None:
        self.edges, self.settled, self.element = cells.edges, cells.settled, element(nodes)
        self.widths, self.end = np.diff(self.edges), float(self.edges[-1])
        self.fluxes = (nodes + 1) * np.arange(len(self.edges))
        self.nodes = self.fluxes[:-1, None] + 1 + np.arange(nodes)
        self.size = int(self.fluxes[-1]) + 2
        self.ages = np.full(self.size, self.end)
        self.ages[self.fluxes] = self.edges
        self.ages[self.nodes] = self.edges[:-1, None] + self.widths[:, None] * self.element.nodes
        self.mass = np.ones(self.size)
        self.mass[self.fluxes] = 0.0
        self._sampled: dict[Curve | Law, Floats] = {}

    def curve(self, curve: Curve) -> Floats:
        """Return a curve's value for each unknown, and 0 for the fluxes."""
        if curve.constant is not None:
            return curve.constant * self.mass
        if curve not in self._sampled:
            self._sampled[curve] = self._sample(curve, curve.integral, lasting_value(curve, self.end))
        return self._sampled[curve]

    def hazard(self, law: Law) -> Floats:
        """Return a law's hazard for each unknown before its end, and 0 for the fluxes."""
        if law.rate is not None:
            return law.rate * self.mass
        if law not in self._sampled:
            last = 0.0 if isinstance(law, HazardLaw) and fades(law.curve) else float(law.hazard(self.end))
            values = self._sample(law.hazard, law.cumulative_hazard, last)
            self._sampled[law] = np.where(self.ages < law.end, values, 0.0)
        return self._sampled[law]

    def spread(self, law: Law) -> Floats:
        """Return one person's share in each unknown, given the law of their age. In a flux it is an impulse."""
        shares = np.zeros(self.size)
        if not self.end:
            shares[-1 if law.cdf(0.0) < 1 else 0] = 1.0
            return shares
        ages, masses = self._points(law)
        cell = np.searchsorted(self.edges, ages, side="right") - 1
        at_edge = self.edges[cell] == ages
        inside = ~at_edge & (ages < self.end)
        np.add.at(shares, self.fluxes[cell[at_edge]], masses[at_edge])
        cell = cell[inside]
        basis = self.element.basis((ages[inside] - self.edges[cell]) / self.widths[cell])
        np.add.at(shares, self.nodes[cell], basis * masses[inside, None])
        shares[-1] = float(law.survival(self.end))
        return shares

    def _points(self, law: Law) -> tuple[Floats, Floats]:
        """Return ages and masses that stand for a law."""
        if len(ages := law.point_masses[0]):
            return ages, -np.diff(law.survival(ages), prepend=1.0)
        cuts = np.concatenate([self.edges, law.breaks(self.end), landmarks(law)])
        cuts = np.unique(cuts[cuts <= self.end])
        ages = cuts[:-1, None] + np.diff(cuts)[:, None] * self.element.nodes
        masses = law.density(ages) * self.element.weights + 1e-300
        return ages.ravel(), (masses * (np.diff(law.cdf(cuts)) / masses.sum(axis=1))[:, None]).ravel()

    def _sample(self, function: Callable[[Floats], Floats], integral: Callable[[float], Floats], last: float) -> Floats:
        """Return a function at the nodes, scaled in the first cell to its exact integral, with `last` for the tail."""
        values = np.zeros(self.size)
        values[self.nodes], values[-1] = function(self.ages[self.nodes]), last
        if self.end:
            found, exact = self.widths[0] * (values[self.nodes[0]] @ self.element.weights), integral(self.edges[1])
            if found > 0 and math.isfinite(exact):
                values[self.nodes[0]] *= exact / found
        return values


class Grid:
    """Entry k adds values[k] × multiplier[channels[k]] × x[columns[k]] to the rate of change of x[rows[k]]."""

    def __init__(self, coupling: Coupling, parts: Sequence[Family], meshes: Sequence[Mesh], nodes: int) -> None:
        self.coupling, self.system, self.families, self.nodes = coupling, coupling.system, parts, nodes
        self.rate_scale = parts[0].needs.rate_scale
        self._lay_out(meshes)
        self._entries: list[tuple[Array, ...]] = []
        self._passing = np.ones(self.size)  # the share of a flux that no point mass takes
        self._overdue = np.zeros(self.size, bool)
        for flow, group, channel, inflow in coupling.flow_channels:
            self._add_flow(flow, group, channel, inflow)
        for family, axis in zip(parts, self.axes, strict=True):
            for state in family.needs.states:
                self._add_ageing(axis, self.index[family.group, state])
        rows, columns, values, channels = map(np.concatenate, zip(*self._entries, strict=True))
        used = values != 0
        self.rows, self.columns, self.values, self.channels = rows[used], columns[used], values[used], channels[used]
        del self._entries

    @cached_property
    def weights(self) -> sparse.csr_array:
        """W, of shape (weighted counts, unknowns)."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for row, group, state, curve, bands in self.coupling.rates.terms:
            axis = self.axis[group, state]
            parts.append((row + band_of(bands, axis.ages), self.index[group, state], axis.curve(curve)))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        used = values != 0
        return sparse.csr_array((values[used], (rows[used], columns[used])), (self.coupling.rates.n_counts, self.size))

    @cached_property
    def counted(self) -> Array:
        """The unknowns that count in some weighted count."""
        return np.bincount(self.weights.indices, minlength=self.size) > 0

    @cached_property
    def active(self) -> Array:
        """The unknowns that are in a weighted count, or that some flow or ageing takes people from."""
        return self.counted | (np.bincount(self.columns[self.columns != OUTSIDE], minlength=self.size) > 0)

    @cached_property
    def carrying(self) -> Array:
        """The unknowns of those who carry the infection."""
        return np.isin(self.state, self.coupling.carrying)

    def counts(self, x: Floats) -> Floats:
        """Return the numbers of people, of shape (groups, states)."""
        held, shape = self.mass > 0, (self.system.n_groups, len(self.system.states))
        places = self.group * shape[1] + self.state
        return floats(np.bincount(places[held], x[held], shape[0] * shape[1]).reshape(shape))

    def impulse(self, cohorts: Iterable[Cohort]) -> Floats:
        """Return what mass × x jumps by when these people appear."""
        impulse, spreads = np.zeros(self.size), {}
        for cohort in cohorts:
            key = (self.axis[cohort.group, cohort.state], cohort.ages)
            if key not in spreads:
                spreads[key] = key[0].spread(cohort.ages)
            impulse[self.index[cohort.group, cohort.state]] += cohort.count * spreads[key]
        return impulse

    def refined(self, width: float, reach: Array) -> Grid:
        """Return the grid with no cell wider than `width` below each family's `reach`."""
        meshes = []
        for axis, age in zip(self.axes, reach, strict=True):
            top = min(age, axis.end)
            has_edge = np.isclose(axis.edges, top, atol=0.3 * width).any()
            edges = axis.edges if has_edge else np.union1d(axis.edges, top)
            pieces = np.where(edges[:-1] < top - 0.3 * width, np.ceil(np.diff(edges) / width), 1)
            _require_room(pieces.sum() * self.nodes)
            cuts = [np.linspace(edges[i], edges[i + 1], int(pieces[i]) + 1)[1:-1] for i in np.flatnonzero(pieces > 1)]
            meshes.append(Mesh(np.unique(np.concatenate([edges, *cuts])), axis.settled))
        return Grid(self.coupling, self.families, meshes, self.nodes)

    def extended(self, span: float) -> Grid:
        """Return the grid with cells for a further `span` of age wherever the tail's rates are the true ones."""
        steps = 2.0 ** np.arange(max(math.ceil(math.log2(span * self.rate_scale)), 0) + 1) / self.rate_scale
        meshes = [Mesh(np.append(c.edges, c.end + steps) if c.settled else c.edges, c.settled) for c in self.axes]
        return Grid(self.coupling, self.families, meshes, self.nodes)

    def _lay_out(self, meshes: Sequence[Mesh]) -> None:
        """Number the unknowns by age within each family, which keeps factors sparse. The fluxes at age 0 come last."""
        shared = {(cells.edges.tobytes(), cells.settled): cells for cells in meshes}
        made = {key: AgeAxis(cells, self.nodes) for key, cells in shared.items()}
        self.axes = [made[cells.edges.tobytes(), cells.settled] for cells in meshes]
        n_states, pairs = len(self.system.states), list(zip(self.families, self.axes, strict=True))
        self.size = sum(axis.size * len(family.needs.states) for family, axis in pairs)
        _require_room(self.size)
        self.entries = np.arange(self.size - self.system.n_groups * n_states, self.size).reshape(-1, n_states)
        self.index: dict[tuple[int, int], Ints] = {}
        self.axis: dict[tuple[int, int], AgeAxis] = {}
        self.mass, self.ages = np.empty((2, self.size))
        self.state, self.group, self.family = np.empty((3, self.size), int)
        self.tails = np.zeros(self.size, bool)
        first = 0
        for number, ((group, needs), axis) in enumerate(pairs):
            for k, state in enumerate(needs.states):
                own = np.append(self.entries[group, state], first + k + len(needs.states) * np.arange(axis.size - 1))
                self.index[group, state], self.axis[group, state] = own, axis
                self.mass[own], self.ages[own], self.tails[own[-1]] = axis.mass, axis.ages, True
                self.state[own], self.group[own], self.family[own] = state, group, number
            first += len(needs.states) * (axis.size - 1)

    def _add(self, *entry: Array | float) -> None:
        self._entries.append(tuple(part.ravel() for part in np.broadcast_arrays(*entry)))

    def _add_flow(self, flow: AnyFlow, group: int, channel: int, inflow: float) -> None:
        if isinstance(flow, BirthFlow):
            for branch in flow.branches:
                self._add(self.entries[group, branch.target], OUTSIDE, inflow * branch.probability, channel)
        elif isinstance(flow, InfectionFlow):
            axis = self.axis[group, flow.source]
            by_band = channel + band_of(flow.bands, axis.ages)
            self._add_moves(flow, group, axis.curve(flow.susceptibility[group]), by_band)
        else:
            self._add_moves(flow, group, self._firing(flow, group), channel)

    def _firing(self, flow: TransitionFlow, group: int) -> Floats:
        """Return the hazard at the nodes and the tail, and the share of each flux that a point mass takes."""
        law, axis, own = flow.law[group], self.axis[group, flow.source], self.index[group, flow.source]
        rates = np.minimum(axis.hazard(law), AT_ONCE * np.maximum(self.rate_scale, 1 / axis.ages))
        overdue = (axis.ages >= law.end) & (axis.mass > 0) & ~self._overdue[own]
        rates[overdue], self._overdue[own[overdue]] = AT_ONCE * self.rate_scale, True
        ages, chances = law.point_masses
        fluxes = axis.fluxes[np.searchsorted(axis.edges, ages[ages <= axis.end])]
        rates[fluxes] = self._passing[own[fluxes]] * chances[: len(fluxes)]
        self._passing[own[fluxes]] -= rates[fluxes]
        return rates

    def _add_moves(self, flow: Move, group: int, rates: Floats, channel: Ints | int) -> None:
        own = self.index[group, flow.source]
        self._add(own, own, -rates * self.mass[own], channel)
        for branch in flow.branches:
            if (to := branch.destination(group)) is not None:
                target = (self.index if flow.keep_age else self.entries)[to.group, to.state]
                self._add(target, own, rates * branch.probability, channel)

    def _add_ageing(self, axis: AgeAxis, own: Ints) -> None:
        cell, fluxes, nodes, widths = axis.element, own[axis.fluxes], own[axis.nodes], axis.widths[:, None]
        self._add(fluxes, fluxes, -1.0, UNMULTIPLIED)
        self._add(own[-1], fluxes[-1], self._passing[fluxes[-1]], UNMULTIPLIED)
        if axis.end:
            self._add(nodes, fluxes[:-1, None], self._passing[fluxes[:-1, None]] * cell.entry, UNMULTIPLIED)
            self._add(nodes[:, :, None], nodes[:, None, :], cell.transport / widths[:, :, None], UNMULTIPLIED)
            self._add(fluxes[1:, None], nodes, cell.exit / widths, UNMULTIPLIED)


class Grids:
    """A system's grids. Each level has two more nodes a cell and a longer tail, so agreement between two is a check."""

    def __init__(self, system: FlowSystem) -> None:
        self.system, self.coupling = system, Coupling(system)
        self._made: dict[int, Grid] = {}

    def __getitem__(self, level: int) -> Grid:
        if level not in self._made:
            meshes = [mesh(family.needs, level) for family in self._families]
            self._made[level] = Grid(self.coupling, self._families, meshes, 8 + 2 * level)
        return self._made[level]

    @cached_property
    def _families(self) -> list[Family]:
        return families(self.coupling)


def live_ages(grid: Grid, x: Floats, among: Array) -> Floats:
    """Return, for each family, the age by which the flux x among the marked unknowns is down to a millionth."""
    fluxes = np.flatnonzero(among & (grid.mass == 0))
    peaks, reach = np.zeros((2, len(grid.families)))
    np.maximum.at(peaks, grid.family[fluxes], np.abs(x[fluxes]))
    live = fluxes[np.abs(x[fluxes]) > 1e-6 * peaks[grid.family[fluxes]]]
    np.maximum.at(reach, grid.family[live], grid.ages[live])
    following = [np.searchsorted(axis.edges, age, side="right") for axis, age in zip(grid.axes, reach, strict=True)]
    ends = floats([axis.edges[min(k, len(axis.widths))] for axis, k in zip(grid.axes, following, strict=True)])
    return np.where(peaks > 0, ends, 0.0)


def _require_room(unknowns: float) -> None:
    if unknowns > _MOST_UNKNOWNS:
        raise Undefined(f"It needs over {_MOST_UNKNOWNS:,} unknowns in age, which is too many.")
