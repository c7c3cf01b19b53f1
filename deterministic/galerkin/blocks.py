"""Which states share a clock, and what their mesh must resolve."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.curves import Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from ...model.laws import Law
from ...model.system import FlowSystem
from .coupling import Coupling
from .mesh import Demands, Hazard

_SPANS = 2.0 ** np.arange(-40, 1)


class Block(NamedTuple):
    """The states of one group that flows with `keep_age` join."""

    group: int
    demands: Demands


def blocks(coupling: Coupling) -> list[Block]:
    system, rate = coupling.system, pace(coupling.system)
    curves: dict[tuple[int, int], list[Curve]] = {}
    for term in coupling.rates.terms:
        curves.setdefault((term.group, term.state), []).append(term.weight)
    return [
        Block(group, _demands(system, states, group, [c for s in states for c in curves.get((group, s), [])], rate))
        for states in system.structure.age_families
        for group in range(system.n_groups)
    ]


def pace(system: FlowSystem) -> float:
    """A power of two near the fastest rate at which anything happens to one person."""
    rates = [0.0]
    makers: tuple[InfectionFlow | BirthFlow, ...] = (*system.infections, *system.births)
    for group in range(system.n_groups):
        for transition in system.transitions:
            rates.append(_law_pace(transition.law[group]) * _multiplier(system, transition, group)[1])
        for flow in makers:
            factor = _multiplier(system, flow, group)[1] * _exposure(system, flow, group)
            rates += [_curve_pace(curves[group], factor, system.horizon) for _, curves in flow.by]
    fastest = max(rate for rate in rates if math.isfinite(rate)) or 1 / system.horizon
    return 2.0 ** round(math.log2(fastest))


def _demands(system: FlowSystem, states: tuple[int, ...], group: int, curves: list[Curve], rate: float) -> Demands:
    transitions = [flow for flow in system.transitions if flow.source in states]
    susceptibility = [flow.susceptibility[group] for flow in system.infections if flow.source in states]
    banded = (flow.bands for flow in system.infections if flow.banded_states & set(states))
    bands = {float(edge) for edges in banded if edges is not None for edge in edges}
    return Demands(
        states=states,
        hazards=tuple(_hazard(system, flow, group) for flow in transitions),
        curves=tuple(curve for curve in dict.fromkeys(curves + susceptibility) if curve.constant is None),
        switches=(*susceptibility, *(flow.law[group] for flow in transitions if flow.keep_age)),
        bands=tuple(sorted(bands)),
        starts=tuple({one.ages: None for one in system.initial if one.group == group and one.state in states}),
        pace=rate,
    )


def _hazard(system: FlowSystem, flow: TransitionFlow, group: int) -> Hazard:
    leaves = not flow.keep_age or not flow.targets
    return Hazard(flow.source, flow.law[group], *_multiplier(system, flow, group), leaves)


def _multiplier(system: FlowSystem, flow: Flow, group: int) -> tuple[float, float]:
    """A low and a high guess at forcing × crowding."""
    forcing, crowding = flow.forcing[group], flow.crowding[group]
    least = most = 1.0
    if forcing.constant != 1:
        values = forcing(np.linspace(0.0, system.period or system.horizon, 257))
        least, most = float(values.mean() if system.period else values.min()), float(values.max())
    if crowding.constant != 1:
        values = crowding(max(system.population, 1.0) * np.array([0.3, 1.0, 3.0]))
        least, most = least * (crowding.constant or 1e-3 * values.min()), most * values.max()
    return float(least), float(most)


def _exposure(system: FlowSystem, flow: InfectionFlow | BirthFlow, group: int) -> float:
    """How many an infective could infect for a unit of infectivity."""
    if isinstance(flow, BirthFlow):
        return 1.0
    contacts = float(flow.matrix.sum(axis=1).max())
    susceptibility = float(flow.susceptibility[group](system.horizon * _SPANS).max()) or 1.0
    return contacts * susceptibility * (1.0 if flow.frequency else max(system.population, 1.0))


@lru_cache(maxsize=1024)
def _law_pace(law: Law) -> float:
    """1 over the age by which most have fired, or 0 if that is at once or never."""
    if law.rate is not None:
        return law.rate
    for ages in 2.0 ** np.arange(-40, 40).reshape(-1, 8):
        reached = law.cdf(ages) > 0.6
        if reached.any():
            return 1 / ages[reached.argmax()] if law.end > 0 and ages[reached.argmax()] > 2.0**-40 else 0.0
    return 0.0


@lru_cache(maxsize=1024)
def _curve_pace(curve: Curve, factor: float, horizon: float) -> float:
    """1 over the age by which an infective or a parent has had one offspring, or half of all that it has in the run."""
    if curve.constant is not None:
        return factor * curve.constant
    ages = horizon * _SPANS
    offspring = factor * curve.integral(ages)
    return float(1 / ages[np.argmax(offspring >= min(1.0, 0.5 * offspring[-1]))]) if offspring[-1] else 0.0
