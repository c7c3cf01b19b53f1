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
from ...model.flows import AnyFlow, BirthFlow, InfectionFlow, TransitionFlow, age_bands
from ...model.system import FlowSystem
from ...model.variants import carrying_states
from ...numerics.arrays import Array, Floats, Ints, floats
from ..rates import ForceOfInfection, Rates
from ..undefined import Undefined
from .asymptotes import known_until, lasting_value, settling_point

FORCE, FERTILITY, POPULATION = range(3)
NO_DRIVER = -1


class FlowChannels(NamedTuple):
    """A flow in one group. With bands it has `channel` and those after it."""

    flow: AnyFlow
    group: int
    channel: int
    inflow: float = 0.0
    """For births, what the multiplier multiplies."""


class Coupling:
    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.carrying = sorted(carrying_states(system))
        self.rates = Rates(system)
        self.flow_channels: list[FlowChannels] = []
        self.forces: list[tuple[ForceOfInfection, Ints]] = []
        """Each with its drivers."""
        self._known: dict[int, int] = {}  # a weighted count, and the first driver that follows from it
        self._drivers: list[tuple[int, int, int]] = []  # kind, the weighted count that it equals, group
        self._channels: list[tuple[int, int]] = []  # the driver that multiplies it, the driver that its crowding takes
        self._forcing: dict[Curve, int] = {}  # each distinct curve, and its number
        self._forced_by: list[int] = []  # by channel
        self._crowding: dict[tuple[Curve, int], list[int]] = {}
        for flow in system.flows:
            for group in range(system.n_groups):
                self._add_flow(flow, group)
        self.kind, self._equals, self.driver_group = np.array(self._drivers, dtype=int).reshape(-1, 3).T
        self.driver, self.crowded_by = self.both_drivers = np.array(self._channels, dtype=int).reshape(-1, 2).T
        self.n_drivers, self.n_channels = len(self._drivers), len(self._channels)

    def drivers(self, weighted: Floats) -> Floats:
        drivers = weighted[self._equals]
        for force, own in self.forces:
            drivers[own] = force(weighted)
        return drivers

    def driver_slopes(self, weighted: Floats) -> tuple[Ints, Ints, Floats]:
        """Return dψ/dy as rows, columns and values."""
        plain = np.flatnonzero(self.kind != FORCE)
        parts = [(plain, self._equals[plain], np.ones(len(plain)))]
        for force, own in self.forces:
            classes, counts, slopes = force.slopes(weighted)
            parts.append((own[classes], counts, slopes))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def multipliers(self, drivers: Floats, forcing: Floats) -> Floats:
        return forcing * self._crowded(drivers) * np.append(drivers, 1.0)[self.driver]

    def multiplier_slopes(self, drivers: Floats, forcing: Floats) -> tuple[Floats, Floats]:
        """Return each channel's derivative in its `driver` and in its `crowded_by`."""
        by_crowd = np.zeros(self.n_channels)
        for (curve, driver), channels in self._crowding.items():
            if driver != NO_DRIVER and drivers[driver] > 0:
                less, more = curve(drivers[driver] * np.array([1 - 1e-5, 1 + 1e-5]))
                by_crowd[channels] = (more - less) / (2e-5 * drivers[driver])
        return forcing * self._crowded(drivers), forcing * by_crowd * np.append(drivers, 1.0)[self.driver]

    def forcing(self, times: Floats) -> Floats:
        """Return each channel's forcing at these times, in a last axis."""
        values = floats([curve(times) for curve in self._forcing]).reshape(len(self._forcing), *times.shape)
        return np.moveaxis(values, 0, -1).take(self._forced_by, axis=-1)

    @cached_property
    def lasting_forcing(self) -> Floats:
        """Each channel's forcing in the long run: its mean over the period, or the value that it settles on."""
        return floats([lasting_level(curve, self.system.period) for curve in self._forcing])[self._forced_by]

    @cached_property
    def varying(self) -> Array:
        """The channels whose forcing is not constant."""
        return np.array([curve.constant is None for curve in self._forcing], bool)[self._forced_by]

    def forcing_curves(self, channels: Array) -> list[Curve]:
        """Return the curves that force any of the marked channels and are not constant."""
        used = np.compress(channels & self.varying, self._forced_by)
        return [curve for curve, number in self._forcing.items() if number in used]

    @property
    def periodic(self) -> bool:
        return self.system.period is not None and bool(self.varying.any())

    @cached_property
    def uninfected(self) -> Array:
        """The channels that act in a population free of infection."""
        active = np.zeros(self.n_channels, bool)
        for flow, _, channel, inflow in self.flow_channels:
            if isinstance(flow, BirthFlow):
                parents = {state for state, _ in flow.by} - set(self.carrying)
                active[channel] = bool(parents if self.driver[channel] != NO_DRIVER else inflow)
            elif isinstance(flow, TransitionFlow):
                active[channel] = flow.source not in self.carrying
        return active

    @property
    def crowded(self) -> bool:
        """Whether the infection-free dynamics are nonlinear."""
        return bool((self.uninfected & (self.crowded_by != NO_DRIVER)).any())

    def _crowded(self, drivers: Floats) -> Floats:
        values = np.empty(self.n_channels)
        for (curve, driver), channels in self._crowding.items():
            values[channels] = curve.constant if driver == NO_DRIVER else curve(max(drivers[driver], 0.0))
        return values

    def _add_flow(self, flow: AnyFlow, group: int) -> None:
        if isinstance(flow, InfectionFlow):
            first = self._force(flow) + flow.first_class(group)
            self._add_channels(flow, group, list(range(first, first + len(age_bands(flow.bands)))))
        elif isinstance(flow, BirthFlow):
            if flow.rate[group]:
                self._add_channels(flow, group, [NO_DRIVER], flow.rate[group])
            if flow.by:
                self._drivers.append((FERTILITY, self.rates.fertility(flow, group), group))
                self._add_channels(flow, group, [len(self._drivers) - 1], 1.0)
        else:
            self._add_channels(flow, group, [NO_DRIVER])

    def _add_channels(self, flow: AnyFlow, group: int, drivers: list[int], inflow: float = 0.0) -> None:
        crowding, first = flow.crowding[group], len(self._channels)
        crowded_by = self._population(flow.among) if crowding.constant is None else NO_DRIVER
        self._channels += [(driver, crowded_by) for driver in drivers]
        self._forced_by += [self._forcing.setdefault(flow.forcing[group], len(self._forcing))] * len(drivers)
        self._crowding.setdefault((crowding, crowded_by), []).extend(range(first, len(self._channels)))
        self.flow_channels.append(FlowChannels(flow, group, first, inflow))

    def _population(self, among: tuple[int, ...]) -> int:
        """Return the driver that is the population P of these states."""
        if (count := self.rates.population(among)) not in self._known:
            self._known[count] = len(self._drivers)
            self._drivers.append((POPULATION, count, -1))
        return self._known[count]

    def _force(self, flow: InfectionFlow) -> int:
        """Return the first of the drivers that are a flow's force of infection on each class."""
        force = self.rates.force_of_infection(flow)
        if (count := int(force.infectivity[0])) not in self._known:
            self._known[count] = len(self._drivers)
            self.forces.append((force, len(self._drivers) + np.arange(len(force.matrix))))
            self._drivers += [(FORCE, row, -1) for row in force.infectivity]
        return self._known[count]


def lasting_level(curve: Curve, period: float | None) -> float:
    """Return a forcing's level in the long run: its mean over the period, or the value that it settles on."""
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
