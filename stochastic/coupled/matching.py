"""Two systems made alike in all that decides how random numbers are used, and in nothing that decides the law.

Flows are paired, so that each pair has the same streams. A flow is thinned in both systems if it is forced in
either, and against one envelope. States are cut into the same strata of age.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.curves import NO_POINTS, Curve
from ...model.flows import BirthFlow, TransitionFlow
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...numerics.piecewise import Piecewise
from ..gillespie.blueprint import Blueprint
from ..runtime.engine import Request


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
    """In both systems."""
    curves = (forcing.own, forcing.other) if isinstance(forcing, _SharedForcing) else (forcing,)
    return not any(curve.table(horizon).coefficients[:, 1:].any() for curve in curves)


class Side(Blueprint):
    """One of the two. `numbers` has one for each of its flows, the same for those that are paired."""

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
    sides = (
        Side(_sharing(first, second, {one: other for other, one in partners.items()}), list(range(len(first.flows)))),
        Side(_sharing(second, first, partners), numbers),
    )
    _share_strata(sides)
    return sides


def _partners(first: FlowSystem, second: FlowSystem) -> dict[int, int]:
    """For flows of the second system, the first's. Those that are most alike are paired first."""
    partners: dict[int, int] = {}
    for depth in (4, 3, 2):
        waiting: dict[Hashable, list[int]] = {}
        for number in sorted(set(range(len(first.flows))) - set(partners.values())):
            waiting.setdefault(_traits(first, first.flows[number])[:depth], []).append(number)
        for number, flow in enumerate(second.flows):
            if number not in partners and (alike := waiting.get(_traits(second, flow)[:depth])):
                partners[number] = alike.pop(0)
    return partners


def _traits(system: FlowSystem, flow: Any) -> tuple[Any, ...]:
    """Its kind, its source, its columns and its rate."""
    source = system.states[flow.source] if hasattr(flow, "source") else None
    columns = frozenset(system.columns[branch.column] for branch in flow.branches)
    rate = flow.law if isinstance(flow, TransitionFlow) else tuple(curves for _, curves in flow.by)
    return type(flow), source, columns, (rate, getattr(flow, "rate", None))


def _sharing(system: FlowSystem, other: FlowSystem, partners: dict[int, int]) -> FlowSystem:
    flows: list[Any] = list(system.flows)
    for number, partner in partners.items():
        flow, forcings = flows[number], dict(zip(other.groups or [""], other.flows[partner].forcing, strict=True))
        if not any(len(law.point_masses[0]) for law in getattr(flow, "law", ())):
            own = zip(system.groups or [""], flow.forcing, strict=True)
            flows[number] = replace(
                flow, forcing=tuple(_shared(curve, forcings.get(name, curve)) for name, curve in own)
            )
    ends = len(system.infections), len(system.infections) + len(system.transitions)
    infections, transitions, births = tuple(flows[: ends[0]]), tuple(flows[ends[0] : ends[1]]), tuple(flows[ends[1] :])
    return replace(system, infections=infections, transitions=transitions, births=births)


def _shared(own: Curve, other: Curve) -> Curve:
    return own if own == other or own.constant == other.constant == 1 else _SharedForcing(own, other)


def _share_strata(sides: tuple[Side, Side]) -> None:
    """Everyone who may yet move, infect or give birth in either system has a record in both."""
    recorded: set[str] = set()
    edges: dict[str, Floats] = {}
    for side in sides:
        system = side.system
        sources = {flow.source for flow in system.flows if not isinstance(flow, BirthFlow)}
        drivers = {state for flow in system.flows if not isinstance(flow, TransitionFlow) for state, _ in flow.by}
        recorded |= {system.states[state] for state in side.strata.aged | sources | drivers}
        for name, ages in zip(system.states, side.strata.edges, strict=True):
            edges[name] = np.union1d(ages, edges.get(name, ages))
    for side in sides:
        states = side.system.states
        aged = frozenset(state for state, name in enumerate(states) if name in recorded)
        side.strata = replace(side.strata, aged=aged, edges=tuple(edges[name] for name in states))
