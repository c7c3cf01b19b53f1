"""The structs that the simulator of pairs works on."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.queue import QUEUE
from ..runtime.structs import FLAG, FLOAT, FLOATS, INT, INTS, SHORT, WORDS, Struct
from ..runtime.tables import CLOCK, TABLE

as_int: Any = np.int64
"""Widens a flag, a short or a literal, so that a function that takes it is compiled only once."""

EVENTS = ("pairing", "split", "infection", "birth", "recruitment", "death", "aids", "retirement")
PAIRING, SPLIT, INFECTION, BIRTH, RECRUITMENT, DEATH, AIDS_CASE, RETIREMENT = range(len(EVENTS))

CLOCKS = ("age", "infection age", "duration")
OWN_AGE, INFECTION_AGE, DURATION = range(len(CLOCKS))

RATE = Struct("PairRate", constant=FLOAT, clock=CLOCK)
"""A rate that varies with some age. `constant` is its value if it does not, and else −1."""

WEIGHT = Struct(
    "PairWeight",
    flat=FLAG,
    bound=FLOAT,  # the weight is never above it
    male=TABLE,
    female=TABLE,
    gap_mean=FLOAT,
    per_gap_sd=FLOAT,  # 0 without a preference
    band=TABLE,  # the number of the band that holds an age
    bands=INT,
    matrix=FLOATS,
)

PERSON = Struct(
    "PairPerson",
    leaves=FLOAT,  # when death or AIDS is due: the queue's item 2i
    born=FLOAT,
    infected=FLOAT,  # inf for the susceptible
    serial=INT,
    due=FLOAT,  # when a man's pair has its next event: the queue's item 2i + 1
    formed=FLOAT,
    partner=SHORT,  # the latest; in an unused record, the next unused one
    kind=SHORT,  # of a man's pair: 1 if he is infected, plus 2 if she is
    event=SHORT,  # what `due` is for
    female=FLAG,
    by_aids=FLAG,  # what `leaves` is for
    present=FLAG,
    husband=FLAG,  # a man in a pair. A woman is in one if her partner is her husband
)

SEAT = Struct("PairSeat", person=SHORT)

SEX = Struct(
    "PairSex",
    ring=SEAT,  # the singles in random order, from `front` on, wrapping round
    front=INT,
    seats=INT,  # those taken, some of them by people who have since left
    singles=INT,
    lot=FLOAT,  # uniform on [0, 1): where the next newcomer will sit
    retires=FLOAT,
    recruits=FLOAT,
    dies=RATE,
    aids=RATE,
    chance=TABLE,  # per act
    transmits=RATE,  # the same, as a rate at one act a unit of time
)

COHORT = Struct("PairCohort", count=INT, sex=INT, infected=FLAG, ages=CLOCK, partner_ages=CLOCK, since=CLOCK)
"""People present at the start. `sex` is 2 for pairs. `since` is the law of infection age or of duration."""

HISTOGRAM = Struct("PairHistogram", clock=INT, members=INT, bins=TABLE)
"""Bit 2 × infected + sex of `members` is for singles, 4 more for the paired, and 8 + kind for pairs."""

LOG_ENTRY = Struct("PairEvent", time=FLOAT, event=INT, person=INT, female=FLAG, partner=INT)

SIMULATION = Struct(
    "PairSimulation",
    # the model
    sexes=SEX,
    marriage=INT,
    forms=FLOAT,
    forms_by=WEIGHT,
    splits=RATE,
    splits_by=WEIGHT,
    births=RATE,
    births_by=WEIGHT,
    boys=FLOAT,
    acts=FLOAT,
    cohorts=COHORT,
    starters=INT,  # singles and pairs in all cohorts
    # the run
    key=WORDS,
    generator=WORDS,
    run=INT,
    last_run=INT,
    now=FLOAT,
    started=INT,  # how many of the starters are in place, or −1 before a run
    tallies=INTS,
    queue=QUEUE,
    people=PERSON,
    capacity=INT,  # of people and of each ring: a power of 2
    used=INT,
    unused=INT,  # a record to use again, or −1
    held=INT,  # records that cannot be used again yet
    population=INT,
    serials=INT,
    # the record
    times=FLOATS,  # ended by inf
    row=INT,
    horizon=FLOAT,
    counts=INTS,  # (runs, times, columns)
    columns=INT,
    sums=INTS,  # (columns, tallies)
    rows_written=INT,
    histograms=HISTOGRAM,
    n_histograms=INT,
    ages=INTS,  # (runs, times, bins)
    n_bins=INT,
    log=LOG_ENTRY,
    log_size=INT,
    log_room=INT,  # 0 if no log is kept
)
simulation_at = SIMULATION.caster()
