"""Resolved curves: non-negative functions of age, time or population size, on [0, ∞).

Curves are immutable, and equal when they describe the same function in the same way, so that a method
can do its work once for all the groups that share one.
"""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, floats
from ..numerics.piecewise import Piecewise
from .formula import Formula
from .tabulate import tabulate

NO_POINTS: Floats = np.empty(0)


class Value(ABC):
    """Something immutable that is compared by its `key`."""

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Plain data that settles the value. Its repr is the same in every process."""

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self.key == other.key)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.key!r})"


def digest(*arrays: ArrayLike) -> str:
    return hashlib.sha256(b"|".join(floats(array).tobytes() for array in arrays)).hexdigest()


class Curve(Value):
    """A non-negative function, continuous from the right. Its methods take and give arrays of any shape."""

    @abstractmethod
    def __call__(self, x: ArrayLike) -> Floats: ...

    @abstractmethod
    def table(self, upper: float) -> Piecewise:
        """Return the curve on [0, upper] at least, to 1e-10 of its local size, with true bounds on each cell.

        Where the curve is infinite at 0, a tiny first cell holds the right integral.
        """

    @abstractmethod
    def describe(self) -> str:
        """Return the curve in a few words."""

    def integral(self, x: ArrayLike) -> Floats:
        """Return the integral from 0 to x."""
        x = floats(x)
        return self.table(float(x.max(initial=0.0))).integral(x)

    def breaks(self, upper: float) -> Floats:
        """Return the jumps and corners in (0, upper], in order."""
        points = self.table(upper).breaks
        return points[(points > 0) & (points <= upper)]

    @property
    def constant(self) -> float | None:
        """The value, if it is the same everywhere."""
        return float(self(0.0)) if self.settles == 0 else None

    @property
    def settles(self) -> float:
        """The point from which the curve is known to be constant, or inf."""
        return math.inf

    @property
    def singular(self) -> bool:
        """Whether the curve is infinite at 0. Its integral is finite all the same."""
        return bool(np.isinf(self(0.0)))

    def scaled(self, factor: float, stretch: float = 1.0) -> Curve:
        """Return the curve x ↦ factor × curve(x / stretch)."""
        if self.constant is not None or factor == 0:
            return Constant(factor * (self.constant or 0.0))
        return self if factor == stretch == 1 else ScaledCurve(self, factor, stretch)


class Constant(Curve):
    def __init__(self, value: float) -> None:
        self._value = float(value)

    @property
    def key(self) -> Hashable:
        return self._value

    def __call__(self, x: ArrayLike) -> Floats:
        return np.full(np.shape(x), self._value)

    def table(self, upper: float) -> Piecewise:
        return Piecewise(np.zeros(1), np.empty((0, 1)), self._value, NO_POINTS)

    def describe(self) -> str:
        return f"{self._value:.6g}"

    @property
    def constant(self) -> float:
        return self._value

    @property
    def settles(self) -> float:
        return 0.0


ZERO, ONE = Constant(0.0), Constant(1.0)


class TableCurve(Curve):
    """A user's table, or a Python function as it was tabulated."""

    def __init__(self, pieces: Piecewise, words: str = "a table") -> None:
        self._pieces, self._words = pieces, words

    @cached_property
    def key(self) -> Hashable:
        return digest(self._pieces.edges, self._pieces.coefficients, self._pieces.tail)

    def __call__(self, x: ArrayLike) -> Floats:
        return self._pieces(x)

    def table(self, upper: float) -> Piecewise:
        return self._pieces

    def describe(self) -> str:
        return self._words

    @cached_property
    def settles(self) -> float:
        pieces = self._pieces
        varies = (pieces.coefficients[:, 0] != pieces.tail) | pieces.coefficients[:, 1:].any(axis=1)
        return float(pieces.edges[np.flatnonzero(varies)[-1] + 1]) if varies.any() else 0.0


