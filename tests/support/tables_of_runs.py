"""Runs given as a table, for testing what lies between an engine and the user."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from sakino.stochastic.ensemble.counts import Counts
from sakino.stochastic.ensemble.summary import Summary
from sakino.stochastic.runtime.engine import Batch


@dataclass(frozen=True, eq=False)
class TableEngine:
    """Run i is row i of a table (runs, times, groups, columns), whatever the seed."""

    counts: np.ndarray
    controls: np.ndarray | None = None
    cost: float = 1e-3
    step = None
    fingerprint = "table"
    memory = 0.0

    def run(self, seed, first, count, stop=None):
        rows = slice(first, first + count)
        controls = np.zeros((count, 0)) if self.controls is None else self.controls[rows]
        return Batch(self.counts[rows].copy(), np.zeros((count, self.counts.shape[1], 0), np.int64), controls)


def reduced(reducer, engine, block):
    """The state of all the engine's runs, merged from left to right in blocks."""
    runs = len(engine.counts)
    states = [reducer.reduce(engine.run(0, first, min(block, runs - first)), first) for first in range(0, runs, block)]
    return reduce(reducer.merge, states)


def summary_of(values, block=4096):
    """From values of the shape (runs, times) or (runs, times, columns)."""
    values = np.asarray(values, np.int64)
    return Summary.of(reduced(Counts(), TableEngine(values.reshape(*values.shape[:2], 1, -1)), block))
