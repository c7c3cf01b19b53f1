"""The age families, and how finely each must know its members' ages.

Treating a block of width H as evenly filled errs in a rate by about H² ρ / 12 L, where L is the span of age over
which the rate changes by its own size and ρ is how fast the flow of entrants changes. So H may grow as √L. Widths
are counted in steps of the model's own time scale, and so shrink with the step in use, which keeps the order.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.curves import Curve
from ...model.flows import TransitionFlow
from ...model.laws import HazardLaw, Law, PointMasses
from ...model.system import FlowSystem
from ...numerics.arrays import Floats, Ints
from ..rates import band_edges, weighted_counts
from .layout import TOP_LEVEL

Bands = tuple[float, ...]

_CELLS_AN_E_FOLD = 64
_OF_THE_SPAN, _OF_AN_EDGE, _OF_THE_AGE, _TILT = 0.1, 0.015, 1 / 24, 0.2


@dataclass(frozen=True)
class Profile:
    """A curve of age, or a set of bands, as it is averaged over those of a block who are in one state."""

    shape: Curve | Bands
    point_masses: tuple[Law, ...] = ()
    """The state's laws that have point masses."""
    earliest: float = 0.0
    """The least age of anyone in the state."""

    def occupancy(self) -> tuple[Floats, Floats]:
        """Return the ages at which the state's share of a block jumps, and that share before, between and after."""
        ages = np.unique(np.concatenate([[self.earliest], *(law.point_masses[0] for law in self.point_masses)]))
        ages = ages[ages >= self.earliest]
        survival = np.prod([np.ones(len(ages)), *(law.survival(ages) for law in self.point_masses)], axis=0)
        return ages, np.append(0.0, survival)


