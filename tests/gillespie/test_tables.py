import numba
import numpy as np
import pytest
from scipy import stats

import sakino
from sakino.model.scenario import resolved
from sakino.stochastic.runtime.fitting import curve_clock, envelope, law_clock
from sakino.stochastic.runtime.structs import Memory, address
from sakino.stochastic.runtime.tables import age_after, clock_at, new_clock
from support.scenarios import build, sir

LAWS = [
    {"law": "gamma", "mean": 5, "sd": 2.5},
    {"law": "gamma", "shape": 0.05, "scale": 3},
    {"law": "gamma", "mean": 5, "sd": 0.01},
    {"law": "weibull", "shape": 0.3, "scale": 1e-3},
    {"law": "weibull", "shape": 12, "scale": 80},
    {"law": "lognormal", "meanlog": 0, "sdlog": 3},
    {"law": "uniform", "low": 2, "high": 7},
    {"kind": "density", "at": [0, 1, 2, 3, 4, 5], "values": [0, 0.5, 0, 0, 0.5, 0], "between": "linear"},
    {"kind": "survival", "at": [0, 1, 3], "values": [1, 0.5, 0.2], "between": "linear"},
    stats.pareto(0.5),
]
CURVES = [
    "1e-9 * age^(-0.9)",
    "1 + cos(2*pi*age)",
    "max(0, (age - 2) * (9 - age))",
    {"law": "lognormal", "mean": 5, "sd": 1, "total": 2},
    {"at": [0, 20, 35], "values": [0, 0.1, 0], "between": "step"},
]


@numba.njit
def _ages_after(place, ages, amounts):
    out = np.empty(len(ages))
    for i in range(len(ages)):
        out[i] = age_after(clock_at(place), ages[i], amounts[i])
    return out


def ages_after(tables, ages, amounts):
    memory = Memory()
    clock = new_clock(memory, tables)
    return _ages_after(address(clock), *(np.array(x, float) for x in np.broadcast_arrays(ages, amounts)))


def law_of(after):
    return resolved(build([sakino.Transition("A", after=after)], {"A": 1}, [100])).transitions[0].law[0]


def curve_of(by):
    return resolved(sir(by=by, times=[100])).infections[0].by[0][1][0]


def assert_inverts(tables, cumulative, ages, amounts, least):
    """The drawn age is, but for its last digits, one at which the true cumulative is within 1e-9 of the target."""
    drawn, level = ages_after(tables, ages, amounts), cumulative(ages) + amounts
    reached, slack = np.isfinite(drawn), 1e-9 * level + least
    assert (cumulative(np.array([100.0])) <= (level + slack)[~reached]).all()
    drawn, level, slack = drawn[reached], level[reached], slack[reached]
    assert (cumulative(drawn * (1 - 1e-13)) <= level + slack).all()
    assert (cumulative(drawn * (1 + 1e-13)) >= level - slack).all()


@pytest.mark.parametrize("after", LAWS)
def test_a_duration_is_drawn_rightly_from_any_age_and_far_into_both_tails(after):
    law, random = law_of(after), np.random.default_rng(1)
    ages = np.append(np.zeros(3000), random.uniform(0, min(100, law.end), 3000))
    amounts = np.exp(random.uniform(-32, 4, len(ages)))
    # The two tables' own survival is only known to an absolute 1e-16 where it runs out.
    lost = 1 / np.maximum(law.survival(ages) * np.exp(-amounts), 1e-300) if after in LAWS[7:9] else 1.0
    assert_inverts(law_clock(law, 100), law.cumulative_hazard, ages, amounts, 1e-14 * lost)


@pytest.mark.parametrize("by", CURVES)
def test_a_curve_is_integrated_and_inverted(by):
    curve, random = curve_of(by), np.random.default_rng(2)
    ages = np.append(np.zeros(3000), random.uniform(0, 40, 3000))
    amounts = curve.integral(100.0) * np.exp(random.uniform(-20, 0.5, len(ages)))
    assert_inverts(curve_clock(curve, 100), curve.integral, ages, amounts, 1e-24)


def test_point_masses_are_met_from_their_own_age_and_the_end_is_left_at_once():
    clock = law_clock(law_of({"kind": "masses", "at": [0, 2, 5], "values": [0.5, 0.25, 0.25]}), 100)
    ages, amounts = [0, 0, 0, 1, 2, 2, 2.1, 5, 9], [0.6, 0.8, 1.5, 0.6, 0.6, 0.8, 0.01, 0.01, 0.01]
    assert ages_after(clock, ages, amounts).tolist() == [0, 2, 5, 2, 2, 5, 5, 5, 9]
    assert ages_after(law_clock(law_of(LAWS[6]), 100), [7, 9], 1.0).tolist() == [7, 9]


@pytest.mark.parametrize("by", CURVES[1:])
def test_an_envelope_is_above_its_curve_and_wastes_little(by):
    table, ages = curve_of(by).table(100), np.linspace(0, 100, 100_001)
    bound = envelope(table)(ages)
    assert (bound >= table(ages)).all()
    assert bound.sum() < 1.1 * table(ages).sum()
