"""Stepping the epidemic, and one cohort of infected people, by Strang's splitting.

Between grid points everyone ages, and is removed or parted. At a grid point, with all ages standing still,
the other moves act for half a step before it and half a step after, in mirrored order. Each move is exact, so
people are conserved, none go negative, and the error is c₂h² + c₄h⁴ + ... when jumps fall on the grid.

Row k holds one sex's infected of infection age k steps, and the last row all who are older. In place of a pair's
duration and the partner's infection age, a pair has one axis that looks ahead: entry x of a row is the number of pairs
now, times their chance of lasting x more steps if only a split or the partner's AIDS could end them. That is all
that the future needs to know of them, so the two ages and the duration of an infected pair take two axes.
`widths` gives the number of entries in use for each row in use. It never rises from one row to the next.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...model.pairs import AIDS, BIRTHS, DEATHS, FORMED, INFECTIONS, MARRIAGES, PAIRS, RECRUITS, RETIREMENTS, SPLITS
from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import kernel, routine

_PLACES: Any = np.arange(2)  # numpy's integers, since each of Python's would have its own compiled code
BEFORE, AFTER = _MALE, _FEMALE = _PLACES
_HARMONIC, _MINIMUM, _GEOMETRIC = (MARRIAGES.index(name) for name in ("harmonic", "minimum", "geometric"))


class SexRates(NamedTuple):
    """One sex's rates on the grid."""

    chance: Floats
    """(BEFORE or AFTER a grid point, rows): per act."""
    caught: Floats
    """Likewise: the chance of infecting a partner in that half step."""
    spared: Floats
    """(rows, steps ahead): the chance of staying free of AIDS."""
    surviving: Floats
    """(rows,): the chance of neither AIDS nor death in a step."""
    tails: Floats
    lives: float
    """The chance of not dying in a step."""
    retires: float
    """This and the next two are rates times half a step."""
    recruits: float
    newborns: float
    """Of this sex, to one pair."""


class Pairing(NamedTuple):
    marriage: int
    forms: float
    """Times half a step."""
    together: Floats
    """(steps ahead,): a new pair's chance of not splitting."""


class Population(NamedTuple):
    infected: tuple[Infected, Infected]
    healthy: Floats
    """(steps ahead,): the susceptible pairs."""
    tallies: Floats
    """Those of infected people and of pairs are worked out from the arrays when they are recorded."""
    widths: Ints
    """(rows,): how far ahead each row looks."""
    met: Floats
    """Room for each sex's new partners, as `pair` takes them."""


@kernel
def march(
    people: Population, by_sex: tuple[SexRates, SexRates], pairing: Pairing, rows: int, left: int, record: Floats
) -> None:
    """Take a step for each row of `record`, and write the tallies there.

    rows: those in use at first. left: the steps to the end of the run, beyond which nothing looks ahead.
    """
    for step in range(len(record)):
        widths = people.widths[: rows + step + 1]
        for row in range(len(widths)):
            widths[row] = min(widths[row], left - step + 1)
        _births_and_retirements(people, by_sex, len(widths))
        _marry(people, by_sex, pairing, widths, AFTER)
        _act(people, by_sex, widths, AFTER)
        _age(people, by_sex, widths)
        _act(people, by_sex, widths, BEFORE)
        _marry(people, by_sex, pairing, widths, BEFORE)
        _births_and_retirements(people, by_sex, len(widths))
        for tally in range(len(people.tallies)):
            record[step, tally] = people.tallies[tally]


