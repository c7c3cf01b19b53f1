"""When a solver gives up."""

from __future__ import annotations

import math

from ...model.errors import refuse
from ...model.flows import BirthFlow
from ...model.system import FlowSystem

BUDGET = 8e10
"""Work is counted, not timed, so that results repeat. Its unit is about a nanosecond."""
LARGEST = 1e200
"""A count beyond this is an explosion."""
LARGEST_CROWD = 1e30
"""Crowding curves are tabulated up to here at most."""


class TooFast(Exception):
    """A solver has no answer at all. `error` is what to tell the user if no other has one."""

    def __init__(self, system: FlowSystem, method: str, time: float | None) -> None:
        where = "" if time is None else f" (it got as far as t = {time:.4g})"
        rule = f"the {method} solver cannot follow this model for so long within its limits on time and memory{where}."
        remedy = "Shorten the run or slow the fastest flows" + ("." if method == "pde" else ', or use method="auto".')
        self.error = refuse("run.until", system.horizon, rule, remedy)


def stalled(system: FlowSystem, method: str, time: float, population: float) -> Exception:
    """What to raise when a solver cannot get past `time`, where it has reached this population."""
    explodes = any(_is_explosive(birth) for birth in system.births) and population >= 100 * max(system.population, 1.0)
    if not explodes and not (system.births and population == math.inf):
        return TooFast(system, method, time)
    rule = f"the population grows without bound near t = {time:.4g}."
    return refuse("run.until", system.horizon, rule, "Stop before then, or check the births and their crowding.")


def _is_explosive(birth: BirthFlow) -> bool:
    """Say whether births rise faster than the population at any size, as an explosion needs."""
    gain = 1.0 if birth.by else 1e3
    pairs = (curve([LARGEST_CROWD / 1e3, LARGEST_CROWD]) for curve in birth.crowding)
    return any(high > 1.01 * gain * low or high == math.inf for low, high in pairs)
