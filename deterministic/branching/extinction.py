"""The chance that a chain of infection dies out while the susceptibles are still plentiful."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.scaling import with_infectivity
from ...model.stored import stored
from ...model.system import FlowSystem
from ...model.variants import before_initial_cases, initial_cases, major_size
from ...numerics.arrays import Floats
from ..galerkin.dynamics import drives_at, pushes
from ..galerkin.element import element
from ..galerkin.grid import Grid
from ..galerkin.mesh import LIGHT
from ..galerkin.stepping import time_edges
from ..thresholds.background import background, generations
from ..thresholds.final_size import is_renewed, rough_course
from ..thresholds.generations import NO_COMPANY, of_infection
from ..thresholds.periodic import periodic_orbit, seasonal_ages
from ..thresholds.thresholds import Thresholds
from ..undefined import Undefined
from .backward import STAGES, Backward, Progeny
from .initial_phase import Outset

SEASONS = 48
_AIM, _ENOUGH = 1e-4, 2e-3
_MOST_WORK = 120_000  # unknowns × steps
_UNRESOLVED = (
    "It could not be resolved: the model's times differ too much in length. Count extinctions with simulate()."
)


@stored("extinction")
@dataclass(frozen=True, eq=False)
class Extinction:
    """Chances of dying out. One that is None has its reason."""

    start: float | None = None
    """Of all the scenario's first cases together, in the population that they meet."""
    start_reason: str | None = None
    one_case: float | None = None
    """Of one typical new case, in the population at which R0 is taken. Under seasons, at a uniform time of year."""
    by_group: Floats | None = None
    """NaN for a group in which nobody can be infected."""
    seasons: Floats | None = None
    by_season: Floats | None = None
    one_case_reason: str | None = None


@np.errstate(all="ignore")
def extinction(thresholds: Thresholds) -> Extinction:
    if not thresholds.system.infections:
        return Extinction(start_reason="The model has no infection.", one_case_reason="The model has no infection.")
    found: dict[str, Any] = {}
    for name, find in (("start", from_start), ("one_case", _from_one_case)):
        try:
            found |= find(thresholds)
        except Undefined as reason:
            found[f"{name}_reason"] = str(reason)
    return Extinction(**found)


def chance_of_none(cases: list[tuple[float, float]]) -> float:
    """That none lasts, of (count, each one's chance of lasting)."""
    return math.prod((1 - _rounded(chance)) ** count for count, chance in cases)


def _rounded(chance: Any) -> Any:
    """Newton's method leaves a trace of a chance that is 0 or 1."""
    return np.where(chance < 1e-9, 0.0, np.where(chance > 1 - 1e-12, 1.0, chance))[()]


def _from_one_case(thresholds: Thresholds) -> dict[str, Any]:
    if thresholds.seasonal:
        period = float(thresholds.system.period or 0.0)
        figures = _agreed(lambda attempt: _by_season(thresholds, attempt))
        seasons = period * np.arange(SEASONS) / SEASONS
        by_season, by_group = 1 - _rounded(figures[:SEASONS]), 1 - _rounded(figures[SEASONS:])
        return {"one_case": float(by_season.mean()), "by_group": by_group, "seasons": seasons, "by_season": by_season}
    if not thresholds.operator(1).endless and not thresholds.r0:  # either refuses a population that has no limit
        return {"one_case": 1.0, "by_group": np.ones(thresholds.system.n_groups)}
    grid, x = thresholds.grids[1], thresholds.background(1).x
    backward = Backward(grid)
    chances = backward.on_grid(backward.steady(backward.rates(x, grid.coupling.lasting_forcing)))
    typical, by_group = _new_cases(grid, x)
    return {"one_case": float(1 - _rounded(typical @ chances)), "by_group": 1 - _rounded(by_group @ chances)}


def _new_cases(grid: Grid, x: Floats) -> tuple[Floats, Floats]:
    """Where a typical new case stands among the unknowns, and where one of each group does."""
    operator, coupling = of_infection(grid, x), grid.coupling
    pressure = np.zeros(coupling.n_drives)
    pressure[operator.drives] = 1.0 if operator.endless else operator.leading.right + 1e-12
    rows, drives, sizes = pushes(grid, x, drives_at(grid, x), coupling.lasting_forcing)
    typical = np.bincount(rows, sizes * pressure[drives], grid.size) * grid.carrying
    shares = np.vstack([typical, typical * (np.arange(grid.system.n_groups)[:, None] == grid.group)])
    totals = shares.sum(axis=1, keepdims=True)
    shares = np.divide(shares, totals, out=np.full(shares.shape, np.nan), where=totals > 0)
    return np.nan_to_num(shares[0]), shares[1:]


