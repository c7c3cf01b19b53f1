import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sakino
from support.pairs import MARRIAGES, Staged, by_sex, hiv, two_sex
from support.scenarios import steps

INABA = {0.1: 0.6792, 0.5: 1.9496, 1: 2.3000, 2: 2.1615, 5: 1.4796, 20: 0.6298}
NEARLY_CONSTANT = steps([0, 20], [0.02, 0.02 + 1e-12])


@pytest.mark.parametrize(("splits", "r0"), INABA.items())
def test_r0_against_the_splitting_rate(splits, r0):
    assert sakino.analyze(hiv(splits=splits)).r0 == pytest.approx(r0, abs=5e-5)


def test_brief_partnerships_tend_to_instantaneous_ones():
    analysis = sakino.analyze(hiv(splits=500))
    assert analysis.pairs.instantaneous_r0 == pytest.approx(0.2, rel=1e-12)
    assert analysis.r0 == pytest.approx(0.2 + 10 / 500, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "r0"),
    [
        ({"transmission": steps([0, 1, 9, 10], [0.05, 0.0125, 0.05, 0])}, 2.094226),
        ({"transmission": by_sex(steps([0, 10], [0.02, 0]), steps([0, 10], [0.01, 0]))}, 1.860511),
        ({"forms": 2, "splits": 0.5, "aids": 0.1, "dies": 0.02, "retires": 0.03}, 1.430955),
        ({"forms": 2, "splits": 0.5, "aids": 0.1, "dies": 0.02, "retires": 0.03, "recruits": 100}, 1.430955),
    ],
)
def test_the_other_known_values(keys, r0):
    assert sakino.analyze(hiv(**keys)).r0 == pytest.approx(r0, abs=5e-7)


def test_r_male_is_of_the_infecting_sex():
    found = sakino.analyze(hiv(transmission=by_sex(steps([0, 10], [0.02, 0]), steps([0, 10], [0.01, 0])))).pairs
    assert found.r_male == pytest.approx(2.3, abs=1e-6)
    assert found.r_female == pytest.approx(1.860511**2 / 2.3, abs=2e-6)


@pytest.mark.parametrize("end", [10, math.pi], ids=["on the grid", "off it"])
def test_the_cohort_obeys_its_three_odes(end):
    rho, sigma, gamma, mu, delta, n = 2, 0.5, 0.1, 0.02, 0.03, 50

    def slopes(age, state):
        beta = 0.05 if age < 1 else 0.02
        moves = [
            [-2 * gamma - sigma - 2 * mu, beta * rho, n * beta],
            [sigma + gamma + mu, -gamma - rho - mu - delta, sigma + mu],
            [0, (1 - beta) * rho, -n * beta - gamma - sigma - 2 * mu],
        ]
        return [*(moves @ state[:3]), beta * (rho * state[1] + n * state[2])]

    transmission = steps([0, 1, end], [0.05, 0.02, 0])
    found = sakino.analyze(hiv(forms=rho, splits=sigma, aids=gamma, dies=mu, retires=delta, transmission=transmission))
    cohort = found.pairs.cohort["female"]
    exact = solve_ivp(slopes, (0, end), [1, 0, 0, 0], t_eval=cohort.index, rtol=1e-11, atol=1e-13).y.T
    np.testing.assert_allclose(cohort, exact[:, :3], atol=1e-5)
    assert found.r0 == pytest.approx(exact[-1, 3], rel=1e-7)


