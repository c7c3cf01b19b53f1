"""The result of `compare`, and the sections of its report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model.stored import stored
from ...reporting.content import Chart, Section, Table
from ...reporting.words import listed, percent
from . import tables, verdict
from .data import ComparisonData, OneCase
from .gap import BAND_LEVEL, EXTINCTION, FADE_OUT, REST, RISK, TIMING, columns_of
from .sorting import MOST_GROUP_CELLS

_BAND = f"a {BAND_LEVEL:.0%} confidence band that holds at all times at once"


@stored("comparison")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(ComparisonData):
    """How far the mean field is from the mean of many runs, and why.

    `plot(name)` draws "paths" (the default), "bias", "spread", and where they apply "final-size", "major",
    "aligned", "causes", "ages", "step", "approximation", "sakino" and the figures of the analysis.

    Attributes:
        ensemble: The runs, as `simulate` gives them.
        solution: The mean field, as `solve` gives it.
        analysis: As `analyze` gives it, or None. The report says why a part is missing.
        prediction: As `predict` gives it, or None.
    """

    @property
    def summary(self) -> str:
        """How large the gap is, whether it is significant, and where it comes from, in a few sentences."""
        return " ".join(verdict.paragraphs(self))

    @property
    def gaps(self) -> pd.DataFrame:
        """Each column's largest bias: when, how large, and its parts `extinction`, `timing`, `rest` and `fade_out`."""
        return tables.gaps(self)

    def _heading(self) -> str:
        return f"The mean field against {self.ensemble._heading()}"

    def _sections(self) -> Iterator[Section]:
        parts = _summary, _bias, _extinction, _timing, _causes, _spread, _ages, _approximation, _one_case, _analysis
        return (section for part in parts for section in part(self))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return tables.saved(self)

    def _summary(self) -> dict[str, Any]:
        return tables.summary(self)


def _chart(comparison: ComparisonData, name: str, caption: str) -> Chart:
    return Chart.of(__name__, name, caption, comparison)


def _largest(comparison: ComparisonData, curve: str) -> str:
    step = "" if comparison.step is None else " and the step error"
    return f"The largest bias of the main columns: the mean of the runs less {curve}{step}, ± its standard error."


def _summary(comparison: ComparisonData) -> Iterator[Section]:
    caption = "The mean field over the first runs, the middle 50% and 95% of all runs at each time, and their mean."
    table, case = tables.readable(comparison, comparison._all, comparison._shown), comparison._one_case
    found = [Table(_largest(comparison, "the mean field") + f" The seed was {comparison.seed}.", table)]
    if case is not None and case.exact is not None:
        found.append(_errors(comparison, case))
    yield Section(
        "Summary",
        paragraphs=verdict.paragraphs(comparison),
        warnings=verdict.doubts(comparison),
        tables=found,
        charts=[_chart(comparison, "paths", caption)],
    )


def _bias(comparison: ComparisonData) -> Iterator[Section]:
    field, gap = comparison.solution._field, comparison._all
    biased = [name for name, found in zip(comparison._system.columns, gap.significant.T, strict=True) if found.any()]
    sharpened = " The mean is sharpened by control variates." if gap.estimate is not gap.counts else ""
    paragraph = (
        f"The mean field was found by the {field.method} solver, with an estimated error of {field.reached:.1g} of a "
        f"column's peak.{sharpened} A bias is called significant where it exceeds that error and a "
        f"{1 - RISK:.0%} band for all times and columns at once, which is wider than the bands drawn here. "
        + (f"That is so in {listed(biased, 12)}." if biased else "That is so nowhere.")
    )
    if not gap.verified:
        paragraph = f"The {field.method} solver has not converged, so no bias is called significant."
    predicted = "" if comparison.prediction is None else " The prediction comes from theory alone."
    charts = [_chart(comparison, "bias", f"The bias, with {_BAND}.{predicted}")]
    if comparison.step is not None:
        caption = "The step's error: what this step would give in an infinite population, less the mean field."
        charts.append(_chart(comparison, "step", caption))
    yield Section("The bias", [paragraph, *verdict.step_error(comparison)], charts=charts)


def _extinction(comparison: ComparisonData) -> Iterator[Section]:
    outbreaks, major, system = comparison._outbreaks, comparison._major, comparison._system
    if outbreaks is None or comparison._breakdown is None:
        yield Section("Outbreaks", ["The model has no infection, so the runs are neither split by size nor aligned."])
        return
    paragraphs, found = [" ".join(verdict.outbreaks(comparison))], []
    caption = "The number of infections in each run by the last time, without the initial cases."
    charts = [_chart(comparison, "final-size", caption)]
    if major is None and outbreaks.summaries:
        paragraphs.append(f"Major outbreaks are kept by group only up to {MOST_GROUP_CELLS:,} counts a run.")
    elif major is not None and outbreaks.minor_runs and comparison._breakdown.divided:
        paragraphs.append(verdict.size(major, system, "the mean field", f"the {major.counts.runs:,} major outbreaks"))
        table = tables.readable(comparison, major, comparison._shown)
        found.append(Table("Given a major outbreak. " + _largest(comparison, "the mean field"), table))
        charts.append(_chart(comparison, "major", f"Given a major outbreak: the runs, and their bias with {_BAND}."))
    yield Section("What became of the runs", paragraphs, tables=found, charts=charts)