class FormulaCurve(Curve):
    """A formula, checked over the range that the scenario reaches. Beyond it, values below 0 read as 0."""

    def __init__(self, formula: Formula, place: str) -> None:
        self._formula, self._place = formula, place
        self._widest: Piecewise | None = None

    @property
    def key(self) -> Hashable:
        return self._formula.key

    def __call__(self, x: ArrayLike) -> Floats:
        return np.fmax(self._formula(floats(x)), 0.0)

    def integral(self, x: ArrayLike) -> Floats:
        x = floats(x)
        return self._covering(float(x.max(initial=0.0))).integral(x)

    def _covering(self, upper: float) -> Piecewise:
        widest = self._widest
        if widest is None or widest.edges[-1] < upper:
            widest = self._widest = tabulate(self, upper, self._place)
        return widest

    def table(self, upper: float) -> Piecewise:
        # A wider table only adds cells, so cutting one gives what tabulating afresh would.
        widest = self._covering(upper)
        cells = max(int(np.searchsorted(widest.edges, upper)), 1)
        edges = widest.edges[: cells + 1]
        tail = max(float(widest.coefficients[cells - 1].sum()), 0.0)
        return Piecewise(edges, widest.coefficients[:cells], tail, widest.breaks[widest.breaks <= edges[-1]])

    def describe(self) -> str:
        return self._formula.text


class ScaledCurve(Curve):
    def __init__(self, curve: Curve, factor: float, stretch: float) -> None:
        self._curve, self._factor, self._stretch = curve, float(factor), float(stretch)

    @property
    def key(self) -> Hashable:
        return (self._curve, self._factor, self._stretch)

    def __call__(self, x: ArrayLike) -> Floats:
        return self._factor * self._curve(floats(x) / self._stretch)

    def table(self, upper: float) -> Piecewise:
        return self._curve.table(upper / self._stretch).scaled(self._factor, self._stretch)

    def integral(self, x: ArrayLike) -> Floats:
        return self._factor * self._stretch * self._curve.integral(floats(x) / self._stretch)

    def breaks(self, upper: float) -> Floats:
        return self._curve.breaks(upper / self._stretch) * self._stretch

    def describe(self) -> str:
        times = "" if self._factor == 1 else f"{self._factor:.6g} × "
        stretched = "" if self._stretch == 1 else f", stretched {self._stretch:.6g} times"
        return f"{times}({self._curve.describe()}){stretched}"

    @property
    def settles(self) -> float:
        return self._curve.settles * self._stretch


class PeriodicCurve(Curve):
    """Another curve's first period, repeated for ever."""

    def __init__(self, curve: Curve, period: float) -> None:
        self._curve, self._period = curve, float(period)

    @property
    def key(self) -> Hashable:
        return (self._curve, self._period)

    def __call__(self, x: ArrayLike) -> Floats:
        # The table's own edges, not x mod the period, settle the side of a jump that x is on.
        x = floats(x)
        return self.table(float(x.max(initial=0.0)))(x)

    def integral(self, x: ArrayLike) -> Floats:
        turns, rest = np.divmod(floats(x), self._period)
        return turns * self._curve.integral(self._period) + self._curve.integral(rest)

    def table(self, upper: float) -> Piecewise:
        once, turns = self._once, int(upper // self._period) + 2
        starts = self._period * np.arange(turns)[:, None]
        edges = np.append((starts + once.edges[:-1]).ravel(), self._period * turns)
        kept = np.diff(edges) > 0
        coefficients = np.tile(once.coefficients, (turns, 1))[kept]
        breaks = np.where(once.breaks == self._period, starts + 0.0, starts + once.breaks).ravel()
        return Piecewise(np.append(edges[:-1][kept], edges[-1]), coefficients, once.tail, np.unique(breaks))

    def describe(self) -> str:
        return f"{self._curve.describe()}, repeated every {self._period:.6g}"

    @cached_property
    def _once(self) -> Piecewise:
        period = self._period
        table = self._curve.table(period)
        edges = np.append(table.edges[table.edges < period], period)
        coefficients = table.coefficients[: len(edges) - 1].copy()
        if len(coefficients) < len(edges) - 1:
            coefficients = np.vstack([coefficients, table.tail * np.eye(1, coefficients.shape[1])])
        else:
            share = (period - edges[-2]) / (table.edges[len(edges) - 1] - edges[-2])
            coefficients[-1] *= share ** np.arange(coefficients.shape[1])
        breaks = np.append(table.breaks[table.breaks < period], period)
        return Piecewise(edges, coefficients, float(coefficients[0, 0]), breaks)
