"""A scenario: what the user wrote, and the one resolved form that came of it."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, floats
from ..numerics.piecewise import Piecewise
from .description import in_words
from .errors import refuse
from .parts import Model
from .reading.node import Context, Node, loosened
from .reading.scenario import Defaults, ParsedScenario, apply_scaling, override, read_scenario
from .system import System

_NO_PART = ("format", "title", "description", "sources", "run")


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


def written(scenario: Scenario) -> dict[str, Any]:
    """Return plain data that determines the law of a run: the scenario and its files, without titles or defaults.

    Tables fitted to Python functions and scipy laws are kept whole, since their last digits vary with the machine.
    """
    description = {key: value for key, value in scenario.to_dict().items() if key not in _NO_PART}
    fitted = [table for table in tables_in(description) if "polynomials" in table]
    parts = [_rounded(description), _rounded(scenario.times.tolist()), scenario.columns]
    digest = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
    return {"digest": digest, "fitted": [[table["at"], table["polynomials"]] for table in fitted]}


def same_writing(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Say whether two results of `written` are of the same scenario."""
    return one["digest"] == other["digest"] and all(map(_same_fit, one["fitted"], other["fitted"]))


def tables_in(value: Any) -> Iterator[dict[str, Any]]:
    """Yield every table of points or of polynomials in a description, in the order of the keys' names."""
    if isinstance(value, dict) and isinstance(value.get("at"), list):
        yield value
    elif isinstance(value, dict | list):
        for part in value if isinstance(value, list) else (value[key] for key in sorted(value)):
            yield from tables_in(part)


def _rounded(value: Any) -> Any:
    """Return a description with 5 and 5.0 alike, fractions to 12 digits, and no fitted tables."""
    if isinstance(value, dict):
        left_out = ("at", "polynomials", "breaks", "origin") if isinstance(value.get("polynomials"), list) else ()
        return {key: _rounded(part) for key, part in value.items() if key not in left_out and part is not None}
    if isinstance(value, list):
        return [_rounded(part) for part in value]
    return (int(value) if value.is_integer() else float(f"{value:.12g}")) if isinstance(value, float) else value


def _same_fit(*tables: Any) -> bool:
    one, other = (Piecewise(floats(at), floats(rows), 0.0, np.empty(0)) for at, rows in tables)
    edges = np.union1d(one.edges, other.edges)
    edges = edges[edges <= min(one.edges[-1], other.edges[-1])]
    points = np.append(edges, edges[:-1] + 0.37 * np.diff(edges))
    return np.allclose(one.integral(points), other.integral(points), rtol=1e-8, atol=1e-14)
