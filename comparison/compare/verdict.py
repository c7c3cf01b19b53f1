"""A comparison in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...deterministic.mean_field.result import shortfall
from ...model.features import features
from ...model.structure import components
from ...model.system import System
from ...reporting.words import listed, number, percent, with_error
from .breakdown import at_time, share_of_runs
from .data import ComparisonData
from .gap import BAND_LEVEL, EXTINCTION, FADE_OUT, FEW_RUNS, REST, TIMING, Cell, Gap, Part, headline

_NEARLY, _FAR_LARGER = 0.9, 3
_UNFINISHED = 0.01
"""An epidemic is unfinished while this share of its peak is still infected."""
_VAGUE = 0.25
"""A gap is not shared out if a part's standard error is above this share of it."""
_NOTICEABLE_STEP_ERROR = 0.01
_FEW_TIMES = 8


def paragraphs(comparison: ComparisonData) -> list[str]:
    gap, system, own = comparison._all, comparison._system, comparison._own
    topics = (
        [size(gap, system, "the mean field"), *_infections(comparison), *step_error(comparison)],
        [*outbreaks(comparison), *_unseen(comparison), *_major_size(comparison), *_causes(comparison)],
        [] if own is None else [size(own, system, "your approximation")],
        list(theory(comparison)),
    )
    return [" ".join(sentences) for sentences in topics if sentences]


def size(gap: Gap, system: System, curve: str, runs: str = "") -> str:
    """Return sentences on how large the gap is and whether it is significant. `runs` names the runs if not all."""
    if gap.counts.runs < 2:
        return f"One run is too few to measure a gap from {curve}."
    cell, runs = headline(gap, system), runs or f"{gap.counts.runs:,} runs"
    name = system.columns[cell.column]
    if not gap.verified:
        return (
            f"The mean field has not converged, so a gap between {curve} and the mean of {runs} may be the "
            "solver's error, and none is called real."
        )
    if not gap.significant[cell] and not gap.counts.variance.any():
        return f"All {runs} are the same, and show no significant gap from {curve}."
    if not gap.significant[cell]:
        return (
            f"The mean of {runs} shows no significant gap from {curve}. The bias of {name} {_bound(gap, cell, system)}."
        )
    bias, error = gap.bias[cell], gap.estimate.standard_error[cell]
    largest = abs(bias) >= _NEARLY * np.nanmax(np.abs(gap.bias[:, cell.column]))
    amount = with_error(abs(bias), error) if error else number(abs(bias))
    found = (
        f"Against the mean of {runs}, {curve} {'overstates' if bias < 0 else 'understates'} {name} by "
        f"{'up to ' * bool(largest)}{amount} at {at_time(system, cell.row)}, which is "
        f"{percent(abs(gap.share(cell)))} of {_peak(system)}. The gap is significant: it is beyond both Monte Carlo "
        "and numerical error."
    )
    if largest and gap.bound(cell.column) < _FAR_LARGER * abs(bias):
        return found
    return f"{found} Where the runs vary more, the bias {_bound(gap, cell, system)}."


def _peak(system: System) -> str:
    """Return what to call a column's peak, since the true one may lie before or between the output times."""
    return "its peak" + " at the output times" * bool(system.times[0] > 0 or len(system.times) < _FEW_TIMES)


def _bound(gap: Gap, cell: Cell, system: System) -> str:
    bound, peak = gap.bound(cell.column), gap.peaks[cell.column]
    if bound > peak:
        return "could still be large: more runs are needed to tell"
    share = f"{percent(bound / peak)} of {_peak(system)}"
    return f"is below {number(bound, 2)}, or {share}, with {BAND_LEVEL:.0%} confidence"


def after_aligning(aligned: Gap, major: Gap, system: System) -> str:
    column = headline(major, system).column
    before, after = (Cell(int(np.abs(gap.bias[:, column]).argmax()), column) for gap in (major, aligned))
    amount, when = with_error(aligned.bias[after], aligned.estimate.standard_error[after]), at_time(system, after.row)
    return (
        f"With the runs aligned, the largest gap in {system.columns[column]} is {amount} at {when}: "
        f"{percent(abs(aligned.share(after)))} of its peak, against {percent(abs(major.share(before)))} before."
    )


