"""Which variable counts whom.

Those who share an age exactly (the first cases, and those whom an atom moves together) are a cohort with a
variable of its own, since a spike of density would spread on a mesh.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator

import numpy as np

from ...model.instants import Instants, Path
from ...model.laws import PointMasses
from ...model.structure import reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .mesh import Members, Mesh, Place, cell_edges, counted_by
from .profile import profiles

_BEFORE_END = 1e-6
"""A continuous law's hazard is infinite at its end, so the few who come this near leave as if by a point mass."""
UNIT = 0
"""The variable that is always 1."""

_MOST_BIRTH_TIMES = 128
_SAME_TIME = 1e-11


def instant(system: FlowSystem, time: float) -> float:
    """A sum of ages, rid of its rounding: an output time if it is as good as one."""
    near = system.times[min(int(np.searchsorted(system.times, time * (1 - _SAME_TIME))), len(system.times) - 1)]
    return float(near) if abs(near - time) <= _SAME_TIME * time else float(f"{time:.12g}")


class Plan:
    """All about one group that is the same however fine the mesh."""

    def __init__(self, system: FlowSystem, group: int, counts: Floats) -> None:
        self.system, self.group = system, group
        self.instants = Instants(system, group, _BEFORE_END)
        self.profiles = profiles(system, group, self.instants, counts)
        self.cohorts = self._cohorts()
        """For each state, the times at which its cohorts were of age 0."""

    def milestones(self, state: int, born: float) -> Iterator[tuple[float, float]]:
        """(time, age) of each atom that a cohort meets, and of the age from which it needs no variable."""
        top, atoms = self.profiles[state].top, self.instants.exit_ages(state)
        for age in (*atoms[(atoms > max(-born, 0.0)) & (atoms < top)], top):
            time = instant(self.system, born + age)
            if time <= self.system.horizon:
                yield time, float(age)

    def _cohorts(self) -> list[list[float]]:
        links = self.system.structure.kept_links
        pending = sorted(set(self._first()))
        found: list[list[float]] = [[] for _ in self.system.states]
        births: set[float] = set()
        while pending and (len(births) < _MOST_BIRTH_TIMES or pending[0][0] in births):
            born, entered = heapq.heappop(pending)
            for state in reachable([entered], links):
                if self.profiles[state].top > max(-born, 0.0) and born not in found[state]:
                    found[state].append(born)
                    births.add(born)
                    for time, age in self.milestones(state, born):
                        for later in _restarted(self.instants.reaching(state, age)):
                            heapq.heappush(pending, (time, later))
        return found

    def _first(self) -> Iterator[tuple[float, int]]:
        """(birth time, state) of the cohorts at time 0. Those who start past a law's end move on together."""
        for cohort in (cohort for cohort in self.system.initial if cohort.group == self.group):
            ages = np.nextafter(self.instants.ends, math.inf)
            if isinstance(cohort.ages, PointMasses):
                ages = cohort.ages.ages
                yield from ((-float(age), cohort.state) for age in ages)
            for age in ages:
                yield from ((0.0, state) for state in _restarted(self.instants.reaching(cohort.state, age)))


def _restarted(fates: list[Path]) -> set[int]:
    return {fate.state for fate in fates if fate.state is not None and not fate.kept}


class Layout:
    """One group's variables, from `first` on, in the order of the columns that they add up to."""

    def __init__(self, plan: Plan, cells: int, first: int) -> None:
        self.plan = plan
        edges = [cell_edges(profile, cells) for profile in plan.profiles]
        self.panels = np.unique(np.concatenate([*edges, *(profile.grid for profile in plan.profiles)]))
        self.meshes: list[Mesh] = []
        self.cohorts: dict[tuple[int, float], int] = {}
        self.counting: list[list[int]] = []
        """For each column, the variables whose sum it is."""
        for state, profile in enumerate(plan.profiles):
            mesh = Mesh(profile, edges[state], self.panels, first)
            own = range(first + mesh.size, first + mesh.size + len(plan.cohorts[state]))
            self.meshes.append(mesh)
            self.cohorts |= {(state, born): variable for born, variable in zip(plan.cohorts[state], own, strict=True)}
            self.counting.append([first, *np.unique(mesh.place(edges[state][:-1]).variables[:, 0]), *own])
            first = own.stop
        totals = len(plan.system.columns) - len(plan.system.states)
        self.counting += [[first + index] for index in range(totals)]
        self.stop = first + totals

    def change(self, members: Members, fate: Path, leaves: bool, born: float | None, now: float | None) -> Place:
        """What one person's fate adds to the variables, at each of the members' ages.

        born: the birth time that the members share, if any. now: the time, if all meet their fate at once.
        """
        parts = [Place(members.place.variables, -members.place.values)] if leaves else []
        if fate.state is not None:
            ages = members.ages if fate.kept else np.zeros_like(members.ages)
            parts.append(self._place(fate.state, ages, born if fate.kept else now))
        for column, times in zip(*np.unique(fate.columns, return_counts=True), strict=True):
            shape = (len(members.ages), 1)
            parts.append(Place(np.full(shape, self.counting[column][0]), np.full(shape, float(times))))
        return Place(np.hstack([part.variables for part in parts]), np.hstack([part.values for part in parts]))

    def _place(self, state: int, ages: Floats, born: float | None) -> Place:
        mesh = self.meshes[state]
        spread = mesh.place(ages)
        if born is None or (state, born) not in self.cohorts:
            return spread
        together = counted_by(self.cohorts[state, born], ages).place
        young = ages[:, None] < mesh.profile.top
        return Place(
            np.where(young, together.variables, spread.variables), np.where(young, together.values, spread.values)
        )
