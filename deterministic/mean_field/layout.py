"""From a solver's records, a row for each time that anything is asked at, to the result."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.refinement import Refined, column_scales
from .cohorts import Cohorts
from .network import Network
from .result import MeanField

AGES_SLACK = 30.0
"""A bin of age is held to this many times the tolerance, relative to its state's largest count."""


class Layout:
    """The times that a solver must give records at, and where the result's parts are in them."""

    def __init__(self, network: Network, cohorts: Cohorts) -> None:
        self._network, self._system = network, network.system
        self._first = first_flows(network, cohorts) if network.system.times[0] == 0 else None
        self.times: Floats = np.unique(np.concatenate([network.system.times, *(ages.times for ages in network.ages)]))
        self._rows = np.searchsorted(self.times, network.system.times)

    def scales(self, records: Floats) -> Floats:
        """Return the sizes that the tolerance on each entry of a record is relative to."""
        rows = self.counts(records)
        counts = column_scales(rows, beside=rows[-1, :, len(self._system.states) :])
        bins = [np.repeat(counts[:, request.state], len(request.edges) - 1) for request in self._network.ages]
        return np.concatenate([counts.ravel(), *(AGES_SLACK * scale for scale in bins)])

    def flows(self, rates: Floats) -> Floats:
        """Return the flows' part of the derivatives of records, without the row that is known exactly."""
        return self.counts(rates)[self._first is not None :, :, len(self._system.states) :]

    def mean_field(self, refined: Refined, method: str, tolerance: float) -> MeanField:
        """Return the result from refined records, whose extras are their derivatives and perhaps better `flows`."""
        records, rates = np.maximum(refined.values, 0.0), self.counts(refined.extras[0])
        flows = rates[:, :, len(self._system.states) :]
        if len(refined.extras) > 1:
            flows[self._first is not None :] = refined.extras[1]
        if self._first is not None:
            flows[0] = np.where(np.isnan(self._first), flows[0], self._first)
        np.maximum(flows, 0.0, out=flows)
        ages = []
        for request, (start, stop) in zip(self._network.ages, pairwise(self._network.bin_starts), strict=True):
            bins = records[np.searchsorted(self.times, request.times), start:stop]
            ages.append(bins.reshape(len(bins), self._system.n_groups, len(request.edges) - 1))
        return MeanField(
            counts=self.counts(records),
            error=self.counts(refined.error),
            rates=rates,
            method=method,
            tolerance=tolerance,
            converged=refined.converged,
            ages=tuple(ages),
            refuted=refined.refuted,
        )

    def counts(self, records: Floats) -> Floats:
        """Return the counts (times, groups, columns) that are in some records."""
        return self._network.by_group(records[self._rows])


def first_flows(network: Network, cohorts: Cohorts) -> Floats | None:
    """Return the rates (groups, flows' columns) at time 0, which are inf where a curve is.

    The result is None if some initial ages have a density, or if a watched count starts at a level.
    """
    if cohorts.densities:
        return None
    weighted_counts = np.zeros(network.coupling.n_counts)
    for _, member, age, count in cohorts.initial_people():
        for window, links in member.sums.items():
            for weighted_count, factor in links:
                weighted_counts[weighted_count] += count * factor * window(age)
    levels = network.coupling.drivers().jumps.levels.tolist()
    if any(math.isclose(weighted_counts[count], at) for at, _, count in levels):
        return None
    driver_values = network.coupling.values_at(0.0, weighted_counts)
    flows = [(group, driver_values[driver], outcome) for group, driver, outcome in network.births]
    for group, member, age, count in cohorts.initial_people():  # 0 × inf is NaN: the limit is not known.
        exits = zip(member.schedule.hazards, member.exits, strict=False)
        rates = [(float(hazard(age)), outcome) for hazard, outcome in exits]
        rates += [(driver_values[move.driver] * float(move.window(age)), move.outcome) for move in member.moves]
        flows += [(group, count * rate, outcome) for rate, outcome in rates]
    found = np.zeros((network.system.n_groups, len(network.system.columns)))
    for group, rate, outcome in flows:
        for column, share in outcome.columns:
            found[group, column] += rate * share
    return found[:, len(network.system.states) :]
