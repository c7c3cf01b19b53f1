"""The call `back_calculate`, and its result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...model.description import law_words
from ...model.errors import refuse
from ...model.reading.from_files.cases import read_cases
from ...model.reading.laws import read_law
from ...model.reading.node import Context, Node, loosened
from ...model.stored import stored
from ...numerics.threads import one_blas_thread
from ...reporting.content import Chart, Section, Table
from ...reporting.result import Result
from ...reporting.words import number, percent
from .posterior import draw_infections

_LITTLE_SEEN = 0.1


def back_calculate(
    cases: Any, incubation: Any, *, interval: float | None = None, level: float = 0.95, seed: int = 0
) -> BackCalculation:
    """Estimate the infections behind a series of cases.

    Args:
        cases: Counts in equal periods: a sequence, a Series indexed by time or date, the path of a table,
            or a dict of `file` and its options. Cases before the series are taken as unknown, not as none.
        incubation: The law of the time from infection to becoming a case, written as any other law.
        interval: The length of a period in the law's unit of time. By default it is the spacing of the
            index or of the file's times, in days for dates, and otherwise 1.
        level: The chance that each interval should hold the truth.
        seed: For the draws from which the intervals are taken.
    """
    series = read_cases(cases)
    given = {"incubation": incubation, "interval": interval, "level": level, "seed": seed}
    root = Node([loosened(given)], 0, "", Context(Path()))
    law = read_law(root["incubation"])
    length = series.interval if interval is None else root["interval"].positive()
    share = root["level"].number(0.01, 0.995)
    if law.cdf(length * len(series.counts)) < 1e-3:
        rule = f"hardly anyone infected within the {len(series.counts)} periods would be a case by their end."
        raise refuse("interval", length, rule, "Give a period's length in the unit of the incubation time.")
    with one_blas_thread():  # on matrices this small, numpy's and scipy's threads only fight
        draws = draw_infections(series.counts, law, length, root["seed"].whole(0, 2**128))
    quantiles = [0.5, (1 - share) / 2, (1 + share) / 2]
    columns = {"cases": series.counts, "fitted": np.median(draws.fitted, axis=0)}
    for name, values in (("infections", draws.infections[:, draws.lead :]), ("incubating", draws.incubating)):
        columns |= zip((name, f"{name}_lower", f"{name}_upper"), np.quantile(values, quantiles, axis=0), strict=True)
    return BackCalculation(
        scenario=None,  # type: ignore[arg-type]
        method="penalised spline",
        seed=seed,
        table=pd.DataFrame(columns | {"seen": draws.seen}, index=pd.Index(series.labels, name="time")),
        incubating_at_start=tuple(np.quantile(draws.infections[:, : draws.lead].sum(axis=1), quantiles).tolist()),
        level=share,
        interval=length,
        incubation=root["incubation"].value,
        _incubation_words=law_words(law),
        _roughness=float(draws.roughness),
        _dispersion=float(draws.dispersion),
    )


@stored("back-calculation")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BackCalculation(Result):
    """Infections estimated from cases. Estimates are posterior medians, and intervals are for one period each.

    Attributes:
        table: A row a period: `cases`, `fitted`, `infections` and `incubating`, the last two also with
            `_lower` and `_upper`, and `seen`, the share of the period's infections that are cases by the end.
        incubating_at_start: Estimate, lower and upper bound of the number incubating when the series began.
        level, interval, incubation: As they were given or worked out.
    """

    table: pd.DataFrame
    incubating_at_start: tuple[float, ...]
    level: float
    interval: float
    incubation: dict[str, Any]
    _incubation_words: str
    _roughness: float
    _dispersion: float

    @property
    def infections(self) -> pd.Series:
        """The infections in each period."""
        return self.table["infections"]

    @property
    def incubating(self) -> pd.Series:
        """The number infected but not yet cases, at the end of each period."""
        return self.table["incubating"]

    def _heading(self) -> str:
        return f"Infections behind {number(self.table['cases'].sum(), 12)} cases"

    def _sections(self) -> Iterator[Section]:
        last, unseen = self.table.iloc[-1], int((self.table["seen"] < _LITTLE_SEEN).sum())
        now = self._with_bounds(last["incubating"], last["incubating_lower"], last["incubating_upper"])
        paragraphs = [
            f"At the end of the series, {now} are infected but not yet cases. "
            f"When it began there were {self._with_bounds(*self.incubating_at_start)}.",
            f"The incubation time is {self._incubation_words}. Each of the {len(self.table)} periods lasts "
            f"{self.interval:.6g} in its unit. The intervals take that law as known, and the cases as complete.",
        ]
        warning = (
            f"Under {percent(_LITTLE_SEEN)} of the infections of the last {unseen} periods are cases yet. "
            "Their estimates continue the earlier trend: go by the intervals."
        )
        caption = (
            f"Estimates with {percent(self.level)} intervals. Where these grow very wide, the scale is logarithmic."
        )
        yield Section(
            "Summary",
            paragraphs,
            warnings=[warning] if unseen else [],
            tables=[Table("Some of the periods.", self._sample())],
            charts=[Chart.of(__name__, "infections", caption, self.table, self.level)],
        )

    def _with_bounds(self, *figures: float) -> str:
        estimate, lower, upper = map(number, figures)
        return f"{estimate} ({percent(self.level)} interval {lower} to {upper})"

    def _sample(self) -> pd.DataFrame:
        rows = np.unique(np.linspace(0, len(self.table) - 1, 12).round().astype(int))
        shown = ["cases", "infections", "infections_lower", "infections_upper", "incubating"]
        return self.table.iloc[rows][shown].map(number)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"infections": self.table}

    def _summary(self) -> dict[str, Any]:
        return {
            "last_period": self.table.iloc[-1],
            "incubating_at_start": self.incubating_at_start,
            "level": self.level,
            "interval": self.interval,
            "incubation": self.incubation,
            "roughness": self._roughness,
            "dispersion": self._dispersion,
        }
