"""The structs of the exact phase. Times and ages here are in the model's own unit, not ticks."""

from __future__ import annotations

from ..runtime.queue import QUEUE
from ..runtime.structs import FLAG, FLOAT, FLOATS, INT, INTS, Struct
from ..tau_leap.layout import FAMILY, FLOW, SIMULATION, WEIGHTED_COUNT

MANY, FEW = 1000, 250
"""Individuals are given up above the first, and taken up again below the second."""
CAPACITY = 2 * MANY
EVENTS_A_TURN = 500

# A duration is drawn on entry. The others are proposed at a bound on their rate, and thinned.
DURATION, EXIT, CONTACT, BIRTH = range(4)

PERSON = Struct(
    "HybridPerson",
    due=FLOAT,
    state=INT,  # −1 if the record is free
    group=INT,
    origin=FLOAT,  # when the age was 0, as far as any rate depends on it
    born=FLOAT,  # the same for histograms, which may know more
    exact_age=FLAG,  # shares an exact age with a cohort of the start
    leaves=FLOAT,  # the end of the duration, and by which channel
    leaving=INT,
    proposing=INT,  # the channel of the next proposal, or −1 for a change of band
    next_free=INT,
)

BOUND = Struct(  # on what multiplies a flow's rate, for the rest of a step
    "HybridBound",
    flow=FLOW,
    used=FLAG,
    factor=FLOAT,  # on forcing × crowding
    forcing=INTS,  # by group: addresses of TABLEs
    envelopes=INTS,
    susceptibility=FLOAT,
    source=WEIGHTED_COUNT,
    bands=FLOATS,  # inner edges, closed by inf
    susceptibles=FLOATS,  # by class, as are all the rest
    high=FLOATS,  # a bound on the susceptibles
    population=FLOATS,
    low=FLOATS,  # a bound on the population
    proposal_rates=FLOATS,  # for each unit of infectivity
)

CHANNEL = Struct(
    "HybridChannel",
    kind=INT,
    bound=BOUND,
    clocks=INTS,  # by group: the address of a CLOCK, or 0 and a constant rate; a law's end; whether it is discrete
    rates=FLOATS,
    ends=FLOATS,
    discrete=INTS,
)

STATE = Struct(
    "HybridState",
    tracked=FLAG,
    family=FAMILY,
    member=INT,
    channels=CHANNEL,
    n_channels=INT,
)

PHASE = Struct(
    "HybridPhase",
    sim=SIMULATION,
    queue=QUEUE,
    states=STATE,
    n_states=INT,  # one more STATE follows them: that of the outside
    n_outside=INT,  # the first records, one a group if any, which stand for nobody and let in those who have no parent
    bounds=BOUND,
    people=PERSON,
    used=INT,  # records from here on have never been used
    free=INT,
    count=INT,
    exact=FLAG,
    halves=INT,  # of the step, that have yet to be taken
    now=FLOAT,
    tie=FLOAT,
    leeway=INT,  # events that the bounds are sure to outlast
    patience=INT,  # proposals until it is worth drawing all afresh, if crowding has left a bound loose
    stalled=INT,  # events at this very time
    new_people=INTS,
    cursors=INTS,
)

phase_at = PHASE.caster()
