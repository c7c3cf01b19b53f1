"""The rightmost roots of an equilibrium's characteristic equation, and from them its stability.

They are eigenvalues of the discretised Jacobian. One counts only if a grid of higher order has it too, which
rules out those that belong to the discretisation. The grid is refined until it resolves twice the frequency of
the three rightmost oscillating roots, of any doubtful eigenvalue to their right, and of every sharp resonance.
A resonance shows even on a grid that is too coarse for the delays, so those are sought at all frequencies.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array, Floats
from ..galerkin.dynamics import linearised, marked
from ..galerkin.grid import Grid, Grids, live_ages
from ..galerkin.pencil import Pencil, ritz_values
from ..thresholds.generations import of_infection
from ..undefined import Undefined
from .balance import FixedPoint

_LISTED = 8
_REPEATS = 4  # of one root, which like groups each have
_AGREEMENT = 2e-5
_MOST_CELLS = 1200
_REFINEMENTS = 6
RADIANS = 4.0
"""The part of a wave that one cell resolves."""
DENSE = 400
_STEPS = 40
_MOST_DISCS = 150


class Roots(NamedTuple):
    values: Array
    """From the right, with both of each conjugate pair."""
    stable: bool | None
    frequency: float | None
    """That of the rightmost root that has one, unless a disturbance runs away without oscillating."""
    doubt: str


def roots(grids: Grids, point: FixedPoint) -> Roots:
    coarse = Loops(grids[0], point)
    band, reach, rate_scale = coarse.band, coarse.reach, coarse.grid.rate_scale
    slow, highest = 1 / max(reach.max(), 10 / rate_scale), _MOST_CELLS * RADIANS / reach.sum()
    values = check = coarse.up_to(4 * rate_scale, slow)
    sharp = values[_sharp(values, slow)]
    if any(axis.end for axis in coarse.grid.axes):
        check = Loops(grids[1], point).near(np.append(values[: 2 * _LISTED], sharp))
    resonance = sharp[_gaps(sharp, check) < 0.02].imag.max(initial=0.0)
    for _ in range(_REFINEMENTS):
        wanted = 2 * max(resonance, _frequency_that_matters(values, check))
        if wanted <= 1.1 * band or band >= highest:
            break
        band = min(max(wanted, 1.5 * band), highest)
        coarse, fine = (Loops(grids[level].refined(RADIANS / band, reach), point) for level in (0, 1))
        values = coarse.up_to(1.2 * band, slow)
        check = fine.near(values[: 2 * _LISTED])
    resolved = max(resonance, _frequency_that_matters(values, check)) <= band
    found = _verdict(values, check, band, coarse.complete and resolved)
    return found._replace(stable=False) if found.stable is not False and coarse.invaded else found


def _gaps(values: Array, check: Array) -> Floats:
    """Return how far each value is from the nearest of the others, relative to its size."""
    return np.abs(values[:, None] - check).min(axis=1, initial=math.inf) / np.maximum(np.abs(values), 1e-300)


def _sharp(values: Array, slow: float) -> Array:
    """Return the lightly damped eigenvalues that are near enough to the rightmost to draw a delay's roots past it."""
    depth = max(-3 * values.real.max(initial=-math.inf), 15 * slow)
    return (values.real > -depth) & (np.abs(values.real) < 0.3 * values.imag)


def _frequency_that_matters(values: Array, check: Array) -> float:
    sure = _gaps(values, check) < _AGREEMENT
    oscillating = values[sure & (values.imag > 0)][:3]
    ahead = ~sure & (values.real >= values[sure].real.max(initial=-math.inf)) & (np.abs(values.real) < values.imag)
    return float(np.append(oscillating.imag, values[ahead][:1].imag).max(initial=0.0))


def _verdict(values: Array, check: Array, band: float, complete: bool) -> Roots:
    sure = _gaps(values, check) < _AGREEMENT
    confirmed = np.array([check[np.abs(check - z).argmin()] for z in values[sure]], complex)
    # A doubtful value well within the band is an artefact. Any other may be a root, and so ends the list.
    beyond = np.append(np.where(sure, values.imag > band, values.imag > band / 2), True)
    found = confirmed[: max(sure[: beyond.argmax()].sum(), 1)]
    rank = np.cumsum(np.abs(np.diff(found, prepend=np.inf)) > 1e-7 * np.abs(found))
    found = found[(rank <= _LISTED) & (np.arange(len(rank)) - np.searchsorted(rank, rank) < _REPEATS)]
    listed = np.array([w for z in found for w in ([z, z.conjugate()] if z.imag else [z])], complex)
    runs_away = len(confirmed) and confirmed[0].real > 0 and not confirmed[0].imag
    frequency = None if runs_away else next((float(z.imag) for z in confirmed if z.imag), None)
    doubt = "" if complete else f"Roots were sought only up to the frequency {band:.3g}, which may be too low."
    if (confirmed.real >= 0).any():
        return Roots(listed, False, frequency, doubt)
    if (values.real > 0).any():
        return Roots(listed, None, frequency, "An eigenvalue with a positive real part could not be confirmed.")
    return Roots(listed, True if complete else None, frequency, doubt)


