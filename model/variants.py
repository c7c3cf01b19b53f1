"""The variants of a system that thresholds are about: without importation, without initial cases, unforced."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from .curves import Constant, Curve
from .flows import Flow
from .laws import fixed
from .structure import leading_to, reachable
from .system import Cohort, FlowSystem

_Flow = TypeVar("_Flow", bound=Flow)


def carrying_states(system: FlowSystem) -> set[int]:
    """Return the infected states, and those from which the once infected relapse though they can also be reinfected.

    A state that is born into, or that holds most of the susceptibles, is not one of these: a way from it
    to the infected is importation.
    """
    infected, counts = set(system.infected), system.initial_counts.sum(axis=0)
    homes = {target for flow in system.births for target in flow.targets}
    homes.add(max(system.structure.susceptible, key=lambda state: (counts[state], -state), default=-1))
    ways = [way for way in system.structure.transition_links if not set(way) & (homes - infected)]
    return reachable(infected, ways) & leading_to(infected, ways)


def without_importation(system: FlowSystem) -> FlowSystem:
    """Return the system without the branches that bring infection with no infective, or itself if there are none."""
    carrying = carrying_states(system)
    transitions = [flow if flow.source in carrying else _avoiding(flow, carrying) for flow in system.transitions]
    births = [
        _avoiding(flow, carrying) if any(flow.rate) or not {state for state, _ in flow.by} <= carrying else flow
        for flow in system.births
    ]
    if (*transitions, *births) == (*system.transitions, *system.births):
        return system
    return replace(system, transitions=tuple(filter(None, transitions)), births=tuple(filter(None, births)))


def recruited_groups(system: FlowSystem) -> set[int]:
    """Return the groups that gain people who have no parent."""
    return {group for flow in system.births for group, rate in enumerate(flow.rate) if rate}


def typical_size(system: FlowSystem) -> float:
    """Return the order of the population, also where it starts empty."""
    return max(system.population, sum(sum(flow.rate) for flow in system.births) * system.horizon, 1.0)


def major_size(population: float) -> float:
    """Return the infections beyond which an outbreak is major: N^(2/3), the size of the largest at the threshold."""
    return float(max(population, 0.0) ** (2 / 3))


def initial_cases(system: FlowSystem) -> tuple[Cohort, ...]:
    carrying = carrying_states(system)
    return tuple(cohort for cohort in system.initial if cohort.state in carrying)


def before_initial_cases(system: FlowSystem) -> tuple[Cohort, ...]:
    """Return the start with its initial cases moved back among the susceptibles."""
    carrying = carrying_states(system)
    others = [cohort for cohort in system.initial if cohort.state not in carrying]
    return with_cases_undone(system, others, initial_cases(system))


def with_cases_undone(system: FlowSystem, cohorts: list[Cohort], cases: Iterable[Cohort]) -> tuple[Cohort, ...]:
    """Return the cohorts, with cases shared in proportion among those of their group that they could have come from.

    A negative number of cases is taken from them instead.
    """
    counts = np.array([cohort.count for cohort in cohorts])
    states, groups = np.array([one.state for one in cohorts]), np.array([one.group for one in cohorts])
    sources = cache(partial(system.structure.origins, infected=carrying_states(system)))
    gains, new = np.zeros(len(cohorts)), []
    for case in cases:
        takers = counts * (np.isin(states, sources(case.state)) & (groups == case.group))
        if takers.any():
            gains += case.count * takers / takers.sum()
        else:
            new += [Cohort(state, case.group, case.count, fixed(0.0)) for state in sources(case.state)[:1]]
    return (*(replace(one, count=float(count)) for one, count in zip(cohorts, counts + gains, strict=True)), *new)


def with_forcing_held(system: FlowSystem, level: Callable[[Curve], float]) -> FlowSystem:
    """Return the system with each forcing curve replaced by a constant."""
    held = with_flows(system, lambda flow: replace(flow, forcing=tuple(Constant(level(one)) for one in flow.forcing)))
    return replace(held, period=None)


def with_flows(system: FlowSystem, change: Callable[[Any], Any]) -> FlowSystem:
    """Return the system with a change made to each flow."""
    infections, transitions = tuple(map(change, system.infections)), tuple(map(change, system.transitions))
    return replace(system, infections=infections, transitions=transitions, births=tuple(map(change, system.births)))


def _avoiding(flow: _Flow, states: set[int]) -> _Flow | None:
    kept = [branch for branch in flow.branches if branch.target not in states]
    if len(kept) == len(flow.branches):
        return flow
    total = sum(branch.probability for branch in kept)
    branches = tuple(replace(branch, probability=branch.probability / total) for branch in kept)
    return replace(flow, branches=branches) if kept else None
