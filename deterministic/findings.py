"""The whole analysis of a flow model. A part that has no answer gives its reason, and the rest go on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..model.errors import ScenarioError
from ..model.stored import stored
from ..model.system import FlowSystem
from ..model.variants import before_initial_cases, with_forcing_held
from ..numerics.arrays import Floats
from .equilibria.equilibria import (
    Equilibria,
    EquilibriumState,
    crowding_jumps,
    held_at,
    prevalence,
    with_continuum_marked,
)
from .thresholds.cosine import cosine_forms
from .thresholds.distributions import GenerationTime, StablePopulation, generation_time, stable_population
from .thresholds.final_size import final_size, size_from_few_cases
from .thresholds.thresholds import SAME_R0, StartThresholds, Thresholds
from .undefined import Undefined

_T = TypeVar("_T")
_ByMethod = dict[str, tuple[float | None, float | None]]
_MOST_JUMPS = 4
_NO_INFECTION = "The model has no infection."


@stored("findings")
@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    r0: float | None = None
    growth_rate: float | None = None
    generation_time: GenerationTime | None = None
    final_size: Floats | None = None
    attack_size: Floats | None = None
    """Infections by group, from the scenario's start and from vanishingly few cases."""
    stable_population: StablePopulation | None = None
    seasonal: _ByMethod | None = None
    """R0 and the growth rate by each method."""
    equilibria: tuple[EquilibriumState, ...] = ()
    heads: Floats | None = None
    """In each group at the start."""
    reasons: dict[str, str]
    """Why a figure is None, by its public name, and why an equilibrium is lacking."""
    notes: tuple[str, ...] = ()
    r0_at_start: float | None = None
    """Only where it differs from `r0`, and not by the season alone."""


class Asker:
    """Gives a figure, or None while keeping the reason."""

    def __init__(self) -> None:
        self.reasons: dict[str, str] = {}

    def __call__(self, name: str, find: Callable[[], _T], obstacle: str = "") -> _T | None:
        try:
            if obstacle:
                raise Undefined(obstacle)
            return find()
        except Undefined as reason:
            self.reasons[name] = str(reason)
        except (ScenarioError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.reasons[name] = f"It could not be computed ({error})."
        return None


@np.errstate(all="ignore")
def find(system: FlowSystem, thresholds: Thresholds) -> Findings:
    """Return all the figures of a flow model but the chances of extinction."""
    ask = Asker()
    uninfected = "" if system.infections else _NO_INFECTION
    infected = "It is given only for a population without infection." if system.infections else ""
    equilibria = ask("equilibria", lambda: _equilibria(system, thresholds, ask.reasons)) or ()
    endemic = any(prevalence(system, one.counts) and one.stable is not False for one in equilibria)
    return Findings(
        r0=ask("r0", lambda: thresholds.r0),
        growth_rate=ask("growth_rate", lambda: thresholds.growth_rate),
        generation_time=ask("generation_time", lambda: generation_time(thresholds)),
        final_size=ask("final_size", lambda: final_size(system, thresholds, endemic=endemic), uninfected),
        attack_size=ask("attack_rate", lambda: size_from_few_cases(system, thresholds), uninfected),
        stable_population=ask("stable_ages", lambda: stable_population(thresholds), infected),
        seasonal=ask("seasonal", lambda: _seasonal(thresholds)),
        equilibria=equilibria,
        heads=system.initial_counts.sum(axis=1),
        notes=() if "r0" in ask.reasons else tuple(_notes(system, thresholds)),
        r0_at_start=Asker()("", lambda: _r0_at_start(thresholds), uninfected),
        reasons=ask.reasons,
    )


def _r0_at_start(thresholds: Thresholds) -> float | None:
    first = StartThresholds(thresholds.system).r0
    return None if thresholds.seasonal or abs(first - thresholds.r0) <= SAME_R0 * first else first


def _equilibria(system: FlowSystem, thresholds: Thresholds, reasons: dict[str, str]) -> tuple[EquilibriumState, ...]:
    search = Equilibria(system, thresholds)
    found = with_continuum_marked(system, tuple(map(search.described, search.fixed_points)))
    if not search.grids.coupling.periodic:
        found += tuple(state for jump in crowding_jumps(system)[:_MOST_JUMPS] for state in held_at(system, jump))
    if search.missing or not found:
        reasons["equilibria"] = " ".join(search.missing) or "Some numbers grow for ever, so there is none."
    return found


def _seasonal(thresholds: Thresholds) -> _ByMethod:
    if not thresholds.seasonal:
        raise Undefined("No periodic forcing acts on the generations.")
    figures: _ByMethod = {"periodic operator": (thresholds.r0, thresholds.growth_rate)}
    if forms := cosine_forms(thresholds):
        figures["continued fraction"] = (forms.r0, forms.growth_rate)
        figures["small forcing"] = (forms.small_forcing_r0, None)
    figures["averaged model"] = (thresholds.averaged_r0, Asker()("", lambda: thresholds.averaged_growth_rate))
    return figures


def _notes(system: FlowSystem, thresholds: Thresholds) -> Iterator[str]:
    """Yield what a reader must know of the state in which R0 was taken."""
    coupling = thresholds.grids.coupling
    if system is not thresholds.system:
        yield "Infection is imported. R0 and the growth rate are those of the model without the importation."
    if system.infections and (trend := thresholds.background(0).trend):
        yield f"{trend}. R0 and the growth rate are taken in the shares that it tends to."
    elif system.infections and (rest := _rest_if_far(thresholds)):
        yield f"R0 and the growth rate are taken where the infection-free population comes to rest: {rest}."
    if not system.infections and coupling.crowded:
        yield "R0 and the growth rate are those of a vanishing population, with all crowding taken at P = 0."
    if thresholds.seasonal and thresholds.r0 and thresholds.periodic.error > 1e-5:
        yield f"The periodic R0 and growth rate are good to about {thresholds.periodic.error:.0e} of their size."
    if coupling.varying.any() and not coupling.periodic:
        first = Asker()("", lambda: Thresholds(with_forcing_held(system, lambda curve: float(curve(0.0)))).r0)
        early = "" if first is None else f" If it stayed as it is at time 0, R0 would be {first:.6g}."
        yield f"R0, the growth rate and the equilibria are those of the forcing once it has settled.{early}"


def _rest_if_far(thresholds: Thresholds) -> str:
    """Return the infection-free state in words, if it is unlike the start."""
    system, start = thresholds.system, replace(thresholds.system, initial=before_initial_cases(thresholds.system))
    counts = thresholds.grids[0].counts(thresholds.background(0).x).sum(axis=0)
    if np.abs(counts - start.initial_counts.sum(axis=0)).sum() <= 0.01 * system.population:
        return ""
    return ", ".join(f"{n:,.6g} in {state}" for state, n in zip(system.states, counts, strict=True) if n > 0)
