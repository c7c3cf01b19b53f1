"""The keys of the streams. A key is a hash of what the stream is for, so it is the same in both systems."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ...model.curves import Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from ...model.laws import Law
from ...numerics.arrays import Array
from ..gillespie.cells import Cell
from ..gillespie.layout import CELL, CHANNEL, ROUTE
from ..gillespie.wiring import Wiring
from ..runtime.structs import Draft, Part
from .layout import THRESHOLD
from .matching import Side, is_stepwise

_MOST_TERMS = 1000
"""Of a steady flow's force, which is summed afresh after every event."""


class Keys(Wiring):
    """Wires a system as a workspace does, and notes a key for each part, in the order of the workspace's own."""

    def __init__(self, side: Side) -> None:
        self._numbers: dict[Flow, int] = dict(zip(side.system.flows, side.numbers, strict=True))
        self._exit_keys: dict[int, list[int]] = {}
        super().__init__(side, Draft(), logged=False)

    @property
    def width(self) -> int:
        """The most channels or exits that a cell has."""
        cells = [cell.fields for cell in self._draft.parts(CELL)]
        channels = (cell.get("n_channels", 0) + cell.get("n_emitters", 0) for cell in cells)
        return max(*channels, *map(len, self._exit_keys.values()), 1)

    def arrays(self) -> dict[str, Array | int]:
        """Fresh ones, for the fields of a COUPLING."""
        parts = self._draft.parts
        exit_keys = np.zeros((len(parts(CELL)), self.width), np.int64)
        for number, keys in self._exit_keys.items():
            exit_keys[number, : len(keys)] = keys
        thresholds = np.zeros(len(parts(ROUTE)), THRESHOLD.dtype)
        thresholds["key"] = [route.fields["key"] for route in parts(ROUTE)]
        steady = {flow for flow in self._system.flows if self._is_steady(flow)}
        thresholds["steady"] = [route.fields["of"] in steady for route in parts(ROUTE)]
        channels = np.flatnonzero([channel.fields["route"].fields["of"] in steady for channel in parts(CHANNEL)])
        return {
            "steady_routes": np.flatnonzero(thresholds["steady"]),
            "n_steady_routes": int(thresholds["steady"].sum()),
            "steady_channels": channels,
            "n_steady_channels": len(channels),
            "entrants": np.zeros(len(parts(CELL)), np.int64),
            "thresholds": thresholds,
            "wasted": np.zeros(len(parts(CHANNEL)), np.int64),
            "cell_keys": np.array([_key("ages", self._name(cell)) for cell in self.cells.all], np.int64),
            "exit_keys": exit_keys,
            "channel_keys": np.array([channel.fields["key"] for channel in parts(CHANNEL)], np.int64),
        }

    def _is_steady(self, flow: InfectionFlow | TransitionFlow | BirthFlow) -> bool:
        """Whether its rate stays the same between events and the jumps of its forcing, and is quick to sum."""
        if isinstance(flow, TransitionFlow) or any(curve.constant is None for _, curves in flow.by for curve in curves):
            return False
        outlets = [fields["outlet"] for fields in self._channels if fields["route"].fields["of"] is flow]
        quick = sum(outlet.fields["n_routes"] for outlet in outlets) <= _MOST_TERMS
        return quick and all(is_stepwise(curve, self._system.horizon) for curve in flow.forcing)

    def _exit(self, flow: TransitionFlow, cell: Cell, law: Law) -> Part:
        key = _key("exit", self._numbers[flow], self._name(cell)[:2])
        self._exit_keys.setdefault(cell.part.number, []).append(key)
        return super()._exit(flow, cell, law)

    def _route(self, flow: Flow, group: int, source: Part, **special: Any) -> Part:
        place = self._group(group) if source is self.cells.outside else self._name(self.cells.all[source.number])
        key = _key("route", self._numbers[flow], place)
        return super()._route(flow, group, source, key=key, of=flow, **special)

    def _channel(self, flow: Flow, cell: Cell | None, outlet: Part, rate: Curve | Law) -> None:
        known = len(self._channels)
        super()._channel(flow, cell, outlet, rate)
        for fields in self._channels[known:]:
            fields["key"] = _key("channel", fields["route"].fields["key"], cell and self._name(cell))

    def _name(self, cell: Cell) -> tuple[str, str, float]:
        return self._system.states[cell.state], self._group(cell.group), cell.youngest

    def _group(self, group: int) -> str:
        return (self._system.groups or ("",))[group]


def _key(*purpose: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:8], "little", signed=True)
