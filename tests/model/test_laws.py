import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sakino
from sakino import Transition
from sakino.model.scenario import resolved
from support.scenarios import build

AGES = np.linspace(0, 20, 401)


def law(**keys):
    return resolved(build([Transition("A", **keys)], {"A": 1}, [0, 20])).transitions[0].law[0]


@pytest.mark.parametrize(
    ("written", "known"),
    [
        ({"law": "exponential", "rate": 0.2}, stats.expon(scale=5)),
        ({"law": "gamma", "mean": 5, "shape": 0.4}, stats.gamma(0.4, scale=12.5)),
        ({"law": "gamma", "mean": 5, "sd": 2.5}, stats.gamma(4, scale=1.25)),
        ({"law": "weibull", "shape": 0.7, "scale": 3}, stats.weibull_min(0.7, scale=3)),
        ({"law": "lognormal", "meanlog": -1, "sdlog": 2}, stats.lognorm(2, scale=np.exp(-1))),
        ({"law": "uniform", "low": 2, "high": 6}, stats.uniform(2, 4)),
        ({"kind": "density", "at": [2, 6], "values": [0.25, 0.25], "between": "step"}, stats.uniform(2, 4)),
        ({"kind": "density", "at": [0, 1, 4], "values": [0, 0.5, 0], "between": "linear"}, stats.triang(0.25, scale=4)),
        ({"kind": "survival", "at": [0, 2, 6], "values": [1, 1, 0], "between": "linear"}, stats.uniform(2, 4)),
        *[(same, same) for same in (stats.fisk(3, scale=2), stats.gamma(2, loc=1.01), stats.weibull_min(3, scale=2))],
    ],
)
def test_continuous_laws_agree_with_scipy(written, known):
    ours, inner = law(after=written), AGES[1:] + 0.013
    assert ours.survival(AGES) == pytest.approx(known.sf(AGES), abs=1e-9)
    assert ours.density(inner) == pytest.approx(known.pdf(inner), abs=1e-7)
    assert ours.quantile([0.01, 0.5, 0.999]) == pytest.approx(known.ppf([0.01, 0.5, 0.999]), rel=1e-7)
    assert (ours.mean, ours.sd) == pytest.approx((known.mean(), known.std()), rel=1e-4)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="scipy is older than its new distributions")
def test_a_new_style_distribution_is_read_and_survives_as_a_table():
    known = stats.make_distribution(stats.gamma)(a=0.7) * 2
    scenario = build([Transition("A", after=known)], {"A": 1}, [0, 20])
    assert resolved(scenario).transitions[0].law[0].cdf(AGES) == pytest.approx(known.cdf(AGES), abs=1e-9)
    assert sakino.load(scenario.to_dict()) == scenario


@given(st.sampled_from(["gamma", "weibull", "lognormal"]), st.floats(0.01, 100), st.floats(0.02, 5))
def test_mean_and_sd_are_on_the_natural_scale(family, mean, variation):
    ours = law(after={"law": family, "mean": mean, "sd": mean * variation})
    assert (ours.mean, ours.sd) == pytest.approx((mean, mean * variation), rel=1e-9)
    levels = np.array([1e-9, 0.3, 5, 30])
    assert ours.cumulative_hazard(ours.age_at(levels)) == pytest.approx(levels, rel=1e-6, abs=1e-6)


def test_the_gamma_tail_keeps_its_digits_where_survival_underflows():
    x = np.array([500.0, 2000.0])
    ours = law(after={"law": "gamma", "shape": 2, "scale": 1})
    assert ours.cumulative_hazard(x) == pytest.approx(x - np.log1p(x), rel=1e-13)
    assert ours.hazard(x) == pytest.approx(x / (1 + x), rel=1e-12)


@pytest.mark.parametrize(
    "written",
    [
        {"kind": "masses", "at": [1, 3], "values": [0.25, 0.75]},
        {"kind": "survival", "at": [0, 1, 3], "values": [1, 0.75, 0], "between": "step"},
        {"kind": "masses", "values": pd.Series([1, 3], index=[1, 3]), "normalize": True},
        stats.rv_discrete(values=([1, 3], [0.25, 0.75]))(),
    ],
)
def test_atoms_fire_with_their_conditional_chances(written):
    ours = law(after=written)
    assert np.array(ours.point_masses).tolist() == [[1, 3], [0.25, 1]]
    assert (ours.mean, ours.end, *ours.survival([0.9, 1, 3])) == (2.5, 3, 1, 0.75, 0)


def test_a_hazard_gives_its_mean_or_says_that_it_has_none():
    weibull = law(hazard="0.5/sqrt(age)")
    assert (weibull.mean, weibull.sd, weibull.singular) == (pytest.approx(2), pytest.approx(20**0.5), True)
    assert law(hazard={"at": [0, 1], "values": [1, 0], "between": "step"}).mean == np.inf
