"""Corrected faults that changed the law of some scenarios' runs.

A checkpoint lists the corrections that its runs were made with. If it lacks one that bears on it, its runs can be
opened but not extended. Add a row whenever a mend changes a law, and never rename one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...model.system import FlowSystem, System
from ..runtime.engine import Request
from .reducers import totals

_TRIAL_RUNS = 30


@dataclass(frozen=True)
class Correction:
    cause: str
    """What the earlier version did, to follow the word "which"."""
    bears_on: Callable[[System, str, float | None], bool] | None = None
    """Of a settled system, a method and a step. None for a misreading, which shows in the scenario's fingerprint."""


def _reaches_a_cap(system: System, method: str, step: float | None) -> bool:
    """Whether trial runs come to a P at which crowding is 0: within a step, or at an output time."""
    if method == "exact":
        return False
    from ..hybrid.engine import HybridEngine
    from ..tau_leap.engine import LeapEngine
    from ..tau_leap.plan import tables_of

    system = cast(FlowSystem, system)  # No other kind has a method with a step.
    if not (capped := list(filter(tables_of(system).is_capped, system.flows))):
        return False
    # The hybrid makes arrivals at a cap one by one, so only the leap shows that they reach it.
    arrivals = any(any(flow.rate) for flow in system.births if flow in capped)
    engine = (LeapEngine if arrivals or method == "leap" else HybridEngine)(system, Request(), step)
    if {flow.place for flow in capped} & engine.outrun_crowding(0, 25 * _TRIAL_RUNS).keys():  # It makes one in 25.
        return True
    counts = np.concatenate([totals(engine.run(0, run, 1))[0, 1:] for run in range(_TRIAL_RUNS)]).astype(float)
    return any(not curve(counts[:, list(flow.among)].sum(axis=1)).all() for flow in capped for curve in flow.crowding)


CORRECTIONS = {
    "first row": Correction("dropped the first row of a table, taking it for a title"),
    "table": Correction("misread some files: their dates, decimal marks, formulas or totals"),
    "fitted law": Correction("fitted a scipy distribution with jumps, such as an rv_histogram, wrongly"),
    "crowding": Correction("let the leap and the hybrid overshoot a cap, where crowding falls to 0", _reaches_a_cap),
}
