"""What to do when hardly anyone is left: stop, or follow an infection through a trough."""

from __future__ import annotations

import math

import numpy as np

from ...model._arrays import Floats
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
    """

    def __init__(self) -> None:
        self._debt = 0.0

    def factor(self, infected: float) -> float:
        """What to multiply the infected by, given how many there seem to be."""
        if not infected > 0 or not (infected < _LOW or (infected > _HIGH and self._debt)) or self._debt > _HOPELESS:
            return 1.0
        lift = max(math.log(_MIDDLE / infected), -self._debt)
        self._debt += lift
        return math.exp(lift)
