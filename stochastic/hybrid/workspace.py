"""Adds the exact phase to the leap's memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...model.curves import ONE, Constant, Curve
from ...model.flows import BirthFlow, InfectionFlow, TransitionFlow
from ...model.laws import Law, PointMasses
from ...model.system import FlowSystem
from ...numerics.arrays import Array
from ..runtime.fitting import envelope
from ..runtime.queue import QUEUE, fit_queue
from ..runtime.structs import address
from ..runtime.tables import new_table
from ..tau_leap.families import bands_of
from ..tau_leap.layout import GAUGE, STEP, TIE
from ..tau_leap.plan import Plan
from ..tau_leap.workspace import Workspace
from .kernel import hybrid
from .layout import BIRTH, BOUND, CAPACITY, CHANNEL, CONTACT, EVENTS_A_TURN, EXIT, MANY, PERSON, PHASE, STATE, STAY


def tracked_states(system: FlowSystem) -> set[int]:
    """The infected. Without infection, all who may yet move or give birth."""
    parents = {state for flow in system.births for state, _ in flow.by}
    return set(system.infected) or parents | {flow.source for flow in system.transitions}


def comes_singly(flow: BirthFlow, plan: Plan) -> bool:
    """Whether births without a parent join the individuals one by one: where crowding has a jump or a corner."""
    system = plan.system
    if not (flow.crowded and tracked_states(system) & {branch.target for branch in flow.branches}):
        return False
    tables = [plan.tables.of_heads(curve) for curve in set(flow.crowding)]
    crowding = max(table.bounds[1].max(initial=table.tail) for table in tables)
    forcing = max(float(curve.integral(system.horizon)) for curve in set(flow.forcing)) / system.horizon
    return any(len(table.breaks) for table in tables) and sum(flow.rate) * forcing * crowding * plan.step <= 10 * MANY


def _channel(flow: TransitionFlow | InfectionFlow | BirthFlow, state: int) -> tuple[int, Any]:
    """How someone in a state sets a flow off, and by which law or curve in each group. None if not at all."""
    if isinstance(flow, TransitionFlow):
        return EXIT if flow.forced or flow.crowded else STAY, flow.law if flow.source == state else None
    return CONTACT if isinstance(flow, InfectionFlow) else BIRTH, dict(flow.by).get(state)


class HybridWorkspace(Workspace):
    """The hybrid on one thread."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        world, memory, system = self.world, self.world.memory, plan.system
        self._tracked = tracked_states(system)
        self._parentless = range(world.root["first_arrival"][0], world.root["first_infection"][0])
        self._bounds = world.records(BOUND, [self._bound(place) for place in range(len(world.order))])
        states = world.records(STATE, [*map(self._state, range(len(system.states))), self._outside()])
        doors = system.n_groups if states["n_channels"][-1] else 0
        people, queue, tie = memory.new(PERSON, CAPACITY + doors), memory.new(QUEUE), TIE * plan.step / STEP
        fit_queue(memory, queue, people, system.horizon + tie)
        scratch = {"lifted": np.zeros(CAPACITY, np.int64), "cursors": np.zeros(world.families["width"].max(), np.int64)}
        parts = {"world": world.root, "queue": queue, "states": states, "bounds": self._bounds, "people": people}
        self._phase = memory.new(PHASE, n_states=len(system.states), doors=doors, tie=tie, **parts, **scratch)
        world.root["margin"] += 2 * (CAPACITY + EVENTS_A_TURN)
        for state in self._tracked:
            world.family_of(state)["remembers"][0] = True

    def _call(self) -> None:
        hybrid(address(self._phase))

    def _state(self, state: int) -> dict[str, Any]:
        world, channels = self.world, []
        for place, flow in enumerate(world.order if state in self._tracked else ()):
            kind, rates = _channel(flow, state) if place not in self._parentless else (STAY, None)
            if rates:
                self._bounds["used"][place] |= kind != STAY
                channels.append({"kind": kind, "bound": self._bounds[place:]} | self._clocks(rates))
        where = {"tracked": state in self._tracked, "family": world.family_of(state), "member": world.homes[state][1]}
        return where | {"channels": world.records(CHANNEL, channels), "n_channels": len(channels)}

    def _outside(self) -> dict[str, Any]:
        world = self.world
        places = [place for place in self._parentless if comes_singly(world.order[place], world.plan)]
        self._bounds["used"][places] = True
        clocks = {place: self._clocks(tuple(map(Constant, world.order[place].rate))) for place in places}
        channels = [{"kind": BIRTH, "bound": self._bounds[place:]} | clocks[place] for place in places]
        return {"channels": world.records(CHANNEL, channels), "n_channels": len(channels)}

    def _clocks(self, rates: tuple[Law | Curve, ...]) -> dict[str, Array]:
        constants = [rate.rate if isinstance(rate, Law) else rate.constant for rate in rates]
        clocks = [self.world.age_clock(r) if c is None else 0 for r, c in zip(rates, constants, strict=True)]
        return {
            "clocks": np.array(clocks, np.int64),
            "rates": np.array([constant or 0.0 for constant in constants]),
            "ends": np.array([rate.end if isinstance(rate, Law) else math.inf for rate in rates]),
            "atomic": np.array([isinstance(rate, PointMasses) for rate in rates], np.int64),
        }

    def _bound(self, place: int) -> dict[str, Any]:
        world, flow = self.world, self.world.order[place]
        fields: dict[str, Any] = {"flow": world.flows[place:]}
        if flow.forced:
            tables = np.array([self._forcing(curve) for curve in flow.forcing], np.int64)
            fields |= {"forcing": tables[:, 0].copy(), "envelopes": tables[:, 1].copy()}
        classes = int(world.flows["classes"][place])
        if isinstance(flow, InfectionFlow):
            source = world.gauge(flow, flow.source, (ONE,) * world.system.n_groups, classes)
            fields |= {"source": world.records(GAUGE, [source]), "bands": np.array([*(bands_of(flow) or ()), np.inf])}
            fields["susceptibility"] = max(self._highest(curve) for curve in set(flow.susceptibility))
        return fields | {name: np.zeros(classes + 1) for name in ("heads", "room", "present", "floor", "reach")}

    def _forcing(self, curve: Curve) -> tuple[int, int]:
        world = self.world
        table = world.plan.tables.once(("table", curve), lambda: curve.table(world.plan.tables.horizon))
        return (
            world.table(("forcing", curve), lambda: new_table(world.memory, table)),
            world.table(("envelope", curve), lambda: new_table(world.memory, envelope(table))),
        )

    def _highest(self, curve: Curve) -> float:
        """A curve that is infinite at 0 is only ever read as a mean over ages."""
        plan = self.world.plan
        table, first = curve.table(plan.tables.reach), plan.step / 64 if curve.singular else 0.0
        highest = table.bounds[1][table.edges[1:] > first].max(initial=table.tail)
        return float(max(highest, curve.integral(first) / first if first else 0.0))
