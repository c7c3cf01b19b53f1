"""The table of methods: which features each supports, and where its code is.

A method is refused a scenario with any feature (`model/features.py`) that its row does not list. `auto` reads these
rows, and a test holds docs/methods.md to them. A method with code of its own for pairs has a second row.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ..model.errors import ScenarioError
from ..model.features import features
from ..model.system import System

_MARKOV = frozenset({"states and flows", "a kept age", "initial ages", "branches", "mass action"})
_GROUPS = frozenset({"groups", "contacts between groups"})
_MODIFIERS = frozenset({"forcing", "crowding"})
_BIRTHS = frozenset({"births or arrivals"})
_COURSE_OF_INFECTION = frozenset(
    {
        "Erlang durations",
        "durations that are neither exponential nor Erlang",
        "fixed or discrete durations",
        "infectivity by age",
    }
)
_HOST_AGE = frozenset({"susceptibility by age", "contacts between bands of age", "fertility by age"})
_FLOWS = _MARKOV | _GROUPS | _MODIFIERS | _BIRTHS | _COURSE_OF_INFECTION | _HOST_AGE
_PAIRS = frozenset({"pairs", "infection within pairs", "rates by the partners' ages"})


@dataclass(frozen=True)
class Method:
    name: str
    function: str
    """The public function that runs it, or "" if users cannot ask for it by name."""
    supports: frozenset[str]
    home: str
    """The class or function that does the work. Its module is imported only when it is used."""
    in_part: tuple[str, ...] = ()
    """The supported features that it takes only in some combinations. Its own code says why not, and refuses."""
    obstacle: str = ""
    """The name of a quick function in `home`'s module that says why a system is refused, or returns None."""

    @property
    def call(self) -> str:
        return f"{self.function}()" if self.name == self.function else f'{self.function}(method="{self.name}")'

    def load(self, name: str = "") -> Any:
        """Return the code at `home`, or another name of its module."""
        module, own = self.home.split(":")
        return getattr(import_module(f"sakino.{module}"), name or own)


METHODS = (
    Method("exact", "simulate", _FLOWS, "stochastic.gillespie.engine:ExactEngine"),
    Method("exact", "simulate", _PAIRS, "stochastic.pairs.engine:PairEngine"),
    Method("leap", "simulate", _FLOWS, "stochastic.tau_leap.engine:LeapEngine"),
    Method("hybrid", "simulate", _FLOWS, "stochastic.hybrid.engine:HybridEngine"),
    Method("coupled", "", _FLOWS, "stochastic.coupled.engine:coupled_engines"),
    Method("pde", "solve", _FLOWS, "deterministic.mean_field.solve:solve_mean_field"),
    Method(
        "pde",
        "solve",
        _PAIRS,
        "deterministic.pairs.solve:solve_pairs",
        tuple(sorted(_PAIRS - {"pairs"})),
        "pairs_obstacle",
    ),
    Method(
        "renewal",
        "solve",
        _FLOWS - {"susceptibility by age"},
        "deterministic.mean_field.solve:solve_mean_field",
        ("a kept age", "initial ages", "contacts between bands of age", *_MODIFIERS),
    ),
    Method("ode", "", _MARKOV | _GROUPS | _MODIFIERS | _BIRTHS, "deterministic.mean_field.solve:solve_mean_field"),
    Method("analyze", "analyze", _FLOWS, "methods.analyze.analyze:analyze_flows"),
    Method("analyze", "analyze", _PAIRS, "methods.analyze.analyze:analyze_pairs"),
    Method("settle", "", _FLOWS, "deterministic.settle:settle"),
    Method("settle", "", _PAIRS - {"rates by the partners' ages"}, "deterministic.pairs.equilibrium:settle_pairs"),
    Method(
        "master",
        "predict",
        _MARKOV | _GROUPS | _MODIFIERS | {"Erlang durations"},
        "deterministic.master.master:solve_master",
        ("a kept age", "initial ages", *_MODIFIERS),
        "master_obstacle",
    ),
    Method("linear-noise", "predict", _FLOWS, "deterministic.linear_noise.expansion:expand"),
    Method(
        "time-shift",
        "predict",
        _FLOWS - {"forcing"},
        "deterministic.linear_noise.time_shift:shift_mean_field",
        (*_BIRTHS, *_HOST_AGE),
    ),
    Method(
        "final_size_distribution",
        "final_size_distribution",
        _MARKOV | _MODIFIERS | _COURSE_OF_INFECTION,
        "deterministic.master.final_size:final_size_law",
        ("a kept age", *_MODIFIERS),
        "final_size_obstacle",
    ),
    Method(
        "sakino",
        "",
        _MARKOV | _COURSE_OF_INFECTION,
        "deterministic.master.sakino_equation:sakino_approximation",
        ("a kept age", "initial ages", "branches"),
        "sakino_obstacle",
    ),
)

_TITLES = {
    "master": "The master equation",
    "time-shift": "The time shift",
    "linear-noise": "The linear-noise approximation",
    "renewal": "The renewal solver",
    "settle": "`r0` or a start from an equilibrium",
}


def names(function: str) -> tuple[str, ...]:
    """Return the values of a call's `method`, besides "auto"."""
    return tuple(dict.fromkeys(method.name for method in METHODS if method.function == function))


def supporting(system: System) -> dict[str, Method]:
    """Return, by name, the methods that support all of a system's features."""
    return {method.name: method for method in METHODS if features(system).keys() <= method.supports}


def applies(name: str, system: System) -> bool:
    """Say whether a method supports a system's features, and has no obstacle in how they are combined."""
    method = supporting(system).get(name)
    return method is not None and not (method.obstacle and method.load(method.obstacle)(system))


def require(name: str, system: System) -> Method:
    """Return the row of a method that takes a system, or refuse the system and name the methods that would take it."""
    able, used = supporting(system), features(system)
    if name in able:
        return able[name]
    nearest = max((row for row in METHODS if row.name == name), key=lambda row: len(row.supports & used.keys()))
    feature, place = next(item for item in used.items() if item[0] not in nearest.supports)
    sure = [row for row in able.values() if row.obstacle or used.keys().isdisjoint(row.in_part)]
    sure = [row for row in sure if row.function and applies(row.name, system)]
    alike = [row.call for row in sure if row.function == nearest.function]
    unlike = [row.function + "()" for row in sure if row.name in ("exact", "pde") and row.function != nearest.function]
    others = [*alike[:1], *unlike][:2]
    remedy = f"Use {' or '.join(others)}." if others else "No method takes this model as it is. Leave that part out."
    if name == "settle":  # Every call settles a scenario first, so no other would help.
        remedy = "Give the rates and the initial counts as numbers, without `r0` or an equilibrium."
    user = f"{place} has" if place else "the model has"
    raise ScenarioError(f"{_TITLES.get(name, nearest.call)} does not apply: {user} {feature}. {remedy}")
