"""Lays a plan out as the structs of `layout`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.curves import ONE, Curve
from ...model.flows import AnyFlow, BirthFlow, Branch, InfectionFlow, TransitionFlow
from ...model.laws import Law, PointMasses
from ...numerics.arrays import Array
from ..rates import WeightedCount, band_edges, crowding_population, force_of_infection, source_of, weighted_counts
from ..runtime.random import new_generator
from ..runtime.structs import Fields, Memory, address
from .families import Family, Profile
from .layout import BLOCK, END, FAMILY, FLOW, HAZARDS, NEVER, POINT_MASS, POOL, SIMULATION, STEP, TIE, YOUNG
from .plan import FamilyPlan, Plan, control_channels, generations, has_feedback, has_memory

_FIRST_BLOCKS = 256
_MEMO_BYTES = 2**22
_LEAST_ROWS, _ROWS_WITHOUT_AGES = 2**12, 2**6


class Builder:
    """Makes one thread's structs for a plan. `root` is the SIMULATION."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.system, self.memory = plan, plan.system, Memory()
        self._groups, families = self.system.n_groups, [own.family for own in plan.families]
        self.chunks: list[Array] = []
        """The arrays that hold blocks and their counts."""
        self.blocks = [0] * len(families)
        self._channels, self._n_channels = control_channels(self.system)
        self.homes = {s: (place, at) for place, family in enumerate(families) for at, s in enumerate(family.states)}
        """By state, the place of its family and its own place in that."""
        self.families = self.memory.new(FAMILY, len(families))
        self._inflows = [np.zeros((2, len(family.states), self._groups)) for family in families]
        self._profiles = [{Profile(ONE): 0} for _ in families]
        self._sections: list[list[Any]] = [
            sorted(self.system.transitions, key=lambda flow: flow.source),
            [flow for flow in self.system.births if any(flow.rate)],
            sorted(self.system.infections, key=lambda flow: flow.source),
            [flow for flow in self.system.births if flow.by],
        ]
        self.order = [flow for section in self._sections for flow in section]
        self._capped = [flow for flow in self.order if plan.tables.is_capped(flow)]
        first_infection = len(self._sections[0]) + len(self._sections[1])
        self.flows = self.memory.array(FLOW, [self._flow(f, at >= first_infection) for at, f in enumerate(self.order)])
        for place, own in enumerate(plan.families):
            self._fill_family(place, own)
        self.root = self.memory.new(SIMULATION, **self._sizes(), **self._recording())

    def family_of(self, state: int) -> Array:
        return self.families[self.homes[state][0] :]

    def add_blocks(self, place: int, count: int) -> None:
        """Put new blocks at the front of a family's free list."""
        family = self.families[place:]
        blocks = self._chain(int(family["width"][0]), count)
        blocks["next"][-1] = family["free"][0]
        family["free"][0] = address(blocks)
        family["spare"][0] += count
        self.blocks[place] += count

    def _chain(self, width: int, count: int) -> Array:
        """Return empty blocks, each of which links to the next."""
        blocks, counts = self.memory.new(BLOCK, count), np.zeros((count, 2, width))
        blocks["counts"] = address(counts) + counts.strides[0] * np.arange(count)
        blocks["shown"] = blocks["counts"] + counts.strides[1]
        blocks["next"], blocks["size"] = address(blocks) + blocks.itemsize * np.arange(1, count + 1), 1
        self.chunks += [blocks, counts]
        return blocks

    def _sizes(self) -> Fields:
        system, ends = self.system, np.cumsum([len(section) for section in self._sections])
        room = max([len(self.order), *(len(flow.branches) for flow in system.flows)])
        return {
            **dict(zip(("first_arrival", "first_infection", "first_birth", "n_flows"), ends, strict=True)),
            **dict(zip(("cuts", "cut_times", "outputs"), self.plan.cuts, strict=True)),
            **{name: np.zeros(room) for name in ("weights", "shares", "parts")},
            **{name: np.zeros(len(system.columns) * self._groups) for name in ("tally", "apart")},
            **{name: new_generator() for name in ("generator", "side_generator")},
            "unit": self.plan.step / STEP,
            "n_outputs": len(self.plan.times),
            "groups": self._groups,
            "early": np.zeros(self._groups),
            "margin": 8,
            "columns": len(system.columns),
            "families": self.families,
            "n_families": len(self.families),
            "flows": self.flows,
            "generations": generations(system),
            "feedback": has_feedback(system),
            "crowded": any(flow.crowded for flow in system.flows),
            "watching": bool(self._capped),
        }

    def _recording(self) -> Fields:
        plan, histograms, bins = self.plan, [], 0
        for state, edges in plan.request.ages:
            where = {"family": self.family_of(state), "member": self.homes[state][1], "offset": bins}
            histograms.append(where | {"edges": plan.ticks(edges), "bins": len(edges) - 1})
            bins += len(edges) - 1
        return {
            "histograms": histograms,
            "n_bins": bins,
            "channels": self._n_channels,
            "control_edges": np.append(plan.control_edges, np.inf),
            "n_controls": self._n_channels * (len(plan.control_edges) + 1) if plan.request.controls else 0,
        }

    def _flow(self, flow: AnyFlow, has_force: bool) -> Fields:
        """Return a FLOW. A birth flow has one for its births without a parent, and one with a force for the rest."""
        place, source = self.system.flows.index(flow), source_of(flow)
        fields = {
            **{name: np.zeros(self._groups) for name in ("fired", "deferred", "crowd", "drift")},
            "source": -1 if source is None else source,
            "keep_age": flow.keep_age,
            "factor": np.ones(self._groups),
            "branches": [self._branch(flow, to, self._channels[place, way]) for way, to in enumerate(flow.branches)],
            "odds": [branch.probability for branch in flow.branches],
            "rate": list(flow.rate) if isinstance(flow, BirthFlow) else [],
            "band_at": -1,
            "channel": self._channels[place, 0],
        }
        if isinstance(flow, TransitionFlow) and has_memory(flow) and self.plan.request.controls:
            fields["age_scale"] = max(self.plan.tables.median(flow.law[0]) / self.plan.step, 1.0) * STEP
        return fields | (self._force(flow) if has_force else {}) | self._forcing_and_crowding(flow)

    def _branch(self, flow: AnyFlow, branch: Branch, channel: int) -> Fields:
        fields: Fields = {"column": branch.column, "channel": channel, "target": -1}
        if destinations := [to for group in range(self._groups) if (to := branch.destination(group))]:
            target = destinations[0].state
            place, member = self.homes[target]
            fields |= {"target": target, "groups": [to.group for to in destinations], "family": self.family_of(target)}
            fields["into"] = self._inflows[place][int(flow.keep_age), member]
        return fields

    def _forcing_and_crowding(self, flow: AnyFlow) -> Fields:
        tables, population = self.plan.tables, crowding_population(flow)
        way = population.direction(flow)
        capped = [(at, other) for at, other in enumerate(self.order) if flow in self._capped and other in self._capped]
        return {
            "among": list(population.states),
            "direction": way,
            "rivals": [at for at, other in capped if population.direction(other) == way],
            "outrun_at": -1.0,
            "forced": flow.forced,
            "crowded": flow.crowded,
            "forcing": [address(tables.clock(curve, tables.horizon)) for curve in flow.forcing if flow.forced],
            "crowding": [address(tables.table(c, tables.crowding_reach(c))) for c in flow.crowding if flow.crowded],
        }

    def _force(self, flow: AnyFlow) -> Fields:
        """Return the fields for a force of infection, or for fertility, whose classes are the groups."""
        classes, fields = self._groups, dict[str, Any](stride=1)
        if isinstance(flow, InfectionFlow):
            force = force_of_infection(flow)
            banded = force.populations[0].states if force.populations and force.populations[0].band else ()
            classes = len(force.matrix)
            fields = self._places_in_row(flow, flow.source, flow.susceptibility) | {
                "stride": flow.first_class(1),
                "frequency": bool(force.populations),
                "contacts": np.array(force.matrix.T, float, order="C"),
                "band_counts": [self.plain_count(flow, state, classes) for state in banded],
            }
        fields |= {
            name: np.zeros(classes + 1) for name in ("force", "infectivity", "counted", "population", "shortfall")
        }
        counts = [self._weighted_count(flow, count, classes) for count in weighted_counts(flow)]
        return fields | {"weighted_counts": counts, "classes": classes}

    def plain_count(self, flow: AnyFlow, state: int, classes: int) -> Fields:
        """Return a WEIGHTED_COUNT in which everyone in a state counts as 1."""
        return self._weighted_count(flow, WeightedCount(state, (ONE,) * self._groups), classes)

    def _weighted_count(self, flow: AnyFlow, count: WeightedCount, classes: int) -> Fields:
        infections = self.system.infections
        entered = {target for other in infections if other.keep_age for target in other.targets}
        return self._places_in_row(flow, *count) | {
            "family": self.family_of(count.state),
            "state": count.state,
            "slot": self.homes[count.state][1] * self._groups,
            "flat": band_edges(flow) is None and not count.depends_on_age,
            "changes_in_b": count.state in entered | {other.source for other in infections},
            "older": np.zeros(classes + 1),
        }

    def _places_in_row(self, flow: AnyFlow, state: int, curves: tuple[Curve, ...]) -> Fields:
        """Return where a row of the state's family has the curves, and the flow's bands."""
        home, bands = self.homes[state][0], band_edges(flow)
        family, known = self.plan.families[home].family, self._profiles[home]
        at = [known.setdefault(family.profile(curve, state, [group]), len(known)) for group, curve in enumerate(curves)]
        if bands is None:
            return {"at": at, "band_at": -1}
        return {"at": at, "band_at": known.setdefault(family.profile(bands, state, range(self._groups)), len(known))}

    def _fill_family(self, place: int, own: FamilyPlan) -> None:
        family, plan, (arriving, moving) = own.family, self.plan, self._inflows[place]
        fixed = self._chain(arriving.size, 4)
        fixed["level"] = YOUNG, YOUNG, POOL, END
        fixed["steady_until"][2], fixed["steady_age"][2] = NEVER, own.settled + STEP
        fields = self._members(family)
        fields |= _memo(max(fields["row_size"], len(self._profiles[place])), own.settled > 0)
        fields |= {name: getattr(own, name) for name in ("settled", "narrows", "levels", "marks", "recorded", "leaves")}
        fields |= {"fresh": fixed, "newest": fixed[1:], "pool": fixed[2:], "arriving": arriving, "moving": moving}
        self.memory.fill(
            self.families[place:],
            **fields,
            **{name: np.zeros(arriving.size) for name in ("arrived", "passing")},
            width=arriving.size,
            n_leaves=len(own.leaves),
            cohorts=[self._cohort(*cohort) for cohort in own.cohorts],
            profiles=[self._profile(profile) for profile in self._profiles[place]],
            plateaus=np.append(plan.ticks(family.plateaus(plan.tables.reach, 4 * plan.step)), [NEVER, NEVER]),
            zones=own.zones.tolist(),
            remembers=own.recorded,
            leaves_by_age=bool(family.laws),
            independent=own.settled > 0 and family.is_independent,
            susceptible=any(flow.source in family.states for flow in self.system.infections),
            instant=any((plan.ticks(law.point_masses[0]) <= TIE).any() for law in family.laws),
        )
        self.add_blocks(place, 2 * len(own.leaves) + _FIRST_BLOCKS)

    def _members(self, family: Family) -> Fields:
        members: list[Fields] = []
        found: dict[tuple[int, tuple[Law, ...]], Fields] = {}
        row_size = 0
        for state in family.states:
            kinds = [family.laws_of(state, group) for group in range(self._groups)]
            for laws in dict.fromkeys(kinds):
                found[state, laws] = self._state_laws(state, laws) | {"at": row_size}
                row_size += HAZARDS + 2 * len(laws)
            at, ends = ([found[state, laws][name] for laws in kinds] for name in ("at", "end"))
            members.append({"state": state, "laws_at": at, "ends": ends})
            for name, section in (("transitions", self._sections[0]), ("infections", self._sections[2])):
                own = [flow for flow in section if flow.source == state]
                members[-1] |= {name: self.flows[self.order.index(own[0]) if own else 0 :], f"n_{name}": len(own)}
        return {"members": members, "size": len(members), "state_laws": list(found.values()), "row_size": row_size}

    def _state_laws(self, state: int, laws: tuple[Law, ...]) -> Fields:
        rows = [self._law(flow, law) for flow, law in zip(self.system.structure.exits(state), laws, strict=True)]
        masses = sorted(
            (age, place, chance)
            for place, law in enumerate(laws)
            for age, chance in zip(self.plan.ticks(law.point_masses[0]), law.point_masses[1], strict=True)
        )
        table = self.memory.new(POINT_MASS, len(masses) + 1)
        table["age"], table["law"], table["chance"] = zip(*masses, (NEVER + NEVER // 2, 0, 0.0), strict=True)
        return {
            "laws": rows,
            "point_masses": table,
            "mass_ages": [age for age, _, _ in masses],
            "end": min((row["end"] for row in rows), default=NEVER),
            "memoryless": not any(row["clock"] for row in rows),
            "entered_with_age": self.system.structure.is_entered_with_age(state),
        }

    def _law(self, flow: TransitionFlow, law: Law) -> Fields:
        return {
            "clock": 0 if isinstance(law, PointMasses) or law.rate is not None else self.plan.tables.age_clock(law),
            "rate": law.rate or 0.0,
            "end": int(self.plan.ticks(law.end)),
            "discrete": isinstance(law, PointMasses),
            "modulated": flow.forced or flow.crowded,
        }

    def _profile(self, profile: Profile) -> Fields:
        shape, plan, (ages, present) = profile.shape, self.plan, profile.occupancy()
        fields = {"cuts": np.append(plan.ticks(ages), 2 * NEVER), "n_cuts": len(ages), "present": present}
        if not isinstance(shape, Curve):
            return fields | {"edges": plan.ticks(shape).tolist()}
        constant = shape.constant
        return fields | ({"clock": plan.tables.age_clock(shape)} if constant is None else {"constant": constant})

    def _cohort(self, place: int, chances: Array) -> Fields:
        cohort = self.system.initial[place]
        where = {"state": cohort.state, "group": cohort.group, "slot": self.homes[cohort.state][1] * self._groups}
        return where | {"count": cohort.count, "chances": chances, "stream": place}


def _memo(row_size: int, aged: bool) -> Fields:
    fitting = 1 << (_MEMO_BYTES // (8 * row_size + 24)).bit_length() - 1
    rows = max(fitting, _LEAST_ROWS) if aged else _ROWS_WITHOUT_AGES
    memo = {"memo": np.zeros(rows * row_size), "memo_keys": np.zeros(3 * rows, np.int64), "memo_mask": rows - 1}
    return memo | {"row_size": row_size}
