"""A model of pairs as plain tables, which can be pickled, and from which each thread makes its own structs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...model.curves import Curve
from ...model.laws import Law
from ...model.pairs import INFECTIONS, MARRIAGES, PAIRS, SINGLES, AgeWeight, PairSystem
from ...numerics.arrays import Array, Floats, floats
from ...numerics.piecewise import Piecewise, through_points
from ..runtime.engine import Request
from ..runtime.fitting import Clock, curve_clock, law_clock
from ..runtime.structs import Memory, Struct
from ..runtime.tables import new_clock, new_table
from . import layout

_RAREST = 50.0
"""No exponential draw is this large."""

_law_clock = lru_cache(maxsize=32)(law_clock)


@dataclass(frozen=True)
class Records:
    """An array of structs, each given by its fields. A field may be Records, a Piecewise or a Clock."""

    kind: str
    """The struct's name in `layout`."""
    fields: tuple[dict[str, Any], ...]


def build(memory: Memory, value: Any) -> Any:
    """What a struct's field holds for a value."""
    if isinstance(value, Piecewise):
        return new_table(memory, value)
    if isinstance(value, tuple):
        return new_clock(memory, value)
    if not isinstance(value, Records):
        return value
    struct: Struct = getattr(layout, value.kind)
    records = memory.new(struct, max(len(value.fields), 1))
    for index, fields in enumerate(value.fields):
        memory.fill(records[index:], **{key: build(memory, field) for key, field in fields.items()})
    return records


def model_fields(system: PairSystem) -> dict[str, Any]:
    """The fields of a WORLD that describe the model."""
    ages = _age_reach(system)
    durations = system.horizon + _oldest(system.couples.durations)
    weights = {name: _weight(getattr(system, name), ages) for name in ("forms_by", "splits_by", "births_by")}
    blocks = _blocks(system)
    return weights | {
        "sexes": Records("SEX", tuple(_sex(system, sex, max(ages)) for sex in (0, 1))),
        "marriage": MARRIAGES.index(system.marriage),
        "forms": system.forms * weights["forms_by"].fields[0]["bound"],
        "splits": _law_rate(system.splits, durations),
        "births": _curve_rate(system.births, durations),
        "boys": system.boys,
        "acts": system.acts,
        "blocks": blocks,
        "starters": sum(block["count"] for block in blocks.fields),
    }


def record_fields(system: PairSystem, request: Request) -> dict[str, Any]:
    """The fields of a WORLD that say what to record."""
    offsets = np.cumsum([0, *(len(edges) - 1 for _, edges in request.ages)])
    histograms = tuple(
        _histogram(system, state, edges) | {"offset": offset}
        for (state, edges), offset in zip(request.ages, offsets, strict=False)
    )
    return {
        "times": np.append(system.times, np.inf),
        "horizon": system.horizon,
        "columns": len(system.columns),
        "sums": np.ascontiguousarray(system.sums.T, np.int64),
        "histograms": Records("HISTOGRAM", histograms),
        "n_histograms": len(histograms),
        "bins": int(offsets[-1]),
    }


def _oldest(law: Law) -> float:
    return min(float(law.age_at(_RAREST)), 1e100)


def _age_reach(system: PairSystem) -> tuple[float, float]:
    """The ages that no man and no woman can pass within the run."""

    def reach(sex: int) -> float:
        first = max(_oldest(system.singles[sex].ages), _oldest(system.couples.ages[sex]))
        last, dies = first + system.horizon, system.dies[sex]
        spent = float(dies.cumulative_hazard(first)) + _RAREST
        return last if dies.cumulative_hazard(last) < spent else max(float(dies.age_at(spent)), first)

    return reach(0), reach(1)


def _sex(system: PairSystem, sex: int, ages: float) -> dict[str, Any]:
    seeds = system.singles[2 + sex].infection_ages
    infection_ages = system.horizon + (_oldest(seeds) if seeds else 0.0)
    return {
        "retires": system.retires[sex],
        "recruits": system.recruits[sex],
        "dies": _law_rate(system.dies[sex], ages),
        "aids": _law_rate(system.aids[sex], infection_ages),
        "chance": system.transmission[sex].table(infection_ages),
        "transmits": _curve_rate(system.transmission[sex], infection_ages),
    }


def _law_rate(law: Law, reach: float) -> Records:
    varying = law.rate is None
    return Records(
        "RATE", ({"constant": -1.0, "clock": _law_clock(law, reach)} if varying else {"constant": law.rate},)
    )


def _curve_rate(curve: Curve, reach: float) -> Records:
    varying = curve.constant is None
    fields = {"constant": -1.0, "clock": curve_clock(curve, reach)} if varying else {"constant": curve.constant}
    return Records("RATE", (fields,))


def _weight(weight: AgeWeight, reaches: tuple[float, float]) -> Records:
    if weight.flat:
        return Records("WEIGHT", ({"flat": True, "bound": 1.0},))
    tables = [curve.table(reach) for curve, reach in zip(weight.ages, reaches, strict=True)]
    matrix = np.ones((1, 1)) if weight.table is None else np.array(weight.table.matrix)
    mean, sd = weight.gap or (0.0, math.inf)
    fields = {
        "bound": math.prod(map(_highest, tables, reaches)) * float(matrix.max()),
        "male": tables[0],
        "female": tables[1],
        "gap_mean": mean,
        "per_gap_sd": 1 / sd,
        "band": through_points(weight.bands, np.arange(len(matrix)), "step"),
        "bands": len(matrix),
        "matrix": matrix,
    }
    return Records("WEIGHT", (fields,))


def _highest(table: Piecewise, reach: float) -> float:
    return float(np.append(table.bounds[1], table.tail)[table.edges <= reach].max())


def _blocks(system: PairSystem) -> Records:
    blocks: list[dict[str, Any]] = [
        {"count": int(one.count), "sex": one.sex, "ages": _ages(one.ages)}
        | ({"infected": True, "since": _ages(one.infection_ages)} if one.infection_ages else {})
        for one in system.singles
    ]
    couples = system.couples
    clocks = zip(("ages", "partner_ages", "since"), (*couples.ages, couples.durations), strict=True)
    blocks.append({"count": int(couples.count), "sex": 2} | {name: _ages(law) for name, law in clocks})
    return Records("BLOCK", tuple(blocks))


def _ages(law: Law) -> Clock:
    return _law_clock(law, _oldest(law))


def _histogram(system: PairSystem, state: int, edges: Floats) -> dict[str, Any]:
    finite = floats(edges)[np.isfinite(edges)]
    starts = np.union1d(0.0, finite[finite > 0])
    clock = layout.CLOCKS.index(system.clock(state))
    return {
        "clock": clock,
        "members": _members(system, state, clock),
        "bin": through_points(starts, np.searchsorted(finite, starts, side="right"), "step"),
        "bins": len(edges) - 1,
    }


def _members(system: PairSystem, state: int, clock: int) -> int:
    """A state that counts people takes its singles and, unless it is a state of singles, the same people in pairs."""
    counted: Array = system.sums[:, state] > 0
    singles, pairs = (int(bits @ 2 ** np.arange(4)) for bits in (counted[SINGLES:PAIRS], counted[PAIRS:INFECTIONS]))
    return pairs << 8 if clock == layout.DURATION else singles | (singles << 4 if pairs else 0)
