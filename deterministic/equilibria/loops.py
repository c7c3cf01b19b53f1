"""An equilibrium's linearisation on one grid, split into the loops whose eigenvalues are its roots."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array, Floats
from ..galerkin.dynamics import linearised, marked
from ..galerkin.grid import Grid, live_ages
from ..galerkin.pencil import Pencil
from ..thresholds.generations import of_infection
from ..undefined import Undefined
from .balance import Rest
from .spectrum import DENSE, Spectrum

RADIANS = 4.0
"""The part of a wave that one cell resolves."""


class Loops:
    """The zeros of conservation, and of families of equilibria, are left out."""

    def __init__(self, grid: Grid, rest: Rest) -> None:
        self.grid, (x, growing) = grid, rest.on(grid)
        self._jacobian, self._free = linearised(grid, x, grid.coupling.lasting_forcing), not x[grid.carrying].any()
        self._x, pencil = x, _with_totals(grid, self._jacobian)
        labels, diagonal = pencil.loops(), pencil.matrix.diagonal()
        sizes, masses = np.bincount(labels)[labels], np.bincount(labels, pencil.mass)[labels]
        # A loop that stays within one cell is only the ageing there.
        lasting = marked(grid, ~growing & (grid.tails | (grid.ages == 0) & (grid.mass == 0)), True)
        looped = np.isin(labels, labels[lasting]) & (masses > 0)
        self._known = self._nonzero(diagonal[looped & (sizes == 1) & (diagonal > -1e6 * grid.pace)].astype(complex))
        parts = [labels == label for label in np.unique(labels[looped & (sizes > 1)])]
        self._floor = -math.inf  # roots to the left of this were not sought
        if sum(pencil.mass[part].sum() for part in parts if self._invades(part)) > DENSE:
            parts = [part for part in parts if not self._invades(part)]
            self._take_growth_rate()
        self._looped = np.logical_or.reduce([np.zeros(pencil.size, bool), *parts])
        self._spectra = [(Spectrum(pencil.part(part), grid.pace), self._invades(part)) for part in parts]

    @cached_property
    def reach(self) -> Floats:
        """For each block, the age to which it carries a disturbance that comes back."""
        grid, pencil = self.grid, self._jacobian
        inside = np.arange(pencil.size) < grid.entries.min()
        inputs = abs(pencil.matrix[:, ~inside]).tocsr()[inside]
        sizes, flux = inputs.sum(axis=0), np.ones(grid.size)
        flux[inside[: grid.size]] = (
            pencil.part(inside).resolvent(1e-12 * grid.pace).solve(inputs @ (1 / (sizes + (sizes == 0))))
        )
        return live_ages(grid, flux, self._looped[: grid.size])

    @property
    def band(self) -> float:
        """The highest frequency that the grid resolves."""
        pairs = zip(self.grid.clocks, self.reach, strict=True)
        widest = max(clock.widths[clock.edges[1:] <= age].max(initial=0.0) for clock, age in pairs)
        return RADIANS / widest if widest else math.inf

    @property
    def complete(self) -> bool:
        return all(spectrum.complete for spectrum, _ in self._spectra)

    @property
    def invaded(self) -> bool:
        """Whether an absent infection would grow, however far to the right its root is."""
        if not (self._free and self.grid.system.infections):
            return False
        operator = of_infection(self.grid, self._x)
        return operator.endless or operator.leading.radius > 1 + 1e-9

    def up_to(self, frequency: float, slow: float) -> Array:
        """The eigenvalues in the upper half-plane, from the right."""
        for spectrum, _ in self._spectra:
            spectrum.sweep(frequency, slow)
        return self._values()

    def near(self, points: Array) -> Array:
        for spectrum, _ in self._spectra:
            for point in points:
                spectrum.around(point)
        return self._values()

    def _values(self) -> Array:
        found = [one.values if invades else self._nonzero(one.values) for one, invades in self._spectra]
        values = np.concatenate([self._known, *found])
        real = np.where(np.abs(values.real) < 1e-11 * self.grid.pace + 1e-8 * values.imag, 0.0, values.real)
        values = (real + 1j * values.imag * (values.imag > 1e-6 * np.abs(real)))[real >= self._floor]
        return values[np.lexsort((values.imag, -values.real))]

    def _invades(self, part: Array) -> bool:
        """Whether the loop is that of an absent infection, whose root at 0 would be a true one."""
        size = self.grid.size
        return bool(self._free and part[size:].any() and self.grid.carrying[part[:size]].all())

    def _nonzero(self, values: Array) -> Array:
        return values[np.abs(values) > 1e-9 * self.grid.pace]

    def _take_growth_rate(self) -> None:
        """An absent infection's loops are positive, so their rightmost root is its growth rate."""
        try:
            rate = of_infection(self.grid, self._x).growth_rate()
        except Undefined:
            self._floor = 0.0
        else:
            self._known, self._floor = np.append(self._known, rate), rate - 1e-7 * abs(rate) - 1e-11 * self.grid.pace


def _with_totals(grid: Grid, pencil: Pencil) -> Pencil:
    """The same system, with one state of a shared clock replaced by the clock's total wherever that keeps to itself.

    Hosts who all die alike then drop out of the loops. Left in, their ageing would multiply rounding errors by
    exp(−z × lifespan), and hide every root that is not close to the imaginary axis.
    """
    pairs = [(np.zeros(0, int), np.zeros(0, int))]
    for group, demands in grid.blocks:
        total = max(set(demands.states) - set(grid.coupling.carrying), default=None)
        if total is not None:
            pairs += [(grid.index[group, total], grid.index[group, state]) for state in set(demands.states) - {total}]
    totals, others = map(np.concatenate, zip(*pairs, strict=True))
    if not len(totals):
        return pencil
    summed = _summed(pencil, totals, others)
    mixed = np.isin(summed.rows, totals[totals < grid.entries.min()]) & ~np.isin(summed.columns, totals)
    alone = ~np.isin(grid.block[totals], grid.block[summed.rows[mixed]])
    return summed if alone.all() else _summed(pencil, totals[alone], others[alone])


def _summed(pencil: Pencil, totals: Array, others: Array) -> Pencil:
    same = sparse.eye_array(pencil.size)
    adding = sparse.csr_array((np.ones(len(totals)), (totals, others)), same.shape)
    matrix = (same + adding) @ pencil.matrix @ (same - adding)
    sizes = (same + adding) @ abs(pencil.matrix) @ (same + adding)
    entries = matrix.multiply((abs(matrix) - 1e-13 * sizes) > 0).tocoo()
    return Pencil(entries.row, entries.col, entries.data, pencil.mass)
