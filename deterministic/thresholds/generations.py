"""The next-generation operator, of infections or of births.

In a linearisation, drives u bring in new people at the rate U u, who move by A and give rise to drives Ψ x:

    K(z) = Ψ (z × mass − A)⁻¹ U.

R0 is the spectral radius of K(0), and the growth rate is the z at which that of K(z) is 1. K has a row for each
drive, and the same spectrum as the operator on densities of new cases by state, group and age.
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


class Leading(NamedTuple):
    radius: float
    right: Floats
    left: Floats
    """Scaled so that left · right = 1."""


class NextGeneration:
    """`members` marks the unknowns that generations pass through, and `drives` those that make new ones."""

    def __init__(self, grid: Grid, x: Floats, members: Array, drives: Array, seeds: Floats | None = None) -> None:
        self.grid = grid
        pencil, inside = linearised(grid, x, grid.coupling.lasting_forcing), marked(grid, members, drives)
        part, making = pencil.part(inside), marked(grid, False, drives, readings=False)[inside]
        starts = making if seeds is None else making | marked(grid, seeds != 0, False, readings=False)[inside]
        first_drive, reached = pencil.size - len(drives), inside.copy()
        reached[inside] = part.reached(starts)
        inside[inside] = reached[inside] & part.reached(making, backwards=True)
        pushing = np.diff(pencil.matrix.indptr)[first_drive:] > 1
        _require_company(grid.coupling.forces, grid.weights @ x, reached[grid.size : first_drive], pushing & drives)
        self.members, self.drives = inside[: grid.size], np.flatnonzero(drives)
        self.moves = pencil.part(marked(grid, self.members, False, readings=False))
        people, matrix = np.flatnonzero(self.members), pencil.matrix.tocsr()
        self.entering = matrix[people][:, first_drive + self.drives]
        self._slopes = matrix[first_drive + self.drives][:, grid.size : first_drive].toarray()
        self._weights = grid.weights[:, people]
        self.making = aslinearoperator(self._slopes) @ aslinearoperator(self._weights)

    def kernel(self, z: complex) -> Array:
        if not self.moves.size:
            return np.zeros((len(self.drives),) * 2)
        return self._generation(self.moves.resolvent(z), z)[1]

    def _generation(self, factors: Any, z: complex) -> tuple[sparse.csr_array, Array]:
        """The discounted lives of each drive's new people, and the drives that they give rise to."""
        entering = self.entering.astype(np.result_type(z, float), copy=False)
        lives = solved_by_group(factors, entering, self.grid.group[self.members])
        return lives, self._slopes @ (self._weights @ lives).toarray()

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
        """By Newton's method on log ρ(K(z)), which is convex and falls, inside a bracket."""
        low, high = (0.0 if self.endless else self._abscissa()), math.inf
        z = guess if guess > low else self.grid.pace if self.endless else low / 2
        for _ in range(200):
            excess, time = self._excess(z)
            low, high = (z, high) if excess > 0 else (low, z)
            step = max(excess, -3.0) / time
            if abs(excess) < 1e-8:
                return z + step
            if high - low < 1e-13 * abs(z):
                break
            z = (
                z + step
                if low < z + step < high
                else (low + high) / 2
                if high < math.inf
                else self.grid.pace + 2 * abs(z)
            )
        raise Undefined(NOT_EXPONENTIAL)

    def _excess(self, z: float) -> tuple[float, float]:
        """log ρ(K(z)) and minus its slope. It is inf where the discounted sum over a life diverges."""
        factors = self.moves.resolvent(z)
        lives, kernel = self._generation(factors, z)
        entries = (lives @ np.ones(len(kernel)))[self.grid.ages[self.members] == 0]
        if not np.isfinite(kernel).all() or min(kernel.min(), entries.min(initial=0.0)) < -1e-9 * np.abs(kernel).max():
            return math.inf, 1.0
        radius, right, left = perron(kernel)
        if not radius:
            return -math.inf, 3 / abs(z)
        time = float(left @ (self.making @ factors.solve(self.moves.mass * (lives @ right)))) / radius
        return (math.log(radius), time) if time > 0 else (math.inf, 1.0)

    def _abscissa(self) -> float:
        """The rate at which the slowest tail empties, below which K is not defined."""
        if not self.leading.radius:
            raise Undefined("R0 is 0, so nothing is passed on.")
        tails = self.moves.part(self.grid.tails[self.members])
        return float(np.linalg.eigvals(tails.matrix.toarray()).real.max()) if tails.size else -math.inf


NOT_EXPONENTIAL = "The decline follows the tail of a stay or of a curve: it is not exponential, or too nearly not."
NO_COMPANY = (
    "Without infection nobody counts in a P that frequency mixing divides by, so however few the "
    "infectives are, their force is not small. Check `among` and the bands."
)


def _require_company(
    forces: list[tuple[ForceOfInfection, Ints]], readings: Floats, reached: Array, pushing: Array
) -> None:
    """Frequency mixing has no linearisation where infectives would be the only ones in the P that divides."""
    for force, own in forces:
        felt = force.matrix[pushing[own]].any(axis=0) & reached[force.infectivity]
        if force.divisors is not None and (readings[force.divisors][felt] <= 0).any():
            raise Undefined(NO_COMPANY)


def of_infection(grid: Grid, background: Floats, seeds: Floats | None = None) -> NextGeneration:
    """Births that are infected from their parent count as infections."""
    return NextGeneration(grid, background, grid.carrying, infecting(grid), seeds)


def of_births(grid: Grid, seeds: Floats | None = None) -> NextGeneration:
    """In an infection-free population too thin to be crowded."""
    return NextGeneration(grid, np.zeros(grid.size), ~grid.carrying, breeding(grid), seeds)


def infecting(grid: Grid) -> Array:
    return (grid.coupling.kind != POPULATION) & ~breeding(grid)


def breeding(grid: Grid) -> Array:
    """The drives that are births to uninfected parents."""
    coupling = grid.coupling
    return (coupling.kind == FERTILITY) & np.isin(np.arange(coupling.n_drives), coupling.drive[coupling.uninfected])


def perron(kernel: Floats) -> Leading:
    """Where the leading eigenvalue is repeated, the vectors are those that equal weights tend to."""
    ones = np.ones(len(kernel))
    radius = float(np.linalg.eigvals(kernel).real.max(initial=0.0))
    if not radius > 0:
        return Leading(0.0, ones, ones)
    near = np.linalg.inv((1 + 1e-9) * np.eye(len(kernel)) - kernel / radius)
    right, left = np.abs(near @ (near @ ones)), np.abs(ones @ near @ near)
    right /= right.sum()
    return Leading(radius, right, left / (left @ right))
