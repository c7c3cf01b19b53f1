"""The hybrid, as an ensemble sees it. `kernel` describes the scheme."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Floats
from ..tau_leap.couplings import coupled_flows
from ..tau_leap.engine import LeapEngine
from ..tau_leap.families import bands_of
from .layout import MANY
from .workspace import HybridWorkspace, comes_singly, tracked_states

_SECONDS_A_PERSON = 4e-7


class HybridEngine(LeapEngine):
    """Exact while the infected are few, at the start and in every trough, and the leap between."""

    _workspace = HybridWorkspace

    @property
    def cost(self) -> float:
        return super().cost + _SECONDS_A_PERSON * min(self._plan.system.population, 4 * MANY)

    def step_error(self, means: Floats, runs: int) -> Floats:
        """The leap's, but for the first rows if they are of individuals and nothing else moves.

        The infected are taken to be individuals until their mean, or all the moves so far, are too many for that.
        """
        system, errors = self._plan.system, super().step_error(means, runs)
        tracked = tracked_states(system)
        movers = {flow.source for flow in system.transitions}
        movers |= {state for flow in coupled_flows(system) for state, _ in flow.by}
        aged = any(bands_of(flow) or any(c.constant is None for c in flow.susceptibility) for flow in system.infections)
        arrivals = any(any(flow.rate) and not comes_singly(flow, self._plan) for flow in system.births)
        if movers <= tracked and not (aged or arrivals):
            errors[np.maximum.accumulate(means[:, list(tracked)].sum(axis=1)) <= MANY] = 0.0
        return errors
