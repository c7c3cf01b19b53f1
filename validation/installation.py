"""The command works from a wheel and from a git URL, read-only, and beside modules of our folders' names."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ._check import Check

ROOT = Path(__file__).resolve().parent.parent


def checks() -> Iterator[Check]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run("git", "clone", "--quiet", ROOT, folder / "clone")
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder / "wheels", folder / "clone")
        sources = {"wheel": str(next((folder / "wheels").glob("*.whl"))), "git": f"git+{(folder / 'clone').as_uri()}"}
        for name, source in sources.items():
            yield _installed(name, source, folder / name)


def _installed(name: str, source: str, folder: Path) -> Check:
    run(sys.executable, "-m", "venv", folder / "venv")
    run(folder / "venv/bin/python", "-m", "pip", "install", source)
    package = next((folder / "venv").glob("lib/*/site-packages/sakino"))
    before = set(package.rglob("*"))
    for module in ("comparison", "methods", "reporting", "stochastic", "deterministic", "model", "numerics"):
        (folder / f"{module}.py").write_text("raise SystemExit('the user\\'s own module was imported')")
    # Permissions do not bind the superuser, so we also look that nothing was written. A file is no cache folder.
    run("chmod", "-R", "a-w", package)
    cache = folder / "model.py" if name == "git" else folder / "cache"
    command = [folder / "venv/bin/python", "-m", "sakino"] if name == "git" else [folder / "venv/bin/sakino"]
    environment = os.environ | {"SAKINO_CACHE": str(cache)}
    done = subprocess.run(
        [*command, "compare", "covid", "--out", "results"], cwd=folder, env=environment, capture_output=True, text=True
    )
    run("chmod", "-R", "u+w", package)
    passed = not done.returncode and (folder / "results/report.html").is_file() and set(package.rglob("*")) == before
    what = f"`compare covid` from a read-only {name} install, {'without' if name == 'git' else 'with'} a cache folder"
    return Check(what, "report written" if passed else done.stderr[-600:], passed)


def run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command} failed: {done.stderr[-2000:]}")
