"""A result's folder. Every file is written under a temporary name, and renamed only when all are whole."""

from __future__ import annotations

import json
import math
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..model.errors import ScenarioError
from ..model.text import decoded
from .codec import Decoder, Encoder
from .content import Content

FORMAT = 1
ARCHIVE = "result.npz"
# What a spreadsheet might run. A birth's column such as "->S" is no formula, and keeps its name.
_FORMULA = re.compile(r"(?!->[\w ]+$)\s*[=+\-@\t\r]")


def save(result: Content, folder: Path) -> Path:
    require_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".saving-", dir=folder))
        try:
            _write_all(result, stage)
            _publish(stage, folder)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        reason = f"{error.strerror or error}. Earlier results there are unchanged. Free some space or save elsewhere"
        raise OSError(error.errno, f"The result could not be saved in {folder}: {reason}.") from error
    return folder


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot take a result, so that a long run is not made in vain."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ScenarioError(f"{folder} cannot hold results: {nearest} is not a folder. Choose another.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ScenarioError(f"{folder} cannot hold results: {nearest} is read-only. Choose another.")


def open_result(folder: str | os.PathLike[str]) -> Any:
    """Read back what `.save(folder)` or `--out` wrote, as the object that was saved."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / ARCHIVE
    if not path.is_file():
        raise ScenarioError(f"{folder} holds no saved result: it has no {ARCHIVE}. Give the folder that was saved to.")
    try:
        with np.load(path, allow_pickle=False) as arrays:
            content = json.loads(arrays["json"].tobytes())
            if content["format"] > FORMAT:
                rule = f"is of format {content['format']}, and this version reads up to {FORMAT}"
                raise ScenarioError(f"{path} {rule}. Upgrade sakino.")
            return Decoder(arrays, content["scenarios"]).decode(content["result"])
    except ScenarioError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, EOFError, AttributeError, zipfile.BadZipFile) as error:
        raise ScenarioError(f"{path} is damaged, or is not sakino's ({error!r}). Save the result again.") from error


def _write_all(result: Content, stage: Path) -> None:
    from .page import as_page
    from .style import png_bytes

    _write_archive(result, stage / ARCHIVE)
    for name, frame in result._tables().items():
        write_csv(frame, stage / f"{name}.csv")
    images = {chart.name: png_bytes(chart.figure()) for section in result._sections() for chart in section.charts}
    for name, image in images.items():
        (stage / f"{name}.png").write_bytes(image)
    (stage / "report.html").write_text(as_page(result, images), encoding="utf-8")
    summary = _summary(result) | {"files": sorted(path.name for path in stage.iterdir())}
    (stage / "summary.json").write_text(json.dumps(_plain(summary), indent=1, allow_nan=False), encoding="utf-8")


def _write_archive(result: Content, path: Path) -> None:
    """Write all that is read back into one file, so that a result is never half old and half new."""
    encoder = Encoder()
    tree = encoder.encode(result)
    content = {"format": FORMAT, "result": tree, "scenarios": [scenario.to_dict() for scenario in encoder.scenarios]}
    text = np.frombuffer(json.dumps(content, allow_nan=False, default=float).encode(), np.uint8)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in {"json": text, **encoder.arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _summary(result: Content) -> dict[str, Any]:
    scenario = None if result.scenario is None else result.scenario.to_dict()
    provenance = {"method": result.method, "seed": result.seed, "versions": result.versions, "created": result.created}
    head = {"format": FORMAT, "kind": type(result).__name__, "heading": result._heading()}
    return head | result._summary() | head | {"provenance": provenance | {"scenario": scenario}}


def _plain(value: Any) -> Any:
    """Return a value as strict JSON, in which a number that is not finite becomes null."""
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imaginary": _plain(value.imag)}
    if value is None or isinstance(value, bool | int | str):
        return value
    return float(value) if math.isfinite(value) else None


def _publish(stage: Path, folder: Path) -> None:
    names = sorted(path.name for path in stage.iterdir())
    for name in names:
        if (folder / name).is_dir():
            raise ScenarioError(f"{folder / name} is a folder, and the result has a file of that name. Move it.")
        with (stage / name).open("rb+") as file:
            os.fsync(file.fileno())
    stale = _listed_files(folder) - set(names)
    for name in names:
        os.replace(stage / name, folder / name)
    for name in stale:
        (folder / name).unlink()


def _listed_files(folder: Path) -> set[str]:
    """Return the files of the result that was last saved here, which would mislead beside a new one."""
    try:
        listed = json.loads(decoded((folder / "summary.json").read_bytes(), "summary.json"))["files"]
        return {path.name for path in folder.iterdir() if path.name in listed and path.suffix in (".csv", ".png")}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in UTF-8, with the mark that Excel needs if any text is beyond ASCII. A named index comes first."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, labels)).strip() for labels in frame.columns], axis=1)
    if any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.rename(columns=_as_text)
    words = list(frame.columns)
    for i, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(i, frame.iloc[:, i].astype(object).map(_as_text))
            words += list(frame.iloc[:, i].unique())
    plain = all(str(word).isascii() for word in words)
    frame.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
