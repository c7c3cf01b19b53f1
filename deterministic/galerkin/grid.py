"""A flow model discretised in age:  mass × dx/dt = Σ_channels multiplier × (A x + inflow),  readings = W x.

For each state and group, x holds the heads at each cell's nodes (see `element`), the heads beyond the last
edge (the tail), and at each edge a gate: the rate at which people arrive there, before its atoms fire. Gates
have no mass. A state whose rates do not depend on age is one gate and a tail, and so is exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...model.curves import Curve
from ...model.flows import BirthFlow, InfectionFlow, TransitionFlow
from ...model.laws import HazardLaw, Law
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Array, Floats, Ints, floats
from ..undefined import Undefined
from .asymptotes import fades, landmarks, lasting_value
from .coupling import Coupling, Passage
from .element import element
from .mesh import Block, Mesh, blocks, mesh

UNMULTIPLIED = OUTSIDE = -1
AT_ONCE = 1e12
"""The hazard, over the model's pace, of someone who is past a law's end."""
_MOST_UNKNOWNS = 1_000_000


class Clock:
    """One mesh's unknowns in the order of age: gate, nodes, gate, ..., gate, tail."""

    def __init__(self, cells: Mesh, nodes: int) -> None:
        self.edges, self.settled, self.element = cells.edges, cells.settled, element(nodes)
        self.widths, self.end = np.diff(self.edges), float(self.edges[-1])
        self.gates = (nodes + 1) * np.arange(len(self.edges))
        self.nodes = self.gates[:-1, None] + 1 + np.arange(nodes)
        self.size = int(self.gates[-1]) + 2
        self.ages = np.full(self.size, self.end)
        self.ages[self.gates] = self.edges
        self.ages[self.nodes] = self.edges[:-1, None] + self.widths[:, None] * self.element.nodes
        self.mass = np.ones(self.size)
        self.mass[self.gates] = 0.0
        self._sampled: dict[Curve | Law, Floats] = {}

    def curve(self, curve: Curve) -> Floats:
        """A curve's value for each unknown, and 0 at the gates."""
        if curve.constant is not None:
            return curve.constant * self.mass
        if curve not in self._sampled:
            self._sampled[curve] = self._sample(curve, curve.integral, lasting_value(curve, self.end))
        return self._sampled[curve]

    def hazard(self, law: Law) -> Floats:
        """A law's hazard for each unknown before its end, and 0 at the gates."""
        if law.rate is not None:
            return law.rate * self.mass
        if law not in self._sampled:
            last = 0.0 if isinstance(law, HazardLaw) and fades(law.curve) else float(law.hazard(self.end))
            values = self._sample(law.hazard, law.cumulative_hazard, last)
            self._sampled[law] = np.where(self.ages < law.end, values, 0.0)
        return self._sampled[law]

    def band(self, bands: Floats | None) -> Ints:
        return np.zeros(self.size, int) if bands is None else np.searchsorted(bands, self.ages, side="right") - 1

    def spread(self, law: Law) -> Floats:
        """One person's share in each unknown, given the law of their age. At a gate it is an impulse."""
        shares = np.zeros(self.size)
        if not self.end:
            shares[-1 if law.cdf(0.0) < 1 else 0] = 1.0
            return shares
        ages, masses = self._points(law)
        cell = np.searchsorted(self.edges, ages, side="right") - 1
        at_gate = self.edges[cell] == ages
        inside = ~at_gate & (ages < self.end)
        np.add.at(shares, self.gates[cell[at_gate]], masses[at_gate])
        cell = cell[inside]
        basis = self.element.basis((ages[inside] - self.edges[cell]) / self.widths[cell])
        np.add.at(shares, self.nodes[cell], basis * masses[inside, None])
        shares[-1] = float(law.survival(self.end))
        return shares

    def _points(self, law: Law) -> tuple[Floats, Floats]:
        """Ages and masses that stand for a law."""
        if len(atoms := law.point_masses[0]):
            return atoms, -np.diff(law.survival(atoms), prepend=1.0)
        cuts = np.concatenate([self.edges, law.breaks(self.end), landmarks(law)])
        cuts = np.unique(cuts[cuts <= self.end])
        ages = cuts[:-1, None] + np.diff(cuts)[:, None] * self.element.nodes
        masses = law.density(ages) * self.element.weights + 1e-300
        return ages.ravel(), (masses * (np.diff(law.cdf(cuts)) / masses.sum(axis=1))[:, None]).ravel()

    def _sample(self, function: Callable[[Floats], Floats], integral: Callable[[float], Floats], last: float) -> Floats:
        values = np.zeros(self.size)
        values[self.nodes], values[-1] = function(self.ages[self.nodes]), last
        if self.end:
            found, exact = self.widths[0] * (values[self.nodes[0]] @ self.element.weights), integral(self.edges[1])
            if found > 0 and math.isfinite(exact):
                values[self.nodes[0]] *= exact / found
        return values


