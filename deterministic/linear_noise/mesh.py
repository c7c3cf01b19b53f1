"""The members of one state in one group, as moments over cells of age.

On a cell the density of age is taken to be w(a) Σ_k m_k p_k(a), where w is a fixed density shaped like the
survival, the p_k are its orthonormal polynomials, and m_k is the sum of p_k(age) over the members. As p_0 = 1,
m_0 counts people. One more variable counts all who are past the last cell.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.quadrature import gauss_cells
from .profile import Profile

ORDER = 4
"""Moments on each cell."""

_POWERS = np.arange(ORDER)
_NARROWEST = 0.1  # of a usual cell
_STEEPEST = 15.0  # the logarithm of the most that w may fall over a cell


class Place(NamedTuple):
    """One person adds values[i, k] to variables[i, k], for each of several ages i."""

    variables: Ints
    values: Floats


class Members(NamedTuple):
    """The number of people at ages[i] is Σ_k people[i, k] × the variable place.variables[i, k]."""

    ages: Floats
    place: Place
    people: Floats

    def only(self, chosen: np.ndarray) -> Members:
        place = Place(self.place.variables[chosen], self.place.values[chosen])
        return Members(self.ages[chosen], place, self.people[chosen])


def counted_by(variable: int, ages: Floats) -> Members:
    """Return the people whom one variable counts, whatever their age."""
    one = np.tile(np.eye(1, ORDER), (len(ages), 1))
    return Members(ages, Place(np.full(one.shape, variable), one), one)


def cell_edges(profile: Profile, cells: int) -> Floats:
    """Return the edges of about so many cells. Jumps and point masses are edges unless too many or too close."""
    if profile.top == 0:
        return np.zeros(1)
    at = cells * np.interp(profile.breaks, profile.grid, profile.demand)
    if len(at) > cells:
        at_edges = np.unique(np.abs(at - np.arange(1, cells)[:, None]).argmin(axis=1))
    else:
        at_edges = np.arange(len(at))
    marks = [(0.0, 0.0)]
    for index in at_edges:
        if min(at[index] - marks[-1][0], cells - at[index]) >= _NARROWEST:
            marks.append((float(at[index]), float(profile.breaks[index])))
    edges = [0.0]
    for (low, _), (high, age) in pairwise([*marks, (cells, profile.top)]):
        between = np.linspace(low, high, max(round(high - low), 1) + 1)[1:-1]
        edges += [*np.interp(between / cells, profile.demand, profile.grid), age]
    return np.array(edges)


def _steepness(profile: Profile, edges: Floats) -> Floats:
    """Return the power of the survival that w is on each cell. Where people come in at every age, it is 0."""
    ends = np.array([edges[:-1], np.nextafter(edges[1:], 0)])
    nearby = np.searchsorted(profile.grid, ends, side="right") - 1
    logs = profile.occupancy[nearby], profile.survival(profile.grid[nearby]), profile.survival.gradual(ends)
    thinning, dying, fall = (first - last for first, last in logs)
    return np.clip(thinning / np.maximum(dying, 1e-9), 0.0, _STEEPEST / np.maximum(fall, _STEEPEST))


class Mesh:
    """The cells of one state. Its variables are `first`, for those past the last edge, and then each cell's moments."""

    def __init__(self, profile: Profile, edges: Floats, panels: Floats, first: int) -> None:
        """Everything is smooth between the `panels`, which include the edges of every state's cells."""
        self.profile, self.edges, self.first = profile, edges, first
        self.size = 1 + ORDER * (len(edges) - 1)
        self.panels = panels[panels <= profile.top]
        self._widths = np.append(np.diff(edges), 1.0)
        self._steepness = _steepness(profile, edges)
        self._left = self._log_density(edges[:-1], np.arange(len(edges) - 1))
        nodes, weights = gauss_cells(self.panels, 4)
        self._ages = np.minimum(nodes, np.nextafter(self.panels[1:, None], 0)).ravel()
        cell = self._cell(self._ages)
        weights = weights.ravel() * self._density(self._ages, cell)
        self._totals = np.bincount(cell, weights, len(edges) - 1)
        self._weights = weights / self._totals[cell]
        self._coefficients = self._orthonormal(cell)

    def place(self, ages: Floats) -> Place:
        return self._place(ages, self._cell(ages))

    def members(self) -> Members:
        """Return everyone: quadrature nodes over the cells, and last those past them."""
        ages = np.append(self._ages, self.profile.top)
        place = self.place(ages)
        return Members(ages, place, place.values * np.append(self._weights, 1.0)[:, None])

    def reaching(self, age: float) -> Members:
        """Return those who reach an age in (0, top], per unit of time."""
        ages, before = np.array([age]), np.nextafter([age], 0)
        cell = self._cell(before)
        place = self._place(ages, cell)
        return Members(ages, place, place.values * self._density(before, cell) / self._totals[cell])

    def ageing(self, ages: Floats) -> Floats:
        """Return the derivative of `place(ages).values` by age."""
        cell = self._cell(ages)
        slopes = _POWERS * self._within(ages, cell) ** np.maximum(_POWERS - 1, 0) / self._widths[cell, None]
        return np.einsum("qkj,qj->qk", self._coefficients[cell], slopes)

    def _cell(self, ages: Floats) -> Ints:
        return np.searchsorted(self.edges, ages, side="right") - 1

    def _within(self, ages: Floats, cell: Ints) -> Floats:
        return np.minimum((ages - self.edges[cell]) / self._widths[cell], 1.0)[:, None]

    def _density(self, ages: Floats, cell: Ints) -> Floats:
        return np.exp(self._log_density(ages, cell) - self._left[cell])

    def _log_density(self, ages: Floats, cell: Ints) -> Floats:
        return self._steepness[cell] * self.profile.survival.gradual(ages) + self.profile.survival.ending(ages)

    def _place(self, ages: Floats, cell: Ints) -> Place:
        values = np.einsum("qkj,qj->qk", self._coefficients[cell], self._within(ages, cell) ** _POWERS)
        past = cell[:, None] == len(self.edges) - 1
        return Place(np.where(past, self.first, self.first + 1 + ORDER * cell[:, None] + _POWERS), values)

    def _orthonormal(self, cell: Ints) -> Floats:
        """Return the p_k's coefficients (cells + 1, polynomial, power). The last are for those past the cells."""
        powers = self._within(self._ages, cell) ** np.arange(2 * ORDER - 1) * self._weights[:, None]
        moments = np.zeros((len(self._totals), 2 * ORDER - 1))
        np.add.at(moments, cell, powers)
        inverse = np.linalg.inv(np.linalg.cholesky(moments[:, _POWERS[:, None] + _POWERS]))
        return np.concatenate([np.tril(inverse), np.diag(_POWERS == 0)[None]])
