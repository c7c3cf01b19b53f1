"""A scipy distribution, old style or new, as a table that has been checked against its own cdf."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, floats
from ...numerics.piecewise import Piecewise
from ..errors import ScenarioError
from ..laws import Law
from ..tabulate import find_breaks, fit_cells
from .node import Node
from .points import pieces_table

_Table = dict[str, Any]
_GOOD, _DOUBTFUL, _WRONG = 1e-8, 1e-6, 1e-3
"""Differences between the cdf of a table and of its source."""
_MANY_CELLS, _MOST_MASSES = 5_000, 10**6
_POWERS = np.arange(1, 7)
_WITHIN = np.array([0.07, 0.29, 0.53, 0.76, 0.94])
_NAMES = {"expon": "exponential", "gamma": "gamma", "erlang": "gamma", "lognorm": "lognormal", "weibull_min": "weibull"}


def is_distribution(value: Any) -> bool:
    return hasattr(value, "cdf") and hasattr(value, "support")


def distribution_table(node: Node, read: Callable[[Node], Law]) -> _Table:
    """Return the first form of the distribution whose cdf, as `read` resolves it, is the distribution's own."""
    fits: list[tuple[float, _Table, Law]] = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = _source(node)
        for table in source.tables():
            with contextlib.suppress(ScenarioError):
                law = read(Node([table], 0, node.place, node.context))
                fits.append((source.distance(law, floats(table.get("at", []))), table, law))
                if fits[-1][0] <= (_GOOD if len(table.get("at", [])) < _MANY_CELLS else _DOUBTFUL):
                    break
    if not any(fit[0] <= _WRONG for fit in fits):
        raise node.error("no table could be fitted that has this law's cdf.", "Truncate it, or write it as a table.")
    # A later form must be clearly better, since a cdf that scipy integrates numerically has errors of its own.
    distance, table, law = next(fit for fit in fits if fit[0] <= 10 * min(other[0] for other in fits))
    if distance > _DOUBTFUL:
        node.warn(f"the table fitted to this law differs from its cdf by up to {distance:.2g}. Give one of your own.")
    elif "at" in table and law.end < source.high and law.end * source.tail > 1e-4 * law.mean:
        rule = f"this law's tail is so heavy that cutting it at {law.end:.3g} lowered its mean, to {law.mean:.6g}."
        node.warn(f"{rule} R0 and equilibria depend on that. Truncate the law where you want it to end.")
    return table


def _source(node: Node) -> _Source:
    law = node.value
    try:
        low, high = (float(end) for end in law.support())
    except (TypeError, ValueError):
        rule = "this must be one distribution, with its parameters."
        raise node.error(rule, "Write it like scipy.stats.gamma(4, scale=1.25).") from None
    if math.isnan(low) or math.isnan(high):
        raise node.error("the distribution's parameters are not valid.", "Check them against scipy's docs.")
    # Every law of the new style has a pmf, and that of a truncated one cannot be called.
    kinds = [kind.__name__ for kind in type(law).__mro__]
    discrete = hasattr(law, "pmf") if hasattr(law, "sf") else "DiscreteDistribution" in kinds
    if low < 0 and (discrete or not law.cdf(0.0) <= 1e-12):
        remedy = "Shift it, or truncate it, as in scipy.stats.truncate(scipy.stats.Normal(mu=5, sigma=2), lb=0)."
        raise node.error("the law has mass below 0, and an age cannot be negative.", remedy)
    return (_Discrete if discrete else _Continuous)(node, max(low, 0.0), high)


class _Source:
    tail = 1e-15
    """The chance that is cut from the far end."""

    def __init__(self, node: Node, low: float, high: float) -> None:
        self.node, self.law, self.low, self.high = node, node.value, low, high
        law, old = self.law, hasattr(self.law, "sf")
        self.survival, self.late, self.early = (law.sf, law.isf, law.ppf) if old else (law.ccdf, law.iccdf, law.icdf)
        self.family = getattr(law, "dist", law)

    def tables(self) -> Iterator[_Table]:
        """Yield the forms to try, in order."""
        raise NotImplementedError

    def probes(self, at: Floats) -> tuple[Floats, Floats]:
        """Return the ages at which to check a table that has these points, and the distribution's cdf there."""
        raise NotImplementedError

    def distance(self, fitted: Law, at: Floats) -> float:
        """Return the greatest gap between the two cdfs, but for one that only moves an age by 1e-8 of itself."""
        ages, known = self.probes(at)
        gaps = np.maximum(fitted.cdf(ages * (1 - 1e-8)) - known, known - fitted.cdf(ages * (1 + 1e-8)))
        return float(np.nan_to_num(gaps, nan=1.0).max(initial=0.0))


