"""Recognises a checkpoint of format 1, which knows a job by hashes of class names and computed floats.

The names in quotes are those of the version that wrote it. They stay as they are when the classes are renamed.
"""

from __future__ import annotations

import copy
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from joblib.hashing import Hasher

from ...model import curves, families, flows, laws, pairs
from ...model.errors import ScenarioError
from ...model.scaling import with_infectivity
from ...model.scenario import Scenario, from_description, resolved, tables_in
from ...model.system import Cohort, FlowSystem, Start, System
from ..coupled.paired import Both
from .checkpoint import Subject
from .outcomes import function_digest

_SYSTEM, _FLOW = "times states columns groups time_unit", "branches forcing crowding among"
_RECORDS = {
    FlowSystem: f"FlowSystem {_SYSTEM} infections transitions births initial period r0 start",
    flows.InfectionFlow: f"InfectionFlow {_FLOW} source keep_age by susceptibility frequency contacts",
    flows.TransitionFlow: f"TransitionFlow {_FLOW} source keep_age law",
    flows.BirthFlow: f"BirthFlow {_FLOW} rate by",
    flows.Branch: "Branch target probability column",
    flows.Contacts: "Contacts matrix bands",
    Cohort: "Cohort state group count ages",
    Start: "Start equilibrium perturb",
    pairs.PairSystem: f"PairSystem {_SYSTEM} marriage forms forms_by splits splits_by births births_by boys acts "
    "transmission aids dies retires recruits singles couples pair_off",
    pairs.AgeWeight: "AgeWeight ages gap table",
    pairs.Singles: "Singles sex count ages infection_ages",
    pairs.Couples: "Couples count durations ages",
    Both: f"Both {_SYSTEM} sides",
}
"""A record was spelt as its name and these fields, and a curve or a law as its name and its `key`."""
_VALUES: dict[type, str] = {
    curves.Constant: "Constant",
    curves.TableCurve: "TableCurve",
    curves.FormulaCurve: "FormulaCurve",
    curves.ScaledCurve: "ScaledCurve",
    curves.PeriodicCurve: "PeriodicCurve",
    laws.PointMasses: "Atoms",
    laws.HazardLaw: "HazardLaw",
    laws.DensityLaw: "DensityLaw",
    laws.DensityCurve: "DensityCurve",
    families.Gamma: "Gamma",
    families.Weibull: "Weibull",
    families.Lognormal: "Lognormal",
    families.Uniform: "Uniform",
}
_REDUCERS = {
    "paths": "sakino.stochastic._ensemble.reducers Paths kept",
    "ages": "sakino.stochastic._ensemble.counts AgeCounts bins",
    "major": "sakino.comparison._compare.alignment Major columns threshold by_group",
}
"""Those whose settings the user chooses, with their module, class and fields. The scenario settles all others."""
_ROUNDINGS = 2048
"""The last bits by which a factor for `r0` may differ either way. Four BLAS kernels were up to 411 apart."""


def migrated(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Return an identity of format 1 with the method and step that its engine's name gives, and others as they are."""
    if identity.get("format") != 1:
        return dict(identity)
    stepped = re.search(r"(Leap|Hybrid)Engine-\w+-(?:np\.float64\()?([\d.e+-]+)", identity["engine"])
    method, step = (stepped[1].lower(), float(stepped[2])) if stepped else ("exact", None)
    return {**identity, "method": method, "step": step, "corrections": []}


def fingerprint(system: System) -> str:
    """Return the system's fingerprint in format 1."""
    return hashlib.sha256(_spelt(system).encode()).hexdigest()


def _spelt(value: Any) -> str:
    if type(value) in _RECORDS:
        name, *fields = _RECORDS[type(value)].split()
        return f"{name}({','.join(_spelt(getattr(value, field)) for field in fields)})"
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.astype(np.float64).tobytes()).hexdigest()
    return _shown(value)


def _shown(value: Any) -> str:
    if type(value) is tuple:
        return f"({', '.join(map(_shown, value))}{',' * (len(value) == 1)})"
    return f"{_VALUES[type(value)]}({_shown(value.key)})" if type(value) in _VALUES else repr(value)


def is_of(subject: Subject, saved: str) -> bool:
    """Say whether a fingerprint is the subject's, but for the last bits of the factor that `r0` puts on infectivity."""
    if fingerprint(subject.system) == saved:
        return True
    nearby = zip(*map(_nearby, subject.scenarios, subject.sides), strict=True)
    scaled = any(getattr(resolved(scenario), "r0", None) for scenario in subject.scenarios)
    return scaled and any(fingerprint(_joined(sides)) == saved for sides in nearby)


