"""One run of the cohort scheme at one step, in stretches short enough for Ctrl-C to be heard."""

from __future__ import annotations

import numpy as np

from ....numerics.arrays import Array, Floats, Ints
from ....numerics.refinement import TooCostly
from .. import limits
from ..fading import Ending, Trough
from ..network import Network
from . import kernel, residual, sliding
from .grid import ON_GRID
from .phases import Phases
from .program import Builder

_WORK_AT_ONCE = 3e8
_WORK_OF_AN_INTERVAL = 1500
_WORK_OF_A_CALL = 100_000
_WORK_OF_A_STEP = 300
_WORK_OF_A_CELL = 14


class March:
    """Work is counted in operations on one particle, of about a nanosecond each."""

    def __init__(self, network: Network, builder: Builder, first_record: Floats, pace: float, jumps: Floats) -> None:
        self._network, self._cells, self._stretch = network, builder.cells, builder.stretch
        system = self._system = network.system
        self._crowd = 2 * max(system.population, 1.0)
        self._drivers = network.coupling.drivers(self._crowd)
        self._program, self._people = builder.program(), builder.population(len(self._drivers.bases))
        self.work = float(builder.intervals * _WORK_OF_AN_INTERVAL)
        self.taken, jumps = 0, jumps / self._program.step
        self._jumps = jumps[np.abs(jumps - np.rint(jumps)) > ON_GRID]
        self.latest = first_record
        self._running = np.zeros(network.width, bool)
        self._by_group(self._running)[:, len(system.states) :] = True
        self._trough = Trough(system) if network.may_rekindle else None
        if self._trough:
            self._stretch = min(self._stretch, max(int(100 * pace / self._program.step), 1))
        self._infected_cells, self._infected_legs = builder.infected()
        self._ending, self._width, flows = Ending(network), builder.width, self._program.flows
        parts = max(int(min(system.horizon / pace / 2, residual.PARTS)), 1)
        self.residuals = np.zeros((2, parts, len(flows), 3))
        # A flow's residual is a share of its total so far plus one person, or the smallest cohort if that is less.
        flows["total"] = min([1.0, *(cohort.count for cohort in system.initial)])
        flows["count"] = flows["peak"] = first_record[flows["source"]]
        self._counts, self.grazed = network.watched(first_record[None]), False

    @property
    def population(self) -> float:
        return float(self._by_group(self.latest)[:, : len(self._system.states)].sum())

    def records(self, points: Ints, budget: float) -> Floats | None:
        """The record at the given grid points, which rise. None if the step is too long for the iteration."""
        found = np.empty((len(points), len(self.latest)))
        found[points == 0] = self.latest
        length, over = 256, False
        if not self._ending.possible and points[-1] * _WORK_OF_A_STEP > budget:
            raise TooCostly
        while self.taken < points[-1] and not over:
            if self.work > budget:
                raise TooCostly
            start, spent = self.taken, self.work
            record = self._take(min(length, self._stretch, int(points[-1]) - start))
            if record is None:
                return None
            low, high = np.searchsorted(points, [start + 1, self.taken + 1])
            found[low:high] = record[points[low:high] - start - 1]
            time, infected = self.taken * self._program.step, self._network.infected(self.latest)
            if self._trough and (factor := self._trough.factor(time, infected)) != 1:
                self._lift(factor)
            over = self._ending.is_reached(record)
            length = max(min(int(len(record) * _WORK_AT_ONCE / (self.work - spent)), 2**22 // self._width), 1)
        found[points > self.taken] = self.latest
        return found

    def _take(self, steps: int) -> Floats | None:
        record = np.empty((steps, self._width))
        status, taken = self._attempt(record)
        while status == kernel.OUTGROWN:
            status, taken = self._attempt(record)
        flows, step = self._program.flows, self._program.step
        steps = int(self._system.horizon / step) + 1
        residual.measure(flows, record[:taken], step, self.taken, steps, self.residuals)
        record = record[:taken, : len(self.latest)]
        if len(levels := self._drivers.jumps.levels):
            self._counts = np.vstack([self._counts[-4:], self._network.watched(record)])
            self.grazed |= sliding.grazes(self._counts[:, levels["watch"]] / levels["at"] - 1)
        record[:, self._running] = self.latest[self._running] + np.cumsum(record[:, self._running], axis=0)
        self.taken += taken
        if taken:
            self.latest = record[-1]
        if not record.max(initial=0.0) < limits.LARGEST:
            early = np.count_nonzero(record.max(axis=1) < limits.LARGEST)
            raise limits.stalled(self._system, "pde", (self.taken - taken + early) * self._program.step, np.inf)
        return record if status == kernel.DONE else None

    def _attempt(self, record: Floats) -> tuple[int, int]:
        """A stretch. It gives OUTGROWN, having changed nothing, if it must be tried again."""
        people, steps = self._packed(len(record)), len(record)
        first_leg = self._people.tracks[len(self._cells)]
        legs = people.masses[first_leg["row"] :], people.transit[first_leg["slot"] :]
        before = legs[0].copy(), legs[1].copy()
        crowd = self._crowd if self._network.coupling.crowdings else np.inf
        status, taken, work = kernel.advance(
            self._program, people, self._drivers, self.taken, self._phases(steps), crowd, record
        )
        self.work += work + taken * _WORK_OF_A_STEP
        self.work += sum(_WORK_OF_A_CALL + _WORK_OF_A_CELL * cells.filled * len(cells.masses) for cells in self._cells)
        if status == kernel.OUTGROWN:
            self._widen_crowding(taken)
        elif status == kernel.DONE and not self._unpacked(people, steps):
            status = kernel.OUTGROWN
        if status == kernel.OUTGROWN:
            legs[0][:], legs[1][:] = before
        return status, taken

    def _unpacked(self, people: kernel.Population, steps: int) -> bool:
        """Bring the cells up to date, unless some blocks prove too wide."""
        lanes = list(zip(self._cells, people.tracks, strict=False))
        if sum(cells.halve_rough_blocks(self._rows(track)) for cells, track in lanes):
            return False
        for cells, track in lanes:
            cells.unpack(self._rows(track), people.transit[track["slot"] :], track["oldest"], track["end"], steps)
        self._people.history[:] = people.history
        return True

    def _lift(self, factor: float) -> None:
        for cells, rows in zip(self._cells, self._infected_cells, strict=True):
            cells.masses[rows] *= factor
        # Legs that have ended still hold their last masses, which must not overflow.
        self._people.masses[self._infected_legs] = np.minimum(self._people.masses[self._infected_legs], 1.0) * factor

    def _packed(self, steps: int) -> kernel.Population:
        """The population with only the tracks that are in use during the next steps."""
        people = self._people
        tracks = people.tracks[(people.tracks["first"] < self.taken + steps) & (people.tracks["last"] >= self.taken)]
        for cells, track in zip(self._cells, tracks, strict=False):
            track["oldest"], track["end"] = cells.pack(self._rows(track), people.transit[track["slot"] :])
        if len(people.counts):
            people.counts[:] = self._network.watched(self.latest)
        return people._replace(tracks=tracks, history=people.history.copy())

    def _rows(self, track: Array) -> Floats:
        start, rows, stride = int(track["row"]), int(track["rows"]), int(track["stride"])
        return self._people.masses[start : start + rows * stride].reshape(rows, stride)

    def _phases(self, steps: int) -> Phases:
        step, forcings = self._program.step, self._network.coupling.forcings
        jumps = self._jumps[slice(*np.searchsorted(self._jumps, [self.taken, self.taken + steps]))]
        grid = self.taken + np.arange(steps + 1.0)
        cuts = np.union1d(grid, jumps) if len(jumps) else grid
        starts, own_step = np.searchsorted(cuts, grid), np.floor(cuts[:-1])
        means = np.empty((len(cuts) - 1, len(forcings)))
        for column, curve in enumerate(forcings):
            level = curve.constant
            means[:, column] = np.diff(curve.integral(step * cuts)) / (step * np.diff(cuts)) if level is None else level
        most, exposures = int(np.diff(starts).max()), self._program.n_counts
        return Phases(
            starts=starts.astype(np.int64),
            spans=np.column_stack([cuts[:-1] - own_step, cuts[1:] - own_step]),
            forcing=np.maximum(means, 0.0),
            excess=np.zeros((most, exposures)),
            driven=np.zeros((most, len(self._drivers.bases))),
            scratch=np.zeros(exposures),
        )

    def _widen_crowding(self, taken: int) -> None:
        self._crowd *= 16
        if self._crowd > limits.LARGEST_CROWD:
            raise limits.stalled(self._system, "pde", (self.taken + taken) * self._program.step, np.inf)
        self._drivers = self._network.coupling.drivers(self._crowd)

    def _by_group(self, record: Array) -> Array:
        return record[: self._network.bin_starts[0]].reshape(self._system.n_groups, -1)
