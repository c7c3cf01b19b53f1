"""Those present at the start, and all who stay in step with them.

People of exactly one age are a point mass in the age distribution. When they meet a point mass of a duration, the
leavers are a point mass in another state, and the solution jumps. The times of all this are known beforehand, though
the numbers are not, so each such cohort's life is cut into *segments* that run from one of these instants to the next.
Everyone else is in an *inflow*: all who enter one family at one age, continuously in time.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...model.errors import refuse
from ...model.instants import Outcome, Shares
from ...model.laws import Law, PointMasses
from ...model.system import Cohort
from ...numerics.arrays import Floats
from .network import Family, Network, StateRates

_MOST_SEGMENTS = 50_000
_FEW_BREAKS = 8


@dataclass(frozen=True)
class AgeDensity:
    """Those of `count` people, with ages from a continuous law, whose age is in [low, high)."""

    family: Family
    member: StateRates
    count: float
    ages: Law
    low: float
    high: float

    def below(self, age: Floats) -> Floats:
        """Return how many are younger than each age."""
        return self.count * (self.ages.cdf(np.clip(age, self.low, self.high)) - self.ages.cdf(self.low))

    def oldest(self, tolerance: float) -> float:
        """Return the age past which there are too few to matter."""
        return self.high if self.high < math.inf else _age_at(self.ages, -math.log(1e-4 * tolerance))


@lru_cache(maxsize=1024)
def _age_at(law: Law, cumulative_hazard: float) -> float:
    return float(law.age_at(np.array([cumulative_hazard]))[0])


@dataclass(eq=False)
class Segment:
    family: Family
    start: float
    age: float
    """At the start."""
    stop: float
    last_age: float
    counts: Floats
    """Those of each of the family's states who are there at time 0."""
    successors: list[tuple[int, Segment, int, float]] = field(default_factory=list)
    """At the stop: (own row, the segment that goes on, its row, share)."""
    columns: list[tuple[int, int, float]] = field(default_factory=list)
    """At the stop: (own row, running total, addition for each person)."""
    bound: float = 0.0
    """No more people than this are in it."""


