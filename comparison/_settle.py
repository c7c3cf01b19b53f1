"""From a scenario to the system that engines see: `r0` and an equilibrium start are worked out here."""

from __future__ import annotations

from functools import lru_cache

from ..model._scenario import Scenario, resolved
from ..model._system import FlowSystem, System


def settled(scenario: Scenario) -> System:
    system = resolved(scenario)
    if isinstance(system, FlowSystem) and (system.r0 is not None or system.start is not None):
        return _settled(system)
    return system


@lru_cache(maxsize=16)
def _settled(system: FlowSystem) -> FlowSystem:
    from ..deterministic._analysis.settle import settle

    return settle(system)
