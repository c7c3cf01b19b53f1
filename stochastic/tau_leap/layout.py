"""The structs that the leap's kernels work on. `builder` fills them.

Ages and the times of entry are whole ticks, so that equal ages are equal and can be looked up. A full step is
`STEP` ticks. Counts are floats, which hold whole numbers unless draws are replaced by their means.
"""

from __future__ import annotations

from ..runtime.structs import FLAG, FLOAT, FLOATS, INT, INTS, WORDS, Struct

STEP_BITS = 24
STEP = 1 << STEP_BITS
TIE = 8
"""Ticks within which two moments are the same."""
NEVER = 1 << 61
WAIT, JUMP, EARLY, HAZARDS = range(4)
"""The parts of a state's laws in a row."""
TOP_LEVEL = 35

# A block of level L ≥ 0 holds those who entered within one of the aligned spans of 2^L steps. The others are:
POINT, POOL, YOUNG, END = -1, -2, -3, -4

BLOCK = Struct(
    "LeapBlock",
    next="LeapBlock",
    counts=FLOATS,  # by member and group
    start=INT,  # when the ages of its first and its last entrant were 0
    end=INT,
    level=INT,
    steady_until=INT,  # until then its rates are those of one age, which saves looking them up
    steady_age=INT,
    size=INT,  # blocks in its tree. Above 1, it was merged from `left` and `right`, which keep their counts of then
    left="LeapBlock",
    right="LeapBlock",
    shown=FLOATS,  # counts, and a link, for walks down the tree
    link="LeapBlock",
)

LAW = Struct(
    "LeapLaw",
    clock=INT,  # the address of a CLOCK, or 0 if the hazard is `rate`
    rate=FLOAT,
    end=INT,
    discrete=FLAG,
    modulated=FLAG,  # forced or crowded
)

POINT_MASS = Struct("LeapPointMass", age=INT, chance=FLOAT, law=INT)

STATE_LAWS = Struct(  # the laws out of one state, for the groups that share them
    "LeapStateLaws",
    laws=LAW,
    n_laws=INT,
    point_masses=POINT_MASS,  # by age, then in the user's order, and closed by one at NEVER
    mass_ages=INTS,
    n_mass_ages=INT,
    end=INT,
    memoryless=FLAG,  # but for point masses
    entered_with_age=FLAG,  # entered at any age
    at=INT,  # its place in a row
    halfway=FLOAT,  # while a row is filled: the chance of leaving in half its span
)

PROFILE = Struct(  # a curve of age, or the number of an age's band
    "LeapProfile",
    clock=INT,
    constant=FLOAT,
    edges=INTS,
    n_edges=INT,
    cuts=INTS,  # the ages at which the share of a block that reads it jumps, and that share before each
    n_cuts=INT,
    present=FLOATS,
)

WEIGHTED_COUNT = Struct(  # a sum over one state, weighted by a curve of age
    "LeapWeightedCount",
    family="LeapFamily",
    state=INT,
    slot=INT,  # the state's first place in a block's counts
    at=INTS,  # the curve's place in a row, by group
    band_at=INT,
    flat=FLAG,  # no age matters
    changes_in_b=FLAG,  # infection changes its older blocks
    older=FLOATS,  # by class: the sum without those who have just arrived
)

BRANCH = Struct(
    "LeapBranch",
    column=INT,
    target=INT,  # −1 leaves
    family="LeapFamily",
    groups=INTS,  # the group that it leads to, from each
    into=FLOATS,  # by group
    channel=INT,
)

FLOW = Struct(
    "LeapFlow",
    source=INT,
    keep_age=FLAG,
    pending=FLAG,
    forced=FLAG,
    crowded=FLAG,
    frequency=FLAG,
    factor=FLOATS,  # by group: forcing × crowding
    fired=FLOATS,  # by group: those not yet sent on
    deferred=FLOATS,  # by group: those drawn in the first half of a step who leave in the second
    branches=BRANCH,
    odds=FLOATS,
    n_branches=INT,
    forcing=INTS,  # by group: addresses of CLOCKs
    crowding=INTS,  # by group: addresses of TABLEs
    crowd=FLOATS,  # by group: crowding as last read, and its change since
    drift=FLOATS,
    direction=INT,  # in which the flow moves its own P: 1, −1 or 0
    rivals=INTS,  # if crowding caps it: the places of all capped flows that move its P that way, itself included
    n_rivals=INT,
    last_crowd=FLOAT,  # P when crowding was last read, or −1, and how far crowding had left a straight line by then
    bend=FLOAT,
    expected=FLOAT,  # the mean number moved since, and the time for that times its factors
    scaled_time=FLOAT,
    demand=FLOAT,  # expected / scaled_time, as last seen
    refused=FLOAT,  # those whom a cap has turned back since
    outrun_at=FLOAT,  # a P at which crowding changed too fast for the step in any run, or −1
    among=INTS,
    n_among=INT,
    rate=FLOATS,  # by group: births that have no parent
    at=INTS,  # by group: susceptibility's place in a row
    band_at=INT,  # −1 without bands
    classes=INT,
    stride=INT,  # without bands, a group's class is group × stride
    contacts=FLOATS,  # transposed
    weighted_counts=WEIGHTED_COUNT,
    n_weighted_counts=INT,
    band_counts=WEIGHTED_COUNT,  # one for each of `among`
    force=FLOATS,  # by class, as are the next four
    infectivity=FLOATS,  # X, which for births is fertility
    counted=FLOATS,  # the part of X that has acted in this step
    population=FLOATS,
    shortfall=FLOATS,  # of the first half of B
    growth_rate=FLOAT,  # how fast X grew of itself in the last step
    channel=INT,  # its first control variate in a bin
    age_scale=FLOAT,  # the scale of age in the second, or 0 without one
)

