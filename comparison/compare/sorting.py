"""Sorting the runs into minor and major outbreaks as they are made, and again if the threshold must move."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from ...methods.simulate.plan import Plan
from ...methods.simulate.result import Ensemble
from ...methods.simulate.simulate import NotReplayable, replay
from ...model.stored import stored
from ...numerics.arrays import Floats
from ...stochastic.ensemble.reducers import Reducer, State
from ...stochastic.ensemble.resuming import saved_threshold
from ...stochastic.ensemble.summary import Summary
from .alignment import Aligned, Clock, Major, clock, half_way_up
from .epidemic import MeanFieldEpidemic
from .histories import Histories, HistoryCounts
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
        """From the states of the `reducers`."""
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
        """With a threshold that no run passes: many initial cases have many infections without any taking off."""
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
