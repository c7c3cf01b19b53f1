"""The resolved, frozen form of a scenario, which is all that a method ever reads.

States, groups and columns are indices. Whatever may differ by group is a tuple with an entry for each, and
a scenario without groups has one. A flow out of several states has become one flow for each.
Arrays of results have the shape (times, groups, columns).
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..numerics.arrays import Floats
from .curves import Curve, digest
from .errors import refuse
from .laws import Law

_ONLY_IF_SET = ("r0_at_start",)
"""Fields that count in a fingerprint only where they are used, since checkpoints hold fingerprints without them."""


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
    def population(self) -> float:
        """Heads at the start."""
        raise NotImplementedError

    @property
    def infection_columns(self) -> tuple[int, ...]:
        """The running totals whose sum is the number of infections so far. Empty without infection."""
        raise NotImplementedError

    @property
    def infected(self) -> tuple[int, ...]:
        """The states whose sum is the number infected. Empty without infection."""
        raise NotImplementedError

    def scaled(self, factor: float, fixed_seeds: bool) -> System:
        """The same epidemic in a population `factor` times as large."""
        raise NotImplementedError

    def require_whole_counts(self) -> None:
        """Refuse a start that cannot be simulated."""
        raise NotImplementedError


@dataclass(frozen=True)
class Branch:
    target: int | None
    """None leaves the population."""
    probability: float
    column: int
    """The running total that counts it. Branches and flows may share one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    place: str
    """Where the user wrote it, for messages."""
    branches: tuple[Branch, ...]
    """Probabilities are above 0 and sum to 1."""
    forcing: tuple[Curve, ...]
    """Of time, by the group of the one who moves or is born. Multiplies the rate."""
    crowding: tuple[Curve, ...]
    """Of P summed over all groups, by the group of the one who moves or is born. Multiplies the rate."""
    among: tuple[int, ...]
    """The states that count in P."""

    @property
    def forced(self) -> bool:
        return any(curve.constant != 1 for curve in self.forcing)

    @property
    def crowded(self) -> bool:
        return any(curve.constant != 1 for curve in self.crowding)


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionFlow(Flow):
    """Each individual in `source` moves at hazard(age) × forcing × crowding."""

    source: int
    keep_age: bool
    law: tuple[Law, ...]
    """By group. A law with atoms is never forced or crowded."""


@dataclass(frozen=True, eq=False)
class Contacts:
    matrix: Floats
    """Row i may be infected, column j is met."""
    bands: Floats | None
    """Lower edges of the bands of age that index the matrix, from 0. None if the groups index it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InfectionFlow(Flow):
    """Each individual in `source` moves at susceptibility(age) × force × forcing × crowding.

    With X_j the summed infectivity of those in class j (a group or a band), the force on class i is
    Σ_j C_ij X_j, each term divided under frequency mixing by P_j, the heads of `among` in class j. A term
    whose P_j is 0 is 0. Without contacts all are one class and C = 1.
    """

    source: int
    keep_age: bool
    by: tuple[tuple[int, tuple[Curve, ...]], ...]
    """(infectious state, its infectivity by the infective's group)."""
    susceptibility: tuple[Curve, ...]
    frequency: bool
    contacts: Contacts | None


@dataclass(frozen=True, eq=False, kw_only=True)
class BirthFlow(Flow):
    """Each group gains newborns at (rate + Σ fertility(age) over its own members) × forcing × crowding."""

    rate: tuple[float, ...]
    by: tuple[tuple[int, tuple[Curve, ...]], ...]
    """(parent's state, its fertility by group)."""


@dataclass(frozen=True)
class Cohort:
    """Some of those present at the start. In a simulation each draws an age independently."""

    state: int
    group: int
    count: float
    ages: Law
    """Never defective. `Atoms` with one age when all are of that age."""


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
    """In the user's order, which breaks ties between atoms."""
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
    def flows(self) -> tuple[InfectionFlow | TransitionFlow | BirthFlow, ...]:
        return (*self.infections, *self.transitions, *self.births)

    @property
    def initial_counts(self) -> Floats:
        """Shape (groups, states)."""
        counts = np.zeros((self.n_groups, len(self.states)))
        for cohort in self.initial:
            counts[cohort.group, cohort.state] += cohort.count
        return counts

    @property
    def population(self) -> float:
        return math.fsum(cohort.count for cohort in self.initial)

    @property
    def infection_columns(self) -> tuple[int, ...]:
        return tuple(sorted({branch.column for flow in self.infections for branch in flow.branches}))

    @cached_property
    def infected(self) -> tuple[int, ...]:
        from .structure import infected_states

        return infected_states(self)

    def scaled(self, factor: float, fixed_seeds: bool) -> FlowSystem:
        from .scaling import scaled

        return scaled(self, factor, fixed_seeds)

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
        named = {field.name: getattr(value, field.name) for field in fields(value) if field.name != "place"}
        parts = (_spelt(part) for name, part in named.items() if name not in _ONLY_IF_SET or part)
        return f"{type(value).__name__}({','.join(parts)})"
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    return digest(value) if isinstance(value, np.ndarray) else repr(value)
