"""Scenarios that between them use every part of the flow language, with counts of a few thousand."""

import numpy as np

import sakino
from sakino import Birth, Infection, Transition
from support.scenarios import fixed, steps, uniform

from .scenarios import FIXED, GAMMA, HUMP, WEIBULL, build, sir

DAYS = np.array([2.0, 5, 7, 10, 14, 20, 30])


def humped():
    return sir(WEIBULL, HUMP, s=1900, i=100, times=DAYS)


def fixed_period():
    return sir(FIXED, s=1900, i=100, times=DAYS)


def variable_susceptibility():
    return sakino.load("variable-susceptibility").replace(times=[0.02, 0.05, 0.1, 0.2, 0.3]).scaled(4)


def two_groups():
    flows = [
        Infection("S", "E", by={"I": 0.1}, mixing="frequency", contacts={"matrix": [[4, 1], [5, 3]]}),
        Transition("E", "I", after=[fixed(1.5), uniform(1, 3)]),
        Transition("I", "R", after=GAMMA),
    ]
    return build(flows, {"S": [1500, 400], "E": 0, "I": [40, 60], "R": 0}, DAYS, groups=["many", "few"])


def host_age():
    contacts = {"bands": [0, 4], "matrix": [[1.5, 0.4], [0.6, 0.8]]}
    flows = [
        Infection("S", "I", by={"I": 1.2}, mixing="frequency", contacts=contacts, keep_age=True),
        Transition("I", "R", hazard="0.4 + age / 20", keep_age=True),
        Transition(["S", "I", "R"], None, after=fixed(12)),
        Birth("S", rate=60, by={"R": steps([0, 5, 9], [0, 0.2, 0])}),
    ]
    initial = {"S": {"count": 1500, "ages": uniform(0, 12)}, "I": {"count": 150, "age": 3}, "R": 0}
    return build(flows, initial, [0.5, 1, 2, 4, 6, 9, 12])


def singular():
    period = {"law": "weibull", "shape": 0.6, "scale": 3}
    return sir(period, {"law": "gamma", "shape": 0.7, "scale": 5, "total": 3.5}, s=1900, i=100, times=DAYS)


def atoms():
    daily = {"kind": "masses", "at": [0, 1, 2, 3], "values": [0.2, 0.3, 0.4, 0.1]}
    flows = [
        Infection("S", {"E": 0.8, "R": 0.2}, by={"I": 0.9}, mixing="frequency"),
        Transition("E", "I", after=daily),
        Transition("I", {"R": 0.7, "S": 0.3}, after=fixed(4)),
        Transition("I", None, hazard=0.05),
    ]
    return build(flows, {"S": 1800, "E": 200, "I": 0, "R": 0}, [0, 1, 3, 5.5, 7, 10, 14, 20])


def seasons_and_crowding():
    flows = [
        Infection(
            "S",
            "I",
            by={"I": 4e-4},
            mixing="mass-action",
            forcing="1 + sin(t) / 2",
            crowding="2 / (1 + P / 300)",
            among=["I"],
        ),
        Transition("I", "R", after=GAMMA, forcing=steps([0, 8], [1, 2])),
        Transition("R", "S", after=uniform(2, 6)),
        Transition("S", None, hazard=0.02, crowding="(P / 2000) ** 2"),
        Birth("S", by={"S": 0.03}),
    ]
    return build(flows, {"S": 1900, "I": {"count": 100, "ages": uniform(0, 6)}, "R": 0}, DAYS)


def boosting():
    flows = [
        Infection("S", "I", by={"I": 0.6}, mixing="frequency", among=["S", "I"], susceptibility="1 - exp(-age / 4)"),
        Transition("S", "S", hazard=0.1),
        Transition("I", "S", after={"law": "lognormal", "mean": 4, "sd": 3}),
        Transition("I", "D", after=uniform(6, 9), keep_age=True),
        Transition("D", None, after=fixed(8)),
    ]
    return build(flows, {"S": {"count": 1800, "age": 5}, "I": {"count": 200, "ages": uniform(0, 10)}, "D": 0}, DAYS)


DEMANDING = (
    humped,
    fixed_period,
    variable_susceptibility,
    two_groups,
    host_age,
    singular,
    atoms,
    seasons_and_crowding,
    boosting,
)
