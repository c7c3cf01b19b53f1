"""A law of final sizes, short enough for a terminal."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reporting.section import Table
from ..reporting.text import table_lines
from ..reporting.words import number

_MOST_ROWS = 25
_UNSEEN = 1e-9


def as_text(law: pd.Series) -> str:
    facts = law.attrs
    heading = f"Infections without the first cases ({facts['method']}): "
    heading += f"mean {number(facts['mean'], 6)}, sd {number(facts['sd'], 6)}."
    return "\n".join([heading, "", *table_lines(Table("", _in_ranges(law)))])


def _in_ranges(law: pd.Series) -> pd.DataFrame:
    """Equal ranges of size, without those that hold next to nothing."""
    seen = law.index[law > _UNSEEN * law.max()]
    width = int(np.ceil((seen.max() - seen.min() + 1) / _MOST_ROWS))
    chances = law.groupby(law.index // width * width).sum()
    labels = [f"{start:,}" if width == 1 else f"{start:,} to {start + width - 1:,}" for start in chances.index]
    table = pd.DataFrame({"infections": labels, "probability": chances.array, "cumulative": chances.cumsum().array})
    return table[table["probability"] > _UNSEEN]
