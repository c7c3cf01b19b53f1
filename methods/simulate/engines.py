"""A simulator made ready for a system by the table of methods, and made again to replay a run."""

from __future__ import annotations

from functools import lru_cache

from ...model.errors import ScenarioError
from ...model.system import System
from ...stochastic.coupled.paired import Both, PairedEngine
from ...stochastic.runtime.engine import Engine, Request
from ..table import applies, require


def make_engine(system: System, method: str, request: Request, step: float | None = None) -> Engine:
    """Return the engine of a method, or refuse a system that it cannot simulate."""
    engine = require(method, system).load()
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


def fingerprint(engine: Engine, system: System) -> str:
    return f"{engine.fingerprint} {system.fingerprint[:20]}"


@lru_cache(maxsize=2)
def same_engine(system: System, method: str, step: float | None, made_by: str) -> Engine:
    """Return the engine that made an ensemble, or refuse if the same seed might give other runs."""
    engine = make_engine(system, method, Request(), step)
    if fingerprint(engine, system) != made_by:
        raise ScenarioError(
            "This run cannot be replayed: it was made by another version of the simulator, whose random streams "
            "may differ. The saved tables still hold. Simulate again, with keep_paths=True to keep every run."
        )
    return engine
