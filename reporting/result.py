"""What every result can do: show itself, draw its figures and be saved."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.errors import one_of, refuse
from .content import Content
from .folder import save
from .text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Content):
    """Subclasses are `@stored` dataclasses, so that `save` writes them and `open_result` reads them back."""

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write CSV tables, PNG figures, `summary.json`, `report.html` and what `open_result` reads."""
        return save(self, Path(folder))

    def plot(self, name: str | None = None) -> Figure:
        """Return one of the result's figures, by default the first."""
        figures = {chart.name: chart for section in self._sections() for chart in section.charts}
        if (name is not None and name not in figures) or not figures:
            raise refuse("plot(name)", name, "this result has no such figure.", one_of(name, figures))
        return figures[name or next(iter(figures))].figure()

    def to_xarray(self) -> Any:
        """Return the tables over time, as an `xarray.Dataset`. Needs the `xarray` extra."""
        from .labelled import to_xarray

        return to_xarray(self)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        from .page import as_fragment

        return as_fragment(self)
