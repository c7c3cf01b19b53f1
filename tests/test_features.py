"""Every feature under every method is refused, or agrees with an independent answer.

Here several features share a model. `python -m validation features` tries each alone, with more runs.
"""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import pytest

import sakino
from sakino import study
from sakino.methods import table
from sakino.model.features import FEATURES, features
from sakino.model.flows import InfectionFlow
from sakino.model.pairs import PairSystem
from support.checks import LEVEL
from support.features import CHECKS, MODELS, Case, effect, trial

TOGETHER = {
    "staged": ("Erlang durations", "initial ages", "branches", "mass action"),
    "grouped": ("states and flows", "groups", "contacts between groups", "forcing", "crowding"),
    "infection age": (
        "durations that are neither exponential nor Erlang",
        "fixed or discrete durations",
        "infectivity by age",
    ),
    "host age": ("a kept age", "susceptibility by age"),
    "banded": ("contacts between bands of age",),
    "open": ("births or arrivals", "fertility by age"),
    "pairs": ("pairs", "infection within pairs"),
    "aged pairs": ("rates by the partners' ages",),
}
shared_case = cache(lambda model: Case(*TOGETHER[model]))


def test_every_feature_has_a_model_and_every_method_a_check():
    assert sorted(sum(TOGETHER.values(), ())) == sorted(MODELS) == sorted(FEATURES)
    assert set(CHECKS) == {row.name for row in table.METHODS} - {"ode", "sakino"}  # Users cannot ask for these.


@pytest.mark.parametrize(("model", "name"), [(model, name) for model in TOGETHER for name in TOGETHER[model]])
def test_a_model_uses_its_feature_and_ignoring_it_would_show(model, name):
    assert name in features(Case(name).system) and name in features(shared_case(model).system)
    assert effect(shared_case(model), name) > 0.05


@pytest.mark.parametrize("method", CHECKS)
@pytest.mark.parametrize("model", TOGETHER)
def test_a_method_refuses_a_model_or_agrees_with_an_independent_answer(model, method):
    p = trial(method, shared_case(model))
    assert p is None or p > LEVEL


@pytest.mark.parametrize("method", [name for name in CHECKS if name != "settle"])
def test_a_check_fails_a_method_that_ignores_a_feature(method):
    """The method is given the model without branches, and the exact runs are of the one with them."""
    case, right = Case("branches", ignored="branches"), Case("branches")

    def simulate(scenario, runs, **options):
        if "method" not in options:
            scaling = {"scaled": scenario.to_dict().get("scaled")}
            scenario = sakino.load(right.scenario(scenario.times).to_dict() | scaling)
        return right.simulate(scenario, runs, **options)

    case.simulate = simulate
    assert trial(method, case) < LEVEL


@dataclass(frozen=True, eq=False, kw_only=True)
class _InfectionWithFeedback(InfectionFlow):
    feedback: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _PairsWithFeedback(PairSystem):
    feedback: float = 0.0


_QUICK = {"runs": 10, "seed": 1, "n_jobs": 1}
CALLS = {
    **{f"solve {name}": partial(sakino.solve, method=name) for name in ("auto", *table.names("solve"))},
    **{f"simulate {name}": partial(sakino.simulate, method=name, **_QUICK) for name in table.names("simulate")},
    **{f"predict {name}": partial(sakino.predict, method=name) for name in ("auto", *table.names("predict"))},
    "analyze": sakino.analyze,
    "final_size_distribution": sakino.final_size_distribution,
    "compare": partial(sakino.compare, **_QUICK),
    "size": partial(study.size, **_QUICK),
    "step": partial(study.step, **_QUICK),
    "sweep": lambda scenario: study.sweep([scenario, scenario.scaled(2)], **_QUICK),
    "contrast": lambda scenario: study.contrast(scenario, scenario.scaled(2), **_QUICK),
}


