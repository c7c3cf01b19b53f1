"""`analyze`, for a model of flows and for one of pairs."""

from __future__ import annotations

from dataclasses import replace

from ...deterministic.branching.doubts import checked
from ...deterministic.branching.extinction import Extinction, extinction
from ...deterministic.findings import Asker, Findings, find
from ...deterministic.thresholds.thresholds import Thresholds
from ...model.pairs import PairSystem
from ...model.scenario import Scenario
from ...model.system import FlowSystem
from ...numerics.threads import one_blas_thread
from ..settle import scenario_warnings, settled, warn_user
from ..table import require
from .result import Analysis

_METHOD = "next generation"
_HANDFUL = 20
"""So few people are plainly no large population, so the doubts about them are notes and not warnings."""


def analyze(scenario: Scenario) -> Analysis:
    """Find R0, the growth rate, the final size, the chance of extinction, and the equilibria with their stability.

    R0 is taken in the long-time limit of the infection-free dynamics, with the initial cases moved back among
    the susceptibles. In a model without infection it is Lotka's. A figure that a model does not have is None,
    and `reasons` says why.

    Warns:
        SakinoWarning: If runs of this population would contradict a figure. The result's `warnings` keeps them.
    """
    system = settled(scenario, warn=False)
    analysis = require("analyze", system).load()(scenario, system)
    analysis = replace(analysis, warnings=(*scenario_warnings(scenario), *analysis.warnings))
    warn_user(*analysis.warnings)
    return analysis


def analyze_flows(scenario: Scenario, system: FlowSystem) -> Analysis:
    """Return the analysis of a model of flows."""
    # The matrices are small, so threads would only wait on each other.
    with one_blas_thread():
        thresholds = Thresholds(system)
        findings, chances = find(system, thresholds), _extinction(thresholds)
        found = (ask := Asker())("check", lambda: checked(system, thresholds, findings, chances))
    chances, doubts = found or (chances, (f"The figures are unchecked for this population. {ask.reasons['check']}",))
    if system.infections and 0 < system.population <= _HANDFUL and not any(any(flow.rate) for flow in system.births):
        note = (
            f"These figures are limits for a large population, and only a rough guide to {system.population:g} people."
        )
        findings, doubts = replace(findings, notes=(*findings.notes, note, *doubts)), ()
    doubts += tuple(f"Equilibrium {k}: {one.doubt}" for k, one in enumerate(findings.equilibria) if one.doubt)
    return Analysis(scenario=scenario, method=_METHOD, warnings=doubts, _findings=findings, _extinction=chances)


def _extinction(thresholds: Thresholds) -> Extinction:
    ask = Asker()
    found = ask("extinction", lambda: extinction(thresholds))
    return found or Extinction(start_reason=ask.reasons["extinction"], one_case_reason=ask.reasons["extinction"])


def analyze_pairs(scenario: Scenario, system: PairSystem) -> Analysis:
    """Return the analysis of a model of pairs."""
    from ...deterministic.pairs.thresholds import pair_thresholds

    found = pair_thresholds(system)
    reason = "It is not worked out for a model of pairs."
    reasons = dict.fromkeys(("generation_time", "final_size", "attack_rate", "stable_ages", "seasonal"), reason)
    findings = Findings(r0=found.r0, growth_rate=found.growth_rate, reasons=reasons | found.reasons)
    chances = Extinction(start_reason=reason, one_case_reason=reason)
    return Analysis(
        scenario=scenario,
        method=_METHOD,
        warnings=tuple(found.warnings),
        _findings=findings,
        _extinction=chances,
        _pairs=found,
    )
