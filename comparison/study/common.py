"""What the studies share: their seed and checkpoints, their warnings, and the count that they look at."""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...methods import arguments
from ...methods.arguments import RunOptions
from ...methods.mean_field import mean_field
from ...methods.settle import settled, warn_user
from ...methods.simulate.plan import Plan, chosen_seed, prepare
from ...model.errors import SakinoWarning, ScenarioError, refuse
from ...model.scenario import Scenario, defaults, resolved
from ...model.system import System
from ...numerics.arrays import Floats
from ...reporting.result import Result
from ...stochastic.ensemble.checkpoint import Checkpoint
from ...stochastic.ensemble.reducers import Tally
from ...stochastic.ensemble.summary import Summary

Folder = str | os.PathLike[str]

FINAL_SIZE = "final size"
LEVEL = 0.95
Z = 1.959964
"""Standard errors on each side of an interval at that level."""
MOST_POINTS = 10_000
_ONE_SIGMA = 0.682689
_SCALE_TIMES = 33
_FEWEST_RUNS = 200


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Result):
    _table: pd.DataFrame
    _warnings: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """The tidy table of the study. Its class says what the columns are."""
        return self._table.copy()


@dataclass(frozen=True)
class StudyOptions:
    """The options of a study's ensembles, which have one seed, one checkpoint folder and one allowance of time."""

    seed: int
    shared: RunOptions

    @classmethod
    def begin(cls, scenario: Scenario, given: RunOptions) -> StudyOptions:
        """Choose the seed and write it down at once, so that a study without one can resume."""
        seconds = None if given.seconds is None else arguments.positive("seconds", given.seconds)
        saved = None if given.checkpoint is None else Checkpoint(arguments.folder(given.checkpoint), "study")
        with saved.held() if saved else nullcontext():
            seed = chosen_seed(defaults(scenario).seed if given.seed is None else given.seed, saved)
            if saved and saved.seed() is None:
                saved.save({"seed": seed}, Tally.empty({}), {})
        return cls(seed, replace(given, checkpoint=saved.folder if saved else None, seconds=seconds))

    def at(self, name: str, points: int, *, independent: bool) -> RunOptions:
        """Return the options at one of so many points. An independent one has a seed that its name decides."""
        own = np.random.SeedSequence(self.seed, spawn_key=tuple(name.encode())).generate_state(1, np.uint64)[0]
        return replace(
            self.shared,
            seed=int(own) if independent else self.seed,
            checkpoint=self.shared.checkpoint and Path(self.shared.checkpoint, name),
            seconds=self.shared.seconds and self.shared.seconds / points,
        )


class Doubts:
    """Gathers the warnings of a study's parts, so that each is given once, and says at which part it first arose."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}

    def add(self, sentence: str, place: str = "") -> None:
        self._places.setdefault(sentence, []).append(place)

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Gather the warnings that arise within, and give them and any error this place."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SakinoWarning)
            try:
                yield
            except ScenarioError as error:
                raise ScenarioError(_placed(str(error), [place])) from error.__cause__
        for warning in caught:
            if issubclass(warning.category, SakinoWarning):
                self.add(str(warning.message), place)
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)

    def given(self) -> tuple[str, ...]:
        """Warn the caller of the study."""
        sentences = tuple(_placed(sentence, places) for sentence, places in self._places.items())
        warn_user(*sentences)
        return sentences


def _placed(sentence: str, places: list[str]) -> str:
    others = len(set(places)) - 1
    return f"At {places[0]}{f' and {others} more' if others else ''}: {sentence}" if places[0] else sentence


def listed_values(place: str, given: Any, example: str) -> list[Any]:
    """Return the values of a list, an array, a range or the like."""
    single = not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping)
    values = [] if single or getattr(given, "shape", None) == () else list(itertools.islice(given, MOST_POINTS + 1))
    if not 0 < len(values) <= MOST_POINTS:
        raise refuse(place, given, f"this must be a list of 1 to {MOST_POINTS:,} values.", f"Write {example}.")
    return values


def chosen_column(system: System, column: str | None) -> str:
    """Return the column to study: by default the last infected state, mostly the infectious one, or the first."""
    if column is None:
        return system.states[system.infected[-1] if system.infected else 0]
    return arguments.word("column", column, system.columns, "the scenario has no such column.")


def chosen_time(scenario: Scenario, column: str, time: float | None, telling: str) -> float:
    """Return the time to study: by default where the predicted "bias" or "variance" is greatest, or else the column."""
    if time is not None:
        return arguments.positive("time", time)
    from ...methods.predict.predict import predict_briefly

    system, prediction = settled(scenario), predict_briefly(scenario, method="linear-noise")
    counts = limit_of(system, 1e-4)[0][:, system.columns.index(column)]
    sizes = np.zeros(len(counts)) if isinstance(prediction, str) else getattr(prediction, telling)[column].abs()
    sizes = np.nan_to_num(sizes) if (sizes > 1e-9 * counts.max()).any() else counts
    return float(system.times[np.argmax(np.where(system.times > 0, sizes, -1.0))])


def limit_of(system: System, tolerance: float) -> tuple[Floats, Floats]:
    """Return the mean field and its error, each (times, columns).

    The tolerance is relative to each column's peak over the whole run, even if the only output is after the epidemic.
    """
    between = np.linspace(0, system.horizon, _SCALE_TIMES)[:-1] if len(system.times) < _SCALE_TIMES else np.empty(0)
    apart = np.abs(between[:, None] - system.times).min(axis=1) > 1e-6 * system.horizon
    times = np.union1d(system.times, between[apart])
    field, rows = mean_field(replace(system, times=times), "auto", tolerance), np.searchsorted(times, system.times)
    return field.counts[rows].sum(axis=1), field.error[rows].sum(axis=1)


def until(scenario: Scenario, time: float | None) -> Scenario:
    """Return the scenario with the output times before `time`, and that as the last."""
    if time is None:
        return scenario
    time, times = arguments.positive("time", time), resolved(scenario).times
    return scenario.replace(times=[*times[times < time * (1 - 1e-12)], time])


def affordable_plan(scenario: Scenario, options: RunOptions, seconds: float, most: int) -> Plan:
    """Return a plan that has about so many seconds of runs, unless the options say when to stop.

    The time is the engine's own guess, which no machine changes.
    """
    plan = prepare(scenario, options)
    if options.runs is not None or plan.precision or plan.seconds is not None:
        return plan
    return replace(plan, runs=int(float(f"{min(max(seconds / plan.engine.cost, _FEWEST_RUNS), most):.2g}")))


def variance_error(summary: Summary) -> Floats:
    """Return the standard error of the variance, with no law assumed."""
    low, high = summary.variance_interval(_ONE_SIGMA)
    return np.where(summary.variance == 0, 0.0, (high - low) / 2)


def with_final_size(outcomes: pd.DataFrame, system: System) -> pd.DataFrame:
    """Put the number of infections first among the outcomes, if the model has any and the name is free."""
    if system.infection_columns and FINAL_SIZE not in outcomes:
        outcomes.insert(0, FINAL_SIZE, sum(outcomes[system.columns[place]] for place in system.infection_columns))
    return outcomes


def ratio(value: float, whole: float) -> float:
    return value / whole if whole else math.nan
