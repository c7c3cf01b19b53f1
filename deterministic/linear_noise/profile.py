"""Over which ages each state's members must be told apart, and where most finely."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.flows import TransitionFlow
from ...model.instants import Instants
from ...model.laws import Law, PointMasses
from ...model.structure import Links, reachable
from ...model.system import FlowSystem
from ...numerics.arrays import Array, Floats

_DESERTED = 12.0  # Ages that fewer than exp(−12) reach are lumped together.
_SETTLED = 1e-5
_CERTAIN = 50.0  # This much cumulative hazard stands for infinitely much.
_SINGULAR = 2.0 ** -np.arange(80.0)


class AgeCurve(NamedTuple):
    """Something that depends on age, as a rate or as a weight."""

    at: Callable[[Floats], Array]
    breaks: Floats


class Survival:
    """The logarithm of a state's survival, with a cautious guess in place of forcing and crowding."""

    def __init__(self, system: FlowSystem, group: int, state: int, instants: Instants, counts: Floats) -> None:
        flows = system.structure.exits(state)
        self._hazards = [(flow.law[group], _cautious_factor(system, flow, group, counts)) for flow in flows]
        self._drops = [
            (one.ages, np.append(0.0, np.cumsum(np.log(np.maximum(1 - one.chances, np.exp(-_CERTAIN))))))
            for one in instants.exits[state]
        ]

    def __call__(self, ages: Floats) -> Floats:
        return self.ending(ages) + self.gradual(ages)

    def ending(self, ages: Floats) -> Floats:
        """Return the part that comes of hazards which grow infinite at some age."""
        return self._of(ages, ending=True)

    def gradual(self, ages: Floats) -> Floats:
        drops = (drop[np.searchsorted(at, ages, side="right")] for at, drop in self._drops)
        return sum(drops, self._of(ages, ending=False))

    def _of(self, ages: Floats, ending: bool) -> Floats:
        laws = ((law, factor) for law, factor in self._hazards if math.isfinite(law.end) == ending)
        spent = (factor * np.minimum(law.cumulative_hazard(ages), 1e9) for law, factor in laws)
        return -sum(spent, np.zeros_like(ages))


@dataclass(frozen=True, eq=False)
class Profile:
    """One state in one group. All arrays but `breaks` are over `grid`."""

    grid: Floats
    """Ages from 0 to `top`, so close that everything is smooth between neighbours."""
    deserted: bool
    """Whether next to no one gets beyond `top`. If not, nothing changes with age from there on."""
    breaks: Floats
    demand: Floats
    """The share of the cells that should lie below each age."""
    occupancy: Floats
    """The logarithm of a rough guess at how many are of each age."""
    survival: Survival

    @property
    def top(self) -> float:
        return float(self.grid[-1])


def profiles(system: FlowSystem, group: int, instants: Instants, counts: Floats) -> list[Profile]:
    """Return each state's profile. `counts` is the mean field (times, columns), for the size of any crowding."""
    states = range(len(system.states))
    starts = [(cohort.state, cohort.ages) for cohort in system.initial if cohort.group == group]
    span = max(system.horizon + max((_oldest(ages) for _, ages in starts), default=0.0), 1e-300)
    age_curves = [list(_age_curves(system, group, state, span)) for state in states]
    survivals = [Survival(system, group, state, instants, counts) for state in states]
    marks = [np.concatenate([instants.exit_ages(s), *(curve.breaks for curve in age_curves[s])]) for s in states]
    grid = _grid(span, np.concatenate([instants.ends, *marks, *(ages.breaks(span) for _, ages in starts)]), survivals)
    links = system.structure.kept_links
    occupancy = _occupancy(grid, np.array([survival(grid) for survival in survivals]), starts, links)
    occupancy = np.minimum(occupancy, _in_time(grid, system.horizon, starts))
    changes = [_changes(grid, age_curves[state], instants.exit_ages(state), occupancy[state]) for state in states]
    settles, needs_of = zip(*changes, strict=True)
    made = []
    for state in states:
        onward = reachable([state], links)
        settled = max(settles[other] for other in onward)
        deserted = min(int(np.flatnonzero(occupancy[state] > -_DESERTED).max(initial=0)) + 1, len(grid) - 1)
        kept = slice(min(settled, deserted) + 1)
        related = next(family for family in system.structure.age_families if state in family)
        breaks = np.unique(np.concatenate([marks[other] for other in related]))
        needs = [need[kept] for other in onward for need in needs_of[other]]
        demand = _demand(grid[kept], np.exp(occupancy[state, kept]), needs)
        inside = breaks[(breaks > 0) & (breaks < grid[kept][-1])]
        is_deserted = bool(occupancy[state, kept][-1] <= -_DESERTED)
        made.append(Profile(grid[kept], is_deserted, inside, demand, occupancy[state, kept], survivals[state]))
    return made


def _oldest(ages: Law) -> float:
    return float(ages.ages[-1] if isinstance(ages, PointMasses) else ages.age_at(np.array([_DESERTED]))[0])


