"""The [pairs] table, and the [initial] that goes with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

from ...numerics.arrays import Floats
from ..curves import ONE, ZERO, Curve
from ..formula import names_in
from ..laws import HazardLaw, Law, PointMasses, fixed
from ..pairs import DEMOGRAPHY, EPIDEMIC, MARRIAGES, SEXES, AgeWeight, Couples, PairSystem, Singles
from .curves import read_curve
from .distributions import is_distribution
from .flows import read_contacts
from .initial import greatest_age, read_age, read_amounts
from .laws import read_law
from .node import Node

_T = TypeVar("_T")
_INFECTION_KEYS = ("acts", "transmission", "aids")
_KEYS = ("marriage", "forms", "splits", "births", "boys", *_INFECTION_KEYS, "dies", "retires", "recruits")
_WEIGHT_KEYS = ("male_age", "female_age", "age_gap", "bands", "matrix")
_NEWBORN = fixed(0.0)


def read_pairs(root: Node, times: Floats) -> PairSystem:
    node, initial = root["pairs"], root["initial"]
    node.table(_KEYS, '[pairs], then marriage = "harmonic" and so on')
    initial.table(["susceptible", "singles", "infected", "pairs"], "[initial], then susceptible = 5000")
    singles = _singles(initial)
    couples = _couples(initial["pairs"], (singles[0].ages, singles[1].ages))
    horizon = float(times[-1])
    ages = horizon + greatest_age(*(one.ages for one in singles), *couples.ages)
    durations = horizon + greatest_age(couples.durations)
    infection_ages = horizon + greatest_age(*(one.infection_ages for one in singles if one.infection_ages))
    epidemic = initial.has("susceptible", "infected") or node.has(*_INFECTION_KEYS)
    states, totals = EPIDEMIC if epidemic else DEMOGRAPHY
    return PairSystem(
        times=times,
        states=states,
        columns=(*states, *totals),
        time_unit=root["time_unit"].text(),
        singles=singles,
        couples=couples,
        pair_off=initial["pairs"].value == "equilibrium",
        **_pairing(node, durations, ages),
        **_infection(node, infection_ages),
        dies=_by_sex(node["dies"], lambda entry: _hazard(entry, "age", ages)),
        retires=_by_sex(node["retires"], _number),
        recruits=_by_sex(node["recruits"], _number),
    )


def _pairing(node: Node, durations: float, ages: float) -> dict[str, Any]:
    marriage = node["marriage"].word(MARRIAGES)
    if not node.has("forms"):
        raise node["forms"].error("this is the rate at which singles pair.", "Give a number.")
    forms, splits, births = (_rate(node[key]) for key in ("forms", "splits", "births"))
    lasts = _hazard(splits, _duration_variable(splits), durations)
    if node["splits"].has(*_WEIGHT_KEYS) and math.isfinite(lasts.end):
        rule = f"by this law all pairs have split by {lasts.end:g}, so the partners' ages cannot scale its hazard."
        raise splits.error(rule, "Give the hazard as a curve.")
    return {
        "marriage": marriage,
        "forms": forms.number(),
        "splits": lasts,
        "births": read_curve(births, _duration_variable(births), durations) if births.given else ZERO,
        "boys": node["boys"].number(high=1.0) if node.has("boys") else 0.5,
        **{f"{key}_by": _weight(node[key], ages) for key in ("forms", "splits", "births")},
    }


def _infection(node: Node, reach: float) -> dict[str, Any]:
    for key, other in (("acts", "transmission"), ("transmission", "acts")):
        if node.has(other) and not node.has(key):
            rule = "infection needs both the number of acts a unit of time and the chance per act."
            raise node[key].error(rule, "Give `acts` and `transmission`. With acts = 0 a pair has only its first act.")
    return {
        "acts": _number(_same_for_both_sexes(node["acts"])),
        "transmission": _by_sex(node["transmission"], lambda entry: _chance(entry, reach)),
        "aids": _by_sex(node["aids"], lambda entry: _hazard(entry, "age", reach)),
    }


def _by_sex(node: Node, read: Callable[[Node], _T]) -> tuple[_T, _T]:
    male, female = _each_sex(node)
    first = read(male)
    return first, first if female is male else read(female)


def _each_sex(node: Node) -> tuple[Node, Node]:
    if not node.has(*SEXES):
        return node, node
    node.table(SEXES)
    for sex in SEXES:
        if not node.has(sex):
            raise node[sex].error("a table by sex needs both.", "Write { male = ..., female = ... }.")
    return node["male"], node["female"]


def _same_for_both_sexes(node: Node) -> Node:
    if node.has(*SEXES):
        raise node.error("this describes a pair, so it cannot differ by sex.", "Give one value.")
    return node


def _number(node: Node) -> float:
    return node.number() if node.given else 0.0


def _rate(node: Node) -> Node:
    """Return the part of a couple's rate that does not depend on the partners' ages."""
    if not _same_for_both_sexes(node).has(*_WEIGHT_KEYS):
        return node
    node.table(["rate", *_WEIGHT_KEYS])
    return node["rate"] if node.has("rate") else Node([1.0], 0, node["rate"].place, node.context)


def _weight(node: Node, reach: float) -> AgeWeight:
    if not node.has(*_WEIGHT_KEYS):
        return AgeWeight()
    male, female = (
        read_curve(node[key], "age", reach, finite=True) if node.has(key) else ONE for key in ("male_age", "female_age")
    )
    gap = None
    if node.has("age_gap"):
        node["age_gap"].table(["mean", "sd"], "{ mean = 2, sd = 4 }")
        gap = (node["age_gap"]["mean"].number(-1e100), node["age_gap"]["sd"].positive())
    if node.has("matrix") != node.has("bands"):
        raise node.error("`matrix` and `bands` go together.", "Give the bands' lower edges, and a row for each.")
    table = {key: node.value[key] for key in ("matrix", "bands") if node.has(key)}
    return AgeWeight((male, female), gap, read_contacts(Node([table or None], 0, node.place, node.context)))


def _duration_variable(node: Node) -> str:
    """Return the name that a formula gives to a pair's duration: `duration` or `age`."""
    named = isinstance(node.value, str) and "duration" in names_in(node.value)
    return "duration" if named and "duration" not in node.context.parameters else "age"


