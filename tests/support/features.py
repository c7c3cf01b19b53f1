"""A small model for each feature, and for each method a check against an independent answer.

The exact engine is held to a plain simulator, or for pairs to the master equation. The other methods are held to the
exact engine. A check returns a p-value like those of `checks`, after the method's stated error is taken off the gap.
"""

import re
import warnings
from functools import cached_property, partial

import numpy as np
import pandas as pd

import sakino
from sakino import Birth, Infection, Transition
from sakino.methods import table
from sakino.model.features import features
from sakino.model.scenario import resolved
from support.checks import p_of_scores
from support.pairs import Staged, by_sex
from support.plain_batch import simulate_in_batch
from support.scenarios import build, fixed, steps, uniform

TIMES = [1, 2, 4]
LARGE = 250
"""The factor from 12 people to 3,000, among whom the infected pass the hybrid's threshold."""
BIAS = 2
"""People: the gap between the mean and the mean field, which does not grow with the population."""

_SIR = {"to": "I", "by": 1.2, "mixing": "frequency", "after": {"law": "exponential", "mean": 2}}
_ERLANG = {"after": {"law": "gamma", "mean": 2, "shape": 4}}
_GROUPS = {"groups": ["a", "b"]}
_OPEN = {"arrivals": 4, "death": 0.4}
_BANDS = {"matrix": [[0.2, 0.6], [2, 1.2]], "bands": [0, 1.5]}

MODELS = {
    "states and flows": ({"by": 0}, {"by": 1.2}),
    "Erlang durations": ({}, _ERLANG),
    "durations that are neither exponential nor Erlang": ({}, {"after": {"law": "lognormal", "mean": 2, "sd": 1}}),
    "fixed or discrete durations": ({}, {"isolation": fixed(2)}),
    "infectivity by age": ({}, {"by": steps([0, 0.5], [0.3, 1.5])}),
    "susceptibility by age": ({}, {"susceptibility": steps([0, 1.5], [0.3, 1])}),
    "a kept age": ({"after": None, "hazard": steps([0, 1], [0.1, 0.9]), "by": 2.2}, {"keep_age": True}),
    "initial ages": (_ERLANG, {"case_age": 0.6}),
    "branches": ({}, {"to": {"I": 0.75, "R": 0.25}}),
    "mass action": ({"by": 0.14}, {"mixing": "mass-action"}),
    "groups": (_GROUPS, {"susceptibility": [1, 0.4]}),
    "contacts between groups": (_GROUPS, {"contacts": {"matrix": [[0.3, 1.5], [0.4, 0.1]]}}),
    "contacts between bands of age": (_OPEN | {"keep_age": True, "ages": uniform(0, 3)}, {"contacts": _BANDS}),
    "births or arrivals": ({"death": 0.4, "by": 2.2}, _OPEN),
    "fertility by age": (_OPEN | {"by": 2.2, "fertility": 0.25}, {"fertility": steps([0, 1.5], [0, 0.25])}),
    "forcing": ({}, {"forcing": steps([0, 1.5], [1.8, 0.9])}),
    "crowding": ({}, {"crowding": "1 / (1 + P/6)"}),
    "pairs": ({"pairs": True, "forms": 0}, {"forms": 1.5}),
    "infection within pairs": ({"pairs": True, "transmission": 0}, {"transmission": 0.4}),
    "rates by the partners' ages": ({"pairs": True}, {"by_age": 0.3}),
}
"""By feature: the settings of a model in which it is ignored, and the change that brings it in."""


def _flows(keys, times, **top):
    infection = {key: keys.get(key) for key in ("mixing", "susceptibility", "contacts", "keep_age", "forcing")}
    flows = [
        Infection("S", keys["to"], by={"I": keys["by"]}, **infection),
        Transition("I", "R", after=keys["after"], hazard=keys.get("hazard"), crowding=keys.get("crowding"), among="I"),
    ]
    if "isolation" in keys:
        flows.append(Transition("I", "R", after=keys["isolation"], name="isolated"))
    if "death" in keys:
        flows.append(Transition(["S", "I", "R"], hazard=keys["death"]))
    if "arrivals" in keys:
        flows.append(Birth("S", rate=keys["arrivals"], by={"S": keys["fertility"]} if "fertility" in keys else None))
    s, i = ([5, 4], [2, 1]) if "groups" in keys else (9, 3)
    initial = {"S": {"count": s, "ages": keys.get("ages")}, "I": {"count": i, "age": keys.get("case_age")}, "R": 0}
    return build(flows, initial, times, groups=keys.get("groups"), **top)


