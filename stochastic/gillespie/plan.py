"""What a system and a request settle: whose ages matter, how old they can get, and where age divides a state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ...model.curves import Curve
from ...model.laws import Law
from ...model.structure import reachable
from ...model.system import FlowSystem
from ..runtime.engine import Request
from ..runtime.fitting import Tables, envelope

_MOST_PEOPLE, _MOST_RECORDS = 10**8, 2 * 10**7
_RAREST_AGE = 28.0
"""Initial ages are drawn up to this cumulative hazard, which leaves out a chance of 1e-12."""
_GREATEST_AGE = 1e18
"""For a tail so heavy that it never gets there."""
_STRATUM_RATIO = 8.0


class Plan(Tables):
    """All that a system and a request settle, which threads share and only read."""

    def __init__(self, system: FlowSystem, request: Request) -> None:
        super().__init__()
        self.system, self.request = system, request
        self.reach = _reaches(system)
        """By state, the greatest age that anyone can have in it."""
        cuts: list[set[float]] = [{0.0} for _ in system.states]
        for state, ages in _cuts(system, self.reach):
            cuts[state].update(ages)
        self.edges = [np.array(sorted(ages)) for ages in cuts]
        """By state, the ages at which its strata start."""
        structure, stratified = system.structure, {state for state, ages in enumerate(cuts) if len(ages) > 1}
        self.aged = structure.passing_age_to(structure.age_dependent | stratified)
        """The states in which some rate, now or later, depends on age."""
        self.recorded = structure.passing_age_to(state for state, _ in request.ages) - self.aged
        """The other states whose ages the histograms need."""
        self.most_people = max(_MOST_PEOPLE, 10 * system.population) if system.births else system.population
        """A population that grows past this has exploded."""
        self.most_records = max(_MOST_RECORDS, 10 * system.population)
        """The same, for those whose ages are kept."""

    @property
    def first_records(self) -> int:
        """The people at the start whose ages matter."""
        return int(sum(cohort.count for cohort in self.system.initial if cohort.state in self.aged))


@lru_cache(maxsize=1024)
def oldest(ages: Law) -> float:
    return min(float(ages.age_at(_RAREST_AGE)), _GREATEST_AGE)


def _reaches(system: FlowSystem) -> tuple[float, ...]:
    at_start, ends = [0.0] * len(system.states), [math.inf] * len(system.states)
    for state, ages in {(cohort.state, cohort.ages) for cohort in system.initial}:
        age = oldest(ages)
        for later in reachable([state], system.structure.kept_links):
            at_start[later] = max(at_start[later], age)
    for flow in system.transitions:
        ends[flow.source] = min(ends[flow.source], max(law.end for law in flow.law))
    return tuple(max(min(age + system.horizon, end), 1e-90) for age, end in zip(at_start, ends, strict=True))


def _cuts(system: FlowSystem, reach: tuple[float, ...]) -> Iterator[tuple[int, Iterable[float]]]:
    for flow in system.infections:
        if flow.bands is not None:
            yield from ((state, flow.bands.tolist()) for state in flow.banded_states)
        for curve in set(flow.susceptibility):
            if curve.constant is None:
                yield flow.source, _susceptibility_cuts(curve, reach[flow.source])


def _susceptibility_cuts(curve: Curve, reach: float) -> Iterator[float]:
    """Yield the ages where the curve first grows to many times what it was, and has for good fallen as far.

    Susceptibles are thinned against their stratum's greatest susceptibility, so these only save time.
    """
    steps = envelope(curve.table(reach))
    ages, bounds = steps.edges, np.append(steps.coefficients[:, 0], steps.tail)
    level = bounds[ages < 1.0].max()
    while len(above := np.flatnonzero(bounds > _STRATUM_RATIO * level)):
        yield float(ages[above[0]])
        level = bounds[ages <= 1.25 * ages[above[0]]].max()
    remaining = np.maximum.accumulate(bounds[::-1])[::-1]
    yield from ages[remaining < remaining[0] / _STRATUM_RATIO][:1].tolist()