@pytest.mark.parametrize("marriage", MARRIAGES)
def test_the_pairing_equilibrium_is_where_the_ode_comes_to_rest(marriage):
    model = Staged(marriage=marriage, splits=(2, 1.6), infected=(0, 0), dies=((1, 0.3), (1, 0.2)))
    found = sakino.analyze(model.scenario([0, 1])).equilibria[0].counts
    np.testing.assert_allclose(found, model.solve([0, 150])[-1, : len(found)], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("transmission", [(0.4, 0.25), (0.02, 0.05)], ids=["growing", "dying out"])
def test_splitting_and_aids_that_depend_on_age(transmission):
    model = Staged(splits=(3, 2.0), aids=((2, 0.5), (3, 0.6)), transmission=transmission)
    found = sakino.analyze(model.scenario([0, 20]))
    rates = list(found.pairs.pairing_rates.values())
    assert found.r0**2 == pytest.approx(model.next_generation(rates), rel=1e-7)
    assert found.pairs.r_male * found.pairs.r_female == pytest.approx(found.r0**2)
    assert model.next_generation(rates, found.growth_rate) == pytest.approx(1, rel=1e-6)


def test_the_mean_field_starts_to_grow_at_the_growth_rate():
    keys = {"splits": steps([0, 1], [3, 1]), "transmission": steps([0, 1, 4], [0.08, 0.02, 0]), "aids": 0.1}
    scenario = hiv({"susceptible": by_sex(1e14, 1.2e14), "infected": 1}, [0, 40, 50], forms=3, **keys)
    infected = sakino.solve(scenario).counts["infected"].to_numpy()
    assert math.log(infected[2] / infected[1]) / 10 == pytest.approx(sakino.analyze(scenario).growth_rate, rel=1e-3)


def test_an_infection_that_never_ends_has_an_infinite_r0_and_a_growth_rate():
    found = sakino.analyze(hiv(transmission=0.02))
    never = ((1, 0), (1, 0))
    model = Staged(splits=(1, 1), acts=50, transmission=(0.02, 0.02), retires=(0, 0), aids=never, dies=never)
    assert found.r0 == math.inf
    assert model.next_generation([1, 1], found.growth_rate) == pytest.approx(1, rel=1e-6)


def test_a_heavy_tail_leaves_r0_but_no_rate_of_decline():
    aids = {"law": "lognormal", "mean": 4, "sd": 3}
    found = sakino.analyze(hiv(acts=0, transmission=0.1, aids=aids, splits=2))
    assert 0.15 < found.r0 < found.pairs.instantaneous_r0 == pytest.approx(0.4)
    assert found.growth_rate is None
    assert "heavy tail" in found.reasons["growth_rate"]


def test_pairs_that_never_end_pass_nothing_on():
    found = sakino.analyze(hiv(splits=0))
    assert found.r0 == 0
    assert found.growth_rate is None
    assert "infects nobody" in found.reasons["growth_rate"]


@pytest.mark.parametrize("marriage", MARRIAGES)
def test_if_one_sex_dies_out_an_infection_cannot_invade(marriage):
    with pytest.warns(sakino.SakinoWarning, match="An epidemic may come before that"):
        found = sakino.analyze(hiv(marriage=marriage, dies=by_sex(0.1, 0.02), splits=steps([0, 1], [0, 2])))
    assert found.r0 == 0
    assert found.pairs.population_growth == pytest.approx(-0.02)


@pytest.mark.parametrize("dies", [0.02, NEARLY_CONSTANT], ids=["without ages", "through the age structure"])
def test_the_two_sex_growth_rate(dies):
    assert sakino.analyze(two_sex(dies=dies)).growth_rate == pytest.approx(0.0096663, abs=5e-8)


def test_the_stable_ages_under_constant_rates_are_exponential():
    found = sakino.analyze(two_sex(dies=NEARLY_CONSTANT))
    shares = found.pairs.structure.sum(axis=1)
    older = np.exp(-(found.growth_rate + 0.02) * shares.index.to_numpy())
    np.testing.assert_allclose(shares, -np.diff(older, append=0.0), atol=1e-6)


@pytest.mark.parametrize("recruits", [(0.0, 0.0), (3.0, 4.0)])
def test_a_population_with_staged_lives_against_its_ode(recruits):
    births = 0.2 if any(recruits) else 1.0
    lives = {"dies": ((2, 0.5), (1, 0.2)), "births": births, "recruits": recruits, "infected": (0, 0)}
    model = Staged(forms=0.8, splits=(1, 0.2), **lives)
    found, (early, late) = sakino.analyze(model.scenario([0, 1])).pairs, model.solve([199, 200])
    assert found.population_growth == pytest.approx(math.log(late[0] / early[0]), abs=2e-6)
    assert found.counts["pairs"] / found.counts["susceptible"] == pytest.approx(late[2] / late[0], rel=1e-4)
    assert found.counts["susceptible"] == pytest.approx(late[0] if any(recruits) else 2200, rel=1e-4)


def test_what_cannot_be_worked_out_is_given_with_its_reason():
    assert (
        "too many clocks" in sakino.analyze(hiv(dies=NEARLY_CONSTANT, recruits=9, forms=0.2, splits=0.1)).reasons["r0"]
    )
    assert "dies out" in sakino.analyze(two_sex(dies=NEARLY_CONSTANT, births=0)).reasons["growth_rate"]
    ageing = two_sex(dies="0.01 * age", forms=0)
    assert "dies out" in sakino.analyze(ageing).reasons["growth_rate"]
