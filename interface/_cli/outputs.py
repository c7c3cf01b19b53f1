"""Where a command's result goes: the terminal, and the folder of --out."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from ..model.errors import ScenarioError
from .terminal import say

if TYPE_CHECKING:
    import pandas as pd

    from ..reporting.result import Result

_MOST_ROWS = 25
_UNSEEN = 1e-9


def reserve(out: Path | None) -> None:
    """Refuse an unusable folder before any work is done. Only a trial shows some, such as a name that is too long."""
    if out is None:
        return
    from ..reporting.folder import require_writable

    require_writable(out)
    folder = Path(os.path.realpath(out))
    nearest = next(path for path in (folder, *folder.parents) if os.path.isdir(path))
    try:
        with tempfile.TemporaryDirectory(prefix=".trial-", dir=nearest) as trial:
            Path(trial, folder.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ScenarioError(f"{out} cannot hold results: {error.strerror}. Choose another.") from None


def deliver(result: Result, out: Path | None) -> None:
    """Print a result and save it. Either is done even if the other fails, as on a closed pipe or a full disk."""
    try:
        say(repr(result))
    finally:
        if out is not None:
            result.save(out)
            say(f"\nSaved in {out}. The report is {out / 'report.html'}", aside=True)


def save_table(table: pd.DataFrame, path: Path) -> None:
    from ..reporting.folder import write_csv

    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".saving-{os.getpid()}-{path.name}")
    try:
        write_csv(table, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    say(f"\nSaved as {path}", aside=True)


def final_sizes_as_text(law: pd.Series) -> str:
    """Return a law of final sizes, short enough for a terminal."""
    from ..reporting.content import Table
    from ..reporting.text import table_lines
    from ..reporting.words import number

    facts = law.attrs
    heading = f"Infections without the initial cases ({facts['method']}): "
    heading += f"mean {number(facts['mean'], 6)}, sd {number(facts['sd'], 6)}."
    return "\n".join([heading, "", *table_lines(Table("", _in_ranges(law)))])


def _in_ranges(law: pd.Series) -> pd.DataFrame:
    """Return the chances of equal ranges of size, without those that hold next to nothing."""
    seen = law.index[law > _UNSEEN * law.max()]
    width = math.ceil((seen.max() - seen.min() + 1) / _MOST_ROWS)
    chances = law.groupby(law.index // width * width).sum()
    labels = [f"{start:,}" if width == 1 else f"{start:,} to {start + width - 1:,}" for start in chances.index]
    table = (
        chances.to_frame("probability").assign(cumulative=chances.cumsum()).set_axis(labels).rename_axis("infections")
    )
    return table[table["probability"] > _UNSEEN]
