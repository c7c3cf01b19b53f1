"""Back-calculation's intervals hold the true infections of simulated HIV epidemics about as often as they claim."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

import sakino

from ._check import Check

AIDS = {"law": "weibull", "shape": 2.4, "scale": 11}
EPIDEMICS = 60


def checks() -> Iterator[Check]:
    infectivity = {"at": [0, 0.25], "values": [2.0, 0.2], "between": "step"}
    flows = [
        sakino.Birth("S", rate=600),
        sakino.Transition("S", hazard=0.03),
        sakino.Infection("S", "I", by={"I": infectivity}, mixing="frequency"),
        sakino.Transition("I", after=AIDS),
    ]
    for years, stage in ((14, "while it grows"), (25, "past its peak")):
        scenario = sakino.Scenario(sakino.Model(flows), {"S": 19960, "I": 40}, np.arange(2 * years + 1) / 2)
        runs = sakino.simulate(scenario, runs=EPIDEMICS, seed=1)
        held = np.array([_held(runs.path(run)) for run in range(EPIDEMICS)])
        for name, shares in zip(("infections", "the last 3 years' infections", "incubating"), held.T, strict=True):
            error = shares.std(ddof=1) / np.sqrt(EPIDEMICS)
            figure = f"{shares.mean():.1%} ± {error:.1%} of 95% intervals hold the truth; at least 95% less 3 errors"
            yield Check(f"{name}, {stage}", figure, shares.mean() >= 0.95 - 3 * error)


def _held(path: pd.DataFrame) -> tuple[float, float, float]:
    steps = path.diff().iloc[1:]
    table = sakino.back_calculate(steps["I->"], AIDS).table
    infections = steps["S->I"].between(table["infections_lower"], table["infections_upper"])
    incubating = path["I"].iloc[1:].between(table["incubating_lower"], table["incubating_upper"])
    return infections.mean(), infections.iloc[-6:].mean(), incubating.mean()
