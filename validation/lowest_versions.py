"""Every verb works with the lowest versions that pyproject.toml allows. Run it under the lowest Python too."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

from ._check import Check
from .installation import ROOT, run

_EXTRAS = ("dask", "xarray")
_FEW = "--runs 40 --seed 1 --jobs 1"
_SMALL = f"gamma-sir --scale 0.05 {_FEW}"
_COMMANDS = (
    "--help",
    "study sweep --help",
    "examples",
    "check age-groups-seir",
    "solve gamma-sir",
    "solve hiv-pairs",
    "analyze age-groups-seir",
    "analyze pease",
    "predict gamma-sir",
    "final-size gamma-sir --scale 0.01",
    "back-calculate cases.xlsx --incubation law=gamma,mean=2,sd=1",
    f"simulate {_SMALL} --method leap --control-variates --checkpoint progress",
    f"simulate hiv-pairs --scale 0.01 {_FEW}",
    f"compare {_SMALL}",
    f"study size gamma-sir --sizes 200,400,800 {_FEW}",
    f"study step {_SMALL} --steps 1,0.5",
    f"study sweep {_SMALL} --vary beta=0.4,0.5",
    f"study contrast {_SMALL} --change beta=0.4",
)
_WORKBOOK = (
    "import pandas; pandas.DataFrame({'day': range(4), 'cases': [3, 7, 16, 41]}).to_excel('cases.xlsx', index=False)"
)
_PROGRAMS = {
    "every saved result opens and is written as netCDF": """
import pathlib, sakino, xarray
for path in pathlib.Path().glob("*/result.npz"):
    sakino.open_result(path).to_xarray().to_netcdf("result.nc")
    assert xarray.load_dataset("result.nc").attrs["method"]
""",
    "threads, processes and Dask give the same numbers": """
import distributed, joblib, sakino
def mean():
    return sakino.simulate(sakino.load("sakino"), runs=20_000, seed=1, n_jobs=2).mean
on_threads = mean()
with joblib.parallel_config(prefer="processes"):
    assert mean().equals(on_threads)
with distributed.Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None):
    with joblib.parallel_config(backend="dask"):
        assert mean().equals(on_threads)
""",
    "threadpoolctl finds the BLAS of numpy and of scipy": """
import scipy.linalg, sys, threadpoolctl
assert sys.platform != "linux" or len(threadpoolctl.threadpool_info()) >= 2
""",
}


def checks() -> Iterator[Check]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        python, clone = folder / "venv/bin/python", folder / "clone"
        run("git", "clone", "--quiet", ROOT, clone)
        run(sys.executable, "-m", "venv", folder / "venv")
        lowest = _lowest(clone / "pyproject.toml")
        run(python, "-m", "pip", "install", f"{clone}[{','.join(_EXTRAS)}]", *lowest)
        yield Check("installed", ", ".join(lowest), True)
        yield _tried("a workbook is written", folder, python, "-c", _WORKBOOK)
        for index, command in enumerate(_COMMANDS):
            saves = not command.startswith(("examples", "check")) and not command.endswith("--help")
            arguments = [*command.split(), *(["--out", f"result-{index}"] if saves else [])]
            yield _tried(f"`sakino {command}`", folder, folder / "venv/bin/sakino", *arguments)
        for what, program in _PROGRAMS.items():
            yield _tried(what, folder, python, "-c", program)


def _lowest(path: Path) -> list[str]:
    """The requirements, each pinned at its lower bound."""
    project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
    extras = [requirement for extra in _EXTRAS for requirement in project["optional-dependencies"][extra]]
    return [re.sub(r">=([^,]+).*", r"==\1", requirement) for requirement in project["dependencies"] + extras]


def _tried(what: str, folder: Path, *command: str | Path) -> Check:
    environment = os.environ | {"SAKINO_CACHE": str(folder / "cache")}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return Check(what, done.stderr[-600:] if done.returncode else "it ran", not done.returncode)
