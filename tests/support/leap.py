"""The leap and the hybrid without the ensemble, and the models that their checks share."""

import numpy as np
from scipy.linalg import expm

from sakino import Birth, Infection, Transition
from sakino.model.scenario import resolved
from sakino.stochastic.hybrid.engine import HybridEngine
from sakino.stochastic.runtime.engine import Request
from sakino.stochastic.tau_leap.engine import LeapEngine
from support.scenarios import GAMMA, build

ENGINES = (LeapEngine, HybridEngine)


def make(engine, scenario, step=None, **request):
    return engine(resolved(scenario), Request(**request), step)


def counts(engine, scenario, runs, step=None, seed=1):
    """By column, (runs, times), with groups summed."""
    totals = make(engine, scenario, step).run(seed, 0, runs).counts.sum(axis=2)
    return {name: totals[:, :, column] for column, name in enumerate(scenario.columns)}


def limit(scenario, step=None):
    """The leap's mean in an infinite population, as (times, columns)."""
    return make(LeapEngine, scenario, step).expected().sum(axis=1)


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def variance_errors(steps, runs):
    """The leap's relative error in the variance of adults, whose young mature at rate 1, after a time of 2."""
    flows = [Birth("young", by={"adult": 2}), Transition("young", "adult", hazard=1), Transition("adult", hazard=1.5)]
    scenario = build(flows, {"young": 0, "adult": 10**9}, [2])
    # The linear equations for the two means, the young's variance, the covariance, and the adults' variance.
    slopes = [[-1, 2, 0, 0, 0], [1, -1.5, 0, 0, 0], [1, 2, -2, 4, 0], [-1, 0, 1, -2.5, 2], [1, 1.5, 0, 2, -3]]
    variance = 1e9 * expm(2 * np.array(slopes))[4, 1]
    return [abs(counts(LeapEngine, scenario, runs, step)["adult"].var() / variance - 1) for step in steps]


def seasonal_seir(size):
    flows = [
        Infection("S", "E", by={"I": 0.5}, mixing="frequency", forcing="1 + 0.5 * cos(2 * pi * t / 20)"),
        Transition("E", "I", after={"law": "gamma", "mean": 2, "sd": 1}),
        Transition("I", "R", after=GAMMA),
    ]
    return build(flows, {"S": 9900, "E": 0, "I": 100, "R": 0}, np.arange(0, 61, 5)).scaled(size / 1e4)
