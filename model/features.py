"""The features that a model may use. The table of methods says which method supports which.

A method is refused any feature that its row does not list. So that none can be forgotten, a field of a system that
no feature here accounts for is a feature of its own wherever it is set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache, lru_cache
from typing import Any

from .curves import Curve
from .flows import BirthFlow, Flow, InfectionFlow, TransitionFlow
from .laws import Law
from .pairs import PairSystem
from .system import Cohort, FlowSystem, System


def _vary(curves: Iterable[Curve]) -> bool:
    return any(curve.constant is None for curve in curves)


def _has_law(kind: str) -> Callable[[TransitionFlow], bool]:
    return lambda flow: kind in map(_kind_of_law, flow.law)


def _kind_of_law(law: Law) -> str:
    if law.rate is not None:
        return "exponential"
    return "Erlang" if law.stages is not None else "point masses" if len(law.point_masses[0]) else "general"


FEATURES: dict[str, tuple[type, Callable[[Any], bool]]] = {
    "states and flows": (FlowSystem, lambda system: True),
    "Erlang durations": (TransitionFlow, _has_law("Erlang")),
    "durations that are neither exponential nor Erlang": (TransitionFlow, _has_law("general")),
    "fixed or discrete durations": (TransitionFlow, _has_law("point masses")),
    "infectivity by age": (InfectionFlow, lambda flow: any(_vary(curves) for _, curves in flow.by)),
    "susceptibility by age": (InfectionFlow, lambda flow: _vary(flow.susceptibility)),
    "a kept age": (Flow, lambda flow: flow.keep_age),
    "initial ages": (Cohort, lambda cohort: cohort.ages.end > 0),
    "branches": (Flow, lambda flow: len(flow.branches) > 1),
    "mass action": (InfectionFlow, lambda flow: not flow.frequency),
    "groups": (FlowSystem, lambda system: system.n_groups > 1),
    "contacts between groups": (InfectionFlow, lambda flow: flow.contacts is not None and flow.bands is None),
    "contacts between bands of age": (InfectionFlow, lambda flow: flow.bands is not None),
    "births or arrivals": (BirthFlow, lambda flow: True),
    "fertility by age": (BirthFlow, lambda flow: any(_vary(curves) for _, curves in flow.by)),
    "forcing": (Flow, lambda flow: _vary(flow.forcing)),
    "crowding": (Flow, lambda flow: _vary(flow.crowding)),
    "pairs": (PairSystem, lambda system: True),
    "infection within pairs": (PairSystem, lambda system: system.has_infection),
    "rates by the partners' ages": (PairSystem, lambda system: system.aged),
}
"""Each by its name in messages and in the manual: the part of a system that may use it, and whether that part does."""

_ACCOUNTED_FOR = {
    "System": "times states columns groups time_unit",
    "FlowSystem": "infections transitions births initial period r0 start r0_at_start",
    "Flow": "place branches forcing crowding among",
    "InfectionFlow": "source keep_age by susceptibility frequency contacts",
    "TransitionFlow": "source keep_age law",
    "BirthFlow": "rate by",
    "Branch": "target probability column",
    "Contacts": "matrix bands",
    "Cohort": "state group count ages",
    "Start": "equilibrium perturb",
    "PairSystem": "marriage forms forms_by splits splits_by births births_by boys acts transmission aids dies retires "
    "recruits singles couples pair_off",
    "AgeWeight": "ages gap table",
    "Singles": "sex count ages infection_ages",
    "Couples": "count durations ages",
}
"""By class, the fields whose every use is either one of the features above or is supported by all methods."""


@lru_cache(maxsize=16)
def features(system: System) -> dict[str, str]:
    """Return the features that a system uses, each with the first place that uses it ("" unless that is a flow)."""
    found: dict[str, str] = {}
    unaccounted_for: Callable[[type], list[Field[Any]]] = cache(_unaccounted_for)
    for part, place in _parts(system, ""):
        known = (name for name, (kind, is_used) in FEATURES.items() if isinstance(part, kind) and is_used(part))
        others = (f"`{field.name}`" for field in unaccounted_for(type(part)) if _is_set(part, field))
        found = dict.fromkeys([*known, *others], place) | found
    return dict(sorted(found.items(), key=lambda item: [*FEATURES, item[0]].index(item[0])))


def _parts(value: Any, place: str) -> Iterator[tuple[Any, str]]:
    """Yield every record within a value, with the place where the user wrote it."""
    if isinstance(value, tuple):
        yield from (part for item in value if is_dataclass(item) for part in _parts(item, place))
    elif is_dataclass(value):
        place = getattr(value, "place", place)
        yield value, place
        for field in fields(value):
            yield from _parts(getattr(value, field.name), place)


def _unaccounted_for(kind: type) -> list[Field[Any]]:
    known = " ".join(_ACCOUNTED_FOR.get(base.__name__, "") for base in kind.__mro__).split()
    return [field for field in fields(kind) if field.name not in known]


def _is_set(part: Any, field: Field[Any]) -> bool:
    value = getattr(part, field.name)
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return type(value) is not type(default) or bool(value != default)