class Grid:
    """Entry k adds values[k] × multiplier[channels[k]] × x[columns[k]] to the rate of change of x[rows[k]]."""

    def __init__(self, coupling: Coupling, parts: Sequence[Block], meshes: Sequence[Mesh], nodes: int) -> None:
        self.coupling, self.system, self.blocks, self.nodes = coupling, coupling.system, parts, nodes
        self.pace = parts[0].demands.pace
        self._lay_out(meshes)
        self._entries: list[tuple[Array, ...]] = []
        self._passing = np.ones(self.size)  # the share of a gate's arrivals that no atom takes
        self._overdue = np.zeros(self.size, bool)
        for passage in coupling.passages:
            self._add_passage(passage)
        for block, clock in zip(parts, self.clocks, strict=True):
            for state in block.demands.states:
                self._add_ageing(clock, self.index[block.group, state])
        rows, columns, values, channels = map(np.concatenate, zip(*self._entries, strict=True))
        used = values != 0
        self.rows, self.columns, self.values, self.channels = rows[used], columns[used], values[used], channels[used]
        del self._entries

    @cached_property
    def weights(self) -> sparse.csr_array:
        """W, of shape (readings, unknowns)."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for row, group, state, curve, bands in self.coupling.rates.terms:
            clock = self.clock[group, state]
            parts.append((row + clock.band(bands), self.index[group, state], clock.curve(curve)))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        used = values != 0
        return sparse.csr_array((values[used], (rows[used], columns[used])), (self.coupling.rates.n_counts, self.size))

    @cached_property
    def read(self) -> Array:
        """The unknowns that count in some reading."""
        return np.bincount(self.weights.indices, minlength=self.size) > 0

    @cached_property
    def active(self) -> Array:
        """The unknowns that are read, or that some flow or ageing takes people from."""
        return self.read | (np.bincount(self.columns[self.columns != OUTSIDE], minlength=self.size) > 0)

    @cached_property
    def carrying(self) -> Array:
        """The unknowns of those who carry the infection."""
        return np.isin(self.state, self.coupling.carrying)

    def counts(self, x: Floats) -> Floats:
        """Heads, of shape (groups, states)."""
        held, shape = self.mass > 0, (self.system.n_groups, len(self.system.states))
        return floats(
            np.bincount((self.group * shape[1] + self.state)[held], x[held], shape[0] * shape[1]).reshape(shape)
        )

    def impulse(self, cohorts: Iterable[Cohort]) -> Floats:
        """What mass × x jumps by when these people appear."""
        impulse, spreads = np.zeros(self.size), {}
        for cohort in cohorts:
            key = (self.clock[cohort.group, cohort.state], cohort.ages)
            if key not in spreads:
                spreads[key] = key[0].spread(cohort.ages)
            impulse[self.index[cohort.group, cohort.state]] += cohort.count * spreads[key]
        return impulse

    def refined(self, width: float, reach: Array) -> Grid:
        """With no cell wider than `width` below each block's `reach`."""
        meshes = []
        for clock, age in zip(self.clocks, reach, strict=True):
            top = min(age, clock.end)
            edges = (
                clock.edges if np.isclose(clock.edges, top, atol=0.3 * width).any() else np.union1d(clock.edges, top)
            )
            pieces = np.where(edges[:-1] < top - 0.3 * width, np.ceil(np.diff(edges) / width), 1)
            _require_room(pieces.sum() * self.nodes)
            cuts = [np.linspace(edges[i], edges[i + 1], int(pieces[i]) + 1)[1:-1] for i in np.flatnonzero(pieces > 1)]
            meshes.append(Mesh(np.unique(np.concatenate([edges, *cuts])), clock.settled))
        return Grid(self.coupling, self.blocks, meshes, self.nodes)

    def extended(self, span: float) -> Grid:
        """With cells for a further `span` of age wherever the tail's rates are true ones, to show the ages in it."""
        steps = 2.0 ** np.arange(max(math.ceil(math.log2(span * self.pace)), 0) + 1) / self.pace
        meshes = [Mesh(np.append(c.edges, c.end + steps) if c.settled else c.edges, c.settled) for c in self.clocks]
        return Grid(self.coupling, self.blocks, meshes, self.nodes)

    def _lay_out(self, meshes: Sequence[Mesh]) -> None:
        """Within a block the unknowns run by age, which keeps factors sparse. The gates at age 0 come last."""
        shared = {(cells.edges.tobytes(), cells.settled): cells for cells in meshes}
        made = {key: Clock(cells, self.nodes) for key, cells in shared.items()}
        self.clocks = [made[cells.edges.tobytes(), cells.settled] for cells in meshes]
        n_states, pairs = len(self.system.states), list(zip(self.blocks, self.clocks, strict=True))
        self.size = sum(clock.size * len(block.demands.states) for block, clock in pairs)
        _require_room(self.size)
        self.entries = np.arange(self.size - self.system.n_groups * n_states, self.size).reshape(-1, n_states)
        self.index: dict[tuple[int, int], Ints] = {}
        self.clock: dict[tuple[int, int], Clock] = {}
        self.mass, self.ages = np.empty((2, self.size))
        self.state, self.group, self.block = np.empty((3, self.size), int)
        self.tails = np.zeros(self.size, bool)
        first = 0
        for number, ((group, demands), clock) in enumerate(pairs):
            for k, state in enumerate(demands.states):
                own = np.append(self.entries[group, state], first + k + len(demands.states) * np.arange(clock.size - 1))
                self.index[group, state], self.clock[group, state] = own, clock
                self.mass[own], self.ages[own], self.tails[own[-1]] = clock.mass, clock.ages, True
                self.state[own], self.group[own], self.block[own] = state, group, number
            first += len(demands.states) * (clock.size - 1)

    def _add(self, *entry: Array | float) -> None:
        self._entries.append(tuple(part.ravel() for part in np.broadcast_arrays(*entry)))

    def _add_passage(self, passage: Passage) -> None:
        flow, group, channel, inflow = passage
        if isinstance(flow, BirthFlow):
            for branch in flow.branches:
                self._add(self.entries[group, branch.target], OUTSIDE, inflow * branch.probability, channel)
        elif isinstance(flow, InfectionFlow):
            clock = self.clock[group, flow.source]
            band = clock.band(flow.bands)
            self._add_moves(flow, group, clock.curve(flow.susceptibility[group]), channel + band)
        elif isinstance(flow, TransitionFlow):
            self._add_moves(flow, group, self._firing(flow, group), channel)

    def _firing(self, flow: TransitionFlow, group: int) -> Floats:
        """The hazard at the nodes and the tail, and at each gate the share that fires."""
        law, clock, own = flow.law[group], self.clock[group, flow.source], self.index[group, flow.source]
        rates = np.minimum(clock.hazard(law), AT_ONCE * np.maximum(self.pace, 1 / clock.ages))
        overdue = (clock.ages >= law.end) & (clock.mass > 0) & ~self._overdue[own]
        rates[overdue], self._overdue[own[overdue]] = AT_ONCE * self.pace, True
        ages, chances = law.point_masses
        gates = clock.gates[np.searchsorted(clock.edges, ages[ages <= clock.end])]
        rates[gates] = self._passing[own[gates]] * chances[: len(gates)]
        self._passing[own[gates]] -= rates[gates]
        return rates

    def _add_moves(self, flow: InfectionFlow | TransitionFlow, group: int, rates: Floats, channel: Ints | int) -> None:
        own = self.index[group, flow.source]
        self._add(own, own, -rates * self.mass[own], channel)
        for branch in flow.branches:
            if (to := branch.destination(group)) is not None:
                target = (self.index if flow.keep_age else self.entries)[to.group, to.state]
                self._add(target, own, rates * branch.probability, channel)

    def _add_ageing(self, clock: Clock, own: Ints) -> None:
        cell, gates, nodes, widths = clock.element, own[clock.gates], own[clock.nodes], clock.widths[:, None]
        self._add(gates, gates, -1.0, UNMULTIPLIED)
        self._add(own[-1], gates[-1], self._passing[gates[-1]], UNMULTIPLIED)
        if clock.end:
            self._add(nodes, gates[:-1, None], self._passing[gates[:-1, None]] * cell.entry, UNMULTIPLIED)
            self._add(nodes[:, :, None], nodes[:, None, :], cell.transport / widths[:, :, None], UNMULTIPLIED)
            self._add(gates[1:, None], nodes, cell.exit / widths, UNMULTIPLIED)


