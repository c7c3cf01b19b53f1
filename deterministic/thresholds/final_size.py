"""The number of infections in a whole epidemic, by group.

Where the susceptibles only wait to be infected and the force is linear in the infectives, the cumulative hazards e of
their classes S solve Kermack and McKendrick's equation  e = b + M S (1 − exp(−e)),  in which b comes from the initial
cases. Any other epidemic that ends is followed to its end in the mean field.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.errors import ScenarioError
from ...model.laws import fixed
from ...model.structure import reachable
from ...model.system import Cohort, FlowSystem
from ...model.variants import before_initial_cases, initial_cases
from ...numerics.arrays import Floats, Ints, floats
from ..galerkin.asymptotes import known_until, settling_point
from ..galerkin.grid import Grid
from ..mean_field.result import MeanField, Request
from ..mean_field.solve import solve_mean_field
from ..undefined import Undefined
from .generations import NextGeneration, of_infection
from .thresholds import Thresholds

_VANISHING = 1e-7
_DOUBLINGS = 7
_EFFORT = 0.1
"""The share of the work that `solve` may do, since this is one figure among many."""
_FEW_GROUPS = 4
"""With more, following an epidemic to seven digits could take minutes."""


def final_size(system: FlowSystem, thresholds: Thresholds, *, endemic: bool) -> Floats:
    """Return the infections from the scenario's own start. `endemic` says whether an endemic state may attract it."""
    _require_an_end(system, thresholds, endemic)
    if not initial_cases(system) and system is thresholds.system:
        return np.zeros(system.n_groups)
    if _is_classical(system, thresholds):
        return _by_equation(thresholds.grids[1], system.initial, vanishing=False)
    return _by_following(system, thresholds)


def size_from_few_cases(system: FlowSystem, thresholds: Thresholds) -> Floats:
    """Return the limit as the initial cases, moved back among the susceptibles, become few."""
    _require_an_end(system, thresholds, endemic=False)
    if _is_classical(system, thresholds):
        return _by_equation(thresholds.grids[1], before_initial_cases(system), vanishing=True)
    grid, cohorts = thresholds.grids[0], before_initial_cases(system)
    waiting = {cohort.state for cohort in cohorts}
    moving = system.births or any(flow.source in waiting for flow in system.transitions)
    if moving or grid.coupling.varying.any() or any(grid.axis[cohort.group, cohort.state].end for cohort in cohorts):
        raise Undefined("Rates or ages change while the first few cases multiply, so it depends on how few they are.")
    if thresholds.r0 <= 1:
        return np.zeros(system.n_groups)
    cases = initial_cases(system)
    if not cases:
        raise Undefined("The scenario has no initial cases.")

    def from_share(share: float) -> Floats:
        factor = share * system.population / sum(cohort.count for cohort in cases)
        initial = (*cohorts, *(replace(cohort, count=factor * cohort.count) for cohort in cases))
        return _by_following(replace(system, initial=initial), thresholds)

    sizes = from_share(_VANISHING)
    rivals = len({cohort.state for cohort in cases}) > 1
    if rivals and abs(from_share(_VANISHING / 100).sum() - sizes.sum()) > 3e-4 * sizes.sum():
        raise Undefined("It depends on how few the initial cases are, as when one strain slowly gains on another.")
    return sizes


class Totals(NamedTuple):
    infections: Floats
    infected: Floats
    susceptible: Floats


def rough_totals(system: FlowSystem, times: Floats) -> Totals:
    """Return the mean field's totals at some times, roughly."""
    counts = _followed(system, times, 1e-3).counts.sum(axis=1)
    parts = system.infection_columns, system.infected, {flow.source for flow in system.infections}
    return Totals(*(counts[:, list(columns)].sum(axis=1) for columns in parts))


