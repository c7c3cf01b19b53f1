"""The mean field of a model of pairs, refined to a tolerance.

Its grids may all step over the same thing, so it is also held to a balance of people and to residuals within a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...model.pairs import INFECTIONS, PairSystem
from ...numerics.arrays import Floats
from ...numerics.refinement import Level, Refined, column_scales, lasting_residual
from ..mean_field.result import AgeRequest, MeanField, Request
from . import grid
from .demography import Demography
from .epidemic import Epidemic
from .histograms import Binner

TOO_MANY_CLOCKS = (
    "An infection has too many clocks for a grid when rates also depend on people's own ages, "
    "or births on a pair's duration."
)

_BUDGET = 6e9
"""Cells times steps: some ten seconds."""
_FEWEST_STEPS = 8
_AGE_TOLERANCE = 1e-4
"""The tightest to which a histogram is held, relative to its largest bin."""
_TAIL = 0.02
"""Axes end where this share of the tolerance is all that goes further."""

Scheme = Epidemic | Demography
_PARTS = 8
_BALANCE_SIGNS = dict.fromkeys(("population", "susceptible", "infected", "deaths", "retirements", "aids"), 1)
_BALANCE_SIGNS |= {"births": -1, "recruits": -1}
"""With these signs the columns sum to the initial population."""


def is_ageless(system: PairSystem) -> bool:
    return not system.aged and system.births.constant is not None


def pairs_obstacle(system: PairSystem) -> str | None:
    """Say why the mean field of a model of pairs cannot be solved, or return None."""
    return TOO_MANY_CLOCKS if _has_initial_cases(system) and not is_ageless(system) else None


def solve_pairs(system: PairSystem, request: Request) -> MeanField:
    """Return the mean field of a model of pairs."""
    tolerance, ages = request.tolerance, request.ages
    if reason := pairs_obstacle(system):
        raise ScenarioError(f"{reason} Use simulate, which takes any model of pairs.")
    tolerance = max(tolerance, _AGE_TOLERANCE) if ages else tolerance
    histograms = [_histogram(replace(system, times=one.times), one, tolerance) for one in ages]
    refined = _counts(system, tolerance)
    shapes = [(len(request.times), 1, -1) for request in ages]
    return MeanField(
        counts=np.maximum(refined.values, 0.0)[:, None],
        error=refined.error[:, None],
        rates=refined.extras[0][:, None],
        method="pde",
        tolerance=tolerance,
        converged=all(one.converged for one in (refined, *histograms)),
        ages=tuple(np.maximum(one.values, 0.0).reshape(shape) for one, shape in zip(histograms, shapes, strict=True)),
        refuted=refined.refuted,
    )


def _counts(system: PairSystem, tolerance: float) -> Refined:
    scheme = (Epidemic if is_ageless(system) else Demography)(system, max(_TAIL * tolerance, 1e-14))
    residuals: dict[float, Floats] = {}

    def level(step: float) -> Level:
        nodes = scheme.tallies(step, math.ceil(system.horizon / step - 1e-9))
        _require_finite(nodes, step)
        spans = scheme.age_spans if isinstance(scheme, Demography) else (0, 0)
        residuals[step] = _residuals(system, nodes, step, spans)
        counts, rates = grid.sampled(nodes, step, system.times, scheme.corners)
        return Level(counts @ system.sums, scheme.work(step), (rates @ system.sums,))

    refined, finest = _refined(system, scheme, level, system.times, tolerance), min(residuals)
    coarse = min((step for step in residuals if step > 3.9 * finest), default=max(residuals))
    missed = max(lasting_residual(residuals[coarse], residuals[finest]), _imbalance(system, refined))
    if missed <= tolerance:
        return refined
    error = np.maximum(refined.error, min(missed, 1.0) * column_scales(refined.values))
    return replace(refined, error=error, converged=False, refuted=True)


def _histogram(system: PairSystem, request: AgeRequest, tolerance: float) -> Refined:
    """Return the bins of all times, as one column. Each cohort is interpolated linearly between grid points."""
    finite = request.edges[np.isfinite(request.edges)]
    scheme = _scheme_showing(system, request.state, 1.2 * float(finite.max()), _TAIL * tolerance)

    def level(step: float) -> Level:
        places = grid.places(system.times, step)
        nodes = np.unique([0, *np.floor(places), *np.ceil(places)]).astype(int).tolist()
        bins = np.zeros((len(places), len(request.edges) - 1))
        binners: list[Binner] = []
        for node, profiles in zip(nodes, scheme.profiles(step, nodes, request.state), strict=True):
            binners = binners or [Binner(profile, step, request.edges) for profile in profiles]
            for row in range(np.searchsorted(places, node - 1, "right"), np.searchsorted(places, node + 1)):
                for binner, profile in zip(binners, profiles, strict=True):
                    bins[row] += (1 - abs(places[row] - node)) * binner(profile.counts, node, system.times[row])
        return Level(bins.reshape(-1, 1), scheme.work(step) + 2e5 * len(places))

    return _refined(system, scheme, level, np.append(system.times, finite), tolerance)


def _scheme_showing(system: PairSystem, state: int, oldest: float, negligible: float) -> Scheme:
    clock = system.clock(state)
    if not _has_initial_cases(system):
        return Demography(system, negligible, *((0.0, oldest) if clock == "duration" else (oldest, 0.0)))
    if clock != "infection age":
        rule = f"with an infection the mean field keeps no {clock}s, only infection ages."
        raise refuse("ages: the state", system.states[state], rule, "Use simulate(..., ages=...).")
    return Epidemic(system, negligible, oldest)


def _refined(
    system: PairSystem, scheme: Scheme, level: Callable[[float], Level], outputs: Floats, tolerance: float
) -> Refined:
    """Return the limit of the levels. `outputs` are the times and ages at which the answer is wanted."""
    longest = 1 / max(scheme.rate_scale, _FEWEST_STEPS / max(system.horizon, 1e-100))
    coarsest, aligned = grid.first_step(longest, [scheme.marks, outputs], scheme.work, _BUDGET)
    orders = grid.error_orders([system.splits, *system.aids, *system.dies])
    return grid.step_limit(lambda parts: level(coarsest / parts), tolerance, _BUDGET, orders, aligned)


def _has_initial_cases(system: PairSystem) -> bool:
    return any(one.count for one in system.singles[2:])


def _require_finite(nodes: Floats, step: float) -> None:
    wild = ~(np.abs(nodes) < 1e150).all(axis=1)
    if wild.any():
        raise ScenarioError(
            f"The population explodes: it is past 1e150 by t = {step * wild.argmax():.4g}. "
            "End the run sooner, or check `births`."
        )


def _imbalance(system: PairSystem, refined: Refined) -> float:
    """Return the share of people whom the states and the running totals do not account for, beyond their errors."""
    signs = np.array([_BALANCE_SIGNS.get(name, 0) for name in system.columns], float)
    lost = np.abs(refined.values @ signs - system.population) - refined.error @ np.abs(signs)
    return float(lost.max() / max((refined.values @ np.abs(signs)).max(), 1e-100))


def _residuals(system: PairSystem, nodes: Floats, step: float, spans: tuple[float, float]) -> Floats:
    """Return a `Level`'s residuals: measures of what happens within one step, which must shrink with the step.

    The flows' rates have no spike in a single step. Marriage, which takes the share x of one age's singles in half a
    step, misses its equation by x² / 12 of those. `spans` are the ages up to which the grid tells each sex apart.
    """
    totals = nodes[:, INFECTIONS:] - nodes[0, INFECTIONS:]
    spikes = np.abs(np.diff(totals, 3, axis=0, prepend=totals[[0, 0]])) / 2
    worst, sizes = found = np.zeros((2, _PARTS, spikes.shape[1] + 2))
    parts = np.arange(len(spikes)) * _PARTS // len(spikes)
    np.maximum.at(worst[:, 2:], parts, spikes)
    np.maximum.at(sizes[:, 2:], parts, totals[1:])
    sizes += 1
    for sex, (curve, span) in enumerate(zip(system.forms_by.ages, spans, strict=True)):
        worst[:, sex] = (system.forms * step / 2 * grid.half_steps(curve, step, grid.size(span, step)).max()) ** 2 / 12
    return found
