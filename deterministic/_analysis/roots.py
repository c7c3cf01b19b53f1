"""The rightmost roots of an equilibrium's characteristic equation, and from them its stability.

They are eigenvalues of the discretised Jacobian, taken loop by loop. One counts only if a grid of higher order
has it too, which rules out those that belong to the discretisation. A grid resolves frequencies up to 4 over its
widest cell. It is refined until that is twice the frequency of the three rightmost oscillating roots, of any
doubtful eigenvalue to their right, and of every sharp resonance that the model shows at any frequency.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model._arrays import Array, Floats
from .balance import Rest
from .dynamics import linearised, marked
from .generations import of_infection
from .grid import Grid, Grids, live_ages
from .pencil import Pencil
from .spectrum import DENSE, Spectrum
from .undefined import Undefined

_LISTED = 8
_RADIANS = 4.0  # in a cell
_MOST_CELLS = 1200


class Roots(NamedTuple):
    values: Array
    """From the right, with both of each conjugate pair."""
    stable: bool | None
    frequency: float | None
    """That of the rightmost root that has one."""
    doubt: str


class _Loops:
    """A linearisation's eigenvalues, without the zeros of conservation and of families of equilibria."""

    def __init__(self, grid: Grid, rest: Rest) -> None:
        self.grid, (x, growing) = grid, rest.on(grid)
        self.pencil = linearised(grid, x, grid.wiring.lasting_forcing)
        self.floor = -math.inf  # the roots left of this were not sought
        self._spectra: list[tuple[Spectrum, bool]] = []
        labels = self.pencil.loops()
        # A loop within one cell is only the ageing there.
        lasting = marked(grid, ~growing & (grid.tails | (grid.ages == 0) & (grid.mass == 0)), True)
        sizes, masses = np.bincount(labels), np.bincount(labels, self.pencil.mass)
        self.looped = np.isin(labels, labels[lasting]) & (masses[labels] > 0)
        single = self.looped & (sizes[labels] == 1) & (self.pencil.matrix.diagonal() > -1e6 * grid.pace)
        self._known = self._nonzero(self.pencil.matrix.diagonal()[single].astype(complex))
        self._parts = [labels == label for label in np.unique(labels[self.looped & (sizes[labels] > 1)])]
        self._free = not x[grid.carrying].any()
        if self._free and any(self._invades(part) and self.pencil.mass[part].sum() > DENSE for part in self._parts):
            self._take_growth_rate(x)
        self.reach = live_ages(grid, _response(self.pencil, grid), self.looped[: grid.size])

    @property
    def values(self) -> Array:
        found = [one.values if whole else self._nonzero(one.values) for one, whole in self._spectra]
        values = np.concatenate([self._known, *found])
        real = np.where(np.abs(values.real) < 1e-11 * self.grid.pace + 1e-8 * values.imag, 0.0, values.real)
        values = (real + 1j * values.imag)[real >= self.floor]
        return values[np.lexsort((values.imag, -values.real))]

    @property
    def band(self) -> float:
        """The highest frequency that is resolved."""
        pairs = zip(self.grid.clocks, self.reach, strict=True)
        widest = max(clock.widths[clock.edges[1:] <= age].max(initial=0.0) for clock, age in pairs)
        return _RADIANS / widest if widest else math.inf

    @property
    def complete(self) -> bool:
        return all(spectrum.complete for spectrum, _ in self._spectra)

    def search(self, frequency: float = 0.0, near: Array | None = None) -> Array:
        slow = 1 / max(self.reach.max(), 10 / self.grid.pace)
        self._spectra = [
            (Spectrum(self.pencil.part(part), slow, self.grid.pace), self._invades(part)) for part in self._parts
        ]
        for spectrum, _ in self._spectra:
            if near is None:
                spectrum.sweep(frequency)
            for z in () if near is None else near:
                spectrum.around(z)
        return self.values

    def _invades(self, part: Array) -> bool:
        """Whether the loop is that of an absent infection, whose root at 0 would be a true one."""
        return self._free and part[self.grid.size :].any() and self.grid.carrying[part[: self.grid.size]].all()

    def _nonzero(self, values: Array) -> Array:
        return values[np.abs(values) > 1e-9 * self.grid.pace]

    def _take_growth_rate(self, x: Floats) -> None:
        """An absent infection's loops are positive, so their rightmost root is its growth rate."""
        for part in filter(self._invades, self._parts):
            self.looped &= ~part
        self._parts = [part for part in self._parts if not self._invades(part)]
        try:
            self.floor = of_infection(self.grid, x).growth_rate()
        except Undefined:
            self.floor = 0.0
        else:
            self._known, self.floor = np.append(self._known, self.floor), self.floor - 1e-7 * abs(self.floor)


