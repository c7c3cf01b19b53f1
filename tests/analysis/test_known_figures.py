"""Figures found without this code: by closed forms, by reductions to ODEs, and in print."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize

import sakino
from sakino import Infection, Transition
from sakino.deterministic.thresholds.cosine import cosine_forms
from sakino.deterministic.thresholds.thresholds import Thresholds
from sakino.model.scenario import resolved
from support.analysed import analysed
from support.scenarios import build, sir, steps

pytestmark = pytest.mark.filterwarnings("ignore:(divide by zero|invalid value):RuntimeWarning")  # from private calls


def test_the_reference_scenario():
    found = analysed("gamma-sir")
    assert (found.r0, found.growth_rate) == approx((2.5, 0.4018371), abs=5e-8)
    assert found.final_size == approx(8841.0581, abs=5e-5)
    assert (found.attack_rate, found.one_case_extinction_probability) == approx((0.8926448, 0.1963259), abs=5e-8)
    assert found.extinction_probability == approx(0.1963259**100, rel=1e-4, abs=0)


def test_the_published_generation_time_of_sars_cov_2():
    found = analysed("covid")
    figures = (found.r0, found.growth_rate, found.attack_rate, found.one_case_extinction_probability)
    assert figures == approx((2, 0.144980, 0.796812, 0.203188), abs=5e-7)


def test_days_are_not_rounded_up():
    scenario = sir({"law": "fixed", "value": 100}, by={"law": "gamma", "shape": 4, "mean": 5, "total": 2})
    assert sakino.analyze(scenario).growth_rate == approx(0.15137, abs=5e-6)


def test_nobody_escapes_gleissners_epidemic():
    counts = sakino.solve(sakino.load("gleissner"), tolerance=1e-8).counts
    assert counts.S[[10, 20]].tolist() == approx([739.951911, 67.170358], rel=1e-7)
    assert (analysed("gleissner").final_size, analysed("gleissner").attack_rate) == approx((990, 1), rel=1e-6)


def test_sir_with_births():
    b, mu, gamma, beta = 1000, 0.1, 4, 0.0012
    found, r0 = analysed("sir-births"), beta * b / (mu * (gamma + mu))
    free, endemic = found.equilibria
    assert found.r0 == approx(r0, rel=1e-9)
    assert endemic.counts[["S", "I"]].tolist() == approx([(gamma + mu) / beta, mu * (r0 - 1) / beta], rel=1e-9)
    pair = np.sort_complex(np.roots([1, mu * r0, mu * (r0 - 1) * (gamma + mu)]))[::-1]
    assert endemic.roots == approx([-mu, *pair], rel=1e-9)
    assert (free.stable, endemic.stable, endemic.period) == (False, True, approx(2 * math.pi / pair[0].imag))


def test_hiv_with_staged_infectivity():
    found = analysed("hiv-stages")
    assert found.r0 == approx(2.097822, abs=5e-7)
    assert found.equilibria[1].counts.tolist() == approx([1839.2717, 2019.1931, math.inf], abs=5e-5)


def test_hiv_with_saturating_contacts():
    description = sakino.load("hiv-stages").to_dict()
    description["infection"][0]["crowding"] = "P / (2000 + P)"
    found, plain = sakino.analyze(sakino.load(description)), analysed("hiv-stages").r0
    stay = integrate.quad(lambda age: math.exp(-0.03 * age - (age / 11) ** 2.4), 0, 100)[0]

    def excess(s):
        total = s + (300 - 0.03 * s) * stay
        return plain * s / (2000 + total) - 1

    assert found.r0 == approx(plain * 10000 / 12000, rel=1e-8)
    assert approx(optimize.brentq(excess, 1, 10000), rel=1e-7) == found.equilibria[1].counts.S


def test_hollingsworths_three_stages():
    by = steps([0, 0.24, 8.62, 9.37], [26 * 0.106, 0.106, 7 * 0.106, 0])
    found = sakino.analyze(sir({"law": "fixed", "value": 10.2}, by=by))
    assert found.r0 == approx(0.106 * (26 * 0.24 + 8.38 + 7 * 0.75), rel=1e-9)


def test_infected_over_cases_under_exponential_growth():
    """At r = 0.5 the ratio is r ∫e^(−rτ)Γ / ∫e^(−rτ)γΓ, and a constant infectivity β has β ∫e^(−rτ)Γ = 1."""
    by = 0.5 * (1 + 1 / 23.158992)
    found = sakino.analyze(sir({"law": "weibull", "shape": 2.4, "scale": 11}, by=by))
    assert found.growth_rate == approx(0.5, abs=2e-9)


def test_sir_by_host_age():
    found = analysed("host-age-sir")
    endemic = found.equilibria[1]
    forces = np.array([[6e-4, 1e-4], [1e-4, 2e-4]]) @ endemic.ages("I", [0, 15, math.inf])
    assert (found.r0, endemic.counts.I) == (approx(5.012441, abs=5e-7), approx(383.08896, abs=5e-6))
    assert forces == approx([0.2238651, 0.0395066], abs=5e-8)
    assert endemic.ages("S", [0, 5]).item() == approx(-10000 * math.expm1(-5 * forces[0]) / forces[0], rel=1e-8)


@pytest.mark.parametrize(("recovery", "verdicts"), [(1, [False, True]), (2.5, [True])])
def test_sis_by_host_age_has_one_endemic_state_just_when_r0_is_over_1(recovery, verdicts):
    found = analysed("host-age-sis", recovery=recovery)
    assert [one.stable for one in found.equilibria] == verdicts
    assert (found.r0 > 1) == (len(verdicts) == 2)
    assert found.equilibria[-1].roots[0].real < 0


def test_variable_susceptibility():
    found = analysed("variable-susceptibility")
    _, endemic = found.equilibria
    assert (found.r0, endemic.counts.I) == (approx(1.9992003, abs=5e-8), approx(78.427547, abs=5e-7))


@pytest.mark.parametrize(
    ("g", "v", "d", "prevalence", "roots"),
    [
        (3, 1, 2, 0.2222222, [-0.4450311 + 1.4690265j]),
        (3, 1, 10, 0.0606061, [0.0404847 + 0.4566124j]),
        (146, 73, 1, 0.0067568, [0.6609630 + 10.1027002j, 0.5951618 + 5.9509187j]),
    ],
)
def test_peases_drift(g, v, d, prevalence, roots):
    found = analysed("pease", g=g, v=v, d=d)
    endemic = found.equilibria[-1]
    assert (found.r0, endemic.prevalence) == (approx(g / v), approx(prevalence, abs=5e-8))
    assert endemic.roots[: 2 * len(roots)] == approx([z for root in roots for z in (root, root.conjugate())], abs=1e-7)
    assert (endemic.stable, endemic.period) == (roots[0].real < 0, approx(2 * math.pi / roots[0].imag))


def test_peases_drift_with_births_and_with_vaccination():
    assert analysed("pease-births").r0 == approx(100 * 6e-4 / (0.02 * 1.02), rel=1e-9)
    assert analysed("pease-vaccination").r0 == approx(3 * math.exp(-0.2 * 2), rel=1e-9)


def seasonal(latency, eps):
    return Thresholds(resolved(sakino.load("seasonal-seis", parameters={"L": latency, "eps": eps})))


SEASONAL = {
    0: [(1.2, 1.6635532), (1.2, 1.6635532), (1.2, 1.6635532)],
    0.1: [(1.2, 0.8501035), (1.1456472, 0.6230092), (0.9280091, -0.3068587)],
    0.5: [(1.2, 0.2949509), (1.1308957, 0.1982111), (0.8489327, -0.2570497)],
    0.9: [(1.2, 0.1789309), (1.4911376, 0.3983551), (1.8960549, 0.6391222)],
}


@pytest.mark.parametrize("latency", SEASONAL)
def test_seasonal_seis(latency):
    for eps, figures in zip((0, 0.5, 1), SEASONAL[latency], strict=True):
        found = seasonal(latency, eps)
        assert (found.r0, found.growth_rate) == approx(figures, abs=1e-7)
        assert not eps or cosine_forms(found)[1:] == approx(figures, abs=1e-7)


def test_the_averaged_model_is_shown_apart():
    found = analysed("seasonal-seis")
    assert (found.r0, found.growth_rate) == approx(SEASONAL[0.9][1], abs=1e-7)
    assert tuple(found.seasonal.loc["averaged model"]) == approx(SEASONAL[0.9][0], abs=1e-7)
    assert [(one.stable, one.roots[0]) for one in found.equilibria] == [(False, found.growth_rate)]


def test_r0_repeats_with_the_latent_period_and_follows_the_small_forcing_formula():
    assert seasonal(1.5, 0.5).r0 == approx(1.1308957, abs=1e-7)
    found, recovery = seasonal(0.7, 0.02), 12 * math.log(2)
    first = 1.2 * recovery * np.exp(-2j * math.pi * 0.7) / (recovery + 2j * math.pi)
    shift = 0.02**2 * 0.6 * (first / (1.2 - first)).real
    assert cosine_forms(found).small_forcing_r0 - 1.2 == approx(shift, rel=1e-6)
    assert found.r0 - 1.2 == approx(shift, rel=2e-3)


def test_lotkas_population():
    found, r = analysed("gurtin-maccamy"), 0.00481902
    assert (found.r0, found.growth_rate) == (approx(1.1404266, abs=5e-8), approx(r, abs=5e-9))
    ages, decay = found.stable_ages.index.to_numpy(), found.growth_rate + 0.01
    assert found.stable_ages.people.to_numpy() == approx(decay * np.exp(-decay * ages), rel=1e-6)
    ahead = np.exp(-decay * (np.maximum(ages, 20) - ages)) - np.exp(-decay * (np.maximum(ages, 35) - ages))
    assert found.reproductive_value.people.to_numpy() == approx(0.1 / decay * ahead, abs=1e-7)
    assert [one.counts.people for one in found.equilibria] == approx([0, 1404.2663], abs=5e-5)


def test_the_births_from_one_newborn():
    flows = [sakino.Birth("N", by={"N": steps([0, 20, 35], [0, 0.1, 0])}), Transition("N", hazard=0.01)]
    scenario = build(flows, {"N": 1}, [0, 900])
    births = sakino.solve(scenario, tolerance=1e-7).rates["->N"].iloc[-1]
    assert births * math.exp(-900 * sakino.analyze(scenario).growth_rate) == approx(0.03673449, rel=1e-6)


def test_egypt():
    found = analysed("egypt")
    assert (found.r0, found.growth_rate) == approx((1.527414, 0.014251), abs=5e-7)
    assert found.growth_rate == approx(0.014244, abs=2e-5)


def test_an_allee_effect_has_two_positive_equilibria():
    peak = (math.exp(-0.4) - math.exp(-1.6)) / 0.4
    equilibria, gap = analysed("allee").equilibria, math.sqrt(peak**2 - 1)
    assert [one.counts.animals for one in equilibria] == approx([0, 300 * (peak - gap), 300 * (peak + gap)], rel=1e-8)
    assert [one.stable for one in equilibria] == [True, False, True]


def test_crowded_mortality():
    dying = Transition("N", after={"law": "weibull", "shape": 2, "scale": 10}, crowding="1 + P / 1000")
    found = sakino.analyze(build([dying, sakino.Birth("N", by={"N": 0.3})], {"N": 10}, [0, 100]))
    r0 = 3 * math.gamma(1.5)
    assert (found.r0, found.equilibria[1].counts.N) == approx((r0, 1000 * (r0**2 - 1)), rel=1e-7)


def test_a_transposed_matrix_shows_in_the_final_sizes_though_not_in_r0():
    matrix, sizes = np.array([[1, 1], [9, 2]]), np.array([900, 100])
    flows = [
        Infection("S", "I", by={"I": 0.1}, mixing="frequency", contacts={"matrix": matrix}),
        Transition("I", "R", after={"law": "gamma", "mean": 5, "sd": 2}),
    ]
    scenario = build(flows, {"S": [900, 90], "I": [0, 10], "R": 0}, [0, 1], groups=["many", "few"])
    found = sakino.analyze(scenario)
    infected = found.by_group.final_size.to_numpy()
    assert infected == approx([900, 90] * -np.expm1(-0.5 * matrix @ ((infected + np.array([0, 10])) / sizes)), rel=1e-9)
    assert found.r0 == approx(0.5 * np.linalg.eigvals(matrix).max(), rel=1e-9)
    assert sakino.solve(scenario).group("many").rates["S->I"][0] == approx(9)
