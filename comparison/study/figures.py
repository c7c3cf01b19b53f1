"""The figures of the sweep, and of the studies of size and of step.

In a sweep, `outcomes` has a table for each outcome, with a row a point, and `keys` are what varies.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...numerics.arrays import Floats
from ...reporting import style
from ...reporting.words import number
from .common import Z
from .orders import Fit

_MOST_TICKS = 8


def lines(outcomes: Mapping[str, pd.DataFrame], keys: list[str]) -> Figure:
    """Draw the outcomes along the key with the most values, with a line for each setting of the others."""
    first = next(iter(outcomes.values()))
    along = max(keys, key=lambda key: (key != "scenario", first[key].nunique()))
    others, simulated = [key for key in keys if key != along], first["runs"].any()
    titles = [title for name in outcomes for title in ([name, f"sd of {name}"] if simulated else [name])]
    figure, panels = style.panels(titles, along, across=2)
    for place, table in enumerate(outcomes.values()):
        own = panels[2 * place : 2 * place + 2] if simulated else [panels[place]]
        groups = list(table.groupby(others, sort=False, dropna=False)) if others else []
        if 0 < len(groups) <= min(len(style.PALETTE), len(table) / 2):
            for line, (values, rows) in enumerate(groups):
                label = ", ".join(map(_setting, others, values))
                _draw(own, rows, along, (style.colour(line),) * 2, (style.plain(label), None))
        else:
            colours = style.MEAN_FIELD, style.SIMULATED
            _draw(own, table, along, colours, ("mean field", "simulated"), joined=not others and along != "scenario")
    style.legend(figure)
    return figure


def _draw(
    panels: list[Axes],
    rows: pd.DataFrame,
    along: str,
    colours: tuple[str, ...],
    labels: tuple[str, str | None],
    joined: bool = True,
) -> None:
    rows = rows if along == "scenario" else rows.sort_values(along)
    x: Any = np.arange(len(rows)) if along == "scenario" else rows[along]
    shape = "-" if joined and len(rows) > 1 else "_"
    panels[0].plot(x, rows["mean_field"], shape, markersize=16, color=colours[0], label=labels[0])
    for axes, name, error in zip(panels, ("mean", "sd"), ("standard_error", "sd_standard_error"), strict=False):
        if rows["runs"].any():
            axes.errorbar(x, rows[name], Z * rows[error], fmt="o", markersize=4, color=colours[1], label=labels[1])
        if along == "scenario":
            axes.set_xticks(x, [style.plain(name, 24) for name in rows[along]], rotation=20, ha="right")


def heat_map(outcomes: Mapping[str, pd.DataFrame], keys: list[str]) -> Figure:
    """Draw the outcomes over two keys. The mean field and the simulated mean share their scale."""
    simulated = next(iter(outcomes.values()))["runs"].any()
    figures = {"mean_field": "mean field", "mean": "mean", "sd": "sd"} if simulated else {"mean_field": "mean field"}
    drawn = [(name, column) for name in outcomes for column in figures]
    figure, panels = style.panels([f"{name}: {figures[column]}" for name, column in drawn], keys[0], keys[1])
    for axes, (name, column) in zip(panels, drawn, strict=True):
        table = outcomes[name]
        grid = table.pivot(index=keys[1], columns=keys[0], values=column)
        scale = table[["sd"] if column == "sd" else ["mean_field", "mean"]]
        image = axes.pcolormesh(grid.to_numpy(float), cmap="viridis", vmin=scale.min().min(), vmax=scale.max().max())
        figure.colorbar(image, ax=axes).ax.tick_params(labelsize=8)
        for axis, values in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
            places = np.arange(0, len(values), math.ceil(len(values) / _MOST_TICKS))
            axis.set_ticks(places + 0.5, [style.plain(_value(value), 12) for value in values[places]])
    return figure


def _setting(key: str, value: object) -> str:
    return _value(value) if key == "scenario" else f"{key} = {_value(value)}"


def _value(value: object) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"


def size(table: pd.DataFrame, column: str, tolerance: float, laws: Mapping[str, tuple[Fit, Floats]]) -> Figure:
    """Draw the relative bias and sd against the size. `laws` has the fit and the predicted values of each."""
    figure, panels = style.panels([f"|bias| of {column}", f"sd of {column}"], "population", "relative")
    for axes, name in zip(panels, laws, strict=True):
        axes.axhline(tolerance, color=style.GREY, linewidth=0.8, linestyle=":", label="tolerance")
        _draw_against_size(axes, table, name, *laws[name])
    style.legend(figure)
    return figure


def _draw_against_size(axes: Axes, table: pd.DataFrame, name: str, fit: Fit, predicted: Floats) -> None:
    sizes, values = table["size"].to_numpy(float), table[f"relative_{name}"].abs().to_numpy()
    reach = Z * table[f"relative_{name}_standard_error"].to_numpy()
    axes.set_xscale("log")
    axes.set_yscale("log")
    for chosen, face in ((values > reach, style.SIMULATED), ((values <= reach) & (values > 0), "white")):
        if chosen.any():
            label = "simulated" if face != "white" else None
            axes.errorbar(
                sizes[chosen], values[chosen], reach[chosen], fmt="o", color=style.SIMULATED, mfc=face, label=label
            )
    if (predicted > 1e-13).any():
        axes.plot(sizes, predicted, "--", color=style.PREDICTED, label="predicted")
    if not math.isnan(fit.order):
        axes.plot(sizes, np.abs(fit.at(sizes)), color=style.SIMULATED, linewidth=0.8, label="fitted")


def step(
    table: pd.DataFrame, method: str, seconds: Mapping[float, float], allowed: tuple[float, float], best: float | None
) -> Figure:
    """Draw the errors and the cost against the step. `allowed` has the tolerances of the mean and the variance."""
    steps = table["step"]
    figure, (mean, variance, cost) = style.panels(["mean error (%)", "variance error (%)", "ms a run"], "step")
    mean.plot(steps, 100 * table["mean_error"].clip(lower=1e-12), "o-", label=method)
    variance.errorbar(steps, 100 * table["variance_error"], 100 * Z * table["variance_error_standard_error"], fmt="o")
    cost.plot(steps, [1000 * seconds[step] for step in steps], "o-")
    if 0.0 in seconds:
        cost.axhline(1000 * seconds[0.0], color=style.BLACK, linestyle="--", label="exact")
    for axes, level in ((mean, allowed[0]), (variance, allowed[1]), (variance, -allowed[1])):
        axes.axhline(100 * level, color=style.GREY, linestyle=":", label="tolerance")
    for axes in (mean, variance, cost):
        axes.set_xscale("log")
        axes.set_xticks(steps, [number(step) for step in steps])
        axes.set_xticks([], minor=True)
        if best:
            axes.axvline(best, color=style.GREEN, alpha=0.3, linewidth=6, label="recommended")
    mean.set_yscale("log")
    cost.set_ylim(bottom=0)
    style.legend(figure)
    return figure


def solvers(table: pd.DataFrame) -> Figure:
    figure, axes = style.single("seconds", "error")
    for (solver, fixed), rows in table.groupby(["solver", table["step"].notna()]):
        label = f"{solver} at fixed steps" if fixed else f"{solver} to a tolerance"
        axes.loglog(rows["seconds"].clip(lower=1e-6), rows["error"].clip(lower=1e-16), "o-", label=label)
    style.legend(figure)
    return figure
