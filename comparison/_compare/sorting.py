"""Sorting the runs into minor and major outbreaks as they are made, and again if the threshold must move."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from ...model._arrays import Floats
from ...model._stored import stored
from ...stochastic._ensemble.reducers import Reducer, State
from ...stochastic._ensemble.summary import Summary
from .._simulate import Plan, replay
from .alignment import Aligned, Clock, Major, clock, half_way_up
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


@dataclass(frozen=True, eq=False)
class Sorting:
    plan: Plan
    curve: Floats
    """The mean field (times, groups, columns), or the leap's version of it."""
    given: int | None

    def reducers(self) -> dict[str, Reducer]:
        system = self.plan.system
        if not system.infection_columns:
            return {"sizes": Sizes((), tuple(range(len(system.states))), 0)}
        return {"sizes": Sizes(system.infection_columns, system.infected, round(self._size))} | self._at(self._first)

    def finished(self, runs: int, states: Mapping[str, State]) -> Outbreaks | None:
        """From the states of the `reducers`. A time budget leaves no time to sort the runs again."""
        if not self.plan.system.infection_columns:
            return None
        tally, threshold = states["sizes"], self._first
        grows = half_way_up(self.plan.system, self.curve.sum(axis=1)) is not None
        best = valley(tally["sizes"], tally["runs"], threshold, self._size if grows else 0.0)
        if best not in (None, threshold) and self.given is None and self.plan.seconds is None:
            assert best is not None
            threshold, states = best, replay(self.plan, runs, self._at(best), f"outbreaks-over-{best}")
        summaries = {name: summary for name in self._at(threshold) if (summary := Summary.of(states[name]))}
        minor_runs = runs - (summaries["major"].runs if summaries else 0)
        return Outbreaks(
            split=Split(threshold=threshold, given=self.given is not None, valley=best, **tally),
            minor_runs=minor_runs,
            summaries={name: each for name, each in summaries.items() if minor_runs or "major" not in name},
            unaligned=self._clock if isinstance(self._clock, str) else None,
        )

    def _at(self, threshold: int) -> dict[str, Reducer]:
        columns, ways = self.plan.system.infection_columns, {"": False}
        if self.plan.system.groups and self.plan.cells <= MOST_GROUP_CELLS:
            ways[" by group"] = True
        reducers: dict[str, Reducer] = {}
        for ending, by_group in ways.items():
            reducers["major" + ending] = Major(columns, threshold, by_group)
            if isinstance(self._clock, Clock):
                reducers["aligned" + ending] = Aligned(columns, threshold, by_group, self._clock)
        return reducers

    @property
    def _size(self) -> float:
        return float(outbreak_sizes(self.curve, self.plan.system.infection_columns))

    @property
    def _first(self) -> int:
        return first_threshold(self._size) if self.given is None else self.given

    @cached_property
    def _clock(self) -> Clock | str:
        return clock(self.plan.system, self.curve)
