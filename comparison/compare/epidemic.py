"""What the infection does in the mean field, which is the background for saying what it did in a run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...deterministic.mean_field.result import MeanField
from ...model.features import features
from ...model.system import System
from ...numerics.arrays import Floats
from .outbreaks import first_threshold

_TURNOVER = 3
"""An infection has lasted once it has made this many cases for each that it has at the end."""
_CHANGE = 1e-4
"""A smaller share is no rise or fall."""


def case_columns(system: System) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the running totals that count people into the infected states, and those that count them out."""
    if "pairs" in features(system):
        return system.infection_columns, system.infection_columns
    of_cases = [flow for flow in system.structure.moves if flow.source in system.infected]
    moves = [
        (flow in of_cases, branch.target in system.infected, branch.column)
        for flow in system.flows
        for branch in flow.branches
    ]
    into = {column for before, after, column in moves if after and not before}
    return tuple(sorted(into)), tuple(sorted({column for before, after, column in moves if before and not after}))


@dataclass(frozen=True, eq=False)
class MeanFieldEpidemic:
    system: System
    field: MeanField
    initial_cases: float

    @cached_property
    def infected(self) -> Floats:
        """At each output time."""
        return np.asarray(self.field.counts[:, :, list(self.system.infected)].sum(axis=(1, 2)))

    @property
    def size(self) -> float:
        """The number of infections by the last time."""
        return self._last(self.system.infection_columns)

    @cached_property
    def large(self) -> int:
        """N^(2/3), the order of size at which minor and major outbreaks meet in a population of N."""
        return first_threshold(min(self.system.population, self.initial_cases + self._at_risk))

    @property
    def _at_risk(self) -> float:
        """The number of like susceptibles that the infections would deplete as fast as they do the real ones.

        That is (ΣZ)² / Σ(Z²/S) over kinds of susceptible, with S of a kind and Z infections among them. So the
        immune do not count, and nor do vectors or groups that the infection hardly touches.
        """
        system, counts, depletion = self.system, self.field.counts, 0.0
        if not (infections := system.structure.infections):
            return math.inf
        most = np.maximum(counts[:, :, : len(system.states)].max(axis=0), system.initial_counts)
        for column in system.infection_columns:
            sources = {flow.source for flow in infections if any(to.column == column for to in flow.branches)}
            depletion += (counts[-1, :, column] ** 2 / np.maximum(most[:, list(sources)].sum(axis=1), 1)).sum()
        return self.size**2 / depletion if depletion else math.inf

    @property
    def doubles(self) -> bool:
        """Whether the infected ever reach twice an earlier number."""
        infected = np.append(self.initial_cases, self.infected)
        return bool(((infected >= 2 * np.minimum.accumulate(infected)) & (infected > 0)).any())

    @property
    def persists(self) -> bool:
        """Whether the infection has lasted, and is not on its way out at the last time."""
        last = self.infected[-1]
        return bool(last >= 1 and self.size >= _TURNOVER * last and self._trend >= -last)

    @property
    def _trend(self) -> float:
        """The change in the infected over another such run, at their last rate of change."""
        return float(self.field.rates[-1][:, list(self.system.infected)].sum()) * self.system.horizon

    @property
    def established(self) -> bool:
        """Whether the infection persists without having to take off, as it does from an endemic level."""
        last = self.infected[-1]
        still_rising = self._trend > last / 4 and self.size < _TURNOVER**2 * last
        return self.persists and not (self.doubles or still_rising)

    def subcritical(self, r0: float | None) -> bool:
        """Say whether R0 is below 1, and the mean field has no more infections than such chains of cases give.

        R0 alone does not tell, since it is taken in the long run: after a vaccination campaign, for instance.
        """
        if r0 is None or r0 >= 1 or self.forced:
            return False
        if self._imports_count_as_infections:
            # The chains cannot be counted, so ask whether there were ever enough more susceptibles to make R0 1.
            sources = list({flow.source for flow in self.system.structure.infections})
            left = self.field.counts[-1][:, sources]
            most = np.maximum(self.field.counts[:, :, sources].max(axis=0), self.system.initial_counts[:, sources])
            if (r0 * most <= left).all() and self.persists:
                return True
        imported = self._last(tuple(set(case_columns(self.system)[0]) - set(self.system.infection_columns)))
        return self.size <= (self.initial_cases + imported) / (1 - r0)

    @property
    def _imports_count_as_infections(self) -> bool:
        flows = self.system.structure.transitions
        return any(to.column in self.system.infection_columns for flow in flows for to in flow.branches)

    @property
    def forced(self) -> bool:
        """Whether any rate changes with time, other than that at which cases are imported."""
        system = self.system
        imports = [
            flow
            for flow in system.structure.transitions
            if flow.source not in system.infected and all(to.target in system.infected for to in flow.branches)
        ]
        return any(flow.forced for flow in system.flows if flow not in imports)

    @property
    def fade_out(self) -> tuple[int, float]:
        """The last row at which losing the infection is a fade-out, and the size that such a run stays under.

        Later than that the mean field's epidemic only declines, so a run that ends has run its course. So has one
        that is ahead of a single wave, and has a size like the mean field's.
        """
        if self.persists:
            return len(self.infected) - 1, math.inf
        before = np.append(self.initial_cases, self.infected[:-1])
        rises = np.flatnonzero((self.infected > (1 + _CHANGE) * before) & (self.infected >= 1))
        if not len(rises):
            return -1, 0.0
        rebounds = (self.infected < (1 - _CHANGE) * before)[: rises[-1]].any()
        return int(rises[-1]), math.inf if rebounds else self.size / 2

    def _last(self, columns: tuple[int, ...]) -> float:
        return float(self.field.counts[-1][:, list(columns)].sum())
