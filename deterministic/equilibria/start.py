"""A start from an equilibrium, in whole people with their ages.

Under periodic forcing it is the averaged model's equilibrium. Under other forcing it is that of the forcing at time 0.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...model.errors import refuse
from ...model.laws import DensityLaw, fixed
from ...model.limits import COUNT
from ...model.scaling import largest_remainder
from ...model.system import Cohort, FlowSystem, Start
from ...model.variants import carrying_states, initial_cases, with_cases_undone, with_forcing_held
from ..galerkin.coupling import lasting_level
from ..galerkin.grid import Grid
from ..galerkin.profiles import AgeProfile
from ..thresholds.thresholds import Thresholds
from ..undefined import Undefined
from .balance import Rest
from .equilibria import Equilibria


def starting_cohorts(system: FlowSystem, start: Start) -> tuple[Cohort, ...]:
    period = system.period
    held = with_forcing_held(system, lambda curve: lasting_level(curve, period) if period else float(curve(0.0)))
    equilibria = Equilibria(held, Thresholds(held))
    try:
        counts, ages = equilibria.population(_chosen(equilibria, start))
    except Undefined as reason:
        remedy = "See the equilibria with `analyze` on the scenario without [start], or give the counts yourself."
        raise refuse("start.equilibrium", start.equilibrium, str(reason), remedy) from None
    cohorts = [cohort for profile in ages for cohort in _cohorts(profile, equilibria.grids[0])]
    cohorts = _perturbed(system, cohorts, start.perturb)
    cohorts += [cohort for cohort in system.initial if np.isinf(counts[cohort.group, cohort.state])]
    return _whole(system, cohorts, start)


def _chosen(equilibria: Equilibria, start: Start) -> Rest:
    """By name, the one of its kind with the highest prevalence, or with the most people."""
    rests, grid = equilibria.rests, equilibria.grids[0]
    if isinstance(start.equilibrium, int):
        if start.equilibrium >= len(rests):
            raise Undefined(f"The model has {len(rests)} equilibria, numbered from 0.")
        return rests[start.equilibrium]
    endemic = start.equilibrium == "endemic"
    for rest in reversed(rests):
        if bool(rest.on(grid)[0][grid.carrying].any()) == endemic:
            return rest
    raise Undefined(" ".join([f"The model has no {start.equilibrium} equilibrium.", *equilibria.missing]))


def _cohorts(profile: AgeProfile, grid: Grid) -> list[Cohort]:
    """Those who have been in a state for ever are given the age from which no rate changes."""
    group, state, density = profile.group, profile.state, profile.density
    cohorts = [Cohort(state, group, profile.ancient, fixed(grid.clock[group, state].end))]
    if len(density.masses):
        cohorts.append(Cohort(state, group, float(density.cumulative[-1]), DensityLaw(density, "as at equilibrium")))
    return [cohort for cohort in cohorts if cohort.count > 0]


def _perturbed(system: FlowSystem, cohorts: list[Cohort], share: float) -> list[Cohort]:
    """New cases come from the susceptibles of their own group, so that each group keeps its size."""
    if not system.infections:
        return _times(cohorts, 1 + share)
    carrying = carrying_states(system)
    before = [cohort for cohort in cohorts if cohort.state in carrying]
    cases = _times(before or initial_cases(system), 1 + share)
    undone = _times(before, -share) if before else _times(cases, -1.0)
    others = with_cases_undone(system, [cohort for cohort in cohorts if cohort.state not in carrying], undone)
    if any(cohort.count < -0.5 for cohort in others):
        rule = "there are too few susceptibles at this equilibrium to turn into that many cases."
        raise refuse("start.perturb", share, rule, "Use a smaller share, or fewer first cases.")
    return [*cases, *others]


def _times(cohorts: Iterable[Cohort], factor: float) -> list[Cohort]:
    return [replace(cohort, count=cohort.count * factor) for cohort in cohorts]


def _whole(system: FlowSystem, cohorts: list[Cohort], start: Start) -> tuple[Cohort, ...]:
    counts, groups = np.array([cohort.count for cohort in cohorts]), np.array([cohort.group for cohort in cohorts])
    if counts.sum() > COUNT:
        rule = f"it holds {counts.sum():.3g} people, and the most is {COUNT:.0e}."
        raise refuse("start.equilibrium", start.equilibrium, rule, "Use a smaller population.")
    for group in np.unique(groups):
        counts[groups == group] = largest_remainder(np.maximum(counts[groups == group], 0.0))
    whole = tuple(replace(cohort, count=float(count)) for cohort, count in zip(cohorts, counts, strict=True) if count)
    if (
        start.perturb > -1
        and any(c.state in system.infected for c in cohorts)
        and not any(c.state in system.infected for c in whole)
    ):
        rule = "in whole people, nobody is infected at this equilibrium."
        raise refuse("start.equilibrium", start.equilibrium, rule, "Use a larger population, with scaled().")
    return tuple(sorted(whole, key=lambda cohort: (cohort.state, cohort.group)))
