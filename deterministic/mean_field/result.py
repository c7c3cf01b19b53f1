"""What a mean-field solver is asked for and gives back, and how its error is measured."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ...model.errors import SakinoWarning
from ...model.stored import stored
from ...numerics.arrays import Floats

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class AgeRequest:
    """A histogram of the ages in one state. Bin k is [edges[k], edges[k+1]), and the last edge may be inf."""

    state: int
    edges: Floats
    times: Floats
    """Rising, and no later than the horizon."""


@stored("mean-field")
@dataclass(frozen=True, eq=False, kw_only=True)
class MeanField:
    counts: Floats
    """(times, groups, columns). A row is the state just after the events at its time."""
    error: Floats
    """The estimated size of the error of each count."""
    rates: Floats
    """The derivative of each count just after each time. Jumps are not in it."""
    method: str
    """The solver that was used: "pde", "renewal" or "ode"."""
    tolerance: float
    """As asked for, relative to each column's largest value."""
    converged: bool
    """Whether `error` is within the tolerance, and the answer has passed a check independent of that estimate."""
    ages: tuple[Floats, ...] = ()
    """(the request's times, groups, bins) for each `AgeRequest`."""
    refuted: bool = False
    """Whether the answer failed that check. `error` then includes what the check found."""

    @property
    def reached(self) -> float:
        """The largest estimated error, on the scale of the tolerance."""
        return relative_size(self.error, self.counts)


def column_scales(values: Floats, beside: Floats | None = None) -> Floats:
    """The largest size along the first axis. A column that is negligible `beside` others has a floor."""
    peaks = np.abs(values).max(axis=0, initial=0.0)
    largest = float(np.abs(peaks if beside is None else beside).max(initial=0.0))
    return np.maximum(peaks, max(_NEGLIGIBLE * largest, 1e-100))


def relative_size(error: Floats, values: Floats) -> float:
    """The largest error as a share of its column's largest value."""
    return float((np.abs(error) / column_scales(values)).max(initial=0.0))


def warn_if_short(field: MeanField) -> None:
    if not field.converged:
        warnings.warn(shortfall(field), SakinoWarning, stacklevel=3)


def shortfall(field: MeanField) -> str:
    """Say why a mean field has not converged."""
    if field.refuted:
        return (
            f"The {field.method} solver's answer failed its check against the model's equations: something happens "
            "faster than its steps can follow, such as a narrow pulse, a very fast flow or steep crowding. It may be "
            f"wrong by {field.reached:.2g} of a column's largest value, or more: see `error`. "
            "Widen the pulse, slow the flow or shorten the run."
        )
    if field.reached <= field.tolerance:
        return (
            f"The {field.method} solver could not reach the tolerance {field.tolerance:g} on enough grids "
            "within its limits on time and memory, so `error` may be too small. Ask for a shorter run."
        )
    return (
        f"The {field.method} solver could not reach the tolerance {field.tolerance:g} within its limits on time and "
        f"memory. Its estimated error is {field.reached:.2g} of a column's largest value: see `error`. "
        "Ask for a looser tolerance or a shorter run."
    )
