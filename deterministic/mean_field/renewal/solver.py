"""The renewal solver: a run at one precision, and ever more precise ones until two agree to the tolerance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from ....model.errors import ScenarioError
from ....numerics.arrays import Array, Floats
from ....numerics.piecewise import horner
from ....numerics.refinement import Run, TooCostly, tighten
from .. import limits
from ..cohorts import Cohorts
from ..layout import Layout
from ..limits import Ending, Trough
from ..network import Network
from ..result import MeanField
from ..time_scales import break_times, delayed_breaks, distinct, forcing_marks, time_scale
from . import collocation
from .assembly import Assembly, too_old
from .history import History, update_tree
from .kernels import Kernels, around_humps
from .polynomials import NODES, POINTS, TO_INTEGRAL, TO_LEGENDRE, TO_SLOPE, WEIGHTS, position
from .renewal_equations import Workspace

_TIGHTER = 40.0
_FINEST = 5e-14
_FINEST_FIT = 2e-13
_MOST_NUMBERS = 60_000_000
_NANOSECONDS = 25
"""Of one unit of the kernel's work, roughly."""
_SAME = 1 + 2e-12


class RenewalSolver:
    def __init__(self, network: Network, tolerance: float) -> None:
        self._network, self._tolerance = network, tolerance
        self._horizon, self._step = network.system.horizon, time_scale(network)
        self._reach = self._horizon + 2 * self._step
        self._cohorts = Cohorts(network, self._reach)
        self._layout = Layout(network, self._cohorts)

    def refusal(self) -> ScenarioError | None:
        if found := self._network.unfactorised:
            place, why = found
            return ScenarioError(f'{place}: the renewal solver cannot take this flow, since {why}. Use method="pde".')
        if density := too_old(self._cohorts, self._tolerance):
            name = self._network.system.states[density.member.state]
            rule = "the renewal solver cannot take ages so far beyond the usual duration."
            return ScenarioError(f'initial.{name}: {rule} Use method="pde".')
        return None

    def solve(self, budget: float) -> MeanField:
        self._march: March | None = None
        if (refined := tighten(self._runs(budget), self._tolerance, self._layout.scales)) is None:
            raise limits.TooFast(self._network.system, "renewal", self._march.time if self._march else None)
        return self._layout.mean_field(refined, "renewal", self._tolerance)

    def _runs(self, budget: float) -> Iterator[Run]:
        """Yield ever more precise runs, of which the first may take half of the budget."""
        precision, fitted, allowed = max(min(self._tolerance, 1e-3), _TIGHTER * _FINEST), np.inf, budget / 2
        while precision >= 0.999 * _FINEST:
            self._march = None
            if fitted > max(precision / 10, _FINEST_FIT):
                fitted = max(precision / 1000, _FINEST_FIT)
                assembly = Assembly(self._network, self._cohorts, self._reach, self._step, fitted, self._tolerance)
                stops = self._stops(assembly)
            march = self._march = March(self._network, self._cohorts, assembly, precision, self._layout.times)
            march.run(stops, self._step, allowed)
            if self._layout.times[0] == 0:
                march.values[0] = self._cohorts.first_record()
            yield Run(march.values, march.rates, precision, march.doubt)
            allowed = budget = budget - march.work
            precision /= _TIGHTER

    def _stops(self, assembly: Assembly) -> Floats:
        """Return the times that panels must end at, up to the horizon or just past it if it is a break."""
        network, cohorts, horizon = self._network, self._cohorts, self._horizon
        origins = [break_times(network, cohorts, self._reach)]
        for density, oldest in assembly.densities:
            point_masses = density.member.schedule.point_mass_ages
            origins += [-density.ages.breaks(oldest), -point_masses, -np.array([density.low, oldest])]
        passages = {inflow[1:] for inflow in assembly.inflows}
        delays = [schedule.breaks(age + length) - age for schedule, age, length in passages]
        lags = distinct(np.concatenate([[0], *delays]), np.inf)
        breaks = delayed_breaks(np.concatenate(origins), lags, self._reach, 8, 5000)
        marks = [forcing_marks(network)]
        fits = {key: kernels.edges[2:200:2] for key, kernels in assembly.kernels.items()}
        for segment, source in zip(cohorts.segments[:200], assembly.segments, strict=False):
            since = fits[source.schedule, source.age]
            marks.append(segment.start + since[(since < source.length) & (since > 1e-9 * segment.start)])
        wanted = [[horizon], *(ages.times for ages in network.ages), [segment.stop for segment in cohorts.segments]]
        stops = distinct(np.concatenate([breaks, *marks, *wanted]), horizon * (1 + 1e-12))
        for forcing in network.coupling.forcings[1:]:
            if forcing.constant is None:
                stops = around_humps(forcing, 0.0, stops)
        later = breaks[breaks >= horizon * (1 - 2e-12)]
        if len(later) and later[0] <= horizon * (1 + 2e-12):
            stops = np.append(stops, min([horizon + self._step / 8, *later[later > horizon * (1 + 2e-12)][:1]]))
        return stops[stops > 0]


