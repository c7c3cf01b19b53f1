"""What a result has to say, before it is laid out. All strings are plain text, escaped by the layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    name: str
    """For `plot(name)` and the PNG file: lower-case letters, digits and hyphens, never users' text."""
    caption: str
    draw: Callable[[], Figure]

    def figure(self) -> Figure:
        """The chart, drawn in sakino's own style."""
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
