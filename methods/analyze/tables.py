"""An analysis as tables and plain data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...deterministic.thresholds.distributions import round_ages
from .equilibrium import Equilibrium, verdict

if TYPE_CHECKING:
    from .analysis import Analysis

FIGURES = {
    "r0": "R0",
    "growth_rate": "growth rate",
    "final_size": "final size",
    "attack_rate": "attack rate from few first cases",
    "extinction_probability": "chance of early extinction",
    "one_case_extinction_probability": "chance of extinction from one case",
}


def kind(analysis: Analysis, equilibrium: Equilibrium) -> str:
    if not equilibrium.counts.any():
        return "empty"
    return "endemic" if equilibrium.prevalence else "disease-free" if analysis._system.infected else "populated"


def overview(analysis: Analysis) -> pd.DataFrame:
    rows = [
        {
            "kind": kind(analysis, one),
            "prevalence": one.prevalence,
            "stability": verdict(one.stable),
            "rightmost root": (one.roots[0] if one.roots[0].imag else one.roots[0].real) if len(one.roots) else None,
            "period": one.period,
        }
        for one in analysis.equilibria
    ]
    frame = pd.DataFrame(rows, _numbers(analysis), dtype=object)
    return frame if analysis._system.infected else frame.drop(columns="prevalence")


def counts(analysis: Analysis) -> pd.DataFrame:
    """A column for each equilibrium."""
    return pd.DataFrame({f"equilibrium {k}": one.counts for k, one in enumerate(analysis.equilibria)})


def age_table(equilibrium: Equilibrium) -> dict[str, pd.Series]:
    """The heads in even bins of age, for each state whose members have finite ages."""
    system = equilibrium._system
    oldest: dict[int, float] = {}
    for profile in equilibrium._state.profiles:
        oldest[profile.state] = max(oldest.get(profile.state, 0.0), profile.oldest)
    states = {system.states[state]: age for state, age in sorted(oldest.items()) if age}
    return {state: equilibrium.ages(state, round_ages(age)) for state, age in states.items()}


def files(analysis: Analysis) -> dict[str, pd.DataFrame]:
    named = {
        "generation_time": analysis.generation_time,
        "by_group": analysis.by_group,
        "seasonal": analysis.seasonal,
        "extinction_by_season": analysis.extinction_by_season,
        "stable_ages": analysis.stable_ages,
        "reproductive_value": analysis.reproductive_value,
    }
    figures = pd.Series({name: getattr(analysis, name) for name in FIGURES}, name="value", dtype=float)
    tables = {"thresholds": figures.rename_axis("figure").to_frame()}
    tables |= {name: pd.DataFrame(table) for name, table in named.items() if table is not None}
    return tables | (_equilibrium_files(analysis) if analysis.equilibria else {})


def summary(analysis: Analysis) -> dict[str, Any]:
    generation = analysis.generation_time
    equilibria = [
        {
            "counts": {state: count if math.isfinite(count) else None for state, count in one.counts.items()},
            "stable": one.stable,
            "period": one.period,
            "roots": [[root.real, root.imag] for root in one.roots.tolist()],
        }
        for one in analysis.equilibria
    ]
    return {name: getattr(analysis, name) for name in FIGURES} | {
        "generation_time": None if generation is None else dict(generation.attrs),
        "equilibria": equilibria,
        "reasons": {name: reason for name, reason in analysis.reasons.items() if name in (*FIGURES, "equilibria")},
        "notes": list(analysis._findings.notes),
        "warnings": list(analysis.warnings),
    }


def _equilibrium_files(analysis: Analysis) -> dict[str, pd.DataFrame]:
    numbered, groups = list(enumerate(analysis.equilibria)), analysis.scenario.groups
    heads = [
        (k, group, state, count)
        for k, one in numbered
        for group in groups or [""]
        for state, count in (one.group(group) if groups else one).counts.items()
    ]
    roots = [(k, root.real, root.imag) for k, one in numbered for root in one.roots]
    ages = [
        (k, state, cell.left, cell.right, count)
        for k, one in numbered
        for state, table in age_table(one).items()
        for cell, count in table.items()
    ]
    tables = {
        "equilibria": pd.DataFrame(heads, columns=["equilibrium", "group", "state", "count"]),
        "roots": pd.DataFrame(roots, columns=["equilibrium", "real", "imaginary"]),
        "equilibrium_ages": pd.DataFrame(ages, columns=["equilibrium", "state", "from", "to", "count"]),
    }
    if not groups:
        del tables["equilibria"]["group"]
    return {name: table.set_index("equilibrium") for name, table in tables.items() if len(table)}


def _numbers(analysis: Analysis) -> pd.Index:
    return pd.RangeIndex(len(analysis.equilibria), name="equilibrium")
