"""The next-generation operator, of infections or of births.

In a linearisation, drivers u bring in new people at the rate U u, who move by A and give rise to drivers Ψ x:

    K(z) = Ψ (z × mass − A)⁻¹ U.

R0 is the spectral radius of K(0), and the growth rate is the z at which that of K(z) is 1. K has a row for each
driver, and the same spectrum as the operator on densities of new cases by state, group and age.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ...numerics.arrays import Array, Floats, Ints
from ..galerkin.coupling import FERTILITY, POPULATION
from ..galerkin.dynamics import linearised, marked
from ..galerkin.grid import Grid
from ..galerkin.pencil import solved_by_group
from ..rates import ForceOfInfection
from ..undefined import Undefined

NOT_EXPONENTIAL = "The decline follows the tail of a duration or of a curve, and is not clearly exponential."


class EmptyDivisor(Undefined):
    def __str__(self) -> str:
        return (
            "Without infection nobody counts in a P that frequency mixing divides by, so however few the "
            "infectives are, their force is not small. Check `among` and the bands."
        )


class Leading(NamedTuple):
    radius: float
    right: Floats
    left: Floats
    """Scaled so that left · right = 1."""


class NextGeneration:
    """K, with A as `moves`, U as `entering` and Ψ as `making`.

    `members` marks the unknowns that generations pass through, and `drivers` those that make new ones. Members that
    only the `initial` people can reach are kept too.
    """

    def __init__(self, grid: Grid, x: Floats, members: Array, drivers: Array, initial: Floats | None = None) -> None:
        self.grid = grid
        pencil, inside = linearised(grid, x, grid.coupling.lasting_forcing), marked(grid, members, drivers)
        part, making = pencil.part(inside), marked(grid, False, drivers, weighted=False)[inside]
        starts = making if initial is None else making | marked(grid, initial != 0, False, weighted=False)[inside]
        first_driver, reached = pencil.size - len(drivers), inside.copy()
        reached[inside] = part.reached(starts)
        inside[inside] = reached[inside] & part.reached(making, backwards=True)
        acting = np.diff(pencil.matrix.indptr)[first_driver:] > 1
        _require_divisors(grid.coupling.forces, grid.weights @ x, reached[grid.size : first_driver], acting & drivers)
        self.members, self.drivers = inside[: grid.size], np.flatnonzero(drivers)
        self.moves = pencil.part(marked(grid, self.members, False, weighted=False))
        people, matrix = np.flatnonzero(self.members), pencil.matrix.tocsr()
        self.entering = matrix[people][:, first_driver + self.drivers]
        self._slopes = matrix[first_driver + self.drivers][:, grid.size : first_driver].toarray()
        self._weights = grid.weights[:, people]
        self.making = aslinearoperator(self._slopes) @ aslinearoperator(self._weights)

    def kernel(self, z: complex) -> Array:
        if not self.moves.size:
            return np.zeros((len(self.drivers),) * 2)
        return self._generation(self.moves.resolvent(z), z)[1]

    def _generation(self, factors: Any, z: complex) -> tuple[sparse.csr_array, Array]:
        """Return the discounted lives of each driver's new people, and the drivers that they give rise to."""
        entering = self.entering.astype(np.result_type(z, float), copy=False)
        occupancy = solved_by_group(factors, entering, self.grid.group[self.members])
        return occupancy, self._slopes @ (self._weights @ occupancy).toarray()

    @cached_property
    def endless(self) -> bool:
        """Whether some go on reproducing for ever."""
        return bool(self.moves.size) and bool((self.moves.traps() >= 0).any())

    @cached_property
    def leading(self) -> Leading:
        if self.endless:
            raise Undefined("It is infinite: some stay infectious, or fertile, for ever.")
        return self.leading_at(0.0)

    def leading_at(self, z: float) -> Leading:
        return perron(self.kernel(z))

    @cached_property
    def generation_moments(self) -> tuple[float, float]:
        """The mean and sd of the time from one generation to the next, weighted by reproductive value."""
        radius, right, left = self.leading
        if not radius:
            raise Undefined("R0 is 0, so there is no next generation.")
        factors, x, moments = self.moves.resolvent(0.0), self.entering @ right, []
        for order in range(3):
            x = factors.solve(x)
            moments.append(math.factorial(order) * float(left @ (self.making @ x)) / radius)
            x = self.moves.mass * x
        return moments[1], math.sqrt(max(moments[2] - moments[1] ** 2, 0.0))

    def growth_rate(self, guess: float = 0.0) -> float:
        """Return the root of log ρ(K(z)), which is convex and falls, by Newton's method inside a bracket."""
        low, high = (0.0 if self.endless else self._abscissa()), math.inf
        z = guess if guess > low else self.grid.rate_scale if self.endless else low / 2
        for _ in range(200):
            excess, time = self._excess(z)
            low, high = (z, high) if excess > 0 else (low, z)
            step = max(excess, -3.0) / time
            if abs(excess) < 1e-8:
                return z + step
            if high - low < 1e-13 * abs(z):
                break
            fallback = (low + high) / 2 if high < math.inf else self.grid.rate_scale + 2 * abs(z)
            z = z + step if low < z + step < high else fallback
        raise Undefined(NOT_EXPONENTIAL)

    def _excess(self, z: float) -> tuple[float, float]:
        """Return log ρ(K(z)) and minus its slope. It is inf where the discounted sum over a life diverges."""
        factors = self.moves.resolvent(z)
        occupancy, kernel = self._generation(factors, z)
        entries = (occupancy @ np.ones(len(kernel)))[self.grid.ages[self.members] == 0]
        if not np.isfinite(kernel).all() or min(kernel.min(), entries.min(initial=0.0)) < -1e-9 * np.abs(kernel).max():
            return math.inf, 1.0
        radius, right, left = perron(kernel)
        if not radius:
            return -math.inf, 3 / abs(z)
        time = float(left @ (self.making @ factors.solve(self.moves.mass * (occupancy @ right)))) / radius
        return (math.log(radius), time) if time > 0 else (math.inf, 1.0)

    def _abscissa(self) -> float:
        """Return the rate at which the slowest tail empties, below which K is not defined."""
        if not self.leading.radius:
            raise Undefined("R0 is 0, so nothing is passed on.")
        tails = self.moves.part(self.grid.tails[self.members])
        return float(np.linalg.eigvals(tails.matrix.toarray()).real.max()) if tails.size else -math.inf


