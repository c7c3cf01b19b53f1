"""The steady population that constant drives hold up:  A(u) x + inflow(u) = 0.

Where nobody leaves a set of states, its heads are set by the start instead. If births feed such a set it
grows for ever, and is left out of x.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array, Floats, Ints, floats
from .dynamics import movement
from .grid import Grid
from .pencil import Pencil, solved_by_group

Pools = dict[tuple[int, int, bool], float]
"""The heads in each closed set, by the group and state of its last unknown and whether that is a tail."""


class Steady:
    """Serves all drives that are 0 just where the given ones are."""

    def __init__(self, grid: Grid, drives: Floats, start: Floats | Pools) -> None:
        self.grid = grid
        moves, births = movement(grid, drives, grid.coupling.lasting_forcing)
        self._labels = moves.traps()
        trapped = self._labels >= 0
        self.growing = trapped & moves.reached(births > 0) if trapped.any() else trapped
        self._pooled = np.flatnonzero(trapped & ~self.growing)
        last = np.zeros(self._labels.max(initial=0) + 1, int)
        np.maximum.at(last, self._labels[self._pooled], self._pooled)
        self._row = last[self._labels[self._pooled]]  # whose equation gives way to the count of heads
        keys = {row: (int(grid.group[row]), int(grid.state[row]), bool(grid.tails[row])) for row in set(self._row)}
        if not isinstance(start, dict):
            heads = self._absorbed(moves, start) if keys else start
            start = {key: float(heads[row]) for row, key in keys.items()}
        self.pools: Pools = start
        self._heads = np.zeros(grid.size)
        self._heads[list(keys)] = [start.get(key, 0.0) for key in keys.values()]
        self.held = self._heads > 0
        self._replaced = self.growing.copy()
        self._replaced[self._row] = True

    def solve(self, drives: Floats) -> tuple[Floats, Any]:
        """x, and the factors that `respond` takes."""
        moves, births = movement(self.grid, drives, self.grid.coupling.lasting_forcing)
        kept, growing = ~self._replaced[moves.rows], np.flatnonzero(self.growing)
        closed = Pencil(
            np.concatenate([moves.rows[kept], self._row, growing]),
            np.concatenate([moves.columns[kept], self._pooled, growing]),
            np.concatenate([moves.values[kept], -moves.mass[self._pooled], -np.ones(len(growing))]),
            moves.mass,
        )
        factors = closed.resolvent(0.0)
        return factors.solve(np.where(self._replaced, self._heads, births)), factors

    def respond(self, factors: Any, rows: Ints, columns: Ints, pushes: Floats) -> sparse.csr_array:
        """The change in x for each drive, from the entries of the changes in the rates."""
        shape, kept = (self.grid.size, self.grid.coupling.n_drives), ~self._replaced[rows]
        return solved_by_group(
            factors, sparse.csr_array((pushes[kept], (rows[kept], columns[kept])), shape), self.grid.group
        )

    def gains(self, drives: Floats, x: Floats) -> Floats:
        """The rate at which each unknown of a growing set gains heads from outside it."""
        moves, births = movement(self.grid, drives, self.grid.coupling.lasting_forcing)
        return np.where(self.growing, moves.matrix @ x + births, 0.0)

    @cached_property
    def unbounded(self) -> Array:
        """The states that grow for ever although they take part in some rate, as a mask over the unknowns."""
        grid = self.grid
        exposed = [flow.source for flow in grid.system.infections]
        return self.growing & (grid.read | np.isin(grid.state, exposed))

    def _absorbed(self, moves: Pencil, start: Floats) -> Floats:
        """How many of the start end in each closed set, at that set's row."""
        passing, stays = self._labels < 0, np.zeros(moves.size)
        stays[passing] = moves.part(passing).resolvent(0.0).solve(start[passing])
        return floats(np.bincount(self._row, (start + moves.matrix @ stays)[self._pooled], moves.size))
