"""All that a system and a request settle before any memory is laid out. It is plain data, and can be pickled."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ...model._curves import Curve
from ...model._laws import Law
from ...model._piecewise import Piecewise
from ...model._system import FlowSystem
from .._engine import Request
from .._kernels.fitting import Clock, curve_clock, envelope, law_clock
from .strata import stratify

_T = TypeVar("_T")

_MOST_HEADS, _MOST_RECORDS = 10**8, 2 * 10**7


class Blueprint:
    """Tables are fitted when first asked for, once for all the flows and groups that share one."""

    def __init__(self, system: FlowSystem, request: Request) -> None:
        self.system, self.request = system, request
        self.strata = stratify(system, (state for state, _ in request.ages))
        self._fitted: dict[Hashable, Any] = {}

    @property
    def first_records(self) -> int:
        """The people at the start whose ages matter."""
        return int(sum(cohort.count for cohort in self.system.initial if cohort.state in self.strata.aged))

    @property
    def most_heads(self) -> float:
        """A population that grows past this has exploded."""
        return max(_MOST_HEADS, 10 * self.system.population) if self.system.births else self.system.population

    @property
    def most_records(self) -> float:
        """The same, for those whose ages are kept."""
        return max(_MOST_RECORDS, 10 * self.system.population)

    def clock(self, rate: Law | Curve, reach: float) -> Clock:
        if isinstance(rate, Law):
            return self._once(("law", rate, reach), lambda: law_clock(rate, reach))
        return self._once(("curve", rate, reach), lambda: curve_clock(rate, reach))

    def table(self, curve: Curve, reach: float) -> Piecewise:
        return self._once(("table", curve, reach), lambda: curve.table(reach))

    def envelope(self, curve: Curve, reach: float) -> Piecewise:
        return self._once(("envelope", curve, reach), lambda: envelope(self.table(curve, reach)))

    def _once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._fitted:
            self._fitted[key] = make()
        return self._fitted[key]
