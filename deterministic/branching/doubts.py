"""Where runs of a finite population would contradict the branching process or the mean field."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...model.curves import Constant
from ...model.flows import Flow
from ...model.system import FlowSystem
from ...model.variants import initial_cases, major_size, with_flows
from ...numerics.arrays import Floats, Ints
from ..findings import Findings
from ..thresholds.final_size import first_horizon, rough_totals
from ..thresholds.generations import perron
from ..thresholds.thresholds import StartThresholds, Thresholds
from ..undefined import Undefined
from .extinction import Extinction, early_totals, from_start, minor_chance
from .initial_phase import InitialPhase

_SLACK = 0.02
"""By how much a chance may be off without a warning."""
_FEW_CONTACTS = 50
_FEW_CASES = 12
"""As a rule a chain either dies out within so many cases, or lasts."""
_SIMULATE = "Count it in the runs of simulate()."


@np.errstate(all="ignore")
def checked(
    system: FlowSystem, thresholds: Thresholds, findings: Findings, chances: Extinction
) -> tuple[Extinction, tuple[str, ...]]:
    """Return the chances, with that of the start counted anew where rates change, and the warnings."""
    if not system.infections or (contacts := mixing(thresholds)) is None:
        return chances, ()
    doubts: list[str] = []
    if chances.start is not None and not contacts.has_small_groups:
        chances, doubts = _recounted(thresholds, contacts, chances)
    doubts += _of_groups(contacts, findings, major_size(system.population))
    doubts += _of_size(system, thresholds, findings, contacts)
    ends_early = findings.final_size is not None and findings.final_size.sum() < 0.99 * contacts.susceptibles.sum()
    if system is not thresholds.system and (ends_early if chances.start is None else chances.start > _SLACK / 2):
        doubts.append(
            "Imported cases are left out of the chances of extinction, and the mean field takes them as a steady "
            f"stream. In a run they come singly, and can start an outbreak at any time or never. {_SIMULATE}"
        )
    if chances.start is not None:
        with suppress(Undefined):
            doubts += _of_crowding(thresholds, chances.start)
        with suppress(Undefined):
            doubts += _of_timing(system, thresholds, findings, chances.start)
    return chances, tuple(doubts)


def _recounted(thresholds: Thresholds, contacts: Mixing, chances: Extinction) -> tuple[Extinction, list[str]]:
    """Return the chances and any warnings, once compared with the chance of few infections in this population."""
    coupling, major, limit = thresholds.grids.coupling, major_size(thresholds.system.population), chances.start or 0.0
    steady, forced = InitialPhase(thresholds.grids[0]).steady, coupling.varying.any() and not coupling.periodic
    growth, one_case, n_effective = 1 - 1 / contacts.r0, chances.one_case or 0.0, contacts.n_effective(major)
    sure = (steady and major * growth * (1 - one_case) > 5) or (limit < 1e-6 and not forced)
    if sure and growth * n_effective > 3 * major:
        return chances, []
    under = f"that a run stays under N^(2/3) = {major:,.0f} infections"
    try:
        minor = minor_chance(thresholds, n_effective, limit=limit if coupling.periodic else math.nan)
        from_one = minor_chance(thresholds, n_effective, one_case=True) if steady else one_case
    except Undefined:
        return chances, [f"The chance of extinction could not be checked against the chance {under}. {_SIMULATE}"]
    if not steady and not coupling.periodic:
        rough = _SLACK < minor < 1 - _SLACK and major > 0.15 * n_effective * _unprotected(thresholds)
        doubt = f"With so few susceptibles the chance of extinction, which is {under}, is rough. {_SIMULATE}"
        agrees = abs(minor - limit) <= 0.002 + 0.03 * min(limit, 1 - limit)
        return chances if agrees else replace(chances, start=minor), [doubt] if rough else []
    if max(abs(minor - limit), abs(from_one - one_case)) <= _SLACK:
        return chances, []
    figure = f"is about {minor:.2f}" + (f", or {from_one:.2f} from one case" if steady else "")
    return chances, [
        "The chances of extinction are those of dying out in an infinite population. Here minor and major outbreaks "
        f"are not well apart, and the chance {under} {'may differ' if _crowds(thresholds.system) else figure}."
    ]


def _unprotected(thresholds: Thresholds) -> float:
    """Return the least share of the susceptibles that a campaign leaves before the mean field's outbreak is major."""
    phase, system = InitialPhase(thresholds.grids[0]), thresholds.system
    if phase.static:
        return 1.0
    free = early_totals(system, phase.span, infected=False).susceptible
    infections = early_totals(system, phase.span, infected=True).infections
    return float(free[infections <= min(major_size(system.population), 0.95 * infections[-1])].min() / free[0])