@routine
def _births_and_retirements(people: Population, by_sex: tuple[SexRates, SexRates], rows: int) -> None:
    """Recruit, give birth and retire for half a step, and bring the tallies up to date."""
    tallies = people.tallies
    tallies[PAIRS], tallies[PAIRS + 3] = people.healthy[0], 0.0
    for sex in range(2):
        own, staying = people.infected[sex], math.exp(-by_sex[sex].retires)
        tallies[2 + sex] = tallies[PAIRS + 1 + sex] = 0.0
        for row in range(rows):
            tallies[RETIREMENTS] += (1.0 - staying) * own.single[row]
            own.single[row] *= staying
            tallies[2 + sex] += own.single[row]
            tallies[PAIRS + 1 + sex] += own.discordant[row, 0]
            tallies[PAIRS + 3] += 0.5 * own.concordant[row, 0]
    for sex in range(2):
        rates = by_sex[sex]
        born = rates.newborns * (tallies[PAIRS] + tallies[PAIRS + 1] + tallies[PAIRS + 2] + tallies[PAIRS + 3])
        arrivals, going = rates.recruits + born, -math.expm1(-rates.retires)
        retired = going * tallies[sex] + arrivals * (1.0 - going / rates.retires) if going else 0.0
        tallies[sex] += arrivals - retired
        tallies[RETIREMENTS] += retired
        tallies[RECRUITS] += rates.recruits
        tallies[BIRTHS] += born


@routine
def _formed(pairing: Pairing, men: float, women: float, population: float) -> float:
    """Return the pairs that form in half a step, from the marriage function's own ODE."""
    few, many, rate = min(men, women), max(men, women), pairing.forms
    if pairing.marriage == _HARMONIC:  # the product of the singles' numbers falls at twice the rate
        root = math.sqrt((many - few) ** 2 + 4.0 * few * many * math.exp(-2.0 * rate))
        return -2.0 * few * many * math.expm1(-2.0 * rate) / (few + many + root)
    if pairing.marriage == _MINIMUM:
        return -few * math.expm1(-rate)
    if pairing.marriage == _GEOMETRIC:
        turn = min(0.5 * rate, 30.0)
        fall = min(math.sqrt(many) * math.sinh(turn) - 2.0 * math.sqrt(few) * math.sinh(0.5 * turn) ** 2, few**0.5)
        return fall * (2.0 * math.sqrt(few) - fall)
    exposure = -math.expm1(-rate * (many - few) / population) / (many - few) if many > few else rate / population
    return few * many * exposure / (1.0 + few * exposure)


@routine
def _marry(people: Population, by_sex: tuple[SexRates, SexRates], pairing: Pairing, widths: Ints, half: int) -> None:
    tallies, width = people.tallies, widths[0]
    men, males = _count_sex(people, _MALE, len(widths))
    women, females = _count_sex(people, _FEMALE, len(widths))
    if min(men, women) <= 1e-150:
        return
    formed, singles = min(_formed(pairing, men, women, males + females), men, women), (men, women)
    for sex in range(2):
        _partners(people.met[1 - sex], people.infected[sex].single, by_sex[sex].spared, widths)
        for x in range(width):
            met, lasting = people.met[1 - sex], pairing.together[x] / singles[sex]
            met[0, x] = tallies[sex] * lasting
            met[1, x] = met[0, x] * by_sex[sex].spared[0, x]
            met[2, x] *= lasting
    for x in range(width):
        people.healthy[x] += formed * tallies[0] / men * people.met[0, 0, x]
    for sex in range(2):
        rates, share = by_sex[sex], formed / singles[sex]
        own, met = people.infected[sex], people.met[sex]
        tallies[INFECTIONS + 1 - sex] += pair(own, widths, share, rates.chance[half], rates.spared, met)
        tallies[sex] *= 1.0 - share
    tallies[FORMED] += formed
    _enrol(people, widths[0])


@routine
def _count_sex(people: Population, sex: int, rows: int) -> tuple[float, float]:
    """Return one sex's singles, and all of that sex."""
    own, other = people.infected[sex], people.infected[1 - sex]
    singles, paired = people.tallies[sex], people.healthy[0]
    for row in range(rows):
        singles += own.single[row]
        paired += own.discordant[row, 0] + own.concordant[row, 0] + other.discordant[row, 0]
    return singles, singles + paired


@routine
def _partners(met: Floats, single: Floats, spared: Floats, widths: Ints) -> None:
    for x in range(widths[0]):
        met[2, x] = 0.0
    for row, width in enumerate(widths):
        population = single[row]
        for x in range(width):
            met[2, x] += population * spared[row, x]


