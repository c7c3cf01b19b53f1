"""Instants at which many people each meet a fate of their own: the start, and a cohort reaching an atom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.laws import Law, PointMasses
from ...model.system import Cohort
from ...numerics.arrays import Floats, Ints
from ...numerics.quadrature import gauss_cells
from .layout import UNIT, Layout, Plan
from .mesh import Place, counted_by

NUMERICAL = -2
"""The cause of noise that stands in for detail finer than the mesh."""
START = -1
"""The cause of noise that is there at time 0."""


class Kick(NamedTuple):
    """Each head that `variable` counts adds a random vector to the variables `changed`, independently."""

    variable: int
    changed: Ints
    mean: Floats
    covariance: Floats
    cause: int


def cause_at(plan: Plan, state: int, age: float) -> int:
    flow = plan.instants.first_to_fire(state, age)
    certain = flow is None or len(plan.instants.reaching(state, age)) == 1
    return NUMERICAL if certain else plan.system.flows.index(flow)


def kicks(layout: Layout) -> Iterator[tuple[float, Kick]]:
    """One group's, each with its time."""
    plan = layout.plan
    for cohort in plan.system.initial:
        if cohort.group == plan.group:
            kick = _kick(UNIT, list(_starting(layout, cohort)), START)
            yield 0.0, kick._replace(mean=cohort.count * kick.mean, covariance=cohort.count * kick.covariance)
    for (state, born), variable in layout.cohorts.items():
        for time, age in plan.milestones(state, born):
            members = counted_by(variable, np.array([age]))
            fates = plan.instants.reaching(state, age)
            draws = [(np.array([fate.chance]), layout.change(members, fate, True, born, time)) for fate in fates]
            yield time, _kick(variable, draws, cause_at(plan, state, age))


def apply(rows: Floats, together: list[Kick], cause: int | None) -> None:
    """Change the kernel's rows in place. With a cause, only its noise is added."""
    size, variables = len(rows), [kick.variable for kick in together]
    before = rows[variables]
    for kick, row in zip(together, before, strict=True):
        rows[kick.changed] += np.outer(kick.mean, row)
    covariance = rows[:, :size]
    for kick, column, heads in zip(together, covariance[:, variables].T, before[:, -1], strict=True):
        covariance[:, kick.changed] += np.outer(column, kick.mean)
        if cause in (None, kick.cause):
            covariance[np.ix_(kick.changed, kick.changed)] += heads * kick.covariance


def _starting(layout: Layout, cohort: Cohort) -> Iterator[tuple[Floats, Place]]:
    instants, law = layout.plan.instants, cohort.ages
    if isinstance(law, PointMasses):
        pieces = [
            (np.array([age]), np.array([mass]), -float(age)) for age, mass in zip(law.ages, law.masses, strict=True)
        ]
    else:
        ages, masses = _points(law, np.union1d(layout.panels, instants.ends))
        stretch = np.searchsorted(instants.ends, ages, side="right")
        pieces = [(ages[stretch == index], masses[stretch == index], np.nan) for index in np.unique(stretch)]
    for ages, masses, born in pieces:
        for fate in instants.reaching(cohort.state, float(ages[len(ages) // 2])):
            yield fate.chance * masses, layout.change(counted_by(UNIT, ages), fate, False, born, 0.0)


def _points(law: Law, panels: Floats) -> tuple[Floats, Floats]:
    """A continuous law as masses at points, each panel holding its exact share."""
    ages, weights = gauss_cells(panels, 4)
    shares = weights * (np.nan_to_num(law.density(ages), posinf=0.0) + 1e-200)
    below = law.cdf(panels)
    masses = np.diff(below)[:, None] * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    return np.append(ages, np.nextafter(panels[-1], np.inf)), np.append(masses, 1 - below[-1])


def _kick(variable: int, draws: list[tuple[Floats, Place]], cause: int) -> Kick:
    changed = np.unique(np.concatenate([change.variables.ravel() for _, change in draws]))
    chances = np.concatenate([chance for chance, _ in draws])
    vectors, first = np.zeros((len(chances), len(changed))), 0
    for chance, change in draws:
        rows = first + np.arange(len(chance))[:, None]
        np.add.at(vectors, (rows, np.searchsorted(changed, change.variables)), change.values)
        first += len(chance)
    mean = chances @ vectors
    vectors -= mean
    return Kick(variable, changed, mean, (vectors.T * chances) @ vectors, cause)