class March:
    """One run, from each event among the cohorts to the next. It fills a row of `values` and `rates` for each time."""

    def __init__(self, network: Network, cohorts: Cohorts, assembly: Assembly, precision: float, times: Floats) -> None:
        self._network, self._segments, self._assembly, self._times = network, cohorts.segments, assembly, times
        self._equations, self._drivers = assembly.equations(precision), network.coupling.drivers()
        self._progress = np.zeros(1, collocation.PROGRESS)
        self._history = self._first_history(*assembly.past())
        self._sources, self._n_inflows = assembly.sources.copy(), len(assembly.inflows)
        self._index = {segment: place for place, segment in enumerate(cohorts.segments, self._n_inflows)}
        for segment, place in self._index.items():
            self._sources[["start", "mass", "count"]][place] = (segment.start, segment.counts[0], segment.counts[0])
        for density, oldest in assembly.densities:
            self._sources["count"][assembly.inflow_of(density)] += density.below(np.array(oldest))
        self._active, self._begun = list(range(self._n_inflows)), 0
        self._space = self._workspace()
        self._totals = cohorts.totals[: len(self._equations.roles)].copy()
        self.values, self.rates = np.zeros((2, len(times), network.width))
        self._ending, self._over = Ending(network), False
        self._written, self._trough = 0, Trough(network)

    @property
    def time(self) -> float:
        return float(self._history.edges[self._progress["panels"][0]])

    @property
    def work(self) -> float:
        return float(self._progress["work"][0] * _NANOSECONDS)

    @property
    def doubt(self) -> float:
        """The people who may be misplaced in panels that could be made no shorter."""
        return float(self._progress["doubt"][0])

    def run(self, stops: Floats, first_step: float, budget: float) -> None:
        """Solve with panels that end at all the `stops`, which include the cohorts' events and the times of ages."""
        self._progress["step"] = first_step
        events = [segment.stop for segment in self._segments]
        events += [time for ages in self._network.ages for time in ages.times]
        pauses = np.unique(np.append(np.searchsorted(stops * _SAME, events), len(stops) - 1))
        self._update_cohorts()
        for pause in pauses[pauses < len(stops)]:
            while self.time < stops[pause] and not self._over:
                if self.work > budget:
                    raise TooCostly
                self._advance(stops[np.searchsorted(stops, self.time, side="right") : pause + 1], stops[-1])
            if self._over:
                return
            self._update_cohorts()

    def _advance(self, stops: Floats, end: float) -> None:
        first, width = int(self._progress["panels"][0]), len(self._totals)
        typical = max(self.work / max(first, 1), 1e3 * width)
        most = 32 if self._network.may_resurge else 2 * first + 64
        record = np.empty((max(min(int(1e8 / typical), most), 1), width, POINTS))
        self._make_room(first + len(record))
        sources = self._sources[self._active]
        self._space.totals[:] = self._totals
        status = collocation.advance(
            self._equations, self._drivers, sources, self._history, self._space, self._progress, stops, record
        )
        self._sources[self._active] = sources
        self._progress["work"] += 2000
        edges = self._history.edges[first : self._progress["panels"][0] + 1]
        record = record[: len(edges) - 1]
        huge = ~(np.abs(record).max(axis=(1, 2), initial=0.0) < limits.LARGEST)
        if huge.any() or limits.LARGEST_TABULATED < self._drivers.largest < np.inf:
            raise limits.stalled(self._network.system, "renewal", edges[np.append(huge, True).argmax()], np.inf)
        self._over = bool(len(record)) and self._ending.is_reached(record[:, :, -1])
        if status == collocation.STALLED and not self._over:
            raise limits.stalled(self._network.system, "renewal", self.time, float(sources["count"].sum()))
        if len(record):
            self._write(edges, record, edges[-1] >= end or self._over)
            infected = self._network.infected(record[-1, :, -1])
            if (factor := self._trough.factor(self.time, infected)) != 1:
                self._rescale_infected(factor)
        if status == collocation.OUTGROWN:
            self._drivers = self._network.coupling.drivers(self._drivers)
            self._space = self._workspace()

    def _rescale_infected(self, factor: float) -> None:
        """Multiply the infected. Entries so old that they overflow are beyond the kernels' reach."""
        sources = [*self._assembly.inflows, *self._assembly.segments]
        infected = np.array([source.family.members[0].state in self._network.system.infected for source in sources])
        for name in ("mass", "count"):
            self._sources[name][self._active] *= np.where(infected[self._active], factor, 1.0)
        for past in (self._history.entries, self._history.masses):
            inflows, limit = infected[: self._n_inflows], 1e280 / max(factor, 1.0)
            past[inflows] = np.clip(past[inflows], -limit, limit) * factor

    def _write(self, edges: Floats, record: Floats, last: bool) -> None:
        """Fill the rows of the times in these panels, from the panels' polynomials."""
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

    def _update_cohorts(self) -> None:
        """Hand on the segments that end now, take up those that begin, and count by age if that is wanted."""
        now, sources = self.time * _SAME, self._sources
        while self._begun < len(self._segments) and self._segments[self._begun].start <= now:
            self._active.append(self._n_inflows + self._begun)
            self._begun += 1
        for place in self._active[self._n_inflows :]:
            segment, count = self._segments[place - self._n_inflows], max(sources["count"][place], 0.0)
            if segment.stop <= now:
                self._active.remove(place)
                for _, successor, _, share in segment.successors:
                    sources["mass"][self._index[successor]] += share * count
                    sources["count"][self._index[successor]] += share * count
                for _, column, share in segment.columns:
                    self._totals[self._network.column(segment.family.group, column)] += share * count
        if self._network.ages:
            for row in range(*np.searchsorted(self._times, [self.time / _SAME, np.nextafter(now, np.inf)])):
                self._count_by_age(self.values[row])

    def _count_by_age(self, record: Floats) -> None:
        for place in self._active[self._n_inflows :]:
            segment = self._segments[place - self._n_inflows]
            age = (segment.age + (self.time - segment.start)) + (_SAME - 1) * (segment.age + self.time)
            for window, entry in segment.family.members[0].bins:
                record[entry] += self._sources["count"][place] * (window.low <= age < window.high)
        panels = int(self._progress["panels"][0])
        for place, inflow in enumerate(self._assembly.inflows):
            if bins := inflow.family.members[0].bins:
                kernels = self._assembly.kernels[inflow.schedule, inflow.age]
                since = np.array([window[1:] for window, _ in bins]) - inflow.age
                record[[entry for _, entry in bins]] += by_age(kernels, self._history, place, panels, since)

    def _first_history(self, edges: Floats, entries: Floats) -> History:
        inflows, panels = entries.shape[:2]
        history = History(edges, np.zeros((inflows, panels + 1)), entries, np.zeros((inflows, 2 * panels, POINTS + 1)))
        update_tree(history, 0, panels)
        self._progress["panels"] = panels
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
        integrals, sources = len(self._equations.outflow), len(self._sources)
        unknowns, width = self._equations.n_counts + self._n_inflows, len(self._equations.roles)
        return Workspace(
            past=np.zeros((POINTS + 2, integrals)),
            own=np.zeros((POINTS + 2, integrals, POINTS)),
            integrals=np.zeros((integrals, POINTS)),
            tallies=np.zeros((unknowns + width, POINTS)),
            guess=np.zeros((unknowns, POINTS)),
            driver_values=np.zeros((POINTS, len(self._drivers.bases))),
            entering=np.zeros((sources, POINTS)),
            coefficients=np.zeros((sources, POINTS)),
            spent=np.zeros((sources, POINTS + 1)),
            totals=np.zeros(width),
            weighted_counts=np.zeros(unknowns),
            forcing=np.zeros((POINTS, len(self._network.coupling.forcings))),
            counts=np.zeros(len(self._equations.populations)),
            sides=np.zeros((len(self._drivers.jumps.levels), POINTS)),
            powers=np.zeros((2, POINTS)),
            end_forcing=np.zeros(len(self._network.coupling.forcings)),
            end_drivers=np.zeros(len(self._drivers.bases)),
        )


