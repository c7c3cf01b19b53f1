"""An analysis in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ...reporting.section import Chart, Section, Table
from ...reporting.words import listed, number
from . import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .analysis import Analysis


def sections(analysis: Analysis) -> Iterator[Section]:
    doubts = [f"Equilibrium {k}: {one.doubt}" for k, one in enumerate(analysis._findings.equilibria) if one.doubt]
    doubts = list(dict.fromkeys([*analysis.warnings, *doubts]))  # an older saved result has only the latter
    shown = [Table("The figures that the model has.", frame) for frame in [_figures(analysis)] if len(frame)]
    if analysis.seasonal is not None:
        caption = "Under the forcing. The averaged model is for contrast only: its R0 is not this model's threshold."
        shown.append(Table(caption, analysis.seasonal.set_axis(["R0", "growth rate"], axis=1)))
    if analysis.equilibria:
        shown.append(Table("The equilibria of the mean field.", tables.overview(analysis)))
        shown.append(Table("The heads in each.", tables.counts(analysis)))
    sentences = [*_headline(analysis), *analysis._findings.notes, *_lacks(analysis)]
    yield Section("Thresholds", sentences, doubts, shown, list(_threshold_charts(analysis)))
    if analysis.by_group is not None and len((frame := analysis.by_group.dropna(axis=1, how="all")).columns):
        yield Section("Thresholds by group", tables=[Table("Each group.", frame.rename(columns=tables.FIGURES))])
    if charts := list(_equilibrium_charts(analysis)):
        yield Section("Equilibria", charts=charts)


def _headline(analysis: Analysis) -> Iterator[str]:
    r0, rate, system = analysis.r0, analysis.growth_rate, analysis._system
    if r0 is None:
        return
    subject = "a rare infection" if system.infected else "a small population"
    course = "is at its threshold" if abs(r0 - 1) < 1e-7 else "grows" if r0 > 1 else "dies out"
    if rate and abs(r0 - 1) >= 1e-7:
        time = f"{number(math.log(2) / abs(rate))} {system.time_unit}".strip()
        course += f", with a {'doubling' if rate > 0 else 'halving'} time of {time}"
    if (first := analysis._findings.r0_at_start) is None:
        yield f"R0 is {number(r0, 4)}, so {subject} {course}."
    else:
        yield f"R0 is {number(first, 4)} at the start."
        yield f"In the long run it is {number(r0, 4)}, and then {subject} {course}."
    if system.infected:
        yield f"The infected are those in {listed([system.states[state] for state in system.infected])}."


def _lacks(analysis: Analysis) -> Iterator[str]:
    """One sentence for each reason, with all the figures that it rules out."""
    reasons = analysis.reasons
    ruled_out: dict[str, list[str]] = {}
    for name, label in tables.FIGURES.items():
        if name in reasons and (analysis._system.infected or name in ("r0", "growth_rate")):
            ruled_out.setdefault(reasons[name], []).append(label)
    for reason, labels in ruled_out.items():
        yield f"Not defined: {listed(labels)}. {reason}"
    if "equilibria" in reasons:
        yield f"Of the equilibria: {reasons['equilibria']}"


def _figures(analysis: Analysis) -> pd.DataFrame:
    figures = {label: getattr(analysis, name) for name, label in tables.FIGURES.items()}
    if (generation := analysis.generation_time) is not None:
        figures |= {f"generation time, {name}": value for name, value in generation.attrs.items()}
    values = pd.Series(figures, name="value", dtype=float)
    return values.dropna().rename_axis("figure").to_frame()


def _threshold_charts(analysis: Analysis) -> Iterator[Chart]:
    if analysis.generation_time is not None:
        caption = "The time from one generation to the next, with its mean."
        yield Chart("generation-time", caption, _drawing("generation_time", analysis))
    if analysis.stable_ages is not None:
        caption = "The ages that the population tends to, and what each age is worth in future births."
        yield Chart("stable-ages", caption, _drawing("stable_ages", analysis))
    if analysis.extinction_by_season is not None:
        caption = "The chance that one case starts a major outbreak, by when in the period it appears."
        yield Chart("seasons", caption, _drawing("seasons", analysis))


def _equilibrium_charts(analysis: Analysis) -> Iterator[Chart]:
    states = analysis._findings.equilibria
    if any(len(profile.coefficients) for state in states for profile in state.profiles):
        yield Chart(
            "equilibrium-ages", "The ages in each state at equilibrium.", _drawing("equilibrium_ages", analysis)
        )
    if any(len(state.roots) > 1 for state in states):
        caption = "The first characteristic roots. Any to the right of the line makes its equilibrium unstable."
        yield Chart("roots", caption, _drawing("roots", analysis))


def _drawing(name: str, analysis: Analysis) -> Callable[[], Figure]:
    def draw() -> Figure:
        from . import figures

        return getattr(figures, name)(analysis)  # type: ignore[no-any-return]

    return draw
