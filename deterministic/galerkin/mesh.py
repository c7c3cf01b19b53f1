"""The cells of age for each age family: the states of one group between which people keep their age.

Edges stand at every jump. From age 0 and from each jump in a fast rate the cells double in width, which
resolves exp(−rate × age) to 1e-10 for any rate up to the model's rate scale. Cells are then split until each curve's
integral is right to 1e-9. The mesh ends where the rates have settled or nobody is left; beyond it they are constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...model.curves import Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow
from ...model.laws import Law
from ...model.system import FlowSystem
from ...numerics.arrays import Array, Floats, floats
from ...numerics.quadrature import gauss_rule
from ..undefined import Undefined
from .asymptotes import fades, landmarks, law_settling_point, settling_point
from .coupling import Coupling

LIGHT = -1
"""The level of a mesh that is good to about five digits, for work that takes many steps in time."""
_GONE = 1e8  # a cumulative hazard that stands for infinity
_MOST_BREAKS = 400
_MOST_CELLS = 20_000
_OCTAVE = 2.0 ** (np.arange(1, 9) / 8)
_SPANS = 2.0 ** np.arange(-40, 1)


class Hazard(NamedTuple):
    state: int
    law: Law
    least: float
    most: float
    """Bounds on what multiplies it."""
    leaves: bool
    """Whether all whom it moves leave the family."""


class Requirements(NamedTuple):
    """All that a mesh must resolve."""

    states: tuple[int, ...]
    hazards: tuple[Hazard, ...]
    curves: tuple[Curve, ...]
    switches: tuple[Curve | Law, ...]
    """Those among the curves and laws at whose jumps a fast rate may set in."""
    bands: tuple[float, ...]
    starts: tuple[Law, ...]
    """The laws of the initial ages."""
    rate_scale: float
    """The fastest rate in the model, roughly."""


class Mesh(NamedTuple):
    edges: Floats
    settled: bool
    """Whether the rates beyond the last edge are the true ones."""


@lru_cache(maxsize=256)
def mesh(needs: Requirements, level: int) -> Mesh:
    """Return the mesh of a level. Higher levels reach further into a tail that never settles."""
    ages, losses, settled = _extent(needs, level)
    if (end := float(ages[-1])) == 0:
        return Mesh(np.zeros(1), settled)
    breaks = [curve.breaks(end) for curve in needs.curves] + [hazard.law.breaks(end) for hazard in needs.hazards]
    optional = np.unique(np.concatenate([[], *breaks]))
    few = optional if len(optional) <= _MOST_BREAKS else np.empty(0)
    cuts = np.concatenate([[0.0, end], needs.bands, _point_mass_ages(needs), few])
    edges = _graded(np.unique(cuts[cuts <= end]), needs)
    test = _ErrorTest(needs, ages, losses, *((6, 3e-6) if level == LIGHT else (8, 1e-9)))
    return Mesh(split_until(edges, test.too_wide, optional), settled)


def split_until(edges: Floats, too_wide: Callable[[Floats, Floats], Array], breaks: Floats) -> Floats:
    """Split cells until none is too wide, at a break where one is near the middle."""
    left, right = edges[:-1], edges[1:]
    while len(left):
        wide = too_wide(left, right) & (right - left > np.maximum(1e-10 * right, 1e-200))
        left, right = left[wide], right[wide]
        middle = np.where(left == 0, right / 4, (left + right) / 2)
        if len(breaks):
            after = np.minimum(np.searchsorted(breaks, middle), len(breaks) - 1)
            for near in (breaks[np.maximum(after - 1, 0)], breaks[after]):
                middle = np.where((near > left) & (near < right), near, middle)
        edges = np.union1d(edges, middle)
        left, right = np.append(left, middle), np.append(middle, right)
        if len(edges) > _MOST_CELLS:
            raise Undefined(f"A curve varies too quickly to follow in {_MOST_CELLS:,} cells.")
    return edges


def misfit(
    function: Callable[[Floats], Floats], integral: Callable[[Floats], Floats], left: Floats, right: Floats, nodes: int
) -> tuple[Floats, Floats]:
    """Return the error of each cell's quadrature, and the function's integral up to the cell's end."""
    cell, width = element(nodes), right - left
    values = function(left[:, None] + width[:, None] * cell.nodes)
    start, inside, stop = integral(np.stack([left, left + 0.37 * width, right]))
    whole = np.abs(width * (values @ cell.weights) - (stop - start))
    part = np.abs(width * (values @ cell.weights_until(0.37)) - (inside - start))
    return np.maximum(whole, 1e-3 * part) - 1e-13 * stop, stop


