"""Scenarios from TOML files and from the examples."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from .errors import ScenarioError, one_of, refuse
from .reading.node import REOPENING, loosened
from .scenario import Scenario, from_description
from .text import decoded, read_bytes


def load(source: str | os.PathLike[str] | Mapping[str, Any], parameters: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario.

    Args:
        source: A TOML file, the name of an example, or a dict with the keys that a file would have.
        parameters: Values to use in place of those under `[parameters]`.
    """
    if isinstance(source, Mapping):
        return from_description(loosened(source), parameters)
    if not isinstance(source, str | os.PathLike):
        raise refuse("load(source)", source, "this must be a path, an example's name or a dict.", "")
    path = _located(os.fspath(source))
    text = decoded(read_bytes(path), str(path), warn=True)
    try:
        return from_description(loosened(_parsed(text)), parameters, path.parent)
    except ScenarioError as error:
        raise ScenarioError(f"{os.fspath(source)}: {error}") from None


def reopened(description: dict[str, Any]) -> Scenario:
    """Read the scenario of a saved result, without the warnings and refusals that are meant for its author."""
    token = REOPENING.set(True)
    try:
        return from_description(description)
    finally:
        REOPENING.reset(token)


def example_paths() -> dict[str, Path]:
    folder = Path(str(resources.files("sakino.examples").joinpath("__init__.py"))).parent
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _located(source: str) -> Path:
    """Return the path of a file or, failing a file of that name, of an example."""
    source = os.path.expanduser(source)
    if os.path.isfile(source):
        return Path(source)
    examples = example_paths()
    if source in examples:
        return examples[source]
    if re.fullmatch(r"[\w-]+", source) and not os.path.exists(source):
        raise refuse("scenario", source, "there is no such file or example.", one_of(source, examples))
    return Path(source)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ScenarioError("its lists and tables are nested too deeply. Flatten them.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise ScenarioError(f"this is not valid TOML: {error}, in {line.strip()[:120]!r}. {_remedy(line)}") from None


def _remedy(line: str) -> str:
    remedies = {
        "[“”‘’„]": 'Use straight quotes (") in place of curly ones.',
        "[\u00a0\u2009\u202f\u200b]": "The line holds a no-break or invisible space: type it again.",
        r"\\": "Write a path with / or in single quotes.",
        r"=\s*\d+,\d+\s*(#|$)": "Write decimals with a point.",
        r"=\s*-?\.\d": "Write a 0 before the decimal point.",
    }
    general = "Put text and formulas in quotes, give each key once, and keep each { table } on one line."
    return next((remedy for sign, remedy in remedies.items() if re.search(sign, line)), general)
