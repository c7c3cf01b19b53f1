"""Where a flow leaves someone, once all that follows in the same instant has happened too.

Someone who enters a state at an atom of one of its laws, or past a law's end, may move on at once. These chains are
summed here, by solving the absorbing Markov chain, so that no solver meets a stay of length zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...model.errors import refuse
from ...model.laws import Law
from ...model.system import Flow, FlowSystem, TransitionFlow

Shares = tuple[tuple[int, float], ...]
_Place = tuple[int, bool]
"""A state, and whether the age has been kept so far."""


class Outcome(NamedTuple):
    """For each person: the mean additions to running totals, and the chances of coming to rest in each state."""

    columns: Shares = ()
    restarted: Shares = ()
    kept: Shares = ()
    """In these states the age is what it was before."""


def mixed(parts: Iterable[tuple[float, Outcome]]) -> Outcome:
    """The weighted sum."""
    sums: list[dict[int, float]] = [defaultdict(float) for _ in Outcome._fields]
    for weight, outcome in parts:
        for total, shares in zip(sums, outcome, strict=True):
            for index, share in shares:
                total[index] += weight * share
    return Outcome(*(tuple(sorted(item for item in total.items() if item[1] > 0)) for total in sums))


class Outcomes:
    """The outcomes in one group. In a state that is not `aged`, nothing depends on age and none is kept."""

    def __init__(self, system: FlowSystem, group: int, aged: list[bool]) -> None:
        self._system, self._group, self._aged = system, group, aged
        self._sudden = [
            flow for flow in system.transitions if len(flow.law[group].atoms[0]) or flow.law[group].end < np.inf
        ]
        self.ends = sorted({flow.law[group].end for flow in self._sudden} - {0.0, np.inf})
        """Between these ages, and away from atoms, an outcome does not depend on the age."""
        self._known: dict[tuple[int, float | None], Outcome] = {}

    def of_flow(self, flow: Flow, age: float | None) -> Outcome:
        """When the flow fires. `age` is the age that it keeps, or None if it restarts it."""
        counted = [(branch.probability, Outcome(columns=((branch.column, 1.0),))) for branch in flow.branches]
        moved = [(b.probability, self.of_entry(b.target, age)) for b in flow.branches if b.target is not None]
        return mixed(counted + moved)

    def of_entry(self, state: int, age: float | None) -> Outcome:
        """When someone enters the state with an age, or afresh, or reaches the age while in it."""
        if (state, age) not in self._known:
            self._known[state, age] = self._absorbed((state, age is not None and self._aged[state]), age or 0.0)
        return self._known[state, age]

    def _absorbed(self, start: _Place, age: float) -> Outcome:
        places, direct, links = [start], [], []
        for row, place in enumerate(places):
            outcome, onward = self._one_move(place, age)
            direct.append(outcome)
            for target, chance in onward:
                if target not in places:
                    places.append(target)
                links.append((row, places.index(target), chance))
        if not links:
            return direct[0]
        chain = np.zeros((len(places), len(places)))
        for row, column, chance in links:
            chain[row, column] += chance
        if np.abs(np.linalg.eigvals(chain)).max() > 1 - 1e-12:
            raise refuse(
                "the state",
                self._system.states[start[0]],
                f"whoever is in it at age {age * start[1]:g} goes round a loop of stays of length zero for ever.",
                "Give one of the stays in the loop a length, or a way out.",
            )
        visits = np.linalg.solve(np.eye(len(places)) - chain.T, np.eye(len(places))[0])
        return mixed(zip(visits.tolist(), direct, strict=True))

    def _one_move(self, place: _Place, age: float) -> tuple[Outcome, list[tuple[_Place, float]]]:
        state, kept = place
        left, columns, onward = 1.0, [], []
        for flow, chance in self._firing(state, age if kept else 0.0):
            for branch in flow.branches:
                share = left * chance * branch.probability
                columns.append((branch.column, share))
                if branch.target is not None and share > 0:
                    onward.append(((branch.target, kept and flow.keep_age and self._aged[branch.target]), share))
            left *= 1 - chance
        rest = ((state, left),)
        return mixed([(1.0, Outcome(tuple(columns), () if kept else rest, rest if kept else ()))]), onward

    def _firing(self, state: int, age: float) -> Iterator[tuple[TransitionFlow, float]]:
        for flow in self._sudden:
            if flow.source == state and (chance := _chance_at(flow.law[self._group], age)):
                yield flow, chance


def _chance_at(law: Law, age: float) -> float:
    if age >= law.end:
        return 1.0
    ages, chances = law.atoms
    return float(chances[ages == age].sum())
