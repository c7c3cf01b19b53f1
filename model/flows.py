"""The resolved flows of a model: infections, transitions and births.

States, groups and columns are indices. Whatever may differ by group is a tuple with an entry for each, and
a scenario without groups has one. A flow out of several states has become one flow for each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Ints
from .curves import Curve
from .laws import Law

Band = tuple[float, float]
"""The ages from the first up to, and not including, the second."""
ALL_AGES: Band = (0.0, math.inf)

Weights = tuple[tuple[int, tuple[Curve, ...]], ...]
"""States, each with a curve of age for every group."""


class Destination(NamedTuple):
    state: int
    group: int


class MixingClass(NamedTuple):
    """The people of one row or column of a contact matrix."""

    groups: Sequence[int]
    band: Band


@dataclass(frozen=True)
class Branch:
    target: int | None
    """None leaves the population."""
    probability: float
    column: int
    """The running total that counts it. Branches and flows may share one."""

    def destination(self, group: int) -> Destination | None:
        """Return where the branch takes a person of this group, or None if out of the population."""
        return None if self.target is None else Destination(self.target, group)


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
    def targets(self) -> tuple[int, ...]:
        """The states that it leads to."""
        return tuple(branch.target for branch in self.branches if branch.target is not None)

    def is_scaled(self, group: int) -> bool:
        """Say whether forcing or crowding multiplies the rate in this group."""
        return not self.forcing[group].constant == self.crowding[group].constant == 1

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
    """By group. A law with point masses is never forced or crowded."""

    by: ClassVar[Weights] = ()
    """Its rate depends on nobody else's infectivity or fertility."""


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
    Σ_j C_ij X_j, each term divided under frequency mixing by P_j, the people of `among` in class j. A term
    whose P_j is 0 is 0. Without contacts all are one class and C = 1.
    """

    source: int
    keep_age: bool
    by: Weights
    """(infectious state, its infectivity by the infective's group)."""
    susceptibility: tuple[Curve, ...]
    frequency: bool
    contacts: Contacts | None

    @property
    def matrix(self) -> Floats:
        """C, which is [[1]] without contacts."""
        return np.ones((1, 1)) if self.contacts is None else self.contacts.matrix

    @property
    def bands(self) -> Floats | None:
        """The lower edges of the bands of age that index C, or None if no ages do."""
        return None if self.contacts is None else self.contacts.bands

    @property
    def banded_states(self) -> set[int]:
        """The states whose members this flow sorts into bands of age."""
        states = {self.source, *(state for state, _ in self.by), *(self.among if self.frequency else ())}
        return set() if self.bands is None else states

    @property
    def classes(self) -> list[MixingClass]:
        """Who is in each row and column of C."""
        groups = range(len(self.susceptibility))
        if self.bands is not None:
            return [MixingClass(groups, band) for band in age_bands(self.bands)]
        return [MixingClass(some, ALL_AGES) for some in ([[g] for g in groups] if self.contacts else [groups])]

    def first_class(self, group: int) -> int:
        """Return the row of C for a group's youngest members. Their elders' rows follow it, band by band."""
        return group if self.contacts is not None and self.bands is None else 0

    def class_of(self, group: int, ages: Floats) -> Ints:
        """Return the row and column of C for members of a group at each of these ages."""
        return self.first_class(group) + band_of(self.bands, ages)


@dataclass(frozen=True, eq=False, kw_only=True)
class BirthFlow(Flow):
    """Each group gains newborns at (rate + Σ fertility(age) over its own members) × forcing × crowding."""

    rate: tuple[float, ...]
    by: Weights
    """(parent's state, its fertility by group)."""

    keep_age: ClassVar[bool] = False


Move = InfectionFlow | TransitionFlow
"""A flow that takes people out of a state."""
AnyFlow = InfectionFlow | TransitionFlow | BirthFlow


def age_bands(edges: Floats | None) -> list[Band]:
    """Return the bands that start at these ages. Without edges, all ages are one band."""
    return [ALL_AGES] if edges is None else list(pairwise([*edges.tolist(), math.inf]))


def band_of(edges: Floats | None, ages: Floats) -> Ints:
    """Return the band that each age is in."""
    return np.zeros(np.shape(ages), np.int64) if edges is None else np.searchsorted(edges, ages, side="right") - 1
