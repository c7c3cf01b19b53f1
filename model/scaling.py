"""The same epidemic in a population of another size."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from ..numerics.arrays import Floats, floats
from . import limits
from .errors import ScenarioError, refuse
from .flows import Flow, InfectionFlow
from .pairs import PairSystem
from .system import FlowSystem, System
from .variants import with_flows


def scaled(system: System, factor: float, keep_cases: bool) -> System:
    """Return the same epidemic in a population `factor` times as large, with the initial cases kept if asked."""
    if isinstance(system, PairSystem):
        return _scaled_pairs(system, factor, keep_cases)
    return _scaled_flows(cast(FlowSystem, system), factor, keep_cases)


def _scaled_flows(system: FlowSystem, factor: float, keep_cases: bool) -> FlowSystem:
    counts = floats([cohort.count for cohort in system.initial])
    counts = _keeping_initial_cases(system, counts, factor) if keep_cases else factor * counts
    cohorts = zip(system.initial, _whole_people(counts, factor), strict=True)
    infections = (flow if flow.frequency else with_infectivity(flow, 1 / factor) for flow in system.infections)
    births = (replace(flow, rate=tuple(factor * rate for rate in flow.rate)) for flow in system.births)
    initial = tuple(replace(cohort, count=float(count)) for cohort, count in cohorts if count)
    resized = replace(system, initial=initial, infections=tuple(infections), births=tuple(births))

    def with_scaled_crowding(flow: Flow) -> Flow:
        return replace(flow, crowding=tuple(curve.scaled(1.0, stretch=factor) for curve in flow.crowding))

    return with_flows(resized, with_scaled_crowding)


def _scaled_pairs(system: PairSystem, factor: float, keep_cases: bool) -> PairSystem:
    counts = factor * floats([singles.count for singles in system.singles])
    if keep_cases:
        counts += _pair_corrections(system, factor)
    *people, pairs = _whole_people(np.append(counts, factor * system.couples.count), factor).tolist()
    return replace(
        system,
        singles=tuple(replace(singles, count=count) for singles, count in zip(system.singles, people, strict=True)),
        couples=replace(system.couples, count=pairs),
        recruits=(factor * system.recruits[0], factor * system.recruits[1]),
    )


def with_infectivity(flow: InfectionFlow, factor: float) -> InfectionFlow:
    """Return the flow with every `by` multiplied by a factor."""
    by = tuple((state, tuple(curve.scaled(factor) for curve in curves)) for state, curves in flow.by)
    return replace(flow, by=by)


def _whole_people(counts: Floats, factor: float) -> Floats:
    """Round counts that were scaled by `factor`, or refuse them if they are too many."""
    if counts.sum() > limits.COUNT:
        rule = f"that makes {counts.sum():.3g} people, and the most is {limits.COUNT:.0e}."
        raise refuse("scaled(k)", factor, rule, "Use a smaller factor.")
    return largest_remainder(counts)


def largest_remainder(counts: Floats) -> Floats:
    """Round counts of any shape to whole numbers that keep the rounded total."""
    flat = counts.ravel()
    whole = np.floor(flat)
    order = np.argsort(whole - flat, kind="stable")
    whole[order[: round(float((flat - whole).sum()))]] += 1
    return whole.reshape(counts.shape)


def _keeping_initial_cases(system: FlowSystem, counts: Floats, factor: float) -> Floats:
    """Return the cohorts' counts scaled, but for the initial cases.

    The susceptibles that a case could have come from make up for it: those of its own group, or failing them of all.
    """
    states = np.array([cohort.state for cohort in system.initial], dtype=int)
    groups = np.array([cohort.group for cohort in system.initial], dtype=int)
    cases = np.isin(states, system.infected)
    result = np.where(cases, counts, factor * counts)
    for case in np.flatnonzero(cases):
        susceptible = np.isin(states, system.structure.origins(int(states[case]), set(system.infected)))
        own = susceptible & (groups == groups[case])
        donors = own if own.any() else susceptible
        result[donors] += (factor - 1) * counts[case] * counts[donors] / counts[donors].sum()
        if not donors.any() or (result < 0).any():
            raise _too_few_susceptibles(factor)
    return result


def _pair_corrections(system: PairSystem, factor: float) -> Floats:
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
    return refuse('scaled(k, seeds="fixed")', factor, rule, "Use a larger k, or scale the initial cases too.")
