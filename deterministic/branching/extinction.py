"""The chance that a chain of infection dies out while the susceptibles are still plentiful."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...model.scaling import with_infectivity
from ...model.stored import stored
from ...model.system import FlowSystem
from ...model.variants import before_initial_cases, initial_cases, major_size
from ...numerics.arrays import Floats, floats
from ...numerics.quadrature import gauss_cells
from ...numerics.refinement import confirmed
from ..galerkin.dynamics import driver_jacobian, drivers_at
from ..galerkin.grid import Grid
from ..galerkin.mesh import LIGHT, element
from ..galerkin.stepping import time_edges
from ..thresholds.background import background, generations
from ..thresholds.final_size import Totals, is_renewed, rough_totals
from ..thresholds.generations import EmptyDivisor, of_infection
from ..thresholds.periodic import periodic_orbit, seasonal_ages
from ..thresholds.thresholds import Thresholds
from ..undefined import Undefined
from .backward import STAGES, Backward, Progeny, steady_chances
from .initial_phase import InitialPhase

SEASONS = 48
_AIM, _ENOUGH = 1e-4, 2e-3
_EARLY = np.linspace(0, 1, 101) ** 2
_MOST_WORK = 120_000  # unknowns × steps
_UNRESOLVED = "It could not be resolved: the model's time scales differ too much. Count extinctions with simulate()."


@stored("extinction")
@dataclass(frozen=True, eq=False)
class Extinction:
    """Chances of dying out. One that is None has its reason."""

    start: float | None = None
    """Of all the scenario's initial cases together, in the population that they meet."""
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
    for name, find in (("start", lambda one: {"start": from_start(one)}), ("one_case", _from_one_case)):
        try:
            found |= find(thresholds)
        except Undefined as reason:
            found[f"{name}_reason"] = str(reason)
    return Extinction(**found)


def chance_of_none(cases: list[tuple[float, float]]) -> float:
    """Return the chance that no chain lasts, from pairs of a count of cases and each one's chance of lasting."""
    return math.prod((1 - _rounded(chance)) ** count for count, chance in cases)


def _rounded(chance: Any) -> Any:
    """Return a chance without the trace by which Newton's method misses 0 or 1."""
    return np.where(chance < 1e-9, 0.0, np.where(chance > 1 - 1e-12, 1.0, chance))[()]


def _from_one_case(thresholds: Thresholds) -> dict[str, Any]:
    if thresholds.seasonal:
        period = float(thresholds.system.period or 0.0)
        figures = _agreed(partial(_by_season, thresholds))
        seasons = period * np.arange(SEASONS) / SEASONS
        by_season, by_group = 1 - _rounded(figures[:SEASONS]), 1 - _rounded(figures[SEASONS:])
        return {"one_case": float(by_season.mean()), "by_group": by_group, "seasons": seasons, "by_season": by_season}
    if not thresholds.operator(1).endless and not thresholds.r0:  # either refuses a population that has no limit
        return {"one_case": 1.0, "by_group": np.ones(thresholds.system.n_groups)}
    grid, x = thresholds.grids[1], thresholds.background(1).x
    chances, (typical, by_group) = steady_chances(grid, x), _new_cases(grid, x)
    return {"one_case": float(1 - _rounded(typical @ chances)), "by_group": 1 - _rounded(by_group @ chances)}


def _new_cases(grid: Grid, x: Floats) -> tuple[Floats, Floats]:
    """Return a typical new case's share in each unknown, and the same for a new case in each group."""
    operator, coupling = of_infection(grid, x), grid.coupling
    pressure = np.zeros(coupling.n_drivers)
    pressure[operator.drivers] = 1.0 if operator.endless else operator.leading.right + 1e-12
    rows, drivers, sizes = driver_jacobian(grid, x, drivers_at(grid, x), coupling.lasting_forcing)
    typical = np.bincount(rows, sizes * pressure[drivers], grid.size) * grid.carrying
    shares = np.vstack([typical, typical * (np.arange(grid.system.n_groups)[:, None] == grid.group)])
    totals = shares.sum(axis=1, keepdims=True)
    shares = np.divide(shares, totals, out=np.full(shares.shape, np.nan), where=totals > 0)
    return np.nan_to_num(shares[0]), shares[1:]


