"""A model of pairs, turned into the fields of the structs of `layout`."""

from __future__ import annotations

import math

import numpy as np

from ...model.curves import Curve
from ...model.laws import Law
from ...model.pairs import INFECTIONS, MARRIAGES, PAIRS, SINGLES, AgeWeight, PairSystem
from ...numerics.arrays import Array, floats
from ...numerics.piecewise import through_points
from ..runtime.engine import Request
from ..runtime.fitting import Tables
from ..runtime.structs import Fields, Memory
from ..runtime.tables import new_bins, new_table
from .layout import CLOCKS, DURATION, SEX

_RAREST = 50.0
"""No exponential draw is this large."""


def model_fields(system: PairSystem, tables: Tables, memory: Memory) -> Fields:
    """Return the fields of a SIMULATION that describe the model."""
    ages = _age_reach(system)
    durations = system.horizon + _oldest(system.couples.durations)
    by_ages = {"forms_by": system.forms_by, "splits_by": system.splits_by, "births_by": system.births_by}
    weights = {name: [_weight(tables, memory, weight, ages)] for name, weight in by_ages.items()}
    cohorts = _cohorts(system, tables)
    return weights | {
        "sexes": memory.array(SEX, [_sex(system, tables, sex, max(ages)) for sex in (0, 1)]),
        "marriage": MARRIAGES.index(system.marriage),
        "forms": system.forms * weights["forms_by"][0]["bound"],
        "splits": [_rate(tables, system.splits, durations)],
        "births": [_rate(tables, system.births, durations)],
        "boys": system.boys,
        "acts": system.acts,
        "cohorts": cohorts,
        "starters": sum(cohort["count"] for cohort in cohorts),
    }


def record_fields(system: PairSystem, request: Request, memory: Memory) -> Fields:
    """Return the fields of a SIMULATION that say what to record."""
    histograms, n_bins = [], 0
    for state, edges in request.ages:
        clock, bins = CLOCKS.index(system.clock(state)), new_bins(memory, floats(edges), n_bins)
        histograms.append({"clock": clock, "members": _members(system, state, clock), "bins": bins})
        n_bins += len(edges) - 1
    return {
        "times": np.append(system.times, np.inf),
        "horizon": system.horizon,
        "columns": len(system.columns),
        "sums": np.ascontiguousarray(system.sums.T, np.int64),
        "histograms": histograms,
        "n_bins": n_bins,
    }


def _oldest(law: Law) -> float:
    return min(float(law.age_at(_RAREST)), 1e100)


def _age_reach(system: PairSystem) -> tuple[float, float]:
    """Return the ages that no man and no woman can pass within the run."""

    def reach(sex: int) -> float:
        first = max(_oldest(system.singles[sex].ages), _oldest(system.couples.ages[sex]))
        last, dies = first + system.horizon, system.dies[sex]
        spent = float(dies.cumulative_hazard(first)) + _RAREST
        return last if dies.cumulative_hazard(last) < spent else max(float(dies.age_at(spent)), first)

    return reach(0), reach(1)


def _sex(system: PairSystem, tables: Tables, sex: int, ages: float) -> Fields:
    initial = system.singles[2 + sex].infection_ages
    infection_ages = system.horizon + (_oldest(initial) if initial else 0.0)
    return {
        "retires": system.retires[sex],
        "recruits": system.recruits[sex],
        "dies": [_rate(tables, system.dies[sex], ages)],
        "aids": [_rate(tables, system.aids[sex], infection_ages)],
        "chance": tables.table(system.transmission[sex], infection_ages),
        "transmits": [_rate(tables, system.transmission[sex], infection_ages)],
    }


def _rate(tables: Tables, rate: Law | Curve, reach: float) -> Fields:
    constant = rate.rate if isinstance(rate, Law) else rate.constant
    return {"constant": -1.0, "clock": tables.clock(rate, reach)} if constant is None else {"constant": constant}


def _weight(tables: Tables, memory: Memory, weight: AgeWeight, reaches: tuple[float, float]) -> Fields:
    if weight.flat:
        return {"flat": True, "bound": 1.0}
    matrix = np.ones((1, 1)) if weight.table is None else np.array(weight.table.matrix)
    mean, sd = weight.gap or (0.0, math.inf)
    return {
        "bound": math.prod(map(_highest, weight.ages, reaches)) * float(matrix.max()),
        "male": tables.table(weight.ages[0], reaches[0]),
        "female": tables.table(weight.ages[1], reaches[1]),
        "gap_mean": mean,
        "per_gap_sd": 1 / sd,
        "band": new_table(memory, through_points(weight.bands, np.arange(len(matrix)), "step")),
        "bands": len(matrix),
        "matrix": matrix,
    }


def _highest(curve: Curve, reach: float) -> float:
    table = curve.table(reach)
    return float(np.append(table.bounds[1], table.tail)[table.edges <= reach].max())


def _cohorts(system: PairSystem, tables: Tables) -> list[Fields]:
    def clocks(**laws: Law | None) -> Fields:
        return {name: tables.clock(law, _oldest(law)) for name, law in laws.items() if law}

    couples = system.couples
    singles = [
        {"count": int(one.count), "sex": one.sex, "infected": bool(one.infection_ages)}
        | clocks(ages=one.ages, since=one.infection_ages)
        for one in system.singles
    ]
    ages = clocks(ages=couples.ages[0], partner_ages=couples.ages[1], since=couples.durations)
    return [*singles, {"count": int(couples.count), "sex": 2} | ages]


def _members(system: PairSystem, state: int, clock: int) -> int:
    """Return a histogram's bits: a state's singles and, unless it is a state of singles, the same people in pairs."""
    counted: Array = system.sums[:, state] > 0
    singles, pairs = (int(bits @ 2 ** np.arange(4)) for bits in (counted[SINGLES:PAIRS], counted[PAIRS:INFECTIONS]))
    return pairs << 8 if clock == DURATION else singles | (singles << 4 if pairs else 0)
