"""What the coupled kernel needs besides the exact simulator's cells, channels and reactions."""

from __future__ import annotations

from ..gillespie.layout import RUN
from ..runtime.structs import FLAG, FLOAT, INT, INTS, Struct

PROPOSAL = Struct(
    "CoupledProposal",  # one person's next proposal through one channel
    level=FLOAT,  # of the channel's clock, from which the amount is counted
    amount=FLOAT,  # exponential with mean 1, and used up at the channel's proposal rate
    age=FLOAT,  # at which it will be used up
    stream=INT,  # of the next draw
)

THRESHOLD = Struct(
    "CoupledThreshold",  # of a reaction
    key=INT,
    left=FLOAT,  # the cumulative hazard that it can yet take before someone goes by it
    crossed=INT,  # how often that has happened
    steady=FLAG,  # its rate stays the same between events, so that it needs no proposals
    rate=FLOAT,
)

COUPLING = Struct(
    "Coupling",
    run=RUN,
    entrants=INTS,  # by cell, those who have entered so far. Only the youngest stratum counts
    ranks=INTS,  # by person, among those entrants
    proposals=PROPOSAL,  # (people, width)
    width=INT,  # the most channels or exits of a cell
    thresholds=THRESHOLD,
    wasted=INTS,  # by channel, the hopeless proposals since its proposal rate was last looked at
    cell_keys=INTS,
    exit_keys=INTS,  # (cells, width)
    channel_keys=INTS,
    steady_reactions=INTS,
    n_steady_reactions=INT,
    steady_channels=INTS,
    n_steady_channels=INT,
    integrated=FLOAT,  # the time up to which the steady reactions' hazards have been integrated
    changed=FLAG,  # their rates may have, since then
    crossing=FLOAT,  # when the first of them will cross its threshold, or the deadline if that is earlier
    crosser=INT,
)
coupling_at = COUPLING.caster()
