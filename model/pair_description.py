"""A model of pairs read back in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

from .curves import ONE, ZERO
from .description import law_words
from .laws import Law
from .pairs import SEXES, AgeWeight, PairSystem, Singles

_T = TypeVar("_T")
_MARRIAGES = {"harmonic": "2MF/(M+F)", "minimum": "min(M, F)", "geometric": "√(MF)", "mass-action": "MF/N"}


def pair_words(system: PairSystem) -> list[str]:
    lines = [f"At the start, {system.population:,.15g} people:", *_start(system), "Pairs:", *_pairing(system)]
    if system.has_infection:
        lines += ["Infection:", *_infection(system)]
    return [*lines, "People:", *_people(system)]


def _start(system: PairSystem) -> Iterator[str]:
    yield from (f"  {_singles(one, system)}" for one in system.singles if one.count)
    couples = system.couples
    if couples.count:
        ages = "".join(_aged(f", {sex}s aged", law) for sex, law in zip(SEXES, couples.ages, strict=True))
        yield f"  Pairs: {couples.count:,.15g}{_aged(', of duration', couples.durations)}{ages}"
    if system.pair_off:
        yield "  The susceptible are paired off as at the pairing equilibrium."


def _singles(singles: Singles, system: PairSystem) -> str:
    kind = "Infected single" if singles.infection_ages else "Susceptible single" if system.has_infection else "Single"
    infection = _aged(", of infection age", singles.infection_ages) if singles.infection_ages else ""
    return f"{kind} {SEXES[singles.sex]}s: {singles.count:,.15g}{_aged(', aged', singles.ages)}{infection}"


def _aged(lead: str, ages: Law) -> str:
    return "" if ages.end == 0 else f"{lead} {f'{ages.mean:g}' if ages.sd == 0 else law_words(ages)}"


def _pairing(system: PairSystem) -> Iterator[str]:
    yield f"  With M and F singles, they form at {system.forms:.6g} × {_MARRIAGES[system.marriage]}."
    yield from _weight(system.forms_by)
    yield f"  Duration at splitting: {_ending(system.splits)}"
    yield from _weight(system.splits_by)
    if system.births != ZERO:
        yield f"  Births to a pair, by its duration: {system.births.describe()}; {system.boys:.6g} of them boys"
        yield from _weight(system.births_by)


def _weight(weight: AgeWeight) -> Iterator[str]:
    for sex, curve in zip(SEXES, weight.ages, strict=True):
        if curve != ONE:
            yield f"    Times, by the {sex}'s age: {curve.describe()}"
    if weight.gap is not None:
        yield "    Times a bell in the male's age minus the female's: mean {:.6g}, sd {:.6g}".format(*weight.gap)
    if weight.table is not None:
        yield f"    Times a matrix over {len(weight.bands)} bands of age; rows are the male's."


def _infection(system: PairSystem) -> Iterator[str]:
    yield f"  One act as a pair forms, then {system.acts:.6g} a unit of time."
    yield f"  Chance per act, by the infective's infection age: {_by_sex(system.transmission, lambda c: c.describe())}"
    yield f"  Infection age at AIDS: {_by_sex(system.aids, _ending)}"


def _people(system: PairSystem) -> Iterator[str]:
    yield f"  Age at death: {_by_sex(system.dies, _ending)}"
    if any(system.retires):
        yield f"  Singles retire at the rate: {_by_sex(system.retires, '{:.6g}'.format)}"
    if any(system.recruits):
        yield f"  Recruits of each sex a unit of time: {_by_sex(system.recruits, '{:.6g}'.format)}"


def _ending(law: Law) -> str:
    return "never" if law.rate == 0 else law_words(law)


def _by_sex(values: tuple[_T, _T], words: Callable[[_T], str]) -> str:
    if values[0] == values[1]:
        return words(values[0])
    return "; ".join(f"{sex}: {words(value)}" for sex, value in zip(SEXES, values, strict=True))
