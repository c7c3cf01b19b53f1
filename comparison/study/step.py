"""`study.step` and its result: the tau leap's error and cost against its step."""

from __future__ import annotations

import math
import time as clock
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...methods import arguments
from ...methods.arguments import RunOptions
from ...methods.mean_field import mean_field
from ...methods.predict.predict import predict_briefly
from ...methods.settle import settled
from ...methods.simulate.engines import make_engine
from ...methods.simulate.plan import Plan
from ...methods.simulate.simulate import run
from ...methods.table import applies
from ...model.errors import refuse
from ...model.scenario import Scenario, defaults, resolved
from ...model.stored import stored
from ...model.system import System
from ...numerics.arrays import Floats
from ...reporting.content import Chart, Section, Table
from ...reporting.words import number, percent, with_error
from ...stochastic.ensemble.checkpoint import Checkpoint
from ...stochastic.ensemble.resuming import saved_step
from ...stochastic.runtime.engine import Engine, Request
from .common import (
    Doubts,
    Folder,
    Study,
    StudyOptions,
    Z,
    affordable_plan,
    chosen_column,
    chosen_time,
    listed_values,
    ratio,
    variance_error,
)
from .solvers import REFERENCE_TOLERANCE, solver_table, worst_error

_FACTORS, _DEFAULT_STEPS = (4, 2, 1, 1 / 2, 1 / 4, 1 / 8), 4
_SECONDS_A_STEP, _MOST_RUNS = 10.0, 10_000
_LARGEST_EXACT_POPULATION = 3e5
_TIMED_SECONDS = 0.02
_SURE = 3.0
"""Standard errors. At two, chance alone would often fail one of the steps, and with it all the longer ones."""
_COLUMNS = [
    *("step", "runs", "cost", "mean_error"),
    *("mean_gap", "mean_gap_standard_error", "variance_error", "variance_error_standard_error"),
]
_CLEARLY = 1.25  # a ratio of two timings that is more than their noise


class _Moments(NamedTuple):
    """Of one count."""

    mean: float
    mean_error: float
    variance: float
    variance_error: float
    runs: int


