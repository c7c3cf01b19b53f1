"""`study.sweep` and its result: deterministic and stochastic outcomes over parameters or scenarios."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...deterministic.findings import Asker
from ...deterministic.thresholds.thresholds import Thresholds
from ...methods import arguments
from ...methods.arguments import RunOptions
from ...methods.settle import settled
from ...methods.simulate.plan import prepare
from ...methods.simulate.records import NO_LIMITS, OutcomeRows, described, has_no_limits, outcome_names
from ...methods.simulate.result import Ensemble
from ...methods.simulate.simulate import run
from ...methods.table import applies
from ...model.errors import ScenarioError, refuse
from ...model.features import features
from ...model.scenario import Scenario, resolved
from ...model.stored import stored
from ...model.system import System
from ...numerics.threads import one_blas_thread
from ...reporting.content import Chart, Section, Table
from ...reporting.words import listed, number, with_error
from ...stochastic.ensemble.outcomes import Statistic
from ...stochastic.ensemble.progress import Progress
from .common import (
    FINAL_SIZE,
    LEVEL,
    MOST_POINTS,
    Doubts,
    Folder,
    Study,
    StudyOptions,
    chosen_column,
    limit_of,
    listed_values,
    until,
    with_final_size,
)

_EXAMPLE = '{"beta": [0.3, 0.4]} for a grid, or [{"beta": 0.3}, {"beta": 0.4}] for a list'
_TOLERANCE = 1e-6
_COLUMNS = [
    *("r0", "growth_rate", "mean_field", "runs", "mean", "standard_error", "low", "high"),
    *("sd", "sd_standard_error", "2.5%", "median", "97.5%"),
]


def sweep(
    scenario: Scenario | Iterable[Scenario] | Mapping[str, Scenario],
    parameters: Mapping[str, Any] | Iterable[Mapping[str, Any]] | pd.DataFrame | None = None,
    *,
    column: str | None = None,
    time: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    control_variates: bool = False,
    standard_error: float | Mapping[str, float] | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Tabulate R0 and the outcomes of the mean field and of the runs, over parameter values or scenarios.

    Every point has the sweep's seed, so `simulate` gives the same runs there. Arguments not listed here are its own.

    Args:
        scenario: One, or several in a list or by name.
        parameters: A grid, as {"beta": [0.3, 0.4], "cv": [0, 1]}, or single points, as a list of dicts or the rows
            of a DataFrame. With several scenarios, each is swept.
        column: The outcome that the report shows. By default "final size" and the peak, or else the first state.
        time: End the runs here, and not at the last output time.
        runs: At each point. With 0 nothing is simulated.
        statistics: They are applied to the mean field too.
        seconds: The time for all runs, shared evenly among the points.
    """
    options = RunOptions.among(locals())
    doubts = Doubts()
    points = _points_of(scenario, parameters, doubts)
    systems = [resolved(point.scenario) for point in points]
    own = arguments.statistics({} if statistics is None else statistics, [FINAL_SIZE])
    shown = _shown(systems, own, column)
    simulated = runs is None or arguments.whole("runs", runs, 0, arguments.MOST_RUNS) > 0
    study = StudyOptions.begin(points[0].scenario, replace(options, statistics=own, progress=False))
    tables, methods, bar = [], set(), Progress(progress and arguments.flag("progress", progress), "points")
    with bar.showing(0, len(points), math.inf):
        for point in points:
            with doubts.at(point.words):
                brief, ensemble = until(point.scenario, time), None
                if simulated:
                    here = study.at(point.folder, len(points), independent=False)
                    plan = prepare(brief, replace(here, standard_error=_precision(standard_error, brief)))
                    ensemble = run(plan, judge_step=True)[0]
                    methods.add(ensemble.method)
                tables.append(_point_table(point, settled(brief), ensemble, own, doubts))
            bar.advance(1)
    table = pd.concat(tables, ignore_index=True)
    if 0 < (fewest := int(table["runs"].min())) < len(points):
        doubts.add(
            f"All {len(points):,} points have one seed, so together they hold the chance of only {fewest:,} "
            f"run{'s' * (fewest > 1)}. That sharpens their differences, but a spread or a mean taken over the points "
            "leaves most of chance out. For drawn parameters, call simulate() with a seed of its own for each draw."
        )
    return Sweep(
        scenario=scenario if isinstance(scenario, Scenario) else points[0].scenario,
        method=", ".join(sorted(methods)) or "mean field",
        seed=study.seed if simulated else None,
        _table=table,
        _keys=tuple(table.columns[: table.columns.get_loc("outcome")]),
        _shown=shown,
        _others=tuple(point.scenario for point in points) if not isinstance(scenario, Scenario) else (),
        _warnings=doubts.given(),
    )