def _hazard(node: Node, variable: str, reach: float) -> Law:
    """Read a law from its hazard as a curve, or from the law itself."""
    if not node.given:
        return HazardLaw(ZERO)
    if not (is_distribution(node.value) or (node.has("law", "kind") and not node.has("total"))):
        return HazardLaw(read_curve(node, variable, reach, hazard=True))
    law = read_law(node)
    if isinstance(law, PointMasses):
        remedy = 'Spread it, as in { law = "uniform", low = 9, high = 11 }, or join a table by straight lines.'
        raise node.error("under [pairs] a law must have a hazard, and this one has point masses.", remedy)
    return law


def _chance(node: Node, reach: float) -> Curve:
    curve = read_curve(node, "age", reach, finite=True) if node.given else ZERO
    table = curve.table(reach)
    highest = max(float(curve((table.edges[1:] + table.edges[:-1]) / 2).max(initial=0.0)), curve(table.edges).max())
    if highest > 1 + 1e-9:
        raise node.error(f"this is a chance per act, and it reaches {highest:.6g}.", "Keep it at most 1.")
    return curve


def _singles(initial: Node) -> tuple[Singles, ...]:
    """Return the susceptible men and women, then the infected, whose own ages are like those of the susceptible."""
    if initial.has("susceptible") and initial.has("singles"):
        raise initial["singles"].error("`susceptible` already counts the singles.", "Keep one of the two.")
    healthy = initial["singles" if initial.has("singles") else "susceptible"]
    if not (healthy.given or initial.has("pairs")):
        raise healthy.error("this is the number of singles of each sex.", "Without infection, call it `singles`.")
    susceptible = [Singles(sex, *_people(healthy, sex), None) for sex in (0, 1)]
    cases = [_people(initial["infected"], sex) for sex in (0, 1)]
    infected = [Singles(sex, count, susceptible[sex].ages, ages) for sex, (count, ages) in enumerate(cases)]
    return (*susceptible, *infected)


def _people(node: Node, sex: int) -> tuple[float, Law]:
    """Read one sex's count and ages. The table by sex may stand outside { count, age } or inside it."""
    node = _each_sex(node)[sex]
    if not isinstance(node.value, dict):
        return read_amounts(node)[0] if node.given else 0.0, _NEWBORN
    node.table(["count", "age", "ages"])
    return read_amounts(_each_sex(node["count"])[sex])[0], read_age(node, lambda entry: _each_sex(entry)[sex])[0]


def _couples(node: Node, single_ages: tuple[Law, Law]) -> Couples:
    if not node.given or node.value == "equilibrium":
        return Couples(0.0, _NEWBORN, single_ages)
    if not isinstance(node.value, dict):
        return Couples(read_amounts(node)[0], _NEWBORN, single_ages)
    node.table(["count", "age", "ages", *SEXES])
    ages = list(single_ages)
    for sex, name in enumerate(SEXES):
        if node.has(name):
            node[name].table(["age", "ages"], "{ age = 30 }")
            ages[sex] = read_age(node[name])[0]
    return Couples(read_amounts(node["count"])[0], read_age(node)[0], (ages[0], ages[1]))
