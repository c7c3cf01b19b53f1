"""What to do when hardly anyone is left: stop, or follow an infection through a trough."""

from __future__ import annotations

import math

import numpy as np

from ...model.flows import Flow
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .network import Network, causes

_LOW, _MIDDLE, _HIGH = 1e-130, 1e-110, 1e-90
_HOPELESS = 20_000.0


class Ending:
    """Nothing more happens once all who could move, or cause a move, are gone."""

    def __init__(self, network: Network) -> None:
        system = network.system
        states = {state for state, _ in causes(system)} | {flow.source for flow in system.transitions}
        self._restless = [network.column(group, state) for group in range(system.n_groups) for state in states]
        self._peaks, self._faded = np.zeros(len(self._restless)), math.exp(7 - network.depth)
        # Ages go on rising after all else has stopped.
        timeless = all(request.state in states for request in network.ages)
        self.possible = timeless and not any(any(birth.rate) for birth in system.births)

    def is_reached(self, records: Floats) -> bool:
        """By the last of some more records."""
        counts = records[:, self._restless]
        self._peaks = np.maximum(self._peaks, counts.max(axis=0))
        return self.possible and bool((counts[-1] <= self._faded * self._peaks).all())


class Trough:
    """Between outbreaks the infected can fall below the range of floating point, and still come back.

    So few affect nobody else, and their own equations are linear. So they can all be multiplied by a factor, which is
    taken back as they rise again. Between two looks they must not change more than about 1e70-fold.
    Cases that come from outside do not share the factor, so there is none until the last of those has come.
    """

    def __init__(self, system: FlowSystem) -> None:
        self._debt, self._closed = 0.0, _last_import(system)

    def factor(self, time: float, infected: float) -> float:
        """What to multiply the infected by, given how many there seem to be."""
        if time < self._closed or not infected > 0:
            return 1.0
        if not (infected < _LOW or (infected > _HIGH and self._debt)) or self._debt > _HOPELESS:
            return 1.0
        lift = max(math.log(_MIDDLE / infected), -self._debt)
        self._debt += lift
        return math.exp(lift)


def _last_import(system: FlowSystem) -> float:
    """The time from which the infected come from the infected alone, or inf."""
    infected = set(system.infected)
    flows: list[Flow] = [flow for flow in system.transitions if flow.source not in infected]
    flows += [flow for flow in system.births if any(flow.rate) or any(state not in infected for state, _ in flow.by)]
    forcings = {curve for flow in flows if infected & {to.target for to in flow.branches} for curve in flow.forcing}
    return max((c.settles if c.settles < math.inf and not c(c.settles) else math.inf for c in forcings), default=0.0)
