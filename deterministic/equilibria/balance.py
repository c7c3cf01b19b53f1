"""Equilibria, as drivers u whose steady population x(u) gives them back:  log ψ(W x(u)) − log u = 0.

In logs the drivers that are 0 drop out, so each choice of which strains, and which groups' births, are present
is its own problem. Its curve is that of the equilibria for every multiple of the infectivity (or failing that,
of the fertility), which is followed from the least prevalence to the greatest.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.variants import recruited_groups
from ...numerics.arrays import Array, Floats, floats
from ..galerkin.coupling import NO_DRIVER, POPULATION
from ..galerkin.dynamics import ClosedTotals, SteadySolver, driver_jacobian, drivers_at, linearised, marked, movement
from ..galerkin.grid import Grid
from ..thresholds.background import REPLACEMENT
from ..thresholds.generations import birth_drivers, infection_drivers
from ..undefined import Undefined
from .continuation import Continuation, newton

_MOST_COMBINED = 3


@dataclass(frozen=True)
class FixedPoint:
    """An equilibrium in a form that serves on any grid."""

    drivers: Floats
    conserved: ClosedTotals

    def on(self, grid: Grid) -> tuple[Floats, Array]:
        """Return x, and the unknowns that are left out of it because they grow for ever."""
        steady = SteadySolver(grid, self.drivers, self.conserved)
        return steady.solve(self.drivers)[0], steady.growing


class Balance:
    """The equations. Their unknowns are the logs of the drivers that are present, then one for each of `totals`.

    totals: the people of each group whose births just match its deaths, so that only the start sets its size. Its
    unknown is the log of a factor on its fertility, and a solution is an equilibrium only if that is 0.
    """

    def __init__(self, steady: SteadySolver, present: Array, totals: dict[int, float]) -> None:
        self._steady, self._present, grid = steady, present, steady.grid
        groups = np.array(list(totals), int)[:, None]
        self._counting = (grid.group == groups) * grid.mass * grid.active / floats(list(totals.values()))[:, None]
        births = (birth_drivers(grid) & (grid.coupling.driver_group == groups))[:, present]
        self._factors = np.pad(births.T * 1.0, ((0, len(totals)), (0, 0)))

    def unknowns(self, drivers: Floats) -> Floats:
        return np.pad(np.log(drivers[self._present]), (0, len(self._counting)))

    def drivers(self, unknowns: Floats) -> Floats:
        drivers = np.zeros(len(self._present))
        drivers[self._present] = np.exp(unknowns[: self._present.sum()])
        return drivers

    def point(self, unknowns: Floats) -> FixedPoint | None:
        replaced = np.abs(unknowns[self._present.sum() :]).max(initial=0.0) < 3 * REPLACEMENT
        return FixedPoint(self.drivers(unknowns), self._steady.conserved) if replaced else None

    def __call__(self, unknowns: Floats) -> tuple[Floats, Floats]:
        try:
            given, changes = self._given(self.drivers(unknowns))
        except Undefined:
            return np.full(len(unknowns), np.nan), np.zeros((len(unknowns),) * 2)
        linear = np.hstack([-np.eye(*changes.shape), self._factors])
        slopes = np.pad(changes / given[:, None], ((0, 0), (0, len(self._counting))))
        return np.log(given) + linear @ unknowns, slopes + linear

    def _given(self, drivers: Floats) -> tuple[Floats, Floats]:
        """Return the drivers that result, then the groups' sizes over their totals, with slopes in the log drivers."""
        grid, (x, factors) = self._steady.grid, self._steady.solve(drivers)
        rows, columns, values = driver_jacobian(grid, x, drivers, grid.coupling.lasting_forcing)
        shifts, weighted = self._steady.respond(factors, rows, columns, values * drivers[columns]), grid.weights @ x
        rows, columns, values = grid.coupling.driver_slopes(weighted)
        slopes = np.bincount(rows * len(weighted) + columns, values, len(drivers) * len(weighted))
        changes = slopes.reshape(len(drivers), -1)[self._present] @ (grid.weights @ shifts).toarray()
        if len(self._counting):
            changes = np.vstack([changes, self._counting @ shifts])
        return np.append(grid.coupling.drivers(weighted)[self._present], self._counting @ x), changes[:, self._present]


def polished(point: FixedPoint, grid: Grid, totals: dict[int, float]) -> FixedPoint:
    """Return the same equilibrium on another grid."""
    if not point.drivers.any():
        return point
    balance = Balance(SteadySolver(grid, point.drivers, point.conserved), point.drivers > 0, totals)
    found = newton(balance, balance.unknowns(point.drivers), 1e-6, 10)
    return (found and balance.point(found.place)) or point


