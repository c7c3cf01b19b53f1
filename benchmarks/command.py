"""The whole command as a user meets it, from the start of Python to its exit."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

from ._harness import Row, best_times

_MAIN_JOB = ("compare", "gamma-sir", "--runs", "1000", "--seed", "1")


def _sakino(cache: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    """Python keeps its bytecode, as it does for an installed package, but not in the source tree."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {"SAKINO_CACHE": cache, "PYTHONPYCACHEPREFIX": os.path.join(os.path.dirname(cache), "bytecode")}
    command = [sys.executable, "-m", "sakino", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run, job = partial(_sakino, os.path.join(folder, "warm")), " ".join(_MAIN_JOB[:4])
        saving = partial(run, *_MAIN_JOB, "--out", os.path.join(folder, "results"))
        asking, warm, saved = best_times(partial(run, "--help"), partial(run, *_MAIN_JOB), saving, repeats=3)
        start = time.perf_counter()
        first = _sakino(os.path.join(folder, "cold"), *_MAIN_JOB)
        compiling = time.perf_counter() - start - warm
        if first.stdout != run(*_MAIN_JOB).stdout:
            raise SystemExit("Not the same work: the first run and a later one differ.")
    told = "compiling" in first.stderr
    yield Row("`sakino --help`", f"{asking:.2f} s", "", "", "under 0.5 s", asking < 0.5)
    yield Row(f"`sakino {job}`", f"{warm:.1f} s", "", "", "under 5 s", warm < 5, f"{saved:.1f} s with `--out`")
    note = "it says that it is compiling" if told else "it does not say that it is compiling"
    yield Row("Compiling, on its first run", f"{compiling:.0f} s", "", "", "under 30 s", compiling < 30 and told, note)
