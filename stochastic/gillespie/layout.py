"""The structs that the Gillespie kernel works on.

People are counted in cells. A channel proposes events at a rate per person of one cell. Its mixing, a column of the
contact matrix, shares each proposal among reactions, and the reaction accepts it or not, and says who moves and how.
Channels of constant rate share the rate table. For an age channel, each person draws their own proposals.
"""

from __future__ import annotations

from ..runtime.queue import QUEUE
from ..runtime.structs import FLAG, FLOAT, FLOATS, INT, INTS, SHORT, SHORTS, WORDS, Struct
from ..runtime.tables import CLOCK, TABLE

UNLIMITED = 1 << 62
LEAVES, AGES = -1, -2
"""What a person is due to do, unless it is to make a proposal: the number of its age channel, from 0."""
NOBODY = -1

REFILL, BOUND, RELAX, WIDEN, NARROW, ARRIVE, START, ENLARGE = (1 << bit for bit in range(8))
"""The tasks that may be due before the next step. To enlarge an array that is full is for Python."""

PERSON = Struct(
    "Person",
    due=FLOAT,  # first, for the queue
    birth=FLOAT,  # the time at which the age was 0
    age=FLOAT,  # when due. Ages are exact where times are rounded, so that point masses are met
    exit_age=FLOAT,
    proposal_rate=FLOAT,  # at which the proposal that is due was drawn
    level=FLOAT,  # of its age channel's clock
    cell=SHORT,  # or NOBODY, in a record that is free
    slot=SHORT,  # among the cell's members; in a free record, the next free one
    exit=SHORT,
    what=SHORT,
)

POPULATION = Struct("Population", count=INT, low=INT, high=INT, varies=FLAG)
"""A population size P. The bounds on rates hold while it stays from `low` to `high`."""

CELL = Struct(
    "Cell",  # those of one state, group and stratum of age. The next stratum is the next cell
    count=INT,
    limit=INT,  # the count that the rate table, and `high`, allow for
    person_time=FLOAT,  # plus count × time, the time that people have spent here
    high=INT,  # the count that the bounds on infection allow for
    top=FLOAT,  # the age at which the stratum ends
    number=INT,
    column=INT,  # of the tally
    aged=FLAG,  # each person has a record
    listed=FLAG,  # and `members` lists them
    recorded=FLAG,  # no rate reads the ages, but `births` holds them for the histograms
    susceptible=FLAG,
    refilled=FLAG,
    members=SHORTS,
    births=FLOATS,
    room=INT,
    exits="Exit",
    n_exits=INT,
    channels="Channel",  # those in the rate table
    n_channels=INT,
    age_channels="Channel",  # those for which each person draws proposals
    n_age_channels=INT,
    populations=INTS,  # those that vary and count this cell
    n_populations=INT,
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

BUFFER = Struct("Buffer", left=INT, size=INT, amounts=FLOATS, ages=FLOATS)
"""Durations from age 0, drawn ahead from exponential amounts. Many at once take far less time each."""
BUFFER_SIZE = 64

EXIT = Struct("Exit", clock=CLOCK, buffer=BUFFER, mean=FLOAT, moves=MOVE, series=INT)
"""A transition whose age is drawn on entry: by its `mean` wait if the hazard is constant, or else by its clock."""

REACTION = Struct(
    "Reaction",
    source=CELL,
    pool=CELL,  # the source of an infection, whose count multiplies the rate. Otherwise the unit cell
    per_high=FLOAT,
    moves=MOVE,
    factor=FLOAT,  # a bound on forcing × crowding
    max_susceptibility=FLOAT,  # a bound on susceptibility
    forced=FLAG,
    crowded=FLAG,
    selective=FLAG,  # susceptibility depends on age
    own=FLAG,  # the one who proposes is the one who moves
    forcing=TABLE,
    forcing_envelope=TABLE,
    crowding=TABLE,
    crowding_envelope=TABLE,
    population=POPULATION,
    susceptibility=TABLE,
    series=INT,
)

MIXING = Struct(
    "Mixing",
    bound=FLOAT,  # on Σ contacts × pool × susceptibility × forcing × crowding / P
    first=INT,  # of its reactions, which are consecutive
    n_reactions=INT,
    contacts=FLOATS,
    cumulative=FLOATS,
    population=POPULATION,
)

CHANNEL = Struct(
    "Channel",
    cell=CELL,
    capacity=FLOAT,  # the people that its entries cover
    reaction=REACTION,  # the mixing's first
    plain=FLAG,  # that is the only one, and nothing but its pool varies
    mixing=MIXING,
    rate=FLOAT,  # per person. For an age channel 1, and the clock holds the rate by age
    bound=FLOAT,  # rate × the mixing's bound
    n_entries=INT,
    number=INT,
    clock=CLOCK,
    proposal_rate=FLOAT,  # the multiple of the clock's rate at which proposals are now drawn
    slowest=FLOAT,  # of the proposal rates that anyone may be waiting at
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
    n_duration_series=INT,  # they come last
    n_classes=INT,
    class_scale=FLOAT,
    draws=INTS,  # (duration series, classes), in the present bin
    chances=FLOATS,  # of the classes
    durations=FLOATS,  # (duration series, classes)
)

RUN = Struct(
    "Run",
    now=FLOAT,
    proposal=FLOAT,  # the time of the rate table's next proposal, or the deadline if that is earlier
    mean_wait=FLOAT,  # between their proposals
    deadline=FLOAT,  # until which the bounds on forcing hold
    mark=FLOAT,  # the next time at which to record
    budget=INT,  # steps before the kernel returns
    tasks=INT,
    generator=WORDS,
    tally=INTS,  # (groups, columns)
    rate_table=SHORTS,
    n_entries=INT,
    channels=CHANNEL,
    queue=QUEUE,
    people=PERSON,
    cells=CELL,
    idle=INT,  # proposals that may yet fall on spare entries before the table is refilled
    refusals=INT,  # proposals that reactions may yet refuse before the bounds are updated
    wasted=INT,  # proposals lost to proposal rates above their bounds
    controlled=FLAG,
    logged=FLAG,
    rising=FLAG,  # some age channel's bound may rise
    margin=FLOAT,  # of proposal rates over bounds, at their next raise
    entry_rate=FLOAT,
    entry_room=INT,
    slack=FLOAT,  # how far bounds lie from counts, in units of √count
    bounding_cost=INT,  # in proposals
    n_channels=INT,  # those in the rate table. The age channels follow them
    n_age_channels=INT,
    n_cells=INT,  # after them come the outside, and the unit cell, whose count is always 1
    free=INT,
    people_room=INT,
    reactions=REACTION,
    weights=FLOATS,  # by reaction
    n_reactions=INT,
    mixings=MIXING,
    n_mixings=INT,
    populations=POPULATION,
    n_populations=INT,
    buffers=BUFFER,
    n_buffers=INT,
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