def _nearby(scenario: Scenario, settled: Any) -> Iterator[Any]:
    unscaled: Any = resolved(scenario)
    factor = _factor(unscaled, settled) if getattr(unscaled, "r0", None) else None
    for bits in sorted(range(-_ROUNDINGS, _ROUNDINGS + 1), key=abs):
        near = factor and float(factor + bits * np.spacing(factor))
        scaled = near and tuple(with_infectivity(flow, near) for flow in unscaled.infections)
        yield replace(settled, infections=scaled) if scaled else settled


def _factor(unscaled: Any, settled: Any) -> float:
    before, after = (
        sum(float(curve.integral(system.horizon)) for flow in system.infections for _, by in flow.by for curve in by)
        for system in (unscaled, settled)
    )
    return after / before if before else 0.0


def _joined(sides: Sequence[System]) -> System:
    return sides[0] if len(sides) == 1 else Both.of(*sides)


def is_computed(subject: Subject) -> bool:
    """Say whether the subject has solved or fitted floats, whose last digits another machine or version may change."""
    solved = not all(resolved(scenario).is_settled for scenario in subject.scenarios)
    return solved or any("polynomials" in table for table in _tables(subject))


def misreading(subject: Subject, saved: str) -> str | None:
    """Return the correction by which this subject would have had the saved fingerprint, or for fitted laws may have."""
    for sides in zip(*map(_without_a_first_row, subject.scenarios), strict=False):
        with suppress(ScenarioError):
            scenarios = tuple(map(from_description, sides))
            system = _joined([subject.settle(scenario) for scenario in scenarios])
            if is_of(replace(subject, system=system, scenarios=scenarios), saved):
                return "first row"
    written_out = not any("sources" in scenario.to_dict() for scenario in subject.scenarios)
    fitted = (table for table in _tables(subject) if written_out or "origin" in table)
    return "fitted law" if any(map(_has_jumps, fitted)) else None


def _without_a_first_row(scenario: Scenario) -> Iterator[dict[str, Any]]:
    description = scenario.to_dict()
    for table in tables_in(description) if description.get("sources") else ():
        at, values = table["at"], table.get("values", [])
        # The table began later, or its rows moved up, or the gap at its start was filled with the next value or 0.
        for form in (at[1:], values[1:]), (at[:-1], values[1:]), (at, values[1:2] + values[1:]), (at, [0, *values[1:]]):
            table["at"], table["values"] = form
            yield copy.deepcopy(description)
        table["at"], table["values"] = at, values


def _has_jumps(table: Mapping[str, Any]) -> bool:
    """Say whether the table has the form in which a scipy law with jumps in its density is read."""
    if "origin" in table:
        return table["origin"] == "a scipy distribution" and ("values" in table or len(table.get("breaks", ())) > 1)
    numbers = [*table["at"], *table.get("values", [])]
    steps = list(table) == ["kind", "at", "values", "between"] and table["between"] == "step" and numbers[-1] == 0
    return steps and all(isinstance(number, float) for number in numbers)


def _tables(subject: Subject) -> Iterator[dict[str, Any]]:
    return tables_in([scenario.to_dict() for scenario in subject.scenarios])


def has_key(name: str, reducer: Any, saved: str) -> bool:
    """Say whether the reducer of this name had the saved key."""
    if name == "statistics":
        return function_digest(reducer.functions, _reads) == saved
    if (known := _REDUCERS.get(name.removeprefix("extra "))) is None:
        return True
    module, kind, *fields = known.split()
    old = type(kind, (), {"__module__": module})()
    vars(old).update({field: getattr(reducer, field) for field in fields})
    return bool(_OldHasher().hash(old) == saved)


class _OldHasher(Hasher):
    """joblib's hash of an object whose class need not exist under its name."""

    def save_global(self, obj: type, *_: Any, **__: Any) -> None:
        self.write(f"c{obj.__module__}\n{obj.__name__}\n".encode())  # "c" is the opcode for a class.
        self.memoize(obj)

    dispatch = Hasher.dispatch | {type: save_global}


def _reads(function: Any) -> list[Any]:
    """Return what counted of a statistic besides defaults and closure: its code, and the globals named at its top."""
    code = function.__code__
    return [code, *(function.__globals__[name] for name in code.co_names if name in function.__globals__)]
