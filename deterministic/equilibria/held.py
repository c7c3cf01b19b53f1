"""Equilibria at which P is held at a jump in `crowding`, whose value is then whatever between its two keeps P there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...model.curves import Constant, Curve
from ...model.flows import Flow
from ...model.system import FlowSystem
from ...model.variants import with_flows
from ...numerics.arrays import Floats
from ..galerkin.limits import jumps
from ..thresholds.thresholds import Thresholds
from .equilibria import Equilibria, EquilibriumState


class Jump(NamedTuple):
    curve: Curve
    among: tuple[int, ...]
    level: float
    before: float
    after: float


def crowding_jumps(system: FlowSystem) -> list[Jump]:
    curves = dict.fromkeys((curve, flow.among) for flow in system.flows for curve in flow.crowding)
    return [Jump(curve, among, *jump) for curve, among in curves for jump in jumps(curve)]


def held_at(system: FlowSystem, jump: Jump) -> Iterator[EquilibriumState]:
    """Those that continue the first and the last equilibrium of the system with that crowding held constant."""

    @cache
    def search(value: float) -> Equilibria:
        def held(flow: Flow) -> Flow:
            curves = (Constant(value) if (one, flow.among) == jump[:2] else one for one in flow.crowding)
            return replace(flow, crowding=tuple(curves))

        return Equilibria(constant := with_flows(system, held), Thresholds(constant))

    def excess(value: float, place: int) -> float:
        rests = search(value).rests
        people = search(value).population(rests[place])[0][:, list(jump.among)].sum() if rests else 0.0
        return float(min(people / jump.level - 1, 1.0))

    found: list[Floats] = []
    for place in (0, -1):
        if excess(jump.before, place) * excess(jump.after, place) < 0:
            value = optimize.brentq(excess, jump.before, jump.after, (place,), rtol=1e-8, maxiter=20, disp=False)
            if abs(excess(value, place)) < 1e-6:
                counts, ages = search(value).population(search(value).rests[place])
                if not any(np.allclose(counts, other) for other in found):
                    found.append(counts)
                    yield EquilibriumState(counts, ages, np.empty(0, complex), None, None)
