"""A scenario: what the user wrote, and the one resolved form that came of it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..numerics.arrays import Floats
from .errors import refuse
from .parts import Model
from .reading.node import Context, Node, loosened
from .reading.parameters import override
from .reading.run import Defaults
from .reading.scenario import Reading, apply_scaling, read_scenario
from .system import System


class Scenario:
    """A model, its start and its output times. It is checked when it is made, and never changes.

    Args:
        model: The flows.
        initial: Every state with its count, or with {"count": ..., "age": ...} or {"count": ..., "ages": ...}.
        times: The output times, rising from 0 or later. The model starts at 0.
        parameters: Names that formulas may use.
        groups: The names of the groups, if there are any.
        r0: Scale all infectivity by one factor so that R0 is this in the long run. With {"value": 2.5, "at": "start"}
            it is R0 with the start's susceptibles and the forcing at time 0.
        period: All forcing repeats with this period.
        start: Start from an equilibrium, as in {"equilibrium": "endemic", "perturb": 0.1}.
    """

    __slots__ = ("__weakref__", "_reading")

    def __init__(
        self,
        model: Model,
        initial: Mapping[str, Any],
        times: ArrayLike,
        *,
        parameters: Mapping[str, float | str] | None = None,
        groups: Sequence[str] | None = None,
        r0: float | str | Mapping[str, Any] | None = None,
        period: float | str | None = None,
        start: Mapping[str, Any] | None = None,
        title: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise refuse("Scenario(model)", model, "this must be a Model.", "Write Model([Infection(...), ...]).")
        given: dict[str, Any] = {
            "title": title,
            "time_unit": time_unit,
            "parameters": parameters,
            "r0": r0,
            "period": period,
        }
        given |= {"groups": None if groups is None else {"names": groups}, "start": start, "initial": initial}
        description = {key: value for key, value in given.items() if value is not None}
        description |= model._description() | {"run": {"times": times}}
        self._reading: Reading = read_scenario(loosened(description), Path())

    @property
    def title(self) -> str:
        return self._reading.title

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._reading.parameters)

    @property
    def times(self) -> Floats:
        return self._reading.system.times

    @property
    def states(self) -> tuple[str, ...]:
        return self._reading.system.states

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of every result: the states, then the flows' running totals."""
        return self._reading.system.columns

    @property
    def groups(self) -> tuple[str, ...]:
        return self._reading.system.groups

    def scaled(self, k: float, seeds: str = "scaled") -> Scenario:
        """The same epidemic in a population `k` times as large.

        With seeds="fixed" the number first infected stays, and the susceptibles make up the difference.
        """
        scaling = loosened({"k": k, "seeds": seeds})
        reading = self._reading
        node = Node([scaling], 0, "scaled", Context(Path(), reading.parameters))
        earlier = reading.description.get("scaled") or []
        scalings = [*(earlier if isinstance(earlier, list) else [earlier]), scaling]
        description = reading.description | {"scaled": scalings}
        return _holding(replace(reading, description=description, system=apply_scaling(reading.system, node)))

    def replace(self, *, parameters: Mapping[str, Any] | None = None, times: ArrayLike | None = None) -> Scenario:
        """A copy with other values of some parameters, or other output times."""
        description = self.to_dict()
        override(description, parameters)
        if times is not None:
            kept = {key: value for key, value in description["run"].items() if key not in ("until", "every")}
            description["run"] = kept | {"times": loosened(times, "times")}
        return from_description(description)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `load` reads back. Files and Python functions appear as their tables."""
        return copy.deepcopy(self._reading.description)

    def __str__(self) -> str:
        from .description import in_words

        return in_words(self._reading)

    def __repr__(self) -> str:
        system = self._reading.system
        title = f" {self.title!r}" if self.title else ""
        return f"<Scenario{title}: {system.population:,.10g} people in {list(system.states)}, until {system.horizon:g}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and resolved(self).fingerprint == resolved(other).fingerprint

    def __hash__(self) -> int:
        return hash(resolved(self).fingerprint)


def from_description(description: dict[str, Any], folder: Path = Path()) -> Scenario:
    """`description` is a private copy of dicts and lists, which the scenario keeps."""
    return _holding(read_scenario(description, folder))


def resolved(scenario: Scenario) -> System:
    """The frozen form. An `r0` or an equilibrium start in it has yet to be settled."""
    if not isinstance(scenario, Scenario):
        raise refuse("scenario", scenario, "this must be a Scenario.", "Read a file or an example with sakino.load().")
    return scenario._reading.system


def defaults(scenario: Scenario) -> Defaults:
    """What [run] says of runs, seed, method and step."""
    return scenario._reading.defaults


def _holding(reading: Reading) -> Scenario:
    scenario = object.__new__(Scenario)
    scenario._reading = reading
    return scenario
