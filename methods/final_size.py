"""The call `final_size_distribution`."""

from __future__ import annotations

import math

import pandas as pd

from ..model.scenario import Scenario
from .settle import settled, warn_user
from .table import require


def final_size_distribution(scenario: Scenario) -> pd.Series:
    """Return the chance of each number of infections by the end of a closed epidemic, without the initial cases.

    It holds for any infectious period, infectivity profile and latent stages, and does not depend on the
    scenario's output times. Sizes up to 2,000 are exact. Larger ones follow the normal limit, and sizes of
    negligible chance above 2,000 are left out of the index. `attrs` holds `method`, `mean` and `sd`.
    """
    system = settled(scenario)
    law = require("final_size_distribution", system).load()(system)
    if law.warning:
        warn_user(law.warning)
    series = pd.Series(law.probabilities, index=pd.Index(law.sizes, name="infections"), name="probability")
    mean = float(law.probabilities @ law.sizes)
    series.attrs = {"method": law.method, "mean": mean, "sd": math.sqrt(law.probabilities @ (law.sizes - mean) ** 2)}
    return series
