"""The hybrid, as an ensemble sees it. `loop` describes the scheme."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ...model.curves import Constant, Curve
from ...model.flows import AnyFlow, BirthFlow, InfectionFlow, TransitionFlow
from ...model.laws import Law, PointMasses
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ..rates import band_edges, infectors_and_parents, weighted_counts
from ..runtime.queue import QUEUE, fit_queue
from ..runtime.structs import Fields, address
from ..tau_leap.engine import LeapEngine
from ..tau_leap.layout import STEP, TIE
from ..tau_leap.plan import Plan
from ..tau_leap.workspace import Workspace
from .layout import BIRTH, BOUND, CAPACITY, CONTACT, DURATION, EVENTS_A_TURN, EXIT, MANY, PERSON, PHASE, STATE
from .loop import hybrid

_SECONDS_A_PERSON = 4e-7


def tracked_states(system: FlowSystem) -> set[int]:
    """Return the states that may be individuals: the infected or, without any, all who may move or give birth."""
    parents = {count.state for count in weighted_counts(*system.births)}
    return set(system.infected) or parents | {flow.source for flow in system.transitions}


def comes_singly(flow: BirthFlow, plan: Plan) -> bool:
    """Say whether births without a parent join the individuals one by one: where crowding has a jump or a corner."""
    system = plan.system
    if not (flow.crowded and tracked_states(system) & set(flow.targets)):
        return False
    tables = plan.tables.crowding_tables(flow)
    crowding = max(table.bounds[1].max(initial=table.tail) for table in tables)
    forcing = max(float(curve.integral(system.horizon)) for curve in set(flow.forcing)) / system.horizon
    return any(len(table.breaks) for table in tables) and sum(flow.rate) * forcing * crowding * plan.step <= 10 * MANY


def _rates_in(flow: AnyFlow, state: int) -> tuple[int, Any]:
    """Return how someone in a state sets a flow off, and by which law or curve in each group. None if not at all."""
    if isinstance(flow, TransitionFlow):
        return EXIT if flow.forced or flow.crowded else DURATION, flow.law if flow.source == state else None
    return CONTACT if isinstance(flow, InfectionFlow) else BIRTH, dict(weighted_counts(flow)).get(state)


class HybridWorkspace(Workspace):
    """The hybrid on one thread."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        builder, memory, system = self._builder, self.memory, plan.system
        self._tracked = tracked_states(system)
        self._parentless = range(self.root["first_arrival"][0], self.root["first_infection"][0])
        self._bounds = memory.array(BOUND, [self._bound(place) for place in range(len(builder.order))])
        states = memory.array(STATE, [*map(self._state, range(len(system.states))), self._outside()])
        n_outside = system.n_groups if states["n_channels"][-1] else 0
        people, queue, tie = memory.new(PERSON, CAPACITY + n_outside), memory.new(QUEUE), TIE * plan.step / STEP
        fit_queue(memory, queue, people, system.horizon + tie)
        scratch = {"new_people": [0] * CAPACITY, "cursors": [0] * builder.families["width"].max()}
        parts = {"sim": self.root, "queue": queue, "states": states, "bounds": self._bounds, "people": people}
        self._phase = memory.new(PHASE, n_states=len(system.states), n_outside=n_outside, tie=tie, **parts, **scratch)
        self._advance = partial(hybrid, address(self._phase))  # An address alone would not keep the struct alive.
        self.root["margin"] += 2 * (CAPACITY + EVENTS_A_TURN)
        for state in self._tracked:
            builder.family_of(state)["remembers"][0] = True

    def _state(self, state: int) -> Fields:
        builder, channels = self._builder, []
        for place, flow in enumerate(builder.order if state in self._tracked else ()):
            kind, rates = _rates_in(flow, state) if place not in self._parentless else (DURATION, None)
            if rates:
                channels.append(self._channel(kind, place, rates))
        where = {"family": builder.family_of(state), "member": builder.homes[state][1]}
        return where | {"tracked": state in self._tracked, "channels": channels}

    def _outside(self) -> Fields:
        flows = self._builder.order
        places = [place for place in self._parentless if comes_singly(flows[place], self._plan)]
        return {"channels": [self._channel(BIRTH, place, tuple(map(Constant, flows[place].rate))) for place in places]}

    def _channel(self, kind: int, place: int, rates: tuple[Law | Curve, ...]) -> Fields:
        self._bounds["used"][place] |= kind != DURATION
        tables, constants = self._plan.tables, [r.rate if isinstance(r, Law) else r.constant for r in rates]
        return {
            "kind": kind,
            "bound": self._bounds[place:],
            "clocks": [tables.age_clock(r) if c is None else 0 for r, c in zip(rates, constants, strict=True)],
            "rates": [constant or 0.0 for constant in constants],
            "ends": [rate.end if isinstance(rate, Law) else math.inf for rate in rates],
            "discrete": [isinstance(rate, PointMasses) for rate in rates],
        }

    def _bound(self, place: int) -> Fields:
        builder, tables, flow = self._builder, self._plan.tables, self._builder.order[place]
        fields: Fields = {"flow": builder.flows[place:]}
        for name, table in {"forcing": tables.table, "envelopes": tables.envelope}.items():
            fields[name] = [address(table(curve, tables.horizon)) for curve in flow.forcing if flow.forced]
        classes = int(builder.flows["classes"][place])
        if isinstance(flow, InfectionFlow):
            fields["source"] = [builder.plain_count(flow, flow.source, classes)]
            fields["bands"] = [*(band_edges(flow) or ()), math.inf]
            fields["susceptibility"] = max(self._highest(curve) for curve in set(flow.susceptibility))
        return fields | {
            n: np.zeros(classes + 1) for n in ("susceptibles", "high", "population", "low", "proposal_rates")
        }

    def _highest(self, curve: Curve) -> float:
        """Return a curve's greatest value. One that is infinite at 0 is only ever read as a mean over ages."""
        plan = self._plan
        table, first = curve.table(plan.tables.reach), plan.step / 64 if curve.singular else 0.0
        highest = table.bounds[1][table.edges[1:] > first].max(initial=table.tail)
        return float(max(highest, curve.integral(first) / first if first else 0.0))


class HybridEngine(LeapEngine):
    """Exact while the infected are few, at the start and in every trough, and the leap between."""

    _workspace = HybridWorkspace

    @property
    def cost(self) -> float:
        return super().cost + _SECONDS_A_PERSON * min(self._plan.system.population, 4 * MANY)

    def step_error(self, means: Floats, runs: int) -> Floats:
        """Return the leap's error, but 0 for the first rows if they are of individuals and nothing else moves.

        The infected are taken to be individuals until their mean is first too many for that.
        """
        system, errors = self._plan.system, super().step_error(means, runs)
        tracked = tracked_states(system)
        movers = {flow.source for flow in system.transitions} | infectors_and_parents(system)
        aged = any(band_edges(f) or any(c.constant is None for c in f.susceptibility) for f in system.infections)
        arrivals = any(any(flow.rate) and not comes_singly(flow, self._plan) for flow in system.births)
        if movers <= tracked and not (aged or arrivals):
            errors[np.maximum.accumulate(means[:, list(tracked)].sum(axis=1)) <= MANY] = 0.0
        return errors
