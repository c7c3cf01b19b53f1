"""The result of `analyze`: its report, its saved tables and its JSON summary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...model.stored import stored
from ...reporting.content import Chart, Section, Table
from ...reporting.words import doubling_time, growth, listed, number
from .data import AnalysisData
from .equilibrium import age_table, kind, verdict
from .pairs import pair_sections, pair_summary, pair_tables

_LABELS = {
    "r0": "R0",
    "growth_rate": "growth rate",
    "final_size": "final size",
    "attack_rate": "attack rate from few initial cases",
    "extinction_probability": "chance of early extinction",
    "one_case_extinction_probability": "chance of extinction from one case",
}


@stored("analysis")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(AnalysisData):
    """A scenario's thresholds and equilibria. What the model does not have is None, and `reasons` says why.

    `plot` takes "generation-time", "equilibrium-ages", "roots", "stable-ages" and "seasons", where they apply.
    """

    def _heading(self) -> str:
        return "Thresholds and equilibria"

    def _sections(self) -> Iterator[Section]:
        return _sections(self) if self.pairs is None else pair_sections(self.pairs)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return _files(self) if self.pairs is None else pair_tables(self.pairs)

    def _summary(self) -> dict[str, Any]:
        return _summary(self) if self._pairs is None else pair_summary(self._pairs)


def _sections(analysis: AnalysisData) -> Iterator[Section]:
    doubts = [f"Equilibrium {k}: {one.doubt}" for k, one in enumerate(analysis._findings.equilibria) if one.doubt]
    doubts = list(dict.fromkeys([*analysis.warnings, *doubts]))  # an older saved result has only the latter
    shown = [Table("The figures that the model has.", frame) for frame in [_figures(analysis)] if len(frame)]
    if analysis.seasonal is not None:
        caption = "Under the forcing. The averaged model is for contrast only: its R0 is not this model's threshold."
        shown.append(Table(caption, analysis.seasonal.set_axis(["R0", "growth rate"], axis=1)))
    if analysis.equilibria:
        shown.append(Table("The equilibria of the mean field.", _overview(analysis)))
        shown.append(Table("The people in each.", _counts(analysis)))
    sentences = [*_headline(analysis), *analysis._findings.notes, *_lacks(analysis)]
    yield Section("Thresholds", sentences, doubts, shown, list(_threshold_charts(analysis)))
    if analysis.by_group is not None and len((frame := analysis.by_group.dropna(axis=1, how="all")).columns):
        yield Section("Thresholds by group", tables=[Table("Each group.", frame.rename(columns=_LABELS))])
    if charts := list(_equilibrium_charts(analysis)):
        yield Section("Equilibria", charts=charts)


def _headline(analysis: AnalysisData) -> Iterator[str]:
    r0, rate, system = analysis.r0, analysis.growth_rate, analysis._system
    if r0 is None:
        return
    subject = "a rare infection" if system.infected else "a small population"
    course = growth(r0)
    if rate and abs(r0 - 1) >= 1e-7:
        course += f", with {doubling_time(rate, system.time_unit)}"
    if (first := analysis._findings.r0_at_start) is None:
        yield f"R0 is {number(r0, 4)}, so {subject} {course}."
    else:
        yield f"R0 is {number(first, 4)} at the start."
        yield f"In the long run it is {number(r0, 4)}, and then {subject} {course}."
    if system.infected:
        yield f"The infected are those in {listed([system.states[state] for state in system.infected])}."


def _lacks(analysis: AnalysisData) -> Iterator[str]:
    """Yield one sentence for each reason, with all the figures that it rules out."""
    reasons = analysis.reasons
    ruled_out: dict[str, list[str]] = {}
    for name, label in _LABELS.items():
        if name in reasons and (analysis._system.infected or name in ("r0", "growth_rate")):
            ruled_out.setdefault(reasons[name], []).append(label)
    for reason, labels in ruled_out.items():
        yield f"Not defined: {listed(labels)}. {reason}"
    if "equilibria" in reasons:
        yield f"Of the equilibria: {reasons['equilibria']}"


def _figures(analysis: AnalysisData) -> pd.DataFrame:
    figures = {label: getattr(analysis, name) for name, label in _LABELS.items()}
    if (generation := analysis.generation_time) is not None:
        figures |= {f"generation time, {name}": value for name, value in generation.attrs.items()}
    values = pd.Series(figures, name="value", dtype=float)
    return values.dropna().rename_axis("figure").to_frame()


def _threshold_charts(analysis: AnalysisData) -> Iterator[Chart]:
    if analysis.generation_time is not None:
        caption = "The time from one generation to the next, with its mean."
        yield Chart.of(__name__, "generation-time", caption, analysis)
    if analysis.stable_ages is not None:
        caption = "The ages that the population tends to, and what each age is worth in future births."
        yield Chart.of(__name__, "stable-ages", caption, analysis)
    if analysis.extinction_by_season is not None:
        caption = "The chance that one case starts a major outbreak, by when in the period it appears."
        yield Chart.of(__name__, "seasons", caption, analysis)


def _equilibrium_charts(analysis: AnalysisData) -> Iterator[Chart]:
    states = analysis._findings.equilibria
    if any(len(profile.coefficients) for state in states for profile in state.profiles):
        yield Chart.of(__name__, "equilibrium-ages", "The ages in each state at equilibrium.", analysis)
    if any(len(state.roots) > 1 for state in states):
        caption = "The first characteristic roots. Any to the right of the line makes its equilibrium unstable."
        yield Chart.of(__name__, "roots", caption, analysis)


def _overview(analysis: AnalysisData) -> pd.DataFrame:
    rows = [
        {
            "kind": kind(one),
            "prevalence": one.prevalence,
            "stability": verdict(one.stable),
            "rightmost root": (one.roots[0] if one.roots[0].imag else one.roots[0].real) if len(one.roots) else None,
            "period": one.period,
        }
        for one in analysis.equilibria
    ]
    frame = pd.DataFrame(rows, pd.RangeIndex(len(rows), name="equilibrium"), dtype=object)
    return frame if analysis._system.infected else frame.drop(columns="prevalence")


def _counts(analysis: AnalysisData) -> pd.DataFrame:
    """Return the people in each state, with a column for each equilibrium."""
    return pd.DataFrame({f"equilibrium {k}": one.counts for k, one in enumerate(analysis.equilibria)})


def _files(analysis: AnalysisData) -> dict[str, pd.DataFrame]:
    named = {
        "generation_time": analysis.generation_time,
        "by_group": analysis.by_group,
        "seasonal": analysis.seasonal,
        "extinction_by_season": analysis.extinction_by_season,
        "stable_ages": analysis.stable_ages,
        "reproductive_value": analysis.reproductive_value,
    }
    figures = pd.Series({name: getattr(analysis, name) for name in _LABELS}, name="value", dtype=float)
    tables = {"thresholds": figures.rename_axis("figure").to_frame()}
    tables |= {name: pd.DataFrame(table) for name, table in named.items() if table is not None}
    return tables | (_equilibrium_files(analysis) if analysis.equilibria else {})


def _summary(analysis: AnalysisData) -> dict[str, Any]:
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
    return {name: getattr(analysis, name) for name in _LABELS} | {
        "generation_time": None if generation is None else dict(generation.attrs),
        "equilibria": equilibria,
        "reasons": {name: reason for name, reason in analysis.reasons.items() if name in (*_LABELS, "equilibria")},
        "notes": list(analysis._findings.notes),
        "warnings": list(analysis.warnings),
    }


def _equilibrium_files(analysis: AnalysisData) -> dict[str, pd.DataFrame]:
    numbered, groups = list(enumerate(analysis.equilibria)), analysis.scenario.groups
    people = [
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
        "equilibria": pd.DataFrame(people, columns=["equilibrium", "group", "state", "count"]),
        "roots": pd.DataFrame(roots, columns=["equilibrium", "real", "imaginary"]),
        "equilibrium_ages": pd.DataFrame(ages, columns=["equilibrium", "state", "from", "to", "count"]),
    }
    if not groups:
        del tables["equilibria"]["group"]
    return {name: table.set_index("equilibrium") for name, table in tables.items() if len(table)}
