"""What a scenario leaves to be solved for: its `r0`, and a start from an equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..model.errors import ScenarioError, refuse
from ..model.laws import DensityLaw, fixed
from ..model.limits import COUNT
from ..model.scaling import largest_remainder, with_infectivity
from ..model.system import Cohort, FlowSystem, Start
from ..model.variants import carrying_states, initial_cases, with_cases_undone, with_forcing_held, without_importation
from ..numerics.roots import secant
from .equilibria.balance import FixedPoint
from .equilibria.equilibria import Equilibria
from .galerkin.coupling import lasting_level
from .galerkin.grid import Grid
from .galerkin.profiles import AgeProfile
from .thresholds.thresholds import SAME_R0, StartThresholds, Thresholds
from .undefined import Undefined


@np.errstate(all="ignore")
def settle(system: FlowSystem) -> tuple[FlowSystem, tuple[str, ...]]:
    """Return the system with `r0` and `start` applied and cleared, and any warnings."""
    target, start, at_start = system.r0, system.start, system.r0_at_start
    system = replace(system, r0=None, start=None, r0_at_start=False)
    if target is not None:
        try:
            system = _with_r0(system, target, partial(_at_start, start=start) if at_start else Thresholds)
        except Undefined as reason:
            remedy = "Leave `r0` out, and give the infectivity itself."
            remedy += "" if at_start else f" {_to_set_at_start(target)}"
            rule = f"this scenario's R0 {'at the start' if at_start else 'in the long run'} cannot be set. {reason}"
            raise refuse("r0", target, rule, remedy) from None
    warnings = _warnings(system, start, target) if target and not at_start else ()
    return system if start is None else replace(system, initial=starting_cohorts(system, start)), warnings


def _with_r0(system: FlowSystem, target: float, thresholds_of: Callable[[FlowSystem], Thresholds]) -> FlowSystem:
    """Return the system with R0 at the target. R0 is proportional to the infectivity unless parents infect children."""
    thresholds = thresholds_of(system)
    if not target:
        return _infectious(system, 0.0)
    if not thresholds.averaged_r0:
        raise Undefined("It is 0 whatever the infectivity, since nobody can be infected then.")
    if thresholds.seasonal:  # the periodic operator is quickest to resolve near the right size
        system = _infectious(system, target / thresholds.averaged_r0)
        thresholds = thresholds_of(system)
    carrying = set(thresholds.grids.coupling.carrying)
    if not any(carrying.intersection(flow.targets) for flow in thresholds.system.births):
        return _infectious(system, math.exp(-math.log(thresholds.r0 / target)))

    @cache
    def excess(log_factor: float) -> float:
        return math.log(thresholds_of(_infectious(system, math.exp(log_factor))).r0 / target)

    # The search starts above the root, since below it R0 may be that of the parents alone, and so have no slope.
    above = next((log_factor for log_factor in range(40) if excess(log_factor) >= 0), 0)
    if (root := secant(excess, above, 1.0, tolerance=1e-9, longest_step=5.0)) is None:
        raise Undefined("Infection from parent to child alone gives more.")
    return _infectious(system, math.exp(root))


def _infectious(system: FlowSystem, factor: float) -> FlowSystem:
    return replace(system, infections=tuple(with_infectivity(flow, factor) for flow in system.infections))


def _at_start(system: FlowSystem, start: Start | None) -> StartThresholds:
    """Return the thresholds at the start. Any equilibrium there is taken as the disease-free one.

    An endemic start has just the susceptibles that the infectivity leaves, and so could not set it.
    """
    if start is not None:
        free = Start("disease-free", 0.0)
        system = replace(system, initial=starting_cohorts(without_importation(system), free))
    return StartThresholds(system)


def _warnings(system: FlowSystem, start: Start | None, target: float) -> tuple[str, ...]:
    """Warn if R0 at the start is not what a bare `r0` set. The seasons of a declared period are no cause for that."""
    try:
        first = _at_start(system, start).r0
        if period := system.period:
            averaged = with_forcing_held(system, lambda curve: lasting_level(curve, period))
            ratio = _at_start(averaged, start).r0 / Thresholds(averaged).r0
        else:
            ratio = first / target
    except (Undefined, ScenarioError) as reason:
        found = f"R0 at the start has no value. {reason}"
    else:
        if abs(ratio - 1) <= SAME_R0:
            return ()
        found = f"R0 at the start is {first:.4g}. {_to_set_at_start(target) if first else ''}"
    return (
        f"`r0` = {target:g} sets R0 in the long run, once the forcing has settled and the infection-free population "
        f"has come to rest. {found.strip()}",
    )


def _to_set_at_start(target: float) -> str:
    return f'To set R0 at the start, write r0 = {{ value = {target:g}, at = "start" }}.'


def starting_cohorts(system: FlowSystem, start: Start) -> tuple[Cohort, ...]:
    """Return an equilibrium in whole people with their ages.

    Under periodic forcing it is the averaged model's. Under other forcing it is that of the forcing at time 0.
    """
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


def _chosen(equilibria: Equilibria, start: Start) -> FixedPoint:
    """Return the equilibrium asked for. A name means that of its kind with the highest prevalence, or most people."""
    fixed_points, grid = equilibria.fixed_points, equilibria.grids[0]
    if isinstance(start.equilibrium, int):
        if start.equilibrium >= len(fixed_points):
            raise Undefined(f"The model has {len(fixed_points)} equilibria, numbered from 0.")
        return fixed_points[start.equilibrium]
    endemic = start.equilibrium == "endemic"
    for point in reversed(fixed_points):
        if bool(point.on(grid)[0][grid.carrying].any()) == endemic:
            return point
    raise Undefined(" ".join([f"The model has no {start.equilibrium} equilibrium.", *equilibria.missing]))


def _cohorts(profile: AgeProfile, grid: Grid) -> list[Cohort]:
    """Return a profile's cohorts. Those who have been in a state for ever get the age from which no rate changes."""
    group, state, density = profile.group, profile.state, profile.density
    cohorts = [Cohort(state, group, profile.ancient, fixed(grid.axis[group, state].end))]
    if len(density.masses):
        cohorts.append(Cohort(state, group, float(density.cumulative[-1]), DensityLaw(density, "as at equilibrium")))
    return [cohort for cohort in cohorts if cohort.count > 0]


def _perturbed(system: FlowSystem, cohorts: list[Cohort], share: float) -> list[Cohort]:
    """Return the cohorts with the cases raised by a share, taken from their own group's susceptibles."""
    if not system.infections:
        return _times(cohorts, 1 + share)
    carrying = carrying_states(system)
    before = [cohort for cohort in cohorts if cohort.state in carrying]
    cases = _times(before or initial_cases(system), 1 + share)
    undone = _times(before, -share) if before else _times(cases, -1.0)
    others = with_cases_undone(system, [cohort for cohort in cohorts if cohort.state not in carrying], undone)
    if any(cohort.count < -0.5 for cohort in others):
        rule = "there are too few susceptibles at this equilibrium to turn into that many cases."
        raise refuse("start.perturb", share, rule, "Use a smaller share, or fewer initial cases.")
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
    had_cases, has_cases = (any(one.state in system.infected for one in some) for some in (cohorts, whole))
    if start.perturb > -1 and had_cases and not has_cases:
        rule = "in whole people, nobody is infected at this equilibrium."
        raise refuse("start.equilibrium", start.equilibrium, rule, "Use a larger population, with scaled().")
    return tuple(sorted(whole, key=lambda cohort: (cohort.state, cohort.group)))
