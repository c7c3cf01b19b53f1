"""The kernel's program for one network at one step."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....model.flows import ALL_AGES
from ....model.instants import Outcome
from ....numerics.arrays import Floats
from ....numerics.refinement import TooCostly
from ..cohorts import Cohorts, Leg, Spread
from ..coupling import UNDRIVEN
from ..network import Family, Move, Network, Stay
from ..shapes import Shape
from . import kernel
from .cells import Cells, smooth_blocks
from .grid import snapped, step_of
from .kernel import COUNT, MOVE, READ, RECEIVE, SURVIVE
from .residual import FLOW
from .sliding import SEARCH
from .tables import Table, Transits, cell_transits, leg_transits

_MOST_NUMBERS = 60_000_000
_MOST_INTERVALS = 2_000_000
_FEW_CELLS = 1500
_NEVER = 2**62

Links = Iterable[tuple[int, float]]


class Lane(NamedTuple):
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
    age: float
    tables: list[Table]

    def place(self, state: int) -> int:
        return self.row + self.family.row(state) * self.stride


class Builder:
    """Lanes are the first tracks, in order. Each can take `stretch` steps before its cells are packed again."""

    def __init__(
        self, network: Network, cohorts: Cohorts, lanes: list[Lane], step: float, steps: int, tolerance: float
    ) -> None:
        self._network, self._step, self._steps, self._tolerance = network, step, steps, tolerance
        self._code: list[tuple[float, ...]] = []
        self._tracks: list[tuple[float, ...]] = []
        self._links: list[tuple[int, float]] = []
        self._tables: dict[int, tuple[int, Floats]] = {}
        self._transits: dict[Hashable, Transits] = {}
        self._blocks: dict[Hashable, list[tuple[int, int]]] = {}
        self._stored = self._slots = self.intervals = 0
        starts = network.coupling.n_counts + np.cumsum([0, *(len(lane.family.stays) for lane in lanes)])
        self._entries = {lane[:2]: int(start) for lane, start in zip(lanes, starts, strict=False)}
        self._unknowns = int(starts[-1])
        self._watched, self._watches = self._unknowns + network.width, network.coupling.watches
        flows = list(_driven_flows(network))
        self._flows = np.zeros(len(flows), FLOW)
        self._flows[["source", "driver", "factor"]] = [flow for _, flow in flows]
        self._amounts = {key: self._watched + 2 * len(self._watches) + place for place, (key, _) in enumerate(flows)}
        self.width = network.width + 2 * len(self._watches) + 2 * len(flows)
        """Of the kernel's record."""
        self._size = self._unknowns + self.width
        counts = [math.ceil((lane.oldest - lane.age) / step - 1e-7) + 1 for lane in lanes]
        most = max(counts, default=0)
        self.stretch = 2 ** round(math.log2(most) / 2 + 0.5) if most > _FEW_CELLS else 512
        self.cells = [self._lane(lane, count, cohorts) for lane, count in zip(lanes, counts, strict=True)]
        self._legs = {leg: self._allot(leg.family, 1, leg.age) for leg in cohorts.legs}
        for leg in cohorts.legs:
            self._leg(leg)
        self._births()

    def program(self) -> kernel.Program:
        targets, shares = np.array(self._links).reshape(-1, 2).T
        return kernel.Program(
            code=np.array(self._code, dtype=kernel.INSTRUCTION),
            tables=np.concatenate([np.zeros(1), *(values for _, values in self._tables.values())]),
            link_targets=targets.astype(np.int64),
            link_shares=shares.copy(),
            step=self._step,
            precision=min(max(1e-3 * self._tolerance, 2e-14), 1e-8),
            n_counts=self._network.coupling.n_counts,
            watched=self._watched,
            flows=self._flows,
        )

    def population(self, n_drivers: int) -> kernel.Population:
        tracks, masses = np.array(self._tracks, dtype=kernel.TRACK), np.zeros(self._size)
        for leg, track in self._legs.items():
            masses[track.row : track.row + len(leg.counts)] = leg.counts
        masses[-1] = 1.0
        return kernel.Population(
            tracks=tracks,
            transit=np.zeros(self._slots, np.int32),
            masses=masses,
            trial=np.zeros(self._size),
            moved=np.zeros(tracks["stride"].max()),
            history=np.zeros((kernel.REMEMBERED, self._unknowns)),
            guess=np.zeros(self._unknowns),
            driven=np.ones(n_drivers),
            counts=np.zeros(len(self._watches)),
            crowds=np.array([exposure for exposure, _ in self._watches.values()], np.int64),
            search=np.zeros(1, SEARCH),
        )

    def infected(self) -> tuple[list[list[int]], list[int]]:
        """Where the infected are: the rows of each lane's cells, and the places among the masses of the legs'."""

        def rows(family: Family) -> list[int]:
            return [row for row, stay in enumerate(family.stays) if stay.state in self._network.system.infected]

        places = [track.row + row for track in self._legs.values() for row in rows(track.family)]
        return [rows(family) for family, _ in self._entries], places

    def _lane(self, lane: Lane, count: int, cohorts: Cohorts) -> Cells:
        family, step = lane.family, self._step
        self._afford(count, 4 * count * len(family.stays))
        edges = lane.age + step * np.arange(count + 2)
        if family.aged:
            edges = snapped(edges, np.concatenate([shape.breaks(edges[-1] + step) for shape in family.shapes]), step)
        track, start = self._allot(family, count + self.stretch + 1, lane.age), len(self._code)
        self._instruct(track, [self._tabulated(shape, edges, False) for shape in family.shapes], _NEVER)
        driven = any(stay.moves for stay in family.stays)
        self._add_track(track, start, self._entries[family, lane.age], count, (0.0, _NEVER * step), driven)
        masses = np.zeros((len(family.stays), count))
        for spread in cohorts.spreads:
            if spread.family is family and lane.age == 0:
                masses[spread.row] += _first_cells(spread, np.append(edges[:count], np.inf))
        precision, key = max(1e-3 * self._tolerance, 3e-10), (count, *(id(table.values) for table in track.tables))
        if key not in self._blocks:
            self._blocks[key] = (
                smooth_blocks(track.tables, count, self.stretch, precision) if count > _FEW_CELLS else []
            )
        return Cells(masses, self._blocks[key], max(1e-2 * self._tolerance, 1e-10))

    def _leg(self, leg: Leg) -> None:
        step, track, start = self._step, self._legs[leg], len(self._code)
        first, last = step_of(leg.start, step), min(step_of(leg.stop, step), self._steps)
        if first >= self._steps:
            return
        # Once nothing changes with age, one transit serves for all the whole steps.
        settles = max(shape.settles for shape in leg.family.shapes)
        count = int(min(last - first + 1, max(settles - leg.age, 0.0) / step + 5))
        self._afford(count, 0)
        edges = np.clip(leg.age + (step * (first + np.arange(count + 1)) - leg.start), leg.age, leg.last_age)
        edges[0] = leg.age
        if count <= last - first:
            edges[-1] = edges[-2] + min(leg.stop - step * last, step)
        elif last < self._steps:
            edges[-1] = leg.last_age
        if leg.family.aged:
            edges = snapped(edges, np.concatenate([shape.breaks(edges[-1]) for shape in leg.family.shapes]), step)
        self._instruct(track, [self._tabulated(shape, edges, True) for shape in leg.family.shapes], count - 1)
        for row in range(len(leg.family.stays)):
            links = [(self._legs[heir].row + to, share) for own, heir, to, share in leg.heirs if own == row]
            links += [(self._recorded(leg.family, column), share) for own, column, share in leg.columns if own == row]
            self._add(COUNT, track.row + row, (count - 1, count), links=links)
        self._add_track(track, start, -1, count - 2, (leg.start, min(leg.stop, (self._steps + 1) * step)), True)

    def _births(self) -> None:
        """A track of one particle of mass 1, which is never changed."""
        start, whole_step = len(self._code), Table(0, np.array([self._step]))
        for birth in self._network.births:
            group, driver, outcome = birth
            links = [
                *self._destinations(group, outcome, 0.0),
                *self._drifts(None, outcome),
                (self._amounts[id(birth)], 1),
            ]
            self._add(READ, self._size, whole_step, driver, links)
        self._tracks.append((start, len(self._code), self._size, 1, 1, self._slots, 0, 1, -1, 0, 0, _NEVER, True, 0, 1))
        self._size, self._slots = self._size + 1, self._slots + 1

    def _instruct(self, track: _Track, transits: list[Transits], uncounted: int) -> None:
        """One step. Those in the transit `uncounted` have been handed on by its end."""
        stays = list(zip(track.family.stays, transits, strict=True))
        moves = [(stay, move, tables) for stay, tables in stays for move in stay.moves]
        for stay, move, tables in moves:
            self._move(track, stay, move, tables.before[move.window])
        for stay, tables in stays:
            self._exits(track, stay, tables)
        for stay, move, tables in reversed(moves):
            self._move(track, stay, move, tables.after[move.window])
        for stay, tables in stays:
            row = track.place(stay.state)
            self._add(COUNT, row, (0, uncounted), links=self._counted(track.family, stay.state))
            for window, place in stay.bins:
                first, values = tables.present[window]
                self._read(track, row, Table(first, values[: max(uncounted - first, 0)]), [(self._unknowns + place, 1)])

    def _move(self, track: _Track, stay: Stay, move: Move, table: Table) -> None:
        if len(table.values):
            links = self._destinations(track.family.group, move.outcome._replace(kept=()), 0.0)
            links = [*links, *self._drifts(stay.state, move.outcome), (self._amounts[id(move)], 1.0)]
            track.tables.append(table)
            self._add(MOVE, track.place(stay.state), table, move.driver, links)
            for state, share in move.outcome.kept:
                self._add(RECEIVE, track.place(state), (table.first, table.first + len(table.values)), share=share)

    def _exits(self, track: _Track, stay: Stay, transits: Transits) -> None:
        row, group = track.place(stay.state), track.family.group
        for window, exposures in stay.sums.items():
            self._read(track, row, transits.exposure[window], exposures)
        for way, (outcome, table) in enumerate(zip(stay.exits, transits.exits, strict=True)):
            if len(table.values):
                age = stay.atoms_of(way)[0] if outcome.kept else 0.0
                links = [*self._destinations(group, outcome, age), *self._drifts(stay.state, outcome)]
                self._read(track, row, table, links)
        if stay.exits:
            self._add(SURVIVE, row, transits.survival)

    def _read(self, track: _Track, row: int, table: Table, links: Links) -> None:
        if len(table.values):
            track.tables.append(table)
            self._add(READ, row, table, links=links)

    def _destinations(self, group: int, outcome: Outcome, age: float) -> Links:
        return self._network.links(group, outcome, age, self._unknowns, self._entries)

    def _drifts(self, source: int | None, outcome: Outcome) -> Links:
        changes = enumerate(self._network.drifts(source, outcome), self._watched + len(self._watches))
        return [(tally, change) for tally, change in changes if change]

    def _counted(self, family: Family, state: int) -> Links:
        watches = [(tally, 1.0) for tally, among in enumerate(self._watches, self._watched) if state in among]
        return [(self._recorded(family, state), 1.0), *watches]

    def _recorded(self, family: Family, column: int) -> int:
        return self._unknowns + self._network.column(family.group, column)

    def _add(
        self,
        action: int,
        row: int,
        where: Table | tuple[int, int],
        driver: int = UNDRIVEN,
        links: Links = (),
        share: float = 0.0,
    ) -> None:
        """`where` is a table, or just a range of transits."""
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

    def _allot(self, family: Family, stride: int, age: float) -> _Track:
        self._size += stride * len(family.stays)
        return _Track(family, self._size - stride * len(family.stays), stride, age, [])

    def _add_track(
        self, track: _Track, start: int, entry: int, hold: int, life: tuple[float, float], driven: bool
    ) -> None:
        """`life` is the times of its start and its stop."""
        steps = [min(step_of(time, self._step), _NEVER) for time in life]
        shares = [min(time / self._step - step, 1.0) for time, step in zip(life, steps, strict=True)]
        place = (track.row, len(track.family.stays), track.stride, self._slots)
        self._tracks.append((start, len(self._code), *place, 0, 1, entry, hold, *steps, driven, *shares))
        self._slots += track.stride

    def _tabulated(self, shape: Shape, edges: Floats, leg: bool) -> Transits:
        key = (shape, leg, len(edges), *np.round(edges[[0, 1, -1]] / self._step, 9).tolist())
        if key not in self._transits:
            self._transits[key] = (leg_transits if leg else cell_transits)(shape, edges)
            self.intervals += max(len(edges), self._transits[key].slices) + 500
        return self._transits[key]

    def _afford(self, intervals: int, numbers: int) -> None:
        if intervals > _MOST_INTERVALS or 2 * (self._size + self._stored) + numbers > _MOST_NUMBERS:
            raise TooCostly


