"""The bias and the sd against the size N of the population, with the initial cases in proportion.

As shares of a column's peak, the bias goes as 1/N and the sd as 1/√N. No power of N holds the chance q^k that all k
initial cases of a lineage die out, which is what matters when N is small, so that is added. Where other small counts
matter too, as in a trough or a weakly coupled group, nothing is claimed below the size at which linear noise holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.errors import ScenarioError
from ...model.stored import stored
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ..branching.limit import limit_laws
from . import validity
from .expansion import Expansion
from .integrate import MomentSeries
from .moments import with_total
from .time_shift import Solver, with_cases_scaled

ORDERS = {"bias": -1.0, "sd": -0.5}
_SIZES = 1e-6, 1e30


@stored("scaling")
@dataclass(frozen=True, eq=False)
class Scaling:
    """The bias and the sd at any size, as shares of a column's peak of the shape (times, parts, columns)."""

    terms: dict[str, Floats]
    """The leading terms of the "bias" and the "sd" at N = 1."""
    loss: Floats
    """What the initial cases' dying out takes away, beyond what is linear in their number."""
    lineages: tuple[tuple[float, float], ...]
    """For each, the people for one initial case, and the chance that one case's chain dies out."""
    least: float
    """The size from which all this holds. It is infinite if there is none."""

    def part(self, index: Any) -> Scaling:
        return replace(self, terms={name: term[index] for name, term in self.terms.items()}, loss=self.loss[index])

    def leading(self, name: str, size: float | Floats) -> Floats:
        return self.terms[name] * size ** ORDERS[name]

    def from_extinction(self, name: str, size: float) -> Floats:
        """Return what early extinction adds to the bias or, in quadrature, to the sd."""
        chance = sum(one ** math.floor(size / people + 1e-9) for people, one in self.lineages)
        return self.loss * min(chance, 1.0) ** -ORDERS[name]

    def size_needed(self, name: str, tolerance: float, law: Callable[[float], float] | None = None) -> float:
        """Return the size from which the "bias" or "sd" is within a tolerance. A `law` replaces its term."""

        def within(size: float) -> bool:
            main, extra = np.abs(law(size) if law else self.leading(name, size)), self.from_extinction(name, size)
            return bool(((main + extra if name == "bias" else np.hypot(main, extra)) <= tolerance).all())

        size = max(_least(within), self.least)
        return size if math.isfinite(size) else math.nan


def scaling(system: FlowSystem, expansion: Expansion, solve: Solver) -> Scaling:
    field, series = expansion.mean_field, expansion.series
    people = system.population or float(field[:, 0, : len(system.states)].sum(axis=1).max()) or 1.0
    peaks = np.where(field.max(axis=0) > 0, field.max(axis=0), np.inf)
    try:
        growing = [(cases, law) for cases, law in limit_laws(system) if law]
    except ScenarioError:
        growing = []
    loss, cases = np.zeros_like(field), [cases for cases, _ in growing]
    if growing:
        half, none = (with_total(solve(with_cases_scaled(system, cases, [k] * len(cases)), 1e-4)) for k in (0.5, 0))
        loss = np.abs(2 * half - field - none)
    # The initial cases alone give a next order of about 1.3 Var W, and their effect on the mean is known.
    known = validity.next_order(system, series) <= 3 * sum(law.spread for _, law in growing)
    growth = min((law.growth_rate for _, law in growing if known), default=0.0)

    def holds(size: float) -> bool:
        scaled = MomentSeries(series.mean, *(part * people / size for part in series[1:]))
        return not validity.doubts(system, expansion.times, scaled, growth=growth)

    _, bias, variance, _ = expansion.at_outputs
    terms = {"bias": bias * people / peaks, "sd": np.sqrt(np.maximum(variance, 0) * people) / peaks}
    lineages = tuple((people / sum(case.count for case in own), law.one_case) for own, law in growing)
    return Scaling(terms, loss / peaks, lineages, _least(holds))


def _least(holds: Callable[[float], bool]) -> float:
    """Return the size from which a condition holds, by bisection."""
    low, high = _SIZES
    if holds(low) or not holds(high):
        return 0.0 if holds(high) else math.inf
    while high > low * (1 + 1e-8):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(f"{high:.7g}")
