import pandas as pd
import pytest

import sakino
from sakino import Infection, Transition
from support.scenarios import EXPONENTIAL, FIXED, build, sir


@pytest.fixture(scope="module")
def markov():
    return sakino.predict(sir(EXPONENTIAL))


def test_the_tables_have_the_shape_of_every_other(markov):
    counts = sakino.solve(markov.scenario).counts
    pd.testing.assert_frame_equal(markov.mean_field, counts)
    pd.testing.assert_frame_equal(markov.mean - markov.bias, counts)
    for table in (markov.variance, markov.error, markov.variance_error):
        assert table.index.equals(counts.index) and table.columns.equals(counts.columns)
    assert (markov.major, markov.time_shift, markov.extinction_probability) == (None, None, None)


def test_the_population_needed_brings_the_bias_to_the_tolerance(markov):
    assert markov.population_needed(1e-3, "I") == pytest.approx(1e4 * 12.97056 / 2308.0978 / 1e-3, rel=1e-3)
    larger = sakino.predict(markov.scenario.scaled(markov.population_needed(1e-4) / 1e4))
    assert (larger.bias.abs().max() / larger.mean_field.max()).max() == pytest.approx(1e-4, rel=1e-2)


def test_a_fixed_period_adds_no_variance_of_its_own():
    shares = sakino.predict(sir(FIXED, times=[0, 8, 12]), tolerance=0.02).variance_shares("I")
    assert shares.iloc[0].isna().all()
    assert shares["S->I"].iloc[1:].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda one: one.distribution("I"), 'method="master"'),
        (lambda one: one.covariance("I", "i"), "Did you mean 'I'"),
        (lambda one: one.population_needed(-1), "above 0"),
        (lambda one: one.group("children"), "no such group"),
    ],
)
def test_what_a_prediction_lacks_is_refused(markov, ask, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        ask(markov)


def test_a_prediction_by_group_is_saved_and_opened(tmp_path):
    contacts = {"matrix": [[4, 1], [5, 3]]}
    flows = [
        Infection("S", "I", by={"I": 0.1}, mixing="frequency", contacts=contacts),
        Transition("I", "R", hazard=0.2),
    ]
    scenario = build(flows, {"S": [80000, 20000], "I": [0, 2], "R": 0}, [0, 10, 20, 30], groups=["a", "b"])
    prediction = sakino.predict(scenario)
    opened = sakino.open_result(prediction.save(tmp_path))
    assert opened.method == "time-shift" and "time shift" in repr(opened)
    pd.testing.assert_frame_equal(opened.major.group("b").variance, prediction.group("b").major.variance)
    pd.testing.assert_frame_equal(opened.group("a").mean + opened.group("b").mean, prediction.mean)
    assert opened.population_needed(0.01) == prediction.population_needed(0.01)
