import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import Infection, Transition, final_size_distribution
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, build, sir


def ball(transform, n, m, digits=60):
    """Ball's triangular equations in high precision. `transform` is E exp(-θX) for a whole number θ."""
    with mpmath.workdps(digits):
        chances = []
        for j in range(n + 1):
            phi = transform(mpmath.mpf(n - j))
            known = sum(mpmath.binomial(n - k, j - k) * chances[k] / phi ** (k + m) for k in range(j))
            chances.append((mpmath.binomial(n, j) - known) * phi ** (j + m))
        return np.array(chances, float)


def moments(law):
    law = law / law.sum()
    mean = law @ law.index
    return mean, law @ (law.index - mean) ** 2


@pytest.mark.parametrize(
    ("scenario", "expected", "digits"),
    [
        (
            sakino.load("sakino"),
            "0.153846 0.023504 0.008123 0.003994 0.002533 0.002018 0.002026 0.002626 0.004616 0.012071 "
            "0.056473 0.728169",
            6,
        ),
        (
            sir(GAMMA, by=0.05, s=10, i=1, mixing="mass-action"),
            "0.143412 0.040869 0.022367 0.017318 0.017300 0.021349 0.031625 0.054658 0.105681 0.209895 0.335525",
            6,
        ),
        (
            sir({"law": "exponential", "rate": 1}, by=2 / 9, s=9, i=1, mixing="mass-action"),
            "0.33333 0.08640 0.04908 0.03814 0.03638 0.04079 0.05256 0.07614 0.11862 0.16854",
            5,
        ),
    ],
)
def test_small_laws_match_to_the_digits_known(scenario, expected, digits):
    expected = [float(word) for word in expected.split()]
    assert final_size_distribution(scenario).tolist() == pytest.approx(expected, abs=0.51 * 10.0**-digits)


def test_a_thousand_susceptibles_keep_their_digits():
    law = final_size_distribution(sir(s=1000, i=1))
    assert law.loc[:200].sum() == pytest.approx(0.1970869, abs=6e-8)
    assert law.attrs["mean"] == pytest.approx(716.35673, abs=6e-6)
    mean, variance = moments(law.loc[201:])
    assert (mean, variance) == (pytest.approx(892.07617, abs=6e-6), pytest.approx(211.718, abs=6e-4))


@pytest.mark.parametrize(("after", "per_head"), [(GAMMA, 0.209068), (EXPONENTIAL, 0.299164)])
def test_a_large_population_follows_the_normal_limit(after, per_head):
    law = final_size_distribution(sir(after, s=10**8, i=1))
    mean, variance = moments(law.loc[10**6 :])
    assert (mean / 1e8, variance / 1e8) == pytest.approx((0.8926448, per_head), abs=6e-7)
    assert law.loc[: 10**6].sum() == pytest.approx(0.1963259 if after is GAMMA else 0.4, abs=2e-7)
    assert law.attrs["method"] == "normal limit"


@settings(max_examples=12)
@given(st.floats(0.3, 30), st.floats(0.2, 6), st.integers(1, 25), st.integers(1, 4))
def test_any_gamma_period_solves_balls_equations(shape, r0, n, m):
    rate = r0 / n / 5
    scenario = sir({"law": "gamma", "mean": 5, "shape": shape}, by=rate, s=n, i=m, mixing="mass-action")
    expected = ball(lambda theta: (1 + theta * rate * 5 / shape) ** -mpmath.mpf(shape), n, m)
    assert final_size_distribution(scenario).to_numpy() == pytest.approx(expected, abs=1e-8)


def test_latency_competing_exits_branches_and_relapse_solve_balls_equations():
    flows = [
        Infection("S", "E", by={"I": 0.03}, mixing="mass-action"),
        Transition("E", "I", after=GAMMA),
        Transition("I", {"R": 0.7, "E": 0.3}, after=FIXED),
        Transition("I", hazard=0.1),
    ]

    def transform(theta):
        rate = mpmath.mpf(0.03) * theta + mpmath.mpf(0.1)
        lasts = mpmath.exp(-5 * rate)
        return (mpmath.mpf(0.1) / rate * (1 - lasts) + (1 - mpmath.mpf(0.3)) * lasts) / (1 - mpmath.mpf(0.3) * lasts)

    law = final_size_distribution(build(flows, {"S": 12, "E": 2, "I": 0, "R": 0}, [1]))
    assert law.to_numpy() == pytest.approx(ball(transform, 12, 2), abs=1e-9)


def test_an_age_kept_through_the_latent_stage_sets_the_infectious_time():
    flows = [
        Infection("S", "E", by={"I": 0.05}, mixing="mass-action"),
        Transition("E", "I", after={"law": "uniform", "low": 1, "high": 3}, keep_age=True),
        Transition("I", "R", after={"law": "fixed", "value": 6}),
    ]
    kept = final_size_distribution(build(flows, {"S": 10, "E": 1, "I": 0, "R": 0}, [1]))
    plain = final_size_distribution(sir({"law": "uniform", "low": 3, "high": 5}, 0.05, 10, 1, mixing="mass-action"))
    assert kept.to_numpy() == pytest.approx(plain.to_numpy(), abs=1e-9)


def test_a_first_case_of_random_age_has_only_the_rest_of_its_stay():
    flows = [Infection("S", "I", by={"I": 0.1}, mixing="mass-action"), Transition("I", "R", after=FIXED)]
    initial = {"S": 4, "I": {"count": 1, "ages": {"law": "uniform", "low": 0, "high": 10}}, "R": 0}
    assert final_size_distribution(build(flows, initial, [1]))[0] == pytest.approx(0.5 + 0.25 * -np.expm1(-2))


def test_an_infectivity_profile_counts_by_its_total_alone():
    profile = {"law": "gamma", "shape": 0.5, "scale": 0.1, "total": 2}
    spread, flat = (final_size_distribution(sir(FIXED, by=by, s=30, i=1)) for by in (profile, 0.4))
    assert spread.to_numpy() == pytest.approx(flat.to_numpy(), abs=1e-12)


@pytest.mark.parametrize("extra", [{"forcing": "1 + t"}, {"among": ["S", "I"]}, {"susceptibility": "age"}])
def test_models_in_which_timing_matters_are_refused(extra):
    with pytest.raises(sakino.ScenarioError, match="simulate"):
        final_size_distribution(sir(s=10, i=1, **extra))


def test_the_normal_limit_warns_near_the_threshold():
    with pytest.warns(sakino.SakinoWarning, match="threshold"):
        final_size_distribution(sir(by=0.202, s=10**5, i=1))