def _by_season(thresholds: Thresholds, attempt: int) -> Floats:
    """Return the chance of lasting for each season of introduction, and then for each group over all seasons."""
    grid, edges = _discretised(thresholds, float(thresholds.system.period or 0.0), attempt)
    backward, lengths = Backward(grid), np.diff(edges)
    forcing = grid.coupling.forcing(gauss_cells(edges, STAGES)[0])
    x = background(grid).x
    backgrounds = periodic_orbit(grid, x, forcing, lengths)
    _, stages = backward.path(backward.rates(backgrounds, forcing), lengths, None)
    times = edges[-1] * np.arange(SEASONS) / SEASONS
    step = np.searchsorted(edges, times, side="right") - 1
    basis = element(STAGES).basis((times - edges[step]) / lengths[step])
    chances = backward.on_grid(np.einsum("tus,ts->ut", stages[step], basis))
    typical, by_group = _new_cases(grid, x)
    return np.append(typical @ chances, by_group @ chances.mean(axis=1))


def from_start(thresholds: Thresholds) -> float:
    """Return the chance that the chains of all the initial cases die out."""
    phase = InitialPhase(thresholds.grids[0])
    coupling, span, static = phase.grid.coupling, phase.span, phase.static
    if phase.has_empty_divisor:
        return _with_empty_divisor(thresholds.system)
    if phase.steady:
        phase = InitialPhase(thresholds.grids[1])
        chances = steady_chances(phase.grid, phase.background)
        lasting = np.array([share @ chances for _, share in phase.cases])
    else:
        span = float(thresholds.system.period or 0.0) if static and coupling.periodic else span
        counts = floats([cohort.count for cohort, _ in phase.cases])
        lasting = _agreed(partial(_with_changing_rates, thresholds, span, static), counts)
        if not coupling.periodic and (major := _major_by(thresholds, span)):
            sooner = _agreed(partial(_with_changing_rates, thresholds, major, static), counts)
            lasting = np.where(lasting < 0.99 * sooner, sooner, lasting)  # less may come of holding the rates early
    return float(chance_of_none([(cohort.count, v) for (cohort, _), v in zip(phase.cases, lasting, strict=True)]))


def _with_empty_divisor(system: FlowSystem) -> float:
    """Return 0 if an outbreak is sure, and else refuse: frequency mixing divides by little but the cases."""
    counts = system.initial_counts.sum(axis=0)
    flows = [
        replace(with_infectivity(flow, 1 / max(counts[list(flow.among)].sum(), 1)), frequency=False)
        if flow.frequency
        else flow
        for flow in system.infections
    ]
    if from_start(Thresholds(replace(system, infections=tuple(flows)))) > _ENOUGH:
        raise EmptyDivisor
    return 0.0


def _major_by(thresholds: Thresholds, span: float) -> float | None:
    """Return when the mean field's outbreak becomes major, if a lockdown or a campaign might end it afterwards."""
    if not (thresholds.grids.coupling.varying.any() or _fades(thresholds)):
        return None
    times, major = np.linspace(0, span, 201), major_size(thresholds.system.population)
    infections = rough_totals(thresholds.system, times).infections
    return float(np.interp(major, infections, times)) if infections[-1] > major else None


def _fades(thresholds: Thresholds) -> bool:
    """Say whether the infection is known to be unable to grow in the long run."""
    try:
        return thresholds.background(0).dying or thresholds.r0 <= 1
    except Undefined:
        return False


def _with_changing_rates(thresholds: Thresholds, span: float, static: bool, attempt: int) -> Floats:
    """Return the chance of lasting for each cohort of initial cases. After the span the rates are held as they are."""
    grid, edges = _discretised(thresholds, span, attempt)
    phase, backward = InitialPhase(grid), Backward(grid)
    forcing = grid.coupling.forcing(gauss_cells(edges, STAGES)[0])
    backgrounds = phase.background if static else phase.backgrounds(edges)
    last = grid.coupling.lasting_forcing if grid.coupling.periodic else forcing[-1, -1]
    repeats = static and grid.coupling.periodic
    end = None if repeats else backward.steady(backward.rates(backgrounds if static else backgrounds[-1, -1], last))
    first, _ = backward.path(backward.rates(backgrounds, forcing), np.diff(edges), end)
    return np.array([share @ backward.on_grid(first) for _, share in phase.cases])


