"""Troughs deeper than floating point goes.

Between outbreaks the mean field's infected can fall below 1e-308 and still come back. So few affect nobody else, and
their own equations are linear, so they can all be multiplied by a factor, which is taken back as they rise again.
"""

from __future__ import annotations

import math

_LOW, _MIDDLE, _HIGH = 1e-130, 1e-110, 1e-90
_HOPELESS = 20_000.0


class Trough:
    """Between two looks the infected must not change by more than about 1e70 times."""

    def __init__(self) -> None:
        self._debt = 0.0

    def factor(self, infected: float) -> float:
        """What to multiply the infected by, given how many there seem to be."""
        if not infected > 0 or not (infected < _LOW or (infected > _HIGH and self._debt)) or self._debt > _HOPELESS:
            return 1.0
        lift = max(math.log(_MIDDLE / infected), -self._debt)
        self._debt += lift
        return math.exp(lift)
