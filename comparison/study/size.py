"""`study.size` and its result: bias and spread against the size of the population."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...deterministic.linear_noise.scaling import ORDERS, Scaling
from ...methods import arguments
from ...methods.arguments import RunOptions
from ...methods.predict.equations import BRIEF, Equations
from ...methods.settle import settled
from ...methods.simulate.plan import Plan
from ...methods.simulate.result import Ensemble
from ...methods.simulate.simulate import run
from ...model.errors import ScenarioError, refuse
from ...model.features import features
from ...model.scenario import Scenario, resolved
from ...model.stored import stored
from ...model.system import System
from ...numerics.arrays import Array
from ...reporting.content import Chart, Section, Table
from ...reporting.words import number, percent, with_error
from .common import (
    Doubts,
    Folder,
    Study,
    StudyOptions,
    affordable_plan,
    chosen_column,
    chosen_time,
    limit_of,
    listed_values,
    ratio,
    variance_error,
)
from .orders import Fit, fitted

_SIZES = (1e3, 1e4, 1e5, 1e6)
_SECONDS, _MOST_RUNS = 60.0, 20_000  # at each size
_SOLVER_SHARE = 0.01
"""The error in people that the mean field may have, as far as the solvers readily go."""
_SURE = 3.0  # standard errors


def size(
    scenario: Scenario,
    sizes: Iterable[float] | None = None,
    *,
    column: str | None = None,
    time: float | None = None,
    tolerance: float = 0.01,
    runs: int | Iterable[int] | None = None,
    seed: int | None = None,
    method: str | None = None,
    step: float | None = None,
    control_variates: bool | None = None,
    standard_error: float | None = None,
    seconds: float | None = None,
    n_jobs: int | None = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> SizeStudy:
    """Measure how the bias and the sd of one count fall as the population grows, and how large it must be.

    Each size is `scenario.scaled`, so the initial cases grow with it. Arguments not listed here are `simulate`'s.

    Args:
        scenario: What to scale.
        sizes: Initial populations. By default 1e3, 1e4, 1e5 and 1e6, but from the least that has an initial case.
        column: The count. By default the last infected state, or without infection the first state.
        time: When it is read, which need be no output time. By default where the predicted bias is greatest.
        tolerance: The relative bias and sd for which the report gives the population needed.
        runs: One number for all sizes, or one for each. By default the larger sizes get fewer.
        control_variates: By default they are used wherever the simulator has them.
        standard_error: At each size, run until the bias is known to so many people.
        seconds: The time for all runs, shared evenly among the sizes.
    """
    options = RunOptions.among(locals())
    column, doubts = chosen_column(resolved(scenario), column), Doubts()
    tolerance = arguments.positive("tolerance", tolerance)
    precision = None if standard_error is None else {column: arguments.positive("standard_error", standard_error)}
    with doubts.at(""):
        system = settled(scenario)
        wanted, time = _sizes(system, sizes, runs), chosen_time(scenario, column, time, "bias")
    controls = "pairs" not in features(system) if control_variates is None else control_variates
    options = replace(options, outcomes=False, control_variates=controls, standard_error=precision)
    brief, study = scenario.replace(times=[time]), StudyOptions.begin(scenario, options)
    plans, rows = [], []
    for population, count in wanted.items():
        with doubts.at(f"size {population:,}"):
            own = replace(study.at(f"size-{population}", len(wanted), independent=True), runs=count)
            plans.append(affordable_plan(brief.scaled(population / system.population), own, _SECONDS, _MOST_RUNS))
    for population, plan in zip(wanted, plans, strict=True):
        with doubts.at(f"size {population:,}"):
            if control_variates is None:  # Nobody asked for them, so their absence is no news.
                warnings.filterwarnings("ignore", "Control variates need")
            rows.append({"size": population} | _row(plan, run(plan)[0], system.columns.index(column)))
    scaling = _scaling(plans[-1].scenario, system.columns.index(column))
    table = _with_predictions(pd.DataFrame(rows), scaling)
    return SizeStudy(
        scenario=scenario,
        method=plans[0].method,
        seed=study.seed,
        column=column,
        time=time,
        tolerance=tolerance,
        _table=table,
        _fits=_fits(table, [plan.system for plan in plans], scaling, doubts),
        _scaling=scaling,
        _warnings=doubts.given(),
    )


def _sizes(system: System, sizes: Any, runs: Any) -> dict[int, int | None]:
    """Return the populations in rising order, each with its number of runs."""
    if not system.population:
        rule = "a size is the population at the start, and there is nobody."
        raise refuse("initial", 0, rule, "Start with some people, or sweep over scenario.scaled(k).")
    if sizes is None:
        share = (system.initial_cases or system.population) / system.population
        sizes = [population * 10 ** max(math.ceil(-math.log10(share * _SIZES[0]) - 1e-9), 0) for population in _SIZES]
        sizes = [population for place, population in enumerate(sizes) if place < 2 or population <= _SIZES[-1]]
    given = listed_values("sizes", sizes, "[1e3, 1e4, 1e5]")
    populations = [max(round(arguments.positive("sizes", value)), 1) for value in given]
    if len(set(populations)) < len(populations):
        raise refuse("sizes", given, "a size is given twice.", "Give each once.")
    counts = listed_values("runs", runs, "[1000, 100]") if isinstance(runs, Iterable) else [runs] * len(populations)
    if len(counts) != len(populations):
        raise refuse("runs", runs, f"there are {len(populations)} sizes.", "Give one number, or one for each size.")
    counts = [None if count is None else arguments.whole("runs", count, 2, arguments.MOST_RUNS) for count in counts]
    return dict(sorted(zip(populations, counts, strict=True)))


def _row(plan: Plan, ensemble: Ensemble, place: int) -> dict[str, float]:
    """Return the figures of one size. A leap is held to its own limit, lest its step's error be taken for bias."""
    field = limit_of(plan.system, max(_SOLVER_SHARE / max(plan.system.population, 1.0), 1e-8))
    limit, doubt = (float(values[-1, place]) for values in field)
    engine: Any = plan.engine
    step_error = float(engine.expected()[-1, :, place].sum()) - limit if engine.step else 0.0
    doubt += abs(step_error) if plan.method == "hybrid" else 0.0  # Its exact phases have no such error.
    mean, error = float(ensemble.mean.iloc[-1, place]), float(ensemble._estimate.standard_error[-1, place])
    bias, sd = mean - limit - step_error, math.sqrt(ensemble._counts.variance[-1, place])
    sd_error = float(variance_error(ensemble._counts)[-1, place]) / (2 * sd) if sd else 0.0
    absolute = {"bias": bias, "bias_standard_error": math.hypot(error, doubt), "sd": sd, "sd_standard_error": sd_error}
    row = {"runs": ensemble.runs, "mean_field": limit, "mean": mean, "standard_error": error}
    row |= {"step_error": step_error} if engine.step else {}
    return row | absolute | {f"relative_{name}": ratio(value, limit) for name, value in absolute.items()}


