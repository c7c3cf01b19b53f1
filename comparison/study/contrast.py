"""`study.contrast` and its result: two scenarios under common random numbers."""

from __future__ import annotations

import math
import time as clock
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ...methods import arguments
from ...methods.arguments import RunOptions
from ...methods.settle import scenario_warnings, settled
from ...methods.simulate import precision
from ...methods.simulate.engines import paired_engine
from ...methods.simulate.plan import Plan, at_saved_step, prepare
from ...methods.simulate.records import NO_LIMITS, Interval, OutcomeRows, described, has_no_limits, outcome_names
from ...methods.simulate.simulate import runner_for, sample_runs
from ...model.errors import refuse
from ...model.scenario import Scenario, resolved
from ...model.stored import stored
from ...numerics.arrays import Array, Floats, Ints
from ...reporting.content import Chart, Section, Table
from ...reporting.words import listed, number, time_label, with_error
from ...stochastic.coupled.paired import Both, PairedEngine
from ...stochastic.ensemble.counts import Counts
from ...stochastic.ensemble.outcomes import Outcomes, Statistic, Statistics
from ...stochastic.ensemble.reducers import Paths, Reducer, State
from ...stochastic.ensemble.summary import Summary
from ...stochastic.runtime.engine import Batch
from .common import FINAL_SIZE, LEVEL, Doubts, Folder, Study, chosen_column, until, with_final_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUPLED = (
    "Each entrant of a state and each flow has random numbers of its own, the same in both scenarios. The gain shows "
    "how close that kept the runs of a pair."
)
_SEEDED = (
    "The runs of a pair share only a seed, and their random numbers fall out of step once the paths part. The "
    "intervals hold, but the gain may be small. Only the exact method couples closely, and only models of flows."
)
_MOST_SHOWN, _MOST_DRAWN = 14, 4