@routine
def _act(people: Population, by_sex: tuple[SexRates, SexRates], widths: Ints, half: int) -> None:
    for sex in range(2):
        rates, fresh = by_sex[sex], by_sex[1 - sex].spared[0]
        infections = transmit(people.infected[sex], widths, rates.caught[half], rates.spared, fresh)
        people.tallies[INFECTIONS + 1 - sex] += infections
    _enrol(people, widths[0])


@routine
def _enrol(people: Population, width: int) -> None:
    """Put the newly infected in their own sex's first row."""
    for sex in range(2):
        offspring, concordant = people.infected[sex].offspring, people.infected[1 - sex].concordant
        for x in range(width):
            concordant[0, x] += offspring[x]
            offspring[x] = 0.0


@routine
def _age(people: Population, by_sex: tuple[SexRates, SexRates], widths: Ints) -> None:
    tallies, healthy, width = people.tallies, people.healthy, widths[0]
    _count_removals(people, by_sex, len(widths))
    his, hers = by_sex[0].lives, by_sex[1].lives
    tallies[SPLITS] += 0.5 * (healthy[0] - healthy[1]) * (his + hers)
    tallies[0] = his * (tallies[0] + healthy[0] - hers * healthy[1])
    tallies[1] = hers * (tallies[1] + healthy[0] - his * healthy[1])
    for x in range(width):
        healthy[x] = his * hers * (healthy[x + 1] if x + 1 < width else by_sex[0].tails[0] * healthy[x])
    for sex in range(2):
        rates = by_sex[sex]
        freed, splits = grow_older(people.infected[sex], widths, rates.surviving, by_sex[1 - sex].lives, rates.tails)
        tallies[1 - sex] += freed
        tallies[SPLITS] += splits


@routine
def _count_removals(people: Population, by_sex: tuple[SexRates, SexRates], rows: int) -> None:
    """Count a step's deaths and AIDS cases. The trapezoidal rule shares out those whom both would take."""
    for sex in range(2):
        own, rates, cases = people.infected[sex], by_sex[sex], 0.0
        for row in range(rows):
            cases += (1.0 - rates.spared[row, 1]) * (own.single[row] + own.discordant[row, 0] + own.concordant[row, 0])
        people.tallies[AIDS] += 0.5 * (1.0 + rates.lives) * cases
        people.tallies[DEATHS] += (1.0 - rates.lives) * (_count_sex(people, sex, rows)[1] - 0.5 * cases)


@kernel
def follow(
    cohort: Infected,
    rates: SexRates,
    other: SexRates,
    share: float,
    met: Floats,
    weights: Floats,
    record: Floats,
    total: Floats,
    widths: Ints,
    immortal: Floats,
) -> None:
    """Follow one row of people from their infection, among susceptibles, as if they were never removed but to retire.

    share: of singles, who pair in half a step. Row k of `record` gets the concordant, the single and the
    discordant at age k steps, then the infections of the half steps before and after. `total` gains the sum of
    weights[k] × the offspring at age k. `widths` holds the row's width, and `immortal` a 1, its chance of surviving.
    """
    width, staying = len(cohort.offspring), math.exp(-rates.retires)
    for age in range(len(record)):
        row = min(age, len(rates.surviving) - 1)
        spared, fresh = rates.spared[row:], other.spared[0]
        if age:
            grow_older(cohort, widths, immortal, other.lives, rates.tails)
            record[age, 3] = transmit(cohort, widths, rates.caught[BEFORE][row:], spared, fresh)
            record[age, 3] += pair(cohort, widths, share, rates.chance[BEFORE][row:], spared, met)
            cohort.single[0] *= staying
        record[age, 0], record[age, 1] = cohort.concordant[0, 0], cohort.single[0]
        record[age, 2] = cohort.discordant[0, 0]
        cohort.single[0] *= staying
        record[age, 4] = pair(cohort, widths, share, rates.chance[AFTER][row:], spared, met)
        record[age, 4] += transmit(cohort, widths, rates.caught[AFTER][row:], spared, fresh)
        for x in range(width):
            total[x] += weights[age] * cohort.offspring[x]
            cohort.offspring[x] = 0.0


