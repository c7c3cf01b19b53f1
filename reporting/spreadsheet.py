"""Tables as CSV files in which text stays text."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

# What a spreadsheet might run. A birth's column such as "->S" is no formula, and keeps its name.
_FORMULA = re.compile(r"(?!->[\w ]+$)\s*[=+\-@\t\r]")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """UTF-8, with the mark that Excel needs if any text is beyond ASCII. A named index comes first."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, labels)).strip() for labels in frame.columns], axis=1)
    if any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.rename(columns=_as_text)
    words = list(frame.columns)
    for i, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(i, frame.iloc[:, i].astype(object).map(_as_text))
            words += list(frame.iloc[:, i].unique())
    plain = all(str(word).isascii() for word in words)
    frame.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
