"""The options of a simulation, and checks of the arguments of public calls. Each check returns the plain value."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.errors import one_of, refuse
from ..model.limits import OUTPUT_CELLS
from ..model.system import System
from ..numerics.arrays import Floats

if TYPE_CHECKING:
    from ..stochastic.ensemble.outcomes import Statistic

MOST_RUNS = 10**12
_MOST_JOBS = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class RunOptions:
    """The keyword arguments of `simulate`, as they were given. `prepare` checks them and fills in the defaults."""

    runs: int | None = None
    seed: int | None = None
    method: str | None = None
    step: float | None = None
    n_jobs: int | None = None
    ages: Mapping[str, ArrayLike] | None = None
    keep_paths: bool = False
    outcomes: bool = True
    statistics: Mapping[str, Statistic] | None = None
    control_variates: bool = False
    standard_error: float | Mapping[str, float] | None = None
    seconds: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> RunOptions:
        """Return the options among the arguments of a public call, which passes `locals()` in its first line."""
        return cls(**{option.name: given[option.name] for option in fields(cls) if option.name in given})


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(place: str, value: Any, least: int, most: int) -> int:
    """Return a whole number within limits, or refuse it. A float such as 1e6 will do."""
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        largest = f"{most:,}" if most < 2**64 else f"2**{most.bit_length() - 1}"
        raise refuse(place, value, f"this must be a whole number from {least:,} to {largest}.", "")
    return int(value)


def positive(place: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < 1e300):
        raise refuse(place, value, "this must be a finite number above 0.", "")
    return float(value)


def share(place: str, value: Any) -> float:
    if not (_is_number(value) and 0 <= value <= 1):
        raise refuse(place, value, "this must be one number from 0 to 1.", "For the median write 0.5.")
    return float(value)


def confidence(level: Any) -> float:
    if not (_is_number(level) and 0 < level < 1):
        raise refuse("level", level, "a confidence level lies between 0 and 1.", "For 95% write 0.95.")
    return float(level)


def flag(place: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(place, value, "this must be True or False.", "")
    return bool(value)


def word(place: str, value: Any, choices: Iterable[str], rule: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise refuse(place, value, rule, one_of(value, choices))
    return value


def jobs(value: Any) -> int:
    if not (_is_number(value) and 0 < abs(value) <= _MOST_JOBS and value == int(value)):
        rule = f"this must be a number of workers from 1 to {_MOST_JOBS:,}."
        raise refuse("n_jobs", value, rule, "Write -1 for all cores, or -2 for all but one.")
    return int(value)


def folder(value: Any) -> Path:
    path = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\x00" in path:
        raise refuse("checkpoint", value, "this must be the path of a folder.", "It is made if it does not exist.")
    if os.path.exists(path) and not os.path.isdir(path):
        raise refuse("checkpoint", path, "this is a file.", "Give a folder.")
    return Path(path).absolute()


def age_bins(ages: Any, system: System) -> dict[str, Floats]:
    if not isinstance(ages, Mapping):
        raise refuse("ages", ages, "this must give the edges of the bins by state.", 'Write {"I": [0, 1, 2]}.')
    bins = {word("ages", name, system.states, "there is no such state."): _edges(name, ages[name]) for name in ages}
    cells = len(system.times) * sum(len(edges) - 1 for edges in bins.values())
    if cells > OUTPUT_CELLS:
        rule = f"that makes {cells:,} counts a run, and the most is {OUTPUT_CELLS:,}."
        raise refuse("ages", list(bins), rule, "Use fewer bins or output times.")
    return bins


def state_bins(state: Any, edges: Any, system: System) -> Floats:
    """Return the edges of one state's bins of age."""
    return next(iter(age_bins({state if isinstance(state, str) else repr(state): edges}, system).values()))


def _edges(state: str, given: Any) -> Floats:
    try:
        edges = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        edges = np.array(math.nan)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
        rule = "the edges of the bins must be two or more rising ages from 0 up."
        raise refuse(f"ages[{state!r}]", given, rule, "Write them as in [0, 1, 2, math.inf].")
    return edges


def statistics(given: Any, taken: Iterable[str]) -> dict[str, Statistic]:
    example = 'Write {"days over 100": lambda path: (path["I"] > 100).sum()}.'
    if not isinstance(given, Mapping):
        raise refuse("statistics", given, "this must give functions by name.", example)
    for name, function in given.items():
        if not isinstance(name, str) or not name or name in taken:
            raise refuse("statistics", name, "a statistic needs a name that no other outcome has.", "Rename it.")
        if not callable(function):
            raise refuse(f"statistics[{name!r}]", function, "this must be a function of a run's path.", example)
    return dict(given)


def precision(given: Any, columns: Iterable[str], outcomes: Iterable[str]) -> dict[str, float]:
    """Return the largest standard error that is wanted, by column or outcome."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(columns, positive("standard_error", given))
    if not given:
        raise refuse("standard_error", given, "this names nothing.", 'Write a number, or as in {"I": 0.5}.')
    known, rule = list(dict.fromkeys([*columns, *outcomes])), "no column or outcome that is kept has this name."
    return {
        word("standard_error", name, known, rule): positive(f"standard_error[{name!r}]", error)
        for name, error in given.items()
    }
