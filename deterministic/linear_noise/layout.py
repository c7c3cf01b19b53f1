"""Which variable counts whom, and the jumps of those variables at the start and at point masses.

Those who share an age exactly (the initial cases, and those whom a point mass moves together) are a cohort with a
variable of its own, since a spike of density would be smeared on a mesh.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.instants import Instants, Path
from ...model.laws import Law, PointMasses
from ...model.structure import reachable
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Floats, Ints
from ...numerics.quadrature import gauss_cells
from .mesh import Members, Mesh, Place, cell_edges, counted_by
from .profile import profiles

_BEFORE_END = 1e-6
"""A continuous law's hazard is infinite at its end, so the few who come this near leave as if by a point mass."""
UNIT = 0
"""The variable that is always 1."""

_MOST_BIRTH_TIMES = 128
_SAME_TIME = 1e-11
NUMERICAL = -2
"""The cause of noise that stands in for detail finer than the mesh."""
START = -1
"""The cause of noise that is there at time 0."""


def instant(system: FlowSystem, time: float) -> float:
    """Return a sum of ages without its rounding error: an output time if it is as good as one."""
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
        """Yield (time, age) of each point mass that a cohort meets, and of the age at which it joins the mesh."""
        top, point_masses = self.profiles[state].top, self.instants.exit_ages(state)
        for age in (*point_masses[(point_masses > max(-born, 0.0)) & (point_masses < top)], top):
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
        """Yield (birth time, state) of the cohorts at time 0. Those who start past a law's end move on together."""
        for cohort in (cohort for cohort in self.system.initial if cohort.group == self.group):
            ages = np.nextafter(self.instants.ends, math.inf)
            if isinstance(cohort.ages, PointMasses):
                ages = cohort.ages.ages
                yield from ((-float(age), cohort.state) for age in ages)
            for age in ages:
                yield from ((0.0, state) for state in _restarted(self.instants.reaching(cohort.state, age)))


def _restarted(paths: list[Path]) -> set[int]:
    return {path.state for path in paths if path.state is not None and not path.kept}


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

    def change(self, members: Members, path: Path, leaves: bool, born: float | None, now: float | None) -> Place:
        """Return what one person's path adds to the variables, at each of the members' ages.

        `born` is the birth time that the members share, if any. `now` is the time, if all take their paths at once.
        """
        parts = [Place(members.place.variables, -members.place.values)] if leaves else []
        if path.state is not None:
            ages = members.ages if path.kept else np.zeros_like(members.ages)
            parts.append(self._place(path.state, ages, born if path.kept else now))
        for column, times in zip(*np.unique(path.columns, return_counts=True), strict=True):
            shape = (len(members.ages), 1)
            parts.append(Place(np.full(shape, self.counting[column][0]), np.full(shape, float(times))))
        return Place(np.hstack([part.variables for part in parts]), np.hstack([part.values for part in parts]))

    def _place(self, state: int, ages: Floats, born: float | None) -> Place:
        mesh = self.meshes[state]
        on_mesh = mesh.place(ages)
        if born is None or (state, born) not in self.cohorts:
            return on_mesh
        together = counted_by(self.cohorts[state, born], ages).place
        young = ages[:, None] < mesh.profile.top
        return Place(*(np.where(young, one, other) for one, other in zip(together, on_mesh, strict=True)))


class Jump(NamedTuple):
    """Each person that `variable` counts adds a random vector to the variables `changed`, independently."""

    variable: int
    changed: Ints
    mean: Floats
    covariance: Floats
    cause: int


def cause_at(plan: Plan, state: int, age: float) -> int:
    """Return the place in `system.flows` of the flow whose randomness acts at a point mass, or NUMERICAL."""
    flow = next((one.flow for one in plan.instants.exits[state] if one.chance(age)), None)
    certain = flow is None or len(plan.instants.reaching(state, age)) == 1
    return NUMERICAL if certain else plan.system.flows.index(flow)


def jumps(layout: Layout) -> Iterator[tuple[float, Jump]]:
    """Yield one group's jumps, each with its time."""
    plan = layout.plan
    for cohort in plan.system.initial:
        if cohort.group == plan.group:
            jump = _jump(UNIT, list(_starting(layout, cohort)), START)
            yield 0.0, jump._replace(mean=cohort.count * jump.mean, covariance=cohort.count * jump.covariance)
    for (state, born), variable in layout.cohorts.items():
        for time, age in plan.milestones(state, born):
            members = counted_by(variable, np.array([age]))
            paths = plan.instants.reaching(state, age)
            draws = [(np.array([path.chance]), layout.change(members, path, True, born, time)) for path in paths]
            yield time, _jump(variable, draws, cause_at(plan, state, age))


def apply_jumps(rows: Floats, together: list[Jump], cause: int | None) -> None:
    """Apply simultaneous jumps to the rows of `van_kampen`, in place. With a cause, only its noise is added."""
    size, variables = len(rows), [jump.variable for jump in together]
    before = rows[variables]
    for jump, row in zip(together, before, strict=True):
        rows[jump.changed] += np.outer(jump.mean, row)
    covariance = rows[:, :size]
    for jump, column, people in zip(together, covariance[:, variables].T, before[:, -1], strict=True):
        covariance[:, jump.changed] += np.outer(column, jump.mean)
        if cause in (None, jump.cause):
            covariance[np.ix_(jump.changed, jump.changed)] += people * jump.covariance


def _starting(layout: Layout, cohort: Cohort) -> Iterator[tuple[Floats, Place]]:
    instants, law = layout.plan.instants, cohort.ages
    if isinstance(law, PointMasses):
        pieces = [(np.array([age]), law.masses[[i]], -age) for i, age in enumerate(law.ages.tolist())]
    else:
        ages, masses = _points(law, np.union1d(layout.panels, instants.ends))
        stretch = np.searchsorted(instants.ends, ages, side="right")
        pieces = [(ages[stretch == index], masses[stretch == index], np.nan) for index in np.unique(stretch)]
    for ages, masses, born in pieces:
        for path in instants.reaching(cohort.state, float(ages[len(ages) // 2])):
            yield path.chance * masses, layout.change(counted_by(UNIT, ages), path, False, born, 0.0)


def _points(law: Law, panels: Floats) -> tuple[Floats, Floats]:
    """Return a continuous law as ages and masses, with each panel holding its exact share."""
    ages, weights = gauss_cells(panels, 4)
    shares = weights * (np.nan_to_num(law.density(ages), posinf=0.0) + 1e-200)
    below = law.cdf(panels)
    masses = np.diff(below)[:, None] * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    return np.append(ages, np.nextafter(panels[-1], np.inf)), np.append(masses, 1 - below[-1])


def _jump(variable: int, draws: list[tuple[Floats, Place]], cause: int) -> Jump:
    changed = np.unique(np.concatenate([change.variables.ravel() for _, change in draws]))
    chances = np.concatenate([chance for chance, _ in draws])
    vectors, first = np.zeros((len(chances), len(changed))), 0
    for chance, change in draws:
        rows = first + np.arange(len(chance))[:, None]
        np.add.at(vectors, (rows, np.searchsorted(changed, change.variables)), change.values)
        first += len(chance)
    mean = chances @ vectors
    vectors -= mean
    return Jump(variable, changed, mean, (vectors.T * chances) @ vectors, cause)
