"""The linear-noise variance, split by the flow whose randomness it comes of."""

from __future__ import annotations

from ...deterministic.linear_noise.expansion import variance_by_cause
from ...deterministic.linear_noise.integrate import Budget, OutOfReach
from ...deterministic.linear_noise.layout import START
from ...model.errors import ScenarioError
from ...model.laws import PointMasses
from ...model.system import FlowSystem
from ...numerics.arrays import Floats

_MOST_WORK = 4e11


def variance_by_flow(system: FlowSystem, mean_field: Floats, cells: int) -> dict[str, Floats]:
    """(times, parts, columns) by the flow's name. Flows that share their columns are taken together."""
    names = {
        cause: ", ".join(dict.fromkeys(system.columns[branch.column] for branch in flow.branches))
        for cause, flow in enumerate(system.flows)
    }
    if any(not isinstance(cohort.ages, PointMasses) or len(cohort.ages.ages) > 1 for cohort in system.initial):
        names[START] = "start"
    try:
        parts = variance_by_cause(system, mean_field, cells, list(names), Budget(_MOST_WORK))
    except OutOfReach:
        raise ScenarioError("The shares of the variance would take too long. Loosen the tolerance.") from None
    named: dict[str, Floats] = {}
    for name, part in zip(names.values(), parts, strict=True):
        named[name] = named.get(name, 0.0) + part
    return named