@dataclass(frozen=True)
class _Point:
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


def _points_of(scenarios: Any, parameters: Any, doubts: Doubts) -> list[_Point]:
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
        points.append(_Point(name, {key: known.get(key, math.nan) for key in swept}, scenario))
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


def _shown(systems: list[System], statistics: Iterable[str], column: str | None) -> tuple[str, ...]:
    first, final = systems[0], [FINAL_SIZE] if any(system.infection_columns for system in systems) else []
    if column is None:
        return (*final, f"peak {chosen_column(first, None)}") if final else (first.states[0],)
    names = dict.fromkeys([*final, *(name for system in systems for name in outcome_names(system)), *statistics])
    return (arguments.word("column", column, names, "there is no such outcome."),)


def _precision(wanted: Any, scenario: Scenario) -> Any:
    """Return the standard errors wanted, with that of the final size shared out, as it is at most its columns' sum."""
    system = resolved(scenario)
    if not isinstance(wanted, Mapping) or FINAL_SIZE not in wanted or not system.infection_columns:
        return wanted
    each = arguments.positive(f"standard_error[{FINAL_SIZE!r}]", wanted[FINAL_SIZE]) / len(system.infection_columns)
    rest = {name: error for name, error in wanted.items() if name != FINAL_SIZE}
    return {system.columns[place]: each for place in system.infection_columns} | rest


def _point_table(
    point: _Point, system: System, ensemble: Ensemble | None, statistics: Mapping[str, Statistic], doubts: Doubts
) -> pd.DataFrame:
    """Return the rows of one point. A parameter that is called like a column of figures is renamed."""
    names = with_final_size(pd.DataFrame(columns=[*outcome_names(system), *statistics]), system).columns.unique()
    table = pd.DataFrame(index=pd.Index(names, name="outcome")) if ensemble is None else _of_runs(ensemble, system)
    try:
        table["mean_field"] = _of_mean_field(system, statistics)
    except ScenarioError as error:
        doubts.add(f"The mean field is left out. {error}", point.words)
    table = table.assign(**_thresholds(system)).reindex(columns=_COLUMNS).reset_index()
    table["runs"] = table["runs"].fillna(0).astype(int)
    taken = {"scenario", "outcome", *_COLUMNS}
    keys: dict[str, Any] = {} if point.name is None else {"scenario": point.name}
    keys |= {f"parameter {name}" if name in taken else name: value for name, value in point.values.items()}
    return pd.concat([pd.DataFrame(keys, table.index), table], axis=1)


def _of_runs(ensemble: Ensemble, system: System) -> pd.DataFrame:
    """Describe the runs' outcomes. Control variates sharpen the last values, and a final size that is one of them."""
    outcomes = with_final_size(ensemble.outcomes, system)
    table = described(outcomes, LEVEL)
    squares = (outcomes.where(np.isfinite(outcomes)) - table["mean"]) ** 2
    table["sd_standard_error"] = (squares.sem() / (2 * table["sd"])).where(table["sd"] != 0, 0.0)
    if ensemble._controlled is not None:
        frames = ensemble.mean, ensemble.standard_error, *ensemble.interval(level=LEVEL)
        last = pd.concat([frame.iloc[-1] for frame in frames], axis=1, keys=["mean", "standard_error", "low", "high"])
        if len(system.infection_columns) == 1 and FINAL_SIZE not in last.index:
            last.loc[FINAL_SIZE] = last.iloc[system.infection_columns[0]]
        table.loc[last.index, last.columns] = last
    return table


def _of_mean_field(system: System, statistics: Mapping[str, Statistic]) -> pd.Series:
    """Return the mean field's outcomes, read as a run's are. A stretch that is level to rounding peaks at its start."""
    counts = limit_of(system, _TOLERANCE)[0]
    states = counts[:, : len(system.states)]
    rows = (states >= states.max(axis=0) * (1 - 1e-9)).argmax(axis=0)
    parts: Any = (part[None, None] for part in (counts[-1], states.max(axis=0), rows))
    outcomes = pd.DataFrame(OutcomeRows(*parts).columns(system, 0))
    for name, function in statistics.items():
        with suppress(Exception):  # One that is written for whole numbers has no value here.
            path = pd.DataFrame(counts, pd.Index(system.times, name="time"), list(system.columns), copy=True)
            outcomes[name] = float(function(path))
    return with_final_size(outcomes, system).iloc[0]


