"""What the coupled kernel needs besides the exact simulator's cells, channels and routes."""

from __future__ import annotations

from .._exact.layout import RUN
from .._kernels.structs import FLOAT, INT, INTS, Struct

TICK = Struct(
    "CoupledTick",  # one person's next proposal through one channel
    level=FLOAT,  # of the channel's clock, from which the amount is counted
    amount=FLOAT,  # exponential with mean 1, and used up at the channel's pace
    age=FLOAT,  # at which it will be used up
    stream=INT,  # of the next draw
)

THRESHOLD = Struct("CoupledThreshold", key=INT, left=FLOAT, crossed=INT)
"""Of a route: the pressure that it can yet take before someone goes by it, and how often that has happened."""

COUPLING = Struct(
    "Coupling",
    run=RUN,
    entrants=INTS,  # by cell, the stays begun so far. Only the youngest stratum counts
    ranks=INTS,  # by person, among those entrants
    ticks=TICK,  # (people, width)
    width=INT,  # the most channels or exits of a cell
    thresholds=THRESHOLD,
    wasted=INTS,  # by channel, the hopeless proposals since its pace was last looked at
    cell_keys=INTS,
    exit_keys=INTS,  # (cells, width)
    channel_keys=INTS,
)
coupling_at = COUPLING.caster()
