"""A flow model as linear parts joined by a few numbers, whatever the discretisation.

Readings y are sums over the population: infectivity, fertility and heads. Drives u = ψ(y) are the forces of
infection, the births to parents, and the heads that crowding reads. Each flow has a channel for each group
and band, whose rate is its curve of age times

    multiplier = forcing(t) × crowding(a drive) × (a drive, or 1).
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.curves import ONE, Curve, digest
from ...model.system import BirthFlow, Flow, FlowSystem, InfectionFlow
from ...model.variants import carrying_states
from ...numerics.arrays import Array, Floats, Ints, floats
from ..undefined import Undefined
from .limits import known_until, lasting_value, settling_point

FORCE, FERTILITY, HEADS = range(3)
NO_DRIVE = -1


class Reading(NamedTuple):
    """Adds curve(age) for each one in a state and group to `row`, or with bands to `row` + their band."""

    row: int
    group: int
    state: int
    curve: Curve
    bands: Floats | None = None


class Passage(NamedTuple):
    """A flow in one group. With bands it has `channel` and those after it."""

    flow: Flow
    group: int
    channel: int
    inflow: float = 0.0
    """For births, what the multiplier multiplies."""


class Force(NamedTuple):
    """drives = matrix × infectivity, each term over its heads unless `heads` is None. All three are indices."""

    drives: Ints
    matrix: Floats
    infectivity: Ints
    heads: Ints | None


class Wiring:
    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.carrying = sorted(carrying_states(system))
        self.readings: list[Reading] = []
        self.passages: list[Passage] = []
        self.forces: list[Force] = []
        self.n_readings = 0
        self._known: dict[Hashable, int] = {}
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
        for force in self.forces:
            drives[force.drives] = force.matrix @ (readings[force.infectivity] * _per_head(force, readings))
        return drives

    def drive_slopes(self, readings: Floats) -> tuple[Ints, Ints, Floats]:
        """dψ/dy as rows, columns and values."""
        plain = np.flatnonzero(self.kind != FORCE)
        parts = [(plain, self._equals[plain], np.ones(len(plain)))]
        for force in self.forces:
            i, j = np.nonzero(force.matrix)
            share = _per_head(force, readings)
            parts.append((force.drives[i], force.infectivity[j], force.matrix[i, j] * share[j]))
            if force.heads is not None:
                dilution = -readings[force.infectivity] * share * share
                parts.append((force.drives[i], force.heads[j], force.matrix[i, j] * dilution[j]))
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
            first, contacts = self._force(flow), flow.contacts
            if contacts is None or contacts.bands is None:
                self._add_passage(flow, group, [first + (group if contacts else 0)])
            else:
                self._add_passage(flow, group, list(range(first, first + len(contacts.bands))))
        elif isinstance(flow, BirthFlow):
            if flow.rate[group]:
                self._add_passage(flow, group, [NO_DRIVE], flow.rate[group])
            if flow.by:
                row = self._rows(1)[0]
                self.readings += [Reading(row, group, state, curves[group]) for state, curves in flow.by]
                self._drives.append((FERTILITY, row, group))
                self._add_passage(flow, group, [len(self._drives) - 1], 1.0)
        else:
            self._add_passage(flow, group, [NO_DRIVE])

    def _add_passage(self, flow: Flow, group: int, drives: list[int], inflow: float = 0.0) -> None:
        crowding, first = flow.crowding[group], len(self._channels)
        crowd = self._heads(flow.among) if crowding.constant is None else NO_DRIVE
        self._channels += [(drive, crowd) for drive in drives]
        self._forcing.setdefault(flow.forcing[group], []).extend(range(first, len(self._channels)))
        self._crowding.setdefault((crowding, crowd), []).extend(range(first, len(self._channels)))
        self.passages.append(Passage(flow, group, first, inflow))

    def _heads(self, among: tuple[int, ...]) -> int:
        if among not in self._known:
            row, groups = self._rows(1)[0], range(self.system.n_groups)
            self.readings += [Reading(row, group, state, ONE) for group in groups for state in among]
            self._known[among] = len(self._drives)
            self._drives.append((HEADS, row, -1))
        return self._known[among]

    def _force(self, flow: InfectionFlow) -> int:
        """The first of a flow's forces, which it shares with the flows that have the same infectives and mixing."""
        if flow not in self._known:
            contacts = flow.contacts
            mixing = contacts and (digest(contacts.matrix), None if contacts.bands is None else digest(contacts.bands))
            key = (flow.by, mixing, flow.frequency and flow.among)
            if key not in self._known:
                self._known[key] = len(self._drives)
                self._add_force(flow)
            self._known[flow] = self._known[key]
        return self._known[flow]

    def _add_force(self, flow: InfectionFlow) -> None:
        matrix, bands = (flow.contacts.matrix, flow.contacts.bands) if flow.contacts else (np.ones((1, 1)), None)
        size, first = len(matrix), len(self._drives)
        infectivity, heads = self._rows(size), self._rows(size) if flow.frequency else None
        for group in range(self.system.n_groups):
            own = group if flow.contacts and bands is None else 0
            self.readings += [Reading(infectivity[own], group, state, by[group], bands) for state, by in flow.by]
            if heads is not None:
                self.readings += [Reading(heads[own], group, state, ONE, bands) for state in flow.among]
        self._drives += [(FORCE, row, -1) for row in infectivity]
        self.forces.append(Force(first + np.arange(size), matrix, infectivity, heads))

    def _rows(self, count: int) -> Ints:
        self.n_readings += count
        return np.arange(self.n_readings - count, self.n_readings)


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


def _per_head(force: Force, readings: Floats) -> Floats:
    if force.heads is None:
        return np.ones(len(force.drives))
    heads = floats(readings[force.heads])
    return np.divide(1.0, heads, out=np.zeros(len(heads)), where=heads > 0)
