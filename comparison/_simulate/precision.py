"""Running until the standard errors are small enough.

The number of runs grows in stages, each chosen from the errors of the last. So where it stops depends on the seed
alone, and the result is the same as if that number had been asked for.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from .ensemble import Ensemble

FIRST_RUNS = 128
_MARGIN = 1.1
_MOST_GROWTH = 4


def shortfall(ensemble: Ensemble, wanted: Mapping[str, float]) -> tuple[str, float]:
    """The column or outcome that is furthest from its precision, and its standard error over the one wanted."""
    errors = ensemble.standard_error.max(skipna=False)
    ratios = {
        name: (errors[name] if name in errors else ensemble.outcomes[name].sem()) / most
        for name, most in wanted.items()
    }
    ratios = {name: math.inf if math.isnan(ratio) else float(ratio) for name, ratio in ratios.items()}
    worst = max(ratios, key=ratios.__getitem__)
    return worst, ratios[worst]


def next_stage(runs: int, ratio: float) -> int:
    """Never a great leap: an early estimate of the error is rough, and control variates improve as they learn."""
    return math.ceil(runs * min(_MARGIN * ratio * ratio, _MOST_GROWTH))
