"""Two systems made alike in all that decides how random numbers are used, and in nothing that decides the law.

Flows are paired, so that each pair has the same streams. A flow is thinned in both systems if it is forced in
either, and against one envelope. States are cut into the same strata of age.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.curves import NO_POINTS, Curve
from ...model.flows import AnyFlow, BirthFlow, TransitionFlow
from ...model.laws import Law
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...numerics.piecewise import Piecewise
from ..gillespie.builder import Builder, Cell
from ..gillespie.layout import CELL, CHANNEL, REACTION
from ..gillespie.plan import Plan
from ..rates import infectors_and_parents, source_of, weighted_counts
from ..runtime.engine import Request
from ..runtime.structs import Draft, Fields, Part
from .layout import THRESHOLD

_MOST_TERMS = 1000
"""The most terms in a steady flow's force, which is summed afresh after every event."""


class _SharedForcing(Curve):
    """A system's own forcing, which knows the other's. It never counts as constant."""

    def __init__(self, own: Curve, other: Curve) -> None:
        self.own, self.other = own, other

    @property
    def key(self) -> Hashable:
        return self.own, self.other

    def __call__(self, x: ArrayLike) -> Floats:
        return self.own(x)

    def table(self, upper: float) -> Piecewise:
        return self.own.table(upper)

    def describe(self) -> str:
        return self.own.describe()


def is_stepwise(forcing: Curve, horizon: float) -> bool:
    """Say whether a forcing is constant between jumps, in both systems."""
    curves = (forcing.own, forcing.other) if isinstance(forcing, _SharedForcing) else (forcing,)
    return not any(curve.table(horizon).coefficients[:, 1:].any() for curve in curves)


class Side(Plan):
    """The plan of one of the two systems. `numbers` has one for each flow, the same for those that are paired."""

    def __init__(self, system: FlowSystem, numbers: list[int]) -> None:
        super().__init__(system, Request())
        self.numbers = numbers

    def steps(self, curve: Curve, reach: float) -> Piecewise:
        if not isinstance(curve, _SharedForcing):
            return super().steps(curve, reach)
        own, other = super().steps(curve.own, reach), super().steps(curve.other, reach)
        edges = np.union1d(own.edges, other.edges)
        heights = np.maximum(own(edges), other(edges))
        return Piecewise(edges, heights[:-1, None], float(heights[-1]), NO_POINTS)


def matched(first: FlowSystem, second: FlowSystem) -> tuple[Side, Side]:
    partners = _partners(first, second)
    numbers = [partners.get(number, len(first.flows) + number) for number in range(len(second.flows))]
    own = Side(_sharing(first, second, {one: other for other, one in partners.items()}), list(range(len(first.flows))))
    sides = own, Side(_sharing(second, first, partners), numbers)
    _share_strata(sides)
    return sides


def _partners(first: FlowSystem, second: FlowSystem) -> dict[int, int]:
    """Return, for flows of the second system, their partners in the first. The most alike are paired first."""
    partners: dict[int, int] = {}
    for depth in (4, 3, 2):
        waiting: dict[Hashable, list[int]] = {}
        for number in sorted(set(range(len(first.flows))) - set(partners.values())):
            waiting.setdefault(_traits(first, first.flows[number])[:depth], []).append(number)
        for number, flow in enumerate(second.flows):
            if number not in partners and (alike := waiting.get(_traits(second, flow)[:depth])):
                partners[number] = alike.pop(0)
    return partners


def _traits(system: FlowSystem, flow: AnyFlow) -> tuple[Any, ...]:
    """Return a flow's kind, source, columns and rate."""
    source = None if (state := source_of(flow)) is None else system.states[state]
    columns = frozenset(system.columns[branch.column] for branch in flow.branches)
    rate = flow.law if isinstance(flow, TransitionFlow) else tuple(count.curves for count in weighted_counts(flow))
    return type(flow), source, columns, (rate, flow.rate if isinstance(flow, BirthFlow) else None)


def _sharing(system: FlowSystem, other: FlowSystem, partners: dict[int, int]) -> FlowSystem:
    flows: list[Any] = list(system.flows)
    for number, partner in partners.items():
        flow, forcings = flows[number], dict(zip(other.groups or [""], other.flows[partner].forcing, strict=True))
        if not (isinstance(flow, TransitionFlow) and any(len(law.point_masses[0]) for law in flow.law)):
            own = zip(system.groups or [""], flow.forcing, strict=True)
            shared = tuple(_shared(curve, forcings.get(name, curve)) for name, curve in own)
            flows[number] = replace(flow, forcing=shared)
    ends = len(system.infections), len(system.infections) + len(system.transitions)
    infections, transitions, births = tuple(flows[: ends[0]]), tuple(flows[ends[0] : ends[1]]), tuple(flows[ends[1] :])
    return replace(system, infections=infections, transitions=transitions, births=births)


