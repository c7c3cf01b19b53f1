"""One side of an exact contrast, as an ensemble sees it. `loop` describes the method."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...model.system import FlowSystem
from ..gillespie.engine import peak_bytes, peak_records, seconds
from ..gillespie.workspace import Workspace, memory_errors, require_room
from ..runtime.driver import CompiledEngine
from ..runtime.structs import address, enlarged
from .layout import COUPLING, PROPOSAL
from .loop import advance
from .matching import Keys, Side, matched

_SLOWER = 4
"""How many times slower it is than the Gillespie engine, roughly."""


class CoupledEngine(CompiledEngine):
    """An engine with the exact law, which shares its random numbers with the engine of the other side."""

    def __init__(self, side: Side) -> None:
        super().__init__(side.system)
        self._side, self.cost, records = side, _SLOWER * seconds(side), peak_records(side)
        self.memory = peak_bytes(side, records) + records * (8 + Keys(side).width * PROPOSAL.dtype.itemsize)
        require_room(self.memory)

    @memory_errors()
    def _new_driver(self) -> Workspace:
        return _CoupledWorkspace(self._side)


class _CoupledWorkspace(Workspace):
    """The Gillespie engine's memory, with every cell of records listed, and each person's proposals beside them."""

    work_per_call = 1_000_000

    def __init__(self, side: Side) -> None:
        super().__init__(side)
        self._ranks, self._proposals = np.zeros(0, np.int64), np.zeros(0, PROPOSAL.dtype)
        self._coupling = self.memory.new(COUPLING, run=self.root, **Keys(side).coupling_fields())
        self._advance = partial(advance, address(self._coupling))
        self._cells["aged"][self.cells.unit.number] = True
        self._cells["listed"] = self._cells["aged"]
        self._lists = {number: np.zeros(0, np.int32) for number in np.flatnonzero(self._cells["listed"])}

    def _make_room(self) -> None:
        super()._make_room()
        if len(self._people) > len(self._ranks):
            size = len(self._people) * int(self._coupling["width"][0])
            require_room(size * self._proposals.itemsize)
            self._ranks, self._proposals = enlarged(self._ranks, len(self._people)), enlarged(self._proposals, size)
            self.memory.fill(self._coupling, ranks=self._ranks, proposals=self._proposals)


def coupled_engines(first: FlowSystem, second: FlowSystem) -> list[CoupledEngine]:
    """Return the engines of a contrast's two sides."""
    return [CoupledEngine(side) for side in matched(first, second)]
