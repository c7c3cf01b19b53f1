"""From a scenario to the system that engines see: `r0` and equilibrium starts are worked out here."""

from __future__ import annotations

from functools import lru_cache

from ..model._pairs import PairSystem
from ..model._scenario import Scenario, resolved
from ..model._system import FlowSystem, System


def settled(scenario: Scenario) -> System:
    return _settled(resolved(scenario))


@lru_cache(maxsize=16)
def _settled(system: System) -> System:
    if isinstance(system, FlowSystem) and (system.r0 is not None or system.start is not None):
        from ..deterministic._analysis.settle import settle

        return settle(system)
    if isinstance(system, PairSystem) and system.pair_off:
        from ..deterministic._pairs.equilibrium import pair_off

        return pair_off(system)
    return system
