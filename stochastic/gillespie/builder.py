"""A system's flows, turned into the cells, exits, channels and reactions of `layout`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.curves import Constant, Curve
from ...model.flows import ALL_AGES, AnyFlow, BirthFlow, InfectionFlow, TransitionFlow
from ...model.laws import Law, fixed
from ...numerics.arrays import Floats
from ..rates import Population, crowding_population, force_of_infection, weighted_counts
from ..runtime.structs import Draft, Fields, Part
from .bounds import ENTRIES_PER_CHANNEL, SPARE_ENTRIES
from .controls import Series
from .layout import BUFFER, BUFFER_SIZE, CELL, CHANNEL, COHORT, EXIT, MIXING, MOVE, POPULATION, REACTION
from .plan import Plan, oldest

_TERMS_A_PROPOSAL = 10
"""Updating the bounds adds about this many terms of its sums in the time that a wasted proposal takes."""
_ALONE = np.ones(1)


class Builder:
    """Adds a model's parts to a draft. `fields` are those of the RUN that describe it."""

    def __init__(self, plan: Plan, draft: Draft, *, logged: bool) -> None:
        self._plan, self._draft = plan, draft
        self._system, self._reach = plan.system, plan.reach
        self.cells = Cells(plan, draft)
        self.series = Series()
        self._buffers: dict[tuple[AnyFlow, Law], Part] = {}
        self._ways: list[tuple[Part, Part]] = []
        """Each move, with the cell that it leaves."""
        self._channels: list[Fields] = []
        self._add_exits()
        for transition in self._system.transitions:
            self._add_transition(transition)
        for infection in self._system.infections:
            self._add_infection(infection)
        for birth in self._system.births:
            self._add_birth(birth)
        self._add_channels()
        self._add_cohorts()
        for state, _ in plan.request.ages:
            for cell in self.cells.of(state):
                cell.part.fields["listed"] = cell.part.fields["aged"]
        for source, move in self._ways:
            move.fields["direct"] = not logged and _is_direct(source, move)

    @property
    def fields(self) -> Fields:
        parts = self._draft.parts
        lists = {"reactions": REACTION, "mixings": MIXING, "populations": POPULATION, "cohorts": COHORT}
        by_age = sum("clock" in channel for channel in self._channels)
        terms = sum(mixing.fields["n_reactions"] for mixing in parts(MIXING))
        room = 4 * (ENTRIES_PER_CHANNEL * len(self._channels) + SPARE_ENTRIES)
        return {name: parts(struct) for name, struct in lists.items()} | {
            "buffers": parts(BUFFER),
            "rate_table": np.zeros(room, np.int32),
            "entry_room": room,
            "cells": parts(CELL)[0],
            "channels": parts(CHANNEL)[0] if self._channels else 0,
            "n_cells": len(self.cells.all),
            "n_channels": len(self._channels) - by_age,
            "n_age_channels": by_age,
            "weights": np.zeros(len(parts(REACTION))),
            "bounding_cost": 4 + len(parts(REACTION)) + len(self._channels) + terms // _TERMS_A_PROPOSAL,
            "rising": any(self._may_rise(channel["mixing"]) for channel in self._channels if "clock" in channel),
        }

    def _add_exits(self) -> None:
        for state in sorted(self._plan.aged):
            flows = self._system.structure.exits(state)
            for cell in self.cells.of(state):
                exits = [self._exit(flow, cell, law) for flow in flows if (law := self._law_on_entry(flow, cell.group))]
                cell.part.fields["exits"] = exits

    def _law_on_entry(self, flow: TransitionFlow, group: int) -> Law | None:
        """Return the law that is drawn on entry, if any. A forced or crowded hazard is thinned, but its end is kept."""
        law = flow.law[group]
        if flow.is_scaled(group):
            return fixed(law.end) if math.isfinite(law.end) else None
        return None if law.rate == 0 else law

    def _exit(self, flow: TransitionFlow, cell: Cell, law: Law) -> Part:
        moves = self._moves(flow, cell.group, cell.part)
        way = self._draft.add(EXIT, moves=moves, series=self.series.duration(flow, law))
        if law.rate:
            way.fields["mean"] = 1 / law.rate
            return way
        if (flow, law) not in self._buffers:
            amounts, ages = np.zeros((2, BUFFER_SIZE))
            self._buffers[flow, law] = self._draft.add(BUFFER, amounts=amounts, ages=ages)
        way.fields.update(clock=self._plan.clock(law, self._reach[flow.source]), buffer=self._buffers[flow, law])
        return way

    def _add_transition(self, flow: TransitionFlow) -> None:
        for cell in self.cells.of(flow.source):
            law = flow.law[cell.group]
            if law.rate != 0 and (flow.is_scaled(cell.group) or not cell.part.fields["aged"]):
                mixing = self._mixing([self._reaction(flow, cell.group, cell.part, own=law.rate is None)])
                self._channel(flow, cell, mixing, law if law.rate is None else Constant(law.rate))

    def _add_birth(self, flow: BirthFlow) -> None:
        for group, rate in enumerate(flow.rate):
            mixing = self._mixing([self._reaction(flow, group, self.cells.outside)])
            self._channel(flow, None, mixing, Constant(rate))
            for state, curves in weighted_counts(flow):
                for cell in self.cells.of(state, group):
                    self._channel(flow, cell, mixing, curves[group])

    def _add_infection(self, flow: InfectionFlow) -> None:
        """Add a mixing for each class of those met, which shares their contacts among all who may be infected."""
        force, targets = force_of_infection(flow), self.cells.of(flow.source)
        reactions = [self._reaction(flow, cell.group, cell.part, **self._susceptible(flow, cell)) for cell in targets]
        contacts = np.ascontiguousarray(force.matrix[[cell.class_in(flow) for cell in targets]].T)
        divisors = itertools.zip_longest(contacts, map(self.cells.population, force.populations))
        mixings = [self._mixing(reactions, row, divisor) for row, divisor in divisors]
        for state, curves in force.weighted_counts:
            for cell in self.cells.of(state):
                self._channel(flow, cell, mixings[cell.class_in(flow)], curves[cell.group])

    def _susceptible(self, flow: InfectionFlow, cell: Cell) -> Fields:
        cell.part.fields["susceptible"] = True
        curve, reach = flow.susceptibility[cell.group], self._reach[flow.source]
        if curve.constant is not None:
            return {"pool": cell.part, "max_susceptibility": curve.constant}
        steps = self._plan.steps(curve, reach)
        ages = np.append(cell.youngest, steps.edges[(steps.edges > cell.youngest) & (steps.edges < cell.top)])
        return {
            "pool": cell.part,
            "max_susceptibility": float(steps(ages).max()),
            "selective": True,
            "susceptibility": self._plan.table(curve, reach),
            "series": self.series.other(flow, "susceptibility"),
        }

    def _reaction(self, flow: AnyFlow, group: int, source: Part, **special: Any) -> Part:
        moves = self._moves(flow, group, source)
        fields = {"source": source, "pool": self.cells.unit, "max_susceptibility": 1.0, "moves": moves, **special}
        forcing, crowding = flow.forcing[group], flow.crowding[group]
        if forcing.constant != 1:
            fields |= {"forced": True, **self._bounded("forcing", forcing, self._system.horizon)}
        if crowding.constant != 1:
            fields |= {"crowded": True, "population": self.cells.population(crowding_population(flow))}
            fields |= self._bounded("crowding", crowding, self._plan.most_people + 1)
        if source.has("aged") and not fields.get("own"):
            source.fields["listed"] = True
        return self._draft.add(REACTION, **fields)

    def _mixing(self, reactions: list[Part], contacts: Floats = _ALONE, population: Part | None = None) -> Part:
        span = {"first": reactions[0].number, "n_reactions": len(reactions), "cumulative": np.zeros(len(reactions))}
        return self._draft.add(MIXING, contacts=contacts, population=population or self.cells.one, **span)

    def _channel(self, flow: AnyFlow, cell: Cell | None, mixing: Part, rate: Curve | Law) -> None:
        """Add a channel for proposals by each person in a cell, or else by nobody in particular."""
        constant, series = rate.constant if isinstance(rate, Curve) else None, self.series.other(flow, "proposals")
        if constant == 0:
            return
        fields: Fields = {"cell": cell.part if cell else self.cells.unit, "mixing": mixing, "series": series}
        fields |= {"reaction": self._draft.parts(REACTION)[mixing.fields["first"]], "rate": constant or 1.0}
        fields["plain"] = mixing.fields["n_reactions"] == 1 and not self._is_scaled(mixing)
        fields["thinning_series"] = series if constant else self.series.other(flow, "thinning")
        if cell and constant is None:
            fields["clock"] = self._plan.clock(rate, self._reach[cell.state])
        self._channels.append(fields)

    def _moves(self, flow: AnyFlow, group: int, source: Part) -> Part:
        moves = [
            self._draft.add(
                MOVE,
                target=self.cells.of(*to)[0].part if to else self.cells.outside,
                column=group * len(self._system.columns) + branch.column,
                chance=branch.probability,
                keep_age=flow.keep_age,
                last=branch is flow.branches[-1],
                series=0 if branch is flow.branches[-1] else self.series.other(flow, branch),
            )
            for branch, to in ((branch, branch.destination(group)) for branch in flow.branches)
        ]
        self._ways += [(source, move) for move in moves]
        return moves[0]

    def _add_channels(self) -> None:
        """Add the channels to the draft. Those in the rate table come first, and a cell's own are consecutive."""
        for fields in sorted(self._channels, key=lambda fields: ("clock" in fields, fields["cell"].number)):
            channel = self._draft.add(CHANNEL, number=len(self._draft.parts(CHANNEL)), **fields)
            fields["cell"].fields.setdefault("age_channels" if "clock" in fields else "channels", []).append(channel)

    def _add_cohorts(self) -> None:
        for cohort in self._system.initial:
            cell, age = self.cells.of(cohort.state, cohort.group)[0].part, oldest(cohort.ages)
            part = self._draft.add(COHORT, cell=cell, count=cohort.count, age=age)
            if len(cohort.ages.point_masses[0]) != 1 and cell.has("aged", "recorded"):
                part.fields.update(spread=True, ages=self._plan.clock(cohort.ages, age))

    def _reactions_of(self, mixing: Part) -> list[Part]:
        return self._draft.parts(REACTION)[mixing.fields["first"] :][: mixing.fields["n_reactions"]]

    def _is_scaled(self, mixing: Part) -> bool:
        """Say whether a varying 1/P, forcing or crowding multiplies a mixing's rates."""
        reactions = self._reactions_of(mixing)
        return mixing.fields["population"].has("varies") or any(one.has("forced", "crowded") for one in reactions)

    def _may_rise(self, mixing: Part) -> bool:
        return self._is_scaled(mixing) or any(one.fields["pool"].has("refilled") for one in self._reactions_of(mixing))

    def _bounded(self, name: str, curve: Curve, reach: float) -> Fields:
        return {name: self._plan.table(curve, reach), f"{name}_envelope": self._plan.envelope(curve, reach)}


