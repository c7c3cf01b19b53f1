"""Which simulator serves which method and kind of model."""

from __future__ import annotations

from ...model.errors import refuse
from ...model.system import FlowSystem, System
from ..runtime.engine import Engine, Request

METHODS = ("exact", "leap", "hybrid")


def make_engine(system: System, method: str, request: Request, step: float | None = None) -> Engine:
    """Each engine's module is imported only when it is asked for."""
    system.require_whole_counts()
    if not isinstance(system, FlowSystem):
        return _pair_engine(system, method, request)
    if method == "leap":
        from ..tau_leap.engine import LeapEngine

        return LeapEngine(system, request, step)
    if method == "hybrid":
        from ..hybrid.engine import HybridEngine

        return HybridEngine(system, request, step)
    from ..gillespie.engine import ExactEngine

    return ExactEngine(system, request)


def _pair_engine(system: System, method: str, request: Request) -> Engine:
    from ...model.pairs import PairSystem

    assert isinstance(system, PairSystem)
    if method != "exact":
        raise refuse("method", method, f"a model of pairs has no {method} simulator.", 'Use method="exact".')
    from ..pairs.engine import PairEngine

    return PairEngine(system, request)
