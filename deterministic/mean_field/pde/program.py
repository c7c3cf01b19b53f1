"""The instructions and tables of the compiled step, for one network and one length of step."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ....model.flows import ALL_AGES
from ....model.instants import Outcome
from ....numerics.arrays import Floats
from ....numerics.refinement import TooCostly
from ..cohorts import AgeDensity, Cohorts, Segment
from ..coupling import UNDRIVEN
from ..network import Family, MoveRate, Network, StateRates
from ..schedules import Schedule
from . import mckendrick_von_foerster as scheme
from .cells import Cells, smooth_blocks
from .grid import snapped, step_of
from .level_search import SEARCH
from .mckendrick_von_foerster import COUNT, MOVE, READ, RECEIVE, SURVIVE
from .residual import FLOW
from .transits import Table, Transits, cell_transits, segment_transits

_MOST_NUMBERS = 60_000_000
_MOST_INTERVALS = 2_000_000
_FEW_CELLS = 1500
_NEVER = 2**62

Links = Iterable[tuple[int, float]]
Where = Table | tuple[int, int]
"""What an instruction acts by: a table, or just a range of transits."""


class Inflow(NamedTuple):
    family: Family
    age: float
    """At entry."""
    oldest: float
    """The age beyond which cells need not be told apart."""


@dataclass
class _Track:
    family: Family
    row: int
    stride: int
    tables: list[Table]

    def place(self, state: int) -> int:
        return self.row + self.family.row(state) * self.stride


class Builder:
    """Writes the tracks, with the inflows first. Each can take `stretch` steps before its cells are packed again."""

    def __init__(
        self, network: Network, cohorts: Cohorts, inflows: list[Inflow], step: float, steps: int, tolerance: float
    ) -> None:
        self._network, self._step, self._steps, self._tolerance = network, step, steps, tolerance
        self._code: list[tuple[float, ...]] = []
        self._tracks: list[tuple[float, ...]] = []
        self._links: list[tuple[int, float]] = []
        self._tables: dict[int, tuple[int, Floats]] = {}
        self._transits: dict[Hashable, Transits] = {}
        self._blocks: dict[Hashable, list[tuple[int, int]]] = {}
        self._stored = self._slots = self.intervals = 0
        starts = network.coupling.n_counts + np.cumsum([0, *(len(inflow.family.members) for inflow in inflows)])
        self._entries = {inflow[:2]: int(start) for inflow, start in zip(inflows, starts, strict=False)}
        self._unknowns = int(starts[-1])
        self._destinations = partial(network.links, record=self._unknowns, entries=self._entries)
        self._watched, self._watches = self._unknowns + network.width, network.coupling.watches
        flows = list(_driven_flows(network))
        self._flows = np.zeros(len(flows), FLOW)
        self._flows[["source", "driver", "factor"]] = [flow for _, flow in flows]
        self._amounts = {key: self._watched + 2 * len(self._watches) + place for place, (key, _) in enumerate(flows)}
        self.width = network.width + 2 * len(self._watches) + 2 * len(flows)
        """Of the kernel's record."""
        self._size = self._unknowns + self.width
        counts = [math.ceil((inflow.oldest - inflow.age) / step - 1e-7) + 1 for inflow in inflows]
        most = max(counts, default=0)
        self.stretch = 2 ** round(math.log2(most) / 2 + 0.5) if most > _FEW_CELLS else 512
        self.cells = [self._inflow(inflow, count, cohorts) for inflow, count in zip(inflows, counts, strict=True)]
        self._segments = {segment: self._allot(segment.family, 1) for segment in cohorts.segments}
        for segment in cohorts.segments:
            self._segment(segment)
        self._births()

    def program(self) -> scheme.Program:
        targets, shares = np.array(self._links).reshape(-1, 2).T
        return scheme.Program(
            code=np.array(self._code, dtype=scheme.INSTRUCTION),
            tables=np.concatenate([np.zeros(1), *(values for _, values in self._tables.values())]),
            link_targets=targets.astype(np.int64),
            link_shares=shares.copy(),
            step=self._step,
            precision=min(max(1e-3 * self._tolerance, 2e-14), 1e-8),
            n_counts=self._network.coupling.n_counts,
            watched=self._watched,
            flows=self._flows,
        )

    def population(self, n_drivers: int) -> scheme.Population:
        tracks, masses = np.array(self._tracks, dtype=scheme.TRACK), np.zeros(self._size)
        for segment, track in self._segments.items():
            masses[track.row : track.row + len(segment.counts)] = segment.counts
        masses[-1] = 1.0
        return scheme.Population(
            tracks=tracks,
            transit=np.zeros(self._slots, np.int32),
            masses=masses,
            trial=np.zeros(self._size),
            moved=np.zeros(tracks["stride"].max()),
            history=np.zeros((scheme.REMEMBERED, self._unknowns)),
            guess=np.zeros(self._unknowns),
            driver_values=np.ones(n_drivers),
            counts=np.zeros(len(self._watches)),
            populations=self._network.coupling.populations,
            search=np.zeros(1, SEARCH),
        )

    def infected(self) -> tuple[list[list[int]], list[int]]:
        """Return the rows of the infected in each inflow's cells, and their places among the segments' masses."""

        def rows(family: Family) -> list[int]:
            return [row for row, member in enumerate(family.members) if member.state in self._network.system.infected]

        places = [track.row + row for track in self._segments.values() for row in rows(track.family)]
        return [rows(family) for family, _ in self._entries], places

    def _inflow(self, inflow: Inflow, count: int, cohorts: Cohorts) -> Cells:
        family, step = inflow.family, self._step
        self._afford(count, 4 * count * len(family.members))
        edges = inflow.age + step * np.arange(count + 2)
        if family.aged:
            edges = snapped(edges, family.breaks(edges[-1] + step), step)
        track, start = self._allot(family, count + self.stretch + 1), len(self._code)
        self._instruct(track, [self._tabulated(schedule, edges, False) for schedule in family.schedules], _NEVER)
        driven = any(member.moves for member in family.members)
        self._add_track(track, start, self._entries[family, inflow.age], count, (0.0, _NEVER * step), driven)
        masses = np.zeros((len(family.members), count))
        for density in cohorts.densities:
            if density.family is family and inflow.age == 0:
                masses[family.row(density.member.state)] += _first_cells(density, np.append(edges[:count], np.inf))
        precision, key = max(1e-3 * self._tolerance, 3e-10), (count, *(id(table.values) for table in track.tables))
        if key not in self._blocks:
            many = count > _FEW_CELLS
            self._blocks[key] = smooth_blocks(track.tables, count, self.stretch, precision) if many else []
        return Cells(masses, self._blocks[key], max(1e-2 * self._tolerance, 1e-10))

    def _segment(self, segment: Segment) -> None:
        step, track, start = self._step, self._segments[segment], len(self._code)
        family, age = segment.family, segment.age
        first, last = step_of(segment.start, step), min(step_of(segment.stop, step), self._steps)
        if first >= self._steps:
            return
        # Once nothing changes with age, one transit serves for all the whole steps.
        settles = max(schedule.settles for schedule in family.schedules)
        count = int(min(last - first + 1, max(settles - age, 0.0) / step + 5))
        self._afford(count, 0)
        edges = np.clip(age + (step * (first + np.arange(count + 1)) - segment.start), age, segment.last_age)
        edges[0] = age
        if count <= last - first:
            edges[-1] = edges[-2] + min(segment.stop - step * last, step)
        elif last < self._steps:
            edges[-1] = segment.last_age
        if family.aged:
            edges = snapped(edges, family.breaks(edges[-1]), step)
        self._instruct(track, [self._tabulated(schedule, edges, True) for schedule in family.schedules], count - 1)
        for row in range(len(family.members)):
            links = [(self._segments[one].row + to, share) for own, one, to, share in segment.successors if own == row]
            links += [(self._recorded(family, column), share) for own, column, share in segment.columns if own == row]
            self._add(COUNT, track.row + row, (count - 1, count), links=links)
        self._add_track(track, start, -1, count - 2, (segment.start, min(segment.stop, (self._steps + 1) * step)), True)

    def _births(self) -> None:
        """Add the births, as a track of one particle whose mass stays 1."""
        start, whole_step = len(self._code), Table(0, np.array([self._step]))
        for birth in self._network.births:
            group, driver, outcome = birth
            links = [*self._destinations(group, outcome, 0.0), *self._drifts(None, outcome)]
            self._add(READ, self._size, whole_step, driver, [*links, (self._amounts[id(birth)], 1)])
        self._tracks.append((start, len(self._code), self._size, 1, 1, self._slots, 0, 1, -1, 0, 0, _NEVER, True, 0, 1))
        self._size, self._slots = self._size + 1, self._slots + 1

    def _instruct(self, track: _Track, transits: list[Transits], uncounted: int) -> None:
        """Add a track's instructions for one step. Those in the transit `uncounted` are handed on by its end."""
        members = list(zip(track.family.members, transits, strict=True))
        moves = [(member, move, tables) for member, tables in members for move in member.moves]
        for member, move, tables in moves:
            self._move(track, member, move, tables.before[move.window])
        for member, tables in members:
            self._exits(track, member, tables)
        for member, move, tables in reversed(moves):
            self._move(track, member, move, tables.after[move.window])
        for member, tables in members:
            row = track.place(member.state)
            self._add(COUNT, row, (0, uncounted), links=self._counted(track.family, member.state))
            for window, place in member.bins:
                first, values = tables.present[window]
                self._read(track, row, Table(first, values[: max(uncounted - first, 0)]), [(self._unknowns + place, 1)])

    def _move(self, track: _Track, member: StateRates, move: MoveRate, table: Table) -> None:
        if len(table.values):
            links = self._destinations(track.family.group, move.outcome._replace(kept=()), 0.0)
            links = [*links, *self._drifts(member.state, move.outcome), (self._amounts[id(move)], 1.0)]
            track.tables.append(table)
            self._add(MOVE, track.place(member.state), table, move.driver, links)
            for state, share in move.outcome.kept:
                self._add(RECEIVE, track.place(state), (table.first, table.first + len(table.values)), share=share)

    def _exits(self, track: _Track, member: StateRates, transits: Transits) -> None:
        row, group = track.place(member.state), track.family.group
        for window, links in member.sums.items():
            self._read(track, row, transits.person_time[window], links)
        for way, (outcome, table) in enumerate(zip(member.exits, transits.exits, strict=True)):
            if len(table.values):
                entered = self._destinations(group, outcome, member.entry_age(way))
                self._read(track, row, table, [*entered, *self._drifts(member.state, outcome)])
        if member.exits:
            self._add(SURVIVE, row, transits.survival)

    def _read(self, track: _Track, row: int, table: Table, links: Links) -> None:
        if len(table.values):
            track.tables.append(table)
            self._add(READ, row, table, links=links)

    def _drifts(self, source: int | None, outcome: Outcome) -> Links:
        changes = enumerate(self._network.drifts(source, outcome), self._watched + len(self._watches))
        return [(tally, change) for tally, change in changes if change]

    def _counted(self, family: Family, state: int) -> Links:
        watches = [(tally, 1.0) for tally, among in enumerate(self._watches, self._watched) if state in among]
        return [(self._recorded(family, state), 1.0), *watches]

    def _recorded(self, family: Family, column: int) -> int:
        return self._unknowns + self._network.column(family.group, column)

    def _add(
        self, action: int, row: int, where: Where, driver: int = UNDRIVEN, links: Links = (), share: float = 0.0
    ) -> None:
        if not isinstance(where, Table):
            (low, high), start = where, 0
        else:
            low = where.first
            if id(where.values) not in self._tables:
                self._afford(0, 2 * len(where.values))
                self._tables[id(where.values)] = (self._stored + 1, where.values)
                self._stored += len(where.values)
            high, start = low + len(where.values), self._tables[id(where.values)][0] - low
        link = len(self._links)
        self._links += links
        self._code.append((action, row, start, low, high, driver, link, len(self._links), share))

    def _allot(self, family: Family, stride: int) -> _Track:
        self._size += stride * len(family.members)
        return _Track(family, self._size - stride * len(family.members), stride, [])

    def _add_track(
        self, track: _Track, start: int, entry: int, hold: int, life: tuple[float, float], driven: bool
    ) -> None:
        """Add a track that lives between the two times of `life`."""
        steps = [min(step_of(time, self._step), _NEVER) for time in life]
        shares = [min(time / self._step - step, 1.0) for time, step in zip(life, steps, strict=True)]
        place = (track.row, len(track.family.members), track.stride, self._slots)
        self._tracks.append((start, len(self._code), *place, 0, 1, entry, hold, *steps, driven, *shares))
        self._slots += track.stride

    def _tabulated(self, schedule: Schedule, edges: Floats, segment: bool) -> Transits:
        key = (schedule, segment, len(edges), *np.round(edges[[0, 1, -1]] / self._step, 9).tolist())
        if key not in self._transits:
            self._transits[key] = (segment_transits if segment else cell_transits)(schedule, edges)
            self.intervals += max(len(edges), self._transits[key].slices) + 500
        return self._transits[key]

    def _afford(self, intervals: int, numbers: int) -> None:
        if intervals > _MOST_INTERVALS or 2 * (self._size + self._stored) + numbers > _MOST_NUMBERS:
            raise TooCostly


