"""The rates of a model's flows, as all the simulators read them. The deterministic side derives its own.

For a person of age a at time t, and for the newborns of a group g:

    rate of a transition = hazard(a) × forcing(t) × crowding(P)
    rate of infection    = susceptibility(a) × force_of_infection[i] × forcing(t) × crowding(P)
    rate of births       = (rate[g] + X[g]) × forcing(t) × crowding(P)

    force_of_infection[i] = Σ_j C[i, j] X[j] / P[j]

i is the person's class in the contact matrix C: a group, a band of age, or everyone. X[j] adds up weighted counts, in
which each person of class j counts by a curve of age: infectivity, or for births fertility. P[j] is the population
of class j, or 1 under mass action, and a term whose P[j] is 0 is 0. Crowding's P is a population over all classes.
"""

from __future__ import annotations

from typing import NamedTuple

from ..model.curves import Curve
from ..model.flows import AnyFlow, Band, BirthFlow, InfectionFlow
from ..model.system import FlowSystem
from ..numerics.arrays import Floats


class WeightedCount(NamedTuple):
    """A sum over the people in a state, each weighted by their group's curve of age."""

    state: int
    curves: tuple[Curve, ...]

    @property
    def depends_on_age(self) -> bool:
        return any(curve.constant is None for curve in self.curves)


class Population(NamedTuple):
    """A plain count P of the people in some states and groups, and perhaps in one band of age."""

    states: tuple[int, ...]
    groups: tuple[int, ...]
    band: Band | None = None

    def direction(self, flow: AnyFlow) -> int:
        """Return 1 if a flow can bring people into these states, −1 if it can take them out, and 0 if neither."""
        inside = source_of(flow) in self.states
        crosses = any((branch.target in self.states) != inside for branch in flow.branches)
        return 0 if not crosses else -1 if inside else 1


class ForceOfInfection(NamedTuple):
    matrix: Floats
    weighted_counts: list[WeightedCount]
    populations: list[Population]
    """P[j] for each class j. Empty under mass action."""


def force_of_infection(flow: InfectionFlow) -> ForceOfInfection:
    """Return the terms C, X and P of a flow's force of infection."""
    classes, banded = flow.classes if flow.frequency else [], flow.bands is not None
    populations = [Population(flow.among, tuple(groups), band if banded else None) for groups, band in classes]
    return ForceOfInfection(flow.matrix, weighted_counts(flow), populations)


def weighted_counts(*flows: AnyFlow) -> list[WeightedCount]:
    """Return the terms of X: the infectivity behind infections, and the fertility behind births."""
    return [WeightedCount(state, curves) for flow in flows for state, curves in flow.by]


def crowding_population(flow: AnyFlow) -> Population:
    """Return the P that a flow's crowding reads."""
    return Population(flow.among, tuple(range(len(flow.crowding))))


def band_edges(flow: AnyFlow) -> tuple[float, ...] | None:
    """Return the ages between a flow's classes, or None if its classes are not bands of age."""
    return tuple(flow.bands[1:].tolist()) if isinstance(flow, InfectionFlow) and flow.bands is not None else None


def source_of(flow: AnyFlow) -> int | None:
    """Return the state that a flow takes people from, or None for births."""
    return None if isinstance(flow, BirthFlow) else flow.source


def infectors_and_parents(system: FlowSystem) -> set[int]:
    """Return the states that are in some weighted count."""
    return {weighted_count.state for weighted_count in weighted_counts(*system.flows)}