def _driven_flows(network: Network) -> Iterator[tuple[int, tuple[int, int, float]]]:
    """Yield the identity and the `FLOW` of each birth and move. Those out of one state come together."""
    yield from ((id(birth), (-1, birth[1], 0.0)) for birth in network.births)
    for family in network.families:
        for stay in family.stays:
            for move in stay.moves:
                factor = (move.window.curve.constant or 0.0) if move.window[1:] == ALL_AGES else 0.0
                yield id(move), (network.column(family.group, stay.state), move.driver, factor)


def _first_cells(spread: Spread, edges: Floats) -> Floats:
    """The scheme takes a cell's ages to be spread as survival is, which around an atom these are not.

    So such a cell gets as many as will put the right number before the atom, and the next cell gets the rest.
    """
    masses = np.maximum(np.diff(spread.below(edges)), 0.0)
    for age, chance, _ in spread.family.stays[spread.row].shape.point_masses[::-1]:
        cell = int(np.searchsorted(edges, age)) - 1
        if chance < 1 and cell < len(masses) - 1:
            before = float(np.ptp(spread.below(np.array([edges[cell], age]))))
            held = before * (1 + (1 - chance) * (edges[cell + 1] - age) / (age - edges[cell]))
            masses[cell : cell + 2] = held, masses[cell : cell + 2].sum() - held
    return masses
