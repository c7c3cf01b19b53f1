"""An inflow's cells, and the far fewer particles that stand for them during a stretch of steps.

A short infection in a long-lived host needs a small step and so very many cells. But where all tables are smooth
over a block of cells, whatever is summed over the block is a sum over a few of its cells with interpolatory weights,
and what a stretch of steps does to the others follows by interpolation. No detail of the age distribution is lost,
since the cells themselves are kept. The interpolation is checked, and a block that fails is halved.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Array, Floats, Ints
from .transits import Table

_NODES = 8
_NARROWEST, _WIDEST = 64, 16384


class _Rule(NamedTuple):
    nodes: Ints
    """Falling."""
    basis: Floats
    """(nodes, width): Lagrange's polynomials."""
    roughness: Floats
    """Gives the last Chebyshev coefficient from the values at the nodes."""


@lru_cache(maxsize=64)
def _rule(width: int) -> _Rule:
    nodes = np.rint((width - 1) * (1 + np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2).astype(np.int64)
    chebyshev = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, width), _NODES - 1)
    to_coefficients = np.linalg.inv(chebyshev[nodes])
    return _Rule(nodes, np.ascontiguousarray((chebyshev @ to_coefficients).T), to_coefficients[-1])


def smooth_blocks(tables: Sequence[Table], cells: int, stretch: int, precision: float) -> list[tuple[int, int]]:
    """Return the (first cell, width) of each block whose tables stay smooth for `stretch` steps."""
    peaks = [1e-4 * float(np.abs(table.values[np.abs(table.values) < 1]).max(initial=0.0)) for table in tables]

    def smooth(first: int, width: int) -> bool:
        parts = zip(tables, peaks, strict=True)
        fits = first + width + stretch < cells - 1 and width <= _WIDEST
        return fits and all(_is_polynomial(table, first + 1, width + stretch, peak, precision) for table, peak in parts)

    blocks, first = [], 0
    while first < cells:
        width = _NARROWEST
        while smooth(first, width):
            width *= 2
        if width > _NARROWEST:
            blocks.append((first, width // 2))
        first += width // 2
    return blocks


def _is_polynomial(table: Table, first: int, width: int, floor: float, precision: float) -> bool:
    start = first - table.first
    if start + width <= 0 or start >= len(table.values):
        return True
    if start < 0 or start + width > len(table.values):
        return False
    values, rule = table.values[start : start + width], _rule(width)
    return bool(np.abs(values[rule.nodes] @ rule.basis - values).max() <= precision * (values.max() + floor))


class Cells:
    """The people of one inflow, as `masses` (states, cells). The last cell also holds all who are older."""

    def __init__(self, masses: Floats, blocks: list[tuple[int, int]], precision: float) -> None:
        self.masses, self._precision = masses, precision
        self._spare = np.zeros_like(masses)
        self._effects: dict[int, Floats] = {}
        self.filled = _filled(masses)
        masses[:, self.filled :] = 0.0
        self._weights: dict[int, Floats] = {}
        self._arrange(blocks)

    def pack(self, rows: Floats, transit: Array) -> tuple[int, int]:
        """Write the particles, and return the first one and the end. A node has a particle for each state."""
        states, end = len(rows), len(self._transit)
        transit[:end] = self._transit
        oldest = int(np.searchsorted(-self._reach, -self.filled, side="right"))
        rows[:, oldest:end] = 0.0
        self._used = slice(int(np.searchsorted(self._slots, oldest)), None)
        rows[:, self._slots[self._used]] = self.masses[:, self._cells[self._used]]
        self._weights = {}
        for index, (first, width, slot) in enumerate(self._blocks):
            if first < self.filled:
                weights = self.masses[:, first : first + width] @ _rule(width).basis.T
                # A particle must have some mass to show what becomes of it.
                weights = self._weights[index] = weights + 1e-18 * weights.sum(axis=1, keepdims=True)
                for state in range(states):
                    rows[state, slot + state : slot + states * _NODES : states] = weights[state]
        return oldest, end

    def halve_rough_blocks(self, rows: Floats) -> bool:
        """Halve the blocks on which the stretch's effect was not smooth, and say whether there were any."""
        self._effects = {index: self._effect(rows, index) for index in self._weights}
        allowed = self._precision * sum(np.abs(weights).sum(axis=1) for weights in self._weights.values())
        blocks = []
        for index, (first, width, _) in enumerate(self._blocks):
            if index in self._effects:
                roughness = np.abs(self._effects[index] @ _rule(width).roughness).sum(axis=1)
                if (roughness * np.abs(self._weights[index]).sum(axis=1) > allowed + 1e-250).any():
                    blocks += [(first, width // 2), (first + width // 2, width // 2)] if width > _NARROWEST else []
                    continue
            blocks.append((first, width))
        rough = blocks != [block[:2] for block in self._blocks]
        if rough:
            self._arrange(blocks)
        return rough

    def unpack(self, rows: Floats, transit: Array, oldest: int, end: int, steps: int) -> None:
        before, self.masses, self._spare = self.masses, self._spare, self.masses
        top = min(self.filled + steps + _WIDEST, self.masses.shape[1])
        for index, effect in self._effects.items():
            first, width, _ = self._blocks[index]
            chances = (effect.reshape(-1, _NODES) @ _rule(width).basis).reshape(len(rows), -1, width)
            after = self.masses[:, first + steps : first + steps + width]
            np.einsum("sc,stc->tc", before[:, first : first + width], chances, out=after)
        slots = np.concatenate([self._slots[self._used], np.arange(len(self._transit), end)])
        slots = slots[slots >= oldest]
        self.masses[:, transit[slots] - 1] = rows[:, slots]
        before[:, : self.filled] = 0.0
        self.filled = _filled(self.masses[:, :top])
        self.masses[:, self.filled : top] = 0.0

    def _effect(self, rows: Floats, index: int) -> Floats:
        """Return the chances (state before, state after, node) of a block's particles over the stretch."""
        states, slot, weights = len(rows), self._blocks[index][2], self._weights[index][:, None, :]
        after = rows[:, slot : slot + states * _NODES].reshape(states, _NODES, states).transpose(2, 0, 1)
        return np.divide(after, weights, out=np.zeros(after.shape), where=weights != 0)

    def _arrange(self, blocks: list[tuple[int, int]]) -> None:
        """Lay out the particles, oldest first."""
        states, count = self.masses.shape
        cells: list[Ints] = []
        reach, single = [], []
        self._blocks: list[tuple[int, int, int]] = []
        for first, width in reversed([(0, 0), *blocks]):
            gap = np.arange(count - 1, first + width - 1, -1)
            nodes = np.repeat(first + _rule(width).nodes, states) if width else gap[:0]
            if width:
                self._blocks.insert(0, (first, width, sum(map(len, cells)) + len(gap)))
            cells += [gap, nodes]
            reach += [gap, np.full(len(nodes), first)]
            single += [np.ones(len(gap), bool), np.zeros(len(nodes), bool)]
            count = first
        self._transit, self._reach = np.concatenate(cells) + 1, np.concatenate(reach)
        self._slots = np.flatnonzero(np.concatenate(single))
        self._cells = self._transit[self._slots] - 1


def _filled(masses: Floats) -> int:
    """Return the number of cells up to the last that holds enough people to matter."""
    sizes = np.abs(masses)
    counts = (sizes > 1e-19 * sizes.sum(axis=1, keepdims=True)).any(axis=0)
    return len(counts) - int(counts[::-1].argmax()) if counts.any() else 0
