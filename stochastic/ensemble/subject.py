"""What the runs of a checkpoint are of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...model.scenario import Scenario, resolved
from ...model.system import System


@dataclass(frozen=True)
class Subject:
    system: System
    """Settled, as the engine has it."""
    method: str = "exact"
    scenarios: tuple[Scenario, ...] = ()
    """One, or the two sides of a contrast. Without any, the runs are known by the system alone."""
    settle: Callable[[Scenario], System] = resolved

    @property
    def sides(self) -> tuple[System, ...]:
        return getattr(self.system, "sides", (self.system,))