def _total_hazard(law: Law, ages: Floats) -> Floats:
    return np.minimum(-np.log(law.survival(ages)) if len(law.point_masses[0]) else law.cumulative_hazard(ages), _GONE)


def _extent(needs: Requirements, level: int) -> tuple[Floats, Floats, bool]:
    """Return ages up to the mesh's end, a lower bound on −log survival at each, and whether the rates settle there."""
    fading = [curve for curve in needs.curves if math.isinf(curve.settles) and fades(curve)]
    cut_short = (settling_point(curve) * (1 + 0.3 * level) for curve in fading)
    fixed = max([0.0, *needs.bands, *map(settling_point, needs.curves), *cut_short])
    ends = [law_settling_point(hazard.law) for hazard in needs.hazards]
    last, farthest = max([fixed, *ends]), 1e11 * 3**level / needs.rate_scale
    depth = 18.0 if level == LIGHT else 50.0 + 12 * level
    oldest = max((float(landmarks(law)[-1]) for law in needs.starts if last), default=0.0)
    ages, losses, at_risk = [0.0], [0.0], 0.0
    while ages[-1] < min(last, farthest) and at_risk < depth and losses[-1] < _GONE:
        probes = np.append(ages[-1], np.minimum(max(ages[-1], 0.25 / needs.rate_scale) * _OCTAVE, last))
        totals = [_total_hazard(hazard.law, probes) for hazard in needs.hazards]
        for age, loss in zip(probes[1:], _least_loss(needs, totals, len(probes) - 1), strict=True):
            if at_risk < depth and losses[-1] < _GONE and age > ages[-1]:
                at_risk += loss if ages[-1] >= oldest else 0.0
                ages.append(age)
                losses.append(losses[-1] + loss)
        spent = (end <= ages[-1] or total[-1] >= _GONE for end, total in zip(ends, totals, strict=True))
        if ages[-1] >= fixed and all(spent):
            break
    return floats(ages), floats(losses) - np.interp(oldest, ages, losses), ages[-1] >= last


def _least_loss(needs: Requirements, totals: list[Floats], size: int) -> Floats:
    by_state = {state: np.zeros(size) for state in needs.states}
    for hazard, total in zip(needs.hazards, totals, strict=True):
        if hazard.leaves:
            by_state[hazard.state] += hazard.least * np.where(total[1:] < _GONE, np.diff(total), _GONE)
    return floats(np.min(list(by_state.values()), axis=0))


def _point_mass_ages(needs: Requirements) -> Floats:
    """Return the ages at which a law fires, and those that whole cohorts start at."""
    starts = [ages for law in needs.starts if len(ages := law.point_masses[0]) <= 8]
    return np.concatenate([[], *starts, *(hazard.law.point_masses[0] for hazard in needs.hazards)])