def minor_chance(
    thresholds: Thresholds, n_effective: float, *, one_case: bool = False, limit: float = math.nan
) -> float:
    """Return the chance of no major outbreak from the initial cases, or from one new case, by counting the infections.

    Unlike the chance of dying out, this tells the runs that a lockdown stops in time from those that it stops too
    late. Susceptibles are used up from `n_effective` as in a run that just becomes major. A count that is
    within 0.01 of the `limit`, which comes of another equation, is not refined.
    """
    phase, system, before = InitialPhase(thresholds.grids[0]), thresholds.system, math.nan
    if one_case:
        case = replace(initial_cases(system)[0], count=1.0)
        system = replace(system, initial=(*before_initial_cases(system), case))
    left = _susceptibles_left(system, n_effective, phase.span, phase.static)
    for attempt in range(5):
        grid, edges = _discretised(thresholds, phase.span, attempt, finer_ages=False)
        with suppress(Undefined):
            latest = _counted(InitialPhase(grid), edges, phase.static, left, one_case)
            if abs(latest - before) < 2 * _ENOUGH or abs(latest - limit) < 0.01:
                return latest
            before = latest
    raise Undefined(_UNRESOLVED)


@lru_cache(maxsize=4)
def early_totals(system: FlowSystem, span: float, *, infected: bool) -> Totals:
    """Return the mean field's totals at the times span × `_EARLY`, with its initial cases or without."""
    return rough_totals(system if infected else replace(system, initial=before_initial_cases(system)), span * _EARLY)


def _susceptibles_left(system: FlowSystem, n_effective: float, span: float, static: bool) -> Callable[[Floats], Floats]:
    """Return the share of the susceptibles that is left, as a function of time.

    The mean field's infections are scaled to become major just as its first wave ends. An infection uses up less
    where susceptibles return, and more after a campaign.
    """
    cases = sum(cohort.count for cohort in initial_cases(system))
    infections, infected, susceptible = early_totals(system, span, infected=True)
    lull = np.append(infected[:-1] < 0.01 * np.maximum.accumulate(infected)[:-1], True).argmax()
    used = cases + major_size(system.population) * np.minimum(infections / (infections[lull] or 1.0), 1.0)
    if is_renewed(system) or not static:
        free = early_totals(system, span, infected=False).susceptible
        used *= np.clip(np.nan_to_num((1 - susceptible / free) * free[0] / (cases + infections)), 0.0, n_effective)
    return lambda at: np.interp(at, span * _EARLY, np.maximum(1 - used / n_effective, 0.0))


def _counted(
    phase: InitialPhase, edges: Floats, static: bool, left: Callable[[Floats], Floats], one_case: bool
) -> float:
    grid, times = phase.grid, gauss_cells(edges, STAGES)[0]
    progeny = Progeny(grid, major_size(grid.system.population) * phase.infective_share)
    rates = progeny.rates(phase.background if static else phase.backgrounds(edges), grid.coupling.forcing(times))
    transforms = progeny.transforms(rates, left(times), np.diff(edges))
    if one_case:
        return progeny.inverted(_new_cases(grid, phase.background)[0] @ transforms)
    return progeny.inverted(np.prod([(share @ transforms) ** one.count for one, share in phase.cases], axis=0))


def _discretised(thresholds: Thresholds, span: float, attempt: int, *, finer_ages: bool = True) -> tuple[Grid, Floats]:
    """Return a grid and steps in time, both twice as fine at each attempt."""
    grid, coupling = thresholds.grids[LIGHT], thresholds.grids.coupling
    curves, period = coupling.forcing_curves(coupling.varying), float(thresholds.system.period or span)
    steps = math.ceil(6 * 2**attempt * (max(span / period, 1) if coupling.periodic else 1))
    if steps > _MOST_WORK / 30:
        raise Undefined(_UNRESOLVED)
    edges = time_edges(curves, span, steps, 1e-4, attempt)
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


def _agreed(figures: Callable[[int], Floats], counts: Floats | float = 1.0) -> Floats:
    """Return the chances of lasting from the first attempt that confirms the last, or nearly does if none can follow.

    Each stands for `counts` cases. Where they are many, a small error in it is a large one in their dying out.
    """

    def change(before: Floats, now: Floats) -> float:
        none_before, none_now = ((1 - _rounded(chances)) ** counts for chances in (before, now))
        return float(np.nanmax(np.abs([now - before, none_now - none_before])))

    def attempts() -> Iterator[Floats]:
        yield figures(0)
        with suppress(Undefined):
            yield from map(figures, range(1, 6))

    # Beside a jump in the forcing convergence is slow, so less is asked of the later attempts.
    found = confirmed(attempts(), change, _AIM, _AIM, _ENOUGH)
    if found is None or found.change > _ENOUGH:
        raise Undefined(_UNRESOLVED)
    return found.figure
