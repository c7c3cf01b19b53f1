"""The thresholds of a model of pairs: where it heads without infection, and whether an infection can invade."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model.curves import ONE, ZERO
from ...model.errors import ScenarioError
from ...model.laws import HazardLaw
from ...model.pairs import PAIRS, SINGLES, TALLIES, PairSystem
from ...model.stored import stored
from ...numerics.arrays import Floats
from . import grid
from .equilibrium import LongRun, long_run, pairing_rates
from .invasion import invasion
from .solve import TOO_MANY_CLOCKS, is_ageless
from .stable import stable_structure

_FIGURES = ("r0", "growth_rate", "r_male", "r_female", "instantaneous_r0")
_NO_CHAINS = "One sex infects nobody, so no chain of infections gets past its second link."
_NOT_EXPONENTIAL = "A law's heavy tail keeps the infection from dying away at any one rate."
_NO_SINGLES = (
    "R0 is 0 because it is taken in the long run without infection, when the singles of one sex or both have run out. "
    "An epidemic may come before that: see solve()."
)
_PARTING = HazardLaw(ONE)


@stored("pair-thresholds")
@dataclass(frozen=True, eq=False, kw_only=True)
class PairThresholds:
    """A figure that is None has its reason in `reasons`, under its own name."""

    r0: float | None = None
    growth_rate: float | None = None
    """Of the infection while it is rare. In a model without infection, of the population."""
    r_male: float | None = None
    r_female: float | None = None
    instantaneous_r0: float | None = None
    """If every pair split straight after its first act."""
    reasons: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    counts: Floats | None = None
    """(states,), in the long run without infection. Unless `steady`, they are for the initial number of people."""
    steady: bool = False
    population_growth: float | None = None
    pairing_rates: tuple[float, float] | None = None
    """Of a single man and of a single woman there, if age plays no part."""
    infection_ages: Floats | None = None
    cohort: Floats | None = None
    """(sexes, infection ages, 3): the chances of being paired with someone infected, single, and paired with a
    susceptible. What they lack of 1 has been removed."""
    age_edges: Floats | None = None
    structure: Floats | None = None
    """(bins, 4): the shares of everyone who are single men, paired men, single women and paired women."""


def pair_thresholds(system: PairSystem) -> PairThresholds:
    found: dict[str, Any] = {}
    reason = "There is no infection, and with two sexes the number of offspring depends on the supply of partners."
    try:
        found |= _without_infection(system)
        if not system.has_infection:
            found["growth_rate"] = found["population_growth"]
        elif is_ageless(system):
            found |= _with_infection(system, found["pairing_rates"])
            reason = _NOT_EXPONENTIAL if found["r0"] else _NO_CHAINS
        else:
            reason = TOO_MANY_CLOCKS
    except ScenarioError as error:
        reason = str(error)
    return PairThresholds(**found, reasons={name: reason for name in _FIGURES if found.get(name) is None})


def _without_infection(system: PairSystem) -> dict[str, Any]:
    if is_ageless(system):
        limit = long_run(system)
        return _limit_fields(system, limit) | {"pairing_rates": pairing_rates(system, limit.singles)}
    found = stable_structure(system)
    by_age = {"age_edges": found.edges, "structure": found.shares} if len(found.edges) > 1 else {}
    return _limit_fields(system, found.long_run) | by_age | _doubts("The growth rate and the structure", found.error)


def _limit_fields(system: PairSystem, limit: LongRun) -> dict[str, Any]:
    tallies = np.zeros(TALLIES)
    tallies[[SINGLES, SINGLES + 1, PAIRS]] = *limit.singles, limit.pairs
    population = system.population if limit.population is None else limit.population
    counts = (population * tallies @ system.sums)[: len(system.states)]
    return {"counts": counts, "steady": limit.population is not None, "population_growth": float(limit.growth_rate)}


def _with_infection(system: PairSystem, rates: tuple[float, float]) -> dict[str, Any]:
    found = invasion(system, rates)
    doubts = _doubts("R0 and the growth rate", found.error)
    if system.forms and not all(rates):
        doubts = {"warnings": (_NO_SINGLES,)}
    return doubts | {
        "r0": _geometric_mean(*found.numbers),
        "growth_rate": found.growth_rate,
        "r_male": found.numbers[0],
        "r_female": found.numbers[1],
        "instantaneous_r0": _instantaneous_r0(system),
        "infection_ages": found.ages,
        "cohort": found.states,
    }


def _instantaneous_r0(system: PairSystem) -> float:
    """Return R0 if pairs split at once. Everyone is then single, and R = ρ ∫ β × survival for each sex."""
    rates = pairing_rates(system, long_run(replace(system, forms=0.0, births=ZERO, splits=_PARTING)).singles)
    leaving = [(system.dies[sex].rate or 0.0) + system.retires[sex] for sex in (0, 1)]
    totals = [grid.expected(system.transmission[sex], system.aids[sex], leaving[sex]) for sex in (0, 1)]
    return _geometric_mean(*(rate * total if rate else 0.0 for rate, total in zip(rates, totals, strict=True)))


def _geometric_mean(male: float, female: float) -> float:
    return math.sqrt(male * female) if male and female else 0.0


def _doubts(what: str, error: float) -> dict[str, Any]:
    words = f"{what} are uncertain by about {error:.1g} of their size: a finer grid would have taken too long."
    return {"warnings": (words,)} if error > grid.DOUBTFUL else {}
