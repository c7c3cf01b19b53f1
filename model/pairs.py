"""The resolved, frozen form of a model of two sexes that form pairs.

Three ages run: a person's own, an infection's, and a pair's duration. Whatever may differ by sex is a tuple
(male, female). Methods keep the counts (`TALLIES`) listed here, and every column is a sum of some of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, Ints, floats
from .curves import ONE, Curve
from .errors import refuse
from .flows import Contacts
from .laws import Law
from .system import System

SEXES = ("male", "female")
MARRIAGES = ("harmonic", "minimum", "geometric", "mass-action")

SINGLES = 0  # + sex if susceptible, + 2 + sex if infected
PAIRS = 4  # + 1 if the man is infected, + 2 if the woman is
INFECTIONS = 8  # + the sex of the one infected
AIDS, DEATHS, RETIREMENTS, RECRUITS, BIRTHS, FORMED, SPLITS = range(10, 17)
TALLIES = 17

_SUSCEPTIBLE = ((SINGLES, PAIRS, PAIRS + 2), (SINGLES + 1, PAIRS, PAIRS + 1))
_INFECTED = ((SINGLES + 2, PAIRS + 1, PAIRS + 3), (SINGLES + 3, PAIRS + 2, PAIRS + 3))
_SUMS = {
    "population": sum(_SUSCEPTIBLE + _INFECTED, ()),
    "susceptible": sum(_SUSCEPTIBLE, ()),
    "infected": sum(_INFECTED, ()),
    "pairs": tuple(range(PAIRS, PAIRS + 4)),
    **{name: _SUSCEPTIBLE[sex] + _INFECTED[sex] for sex, name in enumerate(SEXES)},
    **{f"susceptible_{name}": _SUSCEPTIBLE[sex] for sex, name in enumerate(SEXES)},
    **{f"infected_{name}": _INFECTED[sex] for sex, name in enumerate(SEXES)},
    **{f"single_{name}": (SINGLES + sex, SINGLES + 2 + sex) for sex, name in enumerate(SEXES)},
    "pairs_susceptible": (PAIRS,),
    "pairs_male_infected": (PAIRS + 1,),
    "pairs_female_infected": (PAIRS + 2,),
    "pairs_both_infected": (PAIRS + 3,),
    "infections": (INFECTIONS, INFECTIONS + 1),
    **{f"infections_{name}": (INFECTIONS + sex,) for sex, name in enumerate(SEXES)},
    "aids": (AIDS,),
    "deaths": (DEATHS,),
    "retirements": (RETIREMENTS,),
    "recruits": (RECRUITS,),
    "births": (BIRTHS,),
    "formed": (FORMED,),
    "splits": (SPLITS,),
}

_TOTALS = ("births", "recruits", "deaths", "retirements", "formed", "splits")
DEMOGRAPHY = (("population", "pairs", *SEXES, "single_male", "single_female"), _TOTALS)
EPIDEMIC = (
    (
        *("susceptible", "infected", "pairs"),
        *(f"{kind}_{sex}" for kind in ("susceptible", "infected", "single") for sex in SEXES),
        *(f"pairs_{kind}" for kind in ("susceptible", "male_infected", "female_infected", "both_infected")),
    ),
    ("infections", "infections_male", "infections_female", "aids", *_TOTALS),
)
"""The states and the running totals of a model without infection, and of one with it."""


@dataclass(frozen=True, eq=False)
class AgeWeight:
    """A factor on a couple's rate: the product of the parts below, at the partners' own ages."""

    ages: tuple[Curve, Curve] = (ONE, ONE)
    gap: tuple[float, float] | None = None
    """The mean and sd of a bell of height 1 in the man's age minus the woman's."""
    table: Contacts | None = None
    """Row i is the man's band, and column j the woman's."""

    def __call__(self, male: ArrayLike, female: ArrayLike) -> Floats:
        male, female = floats(male), floats(female)
        weight = self.ages[0](male) * self.ages[1](female)
        if self.gap is not None:
            weight = weight * np.exp(-0.5 * ((male - female - self.gap[0]) / self.gap[1]) ** 2)
        if self.table is not None:
            row, column = (np.searchsorted(self.bands, age, side="right") - 1 for age in (male, female))
            weight = weight * self.table.matrix[row, column]
        return weight

    @property
    def bands(self) -> Floats:
        return np.zeros(1) if self.table is None or self.table.bands is None else self.table.bands

    @property
    def flat(self) -> bool:
        """Whether the weight is 1 at all ages."""
        return self.ages == (ONE, ONE) and self.gap is None and self.table is None


@dataclass(frozen=True)
class Singles:
    """Some of the singles present at the start. In a simulation each draws the ages independently."""

    sex: int
    count: float
    ages: Law
    infection_ages: Law | None
    """None if they are susceptible."""


@dataclass(frozen=True)
class Couples:
    """The pairs present at the start, all susceptible. Their three clocks are independent."""

    count: float
    durations: Law
    ages: tuple[Law, Law]


@dataclass(frozen=True, eq=False, kw_only=True)
class PairSystem(System):
    """Singles form pairs, which have children, pass on an infection, and end. No law has point masses.

    A single man and a single woman pair at forms × forms_by × marriage(M, F) / (M F), with M and F singles.
    There is one act as they do so, and then `acts` a unit of time. A pair ends when it splits, or when
    a partner dies or gets AIDS, which removes that partner. Recruits and newborns are susceptible singles.
    """

    marriage: str
    forms: float
    forms_by: AgeWeight
    splits: Law
    """Of the pair's duration. Its hazard is multiplied by `splits_by`."""
    splits_by: AgeWeight
    births: Curve
    """Per pair, of its duration. It is multiplied by `births_by`."""
    births_by: AgeWeight
    boys: float
    acts: float
    transmission: tuple[Curve, Curve]
    """The chance per act, of infection age, by the infecting sex."""
    aids: tuple[Law, Law]
    """Of infection age."""
    dies: tuple[Law, Law]
    """Of a person's own age."""
    retires: tuple[float, float]
    """Singles only."""
    recruits: tuple[float, float]
    singles: tuple[Singles, ...]
    couples: Couples
    pair_off: bool = False
    """A start at the pairing equilibrium, asked for and not yet settled. No engine sees it set."""

    @property
    def has_infection(self) -> bool:
        return self.states == EPIDEMIC[0]

    @property
    def aged(self) -> bool:
        """Whether any rate depends on people's own ages."""
        weights = (self.forms_by, self.splits_by, self.births_by)
        return any(law.rate is None for law in self.dies) or not all(weight.flat for weight in weights)

    @property
    def initial_counts(self) -> Floats:
        tallies = np.zeros(TALLIES)
        tallies[PAIRS] = self.couples.count
        for singles in self.singles:
            tallies[SINGLES + 2 * (singles.infection_ages is not None) + singles.sex] += singles.count
        return floats(tallies @ self.sums)[None, : len(self.states)]

    @property
    def population(self) -> float:
        return math.fsum(singles.count for singles in self.singles) + 2 * self.couples.count

    @property
    def infection_columns(self) -> tuple[int, ...]:
        return (self.columns.index("infections"),) if self.has_infection else ()

    @property
    def infected(self) -> tuple[int, ...]:
        return (self.states.index("infected"),) if self.has_infection else ()

    @cached_property
    def sums(self) -> Ints:
        """(tallies, columns): tallies @ sums gives the columns."""
        return np.stack([np.bincount(_SUMS[name], minlength=TALLIES) for name in self.columns], axis=1)

    def clock(self, state: int) -> str:
        """Return which age a histogram of this state shows: "duration", "infection age" or a person's own "age"."""
        name = self.states[state]
        return "duration" if name.startswith("pairs") else "infection age" if name.startswith("infected") else "age"

    @property
    def is_settled(self) -> bool:
        return not self.pair_off

    def require_whole_counts(self) -> None:
        healthy = "susceptible" if self.has_infection else "singles"
        counts = [(healthy if one.infection_ages is None else "infected", one.count) for one in self.singles]
        for name, count in [*counts, ("pairs", self.couples.count)]:
            if count != round(count):
                remedy = "Round the count, or turn shares into people with scaled()."
                raise refuse(f"initial.{name}", count, "a simulation needs a whole number of people.", remedy)
