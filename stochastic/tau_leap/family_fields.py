"""The fields of a FAMILY that describe its laws, its curves and its start."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.curves import Curve
from ...model.flows import TransitionFlow
from ...model.laws import Law, PointMasses
from .families import Family, Reading
from .layout import ATOM, COHORT, HAZARDS, LAW, MEMBER, NEVER, PROFILE, STAY, TIE
from .plan import Layout

if TYPE_CHECKING:
    from .world import World

Fields = dict[str, Any]

_MEMO_BYTES = 2**22
_LEAST_ROWS, _ROWS_WITHOUT_AGES = 2**12, 2**6


def family_fields(world: World, layout: Layout, readings: list[Reading]) -> Fields:
    family, plan = layout.family, world.plan
    fields = _members(world, family) | _start(world, layout)
    fields |= {name: getattr(layout, name) for name in ("settled", "narrows", "zones", "levels", "marks", "recorded")}
    fields |= _memo(max(fields["row_size"], len(readings)), layout.settled > 0)
    return fields | {
        "profiles": world.records(PROFILE, [_profile(world, reading) for reading in readings]),
        "n_profiles": len(readings),
        "plateaus": np.append(plan.ticks(family.plateaus(plan.tables.reach, 4 * plan.step)), [NEVER, NEVER]),
        "n_zones": len(layout.zones),
        "remembers": layout.recorded,
        "leaves_by_age": bool(family.laws),
        "aloof": layout.settled > 0 and family.is_aloof,
        "susceptible": any(flow.source in family.states for flow in world.system.infections),
        "instant": any((plan.ticks(law.point_masses[0]) <= TIE).any() for law in family.laws),
    }


def _memo(row_size: int, aged: bool) -> Fields:
    fitting = 1 << (_MEMO_BYTES // (8 * row_size + 24)).bit_length() - 1
    rows = max(fitting, _LEAST_ROWS) if aged else _ROWS_WITHOUT_AGES
    memo = {"memo": np.zeros(rows * row_size), "memo_keys": np.zeros(3 * rows, np.int64), "memo_mask": rows - 1}
    return memo | {"row_size": row_size}


def _members(world: World, family: Family) -> Fields:
    members: list[Fields] = []
    stays: dict[tuple[int, tuple[Law, ...]], Fields] = {}
    row_size = 0
    for state in family.states:
        kinds = [family.laws_of(state, group) for group in range(world.system.n_groups)]
        for laws in dict.fromkeys(kinds):
            stays[state, laws] = _stay(world, family.system.structure.exits(state), laws) | {
                "fed": family.system.structure.is_entered_with_age(state),
                "at": row_size,
            }
            row_size += HAZARDS + 2 * len(laws)
        at, ends = np.array([[stays[state, laws][name] for laws in kinds] for name in ("at", "end")], np.int64)
        members.append({"state": state, "stay_at": at, "ends": ends} | world.exits_of(state))
    return {
        "members": world.records(MEMBER, members),
        "size": len(members),
        "stays": world.records(STAY, list(stays.values())),
        "n_stays": len(stays),
        "row_size": row_size,
    }


def _stay(world: World, flows: tuple[TransitionFlow, ...], laws: tuple[Law, ...]) -> Fields:
    rows = [_law(world, flow, law) for flow, law in zip(flows, laws, strict=True)]
    atoms = sorted(
        (age, place, chance)
        for place, law in enumerate(laws)
        for age, chance in zip(world.plan.ticks(law.point_masses[0]), law.point_masses[1], strict=True)
    )
    table = world.memory.new(ATOM, len(atoms) + 1)
    table["age"], table["law"], table["chance"] = zip(*atoms, (NEVER + NEVER // 2, 0, 0.0), strict=True)
    return {
        "laws": world.records(LAW, rows),
        "n_laws": len(laws),
        "point_masses": table,
        "atom_ages": table["age"].copy(),
        "n_atoms": len(atoms),
        "end": min((row["end"] for row in rows), default=NEVER),
        "memoryless": not any(row["clock"] for row in rows),
    }


def _law(world: World, flow: TransitionFlow, law: Law) -> Fields:
    return {
        "clock": 0 if isinstance(law, PointMasses) or law.rate is not None else world.age_clock(law),
        "rate": law.rate or 0.0,
        "end": int(world.plan.ticks(law.end)),
        "atomic": isinstance(law, PointMasses),
        "modulated": flow.forced or flow.crowded,
    }


def _profile(world: World, reading: Reading) -> Fields:
    shape, ticks = reading.shape, world.plan.ticks
    ages, present = reading.occupancy()
    fields = {"cuts": np.append(ticks(ages), 2 * NEVER), "n_cuts": len(ages), "present": present}
    if not isinstance(shape, Curve):
        return fields | {"edges": ticks(shape), "n_edges": len(shape)}
    return fields | ({"clock": world.age_clock(shape)} if shape.constant is None else {"constant": shape.constant})


def _start(world: World, layout: Layout) -> Fields:
    rows = []
    for place, chances in layout.cohorts:
        cohort = world.system.initial[place]
        where = {"state": cohort.state, "group": cohort.group, "slot": world.slot_of(cohort.state)}
        rows.append(where | {"count": cohort.count, "chances": chances, "stream": place})
    cohorts = {"cohorts": world.records(COHORT, rows), "n_cohorts": len(rows)}
    return cohorts | {"leaves": layout.leaves, "n_leaves": len(layout.leaves)}
