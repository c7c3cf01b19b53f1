"""What a command puts out: its result on standard output and in --out, warnings and failures, and its exit status."""

from __future__ import annotations

import contextlib
import io
import math
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..model.errors import SakinoWarning, ScenarioError
from .inputs import workers

if TYPE_CHECKING:
    import pandas as pd

    from ..reporting.result import Result

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf"}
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


def deliver(compute: Callable[[], Result], out: Path | None, scheduler: str | None = None) -> None:
    """Compute a result, print it and save it. It is saved even if printing fails, as on a closed pipe."""
    reserve(out)
    with workers(scheduler):
        result = compute()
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


def say(text: str, *, aside: bool = False) -> None:
    """Print text as it is, but for what would steer the terminal or what its encoding lacks."""
    stream = sys.stderr if aside else sys.stdout
    text = _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)
    for sign, spelling in _SPELLINGS.items():
        if not sign.encode(getattr(stream, "encoding", None) or "utf-8", "ignore"):
            text = text.replace(sign, spelling)
    print(text, file=stream, flush=True)


def exit_status(command: Callable[[], object]) -> int:
    """Run the command. Only a fault of ours ends in a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings():
            command()
    except SystemExit as leaving:
        return _stopped() if leaving.code == INTERRUPTED else int(leaving.code or 0)
    except KeyboardInterrupt:
        return _stopped()
    except ScenarioError as error:
        return _failed(str(error), BAD_INPUT)
    except MemoryError:
        return _failed("there is not enough memory. Use fewer output times, or fewer --jobs.", FAILED)
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        return _failed(f"{error.strerror or error}{place}", FAILED)
    return 0


def _stopped() -> int:
    say("sakino: stopped.", aside=True)
    return INTERRUPTED


def _failed(message: str, status: int) -> int:
    say(f"sakino: error: {message}", aside=True)
    try:
        sys.stdout.flush()
    except OSError:  # Or Python would try again on its way out, with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"sakino: warning: {message}", aside=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SakinoWarning)
        warnings.showwarning = show
        yield