def _require_an_end(system: FlowSystem, thresholds: Thresholds, endemic: bool) -> None:
    if not is_renewed(system) or thresholds.background(0).dying:
        return
    if endemic or system is not thresholds.system or thresholds.r0 > 1 - 1e-9:
        raise Undefined("Births or lost immunity renew the susceptibles, so the infections need never end.")


def is_renewed(system: FlowSystem) -> bool:
    """Say whether anyone can be born into a susceptible state, or come back to one."""
    links = system.structure.links
    born = reachable([target for flow in system.births for target in flow.targets], links)
    return any(flow.source in born | reachable(set(flow.targets) - {flow.source}, links) for flow in system.infections)


def _is_classical(system: FlowSystem, thresholds: Thresholds) -> bool:
    """Say whether Kermack and McKendrick's equation holds."""
    grid, sources = thresholds.grids[1], {flow.source for flow in system.infections}
    ways, present = system.structure.links, {cohort.state for cohort in system.initial}
    leaving = any(branch.target is None for flow in system.transitions for branch in flow.branches)
    outcomes = {(flow.source, tuple((to.target, to.probability) for to in flow.branches)) for flow in system.infections}
    waiting = (
        not system.births
        and len(outcomes) == len(sources)
        and not sources & ({end for _, end in ways} | {flow.source for flow in system.transitions})
        and not sources & set(grid.coupling.carrying)
        and not any(grid.axis[group, state].end for state in sources for group in range(system.n_groups))
    )
    linear = all(
        not flow.frequency or (not leaving and reachable(present | sources, ways) <= set(flow.among))
        for flow in system.infections
    )
    unforced = not grid.coupling.varying.any() and (grid.coupling.crowded_by < 0).all()
    return bool(waiting and linear and unforced and system is thresholds.system and not _operator(grid).endless)


def _susceptible_classes(grid: Grid) -> Ints:
    """Return the unknowns that hold the susceptibles."""
    return np.flatnonzero(grid.tails & np.isin(grid.state, [flow.source for flow in grid.system.infections]))


def _operator(grid: Grid) -> NextGeneration:
    """Return the next-generation operator with each group at its full size, which frequency mixing divides by."""
    classes, x = _susceptible_classes(grid), np.zeros(grid.size)
    x[classes] = grid.system.initial_counts.sum(axis=1)[grid.group[classes]] * grid.system.n_groups / len(classes)
    return of_infection(grid, x, grid.impulse(initial_cases(grid.system)))


def _by_equation(grid: Grid, cohorts: tuple[Cohort, ...], *, vanishing: bool) -> Floats:
    system, coupling, classes, operator = grid.system, grid.coupling, _susceptible_classes(grid), _operator(grid)
    if not operator.moves.size:
        return np.zeros(system.n_groups)
    rates = coupling.multiplier_slopes(np.zeros(coupling.n_drivers), coupling.lasting_forcing)[0]
    hazards, entering = np.zeros((len(classes), coupling.n_drivers)), np.zeros((grid.size, len(classes)))
    own = np.flatnonzero(np.isin(grid.columns, classes) & (grid.rows == grid.columns))
    owner, channels = np.searchsorted(classes, grid.columns[own]), grid.channels[own]
    np.add.at(hazards, (owner, coupling.driver[channels]), -grid.values[own] * rates[channels])
    for flow in system.infections:
        mine = np.flatnonzero(grid.state[classes] == flow.source)
        for branch in flow.branches:
            entering[grid.entries[grid.group[classes[mine]], branch.target], mine] = branch.probability
    sources = np.column_stack([grid.impulse(initial_cases(system)), entering])[operator.members]
    forces = hazards[:, operator.drivers] @ (operator.making @ operator.moves.resolvent(0.0).solve(sources))
    people = replace(system, initial=cohorts).initial_counts[grid.group[classes], grid.state[classes]]
    first, spread = forces[:, 0], forces[:, 1:] * people
    reached = first > 0 if initial_cases(system) else np.ones(len(classes), bool)
    for _ in classes:
        reached = reached | (spread @ reached > 0)
    shares = _attacked(first * (not vanishing), spread * reached[:, None])
    return floats(np.bincount(grid.group[classes], people * shares, system.n_groups))


