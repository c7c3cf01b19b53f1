"""Whether an expansion in the size of the population can be trusted, judged from its own terms.

The sd is of order √N and the bias of order 1, so their ratio is the small parameter itself, with the constant
that the scenario gives it. It is large after few initial cases, near R0 = 1, beyond a deep trough, and once the
phase of a cycle has drifted. No power of it sees extinction, so the infected are watched apart.
"""

from __future__ import annotations

import numpy as np

from ...model.curves import Curve
from ...model.system import FlowSystem
from ...numerics.arrays import Floats
from .integrate import MomentSeries

LARGEST_RATIO = 0.2
_VISIBLE_RATIO = 0.05
_LARGEST_SHARE = 0.1
_SAFE_SDS = 3.0
_LARGEST_BEND = 0.3
_LARGEST_MISS = 0.05
_LINGERING = 0.2  # of the horizon


def interacting(system: FlowSystem) -> list[int]:
    """Return the states that make a rate nonlinear. Without any, the expansion is exact."""
    states = {state for flow in system.infections for state in (flow.source, *dict(flow.by))}
    return sorted(states | {state for flow in system.flows if flow.crowded for state in flow.among})


def next_order(system: FlowSystem, series: MomentSeries) -> float:
    """Return a guess at the relative size of the first neglected term, in the bias and in the variance."""
    return 4 * float(_bias_over(system, series)[0].max()) ** 2


def doubts(
    system: FlowSystem, times: Floats, series: MomentSeries, largest_ratio: float = LARGEST_RATIO, growth: float = 0.0
) -> list[str]:
    """Return the reasons for doubt, each to follow the words "The approximation is outside its range:".

    growth: the early growth rate, if the caller allows for few initial cases. What they explain is left out, so the
        infected are watched only while their number is level, when the epidemic's timing adds nothing to its sd.
    """
    if not interacting(system):
        return []
    ratios, shares = _bias_over(system, series)
    found = _fading(system, times, series, float(ratios[0]), growth)
    if growth:
        return found + _rough_crowding(system, times, series._replace(covariance=0 * series.covariance))
    found += _rough_crowding(system, times, series)
    found = found or _reached_by_chance(system, series, ratios)
    for part in np.flatnonzero((ratios > largest_ratio) | (shares > _LARGEST_SHARE))[:1]:
        ratio, share = ratios[part], shares[part]
        size = f"{ratio:.2g} times the largest sd" if ratio > largest_ratio else f"{share:.0%} of the largest mean"
        where = f" of the group {system.groups[part - 1]}" if part else ""
        found.append(
            f"its correction to the mean{where} is not small, at {size}. That comes of few initial cases, "
            "small counts, R0 near 1, a deep trough, or cycles around an unstable equilibrium followed for long"
        )
    return found


def _bias_over(system: FlowSystem, series: MomentSeries) -> tuple[Floats, Floats]:
    """Return the worst state's largest bias over its largest sd, and over its largest mean.

    There is one of each for the whole population and for each group, since a large group hides a small one.
    """
    states = interacting(system)
    mean, bias, variance = (np.abs(part[:, :, states]).max(axis=0) for part in series[:3])
    ratios, shares = bias / np.sqrt(variance + 1e-6), bias / (mean + 1e-6)
    return ratios.max(axis=1, initial=0.0), shares.max(axis=1, initial=0.0)


def _sum(series: MomentSeries, states: list[int]) -> tuple[Floats, Floats]:
    """Return the mean and sd of the sum of some states."""
    variance = series.covariance[:, states][:, :, states].sum(axis=(1, 2))
    return series.mean[:, 0, states].sum(axis=1), np.sqrt(np.maximum(variance, 0.0))


