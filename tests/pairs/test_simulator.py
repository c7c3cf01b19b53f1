import math
import pickle
import threading
from dataclasses import replace

import numpy as np
import pytest

import sakino
from sakino.model.scenario import resolved
from sakino.stochastic.pairs import engine as simulator
from sakino.stochastic.pairs.engine import PairEngine
from sakino.stochastic.runtime.engine import Request, Stopped
from support.checks import LEVEL, p_mean, p_variance
from support.pairs import MARRIAGES, Staged, by_sex, hiv, offspring, runs_of, two_sex
from support.scenarios import steps

FEW = Staged(susceptible=(1, 1), infected=(1, 0), pairs=1, recruits=(0, 0), births=0)
AGED_HIV = {
    "forms": 2,
    "splits": steps([0, 1], [3, 1]),
    "transmission": by_sex(steps([0, 0.5, 4], [0.08, 0.02, 0.04]), steps([0, 0.5], [0.05, 0.015])),
    "aids": {"law": "weibull", "shape": 2, "scale": 6},
    "dies": 0.02,
    "retires": 0.03,
}
AGED_COUPLES = {
    "forms": {"rate": 1, "male_age": steps([0, 4], [0, 1]), "age_gap": {"mean": 1, "sd": 3}},
    "splits": {"rate": steps([0, 2], [0.3, 0.1]), "bands": [0, 6], "matrix": [[1, 0.2], [2, 0.5]]},
    "births": {"rate": steps([0, 2], [1, 0.5]), "female_age": steps([0, 2, 10], [0, 1, 0])},
    "dies": by_sex(steps([0, 12], [0.02, 0.4]), {"at": [0, 14], "values": [0.01, 0.3], "between": "linear"}),
}


def mean_field(scenario):
    return sakino.solve(scenario, tolerance=3e-4).counts.to_numpy()


@pytest.mark.parametrize("marriage", MARRIAGES)
def test_five_people_against_the_master_equation(marriage):
    model, times = replace(FEW, marriage=marriage), [0.5, 3, 10]
    mean, variance = model.moments(times)
    sample = runs_of(model.scenario(times), 40_000)[:, :, : mean.shape[1]]
    assert p_mean(sample, mean, variance) > LEVEL
    assert p_variance(sample, variance) > LEVEL
    wrong = runs_of(replace(model, forms=1.1 * model.forms).scenario(times), 40_000)[:, :, : mean.shape[1]]
    assert p_mean(wrong, mean, variance) < LEVEL


def test_three_people_with_staged_laws_against_the_master_equation():
    staged = {"splits": (2, 1.6), "aids": ((2, 0.3), (2, 0.5)), "dies": ((2, 0.1), (1, 0.02))}
    model, times = replace(FEW, susceptible=(0, 0), **staged), [0.5, 3, 10]
    mean, variance = model.moments(times)
    assert p_mean(runs_of(model.scenario(times), 100_000)[:, :, : mean.shape[1]], mean, variance) > LEVEL


def test_many_people_against_the_ode():
    model, times = Staged(), [1, 5, 12]
    assert p_mean(runs_of(model.scenario(times).scaled(5), 50) / 5, model.solve(times)) > LEVEL


def test_a_whole_epidemic_with_rates_that_depend_on_age_against_the_mean_field():
    seeds = {"count": 300, "ages": {"law": "uniform", "low": 0, "high": 2}}
    scenario = hiv(
        {"susceptible": 2000, "infected": seeds, "pairs": {"count": 1000, "age": 0.5}}, [1, 5, 20], **AGED_HIV
    )
    sample = runs_of(scenario, 60)
    assert p_mean(sample, mean_field(scenario)) > LEVEL
    wrong = sakino.load(scenario.to_dict() | {"pairs": scenario.to_dict()["pairs"] | {"acts": 44}})
    assert p_mean(sample, mean_field(wrong)) < LEVEL


def test_couples_with_rates_that_depend_on_every_age_against_the_mean_field():
    ages = {"law": "uniform", "low": 0, "high": 12}
    initial = {"singles": {"count": 3000, "ages": ages}, "pairs": {"count": 500, "age": 2, "male": {"age": 8}}}
    scenario = two_sex(initial, [2, 8, 16], **AGED_COUPLES)
    sample = runs_of(scenario, 50)
    assert p_mean(sample, mean_field(scenario)) > LEVEL
    gap = AGED_COUPLES["forms"] | {"age_gap": {"mean": 0, "sd": 3}}
    assert p_mean(sample, mean_field(two_sex(initial, [2, 8, 16], **AGED_COUPLES | {"forms": gap}))) < LEVEL


def test_the_number_infected_by_one_new_case():
    transmission = by_sex(steps([0, 0.5, 2], [0.3, 0.1, 0]), steps([0, 2], [0.05, 0]))
    keys = {"forms": 3, "splits": steps([0, 0.25], [4, 2]), "acts": 10, "transmission": transmission}
    scenario = hiv({"susceptible": 10_000, "infected": 40}, [0, 7], **keys)
    found, (men, women) = sakino.analyze(scenario).pairs, offspring(scenario, 8, infected_by=5, generation=2)
    assert p_mean(men, found.r_male) > LEVEL
    assert p_mean(women, found.r_female) > LEVEL
    assert p_mean(men, found.r_female) < LEVEL


