"""What the leap and the hybrid promise of any model."""

import pickle
import threading
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Birth, Infection, ScenarioError, Transition
from sakino.model.scenario import resolved
from sakino.stochastic.runtime.engine import Stopped
from sakino.stochastic.tau_leap import workspace
from support import exact
from support.checks import LEVEL, p_alike, p_mean
from support.exact import MIXED
from support.leap import ENGINES, counts, make
from support.scenarios import EXPONENTIAL, GAMMA, build, fixed, sir, steps, uniform

pytestmark = pytest.mark.parametrize("engine", ENGINES)

EDGES = np.array([0, 0.5, 2, np.inf])
SWITCHING = {name: model(1).scaled(400) for name, model in MIXED.items()} | {"markov": sir(EXPONENTIAL, times=[9, 60])}


@cache
def truth(name):
    return exact.engine(MIXED[name](1)).run(2, 0, 10_000).counts


@pytest.mark.parametrize("name", MIXED)
def test_the_exact_simulator_agrees_even_on_a_handful_of_people(engine, name):
    assert p_alike(make(engine, MIXED[name](1), 0.1).run(1, 0, 3000).counts, truth(name)) > LEVEL


def test_that_check_sees_a_wrong_infectivity(engine):
    assert p_alike(make(engine, MIXED["waning"](1.2), 0.1).run(1, 0, 3000).counts, truth("waning")) < LEVEL


@pytest.mark.parametrize("name", SWITCHING)
def test_a_run_depends_on_its_seed_and_number_alone(engine, name, monkeypatch):
    scenario = SWITCHING[name]
    plain = make(engine, scenario, 0.1)
    runs = plain.run(7, 0, 6).counts
    assert len({run.tobytes() for run in runs}) == 6
    monkeypatch.setattr(workspace.Workspace, "work_per_call", 100)
    assert (pickle.loads(pickle.dumps(plain)).run(7, 4, 2).counts == runs[4:]).all()
    ages = tuple((state, EDGES) for state in range(len(scenario.states)))
    batch = make(engine, scenario, 0.1, ages=ages, controls=True).run(7, 0, 6)
    assert (batch.counts == runs).all()
    assert (batch.ages.reshape(6, -1, len(ages), 3).sum(axis=3) == runs[..., : len(ages)].sum(axis=2)).all()


def test_controls_have_mean_zero_in_a_small_population(engine):
    controls = make(engine, MIXED["waning"](1).scaled(5), controls=True).run(1, 0, 1500).controls
    assert 40 <= controls.shape[1] <= 150
    assert p_mean(controls[:, (controls > 0.5).sum(axis=0) > 100], 0) > LEVEL


def test_controls_explain_nearly_all_the_variance(engine):
    batch = make(engine, sir().scaled(20), 0.5, controls=True).run(1, 0, 1000)
    infected, design = batch.counts[:, 2, 0, 1], np.column_stack([np.ones(1000), batch.controls])
    weights = np.linalg.lstsq(design[:700], infected[:700], rcond=None)[0]
    assert infected[700:].var() > 50 * (infected[700:] - design[700:] @ weights).var()


def test_a_trillion_people_and_a_step_far_too_large_give_sane_counts(engine):
    runs = counts(engine, sir(times=[0, 50, 100]).scaled(1e8), 10, step=1e3)
    assert (runs["S"] + runs["I"] + runs["R"] == 10**12).all()
    assert min(column.min() for column in runs.values()) >= 0


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        ([Birth("X", by={"X": 1})], "explodes"),
        ([Transition("X", "X", after=fixed(0))], "length zero"),
        ([Transition("X", "X", after=fixed(1), keep_age=True)], "length zero"),
        ([Birth("X", by={"X": 1e11}), Transition("X", hazard=1e11)], "such steps"),
    ],
)
def test_a_run_that_could_never_end_is_stopped(engine, flows, words):
    with pytest.raises(ScenarioError, match=words):
        counts(engine, build(flows, {"X": 5}, [100]), 1)