def _age_curves(system: FlowSystem, group: int, state: int, span: float) -> Iterator[AgeCurve]:
    """Yield all that depends on the age of a member of `state`, besides point masses."""
    for law in (flow.law[group] for flow in system.structure.exits(state)):
        if law.rate is None and not isinstance(law, PointMasses):
            yield AgeCurve(law.hazard, law.breaks(span))
    for flow in system.infections:
        if flow.bands is not None and state in flow.banded_states:
            yield AgeCurve(partial(np.digitize, bins=flow.bands), flow.bands[1:])
    curves = [flow.susceptibility[group] for flow in system.infections if flow.source == state]
    curves += [by_group[group] for flow in system.flows for who, by_group in flow.by if who == state]
    yield from (AgeCurve(curve, curve.breaks(span)) for curve in curves if curve.constant is None)


def _cautious_factor(system: FlowSystem, flow: TransitionFlow, group: int, counts: Floats) -> float:
    forcing = flow.forcing[group](system.horizon * (np.arange(997) + 0.5) / 997)
    crowding = flow.crowding[group](counts[:, flow.among].sum(axis=1))
    return float(np.prod([max(values.min(), values.mean() / 4) for values in (forcing, crowding)]))


def _grid(span: float, marks: Floats, survivals: list[Survival]) -> Floats:
    spaced = [span * np.linspace(0, 1, 129), span * np.geomspace(1e-6, 1, 200), span * 1e-6 * _SINGULAR[1:]]
    grid = np.unique(np.concatenate([*spaced, marks[marks < span]]))
    for _ in range(5):
        fall = np.array([survival(grid) for survival in survivals])
        before = np.array([survival(np.nextafter(grid[1:], 0)) for survival in survivals])
        steep = ((fall[:, :-1] - before > 0.7) & (fall[:, :-1] > -2 * _DESERTED)).any(axis=0)
        if not steep.any():
            break
        grid = np.union1d(grid, np.linspace(grid[:-1][steep], grid[1:][steep], 17))
    return grid


def _occupancy(grid: Floats, survival: Floats, starts: list[tuple[int, Law]], links: Links) -> Floats:
    """Return (states, ages): the log of the best chance of reaching each age from any age of entry."""
    falls = np.minimum(-np.diff(survival, axis=1, prepend=0.0), _CERTAIN)
    hazard = np.cumsum(falls, axis=1)
    entry = np.where(grid == 0, 0.0, -1e6) + np.zeros_like(survival)
    for state, ages in starts:
        entry[state] = np.maximum(entry[state], np.log(np.maximum(ages.survival(np.nextafter(grid, 0)), 1e-300)))
    past_the_end = _CERTAIN * np.cumsum(falls > _CERTAIN - 1e-6, axis=1)
    for _ in range(len(links) + 1):
        occupancy = np.maximum.accumulate(entry - past_the_end + hazard, axis=1) - hazard
        for source, target in links:
            entry[target] = np.maximum(entry[target], occupancy[source])
    return occupancy


def _in_time(grid: Floats, horizon: float, starts: list[tuple[int, Law]]) -> Floats:
    """Return the log of the largest share that is old enough at the start to reach each age by the horizon."""
    earlier = np.nextafter(np.maximum(grid - horizon, 0.0), 0)
    shares = np.max([grid <= horizon, *(ages.survival(earlier) for _, ages in starts)], axis=0)
    return np.log(np.maximum(shares, 1e-300))


def _changes(grid: Floats, curves: list[AgeCurve], point_masses: Floats, occupancy: Floats) -> tuple[int, list[Floats]]:
    """Return the place in the grid from which nothing changes, and how much each curve matters at each age."""
    settled = int(np.searchsorted(grid, point_masses[point_masses <= grid[-1]].max(initial=0.0)))
    needs = []
    for curve in curves:
        values = np.nan_to_num(curve.at(grid), posinf=0.0)
        present = values * np.exp(occupancy)
        typical = np.sum(present[1:] * np.diff(grid)) / max(np.sum(np.exp(occupancy[1:]) * np.diff(grid)), 1e-300)
        differs = np.abs(values - values[-1]) > _SETTLED * typical
        settled = max(settled, int(np.flatnonzero(differs).max(initial=-1)) + 1)
        needs.append(np.abs(values - values[-1] * (settled < len(grid) - 1)) * np.exp(occupancy))
    return settled, needs


def _demand(grid: Floats, occupancy: Floats, needs: list[Floats]) -> Floats:
    """Return the share of the cells that should lie below each age.

    Two parts go by where people are, and one by where their rates change. Fourth roots keep the grading mild.
    """
    total = np.zeros(len(grid))
    for need, weight in [(occupancy, 2.0), *((need, 1 / len(needs)) for need in needs)]:
        below = np.append(0.0, np.cumsum(need[:-1] ** 0.25 * np.diff(grid)))
        total += weight * below / max(below[-1], 1e-300)
    return total / max(total[-1], 1e-300)