def step(
    scenario: Scenario,
    steps: Iterable[float] | None = None,
    *,
    column: str | None = None,
    time: float | None = None,
    tolerance: float = 0.005,
    variance_tolerance: float = 0.05,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    control_variates: bool = False,
    standard_error: float | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> StepStudy:
    """Measure the tau leap's error in mean and variance and its cost at several steps, and recommend one.

    The mean's error is found without noise, for every column and time, from the scheme's limit in an infinite
    population. One count's mean and variance are also compared with exact runs, or in a large population with the
    linear-noise prediction. The solvers are measured too. Arguments not listed here are `simulate`'s.

    Args:
        scenario: What to simulate. A model of pairs has no leap, and gets only the solver's table.
        steps: By default four around the leap's own choice. Each is shortened to divide the gap between outputs.
        column: The count. By default the last infected state, or without infection the first state.
        time: The output time at which it is read. By default where its predicted variance is greatest.
        tolerance: The error allowed in the mean, as a share of a column's peak.
        variance_tolerance: The relative error allowed in the variance.
        runs: At each step. By default up to 10,000, as their cost allows.
        method: "leap" or "hybrid".
        standard_error: At each step, run until the count's mean is known to so many people.
        seconds: The time for all runs, shared evenly.
    """
    options = RunOptions.among(locals())
    column, doubts = chosen_column(resolved(scenario), column), Doubts()
    tolerance = arguments.positive("tolerance", tolerance)
    variance_tolerance = arguments.positive("variance_tolerance", variance_tolerance)
    method = ("hybrid" if defaults(scenario).method == "hybrid" else "leap") if method is None else method
    arguments.word("method", method, ("leap", "hybrid"), "only the leap and the hybrid take a step.")
    precision = None if standard_error is None else {column: arguments.positive("standard_error", standard_error)}
    runs = None if runs is None else arguments.whole("runs", runs, 2, arguments.MOST_RUNS)
    with doubts.at(""):
        system = settled(scenario)
        chosen = _steps(system, steps, method, doubts)
        if steps is None and checkpoint is not None:
            chosen = _as_begun(chosen, arguments.folder(checkpoint), method)
        row = _row_of(scenario, chosen_time(scenario, column, time, "variance"))
        field = mean_field(system, "auto", REFERENCE_TOLERANCE)
    study = StudyOptions.begin(scenario, replace(options, runs=runs, standard_error=precision, outcomes=False))
    trials = _Trials(scenario, (row, system.columns.index(column)), study, len(chosen) + 1)
    with doubts.at("the exact runs"):
        truth = trials.reference() if chosen else None
    rows = []
    for length in chosen:
        assert truth is not None
        with doubts.at(f"step {length:g}"):
            rows.append(trials.row(method, length, field.counts, truth))
    table = _judged(pd.DataFrame(rows, columns=_COLUMNS), tolerance, variance_tolerance)
    if len(table) and not table["acceptable"].iloc[-1]:
        doubts.add(f"Even the shortest step, {chosen[-1]:g}, misses the tolerances. Try shorter ones, or the hybrid.")
    return StepStudy(
        scenario=scenario,
        method=method if chosen else field.method,
        seed=study.seed,
        column=column,
        time=float(system.times[row]),
        tolerance=tolerance,
        variance_tolerance=variance_tolerance,
        _table=table,
        _exact_runs=truth.runs if truth else 0,
        _seconds=trials.seconds,
        _solvers=solver_table(system, field),
        _warnings=doubts.given(),
    )


def _steps(system: System, steps: Any, method: str, doubts: Doubts) -> list[float]:
    """Return the steps that the engine will take, longest first."""
    if not applies(method, system):
        if steps is None:
            return []
        raise refuse("steps", steps, "this model has no leap.", "Leave them out, to study its solver alone.")
    from ...stochastic.tau_leap.scales import fitted_step

    if steps is None:
        usual = make_engine(system, method, Request()).step
        assert usual is not None
        return sorted({fitted_step(usual * factor, system.times) for factor in _FACTORS}, reverse=True)[:_DEFAULT_STEPS]
    asked = [arguments.positive("steps", value) for value in listed_values("steps", steps, "[0.5, 0.25, 0.1]")]
    taken = {length: fitted_step(length, system.times) for length in asked}
    if changed := [f"{old:g} became {new:.6g}" for old, new in taken.items() if not math.isclose(old, new)]:
        doubts.add(f"A step must divide the gap between output times, so {', '.join(changed)}. Use fewer output times.")
    return sorted(set(taken.values()), reverse=True)


def _as_begun(usual: list[float], folder: Path, method: str) -> list[float]:
    """Return the default steps, or if the checkpoint was begun with others, those and their halves."""
    saved = {step for point in folder.glob("step-*") if (step := saved_step(Checkpoint(point), method))}
    if not saved or any(math.isclose(step, other) for step in saved for other in usual):
        return usual
    return sorted(
        [*saved, *(min(saved) / 2**halvings for halvings in range(1, len(usual) - len(saved) + 1))], reverse=True
    )


def _row_of(scenario: Scenario, time: float) -> int:
    row = int(abs(scenario.times - time).argmin())
    if not math.isclose(scenario.times[row], time):
        raise refuse("time", time, "this must be an output time.", f"The nearest is {scenario.times[row]:g}.")
    return row


class _Trials:
    """Ensembles of one scenario under several methods, each judged by one count."""

    def __init__(self, scenario: Scenario, cell: tuple[int, int], study: StudyOptions, points: int) -> None:
        self._scenario, self._cell, self._study, self._points = scenario, cell, study, points
        self.seconds: dict[float, float] = {}
        """For a run, by step. The exact method has the step 0."""

    def reference(self) -> _Moments:
        """Return the moments of exact runs, or those predicted if such runs are slow and the prediction holds."""
        if settled(self._scenario).population > _LARGEST_EXACT_POPULATION:
            prediction = predict_briefly(self._scenario, method="linear-noise")
            if not isinstance(prediction, str) and not prediction.warnings:
                tables = prediction.mean, prediction.error, prediction.variance, prediction.variance_error
                mean, error, variance, doubt = (float(table.to_numpy()[self._cell]) for table in tables)
                return _Moments(mean, error, variance, doubt + prediction.next_order * variance, 0)
        return self._moments(self._plan("exact", None))

    def row(self, method: str, step: float, limit: Floats, truth: _Moments) -> tuple[float, ...]:
        plan = self._plan(method, step)
        found, engine = self._moments(plan), plan.engine
        peak, share = limit.sum(axis=1)[:, self._cell[1]].max(), ratio(found.variance, truth.variance)
        share = math.inf if not truth.variance and found.variance > _SURE * found.variance_error else share
        return (
            step,
            found.runs,
            math.ceil(plan.system.horizon / step - 1e-9),
            worst_error(engine.expected(), limit),  # type: ignore[attr-defined]
            ratio(found.mean - truth.mean, peak),
            ratio(math.hypot(found.mean_error, truth.mean_error), peak),
            share - 1,
            ratio(math.hypot(found.variance_error, share * truth.variance_error), truth.variance),
        )

    def _plan(self, method: str, step: float | None) -> Plan:
        own = self._study.at(f"step-{step:.12g}" if step else "exact", self._points, independent=True)
        return affordable_plan(self._scenario, replace(own, method=method, step=step), _SECONDS_A_STEP, _MOST_RUNS)

    def _moments(self, plan: Plan) -> _Moments:
        ensemble = run(plan)[0]
        self.seconds[plan.step or 0.0] = _seconds_a_run(plan.engine)
        estimate, counts = ensemble._estimate, ensemble._counts
        tables = estimate.mean, estimate.standard_error, counts.variance, variance_error(counts)
        mean, mean_error, variance, doubt = (float(table[self._cell]) for table in tables)
        return _Moments(mean, mean_error, variance, doubt, ensemble.runs)


def _seconds_a_run(engine: Engine) -> float:
    """Return the time of a run on one core. The first run may have to load code, and is not counted."""
    engine.run(0, 0, 1)
    count, started = min(math.ceil(_TIMED_SECONDS / engine.cost), 100), clock.thread_time()
    engine.run(0, 0, count)
    return (clock.thread_time() - started) / count


def _judged(table: pd.DataFrame, tolerance: float, variance_tolerance: float) -> pd.DataFrame:
    """Mark the acceptable steps. A simulated error counts against a step only as far as the runs show it to be real."""
    failed = ~(table["mean_error"] <= tolerance)
    for name, allowed in (("mean_gap", tolerance), ("variance_error", variance_tolerance)):
        failed |= table[name].abs() - _SURE * table[f"{name}_standard_error"].fillna(0.0) > allowed
    return table.assign(acceptable=~failed)


@stored("step-study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepStudy(Study):
    """The leap's error and cost against its step.

    `table` has a row for each step, longest first: `step`, `runs`, `cost` (the steps in a run), `mean_error` (the
    worst of any column and time in an infinite population, as a share of the column's peak), `mean_gap` (the chosen
    count's simulated mean less the reference's, as such a share), `variance_error` (relative to the reference's),
    these two with a `..._standard_error`, and whether the step is `acceptable`.

    Attributes:
        column: The count.
        time: When it was read.
        tolerance: Allowed in the mean.
        variance_tolerance: Allowed in the variance.
    """

    column: str
    time: float
    tolerance: float
    variance_tolerance: float
    _exact_runs: int
    """0 if the prediction was the reference."""
    _seconds: dict[float, float]
    _solvers: pd.DataFrame

    @property
    def recommended(self) -> float | None:
        """The longest step that is acceptable, as are all the shorter ones. None if there is none."""
        passed = self._table["step"][self._table["acceptable"][::-1].cummin()[::-1].astype(bool)]
        return float(passed.max()) if len(passed) else None

    @property
    def seconds(self) -> pd.Series:
        """The time that a run took on one core, by step. The exact method stands at step 0."""
        return pd.Series(self._seconds, name="seconds", dtype=float).rename_axis("step")

    @property
    def solvers(self) -> pd.DataFrame:
        """Each `solver`'s `error`, measured like `mean_error`, and its `seconds`, at a `step` or a `tolerance`."""
        return self._solvers.copy()

    def _heading(self) -> str:
        return "error and cost against the step"

    def _sections(self) -> Iterator[Section]:
        if len(self._table):
            caption = "The errors of the mean and of the variance (with 95% intervals), and the cost."
            table = Table("Errors in per cent, ± their standard errors.", self._shown())
            allowed = self.tolerance, self.variance_tolerance
            chart = Chart.of(
                __name__, "step", caption, self._table, self.method, self._seconds, allowed, self.recommended
            )
            yield Section("The step", [self._advice(), self._basis()], self._warnings, [table], [chart])
        paragraphs = [
            *([] if len(self._table) else ["This model has no leap, so only its solver is studied."]),
            "The solvers choose their own steps to meet a tolerance. Rows with a step show the cohort scheme without "
            "that refinement. Errors are the worst of any column and time, as a share of the column's peak.",
        ]
        shown = self._solvers.map(lambda value: value if isinstance(value, str) else number(value)).replace("n/a", "")
        chart = Chart.of(__name__, "solvers", "The solvers' error against their time.", self._solvers)
        charts = [chart] if len(shown) else []
        yield Section("The solvers", paragraphs, () if len(self._table) else self._warnings, [Table("", shown)], charts)

    def _advice(self) -> str:
        aims = f"{percent(self.tolerance)} in the mean and {percent(self.variance_tolerance)} in the variance"
        if self.recommended is None:
            return f"No step is recommended: the shortest misses the tolerances of {aims}."
        row = self._table.set_index("step").loc[self.recommended]
        advice = f"Use step {self.recommended:.6g}: neither it nor a shorter one here is seen to miss {aims}."
        advice += f" In an infinite population its mean is off by up to {percent(row['mean_error'])} of a peak."
        for what, name, allowed in (
            ("mean", "mean_gap", self.tolerance),
            ("variance", "variance_error", self.variance_tolerance),
        ):
            bound = abs(row[name]) + Z * row[f"{name}_standard_error"]
            if math.isnan(bound):
                advice += f" The {what} of {self.column} was not checked, as the reference has none at that time."
            else:
                doubt = ", which does not vouch for the tolerance: that takes more runs" if bound > allowed else ""
                advice += f" The runs put the {what} of {self.column} within {percent(bound)}{doubt}."
        if _CLEARLY * self._seconds.get(0.0, math.inf) < self._seconds[self.recommended]:
            advice += " At this size the exact method was quicker, and it has no such error."
        return advice

    def _basis(self) -> str:
        reference = f"{self._exact_runs:,} exact runs" if self._exact_runs else "the linear-noise prediction"
        cost = f" An exact run took {number(1000 * self._seconds[0.0])} ms." if self._exact_runs else ""
        return f"The gap and the variance are those of {self.column} at time {self.time:g}, against {reference}.{cost}"

    def _shown(self) -> pd.DataFrame:
        table = self._table
        shown = table[["step", "runs"]].assign(**{"mean error": [number(100 * error) for error in table["mean_error"]]})
        for name in ("mean_gap", "variance_error"):
            values = map(with_error, 100 * table[name], 100 * table[f"{name}_standard_error"])
            shown[name.replace("_", " ")] = list(values)
        shown["ms a run"] = [number(1000 * self._seconds[step]) for step in table["step"]]
        return shown.assign(acceptable=table["acceptable"])

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, "seconds": self.seconds.to_frame(), "solvers": self.solvers}

    def _summary(self) -> dict[str, Any]:
        focus = {"column": self.column, "time": self.time, "recommended": self.recommended}
        return focus | {"steps": self._table.to_dict("records"), "warnings": list(self._warnings)}
