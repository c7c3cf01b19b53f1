"""A scenario in words, as `sakino check` prints it, so that a user can see what was understood."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..numerics.arrays import Floats
from .curves import ONE, ZERO, Curve
from .flows import AnyFlow, BirthFlow, Flow, InfectionFlow, TransitionFlow
from .laws import Law, PointMasses
from .pairs import SEXES, AgeWeight, PairSystem
from .system import FlowSystem, System

_T = TypeVar("_T")
_LISTED = 8
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_MARRIAGES = {"harmonic": "2MF/(M+F)", "minimum": "min(M, F)", "geometric": "√(MF)", "mass-action": "MF/N"}


def in_words(system: System, written: Mapping[str, Any], parameters: Mapping[str, float]) -> str:
    """Return a scenario in words that are safe to print. `written` gives its title, description and sources."""
    lines = [written[key] for key in ("title", "description") if written.get(key)]
    if parameters:
        lines.append("Parameters: " + ", ".join(f"{name} = {value:.10g}" for name, value in parameters.items()))
    if isinstance(system, FlowSystem):
        lines += _FlowWords(system).lines()
    elif isinstance(system, PairSystem):
        lines += _pair_words(system)
    if files := written.get("sources"):
        lines += ["Read from files:", *(f"  {place}: {note}" for place, note in files.items())]
    unit = f" (unit: {system.time_unit})" if system.time_unit else ""
    lines.append(f"Output at {len(system.times):,} times from {system.times[0]:g} to {system.horizon:g}{unit}.")
    lines.append("Columns: " + ", ".join(system.columns))
    return "\n".join(_CONTROL_CHARACTERS.sub(" ", line) for line in lines)


def law_words(law: Law) -> str:
    """Return the law with its mean and sd."""
    if isinstance(law, PointMasses) and law.sd == 0:
        return f"fixed: mean {law.mean:.6g}, sd 0"
    if math.isfinite(law.mean):
        return f"{law.describe()}: mean {law.mean:.6g}, sd {law.sd:.6g}"
    never = float(law.survival(2.0**60))
    remark = f", and {never:.4g} of people never make this transition" if never > 1e-6 else ""
    return f"{law.describe()}: mean infinite{remark}"


def divisor_doubt(flow: InfectionFlow, susceptible: set[int], states: Sequence[str]) -> str:
    """Return the warning for an `among` that suits a flow's crowding and not its frequency mixing, or "".

    The divisor should count both susceptible and other people. It may be another species, as a mosquito's hosts are.
    """
    among = set(flow.among)
    others = among - (susceptible - {state for state, _ in flow.by})
    species = among & susceptible and among.isdisjoint(flow.targets)
    is_population = (others and (flow.source in among or species)) or len(among) == len(states)
    if is_population or not (flow.frequency and flow.crowded):
        return ""
    counted = ", ".join(states[state] for state in flow.among)
    return (
        f"`among` sets the divisor of frequency mixing as well as the P of `crowding`, so the force of infection on "
        f"{states[flow.source]} is divided by the number in {counted} alone, not by the population. To divide by a "
        'population of N, write mixing = "mass-action" and divide each infectivity in `by` by N.'
    )


class _FlowWords:
    def __init__(self, system: FlowSystem) -> None:
        self._system = system

    def lines(self) -> Iterator[str]:
        system = self._system
        if system.groups:
            yield f"{len(system.groups)} groups: {_some(system.groups)}."
        yield f"At the start, {system.population:,.15g} people:"
        yield from (f"  {name}: {self._start(state)}" for state, name in enumerate(system.states))
        if system.start is not None:
            perturbed = f", perturbed by {system.start.perturb:+.3g}" if system.start.perturb else ""
            yield f"  The run starts from an equilibrium instead ({system.start.equilibrium}){perturbed}."
        yield "Flows:"
        for infection in system.infections:
            yield from self._infection(infection)
        for transition in system.transitions:
            yield from self._transition(transition)
        for birth in system.births:
            yield from self._birth(birth)
        if system.infected:
            yield f"Infected states: {self._names(system.infected)}."
        if system.r0 is not None and system.r0_at_start:
            start = "with the susceptibles and the forcing of time 0, and the initial cases counted as susceptible"
            yield f"All infectivity is scaled by one factor so that R0 = {system.r0:g} at the start: {start}."
        elif system.r0 is not None:
            yield f"All infectivity is scaled by one factor so that R0 = {system.r0:g}."
        if system.period is not None:
            yield f"All forcing repeats with period {system.period:g}."

    def _start(self, state: int) -> str:
        cohorts = [cohort for cohort in self._system.initial if cohort.state == state]
        total = f"{sum(cohort.count for cohort in cohorts):,.15g}"
        if self._system.groups and cohorts:
            total += f" ({_some([f'{self._system.groups[c.group]}: {c.count:,.15g}' for c in cohorts])})"
        return total + _aged(", aged", *(cohort.ages for cohort in cohorts))

    def _infection(self, flow: InfectionFlow) -> Iterator[str]:
        mixing = f"divided by the number in {self._names(flow.among)}" if flow.frequency else "by mass action"
        yield f"  Infection from {self._system.states[flow.source]} {self._targets(flow)}, {mixing}."
        if doubt := divisor_doubt(flow, {other.source for other in self._system.infections}, self._system.states):
            yield f"    Warning: {doubt}"
        for state, curves in flow.by:
            yield f"    Infectivity of {self._system.states[state]}: {self._curves(curves)}"
        if any(curve.constant != 1 for curve in flow.susceptibility):
            yield f"    Susceptibility: {self._curves(flow.susceptibility)}"
        if flow.contacts is not None:
            bands = flow.bands
            classes = "groups" if bands is None else f"bands of age from {_some([f'{edge:g}' for edge in bands])}"
            yield f"    Contacts between {len(flow.matrix)} {classes}; rows are those who may be infected."
            yield from (f"      {line}" for line in _contact_words(self._system, flow))
        yield from self._modifiers(flow)

    def _transition(self, flow: TransitionFlow) -> Iterator[str]:
        yield f"  Transition from {self._system.states[flow.source]} {self._targets(flow)}."
        state, law = self._system.states[flow.source], _by_label(self._system.groups, flow.law, law_words)
        if self._system.structure.is_entered_with_age(flow.source) and any(one.rate is None for one in flow.law):
            yield f"    It happens at age: {law}"
            yield f"      People keep their age on entering {state}, so this is not the time that they spend there."
            yield "      If that was meant, drop keep_age from the flows into it, or use an exponential law."
        else:
            yield f"    It happens after a time in {state}: {law}"
        yield from self._modifiers(flow)

    def _birth(self, flow: BirthFlow) -> Iterator[str]:
        yield f"  Birth {self._targets(flow)}."
        if any(flow.rate):
            yield f"    Rate: {_by_label(self._system.groups, flow.rate, '{:.6g}'.format)}"
        for state, curves in flow.by:
            yield f"    Fertility of {self._system.states[state]}: {self._curves(curves)}"
        yield from self._modifiers(flow)

    def _modifiers(self, flow: AnyFlow) -> Iterator[str]:
        if flow.forced:
            yield f"    Forcing in time: {self._curves(flow.forcing)}"
        if flow.crowded:
            yield f"    Crowding by the number P in {self._names(flow.among)}: {self._curves(flow.crowding)}"
        if flow.keep_age:
            yield "    The age is kept."

    def _targets(self, flow: Flow) -> str:
        if not flow.targets:
            return "out of the population"
        names = [self._system.states[target] for target in flow.targets]
        if len(names) == 1:
            return f"to {names[0]}"
        shares = (branch.probability for branch in flow.branches)
        return "to " + " or ".join(f"{name} (chance {share:.6g})" for name, share in zip(names, shares, strict=True))

    def _curves(self, curves: tuple[Curve, ...]) -> str:
        return _by_label(self._system.groups, curves, lambda curve: curve.describe())

    def _names(self, states: Sequence[int]) -> str:
        return ", ".join(self._system.states[state] for state in states)


def _aged(lead: str, *laws: Law) -> str:
    """Return the laws of initial ages after the words `lead`, or "" if everyone starts at age 0."""
    if all(law.end == 0 for law in laws):
        return ""
    return f"{lead} " + _some([f"{law.mean:g}" if law.sd == 0 else law_words(law) for law in dict.fromkeys(laws)], "; ")


def _by_label(labels: Sequence[str], values: Sequence[_T], words: Callable[[_T], str]) -> str:
    """Return the value of each group or sex in words, or just one if all are the same."""
    if len(set(values)) == 1:
        return words(values[0])
    shown = [f"{label}: {words(value)}" for label, value in zip(labels[:_LISTED], values, strict=False)]
    return "; ".join(shown) + ("; ..." if len(values) > _LISTED else "")


def _some(items: Sequence[str], joint: str = ", ") -> str:
    return joint.join(items if len(items) <= _LISTED else [*items[: _LISTED - 2], "...", items[-1]])


def _pair_words(system: PairSystem) -> Iterator[str]:
    yield f"At the start, {system.population:,.15g} people:"
    yield from _pair_start(system)
    yield "Pairs:"
    yield from _pairing(system)
    if system.has_infection:
        yield "Infection:"
        yield f"  One act as a pair forms, then {system.acts:.6g} a unit of time."
        chance = _by_label(SEXES, system.transmission, lambda curve: curve.describe())
        yield f"  Chance per act, by the infective's infection age: {chance}"
        yield f"  Infection age at AIDS: {_by_label(SEXES, system.aids, _law_or_never)}"
    yield "People:"
    yield f"  Age at death: {_by_label(SEXES, system.dies, _law_or_never)}"
    if any(system.retires):
        yield f"  Singles retire at the rate: {_by_label(SEXES, system.retires, '{:.6g}'.format)}"
    if any(system.recruits):
        yield f"  Recruits of each sex a unit of time: {_by_label(SEXES, system.recruits, '{:.6g}'.format)}"


def _pair_start(system: PairSystem) -> Iterator[str]:
    for one in (one for one in system.singles if one.count):
        kind = "Infected single" if one.infection_ages else "Susceptible single" if system.has_infection else "Single"
        infection = _aged(", of infection age", one.infection_ages) if one.infection_ages else ""
        yield f"  {kind} {SEXES[one.sex]}s: {one.count:,.15g}{_aged(', aged', one.ages)}{infection}"
    couples = system.couples
    if couples.count:
        ages = "".join(_aged(f", {sex}s aged", law) for sex, law in zip(SEXES, couples.ages, strict=True))
        yield f"  Pairs: {couples.count:,.15g}{_aged(', of duration', couples.durations)}{ages}"
    if system.pair_off:
        yield "  The susceptible are paired off as at the pairing equilibrium."


def _pairing(system: PairSystem) -> Iterator[str]:
    yield f"  With M and F singles, they form at {system.forms:.6g} × {_MARRIAGES[system.marriage]}."
    yield from _weight(system.forms_by)
    yield f"  Duration at splitting: {_law_or_never(system.splits)}"
    yield from _weight(system.splits_by)
    if system.births != ZERO:
        yield f"  Births to a pair, by its duration: {system.births.describe()}; {system.boys:.6g} of them boys"
        yield from _weight(system.births_by)


def _weight(weight: AgeWeight) -> Iterator[str]:
    for sex, curve in zip(SEXES, weight.ages, strict=True):
        if curve != ONE:
            yield f"    Times, by the {sex}'s age: {curve.describe()}"
    if weight.gap is not None:
        yield "    Times a bell in the male's age minus the female's: mean {:.6g}, sd {:.6g}".format(*weight.gap)
    if weight.table is not None:
        yield f"    Times a matrix over {len(weight.bands)} bands of age; rows are the male's."


def _law_or_never(law: Law) -> str:
    return "never" if law.rate == 0 else law_words(law)


def _contact_words(system: FlowSystem, flow: InfectionFlow) -> Iterator[str]:
    """Yield the size of a contact matrix, and whether it is the right way round.

    Every contact has two sides, so N_i C_ij = N_j C_ji if rows are the participants. R0 is the same either way
    round, which leaves this reciprocity as the only sign of a transposed matrix.
    """
    matrix = flow.matrix
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    yield f"Spectral radius {radius:.6g}, mean row total {matrix.sum(axis=1).mean():.6g}."
    people = _class_sizes(system, flow.bands) if flow.frequency else np.ones(len(matrix))
    if not (people @ matrix).any() or not (matrix @ people).any():
        return
    given, turned = _imbalance(matrix, people), _imbalance(matrix.T, people)
    yield f"Distance from reciprocal: {given:.1%} as given, {turned:.1%} if transposed."
    if given > 1.5 * turned + 0.02:
        yield "It looks transposed. If its columns are the participants, turn it round (in a file, transpose = true)."


def _imbalance(matrix: Floats, people: Floats) -> float:
    """Return the share of all contacts that the other side does not report."""
    contacts = people[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / (2 * contacts.sum()))


def _class_sizes(system: FlowSystem, bands: Floats | None) -> Floats:
    """Return the initial number of people in each band of age, or without bands in each group."""
    if bands is None:
        return system.initial_counts.sum(axis=1)
    sizes = np.zeros(len(bands))
    for cohort in system.initial:
        older = cohort.ages.survival(np.nextafter(bands[1:], 0.0))
        sizes -= cohort.count * np.diff(np.concatenate([[1.0], older, [0.0]]))
    return sizes
