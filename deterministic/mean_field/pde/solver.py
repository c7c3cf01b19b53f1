"""The PDE solver: a run at one step, and the halving of that step until the tolerance is met."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ....numerics.arrays import Array, Floats, Ints
from ....numerics.refinement import Level, TooCostly, refine
from .. import limits
from ..cohorts import Cohorts
from ..layout import Layout
from ..limits import Ending, Trough
from ..network import Family, Network
from ..result import MeanField
from ..time_scales import break_times, delayed_breaks, distinct, time_scale
from . import mckendrick_von_foerster as scheme
from . import residual
from .grid import ON_GRID, POINTS, Sampler, aligned_step, on_grid, steps_needed
from .level_search import grazes
from .mckendrick_von_foerster import Phases
from .program import Builder, Inflow

_MOST_KEPT = 100_000_000
_WORK_OF_A_VALUE = 200
_POLISH = 1e8
_WORK_AT_ONCE = 3e8  # Work is counted in operations on one particle, of about a nanosecond each.
_WORK_OF_AN_INTERVAL = 1500
_WORK_OF_A_CALL = 100_000
_WORK_OF_A_STEP = 300
_WORK_OF_A_CELL = 14


class PdeSolver:
    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance = network, tolerance
        self._horizon, wanted = network.system.horizon, time_scale(network)
        self._reach = self._horizon + (POINTS + 2) * wanted
        self._cohorts = Cohorts(network, self._reach)
        self.layout = Layout(network, self._cohorts)
        self._inflows = [self._inflow(family, age) for family, age in self._cohorts.inflows()]
        self._breaks = break_times(network, self._cohorts, self._reach)
        ends, delays = self._delays()
        self._delayed_breaks = delayed_breaks(np.union1d(self._breaks, self._fronts()), delays, self._reach, 4, 400)
        breaks = self._breaks[self._breaks <= self._horizon]
        self.step = aligned_step(wanted, min(wanted / 16, self._horizon / 2000), [ends, breaks, delays])
        levels = network.coupling.drivers().jumps.levels
        self.smooth = on_grid(np.append(breaks, delays), self.step / 4) and not len(levels)
        """Whether all breaks are on the grid, so that extrapolation can be expected to work."""
        if not self.smooth:
            self._cohorts = Cohorts(network, self._reach, at_breaks=True)
        if not len(delays) and len(breaks) == 1:
            self.step = aligned_step(wanted, wanted / 2, [self.layout.times[:3]])
        self._spent = 0.0
        self._stall: Exception | None = None

    def solve(self, budget: float) -> MeanField:
        self._spent, level = 0.0, partial(self.level, budget=budget)
        refined = refine(level, self._tolerance, budget, smooth=self.smooth, scales=self.layout.scales, polish=_POLISH)
        if refined is None:
            raise self._stall or limits.TooFast(self._network.system, "pde", None)
        return self.layout.mean_field(refined, "pde", self._tolerance)

    def level(self, halvings: int, budget: float) -> Level | None:
        """Return the records after some halvings of the step, or None if that step is too long."""
        step, network = self.step / 2**halvings, self._network
        size = len(self.layout.times) * network.width
        if self._horizon / step > 1e13 or max(halvings + 1, 3) * size > min(_MOST_KEPT, budget / _WORK_OF_A_VALUE):
            raise TooCostly
        steps = steps_needed(self._horizon, step, self._breaks)
        sampler = Sampler(self.layout.times, step, steps, self._breaks, self._delayed_breaks)
        points = np.unique(sampler.points)
        if len(points) * network.width > _MOST_KEPT:
            raise TooCostly
        # The inner tolerances tighten too, so that what they cost shows between levels.
        builder = Builder(network, self._cohorts, self._inflows, step, steps, self._tolerance / 1.5**halvings)
        march = March(network, builder, self._cohorts.first_record(), self.step, self._breaks)
        records = march.records(points, 1.3 * budget - self._spent)
        self._spent += march.work
        if records is None:
            population = float(network.by_group(march.latest)[:, : len(network.system.states)].sum())
            self._stall = limits.stalled(network.system, "pde", march.taken * step, population)
            return None
        values, rates, doubt = sampler.sample(points, records)
        doubt += march.grazed * np.abs(values)
        extras = (rates, self.layout.flows(rates))
        return Level(values, march.work + _WORK_OF_A_VALUE * size, extras, doubt, march.residuals)

    def _inflow(self, family: Family, age: float) -> Inflow:
        first = self._cohorts.oldest(family, age, self._tolerance)
        settles = max(schedule.settles for schedule in family.schedules)
        oldest = min(settles, first + self._reach, self._network.outlived(family, first) if family.aged else 0.0)
        return Inflow(family, age, max(oldest, age))

    def _delays(self) -> tuple[Floats, Floats]:
        """Return the times from entering an inflow to its point masses, and to all its breaks."""
        passages = {(schedule, age, oldest) for family, age, oldest in self._inflows for schedule in family.schedules}
        point_masses = [own.point_mass_ages[own.point_mass_ages <= oldest] - age for own, age, oldest in passages]
        breaks = [schedule.breaks(oldest) - age for schedule, age, oldest in passages]
        ends, delays = (distinct(np.concatenate([np.empty(0), *parts]), math.inf) for parts in (point_masses, breaks))
        return ends[ends > 0], delays[delays > 0]

    def _fronts(self) -> Floats:
        """Return the times at which a jump in an initial density meets a break in a curve of age."""
        found = [np.empty(0)]
        for density in self._cohorts.densities:
            oldest = density.oldest(self._tolerance)
            jumps = density.ages.breaks(oldest)[:20]
            ages = density.member.schedule.breaks(oldest + self._reach)[:20]
            found.append((ages[:, None] - jumps).ravel())
        return distinct(np.concatenate(found), self._reach)


class March:
    """One run at one step, in stretches short enough for Ctrl-C to be heard."""

    def __init__(
        self, network: Network, builder: Builder, first_record: Floats, first_step: float, jumps: Floats
    ) -> None:
        self._network, self._cells, self._stretch = network, builder.cells, builder.stretch
        system = self._system = network.system
        self._drivers = network.coupling.drivers()
        self._program, self._people = builder.program(), builder.population(len(self._drivers.bases))
        self.work = float(builder.intervals * _WORK_OF_AN_INTERVAL)
        self.taken, jumps = 0, jumps / self._program.step
        self._jumps = jumps[np.abs(jumps - np.rint(jumps)) > ON_GRID]
        self.latest = first_record
        self._running = np.zeros(network.width, bool)
        self._network.by_group(self._running)[:, len(system.states) :] = True
        self._trough = Trough(network)
        if network.may_resurge:
            self._stretch = min(self._stretch, max(int(100 * first_step / self._program.step), 1))
        self._infected_cells, self._infected_segments = builder.infected()
        self._ending, self._width, flows = Ending(network), builder.width, self._program.flows
        parts = max(int(min(system.horizon / first_step / 2, residual.PARTS)), 1)
        self.residuals = np.zeros((2, parts, len(flows), 3))
        # A flow's residual is a share of its total so far plus one person, or the smallest cohort if that is less.
        flows["total"] = min([1.0, *(cohort.count for cohort in system.initial)])
        flows["count"] = flows["peak"] = first_record[flows["source"]]
        self._counts, self.grazed = network.watched(first_record[None]), False

    def records(self, points: Ints, budget: float) -> Floats | None:
        """Return the records at some rising grid points, or None if the step is too long for the iteration."""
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
            if (factor := self._trough.factor(time, infected)) != 1:
                self._rescale_infected(factor)
            over = self._ending.is_reached(record)
            length = max(min(int(len(record) * _WORK_AT_ONCE / (self.work - spent)), 2**22 // self._width), 1)
        found[points > self.taken] = self.latest
        return found

    def _take(self, steps: int) -> Floats | None:
        record = np.empty((steps, self._width))
        status, taken = self._attempt(record)
        while status == scheme.OUTGROWN:
            status, taken = self._attempt(record)
        flows, step = self._program.flows, self._program.step
        steps = int(self._system.horizon / step) + 1
        residual.measure(flows, record[:taken], step, self.taken, steps, self.residuals)
        record = record[:taken, : len(self.latest)]
        if len(levels := self._drivers.jumps.levels):
            self._counts = np.vstack([self._counts[-4:], self._network.watched(record)])
            self.grazed |= grazes(self._counts[:, levels["watch"]] / levels["at"] - 1)
        record[:, self._running] = self.latest[self._running] + np.cumsum(record[:, self._running], axis=0)
        self.taken += taken
        if taken:
            self.latest = record[-1]
        if not record.max(initial=0.0) < limits.LARGEST:
            early = np.count_nonzero(record.max(axis=1) < limits.LARGEST)
            raise limits.stalled(self._system, "pde", (self.taken - taken + early) * self._program.step, np.inf)
        return record if status == scheme.DONE else None

    def _attempt(self, record: Floats) -> tuple[int, int]:
        """Try a stretch, and return the status and the steps taken. After OUTGROWN it must be tried again."""
        people, steps = self._packed(len(record)), len(record)
        first_segment = self._people.tracks[len(self._cells)]
        segments = people.masses[first_segment["row"] :], people.transit[first_segment["slot"] :]
        before = segments[0].copy(), segments[1].copy()
        phases = self._phases(steps)
        status, taken, work = scheme.advance(self._program, people, self._drivers, self.taken, phases, record)
        self.work += work + taken * _WORK_OF_A_STEP
        self.work += sum(_WORK_OF_A_CALL + _WORK_OF_A_CELL * cells.filled * len(cells.masses) for cells in self._cells)
        if status == scheme.OUTGROWN:
            if 16 * self._drivers.largest > limits.LARGEST_TABULATED:
                raise limits.stalled(self._system, "pde", (self.taken + taken) * self._program.step, np.inf)
            self._drivers = self._network.coupling.drivers(self._drivers)
        elif status == scheme.DONE and not self._unpacked(people, steps):
            status = scheme.OUTGROWN
        if status == scheme.OUTGROWN:
            segments[0][:], segments[1][:] = before
        return status, taken

    def _unpacked(self, people: scheme.Population, steps: int) -> bool:
        """Bring the cells up to date, unless some blocks prove too wide, and say whether that was done."""
        inflows = list(zip(self._cells, people.tracks, strict=False))
        if sum(cells.halve_rough_blocks(self._rows(track)) for cells, track in inflows):
            return False
        for cells, track in inflows:
            cells.unpack(self._rows(track), people.transit[track["slot"] :], track["oldest"], track["end"], steps)
        self._people.history[:] = people.history
        return True

    def _rescale_infected(self, factor: float) -> None:
        for cells, rows in zip(self._cells, self._infected_cells, strict=True):
            cells.masses[rows] *= factor
        # Segments that have ended still hold their last masses, which must not overflow.
        masses, infected = self._people.masses, self._infected_segments
        masses[infected] = np.minimum(masses[infected], 1.0) * factor

    def _packed(self, steps: int) -> scheme.Population:
        """Return the population with only the tracks that are in use during the next steps."""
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
        most, weighted_counts = int(np.diff(starts).max()), self._program.n_counts
        return Phases(
            starts=starts.astype(np.int64),
            spans=np.column_stack([cuts[:-1] - own_step, cuts[1:] - own_step]),
            forcing=np.maximum(means, 0.0),
            excess=np.zeros((most, weighted_counts)),
            driver_values=np.zeros((most, len(self._drivers.bases))),
            scratch=np.zeros(weighted_counts),
        )
