"""Which states are infected and which are susceptible, found from the flows alone."""

from __future__ import annotations

from collections.abc import Iterable

from .system import FlowSystem, InfectionFlow, TransitionFlow


def infectious_states(system: FlowSystem) -> set[int]:
    return {state for flow in system.infections for state, _ in flow.by}


def susceptible_states(system: FlowSystem) -> set[int]:
    """The states that infection takes people from, unless infection also leads to them."""
    sources = {flow.source for flow in system.infections}
    return sources - infectious_states(system) - _entered_by_infection(system)


def infected_states(system: FlowSystem) -> tuple[int, ...]:
    """The infectious states, and those that lie between infection and one of them.

    The way there is by transitions and by births to a parent, and never through a susceptible state.
    """
    links = {(flow.source, branch.target) for flow in system.transitions for branch in flow.branches}
    links |= {(parent, branch.target) for flow in system.births for parent, _ in flow.by for branch in flow.branches}
    barred = susceptible_states(system)
    ways = [(start, end) for start, end in links if end is not None and not {start, end} & barred]
    infectious = infectious_states(system)
    after = reachable(_entered_by_infection(system), ways)
    before = reachable(infectious, [(end, start) for start, end in ways])
    return tuple(sorted(infectious | (after & before)))


def origins(system: FlowSystem, state: int, infected: set[int]) -> list[int]:
    """The susceptible states from which infection leads to an infected one, or failing any, all of them."""
    flows: tuple[TransitionFlow | InfectionFlow, ...] = (*system.transitions, *system.infections)
    ways = [(end, flow.source) for flow in flows for end in infected & {to.target for to in flow.branches}]
    susceptible = susceptible_states(system) - infected
    return sorted(reachable([state], ways) & susceptible or susceptible)


def reachable(starts: Iterable[int], links: list[tuple[int, int]]) -> set[int]:
    """The starts, and all that the (from, to) links lead to from them."""
    found = set(starts)
    while fresh := {end for start, end in links if start in found} - found:
        found |= fresh
    return found


def _entered_by_infection(system: FlowSystem) -> set[int]:
    """Without a flow's return to its own state, which stands for a contact that failed or a boost."""
    return {
        branch.target
        for flow in system.infections
        for branch in flow.branches
        if branch.target is not None and branch.target != flow.source
    }
