"""What every result is: a frozen record that knows where it came from, and can be shown and saved."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..model.errors import one_of, refuse
from ..model.scenario import Scenario, resolved
from ..numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .section import Section


@cache
def _versions() -> dict[str, str]:
    packages = ("sakino", "numpy", "scipy", "numba", "pandas", "joblib")
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in packages}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Subclasses are `@stored` dataclasses, so that `save` writes them and `open_result` reads them back."""

    scenario: Scenario
    """None only in a back-calculation, which has none."""
    method: str
    seed: int | None = None
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write CSV tables, PNG figures, `summary.json`, `report.html` and what `open_result` reads."""
        from .folder import save

        return save(self, Path(folder))

    def plot(self, name: str | None = None) -> Figure:
        """One of the result's figures, by default the first."""
        figures = {chart.name: chart for section in self._sections() for chart in section.charts}
        if (name is not None and name not in figures) or not figures:
            raise refuse("plot(name)", name, "this result has no such figure.", one_of(name, figures))
        return figures[name or next(iter(figures))].figure()

    def to_xarray(self) -> Any:
        """The tables over time, as an `xarray.Dataset`. Needs the `xarray` extra."""
        from .labelled import to_xarray

        return to_xarray(self)

    def __repr__(self) -> str:
        from .text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .page import as_fragment

        return as_fragment(self)

    def _heading(self) -> str:
        """What this is, in a few words."""
        raise NotImplementedError

    def _sections(self) -> Iterator[Section]:
        """The report. The first section is also what a terminal and a notebook show."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The CSV files, by name without the ending."""
        raise NotImplementedError

    def _summary(self) -> dict[str, Any]:
        """The headline figures for `summary.json`, as plain data."""
        return {}

    def _frame(self, values: Array) -> pd.DataFrame:
        """A copy of values of the shape (times, columns), labelled."""
        system = resolved(self.scenario)
        index = pd.Index(np.array(system.times), name="time")
        return pd.DataFrame(np.array(values), index=index, columns=list(system.columns))

    def _group_index(self, name: str) -> int:
        groups = resolved(self.scenario).groups
        if name not in groups:
            raise refuse("group(name)", name, "the scenario has no such group.", one_of(name, groups))
        return groups.index(name)
