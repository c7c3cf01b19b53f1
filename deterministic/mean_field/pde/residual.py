"""The residual of the equations between grid points, for the flows that drivers act on.

Grids of several steps agree with each other if all of them step over the same thing, so each step's outcome is also
put back into the equations. With A_m the people that the move m took in a step of length h, and λ_m its hazard:

- the moves out of a state share one person-time T, so that A_m = λ_m T;
- T / h is a count of that state, between those at the two ends of the step;
- A_m / h is a rate, with no spike that is confined to one step.

Exits are integrated exactly, and need no check. What is left of a residual as h shrinks is an error.
"""

from __future__ import annotations

from ....numerics.arrays import Array, Floats, record_type
from ....numerics.compiling import kernel

FLOW = record_type("source driver", "factor amount earlier total count peak outside misshared")
"""A move or a birth: its source's column, its hazard per unit of driver (0 for a birth, or if age matters), and what
`measure` keeps from the last step."""
PARTS = 128
"""The run is judged in up to this many parts, so that a large residual which shrinks hides no small one elsewhere."""


@kernel
def measure(flows: Array, record: Floats, step: float, first: int, steps: int, found: Floats) -> None:
    """Add the residuals of the steps from `first` on, out of `steps` in all, to `found`.

    That is (2, parts of the run, flows, 3): the residuals in people, and the totals or counts that they are shares of.
    A row of `record` ends with the flows' amounts and then their drivers.
    """
    for row in range(min(len(record), steps - first)):
        values, start, place = record[row], 0, (first + row) * found.shape[1] // steps
        amounts, drivers = values[len(values) - 2 * len(flows) :], values[len(values) - len(flows) :]
        while start < len(flows):
            stop, moved, hazard = start, 0.0, 0.0
            while stop < len(flows) and flows[stop].source == flows[start].source:
                moved += amounts[stop] if flows[stop].factor else 0.0
                hazard += flows[stop].factor * drivers[stop]
                stop += 1
            for index in range(start, stop):
                flow, amount = flows[index], amounts[index]
                missed, sizes = found[0, place, index], found[1, place, index]
                missed[0] = max(missed[0], abs(amount - 2 * flow.amount + flow.earlier) / 2)
                flow.amount, flow.earlier, flow.total = amount, flow.amount, flow.total + amount
                count, outside, misshared = values[flow.source], 0.0, 0.0
                if flow.factor and hazard > 0:
                    present = moved / (hazard * step)
                    outside = max(present - max(count, flow.count), min(count, flow.count) - present)
                    misshared = abs(amount - moved * flow.factor * drivers[index] / hazard)
                # These two count only if they last, since a step with a jump in it has no one hazard.
                missed[1] = max(missed[1], min(outside, flow.outside))
                missed[2] += min(misshared, flow.misshared)
                flow.count, flow.outside, flow.misshared = count, outside, misshared
                flow.peak = max(flow.peak, count, outside)
                sizes[0], sizes[1], sizes[2] = flow.total, flow.peak, flow.total
            start = stop
