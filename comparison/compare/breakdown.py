"""The runs of a comparison by what became of the infection, and the sentences that say so."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.system import System
from ...reporting.words import number, percent
from ...stochastic.ensemble.intervals import proportion_interval
from .epidemic import MeanFieldEpidemic
from .gap import BAND_LEVEL
from .sorting import Histories, Outbreaks

_MOSTLY, _FEW = 0.95, 0.1


def at_time(system: System, row: int = -1) -> str:
    """Return an output time in words, as in "day 20"."""
    return f"{system.time_unit or 'time'} {number(system.times[row], 4)}"


def share_of_runs(some: int, runs: int, limits: bool = True) -> str:
    """Return a share in words, as in "19% of the runs (95% limits 17% to 22%)". It never rounds to all of them."""
    if some == runs:
        return "every run"
    low, high = proportion_interval(some, runs, BAND_LEVEL)
    digits = 2 if high < 0.99 and high - low > 0.1 * high else 3
    share = f"all but {runs - some:,}" if some > 0.999 * runs else percent(some / runs, digits)
    within = f" ({BAND_LEVEL:.0%} limits {percent(low, digits)} to {percent(high, digits)})"
    return f"{share} of the runs{within * limits}"


def _capital(words: str) -> str:
    return words[0].upper() + words[1:]


@dataclass(frozen=True, eq=False)
class Breakdown:
    outbreaks: Outbreaks
    epidemic: MeanFieldEpidemic
    r0: float | None

    @cached_property
    def runs(self) -> int:
        return int(self.outbreaks.split.runs.sum())

    @cached_property
    def histories(self) -> Histories:
        found = self.outbreaks
        return found.histories or Histories.by_size(found.split, found.minor_runs, self.epidemic.initial_cases > 0)

    @property
    def major_runs(self) -> int:
        return self.runs - self.outbreaks.minor_runs

    @property
    def established(self) -> bool:
        """Whether every run starts with the infection established, so that any loss of it is a fade-out."""
        return self.epidemic.established and not self.outbreaks.split.given and not self._subcritical

    @cached_property
    def divided(self) -> bool:
        """Whether the runs over the threshold deserve to be called major outbreaks.

        They do if the user says so, if a valley in the sizes sets them apart, or if the infection can grow and
        they have more than N^(2/3) infections on average. Otherwise the threshold is not spoken of.
        """
        split, epidemic = self.outbreaks.split, self.epidemic
        if split.given or self._subcritical or self.established:
            return split.given
        over = split.sizes > split.threshold
        large = over.any() and np.average(split.sizes[over], weights=split.runs[over]) > self.epidemic.large
        grows = epidemic.doubles or (not epidemic.forced and (self.r0 or 0) > 1)
        return bool(
            split.valley is not None or (grows and (large or (not over.any() and epidemic.size > self.epidemic.large)))
        )

    @property
    def minor_runs_died_out(self) -> bool:
        """Whether nearly all the runs within the threshold had a case, and lost the infection."""
        never = self.histories.never
        died = never is not None and self.histories.ended_minor - never >= _MOSTLY * self.outbreaks.minor_runs
        return died and self._ended_small

    @property
    def took_off(self) -> bool:
        """Whether any run had a major outbreak, or may yet have one."""
        ended = self.histories.ended_minor + self.histories.ended_major
        return (
            ended < self.runs
            or self.outbreaks.split.sizes[-1] > self.epidemic.large
            or bool(self.divided and self.major_runs)
        )

    @property
    def faded_runs(self) -> int:
        if self.histories.faded is not None:
            return int(self.histories.faded.runs[-1])
        if self.outbreaks.histories is not None or not self.epidemic.persists:
            return 0
        return self.histories.ended_major + self.established * self.histories.ended_minor

    def counts(self) -> dict[str, int | None]:
        """Return the number of runs by what had become of the infection at the last time. Each run is in just one."""
        found, minor = self.histories, self.outbreaks.minor_runs
        return {
            "never_had_a_case": found.never,
            "ended_within_threshold": found.ended_minor - (found.never or 0),
            "still_going_within_threshold": minor - found.ended_minor,
            "ended_over_threshold": found.ended_major,
            "still_going_over_threshold": self.major_runs - found.ended_major,
        }

    def sentences(self) -> Iterator[str]:
        if self._subcritical:
            yield f"R0 is {number(self.r0 or 0)}, so the infection does not take off."
        if self.histories.never == self.runs:
            yield "No run had a case."
        elif self.histories.never:
            yield f"{_capital(self._share(self.histories.never))} never had a case."
        yield from self._by_threshold() if self.divided else self._by_last_time()
        yield from self._fade_out()

    def _by_last_time(self) -> Iterator[str]:
        found, last = self.histories, at_time(self.epidemic.system)
        ended = found.ended_minor + found.ended_major - (found.never or 0)
        going = self.runs - found.ended_minor - found.ended_major
        if 0 < self.major_runs < self.runs and not (self._subcritical or self.established):
            yield self._arbitrary
        if ended and found.never is None:  # Some of these may never have had a case.
            yield f"Nobody is infected at {last} in {self._share(ended)}."
        elif ended and not self.established:
            # A run that has had its epidemic has ended, which is not what is meant by dying out.
            died = self._subcritical or self.outbreaks.split.sizes[-1] <= self.epidemic.large
            share = self._share(ended)
            yield f"{_capital(share)} died out by {last}." if died else f"The infection was over by {last} in {share}."
        if going:
            yield f"The infection is still going at {last} in {self._share(going, not ended)}."

    def _by_threshold(self) -> Iterator[str]:
        split, found, minor = self.outbreaks.split, self.histories, self.outbreaks.minor_runs
        threshold = self._threshold
        if not minor:
            # Runs may die out early and yet pass a threshold that was given.
            each = "Every run" if split.given else "No run died out early: each"
            yield f"{each} had more than the threshold of {threshold} for a major outbreak."
            return
        if not self.major_runs:
            yield f"There was no major outbreak: no run passed the threshold of {threshold}."
        if split.valley not in (None, split.threshold):
            yield (
                f"The threshold is {threshold}, but the clear split between minor and major outbreaks is near "
                f"{split.valley:,}: give that as the threshold."
            )
        elif self.major_runs and not split.clear:
            yield self._arbitrary
        source = " (the threshold given)" if split.given else " (a threshold found from their sizes)" * split.clear
        if died := found.ended_minor - (found.never or 0):
            how = "never had a case or " * (found.never is None) + ("died out early" if self._ended_small else "ended")
            yield f"{_capital(self._share(died))} {how}, with at most {threshold}{source}."
        if going := minor - found.ended_minor:
            last = at_time(self.epidemic.system)
            yield f"The infection is still going at {last}, with at most {threshold} so far, in {self._share(going)}."

    def _fade_out(self) -> Iterator[str]:
        if not (faded := self.faded_runs) or not (self.divided or self.established):
            return
        system, infected = self.epidemic.system, self.epidemic.infected
        row = -1 if self.epidemic.persists else self.epidemic.fade_out[0]
        ended = self.histories.ended_major + self.established * self.histories.ended_minor
        again = " at least once" * (faded > ended or not self.epidemic.initial_cases)
        yield (
            f"In {self._share(faded)} the infection faded out{' later' * self.divided}{again}, while the mean field "
            f"has {number(infected[row])} infected at {at_time(system, row)}."
        )

    def _share(self, some: int, limits: bool = True) -> str:
        return share_of_runs(some, self.runs, limits)

    @property
    def _threshold(self) -> str:
        threshold = self.outbreaks.split.threshold
        return f"{threshold:,} infection{'s' * (threshold != 1)}"

    @property
    def _arbitrary(self) -> str:
        lack = "There is no clear split between minor and major outbreaks"
        return f"{lack}, so the threshold of {self._threshold} is arbitrary."

    @property
    def _ended_small(self) -> bool:
        """Whether the runs that ended within the threshold did so early, as they need not under a high one."""
        split = self.outbreaks.split
        within = split.sizes <= split.threshold
        return bool(split.ended[within & (split.sizes > self.epidemic.large)].sum() <= _FEW * split.ended[within].sum())

    @property
    def _subcritical(self) -> bool:
        return self.epidemic.subcritical(self.r0)