def _attacked(first: Floats, spread: Floats) -> Floats:
    """Return the greatest solution, by Newton's method from above, where it falls steadily."""
    if not first.any() and np.abs(np.linalg.eigvals(spread)).max() <= 1 + 1e-9:
        return np.zeros(len(first))
    cumulative = first + spread.sum(axis=1)
    for _ in range(200):
        excess = cumulative - first + spread @ np.expm1(-cumulative)
        step = np.linalg.lstsq(np.eye(len(first)) - spread * np.exp(-cumulative), excess, rcond=None)[0]
        cumulative = np.maximum(cumulative - step, 0.0)
        if np.abs(step).max() <= 1e-12 * cumulative.max():
            break
    return -np.expm1(-cumulative)


def _followed(system: FlowSystem, times: Floats, tolerance: float) -> MeanField:
    try:
        return solve_mean_field(replace(system, times=times), Request(tolerance=tolerance, effort=_EFFORT))
    except ScenarioError:
        rule = f"Following the epidemic up to time {times[-1]:.6g} takes too long, or is not possible."
        raise Undefined(f"{rule} Take the infections up to a given time from solve().") from None


def _by_following(system: FlowSystem, thresholds: Thresholds) -> Floats:
    horizon, renewed = first_horizon(system, thresholds), is_renewed(system) and not thresholds.background(0).dying
    known = min(known_until(curve) for flow in system.flows for curve in flow.forcing)
    tolerance = 2e-7 if system.n_groups <= _FEW_GROUPS else 5e-5
    for _ in range(_DOUBLINGS):
        horizon = min(horizon, known)
        field = _followed(system, np.linspace(0, horizon, 9), tolerance)
        counts, errors = (part[..., list(system.infection_columns)].sum(axis=2) for part in (field.counts, field.error))
        total, gains = counts[-1].sum(), np.diff(counts.sum(axis=1))
        if not errors[-1].sum() <= 1e-4 * total:
            break
        if gains[-2:].sum() <= 1.5 * tolerance * total:
            _require_no_further_wave(system, field.counts[-1, :, : len(system.states)])
            return counts[-1]
        if horizon == known or not field.converged or (renewed and gains[-1] > 0.5 * gains[3]):
            break
        horizon *= 2
    raise Undefined(f"The epidemic could not be followed to its end: it was tried up to time {horizon:.6g}.")


def _require_no_further_wave(system: FlowSystem, left: Floats) -> None:
    """Refuse an end that may be only a deep trough, since those who are `left` could keep an infection going."""
    held = np.argwhere(left > 1e-6 * system.population).tolist()
    cohorts = tuple(Cohort(state, group, float(left[group, state]), fixed(0.0)) for group, state in held)
    try:
        r0 = Thresholds(replace(system, initial=cohorts)).r0 if cohorts else 0.0
    except Undefined:
        return
    if r0 > 1 + 1e-6:
        raise Undefined(
            "The infection all but vanishes while enough susceptibles are left for another wave, so the size depends "
            "on whether it comes back. Take the infections up to a given time from solve() or simulate()."
        )


def first_horizon(system: FlowSystem, thresholds: Thresholds) -> float:
    """Return a time well past the last change of forcing, and long enough for an ordinary epidemic."""
    coupling = thresholds.grids.coupling
    changes = [settling_point(curve) for curve in coupling.forcing_curves(coupling.varying)]
    horizon = 2 * max([0.0, *filter(math.isfinite, changes), 2 * (system.period or 0.0)])
    try:
        return max(horizon, 30 * thresholds.operator(0).generation_moments[0])
    except Undefined:
        return max(horizon, system.horizon)
