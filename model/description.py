"""A scenario read back in words, so that a user can see what was understood."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from .curves import Curve
from .flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from .laws import Law, PointMasses
from .reciprocity import contact_words
from .system import Cohort, FlowSystem

if TYPE_CHECKING:
    from .reading.scenario import Reading

_T = TypeVar("_T")
_LISTED = 8


def in_words(reading: Reading) -> str:
    system = reading.system
    lines = [line for line in (reading.title, reading.about) if line]
    if reading.parameters:
        lines.append("Parameters: " + ", ".join(f"{name} = {value:.10g}" for name, value in reading.parameters.items()))
    if isinstance(system, FlowSystem):
        lines += _FlowWords(system).lines()
    else:
        from .pair_description import pair_words

        lines += pair_words(system)  # type: ignore[arg-type]
    if reading.sources:
        lines += ["Read from files:", *(f"  {place}: {note}" for place, note in reading.sources.items())]
    unit = f" (unit: {system.time_unit})" if system.time_unit else ""
    lines.append(f"Output at {len(system.times):,} times from {system.times[0]:g} to {system.horizon:g}{unit}.")
    lines.append("Columns: " + ", ".join(system.columns))
    return "\n".join(map(_printable, lines))


def law_words(law: Law) -> str:
    """The law with its mean and sd."""
    if isinstance(law, PointMasses) and law.sd == 0:
        return f"fixed: mean {law.mean:.6g}, sd 0"
    if math.isfinite(law.mean):
        return f"{law.describe()}: mean {law.mean:.6g}, sd {law.sd:.6g}"
    never = float(law.survival(2.0**60))
    return f"{law.describe()}: mean infinite" + (f", and {never:.4g} of people never go" if never > 1e-6 else "")


def divisor_doubt(flow: InfectionFlow, susceptible: set[int], states: Sequence[str]) -> str:
    """The warning for an `among` that suits a flow's crowding and not its frequency mixing, or "" if it suits both.

    The divisor should count both susceptible and other people. It may be another species, as a mosquito's hosts are.
    """
    among = set(flow.among)
    others = among - (susceptible - {state for state, _ in flow.by})
    species = among & susceptible and not any(branch.target in among for branch in flow.branches)
    if (
        not (flow.frequency and flow.crowded)
        or (others and (flow.source in among or species))
        or len(among) == len(states)
    ):
        return ""
    counted = ", ".join(states[state] for state in flow.among)
    return (
        f"`among` sets the divisor of frequency mixing as well as the P of `crowding`, so the force of infection on "
        f"{states[flow.source]} is divided by the number in {counted} alone, not by the population. To divide by a "
        'population of N, write mixing = "mass-action" and divide each infectivity in `by` by N.'
    )


def _printable(line: str) -> str:
    """Without the control characters that could act on a terminal."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in line)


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
        return total + self._ages(cohorts)

    @staticmethod
    def _ages(cohorts: list[Cohort]) -> str:
        laws = list(dict.fromkeys(cohort.ages for cohort in cohorts))
        if all(law.end == 0 for law in laws):
            return ""
        return ", aged " + _some([f"{law.mean:g}" if law.sd == 0 else law_words(law) for law in laws], "; ")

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
            bands = flow.contacts.bands
            classes = "groups" if bands is None else f"bands of age from {_some([f'{edge:g}' for edge in bands])}"
            yield f"    Contacts between {len(flow.contacts.matrix)} {classes}; rows are those who may be infected."
            yield from (f"      {line}" for line in contact_words(self._system, flow))
        yield from self._modifiers(flow, flow.keep_age)

    def _transition(self, flow: TransitionFlow) -> Iterator[str]:
        yield f"  Transition from {self._system.states[flow.source]} {self._targets(flow)}."
        state, law = self._system.states[flow.source], self._by_group(flow.law, law_words)
        if self._system.structure.is_entered_with_age(flow.source) and any(one.rate is None for one in flow.law):
            yield f"    It happens at age: {law}"
            yield f"      People keep their age on entering {state}, so this is not the time that they spend there."
            yield "      If that was meant, drop keep_age from the flows into it, or use an exponential law."
        else:
            yield f"    It happens after a time in {state}: {law}"
        yield from self._modifiers(flow, flow.keep_age)

    def _birth(self, flow: BirthFlow) -> Iterator[str]:
        yield f"  Birth {self._targets(flow)}."
        if any(flow.rate):
            yield f"    Rate: {self._by_group(flow.rate, '{:.6g}'.format)}"
        for state, curves in flow.by:
            yield f"    Fertility of {self._system.states[state]}: {self._curves(curves)}"
        yield from self._modifiers(flow, False)

    def _modifiers(self, flow: Flow, keep_age: bool) -> Iterator[str]:
        if flow.forced:
            yield f"    Forcing in time: {self._curves(flow.forcing)}"
        if flow.crowded:
            yield f"    Crowding by the number P in {self._names(flow.among)}: {self._curves(flow.crowding)}"
        if keep_age:
            yield "    The age is kept."

    def _targets(self, flow: Flow) -> str:
        if flow.branches[0].target is None:
            return "out of the population"
        names = [self._system.states[branch.target or 0] for branch in flow.branches]
        if len(names) == 1:
            return f"to {names[0]}"
        shares = (branch.probability for branch in flow.branches)
        return "to " + " or ".join(f"{name} (chance {share:.6g})" for name, share in zip(names, shares, strict=True))

    def _curves(self, curves: tuple[Curve, ...]) -> str:
        return self._by_group(curves, lambda curve: curve.describe())

    def _by_group(self, values: Sequence[_T], words: Callable[[_T], str]) -> str:
        if len(set(values)) == 1:
            return words(values[0])
        shown = [
            f"{group}: {words(value)}" for group, value in zip(self._system.groups[:_LISTED], values, strict=False)
        ]
        return "; ".join(shown) + ("; ..." if len(values) > _LISTED else "")

    def _names(self, states: Sequence[int]) -> str:
        return ", ".join(self._system.states[state] for state in states)


def _some(items: Sequence[str], joint: str = ", ") -> str:
    return joint.join(items if len(items) <= _LISTED else [*items[: _LISTED - 2], "...", items[-1]])
