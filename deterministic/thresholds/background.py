"""The long-time limit of the infection-free dynamics, from the start with its first cases moved back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ...model.variants import before_initial_cases, typical_size
from ...numerics.arrays import Floats
from ..galerkin.asymptotes import jumps, settling_point
from ..galerkin.coupling import FORCE, POPULATION
from ..galerkin.dynamics import Pools, Steady, drives_at, linearised, marked, movement
from ..galerkin.grid import Grid
from ..galerkin.stepping import Uninfected, time_edges
from ..undefined import Undefined
from .generations import NextGeneration, breeding, of_births, of_infection

REPLACEMENT = 1e-7
"""How near to 1 Lotka's R0 must be for a population to count as constant."""
_FAR = 1e15


@dataclass(frozen=True)
class Background:
    x: Floats
    """If the population has no limit, a very late state."""
    later: Floats | None = None
    """If the population has no limit, a state later still: what differs between the two has no limit either."""
    fate: str = ""
    """If the population has no limit, what it does, as the start of a sentence."""
    drives: Floats | None = None
    pools: Pools | None = None
    """If it has a limit, these give it on any grid."""
    dying: bool = False


_FOUND: WeakKeyDictionary[Grid, Background | str] = WeakKeyDictionary()
"""The limit, or why there is none, which takes longest to find out."""


def background(grid: Grid) -> Background:
    """Under periodic forcing, that of the averaged model."""
    if grid not in _FOUND:
        try:
            _FOUND[grid] = _limit(grid)
        except Undefined as reason:
            _FOUND[grid] = str(reason)
    if isinstance(found := _FOUND[grid], str):
        raise Undefined(found)
    return found


def at_start(grid: Grid) -> Floats:
    """The infection-free population a moment after the start, when those who stood at a gate have passed it."""
    coupling, moment = grid.coupling, 1e-13 / grid.pace
    moves, _ = movement(grid, np.zeros(coupling.n_drives), coupling.forcing(np.zeros(())))
    return grid.mass * moves.resolvent(1 / moment).solve(grid.impulse(before_initial_cases(grid.system))) / moment


def generations(grid: Grid) -> NextGeneration:
    """The operator that R0 is about: of infections in the background, or if there are none, of births."""
    return of_infection(grid, background(grid).x) if grid.system.infections else of_births(grid)


def _limit(grid: Grid) -> Background:
    immigration = _immigration(grid)
    heads = _after_transients(grid, grid.impulse(before_initial_cases(grid.system)))
    if grid.coupling.crowded:
        return _crowded(grid, heads)
    drives = np.zeros(grid.coupling.n_drives)
    if breeding(grid).any():
        births = of_births(grid, heads + immigration)
        if births.endless or births.leading.radius > 1 + REPLACEMENT:
            return _growing(grid, births, heads)
        drives[births.drives] = _lasting_births(births, heads)
    found = _at_rest(grid, drives, heads)
    dies = found.later is None and heads[grid.active].any() and not found.x[grid.active].any()
    return _dying(grid, heads) if dies else found


def _immigration(grid: Grid) -> Floats:
    return movement(grid, np.zeros(grid.coupling.n_drives), grid.coupling.lasting_forcing)[1]


def _after_transients(grid: Grid, heads: Floats) -> Floats:
    """The heads once the forcing has settled. A passing campaign can leave a lasting mark."""
    coupling = grid.coupling
    curves = coupling.forcing_curves(coupling.uninfected)
    if not curves or coupling.periodic:
        return heads
    dynamics, span = Uninfected(grid, 4), max(map(settling_point, curves))
    edges = time_edges(curves, span, 64, 1e-9)
    for start, length in zip(edges, np.diff(edges), strict=False):
        heads, _ = dynamics.advance(heads, coupling.forcing(start + length * dynamics.stages.element.nodes), length)
    return heads


def _at_rest(grid: Grid, drives: Floats, heads: Floats) -> Background:
    steady = Steady(grid, drives, heads)
    x, _ = steady.solve(drives)
    if not steady.unbounded.any():
        found = np.where(breeding(grid) | grid.coupling.crowded, drives, drives_at(grid, x))
        return Background(x, drives=found, pools=steady.pools)
    gains = _FAR / grid.pace * np.where(steady.unbounded, steady.gains(drives, x), 0.0)
    moves, _ = movement(grid, drives, grid.coupling.lasting_forcing)
    step = 1e9 / grid.pace  # spreads the gains over their closed sets
    gains = moves.resolvent(1 / step).solve(gains / step)
    names = ", ".join(grid.system.states[state] for state in np.unique(grid.state[steady.unbounded]))
    return Background(x + gains, x + 10 * gains, f"Without infection the number in {names} grows for ever")


