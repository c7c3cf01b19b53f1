"""Histograms of age from the people at the points of one axis.

Those who were there at the start may all be of one age, or thin out abruptly, so they are not read off the grid.
The grid only says what share of each starting age is left, and their own law says which bin they are in.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.laws import Law, PointMasses
from ...numerics.arrays import Floats
from . import grid


@dataclass(frozen=True)
class Profile:
    """The people on one axis at one point of the grid in time."""

    counts: Floats
    cohorts: tuple[tuple[float, Law], ...]
    """The counts and the ages of those who were on this axis at the start."""


class Binner:
    """Turns the profiles of one axis into counts by bin."""

    def __init__(self, first: Profile, step: float, edges: Floats) -> None:
        self._step, self._edges = step, edges
        self._cohorts = [(count, ages) for count, ages in first.cohorts if count]
        self._initial = np.zeros(len(first.counts))
        for count, ages in self._cohorts:
            self._initial += count * grid.shares(ages, step, len(first.counts))

    def __call__(self, counts: Floats, node: int, time: float) -> Floats:
        """Return the bins as they hold at `time` those who are there at the `node`, which is within a step of it."""
        step, edges = self._step, self._edges
        arrived, remaining = counts[: node + 1].copy(), counts[node:].copy()
        if len(remaining):
            later = arrived[-2] / min(node, 2) if node else 0.0  # arrivals of the first half step share a point
            arrived[-1] = min(later, counts[node]) if self._initial[0] else counts[node]
            remaining[0] -= arrived[-1]
        younger = np.append(0.0, (np.cumsum(arrived) - arrived / 2)[1:])
        younger[-1] = arrived.sum()
        below = np.interp((edges - time) / step + node, np.arange(len(younger)), younger)
        below += self._initial_below(remaining, edges - time)
        below[edges <= 0], below[edges > step * (len(counts) - 1)] = 0.0, counts.sum()
        return np.diff(below)

    def _initial_below(self, remaining: Floats, limits: Floats) -> Floats:
        """Return how many are left of those whose age at the start was below each limit."""
        below, initial = np.zeros(len(limits)), self._initial[: len(remaining)]
        if not initial.any():
            return below
        points = self._step * np.arange(len(initial))
        left = np.divide(remaining, initial, out=np.zeros(len(initial)), where=initial > 0)
        limits = np.clip(np.round(limits, 12), 0.0, points[-1])
        for count, ages in self._cohorts:
            mesh = np.unique(np.concatenate([points, limits, ages.breaks(points[-1])]))
            masses = np.diff(np.append(0.0, ages.cdf(np.nextafter(mesh[1:], 0))))
            places = mesh[:-1] if isinstance(ages, PointMasses) else (mesh[:-1] + mesh[1:]) / 2
            totals = np.append(0.0, np.cumsum(masses * np.interp(places, points, left)))
            below += count * totals[np.searchsorted(mesh, limits)]
        return below
