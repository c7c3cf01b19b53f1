"""Scenarios that many tests start from, and the reference scenario's known values."""

from pathlib import Path

import numpy as np
import pytest

import sakino

GAMMA = {"law": "gamma", "mean": 5, "sd": 2.5}
EXPONENTIAL = {"law": "exponential", "mean": 5}
FIXED = {"law": "fixed", "value": 5}
WEIBULL = {"law": "weibull", "mean": 5, "sd": 2.5}
HUMP = {"law": "gamma", "mean": 3, "sd": 1.5, "total": 3.2}

# From the equivalent staged ODEs, their linear-noise covariance and their 1/N term, for 9900 + 100 people.
REFERENCE_TIMES = np.array([5, 10, 15, 20, 30])
REFERENCE = {
    "gamma": {
        "S": np.array([9054.209304, 5760.025105, 2407.978776, 1360.363867, 1073.523909]),
        "I": np.array([798.677872, 3004.244906, 3263.793971, 1340.512730, 82.362316]),
        "variance": np.array([6705.956, 32352.114, 11659.532, 12340.391, 230.366]),
        "bias": np.array([-0.66428, -12.14971, -1.01097, 8.13039, 1.01807]),
    },
    "markov": {
        "I": np.array([414.754304, 1321.689377, 2308.097800, 2097.276043, 712.865249]),
        "variance": np.array([2852.623, 20892.390, 11320.473, 6816.854, 3811.098]),
        "bias": np.array([-0.31680, -5.99409, -12.97056, -0.11256, 5.21689]),
    },
}

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="other people's data files are not beside the checkout")


def steps(at, values):
    return {"at": at, "values": values, "between": "step"}


def fixed(value):
    return {"law": "fixed", "value": value}


def uniform(low, high):
    return {"law": "uniform", "low": low, "high": high}


def sir(after=GAMMA, by=0.5, s=9900, i=100, times=(0, 5, 10, 15, 20, 30), mixing="frequency", **infection):
    flows = [
        sakino.Infection("S", "I", by={"I": by}, mixing=mixing, **infection),
        sakino.Transition("I", "R", after=after),
    ]
    return sakino.Scenario(sakino.Model(flows), {"S": s, "I": i, "R": 0}, times)


def build(flows, initial, times, **keys):
    return sakino.Scenario(sakino.Model(flows), initial, times, **keys)
