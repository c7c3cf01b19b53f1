"""The eigenvalues of a linearisation in the upper half-plane.

A small one gives them all, as those of its resolvent. A large one is searched by Arnoldi's method in overlapping
discs along the imaginary and real axes, and then about every hint of an eigenvalue to the right.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ..galerkin.pencil import Pencil, ritz_values

DENSE = 400
_STEPS = 40
_MOST_DISCS = 150


class Spectrum:
    """`fast` is the scale of the fastest rates that matter."""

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
