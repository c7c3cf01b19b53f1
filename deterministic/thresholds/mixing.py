"""Who infects whom, by kind of case: the group of a new case and the state that it enters."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Floats
from ..undefined import Undefined
from .generations import perron
from .thresholds import StartThresholds, Thresholds


@dataclass(frozen=True)
class Mixing:
    matrix: Floats
    """The next-generation matrix: the cases of the row's kind that one of the column's kind causes."""
    susceptibles: Floats
    """In each kind's group."""
    initial: Floats
    """The cases of each kind that the initial cases cause."""

    @property
    def r0(self) -> float:
        return perron(self.matrix).radius

    def pool(self, size: float) -> float:
        """The susceptibles that the first `size` infections draw on: each lowers R0 by one part in so many."""
        radius, right, left = perron(self.matrix)
        total = cases = self.initial if self.initial.any() else right
        for _ in range(30):
            cases = self.matrix @ cases * max(1.0, 1.1 / radius) * (total.sum() < size)
            total = total + cases
        worth = total * (left + 1e-9 * left.max())
        return float(worth.sum() * total.sum() / (worth * total / self.susceptibles).sum())

    @property
    def circle(self) -> float:
        """The number of people among whom a typical case's contacts are in effect spread."""
        shares = self.matrix / np.maximum(self.matrix.sum(axis=0), 1e-300)
        return float(1 / ((shares**2).T @ (1 / self.susceptibles) @ perron(self.matrix).right))

    def chance_of_missing(self) -> float:
        """Roughly, the chance that an outbreak never gets from some kinds of case to a sizeable rest.

        Kinds are added in the order of the cases that they receive, which finds the weakest link on the way.
        """
        if self.r0 <= 1:
            return 0.0
        sizes, lasting = self.susceptibles, np.ones(len(self.matrix))
        for _ in range(200):
            sizes = -self.susceptibles * np.expm1(-self.matrix @ sizes / self.susceptibles)
            lasting = 1 - 1 / (1 + self.matrix.T @ lasting)
        seeds, fewest = self.initial * lasting, math.inf
        for first in np.argsort(-seeds)[: min(np.count_nonzero(seeds > 1e-3), 3) or 1]:
            reached = np.arange(len(sizes)) == first
            while sizes[~reached].sum() > 0.03 * sizes.sum():
                chains = (self.matrix @ (sizes * reached) * lasting + seeds) * ~reached
                fewest = min(fewest, chains.sum()) if reached @ sizes > 0.03 * sizes.sum() else fewest
                reached[np.where(reached, -1.0, chains).argmax()] = True
        return math.exp(-fewest) if fewest else 0.0


def mixing(thresholds: Thresholds) -> Mixing | None:
    """At the start, or in the long run if the infection spreads better then. None if it spreads at neither."""
    found = []
    for one in (StartThresholds(thresholds.system), thresholds):
        with suppress(Undefined):
            found.append(_mixing(one))
    return max((one for one in found if 0 < one.r0 < math.inf), key=lambda one: round(one.r0, 3), default=None)


def _mixing(thresholds: Thresholds) -> Mixing:
    operator, grid, system = thresholds.operator(0), thresholds.grids[0], thresholds.system
    if not operator.moves.size:
        raise Undefined("Nobody can be infected.")
    new = operator.entering @ (operator.leading_at(grid.pace if operator.endless else 0.0).right + 1e-12)
    entries = grid.entries[grid.group, grid.state][operator.members]
    kinds = np.unique(entries[new > 0])
    own = 1.0 * (entries == kinds[:, None])
    cases = np.column_stack([(own * new).T / (own @ new), grid.impulse(system.initial)[operator.members]])
    caused = own @ operator.entering @ (operator.making @ operator.moves.resolvent(1e-9 * grid.pace).solve(cases))
    counts = grid.counts(thresholds.background(0).x)[:, sorted({flow.source for flow in system.infections})]
    return Mixing(caused[:, :-1], np.maximum(counts.sum(axis=1)[grid.group[kinds]], 1e-9), caused[:, -1])
