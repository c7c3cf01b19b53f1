"""A bias as the sum of its parts. With x̄ a mean of runs, m the mean field, and p the share that has faded out by then,

    early extinction = x̄(all) − x̄(major),   random timing = x̄(major) − x̄(aligned),   fade-out = p (x̄(faded) − m).

The rest is what those leave. Where runs cannot be aligned, it includes the timing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats
from .gap import Gap
from .histories import Faded

EXTINCTION, TIMING, FADE_OUT, REST = "early extinction", "random timing", "fade-out", "the rest"


class Part(NamedTuple):
    size: Floats
    error: Floats
    """A standard error. It leaves out that two means share runs, and so errs on the large side."""


def causes(everything: Gap, major: Gap | None, aligned: Gap | None, fade_out: Part | None) -> dict[str, Part]:
    if major is None:
        return {}
    parts, last = {EXTINCTION: _between(everything, major)}, aligned or major
    if aligned is not None:
        parts[TIMING] = _between(major, aligned)
    if fade_out is None:
        return parts | {REST: Part(last.bias, last.estimate.standard_error)}
    rest = Part(last.bias - fade_out.size, np.hypot(last.estimate.standard_error, fade_out.error))
    return parts | {FADE_OUT: fade_out, REST: rest}


def fade_out(faded: Faded | None, major: Gap | None, group: int | None) -> Part | None:
    """What the runs that have faded out add to the bias of the major outbreaks."""
    if faded is None or major is None or (group is not None and faded.sums.shape[1] <= max(group, 1)):
        return None
    runs, curve, some = major.counts.runs, major.curve + major.step_error, faded.runs[:, None]
    if group is not None:
        return Part((faded.sums[:, group] - some * curve) / runs, major.counts.standard_error)
    sums = faded.sums.sum(axis=1)
    size, square = (sums - some * curve) / runs, (faded.squares - 2 * curve * sums + some * curve**2) / runs
    return Part(size, np.sqrt(np.maximum(square - size**2, 0) / runs))


def _between(one: Gap, other: Gap) -> Part:
    error = np.hypot(one.estimate.standard_error, other.estimate.standard_error)
    return Part(one.bias - other.bias, np.zeros_like(error) if one is other else error)
