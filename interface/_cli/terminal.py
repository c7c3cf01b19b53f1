"""How the command speaks: results on standard output, and warnings and failures as plain lines on standard error."""

from __future__ import annotations

import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ..model.errors import SakinoWarning, ScenarioError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf"}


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
