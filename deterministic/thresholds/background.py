"""The long-time limit of the infection-free dynamics, from the start with its initial cases moved back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ...model.variants import before_initial_cases, typical_size
from ...numerics.arrays import Floats
from ..galerkin.asymptotes import jumps, settling_point
from ..galerkin.coupling import FORCE, POPULATION
from ..galerkin.dynamics import ClosedTotals, SteadySolver, drivers_at, linearised, marked, movement
from ..galerkin.grid import Grid
from ..galerkin.stepping import Uninfected, time_edges
from ..undefined import Undefined
from .generations import NextGeneration, birth_drivers, of_births, of_infection

REPLACEMENT = 1e-7
"""How near to 1 Lotka's R0 must be for a population to count as constant."""
AMONG = "Those who no longer mix can be left out with `among`."
_FAR = 1e15


@dataclass(frozen=True)
class Background:
    x: Floats
    """If the population has no limit, a very late state."""
    later: Floats | None = None
    """If the population has no limit, a state later still: what differs between the two has no limit either."""
    trend: str = ""
    """If the population has no limit, what it does, as the start of a sentence."""
    drivers: Floats | None = None
    conserved: ClosedTotals | None = None
    """If it has a limit, these give it on any grid."""
    dying: bool = False
    advice: str = ""


_FOUND: WeakKeyDictionary[Grid, Background | str] = WeakKeyDictionary()
"""The limit, or why there is none, which takes longest to find out."""


def background(grid: Grid) -> Background:
    """Return the infection-free population in the long run. Under periodic forcing it is the averaged model's."""
    if grid not in _FOUND:
        try:
            _FOUND[grid] = _limit(grid)
        except Undefined as reason:
            _FOUND[grid] = str(reason)
    if isinstance(found := _FOUND[grid], str):
        raise Undefined(found)
    return found


def at_start(grid: Grid) -> Floats:
    """Return the infection-free population a moment after the start, when those on a cell's edge have passed it."""
    moment = 1e-13 / grid.rate_scale
    moves, _ = movement(grid, forcing=grid.coupling.forcing(np.zeros(())))
    return grid.mass * moves.resolvent(1 / moment).solve(grid.impulse(before_initial_cases(grid.system))) / moment


def generations(grid: Grid) -> NextGeneration:
    """Return the operator that R0 is about: of infections in the background, or if there are none, of births."""
    return of_infection(grid, background(grid).x) if grid.system.infections else of_births(grid)


def _limit(grid: Grid) -> Background:
    immigration = movement(grid)[1]
    people = _after_transients(grid, grid.impulse(before_initial_cases(grid.system)))
    if grid.coupling.crowded:
        return _crowded(grid, people)
    drivers = np.zeros(grid.coupling.n_drivers)
    if birth_drivers(grid).any():
        births = of_births(grid, people + immigration)
        if births.endless or births.leading.radius > 1 + REPLACEMENT:
            return _growing(births, people, immigration)
        drivers[births.drivers] = _lasting_births(births, people, immigration)
    found = _at_rest(grid, drivers, people)
    dies = found.later is None and people[grid.active].any() and not found.x[grid.active].any()
    return _dying(grid, people) if dies else found


def _after_transients(grid: Grid, people: Floats) -> Floats:
    """Return the people once the forcing has settled. A passing campaign can leave a lasting mark."""
    coupling = grid.coupling
    curves = coupling.forcing_curves(coupling.uninfected)
    if not curves or coupling.periodic:
        return people
    edges = time_edges(curves, max(map(settling_point, curves)), 64, 1e-9)
    return Uninfected(grid, 4).through(people, edges)[0]


def _at_rest(grid: Grid, drivers: Floats, people: Floats) -> Background:
    steady = SteadySolver(grid, drivers, people)
    x, _ = steady.solve(drivers)
    if not steady.unbounded.any():
        found = np.where(birth_drivers(grid) | grid.coupling.crowded, drivers, drivers_at(grid, x))
        return Background(x, drivers=found, conserved=steady.conserved)
    moves, births = movement(grid, drivers)
    gains = _FAR / grid.rate_scale * np.where(steady.unbounded, moves.matrix @ x + births, 0.0)
    step = 1e9 / grid.rate_scale  # spreads the gains over their closed sets
    gains = moves.resolvent(1 / step).solve(gains / step)
    names = ", ".join(grid.system.states[state] for state in np.unique(grid.state[steady.unbounded]))
    trend = f"Without infection the number in {names} grows for ever"
    return Background(x + gains, x + 10 * gains, trend, advice=f" {AMONG}")


