"""From a scenario to the system that engines see: `r0` and equilibrium starts are worked out here."""

from __future__ import annotations

import inspect
import warnings
from functools import lru_cache

from ..model.description import divisor_doubt
from ..model.errors import SakinoWarning
from ..model.scenario import Scenario, resolved
from ..model.system import System
from .table import require


def settled(scenario: Scenario, *, warn: bool = True) -> System:
    """Return the system that engines see. The scenario's warnings are raised at each call, unless `warn` is False."""
    if warn:
        warn_user(*scenario_warnings(scenario))
    return _settled(resolved(scenario))[0]


def scenario_warnings(scenario: Scenario) -> tuple[str, ...]:
    """Return the doubts about a scenario that go with every result of it, without raising them."""
    system = resolved(scenario)
    infections = system.structure.infections
    doubts = (divisor_doubt(flow, {other.source for other in infections}, system.states) for flow in infections)
    return (*dict.fromkeys(filter(None, doubts)), *_settled(system)[1])


@lru_cache(maxsize=16)
def _settled(system: System) -> tuple[System, tuple[str, ...]]:
    return (system, ()) if system.is_settled else require("settle", system).load()(system)


def warn_user(*sentences: str) -> None:
    """Raise warnings at the line of the first caller outside sakino, where Python shows a repeated one once."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sakino."):
        frame, level = frame.f_back, level + 1
    for sentence in sentences:
        warnings.warn(sentence, SakinoWarning, stacklevel=level)