def _pairs(keys, times, start=0, **rates):
    """Everyone starts at age 2, beyond the step in `by_age`."""
    forms = keys.get("forms", 1.5)
    if "by_age" in keys:
        forms = {"rate": forms, "male_age": steps([0, 1], [1, keys["by_age"]])}
    pairs = {"marriage": "harmonic", "forms": forms, "splits": 0.8, "dies": 0.1} | rates
    initial = {"singles": {"count": by_sex(3, 4), "age": 2}, "pairs": start}
    if "transmission" in keys:
        pairs |= {"acts": 4, "transmission": keys["transmission"], "aids": 0.1}
        initial["infected"] = by_sex(1, 0)
    return sakino.load({"pairs": pairs, "initial": initial, "run": {"times": times}})


class Case:
    """The model that has these features, with the exact runs that its checks share. `effort` multiplies all runs."""

    def __init__(self, *names, ignored=None, effort=1):
        self.names, self.effort, self.keys = names, effort, dict(_SIR)
        for part in [MODELS[name][0] for name in names] + [MODELS[name][1] for name in names]:
            self.keys |= part
        if ignored:
            without, change = _SIR | MODELS[ignored][0], MODELS[ignored][1]
            self.keys = {key: value for key, value in self.keys.items() if key not in change}
            self.keys |= {key: without[key] for key in change if key in without}
        self.is_of_pairs = "pairs" in self.keys
        self.small = self.scenario()
        self.large = self.small.scaled(LARGE)
        self.system = resolved(self.small)

    def scenario(self, times=TIMES, **keys):
        return (_pairs if self.is_of_pairs else _flows)(self.keys, times, **keys)

    def simulate(self, scenario, runs, seed=1, **options):
        return sakino.simulate(scenario, runs=runs * self.effort, seed=seed, n_jobs=1, outcomes=False, **options)

    @cached_property
    def small_runs(self):
        return self.simulate(self.small, 10_000)

    @cached_property
    def large_runs(self):
        return self.simulate(self.large, 600)


def effect(case, name):
    """The most by which ignoring a feature moves the mean field of a state, as a share of the population."""
    others = (case, Case(*case.names, ignored=name))
    used, ignored = (sakino.solve(one.small, tolerance=1e-2).counts[list(case.small.states)] for one in others)
    return float((used - ignored).abs().max().max()) / case.system.population


def trial(method, case):
    """The p-value of a method's answer, or None if it rightly refuses the model. A wrong refusal fails an assertion."""
    row = table.supporting(case.system).get(method)
    if method == "coupled" and row is None:  # A contrast then gives its two sides the same seed, and says so.
        assert not sakino.study.contrast(case.small, case.small, runs=10, seed=1, n_jobs=1).coupled
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sakino.SakinoWarning)
            p = CHECKS[method](case)
    except sakino.ScenarioError as error:
        assert row is None or features(case.system).keys() & set(row.in_part), f"its row takes this model: {error}"
        is_helpful = method == "settle" or _names_another_method(str(error), method, case.system)
        assert is_helpful, f"it names no method that applies: {error}"
        return None
    assert row is not None, "its row does not take this model, and it gave an answer"
    return p


def _names_another_method(message, refused, system):
    remedy = message.partition(". ")[2]
    named = set(re.findall(r'method="([\w-]+)"', remedy))
    named |= {{"simulate": "exact", "solve": "pde"}[call] for call in re.findall(r"(simulate|solve)\b(?!\(m)", remedy)}
    return any(table.applies(name, system) for name in named - {refused})


def p_against(exact, mean, variance=None, *, runs=np.inf, mean_error=0.0, variance_error=0.0):
    """That these moments are those of an exact ensemble. If they are themselves from `runs` runs, say so."""
    low, high = exact.interval(of="variance", level=0.6827)
    parts = [(mean, exact.mean, mean_error, exact.standard_error)]
    if variance is not None:
        parts.append((variance, exact.variance, variance_error, (high - low) / 2))
    scores = []
    for given, known, error, noise in parts:
        noise = noise * np.sqrt(1 + exact.runs / runs) + 1 / min(runs, exact.runs)  # One event may go unseen.
        scores.append((np.maximum((given - known).abs() - error, 0) / noise).loc[given.index, given.columns])
    return p_of_scores(scores)


def _exact(case):
    frame = partial(pd.DataFrame, index=case.small_runs.mean.index)
    if case.is_of_pairs:
        chain = _markov_chain(case.keys)
        states = chain.scenario(TIMES).states
        shared = [state for state in states if state in case.small.states]
        return p_against(case.small_runs, *(frame(part, columns=states)[shared] for part in chain.moments(TIMES)))
    plain = simulate_in_batch(case.system, 1500 * case.effort, ceiling=3.5 if "contacts" in case.keys else 2.5).sum(
        axis=2
    )
    moments = (frame(part, columns=case.small.columns) for part in (plain.mean(axis=0), plain.var(axis=0, ddof=1)))
    return p_against(case.small_runs, *moments, runs=len(plain))


