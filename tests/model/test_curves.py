import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sakino import Birth
from sakino.model.scenario import resolved
from support.scenarios import build, sir

X = np.linspace(0.001, 30, 7919)


def curve(written):
    return resolved(sir(by=written)).infections[0].by[0][1][0]


@pytest.mark.parametrize(
    ("written", "integral"),
    [
        ("1 + cos(2*pi*age)", lambda x: x + np.sin(2 * np.pi * x) / (2 * np.pi)),
        ("age^1.4", lambda x: x**2.4 / 2.4),
        ("0.5/sqrt(age)", np.sqrt),
        ("max(0, age - 3.3)", lambda x: np.maximum(x - 3.3, 0) ** 2 / 2),
        ("exp(-((age - 20.3)/0.002)**2/2)", lambda x: 0.002 * math.sqrt(2 * math.pi) * stats.norm.cdf(x, 20.3, 0.002)),
        (lambda age: 0.2 if age < 0.3 else 0.02, lambda x: 0.02 * x + 0.18 * np.minimum(x, 0.3)),
        (lambda age: math.exp(-age), lambda x: -np.expm1(-x)),
        (pd.Series([0.0, 3.0], index=[0, 30]), lambda x: x**2 / 20),
        (pd.Series([2.0], index=pd.IntervalIndex.from_breaks([0, 4])), lambda x: 2 * np.minimum(x, 4)),
        ({"law": stats.gamma(0.5), "total": 2}, lambda x: 2 * stats.gamma.cdf(x, 0.5)),
    ],
)
def test_a_table_has_the_curves_integral_and_bounds_it(written, integral):
    ours = curve(written)
    table = ours.table(30)
    assert table.integral(X) == pytest.approx(integral(X), rel=1e-9, abs=1e-10)
    cell = np.searchsorted(table.edges, X, side="right") - 1
    inside = cell < len(table.coefficients)
    low, high = (bound[cell[inside]] for bound in table.bounds)
    assert (low <= table(X[inside]) + 1e-14).all() and (table(X[inside]) <= high + 1e-14).all()
    assert table(X) == pytest.approx(ours(X), rel=1e-9, abs=1e-10)


def test_jumps_and_corners_are_found():
    assert curve(lambda age: 0.2 if age < 0.3 else 0.02).breaks(30).tolist() == [0.3]
    assert curve("abs(age - 4) + max(0, age - 3.3)").breaks(30).tolist() == [3.3, 4]
    assert curve("exp(-age)").breaks(30).tolist() == []


def test_a_longer_table_begins_with_the_shorter_one():
    short, long = (curve("1 + sin(age)").table(upper) for upper in (9, 70))
    assert np.array_equal(short.coefficients, long.coefficients[: len(short.coefficients)])


@pytest.mark.parametrize(
    "written", ["2 + 0*cos(age)", lambda age: 2, {"at": [0, 1], "values": [2, 2], "between": "step"}]
)
def test_a_constant_is_known_however_it_is_written(written):
    assert curve(written).constant == 2


def test_a_table_of_one_period_repeats():
    terms = {"at": [0, 0.25], "values": [3, 1], "between": "step"}
    forcing = resolved(build([Birth("A", rate=1, forcing=terms)], {"A": 0}, [0, 9], period=1)).births[0].forcing[0]
    assert forcing([7, 7.2, 7.25, 7.99]).tolist() == [3, 3, 1, 1]
    assert forcing.integral(7.5) == pytest.approx(7 * 1.5 + 1)
    assert forcing.breaks(2).tolist() == [0.25, 1, 1.25, 2]


@given(st.floats(0, 9), st.floats(0.1, 9), st.floats(0, 3))
def test_formulas_keep_the_usual_precedence(a, b, c):
    text = f"{a!r} + {b!r}*age^2/{b!r} - -{c!r}**2 + 2^-1"
    assert curve(text)(2.0) == pytest.approx(a + 4 + c**2 + 0.5)


def test_a_function_is_kept_far_beyond_a_short_run():
    scenario = sir(by=lambda age: 1e-4 * np.exp(0.09 * age), times=[0, 1])
    assert resolved(scenario).infections[0].by[0][1][0](200.0) == pytest.approx(1e-4 * np.exp(18))
