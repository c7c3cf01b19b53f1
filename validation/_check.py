"""What a validation reports. A topic is a module whose `checks()` yields `Check`s."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    what: str
    figure: str
    """As measured, with what it had to meet."""
    passed: bool