def _lasting_births(births: NextGeneration, people: Floats, immigration: Floats) -> Floats:
    """Return the limit of z × the Laplace transform of the births, as z falls to 0."""
    if births.leading.radius < 1 - REPLACEMENT:
        return _transform(births, 0.0, immigration)
    rate, small = births.growth_rate(), 1e-5 / births.generation_moments[0]
    near, far = (k * small * _transform(births, rate + k * small, people + immigration / (k * small)) for k in (1, 2))
    if (np.abs(near - far) > 1e-2 * near.max()).any():
        raise Undefined(
            "Without infection the population grows for ever, since it replaces itself and also gains newcomers."
        )
    return (2 * near - far) * (near > 0.9 * far)


def _transform(births: NextGeneration, z: float, source: Floats) -> Floats:
    if not births.moves.size:
        return np.zeros(len(births.drivers))
    first = births.making @ births.moves.resolvent(z).solve(source[births.members])
    return np.linalg.solve(np.eye(len(first)) - births.kernel(z), first)


def _growing(births: NextGeneration, people: Floats, immigration: Floats) -> Background:
    grid, rate, source = births.grid, births.growth_rate(), people + immigration / births.grid.rate_scale
    near, far = (k * _transform(births, rate * (1 + k * 1e-6), source) for k in (1, 2))
    drivers = np.zeros(grid.coupling.n_drivers)
    drivers[births.drivers] = near * (near > 0.9 * far)
    moves, born = movement(grid, drivers)
    x = moves.resolvent(rate).solve(born - immigration)
    if ((grid.counts(x).sum(axis=1) <= 0) & (np.bincount(grid.group, source) > 0)).any():
        raise Undefined("Without infection the groups grow at different rates, so their shares have no useful limit.")
    x *= _FAR * max(people.sum(), 1.0) / (grid.mass @ x)
    return Background(x, 10 * x, "Without infection the population grows for ever")


def _dying(grid: Grid, people: Floats) -> Background:
    """Return the shares among the last survivors, by inverse iteration."""
    trend, forcing = "Without infection the population dies out", grid.coupling.lasting_forcing
    passing = ~grid.carrying & (movement(grid)[0].traps() < 0)
    kept = marked(grid, passing, birth_drivers(grid))
    pencil = linearised(grid, np.zeros(grid.size), forcing).part(kept)
    factors, x = pencil.resolvent(0.0), np.append(people[passing], np.zeros(pencil.size - passing.sum()))
    for _ in range(500):
        full = factors.solve(x)
        full /= pencil.mass @ full
        if np.abs(pencil.mass * full - x).sum() < 1e-11 and full.min() > -1e-6 * full.max():
            last = np.zeros(grid.size)
            last[passing] = full[: passing.sum()] * people.sum() / _FAR
            return Background(last, last / 10, trend, dying=True)
        x = pencil.mass * full
    return Background(np.zeros(grid.size), np.full(grid.size, math.nan), trend, dying=True)


def _crowded(grid: Grid, people: Floats) -> Background:
    """Follow the dynamics, in steps that lengthen as they come to rest."""
    dynamics, length, size = Uninfected(grid, 2), 0.1 / grid.rate_scale, typical_size(grid.system)
    forcing = np.tile(grid.coupling.lasting_forcing, (2, 1))
    moving = ~grid.tails | (movement(grid, np.full(grid.coupling.n_drivers, size), forcing[0])[0].traps() < 0)
    moving |= grid.counted
    levels = np.array([jump[0] for flow in grid.system.flows for curve in flow.crowding for jump in jumps(curve)])
    crossings = 0
    for _ in range(1000):
        after, _ = dynamics.advance(people, forcing, length)
        sides = [drivers_at(grid, one)[grid.coupling.kind == POPULATION, None] > levels for one in (people, after)]
        if (crossings := crossings + (sides[0] != sides[1]).any(axis=0)).max(initial=0) > 50:
            raise Undefined("Without infection the population is held at a jump in `crowding`.")
        total = after[moving].sum()
        by_state = np.bincount(grid.entries[grid.group, grid.state], (after - people) * moving)
        change = np.abs(by_state).sum() / (total or 1.0)
        if not 0 <= change < 0.4 and length > 1e-6 / grid.rate_scale:
            length /= 3
            continue
        if total > size * 1e9 or (total < size / 1e9 and total <= people[moving].sum()):
            dying = bool(total < size)
            trend = f"Without infection the population {'dies out' if dying else 'grows for ever'}"
            return Background(after, after * (0.1 if dying else 10), trend, dying=dying)
        if change < 1e-11 and length * grid.rate_scale > 1e5:
            return _at_rest(grid, np.where(grid.coupling.kind == FORCE, 0.0, drivers_at(grid, after)), after)
        people, length = after, length * min(0.15 / max(change, 1e-3), 3.0 if change < 1e-3 else 1.6)
    raise Undefined("Without infection the crowded population does not come to rest.")
