"""The result of `study.size`, and its report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...deterministic.linear_noise.scaling import ORDERS, Scaling
from ...methods.simulate import arguments
from ...model.stored import stored
from ...numerics.arrays import Array
from ...reporting.section import Chart, Section, Table
from ...reporting.words import number, percent, with_error
from .common import Study, Z
from .orders import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SURE = 3.0  # standard errors


@stored("size-study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SizeStudy(Study):
    """The bias and the sd of one count against the size of the population.

    `table` has a row for each size: `size`, `runs`, `mean_field`, `mean` and its `standard_error`, `bias` and `sd`
    in heads, `relative_bias` and `relative_sd` as shares of the mean field, each of these four with a
    `..._standard_error`, and `predicted_bias` and `predicted_sd`. A leap's `step_error` is not in its bias.
    The predictions are NaN at a size that is too small for them.

    Attributes:
        column: The count.
        time: When it was read.
        tolerance: For which the report gives the population needed.
    """

    column: str
    time: float
    tolerance: float
    _fits: dict[str, tuple[float, ...]]
    _scaling: Scaling | None = None

    @property
    def orders(self) -> pd.DataFrame:
        """The powers of N in the relative "bias" and "sd": `order`, `standard_error`, and 95% limits `low` and `high`.

        They are NaN where the runs cannot tell the quantity from zero at two sizes, or no one power fits. Sizes at
        which the initial cases' dying out matters are left out of the fit.
        """
        fits = pd.DataFrame([self._fits[name] for name in ORDERS], pd.Index(ORDERS, name="quantity"), Fit._fields)
        return fits[["order", "standard_error", "low", "high"]]

    def population_needed(self, tolerance: float | None = None) -> pd.DataFrame:
        """The size from which the relative "bias" and "sd" are within a tolerance, as `fitted` and as `predicted`.

        Both allow for the initial cases' dying out. One that a measured size contradicts is NaN.
        """
        tolerance = self.tolerance if tolerance is None else arguments.positive("tolerance", tolerance)
        rows, (smallest, largest) = [], self._table["size"].iloc[[0, -1]]
        for name in ORDERS:
            fit, scaling, (beyond, within) = Fit(*self._fits[name]), self._scaling, self._measured(name, tolerance)
            if scaling and scaling.least < math.inf:
                law = partial(fit.continued, largest=largest, order=ORDERS[name])
                fitted = scaling.size_needed(name, tolerance, law) if fit.high < 0 else math.nan
                sizes = fitted, scaling.size_needed(name, tolerance)
            else:  # Only the table is known, and it tells nothing of smaller sizes.
                predicted = largest * (abs(self._predicted(name)[-1]) / tolerance) ** (-1 / ORDERS[name])
                sizes, beyond = (fit.size_at(tolerance), predicted), max(beyond, smallest)
            rows.append([size if beyond <= size <= within else math.nan for size in sizes])
        return pd.DataFrame(rows, pd.Index(ORDERS, name="quantity"), ["fitted", "predicted"])

    def _measured(self, name: str, tolerance: float) -> tuple[float, float]:
        """The largest size that is seen to miss the tolerance, or 0, and the next that is seen to meet it, or inf."""
        sizes, values = self._table["size"], self._table[f"relative_{name}"].abs()
        reach = _SURE * self._table[f"relative_{name}_standard_error"]
        beyond = max(sizes[values - reach > tolerance], default=0)
        # A size's runs may all have missed an extinction that is rare, but that would put it over the tolerance.
        safe = [not self._scaling or self._scaling.from_extinction(name, size)[0] < tolerance / 2 for size in sizes]
        return beyond, min(sizes[(values + reach < tolerance) & (sizes > beyond) & np.array(safe)], default=math.inf)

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
        paragraphs = [*map(self._sentence, ORDERS), *self._of_the_step()]
        yield Section("Convergence", paragraphs, self._warnings, [table], [Chart("size", caption, self._figure)])

    def _sentence(self, name: str) -> str:
        fit, needed = Fit(*self._fits[name]), self.population_needed().loc[name]
        if math.isnan(fit.order):
            found = f"The {name} has no fitted order: {self._why_no_order(name)}"
        else:
            limits = f"95% interval {fit.low:.3f} to {fit.high:.3f}; theory for large N has {ORDERS[name]:g}"
            found = f"The relative {name} goes as N to the power {fit.order:.3f} ({limits})."
        sizes = [f"{number(_rounded_up(size))} ({how})" for how, size in needed.items() if size >= 1]
        aim, (beyond, within) = percent(self.tolerance), self._measured(name, self.tolerance)
        if sizes:
            return f"{found} It is within {aim} from N = {' or '.join(sizes)}."
        seen = [f"{side} {aim} at N = {n:,}" for side, n in (("above", beyond), ("within", within)) if 0 < n < math.inf]
        return found + (f" The runs put it {' and '.join(seen)}." if seen else "")

    def _why_no_order(self, name: str) -> str:
        table = self._table
        if len(table) < 2:
            return "that takes two sizes."
        if not table["sd"].any():
            return "the count did not vary in these runs."
        if not (table["mean_field"] > 0).any():
            return "the mean field is 0, so there is no share of it."
        early = extinction_matters(self._scaling, name, table["size"])
        if (table[name].abs() > _SURE * table[f"{name}_standard_error"])[~early].sum() >= 2:
            return "no one power of N fits these sizes."
        if early.any():
            return (
                f"up to N = {table['size'][early].max():,} the initial cases' dying out matters, which follows no "
                "power of N, and fewer than two of the other sizes tell it from zero."
            )
        return "at too many sizes it cannot be told from zero. Either there is none, or it takes more runs to see."

    def _of_the_step(self) -> list[str]:
        if "step_error" not in self._table or not (self._table["mean_field"] > 0).all():
            return []
        error = percent((self._table["step_error"] / self._table["mean_field"]).abs().max())
        return [f"The bias is measured from the scheme's own limit. Its step adds an error of up to {error} besides."]

    def _shown(self) -> pd.DataFrame:
        table = self._table
        shown = table[["size", "runs"]].assign(**{"mean field": table["mean_field"]})
        for name in ORDERS:
            shown[name] = list(map(with_error, table[name], table[f"{name}_standard_error"]))
            if table[f"predicted_{name}"].notna().any():
                shown[f"predicted {name}"] = [number(round(value, 6)) for value in table[f"predicted_{name}"]]
        return shown

    def _figure(self) -> Figure:
        from ...reporting import style

        figure, panels = style.panels([f"|bias| of {self.column}", f"sd of {self.column}"], "population", "relative")
        for axes, name in zip(panels, ORDERS, strict=True):
            self._draw(axes, name)
        style.legend(figure)
        return figure

    def _draw(self, axes: Axes, name: str) -> None:
        from ...reporting import style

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
        if ((predicted := np.abs(self._predicted(name))) > 1e-13).any():
            axes.plot(sizes, predicted, "--", color=style.PREDICTED, label="predicted")
        if not math.isnan(fit.order):
            axes.plot(sizes, np.abs(fit.at(sizes)), color=style.SIMULATED, linewidth=0.8, label="fitted")

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, "orders": self.orders.join(self.population_needed().add_suffix("_population"))}

    def _summary(self) -> dict[str, Any]:
        focus = {"column": self.column, "time": self.time, "tolerance": self.tolerance}
        return focus | {"orders": self._tables()["orders"].to_dict("index"), "warnings": list(self._warnings)}


def extinction_matters(scaling: Scaling | None, name: str, sizes: Iterable[float]) -> Array:
    """At each size, whether early extinction adds a tenth to the leading term of the "bias" or the "sd"."""
    if scaling is None:
        return np.array([False for _ in sizes])
    share = 0.1 if name == "bias" else 0.45
    return np.ravel([scaling.from_extinction(name, size) > share * abs(scaling.leading(name, size)) for size in sizes])


def _rounded_up(size: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return math.ceil(size / unit - 1e-4) * unit
