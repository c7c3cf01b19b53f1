"""A comparison in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...deterministic._mean_field.result import shortfall
from ...model._system import FlowSystem, System
from ...stochastic._ensemble.intervals import proportion_interval
from .._report.words import listed, number, percent, with_error
from .causes import EXTINCTION, REST, TIMING
from .gap import BAND_LEVEL, Cell, Gap

if TYPE_CHECKING:
    from .comparison import Comparison
    from .sorting import Outbreaks

_FEW_RUNS = 30
_NEARLY, _FAR_LARGER = 0.9, 3
_PERSISTING = 5
"""Infected heads in the mean field at the end."""
_NOTICEABLE_STEP_ERROR = 0.01


def headline(gap: Gap, system: System) -> Cell:
    """The bias to speak of: a significant one before others, then the largest infected state's, then a state's."""
    main = max(system.infected or range(len(system.states)), key=lambda state: gap.peaks[state])
    cells = [gap.largest(column) for column in columns_of(gap)]

    def rank(cell: Cell) -> tuple[bool, bool, bool, float]:
        return bool(gap.significant[cell]), cell.column == main, cell.column < len(system.states), abs(gap.share(cell))

    return max(cells, key=rank)


def columns_of(gap: Gap) -> list[int]:
    return np.flatnonzero(~np.isnan(gap.curve).all(axis=0)).tolist()


def paragraphs(comparison: Comparison) -> list[str]:
    gap, system, own = comparison._all, comparison._system, comparison._own
    topics = (
        [size(gap, system, "the mean field"), *_infections(comparison), *step_error(comparison)],
        [*_outbreaks(comparison), *_major_size(comparison), *_causes(comparison), *_fade_out(comparison)],
        [] if own is None else [size(own, system, "your approximation")],
        list(theory(comparison)),
    )
    return [" ".join(sentences) for sentences in topics if sentences]


def size(gap: Gap, system: System, curve: str, runs: str = "") -> str:
    """How large the gap is and whether it is significant. `runs` names the runs if they are not all."""
    if gap.counts.runs < 2:
        return f"One run is too few to measure a gap from {curve}."
    cell, runs = headline(gap, system), runs or f"{gap.counts.runs:,} runs"
    name = system.columns[cell.column]
    if not gap.significant[cell] and not gap.counts.variance.any():
        return f"All {runs} are the same, and show no significant gap from {curve}."
    if not gap.significant[cell]:
        return f"The mean of {runs} shows no significant gap from {curve}. The bias of {name} {_bound(gap, cell)}."
    bias, error = gap.bias[cell], gap.estimate.standard_error[cell]
    largest = abs(bias) >= _NEARLY * np.nanmax(np.abs(gap.bias[:, cell.column]))
    found = (
        f"Against the mean of {runs}, {curve} {'overstates' if bias < 0 else 'understates'} {name} by "
        f"{'up to ' * bool(largest)}{with_error(abs(bias), error)} {_when(system, cell.row)}, which is "
        f"{percent(abs(gap.share(cell)))} of its peak. The gap is significant: it is beyond both Monte Carlo and "
        "numerical error."
    )
    if largest and gap.bound(cell.column) < _FAR_LARGER * abs(bias):
        return found
    return f"{found} Where the runs vary more, the bias {_bound(gap, cell)}."


def _bound(gap: Gap, cell: Cell) -> str:
    bound, peak = gap.bound(cell.column), gap.peaks[cell.column]
    if bound > peak:
        return "could still be large: more runs are needed to tell"
    return f"is below {number(bound, 2)}, or {percent(bound / peak)} of its peak, with {BAND_LEVEL:.0%} confidence"


def after_aligning(aligned: Gap, major: Gap, system: System) -> str:
    column = headline(major, system).column
    before, after = (Cell(int(np.abs(gap.bias[:, column]).argmax()), column) for gap in (major, aligned))
    heads = with_error(aligned.bias[after], aligned.estimate.standard_error[after])
    return (
        f"With the runs aligned, the largest gap in {system.columns[column]} is {heads} {_when(system, after.row)}: "
        f"{percent(abs(aligned.share(after)))} of its peak, against {percent(abs(major.share(before)))} before."
    )


def _when(system: System, row: int) -> str:
    return f"at {system.time_unit or 'time'} {number(system.times[row], 4)}"


def _infections(comparison: Comparison) -> Iterator[str]:
    gap, system = comparison._all, comparison._system
    columns = list(system.infection_columns)
    mean, field = (float(values[-1, columns].sum()) for values in (gap.estimate.mean, gap.curve))
    if not (mean or field):
        return
    counts = f"In all, a run has {_last_infections(gap, system)} infections on average"
    counts += f" and the mean field {number(field, 4)}"
    if comparison._group is None and infected_once(system):
        yield f"{counts}: attack rates of {mean / system.population:#.3g} and {field / system.population:#.3g}."
    else:
        yield f"{counts}."


def _last_infections(gap: Gap, system: System) -> str:
    """The errors of several columns add up to at least that of their sum."""
    columns, estimate = list(system.infection_columns), gap.estimate
    return with_error(estimate.mean[-1, columns].sum(), estimate.standard_error[-1, columns].sum())


def infected_once(system: System) -> bool:
    """Whether nobody is born, and nobody becomes susceptible."""
    if not isinstance(system, FlowSystem) or system.births or system.start is not None:
        return False
    targets = {branch.target for flow in system.flows for branch in flow.branches}
    return not targets & {flow.source for flow in system.infections}


def step_error(comparison: Comparison) -> Iterator[str]:
    if comparison.step is None:
        return
    gap, column = comparison._all, comparison._headline.column
    error = float(np.abs(gap.step_error[:, column]).max())
    yield (
        f"The step of {number(comparison.step)} itself moves {comparison._system.columns[column]} by up to "
        f"{number(error, 2)}, or {percent(error / gap.peaks[column])} of its peak, and that is not counted as bias."
    )


def _outbreaks(comparison: Comparison) -> Iterator[str]:
    if comparison._outbreaks is not None:
        yield split(comparison._outbreaks, comparison.runs)
        if comparison._group is not None:
            yield "The threshold counts the infections of all groups."
    elif comparison._emptied:
        yield f"The population had died out by the end in {_share(comparison._emptied, comparison.runs)}."


def _share(some: int, runs: int) -> str:
    low, high = proportion_interval(some, runs, BAND_LEVEL)
    digits = 2 if high < 0.99 and high - low > 0.1 * high else 3
    limits = f"{BAND_LEVEL:.0%} limits {percent(low, digits)} to {percent(high, digits)}"
    return f"{percent(some / runs, digits)} of the runs ({limits})"


def split(outbreaks: Outbreaks, runs: int) -> str:
    minor, found = outbreaks.minor_runs, outbreaks.split
    threshold = f"{found.threshold:,} infection{'s' * (found.threshold != 1)}"
    if not minor:
        return f"No run died out early: each had more than the threshold of {threshold} for a major outbreak."
    if minor == runs:
        return f"There was no major outbreak: no run passed the threshold of {threshold}."
    share = _share(minor, runs)
    source = "the threshold given" if found.given else "a threshold found from their sizes"
    if found.clear:
        return f"{share} died out early, with at most {threshold} ({source})."
    if found.valley is not None:
        return (
            f"{share} had at most the threshold of {threshold}, but the clear split between minor and major "
            f"outbreaks is near {found.valley:,}: give that as the threshold."
        )
    return (
        f"There is no clear split between minor and major outbreaks, so the threshold of {threshold} is arbitrary, "
        f"and so is what is put down to early extinction. {share} stayed within it."
    )


def _major_size(comparison: Comparison) -> Iterator[str]:
    major, outbreaks = comparison._major, comparison._outbreaks
    if major is not None and outbreaks is not None and outbreaks.split.clear:
        yield f"A major outbreak has {_last_infections(major, comparison._system)} infections on average."


def _causes(comparison: Comparison) -> Iterator[str]:
    gap, cell, parts = comparison._all, comparison._headline, comparison._causes
    if not (parts and gap.significant[cell]) or (comparison._major is gap and TIMING not in parts):
        return
    shares = {cause: float(part.size[cell] / gap.bias[cell]) for cause, part in parts.items()}
    names = {cause: cause for cause in parts} | ({} if TIMING in parts else {REST: "the rest (with any random timing)"})
    amounts = [
        f"{names[cause]} {'makes ' * (cause == EXTINCTION)}{round(100 * share):,}%" for cause, share in shares.items()
    ]
    opposed = " A negative share works against the others." if min(shares.values()) < -0.05 else ""
    yield f"Of the gap in {comparison._system.columns[cell.column]}, {listed(amounts)}.{opposed}"


def _fade_out(comparison: Comparison) -> Iterator[str]:
    outbreaks, system = comparison._outbreaks, comparison._system
    if outbreaks is None or outbreaks.minor_runs == comparison.runs:
        return
    found = outbreaks.split
    ended = min(found.ended[found.sizes > found.threshold].sum() / (comparison.runs - outbreaks.minor_runs), 1)
    left = comparison.solution._field.counts[-1][:, list(system.infected)].sum()
    if left >= _PERSISTING and ended >= 0.01:
        yield (
            f"In {percent(ended)} of the major outbreaks the infection faded out later, while the mean field ends "
            f"with {number(left)} infected."
        )


def theory(comparison: Comparison) -> Iterator[str]:
    agreement, prediction = comparison._agreement, comparison.prediction
    if agreement is None or prediction is None:
        return
    gap, system, source = comparison._all, comparison._system, f"The {prediction.method} prediction"
    if agreement.agrees:
        column = comparison._headline.column
        cell = Cell(int(np.abs(agreement.bias[:, column]).argmax()), column)
        bias = number(agreement.bias[cell]) if abs(agreement.bias[cell]) > 1e-6 * gap.peaks[column] else ""
        expects = f"a bias of {bias} in {system.columns[column]} {_when(system, cell.row)}" if bias else "no bias"
        doubt = ", but it is outside its range here" if prediction.warnings else ""
        yield f"{source} of the bias and the sd agrees with the runs{doubt}. It expects {expects}."
        return
    checks = (
        ("bias", agreement.bias_miss, agreement.bias, gap.bias),
        ("sd", agreement.sd_miss, agreement.sd, np.sqrt(gap.counts.variance)),
    )
    misses = [
        f"the {what} of {system.columns[miss.column]} {_when(system, miss.row)} at {number(predicted[miss])} "
        f"against {number(measured[miss])} measured"
        for what, miss, predicted, measured in checks
        if miss is not None
    ]
    outside = " is outside its range here, and" if prediction.warnings else ""
    yield f"{source}{outside} does not agree with the runs: it puts {', and '.join(misses)}."


def doubts(comparison: Comparison) -> Sequence[str]:
    """What makes the comparison less sure than it looks."""
    found, field, gap = list(comparison.ensemble._warnings), comparison.solution._field, comparison._all
    if not field.converged:
        found.append(shortfall(field))
    if comparison.runs < _FEW_RUNS:
        found.append(f"{comparison.runs} runs are too few to show rare outcomes, so the bands may be too narrow.")
    if (error := float((np.abs(gap.step_error) / gap.peaks)[:, comparison._shown].max())) > _NOTICEABLE_STEP_ERROR:
        found.append(
            f"The step's error reaches {percent(error)} of a column's peak, so the bias and the sd may be off too. "
            "Use a shorter step."
        )
    return found