def _markov_chain(keys):
    closed = {"retires": (0, 0), "recruits": (0, 0), "births": 0, "dies": ((1, 0.1),) * 2, "aids": ((1, 0.1),) * 2}
    start = {"susceptible": (3, 4), "infected": (int("transmission" in keys), 0), "pairs": 0}
    forms = keys.get("forms", 1.5) * keys.get("by_age", 1)
    return Staged(forms=forms, transmission=(keys.get("transmission", 0),) * 2, **closed, **start)


def _stepped(method, case):
    """The errors allowed are the default tolerances of `study.step`."""
    runs = case.simulate(case.large, 400, seed=2, method=method)
    errors = {"mean_error": 0.005 * runs.mean.max(), "variance_error": 0.05 * runs.variance.max()}
    return p_against(case.large_runs, runs.mean, runs.variance, runs=runs.runs, **errors)


def _coupled(case):
    """Against a baseline in which nothing happens, the difference has the model's own mean and variance."""
    still = build([Transition("Z", hazard=0)], {"Z": 1}, TIMES)
    found = sakino.study.contrast(still, case.small, runs=2000 * case.effort, seed=2, n_jobs=1)
    assert found.coupled
    mean, error = (part[list(case.small.columns)] for part in (found.difference, found.standard_error))
    return p_against(case.small_runs, mean, error**2 * found.runs, runs=found.runs)


def _mean_field(method, case):
    solution = sakino.solve(case.large, method, tolerance=1e-3)
    return p_against(case.large_runs, solution.counts, mean_error=solution.error + BIAS)


def _p_prediction(prediction, exact):
    order = prediction.next_order or 0.0
    mean_error = prediction.error + order * prediction.bias.abs().max()
    variance_error = prediction.variance_error + order * prediction.variance.max()
    return p_against(exact, prediction.mean, prediction.variance, mean_error=mean_error, variance_error=variance_error)


def _linear_noise(case):
    return _p_prediction(sakino.predict(case.large, "linear-noise", tolerance=2e-2), case.large_runs)


def _time_shift(case):
    few_cases = case.scenario([3, 6, 9]).scaled(LARGE, seeds="fixed")
    return _p_prediction(sakino.predict(few_cases, "time-shift", tolerance=2e-2), case.simulate(few_cases, 600))


def _final_size(case):
    law = sakino.final_size_distribution(case.small).attrs
    exact = case.simulate(case.scenario([100]), 10_000)
    left = (pd.DataFrame({"S": value}, exact.mean.index) for value in (9 - law["mean"], law["sd"] ** 2))
    return p_against(exact, *left)


def _analysis(case):
    """Where the runs end: at the final size, or with births at the endemic equilibrium. For pairs, the growth rate."""
    if case.is_of_pairs:
        growing = case.scenario([30, 40], births=0.8).scaled(1e12, seeds="fixed")
        rate = sakino.analyze(growing).growth_rate
        return _p_growth(growing, "infected" if "transmission" in case.keys else "population", rate)
    lasting = case.scenario([40]).scaled(LARGE)
    analysis, exact = sakino.analyze(lasting), case.simulate(lasting, 20)
    if "arrivals" in case.keys:
        expected = analysis.equilibria[-1].counts[list(lasting.states)].to_dict()
    else:
        expected = {"S": 9 * LARGE - analysis.final_size}
    return p_against(exact, pd.DataFrame(expected, exact.mean.index), mean_error=BIAS)


def _settled(case):
    """With `r0 = 1` a rare infection neither grows nor falls. From the pairing equilibrium, nor do the pairs."""
    if not case.is_of_pairs:
        return _p_growth(case.scenario([30, 40], r0=1).scaled(1e8, seeds="fixed"), "I", 0.0)
    exact = case.simulate(case.scenario([0, 1, 2], start="equilibrium", dies=0).scaled(LARGE, seeds="fixed"), 100)
    return p_against(exact, 0 * exact.mean[["pairs"]] + exact.mean["pairs"].iloc[0], mean_error=BIAS)


def _p_growth(scenario, column, rate):
    """1 if the mean field grows at this rate, to 1e-3, and else 0. Exact runs would need too many people."""
    early, late = sakino.solve(scenario, tolerance=1e-3).counts[column]
    return float(abs(np.log(late / early) / np.ptp(scenario.times) - rate) < 1e-3)


CHECKS = {
    "exact": _exact,
    "leap": partial(_stepped, "leap"),
    "hybrid": partial(_stepped, "hybrid"),
    "coupled": _coupled,
    "pde": partial(_mean_field, "pde"),
    "renewal": partial(_mean_field, "renewal"),
    "analyze": _analysis,
    "settle": _settled,
    "master": lambda case: _p_prediction(sakino.predict(case.small, "master"), case.small_runs),
    "linear-noise": _linear_noise,
    "time-shift": _time_shift,
    "final_size_distribution": _final_size,
}
