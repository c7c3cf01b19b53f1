"""From a solver's records, a row for each time that anything is asked at, to the result."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...model._arrays import Floats
from .cohorts import Cohorts
from .network import Network
from .refine import Refined
from .result import MeanField, column_scales
from .start import first_flows

AGES_SLACK = 30.0
"""A bin of age is held to this many times the tolerance, relative to its state's largest count."""


class Layout:
    def __init__(self, network: Network, cohorts: Cohorts) -> None:
        self._network, self._cohorts, self._system = network, cohorts, network.system
        self.times: Floats = np.unique(np.concatenate([network.system.times, *(ages.times for ages in network.ages)]))
        self._rows = np.searchsorted(self.times, network.system.times)

    def scales(self, records: Floats) -> Floats:
        """What the tolerance on each entry of a record is relative to."""
        counts = column_scales(self._counts(records))
        bins = [np.repeat(counts[:, request.state], len(request.edges) - 1) for request in self._network.ages]
        return np.concatenate([counts.ravel(), *(AGES_SLACK * scale for scale in bins)])

    def mean_field(self, refined: Refined, method: str, tolerance: float) -> MeanField:
        """`refined` holds the records, with their derivatives as its one extra."""
        records, rates = np.maximum(refined.values, 0.0), self._counts(refined.extras[0])
        flows = rates[:, :, len(self._system.states) :]
        np.maximum(flows, 0.0, out=flows)
        if self._system.times[0] == 0 and (first := first_flows(self._network, self._cohorts)) is not None:
            flows[0] = np.where(np.isnan(first), flows[0], first)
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
        )

    def _counts(self, records: Floats) -> Floats:
        return records[self._rows, : self._network.bin_starts[0]].reshape(len(self._rows), self._system.n_groups, -1)
