"""Where a verb's result goes: the terminal, and the folder of --out."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from ..model.errors import ScenarioError
from .terminal import say

if TYPE_CHECKING:
    import pandas as pd

    from ..reporting.result import Result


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
    """Either is done even if the other fails, as it does on a closed pipe or a full disk."""
    try:
        say(repr(result))
    finally:
        if out is not None:
            result.save(out)
            say(f"\nSaved in {out}. The report is {out / 'report.html'}", aside=True)


def save_table(table: pd.DataFrame, path: Path) -> None:
    from ..reporting.spreadsheet import write_csv

    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".saving-{os.getpid()}-{path.name}")
    try:
        write_csv(table, unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    say(f"\nSaved as {path}", aside=True)