def _scaling(largest: Scenario, place: int) -> Scaling | None:
    try:
        return Equations(largest, BRIEF).scaling().part(np.s_[-1:, 0, place])
    except ScenarioError:
        return None


def _with_predictions(table: pd.DataFrame, scaling: Scaling | None) -> pd.DataFrame:
    """Return the linear-noise bias and sd, or NaN at a size at which they do not hold."""
    sizes = table["size"].to_numpy(float)
    terms = {name: scaling.leading(name, sizes) if scaling else np.nan * sizes for name in ORDERS}
    # Near a peak the runs' timing adds about twice the bias squared to the variance, which linear noise leaves out.
    terms["sd"] = np.where(3 * np.abs(terms["bias"]) > terms["sd"], np.nan, terms["sd"])
    for name, term in terms.items():
        unsure = extinction_matters(scaling, name, sizes) | (sizes < (scaling.least if scaling else 0))
        table[f"predicted_{name}"] = (term * table["mean_field"]).mask(unsure)
    return table


def _fits(
    table: pd.DataFrame, systems: list[System], scaling: Scaling | None, doubts: Doubts
) -> dict[str, tuple[float, ...]]:
    """Return the fits of the bias and the sd. The expansion is in powers of one over the least count that matters."""
    sizes, first = table["size"].to_numpy(float), np.array([one.initial_cases or one.population for one in systems])
    if (first / sizes).max() > 1.1 * (first / sizes).min():
        doubts.add(
            "Rounding has changed the share of initial cases between sizes, and so the orders. Use larger sizes."
        )
    next_order = 1 / np.maximum(np.minimum(first, table["mean_field"].to_numpy()), 1.0)
    fits = {}
    for name in ("bias", "sd"):
        values, errors = table[[f"relative_{name}", f"relative_{name}_standard_error"]].to_numpy().T
        early = extinction_matters(scaling, name, sizes)
        fits[name] = tuple(fitted(sizes, np.where(early, np.nan, values), errors, next_order))
    return fits