class Search:
    def __init__(self, grid: Grid, population: float, totals: dict[int, float], *, imported: bool) -> None:
        self.grid, self._totals, self._imported = grid, totals, imported
        self.unbounded: set[int] = set()
        """The states whose endless growth ruled an equilibrium out."""
        self._generic = _generic_population(grid, population)
        self._typical = drivers_at(grid, self._generic)
        self._kinds = (infection_drivers(grid), birth_drivers(grid), grid.coupling.kind == POPULATION)
        self._curves: dict[bytes, tuple[Balance, Continuation]] = {}

    def infection_free(self, start: Floats | ClosedTotals) -> Iterator[FixedPoint]:
        """Yield the equilibria without infection. One may come more than once."""
        guesses = [self._typical * size for size in 10.0 ** np.array([0, *np.arange(-4, 4.1, 0.5)])]
        for extinct, guess in itertools.product(self._extinct_groups(), guesses):
            yield from self._from(guess, self._kinds[0] | extinct, start, infected=False)

    def endemic(self, start: Floats, free: list[FixedPoint]) -> Iterator[FixedPoint]:
        """Yield the equilibria on the curves that branch from the infection-free ones, or pass near a few guesses."""
        infection, typical = self._kinds[0], self._typical
        varied = self.grid.coupling.crowded or (self._kinds[1].any() and not self._totals)
        guesses = [
            np.where(infection | (point.drivers == 0), 1e-5 * typical, point.drivers) for point in free if varied
        ]
        for size, level in itertools.product((1.0, 0.01, 100.0) if varied else (1.0,), (1e-5, 0.1)):
            guesses.append(typical * np.where(infection, level, size))
        for strain, extinct, guess in itertools.product(_absences(self._strains()), self._extinct_groups(), guesses):
            yield from self._from(guess, np.zeros(len(guess), bool) | strain | extinct, start, infected=True)

    def _extinct_groups(self) -> Iterator[Array | bool]:
        """Return the choices of groups that have died out."""
        system, births = self.grid.system, self._kinds[1]
        groups = set(range(system.n_groups)) - set(self._totals) - recruited_groups(system)
        by_group = [births & (self.grid.coupling.driver_group == group) for group in sorted(groups)]
        return _absences([extinct for extinct in by_group if extinct.any()])

    def _from(
        self, guess: Floats, absent: Array, start: Floats | ClosedTotals, *, infected: bool
    ) -> Iterator[FixedPoint]:
        steady, present = self._support(guess, absent, start)
        if steady is None or infected != self._populated(steady, guess * present)[self.grid.carrying].any():
            return
        if infected and not (self._imported or (present & self._kinds[0]).any()):
            return  # the infected state holds only those who are past infecting
        if steady.unbounded.any():
            self.unbounded |= set(self.grid.state[steady.unbounded].tolist())
        elif not present.any():
            yield FixedPoint(np.zeros(len(guess)), steady.conserved)
        else:
            balance, curve = self._continuation(steady, present)
            yield from filter(None, map(balance.point, curve.zeros(balance.unknowns(guess))))

    def _support(self, guess: Floats, absent: Array, start: Floats | ClosedTotals) -> tuple[SteadySolver | None, Array]:
        """Return the drivers that can last without the absent ones, and None if those would not stay absent."""
        present = (guess > 0) & ~absent
        while True:
            steady = SteadySolver(self.grid, guess * present, start)
            given = drivers_at(self.grid, self._populated(steady, guess * present) * self.grid.mass) > 0
            if not (present & ~given).any():
                unread = self._kinds[2] & ~present  # a P that emptied at the guess's crowding may fill at that of 0
                return (None if (given & (absent | unread)).any() else steady), present
            present = present & given

    def _populated(self, steady: SteadySolver, drivers: Floats) -> Array:
        moves, births = movement(self.grid, drivers)
        return moves.reached((births > 0) | steady.held)

    def _continuation(self, steady: SteadySolver, present: Array) -> tuple[Balance, Continuation]:
        if present.tobytes() not in self._curves:
            kinds = [kind[present] for kind in self._kinds if kind[present].any()]
            typical, coupling = self._typical[present], self.grid.coupling

            def inside(unknowns: Floats) -> bool:
                logs = unknowns[: len(typical)]
                sizes = [np.exp(logs[kind]).sum() / typical[kind].sum() for kind in kinds]
                return all(1e-12 < size < 1e9 for size in sizes) and bool((logs - np.log(typical)).min() > -60)

            balance = Balance(steady, present, self._totals)
            direction = np.pad(kinds[0] * 1.0, (0, len(self._totals)))
            longest = 0.7 if coupling.crowded else 2.0 if (coupling.crowded_by != NO_DRIVER).any() else 4.0
            self._curves[present.tobytes()] = balance, Continuation(balance, direction, inside, longest)
        return self._curves[present.tobytes()]

    def _strains(self) -> list[Array]:
        """Return the sets of drivers that can keep an infection going by themselves."""
        grid, infection = self.grid, self._kinds[0]
        x = self._generic * ~grid.carrying
        kept = marked(grid, grid.carrying, infection)
        labels = np.full(len(kept), -1)
        labels[kept] = linearised(grid, x, grid.coupling.lasting_forcing).part(kept).loops()
        own = labels[len(kept) - len(infection) :]
        return [own == label for label in np.unique(own[infection]) if (labels == label).sum() > 1]


def _absences(parts: list[Array]) -> Iterator[Array | bool]:
    """Yield every choice of some parts to go without. Of many parts: all present, all absent, and a few alone."""
    yield False
    counts = range(1, len(parts) + 1) if len(parts) <= _MOST_COMBINED else (len(parts) - 1, len(parts))
    for count in counts:
        for chosen in itertools.islice(itertools.combinations(parts, count), 2**_MOST_COMBINED):
            yield np.logical_or.reduce(chosen)


def _generic_population(grid: Grid, population: float) -> Floats:
    """Return a population with some of every age in every state, to give the drivers their scale."""
    moves, _ = movement(grid)
    newborn = np.zeros(grid.size)
    newborn[grid.entries] = 1.0
    x = np.abs(moves.resolvent(1 / max(grid.system.horizon, 1e3 / grid.rate_scale)).solve(newborn))
    people = grid.counts(x)[grid.group, grid.state]
    return population / grid.entries.size * np.divide(x, people, out=np.zeros(grid.size), where=people > 0)
