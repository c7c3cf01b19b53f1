"""Steps with jumps inside them.

If a cohort moves between two grid points, both a driver and the people whom it acts on may jump there, and the
product of their means is wrong to first order. So such a step is cut into *phases* at the jumps. Each phase has its
own drivers, and a leg feels those of the phases that it lives in. Most steps have one phase.
"""

from __future__ import annotations

from typing import NamedTuple

from ....numerics.arrays import Floats, Ints
from ....numerics.compiling import vectorised
from ..drive import Drivers, drive


class Phases(NamedTuple):
    starts: Ints
    """Each step's first phase."""
    spans: Floats
    """(phases, 2): where each begins and ends, as shares of its step."""
    forcing: Floats
    """(phases, curves): the means."""
    excess: Floats
    """(a step's phases, exposures): by how much the legs make an exposure exceed its mean over the step."""
    driven: Floats
    """(a step's phases, drivers)."""
    scratch: Floats
    """(exposures,)."""


@vectorised
def drive_phases(phases: Phases, row: int, drivers: Drivers, means: Floats) -> float:
    """Set each phase's drivers and use up the `excess`. Gives the largest population that crowding was read at."""
    largest, first = 0.0, phases.starts[row]
    for phase in range(phases.starts[row + 1] - first):
        for exposure in range(len(phases.scratch)):
            phases.scratch[exposure] = max(means[exposure] + phases.excess[phase, exposure], 0.0)
            phases.excess[phase, exposure] = 0.0
        largest = max(largest, drive(drivers, phases.scratch, phases.forcing[first + phase], phases.driven[phase]))
    return largest


@vectorised
def mean_drivers(phases: Phases, row: int, begin: float, end: float, driven: Floats) -> None:
    """Over a part of the step."""
    first = phases.starts[row]
    for driver in range(len(driven)):
        driven[driver] = 0.0
    for phase in range(phases.starts[row + 1] - first):
        share = _share(phases.spans[first + phase], begin, end)
        for driver in range(len(driven)):
            driven[driver] += share * phases.driven[phase, driver]


@vectorised
def note_excess(phases: Phases, row: int, begin: float, end: float, step: float, exposures: Floats) -> None:
    """For a leg that lives in a part of the step, and has raised the summed exposures from `scratch`."""
    first = phases.starts[row]
    for phase in range(phases.starts[row + 1] - first):
        span = phases.spans[first + phase]
        factor = (_share(span, begin, end) / (span[1] - span[0]) - 1) / step
        for exposure in range(len(phases.scratch)):
            phases.excess[phase, exposure] += factor * (exposures[exposure] - phases.scratch[exposure])


@vectorised
def _share(span: Floats, begin: float, end: float) -> float:
    """Of the part from `begin` to `end`, that lies in the span."""
    return max(min(span[1], end) - max(span[0], begin), 0.0) / max(end - begin, 1e-100)