def _fading(system: FlowSystem, times: Floats, series: MomentSeries, ratio: float, growth: float) -> list[str]:
    who = "the infected" if system.infections else "the population"
    mean, sd = _sum(series, list(system.infected) or interacting(system))
    level = np.abs(np.diff(mean, prepend=0.0)) < 0.1 * growth * mean * np.diff(times, prepend=0.0)
    near = (mean < _SAFE_SDS * sd) & (sd > 0) & (level | (not growth))
    before, after = np.maximum.accumulate(mean), np.maximum.accumulate(mean[::-1])[::-1]
    trough = near & (before > 2 * mean) & (after > np.maximum(2 * mean, 0.02 * mean.max()))
    if ratio > _VISIBLE_RATIO and trough.any():
        deepest = np.flatnonzero(trough)[mean[trough].argmin()]
        low = f"{max(mean[deepest], 0.0):.3g} at time {times[deepest]:.4g}"
        return [f"the mean field takes {who} through a trough of {low}, in which some runs die out"]
    many = np.diff(times, prepend=0.0) * (mean > 0.3 * mean.max())
    if ratio > _VISIBLE_RATIO and many[near].sum() > 0.5 * many.sum():
        return [f"the mean field keeps {who} within {_SAFE_SDS:g} sd of 0, as with small counts or R0 near 1"]
    return []


def _reached_by_chance(system: FlowSystem, series: MomentSeries, ratios: Floats) -> list[str]:
    """Report a group that few cases reach: it has an outbreak in some runs only, which the whole hides."""
    mean, variance = (part[:, :, list(system.infected)].sum(axis=2) for part in (series.mean, series.variance))
    for part in range(1, mean.shape[1]):
        peak = mean[:, part].argmax()
        if ratios[part] > _VISIBLE_RATIO and 0 < mean[peak, part] ** 2 < variance[peak, part]:
            return [f"few cases reach the group {system.groups[part - 1]}, whose infected vary by more than their mean"]
    return []


def _rough_crowding(system: FlowSystem, times: Floats, series: MomentSeries) -> list[str]:
    for flow in (flow for flow in system.flows if flow.crowded):
        mean, sd = _sum(series, list(flow.among))
        low, high = (mean - _SAFE_SDS * sd).min(), (mean + _SAFE_SDS * sd).max()
        for curve in set(flow.crowding):
            if len(met := [point for point in curve.breaks(high) if point > low]):
                return [f"the population meets a jump or a corner in {flow.place}.crowding, at P = {met[0]:.6g}"]
            if np.diff(times, prepend=0.0) @ (_bend(curve, mean, sd) > _LARGEST_BEND) > _LINGERING * times[-1]:
                return [f"the population lingers where {flow.place}.crowding bends sharply within a few sd of it"]
            if _beyond_a_parabola(curve, mean, sd).max() > _LARGEST_MISS:
                return [f"single runs reach a part of {flow.place}.crowding that is unlike the part at their mean"]
    return []


def _beyond_a_parabola(curve: Curve, mean: Floats, sd: Floats) -> Floats:
    """Return how far a curve's mean over the law of P is from the expansion's, as a share of its size.

    P is taken as normal, and also as a gamma weighted by P (by Wilson and Hilferty's cube). A small count has a long
    tail, and the runs in that tail make most of a flow.
    """
    mean, sd = np.maximum(mean, 1e-9)[:, None], np.maximum(sd, 1e-9)[:, None]
    scores, shape = np.linspace(-4, 4, 81), 1 + (mean / sd) ** 2
    skewed = (mean + sd**2 / mean) * (1 - 1 / (9 * shape) + scores / (3 * np.sqrt(shape))) ** 3
    people = np.maximum([mean + sd * scores, np.where(mean > 1e-3, skewed, mean)], 0.0)
    at_mean, near, further = (curve(mean + share * sd) for share in (0.0, 0.01, 0.02))
    reach, values, weights = (people - mean) / (0.01 * sd), curve(people), np.exp(-(scores**2) / 2)
    parabola = at_mean + reach * (near - at_mean) + reach * (reach - 1) / 2 * (further - 2 * near + at_mean)
    return np.abs((values - parabola) @ weights) / weights.sum() / (values.max(axis=2) + 1e-300)


def _bend(curve: Curve, mean: Floats, sd: Floats) -> Floats:
    """Return how far a curve's slope over the law of P is from that at its mean, as a share of the restoring force."""
    mean, sd, scores = np.maximum(mean, 1e-9), np.maximum(sd, 1e-6 * np.abs(mean) + 1e-9), np.linspace(-4, 4, 81)
    weights = scores * np.exp(-(scores**2) / 2)
    wide, near = (
        curve(np.maximum(mean[:, None] + np.outer(step, scores), 0)) @ weights / (scores @ weights) / step
        for step in (sd, sd / 100)
    )
    return np.abs(wide - near) / (curve(mean) / mean + np.abs(near) + 1e-300)
