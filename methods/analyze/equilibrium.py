"""One equilibrium, as users see it."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...deterministic.equilibria.equilibria import EquilibriumState, prevalence
from ...deterministic.thresholds.distributions import round_ages
from ...model.errors import refuse
from ...model.system import System
from ...numerics.arrays import Array
from ...reporting.words import number
from ..arguments import state_bins, word


class Equilibrium:
    """A steady state of the mean field."""

    def __init__(self, system: System, state: EquilibriumState, group: int | None = None) -> None:
        self._system, self._state, self._group = system, state, group

    @property
    def counts(self) -> pd.Series:
        """The people in each state. A state that fills for ever, and that no rate depends on, has inf."""
        counts = self._state.counts.sum(axis=0) if self._group is None else self._state.counts[self._group]
        return pd.Series(counts, pd.Index(self._system.states, name="state"), name="count", copy=True)

    @property
    def prevalence(self) -> float:
        """The share of the population that is infected."""
        return prevalence(self._system, self.counts.to_numpy())

    @property
    def roots(self) -> Array:
        """The first few characteristic roots from the right, without the zeros that come from conserving people.

        Under periodic forcing it holds the leading Floquet exponent alone.
        """
        return np.array(self._state.roots)

    @property
    def stable(self) -> bool | None:
        """Whether every root has a negative real part. None if that could not be made sure of."""
        return self._state.stable

    @property
    def period(self) -> float | None:
        """The period of the rightmost root that oscillates, if there is one and no real root runs away first."""
        return self._state.period

    def ages(self, state: str, bins: ArrayLike) -> pd.Series:
        """Return the number in a state by age. `bins` are the rising edges, as in [0, 1, 2, math.inf].

        Those who stay in a state for ever have no finite age, and count only in a last bin that is open.
        """
        edges = state_bins(state, bins, self._system)
        if self.counts[state] > 0 and not (self._state.profiles and math.isfinite(self.counts[state])):
            raise refuse("ages(state)", state, "this equilibrium has no ages for it.", "Use `solve` and its `ages`.")
        counts = np.zeros(len(edges) - 1)
        for profile in self._state.profiles:
            if self._system.states[profile.state] == state and self._group in (None, profile.group):
                counts += np.diff(profile.density.integral(np.minimum(edges, profile.edges[-1])))
                counts[-1] += profile.ancient * math.isinf(edges[-1])
        return pd.Series(counts, pd.IntervalIndex.from_breaks(edges, closed="left", name="age"), name=state)

    def group(self, name: str) -> Equilibrium:
        """Return the same equilibrium, counting one group only."""
        groups = self._system.groups
        name = word("group(name)", name, groups, "the scenario has no such group.")
        return Equilibrium(self._system, self._state, groups.index(name))

    def __repr__(self) -> str:
        counts = ", ".join(f"{state!r}: {number(count, 6)}" for state, count in self.counts.items())
        return f"<Equilibrium, {verdict(self.stable)}: {counts}>"


def verdict(stable: bool | None) -> str:
    return "stability unknown" if stable is None else "stable" if stable else "unstable"


def kind(equilibrium: Equilibrium) -> str:
    if not equilibrium.counts.any():
        return "empty"
    return "endemic" if equilibrium.prevalence else "disease-free" if equilibrium._system.infected else "populated"


def age_table(equilibrium: Equilibrium) -> dict[str, pd.Series]:
    """Return the people in even bins of age, for each state whose members have finite ages."""
    system = equilibrium._system
    oldest: dict[int, float] = {}
    for profile in equilibrium._state.profiles:
        oldest[profile.state] = max(oldest.get(profile.state, 0.0), profile.oldest)
    states = {system.states[state]: age for state, age in sorted(oldest.items()) if age}
    return {state: equilibrium.ages(state, round_ages(age)) for state, age in states.items()}
