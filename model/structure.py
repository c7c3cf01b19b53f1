"""What follows from the way that a model's flows join its states, whatever their rates. All methods read it here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from .flows import BirthFlow, InfectionFlow, Move, TransitionFlow

Links = Sequence[tuple[int, int]]
"""(from, to)."""


@dataclass(frozen=True, eq=False)
class Structure:
    n_states: int
    infections: tuple[InfectionFlow, ...]
    transitions: tuple[TransitionFlow, ...]
    births: tuple[BirthFlow, ...]

    @cached_property
    def moves(self) -> tuple[Move, ...]:
        """The flows that take people out of a state."""
        return (*self.infections, *self.transitions)

    def exits(self, state: int) -> tuple[TransitionFlow, ...]:
        """Return the transitions out of a state, in the user's order."""
        return tuple(flow for flow in self.transitions if flow.source == state)

    @cached_property
    def links(self) -> Links:
        """The ways from one state to another."""
        return _links(self.moves)

    @cached_property
    def transition_links(self) -> Links:
        """The ways that need no infection."""
        return _links(self.transitions)

    @cached_property
    def kept_links(self) -> Links:
        """The ways on which people keep their age."""
        return _links(flow for flow in self.moves if flow.keep_age)

    @cached_property
    def age_families(self) -> list[tuple[int, ...]]:
        """The sets of states between which people keep their age. Every state is in one, perhaps alone."""
        return components(range(self.n_states), self.kept_links)

    def is_entered_with_age(self, state: int) -> bool:
        """Say whether people bring their age into a state from another."""
        return any(source != target == state for source, target in self.kept_links)

    @cached_property
    def age_dependent(self) -> frozenset[int]:
        """The states in which a hazard, a susceptibility, an infectivity or a fertility varies with age."""
        curves = [(flow.source, flow.susceptibility) for flow in self.infections]
        curves += [weight for flows in (self.infections, self.births) for flow in flows for weight in flow.by]
        states = {state for state, by_group in curves if any(curve.constant is None for curve in by_group)}
        return frozenset(states | {flow.source for flow in self.transitions if any(x.rate is None for x in flow.law)})

    @cached_property
    def banded(self) -> frozenset[int]:
        """The states whose members some contact matrix sorts into bands of age."""
        return frozenset(state for flow in self.infections for state in flow.banded_states)

    def passing_age_to(self, states: Iterable[int]) -> set[int]:
        """Return these states, and all from which people may bring their age into them."""
        return leading_to(states, self.kept_links)

    @cached_property
    def infectious(self) -> frozenset[int]:
        return frozenset(state for flow in self.infections for state, _ in flow.by)

    @cached_property
    def susceptible(self) -> frozenset[int]:
        """The states that infection takes people from, unless infection also leads to them."""
        return frozenset(flow.source for flow in self.infections) - self.infectious - self._entered_by_infection

    @cached_property
    def infected(self) -> tuple[int, ...]:
        """The infectious states, and those that lie between infection and one of them.

        The way there is by transitions and by births to a parent, and never through a susceptible state.
        """
        inherited = [(parent, target) for flow in self.births for parent, _ in flow.by for target in flow.targets]
        ways = [way for way in (*self.transition_links, *inherited) if self.susceptible.isdisjoint(way)]
        between = reachable(self._entered_by_infection, ways) & leading_to(self.infectious, ways)
        return tuple(sorted(self.infectious | between))

    def origins(self, state: int, infected: set[int]) -> list[int]:
        """Return the susceptible states from which infection leads to an infected one, or failing any, all of them."""
        susceptible, ways = self.susceptible - infected, [way for way in self.links if way[1] in infected]
        return sorted(leading_to([state], ways) & susceptible or susceptible)

    @cached_property
    def _entered_by_infection(self) -> set[int]:
        """Without a flow's return to its own state, which stands for a contact that failed or a boost."""
        return {target for source, target in _links(self.infections) if target != source}


def reachable(starts: Iterable[int], links: Links) -> set[int]:
    """Return the starts, and all that the links lead to from them."""
    found = set(starts)
    while fresh := {end for start, end in links if start in found} - found:
        found |= fresh
    return found


def leading_to(ends: Iterable[int], links: Links) -> set[int]:
    """Return the ends, and all from which the links lead to them."""
    return reachable(ends, [(end, start) for start, end in links])


def components(nodes: Iterable[int], links: Links) -> list[tuple[int, ...]]:
    """Return the sets that the links join in either direction, in rising order."""
    both_ways = [*links, *((end, start) for start, end in links)]
    return sorted({tuple(sorted(reachable([node], both_ways))) for node in nodes})


def _links(flows: Iterable[Move]) -> Links:
    return tuple((flow.source, target) for flow in flows for target in flow.targets)
