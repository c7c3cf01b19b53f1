"""A system's flows, turned into the exits, channels and routes of `layout`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...model.curves import Constant, Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from ...model.laws import Law, fixed
from ...numerics.arrays import Floats
from ..runtime.fitting import highest_step
from ..runtime.structs import Draft, Part
from .blueprint import Blueprint
from .bounds import SPARE_TICKETS, TICKETS_A_CHANNEL
from .cells import Cell, Cells
from .controls import Series
from .layout import CELL, CENSUS, CHANNEL, COHORT, EXIT, MOVE, OUTLET, ROUTE, STOCK, STOCK_SIZE
from .strata import oldest

Fields = dict[str, Any]

_TERMS_A_PROPOSAL = 10
"""A survey adds about this many terms of its sums in the time that a wasted proposal takes."""
_ALONE = np.ones(1)


class Wiring:
    """Adds a model's parts to a draft. `fields` are those of the RUN that describe it."""

    def __init__(self, blueprint: Blueprint, draft: Draft, *, logged: bool) -> None:
        self._blueprint, self._draft = blueprint, draft
        self._system, self._reach = blueprint.system, blueprint.strata.reach
        self.cells = Cells(self._system, blueprint.strata, draft)
        self.series = Series()
        self._stocks: dict[tuple[Flow, Law], Part] = {}
        self._ways: list[tuple[Part, Part]] = []
        """Each move, with the cell that it leaves."""
        self._channels: list[Fields] = []
        self._wire_exits()
        for transition in self._system.transitions:
            self._wire_transition(transition)
        for infection in self._system.infections:
            self._wire_infection(infection)
        for birth in self._system.births:
            self._wire_birth(birth)
        self._add_channels()
        self._add_cohorts()
        for state, _ in blueprint.request.ages:
            for cell in self.cells.of(state):
                cell.part.fields["listed"] = cell.part.fields["aged"]
        for source, move in self._ways:
            move.fields["direct"] = not logged and _is_direct(source.fields, move.fields)

    @property
    def fields(self) -> Fields:
        parts = self._draft.parts
        lists = {
            "routes": ROUTE,
            "outlets": OUTLET,
            "censuses": CENSUS,
            "cohorts": COHORT,
            "stocks": STOCK,
            "channels": CHANNEL,
            "cells": CELL,
        }
        fields: Fields = {name: parts(struct)[0] for name, struct in lists.items() if parts(struct)}
        fields |= {f"n_{name}": len(parts(struct)) for name, struct in lists.items()}
        emitters = sum("clock" in channel for channel in self._channels)
        terms = sum(outlet.fields["n_routes"] for outlet in parts(OUTLET))
        tickets = 4 * (TICKETS_A_CHANNEL * len(self._channels) + SPARE_TICKETS)
        return fields | {
            "tickets": np.zeros(tickets, np.int32),
            "ticket_room": tickets,
            "n_cells": len(self.cells.all),
            "n_channels": len(self._channels) - emitters,
            "n_emitters": emitters,
            "weights": np.zeros(len(parts(ROUTE))),
            "survey_cost": 4 + len(parts(ROUTE)) + len(self._channels) + terms // _TERMS_A_PROPOSAL,
            "rising": any(self._may_rise(channel["outlet"]) for channel in self._channels if "clock" in channel),
        }

    def _wire_exits(self) -> None:
        for state in sorted(self._blueprint.strata.aged):
            flows = [flow for flow in self._system.transitions if flow.source == state]
            for cell in self.cells.of(state):
                exits = [self._exit(flow, cell, law) for flow in flows if (law := self._law_on_entry(flow, cell.group))]
                if exits:
                    cell.part.fields.update(exits=exits[0], n_exits=len(exits))

    def _law_on_entry(self, flow: TransitionFlow, group: int) -> Law | None:
        """A forced or crowded hazard is thinned and not drawn on entry, but its law's end still ends the stay."""
        law = flow.law[group]
        if _is_scaled(flow, group):
            return fixed(law.end) if math.isfinite(law.end) else None
        return None if law.rate == 0 else law

    def _exit(self, flow: TransitionFlow, cell: Cell, law: Law) -> Part:
        way = self._draft.add(EXIT, moves=self._moves(flow, cell.group, cell.part), series=self.series.stay(flow, law))
        if law.rate:
            way.fields["mean"] = 1 / law.rate
            return way
        if (flow, law) not in self._stocks:
            self._stocks[flow, law] = self._draft.add(STOCK, amounts=np.zeros(STOCK_SIZE), ages=np.zeros(STOCK_SIZE))
        way.fields.update(clock=self._blueprint.clock(law, self._reach[flow.source]), stock=self._stocks[flow, law])
        return way

    def _wire_transition(self, flow: TransitionFlow) -> None:
        for cell in self.cells.of(flow.source):
            law = flow.law[cell.group]
            if law.rate != 0 and (_is_scaled(flow, cell.group) or not cell.part.fields["aged"]):
                outlet = self._outlet([self._route(flow, cell.group, cell.part, own=law.rate is None)])
                self._channel(flow, cell, outlet, law if law.rate is None else Constant(law.rate))

    def _wire_birth(self, flow: BirthFlow) -> None:
        for group, rate in enumerate(flow.rate):
            outlet = self._outlet([self._route(flow, group, self.cells.outside)])
            self._channel(flow, None, outlet, Constant(rate))
            for state, curves in flow.by:
                for cell in self.cells.of(state, group):
                    self._channel(flow, cell, outlet, curves[group])

    def _wire_infection(self, flow: InfectionFlow) -> None:
        """One outlet for each class of those met, which shares their contacts among all who may be infected."""
        targets = self.cells.of(flow.source)
        routes = [self._route(flow, cell.group, cell.part, **self._susceptible(flow, cell)) for cell in targets]
        matrix = np.ones((1, 1)) if flow.contacts is None else flow.contacts.matrix
        contacts = np.ascontiguousarray(matrix[[_class_of(flow, cell) for cell in targets]].T)
        outlets = [
            self._outlet(routes, row, census) for row, census in zip(contacts, self._divisors(flow), strict=False)
        ]
        for state, curves in flow.by:
            for cell in self.cells.of(state):
                self._channel(flow, cell, outlets[_class_of(flow, cell)], curves[cell.group])

    def _divisors(self, flow: InfectionFlow) -> Iterator[Part]:
        if not flow.frequency:
            yield from itertools.repeat(self.cells.one)
        elif flow.contacts is None:
            yield self.cells.census(flow.among)
        elif flow.contacts.bands is None:
            yield from (self.cells.census(flow.among, group) for group in range(self._system.n_groups))
        else:
            bands = itertools.pairwise([*flow.contacts.bands.tolist(), math.inf])
            yield from (self.cells.census(flow.among, band=band) for band in bands)

    def _susceptible(self, flow: InfectionFlow, cell: Cell) -> Fields:
        cell.part.fields["susceptible"] = True
        curve, reach = flow.susceptibility[cell.group], self._reach[flow.source]
        if curve.constant is not None:
            return {"pool": cell.part, "ceiling": curve.constant}
        return {
            "pool": cell.part,
            "ceiling": highest_step(self._blueprint.steps(curve, reach), cell.youngest, cell.top),
            "selective": True,
            "susceptibility": self._blueprint.table(curve, reach),
            "series": self.series.other(flow, "susceptibility"),
        }

    def _route(self, flow: Flow, group: int, source: Part, **special: Any) -> Part:
        fields = {
            "source": source,
            "pool": self.cells.unit,
            "ceiling": 1.0,
            "moves": self._moves(flow, group, source),
            **special,
        }
        forcing, crowding = flow.forcing[group], flow.crowding[group]
        if forcing.constant != 1:
            fields |= {"forced": True, **self._bounded("forcing", forcing, self._system.horizon)}
        if crowding.constant != 1:
            fields |= {"crowded": True, "census": self.cells.census(flow.among)}
            fields |= self._bounded("crowding", crowding, self._blueprint.most_heads + 1)
        if source.fields.get("aged") and not fields.get("own"):
            source.fields["listed"] = True
        return self._draft.add(ROUTE, **fields)

    def _outlet(self, routes: list[Part], contacts: Floats = _ALONE, census: Part | None = None) -> Part:
        sums, census = np.zeros(len(routes)), census or self.cells.one
        return self._draft.add(
            OUTLET, first=routes[0].number, n_routes=len(routes), contacts=contacts, cumulative=sums, census=census
        )

    def _channel(self, flow: Flow, cell: Cell | None, outlet: Part, rate: Curve | Law) -> None:
        """Proposals by each head of a cell, or else by nobody in particular."""
        constant, series = rate.constant if isinstance(rate, Curve) else None, self.series.other(flow, "proposals")
        if constant == 0:
            return
        fields: Fields = {"driver": cell.part if cell else self.cells.unit, "outlet": outlet, "series": series}
        fields |= {"route": self._draft.parts(ROUTE)[outlet.fields["first"]], "rate": constant or 1.0}
        fields["plain"] = _is_plain(outlet.fields, fields["route"].fields)
        fields["thinning_series"] = series if constant else self.series.other(flow, "thinning")
        if cell and constant is None:
            fields["clock"] = self._blueprint.clock(rate, self._reach[cell.state])
        self._channels.append(fields)

    def _moves(self, flow: Flow, group: int, source: Part) -> Part:
        moves = [
            self._draft.add(
                MOVE,
                target=self.cells.outside if branch.target is None else self.cells.of(branch.target, group)[0].part,
                column=group * len(self._system.columns) + branch.column,
                chance=branch.probability,
                keep_age=getattr(flow, "keep_age", False),
                last=branch is flow.branches[-1],
                series=0 if branch is flow.branches[-1] else self.series.other(flow, branch),
            )
            for branch in flow.branches
        ]
        self._ways += [(source, move) for move in moves]
        return moves[0]

    def _add_channels(self) -> None:
        """Those with tickets come first, and a cell's own are consecutive."""
        for fields in sorted(self._channels, key=lambda fields: ("clock" in fields, fields["driver"].number)):
            channel = self._draft.add(CHANNEL, number=len(self._draft.parts(CHANNEL)), **fields)
            name, driver = "emitters" if "clock" in fields else "channels", fields["driver"].fields
            driver.setdefault(name, channel)
            driver[f"n_{name}"] = driver.get(f"n_{name}", 0) + 1

    def _add_cohorts(self) -> None:
        for cohort in self._system.initial:
            cell, age = self.cells.of(cohort.state, cohort.group)[0].part, oldest(cohort.ages)
            part = self._draft.add(COHORT, cell=cell, count=cohort.count, age=age)
            if len(cohort.ages.point_masses[0]) != 1 and (cell.fields["aged"] or cell.fields["shadowed"]):
                part.fields.update(spread=True, ages=self._blueprint.clock(cohort.ages, age))

    def _may_rise(self, outlet: Part) -> bool:
        routes = self._draft.parts(ROUTE)[outlet.fields["first"] :][: outlet.fields["n_routes"]]
        return bool(outlet.fields["census"].fields.get("varies")) or any(
            route.fields.get("forced") or route.fields.get("crowded") or route.fields["pool"].fields.get("refilled")
            for route in routes
        )

    def _bounded(self, name: str, curve: Curve, reach: float) -> Fields:
        return {name: self._blueprint.table(curve, reach), f"{name}_envelope": self._blueprint.envelope(curve, reach)}


def _is_scaled(flow: Flow, group: int) -> bool:
    return not flow.forcing[group].constant == flow.crowding[group].constant == 1


def _is_plain(outlet: Fields, route: Fields) -> bool:
    varies = outlet["census"].fields.get("varies") or route.get("forced") or route.get("crowded")
    return outlet["n_routes"] == 1 and not varies


def _is_direct(source: Fields, move: Fields) -> bool:
    target = move["target"].fields
    if any(cell.get(key) for cell in (source, target) for key in ("listed", "shadowed", "n_censuses")):
        return False
    stocked = target.get("n_exits") == 1 and "stock" in target["exits"].fields
    timed = stocked and target["top"] == math.inf and not move["keep_age"]
    return timed or not target.get("aged")


def _class_of(flow: InfectionFlow, cell: Cell) -> int:
    """The row or column of the contact matrix."""
    if flow.contacts is None:
        return 0
    bands = flow.contacts.bands
    return cell.group if bands is None else int(np.searchsorted(bands, cell.youngest, side="right")) - 1
