"""Age-dependent epidemics: simulate them, solve their mean field, and measure the gap.

    scenario = sakino.load("gamma-sir")
    print(sakino.compare(scenario, runs=1000, seed=1))

The names in `__all__` are the whole public interface. Each is imported when it is first used, so that
importing the package, and the command's help, stay quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

_HOMES = {
    "Birth": "model._parts",
    "Infection": "model._parts",
    "Model": "model._parts",
    "Transition": "model._parts",
    "Scenario": "model._scenario",
    "ScenarioError": "model._errors",
    "SakinoWarning": "model._errors",
    "load": "model._load",
    "solve": "comparison._solve",
    "Solution": "comparison._solve",
    "simulate": "comparison._simulate",
    "Ensemble": "comparison._simulate",
    "compare": "comparison._compare",
    "Comparison": "comparison._compare",
    "analyze": "comparison._analyze",
    "Analysis": "comparison._analyze",
    "predict": "comparison._predict",
    "Prediction": "comparison._predict",
    "final_size_distribution": "comparison._final_size",
    "back_calculate": "comparison._back_calculate",
    "BackCalculation": "comparison._back_calculate",
    "open_result": "comparison._saving.folder",
}

__all__ = sorted([*_HOMES, "study"])


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sakino")
    if name == "study":
        return import_module(".study", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'sakino' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