class _Discrete(_Source):
    def tables(self) -> Iterator[_Table]:
        listed = getattr(self.family, "xk", None)
        ages = np.arange(self.low, self._top() + 1) if listed is None else floats(listed) + (self.low - np.min(listed))
        # A shifted law's pmf and cdf miss the ages that do not round back to its own, so its shift is taken off.
        self._unshifted = law = self.law
        if self.family is not law:
            shapes = {key: value for key, value in law.kwds.items() if key != "loc"}
            self._unshifted = self.family(*law.args[: self.family.numargs], **shapes)
        self._own = self._unshifted.support()[0] + np.arange(len(ages)) if listed is None else floats(listed)
        yield {"kind": "masses", "at": ages.tolist(), "values": floats(self._unshifted.pmf(self._own)).tolist()}

    def probes(self, at: Floats) -> tuple[Floats, Floats]:
        rows = np.unique(np.geomspace(1, len(at), 200).astype(int)) - 1
        return at[rows], self._unshifted.cdf(self._own[rows])

    def _top(self) -> float:
        """Return the last age to keep. scipy's own search for it can fail, or exhaust the memory on a heavy tail."""
        if self.survival(self.low + _MOST_MASSES - 1) <= self.tail:
            with contextlib.suppress(TypeError, RuntimeError):
                if (top := float(self.late(self.tail))) < self.low + _MOST_MASSES:
                    return top
        self.tail = 1e-9
        for count in np.geomspace(1, _MOST_MASSES - 1, 40).round():
            if self.survival(self.low + count) <= self.tail:
                return self.low + count
        raise self.node.error("this law has over a million point masses.", "Use a continuous law, or truncate it.")


class _Continuous(_Source):
    def tables(self) -> Iterator[_Table]:
        name = getattr(self.family, "name", None)
        if name == "uniform":
            yield {"law": "uniform", "low": self.low, "high": self.high}
        if name in _NAMES and self.low == 0:
            spread = {} if name == "expon" else {"sd": float(self.law.std())}
            yield {"law": _NAMES[name], "mean": float(self.law.mean()), **spread}
        yield self._density(self._halved(floats([0.5]), 1e-11, 1e-15, _MANY_CELLS), 1e-15)
        if (bins := getattr(self.family, "_hbins", None)) is not None:  # of an rv_histogram
            edges = np.unique(np.maximum(np.interp(bins, bins[[0, -1]], self.law.support()), 0.0))
            heights = np.maximum(np.diff(self.law.cdf(edges)), 0.0) / np.diff(edges)
            yield {"kind": "density", "at": edges.tolist(), "values": [*heights.tolist(), 0.0], "between": "step"}
        table = self._density(self._halved(np.append(_WITHIN, 1.0), 0.0, 1e-11, 4 * _MANY_CELLS), 1e-11)
        found = find_breaks(floats(table["at"]), floats(table["polynomials"]))
        yield table | {"breaks": np.union1d(table["breaks"], found).tolist()}

    def probes(self, at: Floats) -> tuple[Floats, Floats]:
        edges = np.union1d(at, self._quantiles)
        ages = np.append(edges[:-1, None] + np.diff(edges)[:, None] * _WITHIN, edges[-1])
        return ages, self.law.cdf(ages)

    @cached_property
    def _quantiles(self) -> Floats:
        tails = np.geomspace(self.tail, 0.05, 150)
        edges = [floats([0.0, self.low, self.high])]
        for inverse, chances in ((self.early, tails), (self.early, np.linspace(0.05, 0.95, 91)), (self.late, tails)):
            with contextlib.suppress(ArithmeticError, RuntimeError, TypeError, ValueError):
                edges.append(inverse(chances))
        ages = np.concatenate(edges)
        return np.unique(ages[(ages >= 0) & (ages < 1e100)])

    def _halved(self, shares: Floats, relative: float, absolute: float, most: int) -> Floats:
        """Return the edges of cells, halved until each polynomial holds the mass up to these shares of its cell."""
        edges = self._quantiles
        for _ in range(40):
            widths, left = np.diff(edges)[:, None], self.survival(edges[:-1])[:, None]
            fitted = fit_cells(self.law.pdf, edges) @ (shares ** _POWERS[:, None] / _POWERS[:, None]) * widths
            known = left - self.survival(edges[:-1, None] * (1 - shares) + edges[1:, None] * shares)
            wrong = ~(np.abs(fitted - known) <= relative * left + absolute).all(axis=1)
            wrong &= np.diff(edges) > 1e-12 * edges[1:]
            if not wrong.any() or len(edges) > most:
                break
            edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[wrong])
        return edges

    def _density(self, edges: Floats, absolute: float) -> _Table:
        below = self.law.cdf(edges)
        masses = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(self.survival(edges))), 0.0)
        coefficients = fit_cells(self.law.pdf, edges)
        fitted = coefficients @ (1 / _POWERS) * np.diff(edges)
        poor = ~(np.abs(fitted - masses) <= 1e-6 * masses + absolute)  # beside a pole of the density
        coefficients[poor] = 0.0
        coefficients[poor, 0] = (masses / np.diff(edges))[poor]
        pieces = Piecewise(edges, coefficients, 0.0, floats([self.low] if self.low > 0 else []))
        return {"kind": "density", **pieces_table(pieces, "a scipy distribution")}