def _timing(comparison: ComparisonData) -> Iterator[Section]:
    outbreaks, aligned = comparison._outbreaks, comparison._aligned
    if outbreaks is None or comparison._major is None or not comparison._causes:
        return
    if aligned is not None and TIMING in comparison._causes:
        how = (
            "Outbreaks take off at random times, and the mean of early and late ones is flatter than any of them. "
            "So each major outbreak is moved in time until its infections meet the mean field's, half way up the "
            "first wave. The error of interpolating between output times is counted as numerical error."
        )
        chart = _chart(comparison, "aligned", f"Major outbreaks aligned in time, and their bias with {_BAND}.")
        size = verdict.after_aligning(aligned, comparison._major, comparison._system)
        yield Section("Random timing", [how, size], charts=[chart])
    else:
        reason = outbreaks.unaligned or f"by group they are kept only up to {MOST_GROUP_CELLS:,} counts a run"
        yield Section("Random timing", [f"The runs are not aligned in time: {reason}."])


def _causes(comparison: ComparisonData) -> Iterator[Section]:
    parts, names = verdict.parts_that_act(comparison), verdict.cause_names(comparison)
    if len(parts) < 2:
        return
    meanings = {
        EXTINCTION: "the mean of all runs less that of the major outbreaks",
        TIMING: "the mean of the major outbreaks less that of the aligned ones",
        FADE_OUT: "what the runs that have faded out by each time add to the bias",
        REST: "what the other parts leave",
    }
    paragraph = " ".join(f"{names[cause].capitalize()} is {meanings[cause]}." for cause in parts)
    caption = "The largest bias of the main columns and its parts, each ± a standard error that errs on the large side."
    table = Table(caption, tables.readable_causes(comparison))
    chart = _chart(comparison, "causes", "The bias and its parts, which add up to it at every time.")
    yield Section("Where the gap comes from", [paragraph], tables=[table], charts=[chart])


def _spread(comparison: ComparisonData) -> Iterator[Section]:
    prediction = comparison.prediction
    chart = _chart(comparison, "spread", f"The sd between runs, with {BAND_LEVEL:.0%} confidence limits at each time.")
    if prediction is None:
        reason = f"There is no prediction of the bias and the sd. {comparison._missing['prediction']}"
        yield Section("The spread", [reason], charts=[chart])
        return
    rule = "To agree is to lie within a simultaneous band for the measurement"
    if prediction.next_order:
        rule += f", widened by {percent(prediction.next_order)} of the largest value for the terms that theory neglects"
    judged = comparison._agreement is not None and comparison._agreement.judged
    paragraphs = [" ".join([*verdict.theory(comparison), *[f"{rule}."] * judged]), prediction.reason]
    yield Section("The spread, and what theory predicts", paragraphs, prediction.warnings, charts=[chart])


def _ages(comparison: ComparisonData) -> Iterator[Section]:
    if comparison._ages:
        caption = (
            f"The number in each bin of age: the mean of {comparison._ages[0].runs:,} runs, with bars of two standard "
            "errors, over the mean field's age distribution."
        )
        yield Section("Ages", charts=[_chart(comparison, "ages", caption)])
    elif "ages" in comparison._missing:
        yield Section("Ages", [f"The ages are not compared. {comparison._missing['ages']}"])


def _approximation(comparison: ComparisonData) -> Iterator[Section]:
    if (own := comparison._own) is None:
        return
    columns, system = columns_of(own), comparison._system
    times = f"It is judged at {(~np.isnan(own.curve)).any(axis=1).sum():,} of the {len(system.times):,} output times."
    table = Table(_largest(comparison, "the approximation"), tables.readable(comparison, own, columns, "approximation"))
    chart = _chart(comparison, "approximation", f"Your approximation over the runs, and its bias with {_BAND}.")
    paragraph = f"{verdict.size(own, system, 'your approximation')} {times}"
    yield Section("Your approximation", [paragraph], tables=[table], charts=[chart])


def _one_case(comparison: ComparisonData) -> Iterator[Section]:
    if (case := comparison._one_case) is None:
        if "one case" in comparison._missing:
            yield Section("Sakino's approximation", [f"It is not shown. {comparison._missing['one case']}"])
        return
    equation = (
        "Sakino (1967) closed the equation for the mean incidence from one case, and got a linear integral equation. "
        "Being linear, it takes too little account of the susceptibles that are used up."
    )
    series = (
        "For constant rates he also gave the difference of two decaying series, which does not solve that equation."
        if case.approximation.series_obstacle is None
        else f"His series is not shown: {case.approximation.series_obstacle}."
    )
    caption = "The mean incidence, the mean number of infectives and their ages. A curve may leave the frame."
    found = [_errors(comparison, case)] if case.exact is None else []  # Or else it is in the summary.
    chart = _chart(comparison, "sakino", caption)
    yield Section("Sakino's approximation", [f"{equation} {series}"], tables=found, charts=[chart])


def _errors(comparison: ComparisonData, case: OneCase) -> Table:
    truth = "the mean of the runs" if case.exact is None else "the exact mean, from the master equation"
    return Table(f"Each method's largest error, against {truth}.", tables.largest_errors(comparison, case))


def _analysis(comparison: ComparisonData) -> Iterator[Section]:
    if comparison.analysis is None:
        yield Section("Thresholds", [f"There is no analysis. {comparison._missing['analysis']}"])
    elif comparison._group is None:
        yield from comparison.analysis._sections()
