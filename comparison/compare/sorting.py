"""Sorting the runs into minor and major outbreaks as they are made, and again if the threshold must move.

A run's history is what became of the infection in it: it never came, died out early, faded out later, or goes on.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...methods.simulate.plan import Plan
from ...methods.simulate.result import Ensemble
from ...methods.simulate.simulate import NotReplayable, replay
from ...model.stored import stored
from ...numerics.arrays import Array, Floats, floats
from ...stochastic.ensemble.reducers import Reducer, State, Sums, totals
from ...stochastic.ensemble.resuming import saved_threshold
from ...stochastic.ensemble.summary import Summary
from ...stochastic.runtime.engine import Batch
from .alignment import Aligned, Clock, Major, clock, half_way_up
from .epidemic import MeanFieldEpidemic, case_columns
from .outbreaks import Sizes, Split, first_threshold, outbreak_sizes, valley

MOST_GROUP_CELLS = 50_000
"""Beyond so many times × groups × columns, major outbreaks are kept only with the groups summed."""


@stored("compared-outbreaks")
@dataclass(frozen=True, eq=False, kw_only=True)
class Outbreaks:
    split: Split
    minor_runs: int
    summaries: dict[str, Summary]
    """Of "major" and "aligned", and of each " by group", as far as there are any and they differ from all the runs."""
    unaligned: str | None
    """Why the runs cannot be aligned."""
    histories: Histories | None = None
    """None if some of the runs come from a checkpoint that lacks them."""
    initial_cases: float | None = None
    """Of the start that was simulated, which may be an equilibrium."""


@dataclass(frozen=True, eq=False)
class Sorting:
    plan: Plan
    epidemic: MeanFieldEpidemic
    curve: Floats
    """The mean field (times, groups, columns), or the leap's version of it."""
    given: int | None

    def reducers(self) -> dict[str, Reducer]:
        system = self.plan.system
        if not system.infection_columns:
            return {"sizes": Sizes((), tuple(range(len(system.states))), 0)}
        return {"sizes": Sizes(system.infection_columns, system.infected, round(self._size))} | self._at(self._first)

    def finished(self, ensemble: Ensemble, states: Mapping[str, State], r0: float | None) -> Outbreaks | None:
        """Return the sorted outbreaks from the states of the `reducers`, or None without infection."""
        if not self.plan.system.infection_columns:
            return None
        tally, runs = states["sizes"], ensemble.runs
        if self.given is None and self.epidemic.subcritical(r0):
            return self._all_minor(self._sorted(runs, states, self._split(tally, self._first, None)), ensemble)
        grows = half_way_up(self.plan.system, self.curve.sum(axis=1)) is not None
        best = valley(tally["sizes"], tally["runs"], self._first, self._size if grows else 0.0, self.epidemic.large)
        # A time budget leaves no time to sort the runs again, and those of another engine cannot be made again.
        if best is not None and best != self._first and self.given is None and self.plan.seconds is None:
            with suppress(NotReplayable):
                again = replay(self.plan, runs, self._at(best), f"outbreaks-over-{best}")
                return self._sorted(runs, again, self._split(tally, best, best))
        return self._sorted(runs, states, self._split(tally, self._first, best))

    def _split(self, tally: State, threshold: int, best: int | None) -> Split:
        return Split(threshold=threshold, given=self.given is not None, valley=best, **tally)

    def _sorted(self, runs: int, states: Mapping[str, State], split: Split) -> Outbreaks:
        names = [name for name in self._at(split.threshold) if name != "histories"]
        summaries = {name: summary for name in names if (summary := Summary.of(states[name]))}
        minor_runs, histories = runs - (summaries["major"].runs if summaries else 0), states.get("histories")
        return Outbreaks(
            split=split,
            minor_runs=minor_runs,
            summaries={name: each for name, each in summaries.items() if minor_runs or "major" not in name},
            unaligned=self._clock if isinstance(self._clock, str) else None,
            histories=Histories.of(histories) if histories and histories["runs"] == runs else None,
            initial_cases=self.epidemic.initial_cases,
        )

    def _all_minor(self, outbreaks: Outbreaks, ensemble: Ensemble) -> Outbreaks:
        """Return the outbreaks under a threshold that no run passes: many initial cases infect many, yet die out."""
        system, histories = self.plan.system, outbreaks.histories
        most = ensemble._counts.most[-1, list(system.infection_columns)].sum()
        split = replace(outbreaks.split, threshold=max(self.epidemic.large, int(most)))
        if histories is not None:
            ended = histories.ended_minor + histories.ended_major
            histories = replace(histories, ended_minor=ended, ended_major=0, faded=None)
        return replace(outbreaks, split=split, minor_runs=ensemble.runs, summaries={}, histories=histories)

    def _at(self, threshold: int) -> dict[str, Reducer]:
        columns, ways = self.plan.system.infection_columns, {"": False}
        if self.plan.system.groups and self.plan.cells <= MOST_GROUP_CELLS:
            ways[" by group"] = True
        reducers: dict[str, Reducer] = {}
        for ending, by_group in ways.items():
            reducers["major" + ending] = Major(columns, threshold, by_group)
            if isinstance(self._clock, Clock):
                reducers["aligned" + ending] = Aligned(columns, threshold, by_group, self._clock)
        established = self.epidemic.established and self.given is None
        return reducers | {"histories": HistoryCounts.against(self.epidemic, threshold, established, len(ways) > 1)}

    @property
    def _size(self) -> float:
        return float(outbreak_sizes(self.curve, self.plan.system.infection_columns))

    @cached_property
    def _first(self) -> int:
        """The threshold given, or that at which the saved runs were sorted, or else one from the mean field."""
        if self.given is not None:
            return self.given
        saved = saved_threshold(self.plan.checkpoint, Major(self.plan.system.infection_columns, 0, False))
        return first_threshold(self._size) if saved is None else saved

    @cached_property
    def _clock(self) -> Clock | str:
        return clock(self.plan.system, self.curve)


