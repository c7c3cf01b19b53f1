"""The structs that the exact kernel works on.

People are counted in cells. A channel makes proposals, in proportion to one cell's heads. Its outlet shares each
proposal among routes, and the route accepts it or not, and says who moves and how.
"""

from __future__ import annotations

from ..runtime.queue import QUEUE
from ..runtime.structs import FLAG, FLOAT, FLOATS, INT, INTS, SHORT, SHORTS, WORDS, Struct
from ..runtime.tables import CLOCK, TABLE

UNLIMITED = 1 << 62
LEAVES, AGES = -1, -2
"""What a person is due to do, unless it is to make a proposal: the number of its emitter, from 0."""
NOBODY = -1

DEAL, SURVEY, RELAX, WIDEN, NARROW, ARRIVE, START, ENLARGE = (1 << bit for bit in range(8))
"""The chores that may be due before the next step. To enlarge an array that is full is for Python."""

PERSON = Struct(
    "Person",
    due=FLOAT,  # first, for the queue
    birth=FLOAT,  # the time at which the age was 0
    age=FLOAT,  # when due. Ages are exact where times are rounded, so that atoms are met
    exit_age=FLOAT,
    pace=FLOAT,  # at which the proposal that is due was drawn
    level=FLOAT,  # of its emitter's clock
    cell=SHORT,  # or NOBODY, in a record that is free
    slot=SHORT,  # among the cell's members; in a free record, the next free one
    exit=SHORT,
    what=SHORT,
)

CENSUS = Struct("Census", count=INT, low=INT, high=INT, varies=FLAG)
"""A population size P. The bounds on rates hold while it stays from `low` to `high`."""

CELL = Struct(
    "Cell",  # those of one state, group and stratum of age. The next stratum is the next cell
    count=INT,
    limit=INT,  # the count that the tickets, and `high`, allow for
    exposure=FLOAT,  # plus count × time, the time that heads have spent here
    high=INT,  # the count that the bounds on infection allow for
    top=FLOAT,  # the age at which the stratum ends
    number=INT,
    column=INT,  # of the tally
    aged=FLAG,  # each head has a record
    listed=FLAG,  # and `members` lists them
    shadowed=FLAG,  # no rate reads the ages, but `births` holds them for the histograms
    susceptible=FLAG,
    refilled=FLAG,
    members=SHORTS,
    births=FLOATS,
    room=INT,
    exits="Exit",
    n_exits=INT,
    channels="Channel",  # those that hold tickets
    n_channels=INT,
    emitters="Channel",  # those for which each person draws proposals
    n_emitters=INT,
    censuses=INTS,  # those that vary and count this cell
    n_censuses=INT,
)

MOVE = Struct(
    "Move",  # a flow's branches are consecutive
    target=CELL,  # its youngest stratum
    column=INT,
    chance=FLOAT,
    last=FLAG,
    keep_age=FLAG,
    direct=FLAG,  # it needs no more than `move_directly` does
    series=INT,  # of the control variates
)

STOCK = Struct("Stock", left=INT, size=INT, amounts=FLOATS, ages=FLOATS)
"""Stays from age 0, drawn ahead from exponential amounts. Many at once take far less time each."""
STOCK_SIZE = 64

EXIT = Struct("Exit", clock=CLOCK, stock=STOCK, mean=FLOAT, moves=MOVE, series=INT)
"""A transition whose age is drawn on entry: by its `mean` wait if the hazard is constant, or else by its clock."""

ROUTE = Struct(
    "Route",
    source=CELL,
    pool=CELL,  # the source of an infection, whose count multiplies the rate. Otherwise a cell of one head
    per_high=FLOAT,
    moves=MOVE,
    factor=FLOAT,  # a bound on forcing × crowding
    ceiling=FLOAT,  # a bound on susceptibility
    forced=FLAG,
    crowded=FLAG,
    selective=FLAG,  # susceptibility depends on age
    own=FLAG,  # the one who proposes is the one who moves
    forcing=TABLE,
    forcing_envelope=TABLE,
    crowding=TABLE,
    crowding_envelope=TABLE,
    census=CENSUS,
    susceptibility=TABLE,
    series=INT,
)

OUTLET = Struct(
    "Outlet",
    bound=FLOAT,  # on Σ contacts × pool × susceptibility × forcing × crowding / P
    first=INT,  # of its routes, which are consecutive
    n_routes=INT,
    contacts=FLOATS,
    cumulative=FLOATS,
    census=CENSUS,
)

