"""The root of a function that is costly, and whose slope is roughly known."""

from __future__ import annotations

from collections.abc import Callable


def secant(
    function: Callable[[float], float], start: float, slope: float, *, tolerance: float, longest_step: float
) -> float | None:
    """Return the root of a monotone function by the secant method, or None if the steps do not settle.

    scipy's secant method neither takes a first slope nor limits its steps. A measured slope of the wrong sign is put
    down to rounding, and the last one is kept.
    """
    point, value = start, function(start)
    for _ in range(40):
        step = min(max(-value / slope, -longest_step), longest_step)
        if not abs(step) > tolerance:
            return point + step if abs(step) <= tolerance else None  # A NaN has no root.
        point, before = point + step, value
        value = function(point)
        if (value - before) / step * slope > 0:
            slope = (value - before) / step
    return None
