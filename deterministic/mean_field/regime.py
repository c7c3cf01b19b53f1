"""Levels of crowding for the ordinary differential equations. See `levels` for the terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Array, Floats
from .drive import SHARP, leaps
from .network import Network

Slope = Callable[[float, Floats, Floats], Floats]
"""The derivative of a record, given the time, the record, and the counts to read crowding at."""


class Regime:
    """The equations from one record on, while each watched count stays at its level or between the same two."""

    def __init__(self, network: Network, slope: Slope, record: Floats, precision: float) -> None:
        self._network, self._slope, self._slack = network, slope, max(precision, 1e-12)
        counts = network.watched(record)
        self._crowd = 2 * max(network.system.population, 1.0)
        while self._crowd < 2 * counts.max(initial=0.0):
            self._crowd *= 16
        jumps = network.coupling.drivers(self._crowd).jumps
        self._low, self._high, self._narrow = np.full(len(counts), -np.inf), np.full(len(counts), np.inf), jumps.narrow
        self.has_levels = bool(len(jumps.levels))
        for at, watch, _ in jumps.levels.tolist():
            if at <= counts[watch] * (1 + self._slack):
                self._low[watch] = at
            if at >= counts[watch] * (1 - self._slack):
                self._high[watch] = min(at, self._high[watch])
        self._held, self._inside = self._low == self._high, (self._low * (1 + SHARP), self._high * (1 - SHARP))

    def slope(self, time: float, record: Floats) -> Floats:
        """Return the derivative. A count at a level takes the side in [0, 1] that comes nearest to stopping it."""
        counts = np.minimum(np.maximum(self._network.watched(record), self._inside[0]), self._inside[1])
        total, (held,) = self._slope(time, record, counts), self._held.nonzero()
        if not len(held):
            return total
        above = np.where(np.eye(len(counts), dtype=bool)[held], self._inside[0], counts)
        rises, sides = [self._slope(time, record, row) - total for row in above], np.zeros(len(held))
        for index in list(range(len(held))) * (1 if len(held) == 1 else 30):
            total = total - sides[index] * rises[index]
            below, rise = (self._network.watched(part)[held[index]] for part in (total, rises[index]))
            clear = rise < -1e-12 * np.abs(rises[index]).max()
            sides[index] = min(max(-below / rise, 0.0), 1.0) if clear else below + rise >= -1e-12 * np.abs(total).max()
            total = total + sides[index] * rises[index]
        return total

    def has_arrived(self, records: Floats) -> Array:
        """Say for each record whether a count that was between two levels has passed one of them."""
        counts = self._network.watched(records)
        return (~self._held & ((counts < self._low) | (counts > self._high))).any(axis=-1)

    def has_left(self, record: Floats) -> bool:
        """Say whether a count has left its level, or the range in which the levels are known."""
        counts = self._network.watched(record)
        away = np.abs(counts - self._low)[self._held] > 2 * self._slack * self._low[self._held]
        return bool(away.any() or (counts > self._crowd).any())

    def leaps(self, before: Floats, after: Floats) -> bool:
        """Say whether a count passes the whole of a narrow stretch between two records."""
        pairs = enumerate(zip(self._network.watched(before), self._network.watched(after), strict=True))
        return any(leaps(self._narrow, watch, *pair) for watch, pair in pairs)
