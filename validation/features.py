"""Each feature alone, under every method: it is refused, or agrees with an independent answer."""

from __future__ import annotations

from collections.abc import Iterator

from support.checks import LEVEL
from support.features import CHECKS, MODELS, Case, trial

from ._check import Check

_EFFORT = 2
"""Times the runs of tests/test_features.py."""


def checks() -> Iterator[Check]:
    for name in MODELS:
        case = Case(name, effort=_EFFORT)
        for method in CHECKS:
            try:
                p = trial(method, case)
            except AssertionError as fault:
                yield Check(f"{name}, {method}", str(fault), False)
            else:
                figure = "refused" if p is None else f"p = {p:.2g}; at least {LEVEL:g}"
                yield Check(f"{name}, {method}", figure, p is None or p > LEVEL)
