"""The figures of an analysis. Each is drawn only where the result has what it shows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...model.pairs import SEXES
from ...reporting import style
from ...reporting.words import time_label
from .data import AnalysisData
from .equilibrium import age_table, kind, verdict


def generation_time(analysis: AnalysisData) -> Figure:
    found: Any = analysis._findings.generation_time
    figure, axes = style.single(time_label(analysis._system.time_unit, "generation time"), "density")
    axes.stairs(found.density, found.edges, fill=True, color=style.SKY)
    axes.axvline(found.mean, color=style.BLACK, linestyle="--", linewidth=1)
    axes.set_xlim(0, found.edges[-1])
    return figure


def stable_ages(analysis: AnalysisData) -> Figure:
    titles = ["Stable age distribution", "Reproductive value"]
    figure, panels = style.panels(titles, time_label(analysis._system.time_unit, "age"))
    frames: list[Any] = [analysis.stable_ages, analysis.reproductive_value]
    shown = frames[0].sum().nlargest(len(style.PALETTE)).loc[lambda totals: totals > 0].index
    for axes, frame in zip(panels, frames, strict=True):
        for name in shown:
            axes.plot(frame.index, frame[name], label=style.plain(", ".join(np.atleast_1d(name))))
        axes.set_ylim(bottom=0)
    if len(shown) > 1:
        style.legend(figure)
    return figure


def seasons(analysis: AnalysisData) -> Figure:
    chances: Any = analysis.extinction_by_season
    label = time_label(analysis._system.time_unit, "time of the first case")
    figure, axes = style.single(label, "chance of an outbreak")
    axes.plot(chances.index, 1 - chances, color=style.PREDICTED)
    axes.set_ylim(bottom=0)
    return figure


def equilibrium_ages(analysis: AnalysisData) -> Figure:
    ages = [age_table(one) for one in analysis.equilibria]
    states = [state for state in analysis.scenario.states if any(state in table for table in ages)]
    figure, panels = style.panels(states, time_label(analysis._system.time_unit, "age"), "people per unit of age")
    for state, axes in zip(states, panels, strict=False):
        for k, table in enumerate(ages):
            if state in table:
                bins = table[state].index
                axes.plot(bins.mid, table[state] / bins.length, color=style.colour(k), label=_label(analysis, k))
        axes.set_ylim(bottom=0)
    style.legend(figure, across=2)
    return figure


def roots(analysis: AnalysisData) -> Figure:
    shown = [k for k, one in enumerate(analysis.equilibria) if len(one.roots)]
    figure, panels = style.panels([_label(analysis, k) for k in shown], "real part", "imaginary part")
    for k, axes in zip(shown, panels, strict=False):
        values = analysis.equilibria[k].roots
        axes.axvline(0, color=style.GREY, linewidth=1)
        axes.plot(values.real, values.imag, "o", color=style.colour(k), markersize=5)
    return figure


def _label(analysis: AnalysisData, k: int) -> str:
    one = analysis.equilibria[k]
    return f"{k}: {kind(one)}, {verdict(one.stable)}"


def cohort(table: pd.DataFrame, unit: str) -> Figure:
    figure, panels = style.panels(SEXES, time_label(unit, "infection age"), "chance")
    for sex, axes in zip(SEXES, panels, strict=True):
        for state in table[sex]:
            axes.plot(table.index, table[sex, state], label=state.replace("_", " "))
        axes.set_ylim(0, 1.02)
    style.legend(figure)
    return figure


def structure(table: pd.DataFrame, unit: str) -> Figure:
    edges = table.index.to_numpy()
    density = 100 * table.iloc[:-1].div(np.diff(edges), axis=0)
    figure, panels = style.panels(SEXES, time_label(unit, "age"), "% of everyone, per unit of age")
    for sex, axes in zip(SEXES, panels, strict=True):
        paired, single = (density[f"{kind}_{sex}"].to_numpy() for kind in ("paired", "single"))
        axes.stairs(paired, edges, fill=True, color=style.colour(0), label="paired")
        axes.stairs(paired + single, edges, baseline=paired, fill=True, color=style.colour(5), label="single")
    panels[1].sharey(panels[0])
    style.legend(figure)
    return figure
