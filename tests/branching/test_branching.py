import numpy as np
import pytest
from scipy import integrate, optimize, stats

import sakino
from sakino import Birth, Infection, Transition
from sakino.deterministic.branching.extinction import extinction, from_start
from sakino.deterministic.branching.limit import limit_laws
from sakino.deterministic.thresholds.thresholds import Thresholds
from sakino.model.scenario import resolved
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, build, sir, steps


def chances(scenario):
    return extinction(Thresholds(resolved(scenario)))


def birth_and_death(infects, recovers, start=0.0):
    """Kendall's formula: a chain lasts with chance 1 / (1 + ∫ recovers × e^(∫ recovers − infects))."""
    solution = integrate.solve_ivp(
        lambda t, y: [recovers - infects(t), recovers * np.exp(y[0])],
        [start, start + 150],
        [0, 0],
        rtol=1e-9,
        atol=1e-11,
        max_step=0.25,
    )
    return 1 - 1 / (1 + solution.y[1, -1])


def test_published_chances():
    assert chances(sir(s=9999, i=1)).start == pytest.approx(0.1963259, abs=6e-8)
    found = chances(sakino.load("covid"))
    assert (found.one_case, found.start ** (1 / 10)) == pytest.approx((0.203188, 0.203188), abs=6e-7)


def test_below_the_threshold_extinction_is_certain_and_without_recovery_impossible():
    assert (chances(sir(by=0.19)).start, chances(sir(by=0.19)).one_case) == (1, 1)
    endless = build([Infection("S", "I", by={"I": 1}, mixing="frequency")], {"S": 99, "I": 1}, [1])
    assert chances(endless).start == pytest.approx(0, abs=1e-9)


def test_the_first_case_has_only_the_rest_of_its_stay_among_those_not_immune():
    flows = [Infection("S", "I", by={"I": 0.8}, mixing="frequency"), Transition("I", "R", after=FIXED)]
    found = chances(build(flows, {"S": 499, "I": {"count": 1, "age": 4}, "R": 500}, [1]))
    assert found.start == pytest.approx(0.20318787 ** (1 / 5), abs=1e-7)


def test_groups_solve_the_multitype_equations():
    contacts = np.array([[1, 1], [9, 2]])
    flows = [
        Infection("S", "I", by={"I": 0.1}, mixing="frequency", contacts={"matrix": contacts}),
        Transition("I", "R", after=GAMMA),
    ]
    found = chances(build(flows, {"S": [900, 98], "I": [0, 2], "R": 0}, [1], groups=["a", "b"]))
    rates = 0.1 * contacts * np.outer([900, 100], [1 / 900, 1 / 100])
    expected = optimize.fixed_point(lambda q: (1 + 1.25 * (1 - q) @ rates) ** -4.0, np.zeros(2), method="iteration")
    assert (*found.by_group, found.start) == pytest.approx((*expected, expected[1] ** 2), abs=1e-7)


def test_seasons_follow_kendalls_formula():
    seasonal = sakino.load(sir(EXPONENTIAL, s=999, i=1, forcing="1 + 0.9*cos(2*pi*t/40)").to_dict() | {"period": 40})
    found = chances(seasonal)
    expected = [birth_and_death(lambda t: 0.5 + 0.45 * np.cos(np.pi * t / 20), 0.2, t) for t in found.seasons[::12]]
    assert (*found.by_season[::12], found.start) == pytest.approx((*expected, expected[0]), abs=1e-4)


def test_a_passing_lockdown_and_a_growing_population_follow_kendalls_formula():
    lockdown = {"at": [0, 3, 12], "values": [1, 0.1, 1], "between": "step"}
    expected = birth_and_death(lambda t: 0.05 if 3 <= t < 12 else 0.5, 0.2)
    assert chances(sir(EXPONENTIAL, s=999, i=1, forcing=lockdown)).start == pytest.approx(expected, abs=1e-4)
    flows = [
        Infection("S", "I", by={"I": 5e-4}, mixing="mass-action"),
        Transition("I", hazard=0.2),
        Transition("S", hazard=0.1),
        Birth("S", rate=100),
    ]
    found = chances(build(flows, {"S": 499, "I": 1}, [50]))
    expected = birth_and_death(lambda t: 0.5 - 0.25 * np.exp(-t / 10), 0.2)
    assert (found.start, found.one_case) == pytest.approx((expected, 0.4), abs=1e-4)


