"""An ensemble's figures."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...numerics.arrays import Array, Floats
from ...reporting import style
from ...reporting.words import number, time_label
from ...stochastic.ensemble.summary import Summary
from .data import EnsembleData

_PATHS = 20
_BARS = 60
_AGE_TIMES = 4


def draw_spread(axes: Axes, times: Floats, summary: Summary, column: int, sample: Array) -> None:
    """Draw one column's first runs, from `sample` (runs, times, columns), its middle 95% and 50%, and its mean."""
    for tail, shade in ((0.025, 0.14), (0.25, 0.26)):
        low, high = (summary.quantile(q)[:, column] for q in (tail, 1 - tail))
        label = f"{1 - 2 * tail:.0%} of runs"
        axes.fill_between(times, low, high, color=style.SIMULATED, alpha=shade, linewidth=0, label=label)
    for run, path in enumerate(sample[:_PATHS]):
        label = "_" if run else "single runs"
        axes.plot(times, path[:, column], color=style.GREY, linewidth=0.5, alpha=0.5, label=label)
    marker = "o" if len(times) == 1 else ""
    axes.plot(times, summary.mean[:, column], color=style.SIMULATED, linewidth=1.8, marker=marker, label="mean of runs")


def paths(ensemble: EnsembleData) -> Figure:
    system = ensemble._system
    figure, panels = style.panels(system.states, time_label(system.time_unit), "number")
    for column, axes in enumerate(panels):
        draw_spread(axes, system.times, ensemble._counts, column, ensemble._sample)
    style.legend(figure)
    return figure


def outcomes(ensemble: EnsembleData) -> Figure:
    """Draw the user's statistics, the infections and the peaks of the infected, or else the states' last values."""
    system, table = ensemble._system, ensemble.outcomes
    peaks = [f"{what} {system.states[state]}" for state in system.infected for what in ("peak", "peak time")]
    usual = [*(system.columns[column] for column in system.infection_columns), *peaks] or system.states
    names = [name for name in (*ensemble._statistics, *usual) if name in table]
    figure, panels = style.panels(names, "", "runs")
    for name, axes in zip(names, panels, strict=False):
        values = table[name].to_numpy(float)
        values = values[np.isfinite(values)]
        axes.stairs(*np.histogram(values, _bar_edges(values)), fill=True, color=style.SIMULATED, alpha=0.8)
    return figure


def _bar_edges(values: Floats) -> Floats:
    """Return a histogram's edges, such that values on a grid get the same number of its points in every bar."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return distinct.sum() + np.array([-0.5, 0.5])
    span = distinct[-1] - distinct[0]
    spacing = max(np.diff(distinct).min(), span * 1e-6)
    width = spacing * np.ceil(span / spacing / _BARS)
    return distinct[0] - spacing / 2 + width * np.arange((span + spacing / 2) // width + 2)


def ages(ensemble: EnsembleData) -> Figure:
    system = ensemble._system
    figure, panels = style.panels(list(ensemble._ages), time_label(system.time_unit, "age"), "number in the bin")
    rows = _busy_rows(np.hstack([moments.mean for moments in ensemble._ages.values()]).sum(axis=1))
    for moments, axes in zip(ensemble._ages.values(), panels, strict=False):
        edges = drawn_edges(moments.edges)
        for place, row in enumerate(rows):
            mean, sd, colour = moments.mean[row], np.nan_to_num(np.sqrt(moments.variance[row])), style.colour(place)
            axes.stairs(mean + sd, edges, baseline=np.maximum(mean - sd, 0), fill=True, color=colour, alpha=0.15)
            axes.stairs(mean, edges, baseline=None, color=colour, label=f"time {number(system.times[row])}")
    style.legend(figure)
    return figure


def drawn_edges(edges: Floats) -> Floats:
    """Return the edges of bins of age, with an open last bin made as wide as the others are on average."""
    width = (edges[-2] - edges[0]) / max(len(edges) - 2, 1) or 1
    return np.where(np.isinf(edges), edges[-2] + width, edges)


def _busy_rows(people: Array) -> Array:
    """Return rows spread evenly over the people counted, so that none is wasted on an empty state."""
    shares = (np.arange(_AGE_TIMES) + 0.5) / _AGE_TIMES
    return np.unique(np.searchsorted(np.cumsum(people), shares * people.sum()))
