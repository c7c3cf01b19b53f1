"""Every example goes through `compare` under every simulator, and follows its mean field in a large population."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator

import sakino
from sakino.model.load import example_paths
from sakino.model.scenario import resolved
from sakino.model.system import FlowSystem

from ._check import Check

_EXACT_EVENTS = 1e6
_LEAP_SCALE = 1e6
_RUNS = 8


def checks() -> Iterator[Check]:
    for name in example_paths():
        scenario = sakino.load(name)
        yield _whole_report(name, scenario)
        events = sakino.solve(scenario, tolerance=1e-2).counts.iloc[-1, len(scenario.states) :].sum()
        yield _large(name, scenario, "exact", math.ceil(_EXACT_EVENTS / events))
        if isinstance(resolved(scenario), FlowSystem):
            yield from (_large(name, scenario, method, _LEAP_SCALE) for method in ("leap", "hybrid"))


def _whole_report(name: str, scenario: sakino.Scenario) -> Check:
    result = sakino.compare(scenario, runs=40, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        figures = len(list(result.save(folder).glob("*.png")))
        same = sakino.open_result(folder).summary == result.summary
    failed = [part for part, reason in result._missing.items() if reason.startswith("It failed")]
    lacking = ", ".join(result._missing) or "nothing"
    return Check(f"{name}: the report is saved and opens", f"{figures} figures, lacks {lacking}", same and not failed)


def _large(name: str, scenario: sakino.Scenario, method: str, scale: float) -> Check:
    """The step error counts here, as part of the distance from the mean field."""
    large = scenario.scaled(scale)
    runs, field = sakino.simulate(large, method=method, runs=_RUNS, seed=1), sakino.solve(large, tolerance=1e-4).counts
    peaks = field.max().clip(lower=1)
    gaps, room = (runs.mean - field).abs().max() / peaks, 0.005 + 4 * runs.standard_error.max() / peaks
    worst = (gaps / room).idxmax()
    figure = f"{worst} within {gaps[worst]:.2%} of its peak, of {room[worst]:.2%} allowed"
    return Check(f"{name} × {scale:g}, {method}", figure, bool(gaps[worst] <= room[worst]))