def test_those_past_the_end_of_a_law_leave_at_once_under_both_methods():
    initial = {"susceptible": 3, "infected": {"count": 2, "age": 9}, "pairs": {"count": 4, "age": 5}}
    ending = {"law": "uniform", "low": 1, "high": 2}
    scenario = hiv(initial, [0, 0.5], splits=ending, aids=ending)
    first = dict(zip(scenario.columns, runs_of(scenario, 1)[0, 0], strict=True))
    assert [first[name] for name in ("infected", "aids", "pairs", "splits", "single_male")] == [0, 4, 0, 4, 7]
    assert list(mean_field(scenario)[0]) == pytest.approx(list(first.values()))


def test_a_run_depends_on_its_seed_and_number_alone(monkeypatch):
    keys = AGED_HIV | {"recruits": 300}
    scenario = hiv({"susceptible": 50, "infected": 5}, np.linspace(0, 10, 11), **keys)
    runs = runs_of(scenario, 6)
    finer = resolved(scenario.replace(times=np.linspace(0, 10, 101)))
    engine = pickle.loads(pickle.dumps(PairEngine(finer, Request(ages=((1, np.array([0.0, 1.0])),)))))
    monkeypatch.setattr(simulator.Workspace, "work_per_call", 37)
    monkeypatch.setattr(simulator, "capacity_for", lambda heads: 1 << 14)
    np.testing.assert_array_equal(engine.run(1, 4, 1).counts[0, ::10, 0], runs[4])
    np.testing.assert_array_equal(runs_of(scenario.replace(times=[0, 1, 2, 3]), 6), runs[:, :4])
    assert len({run.tobytes() for run in runs}) == 6


def test_the_events_add_up_to_the_path(monkeypatch):
    monkeypatch.setattr(simulator, "_LOG_ROOM", 64)
    ensemble = sakino.simulate(Staged().scenario([0, 2]), runs=3, seed=5, n_jobs=1)
    events, last = ensemble.events(2), ensemble.path(2).iloc[-1]
    columns = ("formed", "splits", "infections", "births", "recruits", "deaths", "aids", "retirements")
    names = ("pairing", "split", "infection", "birth", "recruitment", "death", "aids", "retirement")
    assert list(events["event"].value_counts()[list(names)]) == list(last[list(columns)])
    assert len(events.query("event == 'infection' and sex == 'male'")) == last["infections_male"]
    assert events["time"].is_monotonic_increasing


def test_each_state_has_a_histogram_on_its_own_clock():
    initial = {"susceptible": {"count": 20, "age": 30}, "infected": {"count": 9, "age": 4}, "pairs": 10}
    scenario, edges = hiv(initial, [0, 2], dies=0.1), [0, 2.5, 10, math.inf]
    ensemble = sakino.simulate(scenario, runs=20, seed=1, n_jobs=1, ages=dict.fromkeys(scenario.states, edges))
    means = {state: ensemble.ages(state)[0] for state in scenario.states}
    for state, mean in means.items():
        np.testing.assert_allclose(mean.sum(axis=1), ensemble.mean[state])
    firsts = [list(means[state].iloc[0]) for state in ("susceptible", "infected_male", "pairs")]
    assert firsts == [[0, 0, 60], [0, 9, 0], [10, 0, 0]]


def test_an_empty_start_and_extinction_return_at_once():
    assert not runs_of(two_sex({"singles": 0}, [0, 1e6]), 2).any()
    assert runs_of(two_sex({"singles": 5}, [0, 1e6], births=0), 2)[:, -1, 0].tolist() == [0, 0]


def test_a_run_can_be_stopped():
    stop = threading.Event()
    stop.set()
    with pytest.raises(Stopped):
        PairEngine(resolved(hiv(times=[0, 1e6])), Request()).run(1, 0, 1, stop)


def test_an_explosion_stops_with_a_message(monkeypatch):
    engine = PairEngine(resolved(two_sex(forms=5, births=5)), Request())
    monkeypatch.setattr(simulator, "fits", lambda heads: heads < 1e5)
    with pytest.raises(sakino.ScenarioError, match="has grown to"):
        engine.run(1, 0, 1)


@pytest.mark.parametrize(
    ("scenario", "keys", "words"),
    [
        (hiv(), {"control_variates": True}, "control_variates"),
        (hiv({"susceptible": 0.3}), {}, "initial.susceptible"),
        (hiv({"susceptible": 1e12}), {}, "memory"),
        (hiv(forms=1e12, splits=1e12), {}, "events"),
    ],
)
def test_refusals(scenario, keys, words):
    with pytest.raises(sakino.ScenarioError, match=words):
        sakino.simulate(scenario, runs=100, n_jobs=1, **keys)
