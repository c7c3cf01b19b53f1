"""The rightmost roots of an equilibrium's characteristic equation, and from them its stability.

They are eigenvalues of the discretised Jacobian. One counts only if a grid of higher order has it too, which
rules out those that belong to the discretisation. The grid is refined until it resolves twice the frequency of
the three rightmost oscillating roots, of any doubtful eigenvalue to their right, and of every sharp resonance.
A resonance shows even on a grid that is too coarse for the delays, so those are sought at all frequencies.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Floats
from ..galerkin.grid import Grids
from .balance import Rest
from .loops import RADIANS, Loops

_LISTED = 8
_REPEATS = 4  # of one root, which like groups each have
_AGREEMENT = 2e-5
_MOST_CELLS = 1200
_REFINEMENTS = 6


class Roots(NamedTuple):
    values: Array
    """From the right, with both of each conjugate pair."""
    stable: bool | None
    frequency: float | None
    """That of the rightmost root that has one, unless a disturbance runs away without oscillating."""
    doubt: str


def roots(grids: Grids, rest: Rest) -> Roots:
    coarse = Loops(grids[0], rest)
    band, reach, pace = coarse.band, coarse.reach, coarse.grid.pace
    slow, highest = 1 / max(reach.max(), 10 / pace), _MOST_CELLS * RADIANS / reach.sum()
    values = check = coarse.up_to(4 * pace, slow)
    sharp = values[_sharp(values, slow)]
    if any(clock.end for clock in coarse.grid.clocks):
        check = Loops(grids[1], rest).near(np.append(values[: 2 * _LISTED], sharp))
    resonance = sharp[_gaps(sharp, check) < 0.02].imag.max(initial=0.0)
    for _ in range(_REFINEMENTS):
        wanted = 2 * max(resonance, _frequency_that_matters(values, check))
        if wanted <= 1.1 * band or band >= highest:
            break
        band = min(max(wanted, 1.5 * band), highest)
        coarse, fine = (Loops(grids[level].refined(RADIANS / band, reach), rest) for level in (0, 1))
        values = coarse.up_to(1.2 * band, slow)
        check = fine.near(values[: 2 * _LISTED])
    resolved = max(resonance, _frequency_that_matters(values, check)) <= band
    found = _verdict(values, check, band, coarse.complete and resolved)
    return found._replace(stable=False) if found.stable is not False and coarse.invaded else found


def _gaps(values: Array, check: Array) -> Floats:
    """How far each value is from the nearest of the others, relative to its size."""
    return np.abs(values[:, None] - check).min(axis=1, initial=math.inf) / np.maximum(np.abs(values), 1e-300)


def _sharp(values: Array, slow: float) -> Array:
    """The lightly damped eigenvalues that are near enough to the rightmost to draw a delay's roots past it."""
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
