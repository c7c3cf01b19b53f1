"""The result of `study.size`, and its report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...model._stored import stored
from .._report.section import Chart, Section, Table
from .._report.words import number, percent, with_error
from .._simulate import arguments
from .common import Study, Z
from .orders import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THEORY = {"bias": -1.0, "sd": -0.5}


@stored("size-study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SizeStudy(Study):
    """The bias and the sd of one count against the size of the population.

    `table` has a row for each size: `size`, `runs`, `mean_field`, `mean` and its `standard_error`, `bias` and `sd`
    in heads, `relative_bias` and `relative_sd` as shares of the mean field, each of these four with a
    `..._standard_error`, and `predicted_bias` and `predicted_sd`. A leap's `step_error` is not in its bias.

    Attributes:
        column: The count.
        time: When it was read.
        tolerance: For which the report gives the population needed.
    """

    column: str
    time: float
    tolerance: float
    _fits: dict[str, tuple[float, ...]]

    @property
    def orders(self) -> pd.DataFrame:
        """The powers of N in the relative "bias" and "sd": `order`, `standard_error`, and 95% limits `low` and `high`.

        They are NaN where the runs cannot tell the quantity from zero at two sizes.
        """
        fits = pd.DataFrame([self._fits[name] for name in _THEORY], pd.Index(_THEORY, name="quantity"), Fit._fields)
        return fits[["order", "standard_error", "low", "high"]]

    def population_needed(self, tolerance: float | None = None) -> pd.DataFrame:
        """The size from which the relative "bias" and "sd" are within a tolerance, as `fitted` and as `predicted`."""
        tolerance = self.tolerance if tolerance is None else arguments.positive("tolerance", tolerance)
        largest, rows = self._table["size"].iloc[-1], []
        for name, order in _THEORY.items():
            predicted = largest * (abs(self._predicted(name)[-1]) / tolerance) ** (-1 / order)
            rows.append({"fitted": Fit(*self._fits[name]).size_at(tolerance), "predicted": predicted})
        return pd.DataFrame(rows, pd.Index(_THEORY, name="quantity"))

    def _predicted(self, name: str) -> Any:
        limits = self._table["mean_field"]
        return (self._table[f"predicted_{name}"] / limits.where(limits > 0)).to_numpy()

    def _heading(self) -> str:
        return f"{self.column} at time {self.time:g} against the size of the population"

    def _sections(self) -> Iterator[Section]:
        table = Table("In heads, each ± its standard error.", self._shown())
        caption = (
            "Bias and sd as shares of the mean field, with 95% intervals. A hollow point cannot be told from zero, "
            "and its bar ends at the largest value that the runs allow."
        )
        paragraphs = [*map(self._sentence, _THEORY), *self._of_the_step()]
        yield Section("Convergence", paragraphs, self._warnings, [table], [Chart("size", caption, self._figure)])

    def _sentence(self, name: str) -> str:
        fit, needed = Fit(*self._fits[name]), self.population_needed().loc[name]
        if math.isnan(fit.order):
            found = f"The {name} has no fitted order: {self._why_no_order(name)}"
        else:
            limits = f"95% interval {fit.low:.3f} to {fit.high:.3f}; theory for large N has {_THEORY[name]:g}"
            found = f"The relative {name} goes as N to the power {fit.order:.3f} ({limits})."
        sizes = [f"{number(float(f'{size:.2g}'))} ({how})" for how, size in needed.items() if size >= 1]
        return found + (f" It is within {percent(self.tolerance)} from N = {' or '.join(sizes)}." if sizes else "")

    def _why_no_order(self, name: str) -> str:
        if len(self._table) < 2:
            return "that takes two sizes."
        if not (self._table["mean_field"] > 0).any() or not self._table["sd"].any():
            return "the count does not vary."
        return "at too many sizes it cannot be told from zero. Either there is none, or it takes more runs to see."

    def _of_the_step(self) -> list[str]:
        if "step_error" not in self._table:
            return []
        error = percent((self._table["step_error"] / self._table["mean_field"]).abs().max())
        return [f"The bias is measured from the scheme's own limit. Its step adds an error of up to {error} besides."]

    def _shown(self) -> pd.DataFrame:
        table = self._table
        shown = table[["size", "runs"]].assign(**{"mean field": table["mean_field"]})
        for name in _THEORY:
            shown[name] = list(map(with_error, table[name], table[f"{name}_standard_error"]))
            if table[f"predicted_{name}"].notna().any():
                shown[f"predicted {name}"] = [number(round(value, 6)) for value in table[f"predicted_{name}"]]
        return shown

    def _figure(self) -> Figure:
        from .._report import style

        figure, panels = style.panels([f"|bias| of {self.column}", f"sd of {self.column}"], "population", "relative")
        for axes, name in zip(panels, _THEORY, strict=True):
            self._draw(axes, name)
        style.legend(figure)
        return figure

    def _draw(self, axes: Axes, name: str) -> None:
        from .._report import style

        table, fit = self._table, Fit(*self._fits[name])
        sizes, values = table["size"].to_numpy(float), table[f"relative_{name}"].abs().to_numpy()
        reach = Z * table[f"relative_{name}_standard_error"].to_numpy()
        axes.axhline(self.tolerance, color=style.GREY, linewidth=0.8, linestyle=":", label="tolerance")
        axes.set_xscale("log")
        axes.set_yscale("log")
        for chosen, face in ((values > reach, style.SIMULATED), ((values <= reach) & (values > 0), "white")):
            if chosen.any():
                label = "simulated" if face != "white" else None
                axes.errorbar(
                    sizes[chosen], values[chosen], reach[chosen], fmt="o", color=style.SIMULATED, mfc=face, label=label
                )
        if (predicted := np.abs(self._predicted(name))).min() > 1e-13:
            axes.plot(sizes, predicted, "--", color=style.PREDICTED, label="predicted")
        if not math.isnan(fit.order):
            line = abs(fit.value) * (sizes / fit.size) ** fit.order
            axes.plot(sizes, line, color=style.SIMULATED, linewidth=0.8, label="fitted")

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, "orders": self.orders.join(self.population_needed().add_suffix("_population"))}

    def _summary(self) -> dict[str, Any]:
        focus = {"column": self.column, "time": self.time, "tolerance": self.tolerance}
        return focus | {"orders": self._tables()["orders"].to_dict("index")}