@stored("compared-faded")
@dataclass(frozen=True, eq=False, kw_only=True)
class Faded:
    """Sums over the runs that have faded out by each output time."""

    runs: Floats
    """(times,)."""
    sums: Floats
    """Of the counts (times, groups, columns). The groups are summed if they are too many to keep."""
    squares: Floats
    """Of the squared counts with the groups summed (times, columns)."""


@stored("compared-histories")
@dataclass(frozen=True, eq=False, kw_only=True)
class Histories:
    """Numbers of runs. A run has ended if nobody is infected at the last time."""

    never: int | None
    """Nobody was ever infected. None if that was not recorded."""
    ended_minor: int
    """Ended within the threshold, those that never had a case among them."""
    ended_major: int
    faded: Faded | None = None
    """None if no run faded out, or if that was not recorded."""

    @classmethod
    def of(cls, state: State) -> Histories:
        """Return the histories from the state of `HistoryCounts`."""
        faded = Faded(runs=state["faded"], sums=state["sums"], squares=state["squares"])
        counts = {name: int(state[name]) for name in ("never", "ended_minor", "ended_major")}
        return cls(**counts, faded=faded if faded.runs.any() else None)

    @classmethod
    def by_size(cls, split: Split, minor_runs: int, has_initial_cases: bool) -> Histories:
        """Return the histories as far as the runs' sizes and last rows tell them, which is all that format 1 keeps."""
        minor = split.sizes <= split.threshold
        ended_minor = min(int(split.ended[minor].sum()), minor_runs)
        return cls(
            never=0 if has_initial_cases else None,
            ended_minor=ended_minor,
            ended_major=min(int(split.ended.sum()) - ended_minor, int(split.runs.sum()) - minor_runs),
        )


@dataclass(frozen=True)
class HistoryCounts(Sums):
    """A run fades out at the first output time at which nobody is infected, if the mean field's infection goes on.

    Unless the infection is established at the start, the run must have passed the threshold by then.
    """

    optional: ClassVar[bool] = True
    infections: tuple[int, ...]
    infected: tuple[int, ...]
    into: tuple[int, ...]
    out_of: tuple[int, ...]
    has_initial_cases: bool
    threshold: int
    by_group: bool
    established: bool = field(compare=False)
    """Like the next two, from the mean field, whose last digits must not end a checkpoint."""
    last_row: int = field(compare=False)
    largest: float = field(compare=False)

    @classmethod
    def against(cls, epidemic: MeanFieldEpidemic, threshold: int, established: bool, by_group: bool) -> HistoryCounts:
        system = epidemic.system
        columns = system.infection_columns, system.infected, *case_columns(system)
        return cls(*columns, epidemic.initial_cases > 0, threshold, by_group, established, *epidemic.fade_out)

    def reduce(self, batch: Batch, first: int) -> State:
        whole = totals(batch)
        infections, infected = (whole[:, :, list(columns)].sum(axis=2) for columns in (self.infections, self.infected))
        nobody = infected == 0
        ended, major = nobody[:, -1], infections[:, -1] > self.threshold
        # A named running total may count other moves too, so a case that has come and gone must show in both.
        passed = whole[:, -1, list(self.into)].any(axis=1) & whole[:, -1, list(self.out_of)].any(axis=1)
        never = ended & ~passed & ~major & (not self.has_initial_cases)
        lost = nobody & (self.established | (infections > self.threshold)) & (infections[:, -1:] < self.largest)
        lost[:, self.last_row + 1 :] = False
        counts = {"runs": np.ones_like(ended), "never": never}
        counts |= {"ended_minor": ended & ~major, "ended_major": ended & major}
        return {name: np.array(runs.sum()) for name, runs in counts.items()} | self._faded(batch, lost)

    def _faded(self, batch: Batch, lost: Array) -> State:
        some = lost.any(axis=1)
        if not some.any():
            return dict.fromkeys(("faded", "sums", "squares"), np.zeros(()))
        faded = np.logical_or.accumulate(lost[some], axis=1)
        counts = floats(batch.counts[some]) * faded[:, :, None, None]
        whole = counts.sum(axis=2, keepdims=True)
        sums = (counts if self.by_group else whole).sum(axis=0)
        return {"faded": floats(faded.sum(axis=0)), "sums": sums, "squares": (whole[:, :, 0] ** 2).sum(axis=0)}
