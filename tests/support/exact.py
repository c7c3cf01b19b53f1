"""The exact engine without the ensemble, and small models that use every part of the language between them."""

import sakino
from sakino import Birth, Infection, Transition
from sakino.model.scenario import resolved
from sakino.stochastic.gillespie.engine import ExactEngine
from sakino.stochastic.runtime.engine import Request
from support.scenarios import build, fixed, steps, uniform


def engine(scenario, **request):
    return ExactEngine(resolved(scenario), Request(**request))


def counts(scenario, runs, seed=1):
    """By column, (runs, times), with groups summed."""
    totals = engine(scenario).run(seed, 0, runs).counts.sum(axis=2)
    return {name: totals[:, :, column] for column, name in enumerate(scenario.columns)}


def _waning(strength):
    """Curves of age on both sides of an infection, forcing, a branch, and a forced hazard of age."""
    hump = {"law": "gamma", "mean": 1, "sd": 0.5, "total": 5 * strength}
    flows = [
        Infection("S", "I", by={"I": hump}, susceptibility="1 - exp(-age)", mixing="frequency", forcing="1 + sin(3*t)"),
        Transition("I", {"S": 0.7, "D": 0.3}, after={"law": "weibull", "shape": 2, "scale": 1.5}),
        Transition("I", "D", hazard="0.3 * age", forcing=steps([0, 1, 2], [0, 2, 0.5])),
        Transition("S", "S", hazard=0.2),
    ]
    return build(flows, {"S": {"count": 4, "ages": uniform(0, 3)}, "I": 2, "D": 0}, [1, 2, 3])


def _host_age(strength):
    """Bands of age, kept ages, a fixed life span, and crowded births to parents of some ages."""
    contacts = {"matrix": [[0.5, 3], [1, 0.2]], "bands": [0, 1]}
    flows = [
        Infection("S", "I", by={"I": 2 * strength}, mixing="frequency", contacts=contacts, keep_age=True),
        Transition("I", "S", hazard=0.5, keep_age=True),
        Transition(["S", "I"], after=fixed(3)),
        Birth("S", rate=0.3, by={"S": steps([0, 1, 2], [0, 2, 0]), "I": 0.4}, crowding="1 / (1 + P/4)"),
    ]
    return build(flows, {"S": {"count": 4, "ages": uniform(0, 3)}, "I": {"count": 2, "age": 0.5}}, [0.5, 1.5, 2.5])


def _groups(strength):
    """Lopsided contacts, rates by group, a changing denominator, atoms, and crowded deaths."""
    by = {"I": [2 * strength, f"{strength} * age"], "E": 0.2}
    mixing = {"mixing": "frequency", "contacts": {"matrix": [[0.2, 2], [1, 0.5]]}, "among": ["S", "E", "I"]}
    flows = [
        Infection("S", {"E": 0.6, "I": 0.4}, by=by, susceptibility=[1, 0.5], forcing=[1, "t"], **mixing),
        Transition("E", "I", after={"kind": "masses", "at": [0, 0.5], "values": [0.3, 0.7]}),
        Transition("I", "R", after=[uniform(0.5, 2), {"law": "exponential", "mean": 1}]),
        Transition(["S", "I"], hazard=0.02, crowding="P"),
    ]
    return build(flows, {"S": [3, 3], "E": [1, 0], "I": [0, 1], "R": 0}, [0.5, 1.5, 3], groups=["a", "b"])


MIXED = {"waning": _waning, "host age": _host_age, "groups": _groups}
"""Each makes a scenario, given a factor on its infectivity."""

SAKINO = sakino.load("sakino").replace(times=[0.25, 0.5, 1, 2, 60])


def _humped(strength):
    """Infectivity and susceptibility by age, forcing, a branch, and a stay that is not exponential."""
    by = {"I": f"{0.2 * strength} * min(age, 1)"}
    flows = [
        Infection("S", "I", by=by, susceptibility="1 - exp(-age)", mixing="mass-action", forcing="1 + sin(3*t) / 2"),
        Transition("I", {"S": 0.3, "R": 0.7}, after={"law": "weibull", "shape": 2, "scale": 4}),
    ]
    return build(flows, {"S": {"count": 9, "ages": uniform(0, 3)}, "I": 4, "R": 0}, [1, 2])


def _banded(strength):
    """Bands of age, kept ages, and a jump in crowding."""
    mixing = {"mixing": "frequency", "contacts": {"matrix": [[0.5, 1], [1, 0.2]], "bands": [0, 2]}}
    flows = [
        Infection("S", "I", by={"I": 0.7 * strength}, keep_age=True, **mixing),
        Transition("I", "R", hazard="0.05 * age", crowding=steps([0, 6], [1, 0.3]), among=["I"]),
    ]
    return build(flows, {"S": {"count": 9, "ages": uniform(0, 3)}, "I": {"count": 4, "age": 1}, "R": 0}, [1, 2])


def _grouped(strength):
    """Lopsided contacts, rates by group, atoms, and a law with an end."""
    mixing = {"mixing": "frequency", "contacts": {"matrix": [[0.2, 1], [0.8, 0.5]]}, "among": ["S", "E", "I"]}
    flows = [
        Infection("S", {"E": 0.4, "I": 0.6}, by={"I": [0.8 * strength, strength]}, susceptibility=[1, 0.7], **mixing),
        Transition("E", "I", after={"kind": "masses", "at": [0, 0.5], "values": [0.3, 0.7]}),
        Transition("I", "R", after=uniform(1, 4)),
    ]
    return build(flows, {"S": [5, 4], "E": 0, "I": [2, 2], "R": 0}, [1, 2], groups=["a", "b"])


BRIEF = {"humped": _humped, "banded": _banded, "grouped": _grouped}
"""Like `MIXED`, but without births, and with under one event a person in a unit of time."""
