"""The cells in which people are counted, and the population sizes that sum them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.flows import BirthFlow
from ...model.system import FlowSystem
from ..runtime.structs import Draft, Part
from .layout import CELL, CENSUS
from .strata import Strata


@dataclass(frozen=True, eq=False)
class Cell:
    state: int
    group: int
    youngest: float
    top: float
    part: Part


class Cells:
    """They run by state, then group, then stratum. After them come the outside world and the cell of one head."""

    def __init__(self, system: FlowSystem, strata: Strata, draft: Draft) -> None:
        self._system, self._strata, self._draft = system, strata, draft
        self._entered = {branch.target for flow in system.flows for branch in flow.branches}
        self._by_state = [
            [list(self._stratified(state, group)) for group in range(system.n_groups)]
            for state in range(len(system.states))
        ]
        self.all = [cell for state in range(len(system.states)) for cell in self.of(state)]
        self.outside, self.unit = (draft.add(CELL, number=len(self.all) + more, top=math.inf) for more in (0, 1))
        self.one = draft.add(CENSUS, count=1)
        """What mass action divides by."""
        self._censuses: dict[tuple[object, ...], Part] = {}

    def of(self, state: int, group: int | None = None) -> list[Cell]:
        groups = self._by_state[state]
        return list(itertools.chain(*groups)) if group is None else groups[group]

    def census(self, among: tuple[int, ...], group: int | None = None, band: tuple[float, float] | None = None) -> Part:
        """The heads in some states, perhaps of one group or band of age. One that cannot change is never recounted."""
        if (among, group, band) not in self._censuses:
            varies = band is not None or self._is_open(among)
            count = self._system.initial_counts[slice(None) if group is None else [group]][:, among].sum()
            census = self._censuses[among, group, band] = self._draft.add(CENSUS, count=count, varies=varies)
            low, high = band or (0.0, math.inf)
            for cell in (cell for state in among for cell in self.of(state, group)):
                if varies and low <= cell.youngest < high:
                    numbers = np.append(cell.part.fields["censuses"], census.number)
                    cell.part.fields.update(censuses=numbers, n_censuses=len(numbers))
        return self._censuses[among, group, band]

    def _is_open(self, among: tuple[int, ...]) -> bool:
        return any(
            (not isinstance(flow, BirthFlow) and flow.source in among) != (branch.target in among)
            for flow in self._system.flows
            for branch in flow.branches
        )

    def _stratified(self, state: int, group: int) -> Iterator[Cell]:
        for youngest, top in itertools.pairwise([*self._strata.edges[state].tolist(), math.inf]):
            part = self._draft.add(
                CELL,
                number=len(self._draft.parts(CELL)),
                column=group * len(self._system.columns) + state,
                top=top,
                aged=state in self._strata.aged,
                shadowed=state in self._strata.shadowed,
                refilled=state in self._entered or youngest > 0,
                censuses=np.empty(0, np.int64),
            )
            yield Cell(state, group, youngest, top, part)
