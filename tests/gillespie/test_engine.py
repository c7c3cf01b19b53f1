"""What the engine promises besides the law of a run."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sakino import Birth, Infection, ScenarioError, Transition, solve
from sakino.model.scenario import resolved
from sakino.stochastic.gillespie import plan, workspace
from sakino.stochastic.runtime.engine import Stopped
from support.checks import LEVEL, p_alike, p_mean
from support.exact import BRIEF, MIXED, counts, engine
from support.plain_batch import simulate_in_batch
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, HUMP, WEIBULL, build, fixed, sir, steps, uniform

MODELS = {name: make(1).scaled(60) for name, make in MIXED.items()}
MODELS |= {"markov": sir(EXPONENTIAL), "fixed": sir(FIXED), "humped": sir(WEIBULL, HUMP)}
each_model = pytest.mark.parametrize("scenario", MODELS.values(), ids=list(MODELS))
EDGES = np.array([0, 0.5, 2, np.inf])


@pytest.mark.parametrize("make", BRIEF.values(), ids=list(BRIEF))
def test_a_plain_simulator_agrees_in_mean_and_variance_and_rejects_a_twentieth_less_infectivity(make):
    """The validation holds the mixed models, with their births, to a slower one."""
    plain = simulate_in_batch(resolved(make(1)), 12_000, ceiling=1)
    right, wrong = (engine(make(strength)).run(1, 0, 60_000).counts for strength in (1, 0.95))
    assert p_alike(plain, right) > LEVEL > p_alike(plain.sum(axis=2), wrong.sum(axis=2))
    variance, common = right.var(axis=0), right.var(axis=0) > 0.05
    errors = ((right - right.mean(axis=0)) ** 2).var(axis=0) * (1 + len(plain) / len(right))
    squares = ((plain - plain.mean(axis=0)) ** 2)[:, common]
    assert p_mean(squares, variance[common], errors[common]) > LEVEL
    assert p_mean(squares, 1.1 * variance[common], errors[common]) < LEVEL


@pytest.mark.parametrize("name", ["host age", "groups"])
def test_a_large_population_follows_the_mean_field(name):
    large = MIXED[name](1).scaled(2000)
    sample, mean_field = engine(large).run(1, 0, 20).counts.sum(axis=2), solve(large, tolerance=1e-4).counts.to_numpy()
    assert p_mean(sample, mean_field, sample.var(axis=0) + 20) > LEVEL  # the mean field may be a head off


@each_model
def test_a_run_depends_on_its_seed_and_number_alone(scenario, monkeypatch):
    first = engine(scenario)
    whole = first.run(2**128, 0, 6).counts
    assert len({run.tobytes() for run in [*whole, *first.run(0, 0, 6).counts]}) == 12
    monkeypatch.setattr(workspace.Workspace, "work_per_call", 97)
    copy = pickle.loads(pickle.dumps(first))
    with ThreadPoolExecutor(3) as pool:
        apart = list(pool.map(lambda run: copy.run(2**128, run, 1).counts[0], range(5, -1, -1)))
    assert (whole == apart[::-1]).all()


@each_model
def test_neither_the_grid_nor_the_horizon_changes_a_run(scenario):
    coarse, fine = (
        engine(scenario.replace(times=times)).run(3, 0, 3).counts for times in ([1, 2.5], np.arange(1001) / 100)
    )
    assert (coarse == fine[:, [100, 250]]).all()


@each_model
def test_recording_changes_no_run_and_tells_the_same_story(scenario):
    plain, states = engine(scenario).run(4, 0, 3), range(len(scenario.states))
    recorded = engine(scenario, ages=tuple((state, EDGES) for state in states), controls=True).run(4, 0, 3)
    assert (recorded.counts == plain.counts).all()
    totals = plain.counts.sum(axis=2)
    assert (recorded.ages.reshape(3, -1, len(states), 3).sum(axis=3) == totals[:, :, states]).all()
    events = engine(scenario).events(4, 2)
    assert (np.diff(events["time"]) >= 0).all()
    for column, name in list(enumerate(scenario.columns))[len(states) :]:
        assert (
            events["time"][events["flow"] == name].searchsorted(scenario.times, "right") == totals[2, :, column]
        ).all()
    assert (events["from"] + "->" + events["to"] == events["flow"]).all()


def test_ages_that_no_rate_reads_are_still_kept_across_flows():
    flows = [Transition("A", "B", hazard=1, keep_age=True), Transition("B", hazard=0.5)]
    scenario = build(flows, {"A": {"count": 100, "ages": uniform(0, 4)}, "B": 0}, [1])
    ages = engine(scenario, ages=((1, np.array([0.5, 1, 2, 4.5])),)).run(1, 0, 2000).ages[:, 0]
    assert p_mean(ages, 200 * (np.exp(-0.5) - np.exp(-1)) * np.array([0, 1, 2.5]) / 4) > LEVEL


def test_point_masses_that_tie_fire_in_the_order_written_and_rows_come_just_after():
    flows = [
        Transition("A", "B", after=fixed(0.1)),
        Transition("B", "C", after=fixed(0.2), keep_age=True),
        Transition("B", "Z", after=fixed(0.2)),
        Transition("C", "D", after=fixed(0.2)),
        Transition("D", "E", after=fixed(0)),
    ]
    runs = counts(build(flows, {"A": 500, **dict.fromkeys("BCDEZ", 0)}, [0, 0.1, 0.299, 0.3]), 1)
    assert [runs[state][0].tolist() for state in "ABEZ"] == [[500, 0, 0, 0], [0, 500, 500, 0], [0, 0, 0, 500], [0] * 4]


@pytest.mark.parametrize(
    "keys", [{"after": fixed(2)}, {"after": uniform(1, 2)}, {"after": uniform(1, 2), "forcing": "t"}]
)
def test_those_past_the_end_of_a_law_have_left_by_the_first_row(keys):
    assert counts(build([Transition("A", **keys)], {"A": {"count": 9, "age": 3}}, [0, 1]), 1)["A->"].tolist() == [
        [9, 9]
    ]


def test_past_the_ends_of_two_laws_the_first_written_fires():
    flows = [Transition("A", "B", after=uniform(1, 5)), Transition("A", "C", after=uniform(1, 2))]
    assert counts(build(flows, {"A": {"count": 9, "age": 6}, "B": 0, "C": 0}, [0, 1]), 1)["B"].tolist() == [[9, 9]]


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize("after", [EXPONENTIAL, GAMMA])
def test_extinction_ends_a_run_at_once(start, after):
    runs = counts(sir(after, s=0, i=start, times=[0, 1e12]), 1000)
    assert (runs["R"] == [0, start]).all()


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        ([Birth("X", by={"X": 1})], "explodes"),
        ([Birth("X", by={"X": "2 * age"})], "explodes"),
        ([Transition("X", "X", after=fixed(0))], "length zero"),
        ([Transition("X", "X", after=fixed(1), keep_age=True)], "length zero"),
        ([Transition("X", "X", hazard=1e30)], "very short durations"),
    ],
)
def test_a_run_that_would_never_end_is_stopped(flows, words, monkeypatch):
    monkeypatch.setattr(workspace.Workspace, "work_per_call", 10_000)
    monkeypatch.setattr(plan, "_MOST_PEOPLE", 100_000)
    monkeypatch.setattr(workspace, "_PATIENCE", 1_000_000)
    with pytest.raises(ScenarioError, match=words):
        counts(build(flows, {"X": 5}, [100]), 1)


def test_a_run_that_cannot_fit_is_refused_before_it_starts():
    with pytest.raises(ScenarioError, match="hybrid"):
        engine(sir(i=10**12))
    with pytest.raises(ScenarioError, match="whole number"):
        engine(sir(i=0.3))


def test_memory_is_foreseen_from_the_course_of_the_epidemic():
    at_peak = 3.6e6 * workspace.BYTES_A_RECORD
    assert at_peak < engine(sir().scaled(1000)).memory < 1.25 * at_peak
    assert engine(sir(s=10**12, i=1, times=[5])).memory < 1e7
    with pytest.raises(ScenarioError, match="hybrid"):
        engine(sir(s=10**12, i=10**6, times=[100]))


def test_a_long_run_can_be_told_to_stop():
    stop = threading.Event()
    stop.set()
    with pytest.raises(Stopped):
        engine(sir(EXPONENTIAL).scaled(1e6)).run(1, 0, 1, stop)


_STATES = st.sampled_from("ABC")
_CURVES = st.sampled_from([0.5, 2, "age", steps([0, 1], [2, 0])])
_SHARED = st.fixed_dictionaries(
    {}, optional={"forcing": st.just(steps([0, 1, 2], [1, 0, 3])), "crowding": st.just(steps([0, 9], [2, 0.5]))}
)
_TARGETS = st.one_of(_STATES, st.just({"A": 0.2, "B": 0.8}))


@st.composite
def _flows(draw):
    source, to, shared = draw(_STATES), draw(_TARGETS), draw(_SHARED)
    by, keep_age = {draw(_STATES): draw(_CURVES)}, draw(st.booleans())
    mixing = draw(st.sampled_from(["frequency", "mass-action"]))
    contacts = draw(st.sampled_from([None, {"matrix": [[1, 0], [2, 1]]}]))
    return draw(
        st.sampled_from(
            [
                Transition(source, to, hazard=draw(_CURVES), keep_age=keep_age, **shared),
                Transition(source, after=draw(st.sampled_from([fixed(1), uniform(0, 2), GAMMA]))),
                Infection(
                    source,
                    to,
                    by=by,
                    mixing=mixing,
                    susceptibility=draw(_CURVES),
                    contacts=contacts,
                    keep_age=keep_age,
                    **shared,
                ),
                Birth(to, rate=[1, 0], by={source: steps([0, 1], [0.5, 0])}, **shared),
            ]
        )
    )


@settings(max_examples=25)
@given(st.lists(_flows(), min_size=1, max_size=5))
def test_people_are_conserved_in_any_model(flows):
    start = {"A": [6, 2], "B": {"count": [1, 3], "ages": uniform(0, 3)}, "C": 0}
    scenario = build(flows, start, [0, 1, 3], groups=["g", "h"])
    batch = engine(scenario, ages=((2, EDGES),)).run(1, 0, 10)
    balance = np.zeros((len(scenario.columns), 3), int)
    for column, name in list(enumerate(scenario.columns))[3:]:
        source, target = name.split("->")
        balance[column] = [(state == target) - (state == source) for state in "ABC"]
    assert (batch.counts >= 0).all()
    assert (batch.counts[..., :3] == resolved(scenario).initial_counts + batch.counts @ balance).all()
    assert (batch.ages.sum(axis=2) == batch.counts[..., 2].sum(axis=2)).all()
