"""The merged states of the runs so far, kept in one .npz file that is replaced whole."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...model._arrays import Array
from ...model._errors import ScenarioError, refuse
from ...model._system import System
from .reducers import Reducer
from .tree import Tally
from .workers import Job

_FORMAT = 1
_DIFFERENCES = {
    "format": "it was written by another version of sakino.",
    "scenario": "it holds runs of another scenario, or of other output times.",
    "seed": "it holds runs of the seed {seed}.",
    "engine": "its runs were made by another method, step or version of the simulator, and cannot be extended.",
    "statistics": "it was made with other options (ages, outcomes, keep_paths, statistics or control_variates).",
    "block": "it was made with other options (ages), or by another version of sakino.",
}


def identity(job: Job, system: System) -> dict[str, Any]:
    """All that must be the same for saved runs to be the first of this job's."""
    return {
        "format": _FORMAT,
        "scenario": system.fingerprint,
        "seed": job.seed,
        "engine": f"{type(job.engine).__name__} {job.engine.fingerprint}",
        "statistics": {name: reducer.key for name, reducer in job.reducers.items()},
        "block": job.block,
    }


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    name: str = "ensemble"

    @property
    def path(self) -> Path:
        return self.folder / f"{self.name}.npz"

    def seed(self) -> int | None:
        """That of the saved runs, if there are any."""
        if not os.path.exists(self.path):
            return None
        with self._opened() as (header, _):
            return int(header["identity"]["seed"])

    def load(self, wanted: Mapping[str, Any], reducers: Mapping[str, Reducer]) -> tuple[Tally, dict[str, Any]] | None:
        """The saved tally and notes, if there are any. Those of another job are refused."""
        self._sweep()
        if not os.path.exists(self.path):
            return None
        with self._opened() as (header, arrays):
            for key, rule in _DIFFERENCES.items():
                if header["identity"].get(key) != wanted[key]:
                    raise self._refusal(rule.format(**header["identity"]), "Give another folder, or empty this one.")
            nodes = {
                name: tuple((runs, {key: arrays[at] for key, at in places.items()}) for runs, places in stack)
                for name, stack in header["nodes"].items()
            }
            return Tally(reducers, nodes, int(header["runs"])), dict(header["notes"])

    def save(self, of: Mapping[str, Any], tally: Tally, notes: Mapping[str, Any]) -> None:
        arrays: dict[str, Any] = {}

        def placed(array: Array) -> str:
            arrays[place := f"a{len(arrays)}"] = array
            return place

        nodes = {
            name: [(runs, {key: placed(array) for key, array in state.items()}) for runs, state in stack]
            for name, stack in tally.nodes.items()
        }
        header = json.dumps({"identity": of, "runs": tally.runs, "notes": notes, "nodes": nodes})
        self._replace(arrays | {"header": np.frombuffer(header.encode(), np.uint8)})

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def _replace(self, arrays: Mapping[str, Any]) -> None:
        partial = self.folder / f"{self.name}.{os.getpid()}.partial"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            remedy = "Any earlier checkpoint is whole. Make room or give another folder, and run again."
            raise self._refusal(f"it cannot be written: {error.strerror or error}.", remedy) from None
        finally:
            with suppress(OSError):
                partial.unlink()

    def _sweep(self) -> None:
        """Remove what a killed process left half written."""
        with suppress(OSError):
            for leftover in self.folder.glob("*.partial"):
                name, _, process = leftover.stem.rpartition(".")
                if name == self.name and process.isdigit():
                    leftover.unlink()

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                yield json.loads(arrays["header"].tobytes()), arrays
        except ScenarioError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            rule = f"{self.path.name} is damaged, or is not a checkpoint."
            raise self._refusal(rule, "Give another folder, or remove the file to start again.") from None

    def _refusal(self, rule: str, remedy: str) -> ScenarioError:
        return refuse("checkpoint", str(self.folder), rule, remedy)
