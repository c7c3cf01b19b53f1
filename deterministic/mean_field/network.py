"""A system of flows, rearranged as the ways out of each state.

A flow that depends on age alone and restarts it is an *exit*: it is part of the state's survival curve, which the
solvers treat exactly. Any other flow is a *move*, whose rate is a window of age times a driver. States between which
moves carry the age form a *family*, and are followed together along the characteristics.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...model.curves import ONE, Curve
from ...model.flows import ALL_AGES, Band, Move
from ...model.instants import Outcome, Outcomes, mixed
from ...model.laws import Law, PointMasses
from ...model.structure import components
from ...model.system import FlowSystem
from ...numerics.arrays import Array, Floats
from .coupling import UNDRIVEN, Coupling
from .result import AgeRequest
from .schedules import Schedule, Window, hazard_of


class MoveRate(NamedTuple):
    window: Window
    driver: int
    outcome: Outcome
    place: str


@dataclass(frozen=True, eq=False)
class StateRates:
    """All that happens to the people of one state in one group."""

    state: int
    schedule: Schedule
    exits: tuple[Outcome, ...]
    """For each of the schedule's exits. One that keeps the age is taken at a single point mass."""
    moves: tuple[MoveRate, ...]
    sums: dict[Window, list[tuple[int, float]]]
    """The weighted counts that each window adds to."""
    bins: tuple[tuple[Window, int], ...]
    """Each bin of age that was asked for, with its place in the record."""

    def entry_age(self, way: int) -> float:
        """Return the age that an exit takes into the next state: that of its point mass if it keeps it, or else 0."""
        return next(age for age, _, by in self.schedule.point_masses if by == way) if self.exits[way].kept else 0.0


@dataclass(frozen=True, eq=False)
class Family:
    """The states of one group between which people keep their age. Unless it is `aged`, no age matters in it."""

    group: int
    members: tuple[StateRates, ...]
    aged: bool

    def row(self, state: int) -> int:
        return [member.state for member in self.members].index(state)

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        return tuple(member.schedule for member in self.members)

    def breaks(self, upper: float) -> Floats:
        """Return the ages in (0, upper] at which any of the schedules breaks."""
        return np.concatenate([schedule.breaks(upper) for schedule in self.schedules])