class Loops:
    """An equilibrium's linearisation on one grid, split into the strongly connected parts that have its roots.

    The zeros that come of conservation, and of a continuum of equilibria, are left out.
    """

    def __init__(self, grid: Grid, point: FixedPoint) -> None:
        self.grid, (x, growing) = grid, point.on(grid)
        self._jacobian, self._free = linearised(grid, x, grid.coupling.lasting_forcing), not x[grid.carrying].any()
        self._x, pencil = x, _with_totals(grid, self._jacobian)
        labels, diagonal = pencil.loops(), pencil.matrix.diagonal()
        sizes, masses = np.bincount(labels)[labels], np.bincount(labels, pencil.mass)[labels]
        # A loop that stays within one cell is only the ageing there.
        lasting = marked(grid, ~growing & (grid.tails | (grid.ages == 0) & (grid.mass == 0)), True)
        looped = np.isin(labels, labels[lasting]) & (masses > 0)
        alone = looped & (sizes == 1) & (diagonal > -1e6 * grid.rate_scale)
        self._known = self._nonzero(diagonal[alone].astype(complex))
        parts = [labels == label for label in np.unique(labels[looped & (sizes > 1)])]
        self._floor = -math.inf  # roots to the left of this were not sought
        if sum(pencil.mass[part].sum() for part in parts if self._invades(part)) > DENSE:
            parts = [part for part in parts if not self._invades(part)]
            self._take_growth_rate()
        self._looped = np.logical_or.reduce([np.zeros(pencil.size, bool), *parts])
        self._spectra = [(Spectrum(pencil.part(part), grid.rate_scale), self._invades(part)) for part in parts]

    @cached_property
    def reach(self) -> Floats:
        """For each family, the age to which it carries a disturbance that comes back."""
        grid, pencil = self.grid, self._jacobian
        inside = np.arange(pencil.size) < grid.entries.min()
        inputs = abs(pencil.matrix[:, ~inside]).tocsr()[inside]
        sizes, flux = inputs.sum(axis=0), np.ones(grid.size)
        factors = pencil.part(inside).resolvent(1e-12 * grid.rate_scale)
        flux[inside[: grid.size]] = factors.solve(inputs @ (1 / (sizes + (sizes == 0))))
        return live_ages(grid, flux, self._looped[: grid.size])

    @property
    def band(self) -> float:
        """The highest frequency that the grid resolves."""
        pairs = zip(self.grid.axes, self.reach, strict=True)
        widest = max(axis.widths[axis.edges[1:] <= age].max(initial=0.0) for axis, age in pairs)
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
        """Return the eigenvalues in the upper half-plane, from the right."""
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
        real = np.where(np.abs(values.real) < 1e-11 * self.grid.rate_scale + 1e-8 * values.imag, 0.0, values.real)
        values = (real + 1j * values.imag * (values.imag > 1e-6 * np.abs(real)))[real >= self._floor]
        return values[np.lexsort((values.imag, -values.real))]

    def _invades(self, part: Array) -> bool:
        """Say whether the loop is that of an absent infection, whose root at 0 would be a true one."""
        size = self.grid.size
        return bool(self._free and part[size:].any() and self.grid.carrying[part[:size]].all())

    def _nonzero(self, values: Array) -> Array:
        return values[np.abs(values) > 1e-9 * self.grid.rate_scale]

    def _take_growth_rate(self) -> None:
        """Take an absent infection's growth rate as its rightmost root, which it is since its loops are positive."""
        try:
            rate = of_infection(self.grid, self._x).growth_rate()
        except Undefined:
            self._floor = 0.0
        else:
            self._known = np.append(self._known, rate)
            self._floor = rate - 1e-7 * abs(rate) - 1e-11 * self.grid.rate_scale


