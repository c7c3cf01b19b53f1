"""Where a step cannot be right, the leap and the hybrid keep to what is possible, and say so."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Birth, Infection, SakinoWarning, Transition
from sakino.stochastic.hybrid.engine import HybridEngine
from sakino.stochastic.tau_leap.engine import LeapEngine
from support import exact
from support.checks import LEVEL, p_alike, p_mean
from support.leap import ENGINES, counts, make
from support.scenarios import EXPONENTIAL, build, fixed, sir, steps, uniform

each_method = pytest.mark.parametrize("method", ["leap", "hybrid"])
CAP = steps([0, 600], [1, 0])
WARD = [Birth("H", rate=500, crowding=CAP), Transition("H", after={"law": "gamma", "mean": 2, "sd": 1})]
BEDS = build(WARD, {"H": 0}, [5, 10])
DECLINE = build([Birth("X", by={"X": 0.1}), Transition("X", hazard=0.11)], {"X": 10_000}, [25, 50])


def simulate(scenario, method, runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SakinoWarning)
        return sakino.simulate(scenario, method=method, runs=runs, seed=1, n_jobs=1, **options)


def warned(match, scenario, method, runs, **options):
    with pytest.warns(SakinoWarning, match=match) as caught:
        ensemble = sakino.simulate(scenario, method=method, runs=runs, seed=1, n_jobs=1, **options)
    assert str(caught[0].message) in ensemble._warnings
    return ensemble


def test_exact_runs_fill_a_ward_as_erlangs_loss_formula_says():
    beds = np.arange(601)
    chances = np.cumprod(np.append(1.0, beds[:0:-1] / 1000))[::-1]
    filled = exact.counts(BEDS, 200)["H"]
    assert filled.max() == 600
    assert p_mean(filled[:, -1], chances @ beds / chances.sum()) > LEVEL


@pytest.mark.parametrize("start", [0, 600])
def test_the_hybrid_fills_a_ward_as_erlangs_loss_formula_says(start):
    ensemble = simulate(build(WARD, {"H": start}, [20]), "hybrid", 100)
    assert p_mean(ensemble.outcomes["H"].to_numpy(), 598.52) > LEVEL
    assert ensemble.outcomes["H"].max() == 600


def test_arrivals_pass_between_the_hybrids_individuals_and_its_leaps():
    births = Birth("H", rate=[900, 0, 300], crowding=steps([0, 5000], [1, 0]), forcing=steps([0, 2, 6], [1, 0, 0.1]))
    scenario = build([births, Transition("H", after=fixed(2))], {"H": [0, 0, 0]}, [9], groups=list("abc"))
    assert p_mean(counts(HybridEngine, scenario, 100, 0.25)["->H"][:, 0], 1200 * 2.3) > LEVEL


def test_arrivals_and_a_transition_share_the_room_under_a_cap():
    full = {"crowding": steps([0, 2000], [1, 0]), "among": ["H"]}
    flows = [Transition("A", "H", hazard=3e-5, **full), Birth("H", rate=1000, **full), Transition("H", hazard=0.5)]
    runs = counts(LeapEngine, build(flows, {"A": 10**8, "H": 2000}, [10]), 20, 0.02)
    assert runs["A->H"].mean() / runs["->H"].mean() == pytest.approx(3, rel=0.03)


def test_a_population_that_stays_on_a_jump_needs_no_short_step():
    flow = Transition("A", "B", hazard=1, crowding=steps([0, 1000], [1, 0.2]))
    assert simulate(build([flow], {"A": 1000, "B": 0}, [5, 10]), "leap", 20).step > 0.1


def test_an_outbreak_that_no_run_has_brings_no_step_error():
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency"), Transition("I", hazard=0.4), Birth("I", rate=1e-11)]
    simulate(build(flows, {"S": 2000, "I": 0}, [50]), "leap", 100)


def test_the_leap_never_overfills_a_ward_and_names_the_exact_method():
    ensemble = warned('near P = 600 .* method="exact"', BEDS, "leap", 100)
    assert ensemble.quantile(1)["H"].max() == 600
    assert ensemble.mean.loc[10, "H"] == pytest.approx(598.52, abs=2)


@settings(max_examples=8)
@given(st.integers(1, 3000), st.sampled_from([0.03, 0.4, 5]), st.booleans(), st.sampled_from(ENGINES))
def test_no_flow_passes_a_cap_or_a_floor(cap, step, keep_age, engine):
    full = {"crowding": steps([0, cap], [1, 0]), "among": ["H"]}
    flows = [
        Birth("H", rate=[cap, 1], by={"A": 0.5}, **full),
        Transition("A", {"H": 0.5, "B": 0.5}, hazard="age", keep_age=keep_age, **full),
        Infection("B", "H", by={"H": 3 / cap}, mixing="mass-action", **full),
        Transition("H", hazard=1),
        Transition("C", hazard=4, crowding=steps([0, cap + 1], [0, 1]), among=["C"]),
    ]
    start = {"A": [3000, 50], "B": [500, 500], "H": [0, 0], "C": [2000, 2000]}
    runs = counts(engine, build(flows, start, [0.5, 1, 3], groups=["a", "b"]), 3, step)
    assert runs["H"].max() <= cap == runs["C"][:, -1].min()


def test_the_room_under_a_cap_is_shared_in_proportion_to_demand():
    flows = [Birth("H", rate=[1e5, 3e5], crowding=steps([0, 10**5], [1, 0])), Transition("H", hazard=0.5)]
    filled = make(LeapEngine, build(flows, {"H": [0, 0]}, [20], groups=["a", "b"]), 0.2).run(1, 0, 20).counts
    assert filled[:, 0, :, 0].mean(axis=0) == pytest.approx([25_000, 75_000], rel=0.01)


def test_a_count_held_at_a_jump_is_right_under_the_hybrid_and_doubted_under_the_leap():
    held = sir(EXPONENTIAL, 5e-4, 990, 10, [10, 25], "mass-action", crowding=steps([0, 50], [1, 0.2]), among=["I"])
    paths = simulate(held, "hybrid", 300, step=0.5, keep_paths=True).paths.to_numpy().reshape(300, 2, -1)
    assert p_alike(paths, exact.engine(held).run(2, 0, 2000).counts) > LEVEL
    warned("crowding of infection", held, "leap", 20, step=0.1)


def test_crowding_that_undoes_a_change_within_a_step_is_doubted():
    stiff = build([Birth("H", rate=6000, crowding="exp(-P/50)"), Transition("H", hazard=3)], {"H": 135}, [2])
    warned("crowding of birth", stiff, "leap", 20, step=0.2)


@each_method
@pytest.mark.parametrize(
    ("flows", "start"),
    [
        ([Transition("X", "Y", hazard=10_000, crowding="1/max(P,1)", among=["X"])], 10**6),
        ([Birth("X", rate=200, crowding=CAP, among=["X"]), Transition("X", "Y", hazard=0.5)], 0),
        ([Birth("X", by={"X": 2}, crowding="max(0, 1 - P/600)", among=["X"]), Transition("X", "Y", hazard=0.1)], 10),
    ],
    ids=["a steady flux", "a cap out of reach", "logistic"],
)
def test_gentle_crowding_is_right_and_not_doubted(method, flows, start):
    scenario = build(flows, {"X": start, "Y": 0}, [2, 5])
    paths = simulate(scenario, method, 200, keep_paths=True).paths.to_numpy().reshape(200, 2, -1)
    assert p_alike(paths, exact.engine(scenario).run(2, 0, 200).counts) > LEVEL


@each_method
def test_a_step_error_above_the_standard_error_is_said_with_its_size_and_a_step_that_mends_it(method):
    ensemble = warned("mean of X at time 50 by about 1[3-6],", DECLINE, method, 10_000)
    step = float(ensemble._warnings[0].split("a step under ")[1].split()[0])
    mended = simulate(DECLINE, method, 2000, step=step)
    assert abs(mended.mean.loc[50, "X"] - 6065.3) < 4 * mended.standard_error.loc[50, "X"]
    simulate(DECLINE, method, 50)


def test_control_variates_bring_a_step_error_to_light():
    simulate(DECLINE, "leap", 100)
    warned("The step of", DECLINE, "leap", 100, control_variates=True)


def test_a_hybrid_of_individuals_alone_has_no_step_error():
    simulate(exact.SAKINO, "hybrid", 2000, step=10)
    warned("The step of", exact.SAKINO, "leap", 2000, step=10)


def test_a_burst_that_a_step_spreads_over_an_output_is_doubted():
    flows = [Transition("A", "B", after=uniform(5.1, 5.101)), Transition("B", "C", after=fixed(3))]
    warned("brief burst", build(flows, {"A": 5000, "B": 0, "C": 0}, [8.09, 20]), "leap", 50, step=0.5)


def test_a_burst_of_forcing_costs_the_hybrid_no_more_than_its_own_events():
    flow = Transition("A", "B", hazard=0.02, forcing=steps([0, 24.999, 25], [0, 5e4, 0]))
    engine = make(HybridEngine, build([flow], {"A": 900, "B": 0}, [50]), 1)
    assert p_mean(engine.run(1, 0, 100).counts[:, 0, 0, 0], 900 / np.e) > LEVEL
    tries = engine._idle[0].work / 10
    assert tries < 100 * 900
