"""Equilibria, as drives u that the steady population which they hold up gives back:  log ψ(W x(u)) − log u = 0.

In logs the drives that are 0 drop out, so each choice of which strains, and which groups' births, are present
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
from ..galerkin.coupling import NO_DRIVE, POPULATION
from ..galerkin.dynamics import Pools, Steady, drives_at, linearised, marked, movement, pushes
from ..galerkin.grid import Grid
from ..thresholds.background import REPLACEMENT
from ..thresholds.generations import breeding, infecting
from ..undefined import Undefined
from .continuation import Tracer, newton

_MOST_COMBINED = 3


@dataclass(frozen=True)
class Rest:
    """An equilibrium in a form that serves on any grid."""

    drives: Floats
    pools: Pools

    def on(self, grid: Grid) -> tuple[Floats, Array]:
        """x, and the unknowns that are left out of it because they grow for ever."""
        steady = Steady(grid, self.drives, self.pools)
        return steady.solve(self.drives)[0], steady.growing


class Balance:
    """The equations. Their unknowns are the logs of the drives that are present, then one for each of `totals`.

    totals: the heads of each group whose births just match its deaths, so that only the start sets its size. Its
    unknown is the log of a factor on its fertility, and a solution is an equilibrium only if that is 0.
    """

    def __init__(self, steady: Steady, present: Array, totals: dict[int, float]) -> None:
        self._steady, self._present, grid = steady, present, steady.grid
        groups = np.array(list(totals), int)[:, None]
        self._counting = (grid.group == groups) * grid.mass * grid.active / floats(list(totals.values()))[:, None]
        births = (breeding(grid) & (grid.coupling.drive_group == groups))[:, present]
        self._factors = np.pad(births.T * 1.0, ((0, len(totals)), (0, 0)))

    def unknowns(self, drives: Floats) -> Floats:
        return np.pad(np.log(drives[self._present]), (0, len(self._counting)))

    def drives(self, unknowns: Floats) -> Floats:
        drives = np.zeros(len(self._present))
        drives[self._present] = np.exp(unknowns[: self._present.sum()])
        return drives

    def rest(self, unknowns: Floats) -> Rest | None:
        replaced = np.abs(unknowns[self._present.sum() :]).max(initial=0.0) < 3 * REPLACEMENT
        return Rest(self.drives(unknowns), self._steady.pools) if replaced else None

    def __call__(self, unknowns: Floats) -> tuple[Floats, Floats]:
        try:
            given, changes = self._given(self.drives(unknowns))
        except Undefined:
            return np.full(len(unknowns), np.nan), np.zeros((len(unknowns),) * 2)
        linear = np.hstack([-np.eye(*changes.shape), self._factors])
        return np.log(given) + linear @ unknowns, np.pad(
            changes / given[:, None], ((0, 0), (0, len(self._counting)))
        ) + linear

    def _given(self, drives: Floats) -> tuple[Floats, Floats]:
        """The drives that come back, then the groups' sizes over their totals, with their slopes in the log drives."""
        grid, (x, factors) = self._steady.grid, self._steady.solve(drives)
        rows, columns, values = pushes(grid, x, drives, grid.coupling.lasting_forcing)
        shifts, readings = self._steady.respond(factors, rows, columns, values * drives[columns]), grid.weights @ x
        rows, columns, values = grid.coupling.drive_slopes(readings)
        slopes = np.bincount(rows * len(readings) + columns, values, len(drives) * len(readings))
        changes = slopes.reshape(len(drives), -1)[self._present] @ (grid.weights @ shifts).toarray()
        if len(self._counting):
            changes = np.vstack([changes, self._counting @ shifts])
        return np.append(grid.coupling.drives(readings)[self._present], self._counting @ x), changes[:, self._present]


def polished(rest: Rest, grid: Grid, totals: dict[int, float]) -> Rest:
    """The same equilibrium on another grid."""
    if not rest.drives.any():
        return rest
    balance = Balance(Steady(grid, rest.drives, rest.pools), rest.drives > 0, totals)
    found = newton(balance, balance.unknowns(rest.drives), 1e-6, 10)
    return (found and balance.rest(found.place)) or rest


