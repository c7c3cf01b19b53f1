"""A closed model as a Markov chain on counts: each Erlang law becomes its exponential stages.

A *cell* is a (group, state, stage of each transition out of that state).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.flows import Destination, InfectionFlow, TransitionFlow
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Floats

Cell = tuple[int, int, tuple[int, ...]]

_MOST_CELLS = 400


@dataclass(frozen=True)
class Move:
    """Each person in the cell `source` goes to `target` at `rate`, times what the flow's modifiers give."""

    flow: InfectionFlow | TransitionFlow
    source: int
    target: int | None
    rate: float
    column: int | None
    """None for a step from one stage to the next."""


class Stages:
    """The cells that people can reach, and the moves between them."""

    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.cells: list[Cell] = []
        self.moves: list[Move] = []
        self.starts = [self._start(cohort) for cohort in system.initial]
        """For each cohort, the chance of each cell."""
        for source, cell in enumerate(self.cells):  # which grows as moves lead to new cells
            self.moves.extend(move for move in self._moves(source, cell) if move.rate > 0)

    def size(self) -> int:
        """An upper bound on the chain's states: the ways to put each group's people in its cells."""
        ways = 1
        for group, people in enumerate(self.system.initial_counts.sum(axis=1)):
            leaves = any(move.target is None and self.cells[move.source][0] == group for move in self.moves)
            places = sum(cell[0] == group for cell in self.cells) + leaves
            ways *= math.comb(round(people) + places - 1, places - 1) if places else 1
        return ways

    def _number(self, cell: Cell) -> int:
        if cell not in self.cells:
            self.cells.append(cell)
        return self.cells.index(cell)

    def _entry(self, to: Destination | None) -> int | None:
        return to and self._number((to.group, to.state, (0,) * len(self.system.structure.exits(to.state))))

    def _start(self, cohort: Cohort) -> dict[int, float]:
        stages = [_stages(flow, cohort.group) for flow in self.system.structure.exits(cohort.state)]
        chances = [_stage_chances(count, rate * cohort.ages.mean if count > 1 else 0.0) for count, rate in stages]
        joint = {at: math.prod(p[k] for p, k in zip(chances, at, strict=True)) for at in np.ndindex(*map(len, chances))}
        return {self._number((cohort.group, cohort.state, at)): chance for at, chance in joint.items() if chance > 0}

    def _moves(self, source: int, cell: Cell) -> Iterator[Move]:
        group, state, at = cell
        for index, flow in enumerate(self.system.structure.exits(state)):
            count, rate = _stages(flow, group)
            if at[index] + 1 < count:
                onward = (*at[:index], at[index] + 1, *at[index + 1 :])
                yield Move(flow, source, self._number((group, state, onward)), rate, None)
            else:
                yield from self._firings(flow, source, rate)
        for infection in self.system.infections:
            if infection.source == state:
                yield from self._firings(infection, source, infection.susceptibility[group].constant or 0.0)

    def _firings(self, flow: InfectionFlow | TransitionFlow, source: int, rate: float) -> Iterator[Move]:
        for branch in flow.branches if rate > 0 else ():
            target = self._entry(branch.destination(self.cells[source][0]))
            yield Move(flow, source, target, rate * branch.probability, branch.column)


def stages_obstacle(system: FlowSystem) -> str | None:
    """Say why a closed model of exponential and Erlang laws is no Markov chain on counts, or return None."""
    if any(cohort.count != round(cohort.count) for cohort in system.initial):
        return "the initial counts are not whole numbers"
    for transition in system.transitions:
        if (transition.forced or transition.crowded) and any(law.rate is None for law in transition.law):
            return f"{transition.place} multiplies the hazard of an Erlang law, which is then Erlang no more"
    return _memory_obstacle(system)


def _memory_obstacle(system: FlowSystem) -> str | None:
    staged = {flow.source for flow in system.transitions if any(law.rate is None for law in flow.law)}
    for flow in system.structure.moves:
        if flow.keep_age and any(branch.target in staged for branch in flow.branches):
            return f"{flow.place} carries an age into a state with an Erlang law"
    if any(cohort.state in staged and cohort.ages.sd != 0 for cohort in system.initial):
        return "a state with an Erlang law starts with a spread of ages"
    cells = sum(
        math.prod(_stages(flow, group)[0] for flow in system.structure.exits(state))
        for group in range(system.n_groups)
        for state in range(len(system.states))
    )
    return f"it has {cells:,} kinds of individual, and the most is {_MOST_CELLS}" if cells > _MOST_CELLS else None


def _stages(flow: TransitionFlow, group: int) -> tuple[int, float]:
    return flow.law[group].stages or (1, 0.0)


def _stage_chances(count: int, expected: float) -> Floats:
    """Stages passed are Poisson, given that not all have been."""
    if expected == 0:
        return np.ones(1)
    logs = np.array([k * math.log(expected) - math.lgamma(k + 1) for k in range(count)])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
