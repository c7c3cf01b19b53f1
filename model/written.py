"""A digest of what a user wrote, by which a checkpoint knows its scenario on every machine and in every version."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..numerics.arrays import floats
from ..numerics.piecewise import Piecewise
from .scenario import Scenario

_NO_PART = ("format", "title", "description", "sources", "run")


def written(scenario: Scenario) -> dict[str, Any]:
    """Return plain data that determines the law of a run: the scenario and its files, without titles or defaults.

    Tables fitted to Python functions and scipy laws are kept whole, since their last digits vary with the machine.
    """
    description = {key: value for key, value in scenario.to_dict().items() if key not in _NO_PART}
    fitted = [table for table in tables_in(description) if "polynomials" in table]
    parts = [_rounded(description), _rounded(scenario.times.tolist()), scenario.columns]
    digest = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
    return {"digest": digest, "fitted": [[table["at"], table["polynomials"]] for table in fitted]}


def same_writing(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Say whether two results of `written` are of the same scenario."""
    return one["digest"] == other["digest"] and all(map(_same_fit, one["fitted"], other["fitted"]))


def tables_in(value: Any) -> Iterator[dict[str, Any]]:
    """Yield every table of points or of polynomials in a description, in the order of the keys' names."""
    if isinstance(value, dict) and isinstance(value.get("at"), list):
        yield value
    elif isinstance(value, dict | list):
        for part in value if isinstance(value, list) else (value[key] for key in sorted(value)):
            yield from tables_in(part)


def _rounded(value: Any) -> Any:
    """Return a description with 5 and 5.0 alike, fractions to 12 digits, and no fitted tables."""
    if isinstance(value, dict):
        left_out = ("at", "polynomials", "breaks", "origin") if isinstance(value.get("polynomials"), list) else ()
        return {key: _rounded(part) for key, part in value.items() if key not in left_out and part is not None}
    if isinstance(value, list):
        return [_rounded(part) for part in value]
    return (int(value) if value.is_integer() else float(f"{value:.12g}")) if isinstance(value, float) else value


def _same_fit(*tables: Any) -> bool:
    one, other = (Piecewise(floats(at), floats(rows), 0.0, np.empty(0)) for at, rows in tables)
    edges = np.union1d(one.edges, other.edges)
    edges = edges[edges <= min(one.edges[-1], other.edges[-1])]
    points = np.append(edges, edges[:-1] + 0.37 * np.diff(edges))
    return np.allclose(one.integral(points), other.integral(points), rtol=1e-8, atol=1e-14)