CHANNEL = Struct(
    "Channel",
    driver=CELL,
    capacity=FLOAT,  # the heads that its tickets cover
    route=ROUTE,  # the outlet's first
    plain=FLAG,  # that is the only one, and nothing but its pool varies
    outlet=OUTLET,
    rate=FLOAT,  # a head. For an emitter 1, and the clock holds the rate by age
    ceiling=FLOAT,  # rate × the outlet's bound
    tickets=INT,
    number=INT,
    clock=CLOCK,
    pace=FLOAT,  # the multiple of the clock's rate at which proposals are now drawn
    slowest=FLOAT,  # of the paces that anyone may be waiting at
    series=INT,
    thinning_series=INT,
)

COHORT = Struct("Cohort", cell=CELL, count=INT, age=FLOAT, ages=CLOCK, spread=FLAG)
HISTOGRAM = Struct("Histogram", cells=CELL, n_cells=INT, bins=TABLE)
"""`bins` gives each age its bin's number from 1, or 0 for none."""
EVENT = Struct("Event", time=FLOAT, age=FLOAT, column=INT, source=INT, target=INT)

TIME_SHIFT = 44
"""A time's bits, shifted by this, are its slot: 256 to an octave."""

CONTROLS = Struct(
    "Controls",
    sums=FLOATS,  # (runs, series, knots)
    start=INT,  # of the present run's sums
    n_series=INT,
    n_knots=INT,
    edges=FLOATS,  # the ends of the fine bins of time, then inf
    bin=INT,
    middles=FLOATS,  # of the bins
    positions=FLOATS,  # among the knots, by slot of time
    first_slot=INT,
    last_slot=INT,
    pending=FLOATS,  # by series, the present bin's sum
    n_stay_series=INT,  # they come last
    n_classes=INT,
    class_scale=FLOAT,
    draws=INTS,  # (stay series, classes), in the present bin
    chances=FLOATS,  # of the classes
    stays=FLOATS,  # (stay series, classes)
)

RUN = Struct(
    "Run",
    now=FLOAT,
    proposal=FLOAT,  # the time of the tickets' next proposal, or the deadline if that is earlier
    mean_wait=FLOAT,  # between their proposals
    deadline=FLOAT,  # until which the bounds on forcing hold
    mark=FLOAT,  # the next time at which to record
    budget=INT,  # steps before the kernel returns
    chores=INT,
    generator=WORDS,
    tally=INTS,  # (groups, columns)
    tickets=SHORTS,
    n_tickets=INT,
    channels=CHANNEL,
    queue=QUEUE,
    people=PERSON,
    cells=CELL,
    idle=INT,  # proposals that may yet fall on spare tickets before a new deal
    refusals=INT,  # proposals that routes may yet refuse before a new survey
    outpaced=INT,  # proposals lost to paces above their ceilings
    controlled=FLAG,
    logged=FLAG,
    rising=FLAG,  # some ceiling may rise
    margin=FLOAT,  # of paces over ceilings, at their next raise
    quantum=FLOAT,  # a ticket's rate
    ticket_room=INT,
    slack=FLOAT,  # how far bounds lie from counts, in units of √count
    survey_cost=INT,  # in proposals
    n_channels=INT,  # those with tickets. The emitters follow them
    n_emitters=INT,
    n_cells=INT,  # after them come the outside world, and the cell of one head
    free=INT,
    people_room=INT,
    routes=ROUTE,
    weights=FLOATS,  # by route
    n_routes=INT,
    outlets=OUTLET,
    n_outlets=INT,
    censuses=CENSUS,
    n_censuses=INT,
    stocks=STOCK,
    n_stocks=INT,
    cohorts=COHORT,
    n_cohorts=INT,
    cohort=INT,
    arrived=INT,  # of that cohort
    key=WORDS,
    side=WORDS,  # a generator for what is recorded but does not affect the run
    number=INT,  # of the present run
    end=INT,  # the number after the batch's last
    row=INT,  # of the batch
    next_time=INT,
    times=FLOATS,  # then inf
    n_times=INT,
    width=INT,  # of the tally
    counts=INTS,  # (rows, width)
    histograms=HISTOGRAM,
    n_histograms=INT,
    n_bins=INT,
    ages=INTS,  # (rows, bins)
    events=EVENT,
    n_events=INT,
    event_room=INT,
    controls=CONTROLS,
)
run_at = RUN.caster()