def _longer(values: Array, more: int) -> Array:
    return np.concatenate([values, np.zeros((len(values), more, *values.shape[2:]))], axis=1)


def by_age(kernels: Kernels, history: History, inflow: int, panels: int, bins: Floats) -> Floats:
    """Return an inflow's people after the first `panels` panels, in `bins` (bins, 2) of the time since entry."""
    now = history.edges[panels]
    first = max(int(np.searchsorted(history.edges[: panels + 1], now - kernels.edges[-1])) - 1, 0)
    since = now - history.edges[first : panels + 1][::-1]
    cuts = np.concatenate([since, kernels.edges, bins.ravel()])
    cuts = np.unique(np.clip(cuts, 0.0, min(since[-1], kernels.edges[-1])))
    half = np.diff(cuts)[:, None] / 2
    nodes = cuts[:-1, None] + half * (1 + NODES)
    cell, back = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (kernels.edges, since))
    panel = panels - 1 - back
    alive = horner(kernels.coefficients[cell, :1], position(kernels.edges, cell[:, None], nodes))
    entered = horner(history.entries[inflow, panel][:, None], -position(since, back[:, None], nodes))
    discount = np.exp(history.discounts[inflow, panel + 1] - history.discounts[inflow, panels])
    below = np.append(0.0, np.cumsum(discount * ((half * alive * entered) @ WEIGHTS)))
    return np.diff(np.interp(bins, cuts, below), axis=1)[:, 0]
