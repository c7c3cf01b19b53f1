"""A comparison's figures, by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...methods.simulate.figures import draw_spread
from ...numerics.arrays import Array, Floats
from ...reporting import style
from ...reporting.words import time_label
from . import distributions, verdict
from .causes import EXTINCTION, FADE_OUT, REST, TIMING
from .gap import BAND_LEVEL, Gap

if TYPE_CHECKING:
    from .comparison import Comparison

_IN_A_ROW = 3
_CAUSES = {
    EXTINCTION: (style.ORANGE, "--"),
    TIMING: (style.PURPLE, "-."),
    FADE_OUT: (style.BLACK, "--"),
    REST: (style.GREEN, ":"),
}


def _over_time(comparison: Comparison, ylabel: str, draw: Callable[[Axes, int], object]) -> Figure:
    system, columns = comparison._system, comparison._shown
    if verdict.infected_once(system):  # The infections would only mirror the susceptibles.
        columns = [k for k in columns if k < len(system.states) or k == comparison._headline.column]
    titles = [system.columns[column] for column in columns]
    figure, panels = style.panels(titles, time_label(system.time_unit), ylabel, 2 if len(titles) == 4 else 3)
    for axes, column in zip(panels, columns, strict=True):
        draw(axes, column)
    style.legend(figure, 5)
    return figure


def _line(axes: Axes, times: Floats, values: Floats, colour: str, label: str, dashes: str = "-") -> None:
    """Through the values that there are, and as points where they are few."""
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


def paths(comparison: Comparison) -> Figure:
    times, gap, sample = comparison._system.times, comparison._all, comparison.ensemble._sample
    return _over_time(comparison, "number", lambda axes, column: _draw_runs(axes, times, gap, column, sample))


def bias(comparison: Comparison) -> Figure:
    times, agreement = comparison._system.times, comparison._agreement

    def draw(axes: Axes, column: int) -> None:
        _draw_bias(axes, times, comparison._all, column)
        if agreement is not None:
            _draw_prediction(axes, comparison, agreement.bias[:, column])

    return _over_time(comparison, "mean − mean field", draw)


def spread(comparison: Comparison) -> Figure:
    times, counts, agreement = comparison._system.times, comparison._all.counts, comparison._agreement
    low, high = np.sqrt(counts.variance_interval(BAND_LEVEL))

    def draw(axes: Axes, column: int) -> None:
        label = f"{BAND_LEVEL:.0%} limits"
        axes.fill_between(times, low[:, column], high[:, column], color=style.SKY, alpha=0.35, linewidth=0, label=label)
        _line(axes, times, np.sqrt(counts.variance[:, column]), style.BLACK, "measured sd")
        if agreement is not None:
            _draw_prediction(axes, comparison, agreement.sd[:, column])

    return _over_time(comparison, "sd", draw)


def _draw_prediction(axes: Axes, comparison: Comparison, values: Floats) -> None:
    """One that has run away must not flatten the measurement."""
    low, high = axes.get_ylim()
    doubted = comparison.prediction is not None and comparison.prediction.warnings
    label = "predicted, outside its range" if doubted else "predicted"
    _line(axes, comparison._system.times, values, style.PREDICTED, label, "--")
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, low - (high - low)), min(top, high + (high - low)))


def step(comparison: Comparison) -> Figure:
    times, error = comparison._system.times, comparison._all.step_error
    return _over_time(comparison, "people", lambda axes, k: _line(axes, times, error[:, k], style.PURPLE, "step error"))


def causes(comparison: Comparison) -> Figure:
    times, names = comparison._system.times, verdict.cause_names(comparison)

    def draw(axes: Axes, column: int) -> None:
        axes.axhline(0, color=style.BLACK, linewidth=0.6)
        axes.plot(times, comparison._all.bias[:, column], color=style.GREY, linewidth=4, alpha=0.4, label="bias")
        for cause, part in verdict.parts_that_act(comparison).items():
            _line(axes, times, part.size[:, column], _CAUSES[cause][0], names[cause], _CAUSES[cause][1])

    return _over_time(comparison, "mean − mean field", draw)


def _runs_over_bias(comparison: Comparison, gap: Gap | None, columns: Sequence[int], curve: str) -> Figure:
    """Two rows: the runs, and below them the bias."""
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


def approximation(comparison: Comparison) -> Figure:
    assert comparison._own is not None
    return _runs_over_bias(comparison, comparison._own, verdict.columns_of(comparison._own), "approximation")


FIGURES: dict[str, Callable[[Comparison], Figure]] = {
    "paths": paths,
    "bias": bias,
    "step": step,
    "final-size": distributions.final_size,
    "major": lambda comparison: _runs_over_bias(comparison, comparison._major, comparison._shown, "mean field"),
    "aligned": lambda comparison: _runs_over_bias(comparison, comparison._aligned, comparison._shown, "mean field"),
    "causes": causes,
    "spread": spread,
    "ages": distributions.ages,
    "approximation": approximation,
    "sakino": distributions.sakino,
}
