"""The merged states of the runs so far, kept in one .npz file that is replaced whole."""

from __future__ import annotations

import json
import os
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...model.scenario import Scenario, resolved
from ...model.system import System
from ...numerics.arrays import Array
from .reducers import Node, Tally


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    name: str = "ensemble"

    @property
    def path(self) -> Path:
        return self.folder / f"{self.name}.npz"

    def header(self) -> dict[str, Any] | None:
        """Return the saved `identity`, number of `runs` and `notes`, if anything is saved."""
        if not os.path.exists(self.path):
            return None
        with self._opened() as (header, _):
            identity = header["identity"] | {"seed": int(header["identity"]["seed"])}
            return {"identity": identity, "runs": int(header["runs"]), "notes": dict(header["notes"])}

    def seed(self) -> int | None:
        """Return the seed of the saved runs, if there are any."""
        return header["identity"]["seed"] if (header := self.header()) else None

    def nodes(self) -> dict[str, tuple[Node, ...]]:
        """Return the saved states, by reducer."""
        with self._opened() as (header, arrays):
            return {
                name: tuple((runs, {key: arrays[at] for key, at in places.items()}) for runs, places in stack)
                for name, stack in header["nodes"].items()
            }

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep all others from this checkpoint, or refuse if another has it."""
        with lock(self.folder / f"{self.name}.lock") as ours:
            if not ours:
                raise self.refusal("another process is using it.", "Wait for that one to end, or give another folder.")
            self._sweep()
            yield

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
        _remove(self.path)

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
            raise self.refusal(f"it cannot be written: {error.strerror or error}.", remedy) from None
        finally:
            _remove(partial)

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
            raise self.refusal(rule, "Give another folder, or remove the file to start again.") from None

    def refusal(self, rule: str, remedy: str) -> ScenarioError:
        return refuse("checkpoint", str(self.folder), rule, remedy)


@dataclass(frozen=True)
class Subject:
    system: System
    """Settled, as the engine has it."""
    method: str = "exact"
    scenarios: tuple[Scenario, ...] = ()
    """One, or the two sides of a contrast. Without any, the runs are known by the system alone."""
    settle: Callable[[Scenario], System] = resolved

    @property
    def sides(self) -> tuple[System, ...]:
        return getattr(self.system, "sides", (self.system,))


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Hold a lock on a file, which the operating system releases if the process dies.

    Yield False if another has it. Where the folder cannot be written or has no locks, nobody has.
    """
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
