"""How the flows of the middle of a step act on one another, and which control variates a model has."""

from __future__ import annotations

from typing import Any

from ...model.flows import BirthFlow, Flow, InfectionFlow
from ...model.structure import reachable
from ...model.system import FlowSystem

_MOST_CHANNELS = 36
MOST_CONTROLS = 144


def coupled_flows(system: FlowSystem) -> list[InfectionFlow | BirthFlow]:
    return [*system.infections, *(flow for flow in system.births if flow.by)]


def generations(system: FlowSystem) -> int:
    """To draw within a step. One is all there are, unless those who enter go on to infect or give birth."""
    flows = coupled_flows(system)
    entered = {state for flow in flows for state in _landings(system, flow)}
    return 2 if entered & _drivers(system) else 1


def has_feedback(system: FlowSystem) -> bool:
    """Whether infections and births to parents lower their own force, or change a P that they read."""
    flows = coupled_flows(system)
    crowds = {flow.among for flow in flows if flow.crowded or (isinstance(flow, InfectionFlow) and flow.frequency)}
    moves = {(getattr(flow, "source", None), state) for flow in flows for state in _landings(system, flow)}
    sources = {source for source, _ in moves}
    crossing = any((source in among) != (target in among) for among in crowds for source, target in moves)
    return crossing or bool(sources & _drivers(system))


def direction(flow: Flow, among: tuple[int, ...]) -> int:
    """1 if the flow can raise the number in these states, −1 if it can lower it, and 0 if neither."""
    inside = getattr(flow, "source", -1) in among
    crosses = any((branch.target in among) != inside for branch in flow.branches)
    return 0 if not crosses else -1 if inside else 1


def _drivers(system: FlowSystem) -> set[int]:
    return {state for flow in coupled_flows(system) for state, _ in flow.by}


def _landings(system: FlowSystem, flow: InfectionFlow | BirthFlow) -> set[int | None]:
    """A flow's targets, and where stays of length zero lead from them. None is outside."""
    instant = [passed for passed in system.transitions if any(0.0 in law.point_masses[0][:1] for law in passed.law)]
    links: list[Any] = [(passed.source, branch.target) for passed in instant for branch in passed.branches]
    targets: list[Any] = [branch.target for branch in flow.branches]
    return {*reachable(targets, links)}


def channels_of(system: FlowSystem) -> tuple[dict[tuple[int, int], int], int]:
    """By (place among the system's flows, branch), the place of its control variates in a bin; and their number.

    Branch 0 stands for the flow's own firing, which has two if its law has a memory. Too many flows share places.
    """
    places: dict[tuple[int, int], int] = {}
    count = 0
    for place, flow in enumerate(system.flows):
        for branch in range(len(flow.branches)):
            places[place, branch] = count % (_MOST_CHANNELS - 1)
            count += 2 if branch == 0 and has_memory(flow) else 1
    return places, min(max(count, 1), _MOST_CHANNELS)


def has_memory(flow: object) -> bool:
    return any(law.rate is None for law in getattr(flow, "law", ()))
