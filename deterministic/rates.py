"""The force of infection, and all else by which people act on one another's rates, for every deterministic method.

A person of age a leaves a state at  hazard(a) × forcing(t) × crowding(P),  and is infected at

    susceptibility(a) × forcing(t) × crowding(P) × λ_i,      λ_i = Σ_j C_ij X_j / P_j,

where i is that person's class in the contact matrix C. Births come at  (rate + F) × forcing(t) × crowding(P).
The infectivity X_j, the populations P and P_j and the fertility F are all *weighted counts*: sums of a curve of age
over the people in some states. Each method works these out on its own discretisation, and takes the rest from here.

The simulators have a description of their own, and share none of this.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..model.curves import ONE, Curve, digest
from ..model.flows import BirthFlow, InfectionFlow
from ..model.system import FlowSystem
from ..numerics.arrays import Floats, Ints


class Term(NamedTuple):
    """Each person of a group and a state adds weight(age) to a weighted count."""

    counted_in: int
    """The index of the weighted count. With `bands`, a person's band is added to it."""
    group: int
    state: int
    weight: Curve
    bands: Floats | None = None


class ForceOfInfection(NamedTuple):
    """λ for each class. Its methods take all the weighted counts, along the last axis."""

    matrix: Floats
    infectivity: Ints
    """The indices of the weighted counts X_j."""
    divisors: Ints | None
    """The indices of the P_j, or None under mass action, which divides by nothing."""

    def __call__(self, counts: Floats) -> Floats:
        """Return λ. An infectivity may be inf, and is felt only by the classes that meet it."""
        shares = self._inverse_divisors(counts)
        met = np.where(shares > 0, counts[..., self.infectivity], 0.0) * shares
        endless = np.isinf(met)
        if not endless.any():
            return met @ self.matrix.T
        return np.where(endless @ self.matrix.T > 0, np.inf, np.where(endless, 0.0, met) @ self.matrix.T)

    def slopes(self, counts: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the derivatives of λ as classes, the indices of weighted counts, and values."""
        i, j = np.nonzero(self.matrix)
        shares = self._inverse_divisors(counts)
        direct = self.matrix[i, j] * shares[j]
        if self.divisors is None:
            return i, self.infectivity[j], direct
        dilution = self.matrix[i, j] * (-counts[self.infectivity] * shares * shares)[j]
        return np.append(i, i), np.append(self.infectivity[j], self.divisors[j]), np.append(direct, dilution)

    def _inverse_divisors(self, counts: Floats) -> Floats:
        """Return 1 / P_j, or 0 for a class with nobody in it."""
        if self.divisors is None:
            return np.ones(len(self.matrix))
        people = counts[..., self.divisors]
        return np.divide(1.0, people, out=np.zeros(people.shape), where=people > 0)


class Rates:
    """Gives an index to each weighted count that a method asks for, and lists the `terms` that make them up."""

    def __init__(self, system: FlowSystem) -> None:
        self._groups = range(system.n_groups)
        self.terms: list[Term] = []
        self.n_counts = 0
        self.forces: dict[Hashable, ForceOfInfection] = {}
        """Flows with the same infectives and the same mixing share one."""
        self._of_flow: dict[InfectionFlow, ForceOfInfection] = {}
        self._populations: dict[tuple[int, ...], int] = {}

    def force_of_infection(self, flow: InfectionFlow) -> ForceOfInfection:
        if flow not in self._of_flow:
            mixing = flow.contacts and (digest(flow.matrix), None if flow.bands is None else digest(flow.bands))
            if (key := (flow.by, mixing, flow.frequency and flow.among)) not in self.forces:
                infectivity = self._by_class(flow, flow.by)
                everyone = ((state, (ONE,) * len(self._groups)) for state in flow.among)
                divisors = self._by_class(flow, everyone) if flow.frequency else None
                self.forces[key] = ForceOfInfection(flow.matrix, infectivity, divisors)
            self._of_flow[flow] = self.forces[key]
        return self._of_flow[flow]

    def population(self, among: tuple[int, ...]) -> int:
        """Return the index of the count P that crowding reads: everyone in these states, in all groups."""
        if among not in self._populations:
            self._populations[among] = count = self._new(1)
            self.terms += [Term(count, group, state, ONE) for group in self._groups for state in among]
        return self._populations[among]

    def fertility(self, flow: BirthFlow, group: int) -> int:
        """Return the index of a new weighted count: the fertility F of a group's parents."""
        count = self._new(1)
        self.terms += [Term(count, group, state, curves[group]) for state, curves in flow.by]
        return count

    def _by_class(self, flow: InfectionFlow, weights: Iterable[tuple[int, tuple[Curve, ...]]]) -> Ints:
        first = self._new(len(flow.matrix))
        for state, curves in weights:
            self.terms += [Term(first + flow.first_class(g), g, state, curves[g], flow.bands) for g in self._groups]
        return np.arange(first, self.n_counts)

    def _new(self, number: int) -> int:
        self.n_counts += number
        return self.n_counts - number
