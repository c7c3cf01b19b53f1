"""What a mean-field solver is asked for and gives back, and how its error is measured."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ...model.errors import SakinoWarning
from ...model.stored import stored
from ...numerics.arrays import Floats
from ...numerics.refinement import relative_size


@dataclass(frozen=True, eq=False)
class AgeRequest:
    """A histogram of the ages in one state. Bin k is [edges[k], edges[k+1]), and the last edge may be inf."""

    state: int
    edges: Floats
    times: Floats
    """Rising, and no later than the horizon."""


@dataclass(frozen=True, eq=False)
class Request:
    """What a mean field is asked for."""

    method: str = "auto"
    tolerance: float = 1e-6
    ages: Sequence[AgeRequest] = ()
    effort: float = 1.0
    """The share of the usual work that a model of flows may be given."""
    solvers: Collection[str] = ("pde", "renewal", "ode")
    """Those that support the model's features. No other is used, not even as a check."""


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
