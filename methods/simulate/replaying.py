"""The engine that made an ensemble, made again."""

from __future__ import annotations

from functools import lru_cache

from ...model.errors import ScenarioError
from ...model.system import System
from ...stochastic.runtime.engine import Engine, Request
from .engines import make_engine


def fingerprint(engine: Engine, system: System) -> str:
    return f"{engine.fingerprint} {system.fingerprint[:20]}"


def same_engine(system: System, method: str, step: float | None, made_by: str) -> Engine:
    """Refuses if the same seed might now give other runs."""
    engine = _engine(system, method, step)
    if fingerprint(engine, system) != made_by:
        raise ScenarioError(
            "This run cannot be replayed: it was made by another version of the simulator, whose random streams "
            "may differ. The saved tables still hold. Simulate again, with keep_paths=True to keep every run."
        )
    return engine


@lru_cache(maxsize=2)
def _engine(system: System, method: str, step: float | None) -> Engine:
    return make_engine(system, method, Request(), step)
