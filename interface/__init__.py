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
    from .comparison.compare.compare import compare as compare
    from .comparison.compare.result import Comparison as Comparison
    from .methods.analyze.analyze import analyze as analyze
    from .methods.analyze.result import Analysis as Analysis
    from .methods.back_calculate.back_calculate import BackCalculation as BackCalculation
    from .methods.back_calculate.back_calculate import back_calculate as back_calculate
    from .methods.final_size import final_size_distribution as final_size_distribution
    from .methods.predict.predict import predict as predict
    from .methods.predict.result import Prediction as Prediction
    from .methods.simulate.result import Ensemble as Ensemble
    from .methods.simulate.simulate import simulate as simulate
    from .methods.solve import Solution as Solution
    from .methods.solve import solve as solve
    from .model.errors import SakinoWarning as SakinoWarning
    from .model.errors import ScenarioError as ScenarioError
    from .model.load import load as load
    from .model.parts import Birth as Birth
    from .model.parts import Infection as Infection
    from .model.parts import Model as Model
    from .model.parts import Transition as Transition
    from .model.scenario import Scenario as Scenario
    from .reporting.folder import open_result as open_result

_HOMES = {
    "compare": "comparison.compare.compare",
    "Comparison": "comparison.compare.result",
    "analyze": "methods.analyze.analyze",
    "Analysis": "methods.analyze.result",
    "BackCalculation": "methods.back_calculate.back_calculate",
    "back_calculate": "methods.back_calculate.back_calculate",
    "final_size_distribution": "methods.final_size",
    "predict": "methods.predict.predict",
    "Prediction": "methods.predict.result",
    "Ensemble": "methods.simulate.result",
    "simulate": "methods.simulate.simulate",
    "Solution": "methods.solve",
    "solve": "methods.solve",
    "SakinoWarning": "model.errors",
    "ScenarioError": "model.errors",
    "load": "model.load",
    "Birth": "model.parts",
    "Infection": "model.parts",
    "Model": "model.parts",
    "Transition": "model.parts",
    "Scenario": "model.scenario",
    "open_result": "reporting.folder",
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