def _is_direct(source: Part, move: Part) -> bool:
    """Say whether `move_directly` can make a move."""
    target = move.fields["target"]
    if any(cell.has("listed", "recorded", "populations") for cell in (source, target)):
        return False
    buffered = [way.has("buffer") for way in target.fields.get("exits", ())] == [True]
    return not target.has("aged") or (buffered and target.fields["top"] == math.inf and not move.has("keep_age"))


@dataclass(frozen=True, eq=False)
class Cell:
    state: int
    group: int
    youngest: float
    top: float
    part: Part

    def class_in(self, flow: InfectionFlow) -> int:
        return int(flow.class_of(self.group, np.array(self.youngest)))


class Cells:
    """The cells, by state, then group, then stratum of age, and the populations that sum them."""

    def __init__(self, plan: Plan, draft: Draft) -> None:
        self._plan, self._draft = plan, draft
        system = self._system = plan.system
        self._entered = {target for flow in system.flows for target in flow.targets}
        self._by_state = [
            [list(self._stratified(state, group)) for group in range(system.n_groups)]
            for state in range(len(system.states))
        ]
        self.all = [cell for state in range(len(system.states)) for cell in self.of(state)]
        self.outside, self.unit = (draft.add(CELL, number=len(self.all) + more, top=math.inf) for more in (0, 1))
        self.one = draft.add(POPULATION, count=1)
        """What mass action divides by."""
        self._populations: dict[Population, Part] = {}

    def of(self, state: int, group: int | None = None) -> list[Cell]:
        groups = self._by_state[state]
        return list(itertools.chain(*groups)) if group is None else groups[group]

    def population(self, counted: Population) -> Part:
        """Return the POPULATION that keeps a count. One that cannot change is never recounted."""
        if counted not in self._populations:
            varies = counted.band is not None or any(map(counted.direction, self._system.flows))
            count = self._system.initial_counts[np.ix_(counted.groups, counted.states)].sum()
            part = self._populations[counted] = self._draft.add(POPULATION, count=count, varies=varies)
            low, high = counted.band or ALL_AGES
            for state, group in itertools.product(counted.states if varies else (), counted.groups):
                for cell in self.of(state, group):
                    if low <= cell.youngest < high:
                        cell.part.fields.setdefault("populations", []).append(part.number)
        return self._populations[counted]

    def _stratified(self, state: int, group: int) -> Iterator[Cell]:
        for youngest, top in itertools.pairwise([*self._plan.edges[state].tolist(), math.inf]):
            part = self._draft.add(
                CELL,
                number=len(self._draft.parts(CELL)),
                column=group * len(self._system.columns) + state,
                top=top,
                aged=state in self._plan.aged,
                recorded=state in self._plan.recorded,
                refilled=state in self._entered or youngest > 0,
            )
            yield Cell(state, group, youngest, top, part)