@dataclass(frozen=True, eq=False)
class Family:
    """States between which people keep their age."""

    system: FlowSystem
    states: tuple[int, ...]

    def laws_of(self, state: int, group: int) -> tuple[Law, ...]:
        return tuple(flow.law[group] for flow in self.system.structure.exits(state))

    def profile(self, shape: Curve | Bands, state: int, groups: Iterable[int]) -> Profile:
        """Return a profile for these groups. A curve that jumps where people leave or enter is read on their side."""
        if isinstance(shape, Curve) and shape.constant is not None:
            return Profile(shape)
        first, *others = (self.laws_of(state, group) for group in groups)
        shared = tuple(law for law in first if isinstance(law, PointMasses) and all(law in laws for laws in others))
        return Profile(shape, shared, self._earliest[state])

    @cached_property
    def _earliest(self) -> dict[int, float]:
        """By state, the least age at which a flow leads to it."""
        earliest = dict.fromkeys(self.states, math.inf)
        for flow in self.system.flows:
            age = 0.0
            if isinstance(flow, TransitionFlow) and flow.keep_age:
                age = min(law.point_masses[0][0] if len(law.point_masses[0]) else 0.0 for law in flow.law)
            for state in set(earliest).intersection(flow.targets):
                earliest[state] = min(earliest[state], age)
        return {state: age if age < math.inf else 0.0 for state, age in earliest.items()}

    @cached_property
    def laws(self) -> list[Law]:
        exits = self.system.structure.exits
        return list({law: None for state in self.states for flow in exits(state) for law in flow.law})

    @cached_property
    def curves_by_state(self) -> dict[int, list[Curve]]:
        """By state, the curves of age that are read for it."""
        system = self.system
        found = [(flow.source, flow.susceptibility) for flow in system.infections]
        found += weighted_counts(*system.flows)
        return {
            state: list({curve: None for owner, curves in found if owner == state for curve in curves})
            for state in self.states
        }

    @cached_property
    def curves(self) -> list[Curve]:
        return list({curve: None for curves in self.curves_by_state.values() for curve in curves})

    @cached_property
    def bands(self) -> list[Bands]:
        """The inner edges of each set of bands that its members are sorted into."""
        edges = (band_edges(flow) for flow in self.system.infections if flow.banded_states & set(self.states))
        return [bands for bands in dict.fromkeys(edges) if bands is not None]

    @property
    def is_independent(self) -> bool:
        """Whether it is one state, left only by plain laws that restart the age, and read by no curve of age."""
        state, *others = self.states
        infected = any(flow.source == state for flow in self.system.infections)
        plain = not any(flow.forced or flow.crowded or flow.keep_age for flow in self.system.structure.exits(state))
        return plain and not (others or infected or self.bands or any(c.constant is None for c in self.curves))

    @cached_property
    def marks(self) -> Floats:
        """The ages at which someone changes state or band for certain, or by a point mass."""
        point_masses = (law.point_masses[0] for law in self.laws)
        marks = np.unique(np.concatenate([*self.bands, *point_masses, [law.end for law in self.laws]]))
        return marks[np.isfinite(marks)]

    @cached_property
    def settles(self) -> float | None:
        """The age from which age does not matter, or None if it never did.

        A pool would lose track of which of several states its old members are in, so those never settle.
        """
        if len(self.states) > 1:
            return math.inf
        ages = [*self.marks, *(curve.settles for curve in self.curves if curve.constant is None)]
        ages += [settling(law) for law in self.laws if law.rate is None]
        return max(ages, default=None)

    def plateaus(self, reach: float, shortest: float) -> Floats:
        """Return the first and last ages of the spans in which no rate changes, as (spans, 2)."""
        laws = [law for law in self.laws if law.rate is None and not isinstance(law, PointMasses)]
        if not all(isinstance(law, HazardLaw) for law in laws):
            return np.empty((0, 2))
        curves = [*self.curves, *(law.curve for law in laws if isinstance(law, HazardLaw))]
        tables = [curve.table(reach) for curve in curves if curve.constant is None]
        edges = np.unique(np.concatenate([[0.0, np.inf], self.marks, *(table.edges for table in tables)]))
        flat = np.diff(edges) >= shortest
        for table in tables:
            sloping = np.append(table.coefficients[:, 1:].any(axis=1), table.edges[-1] >= reach)
            flat &= ~sloping[np.searchsorted(table.edges, edges[:-1], side="right") - 1]
        return np.column_stack([edges[:-1], edges[1:]])[flat]

    def resolution(self, base: float, fastest_rate: float, reach: float) -> tuple[Floats, Ints]:
        """Return rising ages from 0, and from each on the highest level of a block.

        base: the step that suits the model. fastest_rate: the model's own.
        """
        far = np.arange(max(math.ceil(_CELLS_AN_E_FOLD * math.log(reach / base / _CELLS_AN_E_FOLD)), 0) + 2)
        edges = base * np.append(np.arange(_CELLS_AN_E_FOLD), _CELLS_AN_E_FOLD * np.exp(far / _CELLS_AN_E_FOLD))
        edges = np.append(edges[edges < reach * (1 - 1 / _CELLS_AN_E_FOLD)], reach)
        widths = np.minimum(self._smooth_widths(edges, fastest_rate), self._mixing_widths(edges))
        ages = np.unique(np.concatenate([edges[:-1], self.marks, self.marks + base / 64]))
        widths = widths[np.minimum(np.searchsorted(edges, ages, side="right"), len(widths)) - 1]
        for bands in self.bands:
            gaps, at = np.diff([0.0, *bands, math.inf]), np.searchsorted(ages, bands)
            widths[at] = np.min([widths[at], _OF_AN_EDGE * ages[at], gaps[:-1] / 4, gaps[1:] / 4], axis=0)
        widths[np.isin(ages, [law.end for law in self.laws])] = 0.0
        levels = np.log2(np.clip(widths / base, 1.0, 2.0**TOP_LEVEL)).astype(np.int64)
        changes = np.append(True, levels[1:] != levels[:-1]) & (ages <= reach)
        return ages[changes], levels[changes]

    def _smooth_widths(self, edges: Floats, fastest_rate: float) -> Floats:
        """Return, by cell, the widest block that the rates allow. Where few are left, more error is let through."""
        widths = np.full(len(edges) - 1, np.inf)
        for state in self.states:
            kinds = {self.laws_of(state, group) for group in range(self.system.n_groups)}
            left = self._left(state, edges[:-1])
            rates = [_hazards(law, edges) for law in {law for laws in kinds for law in laws} if law.rate is None]
            rates += [_heights(curve, edges, left) for curve in self.curves_by_state[state] if curve.constant is None]
            for values, typical in rates:
                span = _spans(values, typical, edges)
                loose = span / np.sqrt(np.maximum(left, 1e-12))
                tilted = np.sqrt(_TILT * loose / fastest_rate) if self._has_bursts else np.inf
                capped = np.maximum(_OF_THE_SPAN * span, edges[:-1] / 4)
                widths = np.minimum(widths, np.minimum(np.minimum(_OF_THE_SPAN * loose, tilted), capped))
        return widths

    def _mixing_widths(self, edges: Floats) -> Floats:
        """Return, by cell, the widest block given that who is in which of several states also varies with age."""
        if len(self.states) == 1:
            return np.full(len(edges) - 1, np.inf)
        firsts = [*self.marks[self.marks > 0][:1], edges[-1] / 2]
        firsts += [1 / _hazards(law, edges)[1] for law in self.laws if law.rate is None]
        return _OF_THE_AGE * (edges[:-1] + min(firsts) / 2)

    def _left(self, state: int, ages: Floats) -> Floats:
        """Return a bound on the share of entrants who reach each age."""
        left = np.ones(len(ages))
        old = any(cohort.state == state and cohort.ages.survival(0.0) > 0 for cohort in self.system.initial)
        if not (old or self.system.structure.is_entered_with_age(state)):
            for flow in self.system.structure.exits(state):
                if not (flow.forced or flow.crowded):
                    left *= np.max([law.survival(ages) for law in set(flow.law)], axis=0)
        return left

    @cached_property
    def _has_bursts(self) -> bool:
        """Whether its entrants may come as unevenly as the model's fastest rate allows."""
        system = self.system
        movers = [flow for flow in system.structure.moves if not flow.keep_age]
        entries = [*movers, *(flow for flow in system.births if flow.forced)]
        return any(target in self.states for flow in entries for target in flow.targets)


