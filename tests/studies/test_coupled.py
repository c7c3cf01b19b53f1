"""The coupled engine: each side has the exact law, and the sides agree for as long as the scenarios do."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Birth, Infection, Transition
from sakino.methods.simulate.engines import paired_engine
from sakino.model.scenario import resolved
from sakino.stochastic.coupled.paired import Both
from support import exact
from support.checks import LEVEL, p_alike, p_law, p_mean
from support.exact import MIXED
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, HUMP, WEIBULL, build, fixed, sir, steps, uniform

DAYS = [2, 5, 9.99, 15, 30]


def paired(first, second):
    return paired_engine(Both.of(resolved(first), resolved(second)), "exact", None)


def sides(first, second, runs, seed=1):
    """Each (runs, times, columns)."""
    return np.moveaxis(paired(first, second).run(seed, 0, runs).counts, 2, 0)


def exactly(scenario, runs):
    return exact.engine(scenario).run(2, 0, runs).counts.sum(axis=2)


@pytest.mark.parametrize("name", MIXED)
def test_each_side_has_the_law_of_the_exact_simulator(name):
    scenarios = MIXED[name](1.0), MIXED[name](1.3)
    coupled, plain = sides(*scenarios, 6000), [exactly(scenario, 6000) for scenario in scenarios]
    assert p_alike(coupled[0], plain[0]) > LEVEL
    assert p_alike(coupled[1], plain[1]) > LEVEL
    assert p_alike(coupled[0], plain[1]) < LEVEL


def test_the_final_size_has_its_known_law():
    scenario = sir(by=0.05, s=10, i=1, times=[200], mixing="mass-action")
    forced = sir(by=0.05, s=10, i=1, times=[200], mixing="mass-action", forcing=steps([0, 3], [1, 0.8]))
    chances = sakino.final_size_distribution(scenario).to_numpy()
    own, other = sides(scenario, forced, 20_000)[:, :, -1, 3]
    assert p_law(own, chances) > LEVEL
    assert p_law(other, chances) < LEVEL


def test_rates_are_neither_frozen_nor_stepped_over():
    rising = build([Birth("X", rate=1, forcing="t")], {"X": 0}, [10])
    pulse = build([Birth("X", rate=1, forcing=steps([0, 5, 5.1], [0, 50, 0]))], {"X": 0}, [10])
    first, second = sides(rising, pulse, 4000)[:, :, -1, 0]
    assert p_mean(first, 50, 50) > LEVEL
    assert p_mean(second, 5, 5) > LEVEL


def test_steady_routes_keep_the_law():
    contacts = {"matrix": [[0.2, 2], [1, 0.5]]}
    flows = [
        Infection("S", "I", by={"I": [1, 2]}, mixing="frequency", contacts=contacts, forcing=steps([0, 1], [1, 0.4])),
        Transition("I", after=uniform(0.5, 2)),
        Birth("S", rate=[2, 0], by={"S": 0.5}, crowding="1 / (1 + P/4)", forcing=steps([0, 2], [1, 0])),
    ]
    scenario = build(flows, {"S": [4, 3], "I": [0, 2]}, [0.5, 1.5, 3], groups=["a", "b"])
    assert p_alike(sides(scenario, scenario, 8000)[0], exactly(scenario, 8000)) > LEVEL


def test_a_proposal_rate_that_falls_and_rises_again_keeps_the_law():
    scenario = sir(EXPONENTIAL, HUMP, s=40, i=10, times=[4, 8, 12], forcing=steps([0, 1, 4], [4, 0.002, 3]))
    assert p_alike(sides(scenario, scenario, 3000)[0], exactly(scenario, 3000)) > LEVEL


def test_an_empty_or_dead_population_returns_at_once():
    dying, empty = (build([Transition("X", hazard=1)], {"X": count}, [0, 1e6]) for count in (5, 0))
    assert sides(dying, empty, 3)[:, :, :, 0].tolist() == [[[5, 0]] * 3, [[0, 0]] * 3]


def epidemic(infection=None, recovery=None, extra=(), more=None, after=GAMMA, by=0.5):
    flows = [
        *extra,
        Infection("S", "I", by={"I": by}, mixing="frequency", forcing=infection or 1),
        Transition("I", "R", after=after, **({"forcing": recovery} if recovery else {})),
    ]
    return build(flows, (more or {}) | {"S": {"count": 480, "ages": uniform(0, 9)}, "I": 20, "R": 0}, DAYS)


LATER = steps([0, 10], [0, 1])
INTERVENTIONS = {
    "fewer contacts": {"infection": steps([0, 10], [1, 0.3])},
    "more contacts": {"infection": steps([0, 10], [1, 7])},
    "a ramp": {"infection": {"at": [0, 10, 20], "values": [1, 1, 0], "between": "linear"}},
    "quicker recovery": {"recovery": steps([0, 10], [1, 3])},
    "isolation": {"extra": [Transition("I", "R", hazard="0.1 * age", forcing=LATER)]},
    "vaccination": {"extra": [Transition("S", "V", hazard=0.1, forcing=LATER)], "more": {"V": 0}},
    "deaths": {"extra": [Transition(["S", "R"], hazard=0.1, forcing=LATER)]},
    "imports": {"extra": [Birth("I", rate=3, forcing=LATER)]},
    "mixing by age": {
        "extra": [Infection("S", "I", by={"I": 0.2}, mixing="frequency", susceptibility="age**2", forcing=LATER)]
    },
}


@pytest.mark.parametrize("by", [0.5, HUMP], ids=["steady", "by proposals"])
@pytest.mark.parametrize("name", INTERVENTIONS)
def test_an_intervention_changes_nothing_before_it_starts(name, by):
    first, second = sides(epidemic(by=by), epidemic(by=by, **INTERVENTIONS[name]), 30)
    assert (first[:, :3] == second[:, :3]).all()
    assert (first[:, 3:] != second[:, 3:]).any()
    assert len(np.unique(first[:, 2], axis=0)) == 30


@pytest.mark.parametrize("where", ["infection", "recovery"])
def test_a_forcing_of_one_changes_nothing(where):
    first, second = sides(epidemic(), epidemic(**{where: steps([0, 10], [1.0, 1.0])}), 30)
    assert (first == second).all()


@settings(max_examples=10)
@given(st.sampled_from([GAMMA, FIXED, EXPONENTIAL, WEIBULL]), st.floats(0.1, 0.6), st.integers(0, 2**40))
def test_less_infectivity_never_infects_more(after, by, seed):
    first, second = sides(*(sir(after, rate, s=95, i=5, times=[500]) for rate in (by, 0.9 * by)), 50, seed)
    assert (second[:, -1, 3] <= first[:, -1, 3]).all()


def test_ties_and_kept_ages_follow_the_conventions():
    flows = [Transition("A", "B", after=fixed(2), keep_age=True), Transition("A", "C", after=fixed(2))]
    scenario = build([*flows, Transition("B", "C", after=fixed(3))], {"A": 4, "B": 0, "C": 0}, [1, 2, 3])
    assert (sides(scenario, scenario, 1)[0] == exactly(scenario, 1)).all()


def test_a_run_depends_on_its_number_alone():
    engine = paired(MIXED["host age"](1.0).scaled(100), MIXED["host age"](0.5).scaled(100))
    whole = engine.run(5, 0, 6).counts
    assert (pickle.loads(pickle.dumps(engine)).run(5, 4, 2).counts == whole[4:]).all()
