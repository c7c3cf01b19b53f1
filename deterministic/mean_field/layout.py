"""From a solver's records, a row for each time that anything is asked at, to the result."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...model.instants import Outcome
from ...numerics.arrays import Floats
from ...numerics.refinement import Refined, column_scales
from .cohorts import Cohorts
from .network import Network, StateRates
from .result import MeanField

AGES_SLACK = 30.0
"""A bin of age is held to this many times the tolerance, relative to its state's largest count."""


class Layout:
    def __init__(self, network: Network, cohorts: Cohorts) -> None:
        self._network, self._system = network, network.system
        self._first = first_flows(network, cohorts) if network.system.times[0] == 0 else None
        self.times: Floats = np.unique(np.concatenate([network.system.times, *(ages.times for ages in network.ages)]))
        self._rows = np.searchsorted(self.times, network.system.times)

    def scales(self, records: Floats) -> Floats:
        """What the tolerance on each entry of a record is relative to."""
        rows = self._counts(records)
        counts = column_scales(rows, beside=rows[-1, :, len(self._system.states) :])
        bins = [np.repeat(counts[:, request.state], len(request.edges) - 1) for request in self._network.ages]
        return np.concatenate([counts.ravel(), *(AGES_SLACK * scale for scale in bins)])

    def flows(self, rates: Floats) -> Floats:
        """The flows' part of the derivatives of records, without the row that is known exactly."""
        return self._counts(rates)[self._first is not None :, :, len(self._system.states) :]

    def mean_field(self, refined: Refined, method: str, tolerance: float) -> MeanField:
        """`refined` holds the records. Its extras are their derivatives and, optionally, better `flows`."""
        records, rates = np.maximum(refined.values, 0.0), self._counts(refined.extras[0])
        flows = rates[:, :, len(self._system.states) :]
        if len(refined.extras) > 1:
            flows[self._first is not None :] = refined.extras[1]
        if self._first is not None:
            flows[0] = np.where(np.isnan(self._first), flows[0], self._first)
        np.maximum(flows, 0.0, out=flows)
        ages = tuple(
            records[np.searchsorted(self.times, request.times), start:stop].reshape(
                len(request.times), self._system.n_groups, len(request.edges) - 1
            )
            for request, (start, stop) in zip(self._network.ages, pairwise(self._network.bin_starts), strict=True)
        )
        return MeanField(
            counts=self._counts(records),
            error=self._counts(refined.error),
            rates=rates,
            method=method,
            tolerance=tolerance,
            converged=refined.converged,
            ages=ages,
            refuted=refined.refuted,
        )

    def _counts(self, records: Floats) -> Floats:
        return records[self._rows, : self._network.bin_starts[0]].reshape(len(self._rows), self._system.n_groups, -1)


def first_flows(network: Network, cohorts: Cohorts) -> Floats | None:
    """(groups, flows' columns), or None if ages are spread or a count may be held. A rate is inf where a curve is."""
    if cohorts.densities:
        return None
    people = [
        (segment.family.group, member, np.array([segment.age]), count)
        for segment in cohorts.segments
        for member, count in zip(segment.family.members, segment.counts.tolist(), strict=True)
        if count
    ]
    weighted_counts = np.zeros(network.coupling.n_counts)
    for _, member, age, count in people:
        for window, links in member.sums.items():
            for weighted_count, factor in links:
                weighted_counts[weighted_count] += count * factor * window(age)[0]
    if network.coupling.is_at_a_level(weighted_counts):
        return None
    driver_values = network.coupling.values_at(0.0, weighted_counts)
    flows = [(group, driver_values[driver], outcome) for group, driver, outcome in network.births]
    flows += [
        (group, count * rate, to)
        for group, member, age, count in people
        for rate, to in _rates(member, age, driver_values)
    ]
    rates = np.zeros((network.system.n_groups, len(network.system.columns)))
    for group, rate, outcome in flows:
        for column, share in outcome.columns:
            rates[group, column] += rate * share
    return rates[:, len(network.system.states) :]


def _rates(member: StateRates, age: Floats, driver_values: list[float]) -> Iterator[tuple[float, Outcome]]:
    """For one person. 0 × inf gives NaN, as it should: the limit is then not known."""
    for hazard, outcome in zip(member.schedule.hazards, member.exits, strict=False):
        yield float(hazard(age)[0]), outcome
    for move in member.moves:
        yield driver_values[move.driver] * float(move.window(age)[0]), move.outcome