def _by_season(thresholds: Thresholds, attempt: int) -> Floats:
    """The chance of lasting for each season of introduction, and then for each group over all seasons."""
    grid, edges = _resolved(thresholds, float(thresholds.system.period or 0.0), attempt)
    backward, lengths = Backward(grid), np.diff(edges)
    forcing = grid.coupling.forcing(edges[:-1, None] + lengths[:, None] * element(STAGES).nodes)
    x = background(grid).x
    backgrounds = periodic_orbit(grid, x, forcing, lengths)
    _, stages = backward.path(backward.rates(backgrounds, forcing), lengths, None)
    times = edges[-1] * np.arange(SEASONS) / SEASONS
    step = np.searchsorted(edges, times, side="right") - 1
    basis = element(STAGES).basis((times - edges[step]) / lengths[step])
    chances = backward.on_grid(np.einsum("tus,ts->ut", stages[step], basis))
    typical, by_group = _new_cases(grid, x)
    return np.append(typical @ chances, by_group @ chances.mean(axis=1))


def from_start(thresholds: Thresholds) -> dict[str, Any]:
    """The chance that the chains of all the initial cases die out, under the key "start"."""
    outset = Outset(thresholds.grids[0])
    coupling, span, still = outset.grid.coupling, outset.span, outset.still
    if outset.alone:
        return _without_company(thresholds.system)
    if outset.steady:
        outset = Outset(thresholds.grids[1])
        backward = Backward(outset.grid)
        chances = backward.on_grid(backward.steady(backward.rates(outset.background, coupling.lasting_forcing)))
        lasting = np.array([share @ chances for _, share in outset.cases])
    else:
        span = float(thresholds.system.period or 0.0) if still and coupling.periodic else span
        lasting = _agreed(lambda attempt: _along_the_way(thresholds, span, still, attempt))
        if not coupling.periodic and (major := _major_by(thresholds, span)):
            sooner = _agreed(lambda attempt: _along_the_way(thresholds, major, still, attempt))
            lasting = np.where(lasting < 0.99 * sooner, sooner, lasting)  # less may come of holding the rates early
    return {"start": float(chance_of_none([(c.count, v) for (c, _), v in zip(outset.cases, lasting, strict=True)]))}


def _without_company(system: FlowSystem) -> dict[str, Any]:
    """Where frequency mixing divides by little but the cases, there is no branching process but for a sure outbreak."""
    counts = system.initial_counts.sum(axis=0)
    flows = [
        replace(with_infectivity(flow, 1 / max(counts[list(flow.among)].sum(), 1)), frequency=False)
        if flow.frequency
        else flow
        for flow in system.infections
    ]
    if from_start(Thresholds(replace(system, infections=tuple(flows))))["start"] > _ENOUGH:
        raise Undefined(NO_COMPANY)
    return {"start": 0.0}


def _major_by(thresholds: Thresholds, span: float) -> float | None:
    """When the mean field's outbreak becomes major, if a lockdown or a campaign might end it afterwards."""
    if not (thresholds.grids.coupling.varying.any() or _fades(thresholds)):
        return None
    times, major = np.linspace(0, span, 201), major_size(thresholds.system)
    infections = rough_course(thresholds.system, times).infections
    return float(np.interp(major, infections, times)) if infections[-1] > major else None


def _fades(thresholds: Thresholds) -> bool:
    """Whether the infection is known to be unable to grow in the long run."""
    try:
        return thresholds.background(0).dying or thresholds.r0 <= 1
    except Undefined:
        return False


def _along_the_way(thresholds: Thresholds, span: float, still: bool, attempt: int) -> Floats:
    """The chance of lasting for each of the first cohorts. At the end of the span the rates are held as they are."""
    grid, edges = _resolved(thresholds, span, attempt)
    outset, backward = Outset(grid), Backward(grid)
    forcing = grid.coupling.forcing(edges[:-1, None] + np.diff(edges)[:, None] * element(STAGES).nodes)
    backgrounds = outset.background if still else outset.backgrounds(edges)
    last = grid.coupling.lasting_forcing if grid.coupling.periodic else forcing[-1, -1]
    end = (
        None
        if still and grid.coupling.periodic
        else backward.steady(backward.rates(backgrounds if still else backgrounds[-1, -1], last))
    )
    first, _ = backward.path(backward.rates(backgrounds, forcing), np.diff(edges), end)
    return np.array([share @ backward.on_grid(first) for _, share in outset.cases])


