"""A lock on a file, which the operating system releases if its process dies."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Gives False if another has the lock. Where the folder cannot be written or has no locks, nobody has."""
    with ExitStack() as stack:
        ours = True
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            ours = _taken(stack.enter_context(path.open("ab")))
            if ours:
                stack.callback(_remove, path)
        yield ours


def _taken(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))  # Its last holder may have removed it.
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
