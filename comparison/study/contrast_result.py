"""The result of `study.contrast`, and its report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...methods.simulate import arguments
from ...methods.simulate.records import Interval
from ...methods.simulate.report import NO_LIMITS, has_no_limits
from ...model.scenario import Scenario, resolved
from ...model.stored import stored
from ...numerics.arrays import Array, Floats
from ...reporting.section import Chart, Section, Table
from ...reporting.words import listed, number, time_label, with_error
from ...stochastic.ensemble.summary import Summary
from .common import Study, chosen_column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUPLED = (
    "Each entrant of a state and each flow has random numbers of its own, the same in both scenarios. The gain shows "
    "how close that kept the runs of a pair."
)
_SEEDED = (
    "The runs of a pair share only a seed, and their random numbers fall out of step once the paths part. The "
    "intervals hold, but the gain may be small. Only the exact method couples closely, and only models of flows."
)
_MOST_SHOWN, _MOST_DRAWN = 14, 4


@stored("contrast")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contrast(Study):
    """The differences alternative − baseline, from pairs of runs. Groups are summed.

    `table` has a row for each `outcome`: `runs`, the means `baseline` and `alternative`, their `difference` with its
    `standard_error` and 95% limits `low` and `high`, the `independent_standard_error` that as many unpaired runs
    would have, and the `gain`, which is the ratio of those two variances.

    Attributes:
        scenario: The baseline.
        alternative: The other scenario.
        runs: The number of pairs.
        step: The step that the leap or the hybrid used, or None.
        coupled: Whether the random numbers stayed in step. If not, the runs of a pair shared only a seed.
        column: The outcome with which the report opens.
    """

    alternative: Scenario
    runs: int
    step: float | None
    coupled: bool
    column: str
    _columns: tuple[str, ...]
    _outcomes: pd.DataFrame
    _means: Floats
    """(times, 2, columns)."""
    _difference: Summary

    @property
    def difference(self) -> pd.DataFrame:
        """The mean difference in each column at each time. A column that a scenario lacks is 0 in it."""
        return self._frame(self._difference.mean)

    @property
    def standard_error(self) -> pd.DataFrame:
        """The Monte Carlo error of `difference`."""
        return self._frame(self._difference.standard_error)

    def band(self, *, level: float = 0.95) -> Interval:
        """Confidence limits that hold a column's true difference at all times at once."""
        return Interval(*map(self._frame, self._difference.band(arguments.confidence(level))))

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each pair of runs: the difference in each outcome."""
        return self._outcomes.copy()

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(values), pd.Index(np.array(self.scenario.times), name="time"), list(self._columns))

    def _heading(self) -> str:
        return f"a contrast from {self.runs:,} pairs of runs"

    def _sections(self) -> Iterator[Section]:
        paragraphs = [*self._change(), self._finding(), *self._unfinished(), _COUPLED if self.coupled else _SEEDED]
        caption = "Means over the runs. The gain is over independent runs, in variance."
        table = Table(f"{caption} {NO_LIMITS}" if has_no_limits(self._table) else caption, self._shown())
        charts = [
            Chart("contrast", "Both means, and their difference with its simultaneous 95% band.", self._figure),
            Chart("pairs", f"The difference in {self.column} within each pair of runs.", self._histogram),
        ]
        yield Section("The difference", paragraphs, self._warnings, [table], charts)
        yield Section("The alternative", [line.strip() for line in str(self.alternative).splitlines() if line.strip()])

    def _change(self) -> list[str]:
        old, new = self.scenario.parameters, self.alternative.parameters
        changes = [f"{name} = {new[name]:g} for {old[name]:g}" for name in old if new.get(name, old[name]) != old[name]]
        return [f"The alternative has {listed(changes)}."] if changes else []

    def _finding(self) -> str:
        row = self._table.set_index("outcome").loc[self.column]
        if not row["runs"]:
            return f"No pair of runs has a {self.column} in both, so its difference is not known."
        pairs = (
            "" if row["runs"] == self.runs else f" Only the {row['runs']:,.0f} pairs that have it in both runs count."
        )
        if row["difference"] == row["standard_error"] == 0:
            return f"The difference in {self.column} is exactly zero in every pair of runs.{pairs}"
        found = f"The difference in {self.column} is {with_error(row['difference'], row['standard_error'])}"
        if row["low"] < row["high"]:
            found += f" (95% interval {number(row['low'], 4)} to {number(row['high'], 4)})"
        found += ", which cannot be told from zero." if row["low"] <= 0 <= row["high"] else "."
        gain = f" Judged by these pairs, independent runs would need to be {number(row['gain'], 2)} times as many."
        return found + pairs + (gain if math.isfinite(row["gain"]) else "")

    def _unfinished(self) -> list[str]:
        """A sentence if the final size is not final."""
        left = [
            sum(means[self._columns.index(system.states[state])] for state in system.infected)
            for system, means in zip(map(resolved, (self.scenario, self.alternative)), self._means[-1], strict=True)
        ]
        sentence = (
            f"At the end, time {self.scenario.times[-1]:g}, {number(left[0])} people are still infected on average in "
            f"the baseline and {number(left[1])} in the alternative. The final size counts only the infections so far."
        )
        return [sentence] if max(left) >= 0.5 else []

    def _shown(self) -> pd.DataFrame:
        """Without outcomes that never vary or differ."""
        table = self._table
        varied = (table["independent_standard_error"] > 0) | (table["difference"] != 0)
        table = table[varied | (table["outcome"] == self.column)].head(_MOST_SHOWN)
        differences = list(map(with_error, table["difference"], table["standard_error"]))
        gains = [number(gain) for gain in table["gain"]]
        return table[["outcome", "baseline", "alternative"]].assign(difference=differences, gain=gains)

    def _figure(self) -> Figure:
        from ...reporting import style

        system = resolved(self.scenario)
        names = [self.column] if self.column in self._columns else []
        names += [chosen_column(system, None), *(system.columns[place] for place in system.infection_columns)]
        names = list(dict.fromkeys(names))[:_MOST_DRAWN]
        titles = [title for name in names for title in (name, f"difference in {name}")]
        figure, panels = style.panels(titles, time_label(system.time_unit), "heads", across=2)
        (low, high), marker = self.band(), "o" if len(system.times) < 12 else None
        for name, means, gap in zip(names, panels[::2], panels[1::2], strict=True):
            for side, label in enumerate(("baseline", "alternative")):
                means.plot(system.times, self._means[:, side, self._columns.index(name)], marker=marker, label=label)
            gap.axhline(0, color=style.GREY, linewidth=0.8)
            gap.fill_between(system.times, low[name], high[name], color=style.GREEN, alpha=0.3, linewidth=0)
            gap.plot(system.times, self.difference[name], color=style.GREEN, marker=marker, label="difference")
        style.legend(figure)
        return figure

    def _histogram(self) -> Figure:
        from ...reporting import style

        figure, axes = style.single(f"difference in {self.column}", "pairs")
        values = self._outcomes[self.column].to_numpy(float)
        axes.hist(values[np.isfinite(values)], bins=40)
        return figure

    def _tables(self) -> dict[str, pd.DataFrame]:
        curves = {"difference": self.difference, "standard-error": self.standard_error}
        return {"table": self.table, **curves, "outcomes": self.outcomes}

    def _summary(self) -> dict[str, Any]:
        outcomes = self._table.set_index("outcome").to_dict("index")
        return {"runs": self.runs, "coupled": self.coupled, "outcomes": outcomes, "warnings": list(self._warnings)}