class Search:
    def __init__(self, grid: Grid, population: float, totals: dict[int, float], *, imported: bool) -> None:
        self.grid, self._totals, self._imported = grid, totals, imported
        self.unbounded: set[int] = set()
        """The states whose endless growth ruled an equilibrium out."""
        self._generic = _generic_population(grid, population)
        self._typical = drives_at(grid, self._generic)
        self._kinds = (infecting(grid), breeding(grid), grid.coupling.kind == POPULATION)
        self._tracers: dict[bytes, tuple[Balance, Tracer]] = {}

    def infection_free(self, start: Floats | Pools) -> Iterator[Rest]:
        """The equilibria without infection. One may come more than once."""
        seeds = [self._typical * size for size in 10.0 ** np.array([0, *np.arange(-4, 4.1, 0.5)])]
        for family, seed in itertools.product(self._families(), seeds):
            yield from self._from(seed, self._kinds[0] | family, start, infected=False)

    def endemic(self, start: Floats, free: list[Rest]) -> Iterator[Rest]:
        """Those on the curves that branch from the infection-free ones, or that pass near a few other points."""
        infection, typical = self._kinds[0], self._typical
        varied = self.grid.coupling.crowded or (self._kinds[1].any() and not self._totals)
        seeds = [np.where(infection | (rest.drives == 0), 1e-5 * typical, rest.drives) for rest in free if varied]
        for size, level in itertools.product((1.0, 0.01, 100.0) if varied else (1.0,), (1e-5, 0.1)):
            seeds.append(typical * np.where(infection, level, size))
        for strain, family, seed in itertools.product(_absences(self._strains()), self._families(), seeds):
            yield from self._from(seed, np.zeros(len(seed), bool) | strain | family, start, infected=True)

    def _families(self) -> Iterator[Array | bool]:
        """The choices of groups that have died out."""
        system, births = self.grid.system, self._kinds[1]
        groups = set(range(system.n_groups)) - set(self._totals) - recruited_groups(system)
        families = [births & (self.grid.coupling.drive_group == group) for group in sorted(groups)]
        return _absences([family for family in families if family.any()])

    def _from(self, seed: Floats, absent: Array, start: Floats | Pools, *, infected: bool) -> Iterator[Rest]:
        steady, present = self._support(seed, absent, start)
        if steady is None or infected != self._populated(steady, seed * present)[self.grid.carrying].any():
            return
        if infected and not (self._imported or (present & self._kinds[0]).any()):
            return  # the infected state holds only those who are past infecting
        if steady.unbounded.any():
            self.unbounded |= set(self.grid.state[steady.unbounded].tolist())
        elif not present.any():
            yield Rest(np.zeros(len(seed)), steady.pools)
        else:
            balance, tracer = self._tracer(steady, present)
            yield from filter(None, map(balance.rest, tracer.zeros(balance.unknowns(seed))))

    def _support(self, seed: Floats, absent: Array, start: Floats | Pools) -> tuple[Steady | None, Array]:
        """The drives that can last without the absent ones, and None if those would not stay absent."""
        present = (seed > 0) & ~absent
        while True:
            steady = Steady(self.grid, seed * present, start)
            given = drives_at(self.grid, self._populated(steady, seed * present) * self.grid.mass) > 0
            if not (present & ~given).any():
                unread = self._kinds[2] & ~present  # a P that emptied at the seed's crowding may fill at that of 0
                return (None if (given & (absent | unread)).any() else steady), present
            present = present & given

    def _populated(self, steady: Steady, drives: Floats) -> Array:
        moves, births = movement(self.grid, drives, self.grid.coupling.lasting_forcing)
        return moves.reached((births > 0) | steady.held)

    def _tracer(self, steady: Steady, present: Array) -> tuple[Balance, Tracer]:
        if present.tobytes() not in self._tracers:
            kinds = [kind[present] for kind in self._kinds if kind[present].any()]
            typical = self._typical[present]

            def inside(unknowns: Floats) -> bool:
                logs = unknowns[: len(typical)]
                sizes = [np.exp(logs[kind]).sum() / typical[kind].sum() for kind in kinds]
                return all(1e-12 < size < 1e9 for size in sizes) and bool((logs - np.log(typical)).min() > -60)

            balance = Balance(steady, present, self._totals)
            direction = np.pad(kinds[0] * 1.0, (0, len(self._totals)))
            longest = (
                0.7 if self.grid.coupling.crowded else 2.0 if (self.grid.coupling.crowd != NO_DRIVE).any() else 4.0
            )
            self._tracers[present.tobytes()] = balance, Tracer(balance, direction, inside, longest)
        return self._tracers[present.tobytes()]

    def _strains(self) -> list[Array]:
        """The sets of drives that can keep an infection going by themselves."""
        grid, infection = self.grid, self._kinds[0]
        x = self._generic * ~grid.carrying
        kept = marked(grid, grid.carrying, infection)
        labels = np.full(len(kept), -1)
        labels[kept] = linearised(grid, x, grid.coupling.lasting_forcing).part(kept).loops()
        own = labels[len(kept) - len(infection) :]
        return [own == label for label in np.unique(own[infection]) if (labels == label).sum() > 1]


def _absences(parts: list[Array]) -> Iterator[Array | bool]:
    """Every choice of some parts to go without. Of many parts: all present, all absent, and a few alone."""
    yield False
    counts = range(1, len(parts) + 1) if len(parts) <= _MOST_COMBINED else (len(parts) - 1, len(parts))
    for count in counts:
        for chosen in itertools.islice(itertools.combinations(parts, count), 2**_MOST_COMBINED):
            yield np.logical_or.reduce(chosen)


def _generic_population(grid: Grid, population: float) -> Floats:
    """Some of every age in every state, to give the drives their scale."""
    moves, _ = movement(grid, np.zeros(grid.coupling.n_drives), grid.coupling.lasting_forcing)
    newborn = np.zeros(grid.size)
    newborn[grid.entries] = 1.0
    x = np.abs(moves.resolvent(1 / max(grid.system.horizon, 1e3 / grid.pace)).solve(newborn))
    heads = grid.counts(x)[grid.group, grid.state]
    return population / grid.entries.size * np.divide(x, heads, out=np.zeros(grid.size), where=heads > 0)
