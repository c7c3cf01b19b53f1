"""Where someone ends up when a flow fires, after every atom that then fires at the same instant."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.errors import refuse
from ...model.laws import Law
from ...model.system import BirthFlow, Flow, FlowSystem, InfectionFlow, TransitionFlow
from ...numerics.arrays import Floats

_BEFORE_END = 1 - 1e-6
_NEGLIGIBLE = 1e-12
_LONGEST_CHAIN = 20_000


class Fate(NamedTuple):
    chance: float
    state: int | None
    """None has left the population."""
    kept: bool
    """Whether the age still runs on. If not, it is 0."""
    columns: tuple[int, ...]
    """The running totals that count the moves made."""


class Exit(NamedTuple):
    """The ages at which a transition fires at once, and its chance at each."""

    flow: TransitionFlow
    ages: Floats
    chances: Floats

    @property
    def end(self) -> float:
        return float(self.ages[-1]) if self.chances[-1] == 1 else math.inf

    def chance(self, age: float) -> float:
        return 1.0 if age >= self.end else float(self.chances[self.ages == age].sum())


class Fates:
    """For the members of one group."""

    def __init__(self, system: FlowSystem, group: int) -> None:
        self.exits: list[list[Exit]] = [[] for _ in system.states]
        for flow in system.transitions:
            ages, chances = _atoms(flow.law[group])
            if len(ages):
                self.exits[flow.source].append(Exit(flow, ages, chances))
        ends = [one.end for exits in self.exits for one in exits]
        self.ends = np.unique([end for end in ends if end < math.inf])
        """Between these ages and apart from the atoms, a flow's fates do not depend on age."""

    def atoms(self, state: int) -> Floats:
        return np.unique(np.concatenate([[], *(one.ages for one in self.exits[state])]))

    def first_to_fire(self, state: int, age: float) -> TransitionFlow | None:
        return next((one.flow for one in self.exits[state] if one.chance(age)), None)

    def reaching(self, state: int, age: float) -> list[Fate]:
        """Of someone who is in `state` at `age`, and has yet to meet that age's atoms."""
        return self._followed([Fate(1.0, state, True, ())], age)

    def firing(self, flow: InfectionFlow | TransitionFlow | BirthFlow, age: float) -> list[Fate]:
        kept = not isinstance(flow, BirthFlow) and flow.keep_age
        return self._followed(_branched(Fate(1.0, None, True, ()), flow, kept), age)

    def _followed(self, pending: list[Fate], age: float) -> list[Fate]:
        settled: list[Fate] = []
        for _ in range(_LONGEST_CHAIN):
            if not pending:
                return settled
            fate = pending.pop()
            for one in () if fate.state is None else self.exits[fate.state]:
                leaving = fate.chance * one.chance(age if fate.kept else 0.0)
                if leaving > _NEGLIGIBLE:
                    last = one.flow
                    pending += _branched(fate._replace(chance=leaving), last, last.keep_age)
                    fate = fate._replace(chance=fate.chance - leaving)
            if fate.chance > _NEGLIGIBLE:
                settled.append(fate)
        raise refuse(last.place, age, "at this age, stays of length zero form a loop.", "Give one of them a length.")


def _branched(fate: Fate, flow: Flow, kept: bool) -> list[Fate]:
    return [
        Fate(fate.chance * branch.probability, branch.target, fate.kept and kept, (*fate.columns, branch.column))
        for branch in flow.branches
    ]


def _atoms(law: Law) -> tuple[Floats, Floats]:
    """A continuous law's hazard is infinite at its end, so the few who come that near leave as if by an atom."""
    if len(law.atoms[0]) or math.isinf(law.end):
        return law.atoms
    return np.array([law.end * _BEFORE_END]), np.ones(1)
