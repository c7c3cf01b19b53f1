"""The limits of the solvers: on their work, and on counts that grow without bound or fade to nothing."""

from __future__ import annotations

import math

import numpy as np

from ...model.errors import refuse
from ...model.flows import BirthFlow, Flow
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .network import Network

BUDGET = 8e10
"""Work is counted, not timed, so that results repeat. Its unit is about a nanosecond."""
LARGEST = 1e200
"""A count beyond this is an explosion."""
LARGEST_TABULATED = 1e30
"""Crowding curves are tabulated up to here at most."""
_LOW, _MIDDLE, _HIGH = 1e-130, 1e-110, 1e-90
_LARGEST_DEBT = 20_000.0


class TooFast(Exception):
    """A solver has no answer at all. `error` is what to tell the user if no other has one."""

    def __init__(self, system: FlowSystem, method: str, time: float | None) -> None:
        where = "" if time is None else f" (it got as far as t = {time:.4g})"
        rule = f"the {method} solver cannot follow this model for so long within its limits on time and memory{where}."
        remedy = "Shorten the run or slow the fastest flows" + ("." if method == "pde" else ', or use method="auto".')
        self.error = refuse("run.until", system.horizon, rule, remedy)


def stalled(system: FlowSystem, method: str, time: float, population: float) -> Exception:
    """Return the error for a solver that cannot get past `time`, where it has reached this population."""
    explodes = any(_is_explosive(birth) for birth in system.births) and population >= 100 * max(system.population, 1.0)
    if not explodes and not (system.births and population == math.inf):
        return TooFast(system, method, time)
    rule = f"the population grows without bound near t = {time:.4g}."
    return refuse("run.until", system.horizon, rule, "Stop before then, or check the births and their crowding.")


def _is_explosive(birth: BirthFlow) -> bool:
    """Say whether births rise faster than the population at any size, as an explosion needs."""
    gain = 1.0 if birth.by else 1e3
    pairs = (curve([LARGEST_TABULATED / 1e3, LARGEST_TABULATED]) for curve in birth.crowding)
    return any(high > 1.01 * gain * low or high == math.inf for low, high in pairs)


class Ending:
    """Detects the end of a run: nothing more happens once all who could move, or cause a move, are gone."""

    def __init__(self, network: Network) -> None:
        system = network.system
        states = {state for flow in system.flows for state, _ in flow.by}
        states |= {flow.source for flow in system.transitions}
        self._active = [network.column(group, state) for group in range(system.n_groups) for state in states]
        self._peaks, self._faded = np.zeros(len(self._active)), math.exp(7 - network.depth)
        # Ages go on rising after all else has stopped.
        timeless = all(request.state in states for request in network.ages)
        self.possible = timeless and not any(any(birth.rate) for birth in system.births)

    def is_reached(self, records: Floats) -> bool:
        """Take in the next records, and say whether nothing more can happen after the last of them."""
        counts = records[:, self._active]
        self._peaks = np.maximum(self._peaks, counts.max(axis=0))
        return self.possible and bool((counts[-1] <= self._faded * self._peaks).all())


class Trough:
    """Rescales the infected between outbreaks, when they can fall below the range of floats and still come back.

    So few affect nobody else, and their own equations are linear. So they can all be multiplied by a factor, which is
    taken back as they rise again. Between two looks they must not change more than about 1e70-fold.
    Cases that come from outside do not share the factor, so there is none until the last of those has come.
    """

    def __init__(self, network: Network) -> None:
        self._debt, self._closed = 0.0, _last_import(network.system) if network.may_resurge else math.inf

    def factor(self, time: float, infected: float) -> float:
        """Return the factor to multiply the infected by, given their number as it is scaled so far."""
        if time < self._closed or not infected > 0:
            return 1.0
        if not (infected < _LOW or (infected > _HIGH and self._debt)) or self._debt > _LARGEST_DEBT:
            return 1.0
        lift = max(math.log(_MIDDLE / infected), -self._debt)
        self._debt += lift
        return math.exp(lift)


def _last_import(system: FlowSystem) -> float:
    """Return the time from which the infected come from the infected alone, or inf."""
    infected = set(system.infected)
    flows: list[Flow] = [flow for flow in system.transitions if flow.source not in infected]
    flows += [flow for flow in system.births if any(flow.rate) or any(state not in infected for state, _ in flow.by)]
    forcings = {curve for flow in flows if infected & set(flow.targets) for curve in flow.forcing}
    return max((c.settles if c.settles < math.inf and not c(c.settles) else math.inf for c in forcings), default=0.0)
