"""The `rates` of a model as linear parts joined by a few numbers, whatever the mesh.

The *drivers* u = ψ(y) follow from the weighted counts y. They are the forces of infection, the births to parents, and
the populations that crowding reads. Each flow has a *channel* for each group and band of age, whose rate is the flow's
curve of age times

    multiplier = forcing(t) × crowding(a driver) × (a driver, or 1).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.curves import Curve
from ...model.flows import BirthFlow, Flow, InfectionFlow, age_bands
from ...model.system import FlowSystem
from ...model.variants import carrying_states
from ...numerics.arrays import Array, Floats, Ints
from ..rates import ForceOfInfection, Rates
from ..undefined import Undefined
from .asymptotes import known_until, lasting_value, settling_point

FORCE, FERTILITY, POPULATION = range(3)
NO_DRIVE = -1


class Passage(NamedTuple):
    """A flow in one group. With bands it has `channel` and those after it."""

    flow: Flow
    group: int
    channel: int
    inflow: float = 0.0
    """For births, what the multiplier multiplies."""


class Coupling:
    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.carrying = sorted(carrying_states(system))
        self.rates = Rates(system)
        self.passages: list[Passage] = []
        self.forces: list[tuple[ForceOfInfection, Ints]] = []
        """Each with its drivers."""
        self._known: dict[int, int] = {}  # a weighted count, and the first driver that follows from it
        self._drives: list[tuple[int, int, int]] = []  # kind, the reading that it equals, group
        self._channels: list[tuple[int, int]] = []  # the drive that multiplies it, the drive that crowds it
        self._forcing: dict[Curve, list[int]] = {}
        self._crowding: dict[tuple[Curve, int], list[int]] = {}
        for flow in system.flows:
            for group in range(system.n_groups):
                self._add_flow(flow, group)
        self.kind, self._equals, self.drive_group = np.array(self._drives, dtype=int).reshape(-1, 3).T
        self.drive, self.crowd = np.array(self._channels, dtype=int).reshape(-1, 2).T
        self.n_drives, self.n_channels = len(self._drives), len(self._channels)

    def drives(self, readings: Floats) -> Floats:
        drives = readings[self._equals]
        for force, own in self.forces:
            drives[own] = force(readings)
        return drives

    def drive_slopes(self, readings: Floats) -> tuple[Ints, Ints, Floats]:
        """dψ/dy as rows, columns and values."""
        plain = np.flatnonzero(self.kind != FORCE)
        parts = [(plain, self._equals[plain], np.ones(len(plain)))]
        for force, own in self.forces:
            classes, counts, slopes = force.slopes(readings)
            parts.append((own[classes], counts, slopes))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def multipliers(self, drives: Floats, forcing: Floats) -> Floats:
        return forcing * self._crowded(drives) * np.append(drives, 1.0)[self.drive]

    def multiplier_slopes(self, drives: Floats, forcing: Floats) -> tuple[Floats, Floats]:
        """Each channel's derivative in its `drive` and in its `crowd`."""
        by_crowd = np.zeros(self.n_channels)
        for (curve, drive), channels in self._crowding.items():
            if drive != NO_DRIVE and drives[drive] > 0:
                less, more = curve(drives[drive] * np.array([1 - 1e-5, 1 + 1e-5]))
                by_crowd[channels] = (more - less) / (2e-5 * drives[drive])
        return forcing * self._crowded(drives), forcing * by_crowd * np.append(drives, 1.0)[self.drive]

    def forcing(self, times: Floats) -> Floats:
        """Shape (*times.shape, channels)."""
        values = np.empty((*times.shape, self.n_channels))
        for curve, channels in self._forcing.items():
            values[..., channels] = curve(times)[..., None]
        return values

    @cached_property
    def lasting_forcing(self) -> Floats:
        """Each channel's forcing in the long run: its mean over the period, or the value that it settles on."""
        values = np.empty(self.n_channels)
        for curve, channels in self._forcing.items():
            values[channels] = lasting_level(curve, self.system.period)
        return values

    @cached_property
    def varying(self) -> Array:
        """The channels whose forcing is not constant."""
        varying = np.zeros(self.n_channels, bool)
        for curve, channels in self._forcing.items():
            varying[channels] = curve.constant is None
        return varying

    def forcing_curves(self, channels: Array) -> list[Curve]:
        """The curves that force any of the marked channels and are not constant."""
        return [curve for curve, own in self._forcing.items() if curve.constant is None and channels[own].any()]

    @property
    def periodic(self) -> bool:
        return self.system.period is not None and bool(self.varying.any())

    @cached_property
    def uninfected(self) -> Array:
        """The channels that act in a population free of infection."""
        active = np.zeros(self.n_channels, bool)
        for flow, _, channel, inflow in self.passages:
            if isinstance(flow, BirthFlow):
                parents = {state for state, _ in flow.by} - set(self.carrying)
                active[channel] = bool(parents if self.drive[channel] != NO_DRIVE else inflow)
            elif not isinstance(flow, InfectionFlow):
                active[channel] = flow.source not in self.carrying  # type: ignore[attr-defined]
        return active

    @property
    def crowded(self) -> bool:
        """Whether the infection-free dynamics are nonlinear."""
        return bool((self.uninfected & (self.crowd != NO_DRIVE)).any())

    def _crowded(self, drives: Floats) -> Floats:
        values = np.empty(self.n_channels)
        for (curve, drive), channels in self._crowding.items():
            values[channels] = curve.constant if drive == NO_DRIVE else curve(max(drives[drive], 0.0))
        return values

    def _add_flow(self, flow: Flow, group: int) -> None:
        if isinstance(flow, InfectionFlow):
            first = self._force(flow) + flow.first_class(group)
            self._add_passage(flow, group, list(range(first, first + len(age_bands(flow.bands)))))
        elif isinstance(flow, BirthFlow):
            if flow.rate[group]:
                self._add_passage(flow, group, [NO_DRIVE], flow.rate[group])
            if flow.by:
                self._drives.append((FERTILITY, self.rates.fertility(flow, group), group))
                self._add_passage(flow, group, [len(self._drives) - 1], 1.0)
        else:
            self._add_passage(flow, group, [NO_DRIVE])

    def _add_passage(self, flow: Flow, group: int, drives: list[int], inflow: float = 0.0) -> None:
        crowding, first = flow.crowding[group], len(self._channels)
        crowd = self._population(flow.among) if crowding.constant is None else NO_DRIVE
        self._channels += [(drive, crowd) for drive in drives]
        self._forcing.setdefault(flow.forcing[group], []).extend(range(first, len(self._channels)))
        self._crowding.setdefault((crowding, crowd), []).extend(range(first, len(self._channels)))
        self.passages.append(Passage(flow, group, first, inflow))

    def _population(self, among: tuple[int, ...]) -> int:
        """Return the driver that is the population P of these states."""
        if (count := self.rates.population(among)) not in self._known:
            self._known[count] = len(self._drives)
            self._drives.append((POPULATION, count, -1))
        return self._known[count]

    def _force(self, flow: InfectionFlow) -> int:
        """Return the first of the drivers that are a flow's force of infection on each class."""
        force = self.rates.force_of_infection(flow)
        if (count := int(force.infectivity[0])) not in self._known:
            self._known[count] = len(self._drives)
            self.forces.append((force, len(self._drives) + np.arange(len(force.matrix))))
            self._drives += [(FORCE, row, -1) for row in force.infectivity]
        return self._known[count]


def lasting_level(curve: Curve, period: float | None) -> float:
    if curve.constant is not None:
        return curve.constant
    if period is not None:
        return float(curve.integral(period)) / period
    if math.isinf(settling_point(curve)) or math.isfinite(known_until(curve)):
        raise Undefined(
            "The forcing never settles and no period is declared, so there is no long run to take it in. "
            "If the forcing repeats, say so with `period`."
        )
    return lasting_value(curve, settling_point(curve))
