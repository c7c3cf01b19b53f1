import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino.deterministic.pairs.demography import Demography
from sakino.deterministic.pairs.epidemic import Epidemic
from sakino.model.scenario import resolved
from support.pairs import MARRIAGES, Staged, by_sex, hiv, two_sex
from support.scenarios import steps

TIMES = [0, 0.1, 1, 2.7, 5, 10, 20]
STAGED_LIVES = {"dies": ((2, 0.3), (3, 0.4)), "infected": (0, 0), "forms": 0.6, "births": 0.4}


def assert_matches(model, times, tolerance):
    """Within the tolerance, and within a small factor of the solver's own estimate."""
    solution, exact = sakino.solve(model.scenario(times), tolerance=tolerance), model.solve(times)
    gap, peaks = np.abs(solution.counts.to_numpy() - exact).max(axis=0), exact.max(axis=0)
    assert (gap <= tolerance * peaks + 1e-9).all()
    assert (gap <= 3 * solution.error.max().to_numpy() + 1e-8 * peaks + 1e-9).all()


@pytest.mark.parametrize("marriage", MARRIAGES)
def test_constant_rates_give_the_ode(marriage):
    assert_matches(Staged(marriage=marriage), TIMES, 1e-6)


def test_all_three_clocks_against_their_stages():
    assert_matches(Staged(splits=(2, 1.6), aids=((2, 0.3), (3, 0.5))), [0, 1, 2.5, 5, 10], 1e-6)


@pytest.mark.parametrize("marriage", MARRIAGES)
def test_own_ages_against_their_stages(marriage):
    assert_matches(Staged(marriage=marriage, splits=(1, 0.2), **STAGED_LIVES), [0, 2, 6, 10], 1e-5)


def test_own_ages_and_duration_against_their_stages():
    assert_matches(Staged(splits=(2, 0.5), **STAGED_LIVES), [0, 2, 6], 1e-5)


@pytest.mark.parametrize(
    ("scheme", "model"),
    [(Epidemic, Staged(splits=(2, 1.6), aids=((2, 0.3),) * 2)), (Demography, Staged(splits=(2, 0.5), **STAGED_LIVES))],
)
def test_the_schemes_have_order_two(scheme, model):
    system, exact = resolved(model.scenario([0, 4])), model.solve([0, 4])[-1]
    ends = [scheme(system, 1e-12).tallies(4 / n, n)[-1] @ system.sums for n in (16, 32)]
    coarse, fine = (np.abs(end - exact).max() for end in ends)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.05)


def test_rates_are_the_derivatives():
    model = Staged()
    rates = sakino.solve(model.scenario([0, 3, 5])).rates.iloc[1].to_numpy()
    before, after = model.solve([3 - 1e-3, 3 + 1e-3])
    np.testing.assert_allclose(rates, (after - before)[-len(rates) :] / 2e-3, rtol=1e-4, atol=1e-3)


def test_a_short_pulse_of_infectivity_is_not_stepped_over():
    """One man among countless women, single four fifths of the time: he infects 4/5 × ∫ chance."""
    initial = {"susceptible": by_sex(0, 1e9), "infected": by_sex(1, 0)}
    pulse = by_sex(steps([0, 5, 5.1], [0, 0.5, 0]), 0)
    scenario = hiv(initial, [0, 10], marriage="minimum", splits=4, acts=0, transmission=pulse)
    assert sakino.solve(scenario).counts["infections"].iloc[-1] == pytest.approx(0.05 * 4 / 5, rel=1e-6)


def test_jumps_between_grid_points_stay_within_the_estimate():
    def solved(tolerance):
        transmission = steps([0, math.sqrt(0.1), math.pi], [0.1, 0.02, 0])
        return sakino.solve(hiv(times=[0, 3, 8], transmission=transmission, forms=2), tolerance=tolerance)

    rough, fine = solved(3e-3), solved(1e-4)
    assert ((rough.counts - fine.counts).abs().max() <= 2 * rough.error.max()).all()


def test_initial_infection_ages():
    initial = {"susceptible": 0, "infected": {"count": 100, "ages": {"law": "uniform", "low": 0, "high": 8}}}
    counts = sakino.solve(hiv(initial, [0, 1, 3], aids=steps([0, 6], [0, 1]))).counts
    exact = [200 / 8 * (6 - t + 1 - math.exp(-t) + 2 * math.exp(-t)) for t in (0, 1, 3)]
    np.testing.assert_allclose(counts["infected"], exact, rtol=1e-6)


