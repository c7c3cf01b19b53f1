"""The mean field and the linear-noise equations of a scenario, solved within a budget of work."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ...deterministic.linear_noise.expansion import Expansion, expand, variance_by_cause
from ...deterministic.linear_noise.integrate import Budget, OutOfReach
from ...deterministic.linear_noise.layout import START
from ...deterministic.mean_field.result import Request, shortfall
from ...model.errors import ScenarioError
from ...model.laws import PointMasses
from ...model.scenario import Scenario
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from ..mean_field import quiet_mean_field
from ..settle import settled
from ..table import require

if TYPE_CHECKING:
    from ...deterministic.linear_noise.scaling import Scaling

TOLERANCE = 5e-3
SIMULATE = "Use simulate() or compare()."
_MOST_WORK = 4e11


@dataclass(frozen=True)
class Effort:
    tolerance: float = TOLERANCE
    seconds: float = 200.0
    """Roughly the most for one method."""
    auto_seconds: float = 60.0
    """Roughly the most for all that "auto" tries."""
    master_seconds: float = 10.0
    """The most for the master equation while an approximation would do."""


BRIEF = Effort(tolerance=2e-2, seconds=4.0, master_seconds=1.0)


class Equations:
    """What the ways to predict share. `mean_field` is (times, groups, columns), if it has been solved already."""

    def __init__(self, scenario: Scenario, effort: Effort, mean_field: Floats | None = None) -> None:
        system = cast(FlowSystem, settled(scenario, warn=False))  # The table of methods refuses any other kind.
        self._scenario, self._system, self._effort, self._given = scenario, system, effort, mean_field
        self._short: dict[str, None] = {}
        self._in_all = np.inf
        self._budgets: list[Budget] = []

    @cached_property
    def _expansion(self) -> Expansion:
        require("linear-noise", self._system)
        try:
            return expand(self._system, self._mean_field, self._effort.tolerance, self._budget())
        except OutOfReach as cause:
            raise self._out_of_reach("linear-noise", cause) from None

    def scaling(self) -> Scaling:
        """Return how the bias and the sd go with the size of the population."""
        from ...deterministic.linear_noise.scaling import scaling

        return scaling(self._system, self._expansion, self._solve)

    def variance_by_flow(self, cells: int) -> dict[str, Floats]:
        """Return the variance (times, parts, columns) due to each flow. Flows that share their columns count as one."""
        system = self._system
        require("linear-noise", system)
        names = {
            cause: ", ".join(dict.fromkeys(system.columns[branch.column] for branch in flow.branches))
            for cause, flow in enumerate(system.flows)
        }
        if any(not isinstance(cohort.ages, PointMasses) or len(cohort.ages.ages) > 1 for cohort in system.initial):
            names[START] = "start"
        try:
            parts = variance_by_cause(system, self._mean_field, cells, list(names), Budget(_MOST_WORK))
        except OutOfReach:
            raise ScenarioError("The shares of the variance would take too long. Loosen the tolerance.") from None
        named: dict[str, Floats] = {}
        for name, part in zip(names.values(), parts, strict=True):
            named[name] = named.get(name, 0.0) + part
        return named

    def _out_of_reach(self, method: str, cause: OutOfReach) -> ScenarioError:
        longer = f' Asked for by name, method="{method}" is given a few minutes.'
        remedy = SIMULATE + (longer if self._seconds < self._effort.seconds else "")
        return ScenarioError(f"The {method} prediction is out of reach for this scenario: {cause}. {remedy}")

    @property
    def _seconds(self) -> float:
        """What the next method may take."""
        return min(self._effort.seconds, self._in_all - sum(budget.spent for budget in self._budgets) / 1e9)

    def _budget(self) -> Budget:
        self._budgets.append(Budget(1e9 * self._seconds))
        return self._budgets[-1]

    @cached_property
    def _mean_field(self) -> Floats:
        return self._solve(self._system, 1e-6) if self._given is None else self._given

    def _solve(self, system: FlowSystem, tolerance: float) -> Floats:
        field = quiet_mean_field(system, Request("auto", tolerance))
        if field.reached > self._effort.tolerance / 10 and not field.converged:
            self._short[shortfall(field)] = None
        return field.counts