def roots(grids: Grids, rest: Rest) -> Roots:
    coarse = _Loops(grids[0], rest)
    band, reach = coarse.band, coarse.reach
    values = coarse.search(4 * coarse.grid.pace)
    check = (
        _Loops(grids[1], rest).search(4 * coarse.grid.pace)
        if any(clock.end for clock in coarse.grid.clocks)
        else values
    )
    sharp = values[(_gaps(values, check) < 0.02) & (np.abs(values.real) < 0.3 * values.imag)]
    resonance, highest = sharp.imag.max(initial=0.0), _MOST_CELLS * _RADIANS / reach.sum()
    for attempt in range(7):
        sure = _gaps(values, check) < 2e-5
        wanted = 2 * max(resonance, _needed(values, sure))
        if wanted <= 1.05 * band or band >= highest or attempt == 6:
            break
        band = min(max(wanted, 1.5 * band), highest)
        coarse, fine = (_Loops(grids[level].refined(_RADIANS / band, reach), rest) for level in (0, 1))
        values = coarse.search(1.2 * band)[: 5 * _LISTED]
        check = fine.search(near=values[: 2 * _LISTED])
    return _verdict(values, check, band, coarse.complete and wanted <= 2 * band)


def _gaps(values: Array, check: Array) -> Floats:
    """How far each value is from the nearest of the others, relative to its size."""
    return np.abs(values[:, None] - check).min(axis=1, initial=math.inf) / np.maximum(np.abs(values), 1e-300)


def _needed(values: Array, sure: Array) -> float:
    """The highest frequency among the roots that matter."""
    oscillating = values[sure & (values.imag > 0)][:3]
    ahead = ~sure & (values.real >= values[sure].real.max(initial=-math.inf)) & (np.abs(values.real) < values.imag)
    return float(np.append(oscillating.imag, values[ahead][:1].imag).max(initial=0.0))


def _verdict(values: Array, check: Array, band: float, complete: bool) -> Roots:
    sure = _gaps(values, check) < 2e-5
    # A doubtful value well within the band is an artefact. Any other may be a root, and ends the list.
    beyond = np.flatnonzero(np.where(sure, values.imag > band, values.imag > band / 2))
    last = max(beyond[0], 1 if sure[0] else 0) if len(beyond) else len(values)
    found = values[:last][sure[:last]]
    found = check[np.abs(found[:, None] - check).argmin(axis=1)] if len(found) else found
    distinct = np.cumsum(np.abs(np.diff(found, prepend=np.inf)) > 1e-7 * np.abs(found))
    listed = np.array([w for z in found[distinct <= _LISTED] for w in ([z, z.conjugate()] if z.imag else [z])], complex)
    frequency = next((float(z.imag) for z in values[sure] if z.imag), None)
    doubt = "" if complete else f"Roots were sought only up to the frequency {band:.3g}, which may be too low."
    if (values[sure].real >= 0).any():
        return Roots(listed, False, frequency, doubt)
    if (values.real > 0).any():
        return Roots(listed, None, frequency, "An eigenvalue with a positive real part could not be confirmed.")
    return Roots(listed, True if complete else None, frequency, doubt)


def _response(pencil: Pencil, grid: Grid) -> Floats:
    """How far along each clock a disturbance is carried: the flux that follows an entry or a change of drive."""
    inside = np.append(np.arange(grid.size) < grid.entries.min(), np.zeros(pencil.size - grid.size, bool))
    inputs = abs(pencil.matrix[:, ~inside]).tocsr()[inside]
    sizes = inputs.sum(axis=0)
    flux = np.zeros(grid.size)
    flux[inside[: grid.size]] = (
        pencil.part(inside).resolvent(1e-12 * grid.pace).solve(inputs @ (1 / np.where(sizes > 0, sizes, 1)))
    )
    flux[grid.entries] = 1.0
    return flux