@stored("size-study")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SizeStudy(Study):
    """The bias and the sd of one count against the size of the population.

    `table` has a row for each size: `size`, `runs`, `mean_field`, `mean` and its `standard_error`, `bias` and `sd`
    in people, `relative_bias` and `relative_sd` as shares of the mean field, each of these four with a
    `..._standard_error`, and `predicted_bias` and `predicted_sd`. A leap's `step_error` is not in its bias.
    The predictions are NaN at a size that is too small for them.

    Attributes:
        column: The count.
        time: When it was read.
        tolerance: For which the report gives the population needed.
    """

    column: str
    time: float
    tolerance: float
    _fits: dict[str, tuple[float, ...]]
    _scaling: Scaling | None = None

    @property
    def orders(self) -> pd.DataFrame:
        """The powers of N in the relative "bias" and "sd": `order`, `standard_error`, and 95% limits `low` and `high`.

        They are NaN where the runs cannot tell the quantity from zero at two sizes, or no one power fits. Sizes at
        which the initial cases' dying out matters are left out of the fit.
        """
        fits = pd.DataFrame([self._fits[name] for name in ORDERS], pd.Index(ORDERS, name="quantity"), Fit._fields)
        return fits[["order", "standard_error", "low", "high"]]

    def population_needed(self, tolerance: float | None = None) -> pd.DataFrame:
        """Return the size from which the relative "bias" and "sd" are within a tolerance, `fitted` and `predicted`.

        Both allow for the initial cases' dying out. One that a measured size contradicts is NaN.
        """
        tolerance = self.tolerance if tolerance is None else arguments.positive("tolerance", tolerance)
        rows, (smallest, largest) = [], self._table["size"].iloc[[0, -1]]
        for name in ORDERS:
            fit, scaling, (beyond, within) = Fit(*self._fits[name]), self._scaling, self._measured(name, tolerance)
            if scaling and scaling.least < math.inf:
                law = partial(fit.continued, largest=largest, order=ORDERS[name])
                fitted = scaling.size_needed(name, tolerance, law) if fit.high < 0 else math.nan
                sizes = fitted, scaling.size_needed(name, tolerance)
            else:  # Only the table is known, and it tells nothing of smaller sizes.
                predicted = largest * (abs(self._predicted(name)[-1]) / tolerance) ** (-1 / ORDERS[name])
                sizes, beyond = (fit.size_at(tolerance), predicted), max(beyond, smallest)
            rows.append([size if beyond <= size <= within else math.nan for size in sizes])
        return pd.DataFrame(rows, pd.Index(ORDERS, name="quantity"), ["fitted", "predicted"])

    def _measured(self, name: str, tolerance: float) -> tuple[float, float]:
        """Return the largest size seen to miss the tolerance, or 0, and the next that is seen to meet it, or inf."""
        sizes, values = self._table["size"], self._table[f"relative_{name}"].abs()
        reach = _SURE * self._table[f"relative_{name}_standard_error"]
        beyond = max(sizes[values - reach > tolerance], default=0)
        # A size's runs may all have missed an extinction that is rare, but that would put it over the tolerance.
        safe = [not self._scaling or self._scaling.from_extinction(name, size)[0] < tolerance / 2 for size in sizes]
        return beyond, min(sizes[(values + reach < tolerance) & (sizes > beyond) & np.array(safe)], default=math.inf)

    def _predicted(self, name: str) -> Any:
        limits = self._table["mean_field"]
        return (self._table[f"predicted_{name}"] / limits.where(limits > 0)).to_numpy()

    def _heading(self) -> str:
        return f"{self.column} at time {self.time:g} against the size of the population"

    def _sections(self) -> Iterator[Section]:
        table = Table("In people, each ± its standard error.", self._shown())
        caption = (
            "Bias and sd as shares of the mean field, with 95% intervals. A hollow point cannot be told from zero, "
            "and its bar ends at the largest value that the runs allow."
        )
        paragraphs = [*map(self._sentence, ORDERS), *self._of_the_step()]
        laws = {name: (Fit(*self._fits[name]), np.abs(self._predicted(name))) for name in ORDERS}
        chart = Chart.of(__name__, "size", caption, self._table, self.column, self.tolerance, laws)
        yield Section("Convergence", paragraphs, self._warnings, [table], [chart])

    def _sentence(self, name: str) -> str:
        fit, needed = Fit(*self._fits[name]), self.population_needed().loc[name]
        if math.isnan(fit.order):
            found = f"The {name} has no fitted order: {self._why_no_order(name)}"
        else:
            limits = f"95% interval {fit.low:.3f} to {fit.high:.3f}; theory for large N has {ORDERS[name]:g}"
            found = f"The relative {name} goes as N to the power {fit.order:.3f} ({limits})."
        sizes = [f"{number(_rounded_up(size))} ({how})" for how, size in needed.items() if size >= 1]
        aim, (beyond, within) = percent(self.tolerance), self._measured(name, self.tolerance)
        if sizes:
            return f"{found} It is within {aim} from N = {' or '.join(sizes)}."
        seen = [f"{side} {aim} at N = {n:,}" for side, n in (("above", beyond), ("within", within)) if 0 < n < math.inf]
        return found + (f" The runs put it {' and '.join(seen)}." if seen else "")

    def _why_no_order(self, name: str) -> str:
        table = self._table
        if len(table) < 2:
            return "that takes two sizes."
        if not table["sd"].any():
            return "the count did not vary in these runs."
        if not (table["mean_field"] > 0).any():
            return "the mean field is 0, so there is no share of it."
        early = extinction_matters(self._scaling, name, table["size"])
        if (table[name].abs() > _SURE * table[f"{name}_standard_error"])[~early].sum() >= 2:
            return "no one power of N fits these sizes."
        if early.any():
            return (
                f"up to N = {table['size'][early].max():,} the initial cases' dying out matters, which follows no "
                "power of N, and fewer than two of the other sizes tell it from zero."
            )
        return "at too many sizes it cannot be told from zero. Either there is none, or it takes more runs to see."

    def _of_the_step(self) -> list[str]:
        if "step_error" not in self._table or not (self._table["mean_field"] > 0).all():
            return []
        error = percent((self._table["step_error"] / self._table["mean_field"]).abs().max())
        return [f"The bias is measured from the scheme's own limit. Its step adds an error of up to {error} besides."]

    def _shown(self) -> pd.DataFrame:
        table = self._table
        shown = table[["size", "runs"]].assign(**{"mean field": table["mean_field"]})
        for name in ORDERS:
            shown[name] = list(map(with_error, table[name], table[f"{name}_standard_error"]))
            if table[f"predicted_{name}"].notna().any():
                shown[f"predicted {name}"] = [number(round(value, 6)) for value in table[f"predicted_{name}"]]
        return shown

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, "orders": self.orders.join(self.population_needed().add_suffix("_population"))}

    def _summary(self) -> dict[str, Any]:
        focus = {"column": self.column, "time": self.time, "tolerance": self.tolerance}
        return focus | {"orders": self._tables()["orders"].to_dict("index"), "warnings": list(self._warnings)}


def extinction_matters(scaling: Scaling | None, name: str, sizes: Iterable[float]) -> Array:
    """Say at each size whether early extinction adds a tenth to the leading term of the "bias" or the "sd"."""
    if scaling is None:
        return np.array([False for _ in sizes])
    share = 0.1 if name == "bias" else 0.45
    return np.ravel([scaling.from_extinction(name, size) > share * abs(scaling.leading(name, size)) for size in sizes])


def _rounded_up(size: float) -> float:
    """Return a size rounded up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return math.ceil(size / unit - 1e-4) * unit
