"""All that a system and a request settle, which threads share and only read."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ...model.curves import Curve
from ...model.laws import Law
from ...model.system import FlowSystem
from ...numerics.arrays import Array
from ...numerics.piecewise import Piecewise
from ..runtime.engine import Request
from ..runtime.fitting import Clock, curve_clock, envelope, law_clock
from ..runtime.structs import Memory
from ..runtime.tables import new_clock, new_table
from .strata import stratify

_T = TypeVar("_T")

_MOST_HEADS, _MOST_RECORDS = 10**8, 2 * 10**7


class Blueprint:
    """A table is made when first asked for, once for all flows and groups. Only its fit is pickled."""

    def __init__(self, system: FlowSystem, request: Request) -> None:
        self.system, self.request = system, request
        self.strata = stratify(system, (state for state, _ in request.ages))
        self._fitted: dict[Hashable, Any] = {}
        self._made: dict[Hashable, Array] = {}
        self._memory = Memory()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_made": {}, "_memory": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _memory=Memory())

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

    def clock(self, rate: Law | Curve, reach: float) -> Array:
        fitted = _once(self._fitted, (rate, reach), lambda: _clock(rate, reach))
        return _once(self._made, (rate, reach), lambda: new_clock(self._memory, fitted))

    def table(self, curve: Curve, reach: float) -> Array:
        return _once(self._made, (curve, reach, "table"), lambda: new_table(self._memory, curve.table(reach)))

    def envelope(self, curve: Curve, reach: float) -> Array:
        return _once(self._made, (curve, reach, "steps"), lambda: new_table(self._memory, self.steps(curve, reach)))

    def steps(self, curve: Curve, reach: float) -> Piecewise:
        """The envelope, for Python to read."""
        return _once(self._fitted, (curve, reach, "steps"), lambda: envelope(curve.table(reach)))


def _clock(rate: Law | Curve, reach: float) -> Clock:
    return law_clock(rate, reach) if isinstance(rate, Law) else curve_clock(rate, reach)


def _once(known: dict[Hashable, Any], key: Hashable, make: Callable[[], _T]) -> _T:
    """If two threads both make it, both get the first."""
    return known[key] if key in known else known.setdefault(key, make())