def minor_chance(thresholds: Thresholds, pool: float, *, one_case: bool = False, limit: float = math.nan) -> float:
    """The chance of no major outbreak from the initial cases, or from one new case, by counting the infections.

    Unlike the chance of dying out, this tells the runs that a lockdown stops in time from those that it stops too
    late. Susceptibles are used up from the `pool` as in a run that just becomes major. A first count that is within
    0.01 of the `limit`, which comes of another equation, is not refined.
    """
    outset, system, before = Outset(thresholds.grids[0]), thresholds.system, math.nan
    if one_case:
        case = replace(initial_cases(system)[0], count=1.0)
        system = replace(system, initial=(*before_initial_cases(system), case))
    left = _susceptibles_left(system, pool, outset.span, outset.still)
    for attempt in range(5):
        grid, edges = _resolved(thresholds, outset.span, attempt, finer_ages=False)
        with suppress(Undefined):
            latest = _counted(Outset(grid), edges, outset.still, left, one_case)
            if abs(latest - before) < 2 * _ENOUGH or abs(latest - limit) < 0.01:
                return latest
            before = latest
    raise Undefined(_UNRESOLVED)


def _susceptibles_left(system: FlowSystem, pool: float, span: float, still: bool) -> Callable[[Floats], Floats]:
    """Their share over time, with the mean field's infections scaled to become major just as its first wave ends."""
    times, cases = span * np.linspace(0, 1, 101) ** 2, sum(cohort.count for cohort in initial_cases(system))
    infections, infected, susceptible = rough_course(system, times)
    lull = np.append(infected[:-1] < 0.01 * np.maximum.accumulate(infected)[:-1], True).argmax()
    used = cases + major_size(system) * np.minimum(infections / (infections[lull] or 1.0), 1.0)
    if (
        is_renewed(system) or not still
    ):  # An infection uses up less where susceptibles return, and more after a campaign.
        free = rough_course(replace(system, initial=before_initial_cases(system)), times).susceptible
        used *= np.clip(np.nan_to_num((1 - susceptible / free) * free[0] / (cases + infections)), 0.0, pool)
    return lambda at: np.interp(at, times, np.maximum(1 - used / pool, 0.0))


def _counted(outset: Outset, edges: Floats, still: bool, left: Callable[[Floats], Floats], one_case: bool) -> float:
    grid, times = outset.grid, edges[:-1, None] + np.diff(edges)[:, None] * element(STAGES).nodes
    progeny = Progeny(grid, major_size(grid.system) * outset.infective_share)
    rates = progeny.rates(outset.background if still else outset.backgrounds(edges), grid.coupling.forcing(times))
    transforms = progeny.transforms(rates, left(times), np.diff(edges))
    if one_case:
        return progeny.inverted(_new_cases(grid, outset.background)[0] @ transforms)
    return progeny.inverted(np.prod([(share @ transforms) ** one.count for one, share in outset.cases], axis=0))


def _resolved(thresholds: Thresholds, span: float, attempt: int, *, finer_ages: bool = True) -> tuple[Grid, Floats]:
    """A grid and steps in time, both twice as fine at each attempt."""
    grid, coupling = thresholds.grids[LIGHT], thresholds.grids.coupling
    curves, period = coupling.forcing_curves(coupling.varying), float(thresholds.system.period or span)
    steps = math.ceil(6 * 2**attempt * (max(span / period, 1) if coupling.periodic else 1))
    if steps > _MOST_WORK / 30:
        raise Undefined(_UNRESOLVED)
    edges = time_edges(curves, span, steps, 1e-4 / 30 ** min(attempt, 3))
    if span != thresholds.system.period:  # most is settled early
        edges = np.union1d(edges, edges[1] * 2.0 ** -np.arange(1, 3 + attempt))
    if coupling.periodic:
        reach = seasonal_ages(grid, generations(grid))
        grid = grid.refined(max(period / 2, reach.max() / 50) / 2**attempt, reach)
    elif attempt and finer_ages:
        grid = thresholds.grids[min(LIGHT + attempt, 3)]
    if attempt > 1 and (grid.size + 30) * len(edges) > _MOST_WORK:
        raise Undefined(_UNRESOLVED)
    return grid, edges


def _agreed(figures: Callable[[int], Floats]) -> Floats:
    """The figures of the first attempt that confirms the one before, or nearly does when no finer one can be made."""
    latest, change = figures(0), math.inf
    for attempt in range(1, 6):
        try:
            before, latest = latest, figures(attempt)
        except Undefined:
            break
        change = float(np.abs(latest - before).max())
        if change < (_AIM if attempt < 3 else _ENOUGH):  # beside a jump in the forcing, convergence is slow
            return latest
    if change > _ENOUGH:
        raise Undefined(_UNRESOLVED)
    return latest
