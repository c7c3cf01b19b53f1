"""What an ensemble keeps of single runs, and the small tuples that its methods give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...model.stored import stored
from ...model.system import System
from ...numerics.arrays import Array, Floats, Ints


class Interval(NamedTuple):
    """Confidence limits, each a table like the mean."""

    low: pd.DataFrame
    high: pd.DataFrame


class Probability(NamedTuple):
    """The share of the runs, and confidence limits for the probability."""

    estimate: float
    low: float
    high: float


class AgeHistogram(NamedTuple):
    """The number in each bin of age. Rows are times, and columns are bins."""

    mean: pd.DataFrame
    variance: pd.DataFrame
    standard_error: pd.DataFrame


@stored("ensemble-ages")
@dataclass(frozen=True, eq=False)
class AgeMoments:
    edges: Floats
    mean: Floats
    """(times, bins)."""
    variance: Floats


@stored("ensemble-outcomes")
@dataclass(frozen=True, eq=False)
class OutcomeRows:
    """Each array is (runs, groups, ...)."""

    last: Ints
    peaks: Ints
    rows: Array
    """The peaks' places among the output times."""

    def columns(self, system: System, group: int) -> dict[str, Array]:
        last, peaks = self.last[:, group].T, self.peaks[:, group].T
        times = np.asarray(system.times)[self.rows[:, group].T]
        values = [*last, *(column for pair in zip(peaks, times, strict=True) for column in pair)]
        named = list(zip(outcome_names(system), values, strict=True))
        return dict(named) | dict(named[: len(last)])  # A state may itself be called "peak I".


def outcome_names(system: System) -> list[str]:
    return [*system.columns, *(f"{what} {state}" for state in system.states for what in ("peak", "peak time"))]