def _require_divisors(
    forces: list[tuple[ForceOfInfection, Ints]], weighted: Floats, reached: Array, acting: Array
) -> None:
    """Refuse frequency mixing in which only infectives would count in the divisor P, since it has no linearisation."""
    for force, own in forces:
        felt = force.matrix[acting[own]].any(axis=0) & reached[force.infectivity]
        if force.divisors is not None and (weighted[force.divisors][felt] <= 0).any():
            raise EmptyDivisor


def of_infection(grid: Grid, background: Floats, initial: Floats | None = None) -> NextGeneration:
    """Return the operator of infections in a background. Children who are infected by a parent count as infections."""
    return NextGeneration(grid, background, grid.carrying, infection_drivers(grid), initial)


def of_births(grid: Grid, initial: Floats | None = None) -> NextGeneration:
    """Return the operator of births, in an infection-free population too small to be crowded."""
    return NextGeneration(grid, np.zeros(grid.size), ~grid.carrying, birth_drivers(grid), initial)


def infection_drivers(grid: Grid) -> Array:
    return (grid.coupling.kind != POPULATION) & ~birth_drivers(grid)


def birth_drivers(grid: Grid) -> Array:
    """Return the drivers that are births to uninfected parents."""
    coupling = grid.coupling
    return (coupling.kind == FERTILITY) & np.isin(np.arange(coupling.n_drivers), coupling.driver[coupling.uninfected])


def perron(kernel: Floats) -> Leading:
    """Return the leading eigenvalue and its vectors. If it is repeated, they are those that equal weights tend to."""
    ones = np.ones(len(kernel))
    radius = float(np.linalg.eigvals(kernel).real.max(initial=0.0))
    if not radius > 0:
        return Leading(0.0, ones, ones)
    near = np.linalg.inv((1 + 1e-9) * np.eye(len(kernel)) - kernel / radius)
    right, left = np.abs(near @ (near @ ones)), np.abs(ones @ near @ near)
    right /= right.sum()
    return Leading(radius, right, left / (left @ right))
