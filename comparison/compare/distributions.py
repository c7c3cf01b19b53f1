"""The figures of final sizes, of ages, and of Sakino's approximation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...numerics.arrays import Floats, Ints
from ...reporting import style
from ...reporting.words import number, time_label
from . import one_case
from .outbreaks import outbreak_sizes

if TYPE_CHECKING:
    from .ages import Ages
    from .comparison import Comparison

_BARS = 40
_MOST_STATES = 4
_METHODS = {
    one_case.EXACT: (style.BLACK, "-"),
    one_case.MEAN_FIELD: (style.MEAN_FIELD, "--"),
    one_case.EQUATION: (style.PURPLE, "-."),
    one_case.SERIES: (style.GREEN, ":"),
}


def final_size(comparison: Comparison) -> Figure:
    """All the runs, and where that hides their shape, the major outbreaks beside them."""
    assert comparison._outbreaks is not None
    split, law = comparison._outbreaks.split, comparison._size_law
    major = split.sizes > split.threshold
    shown = {"all runs": np.ones_like(major)}
    if major.any() and not major.all() and np.ptp(split.sizes[major]) < np.ptp(split.sizes) / 2 > _BARS:
        shown["major outbreaks"] = major
    figure, panels = style.panels(list(shown), "infections", "runs")
    field = outbreak_sizes(comparison.solution._field.counts, comparison._system.infection_columns)
    for axes, chosen in zip(panels, shown.values(), strict=True):
        edges = _draw_sizes(axes, split.sizes[chosen], split.runs[chosen])
        if law is not None:
            expected = np.histogram(np.arange(len(law)), edges, weights=law * comparison.runs)[0]
            axes.plot((edges[:-1] + edges[1:]) / 2, expected, "o", color=style.BLACK, markersize=3, label="exact law")
        axes.axvline(float(field), color=style.MEAN_FIELD, linestyle="--", label="mean field")
    if not major.all():
        panels[0].axvline(split.threshold + 0.5, color=style.BLACK, linestyle=":", label="threshold")
    style.legend(figure)
    return figure


def _draw_sizes(axes: Axes, sizes: Ints, runs: Ints) -> Floats:
    """Every bar spans the same number of whole sizes."""
    width = np.ceil((np.ptp(sizes) + 1) / _BARS)
    edges: Floats = sizes[0] - 0.5 + width * np.arange(np.ptp(sizes) // width + 2)
    heights = np.histogram(sizes, edges, weights=runs)[0]
    axes.stairs(heights, edges, fill=True, color=style.SIMULATED, alpha=0.75, label="runs")
    return edges


def ages(comparison: Comparison) -> Figure:
    system = comparison._system
    shown = [(each, place) for each in comparison._ages[:_MOST_STATES] for place in range(len(each.rows))]
    titles = [f"{system.states[each.state]} at time {number(system.times[each.rows[k]], 4)}" for each, k in shown]
    figure, panels = style.panels(titles, time_label(system.time_unit, "age"), "number in the bin")
    for axes, (each, place) in zip(panels, shown, strict=True):
        _draw_ages(axes, each, place, per_age=False)
    style.legend(figure)
    return figure


def _draw_ages(axes: Axes, ages: Ages, place: int, per_age: bool) -> None:
    edges = ages.edges.copy()
    if np.isinf(edges[-1]):  # The open bin is drawn as wide as the others are on average.
        edges[-1] = edges[-2] + ((edges[-2] - edges[0]) / max(len(edges) - 2, 1) or 1)
    widths, middles = np.diff(edges) if per_age else 1, (edges[:-1] + edges[1:]) / 2
    axes.stairs(ages.mean_field[place] / widths, edges, color=style.MEAN_FIELD, linewidth=1.4, label="mean field")
    errors = 2 * np.sqrt(ages.variance[place] / ages.runs) / widths
    axes.errorbar(middles, ages.mean[place] / widths, errors, fmt="o", markersize=3, linewidth=1, label="mean of runs")


def sakino(comparison: Comparison) -> Figure:
    case, system = comparison._one_case, comparison._system
    assert case is not None
    times, mean = system.times, comparison._all.estimate.mean
    drawn = [each for each in comparison._ages if each.state == system.infected[0]]
    titles = ["incidence", "infectives", *(f"density of ages at {number(times[each.rows[0]], 4)}" for each in drawn)]
    figure, panels = style.panels(titles, time_label(system.time_unit))
    measured = (
        ((times[:-1] + times[1:]) / 2, np.diff(mean[:, system.infection_columns[0]]) / np.diff(times)),
        (times, mean[:, system.infected[0]]),
    )
    for axes, points, methods in zip(panels, measured, one_case.curves(comparison, case).values(), strict=False):
        axes.plot(
            *points, "o", color=style.SIMULATED, markersize=3, markevery=len(times) // 80 + 1, label="mean of runs"
        )
        for method, (colour, dashes) in _METHODS.items():
            if method in methods:
                axes.plot(times, methods[method], dashes, color=colour, linewidth=1.4, label=method)
        _frame(axes, methods[one_case.MEAN_FIELD], points[1])
        axes.set_xlim(0, _until(times, mean[:, system.infected[0]]))
    if drawn:
        _draw_his_ages(panels[2], comparison, drawn[0])
    style.legend(figure, 5)
    return figure


def _draw_his_ages(axes: Axes, comparison: Comparison, ages: Ages) -> None:
    assert comparison._one_case is not None
    his = comparison._one_case.approximation
    _draw_ages(axes, ages, 0, per_age=True)
    top = axes.get_ylim()[1]
    for method, counts in ((one_case.EQUATION, his.ages), (one_case.SERIES, his.series_ages)):
        if counts is not None:
            density, (colour, dashes) = counts[ages.rows[0]] / np.diff(his.age_edges), _METHODS[method]
            axes.stairs(np.nan_to_num(density), his.age_edges, color=colour, linestyle=dashes, linewidth=1.4)
    oldest = min(ages.edges[-1], his.age_edges[-1], comparison._system.times[ages.rows[0]] + 2 * his.age_edges[1])
    axes.set(xlim=(0, oldest), ylim=(0, 1.5 * top))
    axes.set_xlabel(style.plain(time_label(comparison._system.time_unit, "age")))


def _until(times: Floats, infectives: Floats) -> float:
    """When the epidemic is all but over."""
    last = np.flatnonzero(infectives >= 0.05 * infectives.max())[-1]
    return float(times[min(last + 1, len(times) - 1)])


def _frame(axes: Axes, *curves: Floats) -> None:
    top = max(float(curve[np.isfinite(curve)].max(initial=0)) for curve in curves) or 1.0
    axes.set_ylim(-0.03 * top, 1.5 * top)