def _of_groups(contacts: Mixing, findings: Findings, major: float) -> Iterator[str]:
    if contacts.has_small_groups:
        yield (
            f"Groups this small are outside the mean field: a case's contacts fall on about {contacts.n_contacts:.0f} "
            "people, who are soon used up. R0, the growth rate and the sizes are too high, and the chances of "
            "extinction do not hold. Use simulate()."
        )
    elif _sizes(findings) and (chance := contacts.chance_of_missing()) > _SLACK:
        yield (
            f"About {chance:.0%} of major outbreaks or more miss a group or a strain that the mean field always "
            "reaches, since few cases lead to it. The final size and the attack rate count it in full. Use simulate()."
        )
    elif contacts.n_effective(major) < 3 * major and (chance := contacts.chance_of_missing()) > _SLACK:
        yield (
            f"In about {chance:.0%} of outbreaks the first wave stays among a few groups, and it may then fade out. "
            f"The chance of extinction leaves those out. {_SIMULATE}"
        )


def _sizes(findings: Findings) -> list[float]:
    return [float(size.sum()) for size in (findings.final_size, findings.attack_size) if size is not None]


def _of_size(system: FlowSystem, thresholds: Thresholds, findings: Findings, contacts: Mixing) -> Iterator[str]:
    """Warn if the mean field's outbreak is not well above N^(2/3), or its endemic state is too small to last."""
    sizes, major = _sizes(findings), major_size(system.population)
    few = "" if findings.attack_size is None else " from few cases"
    if (findings.r0 or 0.0) > 1 and sizes and 0 < sizes[-1] < min(2.5 * major, contacts.n_effective(major) / 2):
        yield (
            f"The mean field has {sizes[-1]:,.0f} infections{few}, an outbreak too small to stand apart from "
            "those that die out by chance. So its size says little of a run. Use simulate()."
        )
    for place, state in enumerate(findings.equilibria):
        infected = state.counts[:, list(system.infected)].sum()
        if state.stable and system is thresholds.system and 0 < infected * abs(1 - 1 / contacts.r0) < 10:
            yield f"Equilibrium {place} has only {infected:.3g} infected, so in runs the infection fades out."


def _of_crowding(thresholds: Thresholds, chance: float) -> Iterator[str]:
    """Warn if the cases of a minor outbreak change the crowding enough to change the chance of extinction."""
    system, major = thresholds.system, major_size(thresholds.system.population)
    if not _crowds(system):
        return
    few, many = (from_start(Thresholds(_with_crowding_held(system, n))) for n in (_FEW_CASES, major))
    if abs(few - chance) <= _SLACK:
        if abs(many - chance) <= _SLACK and InitialPhase(thresholds.grids[0]).steady:
            return
        with suppress(Undefined):
            size = rough_totals(system, np.array([first_horizon(system, thresholds)])).infections[-1]
            if many > chance - _SLACK and (size > 3 * major if chance < 1 - _SLACK else size < major / 10):
                return
    yield (
        "The chance of extinction takes `crowding` as it is without infection, but the cases of a minor outbreak "
        f"already change it. {_SIMULATE}"
    )


def _crowds(system: FlowSystem) -> bool:
    """Say whether the cases of a minor outbreak change a crowding."""
    held = (_with_crowding_held(system, n) for n in (None, _FEW_CASES, major_size(system.population)))
    return len({one.fingerprint for one in held}) > 1


def _with_crowding_held(system: FlowSystem, further: float | None) -> FlowSystem:
    """Return the system with crowding held as it is after so many `further` cases, or for None without any case."""
    susceptible, counts = system.structure.susceptible, system.initial_counts.sum(axis=0)

    def held(flow: Flow) -> Flow:
        gain = bool(set(flow.among) - susceptible) - bool(set(flow.among) & susceptible)
        cases = -sum(one.count for one in initial_cases(system) if gain < 0 or one.state in flow.among)
        people = max(counts[list(flow.among)].sum() + gain * (cases if further is None else further), 0.0)
        return replace(flow, crowding=tuple(Constant(float(one(people))) for one in flow.crowding)) if gain else flow

    return with_flows(system, held)


def _of_timing(system: FlowSystem, thresholds: Thresholds, findings: Findings, chance: float) -> Iterator[str]:
    """Warn if the final size depends on whether a major outbreak comes early or late, as it may from few cases."""
    if findings.final_size is None or chance < 1e-20 or InitialPhase(thresholds.grids[0]).steady:
        return
    if chance > 0.9:
        if findings.final_size.sum() > major_size(system.population):
            yield f"The mean field's final size is that of a major outbreak, which few runs have. {_SIMULATE}"
        return
    spread, cases = min(math.sqrt(-2 / math.log(chance)), 0.85), initial_cases(system)
    end, sizes = np.array([2 * first_horizon(system, thresholds)]), []
    for factor in (1, (1 - spread) / (1 - chance), (1 + spread) / (1 - chance)):
        initial = tuple(replace(one, count=one.count * factor) if one in cases else one for one in system.initial)
        sizes.append(rough_totals(replace(system, initial=initial), end).infections[-1])
    if abs(sizes[1] + sizes[2] - 2 * sizes[0]) > 0.08 * sizes[0]:  # the mean of the two is 4% off
        yield (
            "The rates change with time, and an outbreak is early or late by chance. So the mean field's "
            f"final size is not the mean size of a major outbreak. {_SIMULATE}"
        )