def contrast(
    baseline: Scenario,
    alternative: Scenario | None = None,
    *,
    parameters: Mapping[str, float | str] | None = None,
    column: str | None = None,
    time: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    standard_error: float | Mapping[str, float] | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> Contrast:
    """Measure what a change does, as alternative − baseline, from pairs of runs that share their randomness.

    With the exact method and models of flows, the two runs of a pair stay close after their paths part, and agree
    exactly until the scenarios differ. The leap, the hybrid and models of pairs share only a seed, which gains
    less. The intervals hold either way. Arguments not listed here are `simulate`'s.

    Args:
        baseline: What is compared against. Its [run] table gives the defaults.
        alternative: With the same output times. States, groups and flows are matched by name, and may differ.
        parameters: Values that change the alternative, or without one make it from the baseline.
        column: The outcome with which the report opens. By default "final size", or else the first state.
        time: End the runs here, and not at the last output time.
        runs: The number of pairs.
        standard_error: Run until the differences are known this well.
    """
    options = RunOptions.among(locals())
    baseline, alternative = _scenarios(baseline, alternative, parameters, time)
    doubts, both = Doubts(), Both.of(settled(baseline, warn=False), settled(alternative, warn=False))
    names = [*([FINAL_SIZE] if any(side.infection_columns for side in both.sides) else []), *outcome_names(both)]
    names += arguments.statistics({} if statistics is None else statistics, names)
    column = arguments.word("column", names[0] if column is None else column, names, "there is no such outcome.")
    wanted = {} if standard_error is None else arguments.precision(standard_error, both.columns, names)
    with doubts.at(""):
        runs = None if runs is None else arguments.whole("runs", runs, 2, arguments.MOST_RUNS)
        plan = prepare(baseline, replace(options, runs=runs, standard_error=max(wanted.values(), default=None)))
        plan = replace(plan, system=both, engine=paired_engine(both, plan.method, plan.step), precision=wanted)
        plan = at_saved_step(replace(plan, alternative=alternative), partial(paired_engine, both, plan.method))
        deadline = clock.monotonic() + (plan.seconds or math.inf)
        with runner_for(plan, _reducers(plan), plan.checkpoint, "pairs") as (runner, most):
            result, _ = precision.pursue(plan, runner, most, deadline, partial(_assembled, plan, alternative, column))
    for sentence in scenario_warnings(alternative):
        doubts.add(sentence, "the alternative")
    for sentence in (*runner.doubts(result.runs), *precision.missed(result, wanted)):
        doubts.add(sentence)
    return replace(result, _warnings=doubts.given())


def _scenarios(baseline: Scenario, alternative: Any, parameters: Any, time: float | None) -> tuple[Scenario, Scenario]:
    times = resolved(baseline).times
    if alternative is None and parameters is not None:
        alternative = baseline
    if not isinstance(alternative, Scenario):
        remedy = 'Give a second one, or changes to the first as in parameters={"beta": 0.4}.'
        raise refuse("alternative", alternative, "a contrast needs two scenarios.", remedy)
    if len(alternative.times) != len(times) or not np.allclose(alternative.times, times, rtol=1e-12, atol=0):
        rule = "both scenarios must have the same output times."
        raise refuse("alternative.times", alternative.times.tolist(), rule, "Use .replace(times=baseline.times).")
    if parameters is not None:
        alternative = alternative.replace(parameters=parameters)
    return until(baseline, time), until(alternative, time)


@dataclass(frozen=True)
class _Curves(Counts):
    """Three groups: the baseline, the alternative and their difference."""

    def select(self, batch: Batch, first: int) -> tuple[Array, Ints]:
        counts = np.concatenate([batch.counts, np.diff(batch.counts, axis=2)], axis=2)
        return counts, first + np.arange(len(counts))


@dataclass(frozen=True, eq=False)
class _PairedStatistics(Statistics):
    """`values` (runs, 2, statistics)."""

    def reduce(self, batch: Batch, first: int) -> State:
        sides = (replace(batch, counts=batch.counts[:, :, side, None]) for side in range(2))
        return {"values": np.stack([Statistics.reduce(self, side, first)["values"] for side in sides], axis=1)}


class _FirstPaths(Paths):
    """Kept only to test the statistics on when a checkpoint is resumed."""

    optional: ClassVar[bool] = True


def _reducers(plan: Plan) -> dict[str, Reducer]:
    both = plan.system
    own: dict[str, Reducer] = {}
    if plan.statistics:
        own["statistics"] = _PairedStatistics(plan.statistics, both.times, both.columns)
        own["paths"] = _FirstPaths(sample_runs(plan))
    return {"curves": _Curves(), "outcomes": Outcomes(len(both.states), by_group=True), **own}


def _assembled(plan: Plan, alternative: Scenario, column: str, states: dict[str, State]) -> Contrast:
    curves, engine = Summary.of(states["curves"]), plan.engine
    assert curves is not None and isinstance(engine, PairedEngine)
    before, after = _outcomes(plan, states, 0), _outcomes(plan, states, 1)
    names = list(max(before, after, key=lambda outcomes: outcomes.shape[1]))
    before, after = before.reindex(columns=names, fill_value=0), after.reindex(columns=names, fill_value=0)
    return Contrast(
        scenario=plan.scenario,
        alternative=alternative,
        method=plan.method,
        seed=plan.seed,
        runs=curves.runs,
        step=engine.step,
        coupled=engine.coupled,
        column=column,
        _columns=plan.system.columns,
        _table=_table(before, after),
        _outcomes=after - before,
        _means=curves.mean[:, :2].copy(),
        _difference=curves.of_group(2),
    )


def _outcomes(plan: Plan, states: dict[str, State], side: int) -> pd.DataFrame:
    assert isinstance(plan.system, Both)
    columns = OutcomeRows(**states["outcomes"]).columns(plan.system, side)
    if plan.statistics:
        columns |= dict(zip(plan.statistics, states["statistics"]["values"][:, side].T, strict=True))
    return with_final_size(pd.DataFrame(columns).rename_axis("run"), plan.system.sides[side])


def _table(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each outcome, which counts in the pairs in which both runs have it."""
    known = np.isfinite(after - before)
    before, after = before.where(known), after.where(known)
    paired = described(after - before, LEVEL)
    independent = before.var() + after.var()
    columns = {
        "runs": paired["runs"],
        "baseline": before.mean(),
        "alternative": after.mean(),
        "difference": paired["mean"],
        **{name: paired[name] for name in ("standard_error", "low", "high")},
        "independent_standard_error": np.sqrt(independent / paired["runs"]),
        "gain": independent / paired["sd"] ** 2,
    }
    return pd.DataFrame(columns).rename_axis("outcome").reset_index()


@stored("contrast")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contrast(Study):
    """The differences alternative − baseline, from pairs of runs. Groups are summed.

    `table` has a row for each `outcome`: `runs`, the means `baseline` and `alternative`, their `difference` with its
    `standard_error` and 95% limits `low` and `high`, the `independent_standard_error` that as many unpaired runs
    would have, and the `gain`, which is the ratio of those two variances.

    Attributes:
        scenario: The baseline.
        alternative: The other scenario.
        runs: The number of pairs.
        step: The step that the leap or the hybrid used, or None.
        coupled: Whether the random numbers stayed in step. If not, the runs of a pair shared only a seed.
        column: The outcome with which the report opens.
    """

    alternative: Scenario
    runs: int
    step: float | None
    coupled: bool
    column: str
    _columns: tuple[str, ...]
    _outcomes: pd.DataFrame
    _means: Floats
    """(times, 2, columns)."""
    _difference: Summary

    @property
    def difference(self) -> pd.DataFrame:
        """The mean difference in each column at each time. A column that a scenario lacks is 0 in it."""
        return self._frame(self._difference.mean)

    @property
    def standard_error(self) -> pd.DataFrame:
        """The Monte Carlo error of `difference`."""
        return self._frame(self._difference.standard_error)

    def band(self, *, level: float = 0.95) -> Interval:
        """Return confidence limits that hold a column's true difference at all times at once."""
        return Interval(*map(self._frame, self._difference.band(arguments.confidence(level))))

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each pair of runs: the difference in each outcome."""
        return self._outcomes.copy()

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(np.array(values), self._times, list(self._columns))

    def _heading(self) -> str:
        return f"a contrast from {self.runs:,} pairs of runs"

    def _sections(self) -> Iterator[Section]:
        paragraphs = [*self._change(), self._finding(), *self._unfinished(), _COUPLED if self.coupled else _SEEDED]
        caption = "Means over the runs. The gain is over independent runs, in variance."
        table = Table(f"{caption} {NO_LIMITS}" if has_no_limits(self._table) else caption, self._shown())
        charts = [
            Chart("contrast", "Both means, and their difference with its simultaneous 95% band.", self._figure),
            Chart("pairs", f"The difference in {self.column} within each pair of runs.", self._histogram),
        ]
        yield Section("The difference", paragraphs, self._warnings, [table], charts)
        yield Section("The alternative", [line.strip() for line in str(self.alternative).splitlines() if line.strip()])

    def _change(self) -> list[str]:
        old, new = self.scenario.parameters, self.alternative.parameters
        changes = [f"{name} = {new[name]:g} for {old[name]:g}" for name in old if new.get(name, old[name]) != old[name]]
        return [f"The alternative has {listed(changes)}."] if changes else []

    def _finding(self) -> str:
        row = self._table.set_index("outcome").loc[self.column]
        if not row["runs"]:
            return f"No pair of runs has a {self.column} in both, so its difference is not known."
        pairs = f" Only the {row['runs']:,.0f} pairs that have it in both runs count." * bool(row["runs"] != self.runs)
        if row["difference"] == row["standard_error"] == 0:
            return f"The difference in {self.column} is exactly zero in every pair of runs.{pairs}"
        found = f"The difference in {self.column} is {with_error(row['difference'], row['standard_error'])}"
        if row["low"] < row["high"]:
            found += f" (95% interval {number(row['low'], 4)} to {number(row['high'], 4)})"
        found += ", which cannot be told from zero." if row["low"] <= 0 <= row["high"] else "."
        gain = f" Judged by these pairs, independent runs would need to be {number(row['gain'], 2)} times as many."
        return found + pairs + (gain if math.isfinite(row["gain"]) else "")

    def _unfinished(self) -> list[str]:
        """Return a sentence if the final size is not final."""
        left = [
            sum(means[self._columns.index(system.states[state])] for state in system.infected)
            for system, means in zip(map(resolved, (self.scenario, self.alternative)), self._means[-1], strict=True)
        ]
        sentence = (
            f"At the end, time {self.scenario.times[-1]:g}, {number(left[0])} people are still infected on average in "
            f"the baseline and {number(left[1])} in the alternative. The final size counts only the infections so far."
        )
        return [sentence] if max(left) >= 0.5 else []

    def _shown(self) -> pd.DataFrame:
        """Return the table in few digits, without outcomes that never vary or differ."""
        table = self._table
        varied = (table["independent_standard_error"] > 0) | (table["difference"] != 0)
        table = table[varied | (table["outcome"] == self.column)].head(_MOST_SHOWN)
        differences = list(map(with_error, table["difference"], table["standard_error"]))
        gains = [number(gain) for gain in table["gain"]]
        return table[["outcome", "baseline", "alternative"]].assign(difference=differences, gain=gains)

    def _figure(self) -> Figure:
        from ...reporting import style

        system = self._system
        names = [self.column] if self.column in self._columns else []
        names += [chosen_column(system, None), *(system.columns[place] for place in system.infection_columns)]
        names = list(dict.fromkeys(names))[:_MOST_DRAWN]
        titles = [title for name in names for title in (name, f"difference in {name}")]
        figure, panels = style.panels(titles, time_label(system.time_unit), "people", across=2)
        (low, high), marker = self.band(), "o" if len(system.times) < 12 else None
        for name, means, gap in zip(names, panels[::2], panels[1::2], strict=True):
            for side, label in enumerate(("baseline", "alternative")):
                means.plot(system.times, self._means[:, side, self._columns.index(name)], marker=marker, label=label)
            gap.axhline(0, color=style.GREY, linewidth=0.8)
            gap.fill_between(system.times, low[name], high[name], color=style.GREEN, alpha=0.3, linewidth=0)
            gap.plot(system.times, self.difference[name], color=style.GREEN, marker=marker, label="difference")
        style.legend(figure)
        return figure

    def _histogram(self) -> Figure:
        from ...reporting import style

        figure, axes = style.single(f"difference in {self.column}", "pairs")
        values = self._outcomes[self.column].to_numpy(float)
        axes.hist(values[np.isfinite(values)], bins=40)
        return figure

    def _tables(self) -> dict[str, pd.DataFrame]:
        curves = {"difference": self.difference, "standard-error": self.standard_error}
        return {"table": self.table, **curves, "outcomes": self.outcomes}

    def _summary(self) -> dict[str, Any]:
        outcomes = self._table.set_index("outcome").to_dict("index")
        return {"runs": self.runs, "coupled": self.coupled, "outcomes": outcomes, "warnings": list(self._warnings)}