def _infections(comparison: ComparisonData) -> Iterator[str]:
    gap, system = comparison._all, comparison._system
    columns = list(system.infection_columns)
    mean, field = (float(values[-1, columns].sum()) for values in (gap.estimate.mean, gap.curve))
    if not (mean or field):
        return
    counts = f"By {at_time(system)}, a run has {_last_infections(comparison, gap, -1)} infections on average"
    counts += f" and the mean field {number(field, 4)}"
    if comparison._group is None and system.infects_once and _one_species(system):
        yield f"{counts}: attack rates of {mean / system.population:#.3g} and {field / system.population:#.3g}."
    else:
        yield f"{counts}."


def _last_infections(comparison: ComparisonData, gap: Gap, threshold: int) -> str:
    """Return the mean size of the runs of `gap`, which are those over `threshold`, with its standard error.

    Several columns are correlated, so the error of their sum comes from the outcomes of the whole population's runs.
    """
    columns, ensemble = list(comparison._system.infection_columns), comparison.ensemble
    if len(columns) == 1:
        return with_error(gap.estimate.mean[-1, columns[0]], gap.estimate.standard_error[-1, columns[0]])
    mean = gap.counts.mean[-1, columns].sum()
    if comparison._group is not None or ensemble._outcomes is None:
        return f"about {number(mean)}"
    sizes = ensemble.outcomes[[comparison._system.columns[column] for column in columns]].sum(axis=1)
    return with_error(mean, sizes[sizes > threshold].sem())


def _one_species(system: System) -> bool:
    """Say whether flows link all the susceptible states, as they do not link hosts and vectors."""
    sources = {flow.source for flow in system.structure.infections}
    return len(components(sources, system.structure.links)) == 1


def step_error(comparison: ComparisonData) -> Iterator[str]:
    if comparison.step is None:
        return
    gap, column = comparison._all, comparison._headline.column
    error = float(np.abs(gap.step_error[:, column]).max())
    yield (
        f"The step of {number(comparison.step)} itself moves {comparison._system.columns[column]} by up to "
        f"{number(error, 2)}, or {percent(error / gap.peaks[column])} of its peak, and that is not counted as bias."
    )


def outbreaks(comparison: ComparisonData) -> Iterator[str]:
    """Yield what became of the infection in the runs, or of the population if the model has no infection."""
    system = comparison._system
    if comparison._breakdown is not None:
        yield from comparison._breakdown.sentences()
        if comparison._group is not None:
            yield "These count the infections of all groups."
    elif comparison._emptied:
        arrivals = "pairs" in features(system) or any(any(flow.rate) for flow in system.structure.births)
        how = "was empty at" if arrivals else "had died out by"  # Pairs may have recruits, which are no `births`.
        yield f"The population {how} {at_time(system)} in {share_of_runs(comparison._emptied, comparison.runs)}."


def _unseen(comparison: ComparisonData) -> Iterator[str]:
    """Yield a warning if theory allows a major outbreak that no run had, since no band allows for that."""
    found, chance = comparison._breakdown, comparison._extinction
    seen = comparison._emptied < comparison.runs if found is None else found.took_off
    if not seen and chance is not None and chance < 1 - 1e-6:
        yield (
            f"Theory gives a chance of {percent(1 - chance)} that a run takes off. None of these did, so their mean "
            "and its error may be far too small: make more runs."
        )


def _major_size(comparison: ComparisonData) -> Iterator[str]:
    major, found, system = comparison._major, comparison._breakdown, comparison._system
    if major is None or found is None or not found.divided:
        return
    size = _last_infections(comparison, major, found.outbreaks.split.threshold)
    infected, going = (
        major.counts.mean[:, list(system.infected)].sum(axis=1),
        found.counts()["still_going_over_threshold"],
    )
    if going and infected[-1] >= _UNFINISHED * infected.max():
        some = "all" if going == found.major_runs else f"{going:,} of the"
        endemic = found.epidemic.persists and not system.infects_once
        opening = "The mean field's infection persists" if endemic else "The epidemic is unfinished"
        yield (
            f"{opening} at {at_time(system)}, and the infection is still going in {some} {found.major_runs:,} runs "
            f"over the threshold. So far the runs over the threshold have had {size} infections on average."
        )
    elif found.outbreaks.split.clear:
        yield f"By {at_time(system)}, a major outbreak has {size} infections on average."