@pytest.fixture(params=["a row of FEATURES", "a field that nobody listed"])
def feedback(request, monkeypatch):
    """Add a feature to model/ alone. Every model of infection or of pairs that is then read uses it."""
    if request.param == "a row of FEATURES":
        monkeypatch.setitem(FEATURES, "feedback", ((InfectionFlow, PairSystem), lambda part: True))
    else:
        monkeypatch.setattr("sakino.model.reading.flows.InfectionFlow", partial(_InfectionWithFeedback, feedback=1.0))
        monkeypatch.setattr("sakino.model.reading.pairs.PairSystem", partial(_PairsWithFeedback, feedback=1.0))


@pytest.mark.parametrize("call", CALLS)
def test_a_feature_added_to_the_model_alone_is_refused_by_every_call(feedback, call):
    with pytest.raises(sakino.ScenarioError, match=r"does not apply: infection\[1\] has `?feedback"):
        CALLS[call](Case("states and flows").small)
    with pytest.raises(sakino.ScenarioError, match=r"pairs|feedback"):
        CALLS[call](Case("infection within pairs").small)


def test_a_feature_added_to_the_model_alone_is_refused_by_every_row(feedback):
    assert not table.supporting(Case("states and flows").system) and not table.supporting(Case("pairs").system)
    with pytest.raises(sakino.ScenarioError, match=r"`r0`.* does not apply: infection\[1\] has `?feedback"):
        sakino.solve(Case("states and flows").scenario(r0=2))


@pytest.mark.parametrize("row", table.METHODS, ids=lambda row: row.name)
def test_a_row_names_only_features_and_code_that_exist(row):
    assert set(row.in_part) <= row.supports <= set(FEATURES)
    assert callable(row.load()) and callable(row.load(row.obstacle))


_OF_AGE = {
    *("Erlang durations", "durations that are neither exponential nor Erlang", "fixed or discrete durations"),
    *("infectivity by age", "susceptibility by age", "fertility by age", "contacts between bands of age"),
}
DECLINED = {"renewal": {"susceptibility by age"}, "ode": _OF_AGE}
"""The features for which the choice of a mean-field solver passes one over, without asking the table."""
USES = {
    "analyze": ("pde", "renewal", "ode"),
    "settle": ("pde", "renewal", "ode", "analyze"),
    "time-shift": ("linear-noise", "analyze"),
    "hybrid": ("leap",),
    "coupled": ("exact",),
}


@pytest.mark.parametrize(("caller", "called"), [(caller, called) for caller in USES for called in USES[caller]])
def test_a_method_supports_no_more_than_one_whose_code_it_calls(caller, called):
    own, other = (
        next(row.supports for row in table.METHODS if row.name == name and "states and flows" in row.supports)
        for name in (caller, called)
    )
    assert own - DECLINED.get(called, set()) <= other


def test_a_refusal_does_not_send_the_user_to_another_refusal():
    infected_by_age = Case("infection within pairs", "rates by the partners' ages").small
    with pytest.raises(sakino.ScenarioError, match="too many clocks"):
        sakino.solve(infected_by_age)
    for call in ("predict auto", "simulate leap", "solve renewal", "final_size_distribution"):
        with pytest.raises(sakino.ScenarioError, match=r'Use simulate\((method="exact")?\)\.$'):
            CALLS[call](infected_by_age)


def _support(name, feature):
    rows = [row for row in table.METHODS if row.name == name and feature in row.supports]
    return "no" if not rows else "in part" if feature in rows[0].in_part else "yes"


def test_the_manual_has_the_table_of_methods():
    listed = list(dict.fromkeys(row.name for row in table.METHODS if row.function))
    rows = [["feature", *(f"`{name}`" for name in listed)], ["---"] * (1 + len(listed))]
    rows += [[feature, *(_support(name, feature) for name in listed)] for feature in FEATURES]
    markdown = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    assert markdown in (Path(__file__).parents[1] / "docs" / "methods.md").read_text(encoding="utf-8"), markdown