def _thresholds(system: Any) -> dict[str, float]:
    """Return R0 and the growth rate, or NaN where they are undefined. A model that `analyze` refuses has none."""
    if not applies("analyze", system):
        return {}
    if "pairs" in features(system):
        from ...deterministic.pairs.thresholds import pair_thresholds

        of_pairs = pair_thresholds(system)
        found = {"r0": of_pairs.r0, "growth_rate": of_pairs.growth_rate}
    else:
        ask, thresholds = Asker(), Thresholds(system)
        with one_blas_thread(), np.errstate(all="ignore"):
            found = {"r0": ask("r0", lambda: thresholds.r0), "growth_rate": ask("r", lambda: thresholds.growth_rate)}
    return {name: math.nan if value is None else value for name, value in found.items()}


@stored("sweep")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """Outcomes over parameter values or scenarios.

    `table` has a row for each point and outcome: the `scenario` if there are several, the parameters, the `outcome`,
    the point's `r0` and `growth_rate`, the outcome in the `mean_field`, and of the `runs` its `mean` with
    `standard_error` and 95% limits `low` and `high`, its `sd` with `sd_standard_error`, and the quantiles `2.5%`,
    `median` and `97.5%`. A parameter with one of these names is called, for instance, `parameter mean`.
    """

    _keys: tuple[str, ...]
    """The columns that tell the points apart."""
    _shown: tuple[str, ...]
    _others: tuple[Scenario, ...] = ()
    """Every point's scenario, where they do not all come from one."""

    def outcome(self, name: str) -> pd.DataFrame:
        """Return the rows of one outcome, indexed by the points."""
        name = arguments.word("outcome(name)", name, list(self._table["outcome"].unique()), "there is no such outcome.")
        return self._table[self._table["outcome"] == name].drop(columns="outcome").set_index(list(self._keys))

    @property
    def _varied(self) -> list[str]:
        return [key for key in self._keys if self._table[key].nunique() > 1] or list(self._keys[:1])

    def _heading(self) -> str:
        return f"a sweep over {listed(self._varied)}"

    def _sections(self) -> Iterator[Section]:
        points = self._table.groupby(list(self._keys), dropna=False)["runs"].max()
        runs = " to ".join(dict.fromkeys(f"{count:,}" for count in (points.min(), points.max())))
        each = f"{runs} runs at each. Figures are ± their standard errors" if points.max() else "no runs"
        notes = {name: f" {NO_LIMITS}" if has_no_limits(rows) else "" for name, rows in self._rows.items()}
        tables = [Table(f"{name}:{notes[name]}", self._readable(rows)) for name, rows in self._rows.items()]
        lines = "The mean field as lines, and the runs as points with 95% intervals."
        captions = {"lines": lines if points.max() else "The mean field."}
        if len(self._varied) == 2 and 2 * len(points) > self._table[self._varied].nunique().prod():
            captions["heat-map"] = "The same outcomes over the grid."
        charts = [Chart.of(__name__, name, caption, self._rows, self._varied) for name, caption in captions.items()]
        paragraph = f"{len(points):,} points, and {each}. Totals are those by the end of the runs."
        yield Section("The sweep", [paragraph], self._warnings, tables, charts)

    def _readable(self, rows: pd.DataFrame) -> pd.DataFrame:
        shown = pd.DataFrame({"R0": [number(value, 4) for value in rows["r0"]], "mean field": rows["mean_field"]})
        if rows["runs"].any():
            shown["mean"] = list(map(with_error, rows["mean"], rows["standard_error"]))
            shown["sd"] = list(map(with_error, rows["sd"], rows["sd_standard_error"]))
        return pd.concat([rows[self._varied], shown], axis=1)

    @property
    def _rows(self) -> dict[str, pd.DataFrame]:
        return {name: self.outcome(name).reset_index() for name in self._shown}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self._table.set_index([*self._keys, "outcome"])}

    def _summary(self) -> dict[str, Any]:
        outcomes = {name: rows.to_dict("records") for name, rows in self._rows.items()}
        return {"outcomes": outcomes, "warnings": list(self._warnings)}
