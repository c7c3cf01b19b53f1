"""One run of the collocation scheme at one precision, from each event among the cohorts to the next."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ....numerics.arrays import Array, Floats
from ....numerics.refinement import TooCostly
from .. import limits
from ..cohorts import Cohorts
from ..fading import Ending, Trough
from ..network import Network
from . import collocation
from .collocation import Workspace
from .equations import Assembly
from .histogram import by_age
from .history import History, plant
from .rule import POINTS, TO_INTEGRAL, TO_LEGENDRE, TO_SLOPE, WEIGHTS

_MOST_NUMBERS = 60_000_000
_NANOSECONDS = 25
"""Of one unit of the kernel's work, roughly."""
_SAME = 1 + 2e-12


class March:
    """`values` and `rates` get a row for each of the times."""

    def __init__(self, network: Network, cohorts: Cohorts, assembly: Assembly, precision: float, times: Floats) -> None:
        self._network, self._legs, self._assembly, self._times = network, cohorts.legs, assembly, times
        self._equations, self._crowd = assembly.equations(precision), 2 * max(network.system.population, 1.0)
        self._drivers = network.coupling.drivers(self._crowd)
        self._clock = np.zeros(1, collocation.CLOCK)
        self._history = self._planted(*assembly.past())
        self._sources, self._n_lanes = assembly.sources.copy(), len(assembly.lanes)
        self._index = {leg: place for place, leg in enumerate(cohorts.legs, self._n_lanes)}
        for leg, place in self._index.items():
            self._sources[["start", "mass", "count"]][place] = (leg.start, leg.counts[0], leg.counts[0])
        for spread, oldest in assembly.spreads:
            self._sources["count"][assembly.lane_of(spread)] += spread.below(np.array(oldest))
        self._active, self._begun = list(range(self._n_lanes)), 0
        self._space = self._workspace()
        self._totals = cohorts.totals[: len(self._equations.roles)].copy()
        self.values, self.rates = np.zeros((2, len(times), network.width))
        self._ending, self._over = Ending(network), False
        self._written, self._trough = 0, Trough(network.system) if network.may_rekindle else None

    @property
    def time(self) -> float:
        return float(self._history.edges[self._clock["panels"][0]])

    @property
    def work(self) -> float:
        return float(self._clock["work"][0] * _NANOSECONDS)

    @property
    def doubt(self) -> float:
        """Heads that may be misplaced in panels that could be made no shorter."""
        return float(self._clock["doubt"][0])

    def run(self, stops: Floats, first_step: float, budget: float) -> None:
        """Panels end at all the `stops`, which include the cohorts' events and the times that ages are wanted at."""
        self._clock["step"] = first_step
        events = [leg.stop for leg in self._legs] + [time for ages in self._network.ages for time in ages.times]
        pauses = np.unique(np.append(np.searchsorted(stops * _SAME, events), len(stops) - 1))
        self._take_stock()
        for pause in pauses[pauses < len(stops)]:
            while self.time < stops[pause] and not self._over:
                if self.work > budget:
                    raise TooCostly
                self._advance(stops[np.searchsorted(stops, self.time, side="right") : pause + 1], stops[-1])
            if self._over:
                return
            self._take_stock()

    def _advance(self, stops: Floats, end: float) -> None:
        first, width = int(self._clock["panels"][0]), len(self._totals)
        typical = max(self.work / max(first, 1), 1e3 * width)
        record = np.empty((max(min(int(1e8 / typical), 32 if self._trough else 2 * first + 64), 1), width, POINTS))
        self._make_room(first + len(record))
        sources = self._sources[self._active]
        crowd = self._crowd if self._network.coupling.crowdings else np.inf
        self._space.totals[:] = self._totals
        status = collocation.advance(
            self._equations, self._drivers, sources, self._history, self._space, self._clock, stops, crowd, record
        )
        self._sources[self._active] = sources
        self._clock["work"] += 2000
        edges = self._history.edges[first : self._clock["panels"][0] + 1]
        record = record[: len(edges) - 1]
        huge = ~(np.abs(record).max(axis=(1, 2), initial=0.0) < limits.LARGEST)
        if huge.any() or self._crowd > limits.LARGEST_CROWD:
            raise limits.stalled(self._network.system, "renewal", edges[np.append(huge, True).argmax()], np.inf)
        self._over = bool(len(record)) and self._ending.is_reached(record[:, :, -1])
        if status == collocation.STALLED and not self._over:
            raise limits.stalled(self._network.system, "renewal", self.time, float(sources["count"].sum()))
        if len(record):
            self._write(edges, record, edges[-1] >= end or self._over)
            infected = self._network.infected(record[-1, :, -1])
            if self._trough and (factor := self._trough.factor(self.time, infected)) != 1:
                self._lift(factor)
        if status == collocation.OUTGROWN:
            self._crowd *= 16
            self._drivers = self._network.coupling.drivers(self._crowd)
            self._space = self._workspace()

    def _lift(self, factor: float) -> None:
        """Multiply the infected. Entries so old that they overflow are beyond the kernels' reach."""
        sources = [*self._assembly.lanes, *self._assembly.legs]
        infected = np.array([source.family.stays[0].state in self._network.system.infected for source in sources])
        for name in ("mass", "count"):
            self._sources[name][self._active] *= np.where(infected[self._active], factor, 1.0)
        for past in (self._history.entries, self._history.masses):
            lanes, limit = infected[: self._n_lanes], 1e280 / max(factor, 1.0)
            past[lanes] = np.clip(past[lanes], -limit, limit) * factor

    def _write(self, edges: Floats, record: Floats, last: bool) -> None:
        """The rows of the times in these panels, from the panels' polynomials."""
        half, running = np.diff(edges) / 2, self._equations.roles == 0
        totals = self._totals + np.cumsum(np.vstack([0 * self._totals, half[:, None] * (record @ WEIGHTS)]), axis=0)
        self._totals = totals[-1] * running
        end = len(self._times) if last else int(np.searchsorted(self._times * _SAME, edges[-1]))
        batch = max(2**13 // len(running), 1)
        for start in range(self._written, end, batch):
            rows = slice(start, min(start + batch, end))
            panel = np.minimum(np.searchsorted(edges, self._times[rows] * _SAME, side="right"), len(half)) - 1
            basis = legendre.legvander(np.clip((self._times[rows] - edges[panel]) / half[panel] - 1, -1, 1), POINTS)
            scale = half[panel, None]
            weights = [basis[:, :-1] @ TO_LEGENDRE, basis @ TO_INTEGRAL * scale, basis[:, :-2] @ TO_SLOPE / scale]
            value, integral, slope = (record[panel] @ np.stack(weights, axis=2)).transpose(2, 0, 1)
            self.values[rows, : len(running)] = np.where(running, totals[panel] + integral, value)
            self.rates[rows, : len(running)] = np.where(running, value, slope)
        self._written = end

    def _take_stock(self) -> None:
        """Hand on the legs that end now, take up those that begin, and count by age if that is wanted."""
        now, sources = self.time * _SAME, self._sources
        while self._begun < len(self._legs) and self._legs[self._begun].start <= now:
            self._active.append(self._n_lanes + self._begun)
            self._begun += 1
        for place in self._active[self._n_lanes :]:
            leg, count = self._legs[place - self._n_lanes], max(sources["count"][place], 0.0)
            if leg.stop <= now:
                self._active.remove(place)
                for _, heir, _, share in leg.heirs:
                    sources["mass"][self._index[heir]] += share * count
                    sources["count"][self._index[heir]] += share * count
                for _, column, share in leg.columns:
                    self._totals[self._network.column(leg.family.group, column)] += share * count
        if self._network.ages:
            for row in range(*np.searchsorted(self._times, [self.time / _SAME, np.nextafter(now, np.inf)])):
                self._count_by_age(self.values[row])

    def _count_by_age(self, record: Floats) -> None:
        for place in self._active[self._n_lanes :]:
            leg = self._legs[place - self._n_lanes]
            age = (leg.age + (self.time - leg.start)) + (_SAME - 1) * (leg.age + self.time)
            for window, entry in leg.family.stays[0].bins:
                record[entry] += self._sources["count"][place] * (window.low <= age < window.high)
        panels = int(self._clock["panels"][0])
        for place, lane in enumerate(self._assembly.lanes):
            if bins := lane.family.stays[0].bins:
                kernels = self._assembly.kernels[lane.shape, lane.age]
                since = np.array([window[1:] for window, _ in bins]) - lane.age
                record[[entry for _, entry in bins]] += by_age(kernels, self._history, place, panels, since)

    def _planted(self, edges: Floats, entries: Floats) -> History:
        lanes, panels = entries.shape[:2]
        history = History(edges, np.zeros((lanes, panels + 1)), entries, np.zeros((lanes, 2 * panels, POINTS + 1)))
        plant(history, 0, panels)
        self._clock["panels"] = panels
        return history

    def _make_room(self, panels: int) -> None:
        edges, discounts, entries, masses = self._history
        if panels > entries.shape[1]:
            more = max(panels, 2 * entries.shape[1]) - entries.shape[1]
            if (entries.shape[1] + more) * (3 * POINTS + 3) * max(len(entries), 1) > _MOST_NUMBERS:
                raise TooCostly
            longer = (_longer(discounts, more), _longer(entries, more), _longer(masses, 2 * more))
            self._history = History(np.append(edges, np.zeros(more)), *longer)

    def _workspace(self) -> Workspace:
        readings, sources = len(self._equations.outflow), len(self._sources)
        unknowns, width = self._equations.n_counts + self._n_lanes, len(self._equations.roles)
        return Workspace(
            past=np.zeros((POINTS + 2, readings)),
            own=np.zeros((POINTS + 2, readings, POINTS)),
            readings=np.zeros((readings, POINTS)),
            tallies=np.zeros((unknowns + width, POINTS)),
            guess=np.zeros((unknowns, POINTS)),
            driven=np.zeros((POINTS, len(self._drivers.bases))),
            inflow=np.zeros((sources, POINTS)),
            coefficients=np.zeros((sources, POINTS)),
            spent=np.zeros((sources, POINTS + 1)),
            totals=np.zeros(width),
            vector=np.zeros(unknowns),
            forcing=np.zeros((POINTS, len(self._network.coupling.forcings))),
            counts=np.zeros(len(self._equations.crowds)),
            sides=np.zeros((len(self._drivers.jumps.levels), POINTS)),
            powers=np.zeros((2, POINTS)),
            ahead=np.zeros(len(self._network.coupling.forcings)),
            beyond=np.zeros(len(self._drivers.bases)),
        )


def _longer(values: Array, more: int) -> Array:
    return np.concatenate([values, np.zeros((len(values), more, *values.shape[2:]))], axis=1)
