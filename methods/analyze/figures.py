"""The figures of an analysis. Each is drawn only where the result has what it shows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ...reporting import style
from ...reporting.words import time_label
from . import tables
from .equilibrium import verdict

if TYPE_CHECKING:
    from .analysis import Analysis


def generation_time(analysis: Analysis) -> Figure:
    found: Any = analysis._findings.generation_time
    figure, axes = style.single(time_label(analysis._system.time_unit, "generation time"), "density")
    axes.stairs(found.density, found.edges, fill=True, color=style.SKY)
    axes.axvline(found.mean, color=style.BLACK, linestyle="--", linewidth=1)
    axes.set_xlim(0, found.edges[-1])
    return figure


def stable_ages(analysis: Analysis) -> Figure:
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


def seasons(analysis: Analysis) -> Figure:
    chances: Any = analysis.extinction_by_season
    figure, axes = style.single(
        time_label(analysis._system.time_unit, "time of the first case"), "chance of an outbreak"
    )
    axes.plot(chances.index, 1 - chances, color=style.PREDICTED)
    axes.set_ylim(bottom=0)
    return figure


def equilibrium_ages(analysis: Analysis) -> Figure:
    ages = [tables.age_table(one) for one in analysis.equilibria]
    states = [state for state in analysis.scenario.states if any(state in table for table in ages)]
    figure, panels = style.panels(states, time_label(analysis._system.time_unit, "age"), "heads per unit of age")
    for state, axes in zip(states, panels, strict=False):
        for k, table in enumerate(ages):
            if state in table:
                bins = table[state].index
                axes.plot(bins.mid, table[state] / bins.length, color=style.colour(k), label=_label(analysis, k))
        axes.set_ylim(bottom=0)
    style.legend(figure, across=2)
    return figure


def roots(analysis: Analysis) -> Figure:
    shown = [k for k, one in enumerate(analysis.equilibria) if len(one.roots)]
    figure, panels = style.panels([_label(analysis, k) for k in shown], "real part", "imaginary part")
    for k, axes in zip(shown, panels, strict=False):
        values = analysis.equilibria[k].roots
        axes.axvline(0, color=style.GREY, linewidth=1)
        axes.plot(values.real, values.imag, "o", color=style.colour(k), markersize=5)
    return figure


def _label(analysis: Analysis, k: int) -> str:
    one = analysis.equilibria[k]
    return f"{k}: {tables.kind(analysis, one)}, {verdict(one.stable)}"
