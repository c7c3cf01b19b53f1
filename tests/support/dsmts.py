"""Six cases of the Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson 2008).

Their true moments are worked out here, so that tests need no data. The first column is the species X.
"""

import numpy as np

import sakino
from support.scenarios import build

TIMES = np.arange(51.0)
BIRTH, DEATH, DECAY = 0.1, 0.11, 0.1
_FOUNDERS = {"001-01": 100, "001-04": 10, "001-07": 100}
_ARRIVALS = {"002-01": 1, "002-02": 10, "002-04": 1000}
CASES = (*_FOUNDERS, *_ARRIVALS)


def scenario(case):
    if case in _ARRIVALS:
        return build([sakino.Birth("X", rate=_ARRIVALS[case]), sakino.Transition("X", hazard=DECAY)], {"X": 0}, TIMES)
    sink = {"Sink": 0} if case == "001-07" else {}
    flows = [sakino.Birth("X", by={"X": BIRTH}), sakino.Transition("X", *sink, hazard=DEATH)]
    return build(flows, {"X": _FOUNDERS[case], **sink}, TIMES)


def moments(case):
    """The mean and variance of each state, as (times, states)."""
    if case in _ARRIVALS:
        mean = -_ARRIVALS[case] / DECAY * np.expm1(-DECAY * TIMES)[:, None]
        return mean, mean
    from scipy.linalg import expm

    # The linear equations for E X, E Sink, Var X, Cov(X, Sink) and Var Sink.
    r = BIRTH - DEATH
    slopes = np.array(
        [
            [r, 0, 0, 0, 0],
            [DEATH, 0, 0, 0, 0],
            [BIRTH + DEATH, 0, 2 * r, 0, 0],
            [-DEATH, 0, DEATH, r, 0],
            [DEATH, 0, 0, 2 * DEATH, 0],
        ]
    )
    solution = _FOUNDERS[case] * expm(TIMES[:, None, None] * slopes)[:, :, 0]
    states = 2 if case == "001-07" else 1
    return solution[:, [0, 1][:states]], solution[:, [2, 4][:states]]