def _driven_flows(network: Network) -> Iterator[tuple[int, tuple[int, int, float]]]:
    """Yield the identity and the `FLOW` of each birth and move. Those out of one state come together."""
    yield from ((id(birth), (-1, birth[1], 0.0)) for birth in network.births)
    for family in network.families:
        for member in family.members:
            for move in member.moves:
                factor = (move.window.curve.constant or 0.0) if move.window[1:] == ALL_AGES else 0.0
                yield id(move), (network.column(family.group, member.state), move.driver, factor)


def _first_cells(density: AgeDensity, edges: Floats) -> Floats:
    """Return the people of an initial density in each cell.

    The scheme takes a cell's ages to be distributed as survival is, which around a point mass these are not. So such
    a cell gets as many as will put the right number before the point mass, and the next cell gets the rest.
    """
    masses = np.maximum(np.diff(density.below(edges)), 0.0)
    for age, chance, _ in density.member.schedule.point_masses[::-1]:
        cell = int(np.searchsorted(edges, age)) - 1
        if chance < 1 and cell < len(masses) - 1:
            before = float(np.ptp(density.below(np.array([edges[cell], age]))))
            held = before * (1 + (1 - chance) * (edges[cell + 1] - age) / (age - edges[cell]))
            masses[cell : cell + 2] = held, masses[cell : cell + 2].sum() - held
    return masses
