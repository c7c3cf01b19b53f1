"""The law of the total infectivity X of one infected person, as a quadrature with positive weights.

A *spell* runs from one restart of the age to the next. Its nodes are Gauss points of the age of leaving,
on panels that follow the laws' quantiles, every break, and the growth of X itself.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...model.curves import Curve
from ...model.errors import ScenarioError
from ...model.flows import TransitionFlow
from ...model.laws import Law
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ...numerics.quadrature import gauss_cells, gauss_rule

_POINTS = 6
_LEVELS = np.concatenate([np.geomspace(1e-12, 0.25, 28), np.arange(0.5, 6, 0.5), np.arange(6, 37, 1.5)])
_MOST_NODES = 6_000_000
_LONGEST_CHAIN = 12


class Measure(NamedTuple):
    """Values of X, and their chances."""

    values: Floats
    weights: Floats

    def moment(self, power: int) -> float:
        return float(self.weights @ self.values**power)


class TotalInfectivity:
    """`infectivity`: by state, the curves whose sum is the rate at which one given susceptible is hit."""

    def __init__(self, system: FlowSystem, infectivity: dict[int, list[Curve]], susceptibles: float) -> None:
        self._system, self._infectivity, self._susceptibles = system, infectivity, max(susceptibles, 1.0)

    def spell(self, state: int, ages: Law) -> dict[int | None, Measure]:
        """Return X over one spell, by the infected state that follows it at age 0, or None if none does."""
        parts: dict[int | None, list[Measure]] = defaultdict(list)
        start, weights = _age_nodes(ages, self._breaks(state, min(ages.end, 1e12)))
        for end, measure in self._sojourn(state, start, np.zeros(len(start)), weights, 0):
            parts[end].append(measure)
        return {end: Measure(*np.concatenate(some, axis=1)) for end, some in parts.items()}

    def _sojourn(
        self, state: int, ages: Floats, so_far: Floats, weights: Floats, depth: int
    ) -> Iterator[tuple[int | None, Measure]]:
        exits = self._system.structure.exits(state)
        edges = self._edges(state, [flow.law[0] for flow in exits], ages)
        if depth > _LONGEST_CHAIN or len(ages) * len(edges) * _POINTS > _MOST_NODES:
            raise ScenarioError(
                "The final-size law cannot follow an age through this many states. Let more of the infected states "
                "restart the age, or use simulate(), whose `outcomes` give the final sizes."
            )
        for flow, leaving, chances in _leavings(exits, ages, edges):
            chances = chances * weights[:, None]
            kept = chances > 1e-22
            totals = (so_far[:, None] + self._cumulative(state, leaving) - self._cumulative(state, ages)[:, None])[kept]
            totals, chances = np.maximum(totals, 0.0), chances[kept]
            for target, share in [(None, 1.0)] if flow is None else [(b.target, b.probability) for b in flow.branches]:
                if flow is None or target is None or target not in self._system.infected:
                    yield None, Measure(totals, share * chances)
                elif not flow.keep_age:
                    yield target, Measure(totals, share * chances)
                elif kept.any():
                    yield from self._sojourn(target, leaving[kept], totals, share * chances, depth + 1)

    def _cumulative(self, state: int, ages: Floats) -> Floats:
        return sum((curve.integral(ages) for curve in self._infectivity.get(state, [])), np.zeros(ages.shape))

    def _breaks(self, state: int, upper: float) -> Floats:
        laws = [flow.law[0] for flow in self._system.structure.exits(state)]
        parts: list[Law | Curve] = [*laws, *self._infectivity.get(state, [])]
        return np.concatenate([[], *(part.breaks(upper) for part in parts)])

    def _edges(self, state: int, laws: list[Law], ages: Floats) -> Floats:
        oldest = float(ages.max())
        levels = [np.union1d(_LEVELS, _LEVELS + min(float(law.cumulative_hazard(oldest)), 1e6)) for law in laws]
        quantiles = [law.age_at(some) for law, some in zip(laws, levels, strict=True)]
        top = max(min([1e12, *(points[-1] for points in quantiles)]), oldest)
        edges = np.concatenate([[0.0, top], *quantiles, self._breaks(state, top), 2.0 ** np.arange(-10, 40)])
        edges = np.unique(np.minimum(edges, top))
        for _ in range(12):  # until the number hit changes by about a standard deviation across a panel
            hit = np.sqrt(-self._susceptibles * np.expm1(-self._cumulative(state, edges)))
            wide = np.diff(np.minimum(hit, 100.0)) > 0.5
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[wide] / 2)
        return edges


def _leavings(
    exits: Sequence[TransitionFlow], ages: Floats, edges: Floats
) -> Iterator[tuple[TransitionFlow | None, Floats, Floats]]:
    """Yield, for each exit and for never leaving, the ages of leaving and their chances, a row for each entry age."""
    laws, entry = [flow.law[0] for flow in exits], ages[:, None]
    present = np.ones(entry.shape)
    for flow, law in zip(exits, laws, strict=True):
        late = entry > law.end if len(law.point_masses[0]) else np.isinf(law.cumulative_hazard(entry))
        yield flow, entry, present * late
        present = present * ~late
    cuts = np.maximum(edges, entry)
    nodes, weights = gauss_cells(cuts, _POINTS)[0], gauss_rule(_POINTS)[1]
    mass = present * np.maximum(_alive(laws, entry, cuts[:, :-1]) - _alive(laws, entry, cuts[:, 1:], before=0), 0.0)
    alive = _alive(laws, entry[:, :, None], nodes)
    shapes = [np.where(alive > 0, np.minimum(law.hazard(nodes), 1e200), 0.0) * alive * weights for law in laws]
    scale = sum((shape.sum(axis=2) for shape in shapes), np.full(mass.shape, 1e-300))
    for index, (flow, shape) in enumerate(zip(exits, shapes, strict=True)):
        yield flow, nodes.reshape(len(ages), -1), (shape / scale[:, :, None] * mass[:, :, None]).reshape(len(ages), -1)
        at, chance = laws[index].point_masses
        reached = _alive(laws, entry, np.maximum(at, entry), before=index) * (at >= entry)
        yield flow, np.maximum(at, entry), present * reached * chance
    yield None, cuts[:, -1:], present * _alive(laws, entry, cuts[:, -1:])


def _alive(laws: list[Law], entry: Floats, age: Floats, before: int | None = None) -> Floats:
    """Return the survival from `entry` to `age`, where only the first `before` laws' point masses have acted."""
    alive = np.ones(np.broadcast_shapes(entry.shape, age.shape))
    for index, law in enumerate(laws):
        with np.errstate(invalid="ignore", divide="ignore"):
            if len(law.point_masses[0]):
                met = age if before is None or index < before else np.nextafter(age, -1.0)
                share = law.survival(met) / law.survival(np.nextafter(entry, -1.0))
            else:
                share = np.exp(law.cumulative_hazard(entry) - law.cumulative_hazard(age))
        alive = alive * np.nan_to_num(share, posinf=0.0)
    return alive


def _age_nodes(ages: Law, breaks: Floats) -> tuple[Floats, Floats]:
    if len(ages.point_masses[0]):
        at = ages.point_masses[0]
        return at, -np.diff(np.append(1.0, ages.survival(at)))
    shares = np.union1d(np.append(-np.expm1(-_LEVELS[_LEVELS < 25]), 0.0), ages.cdf(breaks))
    shares = shares[shares < 1 - 1e-11]
    nodes, weights = (part.ravel() for part in gauss_cells(shares, _POINTS))
    return ages.quantile(nodes), weights / math.fsum(weights)