def test_a_brief_cull_in_a_long_table_is_resolved_for_many_cases():
    at, values = np.arange(22.0), 1 + 0.1 * (np.arange(22) % 2)
    values[1], inverse = 30, 1 / (1 - 0.4 * values[-1])
    for growth in 0.5 - 0.2 * values[-2::-1]:  # Kendall's 1 / v, back through the table
        inverse = inverse * np.exp(-growth) - 0.5 * np.expm1(-growth) / growth
    cull = Transition("I", "R", hazard=0.2, forcing=steps(at.tolist(), values.tolist()))
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), cull]
    found = from_start(Thresholds(resolved(build(flows, {"S": 10**12, "I": 150, "R": 0}, [50]))))
    assert found == pytest.approx((1 - 1 / inverse) ** 150, abs=1e-4)


def test_an_outbreak_that_is_already_major_is_not_undone_by_a_later_lockdown_or_by_vaccination():
    late, early = ({"at": [0, day], "values": [1, 0.1], "between": "step"} for day in (40, 5))
    assert chances(sir(EXPONENTIAL, s=9999, i=1, forcing=late)).start == pytest.approx(0.4, abs=1e-4)
    assert chances(sir(EXPONENTIAL, s=9999, i=1, forcing=early)).start == 1
    flows = [Infection("S", "I", by={"I": 1}, mixing="frequency"), Transition("I", "R", hazard=0.2)]
    found = chances(build([*flows, Transition("S", "R", hazard=0.04)], {"S": 9999, "I": 1, "R": 0}, [50]))
    escapes = integrate.quad(lambda t: 0.2 * np.exp(0.2 * t + 25 * np.expm1(-0.04 * t)), 0, 30)[0]
    assert found.start == pytest.approx(escapes / (1 + escapes), abs=1e-3)


@pytest.mark.parametrize("cases", [1, 3, 200])
def test_markov_shifts_are_those_of_a_binomial_number_of_exponentials(cases):
    law = limit_laws(resolved(sir(EXPONENTIAL, s=10**6, i=cases)))[0].law
    lasting = np.arange(1, cases + 1)
    weights = stats.binom.pmf(lasting, cases, 0.6) / (1 - 0.4**cases)
    upper = np.exp(0.3 * (law.shifts + np.diff(law.shifts)[0] / 2))
    expected = stats.gamma.cdf(upper[:, None], lasting, scale=1 / (0.6 * cases)) @ weights
    assert (law.extinction, law.growth_rate) == pytest.approx((0.4**cases, 0.3))
    assert np.cumsum(law.weights) == pytest.approx(expected, abs=1e-3)


def test_a_gamma_periods_shift_has_the_mean_and_spread_of_a_simulated_branching_process():
    rng, law = np.random.default_rng(1), limit_laws(resolved(sir(s=10**6, i=1)))[0].law
    draws = np.ones(100_000)
    for _ in range(20):  # W is the discounted sum of the children's W, and this map is a contraction
        stays = rng.gamma(4, 1.25, len(draws))
        parents = np.repeat(np.arange(len(draws)), rng.poisson(0.5 * stays))
        gains = np.exp(-0.4018371 * stays[parents] * rng.random(len(parents))) * rng.choice(draws, len(parents))
        draws = np.bincount(parents, gains, len(draws))
        draws /= draws.mean()
    shifts = np.log(draws[draws > 0]) / 0.4018371
    mean = law.weights @ law.shifts
    sd = np.sqrt(law.weights @ (law.shifts - mean) ** 2)
    assert (mean, sd) == pytest.approx((shifts.mean(), shifts.std()), abs=0.02 * shifts.std())


@pytest.mark.parametrize(
    ("keys", "reason"), [({"by": 0.1}, "does not grow"), ({"forcing": "1 + t"}, "change with time")]
)
def test_the_shift_is_refused_without_steady_growth(keys, reason):
    with pytest.raises(sakino.ScenarioError, match=reason):
        limit_laws(resolved(sir(**keys)))


def test_seasonal_chances_that_never_agree_are_refused_though_a_group_has_none(monkeypatch):
    def wandering(thresholds, attempt):
        return np.append(np.full(48, 0.1 * attempt), np.nan)

    monkeypatch.setattr("sakino.deterministic.branching.extinction._by_season", wandering)
    seasonal = sir(EXPONENTIAL, s=999, i=1, forcing="1 + 0.9*cos(2*pi*t/40)").to_dict() | {"period": 40}
    assert "could not be resolved" in chances(sakino.load(seasonal)).one_case_reason