def settling(law: Law) -> float:
    """Return the age from which a law's hazard is known not to change."""
    if isinstance(law, PointMasses):
        return float(law.ages.max(initial=0.0))
    return law.curve.settles if isinstance(law, HazardLaw) else law.end


def spent(law: Law, ages: Floats) -> Floats:
    """Return −log survival, point masses included."""
    if not isinstance(law, PointMasses):
        return law.cumulative_hazard(ages)
    with np.errstate(divide="ignore"):
        return -np.log(law.survival(ages))


def _hazards(law: Law, edges: Floats) -> tuple[Floats, float]:
    """Return the mean hazard in each cell, 0 from the law's end on, and one over a typical duration."""
    levels = spent(law, edges)
    ended = np.isinf(levels)
    levels = np.where(ended, levels[~ended].max(initial=0.0), levels)
    longest = edges[min(int(np.searchsorted(np.where(ended, np.inf, levels), 1.0)), len(edges) - 1)]
    return np.diff(levels) / np.diff(edges), 1 / max(longest, edges[1])


def _heights(curve: Curve, edges: Floats, left: Floats) -> tuple[Floats, float]:
    """Return the curve's mean in each cell, and the height at which it does most of its work."""
    means = np.diff(curve.integral(edges)) / np.diff(edges)
    work = means * left * np.diff(edges)
    return means, float(work @ means / work.sum()) if work.sum() > 0 else 0.0


def _spans(values: Floats, typical: float, edges: Floats) -> Floats:
    """Return, by cell, the span of age over which the values change by their own size."""
    size = np.maximum(np.maximum(values[:-1], values[1:]), typical)
    change = np.abs(np.diff(values))
    between = np.divide(size * np.diff(edges)[1:], change, out=np.full(len(change), np.inf), where=change > 1e-9 * size)
    return np.minimum(np.append(between, np.inf), np.append(np.inf, between))
