"""Where a flow leaves someone, once all that follows in the same instant has happened too.

Someone who enters a state at a point mass of one of its laws, or past a law's end, may move on at once. These chains of
zero durations are followed here, so that no deterministic method meets one. `Instants` lists each path, which a
variance needs. `Outcomes` gives only their mean, and is exact however often a loop is gone round.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats
from .errors import refuse
from .flows import AnyFlow, Flow, TransitionFlow
from .system import FlowSystem

Shares = tuple[tuple[int, float], ...]

_NEGLIGIBLE = 1e-12
_LONGEST_CHAIN = 20_000


class SuddenExit(NamedTuple):
    """The ages at which a transition fires at once, and its chance at each."""

    flow: TransitionFlow
    ages: Floats
    chances: Floats

    @property
    def end(self) -> float:
        """The age from which it is certain."""
        return float(self.ages[-1]) if self.chances[-1] == 1 else math.inf

    def chance(self, age: float) -> float:
        return 1.0 if age >= self.end else float(self.chances[self.ages == age].sum())


class Path(NamedTuple):
    """One way through an instant."""

    chance: float
    state: int | None
    """None has left the population."""
    kept: bool
    """Whether the age still runs on. If not, it is 0."""
    columns: tuple[int, ...] = ()
    """The running totals that count the moves made."""

    def through(self, flow: AnyFlow) -> list[Path]:
        """Return the path's continuation along each branch of a flow."""
        kept = self.kept and flow.keep_age
        return [Path(self.chance * to.probability, to.target, kept, (*self.columns, to.column)) for to in flow.branches]


class Instants:
    """The sudden exits of one group. A continuous law with an end fires there, or the share `early` of it before."""

    def __init__(self, system: FlowSystem, group: int, early: float = 0.0) -> None:
        self._names = system.states
        self.exits: list[list[SuddenExit]] = [[] for _ in system.states]
        for flow in system.transitions:
            law = flow.law[group]
            if len(law.point_masses[0]):
                self.exits[flow.source].append(SuddenExit(flow, *law.point_masses))
            elif law.end < math.inf:
                self.exits[flow.source].append(SuddenExit(flow, np.array([law.end * (1 - early)]), np.ones(1)))
        self.ends = np.unique([one.end for exits in self.exits for one in exits if one.end < math.inf])
        """Between these ages, and apart from the point masses, the paths do not depend on age."""

    def exit_ages(self, state: int) -> Floats:
        return np.unique(np.concatenate([[], *(one.ages for one in self.exits[state])]))

    def reaching(self, state: int, age: float) -> list[Path]:
        """Return the paths of someone who is in `state` at `age`, and has yet to meet that age's point masses."""
        return self._followed([Path(1.0, state, True)], age)

    def firing(self, flow: AnyFlow, age: float) -> list[Path]:
        """Return the paths of someone of this age whom a flow moves."""
        return self._followed(Path(1.0, None, True).through(flow), age)

    def one_move(self, path: Path, age: float) -> tuple[Path, list[Path]]:
        """Split a path into the part that stays where it is, and those that go one state further."""
        onward: list[Path] = []
        for one in () if path.state is None else self.exits[path.state]:
            if leaving := path.chance * one.chance(age if path.kept else 0.0):
                onward += path._replace(chance=leaving).through(one.flow)
                path = path._replace(chance=path.chance - leaving)
        return path, onward

    def _followed(self, pending: list[Path], age: float) -> list[Path]:
        settled: list[Path] = []
        for _ in range(_LONGEST_CHAIN):
            if not pending:
                return settled
            staying, onward = self.one_move(pending.pop(), age)
            if onward and staying.state is not None:
                looping = self._names[staying.state]
            pending += [path for path in onward if path.chance > _NEGLIGIBLE]
            settled += [staying] * (staying.chance > _NEGLIGIBLE)
        rule = "people can go round a loop of durations of length zero in more ways than this method can follow."
        raise refuse("the state", looping, rule, "Give one of them a length, or use simulate() or solve().")


class Outcome(NamedTuple):
    """For each person: the mean additions to running totals, and the chances of coming to rest in each state."""

    columns: Shares = ()
    restarted: Shares = ()
    kept: Shares = ()
    """In these states the age is what it was before."""


def mixed(parts: Iterable[tuple[float, Outcome]]) -> Outcome:
    """Return the weighted sum of some outcomes."""
    sums: list[dict[int, float]] = [defaultdict(float) for _ in Outcome._fields]
    for weight, outcome in parts:
        for total, shares in zip(sums, outcome, strict=True):
            for index, share in shares:
                total[index] += weight * share
    return Outcome(*(tuple(sorted(item for item in total.items() if item[1] > 0)) for total in sums))


class Outcomes:
    """The mean outcomes in one group. Outside the `aged` states, nothing depends on age and none is kept."""

    def __init__(self, system: FlowSystem, group: int, aged: Collection[int]) -> None:
        self._instants, self._aged, self._names = Instants(system, group), aged, system.states
        self.ends: list[float] = self._instants.ends[self._instants.ends > 0].tolist()
        self._known: dict[tuple[int, float | None], Outcome] = {}

    def of_flow(self, flow: Flow, age: float | None) -> Outcome:
        """Return the outcome when a flow fires. `age` is the age that it keeps, or None if it restarts it."""
        counted = [(branch.probability, Outcome(columns=((branch.column, 1.0),))) for branch in flow.branches]
        moved = [(b.probability, self.of_entry(b.target, age)) for b in flow.branches if b.target is not None]
        return mixed(counted + moved)

    def of_entry(self, state: int, age: float | None) -> Outcome:
        """Return the outcome when someone enters a state with an age, or afresh, or reaches the age while in it."""
        if (state, age) not in self._known:
            self._known[state, age] = self._absorbed(state, age is not None and state in self._aged, age or 0.0)
        return self._known[state, age]

    def _absorbed(self, first: int, first_kept: bool, age: float) -> Outcome:
        """Solve the absorbing Markov chain whose places are a state, and whether the age has been kept so far."""
        places, direct, links = [(first, first_kept)], [], []
        for row, (state, kept) in enumerate(places):
            staying, onward = self._instants.one_move(Path(1.0, state, kept), age)
            columns, rest = tuple((path.columns[0], path.chance) for path in onward), ((state, staying.chance),)
            direct.append(mixed([(1.0, Outcome(columns, () if kept else rest, rest if kept else ()))]))
            for path in onward:
                if path.state is not None:
                    if (place := (path.state, path.kept and path.state in self._aged)) not in places:
                        places.append(place)
                    links.append((row, places.index(place), path.chance))
        if not links:
            return direct[0]
        chain = np.zeros((len(places), len(places)))
        for row, column, chance in links:
            chain[row, column] += chance
        if np.abs(np.linalg.eigvals(chain)).max() > 1 - 1e-12:
            rule = f"from it, at age {age * first_kept:g}, people go round a loop of durations of length zero for ever."
            raise refuse("the state", self._names[first], rule, "Give one of them a length, or the loop a way out.")
        visits = np.linalg.solve(np.eye(len(places)) - chain.T, np.eye(len(places))[0])
        return mixed(zip(visits.tolist(), direct, strict=True))