class Grids:
    """A system's grids. Each level has two more nodes a cell and a longer tail, so agreement between two is a check."""

    def __init__(self, system: FlowSystem) -> None:
        self.system, self.coupling = system, Coupling(system)
        self._made: dict[int, Grid] = {}

    def __getitem__(self, level: int) -> Grid:
        if level not in self._made:
            meshes = [mesh(block.demands, level) for block in self._blocks]
            self._made[level] = Grid(self.coupling, self._blocks, meshes, 8 + 2 * level)
        return self._made[level]

    @cached_property
    def _blocks(self) -> list[Block]:
        return blocks(self.coupling)


def live_ages(grid: Grid, x: Floats, among: Array) -> Floats:
    """For each block, the age by which the flux x among the marked unknowns is down to a millionth."""
    gates = np.flatnonzero(among & (grid.mass == 0))
    peaks, reach = np.zeros((2, len(grid.blocks)))
    np.maximum.at(peaks, grid.block[gates], np.abs(x[gates]))
    live = gates[np.abs(x[gates]) > 1e-6 * peaks[grid.block[gates]]]
    np.maximum.at(reach, grid.block[live], grid.ages[live])
    following = [np.searchsorted(clock.edges, age, side="right") for clock, age in zip(grid.clocks, reach, strict=True)]
    ends = floats([clock.edges[min(k, len(clock.widths))] for clock, k in zip(grid.clocks, following, strict=True)])
    return np.where(peaks > 0, ends, 0.0)


def _require_room(unknowns: float) -> None:
    if unknowns > _MOST_UNKNOWNS:
        raise Undefined(f"It needs over {_MOST_UNKNOWNS:,} unknowns in age, which is too many.")
