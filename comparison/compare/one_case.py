"""An epidemic of Sakino's kind: his two approximations beside the truth, the mean field and the runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from ...deterministic.master.sakino_equation import SakinoApproximation
from ...methods.table import applies, require
from ...model.stored import stored
from ...model.system import FlowSystem, System
from ...numerics.arrays import Floats

EXACT, SIMULATION, MEAN_FIELD = "exact mean", "simulation", "mean field"
EQUATION, SERIES = "Sakino's equation", "Sakino's series"
_MASTER_SECONDS = 2.0


@stored("compared-one-case")
@dataclass(frozen=True, eq=False)
class OneCase:
    approximation: SakinoApproximation
    exact: Floats | None
    """The master equation's mean (times, columns), if it is small enough to solve."""
    exact_rates: Floats | None


def one_case(system: System) -> OneCase | None:
    if not applies("sakino", system):
        return None
    from ...deterministic.master.master import master_cost

    approximation = require("sakino", system).load()(system)
    if not applies("master", system) or master_cost(cast(FlowSystem, system)) > _MASTER_SECONDS:
        return OneCase(approximation, None, None)
    master = require("master", system).load()(system)
    return OneCase(approximation, master.mean[:, 0], master.rates[:, 0])
