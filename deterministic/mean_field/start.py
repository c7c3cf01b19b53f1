"""The rates at time 0, which can be read off the first cohorts when each is of one age."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...model.instants import Outcome
from ...numerics.arrays import Floats
from .cohorts import Cohorts
from .network import Network, Stay


def first_flows(network: Network, cohorts: Cohorts) -> Floats | None:
    """(groups, flows' columns), or None if ages are spread or a count may be held. A rate is inf where a curve is."""
    if cohorts.spreads:
        return None
    people = [
        (leg.family.group, stay, np.array([leg.age]), count)
        for leg in cohorts.legs
        for stay, count in zip(leg.family.stays, leg.counts.tolist(), strict=True)
        if count
    ]
    exposures = np.zeros(network.coupling.n_counts)
    for _, stay, age, count in people:
        for window, links in stay.sums.items():
            for exposure, factor in links:
                exposures[exposure] += count * factor * window(age)[0]
    if network.coupling.is_at_a_level(exposures):
        return None
    driven = network.coupling.values_at(0.0, exposures)
    flows = [(group, driven[driver], outcome) for group, driver, outcome in network.births]
    flows += [(group, count * rate, to) for group, stay, age, count in people for rate, to in _rates(stay, age, driven)]
    rates = np.zeros((network.system.n_groups, len(network.system.columns)))
    for group, rate, outcome in flows:
        for column, share in outcome.columns:
            rates[group, column] += rate * share
    return rates[:, len(network.system.states) :]


def _rates(stay: Stay, age: Floats, driven: list[float]) -> Iterator[tuple[float, Outcome]]:
    """For one person. 0 × inf gives NaN, as it should: the limit is then not known."""
    for hazard, outcome in zip(stay.shape.hazards, stay.exits, strict=False):
        yield float(hazard(age)[0]), outcome
    for move in stay.moves:
        yield driven[move.driver] * float(move.window(age)[0]), move.outcome
