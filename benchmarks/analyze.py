"""How long `analyze` takes on each example, and on 85 groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import sakino
from sakino.model.load import example_paths

from ._harness import Row, best_times, require_same_work

_GROUPS = 85


def rows() -> Iterator[Row]:
    for name in example_paths():
        yield _row(f"analyze {name}", sakino.load(name), 2.0)
    scenario = _many_groups()
    require_same_work("R0", sakino.analyze(scenario).r0 or 0.0, 2.5, 1e-6)
    yield _row(f"analyze a gamma and Weibull SEIR in {_GROUPS} groups", scenario, 10.0)


def _row(work: str, scenario: sakino.Scenario, limit: float) -> Row:
    (seconds,) = best_times(lambda: sakino.analyze(scenario), repeats=2)
    return Row(work, f"{seconds:.2f} s", "none", "", f"under {limit:g} s", seconds < limit)


def _many_groups() -> sakino.Scenario:
    apart = np.abs(np.subtract.outer(np.arange(_GROUPS), np.arange(_GROUPS)))
    flows = [
        sakino.Infection("S", "E", by={"I": 1}, mixing="frequency", contacts={"matrix": 0.05 + np.exp(-apart / 3)}),
        sakino.Transition("E", "I", after={"law": "gamma", "mean": 3, "sd": 1.3}),
        sakino.Transition("I", "R", after={"law": "weibull", "mean": 4, "sd": 2}),
    ]
    initial = {"S": [700_000] * _GROUPS, "E": [10] * _GROUPS, "I": 0, "R": 0}
    return sakino.Scenario(sakino.Model(flows), initial, [0, 200], groups=[str(age) for age in range(_GROUPS)], r0=2.5)
