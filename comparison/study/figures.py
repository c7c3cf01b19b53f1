"""Lines and heat maps of a sweep. `outcomes` has a table for each, with a row a point; `keys` are what varies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...reporting import style
from .common import Z

_MOST_TICKS = 8


def lines(outcomes: Mapping[str, pd.DataFrame], keys: list[str]) -> Figure:
    """The key with the most values runs along the axis, and the others make a line each."""
    first = next(iter(outcomes.values()))
    along = max(keys, key=lambda key: (key != "scenario", first[key].nunique()))
    others, simulated = [key for key in keys if key != along], first["runs"].any()
    titles = [title for name in outcomes for title in ([name, f"sd of {name}"] if simulated else [name])]
    figure, panels = style.panels(titles, along, across=2)
    for place, table in enumerate(outcomes.values()):
        own = panels[2 * place : 2 * place + 2] if simulated else [panels[place]]
        groups = list(table.groupby(others, sort=False, dropna=False)) if others else []
        if 0 < len(groups) <= min(len(style.PALETTE), len(table) / 2):
            for number, (values, rows) in enumerate(groups):
                label = ", ".join(map(_setting, others, values))
                _draw(own, rows, along, (style.colour(number),) * 2, (style.plain(label), None))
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
    """The mean field and the simulated mean share their scale."""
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
