"""What a result holds and has to say, before it is laid out. All strings are plain text, escaped by the layout."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..model.errors import one_of, refuse
from ..model.scenario import Scenario, resolved
from ..model.system import System
from ..numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    name: str
    """For `plot(name)` and the PNG file: lower-case letters, digits and hyphens, never users' text."""
    caption: str
    draw: Callable[[], Figure]

    @classmethod
    def of(cls, caller: str, name: str, caption: str, *shown: object) -> Chart:
        """Return the chart that is drawn from `shown` by the function of this name in the `figures` beside a module.

        That is imported only to draw, since matplotlib is slow to load.
        """
        figures = f"{caller.rpartition('.')[0]}.figures"
        return cls(name, caption, lambda: getattr(import_module(figures), name.replace("-", "_"))(*shown))

    def figure(self) -> Figure:
        """Return the chart, drawn in sakino's own style."""
        from .style import drawn

        return drawn(self.draw)


@dataclass(frozen=True)
class Table:
    caption: str
    frame: pd.DataFrame
    """Small enough to read. Its index is shown if it has a name."""


@dataclass(frozen=True)
class Section:
    heading: str
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()


@cache
def _versions() -> dict[str, str]:
    packages = ("sakino", "numpy", "scipy", "numba", "pandas", "joblib")
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in packages}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Content:
    """A frozen record that knows where it came from, and gives its report and its tables to be laid out."""

    scenario: Scenario
    """None only in a back-calculation, which has none."""
    method: str
    seed: int | None = None
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    created: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    def _heading(self) -> str:
        """Return what this is, in a few words."""
        raise NotImplementedError

    def _sections(self) -> Iterator[Section]:
        """Return the report. The first section is also what a terminal and a notebook show."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the CSV files, by name without the ending."""
        raise NotImplementedError

    def _summary(self) -> dict[str, Any]:
        """Return the headline figures for `summary.json`, as plain data."""
        return {}

    @property
    def _system(self) -> System:
        """The scenario as it was written: `r0` and a start from an equilibrium are not settled in it."""
        return resolved(self.scenario)

    def _frame(self, values: Array) -> pd.DataFrame:
        """Return a copy of values of the shape (times, columns), labelled."""
        return pd.DataFrame(np.array(values), self._times, list(self._system.columns))

    @property
    def _times(self) -> pd.Index:
        return pd.Index(np.array(self._system.times), name="time")

    def _group_index(self, name: str) -> int:
        groups = self._system.groups
        if name not in groups:
            raise refuse("group(name)", name, "the scenario has no such group.", one_of(name, groups))
        return groups.index(name)