class Network:
    """The families of every group, and the layout of a solver's *record* of one time.

    A record holds every column of each group in turn, then each group's bins of age for each request.
    """

    def __init__(self, system: FlowSystem, ages: Sequence[AgeRequest] = ()) -> None:
        self.system, self.ages = system, tuple(ages)
        self.coupling = Coupling(system)
        self.may_resurge = _may_resurge(system)
        self.depth = 560.0 if self.may_resurge else 40.0
        """Those who are left when all but exp(−depth) have gone will never matter again."""
        structure = system.structure
        self._aged = structure.passing_age_to({*structure.age_dependent, *structure.banded, *(r.state for r in ages)})
        groups, self._states = range(system.n_groups), range(len(system.states))
        self.outcomes = [Outcomes(system, group, self._aged) for group in groups]
        self.births = [
            (group, self.coupling.birth(flow, group), self.outcomes[group].of_flow(flow, None))
            for flow in system.births
            for group in groups
        ]
        self.bin_starts = np.cumsum([len(system.columns), *(len(r.edges) - 1 for r in ages)]) * system.n_groups
        self.width = int(self.bin_starts[-1])
        # All drivers must be handed out before any state's sums are known.
        rates = {(state, group): list(self._rates(state, group)) for group in groups for state in self._states}
        self._families: dict[tuple[int, int], Family] = {}
        for group in groups:
            for family in self._grouped(group, [self._state_rates(s, group, rates[s, group]) for s in self._states]):
                self._families |= {(member.state, group): family for member in family.members}
        self.families = list(dict.fromkeys(self._families.values()))
        self._watching = np.zeros((self.width, len(self.coupling.watches)))
        for watch, among in enumerate(self.coupling.watches):
            self._watching[[self.column(group, state) for group in groups for state in among], watch] = 1.0
        self._outlived: dict[tuple[tuple[Schedule, ...], float], float] = {}

    @property
    def unfactorised(self) -> tuple[str, str] | None:
        """The place of a flow that stops survival from being a curve of age times one of time, and how it does."""
        for move in (move for family in self.families for member in family.members for move in member.moves):
            if move.outcome.kept:
                return move.place, "it carries people of all ages into a state where their age matters"
            if move.window.curve.constant is None or move.window[1:] != ALL_AGES:
                return move.place, "its rate varies with age and with time together"
        return None

    def family(self, state: int, group: int) -> Family:
        return self._families[state, group]

    def column(self, group: int, column: int) -> int:
        return group * len(self.system.columns) + column

    def infected(self, record: Floats) -> float:
        return float(self.by_group(record)[:, self.system.infected].sum())

    def by_group(self, records: Array) -> Array:
        """Return a view of records without their bins of age, as (..., groups, columns)."""
        return records[..., : self.bin_starts[0]].reshape(*records.shape[:-1], self.system.n_groups, -1)

    def watched(self, records: Floats) -> Floats:
        """Return each count P that crowding reads, along the last axis."""
        return records @ self._watching

    def drifts(self, source: int | None, outcome: Outcome) -> list[float]:
        """Return the change in each watched count when one person leaves `source`, or is born, with this outcome."""
        arrivals = (*outcome.restarted, *outcome.kept)
        return [
            round(sum(share for state, share in arrivals if state in among) - (source in among), 12)
            for among in self.coupling.watches
        ]

    def links(
        self, group: int, outcome: Outcome, age: float, record: int, entries: dict[tuple[Family, float], int]
    ) -> list[tuple[int, float]]:
        """Return the tallies that an outcome adds to, given where the record and each inflow's entries start."""
        links = [(record + self.column(group, column), share) for column, share in outcome.columns]
        for shares, entry_age in ((outcome.restarted, 0.0), (outcome.kept, age)):
            for state, share in shares:
                family = self.family(state, group)
                links.append((entries[family, entry_age] + family.row(state), share))
        return links

    def outlived(self, family: Family, age: float) -> float:
        """Return the age by which next to none are left of those in the family at `age`, or inf."""
        key = (family.schedules, age)
        if key not in self._outlived:
            for _ in family.members:
                if age < math.inf:
                    age = max(schedule.outlived(age, self.system.horizon, self.depth) for schedule in family.schedules)
            self._outlived[key] = age
        return self._outlived[key]

    def _laws(self, state: int, group: int) -> list[Law]:
        return [flow.law[group] for flow in self.system.structure.exits(state)]

    def _rates(self, state: int, group: int) -> Iterator[MoveRate]:
        for infection in self.system.infections:
            if infection.source == state and infection.susceptibility[group].constant != 0:
                for band, driver in self.coupling.infection(infection, group):
                    yield from self._ranges(infection, group, infection.susceptibility[group], band, driver)
        for flow in self.system.structure.exits(state):
            if not isinstance(law := flow.law[group], PointMasses) and law.rate != 0:
                driver = self.coupling.transition(flow, group)
                yield from self._ranges(flow, group, hazard_of(law), ALL_AGES, driver)

    def _ranges(self, flow: Move, group: int, curve: Curve, band: Band, driver: int) -> Iterator[MoveRate]:
        """Yield one move for each range of ages over which the flow has one outcome."""
        outcomes = self.outcomes[group]
        if not flow.keep_age:
            yield MoveRate(Window(curve, *band), driver, outcomes.of_flow(flow, None), flow.place)
            return
        own_end = min((law.end for law in self._laws(flow.source, group)), default=math.inf)
        cuts = [band[0], *(end for end in outcomes.ends if band[0] < end < min(band[1], own_end)), band[1]]
        ranges: list[tuple[float, float, Outcome]] = []
        for low, high in pairwise(cuts):
            outcome = outcomes.of_flow(flow, math.nextafter(low, math.inf))
            ranges.append((ranges.pop()[0] if ranges and ranges[-1][2] == outcome else low, high, outcome))
        yield from (MoveRate(Window(curve, low, high), driver, outcome, flow.place) for low, high, outcome in ranges)

    def _state_rates(self, state: int, group: int, rates: list[MoveRate]) -> StateRates:
        plain = [move for move in rates if _is_exit(move)]
        moves = tuple(move for move in rates if not _is_exit(move))
        exits, point_masses = [move.outcome for move in plain], []
        for age, chance, outcome in self._point_masses(state, group):
            if outcome.kept or outcome not in exits[len(plain) :]:
                exits.append(outcome)
            point_masses.append((age, chance, len(exits) - 1 - exits[::-1].index(outcome)))
        sums, bins = self.coupling.sums[state, group], tuple(self._bins(state, group))
        windows = dict.fromkeys([*sums, *(move.window for move in moves), *(window for window, _ in bins)])
        schedule = Schedule(tuple(move.window.curve for move in plain), tuple(point_masses), tuple(windows))
        return StateRates(state, schedule, tuple(exits), moves, sums, bins)

    def _point_masses(self, state: int, group: int) -> Iterator[tuple[float, float, Outcome]]:
        """Yield each age at which some leave all at once, the chance of it, and where they go."""
        laws = self._laws(state, group)
        end = min((law.end for law in laws), default=math.inf)
        ages = {end, *(age for law in laws for age in law.point_masses[0].tolist())}
        for age in sorted(age for age in ages if 0 < age <= end and age < math.inf):
            outcome = self.outcomes[group].of_entry(state, age)
            # A chance of leaving is kept above 0, since a loop back to the state still adds to running totals.
            chance = max(1 - dict(outcome.kept).get(state, 0.0), 1e-17)
            leaving = mixed([(1 / chance, outcome._replace(kept=tuple(k for k in outcome.kept if k[0] != state)))])
            yield age, chance, Outcome(*(tuple((i, float(f"{x:.13g}")) for i, x in shares) for shares in leaving))

    def _bins(self, state: int, group: int) -> Iterator[tuple[Window, int]]:
        for request, start in zip(self.ages, self.bin_starts, strict=False):
            if request.state == state:
                first = int(start) + group * (len(request.edges) - 1)
                for place, band in enumerate(pairwise(request.edges.tolist()), first):
                    yield Window(ONE, *band), place

    def _grouped(self, group: int, members: list[StateRates]) -> Iterator[Family]:
        links = [(one.state, target) for one in members for move in one.moves for target, _ in move.outcome.kept]
        for states in components(self._states, links):
            yield Family(group, tuple(members[state] for state in states), states[0] in self._aged)


def _is_exit(move: MoveRate) -> bool:
    return move.driver == UNDRIVEN and not move.outcome.kept and move.window[1:] == ALL_AGES


def _may_resurge(system: FlowSystem) -> bool:
    """Say whether an infection or a lineage that has all but died out could grow again."""
    if not system.infections and not any(flow.by for flow in system.births):
        return False
    sources = {flow.source for flow in system.infections}
    replenished = any(sources.intersection(flow.targets) for flow in system.flows)
    waning = any(curve.constant is None for flow in system.infections for curve in flow.susceptibility)
    return replenished or waning or bool(system.births) or any(flow.forced or flow.crowded for flow in system.flows)
