import codecs
import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sakino
from sakino import Birth, Infection, Transition
from sakino.model.load import example_paths
from sakino.model.scenario import resolved
from support.scenarios import GAMMA, build, sir

REFERENCE = example_paths()["gamma-sir"].read_text(encoding="utf-8")


def test_toml_and_python_resolve_alike():
    written = sir(times=np.arange(201) / 2).to_dict() | {"time_unit": "day"}
    assert sakino.load(written) == sakino.load("gamma-sir") != sakino.load("gamma-sir", parameters={"beta": 0.4})


@pytest.mark.parametrize("name", example_paths())
def test_every_example_reads_back_in_words_and_from_plain_data(name):
    scenario = sakino.load(name)
    assert sakino.load(scenario.to_dict()) == scenario == pickle.loads(pickle.dumps(scenario))
    assert scenario.title in str(scenario) and scenario.to_dict()["description"]


def test_words_give_each_laws_mean_and_sd():
    assert "mean 5, sd 2" in str(sir({"law": "lognormal", "mean": 5, "sd": 2}))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode() + b"\x1a",
    ],
)
def test_files_from_other_editors_read_alike(tmp_path, save):
    (tmp_path / "flu.toml").write_bytes(save(REFERENCE))
    assert sakino.load(tmp_path / "flu.toml") == sakino.load("gamma-sir")


def test_a_code_page_is_assumed_aloud(tmp_path):
    (tmp_path / "flu.toml").write_bytes(REFERENCE.replace("SIR with", "Épidémie:").encode("cp1252"))
    with pytest.warns(sakino.SakinoWarning, match="Windows-1252"):
        assert sakino.load(tmp_path / "flu.toml").title.startswith("Épidémie")


def test_columns_are_states_then_flows_summed_by_their_ends():
    flows = [
        Birth("S", rate=1),
        Infection("S", "I", by={"I": 1}, mixing="frequency"),
        Transition("I", {"R": 0.9, "S": 0.1}, hazard=1),
        Transition("I", "R", after=GAMMA),
        Transition(["S", "I"], hazard=0.1),
        Transition("R", "S", hazard=0.1, name="waning"),
    ]
    columns = build(flows, {"S": 9, "I": 1, "R": 0}, [1]).columns
    assert columns == ("S", "I", "R", "S->I", "I->R", "I->S", "S->", "I->", "waning", "->S")


@pytest.mark.parametrize("times", [np.linspace(0, 1, 100), [0, 0.1, 7, 7.5], [10]])
def test_times_are_as_asked(times):
    assert np.array_equal(sir(times=times).times, times)


def test_a_regular_grid_has_round_times_and_its_end():
    scenario = sakino.load(sir().to_dict() | {"run": {"until": 0.35, "every": 0.1}})
    assert scenario.times.tolist() == [0, 0.1, 0.2, 0.3, 0.35]


def test_infected_states_are_found_from_the_flows():
    flows = [
        Infection("a", "b", by={"c": 1}, mixing="frequency"),
        *(Transition(start, end, hazard=1) for start, end in ("bc", "cd", "da", "ab")),
    ]
    assert resolved(build(flows, dict.fromkeys("abcd", 1), [1])).infected == (1, 2)


def test_scaling_keeps_the_epidemic():
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="mass-action", crowding="1/(1 + P)"), Birth("S", rate=2)]
    system = resolved(build(flows, {"S": 9, "I": 1}, [1]).scaled(10))
    assert system.initial_counts.tolist() == [[90, 10]] and system.births[0].rate == (20,)
    assert system.infections[0].by[0][1][0].constant == 0.05
    assert system.infections[0].crowding[0](30) == pytest.approx(1 / 4)


@given(st.integers(50, 10**6), st.integers(1, 20), st.floats(0.5, 1e4))
def test_scaled_counts_are_whole_and_keep_the_total(s, i, k):
    for seeds in ("scaled", "fixed"):
        counts = resolved(sir(s=s, i=i).scaled(k, seeds)).initial_counts[0]
        assert (counts == counts.round()).all() and abs(counts.sum() - k * (s + i)) <= 0.5 + 1e-5
    assert counts[1] == i


def test_a_scaled_scenario_stays_scaled_under_other_parameters():
    scenario = sakino.load("gamma-sir").scaled(10).replace(parameters={"beta": 0.4})
    assert scenario == sakino.load("gamma-sir", {"beta": 0.4}).scaled(10)


def test_a_scenario_cannot_be_changed():
    initial = {"S": 9, "I": 1}
    scenario = build([Transition("S", "I", hazard=1)], initial, [0, 1])
    initial["S"] = scenario.to_dict()["initial"]["S"] = 0
    assert scenario.to_dict()["initial"]["S"] == 9
    with pytest.raises(ValueError, match="read-only"):
        scenario.times[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        resolved(scenario).period = 1


def test_fixed_seeds_are_made_up_for_by_their_own_species():
    flows = [
        sakino.Infection("S", "I", by={"W": 0.2}, mixing="frequency", among=["S", "I"]),
        sakino.Infection("V", "W", by={"I": 0.1}, mixing="frequency", among=["S", "I"]),
    ]
    scenario = sakino.Scenario(sakino.Model(flows), {"S": 900, "I": 100, "V": 9990, "W": 10}, [1])
    assert resolved(scenario.scaled(10, seeds="fixed")).initial_counts.tolist() == [[9900, 100, 99990, 10]]
