"""What a scenario leaves to be solved for: its `r0`, and a start from an equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.errors import ScenarioError, refuse
from ..model.scaling import with_infectivity
from ..model.system import FlowSystem, Start
from ..model.variants import with_forcing_held, without_importation
from ..numerics.roots import secant
from .equilibria.start import starting_cohorts
from .galerkin.coupling import lasting_level
from .thresholds.thresholds import SAME_R0, StartThresholds, Thresholds
from .undefined import Undefined


@np.errstate(all="ignore")
def settle(system: FlowSystem) -> tuple[FlowSystem, tuple[str, ...]]:
    """The system with `r0` applied, `start` resolved to whole people with their ages, both cleared; and warnings."""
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
    """R0 is proportional to the infectivity unless parents pass the infection on. Then the secant method finds it."""
    thresholds = thresholds_of(system)
    if not target:
        return _infectious(system, 0.0)
    if not thresholds.averaged_r0:
        raise Undefined("It is 0 whatever the infectivity, since nobody can be infected then.")
    if thresholds.seasonal:  # the periodic operator is quickest to resolve near the right size
        system = _infectious(system, target / thresholds.averaged_r0)
        thresholds = thresholds_of(system)
    carrying = set(thresholds.grids.coupling.carrying)
    if not any(branch.target in carrying for flow in thresholds.system.births for branch in flow.branches):
        return _infectious(system, math.exp(-math.log(thresholds.r0 / target)))

    def excess(log_factor: float) -> float:
        return math.log(thresholds_of(_infectious(system, math.exp(log_factor))).r0 / target)

    if (root := secant(excess, 0.0, 1.0, tolerance=1e-9, longest_step=5.0)) is None:
        raise Undefined("Infection from parent to child alone gives more.")
    return _infectious(system, math.exp(root))


def _infectious(system: FlowSystem, factor: float) -> FlowSystem:
    return replace(system, infections=tuple(with_infectivity(flow, factor) for flow in system.infections))


def _at_start(system: FlowSystem, start: Start | None) -> StartThresholds:
    """An endemic start has just the susceptibles that the infectivity leaves, so the disease-free one stands for it."""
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
