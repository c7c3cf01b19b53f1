"""A comparison's tables and its JSON summary."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...methods.simulate.records import tidy_by_age, tidy_by_group
from ...numerics.arrays import Floats
from ...reporting.words import number, percent, with_error
from ...stochastic.ensemble.intervals import proportion_interval
from . import verdict
from .ages import Ages
from .data import ComparisonData, OneCase
from .gap import BAND_LEVEL, EXTINCTION, FADE_OUT, REST, RISK, TIMING, Gap

EXACT, SIMULATION, MEAN_FIELD = "exact mean", "simulation", "mean field"
EQUATION, SERIES = "Sakino's equation", "Sakino's series"
_PARTS = {"extinction": EXTINCTION, "timing": TIMING, "rest": REST}


def gaps(comparison: ComparisonData) -> pd.DataFrame:
    gap, system, causes = comparison._all, comparison._system, comparison._causes
    cells = [gap.largest(column) for column in range(len(system.columns))]
    rows, columns = np.transpose(cells)
    figures = {"mean_field": gap.curve, "bias": gap.bias, "standard_error": gap.estimate.standard_error}
    figures |= {"share_of_peak": gap.bias / gap.peaks, "significant": gap.significant}
    figures |= {name: causes[cause].size if cause in causes else gap.bias * np.nan for name, cause in _PARTS.items()}
    found = comparison._breakdown
    none = gap.bias * (0.0 if causes and found is not None and not found.faded_runs else np.nan)
    figures["fade_out"] = causes[FADE_OUT].size if FADE_OUT in causes else none + 0.0
    values = {name: figure[rows, columns] for name, figure in figures.items()}
    return pd.DataFrame({"time": system.times[rows]} | values, pd.Index(system.columns, name="column"))


def readable(comparison: ComparisonData, gap: Gap, columns: list[int], curve: str = "mean field") -> pd.DataFrame:
    """Return the largest bias of each of some columns, in few digits."""
    system = comparison._system
    rows = [
        {
            "time": number(system.times[cell.row], 4),
            curve: number(gap.curve[cell], 4),
            "bias": with_error(gap.bias[cell], gap.estimate.standard_error[cell]),
            "of peak": percent(gap.share(cell)),
            **({"step error": number(gap.step_error[cell], 2)} if comparison.step is not None else {}),
            "significant": bool(gap.significant[cell]),
        }
        for cell in map(gap.largest, columns)
    ]
    return pd.DataFrame(rows, pd.Index([system.columns[column] for column in columns], name="column"))


def readable_causes(comparison: ComparisonData) -> pd.DataFrame:
    """Return the largest bias of each column that is shown, with its parts, in few digits."""
    cells, names = list(map(comparison._all.largest, comparison._shown)), verdict.cause_names(comparison)
    table = readable(comparison, comparison._all, comparison._shown)[["time", "bias"]].copy()
    for cause, part in verdict.parts_that_act(comparison).items():
        table[names[cause]] = [with_error(part.size[cell], part.error[cell]) for cell in cells]
    return table


def saved(comparison: ComparisonData) -> dict[str, pd.DataFrame]:
    made = {
        "comparison": comparison.table,
        "gaps": gaps(comparison),
        "major": comparison.major,
        "aligned": comparison.aligned,
        "approximation": comparison.approximation,
        "prediction": _prediction(comparison),
        "groups": _groups(comparison),
        "outcomes": comparison.ensemble._tables().get("outcomes"),
    }
    if comparison._outbreaks is not None:
        split = comparison._outbreaks.split
        made["final-size"] = pd.DataFrame({"runs": split.runs}, pd.Index(split.sizes, name="infections"))
    if comparison._ages:
        made["ages"] = pd.concat([_ages(comparison, ages) for ages in comparison._ages], ignore_index=True)
    if comparison._one_case is not None:
        made["sakino"] = _one_case(comparison, comparison._one_case)
    return {name: table for name, table in made.items() if table is not None}


def _prediction(comparison: ComparisonData) -> pd.DataFrame | None:
    if (agreement := comparison._agreement) is None:
        return None
    system = comparison._system
    index = pd.MultiIndex.from_product([system.columns, system.times], names=["column", "time"]).swaplevel()
    figures = {"predicted_bias": agreement.bias.T.ravel(), "predicted_sd": agreement.sd.T.ravel()}
    return pd.DataFrame(figures, index).reset_index()


def _groups(comparison: ComparisonData) -> pd.DataFrame | None:
    """Return the gaps by group. The bands, which `group(name).table` gives, would take long for many groups."""
    ensemble, system = comparison.ensemble, comparison._system
    if ensemble._group_counts is None or comparison._group is not None:
        return None
    estimate, field = ensemble._group_controlled or ensemble._group_counts, comparison.solution._field
    limit = field.counts if comparison._limit is None else comparison._limit
    figures = {"mean_field": field.counts, "mean": estimate.mean, "standard_error": estimate.standard_error}
    figures |= {"bias": estimate.mean - limit, "solver_error": field.error, "step_error": limit - field.counts}
    figures["sd"] = np.sqrt(ensemble._group_counts.variance)
    return tidy_by_group(system, figures)


def _ages(comparison: ComparisonData, ages: Ages) -> pd.DataFrame:
    system, error = comparison._system, np.sqrt(ages.variance / ages.runs)
    figures = {"mean_field": ages.mean_field, "mean": ages.mean, "standard_error": error, "variance": ages.variance}
    return tidy_by_age(system.states[ages.state], system.times[ages.rows], ages.edges, figures).reset_index()


def summary(comparison: ComparisonData) -> dict[str, Any]:
    field, agreement, own = comparison.solution._field, comparison._agreement, comparison._own
    return {
        "summary": " ".join(verdict.paragraphs(comparison)),
        "significant": comparison.significant,
        "risk": RISK,
        "band_level": BAND_LEVEL,
        "runs": comparison.runs,
        "step": comparison.step,
        "solver": {"method": field.method, "tolerance": field.tolerance, "error": field.reached},
        "gaps": gaps(comparison).to_dict("index"),
        "outbreaks": _outbreaks(comparison),
        "prediction": comparison.prediction
        and {"method": comparison.prediction.method, "agrees": agreement and agreement.agrees},
        "approximation": own and {"significant": bool(own.significant.any())},
        "analysis": comparison.analysis and comparison.analysis._summary(),
        "missing": comparison._missing,
        "warnings": verdict.doubts(comparison),
    }


def _outbreaks(comparison: ComparisonData) -> dict[str, Any] | None:
    if (found := comparison._breakdown) is None:
        return None
    split, minor = found.outbreaks.split, found.outbreaks.minor_runs
    return {
        "threshold": split.threshold,
        "threshold_given": split.given,
        "clear_split": split.clear,
        "minor_runs": minor,
        "major_runs": comparison.runs - minor,
        "minor_share": minor / comparison.runs,
        "minor_share_interval": proportion_interval(minor, comparison.runs, BAND_LEVEL),
        "runs": found.counts(),
        "faded_out_runs": found.faded_runs,
    }


def one_case_curves(comparison: ComparisonData, case: OneCase) -> dict[str, dict[str, Floats]]:
    """Return the incidence and the number of infectives by each method. The runs have no incidence at an instant."""
    system, field, his = comparison._system, comparison.solution._field, case.approximation
    flow, state = system.infection_columns[0], system.infected[0]
    incidence = {
        EXACT: None if case.exact_rates is None else case.exact_rates[:, flow],
        MEAN_FIELD: field.rates[:, 0, flow],
        EQUATION: his.incidence,
        SERIES: his.series_incidence,
    }
    infectives = {
        EXACT: None if case.exact is None else case.exact[:, state],
        SIMULATION: comparison._all.estimate.mean[:, state],
        MEAN_FIELD: field.counts[:, 0, state],
        EQUATION: his.prevalence,
        SERIES: his.series_prevalence,
    }
    return {
        quantity: {method: values for method, values in methods.items() if values is not None}
        for quantity, methods in (("incidence", incidence), ("infectives", infectives))
    }


def _one_case(comparison: ComparisonData, case: OneCase) -> pd.DataFrame:
    """Return a row for each quantity, method and time. The error is from the exact mean, or else from the runs'."""
    times, parts = comparison._system.times, []
    for quantity, methods in one_case_curves(comparison, case).items():
        truth = methods.get(EXACT, methods.get(SIMULATION, np.nan))
        parts += [
            pd.DataFrame(
                {"time": times, "quantity": quantity, "method": method, "value": values, "error": values - truth}
            )
            for method, values in methods.items()
        ]
    return pd.concat(parts, ignore_index=True)


def largest_errors(comparison: ComparisonData, case: OneCase) -> pd.DataFrame:
    """Return each method's largest errors in words, with a row for each method."""
    truth = SIMULATION if case.exact is None else EXACT
    judged = _one_case(comparison, case).dropna(subset="error")
    rows: dict[str, dict[str, str]] = {method: {} for method in (SIMULATION, MEAN_FIELD, EQUATION, SERIES)}
    for (quantity, method), part in judged[judged["method"] != truth].groupby(["quantity", "method"]):
        worst = part.loc[part["error"].abs().idxmax()]
        size = number(worst["error"]) if len(part) == len(comparison._system.times) else "over 1e100"
        rows[method][f"error in {quantity}"] = f"{size} at time {number(worst['time'], 4)}"
    methods = pd.Index([method for method, row in rows.items() if row], name="method")
    return pd.DataFrame([rows[method] for method in methods], methods).fillna("")
