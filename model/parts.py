"""A model written in Python. Each argument means what the key of that name means in a file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .errors import refuse

_States = str | Sequence[str]
_Target = str | Mapping[str, float | str]


class _Flow:
    """Holds what was written. It is checked when a Scenario is made, where its place is known."""

    _kind: str

    def __init__(self, keys: dict[str, Any]) -> None:
        self._keys = {key: value for key, value in keys.items() if value is not None and value is not False}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._keys.items())})"


class Transition(_Flow):
    """Each individual in `source` moves to `to`, or leaves the population, by a law or a hazard of age."""

    _kind = "transition"

    def __init__(
        self,
        source: _States,
        to: _Target | None = None,
        *,
        after: Any = None,
        hazard: Any = None,
        keep_age: bool = False,
        forcing: Any = None,
        crowding: Any = None,
        among: _States | None = None,
        name: str | None = None,
    ) -> None:
        own = {"from": source, "to": to, "after": after, "hazard": hazard, "keep_age": keep_age}
        super().__init__(own | {"forcing": forcing, "crowding": crowding, "among": among, "name": name})


class Infection(_Flow):
    """Each individual in `source` moves to `to` at susceptibility × the summed infectivity of those in `by`.

    `mixing` has no default: "frequency" divides that by the population, and "mass-action" does not.
    """

    _kind = "infection"

    def __init__(
        self,
        source: _States,
        to: _Target,
        *,
        by: Mapping[str, Any] | None = None,
        mixing: str | None = None,
        susceptibility: Any = None,
        contacts: Mapping[str, Any] | None = None,
        keep_age: bool = False,
        forcing: Any = None,
        crowding: Any = None,
        among: _States | None = None,
        name: str | None = None,
    ) -> None:
        own = {"from": source, "to": to, "by": by, "mixing": mixing, "susceptibility": susceptibility}
        own |= {"contacts": contacts, "keep_age": keep_age}
        super().__init__(own | {"forcing": forcing, "crowding": crowding, "among": among, "name": name})


class Birth(_Flow):
    """Newborns enter `to` at `rate` plus the summed fertility of the parents in `by`."""

    _kind = "birth"

    def __init__(
        self,
        to: _Target,
        *,
        rate: Any = None,
        by: Mapping[str, Any] | None = None,
        forcing: Any = None,
        crowding: Any = None,
        among: _States | None = None,
        name: str | None = None,
    ) -> None:
        own = {"to": to, "rate": rate, "by": by}
        super().__init__(own | {"forcing": forcing, "crowding": crowding, "among": among, "name": name})


class Model:
    """The flows of a model: `Infection`, `Transition` and `Birth`."""

    def __init__(self, flows: Iterable[Infection | Transition | Birth]) -> None:
        self._flows = tuple(flows) if isinstance(flows, Iterable) else (flows,)
        for place, flow in enumerate(self._flows, 1):
            if not isinstance(flow, _Flow):
                remedy = "Use Infection, Transition or Birth."
                raise refuse(f"Model(flows)[{place}]", flow, "this is not a flow.", remedy)

    def __repr__(self) -> str:
        return f"Model({list(self._flows)!r})"

    def _description(self) -> dict[str, Any]:
        description: dict[str, Any] = {}
        for flow in self._flows:
            description.setdefault(flow._kind, []).append(flow._keys)
        return description
