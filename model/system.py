"""The resolved, frozen form of a scenario, which is all that a method ever reads.

States, groups and columns are indices. Arrays of results have the shape (times, groups, columns).
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..numerics.arrays import Floats
from .curves import digest
from .errors import refuse
from .flows import AnyFlow, BirthFlow, InfectionFlow, TransitionFlow
from .laws import Law
from .structure import Structure


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """What every kind of model has."""

    times: Floats
    """Output times, rising, ≥ 0. The model starts at time 0 even if the first of them is later."""
    states: tuple[str, ...]
    """The first columns, which count those present. The other columns are running totals."""
    columns: tuple[str, ...]
    groups: tuple[str, ...] = ()
    """Empty if the scenario has none."""
    time_unit: str = ""

    @property
    def n_groups(self) -> int:
        return max(len(self.groups), 1)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @cached_property
    def fingerprint(self) -> str:
        """The same for two systems just when every number in them is."""
        return hashlib.sha256(_spelt(self).encode()).hexdigest()

    @property
    def flows(self) -> tuple[AnyFlow, ...]:
        """Empty in a model of pairs, as is its `structure`."""
        return ()

    @cached_property
    def structure(self) -> Structure:
        return Structure(len(self.states), (), (), ())

    @property
    def initial_counts(self) -> Floats:
        """The number in each state at time 0, of the shape (groups, states)."""
        raise NotImplementedError

    @property
    def initial_cases(self) -> float:
        """The number infected at time 0."""
        return float(self.initial_counts[:, list(self.infected)].sum())

    @property
    def infects_once(self) -> bool:
        """Whether all who may be infected are in the initial counts as written, and none becomes susceptible again."""
        return False

    @property
    def population(self) -> float:
        """The number of people at the start."""
        raise NotImplementedError

    @property
    def infection_columns(self) -> tuple[int, ...]:
        """The running totals whose sum is the number of infections so far. Empty without infection."""
        raise NotImplementedError

    @property
    def infected(self) -> tuple[int, ...]:
        """The states whose sum is the number infected. Empty without infection."""
        raise NotImplementedError

    @property
    def is_settled(self) -> bool:
        """Whether nothing, such as `r0` or a start from an equilibrium, is left to be solved for."""
        raise NotImplementedError

    def require_whole_counts(self) -> None:
        """Refuse a start that cannot be simulated."""
        raise NotImplementedError


@dataclass(frozen=True)
class Cohort:
    """Some of those present at the start. In a simulation each draws an age independently."""

    state: int
    group: int
    count: float
    ages: Law
    """Never defective. `PointMasses` with one age when all are of that age."""


@dataclass(frozen=True)
class Start:
    """A request to start from an equilibrium."""

    equilibrium: Literal["endemic", "disease-free"] | int
    """A name, or a place in the list of equilibria, from 0."""
    perturb: float
    """The share by which the infected (in a model without infection, everyone) are raised."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowSystem(System):
    """Individuals with a state, an age and a group, moved by flows."""

    infections: tuple[InfectionFlow, ...]
    transitions: tuple[TransitionFlow, ...]
    """In the user's order, which breaks ties between point masses."""
    births: tuple[BirthFlow, ...]
    initial: tuple[Cohort, ...]
    """Only cohorts with a count above 0. A state and group may have several."""
    period: float | None = None
    """All forcing repeats with this period."""
    r0: float | None = None
    """Asked for and not yet settled. No engine sees a system in which this or `start` is set."""
    start: Start | None = None
    r0_at_start: bool = False
    """Whether `r0` is meant with the start's susceptibles and the forcing at time 0, and not in the long run."""

    @property
    def flows(self) -> tuple[AnyFlow, ...]:
        return (*self.infections, *self.transitions, *self.births)

    @cached_property
    def structure(self) -> Structure:
        return Structure(len(self.states), self.infections, self.transitions, self.births)

    @property
    def initial_counts(self) -> Floats:
        counts = np.zeros((self.n_groups, len(self.states)))
        for cohort in self.initial:
            counts[cohort.group, cohort.state] += cohort.count
        return counts

    @property
    def infects_once(self) -> bool:
        entered = {target for flow in self.flows for target in flow.targets}
        return not self.births and self.start is None and entered.isdisjoint(flow.source for flow in self.infections)

    @property
    def population(self) -> float:
        return math.fsum(cohort.count for cohort in self.initial)

    @property
    def infection_columns(self) -> tuple[int, ...]:
        return tuple(sorted({branch.column for flow in self.infections for branch in flow.branches}))

    @property
    def infected(self) -> tuple[int, ...]:
        return self.structure.infected

    @property
    def is_settled(self) -> bool:
        return self.r0 is None and self.start is None

    def require_whole_counts(self) -> None:
        for cohort in self.initial:
            if cohort.count != round(cohort.count):
                raise refuse(
                    f"initial.{self.states[cohort.state]}",
                    cohort.count,
                    "a simulation needs a whole number of people.",
                    "Round the count, or turn shares into people with scaled().",
                )


def _spelt(value: object) -> str:
    if is_dataclass(value):
        parts = (_spelt(getattr(value, field.name)) for field in fields(value) if field.name != "place")
        return f"{type(value).__name__}({','.join(parts)})"
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    return digest(value) if isinstance(value, np.ndarray) else repr(value)
