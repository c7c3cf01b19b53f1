"""Every snippet of the manual runs.

A page's blocks run in order in one empty folder: `python` blocks as one script, `toml` blocks that begin
with `# name.toml` are saved under that name, as are `csv` blocks, and of `sh` blocks the `sakino` lines run.
A block after the comment `<!-- not run: reason -->` is left out.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

from ._check import Check

ROOT = Path(__file__).resolve().parent.parent
_BLOCK = re.compile(r"(<!-- not run[^\n]*-->\s*)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")

Block = tuple[str, str]
"""Its language and its text."""

PASSED: dict[str, list[Block]] = {}
"""By page, the blocks that this process has run without a fault."""


def checks() -> Iterator[Check]:
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        prose = re.sub(r"`[^`\n]*`|\n {4}.*", "", _BLOCK.sub("", text))
        broken = [f"no file {link}" for link in _LINK.findall(prose) if not (page.parent / link).exists()]
        yield run_page(page.name, blocks_of(text), broken)


def blocks_of(text: str) -> list[Block]:
    """Return the blocks of a page that are to be run."""
    return [(kind, body) for skipped, kind, body in _BLOCK.findall(text) if not skipped]


def run_page(name: str, blocks: list[Block], other_faults: Iterable[str] = ()) -> Check:
    """Run a page's blocks, and return the verdict on the page."""
    start = time.perf_counter()
    faults = [*other_faults, *_faults(blocks)]
    if not faults:
        PASSED[name] = blocks
    return Check(name, "; ".join(faults) or f"{len(blocks)} blocks in {time.perf_counter() - start:.0f} s", not faults)


def _faults(blocks: list[Block]) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        for kind, body in blocks:
            if kind == "toml":
                tomllib.loads(body)
            if named := re.match(r"# ([\w-]+\.(?:toml|csv))\n", body):
                Path(folder, named[1]).write_text(body, encoding="utf-8")
        script = "\n".join(body for kind, body in blocks if kind == "python")
        Path(folder, "page.py").write_text(script, encoding="utf-8")
        shell = "".join(body for kind, body in blocks if kind in ("sh", "bash", "shell")).replace("\\\n", " ")
        commands = [line for line in shell.splitlines() if line.startswith("sakino ")]
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        for command in [*commands, *(["python page.py"] if script else [])]:
            environment = os.environ | {"PATH": path, "MPLBACKEND": "Agg"}
            done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
            if done.returncode:
                yield f"`{command}` failed: {done.stderr[-600:]}"
