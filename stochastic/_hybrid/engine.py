"""The hybrid, as an ensemble sees it. `kernel` describes the scheme."""

from __future__ import annotations

from .._leap.engine import LeapEngine
from .layout import MANY
from .workspace import HybridWorkspace

_SECONDS_A_PERSON = 4e-7


class HybridEngine(LeapEngine):
    """Exact while the infected are few, at the start and in every trough, and the leap between."""

    _workspace = HybridWorkspace

    @property
    def cost(self) -> float:
        return super().cost + _SECONDS_A_PERSON * min(self._plan.system.population, 4 * MANY)
