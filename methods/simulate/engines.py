"""A simulator made ready for a system, by the table of methods."""

from __future__ import annotations

from ...model.errors import ScenarioError
from ...model.system import System
from ...numerics.compiling import IS_DISABLED
from ...stochastic.coupled.paired import Both, PairedEngine
from ...stochastic.runtime.engine import Engine, Request
from ..table import applies, require


def make_engine(system: System, method: str, request: Request, step: float | None = None) -> Engine:
    """Return the engine of a method, or refuse a system that it cannot simulate."""
    engine = require(method, system).load()
    system.require_whole_counts()
    if IS_DISABLED:
        raise ScenarioError("NUMBA_DISABLE_JIT is set, and the simulators run only as compiled code. Unset it.")
    return engine(system, request) if step is None else engine(system, request, step)


def paired_engine(both: Both, method: str, step: float | None) -> PairedEngine:
    """Return the engine of a contrast: coupled where it can be, and otherwise two engines on one seed.

    Both of these take the shorter of their steps, so that the steps' errors cancel as far as they can.
    """
    if method == "exact" and all(applies("coupled", side) for side in both.sides):
        return PairedEngine(both, require("coupled", both.sides[0]).load()(*both.sides), coupled=True)
    engines = [make_engine(side, method, Request(), step) for side in both.sides]
    if len(steps := {engine.step for engine in engines if engine.step}) > 1:
        engines = [make_engine(side, method, Request(), min(steps)) for side in both.sides]
    return PairedEngine(both, engines, coupled=False)
