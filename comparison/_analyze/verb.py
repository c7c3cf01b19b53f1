"""The call."""

from __future__ import annotations

from threadpoolctl import threadpool_limits

from ...deterministic._analysis.findings import Findings, find
from ...model._scenario import Scenario
from ...model._system import FlowSystem, System
from .._settle import settled
from .analysis import Analysis


def analyze(scenario: Scenario) -> Analysis:
    """R0, the growth rate, the final size, the chance of extinction, and the equilibria with their stability.

    R0 is taken in the long-time limit of the infection-free dynamics, with the first cases moved back among
    the susceptibles. In a model without infection it is Lotka's. A figure that a model does not have is None,
    and `reasons` says why.
    """
    system = settled(scenario)
    if not isinstance(system, FlowSystem):
        return _of_pairs(scenario, system)
    from importlib.util import find_spec

    with threadpool_limits(1):  # the matrices are small, and threads only wait on each other
        chances = None
        if find_spec("sakino.deterministic._branching") and find_spec("sakino.deterministic._branching.extinction"):
            from ...deterministic._branching.extinction import extinction

            chances = extinction(system)
        return Analysis(scenario=scenario, method="next generation", _findings=find(system), _extinction=chances)


def _of_pairs(scenario: Scenario, system: System) -> Analysis:
    from ...deterministic._pairs.thresholds import pair_thresholds

    found = pair_thresholds(system)  # type: ignore[arg-type]
    others = ("generation_time", "final_size", "attack_rate", "stable_ages", "seasonal")
    reasons = dict.fromkeys(others, "It is not worked out for a model of pairs.") | found.reasons
    findings = Findings(r0=found.r0, growth_rate=found.growth_rate, reasons=reasons)
    return Analysis(scenario=scenario, method="next generation", _findings=findings, _pairs=found)