def test_a_run_that_would_take_hours_is_stopped(engine, monkeypatch):
    monkeypatch.setattr(workspace, "_PATIENCE", 1_000_000)
    with pytest.raises(ScenarioError, match="needs hours"):
        counts(engine, build([Birth("X", rate=1e4), Transition("X", hazard=1)], {"X": 10**4}, [5e9]), 1, step=0.1)


def test_part_of_a_person_is_refused(engine):
    with pytest.raises(ScenarioError, match="whole number"):
        make(engine, sir(i=0.3))


def test_a_long_run_can_be_told_to_stop(engine):
    stop = threading.Event()
    stop.set()
    with pytest.raises(Stopped):
        make(engine, sir(EXPONENTIAL), 1e-6).run(1, 0, 1, stop)


def test_simulate_takes_it(engine):
    method = engine.__name__.removesuffix("Engine").lower()
    ensemble = sakino.simulate(sir(), runs=20, seed=1, method=method, step=0.3, n_jobs=1)
    assert ensemble.step == pytest.approx(5 / 17)
    assert ensemble.path(3)["I"].tolist() == counts(engine, sir(), 4, 0.3)["I"][3].tolist()


_STATES = st.sampled_from("ABC")
_CURVES = st.sampled_from([0.5, 2, "age", steps([0, 1], [2, 0])])
_LAWS = st.sampled_from([fixed(1), uniform(0, 2), GAMMA, {"kind": "masses", "at": [0, 0.5], "values": [0.3, 0.7]}])
_FACTORS = {"forcing": st.just(steps([0, 1, 2], [1, 0, 3])), "crowding": st.just(steps([0, 9], [2, 0.5]))}
_MOVES = {"keep_age": st.booleans()} | _FACTORS
_TARGETS = st.one_of(_STATES, st.just({"A": 0.2, "B": 0.8}))
_BY = st.dictionaries(_STATES, _CURVES, min_size=1, max_size=2)
_CONTACTS = st.sampled_from([None, {"matrix": [[1, 0], [2, 1]]}])
_FLOWS = st.one_of(
    st.builds(Transition, _STATES, _TARGETS, hazard=_CURVES, **_MOVES),
    st.builds(Transition, _STATES, st.one_of(st.none(), _TARGETS), after=_LAWS),
    st.builds(
        Infection, _STATES, _TARGETS, by=_BY, mixing=st.just("frequency"), susceptibility=_CURVES, contacts=_CONTACTS
    ),
    st.builds(Infection, _STATES, _TARGETS, by=_BY, mixing=st.just("frequency"), **_MOVES),
    st.builds(Birth, _TARGETS, rate=st.just([1, 0]), by=st.just({"A": steps([0, 1], [0.3, 0])}), **_FACTORS),
)


@settings(max_examples=25)
@given(st.lists(_FLOWS, min_size=1, max_size=5), st.sampled_from([1, 150, 10**8]), st.sampled_from([0.13, 2]))
def test_people_are_conserved_in_any_model(engine, flows, size, step):
    start = {"A": [6 * size, 2], "B": {"count": [1, 3 * size], "ages": uniform(0, 3)}, "C": 0}
    scenario = build(flows, start, [0, 1, 3], groups=["g", "h"])
    batch = make(engine, scenario, step, ages=((2, EDGES),)).run(1, 0, 3)
    ends = [name.split("->") for name in scenario.columns[3:]]
    balance = np.array([[(state == target) - (state == source) for state in "ABC"] for source, target in ends])
    assert (batch.counts >= 0).all()
    assert (batch.counts[..., :3] == resolved(scenario).initial_counts + batch.counts[..., 3:] @ balance).all()
    assert (batch.ages.sum(axis=2) == batch.counts[..., 2].sum(axis=2)).all()