def _shared(own: Curve, other: Curve) -> Curve:
    return own if own == other or own.constant == other.constant == 1 else _SharedForcing(own, other)


def _share_strata(sides: tuple[Side, Side]) -> None:
    """Give both sides the same strata, and a record for all who may yet move, infect or give birth in either."""
    aged: set[str] = set()
    edges: dict[str, Floats] = {}
    for side in sides:
        system = side.system
        sources = {flow.source for flow in system.structure.moves}
        aged |= {system.states[state] for state in side.aged | sources | infectors_and_parents(system)}
        for name, ages in zip(system.states, side.edges, strict=True):
            edges[name] = np.union1d(ages, edges.get(name, ages))
    for side in sides:
        states = side.system.states
        side.aged = {state for state, name in enumerate(states) if name in aged}
        side.edges = [edges[name] for name in states]


class Keys(Builder):
    """Builds a system as a workspace does, and notes a key for each part, in the order of the workspace's own.

    A key is a hash of what the stream is for, so it is the same in both systems. Its words fix the runs of a seed.
    """

    def __init__(self, side: Side) -> None:
        self._numbers: dict[AnyFlow, int] = dict(zip(side.system.flows, side.numbers, strict=True))
        self._exit_keys: dict[int, list[int]] = {}
        super().__init__(side, Draft(), logged=False)

    @property
    def width(self) -> int:
        """The most channels or exits that a cell has."""
        cells = [cell.fields for cell in self._draft.parts(CELL)]
        channels = (len(cell.get("channels", ())) + len(cell.get("age_channels", ())) for cell in cells)
        return max(*channels, *map(len, self._exit_keys.values()), 1)

    def coupling_fields(self) -> Fields:
        """Return the fields of a COUPLING, with fresh arrays."""
        parts = self._draft.parts
        exit_keys = np.zeros((len(parts(CELL)), self.width), np.int64)
        for number, keys in self._exit_keys.items():
            exit_keys[number, : len(keys)] = keys
        thresholds = np.zeros(len(parts(REACTION)), THRESHOLD.dtype)
        thresholds["key"] = [reaction.fields["key"] for reaction in parts(REACTION)]
        steady = {flow for flow in self._system.flows if self._is_steady(flow)}
        thresholds["steady"] = [reaction.fields["of"] in steady for reaction in parts(REACTION)]
        channels = np.flatnonzero([channel.fields["reaction"].fields["of"] in steady for channel in parts(CHANNEL)])
        return {
            "width": self.width,
            "steady_reactions": np.flatnonzero(thresholds["steady"]).tolist(),
            "steady_channels": channels.tolist(),
            "entrants": np.zeros(len(parts(CELL)), np.int64),
            "thresholds": thresholds,
            "wasted": np.zeros(len(parts(CHANNEL)), np.int64),
            "cell_keys": [_key("ages", self._name(cell)) for cell in self.cells.all],
            "exit_keys": exit_keys,
            "channel_keys": [channel.fields["key"] for channel in parts(CHANNEL)],
        }

    def _is_steady(self, flow: AnyFlow) -> bool:
        """Say whether a flow's rate is constant between events and the jumps of its forcing, and is quick to sum."""
        if isinstance(flow, TransitionFlow) or any(count.depends_on_age for count in weighted_counts(flow)):
            return False
        mixings = [fields["mixing"] for fields in self._channels if fields["reaction"].fields["of"] is flow]
        quick = sum(mixing.fields["n_reactions"] for mixing in mixings) <= _MOST_TERMS
        return quick and all(is_stepwise(curve, self._system.horizon) for curve in flow.forcing)

    def _exit(self, flow: TransitionFlow, cell: Cell, law: Law) -> Part:
        key = _key("exit", self._numbers[flow], self._name(cell)[:2])
        self._exit_keys.setdefault(cell.part.number, []).append(key)
        return super()._exit(flow, cell, law)

    def _reaction(self, flow: AnyFlow, group: int, source: Part, **special: Any) -> Part:
        place = self._group(group) if source is self.cells.outside else self._name(self.cells.all[source.number])
        key = _key("route", self._numbers[flow], place)
        return super()._reaction(flow, group, source, key=key, of=flow, **special)

    def _channel(self, flow: AnyFlow, cell: Cell | None, mixing: Part, rate: Curve | Law) -> None:
        known = len(self._channels)
        super()._channel(flow, cell, mixing, rate)
        for fields in self._channels[known:]:
            fields["key"] = _key("channel", fields["reaction"].fields["key"], cell and self._name(cell))

    def _name(self, cell: Cell) -> tuple[str, str, float]:
        return self._system.states[cell.state], self._group(cell.group), cell.youngest

    def _group(self, group: int) -> str:
        return (self._system.groups or ("",))[group]


def _key(*purpose: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:8], "little", signed=True)