class Cohorts:
    """The segments, in the order of their starts and up to the time `reach`, and the initial age densities.

    With `at_breaks` they also end where a curve of age breaks, unless it does so very often.
    """

    def __init__(self, network: Network, reach: float, *, at_breaks: bool = False) -> None:
        self._network, self._reach, self._at_breaks = network, reach, at_breaks
        self._instant = 1e-12 * max(network.system.horizon, 1e-200)
        self._negligible = 1e-18 * min((cohort.count for cohort in network.system.initial), default=0.0)
        self._latest: dict[tuple[Family, int], Segment] = {}
        self._stops: list[tuple[float, int]] = []
        self.segments: list[Segment] = []
        self.densities: list[AgeDensity] = []
        self.totals = np.zeros(network.width)
        """What the events at time 0 add to the record."""
        for cohort in network.system.initial:
            self._place(cohort)
        while self._stops:
            stop, index = heapq.heappop(self._stops)
            if self.segments[index].stop == stop and not self.segments[index].successors:
                self._hand_over(self.segments[index])

    def initial_people(self) -> Iterator[tuple[int, StateRates, float, float]]:
        """Yield (group, state's rates, age, count) for those of exactly one age at time 0."""
        for segment in self.segments:
            for member, count in zip(segment.family.members, segment.counts.tolist(), strict=True):
                if count:
                    yield segment.family.group, member, segment.age, count

    def first_record(self) -> Floats:
        record = self.totals.copy()
        for group, member, age, count in self.initial_people():
            record[self._network.column(group, member.state)] += count
            for window, place in member.bins:
                record[place] += count * (window.low <= age < window.high)
        for density in self.densities:
            record[self._network.column(density.family.group, density.member.state)] += density.below(np.array(np.inf))
            for window, place in density.member.bins:
                record[place] += np.ptp(density.below(np.array(window[1:])))
        return record

    def inflows(self) -> list[tuple[Family, float]]:
        """Return each family and age that people can enter at continuously, in the order of the states.

        A flow that keeps the age and fires at a point mass brings all its people at that one age. So for the solvers it
        starts an inflow like any other, whose ages are counted from there.
        """
        found: list[tuple[Family, float]] = []

        def enter(group: int, shares: Shares, age: float) -> None:
            entered = ((self._network.family(state, group), age) for state, _ in shares)
            found.extend(inflow for inflow in entered if inflow not in found)

        for group, _, outcome in self._network.births:
            enter(group, outcome.restarted, 0.0)
        found.extend(one for density in self.densities if (one := (density.family, 0.0)) not in found)
        for family in dict.fromkeys(segment.family for segment in self.segments):
            for member in family.members:
                for outcome in (*member.exits[: len(member.schedule.hazards)], *(one.outcome for one in member.moves)):
                    enter(family.group, outcome.restarted, 0.0)
        for family, age in found:
            for member in family.members:
                for move in member.moves:
                    enter(family.group, move.outcome.restarted, 0.0)
                for way, outcome in enumerate(member.exits):
                    enter(family.group, outcome.restarted, 0.0)
                    if member.entry_age(way) > age:
                        enter(family.group, outcome.kept, member.entry_age(way))
        return sorted(found, key=lambda inflow: (inflow[0].members[0].state, inflow[1]))

    def oldest(self, family: Family, age: float, tolerance: float) -> float:
        """Return the oldest age that matters in an inflow at time 0. Initial densities join the inflow at age 0."""
        return max([age, *(one.oldest(tolerance) for one in self.densities if one.family is family and age == 0)])

    def _place(self, cohort: Cohort) -> None:
        outcomes, law = self._network.outcomes[cohort.group], cohort.ages
        family = self._network.family(cohort.state, cohort.group)
        if not family.aged:
            self._begin(cohort.group, outcomes.of_entry(cohort.state, None), cohort.count, 0.0)
        elif isinstance(law, PointMasses):
            for age, mass in zip(law.ages.tolist(), law.masses.tolist(), strict=True):
                self._begin(cohort.group, outcomes.of_entry(cohort.state, age), cohort.count * mass, age)
        else:
            for low, high in pairwise([0.0, *(end for end in outcomes.ends if end < law.end), law.end]):
                whole = AgeDensity(family, family.members[0], cohort.count, law, low, high)
                if (count := float(whole.below(np.array(high)))) > 0:
                    outcome = outcomes.of_entry(cohort.state, math.nextafter(low, math.inf))
                    self._begin(cohort.group, outcome._replace(kept=()), count, 0.0)
                    for state, share in outcome.kept:
                        home = self._network.family(state, cohort.group)
                        member = home.members[home.row(state)]
                        self.densities.append(AgeDensity(home, member, cohort.count * share, law, low, high))

    def _begin(self, group: int, outcome: Outcome, count: float, age: float) -> None:
        for column, share in outcome.columns:
            self.totals[self._network.column(group, column)] += count * share
        for segment, row, share in self._arrivals(group, outcome, 0.0, age, count):
            segment.counts[row] += count * share

    def _hand_over(self, segment: Segment) -> None:
        group, schedules, ages = segment.family.group, segment.family.schedules, [segment.age, segment.last_age]
        with np.errstate(invalid="ignore"):
            left = math.exp(-np.diff(schedules[0].cumulative_hazard(ages))[0]) if len(schedules) == 1 else 1.0
        for row, member in enumerate(segment.family.members):
            if segment.age < member.schedule.end:
                outcome = self._network.outcomes[group].of_entry(member.state, segment.last_age)
                segment.columns += [(row, column, share) for column, share in outcome.columns]
                arrivals = self._arrivals(group, outcome, segment.stop, segment.last_age, segment.bound * left)
                segment.successors += [(row, *arrival) for arrival in arrivals]

    def _arrivals(
        self, group: int, outcome: Outcome, time: float, age: float, bound: float
    ) -> list[tuple[Segment, int, float]]:
        arrivals = []
        for shares, new_age in ((outcome.restarted, 0.0), (outcome.kept, age)):
            for state, share in shares:
                if bound * share > self._negligible:
                    segment = self._segment(self._network.family(state, group), time, new_age)
                    segment.bound += bound * share
                    arrivals.append((segment, segment.family.row(state), share))
        return arrivals

    def _segment(self, family: Family, time: float, age: float) -> Segment:
        """Return the segment that starts now at this age. If the cohort is under way, its last one ends here."""
        key = (family, round((time - age) / self._instant) if family.aged else 0)
        earlier = self._latest.get(key)
        if earlier is not None and time - earlier.start <= self._instant:
            return earlier
        segment = self._latest[key] = self._new_segment(family, time, age)
        if earlier is not None and earlier.stop > time + self._instant:
            earlier.stop, earlier.last_age = time, earlier.age + (time - earlier.start)
            earlier.successors = [(row, segment, row, 1.0) for row in range(len(family.members))]
            segment.bound += earlier.bound
        return segment

    def _marks(self, member: StateRates, upper: float) -> Iterator[Floats]:
        yield member.schedule.point_mass_ages
        for window in (*member.sums, *(move.window for move in member.moves)) if self._at_breaks else ():
            yield np.array(window[1:])
            if window.curve.constant is None and len(breaks := window.curve.breaks(upper)) <= _FEW_BREAKS:
                yield breaks

    def _new_segment(self, family: Family, time: float, age: float) -> Segment:
        if len(self.segments) >= _MOST_SEGMENTS:
            raise refuse(
                "run.until",
                self._network.system.horizon,
                f"fixed durations make the solution jump more than {_MOST_SEGMENTS:,} times by t = {time:.6g}.",
                "Shorten the run, spread the initial ages, or give the durations continuous laws.",
            )
        marks = np.concatenate([marks for member in family.members for marks in self._marks(member, age + self._reach)])
        point_mass = float(marks[marks > age].min(initial=math.inf))
        outlived = self._network.outlived(family, age)
        last_age = min(point_mass, outlived, age + self._reach - time + self._instant)
        segment = Segment(family, time, age, time + (last_age - age), last_age, np.zeros(len(family.members)))
        if last_age == point_mass:
            heapq.heappush(self._stops, (segment.stop, len(self.segments)))
        self.segments.append(segment)
        return segment
