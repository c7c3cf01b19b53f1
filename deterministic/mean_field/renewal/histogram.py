"""The number in a lane by the time since entry."""

from __future__ import annotations

import numpy as np

from ....numerics.arrays import Floats
from ....numerics.piecewise import horner
from .history import History
from .kernels import Kernels
from .rule import NODES, WEIGHTS


def by_age(kernels: Kernels, history: History, lane: int, panels: int, bins: Floats) -> Floats:
    """At the end of the first `panels` panels. `bins` is (bins, 2), of times since entry."""
    now = history.edges[panels]
    first = max(int(np.searchsorted(history.edges[: panels + 1], now - kernels.edges[-1])) - 1, 0)
    since = now - history.edges[first : panels + 1][::-1]
    cuts = np.concatenate([since, kernels.edges, bins.ravel()])
    cuts = np.unique(np.clip(cuts, 0.0, min(since[-1], kernels.edges[-1])))
    half = np.diff(cuts)[:, None] / 2
    nodes = cuts[:-1, None] + half * (1 + NODES)
    cell, back = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (kernels.edges, since))
    panel = panels - 1 - back
    alive = horner(kernels.coefficients[cell, :1], _position(kernels.edges, cell, nodes))
    entered = horner(history.entries[lane, panel][:, None], -_position(since, back, nodes))
    discount = np.exp(history.discounts[lane, panel + 1] - history.discounts[lane, panels])
    below = np.append(0.0, np.cumsum(discount * ((half * alive * entered) @ WEIGHTS)))
    return np.diff(np.interp(bins, cuts, below), axis=1)[:, 0]


def _position(edges: Floats, cell: np.ndarray, x: Floats) -> Floats:
    return 2 * (x - edges[cell, None]) / np.diff(edges)[cell, None] - 1