@dataclass(frozen=True)
class Mixing:
    """Who infects whom, by kind of case: the group of a new case and the state that it enters."""

    matrix: Floats
    """The next-generation matrix: the cases of the row's kind that one of the column's kind causes."""
    susceptibles: Floats
    """In each kind's group."""
    initial: Floats
    """The cases of each kind that the initial cases cause."""
    groups: Ints

    @property
    def r0(self) -> float:
        return perron(self.matrix).radius

    def n_effective(self, size: float) -> float:
        """Return the effective susceptibles: each of the first `size` infections lowers R0 by one part in so many."""
        radius, right, left = perron(self.matrix)
        total = cases = self.initial if self.initial.any() else right
        for _ in range(30):
            cases = self.matrix @ cases * max(1.0, 1.1 / radius) * (total.sum() < size)
            total = total + cases
        weighted = total * (left + 1e-9 * left.max())
        used = np.bincount(self.groups, total)[self.groups]  # Strains in one group use up the same susceptibles.
        return float(weighted.sum() * total.sum() / (weighted * used / self.susceptibles).sum())

    @property
    def n_contacts(self) -> float:
        """The number of people among whom a typical case's contacts are in effect spread."""
        shares = self.matrix / np.maximum(self.matrix.sum(axis=0), 1e-300)
        return float(1 / ((shares**2).T @ (1 / self.susceptibles) @ perron(self.matrix).right))

    @property
    def has_small_groups(self) -> bool:
        return bool(self.n_contacts < min(_FEW_CONTACTS, self.susceptibles.sum() / 2))

    def chance_of_missing(self) -> float:
        """Return roughly the chance that an outbreak never gets from some kinds of case to a sizeable rest.

        Kinds are added in the order of the cases that they receive, which finds the weakest link on the way.
        """
        if self.r0 <= 1:
            return 0.0
        sizes, lasting = self.susceptibles, np.ones(len(self.matrix))
        for _ in range(200):
            sizes = -self.susceptibles * np.expm1(-self.matrix @ sizes / self.susceptibles)
            lasting = 1 - 1 / (1 + self.matrix.T @ lasting)
        started, fewest = self.initial * lasting, math.inf
        for first in np.argsort(-started)[: min(np.count_nonzero(started > 1e-3), 3) or 1]:
            reached = np.arange(len(sizes)) == first
            while sizes[~reached].sum() > 0.03 * sizes.sum():
                chains = (self.matrix @ (sizes * reached) * lasting + started) * ~reached
                fewest = min(fewest, chains.sum()) if reached @ sizes > 0.03 * sizes.sum() else fewest
                reached[np.where(reached, -1.0, chains).argmax()] = True
        return math.exp(-fewest) if fewest else 0.0


def mixing(thresholds: Thresholds) -> Mixing | None:
    """Return the mixing at the start, or in the long run if R0 is greater then. None if it is 0 or endless at both."""
    found = []
    for one in (StartThresholds(thresholds.system), thresholds):
        with suppress(Undefined):
            found.append(_mixing(one))
    return max((one for one in found if 0 < one.r0 < math.inf), key=lambda one: round(one.r0, 3), default=None)


def _mixing(thresholds: Thresholds) -> Mixing:
    operator, grid, system = thresholds.operator(0), thresholds.grids[0], thresholds.system
    if not operator.moves.size:
        raise Undefined("Nobody can be infected.")
    new = operator.entering @ (operator.leading_at(grid.rate_scale if operator.endless else 0.0).right + 1e-12)
    entries = grid.entries[grid.group, grid.state][operator.members]
    kinds = np.unique(entries[new > 0])
    own = 1.0 * (entries == kinds[:, None])
    cases = np.column_stack([(own * new).T / (own @ new), grid.impulse(system.initial)[operator.members]])
    caused = own @ operator.entering @ (operator.making @ operator.moves.resolvent(1e-9 * grid.rate_scale).solve(cases))
    counts = grid.counts(thresholds.background(0).x)[:, sorted({flow.source for flow in system.infections})]
    groups = grid.group[kinds]
    return Mixing(caused[:, :-1], np.maximum(counts.sum(axis=1)[groups], 1e-9), caused[:, -1], groups)
