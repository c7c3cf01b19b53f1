"""The points of a sweep, from a grid, a list of settings or some scenarios."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...model.errors import refuse
from ...model.scenario import Scenario, resolved
from .common import MOST_POINTS, Doubts, listed_values

_EXAMPLE = '{"beta": [0.3, 0.4]} for a grid, or [{"beta": 0.3}, {"beta": 0.4}] for a list'


@dataclass(frozen=True)
class Point:
    name: str | None
    """Of its scenario, if the sweep has several."""
    values: dict[str, float]
    scenario: Scenario

    @property
    def words(self) -> str:
        named = [] if self.name is None else [self.name]
        return ", ".join([*named, *(f"{name} = {value:g}" for name, value in self.values.items())])

    @property
    def folder(self) -> str:
        """For its checkpoint. It stays the same when the sweep gains other points."""
        return "point-" + hashlib.sha256(repr((self.name, sorted(self.values.items()))).encode()).hexdigest()[:16]


def points_of(scenarios: Any, parameters: Any, doubts: Doubts) -> list[Point]:
    """Return the points, all read and checked. Each has the value of every parameter that any setting names."""
    named = _named(scenarios)
    if parameters is None and None in named:
        raise refuse("parameters", None, "a sweep needs parameters, or several scenarios.", f"Write {_EXAMPLE}.")
    settings = [{}] if parameters is None else _settings(parameters)
    _require_few(len(named) * len(settings))
    swept, points = list(dict.fromkeys(name for setting in settings for name in setting)), []
    for (name, base), setting in itertools.product(named.items(), settings):
        with doubts.at(name or ""):
            scenario = base.replace(parameters=setting) if setting else base
        known = scenario.parameters
        points.append(Point(name, {key: known.get(key, math.nan) for key in swept}, scenario))
    if len({point.folder for point in points}) < len(points):
        raise refuse("parameters", parameters, "a point is given twice.", "Give each once.")
    return points


def _named(given: Any) -> dict[str | None, Scenario]:
    """Return the scenarios by name. Those of a list go by their titles if these differ, or else by their places."""
    if isinstance(given, Scenario):
        return {None: given}
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise refuse("scenario", given, "this must be a Scenario, or several.", "Read one with sakino.load().")
    scenarios = listed_values("scenario", given.values() if isinstance(given, Mapping) else given, "[first, second]")
    for scenario in scenarios:
        resolved(scenario)
    names = [str(name) for name in given] if isinstance(given, Mapping) else [one.title for one in scenarios]
    if len(set(names) - {""}) < len(names):
        names = [f"scenario {place}" for place in range(len(names))]
    return dict(zip(names, scenarios, strict=True))


def _settings(parameters: Any) -> list[dict[str, Any]]:
    if isinstance(parameters, pd.DataFrame):
        parameters = parameters.to_dict("records")
    if isinstance(parameters, Mapping) and parameters:
        axes = [_axis(name, values) for name, values in parameters.items()]
        _require_few(math.prod(map(len, axes)))
        return [dict(zip(parameters, values, strict=True)) for values in itertools.product(*axes)]
    settings = listed_values("parameters", parameters, _EXAMPLE)
    if not all(isinstance(setting, Mapping) for setting in settings) or not any(settings):
        raise refuse("parameters", parameters, "values need the names of their parameters.", f"Write {_EXAMPLE}.")
    return [dict(setting) for setting in settings]


def _axis(name: str, values: Any) -> list[Any]:
    alone = isinstance(values, str) or not isinstance(values, Iterable)
    return [values] if alone else listed_values(f"parameters[{name!r}]", values, "[0.3, 0.4]")


def _require_few(points: int) -> None:
    if points > MOST_POINTS:
        raise refuse("the number of points", points, f"a sweep may have {MOST_POINTS:,}.", "Use a coarser grid.")