class Infected(NamedTuple):
    single: Floats
    """(rows,)."""
    discordant: Floats
    """(rows, steps ahead): paired with a susceptible."""
    concordant: Floats
    """(rows, steps ahead): paired with someone infected."""
    offspring: Floats
    """(steps ahead,): the partners whom they have just infected, as those will enter `concordant`."""


@routine
def transmit(people: Infected, widths: Ints, caught: Floats, spared: Floats, fresh: Floats) -> float:
    """Infect the share `caught` of each row's susceptible partners, and give their number.

    spared: (rows, steps ahead), these people's chance of staying free of AIDS. fresh: a newly infected partner's.
    """
    _, discordant, concordant, offspring = people
    infections = 0.0
    for row, width in enumerate(widths):
        share = caught[row]
        if share > 0.0:
            infections += share * discordant[row, 0]
            for x in range(width):
                moved = share * discordant[row, x]
                discordant[row, x] -= moved
                concordant[row, x] += moved * fresh[x]
                offspring[x] += moved * spared[row, x]
    return infections


@routine
def pair(people: Infected, widths: Ints, share: float, chance: Floats, spared: Floats, met: Floats) -> float:
    """Pair off a share of the singles, and give the number that they infect in the first act.

    met: (3, steps ahead), for one new pair. Row 0 is the part with a susceptible partner, row 1 the same once
    that partner is infected, and row 2 the part with a partner infected before.
    """
    single, discordant, concordant, offspring = people
    infections = 0.0
    for row, width in enumerate(widths):
        paired = share * single[row]
        infecting = paired * chance[row]
        single[row] -= paired
        infections += infecting * met[0, 0]
        for x in range(width):
            discordant[row, x] += (paired - infecting) * met[0, x]
            concordant[row, x] += infecting * met[1, x] + paired * met[2, x]
            offspring[x] += infecting * met[0, x] * spared[row, x]
    return infections


@routine
def grow_older(
    people: Infected, widths: Ints, surviving: Floats, partner_lives: float, tails: Floats
) -> tuple[float, float]:
    """Take one step of ageing, removal and the ending of pairs.

    tails: how a discordant and a concordant pair's chance of lasting falls a step, beyond the last entry.
    Gives the susceptible partners who are single again, and this sex's part of the number of splits.
    """
    single, discordant, concordant, _ = people
    freed = splits = 0.0
    for row in range(len(widths) - 1, -1, -1):
        lives, target = surviving[row], min(row + 1, len(single) - 1)
        kept = 1.0 if row == len(single) - 2 else 0.0
        mixed, mixed_on = discordant[row, 0], discordant[row, 1]
        both, both_on = concordant[row, 0], concordant[row, 1]
        freed += partner_lives * (mixed - lives * mixed_on)
        splits += 0.5 * ((mixed - mixed_on) * (lives + partner_lives) + lives * both - partner_lives * both_on)
        alone = single[row] + mixed + both - partner_lives * (mixed_on + both_on)
        single[target] = kept * single[target] + lives * alone
        lasts, last = lives * partner_lives, widths[row] - 1
        mixed_end, both_end = tails[0] * discordant[row, last], tails[1] * concordant[row, last]
        for x in range(last):
            discordant[target, x] = kept * discordant[target, x] + lasts * discordant[row, x + 1]
        for x in range(last):
            concordant[target, x] = kept * concordant[target, x] + lasts * concordant[row, x + 1]
        discordant[target, last] = kept * discordant[target, last] + lasts * mixed_end
        concordant[target, last] = kept * concordant[target, last] + lasts * both_end
    if len(single) > 1:
        single[0] = 0.0
        for x in range(widths[0]):
            discordant[0, x] = concordant[0, x] = 0.0
    return freed, splits
