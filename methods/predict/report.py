"""A prediction in words, tables and figures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...model.scenario import resolved
from ...reporting.section import Chart, Section, Table
from ...reporting.words import number, percent, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .prediction import Prediction

_NO_FIGURES = "Outside its range it may be far off, so this summary gives none of its figures."


def sections(prediction: Prediction) -> Iterator[Section]:
    captions = {
        "mean": "The predicted mean, one sd to either side, and the mean field.",
        "bias": "The predicted mean minus the mean field.",
        "sd": "The predicted sd between runs.",
    }
    charts = [Chart(f"predicted-{what}", text, partial(_states, prediction, what)) for what, text in captions.items()]
    if prediction.time_shift is not None:
        caption = "The density of a major outbreak's delay behind the mean field."
        charts.append(Chart("time-shift", caption, partial(_delay, prediction)))
    if prediction._outside:
        charts = [replace(chart, caption=f"{chart.caption} It is not to be relied on.") for chart in charts]
        yield Section("Summary", [prediction.reason, _NO_FIGURES], prediction.warnings, [], charts)
        return
    paragraphs = [prediction.reason, _largest_gap(prediction), *_timing(prediction)]
    overview = Table("Each column at the output times.", _overview(prediction))
    yield Section("Summary", paragraphs, prediction.warnings, [overview], charts)


def tables(prediction: Prediction) -> dict[str, pd.DataFrame]:
    names = ("mean", "variance", "bias", "mean_field", "error", "variance_error")
    made = {name: getattr(prediction, name) for name in names}
    if (major := prediction.major) is not None and (delay := prediction.time_shift) is not None:
        made |= {"major_mean": major.mean, "major_variance": major.variance, "time_shift": delay.to_frame()}
    if prediction.scenario.groups and prediction._group is None:
        made["groups"] = _by_group(prediction)
    return made


def summary(prediction: Prediction) -> dict[str, Any]:
    facts = {name: getattr(prediction, name) for name in ("reason", "next_order", "extinction_probability")}
    facts |= {"extinction_probability": None} if prediction._outside else {}
    figures = {name: values.to_dict() for name, values in _overview(prediction).items()}
    return facts | {"warnings": list(prediction.warnings)} | figures


def _overview(prediction: Prediction) -> pd.DataFrame:
    bias = prediction.bias
    figures = {
        "last mean": prediction.mean.iloc[-1],
        "last sd": np.sqrt(prediction.variance.iloc[-1]),
        "largest sd": np.sqrt(prediction.variance.max()),
        "largest bias": bias.max().where(bias.max() >= -bias.min(), bias.min()),
    }
    return pd.DataFrame(figures).rename_axis("column") * (np.nan if prediction._outside else 1.0)


def _by_group(prediction: Prediction) -> pd.DataFrame:
    views = {name: prediction.group(name) for name in prediction.scenario.groups}
    parts = {
        what: pd.concat({name: getattr(view, what) for name, view in views.items()}, names=["group"])
        for what in ("mean", "variance")
    }
    return pd.concat(parts, names=["statistic"]).reorder_levels(["time", "group", "statistic"])


def _largest_gap(prediction: Prediction) -> str:
    states = list(prediction.scenario.states)
    peaks = prediction.mean_field[states].max()
    shares = (prediction.bias[states].abs() / peaks.where(peaks > 0)).fillna(0.0)
    state = shares.max().idxmax()
    time = shares[state].idxmax()
    bias = prediction.bias.at[time, state]
    if shares.at[time, state] < 1e-9:
        return "The mean is the mean field."
    return (
        f"The mean is furthest from the mean field in {state} at time {time:g}: {number(abs(bias))} heads "
        f"{'above' if bias > 0 else 'below'} it, or {percent(shares.at[time, state])} of its peak, under an sd of "
        f"{number(np.sqrt(prediction.variance.at[time, state]))}."
    )


def _timing(prediction: Prediction) -> list[str]:
    density = prediction.time_shift
    if density is None:
        return []
    delays = density.index.to_numpy()
    mean = np.average(delays, weights=density)
    sd = np.sqrt(np.average((delays - mean) ** 2, weights=density))
    side = "behind" if mean > 0 else "ahead of"
    return [
        f"In time, a major outbreak runs {number(abs(mean))} {side} the mean field on average, with sd {number(sd)}."
    ]


def _states(prediction: Prediction, what: str) -> Figure:
    from ...reporting import style

    system = resolved(prediction.scenario)
    mean, sd, field = prediction.mean, np.sqrt(prediction.variance), prediction.mean_field
    drawn = {"mean": mean, "bias": prediction.bias, "sd": sd}[what]
    figure, panels = style.panels(system.states, time_label(system.time_unit), "heads")
    marker = "o" if len(drawn) < 20 else ""
    for state, axes in zip(system.states, panels, strict=False):
        axes.plot(drawn[state], color=style.PREDICTED, marker=marker, label="predicted")
        if prediction.major is not None and not prediction._is_major and what != "bias":
            major = prediction.major.mean if what == "mean" else np.sqrt(prediction.major.variance)
            axes.plot(major[state], ":", color=style.BLACK, label="given a major outbreak")
        if what == "mean":
            low, high = (mean[state] - sd[state]).clip(lower=0), mean[state] + sd[state]
            axes.fill_between(mean.index, low, high, color=style.PREDICTED, alpha=0.2, linewidth=0, label="± 1 sd")
            axes.plot(field[state], "--", color=style.MEAN_FIELD, marker=marker, label="mean field")
        elif what == "bias":
            axes.axhline(0, color=style.GREY, linewidth=0.8)
    style.legend(figure)
    return figure


def _delay(prediction: Prediction) -> Figure:
    from ...reporting import style

    density = prediction.time_shift
    assert density is not None
    visible = density.index[density > 1e-3 * density.max()]
    figure, axes = style.single(time_label(resolved(prediction.scenario).time_unit, "delay"), "density")
    axes.plot(density.loc[visible[0] : visible[-1]], color=style.PREDICTED)
    axes.axvline(0, color=style.MEAN_FIELD, linestyle="--", label="mean field")
    axes.set_ylim(bottom=0)
    style.legend(figure)
    return figure
