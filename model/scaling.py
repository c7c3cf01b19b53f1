"""The same epidemic in a population of another size."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch
from typing import Any, TypeVar

import numpy as np

from ..numerics.arrays import Floats, floats
from . import limits
from .errors import ScenarioError, refuse
from .flows import BirthFlow, Flow, InfectionFlow
from .pairs import PairSystem
from .system import FlowSystem, System

_Flow = TypeVar("_Flow", bound=Flow)


@singledispatch
def scaled(system: System, factor: float, fixed_seeds: bool) -> Any:
    """Return the same epidemic in a population `factor` times as large, with the initial cases kept if asked."""
    raise NotImplementedError


@scaled.register
def _scaled_flows(system: FlowSystem, factor: float, fixed_seeds: bool) -> FlowSystem:
    counts = _fixed_seed_counts(system, factor) if fixed_seeds else factor * _counts(system)
    cohorts = zip(system.initial, whole_people(counts, factor), strict=True)
    return replace(
        system,
        initial=tuple(replace(cohort, count=float(count)) for cohort, count in cohorts if count),
        infections=tuple(_infection(flow, factor) for flow in system.infections),
        transitions=tuple(_crowded(flow, factor) for flow in system.transitions),
        births=tuple(_birth(flow, factor) for flow in system.births),
    )


@scaled.register
def _scaled_pairs(system: PairSystem, factor: float, fixed_seeds: bool) -> PairSystem:
    counts = factor * floats([singles.count for singles in system.singles])
    if fixed_seeds:
        counts += _made_up(system, factor)
    *people, pairs = whole_people(np.append(counts, factor * system.couples.count), factor).tolist()
    return replace(
        system,
        singles=tuple(replace(singles, count=count) for singles, count in zip(system.singles, people, strict=True)),
        couples=replace(system.couples, count=pairs),
        recruits=(factor * system.recruits[0], factor * system.recruits[1]),
    )


def with_infectivity(flow: InfectionFlow, factor: float) -> InfectionFlow:
    """The flow with every `by` multiplied by a factor."""
    by = tuple((state, tuple(curve.scaled(factor) for curve in curves)) for state, curves in flow.by)
    return replace(flow, by=by)


def whole_people(counts: Floats, factor: float) -> Floats:
    """Counts that were scaled by `factor`, rounded."""
    if counts.sum() > limits.COUNT:
        rule = f"that makes {counts.sum():.3g} people, and the most is {limits.COUNT:.0e}."
        raise refuse("scaled(k)", factor, rule, "Use a smaller factor.")
    return largest_remainder(counts)


def largest_remainder(counts: Floats) -> Floats:
    """Whole numbers that keep the rounded total, for counts of any shape."""
    flat = counts.ravel()
    whole = np.floor(flat)
    order = np.argsort(whole - flat, kind="stable")
    whole[order[: round(float((flat - whole).sum()))]] += 1
    return whole.reshape(counts.shape)


def _counts(system: FlowSystem) -> Floats:
    return floats([cohort.count for cohort in system.initial])


def _fixed_seed_counts(system: FlowSystem, factor: float) -> Floats:
    """The susceptibles that a seed could have been make up for it: those of its own group, or failing them of all."""
    counts = _counts(system)
    states = np.array([cohort.state for cohort in system.initial], dtype=int)
    groups = np.array([cohort.group for cohort in system.initial], dtype=int)
    seeds = np.isin(states, system.infected)
    result = np.where(seeds, counts, factor * counts)
    for seed in np.flatnonzero(seeds):
        susceptible = np.isin(states, system.structure.origins(int(states[seed]), set(system.infected)))
        own = susceptible & (groups == groups[seed])
        takers = own if own.any() else susceptible
        result[takers] += (factor - 1) * counts[seed] * counts[takers] / counts[takers].sum()
        if not takers.any() or (result < 0).any():
            raise _too_few_susceptibles(factor)
    return result


def _made_up(system: PairSystem, factor: float) -> Floats:
    """Return what to add to scaled counts so that the initial cases stay, at the cost of their sex's susceptibles."""
    owed = [
        (factor - 1) * sum(one.count for one in system.singles if one.sex == sex and one.infection_ages)
        for sex in (0, 1)
    ]
    if any(factor * one.count + owed[one.sex] < 0 for one in system.singles if not one.infection_ages):
        raise _too_few_susceptibles(factor)
    return floats([(1 - factor) * one.count if one.infection_ages else owed[one.sex] for one in system.singles])


def _too_few_susceptibles(factor: float) -> ScenarioError:
    rule = "there are too few susceptibles to make up for keeping the initial cases."
    return refuse('scaled(k, seeds="fixed")', factor, rule, "Use a larger k, or scale the seeds too.")


def _crowded(flow: _Flow, factor: float) -> _Flow:
    return replace(flow, crowding=tuple(curve.scaled(1.0, stretch=factor) for curve in flow.crowding))


def _infection(flow: InfectionFlow, factor: float) -> InfectionFlow:
    return _crowded(flow if flow.frequency else with_infectivity(flow, 1 / factor), factor)


def _birth(flow: BirthFlow, factor: float) -> BirthFlow:
    return replace(_crowded(flow, factor), rate=tuple(factor * rate for rate in flow.rate))
