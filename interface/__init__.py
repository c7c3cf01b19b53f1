"""Age-dependent epidemics: simulate them, solve their mean field, and measure the gap.

    scenario = sakino.load("gamma-sir")
    print(sakino.compare(scenario, runs=1000, seed=1))

The names in `__all__` are the whole public interface. Each is imported when it is first used, so that
importing the package, and the command's help, stay quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers, which do not run `__getattr__`
    from . import study as study
    from .comparison._analyze import Analysis as Analysis
    from .comparison._analyze import analyze as analyze
    from .comparison._back_calculate import BackCalculation as BackCalculation
    from .comparison._back_calculate import back_calculate as back_calculate
    from .comparison._compare import Comparison as Comparison
    from .comparison._compare import compare as compare
    from .comparison._final_size import final_size_distribution as final_size_distribution
    from .comparison._predict import Prediction as Prediction
    from .comparison._predict import predict as predict
    from .comparison._saving.folder import open_result as open_result
    from .comparison._simulate import Ensemble as Ensemble
    from .comparison._simulate import simulate as simulate
    from .comparison._solve import Solution as Solution
    from .comparison._solve import solve as solve
    from .model._errors import SakinoWarning as SakinoWarning
    from .model._errors import ScenarioError as ScenarioError
    from .model._load import load as load
    from .model._parts import Birth as Birth
    from .model._parts import Infection as Infection
    from .model._parts import Model as Model
    from .model._parts import Transition as Transition
    from .model._scenario import Scenario as Scenario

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