def _lasting_births(births: NextGeneration, heads: Floats) -> Floats:
    """The limit of z × the Laplace transform of the births, as z falls to 0."""
    immigration = _immigration(births.grid)
    if births.leading.radius < 1 - REPLACEMENT:
        return _transform(births, 0.0, immigration)
    rate, small = births.growth_rate(), 1e-5 / births.generation_moments[0]
    near, far = (k * small * _transform(births, rate + k * small, heads + immigration / (k * small)) for k in (1, 2))
    if (np.abs(near - far) > 1e-2 * near.max()).any():
        raise Undefined(
            "Without infection the population grows for ever, since it replaces itself and also gains newcomers."
        )
    return (2 * near - far) * (near > 0.9 * far)


def _transform(births: NextGeneration, z: float, source: Floats) -> Floats:
    if not births.moves.size:
        return np.zeros(len(births.drives))
    first = births.making @ births.moves.resolvent(z).solve(source[births.members])
    return np.linalg.solve(np.eye(len(first)) - births.kernel(z), first)


def _growing(grid: Grid, births: NextGeneration, heads: Floats) -> Background:
    rate, source = births.growth_rate(), heads + _immigration(grid) / grid.pace
    near, far = (k * _transform(births, rate * (1 + k * 1e-6), source) for k in (1, 2))
    drives = np.zeros(grid.coupling.n_drives)
    drives[births.drives] = near * (near > 0.9 * far)
    moves, born = movement(grid, drives, grid.coupling.lasting_forcing)
    x = moves.resolvent(rate).solve(born - _immigration(grid))
    if ((grid.counts(x).sum(axis=1) <= 0) & (np.bincount(grid.group, source) > 0)).any():
        raise Undefined("Without infection the groups grow at different rates, so their shares have no useful limit.")
    x *= _FAR * max(heads.sum(), 1.0) / (grid.mass @ x)
    return Background(x, 10 * x, "Without infection the population grows for ever")


def _dying(grid: Grid, heads: Floats) -> Background:
    """The shares among the last survivors, by inverse iteration."""
    fate, forcing = "Without infection the population dies out", grid.coupling.lasting_forcing
    passing = ~grid.carrying & (movement(grid, np.zeros(grid.coupling.n_drives), forcing)[0].traps() < 0)
    kept = marked(grid, passing, breeding(grid))
    pencil = linearised(grid, np.zeros(grid.size), forcing).part(kept)
    factors, x = pencil.resolvent(0.0), np.append(heads[passing], np.zeros(pencil.size - passing.sum()))
    for _ in range(500):
        full = factors.solve(x)
        full /= pencil.mass @ full
        if np.abs(pencil.mass * full - x).sum() < 1e-11 and full.min() > -1e-6 * full.max():
            last = np.zeros(grid.size)
            last[passing] = full[: passing.sum()] * heads.sum() / _FAR
            return Background(last, last / 10, fate, dying=True)
        x = pencil.mass * full
    return Background(np.zeros(grid.size), np.full(grid.size, math.nan), fate, dying=True)


def _crowded(grid: Grid, heads: Floats) -> Background:
    """Follow the dynamics, in steps that lengthen as they come to rest."""
    dynamics, length, size = Uninfected(grid, 2), 0.1 / grid.pace, typical_size(grid.system)
    forcing = np.tile(grid.coupling.lasting_forcing, (2, 1))
    moving = ~grid.tails | (movement(grid, np.full(grid.coupling.n_drives, size), forcing[0])[0].traps() < 0)
    moving |= grid.read
    levels = np.array([jump[0] for flow in grid.system.flows for curve in flow.crowding for jump in jumps(curve)])
    crossings = 0
    for _ in range(1000):
        after, _ = dynamics.advance(heads, forcing, length)
        sides = [drives_at(grid, one)[grid.coupling.kind == POPULATION, None] > levels for one in (heads, after)]
        if (crossings := crossings + (sides[0] != sides[1]).any(axis=0)).max(initial=0) > 50:
            raise Undefined("Without infection the population is held at a jump in `crowding`.")
        total = after[moving].sum()
        change = np.abs(np.bincount(grid.entries[grid.group, grid.state], (after - heads) * moving)).sum() / (
            total or 1.0
        )
        if not 0 <= change < 0.4 and length > 1e-6 / grid.pace:
            length /= 3
            continue
        if total > size * 1e9 or (total < size / 1e9 and total <= heads[moving].sum()):
            dying = bool(total < size)
            fate = f"Without infection the population {'dies out' if dying else 'grows for ever'}"
            return Background(after, after * (0.1 if dying else 10), fate, dying=dying)
        if change < 1e-11 and length * grid.pace > 1e5:
            return _at_rest(grid, np.where(grid.coupling.kind == FORCE, 0.0, drives_at(grid, after)), after)
        heads, length = after, length * min(0.15 / max(change, 1e-3), 3.0 if change < 1e-3 else 1.6)
    raise Undefined("Without infection the crowded population does not come to rest.")
