"""The [run] table: output times, and defaults for a simulation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...numerics.arrays import Floats, frozen
from .. import limits
from .node import Node
from .objects import plain_array

_INTERVALS = 200


@dataclass(frozen=True)
class Defaults:
    runs: int | None = None
    seed: int | None = None
    method: str | None = None
    step: float | None = None


def read_run(run: Node) -> tuple[Floats, Defaults]:
    run.table(["until", "every", "times", "runs", "seed", "method", "step"], "[run], then until = 100")
    defaults = Defaults(
        runs=run["runs"].whole(1) if run.has("runs") else None,
        seed=run["seed"].whole(0, 2**128) if run.has("seed") else None,
        method=run["method"].word(["exact", "leap", "hybrid"]) if run.has("method") else None,
        step=run["step"].positive() if run.has("step") else None,
    )
    return frozen(_listed(run) if run.has("times") else _regular(run)), defaults


def _listed(run: Node) -> Floats | list[float]:
    plain_array(run["times"])
    times = run["times"].rising(limits.OUTPUT_TIMES)
    if run.has("every"):
        raise run["every"].error("the times are listed as well.", "Give `every` or `times`, not both.")
    if times[-1] < 1 / limits.MAGNITUDE:
        raise run["times"].error("the last time must be above 0.", "Add a later time.")
    if run.has("until") and run["until"].positive() < times[-1]:
        raise run["until"].error(f"the listed times go on to {times[-1]:g}.", "Leave `until` out.")
    return times


def _regular(run: Node) -> list[float]:
    if not run.has("until"):
        raise run["until"].error("a run needs an end.", "Give `until`, or list the `times`.")
    until = run["until"].positive()
    every = run["every"].positive() if run.has("every") else until / _INTERVALS
    if until / every > limits.OUTPUT_TIMES - 1 + 1e-6:
        rule = f"that makes {until / every:.3g} output times, and the most is {limits.OUTPUT_TIMES:,}."
        raise run["every"].error(rule, "Use a longer interval: it does not affect the accuracy.")
    intervals = max(math.ceil(until / every * (1 - 1e-12)), 1)
    return [float(f"{k * every:.15g}") for k in range(intervals)] + [until]  # 0.3, not 0.30000000000000004
