"""A scenario: what the user wrote, and the one resolved form that came of it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..numerics.arrays import Floats
from .description import in_words
from .errors import refuse
from .parts import Model
from .reading.node import Context, Node, loosened
from .reading.scenario import Defaults, ParsedScenario, apply_scaling, override, read_scenario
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

    __slots__ = ("__weakref__", "_parsed")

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
        given: dict[str, Any] = {"title": title, "time_unit": time_unit, "parameters": parameters, "r0": r0}
        given |= {"period": period, "groups": None if groups is None else {"names": groups}}
        given |= {"start": start, "initial": initial}
        description = {key: value for key, value in given.items() if value is not None}
        description |= model._description() | {"run": {"times": times}}
        self._parsed: ParsedScenario = read_scenario(loosened(description), Path())

    @property
    def title(self) -> str:
        return self._parsed.description.get("title") or ""

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._parsed.parameters)

    @property
    def times(self) -> Floats:
        return self._parsed.system.times

    @property
    def states(self) -> tuple[str, ...]:
        return self._parsed.system.states

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of every result: the states, then the flows' running totals."""
        return self._parsed.system.columns

    @property
    def groups(self) -> tuple[str, ...]:
        return self._parsed.system.groups

    def scaled(self, k: float, seeds: str = "scaled") -> Scenario:
        """Return the same epidemic in a population `k` times as large.

        With seeds="fixed" the number of initial cases stays, and the susceptibles make up the difference.
        """
        scaling = loosened({"k": k, "seeds": seeds})
        parsed = self._parsed
        node = Node([scaling], 0, "scaled", Context(Path(), parsed.parameters))
        earlier = parsed.description.get("scaled") or []
        scalings = [*(earlier if isinstance(earlier, list) else [earlier]), scaling]
        description = parsed.description | {"scaled": scalings}
        return _holding(replace(parsed, description=description, system=apply_scaling(parsed.system, node)))

    def replace(self, *, parameters: Mapping[str, Any] | None = None, times: ArrayLike | None = None) -> Scenario:
        """Return a copy with other values of some parameters, or other output times."""
        description = self.to_dict()
        if times is not None:
            kept = {key: value for key, value in description["run"].items() if key not in ("until", "every")}
            description["run"] = kept | {"times": loosened(times, "times")}
        return from_description(description, parameters)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data that `load` reads back. Files and Python functions appear as their tables."""
        return copy.deepcopy(self._parsed.description)

    def __str__(self) -> str:
        return in_words(self._parsed.system, self._parsed.description, self._parsed.parameters)

    def __repr__(self) -> str:
        system = self._parsed.system
        title = f" {self.title!r}" if self.title else ""
        return f"<Scenario{title}: {system.population:,.10g} people in {list(system.states)}, until {system.horizon:g}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and resolved(self).fingerprint == resolved(other).fingerprint

    def __hash__(self) -> int:
        return hash(resolved(self).fingerprint)


def from_description(
    description: dict[str, Any], parameters: Mapping[str, Any] | None = None, folder: Path = Path()
) -> Scenario:
    """Return the scenario of a description, which must be a private copy. `parameters` replace those that it has."""
    override(description, parameters)
    return _holding(read_scenario(description, folder))


def resolved(scenario: Scenario) -> System:
    """Return a scenario's system. An `r0` or an equilibrium start in it has yet to be settled."""
    if not isinstance(scenario, Scenario):
        raise refuse("scenario", scenario, "this must be a Scenario.", "Read a file or an example with sakino.load().")
    return scenario._parsed.system


def defaults(scenario: Scenario) -> Defaults:
    """Return what [run] says of runs, seed, method and step."""
    return scenario._parsed.defaults


def _holding(parsed: ParsedScenario) -> Scenario:
    scenario = object.__new__(Scenario)
    scenario._parsed = parsed
    return scenario
