"""Which control variates a model has, and where in time their knots lie. `martingales` sums them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ...model.laws import Law
from ...numerics.arrays import Array, Floats
from ..runtime.structs import Memory
from .layout import CONTROLS, TIME_SHIFT

_MOST_CONTROLS = 144
_MOST_KNOTS = 40
_MOST_SERIES = 24
"""Of stays, and as many again of the rest. Further ones are added to these, which keeps their mean at 0."""
_BINS_A_KNOT = 4
_LARGEST_AMOUNT = 6.0


class Series:
    """Numbers the series of stays, and apart from them the others."""

    def __init__(self) -> None:
        self._stays: dict[Hashable, Law] = {}
        self._others: dict[Hashable, int] = {}

    def stay(self, flow: Hashable, law: Law) -> int:
        self._stays.setdefault(flow, law)
        return list(self._stays).index(flow) % _MOST_SERIES

    def other(self, flow: Hashable, what: Hashable) -> int:
        return self._others.setdefault((flow, what), len(self._others) % _MOST_SERIES)

    @property
    def n_others(self) -> int:
        return min(len(self._others), _MOST_SERIES)

    @property
    def laws(self) -> list[Law]:
        """For each series of stays, a law that is typical of it."""
        return list(self._stays.values())[:_MOST_SERIES]


@dataclass(frozen=True, eq=False)
class Activity:
    """The events of a typical run up to each of some times."""

    times: Floats
    events: Floats

    @staticmethod
    def grid(horizon: float) -> Floats:
        return horizon * np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-6, 1, 65))

    def knots(self, count: int) -> Floats:
        """Closer where events are dense, but only by the fourth root: the quiet start of an epidemic matters too."""
        widths = np.diff(self.times)
        mass = np.cumsum(np.diff(self.events) ** 0.25 * widths**0.75)
        share = np.append(0.0, mass / (mass[-1] or 1.0)) + 0.1 * self.times / self.times[-1]
        return np.interp(np.linspace(0, share[-1], count), share, self.times)


def new_controls(memory: Memory, series: Series, activity: Activity) -> Array:
    """A CONTROLS. Short runs get few knots and classes, so that summing them costs little beside the run."""
    laws, size = series.laws, float(activity.events[-1]) ** 0.4
    n_series = series.n_others + len(laws)
    knots = activity.knots(int(np.clip(size, 3, min(_MOST_KNOTS, _MOST_CONTROLS // max(n_series, 1)))))
    n_bins = (len(knots) - 1) * int(np.clip(size / 8, 1, _BINS_A_KNOT))
    edges = np.interp(np.linspace(0, len(knots) - 1, n_bins + 1), np.arange(len(knots)), knots)
    roots = np.linspace(0, _LARGEST_AMOUNT**0.5, int(np.clip(size / 2, 2, 40)) + 1)
    amounts = ((roots[:-1] + roots[1:]) / 2) ** 2
    return memory.new(
        CONTROLS,
        n_series=n_series,
        n_knots=len(knots),
        edges=np.append(edges, np.inf),
        middles=np.append(0.0, (edges[:-1] + edges[1:]) / 2),
        **_positions(knots),
        pending=np.zeros(n_series),
        n_stay_series=len(laws),
        n_classes=len(amounts),
        class_scale=1 / roots[1],
        draws=np.zeros((len(laws), len(amounts)), np.int64),
        chances=-np.diff(np.append(np.exp(-(roots[:-1] ** 2)), 0.0)),
        stays=np.array([law.age_at(amounts) for law in laws]),
    )


def _positions(knots: Floats) -> dict[str, object]:
    """Any weights that depend on time alone keep the mean at 0, so a coarse table will do."""
    first, last = np.array([knots[1] / 256, knots[-1]]).view(np.int64) >> TIME_SHIFT
    starts = (np.arange(first, last + 2) << TIME_SHIFT).view(np.float64)
    starts[-2] = min(starts[-2], knots[-1] * (1 - 1e-9))
    positions = np.interp(starts, knots, np.arange(len(knots)))
    return {"positions": positions, "first_slot": first, "last_slot": len(starts) - 1}
