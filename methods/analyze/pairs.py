"""The thresholds of a model of pairs: the view that `Analysis.pairs` gives, and its part of a report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...model.pairs import SEXES
from ...model.system import System
from ...reporting.content import Chart, Section, Table
from ...reporting.words import doubling_time, growth, listed, number

if TYPE_CHECKING:
    from ...deterministic.pairs.thresholds import PairThresholds

_FIGURES = {
    "r0": "R0",
    "r_male": "R_male",
    "r_female": "R_female",
    "growth_rate": "growth rate",
    "instantaneous_r0": "R0 with instantaneous partnerships",
}
_COHORT = ("paired_with_infected", "single", "paired_with_susceptible")
_STRUCTURE = ("single_male", "paired_male", "single_female", "paired_female")


class PairAnalysis:
    """What `analyze` finds for a model of pairs besides R0. A figure that the model does not have is None."""

    def __init__(self, system: System, found: PairThresholds) -> None:
        self._system, self._found = system, found

    @property
    def r_male(self) -> float | None:
        """The mean number of women infected by a typical newly infected man. R0 = √(r_male × r_female)."""
        return self._found.r_male

    @property
    def r_female(self) -> float | None:
        """The mean number of men infected by a typical newly infected woman."""
        return self._found.r_female

    @property
    def instantaneous_r0(self) -> float | None:
        """The R0 if every pair split straight after its first act."""
        return self._found.instantaneous_r0

    @property
    def counts(self) -> pd.Series | None:
        """The states in the long run without infection. If the population never rests, for its initial size."""
        counts = self._found.counts
        return None if counts is None else pd.Series(counts, pd.Index(self._system.states, name="state"), name="count")

    @property
    def population_growth(self) -> float | None:
        """The rate at which the population then grows."""
        return self._found.population_growth

    @property
    def pairing_rates(self) -> dict[str, float] | None:
        """The rate at which a single of each sex then pairs, if no rate depends on people's own ages."""
        rates = self._found.pairing_rates
        return None if rates is None else dict(zip(SEXES, rates, strict=True))

    @property
    def cohort(self) -> pd.DataFrame | None:
        """By infection age and sex, a newly infected person's chance of being in each of three states.

        What they lack of 1 is the chance of having died, retired or got AIDS.
        """
        if self._found.cohort is None:
            return None
        columns = pd.MultiIndex.from_product([SEXES, _COHORT], names=["sex", "state"])
        ages = pd.Index(self._found.infection_ages, name="infection age")
        return pd.DataFrame(np.hstack(list(self._found.cohort)), ages, columns)

    @property
    def structure(self) -> pd.DataFrame | None:
        """The long-run shares of everyone, by sex, pairing and bin of age. The index is each bin's lower edge."""
        if self._found.structure is None:
            return None
        return pd.DataFrame(self._found.structure, pd.Index(self._found.age_edges, name="age"), _STRUCTURE, copy=True)

    def __repr__(self) -> str:
        return _figures(self._found).to_string()


def pair_sections(view: PairAnalysis) -> Iterator[Section]:
    system, found = view._system, view._found
    tables = [Table("The figures that the model has.", frame) for frame in [_figures(found)] if len(frame)]
    if view.counts is not None:
        size = "" if found.steady else ", for as many people as at the start"
        counts = view.counts[view.counts > 0].to_frame()
        tables.append(Table(f"The long run{' without infection' if system.infected else ''}{size}.", counts))
    sentences = [*_invasion(system, found), *_population(system, found), *_lacks(system, found)]
    yield Section("Thresholds", sentences, found.warnings, tables, list(_charts(view, system.time_unit)))


def pair_tables(view: PairAnalysis) -> dict[str, pd.DataFrame]:
    cohort, counts = view.cohort, view.counts
    tables = {
        "figures": _figures(view._found),
        "equilibrium": None if counts is None else counts.to_frame(),
        "cohort": None if cohort is None else cohort.set_axis(["_".join(name) for name in cohort.columns], axis=1),
        "structure": view.structure,
    }
    return {name: table for name, table in tables.items() if table is not None}


def pair_summary(found: PairThresholds) -> dict[str, Any]:
    return {name: getattr(found, name) for name in (*_FIGURES, "population_growth", "pairing_rates", "reasons")}


def _figures(found: PairThresholds) -> pd.DataFrame:
    figures = {label: getattr(found, name) for name, label in _FIGURES.items()}
    for sex, rate in zip(SEXES, found.pairing_rates or (), strict=False):
        figures[f"pairing rate of a single {sex}"] = rate
    return pd.Series(figures, name="value", dtype=float).dropna().rename_axis("figure").to_frame()


def _invasion(system: System, found: PairThresholds) -> Iterator[str]:
    r0, male, female = found.r0, found.r_male, found.r_female
    if r0 is None or male is None or female is None:
        return
    yield f"R0 is {_size(r0)}, so a rare infection {growth(r0)}{_speed(found.growth_rate, system.time_unit)}."
    yield f"The mean number infected by one new case is {_size(male)} for a man, {_size(female)} for a woman."
    if found.instantaneous_r0 is not None:
        yield f"If every pair split straight after its first act, R0 would be {_size(found.instantaneous_r0)}."


def _population(system: System, found: PairThresholds) -> Iterator[str]:
    rate = found.population_growth
    if rate is None:
        return
    course = "comes to rest" if found.steady else "grows, though not exponentially"
    if rate:
        course = f"{'grows' if rate > 0 else 'shrinks'} exponentially, with a fixed structure"
    subject = "Without infection the population" if system.infected else "In the long run the population"
    yield f"{subject} {course}{_speed(rate, system.time_unit, ' and')}."


def _lacks(system: System, found: PairThresholds) -> Iterator[str]:
    names = [name for name in found.reasons if system.infected or name in ("r0", "growth_rate")]
    if names:
        yield f"Not defined: {listed([_FIGURES[name] for name in names])}. {found.reasons[names[0]]}"


def _size(value: float) -> str:
    return number(value, 4) if math.isfinite(value) else "infinite"


def _speed(rate: float | None, unit: str, joint: str = ", with") -> str:
    return f"{joint} {doubling_time(rate, unit)}" if rate and abs(rate) >= 1e-12 else ""


def _charts(view: PairAnalysis, unit: str) -> Iterator[Chart]:
    if (cohort := view.cohort) is not None:
        caption = "Where a newly infected person is, while the infection is rare. The rest have been removed."
        yield Chart.of(__name__, "cohort", caption, cohort, unit)
    if (structure := view.structure) is not None:
        caption = f"The ages of the population in the long run, up to {number(structure.index[-1], 4)}."
        yield Chart.of(__name__, "structure", caption, structure, unit)