MEMBER = Struct(
    "LeapMember",
    state=INT,
    transitions=FLOW,
    n_transitions=INT,
    infections=FLOW,
    n_infections=INT,
    laws_at=INTS,  # by group, as is the age by which all have left
    ends=INTS,
)

LEAF = Struct("LeapLeaf", start=INT, end=INT, level=INT)
COHORT = Struct("LeapCohort", state=INT, group=INT, slot=INT, count=FLOAT, chances=FLOATS, stream=INT)

FAMILY = Struct(  # an age family
    "LeapFamily",
    members=MEMBER,
    size=INT,
    width=INT,  # members × groups
    leaves_by_age=FLAG,
    susceptible=FLAG,
    independent=FLAG,  # B sees nothing of it but its counts
    instant=FLAG,  # has a point mass at age 0
    has_movers=FLAG,  # whether any are moving, arriving, or have arrived
    has_arrivals=FLAG,
    entered=FLAG,
    remembers=FLAG,  # keeps the trees of all blocks, and of the pool
    recorded=FLAG,
    fresh=BLOCK,  # the list runs: fresh, newest, blocks by age, pool, points, end
    newest=BLOCK,
    pool=BLOCK,
    free=BLOCK,
    spare=INT,
    live=INT,
    moving=FLOATS,
    passing=FLOATS,
    arriving=FLOATS,
    arrived=FLOATS,
    settled=INT,  # the age from which nothing depends on age
    narrows=INT,  # the age from which the level allowed never falls
    zones=INTS,  # from each of these ages on, the level allowed
    levels=INTS,
    n_zones=INT,
    plateaus=INTS,  # the first and last ages of the spans in which no rate changes, closed by NEVER
    marks=INTS,  # the ages at which a point ends a step, closed by NEVER
    state_laws=STATE_LAWS,
    n_state_laws=INT,
    profiles=PROFILE,
    n_profiles=INT,
    memo=FLOATS,
    memo_keys=INTS,
    memo_mask=INT,
    row_size=INT,
    leaves=LEAF,
    n_leaves=INT,
    cohorts=COHORT,
    n_cohorts=INT,
)

HISTOGRAM = Struct("LeapHistogram", family=FAMILY, member=INT, edges=INTS, bins=INT, offset=INT)

SIMULATION = Struct(
    "LeapSimulation",
    generator=WORDS,
    side_generator=WORDS,  # for what must not change the run
    key=WORDS,
    averaged=FLAG,  # draws are replaced by their means
    pending=FLAG,
    busy=FLAG,
    started=FLAG,
    feedback=FLAG,
    crowded=FLAG,
    watching=FLAG,  # crowded flows keep count of what they expect to move
    status=INT,
    work=INT,
    budget=INT,
    margin=INT,  # blocks that a family must have to spare, beyond those that its merges may take
    groups=INT,
    columns=INT,
    tally=FLOATS,  # by column and group
    apart=FLOATS,  # by state and group: those in the tally but in no block
    families=FAMILY,
    n_families=INT,
    flows=FLOW,  # transitions, births without a parent, infections, births to parents
    first_arrival=INT,
    first_infection=INT,
    first_birth=INT,
    n_flows=INT,
    generations=INT,
    early=FLOATS,  # by group: how many of those who have left blocks are expected to do so in the first half
    weights=FLOATS,
    shares=FLOATS,
    parts=FLOATS,
    unit=FLOAT,  # time in a tick
    now=INT,  # the step's ends, in ticks and in time
    then=INT,
    time=FLOAT,
    end_time=FLOAT,
    cuts=INTS,
    cut_times=FLOATS,
    cut=INT,
    mark=INT,
    points=INT,
    outputs=INTS,
    n_outputs=INT,
    output=INT,
    first_run=INT,
    run=INT,
    runs=INT,
    counts=INTS,
    means=FLOATS,
    histograms=HISTOGRAM,
    n_histograms=INT,
    ages=INTS,
    n_bins=INT,
    controls=FLOATS,
    n_controls=INT,
    channels=INT,
    control_edges=FLOATS,
    control_bin=INT,
    control_at=INT,
    age=FLOAT,  # of the block being thinned
)

simulation_at = SIMULATION.caster()