def test_a_start_at_the_pairing_equilibrium_stays_there():
    initial = {"susceptible": by_sex(4000.5, 6000), "pairs": "equilibrium"}
    pairs = sakino.solve(hiv(initial, [0, 0.5, 2, 8], splits=steps([0, 1], [2, 0.5]))).counts["pairs"]
    men, women, lasts = 4000.5 - pairs.iloc[0], 6000 - pairs.iloc[0], (1 - math.exp(-2)) / 2 + math.exp(-2) / 0.5
    assert pairs.iloc[0] == pytest.approx(lasts * 2 * men * women / (men + women))
    np.testing.assert_allclose(pairs, pairs.iloc[0], rtol=2e-6)


def test_infection_ages_with_first_cases_on_an_edge():
    """Without partners only the first cases are left, and each is as old as the run."""
    initial = {
        "susceptible": 0,
        "infected": by_sex(100, {"count": 80, "ages": {"law": "uniform", "low": 0, "high": 4}}),
    }
    ages = sakino.solve(hiv(initial, [0, 1, 2.3], forms=0, aids=0.1)).ages("infected", [0, 1, 3, math.inf])
    exact = np.array([[120, 40, 20], [0, 140, 40], [0, 114, 66]]) * np.exp(-0.1 * np.array([[0], [1], [2.3]]))
    np.testing.assert_allclose(ages, exact, atol=0.02)


def test_the_ages_of_recruits_and_of_pairs():
    solution = sakino.solve(two_sex({"pairs": {"count": 50, "age": 1}}, [0, 10], forms=0, births=0, recruits=7))
    born = -np.diff(np.exp(-0.02 * np.array([0, 3.3, 10]))) * 7 / 0.02
    np.testing.assert_allclose(solution.ages("male", [0, 3.3, 10, 11]).iloc[1], [*born, 50 / math.e**0.2], atol=0.01)
    np.testing.assert_allclose(solution.ages("pairs", [0, 11, 12]).iloc[1], [0, 50 / math.e**0.6], atol=0.01)


def test_rows_of_a_marriage_matrix_are_men():
    initial = {"singles": {"count": 100, "age": by_sex(30, 10)}}
    ages = {"bands": [0, 20], "matrix": [[0, 0], [0.5, 0]]}
    counts = sakino.solve(two_sex(initial, [0, 2], forms=ages, splits=0, dies=0, births=0)).counts
    assert counts["pairs"].iloc[-1] == pytest.approx(100 * (1 - math.exp(-1)), rel=1e-6)


def test_the_age_gap_is_his_less_hers():
    initial = {"singles": {"count": 100, "age": by_sex(30, 25)}}
    forms = {"rate": 0.5, "age_gap": {"mean": 3, "sd": 2}}
    counts = sakino.solve(two_sex(initial, [0, 2], forms=forms, splits=0, dies=0, births=0)).counts
    assert counts["pairs"].iloc[-1] == pytest.approx(100 * (1 - math.exp(-math.exp(-0.5))), rel=1e-6)


@settings(max_examples=10)
@given(
    marriage=st.sampled_from(list(MARRIAGES)),
    rates=st.lists(st.sampled_from([0, 0.1, 0.7, 2]), min_size=6, max_size=6),
    counts=st.lists(st.sampled_from([0, 1, 500]), min_size=4, max_size=4),
)
def test_heads_are_conserved(marriage, rates, counts):
    keys = dict(zip(("forms", "splits", "aids", "dies", "retires", "births"), rates, strict=True))
    initial = {"susceptible": by_sex(*counts[:2]), "infected": counts[2], "pairs": counts[3]}
    table = sakino.solve(hiv(initial, [0, 1, 3], marriage=marriage, recruits=5, **keys), tolerance=1e-3).counts
    heads = table.eval("susceptible + infected + aids + deaths + retirements - births - recruits")
    np.testing.assert_allclose(heads, heads.iloc[0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(table.eval("infected_male + susceptible_male - single_male"), table["pairs"], atol=1e-6)


def test_what_has_no_mean_field_is_refused_by_name():
    with pytest.raises(sakino.ScenarioError, match="simulate"):
        sakino.solve(hiv(dies="0.001 * age"))
    with pytest.raises(sakino.ScenarioError, match="keeps no durations"):
        sakino.solve(hiv(times=[0, 1])).ages("pairs", [0, 1])
    with pytest.raises(sakino.ScenarioError, match="explodes"):
        sakino.solve(two_sex(times=[0, 1000], forms=5, births=5))