def _with_totals(grid: Grid, pencil: Pencil) -> Pencil:
    """Return the same system, with one state of each family replaced by the family's total if that evolves by itself.

    Hosts who all die alike then drop out of the loops. Left in, their ageing would multiply rounding errors by
    exp(−z × lifespan), and hide every root that is not close to the imaginary axis.
    """
    pairs = [(np.zeros(0, int), np.zeros(0, int))]
    for group, needs in grid.families:
        total = max(set(needs.states) - set(grid.coupling.carrying), default=None)
        if total is not None:
            pairs += [(grid.index[group, total], grid.index[group, state]) for state in set(needs.states) - {total}]
    totals, others = map(np.concatenate, zip(*pairs, strict=True))
    if not len(totals):
        return pencil
    summed = _summed(pencil, totals, others)
    mixed = np.isin(summed.rows, totals[totals < grid.entries.min()]) & ~np.isin(summed.columns, totals)
    alone = ~np.isin(grid.family[totals], grid.family[summed.rows[mixed]])
    return summed if alone.all() else _summed(pencil, totals[alone], others[alone])


def _summed(pencil: Pencil, totals: Array, others: Array) -> Pencil:
    same = sparse.eye_array(pencil.size)
    adding = sparse.csr_array((np.ones(len(totals)), (totals, others)), same.shape)
    matrix = (same + adding) @ pencil.matrix @ (same - adding)
    sizes = (same + adding) @ abs(pencil.matrix) @ (same + adding)
    entries = matrix.multiply((abs(matrix) - 1e-13 * sizes) > 0).tocoo()
    return Pencil(entries.row, entries.col, entries.data, pencil.mass)


class Spectrum:
    """The eigenvalues of a linearisation in the upper half-plane. `fast` is the scale of the fastest rates that matter.

    A small one gives them all, as those of its resolvent. A large one is searched by Arnoldi's method in overlapping
    discs along the imaginary and real axes, and then about every hint of an eigenvalue to the right.
    """

    def __init__(self, pencil: Pencil, fast: float) -> None:
        self._pencil, self._fast = pencil, fast
        self._held = pencil.mass > 0
        self._discs: list[tuple[complex, float]] = []
        self._hints: list[complex] = []
        self._whole = self._held.sum() <= DENSE
        self.values: Array = self._all() if self._whole else np.empty(0, complex)
        self.complete = True
        """False if the search was cut short."""

    def sweep(self, frequency: float, slow: float) -> None:
        """Find the eigenvalues near the imaginary axis up to a frequency, and those to the right of it."""
        if self._whole:
            return
        centre = complex(0.3 * slow)
        while centre.imag <= frequency and self.complete:
            radius = self._disc(centre)
            centre = complex(0.02 * radius, centre.imag + 1.2 * radius)
        for rate in self._fast * 2 / 8.0 ** np.arange(np.log(2 * self._fast / slow) // np.log(8) + 1):
            self.around(complex(rate))
        while self._hints and self.complete:
            self.around(self._hints.pop())

    def around(self, z: complex) -> None:
        if not self._whole and not any(abs(z - centre) < 0.9 * radius for centre, radius in self._discs):
            self._disc(z + 1e-3 * abs(z) + 1e-9 * self._fast)

    def _all(self) -> Array:
        shift = 0.37 * self._fast
        inverse = self._pencil.resolvent(shift).solve(np.eye(self._pencil.size)[:, self._held])[self._held]
        images = np.linalg.eigvals(inverse).astype(complex)
        values = shift - 1 / images[np.abs(images) > 1e-6 / self._fast]
        return values[values.imag >= 0]

    def _disc(self, centre: complex) -> float:
        """Add the eigenvalues nearest a centre, and give the radius within which there are no others."""
        factors, mass = self._pencil.resolvent(centre if centre.imag else centre.real), self._pencil.mass
        start = np.cos(np.arange(len(mass)) ** 2.0) * mass
        start = mass * factors.solve(start.astype(complex if centre.imag else float))
        *_, (images, residuals, _) = ritz_values(lambda x: mass * factors.solve(x), start, _STEPS, _STEPS)
        values, sure = centre - 1 / images, residuals < 1e-7
        distances = np.abs(values - centre)
        radius = max(0.95 * distances[~sure].min(initial=distances.max()), 0.01 * abs(centre))
        self._hints += [complex(z.real, abs(z.imag)) for z in values[~sure & (values.real > 0) & (residuals < 0.1)]]
        for z in values[sure]:
            z = complex(z.real, abs(z.imag) if abs(z.imag) > 1e-7 * abs(z) else 0.0)
            if not (np.abs(self.values - z) <= 1e-5 * abs(z)).any():
                self.values = np.append(self.values, z)
        self._discs.append((centre, radius))
        self.complete = len(self._discs) < _MOST_DISCS
        return radius
