import contextlib
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sakino
from sakino.model.scenario import resolved
from support.pairs import by_sex, hiv, two_sex
from support.scenarios import steps

FILE = """
[pairs]
marriage = "harmonic"
forms = 1.0
splits = 1.0
acts = 50
transmission = { at = [0, 10], values = [0.02, 0], between = "step" }
aids = 0.0
[initial]
susceptible = 5000
infected = 5
[run]
times = [0, 10, 20, 40, 60]
"""
VALUES = st.recursive(
    st.sampled_from([0, 1, 0.5, -1, 1e300, "age", "duration", "equilibrium", "harmonic", True, [0, 1], [[1]], None]),
    lambda inner: st.dictionaries(
        st.sampled_from(["male", "female", "rate", "male_age", "age_gap", "bands", "matrix", "count", "age", "ages"]),
        inner,
        max_size=3,
    ),
    max_leaves=4,
)


def counts(scenario):
    return [singles.count for singles in resolved(scenario).singles]


def test_a_file_and_a_dict_are_the_same_scenario(tmp_path):
    (tmp_path / "hiv.toml").write_text(FILE)
    scenario = sakino.load(tmp_path / "hiv.toml")
    assert scenario == hiv()
    assert scenario.columns[:3] == ("susceptible", "infected", "pairs")
    assert "10,010 people" in str(scenario)


def test_ways_of_saying_the_same():
    assert hiv(splits="1 + exp(-duration)") == hiv(splits="1 + exp(-age)")
    assert hiv(aids=by_sex(0.1, 0.1)) == hiv(aids=0.1)
    inside = {"count": by_sex(5, 6), "age": by_sex(1, 2)}
    outside = by_sex({"count": 5, "age": 1}, {"count": 6, "age": 2})
    assert hiv({"susceptible": 9, "infected": inside}) == hiv({"susceptible": 9, "infected": outside})


def test_python_objects_become_plain_data():
    ages = by_sex(stats.uniform(0, 50), stats.gamma(4, scale=5))
    forms = {"rate": 0.3, "male_age": lambda age: 1 / (1 + age), "bands": (0, 20), "matrix": ((1, 2), (3, 4))}
    scenario = two_sex({"singles": {"count": 9, "ages": ages}}, forms=forms, splits=stats.weibull_min(0.7))
    assert sakino.load(scenario.to_dict()) == scenario
    assert "rows are the male's" in str(scenario)


def test_scaling():
    scenario = hiv({"susceptible": by_sex(100, 200), "infected": by_sex(3, 1), "pairs": 10}, recruits=2)
    assert counts(scenario.scaled(10)) == [1000, 2000, 30, 10]
    assert counts(scenario.scaled(10, seeds="fixed")) == [1027, 2009, 3, 1]
    assert resolved(scenario.scaled(10)).recruits == (20, 20)
    assert resolved(scenario.scaled(10)).population == 3240
    with pytest.raises(sakino.ScenarioError, match="too few susceptibles"):
        scenario.scaled(0.01, seeds="fixed")


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"marriage": "harmonc"}, "pairs.marriage"),
        ({"marriage": None}, "pairs.marriage"),
        ({"forms": None}, "pairs.forms"),
        ({"forms": by_sex(1, 2)}, "pairs.forms"),
        ({"split": 1}, "pairs.split"),
        ({"splits": -1}, "pairs.splits"),
        ({"splits": {"law": "fixed", "value": 2}}, "pairs.splits"),
        ({"splits": {"rate": {"law": "uniform", "low": 0, "high": 2}, "male_age": "age"}}, "pairs.splits.rate"),
        ({"acts": None}, "pairs.acts"),
        ({"transmission": 2}, "pairs.transmission"),
        ({"transmission": by_sex(0.1, "0.1 * age")}, "pairs.transmission.female"),
        ({"transmission": steps([0, 1, 1.1], [0, 3, 0])}, "pairs.transmission"),
        ({"aids": {"male": 0.1}}, "pairs.aids.female"),
        ({"births": {"matrix": [[1]]}}, "pairs.births"),
        ({"boys": 1.5}, "pairs.boys"),
        ({"initial": {"S": 100}}, "initial.S"),
        ({"initial": {"infected": 1}}, "initial.susceptible"),
    ],
)
def test_bad_input_names_its_place(keys, place):
    with pytest.raises(sakino.ScenarioError, match=f"^{place}"):
        hiv(**keys)


@given(
    pairs=st.dictionaries(st.sampled_from(["forms", "splits", "births", "aids", "dies", "acts"]), VALUES, max_size=1),
    initial=st.dictionaries(st.sampled_from(["susceptible", "infected", "pairs"]), VALUES, max_size=1),
)
def test_any_input_gives_a_scenario_or_a_scenario_error(pairs, initial):
    with contextlib.suppress(sakino.ScenarioError):
        scenario = hiv({"susceptible": 10} | initial, **pairs)
        assert sakino.load(scenario.to_dict()) == scenario
        assert "Pairs:" in str(scenario)


def test_a_population_with_recruits_is_not_said_to_have_died_out():
    pairs = {"marriage": "harmonic", "forms": 1, "splits": 1, "dies": 1, "recruits": 0.1}
    scenario = sakino.load({"pairs": pairs, "initial": {"singles": 2}, "run": {"until": 10, "every": 5}})
    assert "was empty at time 10" in sakino.compare(scenario, runs=30, seed=1, n_jobs=1, tolerance=1e-3).summary


@pytest.mark.parametrize("model", [hiv, partial(two_sex, dies=steps([0, 20], [0.01, 0.05]))], ids=["hiv", "two-sex"])
def test_compared_saved_and_reopened(model, tmp_path):
    scenario = model(times=[0, 2, 4])
    comparison = sakino.compare(scenario, runs=30, seed=1, n_jobs=1, tolerance=1e-4)
    assert "no significant gap" in repr(comparison)
    reopened = sakino.open_result(comparison.analysis.save(tmp_path))
    assert repr(reopened) == repr(comparison.analysis)
    assert reopened.pairs.counts.equals(comparison.analysis.pairs.counts)
