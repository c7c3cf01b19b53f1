"""Laws, dates, labels and `among` are read as they were meant, or the user is told."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sakino
from sakino import Infection, SakinoWarning, ScenarioError, Transition
from sakino.methods.settle import scenario_warnings
from sakino.model.load import example_paths, reopened
from sakino.model.scenario import resolved
from support.scenarios import build

pytestmark = pytest.mark.filterwarnings("error")

RECOVERY = Transition("I", "R", hazard=0.2)
PEOPLE = {"S": 9980, "I": 20, "R": 0}
CROWDING = {"at": [0, 500], "values": [1, 0.7], "between": "step"}


def law(after):
    return resolved(build([Transition("A", after=after)], {"A": 1}, [0, 20])).transitions[0].law[0]


def histogram(counts):
    return stats.rv_histogram((counts, np.arange(len(counts) + 1.0)), density=False)


def test_a_histogram_keeps_its_gap():
    assert law(histogram([10, 40, 25, 0, 0, 0, 0, 0, 0, 25])).cdf([3, 9]) == pytest.approx(0.75, abs=1e-12)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 0, 1, 7, 300]), min_size=1, max_size=12).filter(any), st.floats(0, 3))
def test_any_histogram_has_its_own_cdf(counts, shift):
    known, ages = histogram(counts)(loc=shift), np.linspace(0, 16, 777)
    assert law(known).cdf(ages) == pytest.approx(known.cdf(ages), abs=2e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.truncate(stats.Normal(mu=5, sigma=2), lb=0),
        lambda: stats.truncnorm(-3.1 / 1.5, np.inf, loc=3.1, scale=1.5),
        lambda: stats.exp(stats.Normal(mu=1, sigma=0.5)),
        lambda: stats.Mixture([stats.Uniform(a=1, b=2), stats.Uniform(a=5, b=6)], weights=[0.3, 0.7]),
        lambda: stats.norm(10, 1),
        lambda: stats.poisson(4, loc=0.1),
        lambda: stats.nbinom(5, 0.5, 0.1),
        lambda: stats.rv_discrete(values=([0.5, 1.7, 3.3], [0.2, 0.3, 0.5]))(loc=0.1),
    ],
)
def test_scipys_laws_have_their_own_cdf(make):
    known, ages = make(), np.linspace(0.0123, 20, 501)
    assert law(known).cdf(ages) == pytest.approx(known.cdf(ages), abs=1e-8)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy has no discrete laws of the new style")
def test_a_discrete_law_of_the_new_style():
    ours = law(stats.make_distribution(stats.poisson)(mu=4))
    assert ours.cdf(np.arange(20)) == pytest.approx(stats.poisson(4).cdf(np.arange(20)), abs=1e-8)


@pytest.mark.parametrize("known", [stats.hypergeom(30, 12, 6), stats.yulesimon(11)])
def test_discrete_laws_whose_cdf_holds_only_at_whole_numbers(known):
    assert law(known).mean == pytest.approx(known.mean(), rel=1e-9)


def test_a_law_that_is_not_its_own_cdf_is_refused():
    class Broken(stats.rv_discrete):
        def _pmf(self, k):
            return np.where(k == 1, 0.49, 0.5)

        def _cdf(self, k):
            return np.where(k < 2, 0.6, 1.0)

    with pytest.raises(ScenarioError, match="this law's cdf"):
        law(Broken(a=1, b=2)())


@pytest.mark.parametrize(
    ("after", "doubt"),
    [
        (stats.pareto(1.1), "tail is so heavy"),
        ({"kind": "masses", "at": [1, 2], "values": [0.5, 0.485]}, "sum to 0.985"),
        ({"kind": "density", "at": [0, 1, 2], "values": [0.3, 0.7, 0.4], "between": "step"}, "0.4, was not used"),
    ],
)
def test_mass_that_is_left_out_is_a_warning(after, doubt):
    with pytest.warns(SakinoWarning, match=doubt):
        law(after)


@pytest.mark.parametrize(
    "day",
    [
        "2020-03-16",
        "2020-3-16",
        "16/03/2020",
        "3/16/2020",
        "03/16/20",
        "2000-03-16",
        "2020-03",
        datetime.date(2020, 3, 16),
        pd.Timestamp(2020, 3, 16),
    ],
)
def test_a_date_is_not_worked_out_as_a_time(day):
    with pytest.raises(ScenarioError, match="a date, not a number"):
        build([Transition("A", hazard=1, forcing=CROWDING | {"at": [0, day]})], {"A": 1}, [0, 20])


@pytest.mark.parametrize(
    ("forcing", "times", "parameters"),
    [
        ("exp(-(t - 2020-03-16)^2)", [0, 9], None),
        (1, [0, 9], {"lockdown": "2020-3-16"}),
        (1, np.array(["2020-03-16"], "datetime64[ns]"), None),
        (pd.Series([1, 2], pd.date_range("2020-03-16", periods=2)), [0, 9], None),
    ],
)
def test_nor_is_a_date_anywhere_else(forcing, times, parameters):
    with pytest.raises(ScenarioError, match="a date, not a number"):
        build([Transition("A", hazard=1, forcing=forcing)], {"A": 1}, times, parameters=parameters)


def test_arithmetic_that_resembles_a_date_is_still_arithmetic():
    system = resolved(build([Transition("A", hazard="2/5/2000")], {"A": "2000-10-10"}, ["1/2000", "2020 - 3 - 16"]))
    assert (system.population, system.transitions[0].law[0].rate, *system.times) == (1980, 2e-4, 5e-4, 2001)


@pytest.mark.parametrize(("text", "value"), [("2000/10/10", 20), ("10/20/2000", 0.00025)])
def test_arithmetic_on_a_round_number_is_no_date(text, value):
    system = resolved(build([Transition("A", hazard=text)], {"A": 1}, [0, "2000/4"]))
    assert (system.transitions[0].law[0].rate, system.times[-1]) == (value, 500)


@pytest.mark.parametrize(("text", "value"), [("3/12/25", 0.01), ("2000-10-14", 1976), ("2020-10", 2010)])
def test_a_time_that_could_be_either_is_worked_out_with_a_warning(text, value):
    with pytest.warns(SakinoWarning, match="could be a date"):
        assert resolved(build([Transition("A", hazard=1)], {"A": 1}, [0, text])).times[-1] == value


def test_a_key_that_is_none_gets_no_hint():
    assert law({"law": "gamma", "mean": 5, "sd": 2, "median": None}).mean == pytest.approx(5)


def test_the_hint_for_a_median_gives_that_median():
    with pytest.raises(ScenarioError, match=r'Write meanlog = "log\(5\)"'):
        law({"law": "lognormal", "median": 5, "sdlog": 0.5})
    assert law({"law": "lognormal", "meanlog": "log(5)", "sdlog": 0.5}).quantile(0.5) == pytest.approx(5)


def test_a_state_in_a_formula_leads_to_crowding():
    with pytest.raises(ScenarioError, match=r'I is a state.*among = \["I"\] and a `crowding`'):
        build([Transition("I", "R", hazard="0.2 / (1 + I/200)")], PEOPLE, [0, 9])


def test_check_tells_an_age_from_a_duration():
    for keep_age, words in ((True, "at age: gamma"), (False, "after a time in I: gamma")):
        infection = Infection("S", "I", by={"I": 0.5}, mixing="frequency", keep_age=keep_age)
        recovery = Transition("I", "R", after={"law": "gamma", "mean": 5, "sd": 2})
        assert words in str(build([infection, recovery], PEOPLE, [0, 9]))


def test_check_says_where_r0_is_taken():
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), RECOVERY]
    assert "R0 = 2.5 at the start" in str(build(flows, PEOPLE, [0, 9], r0={"value": 2.5, "at": "start"}))
    assert "R0 = 2.5." in str(build(flows, PEOPLE, [0, 9], r0=2.5))


@pytest.mark.parametrize("rows", [["Old", "Young"], None])
def test_pandas_labels_are_matched_to_the_groups(rows):
    labels = ["Old", "Young"]
    contacts = {"matrix": pd.DataFrame([[4, 3], [2, 1]], rows, labels)}
    initial = {"S": pd.Series([10, 90], labels), "I": [1, 0]}
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency", contacts=contacts)]
    system = resolved(build(flows, initial, [0, 9], groups=["young", "old"]))
    assert system.initial_counts[:, 0].tolist() == [90, 10]
    assert system.infections[0].contacts.matrix.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("among", [["I"], ["I", "R"], ["S"]])
def test_an_among_for_crowding_that_sets_the_divisor_too(among):
    infection = Infection("S", "I", by={"I": 0.5}, mixing="frequency", crowding=CROWDING, among=among)
    with pytest.warns(SakinoWarning, match=r'among: .*divisor.*"mass-action"'):
        scenario = build([infection, RECOVERY], PEOPLE, [0, 9])
    assert "Warning: `among` sets the divisor" in str(scenario)
    assert "`among` sets the divisor" in scenario_warnings(scenario)[0]
    assert reopened(scenario.to_dict()) == scenario


def test_a_date_that_a_saved_result_took_for_a_number_still_opens():
    saved = {"initial": {"A": 1}, "transition": {"from": "A", "hazard": 1}, "run": {"until": "2020-03-16"}}
    assert reopened(saved).times[-1] == 2001


def test_a_divisor_that_can_be_meant_is_no_warning():
    keys = {"mixing": "frequency", "crowding": CROWDING, "among": ["S", "I"]}
    bites = [Infection("M", "W", by={"I": 0.3}, **keys), Infection("S", "I", by={"W": 0.3}, **keys)]
    assert "Warning" not in str(build([*bites, RECOVERY], PEOPLE | {"M": 500, "W": 0}, [0, 9]))
    build([Infection("S", "I", by={"I": 5e-5}, mixing="mass-action", crowding=CROWDING, among="I")], PEOPLE, [0, 9])
    for example in example_paths():
        sakino.load(example)


def test_scaling_that_rounds_the_initial_cases_away_says_so():
    with pytest.warns(SakinoWarning, match="no initial case"):
        sakino.load("covid").scaled(0.02)
