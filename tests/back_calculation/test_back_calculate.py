import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sakino
from sakino._cli import main
from sakino.methods.back_calculate.posterior import delay_chances
from sakino.model.laws import fixed
from support.scenarios import DATA, needs_data

AIDS = {"law": "weibull", "shape": 2.4, "scale": 11}


def test_a_fixed_delay_is_shared_between_two_periods():
    assert delay_chances(fixed(2.25), 1.0, 5) == pytest.approx([0, 0, 0.75, 0.25, 0])


def test_exponential_growth_gives_the_known_ratio_of_hidden_to_seen():
    so_far = 1e9 * np.exp(0.5 * np.arange(25) / 4)
    result = sakino.back_calculate(np.diff(so_far), AIDS, interval=0.25)
    # Taking infections as level within a period raises the cases by (0.5 × 0.25)² / 12 of themselves.
    assert (result.incubating.iloc[-1] / so_far[-1] + 1) * (1 + 0.125**2 / 12) == pytest.approx(24.158992, rel=4e-4)


def test_a_known_wave_is_recovered_and_intervals_widen_towards_the_present():
    rng = np.random.default_rng(4)
    times = stats.logistic.rvs(30, 6, size=20_000, random_state=rng)
    onsets = times + stats.gamma.rvs(4, scale=1.25, size=len(times), random_state=rng)
    infections, cases = (np.histogram(events, np.arange(41))[0] for events in (times, onsets))
    days = pd.date_range("2020-03-01", periods=40)
    table = sakino.back_calculate(pd.Series(cases, days), stats.gamma(4, scale=1.25)).table
    assert table.index.equals(days) and (table["infections_lower"] >= 0).all()
    # Neighbouring periods err together, so the 40 are about 10 independent trials: 0.95 less three errors.
    assert ((table["infections_lower"] <= infections) & (infections <= table["infections_upper"])).mean() > 0.74
    assert (
        table["incubating_lower"].iloc[-1]
        <= ((times < 40) & (onsets >= 40)).sum()
        <= table["incubating_upper"].iloc[-1]
    )
    widths = np.log(table["infections_upper"] / table["infections_lower"])
    assert widths.iloc[-1] > widths.iloc[-4] > widths.iloc[-12]


@pytest.mark.parametrize(
    ("cases", "keys", "message"),
    [
        ([1, -2, 3, 4], {}, r"cases\[2\] = -2"),
        ([1, np.nan, 3, 4], {}, "NaN"),
        ([0, 0, 0, 0], {}, "some cases"),
        (pd.Series([1, 2, 3, 4], [0, 1, 2, 4]), {}, "evenly"),
        ([1, 2, 3, 4], {"interval": 0.001}, "unit"),
        ([1, 2, 3, 4], {"level": 95}, "level"),
    ],
)
def test_bad_input_is_named(cases, keys, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        sakino.back_calculate(cases, AIDS, **keys)


@needs_data
def test_the_command_fits_aids_in_england_and_wales(tmp_path):
    table = ["--at", "time", "--column", "y", "--repeats", "sum", "--periods", "24", "--interval", "0.25"]
    law = ["--incubation", "law=weibull,shape=2.4,scale=11"]
    assert main(["back-calculate", str(DATA / "aids" / "aids.csv"), *table, *law, "--out", str(tmp_path)]) == 0
    table = sakino.open_result(tmp_path).table
    assert table["cases"].sum() == 2626
    assert ((table["cases"] - table["fitted"]) ** 2 / table["fitted"]).sum() < stats.chi2.ppf(0.999, 24)
    assert (tmp_path / "infections.png").stat().st_size > 0
