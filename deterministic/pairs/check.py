"""What a mean field of pairs is held to besides the agreement of its grids, which may all step over the same thing."""

from __future__ import annotations

import numpy as np

from ...model.pairs import INFECTIONS, PairSystem
from ...numerics.arrays import Floats
from ...numerics.refinement import Refined
from . import grid

_PARTS = 8
_BOOKS = {
    "births": -1,
    "recruits": -1,
    "deaths": 1,
    "retirements": 1,
    "aids": 1,
    "population": 1,
    "susceptible": 1,
    "infected": 1,
}


def imbalance(system: PairSystem, refined: Refined) -> float:
    """Return the share of people whom the states and the running totals do not account for, beyond their errors."""
    signs = np.array([_BOOKS.get(name, 0) for name in system.columns], float)
    lost = np.abs(refined.values @ signs - system.population) - refined.error @ np.abs(signs)
    return float(lost.max() / max((refined.values @ np.abs(signs)).max(), 1e-100))


def residuals(system: PairSystem, nodes: Floats, step: float, spans: tuple[float, float]) -> Floats:
    """Return a `Level`'s residuals: measures of what happens within one step, which must shrink with the step.

    The flows' rates have no spike in a single step. Marriage, which takes the share x of one age's singles in half a
    step, misses its equation by x² / 12 of those. `spans` are the ages up to which the grid tells each sex apart.
    """
    totals = nodes[:, INFECTIONS:] - nodes[0, INFECTIONS:]
    spikes = np.abs(np.diff(totals, 3, axis=0, prepend=totals[[0, 0]])) / 2
    worst, sizes = found = np.zeros((2, _PARTS, spikes.shape[1] + 2))
    parts = np.arange(len(spikes)) * _PARTS // len(spikes)
    np.maximum.at(worst[:, 2:], parts, spikes)
    np.maximum.at(sizes[:, 2:], parts, totals[1:])
    sizes += 1
    for sex, (curve, span) in enumerate(zip(system.forms_by.ages, spans, strict=True)):
        worst[:, sex] = (system.forms * step / 2 * grid.half_steps(curve, step, grid.size(span, step)).max()) ** 2 / 12
    return found
