"""What a scenario leaves to be solved for: its `r0`, and a start from an equilibrium."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np

from ...model._errors import SakinoWarning, refuse
from ...model._scaling import with_infectivity
from ...model._system import FlowSystem
from .thresholds import Thresholds
from .undefined import Undefined


def settle(system: FlowSystem) -> FlowSystem:
    """The system with `r0` applied, `start` resolved to whole people with their ages, and both cleared."""
    target, start = system.r0, system.start
    system = replace(system, r0=None, start=None)
    with np.errstate(all="ignore"):
        if target is not None:
            try:
                system = _with_r0(system, target)
            except Undefined as reason:
                remedy = "Leave `r0` out, and give the infectivity itself."
                raise refuse("r0", target, f"this scenario's R0 cannot be set. {reason}", remedy) from None
        if start is not None:
            from .start import starting_cohorts

            system = replace(system, initial=starting_cohorts(system, start))
    return system


def _with_r0(system: FlowSystem, target: float) -> FlowSystem:
    """R0 is proportional to the infectivity unless parents pass the infection on. Then the secant method finds it."""
    thresholds = Thresholds(system)
    if not target:
        return _infectious(system, 0.0)
    if not thresholds.averaged_r0:
        raise Undefined("It is 0 whatever the infectivity, since in the long run nobody can be infected.")
    _warn_of_changing_forcing(thresholds)
    if thresholds.seasonal:  # the periodic operator is quickest to resolve near the right size
        system = _infectious(system, target / thresholds.averaged_r0)
        thresholds = Thresholds(system)
    carrying = set(thresholds.grids.wiring.carrying)
    level, excess, slope = 0.0, math.log(thresholds.r0 / target), 1.0
    if not any(branch.target in carrying for flow in thresholds.system.births for branch in flow.branches):
        return _infectious(system, math.exp(-excess))
    for _ in range(40):
        if abs(excess) < 1e-9:
            return _infectious(system, math.exp(level))
        step = float(np.clip(-excess / slope, -5.0, 5.0))
        level, before = level + step, excess
        excess = math.log(Thresholds(_infectious(system, math.exp(level))).r0 / target)
        slope = max((excess - before) / step, 1e-6)
    raise Undefined("Infection from parent to child alone gives more.")


def _infectious(system: FlowSystem, factor: float) -> FlowSystem:
    return replace(system, infections=tuple(with_infectivity(flow, factor) for flow in system.infections))


def _warn_of_changing_forcing(thresholds: Thresholds) -> None:
    wiring = thresholds.grids.wiring
    if not wiring.periodic and not np.allclose(wiring.forcing(np.zeros(())), wiring.lasting_forcing):
        message = "`r0` sets R0 as it is once the forcing has settled, which is not how it is at the start."
        warnings.warn(f"{message} To set that, give the infectivity itself.", SakinoWarning, stacklevel=2)