def _graded(cuts: Floats, needs: Requirements) -> Floats:
    """Return the cuts, with more edges at doubling distances after age 0 and after each jump."""
    end = cuts[-1]
    jumps = [points for part in needs.switches if len(points := part.breaks(end)) <= _MOST_BREAKS // 4]
    origins = np.unique(np.concatenate([[0.0], needs.bands, *jumps]))
    origins = origins[origins < end]
    steps = 3 / needs.rate_scale * 2.0 ** np.arange(max(math.ceil(math.log2(end * needs.rate_scale / 3)), 1))
    points = (origins[:, None] + steps)[1.1 * steps < np.diff(origins, append=end)[:, None]]
    place = np.searchsorted(cuts, points)
    apart = np.minimum(cuts[place] - points, points - cuts[place - 1]) > 0.1 / needs.rate_scale
    return np.union1d(cuts, points[apart])


class _ErrorTest:
    """Says which cells are too wide for the curves and the hazards."""

    def __init__(self, needs: Requirements, ages: Floats, losses: Floats, nodes: int, tolerance: float) -> None:
        self._nodes, self._tolerance = nodes, tolerance
        self._requirements, self._ages, self._losses = needs, ages, np.clip(losses, 0.0, 200.0)
        typical = min(ages[min(int(np.searchsorted(losses, 5.0)), len(ages) - 1)], 1e3 / needs.rate_scale)
        self._curves = {curve: float(curve.integral(typical)) for curve in needs.curves if curve.constant is None}
        self._hazards = [hazard for hazard in needs.hazards if not len(hazard.law.point_masses[0])]

    def too_wide(self, left: Floats, right: Floats) -> Array:
        # The root of survival, since a falling epidemic gives the old more weight than their numbers.
        weight = np.exp(-self._losses[np.searchsorted(self._ages, left, side="right") - 1] / 2)
        errors, effects = np.zeros(len(left)), self._requirements.rate_scale * (right - left)
        for curve, scale in self._curves.items():
            error, total = misfit(curve, curve.integral, left, right, self._nodes)
            errors, effects = np.fmax(errors, error / np.maximum(total, scale)), effects + np.fmin(total / scale, 1.0)
        losses = {state: np.zeros((2, len(left))) for state in self._requirements.states}
        for state, law, _, most, _ in self._hazards:
            before, after = most * law.cumulative_hazard(np.stack([left, right]))
            losses[state] += np.where(after < _GONE, [before, after], 0.0)
            effects = effects + np.minimum(after, 1.0)
            if law.rate is None:
                error = misfit(law.hazard, law.cumulative_hazard, left, right, self._nodes)[0]
                error = most * error / np.maximum(after, 1.0)
                ending = np.exp(-before) * np.minimum(self._requirements.rate_scale * (right - left), 1.0)
                errors = np.fmax(errors, np.where(after < _GONE, error, ending))
        # The first cell holds each curve's exact integral, so its error is of second order.
        wide = errors * weight * np.where(left == 0, np.minimum(effects, 1.0), 1.0) > self._tolerance
        for before, after in losses.values():
            wide |= after - before > 3.5 + np.where(before < 80, np.minimum(0.75 * before, 5.0), 3 * before)
        return wide


class Family(NamedTuple):
    """The states of one group that flows with `keep_age` join."""

    group: int
    needs: Requirements


def families(coupling: Coupling) -> list[Family]:
    system, rate = coupling.system, rate_scale(coupling.system)
    curves: dict[tuple[int, int], list[Curve]] = {}
    for term in coupling.rates.terms:
        curves.setdefault((term.group, term.state), []).append(term.weight)
    found = []
    for states, group in product(system.structure.age_families, range(system.n_groups)):
        weights = [curve for state in states for curve in curves.get((group, state), [])]
        found.append(Family(group, _requirements(system, states, group, weights, rate)))
    return found


def rate_scale(system: FlowSystem) -> float:
    """Return a power of two near the fastest rate at which anything happens to one person."""
    rates = [0.0]
    makers: tuple[InfectionFlow | BirthFlow, ...] = (*system.infections, *system.births)
    for group in range(system.n_groups):
        for transition in system.transitions:
            rates.append(_law_rate(transition.law[group]) * _multiplier(system, transition, group)[1])
        for flow in makers:
            factor = _multiplier(system, flow, group)[1] * _infections_per_infectivity(system, flow, group)
            rates += [_offspring_rate(curves[group], factor, system.horizon) for _, curves in flow.by]
    fastest = max(rate for rate in rates if math.isfinite(rate)) or 1 / system.horizon
    return 2.0 ** round(math.log2(fastest))


def _requirements(
    system: FlowSystem, states: tuple[int, ...], group: int, curves: list[Curve], rate: float
) -> Requirements:
    transitions = [flow for flow in system.transitions if flow.source in states]
    susceptibility = [flow.susceptibility[group] for flow in system.infections if flow.source in states]
    banded = (flow.bands for flow in system.infections if flow.banded_states & set(states))
    bands = {float(edge) for edges in banded if edges is not None for edge in edges}
    hazards = (
        Hazard(flow.source, flow.law[group], *_multiplier(system, flow, group), not (flow.keep_age and flow.targets))
        for flow in transitions
    )
    return Requirements(
        states=states,
        hazards=tuple(hazards),
        curves=tuple(curve for curve in dict.fromkeys(curves + susceptibility) if curve.constant is None),
        switches=(*susceptibility, *(flow.law[group] for flow in transitions if flow.keep_age)),
        bands=tuple(sorted(bands)),
        starts=tuple({one.ages: None for one in system.initial if one.group == group and one.state in states}),
        rate_scale=rate,
    )


def _multiplier(system: FlowSystem, flow: Flow, group: int) -> tuple[float, float]:
    """Return a low and a high guess at forcing × crowding."""
    forcing, crowding = flow.forcing[group], flow.crowding[group]
    least = most = 1.0
    if forcing.constant != 1:
        values = forcing(np.linspace(0.0, system.period or system.horizon, 257))
        least, most = float(values.mean() if system.period else values.min()), float(values.max())
    if crowding.constant != 1:
        values = crowding(max(system.population, 1.0) * np.array([0.3, 1.0, 3.0]))
        least, most = least * (crowding.constant or 1e-3 * values.min()), most * values.max()
    return float(least), float(most)


def _infections_per_infectivity(system: FlowSystem, flow: InfectionFlow | BirthFlow, group: int) -> float:
    """Return how many an infective could infect for a unit of infectivity."""
    if isinstance(flow, BirthFlow):
        return 1.0
    contacts = float(flow.matrix.sum(axis=1).max())
    susceptibility = float(flow.susceptibility[group](system.horizon * _SPANS).max()) or 1.0
    return contacts * susceptibility * (1.0 if flow.frequency else max(system.population, 1.0))


@lru_cache(maxsize=1024)
def _law_rate(law: Law) -> float:
    """Return 1 over the age by which most have left, or 0 if that is at once or never."""
    if law.rate is not None:
        return law.rate
    for ages in 2.0 ** np.arange(-40, 40).reshape(-1, 8):
        reached = law.cdf(ages) > 0.6
        if reached.any():
            return 1 / ages[reached.argmax()] if law.end > 0 and ages[reached.argmax()] > 2.0**-40 else 0.0
    return 0.0


@lru_cache(maxsize=1024)
def _offspring_rate(curve: Curve, factor: float, horizon: float) -> float:
    """Return 1 over the age by which a case or a parent has had one offspring, or half of all it has in the run."""
    if curve.constant is not None:
        return factor * curve.constant
    ages = horizon * _SPANS
    offspring = factor * curve.integral(ages)
    return float(1 / ages[np.argmax(offspring >= min(1.0, 0.5 * offspring[-1]))]) if offspring[-1] else 0.0


class Element(NamedTuple):
    """One cell of the discontinuous Galerkin scheme, on [0, 1].

    The unknowns are the people N_i = weight_i × width × density at Gauss's nodes. Ageing in a cell of width h is

        dN/dt = transport N / h + entry × inflow,      outflow = exit · N / h,

    which conserves people exactly. With p nodes it has order 2p − 1 at the edges and for integrals, and is L-stable.
    """

    nodes: Floats
    weights: Floats
    entry: Floats
    exit: Floats
    transport: Floats
    series: Floats
    """Column i is the Legendre series of the polynomial that is 1 at node i and 0 at the others."""

    def basis(self, u: Floats) -> Floats:
        """Return each node's polynomial at u, in a last axis."""
        return legendre.legvander(2 * u - 1, len(self.nodes) - 1) @ self.series

    def weights_until(self, u: float) -> Floats:
        """Return the quadrature weights for [0, u]."""
        return legendre.legval(2 * u - 1, legendre.legint(self.series, lbnd=-1)) / 2


@cache
def element(size: int) -> Element:
    points, weights = gauss_rule(size, -1.0, 1.0)
    series = floats(np.linalg.inv(legendre.legvander(points, size - 1)))
    slopes = 2 * legendre.legval(points, legendre.legder(series))
    left, right = legendre.legval(-1.0, series), legendre.legval(1.0, series)
    leaving = 2 * right / weights
    transport = floats(slopes - np.outer(right, leaving))
    return Element((points + 1) / 2, weights / 2, floats(left), leaving, transport, series)
