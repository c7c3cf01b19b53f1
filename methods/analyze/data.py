"""An analysis's data, which its report and its figures read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...deterministic.equilibria.equilibria import EquilibriumState
from ...deterministic.findings import Findings
from ...numerics.arrays import Floats
from ...reporting.result import Result
from .equilibrium import Equilibrium
from .pairs import PairAnalysis

if TYPE_CHECKING:
    from ...deterministic.branching.extinction import Extinction
    from ...deterministic.pairs.thresholds import PairThresholds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AnalysisData(Result):
    """The fields of an `Analysis`, and the figures and tables that are read from them."""

    warnings: tuple[str, ...] = ()
    """Where runs of this population would contradict a figure, or a figure is unsure."""
    _findings: Findings
    _extinction: Extinction
    _pairs: PairThresholds | None = None

    @property
    def r0(self) -> float | None:
        """The spectral radius of the next-generation operator, which under periodic forcing is the periodic one.

        In a model without infection it is Lotka's net reproduction number.
        """
        return self._findings.r0

    @property
    def growth_rate(self) -> float | None:
        """The exponential rate at which a rare infection grows, or in a model without one, a small population."""
        return self._findings.growth_rate

    @property
    def generation_time(self) -> pd.Series | None:
        """The density of the time from one generation to the next, in bins. `attrs` holds its "mean" and "sd"."""
        found = self._findings.generation_time
        if found is None:
            return None
        middles = pd.Index(np.round((found.edges[:-1] + found.edges[1:]) / 2, 14), name="interval")
        density = pd.Series(found.density, middles, name="density", copy=True)
        density.attrs = {"mean": found.mean, "sd": found.sd}
        return density

    @property
    def final_size(self) -> float | None:
        """The mean field's infections in the whole epidemic, from the scenario's start, without its initial cases."""
        sizes = self._findings.final_size
        return None if sizes is None else float(sizes.sum())

    @property
    def attack_rate(self) -> float | None:
        """The infections for each member of the population, in the limit of few initial cases."""
        sizes, population = self._findings.attack_size, self._findings.heads
        return None if sizes is None or population is None else float(sizes.sum() / (population.sum() or 1.0))

    @property
    def extinction_probability(self) -> float | None:
        """The chance that the scenario's own initial cases start no major outbreak, of over N^(2/3) infections."""
        return self._extinction.start

    @property
    def one_case_extinction_probability(self) -> float | None:
        """The same from one typical new case."""
        return self._extinction.one_case

    @property
    def extinction_by_season(self) -> pd.Series | None:
        """Under periodic forcing, the chance of extinction from one new case, by when in the period it appears."""
        found = self._extinction
        if found.by_season is None:
            return None
        return pd.Series(found.by_season, pd.Index(found.seasons, name="season"), name="extinction", copy=True)

    @property
    def by_group(self) -> pd.DataFrame | None:
        """Each group's final size, attack rate, and chance of extinction from one case in it, or NaN."""
        found, groups = self._findings, self.scenario.groups
        if not groups or found.heads is None:
            return None
        columns = {
            "final_size": found.final_size,
            "attack_rate": None if found.attack_size is None else found.attack_size / np.maximum(found.heads, 1e-300),
            "one_case_extinction_probability": self._extinction.by_group,
        }
        return pd.DataFrame(columns, pd.Index(groups, name="group"), dtype=float, copy=True)

    @property
    def seasonal(self) -> pd.DataFrame | None:
        """Under periodic forcing, "r0" and "growth_rate" by each method, and those of the averaged model."""
        figures = self._findings.seasonal
        if figures is None:
            return None
        return pd.DataFrame(figures.values(), pd.Index(figures, name="method"), ["r0", "growth_rate"], dtype=float)

    @property
    def stable_ages(self) -> pd.DataFrame | None:
        """Without infection, the density over age that the population tends to. All states and groups sum to 1."""
        found = self._findings.stable_population
        return found and self._over_ages(found.ages, found.density)

    @property
    def reproductive_value(self) -> pd.DataFrame | None:
        """Without infection, Fisher's reproductive value by age. It is 1 for the average newborn."""
        found = self._findings.stable_population
        return found and self._over_ages(found.ages, found.reproductive_value)

    @property
    def equilibria(self) -> tuple[Equilibrium, ...]:
        """By rising prevalence, then size. Each has `counts`, `roots`, `stable`, `period`, `ages` and `group`."""
        states = self._findings.equilibria if self._pairs is None else _pair_equilibria(self._pairs)
        return tuple(Equilibrium(self._system, state) for state in states)

    @property
    def pairs(self) -> PairAnalysis | None:
        """For a model of pairs: `r_male`, `r_female` and its other figures."""
        return None if self._pairs is None else PairAnalysis(self._system, self._pairs)

    @property
    def reasons(self) -> dict[str, str]:
        """Why each figure that is None has no value, by its name. Under "equilibria", why some are lacking."""
        reasons = dict(self._findings.reasons)
        if "stable_ages" in reasons:
            reasons["reproductive_value"] = reasons["stable_ages"]
        chance = self._extinction.one_case_reason or ""
        others = {
            "extinction_probability": self._extinction.start_reason or "",
            "one_case_extinction_probability": chance,
            "extinction_by_season": reasons.get("seasonal", chance),
            "by_group": "The scenario has no groups.",
            "pairs": "The scenario is not a model of pairs.",
        }
        return reasons | {name: reason for name, reason in others.items() if getattr(self, name) is None}

    def _over_ages(self, ages: Floats, values: Floats) -> pd.DataFrame:
        system = self._system
        columns = pd.Index(system.states)
        if system.groups:
            columns = pd.MultiIndex.from_product([system.groups, system.states], names=["group", "state"])
        return pd.DataFrame(values.reshape(len(ages), -1), pd.Index(ages, name="age"), columns, copy=True)


def _pair_equilibria(found: PairThresholds) -> tuple[EquilibriumState, ...]:
    """Return the pairing equilibrium without infection, whose one known root is the infection's growth rate."""
    if found.counts is None or found.population_growth:
        return ()
    r0 = None if found.r_male is None else found.r0
    roots = np.array([] if r0 is None or found.growth_rate is None else [found.growth_rate], complex)
    return (EquilibriumState(found.counts[None], (), roots, None if r0 is None else bool(r0 < 1), None),)
