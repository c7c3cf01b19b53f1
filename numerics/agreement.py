"""A figure on ever finer grids, until one confirms the last.

This suits schemes of high order, where each grid gains many digits. `refinement` extrapolates those of low order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

_Figure = TypeVar("_Figure")


class Agreement(NamedTuple, Generic[_Figure]):
    figure: _Figure
    previous: _Figure
    change: float


def confirmed(
    figures: Iterable[_Figure], change: Callable[[_Figure, _Figure], float], *tolerances: float
) -> Agreement[_Figure] | None:
    """Return the first figure whose change(previous, figure) is within tolerance, or else the last one.

    No figure is asked for once one is confirmed, and fewer than two give None. Each comparison takes the next of the
    tolerances, of which the last holds from then on. The caller judges an unconfirmed figure by its `change`.
    """
    found = None
    for k, (previous, figure) in enumerate(pairwise(figures)):
        found = Agreement(figure, previous, change(previous, figure))
        if found.change <= tolerances[min(k, len(tolerances) - 1)]:
            break
    return found
