"""A bias as the sum of three parts. With x̄ a mean of runs and m the mean field,

    early extinction = x̄(all) − x̄(major),   random timing = x̄(major) − x̄(aligned),   the rest = x̄(aligned) − m.

Where runs cannot be aligned, the rest is x̄(major) − m and includes the timing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model._arrays import Floats
from .gap import Gap

EXTINCTION, TIMING, REST = "early extinction", "random timing", "the rest"


class Part(NamedTuple):
    size: Floats
    error: Floats
    """A standard error. It leaves out that two means share runs, and so errs on the large side."""


def causes(everything: Gap, major: Gap | None, aligned: Gap | None) -> dict[str, Part]:
    if major is None:
        return {}
    parts, last = {EXTINCTION: _between(everything, major)}, aligned or major
    if aligned is not None:
        parts[TIMING] = _between(major, aligned)
    return parts | {REST: Part(last.bias, last.estimate.standard_error)}


def _between(one: Gap, other: Gap) -> Part:
    error = np.hypot(one.estimate.standard_error, other.estimate.standard_error)
    return Part(one.bias - other.bias, np.zeros_like(error) if one is other else error)
