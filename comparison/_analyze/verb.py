"""The call."""

from __future__ import annotations

import warnings

from ...deterministic._analysis.findings import Asker, Findings, find
from ...deterministic._analysis.thresholds import Thresholds
from ...deterministic._branching.extinction import Extinction, extinction
from ...model._errors import SakinoWarning
from ...model._scenario import Scenario
from ...model._system import FlowSystem, System
from ...model._threads import one_blas_thread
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
    # The matrices are small, so threads would only wait on each other.
    with one_blas_thread():
        thresholds = Thresholds(system)
        findings, chances = find(system, thresholds), _extinction(thresholds)
    return Analysis(scenario=scenario, method="next generation", _findings=findings, _extinction=chances)


def _extinction(thresholds: Thresholds) -> Extinction:
    ask = Asker()
    found = ask("extinction", lambda: extinction(thresholds))
    return found or Extinction(start_reason=ask.reasons["extinction"], one_case_reason=ask.reasons["extinction"])


def _of_pairs(scenario: Scenario, system: System) -> Analysis:
    from ...deterministic._pairs.thresholds import pair_thresholds

    found = pair_thresholds(system)  # type: ignore[arg-type]
    for sentence in found.warnings:
        warnings.warn(sentence, SakinoWarning, stacklevel=3)
    reason = "It is not worked out for a model of pairs."
    reasons = dict.fromkeys(("generation_time", "final_size", "attack_rate", "stable_ages", "seasonal"), reason)
    findings = Findings(r0=found.r0, growth_rate=found.growth_rate, reasons=reasons | found.reasons)
    chances = Extinction(start_reason=reason, one_case_reason=reason)
    return Analysis(scenario=scenario, method="next generation", _findings=findings, _extinction=chances, _pairs=found)
