"""A comparison's figures. Each function has the name that `plot` takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...methods.simulate.figures import draw_spread, drawn_edges
from ...numerics.arrays import Array, Floats, Ints
from ...reporting import style
from ...reporting.words import number, time_label
from . import verdict
from .ages import Ages
from .data import ComparisonData
from .gap import BAND_LEVEL, EXTINCTION, FADE_OUT, REST, TIMING, Gap, columns_of
from .outbreaks import outbreak_sizes
from .tables import EQUATION, EXACT, MEAN_FIELD, SERIES, one_case_curves

_IN_A_ROW = 3
_CAUSES = {
    EXTINCTION: (style.ORANGE, "--"),
    TIMING: (style.PURPLE, "-."),
    FADE_OUT: (style.BLACK, "--"),
    REST: (style.GREEN, ":"),
}
_BARS = 40
_MOST_STATES = 4
_METHODS = {
    EXACT: (style.BLACK, "-"),
    MEAN_FIELD: (style.MEAN_FIELD, "--"),
    EQUATION: (style.PURPLE, "-."),
    SERIES: (style.GREEN, ":"),
}


def _over_time(comparison: ComparisonData, ylabel: str, draw: Callable[[Axes, int], object]) -> Figure:
    system, columns = comparison._system, comparison._shown
    if system.infects_once:  # The infections would only mirror the susceptibles.
        columns = [k for k in columns if k < len(system.states) or k == comparison._headline.column]
    titles = [system.columns[column] for column in columns]
    figure, panels = style.panels(titles, time_label(system.time_unit), ylabel, 2 if len(titles) == 4 else 3)
    for axes, column in zip(panels, columns, strict=True):
        draw(axes, column)
    style.legend(figure, 5)
    return figure


def _line(axes: Axes, times: Floats, values: Floats, colour: str, label: str, dashes: str = "-") -> None:
    """Draw a line through the values that there are, with points where they are few."""
    known = np.isfinite(values)
    marker = "o" if known.sum() < 12 else ""
    axes.plot(
        times[known], values[known], dashes, color=colour, linewidth=1.6, marker=marker, markersize=3, label=label
    )


def _draw_runs(axes: Axes, times: Floats, gap: Gap, column: int, sample: Array, curve: str = "mean field") -> None:
    draw_spread(axes, times, gap.counts, column, sample)
    _line(axes, times, gap.curve[:, column], style.MEAN_FIELD, curve, "--")


def _draw_bias(axes: Axes, times: Floats, gap: Gap, column: int) -> None:
    known = np.isfinite(gap.band[0][:, column])
    low, high = (limit[known, column] for limit in gap.band)
    axes.axhline(0, color=style.BLACK, linewidth=0.6)
    axes.fill_between(times[known], low, high, color=style.SKY, alpha=0.35, linewidth=0, label=f"{BAND_LEVEL:.0%} band")
    _line(axes, times, gap.bias[:, column], style.BLACK, "measured bias")
    if (room := gap.allowance[known, column]).max(initial=0) > 0.02 * (high - low).max(initial=0):
        axes.fill_between(times[known], -room, room, color=style.GREY, alpha=0.3, linewidth=0, label="numerical error")


def paths(comparison: ComparisonData) -> Figure:
    times, gap, sample = comparison._system.times, comparison._all, comparison.ensemble._sample
    return _over_time(comparison, "number", lambda axes, column: _draw_runs(axes, times, gap, column, sample))


def bias(comparison: ComparisonData) -> Figure:
    times, agreement = comparison._system.times, comparison._agreement

    def draw(axes: Axes, column: int) -> None:
        _draw_bias(axes, times, comparison._all, column)
        if agreement is not None:
            _draw_prediction(axes, comparison, agreement.bias[:, column])

    return _over_time(comparison, "mean − mean field", draw)


def spread(comparison: ComparisonData) -> Figure:
    times, counts, agreement = comparison._system.times, comparison._all.counts, comparison._agreement
    low, high = np.sqrt(counts.variance_interval(BAND_LEVEL))

    def draw(axes: Axes, column: int) -> None:
        label = f"{BAND_LEVEL:.0%} limits"
        axes.fill_between(times, low[:, column], high[:, column], color=style.SKY, alpha=0.35, linewidth=0, label=label)
        _line(axes, times, np.sqrt(counts.variance[:, column]), style.BLACK, "measured sd")
        if agreement is not None:
            _draw_prediction(axes, comparison, agreement.sd[:, column])

    return _over_time(comparison, "sd", draw)


def _draw_prediction(axes: Axes, comparison: ComparisonData, values: Floats) -> None:
    """Draw a prediction, without letting one that has run away flatten the measurement."""
    low, high = axes.get_ylim()
    doubted = comparison.prediction is not None and comparison.prediction.warnings
    label = "predicted, outside its range" if doubted else "predicted"
    _line(axes, comparison._system.times, values, style.PREDICTED, label, "--")
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))


def step(comparison: ComparisonData) -> Figure:
    times, error = comparison._system.times, comparison._all.step_error
    return _over_time(comparison, "people", lambda axes, k: _line(axes, times, error[:, k], style.PURPLE, "step error"))


def causes(comparison: ComparisonData) -> Figure:
    times, names = comparison._system.times, verdict.cause_names(comparison)

    def draw(axes: Axes, column: int) -> None:
        axes.axhline(0, color=style.BLACK, linewidth=0.6)
        axes.plot(times, comparison._all.bias[:, column], color=style.GREY, linewidth=4, alpha=0.4, label="bias")
        for cause, part in verdict.parts_that_act(comparison).items():
            _line(axes, times, part.size[:, column], _CAUSES[cause][0], names[cause], _CAUSES[cause][1])

    return _over_time(comparison, "mean − mean field", draw)


def _runs_over_bias(comparison: ComparisonData, gap: Gap | None, columns: Sequence[int], curve: str) -> Figure:
    """Draw two rows: the runs, and below them the bias."""
    assert gap is not None
    system = comparison._system
    columns = sorted(sorted(columns, key=lambda column: column != comparison._headline.column)[:_IN_A_ROW])
    titles = [form.format(system.columns[column]) for form in ("{}", "bias of {}") for column in columns]
    figure, panels = style.panels(titles, time_label(system.time_unit), "number", max(len(columns), 2))
    for place, column in enumerate(columns):
        _draw_runs(panels[place], system.times, gap, column, np.empty(0), curve)
        _draw_bias(panels[place + len(columns)], system.times, gap, column)
    style.legend(figure)
    return figure


def approximation(comparison: ComparisonData) -> Figure:
    assert comparison._own is not None
    return _runs_over_bias(comparison, comparison._own, columns_of(comparison._own), "approximation")


def major(comparison: ComparisonData) -> Figure:
    return _runs_over_bias(comparison, comparison._major, comparison._shown, "mean field")


def aligned(comparison: ComparisonData) -> Figure:
    return _runs_over_bias(comparison, comparison._aligned, comparison._shown, "mean field")


def final_size(comparison: ComparisonData) -> Figure:
    """Draw the sizes of all the runs, and where that hides their shape, those of the major outbreaks beside them."""
    assert comparison._outbreaks is not None
    split, law = comparison._outbreaks.split, comparison._size_law
    over = split.sizes > split.threshold
    shown = {"all runs": np.ones_like(over)}
    if over.any() and not over.all() and np.ptp(split.sizes[over]) < np.ptp(split.sizes) / 2 > _BARS:
        shown["major outbreaks"] = over
    figure, panels = style.panels(list(shown), "infections", "runs")
    field = outbreak_sizes(comparison.solution._field.counts, comparison._system.infection_columns)
    for axes, chosen in zip(panels, shown.values(), strict=True):
        edges = _draw_sizes(axes, split.sizes[chosen], split.runs[chosen])
        if law is not None:
            expected = np.histogram(np.arange(len(law)), edges, weights=law * comparison.runs)[0]
            axes.plot((edges[:-1] + edges[1:]) / 2, expected, "o", color=style.BLACK, markersize=3, label="exact law")
        axes.axvline(float(field), color=style.MEAN_FIELD, linestyle="--", label="mean field")
    if not over.all():
        panels[0].axvline(split.threshold + 0.5, color=style.BLACK, linestyle=":", label="threshold")
    style.legend(figure)
    return figure


def _draw_sizes(axes: Axes, sizes: Ints, runs: Ints) -> Floats:
    """Draw a histogram whose bars each span the same number of whole sizes, and return its edges."""
    width = np.ceil((np.ptp(sizes) + 1) / _BARS)
    edges: Floats = sizes[0] - 0.5 + width * np.arange(np.ptp(sizes) // width + 2)
    heights = np.histogram(sizes, edges, weights=runs)[0]
    axes.stairs(heights, edges, fill=True, color=style.SIMULATED, alpha=0.75, label="runs")
    return edges


def ages(comparison: ComparisonData) -> Figure:
    system = comparison._system
    shown = [(each, place) for each in comparison._ages[:_MOST_STATES] for place in range(len(each.rows))]
    titles = [f"{system.states[each.state]} at time {number(system.times[each.rows[k]], 4)}" for each, k in shown]
    figure, panels = style.panels(titles, time_label(system.time_unit, "age"), "number in the bin")
    for axes, (each, place) in zip(panels, shown, strict=True):
        _draw_ages(axes, each, place, per_age=False)
    style.legend(figure)
    return figure


def _draw_ages(axes: Axes, ages: Ages, place: int, per_age: bool) -> None:
    edges = drawn_edges(ages.edges)
    widths, middles = np.diff(edges) if per_age else 1, (edges[:-1] + edges[1:]) / 2
    axes.stairs(ages.mean_field[place] / widths, edges, color=style.MEAN_FIELD, linewidth=1.4, label="mean field")
    errors = 2 * np.sqrt(ages.variance[place] / ages.runs) / widths
    axes.errorbar(middles, ages.mean[place] / widths, errors, fmt="o", markersize=3, linewidth=1, label="mean of runs")


def sakino(comparison: ComparisonData) -> Figure:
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
    for axes, points, methods in zip(panels, measured, one_case_curves(comparison, case).values(), strict=False):
        axes.plot(
            *points, "o", color=style.SIMULATED, markersize=3, markevery=len(times) // 80 + 1, label="mean of runs"
        )
        for method, (colour, dashes) in _METHODS.items():
            if method in methods:
                axes.plot(times, methods[method], dashes, color=colour, linewidth=1.4, label=method)
        _frame(axes, methods[MEAN_FIELD], points[1])
        axes.set_xlim(0, _until(times, mean[:, system.infected[0]]))
    if drawn:
        _draw_his_ages(panels[2], comparison, drawn[0])
    style.legend(figure, 5)
    return figure


def _draw_his_ages(axes: Axes, comparison: ComparisonData, ages: Ages) -> None:
    assert comparison._one_case is not None
    his = comparison._one_case.approximation
    _draw_ages(axes, ages, 0, per_age=True)
    top = axes.get_ylim()[1]
    for method, counts in ((EQUATION, his.ages), (SERIES, his.series_ages)):
        if counts is not None:
            density, (colour, dashes) = counts[ages.rows[0]] / np.diff(his.age_edges), _METHODS[method]
            axes.stairs(np.nan_to_num(density), his.age_edges, color=colour, linestyle=dashes, linewidth=1.4)
    oldest = min(ages.edges[-1], his.age_edges[-1], comparison._system.times[ages.rows[0]] + 2 * his.age_edges[1])
    axes.set(xlim=(0, oldest), ylim=(0, 1.5 * top))
    axes.set_xlabel(style.plain(time_label(comparison._system.time_unit, "age")))


def _until(times: Floats, infectives: Floats) -> float:
    """Return the time at which the epidemic is all but over."""
    last = np.flatnonzero(infectives >= 0.05 * infectives.max())[-1]
    return float(times[min(last + 1, len(times) - 1)])


def _frame(axes: Axes, *curves: Floats) -> None:
    top = max(float(curve[np.isfinite(curve)].max(initial=0)) for curve in curves) or 1.0
    axes.set_ylim(-0.03 * top, 1.5 * top)
