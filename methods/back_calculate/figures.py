"""The figure of a back-calculation."""

from __future__ import annotations

import pandas as pd
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from ...reporting import style
from ...reporting.words import percent


def infections(table: pd.DataFrame, level: float) -> Figure:
    figure, panels = style.panels(["Infections and cases in each period", "Infected, not yet cases"], "time", "people")
    for axes, name in zip(panels, ("infections", "incubating"), strict=True):
        bounds = table[f"{name}_lower"], table[f"{name}_upper"]
        axes.fill_between(table.index, *bounds, color=style.BLUE, alpha=0.2, lw=0, label=f"{percent(level)} interval")
        axes.plot(table.index, table[name], color=style.BLUE, label="estimate")
        if bounds[1].max() > 5 * table[name].max():  # or the interval would flatten all else
            axes.set_yscale("symlog", linthresh=1)
            axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
        if isinstance(table.index, pd.DatetimeIndex):
            locator = dates.AutoDateLocator(maxticks=7)
            axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    panels[0].plot(table.index, table["fitted"], color=style.VERMILION, label="fitted cases")
    panels[0].plot(table.index, table["cases"], ".", color=style.BLACK, ms=4, label="cases")
    for axes in panels:
        axes.set_ylim(bottom=0)
    style.legend(figure)
    return figure
