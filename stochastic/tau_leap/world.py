"""Lays a plan out as the structs that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ...model.curves import ONE, Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from ...model.laws import Law
from ...numerics.arrays import Array, Ints
from ..runtime.random import new_generator
from ..runtime.structs import Memory, Struct, address
from ..runtime.tables import new_clock, new_table
from . import layout as structs
from .couplings import channels_of, direction, generations, has_feedback, has_memory
from .families import Reading, bands_of
from .family_fields import family_fields
from .layout import END, NEVER, POOL, STEP, YOUNG
from .plan import Layout, Plan

_FIRST_BLOCKS = 256


class World:
    """One thread's memory for one plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.system, self.memory = plan, plan.system, Memory()
        self._groups = self.system.n_groups
        self._tables: dict[Hashable, Array] = {}
        self._chunks: list[Array] = []
        self.blocks = [0] * len(plan.layouts)
        self._channels, self.channels = channels_of(self.system)
        self.homes = {
            state: (place, member)
            for place, layout in enumerate(plan.layouts)
            for member, state in enumerate(layout.family.states)
        }
        self.families = self.memory.new(structs.FAMILY, len(plan.layouts))
        self._doors = [np.zeros((2, len(layout.family.states), self._groups)) for layout in plan.layouts]
        self._readings = [{Reading(ONE): 0} for _ in plan.layouts]
        self.sections = self._sections()
        self.order = [flow for section in self.sections for flow in section]
        self._capped = [flow for flow in self.order if plan.tables.is_capped(flow)]
        coupled = len(self.sections[0]) + len(self.sections[1])
        self.flows = self.records(structs.FLOW, [self._flow(f, at >= coupled) for at, f in enumerate(self.order)])
        for place, layout in enumerate(plan.layouts):
            self._fill_family(place, layout)
        self.root = self.memory.new(structs.WORLD, **self._sizes(), **self._schedule(), **self._recording())

    def records(self, struct: Struct, rows: list[dict[str, Any]]) -> Array:
        records = self.memory.new(struct, max(len(rows), 1))
        for place, row in enumerate(rows):
            self.memory.fill(records[place:], **row)
        return records

    def table(self, key: Hashable, make: Callable[[], Array]) -> int:
        """The address of a table or clock, which is made once."""
        if key not in self._tables:
            self._tables[key] = make()
        return address(self._tables[key])

    def age_clock(self, rate: Law | Curve) -> int:
        return self.table(("age", rate), lambda: new_clock(self.memory, self.plan.tables.of_age(rate)))

    def family_of(self, state: int) -> Array:
        return self.families[self.homes[state][0] :]

    def slot_of(self, state: int) -> int:
        return self.homes[state][1] * self._groups

    def add_blocks(self, place: int, count: int) -> None:
        """Put new blocks at the head of a family's free list."""
        family = self.families[place:]
        blocks = self._blocks(int(family["width"][0]), count)
        blocks["next"][-1] = family["free"][0]
        family["free"][0] = address(blocks)
        family["spare"][0] += count
        self.blocks[place] += count

    @property
    def size(self) -> int:
        """The bytes that blocks take."""
        return sum(chunk.nbytes for chunk in self._chunks)

    def _blocks(self, width: int, count: int) -> Array:
        """A chain."""
        blocks, counts = self.memory.new(structs.BLOCK, count), np.zeros((count, 2, width))
        blocks["counts"] = address(counts) + counts.strides[0] * np.arange(count)
        blocks["shown"] = blocks["counts"] + counts.strides[1]
        blocks["next"], blocks["size"] = address(blocks) + blocks.itemsize * np.arange(1, count + 1), 1
        self._chunks += [blocks, counts]
        return blocks

    def _sections(self) -> list[list[Any]]:
        system = self.system
        return [
            sorted(system.transitions, key=lambda flow: flow.source),
            [flow for flow in system.births if any(flow.rate)],
            sorted(system.infections, key=lambda flow: flow.source),
            [flow for flow in system.births if flow.by],
        ]

    def _sizes(self) -> dict[str, Any]:
        system, ends = self.system, np.cumsum([len(section) for section in self.sections])
        room = max([len(self.order), *(len(flow.branches) for flow in system.flows)])
        return {
            **dict(zip(("first_arrival", "first_infection", "first_birth", "n_flows"), ends, strict=True)),
            **{name: np.zeros(room) for name in ("weights", "shares", "parts")},
            **{name: np.zeros(len(system.columns) * self._groups) for name in ("tally", "apart")},
            **{name: new_generator() for name in ("generator", "side_generator")},
            "groups": self._groups,
            "early": np.zeros(self._groups),
            "margin": 8,
            "columns": len(system.columns),
            "families": self.families,
            "n_families": len(self.families),
            "flows": self.flows,
            "generations": generations(system),
            "feedback": has_feedback(system),
            "crowded": any(flow.crowded for flow in system.flows),
            "watching": bool(self._capped),
        }

    def _schedule(self) -> dict[str, Any]:
        cuts, cut_times, outputs = self.plan.cuts
        unit = self.plan.step / STEP
        return {"unit": unit, "cuts": cuts, "cut_times": cut_times, "outputs": outputs, "n_outputs": len(outputs)}

    def _recording(self) -> dict[str, Any]:
        plan, histograms, bins = self.plan, [], 0
        for state, edges in plan.request.ages:
            where = {"family": self.family_of(state), "member": self.homes[state][1], "offset": bins}
            histograms.append(where | {"edges": plan.ticks(edges), "bins": len(edges) - 1})
            bins += len(edges) - 1
        return {
            "histograms": self.records(structs.HISTOGRAM, histograms),
            "n_histograms": len(histograms),
            "n_bins": bins,
            "channels": self.channels,
            "control_edges": np.append(plan.control_edges, np.inf),
            "n_controls": self.channels * (len(plan.control_edges) + 1) if plan.request.controls else 0,
        }

    def _flow(self, flow: Flow, coupled: bool) -> dict[str, Any]:
        place, keep_age = self.system.flows.index(flow), getattr(flow, "keep_age", False)
        branches = [
            {"column": branch.column, "channel": self._channels[place, way], **self._door(branch.target, keep_age)}
            for way, branch in enumerate(flow.branches)
        ]
        fields = {
            **{name: np.zeros(self._groups) for name in ("fired", "deferred", "crowd", "drift")},
            "source": getattr(flow, "source", -1),
            "keep_age": keep_age,
            "factor": np.ones(self._groups),
            "branches": self.records(structs.BRANCH, branches),
            "odds": np.array([branch.probability for branch in flow.branches]),
            "n_branches": len(branches),
            "among": np.array(flow.among, np.int64),
            "n_among": len(flow.among),
            "rate": np.array(getattr(flow, "rate", ()), float),
            "band_at": -1,
            "channel": self._channels[place, 0],
        }
        if isinstance(flow, TransitionFlow) and has_memory(flow) and self.plan.request.controls:
            fields["youth"] = max(self.plan.tables.median(flow.law[0]) / self.plan.step, 1.0) * STEP
        if coupled and isinstance(flow, InfectionFlow | BirthFlow):
            fields |= self._coupling(flow)
        return fields | self._modulation(flow)

    def _door(self, target: int | None, keep_age: bool) -> dict[str, Any]:
        if target is None:
            return {"target": -1}
        place, member = self.homes[target]
        return {"target": target, "family": self.family_of(target), "into": self._doors[place][int(keep_age), member]}

    def _modulation(self, flow: Flow) -> dict[str, Any]:
        tables, memory = self.plan.tables, self.memory

        def forcing(curve: Curve) -> int:
            return self.table(("time", curve), lambda: new_clock(memory, tables.of_time(curve)))

        def crowding(curve: Curve) -> int:
            return self.table(("heads", curve), lambda: new_table(memory, tables.of_heads(curve)))

        way = direction(flow, flow.among)
        capped = [(at, other) for at, other in enumerate(self.order) if flow in self._capped and other in self._capped]
        rivals = [at for at, other in capped if direction(other, flow.among) == way]
        return {
            "direction": way,
            "rivals": _ints(rivals),
            "n_rivals": len(rivals),
            "outrun_at": -1.0,
            "forced": flow.forced,
            "crowded": flow.crowded,
            "forcing": _ints([forcing(curve) for curve in flow.forcing if flow.forced]),
            "crowding": _ints([crowding(curve) for curve in flow.crowding if flow.crowded]),
        }

    def _coupling(self, flow: InfectionFlow | BirthFlow) -> dict[str, Any]:
        classes, stride, fields = self._groups, 1, {}
        if isinstance(flow, InfectionFlow):
            matrix = np.ones((1, 1)) if flow.contacts is None else flow.contacts.matrix
            classes, stride = len(matrix), int(flow.contacts is not None and flow.contacts.bands is None)
            counted = flow.among if flow.frequency and bands_of(flow) is not None else ()
            counters = [self.gauge(flow, state, (ONE,) * self._groups, classes) for state in counted]
            fields = self._reading(flow, flow.source, flow.susceptibility) | {
                "frequency": flow.frequency,
                "contacts": np.array(matrix.T, float, order="C"),
                "counters": self.records(structs.GAUGE, counters),
            }
        drivers = [self.gauge(flow, state, curves, classes) for state, curves in flow.by]
        fields |= {name: np.zeros(classes + 1) for name in ("force", "drive", "counted", "present", "owed")}
        gauges = {"drivers": self.records(structs.GAUGE, drivers), "n_drivers": len(drivers)}
        return fields | gauges | {"classes": classes, "stride": stride}

    def _reading(self, flow: Flow, state: int, curves: tuple[Curve, ...]) -> dict[str, Any]:
        """Where a row of the state's family has the curves, and the flow's bands."""
        home, bands = self.homes[state][0], bands_of(flow)
        family, known = self.plan.layouts[home].family, self._readings[home]
        own = (family.reading(curve, state, [group]) for group, curve in enumerate(curves))
        at = _ints([known.setdefault(reading, len(known)) for reading in own])
        if bands is None:
            return {"at": at, "band_at": -1}
        return {"at": at, "band_at": known.setdefault(family.reading(bands, state, range(self._groups)), len(known))}

    def gauge(self, flow: Flow, state: int, curves: tuple[Curve, ...], classes: int) -> dict[str, Any]:
        infections = self.system.infections
        fed = {branch.target for other in infections if other.keep_age for branch in other.branches}
        return self._reading(flow, state, curves) | {
            "family": self.family_of(state),
            "state": state,
            "slot": self.slot_of(state),
            "flat": bands_of(flow) is None and all(curve.constant is not None for curve in curves),
            "restless": state in fed | {other.source for other in infections},
            "older": np.zeros(classes + 1),
        }

    def _fill_family(self, place: int, layout: Layout) -> None:
        width = self._doors[place][0].size
        heads = self._blocks(width, 4)
        heads["level"] = YOUNG, YOUNG, POOL, END
        heads["steady_until"][2], heads["steady_age"][2] = NEVER, layout.settled + STEP
        fields = family_fields(self, layout, list(self._readings[place]))
        fields |= {"fresh": heads, "newest": heads[1:], "pool": heads[2:], "width": width}
        fields |= {"arriving": self._doors[place][0], "moving": self._doors[place][1]}
        self.memory.fill(self.families[place:], arrived=np.zeros(width), passing=np.zeros(width), **fields)
        self.add_blocks(place, 2 * len(layout.leaves) + _FIRST_BLOCKS)

    def exits_of(self, state: int) -> dict[str, Any]:
        """The fields of a MEMBER that point to its flows."""
        fields: dict[str, Any] = {}
        for name, flows in {"transitions": self.sections[0], "infections": self.sections[2]}.items():
            own = [flow for flow in flows if flow.source == state]
            fields |= {name: self.flows[self.order.index(own[0]) if own else 0 :], f"n_{name}": len(own)}
        return fields


def _ints(values: list[int]) -> Ints:
    return np.array(values, np.int64)