def parts_that_act(comparison: ComparisonData) -> dict[str, Part]:
    """Return the parts of the gap, without those that are 0 throughout."""
    return {cause: part for cause, part in comparison._causes.items() if cause == REST or part.size.any()}


def cause_names(comparison: ComparisonData) -> dict[str, str]:
    """Return what each part of the gap is called, by what it holds in these runs."""
    parts, found = comparison._causes, comparison._breakdown
    names = {cause: cause for cause in parts}
    if found is None or not parts:
        return names
    if not (found.established or found.minor_runs_died_out):
        names[EXTINCTION] = "having no major outbreak"
    within = ["random timing"] * (TIMING not in parts and not found.established)
    within += ["fade-out"] * (FADE_OUT not in parts and found.faded_runs > 0)
    return names | ({REST: f"the rest (with any {' and '.join(within)})"} if within else {})


def _causes(comparison: ComparisonData) -> Iterator[str]:
    gap, cell, names = comparison._all, comparison._headline, cause_names(comparison)
    parts = parts_that_act(comparison)
    if len(parts) < 2 or not gap.significant[cell]:
        return
    column = comparison._system.columns[cell.column]
    if max(part.error[cell] for part in parts.values()) > _VAGUE * abs(gap.bias[cell]):
        yield f"More runs are needed to tell where the gap in {column} comes from."
        return
    shares = [float(part.size[cell] / gap.bias[cell]) for part in parts.values()]
    amounts = [
        f"{names[cause]} {'makes about ' * (place == 0)}{round(100 * share):,}%"
        for place, (cause, share) in enumerate(zip(parts, shares, strict=True))
    ]
    opposed = " A negative share works against the others." if min(shares) < -0.05 else ""
    yield f"Of the gap in {column}, {listed(amounts)}.{opposed}"


def theory(comparison: ComparisonData) -> Iterator[str]:
    agreement, prediction = comparison._agreement, comparison.prediction
    if agreement is None or prediction is None:
        return
    gap, system, source = comparison._all, comparison._system, f"The {prediction.method} prediction"
    if not (agreement.judged or agreement.bias_miss or agreement.sd_miss):
        lack = "The mean field has not converged" if not gap.verified else f"{comparison.runs} runs are too few"
        outside = gap.verified and (prediction.warnings or comparison.runs >= FEW_RUNS)
        yield (
            f"{source} is outside the range in which it can be trusted, so it is not held to the runs."
            if outside
            else f"{lack}, so {source.lower()} is not tested."
        )
        return
    if agreement.agrees:
        column = comparison._headline.column
        cell = Cell(int(np.abs(agreement.bias[:, column]).argmax()), column)
        bias, name = agreement.bias[cell], system.columns[column]
        expects = f"a bias of {number(bias)} in {name} at {at_time(system, cell.row)}"
        if abs(bias) <= max(1e-6 * gap.peaks[column], 1e-3):  # within rounding, or a thousandth of a person
            expects = f"next to no bias in {name}"
        yield f"{source} of the bias and the sd agrees with the runs, within their Monte Carlo error."
        yield f"It expects {expects}."
        return
    checks = (
        ("bias", agreement.bias_miss, agreement.bias, gap.bias),
        ("sd", agreement.sd_miss, agreement.sd, np.sqrt(gap.counts.variance)),
    )
    misses = [
        f"the {what} of {system.columns[miss.column]} at {at_time(system, miss.row)} at {number(predicted[miss])} "
        f"against {number(measured[miss])} measured"
        for what, miss, predicted, measured in checks
        if miss is not None
    ]
    yield f"{source} does not agree with the runs: it puts {', and '.join(misses)}."


def doubts(comparison: ComparisonData) -> Sequence[str]:
    """Return what makes the comparison less sure than it looks."""
    found = [*comparison.solution._scenario_warnings, *comparison.ensemble._warnings]
    field, gap = comparison.solution._field, comparison._all
    if not field.converged:
        found.append(shortfall(field))
    if comparison.runs < FEW_RUNS:
        found.append(f"{comparison.runs} runs are too few to show rare outcomes, so the bands may be too narrow.")
    if (error := float((np.abs(gap.step_error) / gap.peaks)[:, comparison._shown].max())) > _NOTICEABLE_STEP_ERROR:
        found.append(
            f"The step's error reaches {percent(error)} of a column's peak, so the bias and the sd may be off too. "
            "Use a shorter step."
        )
    return found
